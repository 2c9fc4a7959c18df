"""The first-order form of a model that is compared with a core."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._dynamics.modal_matrix import with_damping_matrix
from .._dynamics.nonsingular import with_nonsingular_mass
from .._dynamics.standard_form import StandardForm, standard_form
from .._equations.solvers.bartels_stewart import BartelsStewart
from .._jax import compiled
from .._systems.second_order import SecondOrderSystem, bare
from .._systems.structure import SlowGroup
from .kept.modes import Kept
from .kept.separate import Keeping, separate
from .kept.shift import shift_of
from .state_space import StateSpace, standardised, state_space


class ModelStates(NamedTuple):
    stable_part: StateSpace
    kept_part: StateSpace | None
    slack: Float[Array, ""]  # the stiffness that its rigid-body modes had
    valid: Bool[Array, ""]


def model_states(model: SecondOrderSystem, like: Kept | None) -> ModelStates:
    """Split at the poles nearest to those that the core keeps. Its supports are already held."""
    model = with_damping_matrix(model)
    (dense, substitution), separated = with_nonsingular_mass(model), None
    units = None if substitution is None else substitution.units
    if like is not None and model.order >= like.slow:
        rigid = max(like.rigid, (model.rigid_modes or 0) * (like.rigid > 0))
        slow = SlowGroup(max(like.slow, rigid), rigid)
        keeping = Keeping(shift_of(model, slow), rigid, True, like.poles)
        separated = separate(dense.M, dense.D, dense.K, units, BartelsStewart(), keeping)
    dense = bare(dense)
    if separated is None:
        states = plain_states(dense, units)
    else:
        states = _states_in(dense, separated[0], separated[2])
    if substitution is None:
        return states
    return states._replace(valid=states.valid & ~substitution.feedthrough)


@compiled()
def plain_states(model: SecondOrderSystem, units: Array | None = None) -> ModelStates:
    return _states_in(model, standard_form(model.M, model.D, model.K, units=units), None)


@compiled()
def _states_in(model: SecondOrderSystem, form: StandardForm, kept: Kept | None) -> ModelStates:
    standard, defect = standardised(model, form)
    states = state_space(standard, form.frequencies)
    if kept is None:
        return ModelStates(states, None, jnp.zeros((), states.A.dtype), defect == 0)
    parts = kept.poles.stable_part(states), kept.poles.own_part(states)
    return ModelStates(*parts, kept.slack, defect == 0)
