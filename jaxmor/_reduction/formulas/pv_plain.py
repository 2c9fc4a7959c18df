"""The paper's formula to the letter: the SVD of SᵀR with no M, and initial conditions Wᵀx₀.

Przybilla, Pontes Duff and Benner, "Model reduction for second-order systems with inhomogeneous
initial conditions".
"""

from ..._gramians.blocks import Blocks, solve_transposed
from .abstract import AbstractFormula, Balancings, Bases, Basis


class PlainPositionVelocity(AbstractFormula):
    name = "pv-plain"

    def balance(self, blocks: Blocks) -> Balancings:
        both = blocks.balance(blocks.P.position, blocks.Q.velocity_without_mass)
        return both, both

    def bases(self, V: Basis, W: Basis, blocks: Blocks) -> Bases:
        return Bases(V, solve_transposed(blocks.Q.overlap, W), Z=W)

    def complete_bases(self, eye: Basis, blocks: Blocks) -> Bases:
        return Bases(eye, eye, eye)
