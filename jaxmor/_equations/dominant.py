"""The leading part of a balancing alone, for the members of a batch.

An accelerator takes large SVDs one at a time, and a pivoted Cholesky factorisation row by row.
Subspace iteration on PQ needs neither: only products, and factorisations of its own small width.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float, Int

from .._jax import (
    batch_any,
    by_platform,
    compiled,
    either,
    epsilon,
    in_a_batch,
    lapack,
    unless_differentiated,
)
from .balancing import Balancing, Spectrum, balance, leading_bases, spectrum_of
from .cholesky import factored, roundings_of_sum
from .scattered import scattered

Gramian = Float[Array, "n n"]
Block = Float[Array, "n block"]

_FEWEST_STEPS = 3  # which separate the columns
# About as many as cost one member's SVD. A spectrum too flat for them is left to that.
_MOST_ON_CPU, _MOST_ON_ACCELERATOR = 48, 1024
_LEAST_SPARE = 12  # columns: more make each step dearer, and the steps fewer
_GRAIN = 8  # columns, a width that products handle well
_GUARD = 16  # times the rounding of a sum, which is more than a product leaves


class _Iterate(NamedTuple):
    """R X and S U for orthonormal X and U, where P = R Rᵀ, Q = S Sᵀ and Uᵀ Sᵀ R X = triangleᵀ."""

    right: Block
    left: Block
    triangle: Float[Array, "block block"]
    steps: Int[Array, ""]


def dominant_bases(balancing: Balancing, width: int) -> tuple[Array, Array, Spectrum]:
    """`leading_bases`, and the spectrum as far as the first value that they drop.

    Under `vmap` they do not depend on the balancing's own spectrum, which compiling then drops
    unless something else needs it, as a derivative does.
    """
    bases, spectrum = leading_bases(balancing, width), _first(balancing.spectrum, width + 1)
    P, Q, _, probe = lax.stop_gradient(balancing)
    if probe is None or 2 * _block_size(width) > len(P):
        return *bases, spectrum
    spectrum = in_a_batch(spectrum, partial(_of_member, width), (), (P, Q, probe))
    quick = leading_bases(Balancing(P, Q, spectrum, probe), width)
    return *jax.tree.map(unless_differentiated, quick, bases), spectrum


def _of_member(width: int, _: object, own: tuple[Gramian, Gramian, Array]) -> Spectrum:
    """A CPU takes the members in turn: each stays in the cache, and takes only its own steps."""
    in_turn = sequential_vmap(partial(_iterated, width=width, most=_MOST_ON_CPU))
    at_once = partial(_iterated, width=width, most=_MOST_ON_ACCELERATOR)
    return by_platform(*own, cpu=in_turn, accelerator=at_once)


def _block_size(width: int) -> int:
    """With spare columns, which set the pace. Up to 32 a GPU takes the last SVDs all at once."""
    return -(-(width + max(_LEAST_SPARE, width // 2)) // _GRAIN) * _GRAIN


def _first(spectrum: Spectrum, count: int) -> Spectrum:
    *arrays, rank = spectrum
    return Spectrum._make([*(array[..., :count] for array in arrays), rank])


@compiled("width", "most")
def _iterated(P: Gramian, Q: Gramian, probe: Float[Array, " n"], width: int, most: int) -> Spectrum:
    size, count, eps = _block_size(width), width + 1, epsilon(P)
    diagonals = [abs(jnp.diagonal(gramian)) for gramian in (P, Q)]
    guard = _GUARD * roundings_of_sum(len(P))
    empty = ~(diagonals[0].any() & diagonals[1].any())

    def times(gramian: Gramian, diagonal: Array, X: Block, steps: Array) -> tuple[Block, Array]:
        """Its product with X, made orthonormal in its inner product; and X's triangle there."""
        image = gramian @ X
        # Columns that are still dependent, or beyond the rank, are held off from zero.
        guarded = (steps < _FEWEST_STEPS) | (np.arange(size) >= count)
        noise = guard * eps * jnp.sum(diagonal[:, None] * X**2, axis=0)
        triangle = lapack.cholesky(X.T @ image + jnp.diag(jnp.where(guarded, noise, 0)))
        eye = jnp.eye(size, dtype=X.dtype)
        return image @ lapack.solve_triangular(triangle, eye, lower=True).T, triangle

    def step(old: _Iterate) -> _Iterate:
        right, _ = times(P, diagonals[0], old.left, old.steps)
        return _Iterate(right, *times(Q, diagonals[1], right, old.steps), old.steps + 1)

    def needed(iterate: _Iterate) -> Float[Array, ""]:
        """Each step leaves the squared ratio of the last value to the last one wanted."""
        values = jnp.diagonal(iterate.triangle)
        gain = jnp.maximum(2 * jnp.log(jnp.min(values[:count]) / values[-1]), 0)
        return -np.log(eps).item() / gain

    def unfinished(iterate: _Iterate) -> Bool[Array, ""]:
        due = (iterate.steps < needed(iterate)) & (needed(iterate) <= most)
        return batch_any(due) | (iterate.steps <= _FEWEST_STEPS)

    start = jnp.sqrt(diagonals[1])[:, None] * scattered((len(P), size), 0, P.dtype)
    blank = _Iterate(start, start, jnp.eye(size, dtype=P.dtype), jnp.int32(0))
    last = lax.while_loop(unfinished, step, blank)
    converged = (last.steps >= needed(last)) & jnp.isfinite(last.left).all()
    right, left, triangle = (jnp.where(converged, x, 0) for x in last[:3])
    U, values, Xt = lapack.svd(triangle.T)
    found = spectrum_of(values, right @ Xt.T, left @ U, diagonals[0], diagonals[1], probe)
    clear = (found.rank >= count) & (values[width] > guard * found.uncertainty[width])
    found, good = _first(found, count), empty | clear

    def by_svd() -> Spectrum:
        return either(good, found, _first(balance(factored(P), factored(Q), probe).spectrum, count))

    return lax.cond(batch_any(~good), by_svd, lambda: found)
