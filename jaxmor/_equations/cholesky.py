"""Factors of numerically singular positive semidefinite matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import batch_any, compiled, diagonal_of, epsilon

# A wide panel wastes steps past the rank, and each further panel costs a pass over the matrix.
_LEAST_WIDTH, _MOST_PANELS = 32, 16
_ENTRY_ROUNDINGS = 4  # that an entry has had before any sum


class Factored(NamedTuple):
    """matrix ≈ factor @ factorᵀ. Only `matrix` has a derivative; columns past `rank` are zero."""

    matrix: Float[Array, "n n"]
    factor: Float[Array, "n n"]
    rank: Int[Array, ""]


def roundings_of_sum(n: int) -> float:
    """The likely error of a sum of n terms, in eps: random roundings add up as their root."""
    return _ENTRY_ROUNDINGS + n**0.5


def factored(P: Float[Array, "n n"]) -> Factored:
    """Blocked Cholesky factorisation with diagonal pivoting, which stops at the numerical rank.

    Each diagonal entry is exhausted relative to its own size, so that no scaling of the states
    makes a small part of P count as noise.
    """
    return Factored(P, *_factor(P))


@compiled()
def _factor(P: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Int[Array, ""]]:
    P, n = lax.stop_gradient(P), len(P)
    width = n if n <= 2 * _LEAST_WIDTH else max(_LEAST_WIDTH, -(-n // _MOST_PANELS))
    diagonal = jnp.maximum(diagonal_of(P), 0)
    noise = roundings_of_sum(n) * epsilon(P) * diagonal

    def panel_of(remainder: Array, remaining: Array) -> tuple[Array, Array]:
        """In a fixed number of steps, so that an accelerator need not report after each."""

        def next_row(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            panel, remaining = carry
            pivot = lax.argmax(jnp.where(remaining > noise, remaining, 0), 0, jnp.uint32)
            found = remaining[pivot] > noise[pivot]
            row = (remainder[pivot] - panel[:, pivot] @ panel) / jnp.sqrt(remaining[pivot])
            # Cauchy-Schwarz holds for true entries, and stops a pivot of noise from amplifying it.
            limit = jnp.sqrt(jnp.maximum(remaining, 0) + noise)
            row = jnp.where(found, jnp.clip(row, -limit, limit), 0)
            remaining = jnp.where(found & (jnp.arange(n) == pivot), 0, remaining - row**2)
            return lax.dynamic_update_index_in_dim(panel, row, index, 0), remaining

        return lax.fori_loop(0, width, next_row, (jnp.zeros((width, n), P.dtype), remaining))

    def unfinished(remaining: Array) -> Bool[Array, ""]:
        return batch_any((remaining > noise).any())

    def next_panel(carry: tuple) -> tuple:
        factor, remainder, remaining, done = carry
        panel, remaining = panel_of(remainder, remaining)
        factor = lax.dynamic_update_slice_in_dim(factor, panel.T, done, axis=1)
        remainder = lax.cond(
            unfinished(remaining), lambda rest: rest - panel.T @ panel, lambda rest: rest, remainder
        )
        return factor, remainder, remaining, done + width

    if width == n:
        factor = panel_of((P + P.T) / 2, diagonal)[0].T
    else:
        start = jnp.zeros((n, n + -n % width), P.dtype), (P + P.T) / 2, diagonal, jnp.int32(0)
        factor = lax.while_loop(lambda c: unfinished(c[2]) & (c[3] < n), next_panel, start)[0]
    return factor[:, :n], jnp.sum(jnp.max(abs(factor), axis=0) > 0, dtype=jnp.int32)
