"""CalculiX's SOLVER=MATRIXSTORAGE: upper triangles in .sti and .mas, and their rows in .dof."""

import os
import re
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse
from jaxtyping import Int

from ..._errors import FileError
from ..._jax import require_memory
from .contents import SAMPLE_LENGTH, Contents, digits_in
from .entries import mirrored, nodal_key
from .table import as_indices, parse_table

_COPIES = 4  # of the file's size in memory, for its table and both triangles
_DOF = re.compile(r"\s*([0-9]{1,9})[.,:]([0-9]{1,2})\s*")
_ENTRY = np.dtype([("row", np.int32), ("column", np.int32), ("value", float)])


def read_calculix(text: str) -> Contents:
    table, digits = parse_table(text.replace("\t", " "))
    if table.shape[1] != 3:
        raise FileError(
            f"it has {table.shape[1]} numbers a line where CalculiX writes row, column and value. "
            "Export it again, or name a dense table .txt."
        )
    i, j = as_indices(table[:, :2], "row or column").T
    return Contents.of_one(_whole_matrix(i, j, table[:, 2]), digits)


def read_untouched_calculix(path: Path) -> Contents | None:
    """None unless it is as CalculiX wrote it. These files are large, and this holds no text."""
    require_memory(_COPIES * path.stat().st_size, f"Reading {path}", "Coarsen the mesh.")
    with path.open("rb") as file:
        start = file.read(SAMPLE_LENGTH)
        file.seek(-1, os.SEEK_END)
        if file.read() != b"\n":  # it may be cut inside its last number
            return None
    try:
        with warnings.catch_warnings(action="error"):
            table = np.loadtxt(path, _ENTRY, comments=None, ndmin=1, encoding="ascii")
    except (ValueError, Warning):
        return None
    matrix = _whole_matrix(*(table[name].copy() for name in ("row", "column", "value")))
    return Contents.of_one(matrix, digits_in(start.decode("ascii")))


def _whole_matrix(i: np.ndarray, j: np.ndarray, values: np.ndarray) -> scipy.sparse.coo_array:
    n = int(j.max())
    # CalculiX writes each column from the top down to its diagonal entry, even if that is zero.
    order = np.diff(nodal_key(j, i))
    if i.min() < 1 or (i > j).any() or np.count_nonzero(i == j) != n or (order <= 0).any():
        raise FileError(
            "it is not an upper triangle by columns with a whole diagonal, as CalculiX writes, so "
            "it seems truncated or changed. Export it again, or name a list of entries .mtx."
        )
    stored = values != 0
    entries = values[stored], (i[stored] - 1, j[stored] - 1)
    return mirrored(scipy.sparse.coo_array(entries, shape=(n, n)))


def read_dof(text: str) -> Int[np.ndarray, " n"]:
    """The rows' keys, from lines of node.direction. A shell's node has a row for each face."""
    pairs = []
    for number, line in enumerate(text.split("\n"), 1):
        if found := _DOF.fullmatch(line):
            pairs.append((int(found[1]), int(found[2])))
        elif line.strip():
            raise FileError(
                f"line {number} is {line[:40]!r}, not node.direction as in 22.3. Export it again."
            )
    return nodal_key(*np.array(pairs, np.int64).reshape(-1, 2).T)
