"""The first-order equations for (x, x'), for a diffrax solver of the user's choice."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._equations.pencil import dense_solve, multiply
from ..._jax.matrices import to_dense
from ..._sparse.host_pencil import HostPencil
from ..condensed_form import condensed, fastest_rate
from ..jumps import impulses
from ..problem import Problem
from ..rounding import cancellation_risk, phase_risk
from ..stepping import MIN_CELLS, TimeGrid
from .integrator import Integrator
from .mass import is_singular_on_host, solve_mass
from .sensitivity import sensitivity_control
from .user_controller import is_adaptive, landing_on_input, missed_input
from .user_options import Choice, terms_for

_Motions = Float[Array, "n motions"]  # the solution and any of a `SensitivityControl`


class _Equations(NamedTuple):
    acceleration: Callable[[_Motions, _Motions, Float[Array, "inputs motions"]], _Motions]
    singular: Bool[Array, ""]
    risk: Callable[[Array], Float[Array, ""]]  # given the result
    release: Callable[[Array], Array]


def user_integrator(grid: TimeGrid, rtol: Array, choice: Choice) -> Integrator:
    problem, ts, (solver, controller, dt0) = grid.problem, grid.problem.ts, choice
    size = _typical_size(jax.lax.stop_gradient(grid))
    if controller is None:
        controller = diffrax.PIDController(rtol, rtol * size, dtmax=(ts[-1] - ts[0]) / MIN_CELLS)
    equations = _on_device(problem) if problem.small else _on_host(problem)
    initial, control = jnp.stack(problem.initial_state())[..., None], None
    if problem.differentiated and is_adaptive(controller):
        scales = jnp.full((problem.system.order, 1), size)
        control = sensitivity_control(grid, partial(_response, grid), scales)
        initial = jnp.concatenate([initial, control.initial[..., None]], axis=2)
    rest = jnp.zeros_like(problem.input_matrix())
    unit = jnp.eye(rest.shape[1], dtype=ts.dtype)
    withheld = impulses(problem, lambda: equations.acceleration(rest, rest, unit))

    def velocity(t: ArrayLike, v: _Motions) -> _Motions:
        """The state leaves out the impulses at jumps, and so stays continuous."""
        return v if withheld is None else v.at[:, 0].add(withheld.velocity(withheld.times <= t))

    def vector_field(
        t: ArrayLike, state: tuple[_Motions, _Motions], args: None
    ) -> tuple[_Motions, _Motions]:
        x, v, times = state[0], velocity(t, state[1]), jnp.asarray(t, ts.dtype)[None]
        u = (
            problem.inputs(times).T
            if control is None
            else control.inputs(problem.signals(times)[0])
        )
        # Without accelerations the refusal of a singular M comes quickly.
        return v, jnp.where(equations.singular, 0, equations.acceleration(x, v, u))

    def saved(t: ArrayLike, state: PyTree, args: None) -> Array:
        return problem.saved(state[0][:, 0], velocity(t, state[1])[:, 0])

    return Integrator(
        terms=terms_for(solver, vector_field),
        solver=solver,
        controller=landing_on_input(controller, grid, rtol, rtol * size),
        times=ts,
        overshoot=0,
        dt0=dt0,
        y0=tuple(initial),
        read=saved,
        singular=equations.singular,
        release=equations.release,
        risk=equations.risk,
        missed=missed_input(controller, dt0, grid),
    )


def _on_device(problem: Problem) -> _Equations:
    form = condensed(problem)

    def acceleration(x: _Motions, v: _Motions, u: Array) -> _Motions:
        return form.accelerations @ jnp.vstack([form.U @ x, form.U @ v, u])

    risk = phase_risk(fastest_rate(form.field(), problem.ts[-1] - problem.ts[0]))
    return _Equations(acceleration, form.singular, lambda result: risk, lambda result: result)


def _on_host(problem: Problem) -> _Equations:
    system, B, mass = problem.system, problem.input_matrix(), HostPencil([problem.system.M])

    def acceleration(x: _Motions, v: _Motions, u: Array) -> _Motions:
        return solve_mass(mass, B @ u - multiply(system.K, x) - multiply(system.D, v))

    singular = is_singular_on_host(jax.lax.stop_gradient(mass))
    return _Equations(acceleration, singular, partial(cancellation_risk, problem), mass.release)


def _response(grid: TimeGrid, forces: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """How far these forces move the system in about one cell."""
    system = jax.lax.stop_gradient(grid.problem.system)
    matrices, weights = (system.M, system.D, system.K), jnp.vander(1 / grid.cell[None], 3)
    if grid.problem.small:
        return dense_solve([to_dense(matrix) for matrix in matrices], weights[0], forces)
    pencil = HostPencil(matrices)
    return pencil.release(pencil.solve(weights, forces[None]))[0]


def _typical_size(grid: TimeGrid) -> Float[Array, ""]:
    """The largest displacement after a short time, in whatever units the model has."""
    problem, (x, v) = grid.problem, grid.problem.initial_state()
    kick = multiply(problem.system.M, v[:, None]) / grid.cell
    moved = _response(grid, jnp.hstack([problem.input_matrix() * grid.input_peaks, kick]))
    size = jnp.maximum(abs(x).max(), abs(moved).max())
    return jnp.where(size > 0, size, 1)
