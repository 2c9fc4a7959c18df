"""Products with a Gramian in about twice the working precision.

A Gramian is a square, so its rounding hides whatever is below the root of eps in a response. Its
Cholesky factor would not. A second word for each entry does as well, and needs no solver of its
own: it solves the same equation for the residual of the first.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax import diagonal_of, epsilon
from .decomposition import Decomposition, lyapunov
from .error_free import slice_bits, two_sum
from .scaling import power_of_two, sliced_product


def gramian_product(
    both: Decomposition,
    side: Float[Array, "N p"],
    Q: Float[Array, "N N"],
    X: Float[Array, "N k"],
) -> tuple[Float[Array, "N k"], Float[Array, " k"]]:
    """Q X for the exact solution of which Q is the rounded one, with C = side sideᵀ.

    Also how far xᵀQx may still be off, for each column. All is in the solver's basis.
    """
    eps, sizes = epsilon(Q), jnp.sqrt(abs(diagonal_of(Q)))
    # Slices are cut relative to the largest entry, so those of Q are made alike.
    scales = power_of_two(sizes + eps * jnp.max(sizes))[:, None]
    Q, side, X = (Q + Q.T) / 2 / scales / scales.T, side / scales, X * scales
    # Half of the residual, which its transpose completes.
    unit = power_of_two(jnp.max(abs(side)))
    left = jnp.hstack([both.matrix / scales * scales.T, side * unit / 2])
    halves = sliced_product(left, jnp.vstack([Q, side.T / unit]), 2)
    residual = _compensated_sum([x for half in halves for x in (half, half.T)])
    rest = lyapunov(both, residual * scales * scales.T, both.stable) / scales / scales.T

    first, second, third = sliced_product(Q, X, 2)  # apart, so that a batch of X shares the above
    share = eps + jnp.max(abs(rest))  # which the second word has lost of itself, too
    bits = slice_bits(left.shape[1], left.dtype)
    unresolved = share * (share + 4.0**-bits) * jnp.sum(X**2, axis=0)
    return scales * (first + second + (third + rest @ X)), unresolved


def _compensated_sum(terms: list[Array]) -> Array:
    """Each addition's rounding is found exactly, and added at the end."""
    total, lost = terms[0], 0
    for term in terms[1:]:
        total, rounding = two_sum(total, term)
        lost += rounding
    return total + lost
