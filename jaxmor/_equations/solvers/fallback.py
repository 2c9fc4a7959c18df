"""What `solve_lyapunov` and `solve_sylvester` take on an accelerator, where any matrix may come."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._jax import batch_any, epsilon
from ..decomposition import decompose, into_bases, out_of_bases, sylvester
from .bartels_stewart import BartelsStewart
from .squared_smith import Square, SquaredSmith, solve_by_squaring

_BACKWARD_ERROR = 8  # in eps: about what the Schur forms leave, so they would do no better


class SmithOrSchur(SquaredSmith):
    """`SquaredSmith`; or the host's Schur forms, if its residual is above theirs."""

    needs_stability: ClassVar[bool] = False

    def compute(self, left: Square, right: Array, C: Float[Array, "N R"]) -> Float[Array, "N R"]:
        return _solve(left, right, C)

    def compute_lyapunov(self, state: Square, C: Square) -> Square:
        return _solve(state, None, C)


def _solve(L: Square, R: Array | None, C: Float[Array, "N R"]) -> Float[Array, "N R"]:
    def by_schur() -> Array:
        left = decompose(L, BartelsStewart())
        right = left if R is None else decompose(R, BartelsStewart())
        return out_of_bases(left, sylvester(left, right, into_bases(left, C, right)), right)

    Y, other = solve_by_squaring(L, R, C), L if R is None else R
    norm = lambda X: jnp.max(jnp.sum(abs(X), axis=1))  # noqa: E731
    allowed = _BACKWARD_ERROR * epsilon(C) * ((norm(L) + norm(other.T)) * norm(Y) + norm(C))
    missed = ~(norm(L @ Y + Y @ other.T + C) <= allowed) & jnp.isfinite(C).all()
    return lax.cond(batch_any(missed), by_schur, lambda: Y)
