"""Gramians in closed form from a matrix's eigenvectors, where those are well conditioned."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .._jax import lapack

# Nothing refines these Gramians, so their rounding is about the square of this times eps.
_WORST_CONDITION = 30


class RealModes(NamedTuple):
    """Conjugate modes v ξ add up as (Re v + Im v)(Re ξ - Im ξ) do, so the products are real."""

    poles: Complex[Array, " N"]
    vectors: Float[Array, "N N"]  # Re v + Im v
    inverse: Complex[Array, "N N"]  # of the v

    @classmethod
    def of(cls, A: Float[Array, "N N"]) -> "RealModes":
        poles, vectors = lapack.eig(A)
        return cls(poles, vectors.real + vectors.imag, lapack.inv(vectors))

    @property
    def well_conditioned(self) -> Bool[Array, ""]:
        return jnp.max(jnp.linalg.norm(self.inverse, axis=1)) < _WORST_CONDITION

    def gramian(self, side: Float[Array, "N k"]) -> Float[Array, "N N"]:
        """X such that vectors X vectorsᵀ solves A P + P Aᵀ + side sideᵀ = 0."""
        poles, starts = self.poles, (self.inverse @ side.astype(self.inverse.dtype)).T
        along, against = (1 / (poles[:, None] + other) for other in (poles, poles.conj()))
        terms = (
            (along * jnp.outer(x, x)).imag - (against * jnp.outer(x, x.conj())).real for x in starts
        )
        return sum(terms, jnp.zeros_like(self.vectors))
