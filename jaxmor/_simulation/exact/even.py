"""Steps that are each one whole cell, as for a smooth u on even times.

That is the recurrence z ← z + Φ z + G U with one propagator. It is taken in about √cells segments
side by side, so its work is in products of matrices, and its derivative is as cheap. A segment's
motion is that from rest, plus the free motion from its true initial state.
"""

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax import batch_any
from ..._systems.second_order import output_count
from ..problem import Problem
from ..stepping import CALLS_AT_ONCE, CHECKS, RESULTS, TimeGrid, cell_count, nodes
from .propagators import StateEquations, propagators

_MOST_NUMBERS = 2**24  # held at once, 128 MiB in float64; uneven steps hold next to none
# Outside these squared gains a segment's Φ has lost digits, to growth or to cancellation against I.
_LEAST_GAIN, _MOST_GAIN = 1e-6, 100
_KEPT_LEVELS = 3  # of propagators, stored for a gradient, which computes any deeper ones again


def may_step_evenly(problem: Problem, max_steps: int) -> bool:
    """What can be told before any values are known."""
    system, cells = problem.system, cell_count(len(problem.ts))
    inputs = 0 if problem.u is None or system.B is None else system.B.shape[1]
    samples = len(nodes(problem.ts.dtype)) + len(CHECKS)
    held = samples * inputs * (1 + problem.directions) + output_count(system)
    held += 2 * system.order * (problem.states or problem.differentiated)
    return problem.jumps is None and cells <= max_steps and cells * held <= _MOST_NUMBERS


def cells_suffice(problem: Problem, rtol: Array) -> Bool[Array, ""]:
    """Whether the times lie on the cells' ends, and no cell is too long for u."""
    grid = TimeGrid(problem)
    on_ends = grid.scaled_ts == jnp.arange(0, grid.cells + 1, grid.stride)
    return on_ends.all() & (_sampled(grid, rtol)[1] <= 1).all()


def cell_inputs(grid: TimeGrid, rtol: Array) -> Float[Array, "cells nodal"]:
    """u at each cell's nodes."""
    return _sampled(grid, rtol)[0][..., : len(grid.input_peaks)].reshape(grid.cells, -1)


def step_evenly(
    grid: TimeGrid, inputs: Float[Array, "cells nodal"], equations: StateEquations
) -> tuple[Float[Array, "times values"], diffrax.RESULTS]:
    whole_cell = propagators(equations.field, grid.cell, equations.scaling, _KEPT_LEVELS)[0]
    free, forced = jnp.split(whole_cell, [len(whole_cell)], axis=1)
    saved = _recurrence(equations, free, forced, inputs[:, : forced.shape[1]])
    return saved[:: grid.stride], RESULTS.successful


def _sampled(grid: TimeGrid, rtol: Array) -> tuple[Float[Array, "cells stages signals"], Array]:
    """The signals at each cell's nodes, and the cell's error."""
    starts = jnp.arange(grid.cells, dtype=grid.cell.dtype)

    def sample(start: Array) -> tuple[Array, Array]:
        return grid.sample(start, start + 1, 1.0, rtol, probe=False)

    # With no input there is nothing to hold, and `lax.map` cannot join empty batches.
    if grid.cells <= CALLS_AT_ONCE or not grid.peaks.size:
        return jax.vmap(sample)(starts)
    return jax.lax.map(sample, starts, batch_size=CALLS_AT_ONCE)


def _recurrence(
    equations: StateEquations,
    free: Float[Array, "N N"],
    forced: Float[Array, "N nodal"],
    inputs: Float[Array, "cells nodal"],
) -> Float[Array, "cells+1 values"]:
    """What is saved of the initial state, and of that after each cell."""
    initial, readout = equations.initial, equations.readout
    cells, doublings = len(inputs), len(inputs).bit_length() // 2
    length = 2**doublings
    segments = cells // length + 1
    padded = jnp.pad(inputs, ((0, segments * length - cells), (0, 0)))
    across, safe = _across_segment(free, doublings)

    def step(states: Array, nodal: Array) -> tuple[Array, Array]:
        return states + (states @ free.T + nodal @ forced.T), equations.saved(states)

    def multiples(first: Array, change: Array) -> Array:
        return jax.lax.scan(lambda x, _: (x + x @ change, x), first, length=length)[1]

    def in_turn() -> Array:
        last, before = jax.lax.scan(step, initial, inputs)
        return jnp.vstack([before, equations.saved(last)])

    def side_by_side() -> Array:
        ends, from_rest = jnp.zeros((segments, len(free)), free.dtype), 0
        if forced.size:
            by_step = padded.reshape(segments, length, -1).swapaxes(0, 1)
            ends, from_rest = jax.lax.scan(step, ends, by_step)
        initials = jax.lax.scan(lambda z, end: (z + (across @ z + end), z), initial, ends)[1]
        if readout is not None and len(readout) < segments:
            unforced = jnp.einsum("lvn,sn->lsv", multiples(readout, free), initials)
        else:
            unforced = equations.saved(multiples(initials, free.T))
        return (unforced + from_rest).swapaxes(0, 1).reshape(len(padded), -1)[: cells + 1]

    return jax.lax.cond(batch_any(~safe), in_turn, side_by_side)


def _across_segment(
    free: Float[Array, "N N"], doublings: int
) -> tuple[Float[Array, "N N"], Bool[Array, ""]]:
    """Φ of a whole segment, and whether it is as accurate as the steps that it stands for.

    It is not if the motion grows on the way, for a while or for good, or if all of it dies away.
    """

    def gain(change: Array) -> Float[Array, ""]:
        """About the square of the most that a state is multiplied by, whatever the units."""
        whole = jax.lax.stop_gradient(change) + jnp.eye(len(change), dtype=change.dtype)
        return abs(whole * whole.T).sum(axis=1).max()

    def double(change: Array, _: None) -> tuple[Array, Array]:
        bounded = gain(change) < _MOST_GAIN
        change = jnp.where(bounded, change, 0)  # an overflow would put NaN in a gradient
        return 2 * change + change @ change, bounded

    across, bounded = jax.lax.scan(double, free, length=doublings)
    return across, bounded.all() & (gain(across) < _MOST_GAIN) & (gain(across) > _LEAST_GAIN)
