"""The default for small systems: steps by the matrix exponential, as short as the input needs."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._jax import batch_any
from .blocks import Climb, Steps, block_length, checkpoint, integrate, integrate_in_blocks
from .chain import solve_chain
from .condensed_form import condensed
from .jumps import Impulses, impulses
from .problem import Problem
from .propagators import RUNGS, TAYLOR_RADIUS, Scaling, propagators
from .rounding import phase_risk
from .stepping import RESULTS, Clock, Ladder, LinearSolver, Outcome
from .table import Table

_MOST_STEPS = 4096  # in a block, since u may hold far more numbers than it returns


def solve_exponential(problem: Problem, rtol: Array, max_steps: int) -> Outcome:
    clock, form, n = Clock(problem), condensed(problem), problem.system.order
    field = form.field()
    scaling = Scaling.of(field, clock.cell)
    # A gradient fills this route's buffers even where it takes the recurrence, so they are few.
    rungs = checkpoint(propagators, static_argnums=3)(field, clock.cell, scaling, RUNGS)
    finest = scaling.finest
    withheld = impulses(problem, lambda: field[:, 2 * n :])
    table = Table(field, clock.cell, finest, rungs, rungs[0])
    solver = _Exponential(clock, table, form.readout, rtol, withheld)
    stops = clock.marks
    if problem.jumps is not None:
        stops = jnp.sort(jnp.append(stops, clock.in_cells(problem.jumps).clip(0, clock.cells)))
    ladder = Ladder(stops, longest=1.0, free=finest, abort=False, radix=4)
    state = form.state(*problem.initial_state())
    if problem.differentiated:
        length = block_length(rungs.shape[2], min(2 * clock.cells, _MOST_STEPS, max_steps))
        block = functools.partial(solver.block, ladder, length)
        saved, result = integrate_in_blocks(block, length, ladder, clock, state, max_steps)
    else:
        saved, result = integrate(solver, ladder, clock, (state, solver.saved(state)), max_steps)
    saved = form.in_users_unknowns(saved) if problem.states else saved
    result = RESULTS.where(scaling.too_fast, RESULTS.nonfinite, result)
    return Outcome(saved, result, form.singular, phase_risk(scaling.rate * clock.cells))


class _Exponential(LinearSolver):
    clock: Clock
    table: Table
    readout: Float[Array, "outputs 2*n"]
    rtol: Float[Array, ""]
    withheld: Impulses | None

    def saved(self, state: Float[Array, " 2*n"]) -> Float[Array, " values"]:
        return jnp.concatenate([self.readout @ state, *[state] * self.clock.problem.states])

    def advance(self, t0: Array, t1: Array, state: Array, memory: None) -> tuple[PyTree, ...]:
        inputs, error = self._sample(t0, t1)
        state = state + self.table.change(self.table.entry(t1 - t0), jnp.append(state, inputs))
        return state, self.saved(state), error, None

    def block(self, ladder: Ladder, length: int, state: Array, climb: Climb) -> PyTree:
        """The steps depend on u alone, so they are chosen first, with no derivative."""
        climb, steps, count = jax.lax.stop_gradient(self)._choose(ladder, length, climb)
        taken, entries = steps.end > steps.start, self.table.entry(steps.end - steps.start)
        # An idle step samples the first cell, so that it puts no NaN in a gradient.
        ends = jnp.where(taken, steps.start, 0), jnp.where(taken, steps.end, 1)
        inputs, kicks = jax.vmap(self._sample)(*ends)[0], jax.vmap(self._kick)(steps)
        drives = kicks + self.table.changes(entries, jnp.hstack([kicks, inputs]))
        states = solve_chain(self.table, entries, jnp.vstack([state, drives]), count)
        saved = jax.vmap(self.saved)(states)
        return states[count], climb, steps, jnp.stack([saved[:-1], saved[1:]], axis=1)

    def _choose(
        self, ladder: Ladder, length: int, climb: Climb
    ) -> tuple[Climb, Steps, Int[Array, ""]]:
        """Up to `length` attempts, and how many any member of a batch made."""

        def attempt(carry: tuple[Climb, Array, Array]) -> tuple[Climb, Array, Array]:
            climb, times, count = carry
            climb, taken = climb.after(self._sample(*climb.next)[1], ladder)
            return climb, times.at[count + 1].set(taken.end), count + 1

        climb, times, count = jax.lax.while_loop(
            lambda carry: batch_any(carry[0].running) & (carry[2] < length),
            attempt,
            (climb, jnp.full(length + 1, climb.next.start), jnp.int32(0)),
        )
        times = jnp.where(jnp.arange(length + 1) <= count, times, climb.next.start)
        return climb, Steps(times[:-1], times[1:]), count

    def _sample(self, t0: Array, t1: Array) -> tuple[Float[Array, " nodal"], Float[Array, ""]]:
        pace = jnp.maximum(1, TAYLOR_RADIUS / self.table.finest)
        signals, error = self.clock.sample(t0, t1, pace, self.rtol, probe=False)
        return signals[:, : len(self.clock.peak)].ravel(), error

    def _kick(self, step: Steps) -> Float[Array, " 2*n"]:
        rest = jnp.zeros_like(self.table.field[:, 0])
        if self.withheld is None:
            return jnp.tile(rest, 2)
        due = self.clock.falls_in(self.withheld.times, step.start, step.end)
        return jnp.append(rest, self.withheld.velocity(due))
