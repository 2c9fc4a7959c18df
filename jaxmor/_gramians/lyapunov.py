"""The Lyapunov equations of a core."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core import Core
from .._core.state_space import POSITIONS, VELOCITIES, StateSpace
from .._equations.decomposition import (
    Decomposition,
    decompose,
    gramian,
    lyapunov,
    out_of_bases,
    sylvester,
)
from .._equations.real_modes import RealModes
from .._jax import by_platform, compiled, in_a_batch, unless_differentiated
from .._systems.channels import Channels

_MOST_COLUMNS = 8  # for the eigenvectors, whose program grows with each
_STATES_PER_SOLVE = 16  # the eigenvectors cost about one equation for every so many states


class Gramian(NamedTuple):
    """A first-order Gramian in the basis of `kept_in`, and the n by n block of the paper."""

    solution: Float[Array, "padded padded"]
    block: Float[Array, "n n"]


def kept_in(core: Core, A: Decomposition) -> Decomposition:
    """The solver's basis. A band's Gramians span too many decades for any but the core's own."""
    return A if core.band is None else dataclasses.replace(A, basis=None)


def controllability_gramians(core: Core) -> Channels[Gramian | None]:
    """P with A P + P Aᵀ + b bᵀ = 0 for each channel's initial states b, and its position block."""
    _, starts = _right_hand_sides(core.states)
    solve = lambda b: _gramian(core.primal, b, core.sound, core.frequencies, POSITIONS)  # noqa: E731
    return jax.tree.map(solve, starts)


def observability_gramian(core: Core) -> Gramian:
    """Q with AᵀQ + Q A + CᵀC = 0, and its velocity block."""
    outputs, _ = _right_hand_sides(core.states)
    return _gramian(core.dual, outputs, core.sound, core.frequencies, VELOCITIES)


@compiled()
def diagonal_block(
    A: Decomposition, solution: Array, half: int, scales: Float[Array, " n"] | float
) -> Float[Array, "n n"]:
    """The positions' or the velocities' block of a solution, scaled from both sides."""
    n = len(solution if A.basis is None else A.basis) // 2
    if A.basis is None:
        block = solution.reshape(n, 2, n, 2)[:, half, :, half]
    else:
        block = out_of_bases(A, solution, A, 2 * jnp.arange(n) + half)
    return block * scales * jnp.reshape(scales, (-1, 1))


@compiled()
def first_order_gramian(A: Decomposition, solution: Array) -> Float[Array, "N N"]:
    """A solution in the core's first-order state."""
    return A.out_of(A.out_of(solution).T)


@compiled()
def _gramian(
    A: Decomposition, b: Float[Array, "N k"], wanted: Bool[Array, ""], frequencies: Array, half: int
) -> Gramian:
    scales = jnp.where(half == POSITIONS, 1 / frequencies, 1)
    result = _solved(A, A.into(b), wanted, half, scales)
    if A.basis is None or b.shape[1] > _MOST_COLUMNS:
        return result
    least = len(b) // _STATES_PER_SOLVE + 2
    quick = in_a_batch(result, _in_a_sweep, (A, wanted, half, scales), b, least)
    return jax.tree.map(unless_differentiated, quick, result)


def _solved(A: Decomposition, side: Array, wanted: Array, half: int, scales: Array) -> Gramian:
    solution = gramian(A, side, wanted)
    return Gramian(solution, diagonal_block(A, solution, half, scales))


def _in_a_sweep(shared: tuple[Decomposition, Array, int, Array], b: Float[Array, "N k"]) -> Gramian:
    """A CPU shares the eigenvectors of A, which leaves two products for each member."""
    A, wanted, half, scales = shared
    plainly = partial(_solved, A, A.into(b), wanted, half, scales)

    def on_cpu() -> Gramian:
        modes = RealModes.of(jnp.where(wanted, A.matrix, 0))

        def by_modes() -> Gramian:
            modal = modes.gramian(A.into(b))
            rows = scales[:, None] * A.out_of(modes.vectors, 2 * jnp.arange(len(scales)) + half)
            return Gramian(*(X @ (modal @ X.T) for X in (modes.vectors, rows)))

        return jax.lax.cond(wanted & modes.well_conditioned, by_modes, plainly)

    return by_platform(cpu=on_cpu, accelerator=plainly)


@compiled()
def _right_hand_sides(states: StateSpace) -> tuple[Array, Channels[Array | None]]:
    """Cᵀ and the initial states at one width, so that one compiled solve serves them all."""
    sides = states.C.T, states.starts
    width = max(side.shape[1] for side in jax.tree.leaves(sides))
    return jax.tree.map(lambda side: jnp.pad(side, ((0, 0), (0, width - side.shape[1]))), sides)


def model_dual(core: Core, model: StateSpace) -> Decomposition:
    """The decomposition of the model's Aᵀ, by a solver that goes with the core's."""
    return decompose(model.A.T, core.dual.solver.for_any_matrix())


def cross_gramian(
    left: Decomposition,
    b: Float[Array, "N k"],
    right: Decomposition,
    c: Float[Array, "R k"],
    wanted: Bool[Array, ""],
) -> Float[Array, "padded_N padded_R"]:
    """X with L X + X Rᵀ + b cᵀ = 0, in the bases of the two decompositions."""
    return sylvester(left, right, left.into(b) @ right.into(c).T, wanted)


def own_gramian(A: Decomposition, side: Float[Array, "R k"]) -> Float[Array, "R R"]:
    """Zero for an unstable A."""
    side = A.into(side)
    return first_order_gramian(A, lyapunov(A, side @ side.T, A.stable))
