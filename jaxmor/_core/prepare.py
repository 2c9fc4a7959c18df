"""From the user's model to its core."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._dynamics.massless import Substitution
from .._dynamics.standard_form import StandardForm
from .._errors import ModelError
from .._jax import compiled, concrete
from .._jax.matrices import to_device
from .._structure.eliminate import eliminated
from .._structure.slow_group import modes_to_keep, rigid_count, slow_group
from .._systems.band import Band
from .._systems.channels import Channels
from .._systems.defects import Defect, first_defect, refusal
from .._systems.second_order import SecondOrderSystem, bare
from .._systems.structure import SlowGroup
from .._systems.validation import require_output
from .accelerations import require_bounded_band, stacked
from .band import InBand
from .core import Core
from .decompose import Decomposed, require_dense_memory
from .embedding import Embedding
from .kept.modes import Kept
from .krylov.compress import compress_eliminated
from .krylov.solver import Krylov
from .solver_choice import Solver, decompose_densely, krylov_if_large
from .state_space import StateSpace, standardised, state_space
from .threads import with_threads_for


def prepare(
    system: SecondOrderSystem,
    solver: Solver | None,
    throw: bool,
    keep_unstable: bool = False,
    band: Band | None = None,
    room: float = 0,
) -> tuple[Core, Embedding]:
    """Eliminate the constraints, compress a large sparse model, then scale, split and decompose.

    Slow modes are set aside beside the rigid ones if they take fewer coordinates than `room`.
    """
    if system.order == 0:
        raise ModelError("The system has no degrees of freedom, so there is nothing to reduce.")
    require_output(vars(system))
    if accelerations := system.Ca is not None:
        require_bounded_band(band)
    free = eliminated(system)
    system, outer = free.system, None
    if system.order == 0:
        raise ModelError("Supports and constraints hold every degree of freedom, so nothing moves.")
    solver, compression = krylov_if_large(system, solver, band), None
    if isinstance(solver, Krylov):
        compression = compress_eliminated(free, solver, throw, keep_unstable, band, room)
        system, solver, lost = compression.system, solver.dense, compression.errors
        slow = slow_group(system)
        outer = compression.basis, compression.left_basis
    else:
        require_dense_memory(system.M, solver)
        lost = Channels(*3 * [to_device(np.zeros((), system.M.dtype))])
        slow = modes_to_keep(system, slow_group(system), keep_unstable, room, band)
        if free.constraints is not None:
            eye = to_device(np.eye(system.order, dtype=system.M.dtype))
            outer = free.expanded(eye), None if free.changes is None else free.expanded(eye, True)
    analysed = rigid_count(system) is not None
    system = stacked(system) if accelerations else system
    (system, substitution), decomposed = with_threads_for(
        system.order, decompose_densely, system, solver, keep_unstable, slow
    )
    core = _core(bare(system), substitution, decomposed, lost)
    if throw and min(slow.frequencies_hz, default=0) < 0:
        _refuse_negative_stiffness(core, slow)
    if band is not None:
        core = core._replace(band=InBand.of(band, core.states, core.primal, accelerations))
    name = core.primal.solver.name if compression is None else "Krylov"
    form = decomposed.form
    return core, Embedding(form.T, form.L, system.M, outer, compression, name, analysed)


def _refuse_negative_stiffness(core: Core, slow: SlowGroup) -> None:
    """With the frequencies, by which the user can tell buckling from a free body's rounding."""
    if (defect := concrete(core.defect)) is not None and int(defect) in (
        Defect.UNSTABLE,
        Defect.STIFF_OR_UNSTABLE,
    ):
        raise refusal(Defect.UNSTABLE, f"The lowest frequencies are {slow.in_hertz()}.")


def _core(
    system: SecondOrderSystem,
    substitution: Substitution | None,
    decomposed: Decomposed,
    lost: Channels[Array],
) -> Core:
    form, primal, dual, kept = decomposed
    standard, states, sound, defect, modes = _in_form(system, substitution, form, kept)
    return Core(standard, form.frequencies, states, primal, dual, sound, lost, defect, kept, modes)


@compiled()
def _in_form(
    system: SecondOrderSystem,
    substitution: Substitution | None,
    form: StandardForm,
    kept: Kept | None,
) -> tuple[SecondOrderSystem, StateSpace, Bool[Array, ""], Int[Array, ""], Int[Array, ""]]:
    (standard, defect), modes = standardised(system, form), jnp.asarray(system.order, jnp.int32)
    states = state_space(standard, form.frequencies)
    if kept is not None:
        states = kept.poles.stable_part(states)
    if substitution is not None:
        defect = first_defect({Defect.FEEDTHROUGH: substitution.feedthrough}, defect)
        modes -= substitution.multiplicities[0]
    return standard, states, form.defect == 0, defect, modes
