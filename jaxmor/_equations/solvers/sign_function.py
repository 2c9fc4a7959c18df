"""The matrix sign function by scaled Newton iteration."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax import batch_any, batch_max, compiled, epsilon, lapack, require_count
from .abstract import AbstractSolver, Factorisation, Stability, classify, margin_matrix

# Inverses kept for later solves. Steps past these invert again, so memory is fixed.
_KEPT_STEPS = 16


class _State(NamedTuple):
    matrix: Float[Array, "N N"]
    inverses: Float[Array, "kept N N"]
    steps: Int[Array, ""]


class SignFunction(AbstractSolver):
    """Newton's iteration for the matrix sign function: only inverses and products.

    Roberts, "Linear model reduction and solution of the algebraic Riccati equation by use of the
    sign function" (1980). It runs wholly on an accelerator. It needs stable matrices, and loses
    more digits to light damping than `BartelsStewart`.

    Args:
        max_steps: The most Newton steps. A solve that needs more fails with `SolverError`.

    Raises:
        ArgumentError: If `max_steps` is no whole number of at least 1.
    """

    needs_stability: ClassVar[bool] = True
    max_steps: int = eqx.field(static=True, default=100)

    def __check_init__(self) -> None:
        require_count("max_steps", self.max_steps)

    def init(self, A: Float[Array, "N N"]) -> Factorisation:
        def step(carry: tuple) -> tuple:
            current, X, inverses, steps, _ = carry
            inverse = lapack.inv(current)
            scale = _scale(current, inverse)
            following, settled = _newton(current, inverse, scale)
            X = (scale * X + inverse @ X @ inverse.T / scale) / 2
            return following, X, inverses.at[steps].set(inverse, mode="drop"), steps + 1, settled

        def unsettled(carry: tuple) -> Bool[Array, ""]:
            current, _, _, steps, settled = carry
            return ~settled & (steps < self.max_steps) & jnp.isfinite(current).all()

        # Rounding drives an undamped mode to either sign, so solve an equation alongside to tell.
        margin = margin_matrix(A)
        start = A, margin, jnp.zeros((_KEPT_STEPS, *A.shape), A.dtype), jnp.int32(0), False
        sign, X, inverses, steps, settled = lax.while_loop(unsettled, step, start)
        marginal = ~(jnp.max(abs(X)) < 1)
        stability = classify(~marginal & (jnp.trace(sign) > 1 - len(A)), marginal)
        stability = jnp.where(settled | marginal, stability, Stability.UNKNOWN.value)
        return Factorisation(_State(A, inverses, steps), stability)

    def transpose(self, state: _State) -> _State:
        return _State(state.matrix.T, state.inverses.mT, state.steps)

    def compute(self, left: _State, right: _State, C: Float[Array, "N R"]) -> Float[Array, "N R"]:
        return _iterate(left, right.matrix, C, self.max_steps)

    def compute_lyapunov(self, state: _State, C: Float[Array, "N N"]) -> Float[Array, "N N"]:
        return _iterate(state, None, C, self.max_steps)


@compiled("max_steps")
def _iterate(left: _State, right: Array | None, C: Array, max_steps: int) -> Array:
    """Replay the left matrix's iteration, then go on until the right one has settled too.

    The scaling is the left matrix's alone, so that a batch of right ones can share its steps.
    """
    kept = _KEPT_STEPS - batch_max(jnp.maximum(_KEPT_STEPS - left.steps, 0))

    def step(carry: tuple) -> tuple:
        L, R, C, steps, _ = carry
        L_inverse = lax.cond(steps < kept, lambda: left.inverses[steps], lambda: lapack.inv(L))
        R_inverse = L_inverse if R is None else lapack.inv(R)
        scale = _scale(L, L_inverse)
        right_settled = True
        if R is not None:
            R, right_settled = _newton(R, R_inverse, scale)
        L, left_settled = _newton(L, L_inverse, scale)
        C = (scale * C + L_inverse @ C @ R_inverse.T / scale) / 2
        return L, R, C, steps + 1, left_settled & right_settled

    def unsettled(carry: tuple) -> Bool[Array, ""]:
        L, _, _, steps, settled = carry
        # A whole batch stops together: otherwise an L that it shares would be iterated per member.
        busy = batch_any(~settled & jnp.isfinite(L).all())
        return busy & (steps < 2 * max_steps + _KEPT_STEPS)

    start = left.matrix, right, C, jnp.int32(0), False
    _, _, C, _, settled = lax.while_loop(unsettled, step, start)
    return jnp.where(settled, C / 2, jnp.nan)


def _scale(A: Array, inverse: Array) -> Float[Array, ""]:
    """The factor that gives A and its inverse one size. Aᵀ gets the same."""
    size, inverse_size = (jnp.max(jnp.sum(abs(x), 0) + jnp.sum(abs(x), 1)) for x in (A, inverse))
    return jnp.sqrt(inverse_size) / jnp.sqrt(size)


def _newton(A: Array, inverse: Array, scale: Array) -> tuple[Array, Bool[Array, ""]]:
    """One step, and whether it settled: convergence is quadratic, so the error is its square."""
    following = (scale * A + inverse / scale) / 2
    change = jnp.linalg.norm(following - A, 1) / jnp.linalg.norm(following, 1)
    return following, change < epsilon(A) ** 0.5
