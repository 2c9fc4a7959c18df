"""Shortcuts for large dense arrays that hold mostly zeros, as assembled matrices do.

They go by values, so they work in traced code. Small arrays do not repay their compilation.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import batch_any, lapack, unless_differentiated

T = TypeVar("T")
Square = Float[Array, "n n"]

_LARGE_ABOVE = 512  # the size from which a shortcut saves more than it costs to compile
_BLOCK = 64  # smaller blocks skip more zeros, and multiply less efficiently
_BLOCKWISE_COST = 3  # about how much slower an entry is block by block than in one product


def is_large(A: Square) -> bool:
    return len(A) > _LARGE_ABOVE


def if_diagonal(A: Square, shortcut: Callable[[], T], general: Callable[[], T]) -> T:
    """Two ways to one value, of which the first holds only for a diagonal A."""
    if not is_large(A):
        return general()
    coupled = ((A != 0) & ~jnp.eye(len(A), dtype=bool)).any()
    return lax.cond(batch_any(coupled), general, shortcut)


def fixed_inverse(A: Square) -> Square:
    A = lax.stop_gradient(A)
    return if_diagonal(A, lambda: jnp.diag(1 / jnp.diagonal(A)), lambda: lapack.inv(A))


def product(A: Float[Array, "rows n"], X: Float[Array, "n k"]) -> Array:
    """A @ X for a finite X. If few of A's blocks hold entries, only those are multiplied."""
    if min(*A.shape, X.shape[1]) <= _LARGE_ABOVE:
        return A @ X
    return unless_differentiated(_by_blocks(*lax.stop_gradient((A, X))), A @ X)


def _by_blocks(A: Float[Array, "rows n"], X: Float[Array, "n k"]) -> Float[Array, "rows k"]:
    held = batch_any(_held_blocks(A))
    count = jnp.sum(held)
    places = _BLOCK * jnp.stack(jnp.unravel_index(jnp.argsort(~held.ravel()), held.shape), axis=1)

    def add_block(index: Array, total: Array) -> Array:
        # A last block is moved back inside A, and loses what it then shares with its neighbour.
        row, column = corner = jnp.minimum(places[index], jnp.array(A.shape) - _BLOCK)
        own = jnp.arange(_BLOCK) >= (places[index] - corner)[:, None]
        block = lax.dynamic_slice(A, (row, column), (_BLOCK, _BLOCK))
        block = jnp.where(own[0][:, None] & own[1], block, 0)
        strip = block @ lax.dynamic_slice_in_dim(X, column, _BLOCK)
        strip += lax.dynamic_slice_in_dim(total, row, _BLOCK)
        return lax.dynamic_update_slice_in_dim(total, strip, row, axis=0)

    def sparsely() -> Array:
        return lax.fori_loop(0, count, add_block, jnp.zeros((len(A), X.shape[1]), X.dtype))

    return lax.cond(_BLOCKWISE_COST * count <= held.size, sparsely, lambda: A @ X)


def _held_blocks(A: Float[Array, "rows n"]) -> Bool[Array, "block_rows block_columns"]:
    held = jnp.pad(A != 0, [(0, -size % _BLOCK) for size in A.shape])
    strips = held.reshape(-1, _BLOCK, held.shape[1]).any(axis=1)
    return strips.reshape(len(strips), -1, _BLOCK).any(axis=2)
