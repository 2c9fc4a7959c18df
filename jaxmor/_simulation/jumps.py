"""The derivative by the times at which u jumps.

Delaying a jump of Δu by δ withholds the impulse B Δu δ. JAX cannot see that in a comparison such as
t < T, so the solvers add it themselves, with a δ whose value is zero and whose derivative is T's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax import epsilon, refusing_derivatives
from .problem import Problem
from .stepping import MIN_CELLS

_ROUNDINGS = 8  # of t, from a jump to where u is read: a margin for u's own arithmetic with t

# The impulses are right to first order only.
constant_jumps = refusing_derivatives(
    "simulate has no second derivative with respect to jump_ts. Take differences of the "
    "gradient, or give u a smooth ramp in place of the jump."
)


class Impulses(NamedTuple):
    times: Float[Array, " jumps"]
    areas: Float[Array, "jumps inputs"]
    kicks: Float[Array, "n inputs"]  # the velocities that a unit impulse gives

    def velocity(self, chosen: Bool[Array, " jumps"]) -> Float[Array, " n"]:
        return self.kicks @ (chosen.astype(self.areas.dtype) @ self.areas)


def impulses(problem: Problem, kicks: Callable[[], Float[Array, "n inputs"]]) -> Impulses | None:
    """None unless there are jumps and derivatives; only then is `kicks` called."""
    if problem.jumps is None or not problem.differentiated:
        return None
    ts, times = problem.ts, jax.lax.stop_gradient(problem.jumps)
    inside = (times >= ts[0]) & (times < ts[-1])
    at = jnp.where(inside, times, (ts[0] + ts[-1]) / 2)
    near = (
        _ROUNDINGS * epsilon(ts) * jnp.maximum(abs(at), abs(ts[0]) + (ts[-1] - ts[0]) / MIN_CELLS)
    )
    first, last = (jnp.where(inside, end, at) for end in _cluster_ends(times, 2 * near))
    # u need not be defined before ts[0], and a jump there then has no earlier side.
    sides = problem.inputs(jnp.concatenate([first - near, last + near]))
    before, after = jnp.split(sides, 2)
    drop = jnp.where(jnp.isfinite(before), before - after, 0)
    repeats = jnp.searchsorted(times, last, side="right") - jnp.searchsorted(times, first)
    delays = jnp.where(inside, problem.jumps - times, 0) / jnp.maximum(repeats, 1).astype(ts.dtype)
    return Impulses(jnp.where(inside, times, jnp.inf), drop * delays[:, None], kicks())


def _cluster_ends(
    times: Float[Array, " jumps"], near: Float[Array, " jumps"]
) -> tuple[Float[Array, " jumps"], Float[Array, " jumps"]]:
    """Sorted times that rounding cannot tell apart are one jump: the first and last of each's."""
    joined = jnp.diff(times) <= jnp.minimum(near[1:], near[:-1])
    first = jax.lax.cummax(jnp.where(jnp.pad(joined, (1, 0)), -jnp.inf, times))
    last = jax.lax.cummin(jnp.where(jnp.pad(joined, (0, 1)), jnp.inf, times), reverse=True)
    return first, last
