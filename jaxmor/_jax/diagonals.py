"""Diagonals that cost no kernel."""

from jax import lax
from jaxtyping import Array, Shaped


def diagonal_of(A: Shaped[Array, "n n"], offset: int = 0) -> Shaped[Array, " entries"]:
    """`jnp.diagonal` as a slice, which XLA fuses with its user. JAX's own is a gather."""
    n, flat = len(A), A.ravel()
    start = offset if offset >= 0 else -offset * n
    stop = start + max((n - abs(offset)) * (n + 1) - n, 0)
    return lax.slice(flat, [start], [stop], [n + 1])
