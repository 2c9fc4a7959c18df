"""Sharing a total order among the channels."""

import itertools
from numbers import Real

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._core import Solver
from .._errors import ArgumentError
from .._gramians.gramians import Gramians, solve_or_reuse
from .._jax import concrete, require_count
from .._jax.matrices import to_device
from .._reduction.bound import Size, Sizes, bound
from .._reduction.formulas import checked_formula
from .._reduction.methods import Split
from .._reduction.reduce import reduce_core
from .._reduction.result import with_labels_of
from .._reduction.truncation import kept_coordinates
from .._systems.band import BandLike
from .._systems.split import System
from .descent import Optimizer, descend, log_bound
from .result import Tuning, sizes_to_tune_for
from .table import Table, relax, tabulate

_FIRST_TABLE = 16  # orders: it is doubled until the target is met, and each length compiles anew
# The logits of the starting shares: even, then each channel ahead, then each behind. A lead of
# 1.5 is about two thirds of the budget.
_STARTS = np.vstack([np.zeros(3), 1.5 * np.eye(3), -1.5 * np.eye(3)])
_PATIENCE = 30  # steps: as `refine` takes by default, and these are cheap
_SMOOTHING = 1.0  # orders: the least that leaves no flat steps between whole ones


def tune_orders(
    system: System,
    budget: int | None = None,
    *,
    target: float | None = None,
    u_norm: Size = None,
    z0: Size = None,
    w0: Size = None,
    formula: str = "best",
    optimizer: Optimizer | None = None,
    steps: int = 300,
    solver: Solver | None = None,
    gramians: Gramians | None = None,
    keep_unstable: bool = False,
    band_hz: BandLike = None,
) -> Tuning:
    """The stable `Split` with the least bound whose orders add up to at most `budget`.

    With `target` instead, the one of least total order whose bound is at most that. A channel may
    get order 0.

    Args:
        system: The full model.
        budget: The most coordinates of the three parts together.
        target: The bound to meet.
        u_norm: The input's size, as for `Reduction.bound`. If none of `u_norm`, `z0` and `w0` is
            given, each channel has size 1.
        z0: One coefficient for each column of X0.
        w0: One coefficient for each column of V0.
        formula: As for `Split`.
        optimizer: An optax optimiser, to descend `relaxed_bound` and round. None searches the
            `error_table` exactly.
        steps: The most steps of the optimiser.
        solver: For the Gramians. None picks one.
        gramians: The result of `gramians(system)`, to reuse in place of a `solver`.
        keep_unstable: As for `reduce`.
        band_hz: As for `reduce`.

    Returns:
        A `Tuning`, with the orders in `.method.order`.

    Raises:
        ArgumentError: Unless exactly one of `budget` and `target` is given; if no order meets
            `target`; for another invalid argument; and under `jit` or `vmap`.
        ModelError: If the system is invalid, or unstable (`UnstableError`).
        SolverError: If the solver does not apply or does not converge.
        TooLargeError: If the Gramians cannot fit in memory.
    """
    if (budget is None) == (target is None):
        raise ArgumentError("Give either budget, a total order, or target, a bound to meet.")
    if budget is not None:
        budget = require_count("budget", budget)
    elif not isinstance(target, Real) or not 0 < float(target) < np.inf:
        raise ArgumentError(f"target must be a positive number, got {target!r}.")
    sizes, formula = sizes_to_tune_for(system, u_norm, z0, w0), checked_formula(formula)
    solved = solve_or_reuse(system, solver, gramians, True, keep_unstable, band_hz)
    n = solved.observed.core.system.order

    def weighted_table(max_order: int) -> tuple[Table, Float[np.ndarray, "3 orders"]]:
        table = tabulate(solved, min(max_order, n), formula)
        known = concrete((table, sizes))
        if known is None:
            raise ArgumentError(
                "tune_orders chooses shapes from values, so it cannot run under jit or vmap. "
                "There, use jm.error_table and jm.relaxed_bound."
            )
        errors, weights = map(np.array, known)
        stable = np.isfinite(errors)
        return known[0], np.where(stable, np.where(stable, errors, 0) * weights[:, None], np.inf)

    length = budget or _FIRST_TABLE
    while True:
        table, terms = weighted_table(length)
        bounds, allocations = _best_by_total(terms)
        # A total of at most the table's length cannot be beaten by a longer table.
        if target is None or length >= n or bounds[length] <= target:
            break
        length *= 2
    if target is not None and not bounds[-1] <= target:
        raise ArgumentError(
            f"No order meets target={target:g}: the least bound that can be shown for this "
            f"system is {bounds[-1]:.3g}. Ask for at least that."
        )
    budget = budget or max(1, int(np.argmax(bounds <= np.asarray(target))))
    bounds, allocations = bounds[: budget + 1], allocations[: budget + 1]

    if not np.isfinite(bounds[-1]) and (held := kept_coordinates(solved.observed.core)):
        driven = len(jax.tree.leaves(solved.controllability))
        raise ArgumentError(
            f"The modes that are kept exactly take {held} coordinates in each of {driven} "
            f"channels, so the budget must be at least {held * driven}. Raise it, or use "
            "jm.Combined."
        )
    orders, history = allocations[-1], to_device(bounds.astype(table.input.dtype))
    if optimizer is not None:
        for total in itertools.count(budget):
            orders, value, history = _by_descent(table, terms, sizes, total, optimizer, steps)
            if target is None or value <= target:
                break
    method = Split(orders.tolist(), formula=formula)
    reduction = with_labels_of(system, reduce_core(solved, method))
    return Tuning(reduction, bound(reduction.errors, sizes), history, method)


def _best_by_total(
    terms: Float[np.ndarray, "3 orders"],
) -> tuple[Float[np.ndarray, " totals"], Int[np.ndarray, "totals 3"]]:
    """For each total, the least sum of one term per channel within it, and those orders."""
    bounds, allocations = np.zeros(1), np.zeros((1, 0), int)
    for channel in terms:
        merged = np.full(len(bounds) + len(channel) - 1, np.inf)
        chosen = np.zeros((len(merged), allocations.shape[1] + 1), int)
        for order, term in enumerate(channel):
            (better,) = np.nonzero(bounds + term < merged[order : order + len(bounds)])
            merged[better + order] = bounds[better] + term
            chosen[better + order, :-1], chosen[better + order, -1] = allocations[better], order
        bounds, allocations = merged, chosen
    best = [np.argmin(bounds[: total + 1]) for total in range(len(bounds))]
    return bounds[best], allocations[best]


def _by_descent(
    table: Table,
    terms: np.ndarray,
    sizes: Sizes,
    budget: int,
    optimizer: Optimizer,
    steps: int,
) -> tuple[Int[np.ndarray, "3"], float, Float[Array, " steps"]]:
    """Descend from several points, and keep the best whole orders next to where any one ended."""
    starts = _STARTS.astype(table.input.dtype)
    arguments = table, sizes, float(budget)
    logits, history = descend(_relaxed_loss, starts, arguments, optimizer, steps, _PATIENCE, None)
    shares = np.exp(np.asarray(logits) - np.max(np.asarray(logits), axis=1, keepdims=True))
    floors = (budget * shares / shares.sum(axis=1, keepdims=True)).astype(int)
    limits = (floors[:, None] + np.array(list(np.ndindex(2, 2, 2)))).reshape(-1, 3)
    # Kept modes set a least order for every channel, which the shares know nothing of.
    least = np.isfinite(terms).argmax(axis=1)
    limits = np.vstack([np.maximum(limits, least), least])
    candidates = [
        np.array(
            [np.argmin(channel[: most + 1]) for channel, most in zip(terms, limit, strict=True)]
        )
        for limit in limits[limits.sum(axis=1) <= budget]
    ]
    values = [terms[range(3), orders].sum() for orders in candidates]
    return candidates[np.argmin(values)], min(values), history


def _relaxed_loss(
    logits: Float[Array, "3"], arguments: tuple[Table, Sizes, float]
) -> Float[Array, ""]:
    table, sizes, budget = arguments
    return log_bound(relax(table, budget * jax.nn.softmax(logits), sizes, _SMOOTHING))
