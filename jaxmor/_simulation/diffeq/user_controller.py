"""Step size controllers for diffrax's solvers that do not pass over a part of the input."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..inputs import Samples, TimeFunction
from ..stepping import CALLS_AT_ONCE, RESULTS, TimeGrid

Controller = diffrax.AbstractStepSizeController

# A slope that changes by this share of the two slopes' sum is a corner. A smaller share would stop
# the steps at more times of a smooth u.
_CORNER = 0.1


def is_adaptive(controller: Controller) -> bool:
    return isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)


def landing_on_input(
    controller: Controller, grid: TimeGrid, rtol: Array, atol: Array
) -> Controller:
    """The controller, made to land on the jumps and wherever u turns."""
    problem, adaptive = jax.lax.stop_gradient(grid.problem), is_adaptive(controller)
    inner: Any = controller  # diffrax clips adaptive controllers only, and `_Prescribed` is one
    if not adaptive:
        inner = _Prescribed(rtol=rtol, atol=atol, norm=_largest, controller=controller)
    sampled = isinstance(problem.u, Samples)
    if problem.u is None or not (adaptive or sampled or problem.jumps is not None):
        return inner
    stops = None
    if adaptive or (sampled and not isinstance(controller, diffrax.StepTo)):
        count = len(problem.ts) if sampled else None
        order = jnp.argsort(grid.probe_times[:count])
        times = grid.probe_times[order]
        stops = jnp.where(_turns(times, grid.probed[:, order], rtol), times[1:-1], jnp.inf)
        if not sampled:  # the probes show broad pulses, and the scan narrow ones
            times = grid.scan_times()
            turns = _turns(times, _in_chunks(problem.signals, times).T, rtol)
            stops = jnp.append(stops, jnp.where(turns, times[1:-1], jnp.inf))
        stops = jnp.append(stops, jnp.inf)
    jumps = problem.jumps
    if jumps is not None:
        jumps = jnp.where((jumps > problem.ts[0]) & (jumps < problem.ts[-1]), jumps, jnp.inf)
    return diffrax.ClipStepSizeController(inner, step_ts=stops, jump_ts=jumps)


def _in_chunks(function: Callable[[Array], Array], times: Float[Array, " times"]) -> Array:
    return jax.lax.map(lambda t: function(t[None])[0], times, batch_size=CALLS_AT_ONCE)


def _turns(
    times: Float[Array, " times"], values: Float[Array, "signals times"], rtol: Array
) -> Bool[Array, " times-2"]:
    """The inner times with a corner, or with more curvature than their neighbours.

    Every pulse has one. A step that ends there sees it, and its error estimate does the rest.
    """
    gaps = jnp.diff(times)
    slopes = jnp.where(gaps > 0, jnp.diff(values) / gaps, 0)
    bends, widths = abs(jnp.diff(slopes)), gaps[1:] + gaps[:-1]
    sharp = bends > _CORNER * (abs(slopes[:, 1:]) + abs(slopes[:, :-1]))
    curvature = jnp.pad(bends / widths, ((0, 0), (1, 1)))
    crest = curvature[:, 1:-1] > jnp.maximum(curvature[:, :-2], curvature[:, 2:])
    matters = bends * widths > rtol * abs(values).max(axis=1, keepdims=True)
    return ((sharp | crest) & matters).any(axis=0)


def missed_input(controller: Controller, dt0: Array | None, grid: TimeGrid) -> Float[Array, ""]:
    """How far u, as a share of its peak, strays from its values at the ends of a fixed step."""
    problem, times = jax.lax.stop_gradient(grid.problem), grid.probe_times
    first, last = problem.ts[0], problem.ts[-1]
    if isinstance(problem.u, TimeFunction):
        times = jnp.append(times, grid.scan_times())
    if isinstance(controller, diffrax.StepTo):
        step_ts = controller.ts.astype(times.dtype)
        after = jnp.searchsorted(step_ts, times).clip(1, len(step_ts) - 1)
        starts, ends = step_ts[after - 1], step_ts[after]
    elif dt0 is None or is_adaptive(controller) or isinstance(problem.u, Samples):
        return jnp.zeros_like(first)
    else:
        step = (last - first) / jnp.ceil((last - first) / dt0)
        starts = first + step * jnp.floor((times - first) / step)
        ends = jnp.minimum(starts + step, last)
    evaluate = problem.inputs if problem.u is None else partial(_in_chunks, problem.inputs)
    left, right, values = map(evaluate, (starts, ends, times))
    beyond = jnp.maximum(values - jnp.maximum(left, right), jnp.minimum(left, right) - values)
    if problem.jumps is not None:  # a step that holds a named jump is cut there
        passed = jnp.searchsorted(problem.jumps, starts)
        cut = jnp.searchsorted(problem.jumps, ends, "right") > passed
        beyond = jnp.where(cut[:, None], 0, beyond)
    shares = beyond / jnp.fmax(grid.input_peaks, jnp.nanmax(abs(values), axis=0))
    return jax.lax.stop_gradient(jnp.where(beyond > 0, shares, 0).max(initial=0))


class _Prescribed(diffrax.AbstractAdaptiveStepSizeController):
    """Fixed steps that may be cut short, with the tolerances that an implicit solver asks for."""

    rtol: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    atol: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    norm: Callable[[PyTree], Array]  # pyright: ignore[reportIncompatibleVariableOverride]
    controller: Any  # a Controller, whose arguments are passed on unread

    def wrap(self, direction: object) -> "_Prescribed":
        return dataclasses.replace(self, controller=self.controller.wrap(direction))

    def init(self, *arguments: PyTree) -> PyTree:  # pyright: ignore[reportIncompatibleMethodOverride]
        goal, state = self.controller.init(*arguments)
        return goal, (goal, state)

    def adapt_step_size(self, t0: Array, t1: Array, *arguments: PyTree) -> PyTree:  # pyright: ignore
        *arguments, (goal, state) = arguments  # pyright: ignore[reportAssignmentType]
        whole = self.controller.adapt_step_size(t0, t1, *arguments, state)
        cut_short = (True, t1, goal, whole[3], state, RESULTS.successful)
        keep, start, end, jumped, state, result = jax.tree.map(
            lambda a, b: a if a is b else jnp.where(t1 < goal, a, b), cut_short, whole
        )
        return keep, start, end, jumped, (end, state), result


def _largest(tree: PyTree) -> Float[Array, ""]:
    return jnp.stack([abs(leaf).max() for leaf in jax.tree.leaves(tree)]).max()
