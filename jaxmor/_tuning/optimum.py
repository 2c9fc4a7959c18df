"""A reduction at an H2 optimum: each model to first order, through the iteration, and back."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core import restore_errors
from .._gramians.solved import CoreGramians
from .._jax import concrete, either, epsilon, is_traced
from .._reduction.bases import OutputFit
from .._reduction.padding import padded_widths
from .._reduction.projection import Projection
from .._reduction.result import Reduction
from .._reduction.state.outputs import with_outputs_for
from .._reduction.state.projection import as_projection, with_both_outputs
from .._reduction.state.second_order import second_order
from .._reduction.truncation import restored
from .._systems.channels import DRIVE_NAMES, Channels, column_counts
from .._systems.second_order import drives, replace
from .._systems.split import SplitSystem, each_part, parts
from .fixed_point import iterate_to_optimum
from .progress import progress_bar
from .starts import first_order, truncations

# What the way back to second order may lose before an optimiser is called in: a share of the error,
# and a power of eps of the norm for its rounding.
_LOST_SHARE, _LOST_POWER = 0.01, 0.375


def at_optimum(
    solved: CoreGramians,
    reduction: Reduction,
    sizes: Float[Array, "3"],
    steps: int,
    patience: int,
    label: str | None,
) -> tuple[Reduction, Float[Array, " steps"], list[bool]]:
    """Of a reduction whose errors are current. Also the least bound after each step, and which
    parts are left short of an optimum because that has no second-order form."""
    observed, split = solved.observed, isinstance(reduction.model, SplitSystem)
    models = list(parts(reduction.model))[: 3 if split else 1]
    traced = is_traced((observed, models, sizes))
    widths = padded_widths([m.order for m in models], observed.core.system.order, not traced)
    of_first_order, history = reduction.Vv is not None, [sizes[:0]]
    reduction = _with_velocities(reduction)
    unfinished = [model.order > 0 for model in parts(reduction.model)]

    for index, (model, width) in enumerate(zip(models, widths, strict=True)):
        # With fewer coordinates than input columns, no first-order model has a second-order form.
        columns = sum(column_counts(drives(model)))
        if not 0 < columns <= model.order:
            continue
        channel, counted = index if split else None, np.array(column_counts(drives(model))) > 0
        # A part of a split model has one channel, and is improved even if that has size zero.
        own_sizes = (jnp.where(sizes > 0, sizes, 1) if split else sizes) * counted
        weights = (own_sizes / jnp.max(own_sizes)) ** 2
        leading, weighted = truncations(
            solved, jnp.nan_to_num(weights), channel, model.order, width
        )
        guesses, reached = [first_order(observed, model, width), weighted], []
        for guess in guesses if of_first_order else [*guesses, leading]:
            with progress_bar(steps, None if traced else label) as bar:
                last, found, taken = jax.block_until_ready(
                    iterate_to_optimum(observed, guess, own_sizes, bar, steps, patience)
                )
            before, no = jnp.stack(reduction.errors), np.array(False)
            form = second_order(last.projected, last.rank, model.order, counted, no, no)
            if reduction.match_static and counted[0]:
                form = with_outputs_for(
                    OutputFit(jnp.nan_to_num(weights), True), observed.core, form
                )
            projection = as_projection(observed, form, last.V, last.W)
            errors = restore_errors(observed.core, projection.errors, projection.stable)
            projection = restored(projection._replace(errors=errors), solved.embedding, model.order)
            reduction = _if_better(reduction, projection, channel, counted, own_sizes)
            # The way back to second order rounds, so the returned model has the last word.
            bounds = jnp.where(counted, found + jnp.stack(observed.core.lost), before) @ sizes
            bounds = jnp.clip(bounds, jnp.stack(reduction.errors) @ sizes, before @ sizes)
            history.append(_steps_taken(bounds, taken))
            reached.append(found[-1] + jnp.stack(observed.core.lost))
        short = columns > 1 and _falls_short(reduction, jnp.stack(reached), own_sizes)
        unfinished[index] = short

    history.append((jnp.stack(reduction.errors) @ sizes)[None])
    reduction = dataclasses.replace(reduction, differentiable=jnp.array(False))
    return reduction, jnp.hstack(history), unfinished if split else 3 * unfinished[:1]


def _falls_short(
    reduction: Reduction, reached: Float[Array, "guesses 3"], sizes: Float[Array, "3"]
) -> bool:
    """Whether the way back is known to have lost more than rounding does."""
    allowed = (1 + _LOST_SHARE) * reached
    allowed += epsilon(sizes) ** _LOST_POWER * jnp.stack(reduction.norms)
    known = concrete(jnp.stack(reduction.errors) @ sizes > jnp.min(allowed @ sizes))
    return known is not None and bool(known)


def _steps_taken(bounds: Float[Array, " steps"], taken: Int[Array, ""]) -> Array:
    known = concrete(taken)
    return bounds if known is None else bounds[: int(known)]


def _with_velocities(reduction: Reduction) -> Reduction:
    """With zeros for whichever of C, Cv and Vv it lacks."""
    Vv = jax.tree.map(jnp.zeros_like, reduction.V) if reduction.Vv is None else reduction.Vv
    return dataclasses.replace(
        reduction, model=each_part(with_both_outputs, reduction.model), Vv=Vv
    )


def _if_better(
    reduction: Reduction,
    projection: Projection,
    channel: int | None,
    counted: Bool[np.ndarray, "3"],
    sizes: Float[Array, "3"],
) -> Reduction:
    """With this projection for one channel, or for all, if that lowers the bound."""
    old = jnp.stack(reduction.errors)
    new = jnp.where(counted, jnp.stack(projection.errors), old)
    better = projection.stable & (sizes @ new < sizes @ old)

    def placed(new: PyTree, old: PyTree) -> PyTree:
        if channel is None:
            return either(better, new, old)
        return Channels(*(either(better, new, x) if c == channel else x for c, x in enumerate(old)))

    absent = {name: None for name, used in zip(DRIVE_NAMES, counted, strict=True) if not used}
    model = replace(projection.model, **absent)
    if channel is None:
        model = placed(model, reduction.model)
    else:
        model = SplitSystem(*placed(model, parts(reduction.model)))
    names = ("V", "Vv", "W", "rank")
    fields = {name: placed(getattr(projection, name), getattr(reduction, name)) for name in names}
    errors = Channels(*either(better, new, old))
    return dataclasses.replace(reduction, model=model, errors=errors, **fields)
