"""The simulation of a large model, of a singular M, or by the user's solver."""

from typing import cast

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._jax import batch_any, either
from ..accelerations import read_from_state
from ..blocks import block_length, checkpoint, integrate_in_blocks
from ..controller import StepController, StepProgress, Steps
from ..problem import Problem
from ..stepping import Outcome, TimeGrid, nodes
from .integrator import Integrator
from .radau import radau_integrator
from .user_options import Choice
from .user_solver import user_integrator

_MOST_STEPS = 256  # in a block; its idle steps cost time too

_Saved = tuple[Float[Array, "times values"], diffrax.RESULTS]


def solve_by_diffrax(
    problem: Problem, rtol: Array, max_steps: int, choice: Choice | None
) -> Outcome:
    grid = TimeGrid(read_from_state(problem))
    if choice is None:
        integrator = radau_integrator(grid, rtol)
    else:
        integrator = user_integrator(grid, rtol, choice)
    if choice is None and problem.differentiated:
        saved, result = _in_blocks(integrator, grid, max_steps)
    else:
        saved, result = integrate(integrator, max_steps, problem.differentiated)
    saved = integrator.release(saved)
    # In the user's coordinates the forces that make an acceleration cancel, by an unknown amount.
    risk = integrator.risk(saved) if problem.weights is None else jnp.full_like(rtol, jnp.inf)
    return Outcome(saved, result, integrator.singular, risk, integrator.missed)


def integrate(integrator: Integrator, max_steps: int, reversible: bool = False) -> _Saved:
    """What is saved at each time. Only a `reversible` loop has a reverse mode."""
    # diffrax would raise for traced times out of order, even where `simulate` must return NaN.
    times = jnp.where((jnp.diff(integrator.times) >= 0).all(), integrator.times, 0)
    solution = diffrax.diffeqsolve(
        integrator.terms,
        integrator.solver,
        times[0],
        times[-1] + integrator.overshoot,
        integrator.dt0,
        integrator.y0,
        saveat=diffrax.SaveAt(ts=times, fn=integrator.read),
        stepsize_controller=integrator.controller,
        max_steps=max_steps,
        adjoint=diffrax.DirectAdjoint() if reversible else diffrax.ForwardMode(),
        throw=False,
    )
    return jnp.asarray(solution.ys), solution.result


def _in_blocks(integrator: Integrator, grid: TimeGrid, max_steps: int) -> _Saved:
    """Radau's steps under differentiation. A gradient takes each again from its stored state.

    `DirectAdjoint` would take each again once for each factor of 16 in `max_steps`, which
    doubles the time of a gradient.
    """
    terms, solver, y0 = integrator.terms, integrator.solver, integrator.y0
    controller = cast(StepController, integrator.controller)

    @jax.jit
    def step(state: PyTree, at: Steps) -> tuple[PyTree, Array, Array]:
        y, error, dense, memory, _ = solver.step(terms, *at, state[0], None, state[1], False)
        return (y, memory), cast(Array, error), dense["values"]

    def idle(state: PyTree, at: Steps) -> tuple[PyTree, Array, Array]:
        return state, *jax.tree.map(jnp.zeros_like, jax.eval_shape(step, state, at)[1:])

    def step_if(due: Array, state: PyTree, at: Steps) -> tuple[PyTree, Array, Array]:
        # With this second checkpoint an idle step has no intermediate values to fill with zeros.
        return jax.lax.cond(due, checkpoint(step, prevent_cse=False), idle, state, at)

    def attempt(carry: tuple[PyTree, StepProgress], _: None) -> PyTree:
        state, progress = carry
        due = batch_any(progress.running)
        new, error, values = checkpoint(step_if, prevent_cse=False)(due, state, progress.next)
        progress, taken = progress.after(error, controller)
        return (either(taken.accepted, new, state), progress), (taken, values)

    def block(length: int, state: PyTree, progress: StepProgress) -> PyTree:
        carry, record = jax.lax.scan(attempt, (state, progress), length=length)
        return *carry, *record

    progress = StepProgress.of(controller, max_steps)
    state = y0, solver.init(terms, *progress.next, y0, None)
    numbers = y0[0].size + (1 + len(nodes(grid.cell.dtype))) * y0[1].size
    length = block_length(numbers, min(_MOST_STEPS, max_steps))
    return integrate_in_blocks(block, length, grid, state, progress, max_steps)
