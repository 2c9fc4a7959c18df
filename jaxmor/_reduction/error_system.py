"""The H2 distance between a core and a model: the model's states, and their lift to the core's."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.kept.modes import Poles
from .._core.state_space import StateSpace, state_space
from .._dynamics.coordinates import singular_directions
from .._dynamics.standard_form import column_frequencies
from .._equations.decomposition import Decomposition, lyapunov
from .._equations.ridge import ridge_solve
from .._equations.scaling import accurate_product, power_of_two
from .._gramians.lyapunov import cross_gramian, model_dual
from .._gramians.norms import ObservedCore, checked_norms
from .._jax import compiled, is_eager
from .._jax.matrices import to_dense
from .._systems.channels import Channels, side_by_side
from .._systems.defects import Defect
from .._systems.second_order import SecondOrderSystem, transformed
from .band_errors import band_errors
from .error_gramian import ErrorSystem
from .kept import fitted_to

Result = TypeVar("Result")

# The ridges tried for a lift, as powers of eps: from half of the digits to below rounding.
_RIDGE_POWERS = 0.5, 0.625, 0.75, 0.875, 1, 1.25
_ABOUT_AS_WELL = 2  # times the least mismatch. Any lift is exact, so this trades only rounding.


class Measured(NamedTuple):
    """Unless they are `stable`, the errors are finite and meaningless."""

    errors: Channels[Array]
    stable: Bool[Array, "..."]
    unresolved: Bool[ArrayLike, ""] = False  # whether one is too small for plain products


class Lifted(NamedTuple):
    """A model's stable part, and how its states stand for the core's, if that is known."""

    states: StateSpace
    lift: Float[Array, "N R"] | None


def resolving(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`compiled`, for a function with the keyword `resolve` whose result may be `unresolved`.

    An eager call compiles the extended precision only once an error needs it.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        stage: Any = compiled("resolve", *static)(function)

        @functools.wraps(function)
        def call(*arguments: object, resolve: bool = True) -> Result:
            if not resolve or is_eager():
                first = stage(*arguments, resolve=False)
                if not (resolve and np.asarray(first.unresolved)):
                    return first
            return stage(*arguments, resolve=True)

        return call

    return decorate


def lifted_projection(
    observed: ObservedCore,
    model: SecondOrderSystem,
    M_inverse: Float[Array, "r r"],
    V: Float[Array, "n r"],
) -> Lifted:
    """For a model whose basis V gives the lift."""
    # Rough basis vectors leave slow modes to cancellation, so turn to nearly modal coordinates.
    eye = jnp.eye(len(M_inverse), dtype=V.dtype)
    core, kept, held = observed.core, observed.core.kept, 0 * eye
    if kept is not None:  # only for the choice of coordinates
        held = jnp.diag(jnp.where(jnp.arange(len(eye)) < kept.slow, kept.shift**2, 0))
    T = singular_directions(lax.stop_gradient(M_inverse @ to_dense(model.K) + held))
    T = jnp.where(jnp.isfinite(T).all(), T, eye)
    L = T.T @ M_inverse
    D, K = (L @ accurate_product(to_dense(A), T) for A in (model.D, model.K))
    frequencies = power_of_two(column_frequencies(K if kept is None else K + T.T @ held @ T))
    scales = core.frequencies[:, None] / frequencies
    lift = _on_states(V @ T, scales)
    states = state_space(transformed(model, (eye, D, K), L, T, T.T), frequencies)
    if kept is not None:
        poles, duals = kept.poles, _on_states(fitted_to(kept.W, len(T)) @ T, 1 / scales)
        own = Poles(duals.T @ poles.X, lift.T @ poles.Y, poles.matrix, poles.stand_in)
        states = own.stable_part(states)
    return Lifted(states, lift)


def _on_states(V: Float[Array, "n r"], scales: Float[Array, "n r"]) -> Float[Array, "N R"]:
    """V for positions, which have these scales, and for velocities."""
    halves = jnp.stack([scales * V, V], axis=1)
    return (halves[..., None] * jnp.eye(2, dtype=V.dtype)[:, None]).reshape(2 * len(V), -1)


def model_errors(
    observed: ObservedCore,
    model: StateSpace,
    valid: Bool[Array, ""],
    lift: Float[Array, "N R"] | None = None,
    foreign: bool = False,
    resolve: bool = False,
) -> Measured:
    """Each channel's error.

    A `foreign` model may be as stiff as any full one, and is checked by its residual too.
    Without `resolve`, errors end at the root of eps.
    """
    if observed.core.band is not None:
        return Measured(*band_errors(observed, observed.core.band, model, valid))
    if lift is None:
        model = _velocities_first(model)
    core, Q = observed.core, observed.observability.solution
    dual, small = core.dual, model_dual(core, model)
    valid = valid & small.stable & core.sound
    # Where the model lacks a channel, the error is the norm.
    compared = np.array([start is not None for start in model.starts])
    if not compared.any():
        return Measured(observed.norms, valid & (core.defect == 0))
    error_estimate = observed.error_estimate
    if foreign:
        side, fixed = lax.stop_gradient((small.into(model.C.T), small))
        seen = lyapunov(fixed, side @ side.T, valid)
        _, own_estimate, defect = checked_norms(model, fixed, seen, valid, jnp.int32(0))
        error_estimate = error_estimate + own_estimate
        valid &= defect != Defect.INACCURATE.value
    starts, (model_starts, owners) = _shared_starts(core.states, model), side_by_side(model.starts)
    norms = jnp.stack(observed.norms)
    reached = None
    if lift is None:
        lift, reached = fitted_lift(observed, model, small.transposed(), valid)
    lift = lax.stop_gradient(lift)

    system = ErrorSystem(
        dual, small, Q, core.states, model, starts, model_starts, lift, core.frequencies
    )
    # What is below a compression's own error need not be resolved.
    wanted = valid & compared & (core.defect == 0), jnp.stack(core.lost)
    errors, unresolved = system.errors(
        owners, norms, valid, error_estimate, reached, wanted, resolve
    )
    errors = jnp.where(compared, errors, norms)
    return Measured(
        Channels(*errors), valid & jnp.isfinite(errors).all() & (core.defect == 0), unresolved
    )


def _shared_starts(full: StateSpace, model: StateSpace) -> Float[Array, "N k"]:
    """Those of the channels that the model has."""
    pairs = zip(full.starts, model.starts, strict=True)
    return jnp.hstack([b for b, own in pairs if b is not None and own is not None])


def _velocities_first(model: StateSpace) -> StateSpace:
    """The Schur form then gives an overdamped mode's fast pole a coordinate of its own.

    Released from rest, that pole's motion is otherwise a small remainder of the slow one's.
    """
    swap = np.arange(len(model.A)) ^ 1
    starts = jax.tree.map(lambda b: b[swap], model.starts)
    return StateSpace(model.A[swap][:, swap], model.C[:, swap], starts)


def fitted_lift(
    observed: ObservedCore, model: StateSpace, small: Decomposition, valid: Bool[Array, ""]
) -> tuple[Float[Array, "N R"], Float[Array, "R R"]]:
    """The least-squares fit of the full impulse responses by the model's; and the model's Gramian.

    A state that is hardly reached may be noise, or the small remainder of modes that cancel. So the
    ridge is the largest that leaves the outputs about as well matched as any.
    """
    (core, _, norms, _), model, small = lax.stop_gradient((observed, model, small))
    primal, C, model_C, norms = core.primal, core.states.C, model.C, jnp.stack(norms)
    starts, (model_starts, owners) = _shared_starts(core.states, model), side_by_side(model.starts)
    weights = 1 / jnp.where(norms > 0, norms, 1)[owners.argmax(axis=0)]
    starts, model_starts = weights * starts, weights * model_starts
    cross = cross_gramian(primal, starts, small, model_starts, valid)
    side = small.into(model_starts)
    own = lyapunov(small, side @ side.T, valid)
    outputs, model_outputs = cross.T @ primal.into(C.T), small.into(model_C.T)

    def mismatch(power: Array) -> Array:
        missed = ridge_solve(own, outputs, power) - model_outputs
        return jnp.nan_to_num(abs(jnp.diagonal(own)) @ jnp.sum(missed**2, axis=1), nan=jnp.inf)

    powers = jnp.array(_RIDGE_POWERS, own.dtype)
    mismatches = lax.map(mismatch, powers)
    good = mismatches <= _ABOUT_AS_WELL * jnp.min(mismatches)
    lift = ridge_solve(own, cross.T, powers[jnp.argmax(good)])
    return primal.out_of(small.out_of(lift).T), small.out_of(small.out_of(own).T)
