"""A reduced first-order model in second-order form. Nothing here has the core's size."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.state_space import POSITIONS, VELOCITIES
from ..._equations.balancing import TIE_POWER
from ..._equations.pole_pairs import following
from ..._jax import compiled, epsilon, lapack
from ..._systems.channels import Channels, column_counts, side_by_side
from .coupled import independent_inputs, state_basis, states_of, velocities
from .first_order import FilledModel, Projected, filled
from .oscillators import Oscillators, oscillators, unit_columns
from .search import Request, choose, guessed

# Input columns with a singular value below this power of eps count as dependent, since the
# derivative of their span divides by it.
_DEPENDENT = 0.4


class Realisation(NamedTuple):
    """q'' + D q' + K q = 0, for a first-order state that is S times q and q', interleaved."""

    first: FilledModel
    S: Float[Array, "R R"]
    S_inverse: Float[Array, "R R"]
    D: Float[Array, "r r"]
    K: Float[Array, "r r"]
    drives: Float[Array, "r columns"]  # B, X0 and V0 side by side
    states: Int[Array, ""]  # how many of the projected ones it keeps
    coordinates: Int[Array, ""]  # the others are idle, and zero in D, K and the drives
    diagonal: Bool[Array, ""]
    possible: Bool[Array, ""]  # False for fewer coordinates than input columns
    smooth: Bool[Array, ""]  # False for dependent columns


@compiled()
def second_order(
    projected: Projected,
    states: Int[Array, ""],
    order: Int[ArrayLike, ""],
    counted: Bool[ArrayLike, "3"],
    full_order: Bool[ArrayLike, ""],
    tied: Bool[ArrayLike, ""],
) -> Realisation:
    """Of the leading `states`, for the counted channels. `Request` explains the rest."""
    columns, full_order = input_columns(projected.states.starts, counted), jnp.asarray(full_order)
    possible = full_order | (order >= columns) | (order == 0)
    states = possible * jnp.minimum(states, 2 * order)
    coordinates = jnp.where(full_order, states // 2, jnp.maximum((states + 1) // 2, columns))
    request = Request(states, coordinates, counted, columns == 1, full_order, jnp.asarray(tied))
    choice = choose(projected, request)

    first = filled(projected, choice.states, choice.coordinates, counted)
    tie = jnp.where(choice.diagonal, 0, epsilon(first.A) ** TIE_POWER)
    modal = oscillators(first, following(choice.pairs, first.A, tie))
    inputs, input_values = independent_inputs(first)
    displaced = side_by_side(projected.states.starts)[1][1]

    def diagonal(first: FilledModel, modal: Oscillators, _: Array) -> tuple[Array, ...]:
        X, U, d, k, shares = modal
        drives = shares[:, None] * unit_columns(first.inputs)[1]
        drives = jnp.where(displaced, -drives / jnp.where(k > 0, k, 1)[:, None], drives)
        return states_of(first, X, U), jnp.diag(d), jnp.diag(k), drives

    def coupled(first: FilledModel, modal: Oscillators, inputs: Array) -> tuple[Array, ...]:
        S = state_basis(
            first, velocities(first, inputs, guessed(modal.U, choice.guess, full_order))
        )
        solved = lapack.solve(S, jnp.hstack([first.A @ S, first.starts]))
        forces, starts = -solved[VELOCITIES::2, : len(S)], solved[:, len(S) :]
        drives = jnp.where(displaced, starts[POSITIONS::2], starts[VELOCITIES::2])
        return S, forces[:, VELOCITIES::2], forces[:, POSITIONS::2], drives

    S, D, K, drives = lax.cond(choice.diagonal, diagonal, coupled, first, modal, inputs)
    live = first.live[::2, None]
    D, K = (jnp.where(live & live.T, matrix, 0) for matrix in (D, K))
    independent = jnp.sum(input_values > epsilon(S) ** _DEPENDENT) == columns
    smooth, drives = independent | full_order | choice.diagonal, jnp.where(live, drives, 0)
    counts = choice.states, choice.coordinates.astype(jnp.int32)
    return Realisation(
        first, S, lapack.inv(S), D, K, drives, *counts, choice.diagonal, possible, smooth
    )


def input_columns(starts: Channels[Array | None], counted: Bool[ArrayLike, "3"]) -> Int[Array, ""]:
    return jnp.sum(jnp.where(counted, np.array(column_counts(starts)), 0))
