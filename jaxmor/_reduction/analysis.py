"""H2 norms and errors of any model, wherever it came from."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core import Solver, prepare, restore_errors, restore_norms
from .._core.accelerations import able_to_compare
from .._core.decompose import require_dense_memory
from .._core.model_states import ModelStates, model_states, plain_states
from .._errors import ModelError, UnstableError
from .._gramians.norms import ObservedCore, with_observability
from .._jax import raise_if, raise_one_of
from .._structure.eliminate import eliminated
from .._systems.band import BandLike, checked_band
from .._systems.channels import DRIVE_NAMES, Channels
from .._systems.defects import DEFECT_ERRORS
from .._systems.second_order import SecondOrderSystem, drives, output_count
from .._systems.split import SplitSystem, System, as_single, parts
from .error_system import Measured, model_errors, resolving
from .kept import shares_kept_part

UNSTABLE_MODEL = UnstableError(
    "The model is unstable or invalid, so its error is infinite; jm.h2_norms(model) names the "
    "cause. Or it does not have exactly the system's rigid-body and other kept motion. Pass "
    "throw=False to get the errors of any stable channels."
)


def h2_norms(
    system: System,
    *,
    solver: Solver | None = None,
    throw: bool = True,
    keep_unstable: bool = False,
    band_hz: BandLike = None,
) -> Channels[Array]:
    """The H2 norm of each channel: the L2 norm of its impulse response, summed over its columns.

    Args:
        system: A full, reduced or split model.
        solver: For its observability Gramian. None picks the fastest that provably applies.
        throw: Whether an invalid or unstable system raises. If not, its norms are infinite.
        keep_unstable: Whether to set undamped and unstable modes aside, as `reduce` does.
        band_hz: (low, high) in hertz, if only those frequencies count.

    Returns:
        The three norms. An empty channel has 0. They leave out rigid-body motion, which has
            no norm, and whatever `keep_unstable` sets aside.

    Raises:
        ModelError: If the system is invalid, or unstable (`UnstableError`).
        SolverError: If the solver does not apply, does not converge or fails its check.
        TooLargeError: If the work cannot fit in memory.
        ArgumentError: If `system` or `solver` is not one, or the band is invalid.
    """
    system, band = as_single(system), checked_band(band_hz)
    if system.order == 0:
        return Channels(*jnp.zeros(3, system.M.dtype))
    observed = with_observability(prepare(system, solver, throw, keep_unstable, band)[0])
    norms = restore_norms(observed.core, observed.norms)
    return raise_one_of(norms, observed.core.defect, DEFECT_ERRORS) if throw else norms


def h2_errors(
    system: System,
    model: System,
    *,
    solver: Solver | None = None,
    throw: bool = True,
    keep_unstable: bool = False,
    band_hz: BandLike = None,
) -> Channels[Array]:
    """The H2 norm of the difference between the two, for each channel.

    Args:
        system: The full model.
        model: The smaller one, from anywhere. It is treated as dense.
        solver: For the system's observability Gramian. None picks one.
        throw: Whether an invalid or unstable system or model raises. If not, the errors that it
            spoils are infinite.
        keep_unstable: Whether to set undamped and unstable modes aside, as `reduce` does.
        band_hz: (low, high) in hertz, if only those frequencies count.

    Returns:
        The three errors. In a channel that the model lacks, that is the system's norm.

    Raises:
        ModelError: If either is invalid or unstable (`UnstableError`), or their outputs, columns
            or precisions differ.
        SolverError: If the solver does not apply, does not converge or fails its check.
        TooLargeError: If the work cannot fit in memory.
        ArgumentError: If `system`, `model` or `solver` is not one, or the band is invalid.
    """
    system, band = able_to_compare(as_single(system), model), checked_band(band_hz)
    require_same_ports(system, model)
    observed = with_observability(prepare(system, solver, throw, keep_unstable, band)[0])
    errors, stable = errors_of(observed, observed.core.with_own_outputs(model), foreign=True)
    if not throw:
        return errors
    errors = raise_one_of(errors, observed.core.defect, DEFECT_ERRORS)
    return raise_if(errors, ~stable, UNSTABLE_MODEL)


def require_same_ports(system: SecondOrderSystem, model: System) -> None:
    for name, drive, part in zip(DRIVE_NAMES, drives(system), parts(model), strict=True):
        require_dense_memory(part.M, None)
        if output_count(part) != output_count(system):
            raise ModelError(
                f"The system has {output_count(system)} outputs and the model "
                f"{output_count(part)}. Compare a model with the system that it came from."
            )
        columns = [0 if x is None else x.shape[1] for x in (drive, getattr(part, name))]
        if columns[1] not in (0, columns[0]):
            raise ModelError(
                f"{name} has {columns[0]} columns in the system and {columns[1]} in the model. "
                "Compare a model with the system that it came from."
            )
        if part.M.dtype != system.M.dtype:
            raise ModelError(
                f"The system is {system.M.dtype} and the model {part.M.dtype}. Cast one to match."
            )


def errors_of(
    observed: ObservedCore, model: System, foreign: bool = False
) -> tuple[Channels[Array], Bool[Array, "3"]]:
    """The errors against the user's model, and for each channel whether its error is finite.

    The model has the core's outputs. A `foreign` one is whole.
    Any other has a nonsingular M, and stands for the stable part alone.
    """
    split, measure = isinstance(model, SplitSystem), _foreign_errors if foreign else _own_errors
    results = [measure(observed, part) for part in parts(model)[: 3 if split else 1]]
    results *= 1 if split else 3
    own = Channels(*(each.errors[channel] for channel, each in enumerate(results)))
    stable = jnp.stack([each.stable[channel] for channel, each in enumerate(results)])
    return restore_errors(observed.core, own, stable), stable


@resolving()
def _own_errors(observed: ObservedCore, model: SecondOrderSystem, *, resolve: bool) -> Measured:
    states = plain_states(model) if model.order else None
    return _errors_of_states(observed, states, False, resolve=resolve)


def _foreign_errors(observed: ObservedCore, model: SecondOrderSystem) -> Measured:
    core = observed.core
    states = model_states(eliminated(model).system, core.kept) if model.order else None
    found = _errors_of_states(observed, states, True)
    if core.kept is None:
        return found
    return found._replace(stable=found.stable & shares_kept_part(core, core.kept, states))


@resolving("foreign")
def _errors_of_states(
    observed: ObservedCore, model: ModelStates | None, foreign: bool, *, resolve: bool
) -> Measured:
    """With `stable` for each channel."""
    if model is None:
        return Measured(observed.norms, jnp.full(3, observed.core.defect == 0))
    found = model_errors(observed, model.stable_part, model.valid, None, foreign, resolve)
    return found._replace(stable=jnp.full(3, found.stable))
