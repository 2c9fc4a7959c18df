"""Steps as short as u needs, which land on every output time and every named jump."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._jax import batch_any
from ..blocks import block_length, checkpoint, integrate_in_blocks
from ..controller import StepController, StepProgress, Steps
from ..jumps import Impulses, impulses
from ..stepping import CALLS_AT_ONCE, TimeGrid
from .chain import solve_chain
from .propagators import LEVELS, TAYLOR_RADIUS, StateEquations, propagators
from .table import Table


def step_unevenly(
    grid: TimeGrid, rtol: Array, max_steps: int, equations: StateEquations
) -> tuple[Float[Array, "times values"], diffrax.RESULTS]:
    problem, field, scaling = grid.problem, equations.field, equations.scaling
    # A gradient fills these buffers even where it takes even steps, so they are few.
    levels = checkpoint(propagators, static_argnums=3)(field, grid.cell, scaling, LEVELS)
    table = Table(field, grid.cell, scaling.finest, levels, levels[0])
    stops = grid.scaled_ts
    if problem.jumps is not None:
        stops = jnp.sort(jnp.append(stops, grid.in_cells(problem.jumps).clip(0, grid.cells)))
    # Powers of 4 halve the table, at the price of more steps.
    controller = StepController(stops, radix=4, longest=1.0, any_size_below=table.finest)
    withheld = impulses(problem, lambda: field[:, 2 * len(field) :])
    stepper = _Stepper(grid, equations, table, controller, rtol, withheld)
    progress = StepProgress.of(controller, max_steps)
    if not problem.differentiated:
        return stepper.values(progress)
    # Twice the cells leave room for the short steps around a few jumps.
    length = block_length(levels.shape[2], min(2 * grid.cells, CALLS_AT_ONCE, max_steps))
    return integrate_in_blocks(stepper.block, length, grid, equations.initial, progress, max_steps)


class _Stepper(eqx.Module):
    grid: TimeGrid
    equations: StateEquations
    table: Table
    controller: StepController
    rtol: Float[Array, ""]
    withheld: Impulses | None

    def values(self, progress: StepProgress) -> tuple[Array, diffrax.RESULTS]:
        """What is saved at each time, by a loop that has no reverse mode."""
        ts, initial = self.grid.scaled_ts, self.equations.initial

        def attempt(carry: tuple[StepProgress, Array, Array]) -> tuple[StepProgress, Array, Array]:
            progress, z, saved = carry
            step = progress.next.with_length()
            inputs, error = self._sample(step)
            change = self.table.change(self.table.entry(step), jnp.append(z, inputs))
            progress, taken = progress.after(error, self.controller)
            z = jnp.where(taken.accepted, z + change, z)
            # Of the steps that write to the next time's row, the last ends on that time.
            row = jnp.searchsorted(ts, taken.end, method="scan_unrolled")
            return progress, z, saved.at[row].set(self.equations.saved(z))

        carry = progress, initial, jnp.tile(self.equations.saved(initial), (len(ts), 1))
        progress, _, saved = jax.lax.while_loop(lambda c: batch_any(c[0].running), attempt, carry)
        # Times that rounding cannot tell apart share the first one's row.
        return saved[jnp.searchsorted(ts, ts)], progress.result

    def block(self, length: int, z: Array, progress: StepProgress) -> PyTree:
        """The steps depend on u alone, so they are chosen first, with no derivative."""
        progress, steps, count = jax.lax.stop_gradient(self)._choose(length, progress)
        entries, kicks = self.table.entry(steps), jax.vmap(self._impulse)(steps)
        inputs = jax.vmap(self._sample)(steps.with_length())[0]
        forced = kicks + self.table.changes(entries, jnp.hstack([kicks, inputs]))
        states = solve_chain(self.table, entries, jnp.vstack([z, forced]), count)
        saved = self.equations.saved(states)
        return states[count], progress, steps, jnp.stack([saved[:-1], saved[1:]], axis=1)

    def _choose(
        self, length: int, progress: StepProgress
    ) -> tuple[StepProgress, Steps, Int[Array, ""]]:
        """Up to `length` attempts, and how many any member of a batch made."""

        def attempt(carry: tuple[StepProgress, Array, Array]) -> tuple[StepProgress, Array, Array]:
            progress, times, count = carry
            progress, taken = progress.after(self._sample(progress.next)[1], self.controller)
            return progress, times.at[count + 1].set(taken.end), count + 1

        progress, times, count = jax.lax.while_loop(
            lambda carry: batch_any(carry[0].running) & (carry[2] < length),
            attempt,
            (progress, jnp.full(length + 1, progress.next.start), jnp.int32(0)),
        )
        times = jnp.where(jnp.arange(length + 1) <= count, times, progress.next.start)
        return progress, Steps(times[:-1], times[1:]), count

    def _sample(self, step: Steps) -> tuple[Float[Array, " nodal"], Float[Array, ""]]:
        rate = jnp.maximum(1, TAYLOR_RADIUS / self.table.finest)
        signals, error = self.grid.sample(*step, rate, self.rtol, probe=False)
        return signals[:, : len(self.grid.input_peaks)].ravel(), error

    def _impulse(self, step: Steps) -> Float[Array, " 2*n"]:
        """What the jumps in this step add to the state."""
        rest = jnp.zeros_like(self.table.field[:, 0])
        if self.withheld is None:
            return jnp.tile(rest, 2)
        due = self.grid.falls_in(self.withheld.times, *step)
        return jnp.append(rest, self.withheld.velocity(due))
