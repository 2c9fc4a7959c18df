"""The solver that `solver=None` stands for."""

import dataclasses
from typing import TypeAlias

import jax
import numpy as np

from .._dynamics.modal_matrix import with_damping_matrix
from .._dynamics.nonsingular import Nonsingular, with_nonsingular_mass
from .._equations.solvers.abstract import AbstractSolver
from .._equations.solvers.bartels_stewart import BartelsStewart
from .._equations.solvers.default import PlatformDefault
from .._equations.solvers.modal import Modal
from .._errors import ArgumentError
from .._jax import concrete
from .._jax.matrices import is_sparse, to_numpy
from .._structure.damping import damping_kind, may_be_classical
from .._structure.mass import singular_mass
from .._structure.symmetry import has_symmetric_pair
from .._systems.band import Band
from .._systems.defects import Defect
from .._systems.modal_damping import ModalDamping
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.structure import SlowGroup, Structure
from .decompose import Decomposed, decomposed, require_dense_memory
from .kept.separate import Keeping
from .kept.shift import shift_of
from .krylov.solver import Krylov

Solver: TypeAlias = AbstractSolver | Krylov

_KRYLOV_ABOVE = 1000
# Krylov cannot run inside jit or vmap. There a sparse system stays dense for longer.
_TRACED_KRYLOV_ABOVE = 3000


def krylov_if_large(
    system: SecondOrderSystem, solver: Solver | None, band: Band | None = None
) -> Solver | None:
    """The solver given; for None, `Krylov` if that is called for, and else None."""
    if not isinstance(solver, Solver | None):
        raise ArgumentError(
            "solver must be None or one of BartelsStewart(), Kronecker(), SignFunction(), "
            f"SquaredSmith(), Modal() and Krylov(), with the parentheses; got {solver!r}."
        )
    if solver is None and band is not None and band[1] < np.inf and _responds_at_once(system):
        return Krylov()
    if solver is not None or system.order <= _KRYLOV_ABOVE or not is_sparse(system.K):
        return solver
    known = concrete(system) is not None
    return Krylov() if known or system.order > _TRACED_KRYLOV_ABOVE else None


def _responds_at_once(system: SecondOrderSystem) -> bool:
    """Whether a massless motion may pass a force straight on, which only `Krylov` can hold."""
    if (known := concrete(system)) is None or (
        system.order > _KRYLOV_ABOVE and is_sparse(system.K)
    ):
        return False
    if singular_mass(known) is None:
        return False
    if known.Ca is not None or isinstance(known.D, ModalDamping):
        return True
    with jax.ensure_compile_time_eval():
        substitution = with_nonsingular_mass(known)[1]
    return substitution is not None and bool(substitution.feedthrough)


def decompose_densely(
    system: SecondOrderSystem, solver: AbstractSolver | None, keep_unstable: bool, slow: SlowGroup
) -> tuple[Nonsingular, Decomposed]:
    """With `solver`; for None, with `Modal` where it provably applies."""
    require_dense_memory(system.M, solver)
    structure = system.structure and dataclasses.replace(system.structure, _slow=slow)
    classical = (
        structure is not None
        and structure._classical
        and structure.damping == _declared_damping(system, structure)
    )
    symmetric = bool(slow.size) and has_symmetric_pair(system)
    system = with_damping_matrix(replace(system, rigid_modes=slow.rigid, structure=structure))
    nonsingular = with_nonsingular_mass(system)
    keeping = (
        Keeping(shift_of(system, slow), slow.rigid, keep_unstable, symmetric=symmetric)
        if slow.size or keep_unstable
        else None
    )
    dense, substitution = nonsingular
    matrices = dense.M, dense.D, dense.K, None if substitution is None else substitution.units
    # One pole of a mode may be kept without the other, which Modal cannot do.
    if keep_unstable and isinstance(solver, Modal | None):
        solver = BartelsStewart()
    values = concrete(matrices) if solver is None else None
    if solver is None and values is None and classical:
        solver = Modal()
    if values is not None and may_be_classical(*map(to_numpy, values[:3])):
        trial = decomposed(*matrices, Modal(), keeping)
        defect = concrete(trial.form.defect)
        if defect is None:  # constants of a traced function: prove it now
            with jax.ensure_compile_time_eval():
                defect = decomposed(*values, Modal(), concrete(keeping)).form.defect
        if np.asarray(defect) not in (Defect.NOT_SYMMETRIC, Defect.NOT_MODAL):
            return nonsingular, trial
    # Kept modes are found on the host, and their derivative needs a solver for any matrices.
    default = PlatformDefault() if keeping is None else BartelsStewart()
    return nonsingular, decomposed(*matrices, solver or default, keeping)


def _declared_damping(system: SecondOrderSystem, structure: Structure) -> str | None:
    """The kind that D's type shows; for a matrix, the structure's word if that had one too."""
    if isinstance(system.D, ModalDamping):
        return damping_kind(system)
    return structure.damping if structure.damping == "Rayleigh" else None
