"""The choices behind a second-order form, which derivatives hold fixed.

Balanced truncation is stable unless it cuts between equal values or keeps ones that rounding has
spoilt, and it has a second-order form unless some input is left a lone first-order state. Where
either fails, spare states take the place of the last ones, one by one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._equations.pole_pairs import PolePairs, pole_pairs
from ..._equations.scattered import scattered
from ..._equations.schur import eigenvalue_moduli, small_schur
from ..._equations.solvers.abstract import rounding_margin
from ..._jax import either, epsilon
from .coupled import independent_inputs, velocities
from .first_order import FilledModel, Projected, filled
from .oscillators import oscillators

_GOOD_CONDITION = 10  # costs about a digit, and ends the search
# Rounding the matrices costs the square of the condition, so this keeps half of float64's digits.
# The power of eps keeps a third of them in any precision.
_WORST_CONDITION, _WORST_POWER = 1e4, -1 / 3
_GUESSES = 12  # more take longer, and fewer drop a state more often
_STABILITY_MARGIN = 4  # times that of the later check, as the change of coordinates rounds again
# A cut at or near a tie can leave a pole at zero, which has no modulus to be measured against. So
# it is measured against A: by this power of eps at a tie, and elsewhere by so many roundings.
_ZERO_AT_TIE, _ZERO_ROUNDINGS = 0.75, 16


class Request(NamedTuple):
    states: Int[Array, ""]  # the most to keep
    coordinates: Int[Array, ""]
    counted: Bool[ArrayLike, "3"]  # the channels that drive the model
    one_column: Bool[Array, ""]
    full_order: Bool[Array, ""]  # whether the model is the core itself, in its own coordinates
    tied: Bool[Array, ""]  # whether `states` cuts between equal singular values


class Attempt(NamedTuple):
    states: Int[Array, ""]
    coordinates: Int[Array, ""]
    pairs: PolePairs
    diagonal: Bool[Array, ""]
    guess: Int[Array, ""]
    found: Bool[Array, ""]


def choose(projected: Projected, request: Request) -> Attempt:
    """The most states that give a stable model in well-conditioned coordinates."""
    projected = lax.stop_gradient(projected)
    attempt = jax.jit(lambda states: _attempt(projected, request, states))
    states = request.states.astype(jnp.int32)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, states))
    return lax.while_loop(
        lambda choice: ~choice.found,
        lambda choice: attempt(choice.states - 1),
        blank._replace(states=states + 1),
    )


def guessed(
    modal: Float[Array, "R r"], index: Int[Array, ""], full_order: Bool[Array, ""]
) -> Float[Array, "R r"]:
    """The first guess keeps the model nearly modal. The others are arbitrary."""
    first = jnp.where(full_order, jnp.eye(len(modal), dtype=modal.dtype)[:, 1::2], modal)
    return jnp.where(index == 0, first, scattered(modal.shape, 2 + index, modal.dtype))


def _attempt(projected: Projected, request: Request, states: Int[Array, ""]) -> Attempt:
    coordinates = jnp.where(states > 0, request.coordinates, 0)
    model = filled(projected, states, coordinates, request.counted)
    eps = epsilon(model.A)
    (pairs, stable), limit = _stable_pairs(model, request), eps**_WORST_POWER
    # Rounding a pole moves the response by its condition over its damping ratio.
    poles = jnp.diagonal(pairs.blocks, axis1=1, axis2=2).ravel()
    allowed = jnp.clip(eps**-0.5 * abs(poles.real) / abs(poles), _GOOD_CONDITION, limit)
    separate = (pairs.conditions < allowed).all()
    plain = jnp.eye(len(model.A), dtype=pairs.basis.dtype)
    stand_in = PolePairs(plain, plain, jnp.zeros_like(pairs.blocks))
    pairs = either(separate, pairs, stand_in)
    diagonal = request.one_column & separate | (states == 0)
    modal, inputs = oscillators(model, pairs).U, independent_inputs(model)[0]

    def next_guess(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, best, least = carry
        condition = velocities(model, inputs, guessed(modal, index, request.full_order)).condition
        return index + 1, jnp.where(condition < least, index, best), jnp.minimum(condition, least)

    searching = stable & ~diagonal & ~request.full_order
    _, guess, condition = lax.while_loop(
        lambda carry: searching & (carry[0] < _GUESSES) & (carry[2] > _GOOD_CONDITION),
        next_guess,
        (jnp.int32(0), jnp.int32(0), jnp.array(jnp.inf, model.A.dtype)),
    )
    found = (
        stable & (diagonal | (condition < min(limit, _WORST_CONDITION)))
        | request.full_order
        | (states == 0)
    )
    return Attempt(states, coordinates, pairs, diagonal, guess, found)


def _stable_pairs(model: FilledModel, request: Request) -> tuple[PolePairs, Bool[Array, ""]]:
    finite = jnp.isfinite(model.A).all()
    A = jnp.where(finite, model.A, 0)
    T, U = small_schur(A)
    own = jnp.where(model.live[:, None], A, 0)
    margin = _STABILITY_MARGIN * rounding_margin(own, eigenvalue_moduli(T))
    zero = jnp.where(request.tied, epsilon(A) ** _ZERO_AT_TIE, _ZERO_ROUNDINGS * epsilon(A))
    zero *= jnp.max(abs(own))
    pairs = pole_pairs(T, U, join_close=request.one_column)
    return pairs, finite & (jnp.diagonal(T) < -jnp.maximum(margin, zero)).all()
