"""Responses over a band, at the nodes of a rule that integrates their squares."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from .._equations.band_rule import SPARE_NODES, band_rule, device_band_rule, near_band
from .._equations.decomposition import Decomposition
from .._equations.resolvent import Harmonics, Resolvent, applied, at_every_node, times_s
from .._jax import (
    by_platform,
    compiled,
    concrete,
    epsilon,
    first_derivative_only,
    on_host,
    require_memory,
)
from .._jax.matrices import to_device
from .._systems.band import Band
from .._systems.channels import Channels, column_counts, side_by_side
from .state_space import StateSpace

_GRAIN = 32  # poles, so that similar bands share their compiled code
_ROUNDINGS = 32  # units in the last place of a response's terms: a margin for their sum
_WORKING_COPIES = 16  # numbers held for each state, node and column, roughly

_first_order_only = first_derivative_only(
    "In a band there are first derivatives only: its quadrature is not exact for a second. Take "
    "differences of the gradient."
)


class Rule(NamedTuple):
    omega: Float[Array, " nodes"]
    roots: Float[Array, " nodes"]  # of the weights


class Response(NamedTuple):
    """The transfer functions of all channels side by side, times the roots of the weights."""

    values: Harmonics
    lacking: Harmonics  # by the residual of their equations
    sizes: Harmonics  # what they would be if nothing cancelled

    @property
    def rounding(self) -> Harmonics:
        return abs(self.lacking) + _ROUNDINGS * epsilon(self.sizes) * self.sizes


class Factorised(NamedTuple):
    """A first-order system, ready to be solved at any frequency."""

    states: StateSpace
    resolvent: Resolvent

    @classmethod
    def of(cls, states: StateSpace, known: Resolvent, sound: Bool[Array, ""]) -> "Factorised":
        """Unless `sound`, it stands still, so that no NaN reaches a batch's gradient."""
        A, C, starts = _first_order_only(states)
        eye = jnp.eye(len(A), dtype=A.dtype)
        damped = jnp.kron(eye[::2, ::2], jnp.array([[0, 1], [-1, -1]], A.dtype))
        poles, T, U = known
        if T is not None and U is not None:
            damped, T = -eye, jnp.where(sound, T, -jnp.eye(len(T), dtype=T.dtype))
            U = jnp.where(sound, U, 0)
        states = StateSpace(jnp.where(sound, A, damped), jnp.where(sound, C, 0), starts)
        return cls(states, Resolvent(jnp.where(sound, poles, -1), T, U))

    def reached(self, rule: Rule, starts: Float[Array, "N k"]) -> Harmonics:
        """The state's transform at each node, times the root of its weight."""
        b = rule.roots[:, None] * at_every_node(starts, len(rule.omega))
        return self.resolvent.solve(self.states.A, rule.omega, b, False)


class InBand(eqx.Module):
    """A core's band, and what its responses there are found with."""

    edges: Float[Array, "2"]  # in radians per unit of time
    poles: Complex[Array, " near"]  # of the core: all that lie near the band
    resolvent: Resolvent
    accelerations: bool = eqx.field(static=True)  # whether the outputs are `stacked`

    @classmethod
    def of(
        cls, band: Band, states: StateSpace, primal: Decomposition, accelerations: bool
    ) -> "InBand":
        edges = (2 * np.pi * np.array(band)).astype(states.A.dtype)
        resolvent = _resolvent(states.A, primal)
        poles = resolvent.poles
        if (known := concrete(poles)) is not None:
            rising = np.asarray(known)[np.argsort(abs(np.asarray(known)))]
            count = max(1, -(-int(near_band(rising, edges[1]).sum()) // _GRAIN)) * _GRAIN
            poles = to_device(rising[:count])
        _require_memory(states, len(poles) + SPARE_NODES)
        return cls(to_device(edges), poles, resolvent, accelerations)

    def rule(self, *others: Resolvent, times: int = 2) -> Rule:
        """For the core beside these models. Each pole counts twice, as a derivative needs."""
        poles = jnp.concatenate([self.poles, *(other.poles for other in others)])
        poles = jnp.repeat(jnp.where(jnp.isfinite(poles), poles, -1), times)
        blank = jnp.zeros(len(poles) // 2 + SPARE_NODES, self.edges.dtype)
        by_host = partial(on_host, partial(_padded_rule, len(blank)), Rule(blank, blank))
        fixed = lax.stop_gradient((poles, self.edges))
        return by_platform(*fixed, cpu=by_host, accelerator=_device_rule)

    def outputs(self, rule: Rule, rows: Harmonics) -> Harmonics:
        """The user's outputs from the core's."""
        if not self.accelerations:
            return rows
        plain, differentiated = jnp.split(rows, 2)
        return plain + times_s(rule.omega, differentiated)

    def response(self, rule: Rule, system: Factorised) -> Response:
        (A, C, channels), nodes = system.states, len(rule.omega)
        starts, owners = side_by_side(channels)
        x = system.reached(rule, starts)
        b = rule.roots[:, None] * at_every_node(starts, nodes)
        lacking = system.resolvent.correction(A, rule.omega, b, x)
        values = self.outputs(rule, applied(C, x))
        if self.accelerations:
            values -= applied(self.at_start(C), b * ~owners[0])
        C, x = lax.stop_gradient((C, x))
        sizes = abs(self.outputs(rule, applied(abs(C), abs(x))))
        return Response(values, self.outputs(rule, applied(C, lacking)), sizes)

    def at_start(self, C: Float[Array, "rows N"]) -> Float[Array, "outputs N"]:
        """A structure that starts moving has had no infinite acceleration: this takes that out."""
        return jnp.split(C, 2)[1]

    def seen(self, rule: Rule, system: Factorised) -> Harmonics:
        """The transpose of what each initial state gives: the dual of `reached`."""
        A, C, _ = system.states
        rows = rule.roots[:, None] * at_every_node(C.T, len(rule.omega))
        b = self.outputs(rule, rows.swapaxes(0, 3)).swapaxes(0, 3)
        return system.resolvent.solve(A.T, rule.omega, b, True)


def integral(left: Harmonics, right: Harmonics) -> Float[Array, "rows columns"]:
    """That of left rightᴴ over the band and its mirror image, over 2π."""
    return jnp.tensordot(left, right, 2 * [(1, 2, 3)], precision="highest")


def squares_by_channel(values: Harmonics, starts: Channels[Array | None]) -> Float[Array, "3"]:
    owners = side_by_side(starts)[1]
    return jnp.sum(jnp.where(owners, jnp.sum(values**2, axis=(0, 1, 2)), 0), axis=1)


@compiled()
def _device_rule(poles: Complex[Array, " N"], edges: Float[Array, "2"]) -> Rule:
    omega, weights = device_band_rule(poles, edges)
    return Rule(omega.astype(edges.dtype), jnp.sqrt(weights).astype(edges.dtype))


def _padded_rule(count: int, poles: np.ndarray, edges: np.ndarray) -> Rule:
    omega, weights = band_rule(poles.astype(complex), *edges.tolist())
    spare = (0, count - len(omega))
    padded = np.pad(omega, spare, "edge"), np.pad(np.sqrt(weights), spare)
    return Rule._make(x.astype(edges.dtype) for x in padded)


_resolvent = compiled()(Resolvent.of)


def _require_memory(states: StateSpace, nodes: int) -> None:
    columns = max(len(states.C), sum(column_counts(states.starts)))
    require_memory(
        _WORKING_COPIES * len(states.A) * nodes * columns * states.A.dtype.itemsize,
        f"The responses of {len(states.A) // 2} coordinates over the band",
        "Use fewer inputs, outputs and initial vectors, or a narrower band.",
    )
