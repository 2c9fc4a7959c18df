"""What a formula provides."""

import abc
from typing import ClassVar, NamedTuple

from jaxtyping import Array, Float

from ..._equations.balancing import Balancing
from ..._gramians.blocks import Blocks

Basis = Float[Array, "n r"]
Balancings = tuple[Balancing, Balancing]  # that whose right vectors are V; whose left ones are W


class Bases(NamedTuple):
    """x ≈ V x̂, and the equations are multiplied by Wᵀ. An initial x₀ becomes (ZᵀV)⁻¹Zᵀx₀."""

    V: Basis
    W: Basis
    Z: Basis | None = None  # None stands for W


class AbstractFormula(abc.ABC):
    """A formula knows nothing of orders, padding or derivatives."""

    name: ClassVar[str]
    # Bases of the first-order state have twice the rows and columns. "best" leaves them out.
    first_order: ClassVar[bool] = False
    one_sided: ClassVar[bool] = False  # whether W is V

    @property
    def values_per_coordinate(self) -> int:
        return 2 if self.first_order else 1

    @abc.abstractmethod
    def balance(self, blocks: Blocks) -> Balancings:
        """Choose the blocks."""

    def bases(self, V: Basis, W: Basis, blocks: Blocks) -> Bases:
        """From those vectors. Each column must depend on the same column of V and W alone."""
        return Bases(V, W)

    def complete_bases(self, eye: Basis, blocks: Blocks) -> Bases:
        """Those for the full order, where any will do."""
        return self.bases(eye, eye, blocks)

    def held_fixed(self, W: Basis, blocks: Blocks) -> Basis:
        """W, with the derivative that leaves it constant in the user's equations."""
        return blocks.embedding.held_fixed(W)
