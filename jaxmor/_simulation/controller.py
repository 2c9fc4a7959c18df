"""The step size controller of the matrix exponential and of Radau's method.

Every step is a power of two of a cell of the `TimeGrid`, so that few sizes occur, each is prepared
once, and their sums are exact.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._equations.scaling import power_of_two
from .._jax import either, epsilon
from .stepping import RESULTS, nodes

_SAFETY = 0.5  # a step grows if the longer one is predicted to use this share of the tolerance
_PATIENCE = 8  # accepted steps after which a longer one is tried anyway
_WHOLE = 0.75  # of the size wanted; a shorter step was cut by a stop, and says nothing of that size
# A rejected step shrinks at least to the next size, but not far on the word of one estimate.
_LEAST_FACTOR, _MOST_FACTOR = 1 / 16, 0.7


class ControllerState(NamedTuple):
    size: Float[Array, ""]  # the step wanted, before a stop cuts it short
    streak: Int[Array, ""]  # whole steps accepted at that size


class StepController(diffrax.AbstractStepSizeController):
    """Steps that are powers of `radix` and land on every stop, for errors of which 1 is allowed."""

    stops: Float[Array, " stops"]
    radix: int = eqx.field(static=True)
    longest: ArrayLike
    shortest: ArrayLike = 0.0
    any_size_below: ArrayLike = 0.0  # a step up to this long need be no power
    abort: ArrayLike = False  # whether the first step is the last
    # Whether each step starts at a multiple of its size, which leaves no sliver before a stop.
    aligned: bool = eqx.field(static=True, default=False)

    def first_step(self, t0: Array) -> tuple[Array, ControllerState]:
        """Its end, and the state."""
        size = jnp.ones_like(t0)
        return self._end_of_step(t0, size), ControllerState(size, jnp.int32(0))

    def next_step(
        self, t0: Array, t1: Array, error: Array, state: ControllerState
    ) -> tuple[Array, Array, ControllerState, Array]:
        """Whether to keep this step, the next one's end, the new state, and whether to give up."""
        size, streak = state
        order, step = len(nodes(t0.dtype)), t1 - t0
        at_limit = step <= self._resolution(t0) * self.radix
        keep = (error <= 1) | (at_limit & jnp.isfinite(error))
        whole = step > _WHOLE * size
        streak = jnp.where(keep, streak + whole, 0)
        grow = keep & whole & ((error < _SAFETY * self.radix**-order) | (streak >= _PATIENCE))
        if self.aligned:
            grow &= t1 % jnp.minimum(self.radix * size, 1) == 0
        shrunk = self._power(step * jnp.clip(error ** (-1 / order), _LEAST_FACTOR, _MOST_FACTOR))
        size = jnp.where(keep, jnp.where(grow, self.radix * size, size), shrunk)
        start = jnp.where(keep, t1, t0)
        size = jnp.clip(size, self._power(self._resolution(start) * self.radix), self.longest)
        state = ControllerState(size, jnp.where(grow, 0, streak))
        return keep, self._end_of_step(start, size), state, (at_limit & ~keep) | self.abort

    def _resolution(self, t: Array) -> Array:
        """Two roundings of t, with a floor so that steps near t = 0 cannot shrink for ever."""
        rounding = 2 * epsilon(t) * jnp.maximum(t, epsilon(t) ** 0.5)
        return jnp.maximum(rounding, self.shortest / self.radix)

    def _power(self, size: Array) -> Array:
        """The largest power of the radix that does not exceed `size`."""
        power = power_of_two(size)
        return power if self.radix == 2 else jnp.where(halvings(power) % 2, power / 2, power)

    def _end_of_step(self, t: Array, size: Array) -> Array:
        index = jnp.searchsorted(self.stops, t, side="right", method="scan_unrolled")
        stop = self.stops[jnp.minimum(index, len(self.stops) - 1)]
        gap = stop - t
        reaches = (gap <= size) & (gap <= jnp.maximum(self.any_size_below, self._resolution(t)))
        return jnp.where(reaches, stop, jnp.minimum(t + jnp.minimum(size, self._power(gap)), stop))

    # The same two steps, as `diffeqsolve` asks for them.

    def wrap(self, direction: Any) -> "StepController":
        return self

    def init(self, terms: Any, t0: Any, *unused: Any) -> PyTree:  # pyright: ignore
        return self.first_step(t0)

    def adapt_step_size(self, t0: Any, t1: Any, *arguments: Any) -> PyTree:  # pyright: ignore
        *_, error, _order, state = arguments
        keep, end, state, failed = self.next_step(t0, t1, error, state)
        result = RESULTS.where(failed, RESULTS.nonfinite, RESULTS.successful)
        start = jnp.where(keep, t1, t0)
        start = jnp.where(start < self.stops[-1], start, jnp.inf)  # the last stop ends the run
        return keep, start, end, False, state, result


def halvings(step: Array) -> Int[Array, ""]:
    """How often a cell is halved to give this step."""
    return jnp.round(-jnp.log2(step)).astype(jnp.int32)


class Steps(NamedTuple):
    """One attempt or many. An attempt that was rejected, or not made, has no length."""

    start: Float[Array, "*steps"]
    end: Float[Array, "*steps"]

    @property
    def accepted(self) -> Bool[Array, "*steps"]:
        return self.end > self.start

    def with_length(self) -> "Steps":
        """With the first cell for each that has none, which then puts no NaN in a gradient."""
        return Steps(jnp.where(self.accepted, self.start, 0), jnp.where(self.accepted, self.end, 1))


class StepProgress(NamedTuple):
    """How far a loop outside `diffeqsolve` has come. Nothing in it has a derivative."""

    next: Steps
    finished: Bool[Array, ""]
    failed: Bool[Array, ""]
    attempts_left: Int[Array, ""]
    state: ControllerState

    @classmethod
    def of(cls, controller: StepController, max_steps: int) -> "StepProgress":
        zero, no = jnp.zeros((), controller.stops.dtype), jnp.array(False)
        end, state = jax.lax.stop_gradient(controller).first_step(zero)
        return cls(Steps(zero, end), no, no, jnp.int32(max_steps), state)

    @property
    def result(self) -> diffrax.RESULTS:
        result = RESULTS.where(self.finished, RESULTS.successful, RESULTS.max_steps_reached)
        return RESULTS.where(self.failed, RESULTS.nonfinite, result)

    @property
    def running(self) -> Bool[Array, ""]:
        return ~self.finished & ~self.failed & (self.attempts_left > 0)

    def after(self, error: Array, controller: StepController) -> tuple["StepProgress", Steps]:
        """The progress once the next attempt has had this error, and the step that came of it."""
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        error, controller = jax.lax.stop_gradient((error, controller))
        t0, t1 = self.next
        keep, end, state, failed = controller.next_step(t0, t1, error, self.state)
        reached = jnp.where(keep & self.running, t1, t0)
        finished = reached >= controller.stops[-1]
        moved = StepProgress(Steps(reached, end), finished, failed, self.attempts_left - 1, state)
        return either(self.running, moved, self), Steps(t0, reached)
