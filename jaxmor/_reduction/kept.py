"""The kept modes in a reduced model, whose first coordinates hold them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core import Core
from .._core.kept.modes import Kept
from .._core.kept.subspaces import POLE_ROUNDINGS
from .._core.model_states import ModelStates
from .._core.state_space import state_space
from .._dynamics.coordinates import Square
from .._jax import compiled, either, epsilon, lapack, straight_through
from .._jax.matrices import to_dense
from .._systems.channels import Channels
from .._systems.second_order import SecondOrderSystem, replace, transformed
from .formulas.abstract import Basis

_SAME_PART = 0.375  # the power of eps to which two models' kept responses must agree
_UNSEEN_PART = 0.75  # or to this power of the whole's sizes, where the kept part is all rounding
# A model's slow modes may have this multiple of the stiffness that the core's lost, and this power
# of eps times the shift's. More is a true spring.
_SLACK_MARGIN, _LEAST_SLACK = 16, 0.625
# Where the responses are compared, in units of the kept poles' rate and off the axes, where poles
# lie. The slower point shows the drift of a free body, and the faster one the rest.
_POINTS = [0.03 + 0.04j, 3 + 4j]


class KeptModel(NamedTuple):
    """The kept part of a core's response as a system of its own, padded with zeros."""

    model: SecondOrderSystem
    V: Basis
    Vv: Basis
    W: Basis


def fitted_to(columns: Float[Array, "rows k"], width: int) -> Float[Array, "rows width"]:
    """Cut, or padded with zeros."""
    return jnp.pad(columns[:, :width], ((0, 0), (0, max(width - columns.shape[1], 0))))


def after_kept(own: Basis, others: Basis, held: Int[Array, ""]) -> Basis:
    """The first `held` of its own columns, then as many of the others as fit."""
    width = others.shape[1]
    leading = jnp.arange(width) < held
    return jnp.where(leading, fitted_to(own, width), jnp.roll(others, held, axis=1))


def without_drift(
    square: tuple[Square, Square, Square], V: Basis, W: Basis, kept: Kept
) -> tuple[Square, Square, Square]:
    """M, D and K with zeros where the kept coordinates have only rounding.

    That would act for all time, and beside a one-way coupling it would pass for a change of units.
    """
    M, D, K = square
    index = jnp.arange(len(K))
    slow, held = index < kept.slow, index < kept.held
    across, beside = held != held[:, None], held | held[:, None]
    sizes = jnp.outer(*(jnp.linalg.norm(lax.stop_gradient(x), axis=0) for x in (W, V)))
    slight = beside & (abs(D) <= POLE_ROUNDINGS * epsilon(D) * kept.shift * sizes)
    pushed = (slow | slow[:, None]) & ~(kept.drifts & slow & slow[:, None])
    zeros = beside & (index != index[:, None]), slight | across & ~kept.coupled, pushed
    M, D, K = (
        straight_through(jnp.where(z, 0, A), A) for z, A in zip(zeros, (M, D, K), strict=True)
    )
    return M, D, K


def with_kept_initial(
    core: Core, kept: Kept, model: SecondOrderSystem, V: Basis
) -> tuple[SecondOrderSystem, Bool[Array, ""]]:
    """The model with an X0 that starts the kept poles as the core's does; and whether one does.

    A damper turns an elastic displacement into momentum, which plain projection would miss.
    """
    if model.X0 is None or core.system.X0 is None:
        return model, jnp.array(True)
    seen = (core.frequencies[:, None] * kept.poles.Y[::2]).T
    missed = seen @ (core.system.X0 - V @ model.X0)
    change = _solved(kept.initial_inverse, seen @ kept.V, missed)
    left, size = abs(missed - seen @ kept.V @ change), abs(seen) @ abs(core.system.X0)
    matched = (left.max(axis=0) <= epsilon(V) ** _SAME_PART * size.max(axis=0)).all()
    matched |= ~kept.coupled  # and then the change is rounding
    return replace(model, X0=model.X0 + fitted_to(change.T, V.shape[1]).T), matched


@compiled()
def kept_model(core: Core, kept: Kept) -> KeptModel:
    """The kept state is `positions` q + `velocities` q'."""
    system, (D, K, correction, initial_inverse, turn) = core.system, kept.realisation
    V, W = kept.V @ turn, kept.W @ turn
    A, velocities = kept.poles.matrix, kept.poles.Y[1::2].T @ V
    residual = velocities @ K + A @ (A @ velocities + velocities @ D)
    changes = jnp.split(correction @ residual, 2)
    K, D = K - changes[0], D - changes[1]
    live = jnp.eye(len(A), dtype=A.dtype) - kept.idle
    K = straight_through(jnp.where((jnp.arange(len(K)) < kept.slow) & ~kept.drifts, 0, K), K)
    D, K = either(kept.coupled, (D, K), without_drift((live, D, K), V, W, kept)[1:])
    positions = A @ velocities + velocities @ D

    own = kept.poles.own_part(state_space(system, core.frequencies))
    model = transformed(system, (live, D, K), W.T, V, W.T)
    X0 = jax.tree.map(lambda z: _solved(initial_inverse, positions, z), own.starts.position)
    model = replace(model, C=own.C @ positions, Cv=own.C @ velocities, X0=X0)
    shapes = kept.poles.X[::2] / core.frequencies[:, None]
    return KeptModel(model, shapes @ positions, shapes @ velocities, W)


def side_by_side_with(
    own: SecondOrderSystem, other: SecondOrderSystem, held: Int[Array, ""]
) -> SecondOrderSystem:
    """The block-diagonal system of the other's size, with the first `held` coordinates its own."""
    leading = jnp.arange(other.order) < held

    def square(name: str) -> Array:
        first, second = (to_dense(getattr(system, name)) for system in (own, other))
        first = fitted_to(fitted_to(first, other.order).T, other.order).T
        second = jnp.where(leading | leading[:, None], 0, jnp.roll(second, held, (0, 1)))
        return jnp.where(leading & leading[:, None], first, second)

    matrices = {name: square(name) for name in "MDK"}
    for name in ("B", "X0", "V0", "C", "Cv"):
        if (matrix := getattr(other, name)) is not None:
            turn = (lambda x: x) if name[0] == "C" else jnp.transpose
            matrices[name] = turn(after_kept(turn(getattr(own, name)), turn(matrix), held))
    return replace(other, **matrices)


@compiled()
def shares_kept_part(core: Core, kept: Kept, states: ModelStates | None) -> Bool[Array, "3"]:
    """For each channel, whether the kept part of a model, or of none, is the core's."""
    core, kept, states = lax.stop_gradient((core, kept, states))
    model, slack = (None, 0) if states is None else (states.kept_part, states.slack)
    whole = state_space(core.system, core.frequencies)
    own, eps = kept.poles.own_part(whole), epsilon(whole.A)
    rate = jnp.max(abs(kept.poles.stand_in))
    rate = jnp.where(rate > 0, rate, 1)  # traced code may have found nothing to keep
    points = rate * jnp.array(_POINTS, jnp.result_type(rate, 1j))
    tolerance = eps**_SAME_PART

    def resolvents(A: Array) -> Array:
        return jax.vmap(lambda s: lapack.inv(s * jnp.eye(len(A), dtype=A.dtype) - A))(points)

    def agrees(channel: int) -> Bool[Array, ""]:
        start, given = own.starts[channel], whole.starts[channel]
        if start is None or given is None:
            return jnp.array(True)
        moves = resolvents(own.A)
        difference = _response(own.C, moves, start)
        if model is not None and (other := model.starts[channel]) is not None:
            difference -= _response(model.C, resolvents(model.A), other)
        reach = jnp.max(abs(moves), axis=(1, 2), keepdims=True)
        seen = jnp.max(abs(whole.C) @ abs(kept.poles.X), axis=1, keepdims=True)
        driven = jnp.max(abs(kept.poles.Y.T) @ abs(given), axis=0)
        floor = jnp.max(abs(whole.C), axis=1, keepdims=True) * jnp.max(abs(given), 0)
        return (
            abs(difference) <= reach * (tolerance * seen * driven + eps**_UNSEEN_PART * floor)
        ).all()

    rigid_enough = slack <= _SLACK_MARGIN * kept.slack + eps**_LEAST_SLACK * kept.shift**2
    return jnp.stack(Channels(*map(agrees, range(3)))) & rigid_enough


def _response(C: Array, resolvents: Array, start: Array) -> Array:
    return C.astype(resolvents.dtype) @ resolvents @ start.astype(resolvents.dtype)


def _solved(left_inverse: Array, A: Array, b: Array) -> Array:
    """The solution of the consistent equations A x = b, given a constant left inverse of A."""
    square = left_inverse @ A
    unused = jnp.diag(abs(jnp.diagonal(lax.stop_gradient(square))) < 0.5).astype(A.dtype)
    return lapack.solve(square + unused, left_inverse @ b)
