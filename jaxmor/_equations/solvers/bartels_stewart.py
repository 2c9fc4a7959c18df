"""The Bartels-Stewart method with a blocked back substitution."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._jax import batch_any, diagonal_of, epsilon
from ..schur import TiledSchur, eigenvalue_moduli, real_schur, tile
from ..substitution import back_substitute
from .abstract import AbstractSolver, Factorisation, classify, rounding_margin

# The tiles' width, from each size up. Wider ones make the products faster and each tile slower.
_TILE_WIDTHS = {0: 32, 512: 48, 1024: 64}
_FEW_TILES = 2  # with which symmetry saves too little to repay its test
_SKEW_ROUNDINGS = 16  # what products leave in a matrix that is symmetric in exact arithmetic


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
        width = max(width for size, width in _TILE_WIDTHS.items() if len(A) >= size)
        state, basis = tile(T, U, width)
        return Factorisation(state, schur_stability(A, T), basis, state.matrix)

    def transpose(self, state: TiledSchur) -> TiledSchur:
        return state.transposed()

    def compute(
        self, left: TiledSchur, right: TiledSchur, C: Float[Array, "N R"]
    ) -> Float[Array, "N R"]:
        return back_substitute(left, right, C, None)

    def compute_lyapunov(self, state: TiledSchur, C: Float[Array, "N N"]) -> Float[Array, "N N"]:
        if len(state.triangles) <= _FEW_TILES:
            return self.compute(state, state, C)
        skew = jnp.max(abs(C - C.T)) > _SKEW_ROUNDINGS * epsilon(C) * jnp.max(abs(C))
        return back_substitute(state, state, C, ~batch_any(skew))


def schur_stability(A: Float[Array, "N N"], T: Float[Array, "N N"]) -> Int[Array, ""]:
    """A's, from its real Schur form."""
    growth, margin = diagonal_of(T), rounding_margin(A, eigenvalue_moduli(T))
    return classify(growth > margin, ~(growth < -margin))
