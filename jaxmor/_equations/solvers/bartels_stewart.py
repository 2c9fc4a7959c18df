"""The Bartels-Stewart method with a blocked back substitution."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._jax import batch_any, diagonal_of, epsilon
from ..schur import TiledSchur, eigenvalue_moduli, real_schur, tile
from ..substitution import back_substitute
from .abstract import AbstractSolver, Factorisation, classify, rounding_margin


class BartelsStewart(AbstractSolver):
    """One real Schur form, then back substitution by tiles, coupled through matrix products.

    Bartels and Stewart, "Solution of the matrix equation AX + XB = C" (1972). It is backward
    stable, takes any matrices, and is the default on a CPU. On a GPU the Schur form comes from the
    host and the rest stays on the device.

    Args:
        host_schur: Take the GPU's route on a CPU too.
    """

    host_schur: bool = eqx.field(static=True, default=False)

    def init(self, A: Float[Array, "N N"]) -> Factorisation:
        T, U = real_schur(A, self.host_schur)
        state, basis = tile(T, U, 32 if len(A) < 512 else 48 if len(A) < 1024 else 64)
        return Factorisation(state, schur_stability(A, T), basis, state.matrix)

    def transpose(self, state: TiledSchur) -> TiledSchur:
        return state.transposed()

    def compute(
        self, left: TiledSchur, right: TiledSchur, C: Float[Array, "N R"]
    ) -> Float[Array, "N R"]:
        return back_substitute(left, right, C, None)

    def compute_lyapunov(self, state: TiledSchur, C: Float[Array, "N N"]) -> Float[Array, "N N"]:
        if len(state.triangles) <= 2:
            return self.compute(state, state, C)
        skew = jnp.max(abs(C - C.T)) > 16 * epsilon(C) * jnp.max(abs(C))
        return back_substitute(state, state, C, ~batch_any(skew))


def schur_stability(A: Float[Array, "N N"], T: Float[Array, "N N"]) -> Int[Array, ""]:
    """A's, from its real Schur form."""
    growth, margin = diagonal_of(T), rounding_margin(A, eigenvalue_moduli(T))
    return classify(growth > margin, ~(growth < -margin))
