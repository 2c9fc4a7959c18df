"""A system and a model, prepared once for every measure of their difference."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core import Solver, prepare, restore_norms
from .._core.model_states import model_states
from .._core.state_space import StateSpace
from .._core.supports import clamped
from .._errors import SolverError
from .._gramians.norms import ObservedCore, with_observability
from .._jax import raise_one_of
from .._systems.channels import DRIVE_NAMES, Channels
from .._systems.defects import DEFECT_ERRORS
from .._systems.second_order import SecondOrderSystem, drives, replace
from .._systems.split import System, as_single, each_part, parts
from .analysis import UNSTABLE_MODEL, errors_of, require_same_ports
from .gain import gain_at_frequency, peak_gain

T = TypeVar("T")

_UNRESOLVED = SolverError(
    "The frequency response could not be resolved: rounding in M, D and K outweighs the damping "
    "of a resonance. Remove very short elements and near-rigid links, or add damping."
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
        keep_unstable: bool = False,
    ) -> "Comparison":
        system = as_single(system)
        if model is not None:
            require_same_ports(system, model)
        system = clamped(system) if system.order else system
        observed = with_observability(prepare(system, solver, throw, keep_unstable)[0])
        if model is None:
            norms = restore_norms(observed.core, observed.norms)
            return cls(system, None, observed, norms, jnp.full(3, observed.core.defect == 0))
        model = each_part(clamped, model)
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
        if frequency is not None and core.kept is None:
            return gain_at_frequency(terms, frequency, self.stable[channel])
        starts = (b if index == channel else None for index, b in enumerate(core.states.starts))
        forms = [core.states._replace(starts=Channels(*starts))]
        forms += [model_states(term, core.kept).stable_part for term in terms[1:]]
        if core.kept is not None:  # which cancels in the difference, and is infinite in each term
            terms = [_as_system(form, core.system) for form in forms]
        if frequency is not None:
            return gain_at_frequency(terms, frequency, self.stable[channel])
        lost = core.lost[channel] / jnp.where(norm > 0, norm, 1)
        return peak_gain(terms, forms, lost, self.stable[channel])

    def checked(self, result: T) -> T:
        """`result`, unless a failure has made some of it infinite."""
        unresolved = ~jnp.isfinite(jnp.asarray(result)).all()
        count, defect = len(DEFECT_ERRORS), self.observed.core.defect
        later = jnp.where(self.stable.all(), jnp.where(unresolved, count + 2, 0), count + 1)
        status = jnp.where(defect > 0, defect, later)
        return raise_one_of(result, status, (*DEFECT_ERRORS, UNSTABLE_MODEL, _UNRESOLVED))


def _as_system(states: StateSpace, like: SecondOrderSystem) -> SecondOrderSystem:
    """A first-order system of one channel, as one with no mass."""
    (start,), eye = jax.tree.leaves(states.starts), jnp.eye(len(states.A), dtype=states.A.dtype)
    ports = {"B": start, "C": states.C, "Cv": None, "X0": None, "V0": None}
    return replace(like, M=0 * eye, D=eye, K=-states.A, **ports)
