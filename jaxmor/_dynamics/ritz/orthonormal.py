"""A growing basis that is orthonormal in the energy of K + σM. On the host."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..._sparse.shifted import Block

_DEPENDENT = 1e-11  # the share of a vector below which what is new in it counts as rounding


class IndefiniteEnergy(Exception):
    """Some motion has a negative energy."""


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
        rows = block.T
        for _ in range(2):  # the second pass removes the rounding of the first
            shares = rows @ self.images.T
            rows, images = self._among_themselves(rows - shares @ self.vectors, shares)
            self._rows[:, self.size : self.size + len(rows)] = rows, images
        self.size += len(rows)
        return rows.T

    def _among_themselves(self, rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Gram and Schmidt's process. `shares` are those that the rows have lost already."""
        done, count = np.empty((2, *rows.shape)), 0
        for row, lost in zip(rows, np.sum(shares**2, axis=1), strict=True):
            if self.size + count == self.capacity:
                break
            for _ in range(2):
                own = done[1, :count] @ row
                row, lost = row - own @ done[0, :count], lost + own @ own
            image = self._forces_of(row[:, None])[:, 0]
            if (square := row @ image) < -_DEPENDENT * lost:
                raise IndefiniteEnergy
            if square > _DEPENDENT**2 * lost:
                done[:, count], count = np.stack([row, image]) / np.sqrt(square), count + 1
        return done[:, :count]
