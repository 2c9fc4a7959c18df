"""Positions and velocities together: first-order balanced truncation, to twice the order.

Moore, "Principal component analysis in linear systems" (1981). `_reduction/state/` returns the
result to second-order form.
"""

from jax import lax

from ..._core.state_space import VELOCITIES
from ..._gramians.blocks import Blocks
from .abstract import AbstractFormula, Balancings, Basis


class State(AbstractFormula):
    name = "state"
    first_order = True

    def balance(self, blocks: Blocks) -> Balancings:
        both = blocks.balance(blocks.P.state, blocks.Q.state)
        return both, both

    def held_fixed(self, W: Basis, blocks: Blocks) -> Basis:
        forces = blocks.embedding.held_fixed(W[VELOCITIES::2])
        return lax.stop_gradient(W).at[VELOCITIES::2].set(forces)
