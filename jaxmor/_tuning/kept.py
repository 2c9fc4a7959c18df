"""Refining a model that has kept modes: those stay, and the rest is refined on its own."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import restore_bases, restore_norms
from .._errors import ArgumentError, UnstableError
from .._gramians.solved import CoreGramians
from .._jax import concrete, raise_if
from .._reduction.analysis import errors_of
from .._reduction.bound import Sizes, bound
from .._reduction.kept import fitted_to, kept_model, side_by_side_with
from .._reduction.reduce import with_rigid_count
from .._reduction.result import PerProjection, Reduction
from .._reduction.state.projection import with_both_outputs
from .._reduction.truncation import kept_coordinates
from .._systems.channels import DRIVE_NAMES
from .._systems.second_order import (
    MATRIX_NAMES,
    SecondOrderSystem,
    drives,
    replace,
    some_coordinates,
)
from .._systems.split import each_part
from .result import Tuning


def around_kept_modes(
    improved: Callable[[Reduction], Tuning], solved: CoreGramians, initial: Reduction, sizes: Sizes
) -> Tuning:
    """`improved` for the coordinates after the kept ones, with the core's kept modes put back."""
    observed, core = solved.observed, solved.observed.core
    kept, held = core.kept, kept_coordinates(core)
    if kept is None:
        return improved(initial)
    traced = ArgumentError(
        "Under jit or vmap, refine takes only rigid-body modes that D does not couple to the rest. "
        "Call it outside."
    )
    coupled = bool(concrete(kept.coupled) or False)
    errors = errors_of(observed, initial.model, foreign=True)[0]
    errors = raise_if(errors, kept.coupled != coupled, traced)
    first = bound(errors, sizes)
    unfit = UnstableError(
        "refine needs a stable reduction that keeps this system's rigid-body and other kept "
        'modes. Reduce this system with formula="state" first.'
    )
    first = raise_if(first, ~jnp.isfinite(first), unfit)
    norms, estimated = restore_norms(core, observed.norms), solved.embedding.estimated
    initial = dataclasses.replace(initial, errors=errors, norms=norms, estimated=estimated)

    tuning = improved(_without_leading(initial, held))
    rest, own = tuning.reduction, kept_model(core, kept)
    # Only where a damper couples the two parts can the initial model be the better one.
    if coupled and not tuning.bound < first:
        return Tuning(initial, first, jnp.minimum(tuning.history, first), None)

    def joined(part: SecondOrderSystem) -> SecondOrderSystem:
        if not jax.tree.leaves(drives(part)):
            return part
        if coupled:
            part = with_both_outputs(part)
        return side_by_side_with(own.model, _with_room(part, held), kept.held)

    def led_by(basis: Float[Array, "n width"], bases: PerProjection) -> PerProjection:
        def one(others: Array, whole: Array) -> Array:
            return jnp.hstack([basis[:, :held], others]) if whole.shape[1] else others

        return jax.tree.map(one, bases, initial.V)

    V, W = restore_bases(solved.embedding, own.V, own.W)
    Vv = jax.tree.map(jnp.zeros_like, rest.V) if rest.Vv is None and coupled else rest.Vv
    result = dataclasses.replace(
        rest,
        model=with_rigid_count(each_part(joined, rest.model), core),
        V=led_by(V, rest.V),
        W=led_by(W, rest.W),
        Vv=None if Vv is None else led_by(restore_bases(solved.embedding, own.Vv, own.W)[0], Vv),
        rank=jax.tree.map(lambda rank, V: rank + held * (V.shape[1] > 0), rest.rank, initial.V),
    )
    return Tuning(result, tuning.bound, jnp.minimum(tuning.history, first), None)


def _without_leading(reduction: Reduction, count: int) -> Reduction:
    def trailing(part: SecondOrderSystem) -> SecondOrderSystem:
        return replace(some_coordinates(part, slice(count, None)), rigid_modes=None)

    V, W, Vv = jax.tree.map(lambda x: x[:, count:], (reduction.V, reduction.W, reduction.Vv))
    rank = jax.tree.map(lambda rank: jnp.maximum(rank - count, 0), reduction.rank)
    model = each_part(trailing, reduction.model)
    return dataclasses.replace(reduction, model=model, V=V, W=W, Vv=Vv, rank=rank)


def _with_room(model: SecondOrderSystem, count: int) -> SecondOrderSystem:
    """With so many empty coordinates at its end."""
    size, matrices = model.order + count, {}
    for name in MATRIX_NAMES:
        if (matrix := getattr(model, name)) is not None:
            matrix = matrix if name[0] == "C" else fitted_to(matrix.T, size).T
            matrices[name] = matrix if name in DRIVE_NAMES else fitted_to(matrix, size)
    return replace(model, **matrices)
