"""Smith's iteration with repeated squaring: one inverse, and then only products."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax import batch_any, compiled, epsilon, lapack
from ..scaling import power_of_two
from .abstract import AbstractSolver, Factorisation, classify, margin_matrix

Square = Float[Array, "N N"]

# Each pass multiplies the error by that of the first, so these recover from a loss of 14 digits.
_MOST_PASSES = 8
_UNSETTLED = 0.01  # a last correction above this share leaves not even two digits
_DECAYED = 1 / 4  # of the root of eps: a margin, as the terms that follow add up


class SquaredSmith(AbstractSolver):
    """The default on an accelerator: a Cayley transform, whose powers are found by squaring.

    Smith, "Matrix equation XA + BX = C" (1968). It needs stable matrices and never leaves the
    device. Each solution is refined by its residual, so light damping and stiffness cost no more
    digits than with `BartelsStewart`. On a CPU it is several times slower than that.
    """

    needs_stability: ClassVar[bool] = True

    def init(self, A: Square) -> Factorisation:
        return Factorisation(A, stability_by_squaring(A))

    def transpose(self, state: Square) -> Square:
        return state.T

    def compute(self, left: Square, right: Array, C: Float[Array, "N R"]) -> Float[Array, "N R"]:
        return solve_by_squaring(left, right, C)

    def compute_lyapunov(self, state: Square, C: Square) -> Square:
        return solve_by_squaring(state, None, C)


class _Power(NamedTuple):
    """A power of the Cayley transform (A - p)⁻¹(A + p), and its square less the identity.

    Poles far from the shift p have images within rounding of ±1. The difference keeps their decay,
    as `expm1` does, so that no accuracy depends on the shift.
    """

    value: Square
    following: Square

    def squared(self) -> "_Power":
        step = self.following
        return _Power(step + jnp.eye(len(step), dtype=step.dtype), 2 * step + step @ step)

    @property
    def norm(self) -> Float[Array, ""]:
        return jnp.max(jnp.sum(abs(self.value), axis=1))


def _cayley(A: Square, shift: Float[Array, ""]) -> tuple[Square, _Power]:
    """p (A - p)⁻¹, and the first power."""
    eye = jnp.eye(len(A), dtype=A.dtype)
    inverse = lapack.inv(A / shift - eye)
    return inverse, _Power(eye + 2 * inverse, 4 * inverse @ (inverse @ (A / shift)))


def _shift(A: Square) -> Float[Array, ""]:
    """About the geometric mean of the extreme poles, which takes the fewest squarings."""
    sizes = jnp.sqrt(jnp.maximum(jnp.max(abs(A), axis=0), jnp.max(abs(A), axis=1)))
    return power_of_two(jnp.min(sizes) * jnp.max(sizes))


def _has_decayed(norm: Float[Array, ""]) -> Bool[Array, ""]:
    """The next term has the square of this norm, which is below rounding."""
    return norm < epsilon(norm) ** 0.5 * _DECAYED


def _goes_on(norm: Float[Array, ""], steps: Int[Array, ""] | int) -> Bool[Array, ""]:
    """A batch stops together, so that a matrix which it shares is squared only once."""
    most = 2 * jnp.finfo(norm.dtype).nmant  # a damping ratio of eps, at eps times the shift
    return batch_any(jnp.isfinite(norm) & ~_has_decayed(norm)) & (steps < most)


@compiled()
def stability_by_squaring(A: Square) -> Int[Array, ""]:
    """Whether the powers decay once the poles are moved by rounding's margin, either way."""

    def decays(moved: Square) -> Bool[Array, ""]:
        power, _ = lax.while_loop(
            lambda carry: _goes_on(carry[0].norm, carry[1]),
            lambda carry: (carry[0].squared(), carry[1] + 1),
            (_cayley(moved, _shift(A))[1], 0),
        )
        return _has_decayed(power.norm)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        failures, tried = carry
        moved = A + jnp.where(tried == 0, 1, -1) * margin_matrix(A)
        return failures + ((failures == tried) & ~decays(moved)), tried + 1

    failures, _ = lax.while_loop(
        lambda carry: batch_any(carry[0] == carry[1]) & (carry[1] < 2),
        attempt,
        (jnp.int32(0), jnp.int32(0)),
    )
    return classify(failures == 2, failures == 1)


@compiled()
def solve_by_squaring(L: Square, R: Array | None, C: Float[Array, "N R"]) -> Float[Array, "N R"]:
    """Y with L Y + Y Rᵀ + C = 0, where None stands for L; NaN if that is not reached.

    The shift is L's alone, so that a batch of right matrices can share L's powers.
    """
    matrices, shift = [L] if R is None else [L, R], _shift(L)
    inverses, first = zip(*(_cayley(A, shift) for A in matrices), strict=True)

    def doubled(carry: tuple) -> tuple:
        Y, powers, _, steps = carry
        Y += powers[0].value @ Y @ powers[-1].value.T
        following = tuple(power.squared() for power in powers)
        return Y, following, powers[0].norm * powers[-1].norm, steps + 1

    def refined(carry: tuple) -> tuple:
        Y, _, passes = carry
        residual = C + L @ Y + Y @ matrices[-1].T
        start = inverses[0] @ (2 / shift * residual) @ inverses[-1].T
        change, _, norm, _ = lax.while_loop(
            lambda carry: _goes_on(*carry[2:]), doubled, (start, first, jnp.ones_like(shift), 0)
        )
        Y += jnp.where(_has_decayed(norm), change, jnp.nan)
        return Y, jnp.max(abs(change)) / power_of_two(jnp.max(abs(Y))), passes + 1

    def unsettled(carry: tuple) -> Bool[Array, ""]:
        Y, change, passes = carry
        rough = jnp.isfinite(Y[0, 0]) & (change > epsilon(C) ** 0.5)
        return batch_any(rough) & (passes < _MOST_PASSES)

    Y, change, _ = lax.while_loop(unsettled, refined, (jnp.zeros_like(C), jnp.ones_like(shift), 0))
    return jnp.where(change < _UNSETTLED, Y, jnp.nan)
