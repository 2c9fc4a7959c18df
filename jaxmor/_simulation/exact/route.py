"""A small model's simulation, exact but for the polynomial that stands for u in each step.

The steps therefore depend on the times and on u alone. If each is one whole cell, `even` takes many
at once. Otherwise `uneven` takes them in turn, as short as u needs.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax import batch_any, compiled, is_traced
from ..._systems.channels import DRIVE_NAMES
from ..._systems.second_order import output_count, replace, some_coordinates
from ..condensed_form import condensed
from ..problem import Problem
from ..rounding import phase_risk
from ..stepping import RESULTS, Outcome, TimeGrid
from .even import cell_inputs, cells_suffice, may_step_evenly, step_evenly
from .propagators import Scaling, StateEquations
from .uneven import step_unevenly

_SPLIT_ABOVE = 48  # DOFs; below, a program for each part of a split model is not worth compiling
_Stepper = Callable[[StateEquations], tuple[Float[Array, "times values"], diffrax.RESULTS]]

_eager_cells_suffice = compiled(hot=True)(cells_suffice)


def has_even_steps(problem: Problem, rtol: Array, max_steps: int) -> bool | None:
    """None if that depends on traced values. Otherwise only one way need be compiled."""
    if not may_step_evenly(problem, max_steps):
        return False
    others = dict.fromkeys(("system", "z0", "w0", "weights", "orders"))
    timing = dataclasses.replace(problem, **others), rtol
    if is_traced(timing):
        return None
    with jax.ensure_compile_time_eval():
        return bool(np.asarray(_eager_cells_suffice(*timing)))


def solve_exactly(problem: Problem, rtol: Array, max_steps: int, even: bool | None) -> Outcome:
    """`even` is what `has_even_steps` knew before compilation."""
    grid = TimeGrid(problem)

    def evenly() -> Outcome:
        stepper = partial(step_evenly, grid, cell_inputs(grid, rtol))
        return _summed(problem, [_solve_part(part, grid, stepper) for part in _uncoupled(problem)])

    def unevenly() -> Outcome:
        return _solve_part(problem, grid, partial(step_unevenly, grid, rtol, max_steps))

    if even is False or not may_step_evenly(problem, max_steps):  # a gradient holds more numbers
        return unevenly()
    if even:
        return evenly()
    uneven = ~cells_suffice(jax.lax.stop_gradient(problem), rtol)
    return jax.lax.cond(batch_any(uneven), unevenly, evenly)


def _solve_part(problem: Problem, grid: TimeGrid, stepper: _Stepper) -> Outcome:
    form = condensed(problem)
    field = form.field()
    scaling, initial = Scaling.of(field, grid.cell), form.state(*problem.initial_state())
    readout = None if problem.states else form.readout
    saved, result = stepper(StateEquations(field, scaling, initial, readout))
    saved = form.expanded(saved) if problem.states else saved
    saved = jnp.where(scaling.too_fast, jnp.nan, saved)
    result = RESULTS.where(scaling.too_fast, RESULTS.nonfinite, result)
    risk = phase_risk(scaling.rate * grid.cells)
    return Outcome(saved, result, form.singular, risk, jnp.zeros_like(risk))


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
            system = some_coordinates(problem.system, slice(end - order, end))
            # A gradient keeps the zero B, for the reason that `run._with_zero_input` gives.
            kept = (own, "B") if problem.differentiated else (own,)
            others = {name: None for name in DRIVE_NAMES if name not in kept}
            yield dataclasses.replace(problem, system=replace(system, **others))


def _summed(problem: Problem, parts: list[Outcome]) -> Outcome:
    """The sum of the parts' outputs, and their states side by side. A failed part is NaN."""
    p = output_count(problem.system)
    saved = functools.reduce(jnp.add, (part.saved[:, :p] for part in parts))
    if problem.states:
        halves = (jnp.hsplit(part.saved[:, p:], 2) for part in parts)
        positions, velocities = zip(*halves, strict=True)
        saved = jnp.hstack([saved, *positions, *velocities])
    singular = jnp.stack([part.singular for part in parts]).any()
    risk = jnp.stack([part.risk for part in parts]).max()
    return parts[0]._replace(saved=saved, singular=singular, risk=risk)
