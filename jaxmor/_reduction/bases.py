"""From a formula's balancings to bases that serve every order up to a width."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._equations.balancing import Balancing, Spectrum, balanced_values
from .._equations.dominant import dominant_bases
from .._gramians.blocks import Blocks
from .._jax import compiled
from .formulas import NAMES, TRIED_BY_BEST, named_formula
from .formulas.abstract import AbstractFormula, Bases
from .kept import after_kept
from .static import BesideStatic, Lead, WithStaticGain, after_deflections

_stack = compiled()(lambda trees: jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees))


class Aim(eqx.Module):
    """What the outputs of a model of the whole state are fitted for."""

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
    aim: Aim | None = None


def nested_bases(
    blocks: Blocks, name: str, width: int, frozen: bool = False, static: bool = False
) -> NestedBases:
    """Those of one formula. For "best", those of all formulas, stacked."""
    if name == "best":
        return _stack([nested_bases(blocks, each, width, frozen, static) for each in TRIED_BY_BEST])
    formula = named_formula(name)
    nested = _statically_exact(blocks, formula, width) if static else _plain(blocks, formula, width)
    if formula.whole_state and (static or blocks.P.core.band is not None):
        nested = nested._replace(aim=Aim(blocks.P.weights, static))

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


def _plain(blocks: Blocks, formula: AbstractFormula, width: int) -> NestedBases:
    return _of_balancings(*formula.balance(blocks), formula, width)


def _of_balancings(
    right: Balancing, left: Balancing, formula: AbstractFormula, width: int
) -> NestedBases:
    index, width = NAMES.index(formula.name), formula.values_per_unknown * width
    return _balanced_vectors(right, None if left is right else left, index, width)


def _statically_exact(blocks: Blocks, formula: AbstractFormula, width: int) -> NestedBases:
    """The singular values stay those without the static gain."""
    if formula.one_sided:
        nested = _plain(blocks, formula, width)
        V, added = after_deflections(blocks.P.core, nested.leading.V)
        return _lengthened(nested, Bases(V, V), added)
    if formula.whole_state:
        nested = _plain(WithStaticGain(blocks.P, blocks.Q), formula, width)
    else:
        beside = BesideStatic(blocks.P, blocks.Q)
        right, left = formula.balance(beside)
        nested = _of_balancings(right, left, formula, width)
        nested = _after_leads(beside.lead(right), beside.lead(left), nested)
    return nested._replace(singular_values=_values(formula.balance(blocks)[0]))


_values = compiled()(balanced_values)


@compiled()
def _after_leads(right: Lead, left: Lead, nested: NestedBases) -> NestedBases:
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
def _balanced_vectors(
    right: Balancing, left: Balancing | None, index: int, width: int
) -> NestedBases:
    """V = R X Σ^(-1/2) and W = S U Σ^(-1/2), for the SVD SᵀR = U Σ Xᵀ of the Gramians' factors."""
    n = len(right.P)
    V, W, first = dominant_bases(right, min(width, n))
    _, W, second = (V, W, first) if left is None else dominant_bases(left, min(width, n))
    leading = Bases(*(jnp.pad(basis, ((0, 0), (0, max(width - n, 0)))) for basis in (V, W)))
    eye = jnp.eye(n, width, dtype=V.dtype)
    first, second = (side._replace(right=None, left=None) for side in (first, second))
    rank, complete = jnp.minimum(first.rank, second.rank), Bases(eye, eye) if width >= n else None
    values = balanced_values(right)
    return NestedBases(leading, complete, rank, jnp.int32(index), values, (first, second))
