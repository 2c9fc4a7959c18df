"""A system and a model, prepared once for every measure of their difference."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core import Core, Solver, prepare, restore_norms
from .._core.accelerations import able_to_compare
from .._core.model_states import model_states
from .._core.state_space import StateSpace
from .._dynamics.modal_matrix import with_damping_matrix
from .._errors import SolverError
from .._gramians.norms import ObservedCore, with_observability
from .._jax import raise_if, raise_one_of
from .._structure.eliminate import eliminated
from .._systems.band import BandLike, checked_band
from .._systems.channels import DRIVE_NAMES, Channels
from .._systems.defects import DEFECT_ERRORS
from .._systems.modal_damping import ModalDamping
from .._systems.second_order import SecondOrderSystem, bare, drives, replace
from .._systems.split import System, as_single, each_part, parts
from .analysis import UNSTABLE_MODEL, errors_of, require_same_ports
from .band_peak import band_peak
from .gain import gain_at_frequency, peak_gain

T = TypeVar("T")

_UNRESOLVED = SolverError(
    "The frequency response could not be resolved: rounding in M, D and K outweighs the damping "
    "of a resonance, or the motion at an output. Remove very short elements and near-rigid links, "
    "lower any penalty that an input or an output lies on, or add damping."
)


class Comparison(NamedTuple):
    """With no model, the errors are the system's norms."""

    system: SecondOrderSystem  # with its supports held, as are the model's parts
    model: Channels[SecondOrderSystem] | None
    observed: ObservedCore
    h2: Channels[Array]
    stable: Bool[Array, "3"]

    @classmethod
    def of(
        cls,
        system: System,
        model: System | None,
        solver: Solver | None,
        throw: bool,
        keep_unstable: bool,
        band_hz: BandLike,
    ) -> "Comparison":
        system = as_single(system)
        if model is not None:
            require_same_ports(system, model)
            system = able_to_compare(system, model)
        core, embedding = prepare(system, solver, throw, keep_unstable, checked_band(band_hz))
        observed, system = with_observability(core), eliminated(system).system
        if isinstance(system.D, ModalDamping) and core.band is None:
            small = embedding.compression
            system = with_damping_matrix(system if small is None else small.system)
        system = bare(system)
        if model is None:
            norms = restore_norms(observed.core, observed.norms)
            return cls(system, None, observed, norms, jnp.full(3, observed.core.defect == 0))
        model = each_part(lambda part: with_damping_matrix(eliminated(part).system), model)
        model = core.with_own_outputs(model)
        return cls(system, parts(model), observed, *errors_of(observed, model, foreign=True))

    def gain(self, channel: int, frequency: Float[Array, ""] | None = None) -> Float[Array, ""]:
        """The channel's H∞ error, or its steady error at one angular frequency."""
        core, norm = self.observed.core, self.observed.norms[channel]
        if drives(self.system)[channel] is None:
            return jnp.zeros_like(norm)
        others = {name: None for name in DRIVE_NAMES if name != DRIVE_NAMES[channel]}
        terms = [replace(self.system, **others)]
        part = None if self.model is None else self.model[channel]
        if part is not None and part.order and drives(part)[channel] is not None:
            terms.append(replace(part, **others))
        if frequency is not None and core.kept is None and core.band is None:
            return gain_at_frequency(terms, frequency, self.stable[channel])
        starts = (b if index == channel else None for index, b in enumerate(core.states.starts))
        forms = [core.states._replace(starts=Channels(*starts))]
        forms += [model_states(term, core.kept).stable_part for term in terms[1:]]
        lost = core.lost[channel] / jnp.where(norm > 0, norm, 1)
        if core.band is not None and frequency is None:
            own, model = core._replace(states=forms[0]), (*forms, None)[1]
            return band_peak(own, core.band, model, lost, self.stable[channel])
        # The kept part cancels in the difference, and is infinite in each term.
        if core.kept is not None or core.band is not None:
            terms = [_as_system(form, core) for form in forms]
        if frequency is not None:
            return gain_at_frequency(terms, frequency, self.stable[channel])
        return peak_gain(terms, forms, lost, self.stable[channel])

    def checked(self, result: T) -> T:
        """`result`, unless a failure has made some of it infinite."""
        unresolved = ~jnp.isfinite(jnp.asarray(result)).all()
        defect, stable = self.observed.core.defect, self.stable.all()
        result = raise_one_of(result, defect, DEFECT_ERRORS)
        result = raise_if(result, (defect == 0) & ~stable, UNSTABLE_MODEL)
        return raise_if(result, (defect == 0) & stable & unresolved, _UNRESOLVED)


def _as_system(states: StateSpace, core: Core) -> SecondOrderSystem:
    """A first-order system of one channel, as one with no mass."""
    (start,), eye = jax.tree.leaves(states.starts), jnp.eye(len(states.A), dtype=states.A.dtype)
    C, Cv = jnp.split(states.C, 2) if core.accelerations else (states.C, None)
    ports = {"B": start, "C": C, "Cv": Cv, "X0": None, "V0": None}
    return replace(core.system, M=0 * eye, D=eye, K=-states.A, **ports)
