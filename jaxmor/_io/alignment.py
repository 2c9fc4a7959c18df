"""Puts the square matrices on the same degrees of freedom: by their labels, or else by rows."""

import numpy as np
import scipy.sparse
from jaxtyping import Int

from .._errors import FileError
from .._jax.matrices import MatrixLike, is_sparse, to_scipy
from .dofs import Dofs
from .formats.entries import CONSTRAINED, NodalMatrix, Triplets
from .variables import Matrices, Roles, Say, Variable, is_listed, matrix_of, naming, shape_of


def aligned(roles: Roles, say: Say) -> tuple[Matrices, Dofs]:
    """Without the rows that a list of entries marks as constrained, or leaves empty."""
    leading = roles["K" if "K" in roles else "A"]
    roles = dict(sorted(roles.items(), key=lambda item: item[1] is not leading))
    nodal = {k: v.value for k, v in roles.items() if isinstance(v.value, NodalMatrix)}
    lists = {k: v.value for k, v in roles.items() if isinstance(v.value, Triplets)}
    if nodal and lists:
        raise FileError("Some matrices name nodes and others rows. Export all in one format.")
    keys = _all_keys(list(nodal.values())) if nodal else None
    if {"M", "K"} <= nodal.keys() and not np.isin(nodal["M"].keys, nodal["K"].keys).any():
        raise FileError("M and K have no degree of freedom in common. Export both from one model.")
    first = min((triplets.first for triplets in lists.values()), default=1)
    if first == 0:
        _refuse_mixed_counts(roles, lists)
        say("the lists of entries count their rows from 0, as one of them has a 0")
    stated = [variable for variable in roles.values() if not is_listed(variable)]
    if keys is not None:
        n = len(keys)
    elif not is_listed(leading):
        n = shape_of(leading)[0]
    elif stated:
        n, leading = max(shape_of(stated[0])), stated[0]
    else:
        n = max(max(shape_of(roles[k])) + t.first - first for k, t in lists.items())

    matrices = {}
    for name, variable in roles.items():
        if keys is not None and name in nodal:
            matrices[name] = _on_keys(nodal[name], keys)
        elif name in lists and max(shape_of(variable)) + lists[name].first - first <= n:
            (i, j), shift = lists[name].matrix.coords, lists[name].first - first
            entries = lists[name].matrix.data, (i + shift, j + shift)
            matrices[name] = scipy.sparse.coo_array(entries, shape=(n, n))
        else:
            matrices[name] = _square(name, variable, n, leading, say)

    if not stated and lists and "K" in roles:
        rows = np.unique(np.concatenate([np.ravel(A.nonzero()) for A in matrices.values()]))
        if len(rows) < n:
            say(f"removed {n - len(rows)} of {n} rows, which are empty in every matrix")
    else:
        # A sparse matrix's shape is only a claim, and everything after this allocates by it.
        if (entries := sum(matrix.size for matrix in matrices.values())) < n and keys is None:
            raise FileError(
                f"{leading.label} claims {n} degrees of freedom, but the matrices hold {entries} "
                "entries in all. It is corrupt, or most of them are in no equation: export it "
                "again."
            )
        rows = np.arange(n)
    if marking := [matrices[name] for name in nodal | lists if "K" in roles]:
        huge = [A.row[(A.row == A.col) & (A.data.real >= CONSTRAINED)] for A in marking]
        if len(held := np.unique(np.concatenate(huge))):
            say(f"removed {len(held)} of {n} degrees of freedom, which are constrained")
            rows = np.setdiff1d(rows, held)
        if not len(rows):
            raise FileError(
                f"All {n} degrees of freedom are constrained. Check the boundary conditions."
            )
        matrices = {name: _restricted(matrix, rows) for name, matrix in matrices.items()}
    return matrices, Dofs(n, rows, keys)


def _refuse_mixed_counts(roles: Roles, lists: dict[str, Triplets]) -> None:
    sizes = {name: max(shape_of(roles[name])) for name in lists}
    whole = [name for name, size in sizes.items() if size == max(sizes.values())]
    counted = {lists[name].first: roles[name].label for name in whole}
    if len(counted) > 1 and ("K" in whole or "A" in whole):
        raise FileError(
            f"{counted[0]} counts its rows from 0, and {counted[1]} seems to count from 1. Export "
            "both in one way, or as Matrix Market."
        )


def as_two_axes(variable: Variable) -> MatrixLike:
    """As NumPy or SciPy."""
    value = matrix_of(variable)
    if is_sparse(value):
        value = value if scipy.sparse.issparse(value) else to_scipy(value)
        return value if value.ndim == 2 else value.reshape(1, -1)
    return np.atleast_2d(value)


def _all_keys(nodal: list[NodalMatrix]) -> Int[np.ndarray, " n"]:
    """In the order of the first file that numbers its rows, and else by node and direction."""
    first = next((matrix for matrix in nodal if matrix.numbered), None)
    if first is not None and all(np.array_equal(matrix.keys, first.keys) for matrix in nodal):
        return first.keys
    keys = np.unique(np.concatenate([matrix.keys for matrix in nodal]))
    if any(len(np.unique(matrix.keys)) < len(matrix.keys) for matrix in nodal):
        raise FileError(
            "The matrices list different degrees of freedom, and some labels stand for several "
            "rows, so they cannot be aligned. Export them from one run."
        )
    return keys if first is None else np.r_[first.keys, np.setdiff1d(keys, first.keys)]


def _on_keys(nodal: NodalMatrix, keys: Int[np.ndarray, " n"]) -> scipy.sparse.coo_array:
    if np.array_equal(nodal.keys, keys):
        return nodal.matrix
    order = np.argsort(keys)
    places, (i, j) = order[np.searchsorted(keys, nodal.keys, sorter=order)], nodal.matrix.coords
    entries = nodal.matrix.data, (places[i], places[j])
    return scipy.sparse.coo_array(entries, shape=(len(keys), len(keys)))


def _square(name: str, variable: Variable, n: int, leading: Variable, say: Say) -> MatrixLike:
    matrix = as_two_axes(variable)
    if name == "M" and n > 1 and sorted(matrix.shape) == [1, n] and not is_sparse(matrix):
        say(f"{variable.label} is a vector, taken for the diagonal of M")
        return scipy.sparse.diags_array(matrix.ravel(), dtype=matrix.dtype)
    if matrix.shape != (n, n) or not n:
        raise FileError(
            f"{variable.label} has shape {matrix.shape}, but as {name} it must be square"
            + f", {n} by {n} like {leading.label}" * (variable is not leading)
            + ". Check that the file is whole and belongs to this model."
            + " Name a list of entries .mtx." * (matrix.shape[1] in (3, 5) and not variable.key)
            + f" Else name another {name}, as in {naming(name, 'NAME')}."
            + f" For the identity, give {naming('M', None)}." * (name == "M")
        )
    return matrix


def _restricted(matrix: MatrixLike, rows: Int[np.ndarray, " n"]) -> scipy.sparse.csr_array:
    """In memory that does not grow with the rows that are left out."""
    if len(rows) == matrix.shape[0]:
        return to_scipy(matrix)
    entries = scipy.sparse.coo_array(matrix)
    kept = np.isin(entries.row, rows) & np.isin(entries.col, rows)
    places = tuple(np.searchsorted(rows, index[kept]) for index in entries.coords)
    return scipy.sparse.csr_array((entries.data[kept], places), shape=(len(rows), len(rows)))
