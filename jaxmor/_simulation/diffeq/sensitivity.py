"""Sensitivity error control: a second motion, so that the steps suit the derivatives too.

Steps chosen for the solution alone can be too long for its derivative, as at z0 = 0 or at an
amplitude of zero. This motion stands for all sensitivities at once. Its initial condition excites
whatever a channel reaches or an output sees, u's derivatives drive it, and its error counts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._systems.second_order import output_matrices
from ..stepping import TimeGrid

_Response = Callable[[Float[Array, "n k"]], Float[Array, "n k"]]


class SensitivityControl(NamedTuple):
    initial: Float[Array, "2 n"]
    gains: Float[Array, "directions inputs"]

    def inputs(self, signals: Float[Array, "*batch signals"]) -> Float[Array, "*batch inputs 2"]:
        """What drives the solution and what drives this motion."""
        directions, count = self.gains.shape
        blocks = signals.reshape(*signals.shape[:-1], 1 + directions, count)
        return jnp.stack([blocks[..., 0, :], (blocks[..., 1:, :] * self.gains).sum(-2)], axis=-1)


def sensitivity_control(
    grid: TimeGrid, response: _Response, scales: Float[Array, "n 1"]
) -> SensitivityControl:
    """A motion about as large as `scales`. `response` is how far forces move x in one cell."""
    problem = jax.lax.stop_gradient(grid.problem)
    system, B, none = problem.system, problem.input_matrix(), jnp.zeros_like(scales)

    def mixture(sizes: Array) -> Array:
        generic = 2 + jnp.cos(jnp.arange(sizes.size, dtype=sizes.dtype)).reshape(sizes.shape)
        return jnp.where(sizes > 0, generic / sizes, 0)

    def blend(*blocks: Array | None) -> Array:
        vectors = jnp.hstack([none if block is None else block for block in blocks])
        return vectors @ mixture(abs(vectors / scales).max(axis=0))

    moved = response(jnp.hstack([B, *(c.T for c in output_matrices(system))]))
    count = B.shape[1]
    peaks = grid.peaks[count:].reshape(problem.directions, count)
    gains = mixture(peaks * abs(moved[:, :count] / scales).max(axis=0))
    return SensitivityControl(
        jnp.stack([blend(moved, system.X0), blend(system.V0) / grid.cell]), gains
    )
