"""Bases that start with the inputs' static deflections, which makes the static gain exact.

The deflections S go first, with the left vectors Q S. What remains of P and Q beside the two is
balanced as ever. That is the limit of balancing P + γ S Sᵀ for a large γ. First-order balanced
truncation would lose the pairing of its states that way, and changes its outputs instead: see
`state/outputs.py`.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core import Core
from .._core.band import InBand
from .._core.state_space import POSITIONS
from .._equations.balancing import Balancing, Spectrum, resolution
from .._equations.cholesky import Factored, factored
from .._equations.ridge import ridge_solve
from .._gramians.blocks import Blocks
from .._jax import compiled, epsilon, lapack
from .formulas.abstract import Basis

_GAIN_RIDGE = 0.875  # a power of eps: just above rounding, and enough for dependent inputs
_GAIN_PASSES = 3  # each takes out most of what the ridge left of the last
_METRIC_RIDGE = 0.625  # a power of eps: well above Q's rounding, and small beside what is seen
_DEPENDENT = 1.6  # a power of eps: the squared share of a column that rounding may leave of it


class StaticVectors(NamedTuple):
    """Wᵀ V = I for the first `count` columns. Dependent inputs leave the others zero."""

    V: Basis
    W: Basis
    count: Int[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]
    largest: Float[Array, ""]  # what stands for their largest singular value


@dataclass
class BesideStatic(Blocks):
    """Blocks whose balancings leave the static deflections out."""

    _leads: list[tuple[Balancing, StaticVectors]] = field(default_factory=list)

    def lead(self, balancing: Balancing) -> StaticVectors:
        return next(lead for made, lead in self._leads if made is balancing)

    def _balanced(self, P: Factored, Q: Factored) -> Balancing:
        lead, *rest = _deflated(self.P.core, P, Q)
        balancing = super()._balanced(*rest)
        balancing = balancing._replace(spectrum=_above_noise(balancing.spectrum, lead), probe=None)
        self._leads.append((balancing, lead))
        return balancing


class WithStaticGain(Blocks):
    """First-order Gramians, to which the frequencies below a band are added as one, at 0."""

    def balance(self, P: Factored, Q: Factored) -> Balancing:
        core, weight = self.P.core, self.P.weights[0]
        if core.band is not None:
            P, Q = _with_zero_frequency(core, core.band, P.matrix, Q.matrix, weight)
        return super().balance(P, Q)


@compiled()
def _with_zero_frequency(
    core: Core, band: InBand, P: Array, Q: Array, weight: Float[Array, ""]
) -> tuple[Factored, Factored]:
    (A, C, _), share = core.factorised(band).states, band.edges[0] / jnp.pi
    reached = static_states(core)
    seen = lapack.solve(A.T, C[: len(C) // 2].T if band.accelerations else C.T)
    return factored(P + weight * share * reached @ reached.T), factored(Q + share * seen @ seen.T)


def static_states(core: Core) -> Float[Array, "N inputs"]:
    """Where the stable part comes to rest under each constant input."""
    A, _, (B, *_) = core.states
    A = jnp.where(core.defect == 0, A, jnp.eye(len(A), dtype=A.dtype))
    first = lapack.solve(-A, B)
    return first + lapack.solve(-A, B + A @ first)


def with_gain(
    C: Float[Array, "outputs R"],
    shapes: Float[Array, "R inputs"],
    duals: Float[Array, "inputs R"],
    gain: Float[Array, "outputs inputs"],
) -> Float[Array, "outputs R"]:
    """C, changed along the rows of `duals` so that C @ shapes is the gain."""
    rows = ridge_solve(duals @ shapes, duals, _GAIN_RIDGE)
    for _ in range(_GAIN_PASSES):
        C += (gain - C @ shapes) @ rows
    return C


def _deflections(core: Core) -> Float[Array, "n inputs"]:
    S = static_states(core)[POSITIONS::2] / core.frequencies[:, None]
    return S if core.kept is None else core.kept.beside_right(S)


@compiled()
def after_deflections(core: Core, V: Basis) -> tuple[Basis, Int[Array, ""]]:
    """For a one-sided projection, which needs each resonance's own shape, so V is not deflated.

    The deflections and then V, made orthogonal in energy; and how many more columns that has.
    """
    both, count = _orthonormal(jnp.hstack([_deflections(core), V]), jnp.diag(core.frequencies**2))
    return both[:, : V.shape[1]], count - jnp.sum(V.any(axis=0), dtype=count.dtype)


@compiled()
def _deflated(core: Core, P: Factored, Q: Factored) -> tuple[StaticVectors, Factored, Factored]:
    S = _deflections(core)
    # A deflection that the outputs hardly see still needs a left vector.
    sizes, eps = abs(jnp.diagonal(lax.stop_gradient(Q.matrix))), epsilon(S)
    floor = jnp.where(sizes.any(), eps * jnp.max(sizes), 1)
    metric = Q.matrix + jnp.diag(eps**_METRIC_RIDGE * (sizes + floor))
    V, count = _orthonormal(S, metric)
    W = metric @ V

    def beside(block: Factored, right: Basis, left: Basis) -> Factored:
        def cut(x: Array) -> Array:
            return x - right @ (left.T @ x)

        return Factored(cut(cut(block.matrix).T), lax.stop_gradient(cut(block.factor)), block.rank)

    squared_values = abs(jnp.sum(W * (P.matrix @ W), axis=0))
    squared_values += jnp.where(squared_values.any(), eps * jnp.max(squared_values), 1)
    scales = squared_values**0.25
    lead = StaticVectors(V * scales, W / scales, count, lax.stop_gradient(jnp.max(scales) ** 2))
    return lead, beside(P, V, W), beside(Q, W, V)


def _orthonormal(S: Basis, metric: Float[Array, "n n"]) -> tuple[Basis, Int[Array, ""]]:
    """By Gram and Schmidt, whose result moves smoothly. Dependent columns go last, as zeros."""

    def square(column: Array) -> Array:
        return column @ (metric @ column)

    def add(carry: tuple[Basis, Array], column: Array) -> tuple[tuple[Basis, Array], None]:
        (V, count), peak = carry, lax.stop_gradient(jnp.max(abs(column)))
        rest = column = column / jnp.where(peak > 0, peak, 1)
        for _ in range(2):
            rest -= V @ (V.T @ (metric @ rest))
        new = square(rest) > epsilon(S) ** _DEPENDENT * square(column)
        unit = new * rest / jnp.sqrt(jnp.where(new, square(rest), 1))
        return (V.at[:, count].set(unit), count + new), None

    return lax.scan(add, (jnp.zeros_like(S), jnp.int32(0)), S.T)[0]


@compiled()
def _above_noise(spectrum: Spectrum, lead: StaticVectors) -> Spectrum:
    """What the deflation leaves of the leading directions is rounding."""
    resolved = jnp.sum(spectrum.values > resolution(spectrum.values) * lead.largest)
    most = jnp.minimum(resolved, len(spectrum.values) - lead.count)
    return spectrum._replace(rank=jnp.minimum(spectrum.rank, most).astype(jnp.int32))
