"""The public `analyse`."""

import dataclasses
from itertools import compress

from .._errors import ModelError
from .._jax import concrete, raise_if
from .._jax.matrices import to_scipy
from .._systems.damping_forms import with_dampers_only
from .._systems.defects import Defect, refusal
from .._systems.labels import labels_of
from .._systems.second_order import SecondOrderSystem, checked_digits, checked_rigid_count, replace
from .._systems.split import System, as_single
from .._systems.structure import SlowGroup, Structure
from .damping import damping_kind, has_classical_damping
from .eliminate import eliminated
from .mass import singular_mass
from .rigid import slowest_modes
from .slow_group import slow_group
from .symmetry import symmetric_beside
from .weights import equation_weights, host_matrices


def analyse(
    system: System, *, rigid_modes: int | None = None, digits: int | None = None
) -> Structure:
    """Find a model's supports, constraints, rigid-body modes and massless motions, on the host.

    Eager calls do this themselves, once for a system. Call it to print what they assume, or to
    give traced values the structure of a nominal design, by `SecondOrderSystem(..., structure=)`.

    Args:
        system: A model with known values. It needs no ports and no damping, but a support that its
            ports move or read is left in it.
        rigid_modes: How many of the slowest modes are rigid-body modes, whatever stiffness K gives
            them. 0 takes all as elastic. None takes the system's count, or finds it.
        digits: The significant digits to which M and K were rounded. None takes the system's,
            which `load` has from the file.

    Returns:
        The `Structure`.

    Raises:
        ModelError: If the system is traced by `jit` or `vmap`, `rigid_modes` does not fit K, or
            the digits cannot tell which modes are rigid.
        ArgumentError: If `system` is not one system, or `rigid_modes` or `digits` is invalid.
    """
    labels, known = labels_of(system), concrete(as_single(system))
    if known is None:
        raise ModelError(
            "analyse needs known values. Call it on a nominal design outside jit and vmap, and "
            "pass the result in, as SecondOrderSystem(..., structure=)."
        )
    if known.structure is not None and rigid_modes is None and digits is None:
        return known.structure
    count = checked_rigid_count(rigid_modes, known.order)
    if count is None and known.structure is None:
        count = known.rigid_modes
    known = replace(
        known, structure=None, rigid_modes=count, digits=checked_digits(digits) or known.digits
    )
    free, constraints, _ = eliminated(known)
    slow, shapes = slow_group(free), None
    if slow.size:
        modes = slowest_modes(to_scipy(free.M), to_scipy(free.K), slow, free.digits)
        shapes = raise_if(modes.right, not modes.plausible, refusal(Defect.NOT_RIGID))
    outer = {
        "order": known.order,
        "_constraints": constraints,
        "_ties": known._ties,
        "_labels": labels,
    }
    return dataclasses.replace(structure_of_independent(free, slow), _shapes=shapes, **outer)


def structure_of_independent(system: SecondOrderSystem, slow: SlowGroup) -> Structure:
    """Of known values with no constraints."""
    weights = equation_weights(system, *host_matrices(system))
    return Structure(
        system.order,
        symmetric_matrices(system),
        damping_kind(system),
        system.digits,
        slow,
        singular_mass(system),
        has_classical_damping(system),
        None if (weights == 1).all() else weights,
    )


def symmetric_matrices(system: SecondOrderSystem) -> tuple[str, ...]:
    M, D, K = map(to_scipy, (system.M, with_dampers_only(system).D, system.K))
    return tuple(compress("MDK", symmetric_beside(M, (M, D, K), system.digits)))
