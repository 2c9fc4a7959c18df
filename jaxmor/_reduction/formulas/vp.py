"""V balances the velocities that are reached against the positions that are seen.

Reis and Stykel, "Balanced truncation model reduction of second-order systems" (2008).
"""

from ..._gramians.blocks import Blocks
from .abstract import AbstractFormula, Balancings


class VelocityPosition(AbstractFormula):
    name = "vp"

    def balance(self, blocks: Blocks) -> Balancings:
        right = blocks.balance(blocks.P.velocity, blocks.Q.position)
        return right, blocks.balance(blocks.P.velocity, blocks.Q.velocity)
