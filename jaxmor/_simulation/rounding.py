"""How far rounding limits a simulation.

A cheap and cautious estimate says whether it may matter. Only then is the same problem solved
again with every rounding error changed, and the two answers' distance is the size reported.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._equations.pencil import combine, multiply
from .._jax import epsilon
from .._sparse.host_pencil import HostPencil
from .._systems.second_order import output_count
from .problem import Problem

PERTURBATION = 1.00137  # far enough from 1 to change every rounding, near enough to keep the steps
USELESS = 0.01  # the share of the peak beyond which an error is refused, unless `rtol` allows it
_RTOLS = 10  # by which the steps' own errors may add up, so that two runs differ without rounding
# Shares of the peak that are never mentioned: the documented accuracy in each precision.
_TOLERATED_DOUBLE, _TOLERATED_SINGLE = 1e-6, 1e-3
_PHASE_ROUNDINGS = (
    4  # for each radian; a margin, since too high an estimate costs only a second run
)
_AVERAGING = 4  # most error averages out over the steps: on beams, to an eighth or less


def tolerated(rtol: Float[Array, ""]) -> Float[Array, ""]:
    """The share of the peak up to which rounding goes unmentioned."""
    least = _TOLERATED_DOUBLE if rtol.dtype == jnp.float64 else _TOLERATED_SINGLE
    return jnp.maximum(_RTOLS * rtol, least)


def cancellation_floor(like: Array) -> float:
    """The least size credited to an output that cancels, as a share of its terms.

    It leaves three quarters of the digits, which is more than the default `rtol` asks of it.
    """
    return epsilon(like) ** 0.25


def perturbed(problem: Problem, factor: Float[ArrayLike, ""]) -> Problem:
    """The problem whose solution is `factor` times as large, for solvers to round differently."""
    return eqx.tree_at(
        lambda p: (p.system.B, p.z0, p.w0, p.perturbation),
        problem,
        replace_fn=lambda value: None if value is None else factor * value,
        is_leaf=lambda value: value is None,
    )


def phase_risk(radians: Float[Array, ""]) -> Float[Array, ""]:
    """For condensed coordinates, where it is the angle of the fastest motion that errs."""
    return _PHASE_ROUNDINGS * epsilon(radians) * radians


def cancellation_risk(problem: Problem, saved: Array) -> Float[Array, ""]:
    """For the user's coordinates: the error of a nearly static solve, times the angle turned."""
    problem = jax.lax.stop_gradient(problem)
    system, ts, (x, v) = problem.system, problem.ts, problem.initial_state()
    matrices, rate = (system.M, system.D, system.K), 1 / (ts[-1] - ts[0])
    weights, pencil = jnp.vander(rate[None], 3), HostPencil(matrices)
    forces = jnp.hstack([problem.input_matrix(), multiply(system.M, jnp.stack([x, v], axis=1))])
    forces = jnp.hstack([forces, PERTURBATION * forces])  # one solve may round well by chance
    # Depending on the result makes these solves wait, or they would displace its factors.
    forces = jnp.where(jnp.isfinite(saved).all(), forces, 0)
    moved = pencil.solve(weights, forces[None])[0]
    residual = forces - combine(matrices, weights[0], moved)
    error = pencil.release(pencil.solve(weights, residual[None])[0])
    largest = abs(moved).max(axis=0)
    moved, error = moved / largest, error / largest
    inertia, wrong, elastic = (
        abs(z * multiply(A, z)).sum(axis=0)
        for A, z in ((system.M, moved), (system.M, error), (system.K, moved))
    )
    risks = (jnp.sqrt(wrong / inertia) + epsilon(ts)) * (1 + jnp.sqrt(elastic / inertia) / rate)
    return jnp.where(largest == 0, 0, risks).max() / _AVERAGING


def distance(problem: Problem, saved: Float[Array, "times values"], other: Array) -> Array:
    """The largest gap, as a share of the peak of each output, of x and of x'."""
    p = output_count(problem.system)
    gaps, peaks = abs(saved - other).max(axis=0), abs(saved).max(axis=0)
    # An output that cancels has no size of its own.
    sizes = [jnp.maximum(peaks[:p], cancellation_floor(saved) * peaks[:p].max(initial=0))]
    if problem.states:
        sizes += [jnp.full_like(half, half.max()) for half in jnp.split(peaks[p:], 2)]
    shares = jnp.where(gaps == 0, 0, gaps / jnp.concatenate(sizes))
    return jnp.nan_to_num(shares, nan=1, posinf=1).max(initial=0)
