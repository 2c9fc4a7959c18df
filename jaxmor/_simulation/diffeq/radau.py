"""Radau IIA collocation as a diffrax solver, of order 15 in float64.

The eigenvectors of the method's matrix decouple the stages (Butcher), which leaves one solve of
size n with σ²M + σD + K for each complex pair. They are factorised once for each step size.

With a singular M only x and M x' carry over to the next step, and massless motions may jump at its
start. So there the step's polynomial is that through the stages alone, and x' is its slope.
"""

from functools import partial
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._equations.pencil import multiply
from ..._sparse.host_pencil import HostPencil
from ..controller import StepController, Steps
from ..inputs import Samples
from ..jumps import Impulses, impulses
from ..rounding import cancellation_risk
from ..stepping import RESULTS, TimeGrid, nodes, step_weights
from .integrator import Integrator
from .mass import is_singular_on_host, solve_mass
from .radau_error import RadauError
from .sensitivity import SensitivityControl, sensitivity_control
from .tableau import radau_tableau

_KEPT_SIZES = 64  # of steps, factorised: more than the 53 from a cell down to its rounding
# No step resolves a jump of a massless DOF. One of this many `rtol` of a cell crosses it closely.
_ACROSS_A_JUMP = 0.01


def radau_integrator(grid: TimeGrid, rtol: Array, squares: bool = False) -> Integrator:
    """In cells. With `squares`, what is saved is the running integral of each output's square."""
    problem, system = grid.problem, grid.problem.system
    withheld, singular = None, jnp.array(False)
    if not problem.massless:
        mass = HostPencil([system.M])
        withheld = impulses(problem, lambda: solve_mass(mass, problem.input_matrix()))
        singular = mass.release(is_singular_on_host(jax.lax.stop_gradient(mass))) > 0
    pencil = HostPencil((system.M, system.D, system.K), keep=_KEPT_SIZES)
    fixed, fixed_pencil = jax.lax.stop_gradient((problem, pencil))
    weights = jnp.stack([grid.cell**-2, 1 / grid.cell, jnp.ones_like(grid.cell)])
    scales = pencil.column_scales(weights)[:, None]

    def response(forces: Array) -> Array:
        """How far these forces move the system in about one cell."""
        return fixed_pencil.solve(weights[None], forces[None])[0] if forces.size else forces

    state = jnp.stack(problem.initial_state())[..., None]
    forced = abs(response(fixed.input_matrix() * grid.input_peaks))
    reach, control = forced.max(axis=1, initial=0, keepdims=True), None
    if problem.differentiated:
        control = sensitivity_control(grid, response, scales)
        state = jnp.concatenate([state, control.initial[..., None]], axis=2)
        reach = jnp.pad(reach, ((0, 0), (0, 1)))
    error = RadauError(problem, scales, jnp.stack([reach, reach / grid.cell]), rtol)
    first = problem.saved(*state[..., 0])
    return Integrator(
        terms=_NO_TERM,
        solver=_Radau(grid, pencil, error, control, withheld, squares),
        controller=_controller(grid, rtol, singular),
        times=grid.scaled_ts,
        overshoot=grid.cells,
        dt0=None,
        y0=(state, jnp.zeros_like(first) if squares else first),
        read=_saved,
        singular=singular,
        release=pencil.release,
        risk=partial(cancellation_risk, problem),
        missed=jnp.zeros_like(rtol),
    )


def _controller(grid: TimeGrid, rtol: Array, singular: Array) -> StepController:
    """Long steps must not pass over the corners of samples, or trust an input seen only as zero."""
    problem, dtype = grid.problem, grid.cell.dtype
    stride = grid.stride if isinstance(problem.u, Samples) else grid.cells
    stops = jnp.arange(stride, grid.cells + 1, stride, dtype=dtype)
    longest = jnp.where(grid.peaks.any() | (problem.u is None), 2 ** grid.cells.bit_length(), 1)
    shortest = 0.0
    if problem.shortest is not None:  # doubled, since it is rounded down to a power of two
        shortest = jnp.clip(2 * problem.shortest / grid.cell, _ACROSS_A_JUMP * rtol, 1)
    return StepController(
        stops, 2, longest.astype(dtype), shortest, abort=singular, aligned=problem.massless
    )


def _saved(t: Any, y: tuple[Array, Array], args: None) -> Array:
    return y[1]


# A vector field would need M⁻¹. The solver holds the equations itself, and never calls this one.
_NO_TERM = diffrax.ODETerm(lambda t, y, args: y)


class _Collocation(diffrax.AbstractLocalInterpolation):
    """The step's polynomial, for the saved values alone."""

    t0: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    values: Float[Array, "points values"]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        fraction = (t0 - self.t0) / (self.t1 - self.t0)
        return None, step_weights(fraction, len(self.values)) @ self.values


class _Radau(diffrax.AbstractSolver):
    """Its y is the state and what is saved of it, and its error a share of what is allowed.

    The state's last axis holds the solution and, under differentiation, the motion of `control`.
    """

    term_structure: ClassVar = diffrax.AbstractTerm  # pyright: ignore
    interpolation_cls: ClassVar = _Collocation  # pyright: ignore

    grid: TimeGrid
    pencil: HostPencil
    error: RadauError
    control: SensitivityControl | None
    withheld: Impulses | None
    squares: bool = eqx.field(static=True)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> PyTree:
        return self.error.initial_peaks()

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> PyTree:
        # Under vmap a member that has finished still steps.
        return self._step(*Steps(t0, t1).with_length(), *y0, solver_state)

    @jax.jit  # diffrax traces a step several times
    def _step(self, t0: Array, t1: Array, state: Array, before: Array, peaks: PyTree) -> PyTree:
        step, control = self.grid.cell * (t1 - t0), self.control
        signals, input_error = self.grid.sample(t0, t1, 1.0, self.error.rtol, probe=True)
        inputs = signals[..., None] if control is None else control.inputs(signals)
        if self.withheld is not None:
            # A step across a jump is very short, unless the jump is at one of its ends.
            due = self.grid.falls_in(self.withheld.times, t0, t1)
            state = state.at[1, :, 0].add(self.withheld.velocity(due))
        motion = self._motion(state[..., :1], step, inputs[..., :1])
        values = self._values(before, motion[1][..., 0], step, inputs[..., 0])
        fixed, state, inputs = jax.lax.stop_gradient((self, state, inputs))
        if control is not None:  # solved apart, so that no derivative pays for it
            other = fixed._motion(state[..., 1:], step, inputs[..., 1:])
            motion = [jnp.concatenate(pair, axis=-1) for pair in zip(motion, other, strict=True)]
        _, stages, changes = jax.lax.stop_gradient(motion)
        error, peaks = fixed.error.of_step(stages, changes, inputs, step, peaks)
        error = jnp.maximum(error, input_error)
        return (motion[0], values[-1]), error, {"values": values}, peaks, RESULTS.successful

    def _values(
        self, before: Array, stages: Float[Array, "2 stages n"], step: Array, inputs: Array
    ) -> Float[Array, "1+stages values"]:
        """What is saved at a step's start and nodes, given that at the last one's end."""
        problem, tableau = self.grid.problem, radau_tableau(step.dtype)
        saved = problem.saved(*stages)
        if self.squares:
            saved += 0 if problem.weights is None else problem.feedthrough(inputs)
            saved = before + step * (tableau.matrix @ saved**2)
        elif problem.massless:
            before = jnp.dot(tableau.at_start, saved)
        return jnp.vstack([before, saved])

    def _motion(self, state: Array, step: Array, inputs: Array) -> list[Array]:
        """The state at the step's end, x and x' at its nodes, and the stages' changes."""
        changes = self._stage_changes(state, step, inputs)
        stages = state[:, None] + changes
        end = stages[:, -1]
        if self.grid.problem.massless:
            slopes = jnp.tensordot(radau_tableau(step.dtype).slopes, changes[0] - changes[0, 0], 1)
            stages = stages.at[1].set(slopes / step)
        return [end, stages, changes]

    def _stage_changes(
        self, state: Float[Array, "2 n motions"], step: Array, inputs: Array
    ) -> Float[Array, "2 stages n motions"]:
        (x, v), (_, D, K), problem = state, self.pencil.matrices, self.grid.problem
        eigenvalues, left, right, *_ = radau_tableau(x.dtype)
        shifts, factor = eigenvalues / step, problem.perturbation
        rhs = problem.input_matrix() @ jnp.tensordot(left, inputs, 1)
        elastic, rising = jnp.split(multiply(K, jnp.hstack([x, v])), 2, axis=1)
        resisting = elastic + multiply(D, v) + rising * (step * (1 / eigenvalues))[:, None, None]
        rhs -= left.sum(axis=1)[:, None, None] * resisting
        # Solving for the departure from uniform motion stays accurate on short steps.
        departure = self.pencil.solve(factor * jnp.vander(shifts, 3), factor * rhs)
        both = jnp.concatenate([right, right * shifts])
        changes = jnp.hstack([both.real, -both.imag]) @ jnp.concatenate(
            [departure.real, departure.imag]
        ).reshape(len(right), -1)
        uniform = nodes(x.dtype).astype(x.dtype)[:, None, None] * step * v
        return changes.reshape(2, -1, *x.shape) + jnp.stack([uniform, jnp.zeros_like(uniform)])
