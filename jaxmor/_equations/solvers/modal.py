"""Closed-form solutions for uncoupled damped oscillators."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._jax import by_platform, compiled, either, epsilon
from ..schur import TiledSchur
from ..substitution import substitute_rows, substitute_tiles
from .abstract import AbstractSolver, Factorisation, classify
from .default import PlatformDefault, PlatformForm
from .squared_smith import solve_by_squaring

_MOST_COLUMNS = 6  # for the shortcut, whose program grows with each
_MODAL_ROUNDINGS = 64  # what the turn to modes may leave in a damping, in eps times A's entries


class _Oscillators(NamedTuple):
    """A is block diagonal, with the blocks [0 frequency; -frequency -damping]."""

    frequency: Float[Array, " n"]
    damping: Float[Array, " n"]


class Modal(AbstractSolver):
    """Gramians in closed form, from one symmetric eigendecomposition of size n.

    It needs symmetric M > 0, D and K that one set of modes diagonalises, as with Rayleigh or modal
    damping, and checks that. Derivatives are right in every direction, also those that couple the
    modes. It is for systems only, not for `solve_lyapunov` or `solve_sylvester`.
    """

    def init(self, A: Float[Array, "N N"]) -> Factorisation:
        frequency, damping = jnp.diagonal(A, 1)[::2], -jnp.diagonal(A)[1::2]
        eps = epsilon(A)
        margin = jnp.minimum(_MODAL_ROUNDINGS * eps * jnp.max(abs(A)), eps**0.5 * frequency)
        unstable = (damping < -margin) | (jnp.diagonal(A, -1)[::2] > 0)
        stability = classify(unstable, ~(damping > margin))
        return Factorisation(_Oscillators(frequency, damping), stability)

    def transpose(self, state: _Oscillators) -> _Oscillators:
        return _Oscillators(-state.frequency, state.damping)

    def compute(
        self, left: _Oscillators, right: PlatformForm | TiledSchur, C: Float[Array, "N R"]
    ) -> Float[Array, "N R"]:
        if isinstance(right, TiledSchur):
            return _against_schur(left, right, C)
        return by_platform(left, right.schur, C, cpu=_against_schur, accelerator=_mode_by_mode)

    def compute_lyapunov(self, state: _Oscillators, C: Float[Array, "N N"]) -> Float[Array, "N N"]:
        n = len(state.frequency)
        (pp, pv), (vp, vv) = C.reshape(n, 2, n, 2).transpose(1, 3, 0, 2)
        blocks, determinant = _between_modes(state, pp, pv, vp, vv)
        solution = jnp.stack(blocks).reshape(2, 2, n, n) / determinant
        return solution.transpose(2, 0, 3, 1).reshape(C.shape)

    def gramian_shortcut(
        self, state: _Oscillators, side: Float[Array, "N k"], wanted: Bool[Array, ""]
    ) -> Array | None:
        """Each entry straight from vectors, which fills no matrix but the result."""
        if not 0 < side.shape[1] <= _MOST_COLUMNS:
            return None
        state, side = either(
            wanted, (state, side), (jax.tree.map(jnp.ones_like, state), jnp.zeros_like(side))
        )
        each_twice = jax.tree.map(
            lambda x: jnp.repeat(x, 2, axis=0), (state, side[::2], side[1::2])
        )
        state, *halves = lax.optimization_barrier(each_twice)
        sides = (sum(map(jnp.outer, x.T, y.T)) for x in halves for y in halves)
        (pp, pv, vp, vv), determinant = _between_modes(state, *sides)
        velocity = jnp.arange(len(side)) % 2 == 1
        upper, lower = jnp.where(velocity, pv, pp), jnp.where(velocity, vv, vp)
        return jnp.where(velocity[:, None], lower, upper) / determinant

    def for_any_matrix(self) -> AbstractSolver:
        return PlatformDefault()


def _between_modes(state: _Oscillators, *of_C: ArrayLike) -> tuple[list[Array], Array]:
    """From C's four blocks between positions and velocities, the solution's and their divisor.

    Each pair of modes has a 2 by 2 Sylvester equation, solved by Cayley-Hamilton. The terms are
    arranged to be sums of like sign, and the unit keeps fourth powers within range.
    """
    pp, pv, vp, vv = of_C
    unit = jnp.sqrt(jnp.max(abs(state.frequency)) * jnp.min(abs(state.frequency)))
    b, d = state.frequency / unit, state.damping / unit
    a, c = b[:, None], d[:, None]
    total, gap = c + d, (b - a) * (b + a)
    weighted, shared = a * a * d + b * b * c, total * a * b
    upper, lower = b * (gap + total * c), a * (gap - total * d)
    blocks = [
        (a * a * c + b * b * d + total * c * d) * pp + upper * pv - lower * vp + shared * vv,
        -upper * pp + total * a * a * pv - shared * vp - a * gap * vv,
        lower * pp - shared * pv + total * b * b * vp + b * gap * vv,
        shared * pp + a * gap * pv - b * gap * vp + weighted * vv,
    ]
    return blocks, (gap * gap + total * weighted) * unit


def _mode_by_mode(left: _Oscillators, right: TiledSchur, C: Array) -> Array:
    """As a batch of transposed equations, which share the powers of the right matrix."""
    frequency, damping = left
    blocks = jnp.stack([0 * frequency, frequency, -frequency, -damping], axis=1).reshape(-1, 2, 2)
    sides = C.reshape(len(blocks), 2, -1).mT
    return jax.vmap(solve_by_squaring, (None, 0, 0))(right.matrix, blocks, sides).mT.reshape(
        C.shape
    )


@compiled()
def _against_schur(left: _Oscillators, right: TiledSchur, C: Array) -> Array:
    frequency, damping = left

    def shifted_solve(shift: Array, column: Array) -> Array:
        p, v = column[::2], column[1::2]
        solved = [(shift - damping) * p - frequency * v, frequency * p + shift * v]
        return (jnp.stack(solved) / (shift * (shift - damping) + frequency**2)).T.ravel()

    def solve_strip(index: Array | int, strip: Array) -> Array:
        rotation, triangle = right.rotations[index], right.triangles[index]
        return (rotation @ substitute_rows(triangle, rotation.conj().T @ strip, shifted_solve)).real

    return substitute_tiles(right, C.T, solve_strip).T
