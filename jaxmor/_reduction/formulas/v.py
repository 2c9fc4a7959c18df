"""The velocities that are reached against those that are seen.

Reis and Stykel, "Balanced truncation model reduction of second-order systems" (2008).
"""

from ..._gramians.blocks import Blocks
from .abstract import AbstractFormula, Balancings


class Velocity(AbstractFormula):
    name = "v"

    def balance(self, blocks: Blocks) -> Balancings:
        both = blocks.balance(blocks.P.velocity, blocks.Q.velocity)
        return both, both
