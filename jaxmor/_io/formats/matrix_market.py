"""NIST's Matrix Market format.

SciPy's reader stops at the first character that it does not know, and so takes 1.0D+03 and 1,5
for 1. Hence this one.
"""

import re

import numpy as np
import scipy.sparse

from ..._errors import FileError
from .contents import Contents
from .entries import INDEX_LIMIT, from_stated_triangle
from .table import Table, as_indices, parse_table

BANNER = re.compile(r"^[ \t]*%%?[ \t]*MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)
_DATA_LINE = re.compile(r"^[ \t]*[^%#\s].*", re.MULTILINE)
_MIRROR_SIGN = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read_matrix_market(text: str, banner: re.Match[str]) -> Contents:
    """The matrix that follows `banner`, a match of `BANNER`."""
    layout, field, sign = _read_banner(banner[1])
    size_line = _DATA_LINE.search(text, banner.end())
    sizes = size_line[0].split() if size_line else []
    names = ["rows", "columns", "entries"][: 3 if layout == "coordinate" else 2]
    whole = all(re.fullmatch(r"[0-9]{1,18}", size) for size in sizes)
    if size_line is None or len(sizes) != len(names) or not whole:
        raise FileError(
            f"the line after its header must give its {', '.join(names)}, but is "
            f"{' '.join(sizes)[:40]!r}. Export it again."
        )
    rows, columns, *stated = map(int, sizes)
    if max(rows, columns) >= INDEX_LIMIT or (sign and rows != columns):
        raise FileError(
            f"its header claims {rows} by {columns} entries, which "
            f"{'no symmetric matrix has' if sign and rows != columns else 'is beyond 2³¹'}. "
            "Export it again."
        )
    triangle = rows * (rows + sign) // 2
    count = stated[0] if stated else triangle if sign else rows * columns
    width = 1 if layout == "array" else 2 if field == "pattern" else 3
    width += field == "complex"

    table, digits = np.empty((0, width)), None
    if _DATA_LINE.search(text, size_line.end()):
        # Blank lines stand in for the header, so that messages give the file's line numbers.
        body = "\n" * text.count("\n", 0, size_line.end()) + text[size_line.end() :]
        table, digits = parse_table(
            body.replace("\t", " "), "," if "," in body and "." not in body else "."
        )
    if layout == "array":
        table = table.reshape(-1, 1 if table.size % width else width)
    if table.shape != (count, width):
        raise FileError(
            f"its header promises {count} entries of {width} numbers, and it holds {len(table)} "
            f"of {table.shape[1]}. It is truncated or corrupt: export it again."
        )
    values = np.ones(count) if field == "pattern" and layout != "array" else table[:, -1]
    if field == "complex":
        values = table[:, -2] + 1j * values
    if layout == "coordinate":
        matrix = _from_coordinates(table[:, :2], values, (rows, columns), sign)
        return Contents.of_one(matrix, digits)
    return Contents.of_one(_from_columns(values, (rows, columns), sign), digits)


def _from_columns(values: np.ndarray, shape: tuple[int, int], sign: int) -> Table:
    if not sign:
        return values.reshape(shape, order="F")
    lower = np.zeros(shape, values.dtype)
    lower.T[np.triu_indices(shape[0], sign < 0)] = values
    return lower + sign * np.tril(lower, -1).T


def _read_banner(banner: str) -> tuple[str, str, int]:
    """The layout, the field, and the factor between an entry and its mirror image."""
    match banner.lower().split():
        case [_, _, "complex", "hermitian"]:
            raise FileError(
                "it holds a complex Hermitian matrix, which no structure has. A K with structural "
                "damping is complex symmetric."
            )
        case [
            "matrix",
            "coordinate" | "array" as layout,
            "real" | "double" | "integer" | "unsigned-integer" | "complex" | "pattern" as field,
            symmetry,
        ] if symmetry in _MIRROR_SIGN:
            return layout, field, _MIRROR_SIGN[symmetry]
    raise FileError(
        f"its header, {banner.strip()[:60]!r}, is not of the form '%%MatrixMarket matrix "
        "coordinate real general'. Export it again."
    )


def _from_coordinates(
    places: Table, values: np.ndarray, shape: tuple[int, int], sign: int
) -> scipy.sparse.coo_array:
    indices = as_indices(places, "row or column") - 1
    outside = ((indices < 0) | (indices >= shape)).any(axis=1)
    if outside.any():
        row, column = indices[outside][0] + 1
        raise FileError(
            f"it has an entry at ({row}, {column}), outside its {shape[0]} by {shape[1]} matrix. "
            "The format counts from 1."
        )
    matrix = scipy.sparse.coo_array((values, tuple(indices.T)), shape=shape)
    remedy = "end the header with 'general'"
    return from_stated_triangle(matrix, sign, "its header", remedy) if sign else matrix
