"""A growing basis that is orthonormal in the energy of K + σM. On the host."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..._sparse.gram_schmidt import Energy, gram_schmidt
from ..._sparse.shifted import Block


class EnergyBasis:
    """The vectors and their images under K + σM, one a row. Memory is taken as they come."""

    def __init__(self, forces_of: Callable[[Block], Block], n: int, capacity: int) -> None:
        self._forces_of, self.size, self.capacity = forces_of, 0, capacity
        self._rows = np.empty((2, capacity, n))

    @property
    def vectors(self) -> Float[np.ndarray, "size n"]:
        return self._rows[0, : self.size]

    @property
    def images(self) -> Float[np.ndarray, "size n"]:
        return self._rows[1, : self.size]

    def add(self, block: Block) -> Block:
        """Take in what is new in these columns, as far as there is room, and return it."""
        energy = Energy(lambda row: self._forces_of(row[:, None])[:, 0], self.images)
        rows, images, _ = gram_schmidt(block.T, self.vectors, energy)
        count = min(len(rows), self.capacity - self.size)
        self._rows[:, self.size : self.size + count] = rows[:count], images[:count]
        self.size += count
        return rows[:count].T
