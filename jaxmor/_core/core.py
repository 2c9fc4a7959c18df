"""The core: the form in which Gramians, formulas, errors and tuning see every model."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from .._equations.decomposition import Decomposition
from .._systems.channels import Channels
from .._systems.second_order import SecondOrderSystem
from .._systems.split import System, each_part
from .accelerations import stacked, unstacked
from .band import Factorised, InBand
from .kept.modes import Kept
from .state_space import StateSpace


class Core(NamedTuple):
    """A small, dense system that stands for the user's. Its `Embedding` leads back.

    `states` is its stable part: all of it, but for the modes that are `kept`.
    """

    system: SecondOrderSystem  # with M = I, in nearly modal coordinates
    frequencies: Float[Array, " n"]  # which scale the positions in the first-order state
    states: StateSpace
    primal: Decomposition  # of the first-order matrix A
    dual: Decomposition  # of Aᵀ
    sound: Bool[Array, ""]  # whether M, D and K are sound; a sweep over X0 shares this
    lost: Channels[Array]  # the H2 error of the core itself
    defect: Int[Array, ""]  # zero for a sound model; else all numbers are finite stand-ins
    kept: Kept | None
    modes: Int[Array, ""]  # how many coordinates stand for motion that has mass
    band: InBand | None = None  # if only some frequencies count

    @property
    def accelerations(self) -> bool:
        return self.band is not None and self.band.accelerations

    @property
    def has_one_output(self) -> bool:
        return len(self.states.C) == 1 + self.accelerations

    def factorised(self, band: InBand) -> Factorised:
        return Factorised.of(self.states, band.resolvent, self.defect == 0)

    def with_own_outputs(self, model: System) -> System:
        """A user's model with outputs like the core's, which has no Ca."""
        return each_part(stacked, model) if self.accelerations else model

    def with_users_outputs(self, model: System) -> System:
        return each_part(unstacked, model) if self.accelerations else model
