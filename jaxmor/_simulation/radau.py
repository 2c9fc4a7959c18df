"""The default for large systems: Radau IIA collocation, of order 15 in float64.

The eigenvectors of the method's matrix part the stages (Butcher), which leaves one solve of size n
with σ²M + σD + K for each complex pair. They are factorised once for each step size.

The error is judged by the top Legendre coefficient of the step's polynomial. That is cautious, and
it also sees a vibration that a long step would damp away unnoticed.

With a singular M only x and M x' carry over to the next step, and massless motions may jump at its
start. So there the step's polynomial is that through the stages alone, and x' is its slope.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree
from numpy.polynomial import legendre

from .._equations.pencil import multiply
from .._jax import epsilon
from .._sparse.host_pencil import HostPencil
from .._systems.second_order import output_matrices
from .blocks import integrate, integrate_step_by_step
from .inputs import Samples
from .jumps import Impulses, impulses
from .mass import is_singular_on_host, solve_mass
from .problem import Problem
from .rounding import cancellation_risk
from .scout import Scout, make_scout
from .stepping import Clock, Ladder, LinearSolver, Outcome, lagrange, nodes, ratio

_Peaks = tuple[Array, Array]  # so far: of each unknown and its velocity, and of each output
_SLOPE = 30  # about how much larger a top coefficient is in the slope


class _Tableau(NamedTuple):
    poles: Complex[np.ndarray, " pairs"]
    part: Complex[np.ndarray, "pairs stages"]
    join: Complex[np.ndarray, "stages pairs"]
    top: Float[np.ndarray, " stages"]  # takes the stages' increments to the top coefficient
    matrix: Float[np.ndarray, "stages stages"]  # integrates values at the nodes up to each node
    # Of the polynomial through the stages alone:
    opening: Float[np.ndarray, " stages"]  # its value at the step's start
    slopes: Float[np.ndarray, "stages stages"]  # its slope at each node
    tops: Float[np.ndarray, "2 stages"]  # its top coefficient, and that of its slope


@functools.cache
def _tableau(dtype: np.dtype) -> _Tableau:
    points = nodes(dtype)
    roots, weights = legendre.leggauss(len(points))
    matrix = points[:, None] * (weights / 2 @ lagrange(points, points[:, None] * (roots + 1) / 2))
    poles, vectors = np.linalg.eig(np.linalg.inv(matrix))
    upper, complex_dtype = np.imag(poles) > 0, np.result_type(dtype, np.complex64)
    top = np.linalg.inv(legendre.legvander(2 * np.append(0, points) - 1, len(points)))[-1, 1:]
    pairs = poles[upper], np.linalg.inv(vectors)[upper], 2 * vectors[:, upper]
    poles, part, join = (array.astype(complex_dtype) for array in pairs)
    degree = len(points) - 1
    series = np.linalg.inv(legendre.legvander(2 * points - 1, degree))
    derived = 2 * legendre.legder(series)
    slopes = legendre.legvander(2 * points - 1, degree - 1) @ derived
    real = top, matrix, lagrange(points, np.zeros(())), slopes, np.stack([series[-1], derived[-1]])
    return _Tableau(poles, part, join, *(array.astype(dtype) for array in real))


def solve_radau(problem: Problem, rtol: Array, max_steps: int, squares: bool = False) -> Outcome:
    """With `squares`, what is saved is the running integral of each output's square."""
    system, clock = problem.system, Clock(problem)
    withheld, singular, least = None, jnp.array(False), 0.0
    if problem.shortest is None:
        mass = HostPencil([system.M])
        withheld = impulses(problem, lambda: solve_mass(mass, problem.input_matrix()))
        singular = mass.release(is_singular_on_host(jax.lax.stop_gradient(mass))) > 0
    else:
        # No step resolves a jump of a massless unknown, and this one crosses it closely enough.
        least = jnp.clip(2 * problem.shortest / clock.cell, 0.01 * rtol, 1)
    pencil = HostPencil((system.M, system.D, system.K), keep=64)
    fixed, fixed_pencil = jax.lax.stop_gradient((problem, pencil))
    weights = jnp.stack([clock.cell**-2, 1 / clock.cell, jnp.ones_like(clock.cell)])
    scales = pencil.column_scales(weights)[:, None]

    def response(forces: Array) -> Array:
        """How far these forces move the system in about one cell."""
        return fixed_pencil.solve(weights[None], forces[None])[0] if forces.size else forces

    state = jnp.stack(problem.initial_state())[..., None]
    reach = abs(response(fixed.input_matrix() * clock.peak)).max(axis=1, initial=0, keepdims=True)
    scout = make_scout(clock, response, scales) if problem.differentiated else None
    if scout is not None:
        state = jnp.concatenate([state, scout.start[..., None]], axis=2)
        reach = jnp.pad(reach, ((0, 0), (0, 1)))

    # Long steps must not pass over the corners of samples, or trust an input seen only as zero.
    stride = clock.cells // (len(problem.ts) - 1) if isinstance(problem.u, Samples) else clock.cells
    stops = jnp.arange(stride, clock.cells + 1, stride, dtype=clock.cell.dtype)
    longest = jnp.where(clock.peaks.any() | (problem.u is None), 2 ** clock.cells.bit_length(), 1)
    ladder = Ladder(
        stops, longest.astype(stops.dtype), 0.0, singular, 2, least, aligned=problem.massless
    )
    solver = _Radau(clock, pencil, scales, reach, rtol, scout, withheld, squares)
    first = problem.saved(*state[..., 0])
    start = (state, jnp.zeros_like(first) if squares else first)
    loop = integrate_step_by_step if problem.differentiated else integrate
    saved, result = loop(solver, ladder, clock, start, max_steps)
    saved = pencil.release(saved)
    return Outcome(saved, result, singular, cancellation_risk(problem, saved))


class _Radau(LinearSolver):
    """Each column of the state is a motion of its own; the first is saved, and any other scouts."""

    clock: Clock
    pencil: HostPencil
    scales: Float[Array, "n 1"]
    reach: Float[Array, "n motions"]
    rtol: Float[Array, ""]
    scout: Scout | None
    withheld: Impulses | None
    squares: bool = eqx.field(static=True)

    def record(self, step: Array, before: Array, saved: Array) -> Array:
        tableau = _tableau(step.dtype)
        if self.squares:
            saved = before + self.clock.cell * step * (tableau.matrix @ saved**2)
        elif self.clock.problem.massless:
            before = jnp.dot(tableau.opening, saved)
        return jnp.vstack([before, saved])

    def init(self) -> _Peaks:
        peaks = jnp.stack([self.reach, self.reach / self.clock.cell])
        return peaks, jnp.zeros_like(self.clock.problem.outputs(*peaks.mT))

    def advance(self, t0: Array, t1: Array, state: Array, memory: _Peaks) -> tuple[PyTree, ...]:
        step = self.clock.cell * (t1 - t0)
        inputs, misfit = self.clock.sample(t0, t1, 1.0, self.rtol, probe=True)
        inputs = inputs[..., None] if self.scout is None else self.scout.inputs(inputs)
        if self.withheld is not None:
            # A step across a jump is very short, unless the jump is at one of its ends.
            due = self.clock.falls_in(self.withheld.times, t0, t1)
            state = state.at[1, :, 0].add(self.withheld.velocity(due))
        motion = self._motion(state[..., :1], step, inputs[..., :1])
        saved = self.clock.problem.saved(*motion[1][..., 0])
        if self.squares and self.clock.problem.weights is not None:
            saved += self.clock.problem.passed(inputs[..., 0])
        fixed, state, inputs = jax.lax.stop_gradient((self, state, inputs))
        if self.scout is not None:  # solved apart, so that no derivative pays for it
            scouted = fixed._motion(state[..., 1:], step, inputs[..., 1:])
            motion = [jnp.concatenate(pair, axis=-1) for pair in zip(motion, scouted, strict=True)]
        _, stages, changes = jax.lax.stop_gradient(motion)
        error, peaks = fixed._error(stages, changes, inputs, step, memory)
        return motion[0], saved, jnp.maximum(error, misfit), peaks

    def _motion(self, state: Array, step: Array, inputs: Array) -> list[Array]:
        """The state at the step's end, x and x' at its nodes, and the stages' changes."""
        changes = self._stage_changes(state, step, inputs)
        stages = state[:, None] + changes
        end = stages[:, -1]
        if self.clock.problem.massless:
            slopes = jnp.tensordot(_tableau(step.dtype).slopes, changes[0] - changes[0, 0], 1)
            stages = stages.at[1].set(slopes / step)
        return [end, stages, changes]

    def _stage_changes(
        self, state: Float[Array, "2 n motions"], step: Array, inputs: Array
    ) -> Float[Array, "2 stages n motions"]:
        (x, v), (_, D, K) = state, self.pencil.matrices
        poles, part, join, *_ = _tableau(x.dtype)
        shifts, salt = poles / step, self.clock.problem.salt
        rhs = self.clock.problem.input_matrix() @ jnp.tensordot(part, inputs, 1)
        elastic, rising = jnp.split(multiply(K, jnp.hstack([x, v])), 2, axis=1)
        resisting = elastic + multiply(D, v) + rising * (step * (1 / poles))[:, None, None]
        rhs -= part.sum(axis=1)[:, None, None] * resisting
        # The unknown is the departure from coasting, which stays accurate on short steps.
        departure = self.pencil.solve(salt * jnp.vander(shifts, 3), salt * rhs)
        both = jnp.concatenate([join, join * shifts])
        changes = jnp.hstack([both.real, -both.imag]) @ jnp.concatenate(
            [departure.real, departure.imag]
        ).reshape(len(join), -1)
        coasting = nodes(x.dtype).astype(x.dtype)[:, None, None] * step * v
        return changes.reshape(2, -1, *x.shape) + jnp.stack([coasting, jnp.zeros_like(coasting)])

    def _error(
        self, stages: Array, changes: Array, inputs: Array, step: Array, peaks: _Peaks
    ) -> tuple[Array, _Peaks]:
        problem = self.clock.problem
        if problem.shortest is None:
            top = jnp.einsum("s,dsnm->dnm", _tableau(step.dtype).top, changes)
        else:
            reached = jnp.maximum(peaks[0][0], abs(stages[0]).max(axis=0))
            top, noise = self._top_of_stages(changes, step, reached, problem.shortest)
            stages = stages.at[1].multiply(abs(stages[1]) > _SLOPE * noise)
        state_peaks = jnp.maximum(peaks[0], abs(stages).max(axis=1))
        outputs, least = problem.outputs(*stages.mT), epsilon(step) ** 0.25
        if problem.weights is not None:
            # Every acceleration is a sum of forces that cancel, so only their rounding is forgiven.
            outputs += problem.passed(inputs.mT)
            least = jnp.minimum(least, 64 * epsilon(step) / self.rtol)
        output_peaks = jnp.maximum(peaks[1], abs(outputs).max(axis=0))

        sizes = (state_peaks / self.scales).max(axis=1)
        position, velocity = (abs(top) / self.scales).max(axis=1)
        error = ratio(jnp.maximum(position, velocity * step / len(changes[0])), sizes[0])
        if problem.system.Cv is not None or problem.states:
            error = jnp.maximum(error, ratio(velocity, sizes[1]))

        # An output that cancels, or that no motion has reached yet, has no size of its own.
        floors = least * (state_peaks + 0.01 * sizes[:, None] * self.scales)
        floor = sum(
            f.T @ abs(c).T for f, c in zip(floors, output_matrices(problem.system), strict=True)
        )
        error = jnp.maximum(error, ratio(abs(problem.outputs(*top.mT)), output_peaks + floor))
        if problem.massless:
            # The slope across a jump is no size to judge later velocities by.
            smooth = error <= self.rtol
            state_peaks = state_peaks.at[1].set(jnp.where(smooth, state_peaks[1], peaks[0][1]))
            output_peaks = jnp.where(smooth, output_peaks, peaks[1])
        return error / self.rtol, (state_peaks, output_peaks)

    def _top_of_stages(
        self,
        changes: Float[Array, "2 stages n motions"],
        step: Array,
        peaks: Array,
        shortest: Array,
    ) -> tuple[Float[Array, "2 n motions"], Float[Array, "n motions"]]:
        """Without the rounding that a shorter step would only magnify; and its size in x'."""
        tableau = _tableau(step.dtype)
        position, slope = jnp.tensordot(tableau.tops, changes[0] - changes[0, 0], 1)

        def spread(sizes: Array) -> Array:
            return (sizes / self.scales).max(axis=0) * self.scales

        # The mass that rounding leaves on a null vector resists its jump.
        x, v = abs(jnp.einsum("s,dsnm->dnm", tableau.opening, changes))
        ringing = (shortest / step) ** 2 * spread(jnp.maximum(x, v * step / _SLOPE))
        noise = _SLOPE * ringing + epsilon(step) ** 0.7 * spread(peaks)
        position = jnp.where(abs(position) <= ringing, 0, position)
        return jnp.stack([position, jnp.where(abs(slope) <= noise, 0, slope) / step]), noise / step
