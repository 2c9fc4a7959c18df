"""The error of a Radau step, relative to the peaks so far.

It is judged by the last Legendre coefficient of the step's polynomial. That is cautious, and it
also sees a vibration that a long step would damp away unnoticed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax import epsilon
from ..._systems.second_order import output_matrices
from ..problem import Problem
from ..rounding import cancellation_floor
from ..stepping import ratio
from .tableau import radau_tableau

_SLOPE = 30  # about how much larger the last coefficient is in the slope
# These three are empirical. Larger values forgive true errors; smaller ones make steps chase noise.
_LEAST_SHARE = 0.01  # of the largest DOF, credited to one that no motion has reached yet
_FORCE_ROUNDINGS = 64  # forgiven in the forces whose sum is an acceleration
_NOISE_POWER = 0.7  # of the precision: the noise in a stage, relative to the peak

_Peaks = tuple[Array, Array]  # so far: of each DOF and its velocity, and of each output


class RadauError(NamedTuple):
    problem: Problem
    scales: Float[Array, "n 1"]  # the relative sizes of the DOFs
    reach: Float[Array, "2 n motions"]  # x and x' that the input's peak gives in about one cell
    rtol: Float[Array, ""]

    def initial_peaks(self) -> _Peaks:
        return self.reach, jnp.zeros_like(self.problem.outputs(*self.reach.mT))

    def of_step(
        self,
        stages: Float[Array, "2 stages n motions"],
        changes: Float[Array, "2 stages n motions"],
        inputs: Float[Array, "stages inputs motions"],
        step: Array,
        peaks: _Peaks,
    ) -> tuple[Float[Array, ""], _Peaks]:
        """The error as a share of what is allowed, and the new peaks."""
        problem = self.problem
        if problem.shortest is None:
            last = jnp.einsum("s,dsnm->dnm", radau_tableau(step.dtype).highest, changes)
        else:
            reached = jnp.maximum(peaks[0][0], abs(stages[0]).max(axis=0))
            last, noise = self._last_of_stages(changes, step, reached, problem.shortest)
            stages = stages.at[1].multiply(abs(stages[1]) > _SLOPE * noise)
        state_peaks = jnp.maximum(peaks[0], abs(stages).max(axis=1))
        outputs, least = problem.outputs(*stages.mT), cancellation_floor(step)
        if problem.weights is not None:
            # Every acceleration is a sum of forces that cancel, so only their rounding is forgiven.
            outputs += problem.feedthrough(inputs.mT)
            least = jnp.minimum(least, _FORCE_ROUNDINGS * epsilon(step) / self.rtol)
        output_peaks = jnp.maximum(peaks[1], abs(outputs).max(axis=0))

        sizes = (state_peaks / self.scales).max(axis=1)
        position, velocity = (abs(last) / self.scales).max(axis=1)
        error = ratio(jnp.maximum(position, velocity * step / len(changes[0])), sizes[0])
        if problem.system.Cv is not None or problem.states:
            error = jnp.maximum(error, ratio(velocity, sizes[1]))

        # An output that cancels, or that no motion has reached yet, has no size of its own.
        floors = least * (state_peaks + _LEAST_SHARE * sizes[:, None] * self.scales)
        floor = sum(
            f.T @ abs(c).T for f, c in zip(floors, output_matrices(problem.system), strict=True)
        )
        error = jnp.maximum(error, ratio(abs(problem.outputs(*last.mT)), output_peaks + floor))
        if problem.massless:
            # The slope across a jump is no size to judge later velocities by.
            smooth = error <= self.rtol
            state_peaks = state_peaks.at[1].set(jnp.where(smooth, state_peaks[1], peaks[0][1]))
            output_peaks = jnp.where(smooth, output_peaks, peaks[1])
        return error / self.rtol, (state_peaks, output_peaks)

    def _last_of_stages(
        self,
        changes: Float[Array, "2 stages n motions"],
        step: Array,
        peaks: Array,
        shortest: Array,
    ) -> tuple[Float[Array, "2 n motions"], Float[Array, "n motions"]]:
        """Without the rounding that a shorter step would only magnify; and its size in x'."""
        tableau = radau_tableau(step.dtype)
        position, slope = jnp.tensordot(tableau.highest_of_stages, changes[0] - changes[0, 0], 1)

        def spread(sizes: Array) -> Array:
            return (sizes / self.scales).max(axis=0) * self.scales

        # The mass that rounding leaves on a null vector resists its jump.
        x, v = abs(jnp.einsum("s,dsnm->dnm", tableau.at_start, changes))
        ringing = (shortest / step) ** 2 * spread(jnp.maximum(x, v * step / _SLOPE))
        noise = _SLOPE * ringing + epsilon(step) ** _NOISE_POWER * spread(peaks)
        position = jnp.where(abs(position) <= ringing, 0, position)
        return jnp.stack([position, jnp.where(abs(slope) <= noise, 0, slope) / step]), noise / step
