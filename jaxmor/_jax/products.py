"""Products of known sparse factors with a matrix that may be traced."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jaxtyping import Array

from . import is_traced, require_memory
from .matrices import Matrix, stored_entries, to_dense, to_device, to_scipy

FILL_REMEDY = (
    "Spread a long constraint over fewer degrees of freedom, or replace it by a stiff spring."
)

_CANCELLED = 4  # roundings of its terms: what two products and their sums leave of a zero
_BYTES_PER_TERM = 120  # a value, its indices, and the copies that sorting them takes


def congruent(A: Matrix, T: sp.csr_array) -> Matrix:
    """TᵀAT. It is known if A is."""
    if is_traced(A):
        return sandwich(T.T, A, T)
    return _stored_as(A, host_congruent(to_scipy(A), T))


def host_congruent(A: sp.csr_array, T: sp.csr_array) -> sp.csr_array:
    """With zeros where only rounding is left, and symmetric if A is.

    A remainder would pass for a tiny mass or spring of either sign.
    """
    product = host_product(T.T, A, T)
    if not _only_picks(T.T):
        terms = host_product(abs(T.T), abs(A), abs(T))
        product = product - product.multiply(
            _CANCELLED * np.finfo(A.dtype).eps * terms > abs(product)
        )
        if not (A != A.T).sum():
            product = (product + product.T) / 2
    return sp.csr_array(product, dtype=A.dtype)


def _stored_as(like: Matrix, values: sp.sparray) -> Matrix:
    """Not checked for NaN: values made under `grad` fail later, by name."""
    if not isinstance(like, BCOO):
        return to_device(sp.csr_array(values).toarray().astype(like.dtype))
    entries = sp.csr_array(values).sorted_indices().tocoo()
    places = to_device(np.stack(entries.coords, axis=1).astype(np.int32))
    data = to_device(entries.data.astype(like.dtype))
    return BCOO((data, places), shape=entries.shape, indices_sorted=True, unique_indices=True)


def sandwich(left: sp.sparray, A: Matrix, right: sp.sparray) -> Matrix:
    """left @ A @ right. It is known if A is, and sparse if A is."""
    columns, rows, dtype = sp.csc_array(left), sp.csr_array(right), np.dtype(A.dtype)
    if not is_traced(A):
        return _stored_as(A, host_product(columns, to_scipy(A), rows))
    if not isinstance(A, BCOO):
        if _only_picks(columns) and _only_picks(rows.T):
            return thin_product(rows.T, thin_product(columns, A), transposed=True)
        # jaxlib 0.10 miscompiles the sum of such a product by scatters and another scatter.
        first, last = (factor.toarray().astype(dtype) for factor in (columns, rows))
        return jnp.matmul(jnp.matmul(first, A, precision="highest"), last, precision="highest")
    if is_traced(A.indices):
        return _rows_combined(_rows_combined(A, columns.T).transpose(), rows).transpose()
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


def _rows_combined(A: BCOO, T: sp.csr_array) -> BCOO:
    """TᵀA where A's pattern is traced: each entry gives as many terms as T's longest row has."""
    (values, rows, columns), lengths = stored_entries(A), np.diff(T.indptr)
    slots = np.arange(lengths.max(initial=1)) < lengths[:, None]
    _require_room(float(A.nse) * slots.shape[1])
    weights, targets = np.zeros(slots.shape, A.dtype), np.zeros(slots.shape, np.int32)
    weights[slots], targets[slots] = T.data, T.indices
    places = jnp.broadcast_arrays(jnp.asarray(targets)[rows], columns[:, None])
    terms = values[:, None] * jnp.asarray(weights)[rows]
    shape = len(T.sum(axis=0)), A.shape[1]
    return BCOO((terms.ravel(), jnp.stack(places, axis=2).reshape(-1, 2)), shape=shape)


def thin_product(A: sp.sparray, thin: Array | np.ndarray, transposed: bool = False) -> Array:
    """A @ thin, or thin @ Aᵀ. It is known if `thin` is."""
    if not is_traced(thin):
        values = np.asarray(thin)
        product = (sp.csr_array(A) @ values.T).T if transposed else sp.csr_array(A) @ values
        return to_device(product.astype(values.dtype))
    entries, dense = sp.coo_array(A), jnp.asarray(thin.T if transposed else thin)
    terms = entries.data.astype(dense.dtype)[:, None] * dense[entries.col]
    if _only_picks(A):
        product = terms[np.argsort(entries.row)]
    else:
        product = jnp.zeros((len(entries.sum(axis=1)), dense.shape[1]), dense.dtype)
        product = product.at[entries.row].add(terms)
    return jnp.asarray(product.T if transposed else product)


def _only_picks(A: sp.sparray) -> bool:
    """Whether each row has one entry, as for supports."""
    return bool((np.diff(sp.csr_array(A).indptr) == 1).all())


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
        return _stored_as(A, to_scipy(A) + to_scipy(B))
    if not (isinstance(A, BCOO) and isinstance(B, BCOO)):
        return to_dense(A) + to_dense(B)
    if is_traced((A.indices, B.indices)):
        return A + B
    places = to_device(np.vstack([A.indices, B.indices]))
    return BCOO((jnp.concatenate([A.data, B.data]), places), shape=A.shape)


def _require_room(entries: float) -> None:
    work = "A constraint couples all its degrees of freedom with each other, and imposing these"
    require_memory(_BYTES_PER_TERM * entries, work, FILL_REMEDY)
