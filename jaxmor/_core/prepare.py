"""From the user's model to its core."""

import numpy as np
from jaxtyping import Array, Bool, Int

from .._errors import ModelError
from .._jax import compiled
from .._jax.matrices import to_device
from .._systems.channels import Channels
from .._systems.defects import Defect, first_defect
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.standard_form import StandardForm
from .core import Core
from .embedding import Embedding
from .kept.modes import Kept
from .krylov.compress import compress
from .krylov.solver import Krylov
from .solver_choice import Solver, decompose_densely, krylov_if_large
from .state_space import StateSpace, standardised, state_space
from .supports import clamped


def prepare(
    system: SecondOrderSystem, solver: Solver | None, throw: bool, keep_unstable: bool = False
) -> tuple[Core, Embedding]:
    """Hold the supports, compress a large sparse model, then scale, split and decompose."""
    if system.order == 0:
        raise ModelError("The system has no unknowns, so there is nothing to reduce.")
    system = clamped(system)
    solver, compression = krylov_if_large(system, solver), None
    if isinstance(solver, Krylov):
        compression = compress(system, solver, throw=throw, keep_unstable=keep_unstable)
        system, solver, lost = compression.system, solver.dense, compression.errors
    else:
        lost = Channels(*3 * [to_device(np.zeros((), system.M.dtype))])
    regular, (form, primal, dual, kept) = decompose_densely(system, solver, keep_unstable)
    system = replace(regular.system, rigid_modes=None)
    standard, states, sound, defect = _in_form(system, form, kept, regular.feedthrough)
    core = Core(standard, form.frequencies, states, primal, dual, sound, lost, defect, kept)
    name = type(primal.solver).__name__ if compression is None else "Krylov"
    return core, Embedding(form.T, form.L, system.M, compression, name)


@compiled()
def _in_form(
    system: SecondOrderSystem, form: StandardForm, kept: Kept | None, feedthrough: Bool[Array, ""]
) -> tuple[SecondOrderSystem, StateSpace, Bool[Array, ""], Int[Array, ""]]:
    standard, defect = standardised(system, form)
    states = state_space(standard, form.frequencies)
    states = states if kept is None else kept.poles.stable_part(states)
    defect = first_defect({Defect.FEEDTHROUGH: feedthrough}, defect)
    return standard, states, form.defect == 0, defect
