"""An exact nonsingular form of a dense system whose M is singular.

Let N project on the null space of M, and put x = q + τ N q'. Then q obeys a second-order equation
with the matrices M + τ D N, D + τ K N and K, and starts as x does. Its new poles lie at -1/τ, where
no output sees them. A DOF with a damper needs one such step, and one without needs two. With
Rayleigh damping the new matrices are symmetric, and share their modes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._equations.scaling import column_scales, is_singular, power_of_two, row_scales
from .._jax import compiled, concrete, epsilon, lapack
from .._jax.matrices import Matrix, to_dense
from .._structure.mass import has_singular_mass, null_level
from .coordinates import Square

_MOST_STEPS = 6  # a constraint in K takes four
_TRACED_STEPS = 2  # where the count is hidden: enough for any massless DOF on a spring
# A typical time scale over τ, as a power of eps: if M's null vectors are DOFs, and if they are not.
_ALIGNED_POWER, _OBLIQUE_POWER = -0.2, -0.08
_TAU_RATIO = 0.618  # from step to step; no round number, so that their poles stay apart
# The level of a null mass after the first step: this share of M's, or else so many roundings.
_LATER_LEVEL, _LATER_ROUNDINGS = 1e-3, 512
_NULL_MARGIN = 4  # on that level, as the roundings of a row's entries add up
_STEEPEST = 0.375  # the share of the digits that projecting along the static shapes may cost
# A feedthrough is rounding below this multiple of M's level, or this share of its terms.
_FEEDTHROUGH_MARGIN, _LEAST_FEEDTHROUGH = 10, 1e-9
_SLIGHT_SKEW = 1e-2  # of that tolerance: dropping a skew part changes the model, so it is stricter
# A weak damper leaves a tiny mass after the first step. Below this power of eps, beside its
# damping, dropping it changes the response less than inverting it would. Dampers may be graded down
# to zero, as those of a projected model are.
_NEGLIGIBLE = 0.375


class Matrices(NamedTuple):
    """Those that the substitution changes or needs."""

    M: Matrix
    D: Matrix
    K: Matrix
    B: Float[Array, "n inputs"] | None
    C: Float[Array, "outputs n"]
    Cv: Float[Array, "outputs n"]
    V0: Float[Array, "n velocities"] | None
    Ca: Float[Array, "outputs n"] | None = None


class Substitution(NamedTuple):
    # Whether u reaches y at once, or with a Ca whether u' does. The new form lacks that part.
    feedthrough: Bool[Array, ""]
    # Of the DOFs. The new matrices couple some one way only, which hides their units.
    units: Float[Array, " n"]
    added_poles: Float[Array, " steps"]
    multiplicities: Int[Array, " steps"]


def substituted(
    system: Matrices, M: sp.csr_array, digits: int | None
) -> tuple[Matrices, Substitution | None]:
    """For a system whose mass matrix, which may be traced, is singular as this one is."""
    # A short τ keeps q near x. But a null vector that is no DOF must not drown in M's rounding.
    rows, columns = (abs(M).sum(axis=axis) > 0 for axis in (1, 0))
    aligned = rows.sum() == columns.sum() and not has_singular_mass(M[rows][:, columns], digits)
    time_scale_ratio = epsilon(system.M) ** (_ALIGNED_POWER if aligned else _OBLIQUE_POWER)
    level = null_level(M, digits)
    pencil, steps = _scaled(system, time_scale_ratio), []
    while len(steps) < _MOST_STEPS:
        # Later steps see the rounding of M only through D, and much reduced.
        least = (
            level if not steps else max(_LATER_LEVEL * level, _LATER_ROUNDINGS * epsilon(system.M))
        )
        stepped, count = _step(
            pencil, _TAU_RATIO ** len(steps), least, epsilon(system.M) ** _NEGLIGIBLE * bool(steps)
        )
        remaining = concrete(count)
        if np.asarray(len(steps) == _TRACED_STEPS if remaining is None else remaining == 0):
            break
        pencil = stepped
        steps.append((-(_TAU_RATIO ** -len(steps)) / pencil.tau, count))
    if not steps:
        return system, None
    poles, counts = map(jnp.stack, zip(*steps, strict=True))
    nonsingular, feedthrough, units = _finished(
        system, pencil, max(_FEEDTHROUGH_MARGIN * level, _LEAST_FEEDTHROUGH)
    )
    return nonsingular, Substitution(feedthrough, units, poles, counts)


class _Pencil(NamedTuple):
    """Equilibrated, and with τ as the unit of time."""

    M: Square
    D: Square
    K: Square
    outputs: list[Float[Array, "outputs n"]]  # of q, q', q'' and so on
    V0: Array | None
    rows: Float[Array, "n 1"]
    columns: Float[Array, " n"]
    tau: Float[Array, ""]
    typical: Float[Array, ""]  # the frequency of an ordinary DOF, in that unit


@compiled()
def _scaled(system: Matrices, time_scale_ratio: float) -> _Pencil:
    M, D, K = (to_dense(A) for A in (system.M, system.D, system.K))
    mass, stiffness = lax.stop_gradient((abs(jnp.diagonal(M)), abs(jnp.diagonal(K))))
    eigenvalues = jnp.where((mass > 0) & (stiffness > 0), stiffness / mass, jnp.nan)
    overall = lax.stop_gradient(jnp.max(abs(K)) / jnp.max(abs(M)))
    typical = power_of_two(jnp.sqrt(jnp.nan_to_num(jnp.nanmedian(eigenvalues), nan=overall)))
    tau = 1 / power_of_two(time_scale_ratio * typical)
    D, K = tau * D, tau * tau * K
    sizes = lax.stop_gradient(abs(M) + abs(D) + abs(K))
    columns = column_scales(sizes)
    rows = column_scales(sizes.T)[:, None]
    rows = jnp.where((rows[:, 0] == columns).all(), rows, row_scales(sizes * columns))
    V0 = None if system.V0 is None else system.V0 / columns[:, None]
    square = (rows * A * columns for A in (M, D, K))
    outputs = [system.C * columns, system.Cv * columns / tau]
    outputs += [] if system.Ca is None else [system.Ca * columns / tau / tau]
    return _Pencil(*square, outputs, V0, rows, columns, tau, typical * tau)  # pyright: ignore


@compiled()
def _step(
    pencil: _Pencil, tau: float, least: float, negligible: float
) -> tuple[_Pencil, Int[Array, ""]]:
    """The pencil after one substitution, and the dimension of the null space that it took."""
    M, D, K = pencil[:3]
    U, values, Vt = lapack.svd(lax.stop_gradient(jnp.nan_to_num(M)))
    dampers = lax.stop_gradient(jnp.nan_to_num(D))
    rates = jnp.minimum(
        jnp.linalg.norm(U.T @ dampers, axis=1), jnp.linalg.norm(dampers @ Vt.T, axis=0)
    )
    null = values <= jnp.maximum(_NULL_MARGIN * least, negligible * rates)
    inverse = Vt.T * jnp.where(null, 0, 1 / values) @ U.T
    # These corrections are nothing but a derivative: the null space turns as M changes.
    Z, Y = Vt.T * null, U * null
    Z, Y = Z - inverse @ (M @ Z), Y - inverse.T @ (M.T @ Y)
    noise = lax.stop_gradient(U * null @ (Y.T @ M @ Z) @ Vt)

    # Projecting along the static shapes of the other DOFs is what keeps symmetry.
    forces, eye = Y.T @ (K + pencil.typical * D), jnp.eye(len(M), dtype=M.dtype)
    pivot = forces @ Z + jnp.diag(~null) * jnp.max(abs(lax.stop_gradient(forces)))
    fixed = lax.stop_gradient(pivot)
    pivot_inverse = lapack.inv(fixed)
    steep = jnp.max(abs(pivot_inverse @ lax.stop_gradient(forces))) > epsilon(M) ** -_STEEPEST
    static = ~is_singular(fixed, pivot_inverse) & ~steep
    N = Z @ jnp.where(static, lapack.solve(jnp.where(static, pivot, eye), forces), Vt)

    nothing = [jnp.zeros_like(pencil.outputs[0])]
    pairs = zip(pencil.outputs + nothing, nothing + pencil.outputs, strict=True)
    stepped = pencil._replace(
        M=M - noise + tau * D @ N,
        D=D + tau * K @ N,
        outputs=[own + tau * lower @ N for own, lower in pairs],
        V0=None if pencil.V0 is None else pencil.V0 - N @ pencil.V0,
    )
    return stepped, jnp.sum(null)


@compiled()
def _finished(
    system: Matrices, pencil: _Pencil, tolerance: float
) -> tuple[Matrices, Bool[Array, ""], Float[Array, " n"]]:
    """In the user's units, with the outputs' higher derivatives taken from the equation."""
    M, D, K, outputs, V0, rows, columns, tau, _ = pencil

    def size(A: Array, axis: int) -> Array:
        return jnp.linalg.norm(lax.stop_gradient(A), axis=axis, keepdims=True)

    outputs, feedthrough = list(outputs), jnp.array(False)
    kept = 2 if system.Ca is None else 3
    seen = sum(size(output, 1) for output in outputs[:kept])
    while len(outputs) > kept:
        adjoint = lapack.solve(M.T, outputs.pop().T).T
        outputs[-1], outputs[-2] = outputs[-1] - adjoint @ D, outputs[-2] - adjoint @ K
        if system.B is not None:
            B = rows * system.B
            noise = seen * size(lapack.solve(M, B), 0) + size(adjoint, 1) * size(B, 0)
            feedthrough |= (abs(adjoint @ B) > tolerance * noise).any()

    def unscaled(A: Square, given: Matrix) -> Square:
        return _as_symmetric_as(A / rows / columns, given, tolerance)

    nonsingular = system._replace(
        M=unscaled(M, system.M),
        D=unscaled(D / tau, system.D),
        K=to_dense(system.K),
        C=outputs[0] / columns,
        Cv=outputs[1] * tau / columns,
        Ca=None if system.Ca is None else outputs[2] * tau * tau / columns,
        V0=jax.tree.map(lambda V0: columns[:, None] * V0, V0),
    )
    return nonsingular, feedthrough, columns * column_scales(lax.stop_gradient(M))


def _as_symmetric_as(A: Square, given: Matrix, tolerance: float) -> Square:
    """Without the skew part that rounding alone has added to a symmetric matrix."""
    fixed, given = lax.stop_gradient((A, to_dense(given)))
    roots, skew = jnp.sqrt(abs(jnp.diagonal(fixed))), (fixed - fixed.T) / 2
    slight = (abs(skew) <= _SLIGHT_SKEW * tolerance * roots[:, None] * roots).all()
    return A - jnp.where(slight & (given == given.T).all(), skew, 0)
