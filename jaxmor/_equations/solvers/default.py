"""The dense solver that `solver=None` stands for."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax import by_platform, compiled
from ..schur import TiledSchur
from .abstract import AbstractSolver, Factorisation
from .bartels_stewart import BartelsStewart
from .squared_smith import SquaredSmith, solve_by_squaring, stability_by_squaring

_SCHUR = BartelsStewart()


class PlatformForm(NamedTuple):
    """On a CPU a Schur form. On an accelerator only its `matrix` is set, and is A itself."""

    schur: TiledSchur


class PlatformDefault(AbstractSolver):
    """`BartelsStewart` on a CPU, and `SquaredSmith` elsewhere.

    The platform is known only when the program is lowered, so both have the shapes of the first.
    """

    needs_stability: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return (_SCHUR if jax.default_backend() == "cpu" else SquaredSmith()).name

    def init(self, A: Float[Array, "N N"]) -> Factorisation:
        found = by_platform(A, cpu=_schur_form, accelerator=_as_it_is)
        return found._replace(state=PlatformForm(found.state))

    def transpose(self, state: PlatformForm) -> PlatformForm:
        return PlatformForm(state.schur.transposed())

    def compute(
        self, left: PlatformForm, right: PlatformForm, C: Float[Array, "N R"]
    ) -> Float[Array, "N R"]:
        return by_platform(
            left.schur,
            right.schur,
            C,
            cpu=_SCHUR.compute,
            accelerator=lambda L, R, C: solve_by_squaring(L.matrix, R.matrix, C),
        )

    def compute_lyapunov(self, state: PlatformForm, C: Float[Array, "N N"]) -> Float[Array, "N N"]:
        return by_platform(
            state.schur,
            C,
            cpu=_SCHUR.compute_lyapunov,
            accelerator=lambda A, C: solve_by_squaring(A.matrix, None, C),
        )


@compiled()
def _schur_form(A: Float[Array, "N N"]) -> Factorisation:
    return _SCHUR.init(A)


def _as_it_is(A: Float[Array, "N N"]) -> Factorisation:
    """Padded, as the tiles are, with decoupled poles that the basis leaves out."""
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_schur_form, A).state)
    N, padded = len(A), len(blank.matrix)
    matrix = (-jnp.max(abs(A)) * jnp.eye(padded, dtype=A.dtype)).at[:N, :N].set(A)
    basis = jnp.eye(N, padded, dtype=A.dtype)
    return Factorisation(blank._replace(matrix=matrix), stability_by_squaring(A), basis, matrix)
