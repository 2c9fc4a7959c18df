"""Balanced truncation with initial conditions."""

import enum
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._core import Core, Solver, restore_errors, restore_norms
from .._core.kept.modes import Kept
from .._errors import ArgumentError, JaxmorError, UnstableError
from .._gramians.blocks import INPUT
from .._gramians.gramians import Gramians, checked_weights, invalid_weights, solve_or_reuse
from .._gramians.outputs import (
    INVALID_OUTPUT_WEIGHTS,
    OutputWeights,
    checked_output_weights,
    invalid_output_weights,
)
from .._gramians.solved import CoreGramians
from .._jax import compiled, concrete, epsilon, is_traced, raise_if, raise_one_of, warn
from .._jax.matrices import Matrix, to_device, to_numpy
from .._systems.band import BandLike
from .._systems.channels import DRIVE_NAMES, Channels, column_counts
from .._systems.defects import DEFECT_ERRORS, Defect
from .._systems.results import DEFECT_RESULTS, RESULTS, Named, result_of
from .._systems.second_order import SecondOrderSystem, drives, replace
from .._systems.split import SplitSystem, System, as_single, each_part
from .formulas import named_formula
from .methods import Combined, Homogeneous, Method, Split
from .output_errors import output_errors
from .projection import Projection
from .result import Reduction, with_labels_of
from .truncation import Plan, empty_projection, least_order, truncate

# As a power of eps, beside the shift's eigenvalue: rounding moves a double zero by its square root.
_ZERO_EIGENVALUE = 0.4
_TIE = (
    "The order cuts between two equal singular values, where the reduced model has no "
    "derivative. Take an order that keeps both or neither."
)
_DEPENDENT_COLUMNS = (
    " Or else the columns of B, X0 and V0 that drive one model are dependent. Then the errors and "
    "the bound have their derivatives, but the model only for changes that keep the columns so: "
    "remove the dependent ones, or use Split."
)


class _Failure(enum.IntEnum):
    """What fails in the reduction of a sound system. The codes follow those of `Defect`."""

    MODEL = len(Defect) + 1
    INPUT_MODEL = enum.auto()
    POSITION_MODEL = enum.auto()
    VELOCITY_MODEL = enum.auto()
    ORDER_TOO_LOW = enum.auto()


_CHANNEL_FAILURES = Channels(_Failure.INPUT_MODEL, _Failure.POSITION_MODEL, _Failure.VELOCITY_MODEL)


def reduce(
    system: System,
    method: Method,
    *,
    solver: Solver | None = None,
    gramians: Gramians | None = None,
    throw: bool = True,
    freeze_bases: bool = False,
    keep_unstable: bool = False,
    band_hz: BandLike = None,
    output_weights: OutputWeights = None,
) -> Reduction:
    """Reduce a system to a small one of the same form, and find its errors.

    The method is that of Przybilla, Pontes Duff and Benner, "Model reduction for second-order
    systems with inhomogeneous initial conditions".

    Args:
        system: The full model.
        method: `Split`, `Combined` or `Homogeneous`.
        solver: For the Gramians. None picks the fastest that provably applies.
        gramians: The result of `gramians(system)`, to reuse.
        throw: Whether an invalid or unstable model raises. If not, the result has `stable=False`,
            the cause as `result`, and infinite errors.
        freeze_bases: Hold V and W fixed in derivatives, which by default follow them.
        keep_unstable: Keep undamped and unstable modes exactly, as rigid-body modes always are.
            They count towards the order. The errors are those of the difference, which is stable.
        band_hz: (low, high) in hertz, if only those frequencies count. The Gramians, norms, errors
            and the bound are then those of the band. None takes the band of `gramians`, if any.
        output_weights: How much each output counts in the bases: a positive number for each, 1 for
            all alike, or "relative" for each by the inverse of its norm. None is "relative" where
            outputs are of different kinds, such as a displacement beside an acceleration, and
            else 1. The errors and the bound stay unweighted.

    Returns:
        A `Reduction`: the model, its errors and their bound.

    Raises:
        ArgumentError: If `method` is no method, its order is above the system's or too low for
            "state" or the kept modes, its `tol` is used under `jit` or `vmap`, or `gramians`
            are another system's; if the band is invalid or holds no response, or the system needs
            one; or if `output_weights` is invalid.
        UnstableError: If the system or the reduced model is unstable.
        ModelError: If the system is invalid, or has no B, X0 or V0.
        SolverError: If the solver does not apply, does not converge or fails its check.
        TooLargeError: If the work cannot fit in memory.
    """
    single = as_single(system)
    check_method(single, method)
    weights = checked_output_weights(output_weights, single)
    solved = solve_or_reuse(
        single, solver, gramians, throw, keep_unstable, band_hz, _room(single, method)
    )
    if isinstance(weights, np.ndarray | jax.Array):
        invalid = invalid_output_weights(weights)
        if throw or concrete(invalid) is not None:
            weights = raise_if(weights, invalid, INVALID_OUTPUT_WEIGHTS)
        else:
            solved = solved.failing_if(invalid, Defect.INVALID_ARGUMENT)
            weights = jnp.where(invalid, 1, weights)
    return with_labels_of(system, reduce_core(solved, method, throw, freeze_bases, weights))


def _room(system: SecondOrderSystem, method: Method) -> float:
    """How many coordinates kept modes could take, if one is left for the rest."""
    if (orders := method.order) is None:
        return np.inf
    asked = enumerate(orders) if isinstance(orders, Channels) else [(None, orders)]
    driven = [(c, order) for c, order in asked if c is None or drives(system)[c] is not None]
    static = method.match_static * column_counts(drives(system)).input
    spare = (
        order + 1 - max(1, static, least_order(system, method.formula, c)) for c, order in driven
    )
    return min(spare, default=0)


def reduce_core(
    gramians: CoreGramians,
    method: Method,
    throw: bool = True,
    freeze_bases: bool = False,
    output_weights: OutputWeights = None,
) -> Reduction:
    blend = method.weights if isinstance(method, Combined) else INPUT
    if not isinstance(blend, int) and concrete(blend) is None:
        if throw:
            blend = checked_weights(blend)
        else:
            invalid = invalid_weights(blend)
            gramians = gramians.failing_if(invalid, Defect.INVALID_ARGUMENT)
            blend = jnp.where(invalid, 1, blend)
    core, embedding, formula = gramians.observed.core, gramians.embedding, method.formula
    first_order, static = named_formula(formula).first_order, method.match_static
    if isinstance(method, Split):  # Algorithm 1: each channel balances its own Gramian
        orders, tols = method.order or 3 * [None], method.tol or 3 * [None]
        driven = [c for c, drive in enumerate(drives(core.system)) if drive is not None]
        plans = [Plan(c, orders[c], tols[c], c, static and c == INPUT) for c in driven]
        made = iter(truncate(gramians, plans, formula, freeze_bases, output_weights))
        empty = partial(empty_projection, core.system, embedding, formula)
        by_channel = [next(made) if c in driven else empty() for c in range(3)]
        projection = Projection._make(Channels(*field) for field in zip(*by_channel, strict=True))
        model = SplitSystem(*(each.model for each in by_channel))
    else:  # Algorithm 2 balances their weighted sum, and the homogeneous method the input's alone
        plan = Plan(blend, method.order, method.tol, static=static)
        (projection,) = truncate(gramians, [plan], formula, freeze_bases, output_weights)
        by_channel, model = 3 * [projection], projection.model

    verdicts = [(p.errors[c], p.stable, p.differentiable) for c, p in enumerate(by_channel)]
    orders = np.broadcast_to(np.array(model.order), 3)
    errors, stable, differentiable, status = _verdict(
        core, verdicts, orders, isinstance(method, Split)
    )
    failures, results = _STATIC_FAILURES if static and first_order else _FAILURES
    norms, assumed = restore_norms(core, gramians.observed.norms), embedding.assumed_stable
    lifted = [each.lifted for each in by_channel[: 3 if isinstance(method, Split) else 1]]
    result = Reduction(
        model=core.with_users_outputs(with_rigid_count(model, core)),
        errors=errors,
        norms=norms,
        singular_values=projection.singular_values,
        V=projection.V,
        W=projection.W,
        rank=projection.rank,
        stable=stable & False if assumed else stable,
        differentiable=differentiable,
        formula_index=projection.formula_index,
        method=type(method).__name__,
        solver=embedding.solver,
        estimated=embedding.estimated,
        Vv=projection.Vv if first_order else None,
        kept=to_device(np.zeros((), np.int32)) if core.kept is None else core.kept.count,
        slow_modes=0 if core.kept is None else core.kept.slow - core.kept.rigid,
        band_hz=gramians.band_hz,
        match_static=static,
        result=result_of(status, results, assumed),
        output_errors=output_errors(gramians, lifted, errors, norms),
    )
    known = concrete(differentiable)
    if is_traced(errors) and not freeze_bases and known is not None and not np.asarray(known):
        warn(_TIE + _DEPENDENT_COLUMNS * first_order)
    return raise_one_of(result, status, failures) if throw else result


def with_rigid_count(model: System, core: Core) -> System:
    """A reduced model's own matrices no longer show what was rounding."""
    count = 0 if core.kept is None else core.kept.rigid
    if not count:
        return model

    def counted(part: SecondOrderSystem) -> SecondOrderSystem:
        # Kept apart, a double pole at zero that D couples takes two coordinates with no stiffness.
        known = concrete(part.K) if part.order and part.Cv is not None else None
        own = 0 if known is None or core.kept is None else _without_stiffness(known, core.kept)
        return replace(part, rigid_modes=max(count, own) if part.order else None)

    return each_part(counted, model)


def _without_stiffness(K: Matrix, kept: Kept) -> int:
    """How many eigenvalues of the kept block are zero."""
    if (known := concrete((kept.held, kept.shift))) is None or known[0] == kept.slow:
        return 0
    block = to_numpy(K)[: int(known[0]), : int(known[0])]
    rounding = epsilon(block) ** _ZERO_EIGENVALUE * float(known[1]) ** 2
    return int(np.sum(abs(np.linalg.eigvals(block)) <= rounding))


def check_method(system: SecondOrderSystem, method: Method) -> None:
    if not isinstance(method, Method):
        raise ArgumentError(
            "method must be jm.Split, jm.Combined or jm.Homogeneous with an order or a tolerance, "
            f"such as jm.Split(order=10); got {method!r}."
        )
    if isinstance(method, Homogeneous) and system.B is None:
        raise ArgumentError(
            "Homogeneous reduces by the input, and B is None. Use Split or Combined."
        )
    if method.match_static and system.B is None:
        raise ArgumentError("match_static matches the input's gain, and B is None. Leave it out.")
    if method.order is not None and np.max(method.order) > system.order:
        raise ArgumentError(
            f"The order {np.max(method.order)} is more than the system's {system.order} degrees "
            "of freedom. Ask for fewer, or give tol."
        )
    orders = method.order
    for channel, order in enumerate(orders) if isinstance(orders, Channels) else [(None, orders)]:
        if order and order < (least := least_order(system, method.formula, channel)):
            columns = "B, X0 and V0" if channel is None else DRIVE_NAMES[channel]
            raise ArgumentError(
                f'formula="{method.formula}" needs a coordinate for each column of {columns}, '
                f"so the least order that works is {least}, and {order} was asked for. Raise the "
                "order, or take another formula."
            )


def _failures(of_static_gain: bool) -> tuple[list[JaxmorError], list[RESULTS]]:
    """The error and the result for each of `_verdict`'s codes, as `raise_one_of` takes them.

    First-order balanced truncation is always stable, and fails only for its static gain.
    """
    places = {code: f" of the {name} channel" for name, code in _CHANNEL_FAILURES._asdict().items()}
    errors, results = list(DEFECT_ERRORS), list(DEFECT_RESULTS)
    for code in _Failure:
        if code == _Failure.ORDER_TOO_LOW:
            result = Named.order_below_kept_modes
            error = ArgumentError(RESULTS[result])
        elif of_static_gain:
            result = Named.static_gain_out_of_reach
            error = ArgumentError(RESULTS[result])
        else:
            result = Named.unstable_reduced_model
            error = UnstableError(RESULTS[result].replace(" is ", f"{places.get(code, '')} is ", 1))
        errors.append(error)
        results.append(result)
    return errors, results


_FAILURES, _STATIC_FAILURES = _failures(of_static_gain=False), _failures(of_static_gain=True)


@compiled()
def _verdict(
    core: Core,
    channels: list[tuple[Array, Array, Array]],
    orders: Int[np.ndarray, "3"],
    split: bool,
) -> tuple[Channels[Array], Bool[Array, ""], Bool[Array, ""], Int[Array, ""]]:
    """The errors, `stable`, `differentiable` and the code of a `Defect` or a `_Failure`, or 0."""
    errors, stable, differentiable = map(jnp.stack, zip(*channels, strict=True))
    stable &= core.defect == 0
    of_channel = jnp.array([code.value for code in _CHANNEL_FAILURES])[jnp.argmin(stable)]
    unstable = jnp.where(split, of_channel, _Failure.MODEL.value)
    status = jnp.where(core.defect > 0, core.defect, unstable * ~stable.all())
    if core.kept is not None:
        cramped = (~stable & (orders < core.kept.held)).any() & (core.defect == 0)
        status = jnp.where(cramped, _Failure.ORDER_TOO_LOW.value, status)
    errors = restore_errors(core, Channels(*errors), stable)
    return errors, stable.all(), differentiable.all(), status
