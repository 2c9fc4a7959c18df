"""Solves with a large mass matrix."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._equations.pencil import multiply
from ..._jax import epsilon
from ..._sparse.host_pencil import HostPencil

_RECOVERED = 0.25  # of the digits, by a nonsingular M; a singular one recovers none


def solve_mass(mass: HostPencil, forces: Float[Array, "n k"]) -> Float[Array, "n k"]:
    return mass.solve(jnp.ones((1, 1), forces.dtype), forces[None])[0]


def is_singular_on_host(mass: HostPencil) -> Bool[Array, ""]:
    """Whether a solve fails to recover an arbitrary vector from its product with M."""
    (M,) = mass.matrices
    one = jnp.ones(1, M.dtype)
    scales = mass.column_scales(one)[:, None]
    vector = scales * (2 + jnp.sin(jnp.arange(M.shape[0], dtype=M.dtype)))[:, None]
    recovered = solve_mass(mass, multiply(M, vector))
    return ~(abs(recovered - vector) <= epsilon(M) ** _RECOVERED * scales).all()
