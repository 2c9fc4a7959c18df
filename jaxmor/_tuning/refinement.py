"""Improving a reduced model at the same order."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from .._core import Solver, restore_norms
from .._core.accelerations import able_to_compare
from .._core.state_space import standardised
from .._dynamics.standard_form import standard_form
from .._errors import ArgumentError, UnstableError
from .._gramians.gramians import Gramians, solve_or_reuse
from .._gramians.norms import ObservedCore
from .._gramians.solved import CoreGramians
from .._jax import compiled, either, raise_if, raise_one_of, require_count
from .._reduction.analysis import errors_of, require_same_ports
from .._reduction.bound import Size, Sizes, bound
from .._reduction.output_errors import output_errors_of
from .._reduction.result import Reduction, with_labels_of
from .._systems.band import BandLike
from .._systems.channels import DRIVE_NAMES, Channels
from .._systems.defects import DEFECT_ERRORS
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.split import SplitSystem, System, as_single, each_part, parts
from .descent import Optimizer, descend, log_bound
from .drives import with_best_drives, with_static_gain
from .kept import around_kept_modes
from .optimum import at_optimum
from .result import Tuning, sizes_to_tune_for

Changes = dict[str, Array]
AllChanges = Changes | Channels[Changes]
Assessed = tuple[System, Channels[Array]]  # a model and its errors

_QUASI_NEWTON = optax.lbfgs()


def refine(
    system: System,
    reduction: Reduction,
    *,
    u_norm: Size = None,
    z0: Size = None,
    w0: Size = None,
    optimal: bool | None = None,
    optimizer: Optimizer | None = None,
    steps: int = 200,
    patience: int = 30,
    progress: bool = True,
    solver: Solver | None = None,
    gramians: Gramians | None = None,
    keep_unstable: bool = False,
    band_hz: BandLike = None,
) -> Tuning:
    """Lower the bound of a stable reduction, at the same order, as far as an H2 optimum.

    If `optimal`, a two-sided fixed-point iteration takes the model to a local minimum of the bound.
    If not, only the reduced B, X0 and V0 change: to the best ones, by linear least squares. After
    either, an `optimizer` moves every matrix but M through stable models. A static gain that
    was matched stays exact.

    Args:
        system: The full model.
        reduction: A stable reduction of it, to start from.
        u_norm: The input's size, as for `Reduction.bound`. If none of `u_norm`, `z0` and `w0` is
            given, each channel has size 1.
        z0: One coefficient for each column of X0.
        w0: One coefficient for each column of V0.
        optimal: Whether to iterate to an H2 optimum. The model then takes the form that
            `formula="state"` gives: no symmetry, a Cv, and a `lift` that needs velocities. None
            does so for a reduction that has this form already.
        optimizer: An optax optimiser, such as `optax.adam(0.02)`, or None.
        steps: The most steps of the iteration from each initial model, and of the optimiser.
        patience: Stop after this many steps without progress.
        progress: Show a bar on stderr, if the steps take over two seconds.
        solver: For the Gramians. None picks one.
        gramians: The result of `gramians(system)`, to reuse in place of a `solver`.
        keep_unstable: As for `reduce`.
        band_hz: As for `reduce`. None takes the reduction's own band.

    Returns:
        A `Tuning` that is never worse than `reduction`, with its errors computed anew. V and W are
            those of the optimum, and else stay as they were.

    Raises:
        ArgumentError: If `reduction` is no `Reduction`, or another argument is invalid.
        UnstableError: If the system or the reduction is unstable.
        ModelError: If the system is invalid, or its inputs, outputs, initial subspaces or precision
            do not fit the reduction's.
        SolverError: If the solver does not apply or does not converge.
        TooLargeError: If the Gramians cannot fit in memory.
    """
    if not isinstance(reduction, Reduction):
        raise ArgumentError(
            f"refine takes the result of jm.reduce, got {type(reduction).__name__}."
        )
    if optimal not in (None, True, False):
        raise ArgumentError(f"optimal must be True, False or None, got {optimal!r}.")
    single = as_single(system)
    require_same_ports(single, reduction.model)
    sizes = sizes_to_tune_for(system, u_norm, z0, w0)
    single = able_to_compare(single, reduction.model)
    band_hz = reduction.band_hz if band_hz is None else band_hz
    solved = solve_or_reuse(
        single,
        solver,
        gramians,
        True,
        keep_unstable,
        band_hz,
        np.inf if reduction.slow_modes else 0,
    )
    core, label = solved.observed.core, "Refining" if progress else None

    def improved(start: Reduction) -> Tuning:
        return _refine(solved, start, sizes, optimal, optimizer, steps, patience, label)

    model = core.with_own_outputs(reduction.model)
    reduction = dataclasses.replace(reduction, model=model, band_hz=solved.band_hz)
    tuning = around_kept_modes(improved, solved, reduction, sizes)
    refined = tuning.reduction
    each = output_errors_of(solved, refined.model, refined.errors, refined.norms)
    model = core.with_users_outputs(refined.model)
    reduction = with_labels_of(
        system, dataclasses.replace(refined, model=model, output_errors=each)
    )
    return dataclasses.replace(tuning, reduction=reduction)


def _refine(
    solved: CoreGramians,
    reduction: Reduction,
    sizes: Sizes,
    optimal: bool | None,
    optimizer: Optimizer | None,
    steps: int,
    patience: int,
    label: str | None,
) -> Tuning:
    """For a model of the core's stable part."""
    observed, static = solved.observed, reduction.match_static

    def assessed(model: System) -> Assessed:
        return model, errors_of(observed, model)[0]

    def fitted(current: Assessed) -> Assessed:
        model = each_part(lambda part: with_best_drives(observed, part, static), current[0])
        return _better_drives(current, assessed(model))

    start = raise_one_of(assessed(reduction.model), observed.core.defect, DEFECT_ERRORS)
    unstable = UnstableError(
        'refine needs a stable reduction to start from. Reduce with formula="state" first.'
    )
    first = bound(start[1], sizes)
    best = raise_if(start, ~jnp.isfinite(first), unstable)

    movable = [part.order > 0 for part in parts(reduction.model)]
    if reduction.Vv is not None if optimal is None else optimal:
        counts = require_count("steps", steps), require_count("patience", patience)
        current = dataclasses.replace(reduction, model=best[0], errors=best[1])
        weights = jnp.array(sizes).astype(first.dtype)
        reduction, bounds, unfinished = at_optimum(solved, current, weights, *counts, label)
        best, history = (reduction.model, reduction.errors), lax.cummin(jnp.append(first, bounds))
        if optimizer is None:
            # In a band, or with static gain matching, the iteration only ends near an optimum.
            near = static or solved.band_hz is not None
            optimizer, movable = _QUASI_NEWTON, movable if near else unfinished
    else:
        best = fitted(best)
        history = jnp.stack([first, bound(best[1], sizes)])

    if optimizer is not None and any(movable):
        # Steps are measured against the present relative error, so one learning rate suits all.
        reach = jnp.minimum(history[-1] / bound(observed.norms, sizes), 1)
        origin = Channels(*map(_no_change, parts(best[0]), movable))
        origin = origin if isinstance(best[0], SplitSystem) else origin.input
        arguments = observed, best[0], jnp.nan_to_num(reach), sizes
        loss = _static_loss if static else _loss
        changes, descent = descend(loss, origin, arguments, optimizer, steps, patience, label)
        winner = jax.tree.map(lambda x: x[0], changes)
        moved = _changed(best[0], winner, arguments[2])
        moved = fitted(assessed(_matching_static_gain(observed, moved) if static else moved))
        last = bound(moved[1], sizes)
        best = either(last < history[-1], moved, best)
        history = lax.cummin(jnp.concatenate([history, descent[1:], last[None]]))

    model, errors = best
    norms, estimated = restore_norms(observed.core, observed.norms), solved.embedding.estimated
    refined = dataclasses.replace(
        reduction, model=model, errors=errors, norms=norms, estimated=estimated
    )
    return Tuning(refined, bound(errors, sizes), history, None)


@compiled()
def _better_drives(old: Assessed, new: Assessed) -> Assessed:
    """Of two (model, errors) that differ in B, X0 and V0 alone, each channel's better one."""
    lower = {name: b < a for name, a, b in zip(DRIVE_NAMES, old[1], new[1], strict=True)}

    def merged(before: SecondOrderSystem, after: SecondOrderSystem) -> SecondOrderSystem:
        names = [name for name in DRIVE_NAMES if getattr(before, name) is not None]
        chosen = {k: jnp.where(lower[k], getattr(after, k), getattr(before, k)) for k in names}
        return replace(before, **chosen)

    after = parts(new[0]) if isinstance(new[0], SplitSystem) else new[0]
    errors = Channels(*map(jnp.where, lower.values(), new[1], old[1]))
    return each_part(merged, old[0], after), errors


def _no_change(model: SecondOrderSystem, movable: bool) -> Changes:
    """One initial point, at the model itself."""
    names = ("D", "K", "B", "C", "Cv", "X0", "V0") if movable else ()
    return {k: jnp.zeros_like(x)[None] for k in names if (x := getattr(model, k)) is not None}


@compiled()
def _changed(model: System, changes: AllChanges, reach: Float[Array, ""]) -> System:
    """Apply changes given in nearly modal coordinates, where each entry has a natural size."""

    def change(part: SecondOrderSystem, steps: Changes) -> SecondOrderSystem:
        if not steps:
            return part
        form = standard_form(part.M, part.D, part.K)
        standard = standardised(part, form)[0]
        to_forces, to_standard = part.M @ form.T, form.L @ part.M
        # A resonance tolerates a shift in frequency of the size of its decay rate.
        damping = jnp.sqrt(abs(jnp.diagonal(form.D)))
        stiffness = jnp.sqrt(form.frequencies * jnp.minimum(damping**2, form.frequencies))
        sizes = replace(standard, D=jnp.outer(damping, damping), K=jnp.outer(stiffness, stiffness))
        moved = {}
        for name, step in steps.items():
            delta = reach * abs(getattr(sizes, name)) * step
            if name not in ("C", "Cv"):
                delta = (form.T if name in ("X0", "V0") else to_forces) @ delta
            if name not in DRIVE_NAMES:
                delta = delta @ to_standard
            moved[name] = getattr(part, name) + delta
        return replace(part, **moved)

    return each_part(change, model, changes)


def _loss(
    changes: AllChanges, arguments: tuple[ObservedCore, System, Array, Sizes], static: bool = False
) -> Array:
    observed, model, reach, sizes = arguments
    model = _changed(model, changes, reach)
    errors, _ = errors_of(observed, _matching_static_gain(observed, model) if static else model)
    return log_bound(bound(errors, sizes))


_static_loss = partial(_loss, static=True)  # one object, so that JAX finds its compiled loop again


def _matching_static_gain(observed: ObservedCore, model: System) -> System:
    return each_part(lambda part: with_static_gain(observed.core, part), model)
