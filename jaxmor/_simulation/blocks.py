"""The loops over steps: for values, and under differentiation in both modes and to any order.

Reverse mode needs a loop of fixed length, and `max_steps` is far too long to store. So steps come
in blocks. The first, which is all that most simulations need, is stored. Later ones are computed
again, once for each factor of 32 in their number.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax import batch_any, either
from .stepping import RESULTS, Clock, Ladder, LinearSolver, lagrange, nodes

T = TypeVar("T")

_BRANCHES = 32
_MARKS_AT_ONCE = 4  # of those that one step passes
_MOST_NUMBERS = 2**20  # stored for a block
_FEWEST_STEPS, _MOST_STEPS = 16, 256  # in a block whose idle steps are not free

checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


class Steps(NamedTuple):
    """One attempt or many. An attempt that was rejected, or not made, has no length."""

    start: Float[Array, "*steps"]
    end: Float[Array, "*steps"]


class Climb(NamedTuple):
    """How far the steps on a ladder have come. Nothing in it has a derivative."""

    next: Steps
    finished: Bool[Array, ""]
    failed: Bool[Array, ""]
    attempts_left: Int[Array, ""]
    control: PyTree

    @classmethod
    def of(cls, ladder: Ladder, max_steps: int) -> "Climb":
        zero, no = jnp.zeros((), ladder.stops.dtype), jnp.array(False)
        end, control = jax.lax.stop_gradient(ladder).init(zero)
        return cls(Steps(zero, end), no, no, jnp.int32(min(max_steps, 2**31 - 1)), control)

    @property
    def result(self) -> diffrax.RESULTS:
        result = RESULTS.where(self.finished, RESULTS.successful, RESULTS.max_steps_reached)
        return RESULTS.where(self.failed, RESULTS.nonfinite, result)

    @property
    def running(self) -> Bool[Array, ""]:
        return ~self.finished & ~self.failed & (self.attempts_left > 0)

    def after(self, error: Float[Array, ""], ladder: Ladder) -> tuple["Climb", Steps]:
        """The verdict on the next attempt, and the step that came of it."""
        error, ladder = jax.lax.stop_gradient((jnp.where(jnp.isnan(error), jnp.inf, error), ladder))
        t0, t1 = self.next
        keep, end, control, failed = ladder.adapt_step_size(t0, t1, error, self.control)
        reached = jnp.where(keep & self.running, t1, t0)
        finished = reached >= ladder.stops[-1]
        moved = Climb(Steps(reached, end), finished, failed, self.attempts_left - 1, control)
        return either(self.running, moved, self), Steps(t0, reached)


# Takes a solver's state and the climb through some attempts. It also gives those steps, and for
# each the saved values at its start and at its last nodes.
Block = Callable[[T, Climb], tuple[T, Climb, Steps, Float[Array, "steps points values"]]]


def block_length(numbers_per_step: int, most: int) -> int:
    return min(max(_MOST_NUMBERS // numbers_per_step, _FEWEST_STEPS), most)


def integrate(
    solver: LinearSolver, ladder: Ladder, clock: Clock, start: tuple[Array, Array], max_steps: int
) -> tuple[Float[Array, "times values"], diffrax.RESULTS]:
    """For values. `diffeqsolve` would do, but its checks of the times call the host."""
    marks = jnp.append(clock.marks, jnp.inf)

    def attempt(carry: tuple) -> tuple:
        state, climb, done, saved = carry
        new, error, values = solver.step(*climb.next, *state)
        climb, taken = climb.after(error, ladder)
        accepted = taken.end > taken.start

        def is_passed(index: Array) -> Array:
            return accepted & (marks.at[index].get(mode="clip") <= taken.end)

        def save(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            index = carry[0] + jnp.arange(_MARKS_AT_ONCE, dtype=jnp.int32)
            passed = is_passed(index)
            fractions = (marks[index] - taken.start) / (taken.end - taken.start)
            rows = _weights(jnp.where(passed, fractions, 0), len(values)) @ values
            saved = carry[1].at[jnp.where(passed, index, len(marks))].set(rows, mode="drop")
            return carry[0] + jnp.sum(passed, dtype=jnp.int32), saved

        done, saved = jax.lax.while_loop(lambda c: batch_any(is_passed(c[0])), save, (done, saved))
        return either(accepted, new, state), climb, done, saved

    blank = jnp.zeros((len(clock.marks), len(start[1])), start[1].dtype)
    carry = (start, solver.init()), Climb.of(ladder, max_steps), jnp.int32(0), blank
    _, climb, _, saved = jax.lax.while_loop(lambda c: batch_any(c[1].running), attempt, carry)
    return saved, climb.result


def integrate_in_blocks(
    block: Block[T], length: int, ladder: Ladder, clock: Clock, start: T, max_steps: int
) -> tuple[Float[Array, "times values"], diffrax.RESULTS]:
    """`block` makes `length` attempts."""
    block = jax.jit(block)  # traced and differentiated once for both its uses

    def advance(carry: tuple[T, Climb, Array | float]) -> tuple[T, Climb, Array]:
        state, climb, steps, values = block(*carry[:2])
        return state, climb, carry[2] + _at_marks(clock.marks, steps, values)

    def while_running(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
        return lambda carry: jax.lax.cond(batch_any(carry[1].running), function, lambda c: c, carry)

    def repeated(function: Callable[[PyTree], PyTree], count: int) -> Callable[[PyTree], PyTree]:
        once = checkpoint(while_running(function), prevent_cse=False)
        return lambda carry: jax.lax.scan(lambda c, _: (once(c), None), carry, length=count)[0]

    carry = advance((start, Climb.of(ladder, max_steps), 0.0))
    if later := (max_steps - 1) // length:
        levels, rest = max(math.ceil(math.log(later, _BRANCHES)), 1), advance
        for _ in range(levels):
            rest = repeated(rest, math.ceil(later ** (1 / levels)))
        carry = while_running(rest)(carry)
    _, climb, saved = carry
    return saved, climb.result


def integrate_step_by_step(
    solver: LinearSolver, ladder: Ladder, clock: Clock, start: tuple[Array, Array], max_steps: int
) -> tuple[Float[Array, "times values"], diffrax.RESULTS]:
    """For any solver. A gradient stores the state before each step, and takes the step again."""
    numbers = start[0].size + (1 + len(nodes(clock.cell.dtype))) * start[1].size
    length = block_length(numbers, min(_MOST_STEPS, max_steps))

    @jax.jit
    def step(state: PyTree, at: Steps) -> tuple[PyTree, Array, Array]:
        return solver.step(*at, *state)

    def idle(state: PyTree, at: Steps) -> tuple[PyTree, Array, Array]:
        return state, *jax.tree.map(jnp.zeros_like, jax.eval_shape(step, state, at)[1:])

    def step_if(due: Array, state: PyTree, at: Steps) -> tuple[PyTree, Array, Array]:
        # With this second checkpoint an idle step has no intermediate values to fill with zeros.
        return jax.lax.cond(due, checkpoint(step, prevent_cse=False), idle, state, at)

    def attempt(carry: tuple[PyTree, Climb], _: None) -> PyTree:
        state, climb = carry
        due = batch_any(climb.running)
        new, error, values = checkpoint(step_if, prevent_cse=False)(due, state, climb.next)
        climb, taken = climb.after(error, ladder)
        return (either(taken.end > taken.start, new, state), climb), (taken, values)

    def block(state: PyTree, climb: Climb) -> PyTree:
        carry, record = jax.lax.scan(attempt, (state, climb), length=length)
        return *carry, *record

    state = start, solver.init()
    return integrate_in_blocks(block, length, ladder, clock, state, max_steps)


def _weights(fractions: Float[Array, " times"], points: int) -> Float[Array, "times points"]:
    """They interpolate between a step's start and its last nodes."""
    return lagrange(np.append(0, nodes(fractions.dtype)[1 - points :]), fractions)


def _at_marks(
    marks: Float[Array, " times"], steps: Steps, values: Float[Array, "steps points values"]
) -> Float[Array, "times values"]:
    """The steps' polynomials at the marks that they pass, and zero at the others."""
    # The mark at zero belongs to the first step that is accepted.
    before, ends = (jnp.where(t > 0, t, -1) for t in (steps.start[0], steps.end))
    passed = (before < marks) & (marks <= ends[-1])
    index = jnp.searchsorted(ends, marks).clip(max=len(ends) - 1)
    start, end = steps.start[index], steps.end[index]
    fractions = jnp.where(passed, (marks - start) / (end - start), 0)
    weights = _weights(fractions, values.shape[1])

    def add_point(total: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
        weight, value = point
        return total + weight[:, None] * value[index], None

    blank = jnp.zeros((len(marks), values.shape[2]), values.dtype)
    total = jax.lax.scan(add_point, blank, (weights.T, values.swapaxes(0, 1)))[0]
    return jnp.where(passed[:, None], total, 0)
