"""Factors of numerically singular positive semidefinite matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import batch_max, compiled, epsilon

_LEAST_WIDTH = 32
_MOST_PANELS = 16


class Factored(NamedTuple):
    """matrix ≈ factor @ factorᵀ. Only `matrix` has a derivative; columns past `rank` are zero."""

    matrix: Float[Array, "n n"]
    factor: Float[Array, "n n"]
    rank: Int[Array, ""]


def factored(P: Float[Array, "n n"]) -> Factored:
    """Blocked Cholesky factorisation with diagonal pivoting, which stops at the numerical rank.

    Each diagonal entry is exhausted relative to its own size, so that no scaling of the unknowns
    makes a small part of P count as noise.
    """
    return Factored(P, *_factor(P))


@compiled()
def _factor(P: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Int[Array, ""]]:
    P, n = lax.stop_gradient(P), len(P)
    # Each panel but the last costs a pass over the whole matrix.
    width = min(n, max(_LEAST_WIDTH, -(-n // _MOST_PANELS)))
    diagonal = jnp.maximum(jnp.diagonal(P), 0)
    noise = (4 + n**0.5) * epsilon(P) * diagonal

    def unfinished(remaining: Array) -> Bool[Array, ""]:
        return batch_max((remaining > noise).any().astype(jnp.int32)) > 0

    def next_panel(carry: tuple) -> tuple:
        factor, rank, remainder, remaining, done = carry

        def next_row(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            index, panel, remaining = carry
            pivot = jnp.argmax(jnp.where(remaining > noise, remaining, 0))
            found = remaining[pivot] > noise[pivot]
            row = (remainder[pivot] - panel[:, pivot] @ panel) / jnp.sqrt(remaining[pivot])
            # Cauchy-Schwarz holds for true entries, and stops a pivot of noise from amplifying it.
            limit = jnp.sqrt(jnp.maximum(remaining, 0) + noise)
            row = jnp.where(found, jnp.clip(row, -limit, limit), 0)
            remaining = jnp.where(found & (jnp.arange(n) == pivot), 0, remaining - row**2)
            return index + 1, panel.at[index].set(row), remaining

        start = jnp.int32(0), jnp.zeros((width, n), P.dtype), remaining
        _, panel, remaining = lax.while_loop(
            lambda carry: (carry[0] < width) & unfinished(carry[2]), next_row, start
        )
        factor = lax.dynamic_update_slice_in_dim(factor, panel.T, done, axis=1)
        rank += jnp.sum((panel != 0).any(axis=1), dtype=jnp.int32)
        remainder = lax.cond(
            unfinished(remaining), lambda rest: rest - panel.T @ panel, lambda rest: rest, remainder
        )
        return factor, rank, remainder, remaining, done + width

    zero = jnp.int32(0)
    start = jnp.zeros((n, n + -n % width), P.dtype), zero, (P + P.T) / 2, diagonal, zero
    factor, rank, *_ = lax.while_loop(
        lambda carry: unfinished(carry[3]) & (carry[4] < n), next_panel, start
    )
    return factor[:, :n], rank
