"""A one-sided projection that balances the positions, and keeps symmetry and definiteness.

Meyer and Srinivasan, "Balancing and model reduction for second-order form linear systems" (1996).
"""

from ..._gramians.blocks import Blocks
from .abstract import AbstractFormula, Balancings, Bases, Basis


class FreeVelocity(AbstractFormula):
    name = "fv"
    one_sided = True

    def balance(self, blocks: Blocks) -> Balancings:
        # A band's weight already makes the velocities' block about what the positions' is without.
        Q = blocks.Q.position if blocks.Q.core.band is None else blocks.Q.velocity
        both = blocks.balance(blocks.P.position, Q)
        return both, both

    def bases(self, V: Basis, W: Basis, blocks: Blocks) -> Bases:
        return Bases(V, blocks.embedding.one_sided(V))
