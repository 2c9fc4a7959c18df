"""The .mtx files of Abaqus's *MATRIX OUTPUT, in its formats MATRIX INPUT and COORDINATE."""

import re

import numpy as np

from ..._errors import FileError
from .contents import Contents
from .entries import (
    NodalMatrix,
    Triplets,
    from_keys,
    has_mirror_images,
    mirrored,
    nodal_key,
    unfinished_rows,
)
from .table import Table, as_indices, parse_table
from .text import HEAD
from .triplets import as_triplets


def read_abaqus(text: str) -> Contents:
    """MATRIX INPUT lists one triangle of a symmetric matrix, and COORDINATE all of it."""
    if re.search(r"^\*CLOAD", text[:HEAD], re.IGNORECASE | re.MULTILINE):
        raise FileError(
            "it is Abaqus's *CLOAD output, not an assembled matrix. Export matrices with "
            "*MATRIX OUTPUT, and give loads by inputs= (--inputs) or as a dense table."
        )
    table, digits = parse_table(text.replace("\t", " "))
    return Contents.of_one(_matrix(table), digits)


def _matrix(table: Table) -> NodalMatrix | Triplets | Table:
    if table.shape == (3, 3) and np.array_equal(table, table.T):  # more like a dense matrix
        return table
    # A complex list for spconvert has four columns, which a dense table or a 4 by 4 one may too.
    places = table[:, :2]
    is_complex = table.shape[1] == 4 and len(table) > 4 and (places == abs(np.rint(places))).all()
    if table.shape[1] == 3 or (is_complex and places.all()):
        return as_triplets(table, may_repeat=True)
    if table.shape[1] != 5:
        raise FileError(
            f"it has no %%MatrixMarket header, and {table.shape[1]} numbers a line where Abaqus "
            "writes 5 (node, dof, node, dof, value) or 3. Name a dense table .txt or .csv."
        )
    labels = as_indices(table[:, :-1], "node or dof")
    if (labels[:, 1::2] < 0).any():
        raise FileError("it has a negative degree of freedom, so it is no Abaqus matrix.")
    nodal = from_keys(nodal_key(labels[:, ::2], labels[:, 1::2]), table[:, -1])
    # Multipliers have no diagonal entry either, but they belong to internal nodes.
    missing = (nodal.keys[unfinished_rows(nodal.matrix)] > 0).sum()
    if has_mirror_images(*nodal.matrix.coords):
        return nodal
    if missing:
        raise FileError(
            f"its last {missing} rows have no diagonal entry, so it seems truncated. Export it "
            "again or, if they are zero, add them."
        )
    return nodal._replace(matrix=mirrored(nodal.matrix))
