"""V balances the positions, and W the velocities.

Reis and Stykel, "Balanced truncation model reduction of second-order systems" (2008).
"""

from ..._gramians.blocks import Blocks
from .abstract import AbstractFormula, Balancings


class Position(AbstractFormula):
    name = "p"

    def balance(self, blocks: Blocks) -> Balancings:
        right = blocks.balance(blocks.P.position, blocks.Q.position)
        return right, blocks.balance(blocks.P.velocity, blocks.Q.velocity)
