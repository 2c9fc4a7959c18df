"""Each channel's error against its order, and a smooth bound made from that."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._core import Solver, restore_errors
from .._errors import ArgumentError
from .._gramians.gramians import Gramians, solve_or_reuse
from .._gramians.norms import ObservedCore
from .._gramians.outputs import Weighted
from .._gramians.solved import CoreGramians
from .._jax import compiled, epsilon, raise_one_of, require_count
from .._jax.matrices import to_device
from .._reduction.bases import NestedBases, nested_bases
from .._reduction.bound import Size, Sizes, bound, excitation
from .._reduction.error_gramian import ROUNDINGS
from .._reduction.formulas import checked_formula
from .._reduction.truncation import model_of_order
from .._systems.band import BandLike
from .._systems.channels import Channels
from .._systems.defects import DEFECT_ERRORS
from .._systems.split import System

Table = Channels[Float[Array, " orders"]]


def error_table(
    system: System,
    max_order: int,
    *,
    formula: str = "best",
    solver: Solver | None = None,
    gramians: Gramians | None = None,
    keep_unstable: bool = False,
    band_hz: BandLike = None,
) -> Table:
    """The errors of `Split` at every order: `table.position[r]` for r from 0 to `max_order`.

    One balancing serves all of a channel's orders, because the models are nested. The table is
    differentiable.

    Args:
        system: The full model.
        max_order: The last order in the table.
        formula: As for `Split`.
        solver: For the Gramians. None picks one.
        gramians: The result of `gramians(system)`, to reuse in place of a `solver`.
        keep_unstable: As for `reduce`.
        band_hz: As for `reduce`.

    Returns:
        For each channel, `max_order + 1` H2 errors. Order 0 has the channel's norm, an unstable
            model or an order too low for "state" or the kept modes has infinity, and an empty
            channel has zeros.

    Raises:
        ArgumentError: If an argument is invalid, or `gramians` are another system's.
        ModelError: If the system is invalid, or unstable (`UnstableError`).
        SolverError: If the solver does not apply or does not converge.
        TooLargeError: If the Gramians cannot fit in memory.
    """
    max_order, formula = require_count("max_order", max_order), checked_formula(formula)
    return tabulate(
        solve_or_reuse(system, solver, gramians, True, keep_unstable, band_hz), max_order, formula
    )


def tabulate(gramians: CoreGramians, max_order: int, formula: str) -> Table:
    observed = gramians.observed
    table = 3 * [to_device(np.zeros(max_order + 1, observed.core.frequencies.dtype))]
    driven = [channel for channel, P in enumerate(gramians.controllability) if P is not None]
    for channel, blocks in zip(driven, gramians.blocks(driven), strict=True):
        bases = nested_bases(blocks, formula, max_order)
        table[channel] = _column(observed, blocks.weighted, bases, channel, formula, max_order)
    return raise_one_of(Channels(*table), observed.core.defect, DEFECT_ERRORS)


@compiled("formula", "max_order")
def _column(
    observed: ObservedCore,
    weighted: Weighted | None,
    bases: NestedBases,
    channel: int,
    formula: str,
    max_order: int,
) -> Array:
    @jax.checkpoint  # a gradient then holds one order's intermediates at a time
    def error(order: Array) -> Array:
        counted = jnp.arange(3) == channel
        projection = model_of_order(observed, bases, formula, order, counted, weighted)
        errors = restore_errors(observed.core, projection.errors, projection.stable)
        return jnp.stack(errors)[channel]

    return lax.map(error, jnp.arange(max_order + 1))


def relaxed_bound(
    table: Table,
    orders: Float[ArrayLike, "3"],
    u_norm: Size = None,
    z0: Size = None,
    w0: Size = None,
    *,
    smoothing: Float[ArrayLike, ""] = 1.0,
) -> Float[Array, ""]:
    """The bound at real-valued orders, differentiable in them and in the `error_table`.

    At each order a channel takes its least error at or below that order, which is always a stable
    model's. The logarithms of those are averaged by a Gaussian.

    Args:
        table: The result of `error_table`.
        orders: Three real numbers: (input, position, velocity).
        u_norm: The input's size, as for `Reduction.bound`. Give at least one of `u_norm`, `z0` and
            `w0`; one left out is zero.
        z0: The coefficients of X0.
        w0: The coefficients of V0.
        smoothing: The Gaussian's width, in orders.

    Returns:
        One number. It is a guide for optimisers, and no bound itself.

    Raises:
        ArgumentError: If `table` is no table, `orders` are not three, `smoothing` is not positive,
            or the sizes are missing or invalid.
    """
    if not isinstance(table, Channels):
        raise ArgumentError(f"table must come from jm.error_table, got {type(table).__name__}.")
    orders = jnp.asarray(orders)
    if orders.shape != (3,):
        raise ArgumentError("orders must be three numbers: (input, position, velocity).")
    if isinstance(smoothing, (int, float)) and not smoothing > 0:
        raise ArgumentError(f"smoothing must be positive, got {smoothing}.")
    return relax(table, orders, excitation(None, u_norm, z0, w0), smoothing)


@compiled()
def relax(table: Table, orders: Array, sizes: Sizes, smoothing: ArrayLike) -> Float[Array, ""]:
    errors = jnp.stack(table)
    # Smaller errors have no derivative to speak of, and the logarithm would magnify that.
    errors = jnp.maximum(errors, (ROUNDINGS * epsilon(errors)) ** 0.5 * errors[:, :1])
    index = jnp.arange(errors.shape[1])
    below = jnp.where(index <= index[:, None], lax.stop_gradient(errors)[:, None], jnp.inf)
    least = jnp.take_along_axis(errors, jnp.argmin(below, axis=-1), axis=1)
    # Below the order that kept modes need, a channel counts as its worst stable model.
    worst = jnp.max(jnp.where(jnp.isfinite(least), least, 0), axis=1, keepdims=True)
    least = jnp.where(jnp.isfinite(least), least, worst)
    kernel = jax.nn.softmax(-0.5 * ((index - orders[:, None]) / smoothing) ** 2, axis=1)
    smooth = jnp.exp(jnp.sum(kernel * jnp.log(jnp.where(least > 0, least, 1)), axis=1))
    return bound(Channels(*jnp.where(errors[:, 0] > 0, smooth, 0).astype(errors.dtype)), sizes)
