"""A system with `ModalDamping` as one whose D is a matrix."""

import numpy as np

from .._jax import concrete
from .._jax.matrices import Matrix, zeros_like_matrix
from .._jax.remembered import remembered
from .modal_damping import ModalDamping, with_dampers
from .second_order import SecondOrderSystem, replace

_no_dampers = remembered(zeros_like_matrix)  # the same arrays, so that the analysis is made once


def with_dampers_only(system: SecondOrderSystem) -> SecondOrderSystem:
    """The system with its `ModalDamping`'s dampers, or else zeros, as D; any other as it is."""
    if not isinstance(system.D, ModalDamping):
        return system
    if system.D.dampers is not None:
        return replace(system, D=system.D.dampers)
    return replace(system, D=_no_dampers(system.K))


def with_ratios_of(given: SecondOrderSystem, changed: SecondOrderSystem) -> SecondOrderSystem:
    """`changed`, made from `with_dampers_only(given)`, with the ratios put back."""
    if not isinstance(given.D, ModalDamping):
        return changed
    needed = given.D.dampers is not None or not damps_fast_modes(given.D)
    return replace(changed, D=with_dampers(given.D, changed.D if needed else None))


def damps_fast_modes(D: Matrix | ModalDamping) -> bool:
    """Whether D is a ratio that will damp idle oscillators too, so that they need no dampers."""
    if not isinstance(D, ModalDamping):
        return False
    return (ratio := concrete(D.ratio)) is None or bool(np.asarray(ratio).ravel()[-1] > 0)
