"""Products of known sparse factors with a matrix that may be traced."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, ArrayLike, Float

from ..._jax import is_traced, require_memory
from ..._jax.matrices import Matrix, as_matrix, to_dense, to_device, to_scipy
from .elimination import FILL_REMEDY


def sandwich(left: sp.sparray, A: Matrix, right: sp.sparray) -> Matrix:
    """left @ A @ right. It is known if A is, and sparse if A is and its indices are known."""
    columns, rows, dtype = sp.csc_array(left), sp.csr_array(right), np.dtype(A.dtype)
    if not is_traced(A):
        product = host_product(columns, to_scipy(A), rows)
        return as_matrix("A product", product if isinstance(A, BCOO) else product.toarray(), dtype)
    if not isinstance(A, BCOO) or is_traced(A.indices):
        return times_traced(rows.T, times_traced(columns, to_dense(A)).T).T
    indices, shape = np.asarray(A.indices), (len(columns.sum(axis=1)), len(rows.sum(axis=0)))
    stored = np.flatnonzero((indices < A.shape).all(axis=1))
    i, j = indices[stored].T
    heights, widths = np.diff(columns.indptr)[i].astype(int), np.diff(rows.indptr)[j].astype(int)
    counts = heights * widths
    _require_room(counts.sum(dtype=float))
    # Each entry of A gives one term for each pair from its column of `left` and its row of `right`.
    source = np.repeat(np.arange(len(stored)), counts)
    a, b = np.divmod(np.arange(len(source)) - (np.cumsum(counts) - counts)[source], widths[source])
    a, b = a + columns.indptr[i[source]], b + rows.indptr[j[source]]
    keys = columns.indices[a].astype(np.int64) * shape[1] + rows.indices[b]
    keys, target = np.unique(keys, return_inverse=True)
    terms = A.data[stored[source]] * (columns.data[a] * rows.data[b]).astype(dtype)
    places = to_device(np.stack(np.divmod(keys, shape[1]), axis=1).astype(np.int32))
    return BCOO((jnp.zeros(len(keys), dtype).at[target].add(terms), places), shape=shape)


def times_traced(A: sp.sparray, dense: Float[ArrayLike, "n k"]) -> Float[Array, "rows k"]:
    entries, dense = sp.coo_array(A), jnp.asarray(dense)
    terms = entries.data.astype(dense.dtype)[:, None] * dense[entries.col]
    product = jnp.zeros((len(entries.sum(axis=1)), dense.shape[1]), dense.dtype)
    return product.at[entries.row].add(terms)


def host_product(left: sp.sparray, A: sp.sparray, right: sp.sparray) -> sp.csr_array:
    """In float64, and refused beforehand if it would fill the memory."""
    product = sp.csr_array(right, dtype=float)
    for factor in map(sp.csr_array, (A, left)):
        lengths = (factor != 0) @ np.diff(product.indptr).astype(float)
        _require_room(np.minimum(lengths, len(np.unique(product.indices))).sum())
        product = sp.csr_array(factor @ product)
    return product


def added(A: Matrix, B: Matrix) -> Matrix:
    """A + B, stored as A is."""
    if not is_traced((A, B)):
        total = to_scipy(A) + to_scipy(B)
        return as_matrix("A sum", total if isinstance(A, BCOO) else total.toarray(), A.dtype)
    if not (isinstance(A, BCOO) and isinstance(B, BCOO)):
        return to_dense(A) + to_dense(B)
    if is_traced((A.indices, B.indices)):
        return A + B
    places = to_device(np.vstack([A.indices, B.indices]))
    return BCOO((jnp.concatenate([A.data, B.data]), places), shape=A.shape)


def _require_room(entries: float) -> None:
    work = "A constraint couples all its unknowns with each other, and imposing these"
    require_memory(120 * entries, work, FILL_REMEDY)
