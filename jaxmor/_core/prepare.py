"""From the user's model to its core."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._dynamics.massless import Substitution
from .._dynamics.standard_form import StandardForm
from .._errors import ModelError
from .._jax import compiled
from .._jax.matrices import to_device
from .._systems.band import Band
from .._systems.channels import Channels
from .._systems.defects import Defect, first_defect
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.validation import require_output
from .accelerations import require_bounded_band, stacked
from .band import InBand
from .core import Core
from .decompose import Decomposed
from .embedding import Embedding
from .kept.modes import Kept
from .krylov.compress import compress
from .krylov.solver import Krylov
from .solver_choice import Solver, decompose_densely, krylov_if_large
from .state_space import StateSpace, standardised, state_space
from .supports import clamped
from .threads import with_threads_for


def prepare(
    system: SecondOrderSystem,
    solver: Solver | None,
    throw: bool,
    keep_unstable: bool = False,
    band: Band | None = None,
) -> tuple[Core, Embedding]:
    """Hold the supports, compress a large sparse model, then scale, split and decompose."""
    if system.order == 0:
        raise ModelError("The system has no unknowns, so there is nothing to reduce.")
    require_output(vars(system))
    if accelerations := system.Ca is not None:
        require_bounded_band(band)
    system = clamped(system)
    solver, compression = krylov_if_large(system, solver, band), None
    if isinstance(solver, Krylov):
        options = {"throw": throw, "keep_unstable": keep_unstable}
        compression = compress(system, solver, band_hz=band, **options)
        system, solver, lost = compression.system, solver.dense, compression.errors
    else:
        lost = Channels(*3 * [to_device(np.zeros((), system.M.dtype))])
    system = stacked(system) if accelerations else system
    (system, substitution), decomposed = with_threads_for(
        system.order, decompose_densely, system, solver, keep_unstable
    )
    core = _core(replace(system, rigid_modes=None), substitution, decomposed, lost)
    if band is not None:
        core = core._replace(band=InBand.of(band, core.states, core.primal, accelerations))
    name = core.primal.solver.name if compression is None else "Krylov"
    return core, Embedding(decomposed.form.T, decomposed.form.L, system.M, compression, name)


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
