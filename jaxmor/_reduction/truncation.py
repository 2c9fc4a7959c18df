"""Balanced truncation: the order, the bases, the projection, and the way back to the user."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from .._core import Core, Embedding, restore_bases
from .._core.threads import with_threads_for
from .._equations.balancing import resolution
from .._errors import ArgumentError
from .._gramians.blocks import Blend, Blocks
from .._gramians.norms import ObservedCore
from .._gramians.outputs import OutputWeights, Weighted
from .._gramians.solved import CoreGramians
from .._jax import compiled, concrete, warn
from .._systems.channels import Channels, column_counts
from .._systems.second_order import SecondOrderSystem, drives, replace, some_coordinates
from .bases import NestedBases, nested_bases
from .formulas import NAMES, named_formula
from .padding import padded_widths
from .projection import Projection, best_bases, project, unweighted
from .state.projection import project_state

_MOST_IDLE = 256  # coordinates past a compression's own, which cost dense work and add nothing


class Plan(NamedTuple):
    """One projection: the Gramian that it balances, where it cuts, and its channel."""

    blend: Blend
    order: int | None
    tol: float | None
    channel: int | None = None  # None for all three
    static: bool = False  # whether it matches the input's static gain


def truncate(
    gramians: CoreGramians,
    plans: list[Plan],
    formula: str,
    freeze_bases: bool,
    output_weights: OutputWeights,
) -> list[Projection]:
    """A projection for each plan, with its bases in the user's coordinates."""
    size = gramians.observed.core.system.order
    return with_threads_for(size, _truncate, gramians, plans, formula, freeze_bases, output_weights)


def _truncate(
    gramians: CoreGramians,
    plans: list[Plan],
    formula: str,
    freeze_bases: bool,
    output_weights: OutputWeights,
) -> list[Projection]:
    observed = gramians.observed
    each_blocks = gramians.blocks([plan.blend for plan in plans], output_weights)
    orders = [_order(*pair, formula) for pair in zip(plans, each_blocks, strict=True)]
    known = concrete([_spectra(blocks, formula) for blocks in each_blocks]) is not None
    widths = padded_widths(orders, observed.core.system.order, known)
    projections = []
    for plan, blocks, order, width in zip(plans, each_blocks, orders, widths, strict=True):
        bases = nested_bases(blocks, formula, width, freeze_bases, plan.static)
        channel = plan.channel
        counted = np.ones(3, bool) if channel is None else np.arange(3) == channel
        projection = with_threads_for(
            width, model_of_order, observed, bases, formula, order, counted, blocks.weighted
        )
        _warn_of_padding(projection, order, channel, kept_coordinates(observed.core))
        projections.append(restored(projection, gramians.embedding, order))
    return projections


def model_of_order(
    observed: ObservedCore,
    bases: NestedBases,
    formula: str,
    order: Int[Array, ""] | int,
    counted: Bool[ArrayLike, "3"],
    weighted: Weighted | None = None,
) -> Projection:
    """For the `counted` channels, in the core's coordinates and padded to the bases' width."""
    if weighted is not None:
        projection = model_of_order(weighted.observed, bases, formula, order, counted)
        return unweighted(observed, projection, weighted.weights)
    if formula == "best":
        bases = best_bases(observed, bases, order, counted)
    if named_formula(formula).first_order:
        return project_state(observed, bases, order, counted)
    return project(observed, bases, order)


def least_order(system: SecondOrderSystem, formula: str, channel: int | None) -> int:
    """First-order truncation needs a coordinate for each input column, short of the full order."""
    if not named_formula(formula).first_order:
        return 0
    counts = column_counts(drives(system))
    return min(sum(counts) if channel is None else counts[channel], system.order)


@compiled("formula")
def empty_projection(core: SecondOrderSystem, embedding: Embedding, formula: str) -> Projection:
    """That of a channel which nothing drives."""
    model = replace(some_coordinates(core, slice(0)), B=None, X0=None, V0=None)
    none, yes = jnp.zeros((core.order, 0), core.M.dtype), jnp.array(True)
    (V, W), errors = restore_bases(embedding, none, none), Channels(*jnp.zeros(3, none.dtype))
    chosen = named_formula(formula)
    index, Vv = jnp.int32(NAMES.index(chosen.name)), V if chosen.first_order else None
    return Projection(model, V, W, errors, yes, jnp.int32(0), yes, none[0], index, Vv)


def _spectra(blocks: Blocks, formula: str) -> list[tuple[Array, Array]]:
    balancings = named_formula(formula).balance(blocks)
    return [(balancing.spectrum.values, balancing.spectrum.rank) for balancing in balancings]


def _order(plan: Plan, blocks: Blocks, formula: str) -> int:
    """The one asked for, or how many singular values reach `tol` times the largest."""
    core = blocks.P.core
    if (tol := plan.tol) is None:
        check_room(plan, core, formula)
        return plan.order or 0
    spectra = concrete(_spectra(blocks, formula))
    if spectra is None:
        raise ArgumentError(
            "tol chooses the order from values, and under jit or vmap shapes cannot depend on "
            "values. Reduce once outside with tol, then pass its .order as order."
        )
    values, rank = np.asarray(spectra[0][0]), min(int(rank) for _, rank in spectra)
    wanted = int(np.sum((values >= tol * values[0]) & (values > 0)))
    if values[0] > 0 and (wanted > rank or tol < resolution(values)):
        floor = max(resolution(values), values[min(rank, wanted - 1)] / values[0] * (wanted > rank))
        warn(
            f"tol={tol:g} is below what these Gramians resolve, about {floor:.0e}. Only the {rank} "
            "singular values that stand clear of rounding are kept."
        )
    added = plan.static * column_counts(drives(core.system)).input
    order = -(
        -min(wanted + added, max(rank, added)) // named_formula(formula).values_per_coordinate
    )
    order = order and max(order, least_order(core.system, formula, plan.channel))
    return min(order + kept_coordinates(core), core.system.order)


def kept_coordinates(core: Core) -> int:
    """How many coordinates the kept modes take; under `jit`, at least."""
    if core.kept is None:
        return 0
    known = concrete(core.kept.held)
    return core.kept.slow if known is None else int(known)


def check_room(plan: Plan, core: Core, formula: str) -> None:
    held = kept_coordinates(core)
    order, columns = plan.order or 0, least_order(core.system, formula, plan.channel)
    inputs = column_counts(drives(core.system)).input
    if order > core.system.order + _MOST_IDLE:
        raise ArgumentError(
            f"The order {order} is far above the {core.system.order} coordinates of the "
            "compression, which already meets Krylov's tol. Ask for at most that many, or lower "
            "that tol."
        )
    if plan.static and order < (least := min(held + max(inputs, columns), core.system.order)):
        raise ArgumentError(
            f"match_static takes a coordinate for each of the {inputs} inputs"
            + f", beside the {held} of the modes that are kept exactly" * (held > 0)
            + f". Ask for an order of at least {least}, not {order}."
        )
    if not held or order == held or order >= min(held + columns, core.system.order):
        return
    coupled = core.kept is not None and held > core.kept.slow > 0
    raise ArgumentError(
        f"The modes that are kept exactly{', with what D couples to them,' * coupled} take {held} "
        f"coordinates{' in every channel' * (plan.channel is not None)}, which count towards the "
        "order"
        + f', and formula="{formula}" needs one more for each input column' * (columns > 0)
        + f". Ask for at least {min(held + columns, core.system.order)}, not {order}."
    )


@compiled("order")
def restored(projection: Projection, embedding: Embedding, order: int) -> Projection:
    """Without its padding, and with its bases in the user's coordinates."""
    V, W, Vv = jax.tree.map(lambda x: x[:, :order], (projection.V, projection.W, projection.Vv))
    Vv = None if Vv is None else restore_bases(embedding, Vv, W)[0]
    V, W = restore_bases(embedding, V, W)
    return projection._replace(
        model=some_coordinates(projection.model, slice(order)), V=V, W=W, Vv=Vv
    )


def _warn_of_padding(projection: Projection, order: int, channel: int | None, held: int) -> None:
    """A channel that moves only the kept modes is common, and gets no warning."""
    known = concrete((projection.rank, projection.stable))
    if known is None or not np.asarray(known[1]):
        return
    if (rank := int(known[0])) < order and not 0 < held == rank:
        whose = "the" if channel is None else f"the {Channels._fields[channel]} channel's"
        warn(
            f"The order {order} is above {whose} numerical rank, {rank}. The other {order - rank} "
            f"coordinates are idle: order={rank} gives the same response."
        )
