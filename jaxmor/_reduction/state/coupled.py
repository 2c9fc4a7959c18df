"""Second-order coordinates for any number of input columns, from a guess at the velocities."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._dynamics.standard_form import interleave
from ..._equations.balancing import TIE_POWER
from ..._equations.scattered import scattered
from ..._jax import epsilon, lapack
from .first_order import FilledModel
from .oscillators import unit_columns

_ZERO = 0.75  # as a power of eps: a smaller singular value of unit columns is rounding
# A guess that is nearly normal to an input spoils the derivative, and at last misses that input.
# It counts as ill conditioned from about this cosine down.
_LEAST_COSINE = 0.01


class Velocities(NamedTuple):
    """An orthonormal U, the L with L U = 0 and L A U = I, and how far they amplify rounding."""

    U: Float[Array, "R r"]
    L: Float[Array, "r R"]
    condition: Float[Array, ""]


def independent_inputs(model: FilledModel) -> tuple[Float[Array, "R k"], Float[Array, " k"]]:
    """An orthonormal basis of the input columns, then zeros; and their singular values."""
    inputs = unit_columns(model.inputs)[0]
    _, values, right = lapack.svd(lax.stop_gradient(inputs))
    return inputs @ (right.T * jnp.where(values > epsilon(values) ** _ZERO, 1 / values, 0)), values


def velocities(
    model: FilledModel, inputs: Float[Array, "R k"], guess: Float[Array, "R r"]
) -> Velocities:
    """The inputs and the part of the guess that is normal to them, the slowest direction first."""
    A, guess = model.A, on_live_states(model, guess, half=1)
    # Scaled to length 1, so that a guess nearly normal to an input leaves U well conditioned.
    _, cosines, mix = lapack.svd(_finite(lax.stop_gradient(guess.T @ inputs)))
    present = cosines > epsilon(A) ** _ZERO
    mixed = inputs @ mix.T * present
    along, absent = guess.T @ mixed / jnp.where(present, cosines, 1), jnp.diag(~present)
    U = guess + (mixed - guess @ along) @ lapack.solve(along.T @ along + absent, along.T)

    # Among the bases of U's span, that whose L has orthogonal rows keeps slow and fast apart.
    fixed_A, fixed = lax.stop_gradient((A, _finite(U)))
    left, lengths, right = lapack.svd(fixed)
    turn = lapack.svd(_finite(_positions(fixed_A, left)))[0]
    turn *= jnp.where(scattered((1, len(A)), 2, A.dtype) @ left @ turn < 0, -1, 1)
    U = on_live_states(model, U @ (right.T / lengths @ turn), half=1)
    L = _positions(A, U)

    X = A @ U - U @ ((L @ A) @ (A @ U))
    sizes = (jnp.linalg.norm(x, axis=0) for x in lax.stop_gradient((X, L.T, A.T @ L.T)))
    of_position, of_row, of_velocity_row = sizes
    condition = jnp.max(jnp.maximum(of_position * of_row, of_velocity_row))
    # The form takes A X to lie in U's span. What rounding leaves over moves the slow poles.
    left_over = L @ lapack.solve(fixed_A, A @ X - U @ ((L @ A) @ (A @ X)))
    condition += jnp.max(abs(left_over * left_over.T)) / epsilon(A)
    condition += _LEAST_COSINE / jnp.min(jnp.where(present, cosines, jnp.inf))
    missed = lax.stop_gradient(inputs - U @ (U.T @ inputs))
    condition += epsilon(A) ** -_ZERO * jnp.max(abs(missed))
    return Velocities(U, L, jnp.where(jnp.isnan(condition), jnp.inf, condition))


def state_basis(model: FilledModel, found: Velocities) -> Float[Array, "R R"]:
    """The state as a function of q and q', interleaved.

    Its derivative keeps U orthonormal and L's rows orthogonal, but for rows of equal length.
    """
    A, (U, L, _) = model.A, found
    of_U, of_L = (gram - lax.stop_gradient(gram) for gram in (U.T @ U, L @ L.T))
    squared_lengths = lax.stop_gradient(jnp.sum(L**2, axis=1))
    gaps = squared_lengths - squared_lengths[:, None]
    apart = abs(gaps) > epsilon(A) ** TIE_POWER * (squared_lengths + squared_lengths[:, None])
    F = jnp.where(
        apart, (of_L + squared_lengths[:, None] * of_U) / jnp.where(apart, gaps, 1), -of_U / 2
    )
    U, L = U + U @ F, L - F @ L
    return states_of(model, A @ U - U @ ((L @ A) @ (A @ U)), U)


def states_of(
    model: FilledModel, X: Float[Array, "R r"], U: Float[Array, "R r"]
) -> Float[Array, "R R"]:
    return interleave(on_live_states(model, X, half=0).T, on_live_states(model, U, half=1).T).T


def on_live_states(model: FilledModel, basis: Float[Array, "R r"], half: int) -> Array:
    """Idle oscillators keep their own coordinates."""
    live: Bool[Array, "R r"] = model.live[:, None] & model.live[::2]
    return jnp.where(live, basis, jnp.eye(len(basis), dtype=basis.dtype)[:, half::2])


def _positions(A: Float[Array, "R R"], U: Float[Array, "R r"]) -> Float[Array, "r R"]:
    return lapack.inv(jnp.hstack([A @ U, U]))[: U.shape[1]]


def _finite(matrix: Array) -> Array:
    """LAPACK's SVD may not return from NaN."""
    return jnp.where(jnp.isfinite(matrix).all(), matrix, 0)
