"""Traceable, differentiable solves with large matrices, whose factors stay on the host.

A compiled program cannot hold the host's factors, so they wait in a cache under a hash of the
matrices. Every call carries the matrices too: losing a factorisation costs time, never a result.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Inexact, Int32

from .._equations.pencil import combine, linear_solve
from .._jax import memory_limit, on_host
from .._jax.matrices import Matrix, stored_entries, to_dense
from .lu import factorise
from .units import sinkhorn_factors

_Layout = tuple[tuple[tuple[int, ...], np.dtype], ...]  # the shape and type of each packed array

_HASH_WORDS = 8  # those of SHA-256
# The cache leaves most of the memory to the work. Below 64 MiB it does not ask how much there is.
_MEMORY_SHARE, _SMALL_CACHE = 1 / 5, 2**26
_SCALES_SETTLED = 0.2  # pivoting needs the scales only roughly
_SYMMETRIC = 1e-10  # a relative difference that rounding in the assembly explains


class HostPencil(eqx.Module):
    """The sums Σ weights[j] matrices[j], each factorised when it is first solved with.

    The latest `keep` sets of weights stay factorised, for each member of a batch and as far as
    memory allows, until `release`.
    """

    matrices: tuple[Matrix, ...]
    # The hash and then the entries, in one array: each argument of a callback costs as much as a
    # small solve.
    packed: Int32[Array, " words"]
    layout: _Layout = eqx.field(static=True)
    keep: int = eqx.field(static=True)

    def __init__(self, matrices: Sequence[Matrix], keep: int = 1) -> None:
        self.matrices, self.keep = tuple(matrices), keep
        entries = _entries(jax.lax.stop_gradient(self.matrices))
        self.layout = tuple((array.shape, array.dtype) for array in entries)
        words = jnp.concatenate([array.ravel().view(jnp.int32) for array in entries])
        digest = on_host(partial(_hash, self.layout), jnp.zeros(_HASH_WORDS, jnp.int32), words)
        self.packed = jnp.concatenate([digest, words])

    def solve(
        self,
        weights: Inexact[Array, "sums terms"],
        rhs: Inexact[Array, "sums n columns"],
        refine: bool = False,
    ) -> Inexact[Array, "sums n columns"]:
        """A solve with each row of weights; NaN where that sum is singular."""
        fixed = jax.lax.stop_gradient(weights)
        members = _members(fixed, self.packed[:_HASH_WORDS])
        header = jnp.hstack([jnp.full((len(fixed), 1), members, fixed.dtype), fixed])
        keep = self.keep * jax.local_device_count()  # the shards of a sweep share the cache

        def solve(transposed: bool, b: Array) -> Array:
            solver = partial(_solve, self.layout, keep, transposed, b.shape)
            return on_host(solver, b, jnp.hstack([header, b.reshape(len(b), -1)]), self.packed)

        def matvec(x: Array) -> Array:
            return jax.vmap(partial(combine, self.matrices))(weights, x)

        return linear_solve(matvec, rhs, partial(solve, False), partial(solve, True), refine)

    def column_scales(self, weights: Float[Array, " terms"]) -> Float[Array, " n"]:
        """The relative sizes of the degrees of freedom, by which this sum is balanced."""
        n, layout = self.matrices[0].shape[0], self.layout

        def scales(weights: np.ndarray, packed: np.ndarray) -> np.ndarray:
            return _equilibrate(n, weights, _unpack(layout, packed))[1].astype(weights.dtype)

        like = jnp.zeros(n, weights.dtype)
        return on_host(scales, like, jax.lax.stop_gradient(weights), self.packed)

    def release(self, result: Array) -> Array:
        """`result`; once that is computed, the factors are freed."""
        after = jax.lax.stop_gradient(result).sum()
        return result * on_host(_release, jnp.ones((), jnp.int8), self.packed[:_HASH_WORDS], after)


class _Factors(NamedTuple):
    solve: Callable[[np.ndarray, bool], np.ndarray]
    size: int  # in bytes


_Key = tuple[bytes, tuple[object, ...]]  # the matrices' hash, and what names the weights


class _Cache:
    """Sets of factors, the least recently used first. No operation has to look at them all."""

    def __init__(self) -> None:
        self._sets: OrderedDict[_Key, list[_Factors]] = OrderedDict()
        self._by_hash: dict[bytes, set[_Key]] = {}
        self._lock = threading.Lock()
        self.size = 0

    def __len__(self) -> int:
        return len(self._sets)

    def get(self, key: _Key) -> list[_Factors] | None:
        with self._lock:
            if key in self._sets:
                self._sets.move_to_end(key)
            return self._sets.get(key)

    def put(self, key: _Key, factors: list[_Factors]) -> None:
        with self._lock:
            if key not in self._sets:
                self._sets[key] = factors
                self._by_hash.setdefault(key[0], set()).add(key)
                self.size += sum(each.size for each in factors)

    def trim(self, count: int) -> None:
        """Drop the oldest, down to `count` sets and its share of the memory."""
        with self._lock:
            allowed = _MEMORY_SHARE * memory_limit() if self.size >= _SMALL_CACHE else np.inf
            while self._sets and (len(self._sets) > count or self.size >= allowed):
                self._drop(next(iter(self._sets)))

    def release(self, digest: bytes) -> None:
        with self._lock:
            for key in list(self._by_hash.get(digest, ())):
                self._drop(key)

    def _drop(self, key: _Key) -> None:
        self.size -= sum(each.size for each in self._sets.pop(key))
        self._by_hash[key[0]].remove(key)
        if not self._by_hash[key[0]]:
            del self._by_hash[key[0]]


_cache = _Cache()


@jax.custom_batching.custom_vmap
def _members(weights: Array, digest: Array) -> Int32[Array, ""]:
    """How many different sums an enclosing `vmap` makes of this one. They are solved in turn."""
    return jnp.int32(1)


@_members.def_vmap
def _members_rule(size: int, batched: Sequence[bool], *arrays: Array) -> tuple[Array, bool]:
    # The sums keep any outer batch's dependence on the operands.
    pairs = zip(arrays, batched, strict=True)
    inner = (x.sum(0, dtype=x.dtype) if flag else x for x, flag in pairs)
    return _members(*inner) * (size if any(batched) else 1), False


def _entries(matrices: Sequence[Matrix]) -> tuple[Array, ...]:
    """Dense matrices in one stack; else all values, and the term, row and column of each."""
    if not any(isinstance(matrix, BCOO) for matrix in matrices):
        return (jnp.stack([to_dense(matrix) for matrix in matrices]),)
    values, places = [], []
    for term, matrix in enumerate(matrices):
        if isinstance(matrix, BCOO):
            data, *indices = stored_entries(matrix)
        else:
            data, indices = matrix.ravel(), jnp.indices(matrix.shape).reshape(2, -1)
        values.append(data)
        places.append(jnp.stack([jnp.full_like(indices[0], term), *indices]))
    return jnp.concatenate(values), jnp.hstack(places).astype(jnp.int32)


def _unpack(layout: _Layout, packed: np.ndarray) -> list[np.ndarray]:
    entries, start = [], 4 * _HASH_WORDS
    for shape, dtype in layout:
        entries.append(np.ndarray(shape, dtype, packed.data, start))
        start += entries[-1].nbytes
    return entries


def _hash(layout: _Layout, words: np.ndarray) -> np.ndarray:
    digest = hashlib.sha256(repr(layout).encode())
    digest.update(words.data)
    return np.frombuffer(digest.digest(), np.int32)


def _release(digest: np.ndarray, _after: np.ndarray) -> np.int8:
    _cache.release(digest.tobytes())
    return np.int8(1)


def _solve(
    layout: _Layout,
    keep: int,
    transposed: bool,
    shape: tuple[int, ...],
    given: np.ndarray,
    packed: np.ndarray,
) -> np.ndarray:
    """Each row of `given` holds the size of the batch, a sum's weights and its right-hand side."""
    _, n, columns = shape
    weights, rhs = given[:, 1 : -n * columns], given[:, -n * columns :].reshape(shape)
    key = (packed[:_HASH_WORDS].tobytes(), (n, weights.dtype, weights.shape, weights.tobytes()))
    factors = _cache.get(key)
    if factors is None:
        _cache.trim(keep * int(given[0, 0].real) - 1)
        factors = _factorise_all(n, weights, _unpack(layout, packed))
        _cache.put(key, factors)
    with np.errstate(all="ignore"):
        solutions = [each.solve(b, transposed) for each, b in zip(factors, rhs, strict=True)]
        return np.array(solutions, rhs.dtype)


def _equilibrate(n: int, weights: np.ndarray, entries: Sequence[np.ndarray]) -> list[np.ndarray]:
    if len(entries) == 1:
        sizes = np.tensordot(abs(weights).astype(float), abs(entries[0]), 1)
    else:
        values, (terms, rows, columns) = entries
        values = abs(weights).astype(float).take(terms) * abs(values)
        sizes = scipy.sparse.coo_array((values, (rows, columns)), shape=(n, n))
    left, right = sinkhorn_factors(sizes, _SCALES_SETTLED)
    # A symmetric matrix takes the sparse solver half the work. LAPACK's LU would gain nothing.
    wide = len(entries) > 1 and _narrow_width(n, *entries[1][1:]) is None
    if wide and np.allclose(sizes @ right, right @ sizes, _SYMMETRIC, 0):
        left = right = np.sqrt(left) * np.sqrt(right)
    return [left, right]


def _factorise_all(n: int, weights: np.ndarray, entries: Sequence[np.ndarray]) -> list[_Factors]:
    """The factors of each sum, in double precision. The sums are alike, and share one scaling."""
    left, right = _equilibrate(n, weights[0], entries)
    weights = weights.astype(np.result_type(weights, float))
    if len(entries) == 1:
        sums = (np.tensordot(row, entries[0], 1) for row in weights)
        scaled = [_dense_factors(left[:, None] * matrix * right) for matrix in sums]
    else:
        values, (terms, rows, columns) = entries
        values = left.take(rows) * values * right.take(columns)
        scaled = [_sparse_factors(n, row.take(terms) * values, rows, columns) for row in weights]

    def unscaled(factors: _Factors, b: np.ndarray, transposed: bool) -> np.ndarray:
        before, after = (right, left) if transposed else (left, right)
        return after[:, None] * factors.solve(before[:, None] * b, transposed)

    return [_Factors(partial(unscaled, each), each.size) for each in scaled]


_SINGULAR = _Factors(lambda b, _: np.full_like(b, np.nan), 0)


def _dense_factors(matrix: np.ndarray) -> _Factors:
    getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))  # pyright: ignore
    lu, pivots, singular = getrf(matrix)
    factors = _Factors(lambda b, trans: getrs(lu, pivots, b, trans=trans)[0], lu.nbytes)
    return _SINGULAR if singular else factors


def _narrow_width(n: int, rows: np.ndarray, columns: np.ndarray) -> int | None:
    """How far the entries lie from the diagonal, if they about fill that band."""
    width = int(np.max(abs(rows - columns), initial=0))
    return width if width * n <= len(rows) else None


def _sparse_factors(n: int, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> _Factors:
    if (width := _narrow_width(n, rows, columns)) is not None:
        return _banded_factors(n, width, values, rows, columns)
    try:
        lu = factorise(scipy.sparse.csc_array((values, (rows, columns)), shape=(n, n)))
    except RuntimeError:
        return _SINGULAR
    size = lu.nnz * (values.itemsize + 4)  # each with a 32-bit index
    return _Factors(lambda b, trans: lu.solve(b, "T" if trans else "N"), size)


def _banded_factors(
    n: int, width: int, values: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> _Factors:
    """Chains and beams have a narrow band, where LAPACK is many times faster than SuperLU."""
    band = np.zeros((n, 3 * width + 1), values.dtype)
    np.add.at(band.reshape(-1), columns.astype(np.intp) * 3 * width + 2 * width + rows, values)
    gbtrf, gbtrs = scipy.linalg.get_lapack_funcs(("gbtrf", "gbtrs"), (band,))  # pyright: ignore
    lu, pivots, singular = gbtrf(band.T, width, width, overwrite_ab=True)
    factors = _Factors(lambda b, trans: gbtrs(lu, width, width, b, pivots, trans)[0], lu.nbytes)
    return _SINGULAR if singular else factors
