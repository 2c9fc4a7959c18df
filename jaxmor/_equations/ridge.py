"""Ridge (Tikhonov) solves, for Gramians that may be singular to working precision."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._jax import epsilon, lapack

# For a least-squares fit: above a Gramian's rounding, and below the singular values that count.
_FIT_POWER = 0.75


def ridge_solve(
    gramian: Float[Array, "R R"], sides: Float[Array, "R k"], power: ArrayLike = _FIT_POWER
) -> Array:
    """Solve with a semidefinite matrix whose diagonal is raised by eps**power of itself."""
    eps, sizes = epsilon(gramian), lax.stop_gradient(abs(jnp.diagonal(gramian)))
    ridge = eps ** jnp.asarray(power, gramian.dtype) * (sizes + eps * jnp.max(sizes))
    return lapack.solve(gramian + jnp.diag(jnp.where(ridge > 0, ridge, 1)), sides)
