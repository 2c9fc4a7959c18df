"""How a core lies in the user's DOFs and equations."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._dynamics.coordinates import generic_vector
from .._jax import compiled, straight_through
from .._jax.matrices import Matrix, to_dense
from .krylov.compress import Compression


class Embedding(eqx.Module):
    """The dense system has the coordinates T q, and the core's equations are L times its own.

    That system is the user's without its constraints, or its compression. Bases are given in the
    core's coordinates.
    """

    T: Float[Array, "n n"]
    L: Float[Array, "n n"]
    M: Matrix  # of the dense system
    # What the user's motions and equations were projected on; the second is None if they are alike.
    outer: tuple[Float[Array, "users n"], Float[Array, "users n"] | None] | None
    compression: Compression | None
    solver: str = eqx.field(static=True)
    analysed: bool = eqx.field(static=True)  # False if tracing hid M or K, and nothing was said

    @property
    def estimated(self) -> bool:
        """Whether what the core lost is only an estimate."""
        return self.compression is not None

    @property
    def assumed_stable(self) -> bool:
        """Whether the full model's stability was neither proven nor checked."""
        return self.compression is not None and self.compression._assumed_stable

    def outer_bases(self) -> tuple[Array, Array] | None:
        """What the user's DOFs and equations were projected on, if they were."""
        if self.outer is None:
            return None
        right, left = self.outer
        return right, right if left is None else left

    def gramian_bases(self) -> tuple[Array, Array]:
        """From the core to the system whose Gramians the user sees: theirs, or its compression."""
        outer = self.outer_bases() if self.compression is None else None
        return (self.T, self.L.mT) if outer is None else (outer[0] @ self.T, outer[1] @ self.L.mT)

    @compiled()
    def one_sided(self, V: Float[Array, "n r"]) -> Float[Array, "n r"]:
        """The left basis that equals V in the user's coordinates."""
        return self._left_basis(self.T @ V)

    @compiled()
    def held_fixed(self, W: Float[Array, "n r"]) -> Float[Array, "n r"]:
        """W, with the derivative that leaves it constant in the user's coordinates."""
        moving = self._left_basis(lax.stop_gradient(self.L.T @ jnp.where(jnp.isfinite(W), W, 0)))
        return straight_through(W, moving)

    @compiled()
    def overlap(self) -> Float[Array, "n n"]:
        """J such that WᵀJV is WᵀV in the user's coordinates."""
        outer = self.outer_bases()
        return self.L @ (self.T if outer is None else outer[1].T @ outer[0] @ self.T)

    @compiled()
    def probe(self) -> Float[Array, " n"]:
        """A row that is fixed in the user's coordinates, to give bases signs that do not jump."""
        return jnp.asarray(generic_vector(len(self.T)), self.T.dtype) @ self.T

    def _left_basis(self, of_dense_system: Float[Array, "n r"]) -> Float[Array, "n r"]:
        M = to_dense(self.M)
        return self.T.T @ (jnp.where(jnp.isfinite(M), M, 0).T @ of_dense_system)
