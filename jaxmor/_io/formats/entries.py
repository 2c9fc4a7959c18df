"""Sparse matrices as lists of entries, whose rows go by labels or have no stated number."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Inexact, Int

from ..._errors import FileError

# Abaqus marks a constrained DOF by 1e36 on the diagonal. The margin allows for a change of units.
CONSTRAINED = 1e30
INDEX_LIMIT = 2**31  # of rows and nodes, which the programs hold in signed 32-bit integers


class NodalMatrix(NamedTuple):
    """A matrix on the DOFs that its file mentions, which may be fewer than the model has."""

    keys: Int[np.ndarray, " dofs"]  # of its rows; see `nodal_key`
    matrix: scipy.sparse.coo_array
    numbered: bool = False  # whether the file gives the rows an order. If not, the keys ascend.
    caveat: str = ""  # why the rest of its file may make it something else, with the way out


class Triplets(NamedTuple):
    """Rows, columns and values with no header. The matrix ends at the last row that they name."""

    matrix: scipy.sparse.coo_array
    first: int = 1  # the number that the file gives to the matrix's first row
    repeats: bool = False  # whether it gives an entry twice, so that the user must be asked


def nodal_key(node: np.ndarray | int, dof: np.ndarray | int) -> np.ndarray:
    """One integer that sorts by node, then by degree of freedom. Internal nodes are negative."""
    return np.asarray(node, np.int64) * INDEX_LIMIT + dof


def nodes_and_dofs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `nodal_key`."""
    return np.divmod(keys, INDEX_LIMIT)


def key_names(keys: Int[np.ndarray, " n"]) -> tuple[str, ...]:
    """Each as NODE:DOF."""
    nodes, dofs = nodes_and_dofs(keys)
    return tuple(map("{}:{}".format, nodes.tolist(), dofs.tolist()))


def from_keys(
    pairs: Int[np.ndarray, "entries 2"], values: Inexact[np.ndarray, " entries"]
) -> NodalMatrix:
    """The matrix with each value at the keys of its row and its column."""
    keys, places = np.unique(pairs, return_inverse=True)
    i, j = places.reshape(-1, 2).T
    if has_repeats(i, j):
        raise FileError("it gives an entry twice. Export each matrix once, and one to a file.")
    return NodalMatrix(keys, scipy.sparse.coo_array((values, (i, j)), shape=(len(keys),) * 2))


def has_repeats(i: Int[np.ndarray, " entries"], j: Int[np.ndarray, " entries"]) -> bool:
    return not np.diff(np.sort(nodal_key(i, j))).all()


def has_mirror_images(i: Int[np.ndarray, " entries"], j: Int[np.ndarray, " entries"]) -> bool:
    """Whether some entry is listed on both sides of the diagonal."""
    below, above = i > j, i < j
    if not (below.any() and above.any()):
        return False
    return bool(np.isin(nodal_key(j[above], i[above]), nodal_key(i[below], j[below])).any())


def mirrored(triangle: scipy.sparse.coo_array, sign: int = 1) -> scipy.sparse.coo_array:
    """The whole matrix from one triangle, in memory that does not grow with its shape."""
    (i, j), values = triangle.coords, triangle.data
    off = i != j
    entries = np.r_[values, sign * values[off]], (np.r_[i, j[off]], np.r_[j, i[off]])
    return scipy.sparse.coo_array(entries, shape=triangle.shape)


def from_stated_triangle(
    triangle: scipy.sparse.coo_array, sign: int, statement: str, remedy: str
) -> scipy.sparse.coo_array:
    """`mirrored`, where a header makes this `statement`. `remedy` takes that back."""
    if has_mirror_images(*triangle.coords):
        raise FileError(
            f"{statement} says that it holds one triangle, but it has entries in both. If it is "
            f"the whole matrix, {remedy}."
        )
    return mirrored(triangle, sign)


def unfinished_rows(triangle: scipy.sparse.coo_array) -> Int[np.ndarray, " rows"]:
    """The rows past the last diagonal entry, which is what a cut leaves of a triangle's file."""
    i, j = triangle.coords
    last, rows = i[i == j].max(initial=-1), np.maximum(i, j)
    return np.unique(rows[rows > last])
