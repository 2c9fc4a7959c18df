"""A small system's simulation where every step is one whole cell, as for a smooth u on even times.

That is the recurrence z ← z + Φ z + G U with one propagator. It is taken in about √cells stretches
side by side, so its work is in products of matrices, and its derivative is as cheap. A stretch's
motion is that from rest, plus the free motion from its true start.
"""

import dataclasses
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax import batch_any
from .._systems.channels import DRIVE_NAMES
from .._systems.second_order import output_count, replace, some_unknowns
from .condensed_form import condensed
from .problem import Problem
from .propagators import Scaling, propagators
from .rounding import phase_risk
from .stepping import RESULTS, Clock, Outcome, cell_count

_MOST_NUMBERS = 2**24  # held at once; stepping holds next to none
_SAMPLES = 10  # of u in a cell
_CELLS_AT_ONCE = 4096  # u may hold far more numbers than it returns
_LEAST_GAIN, _MOST_GAIN = 1e-6, 100
_KEPT_RUNGS = 3  # a gradient computes any deeper ones again
_SPLIT_ABOVE = 48  # unknowns; below, a program for each part is not worth compiling


def may_recur(problem: Problem, max_steps: int) -> bool:
    """What can be told before any values are known."""
    system, cells = problem.system, cell_count(len(problem.ts))
    inputs = 0 if problem.u is None or system.B is None else system.B.shape[1]
    held = _SAMPLES * inputs * (1 + problem.directions) + output_count(system)
    held += 2 * system.order * (problem.states or problem.differentiated)
    fits = cells <= max_steps and cells * held <= _MOST_NUMBERS
    return problem.small and problem.jumps is None and fits


def recurs(problem: Problem, rtol: Array) -> Bool[Array, ""]:
    """Whether the times lie on the cells' ends, and no cell is too long for u."""
    clock = Clock(problem)
    on_ends = clock.marks == jnp.arange(0, clock.cells + 1, _stride(clock))
    return on_ends.all() & (_sampled(clock, rtol)[1] <= 1).all()


def solve_recurrence(problem: Problem, rtol: Array) -> Outcome:
    """For a problem that `recurs`."""
    clock, p = Clock(problem), output_count(problem.system)
    inputs = _sampled(clock, rtol)[0][..., : len(clock.peak)].reshape(clock.cells, -1)
    each = [_solve_part(part, clock, inputs) for part in _uncoupled(problem)]
    saved = functools.reduce(jnp.add, (part.saved[:, :p] for part in each))
    if problem.states:
        positions, velocities = zip(
            *(jnp.hsplit(part.saved[:, p:], 2) for part in each), strict=True
        )
        saved = jnp.hstack([saved, *positions, *velocities])
    singular = jnp.stack([part.singular for part in each]).any()
    risk = jnp.stack([part.risk for part in each]).max()
    return Outcome(saved, RESULTS.successful, singular, risk)


def _stride(clock: Clock) -> int:
    return clock.cells // (len(clock.marks) - 1)


def _sampled(clock: Clock, rtol: Array) -> tuple[Float[Array, "cells stages signals"], Array]:
    """The signals at each cell's nodes, and the cell's misfit."""
    starts = jnp.arange(clock.cells, dtype=clock.cell.dtype)

    def sample(start: Array) -> tuple[Array, Array]:
        return clock.sample(start, start + 1, 1.0, rtol, probe=False)

    # With no input there is nothing to hold, and `lax.map` cannot join empty batches.
    if clock.cells <= _CELLS_AT_ONCE or not clock.peaks.size:
        return jax.vmap(sample)(starts)
    return jax.lax.map(sample, starts, batch_size=_CELLS_AT_ONCE)


def _uncoupled(problem: Problem) -> Iterator[Problem]:
    """The parts of a split model, since the work grows as the cube of the order."""
    if problem.orders is None or problem.system.order <= _SPLIT_ABOVE:
        yield problem
        return
    moved = np.array([given is not None for given in (problem.u, problem.z0, problem.w0)])
    moved |= problem.states or not (moved * problem.orders).any()
    ends = np.cumsum(problem.orders).tolist()
    for own, order, end, wanted in zip(DRIVE_NAMES, problem.orders, ends, moved, strict=True):
        if order and wanted:
            system = some_unknowns(problem.system, slice(end - order, end))
            # A gradient keeps the zero B, for the reason that `run._with_zero_input` gives.
            kept = (own, "B") if problem.differentiated else (own,)
            others = {name: None for name in DRIVE_NAMES if name not in kept}
            yield dataclasses.replace(problem, system=replace(system, **others))


def _solve_part(problem: Problem, clock: Clock, inputs: Float[Array, "cells nodal"]) -> Outcome:
    form = condensed(problem)
    field, size = form.field(), 2 * problem.system.order
    scaling = Scaling.of(field, clock.cell)
    whole_cell = propagators(field, clock.cell, scaling, _KEPT_RUNGS)[0]
    free, forced = jnp.split(whole_cell, [size], axis=1)
    seen = None if problem.states else form.readout
    start = form.state(*problem.initial_state())
    saved = _recurrence(free, forced, start, inputs[:, : forced.shape[1]], seen)[:: _stride(clock)]
    if problem.states:
        saved = form.in_users_unknowns(jnp.hstack([saved @ form.readout.T, saved]))
    saved = jnp.where(scaling.too_fast, jnp.nan, saved)
    return Outcome(saved, RESULTS.successful, form.singular, phase_risk(scaling.rate * clock.cells))


def _recurrence(
    free: Float[Array, "N N"],
    forced: Float[Array, "N nodal"],
    start: Float[Array, " N"],
    inputs: Float[Array, "cells nodal"],
    seen: Float[Array, "values N"] | None,
) -> Float[Array, "cells+1 values"]:
    """`seen` of the state, or for None the state itself, at the start and after each cell."""
    cells, doublings = len(inputs), len(inputs).bit_length() // 2
    length = 2**doublings
    stretches = cells // length + 1
    padded = jnp.pad(inputs, ((0, stretches * length - cells), (0, 0)))
    leap, safe = _leap(free, doublings)

    def view(states: Array) -> Array:
        return states if seen is None else states @ seen.T

    def drive(states: Array, nodal: Array) -> tuple[Array, Array]:
        return states + (states @ free.T + nodal @ forced.T), view(states)

    def multiples(first: Array, change: Array) -> Array:
        return jax.lax.scan(lambda x, _: (x + x @ change, x), first, length=length)[1]

    def in_turn() -> Array:
        last, before = jax.lax.scan(drive, start, inputs)
        return jnp.vstack([before, view(last)])

    def side_by_side() -> Array:
        ends, from_rest = jnp.zeros((stretches, len(free)), free.dtype), 0
        if forced.size:
            by_step = padded.reshape(stretches, length, -1).swapaxes(0, 1)
            ends, from_rest = jax.lax.scan(drive, ends, by_step)
        starts = jax.lax.scan(lambda z, end: (z + (leap @ z + end), z), start, ends)[1]
        if seen is not None and len(seen) < stretches:
            released = jnp.einsum("lvn,sn->lsv", multiples(seen, free), starts)
        else:
            released = view(multiples(starts, free.T))
        return (released + from_rest).swapaxes(0, 1).reshape(len(padded), -1)[: cells + 1]

    return jax.lax.cond(batch_any(~safe), in_turn, side_by_side)


def _leap(free: Float[Array, "N N"], doublings: int) -> tuple[Float[Array, "N N"], Bool[Array, ""]]:
    """Φ of a whole stretch, and whether it is as accurate as the steps that it stands for.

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

    leap, bounded = jax.lax.scan(double, free, length=doublings)
    return leap, bounded.all() & (gain(leap) < _MOST_GAIN) & (gain(leap) > _LEAST_GAIN)
