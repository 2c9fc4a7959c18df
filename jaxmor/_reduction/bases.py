"""From a formula's balancings to bases that serve every order up to a width."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._equations.balancing import Balancing, Spectrum, balanced_values
from .._equations.dominant import dominant_bases
from .._gramians.blocks import Blocks
from .._jax import compiled
from .._jax.matrices import to_device
from .formulas import NAMES, TRIED_BY_BEST, named_formula
from .formulas.abstract import AbstractFormula, Bases
from .kept import after_kept
from .static import BesideStatic, StaticVectors, WithStaticGain, after_deflections

_stack = compiled()(lambda trees: jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees))


class OutputFit(eqx.Module):
    """What the outputs of a first-order balanced truncation are fitted for."""

    weights: Float[Array, "3"]  # of the channels
    static: bool = eqx.field(static=True)  # whether the static gain is to be exact


class NestedBases(NamedTuple):
    """The first r columns give the model of order r. All are in the core's coordinates."""

    leading: Bases
    complete: Bases | None  # exact at the full order, also for singular Gramians; None if narrower
    rank: Int[Array, ""]
    formula_index: Int[Array, ""]
    singular_values: Float[Array, " n"]
    spectra: tuple[Spectrum, Spectrum]  # without their vectors, and a value past the width
    output_fit: OutputFit | None = None


def nested_bases(
    blocks: Blocks, name: str, width: int, frozen: bool = False, static: bool = False
) -> NestedBases:
    """Those of one formula. For "best", those of all formulas, stacked."""
    formulas = map(named_formula, TRIED_BY_BEST if name == "best" else [name])
    vectors = _Vectors(width)
    each = [_of_formula(blocks, formula, vectors, frozen, static) for formula in formulas]
    return _stack(each) if name == "best" else each[0]


class _Vectors:
    """Finds a balancing's vectors once, however many formulas take them."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._found: dict[int, tuple[Balancing, NestedBases]] = {}  # holding one keeps its id

    def of(self, formula: AbstractFormula, right: Balancing, left: Balancing) -> NestedBases:
        width = formula.values_per_coordinate * self._width
        for side in (right, left):
            if id(side) not in self._found:
                self._found[id(side)] = side, _balanced_vectors(side, width)
        first, second = (self._found[id(side)][1] for side in (right, left))
        nested = first if left is right else _paired(first, second)
        return nested._replace(formula_index=to_device(np.array(NAMES.index(formula.name), "i4")))


def _of_formula(
    blocks: Blocks, formula: AbstractFormula, vectors: _Vectors, frozen: bool, static: bool
) -> NestedBases:
    if static:
        nested = _with_static_gain(blocks, formula, vectors)
    else:
        nested = vectors.of(formula, *formula.balance(blocks))
    if formula.first_order and (static or blocks.P.core.band is not None):
        nested = nested._replace(output_fit=OutputFit(blocks.P.weights, static))

    def finished(bases: Bases) -> Bases:
        V, W, Z = bases
        if frozen:
            (V, Z), W = lax.stop_gradient((V, Z)), formula.held_fixed(W, blocks)
        return Bases(V, W, W if Z is None else Z)

    if nested.complete is not None:
        complete = formula.complete_bases(nested.complete.V, blocks)
        nested = nested._replace(complete=finished(complete))
    V, W, _ = nested.leading
    return nested._replace(leading=finished(formula.bases(V, blocks.unweighted(W), blocks)))


def _with_static_gain(blocks: Blocks, formula: AbstractFormula, vectors: _Vectors) -> NestedBases:
    """The singular values stay those without the static gain."""
    if formula.one_sided:
        nested = vectors.of(formula, *formula.balance(blocks))
        V, added = after_deflections(blocks.P.core, nested.leading.V)
        return _lengthened(nested, Bases(V, V), added)
    if formula.first_order:
        nested = vectors.of(formula, *formula.balance(WithStaticGain(blocks.P, blocks.Q)))
    else:
        beside = BesideStatic(blocks.P, blocks.Q)
        right, left = formula.balance(beside)
        nested = vectors.of(formula, right, left)
        nested = _after_leads(beside.lead(right), beside.lead(left), nested)
    return nested._replace(singular_values=_values(formula.balance(blocks)[0]))


_values = compiled()(balanced_values)


@compiled()
def _after_leads(right: StaticVectors, left: StaticVectors, nested: NestedBases) -> NestedBases:
    count, (V, W, _) = jnp.minimum(right.count, left.count), nested.leading
    leading = Bases(after_kept(right.V, V, count), after_kept(left.W, W, count))
    return _lengthened(nested, leading, count)


@compiled()
def _lengthened(nested: NestedBases, leading: Bases, count: Int[Array, ""]) -> NestedBases:
    """With bases that have `count` more columns in front."""

    def shifted(spectrum: Spectrum) -> Spectrum:
        """With values for the deflections that tie with none."""
        index = jnp.arange(len(spectrum.values))
        apart = (1 + count - index) * jnp.where(spectrum.values[0] > 0, spectrum.values[0], 1)
        values = jnp.where(index < count, apart, jnp.roll(spectrum.values, count))
        uncertainty = jnp.where(index < count, 0, jnp.roll(spectrum.uncertainty, count))
        return spectrum._replace(values=values, uncertainty=uncertainty, rank=spectrum.rank + count)

    spectra = shifted(nested.spectra[0]), shifted(nested.spectra[1])
    return nested._replace(leading=leading, rank=nested.rank + count, spectra=spectra)


@compiled("width")
def _balanced_vectors(balancing: Balancing, width: int) -> NestedBases:
    """V = R X Σ^(-1/2) and W = S U Σ^(-1/2), for the SVD SᵀR = U Σ Xᵀ of the Gramians' factors."""
    n = len(balancing.P)
    *bases, spectrum = dominant_bases(balancing, min(width, n))
    leading = Bases(*(jnp.pad(basis, ((0, 0), (0, max(width - n, 0)))) for basis in bases))
    eye, spectrum = (
        jnp.eye(n, width, dtype=leading.V.dtype),
        spectrum._replace(right=None, left=None),
    )
    complete, values = Bases(eye, eye) if width >= n else None, balanced_values(balancing)
    return NestedBases(leading, complete, spectrum.rank, jnp.int32(0), values, (spectrum, spectrum))


@compiled()
def _paired(right: NestedBases, left: NestedBases) -> NestedBases:
    return right._replace(
        leading=Bases(right.leading.V, left.leading.W),
        rank=jnp.minimum(right.rank, left.rank),
        spectra=(right.spectra[0], left.spectra[1]),
    )
