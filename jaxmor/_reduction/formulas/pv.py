"""The positions that are reached against the velocities that are seen: the SVD of SᵀMR.

Reis and Stykel, "Balanced truncation model reduction of second-order systems" (2008).
"""

from ..._gramians.blocks import Blocks
from .abstract import AbstractFormula, Balancings


class PositionVelocity(AbstractFormula):
    name = "pv"

    def balance(self, blocks: Blocks) -> Balancings:
        both = blocks.balance(blocks.P.position, blocks.Q.velocity)
        return both, both
