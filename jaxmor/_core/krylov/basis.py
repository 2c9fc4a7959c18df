"""An orthonormal basis that grows, and the pencil projected on it."""

import numpy as np
import scipy.sparse as sp

from ..._jax import memory_limit
from ..._sparse.gram_schmidt import among_themselves, normalised_rows, orthonormalise
from ..._sparse.threads import ThreadedMatrix, inner_products, subtract_projection
from .scaled_pencil import ScaledPencil

# With more than this share outside the basis, one pass leaves a vector so nearly orthogonal that a
# second can wait.
_WELL_OUTSIDE = 1e-6
# Products take so many vectors, and rotations so many rows, at a time, to keep temporaries small.
_PANEL, _CHUNK = 32, 8192


class Basis:
    """Orthonormal vectors of size n, kept as rows."""

    def __init__(self, pencil: ScaledPencil, max_size: int, product_type: type) -> None:
        n = pencil.size
        self.pencil, self.size, self.turns = pencil, 0, 0
        M, D, K = pencil.M, pencil.D, sp.csr_array(pencil.K, dtype=product_type)
        if pencil.symmetric[2] and product_type is not np.float64:
            # Only one triangle is projected, in which K's skew rounding would not cancel.
            K = sp.csr_array((K + K.T) / 2)
        self.mass = ThreadedMatrix(M)
        # Each matrix to project, and its transpose where that differs.
        self._sides = {
            index: [ThreadedMatrix(A) if index else self.mass]
            + ([] if pencil.symmetric[index] else [A.T])
            for index, A in enumerate((M, D, K))
            if index != 1 or pencil.rayleigh is None
        }
        # Rows take no memory until they are written, so the basis grows without being copied.
        self._rows = np.empty((min(max_size, n, memory_limit() // (16 * n)), n))
        self._projected = np.empty((3, 0, 0))
        self._waiting = 0  # how many of the last rows have had only one pass

    @property
    def vectors(self) -> np.ndarray:
        if self._waiting:
            self._second_pass(self._rows[:0])
        return self._rows[: self.size]

    def add(self, block: np.ndarray) -> np.ndarray:
        """Extend the span by the rows of `block`, as far as there is room; return the new ones."""
        return self._append(orthonormalise(block, self.vectors))

    def add_in_one_pass(self, block: np.ndarray) -> np.ndarray:
        """As `add`, but the rows returned may keep 1e-10 of the earlier ones.

        Their second pass goes with the next block's first, which halves the reading of the basis.
        """
        outside = self._second_pass(normalised_rows(block))
        new = among_themselves(outside, _WELL_OUTSIDE, lost=1.0).rows
        if len(new) < len(outside):
            return self.add(block)
        new = self._append(new)
        self._waiting = len(new)
        return new

    def _second_pass(self, block: np.ndarray) -> np.ndarray:
        """For the rows that wait. It is the first for `block`, of which the rest is returned."""
        settled, count = self.size - self._waiting, self._waiting
        both = np.vstack([self._rows[settled : self.size], block])
        subtract_projection(both, self._rows[:settled])
        self._rows[settled : self.size], self._waiting = both[:count], 0
        subtract_projection(both[count:], both[:count])
        return both[count:]

    def _append(self, new: np.ndarray) -> np.ndarray:
        new = new[: len(self._rows) - self.size]
        self._rows[self.size : self.size + len(new)] = new
        self.size += len(new)
        return new

    def complete(self) -> None:
        """Extend the span to the whole space."""
        self._rows[self.size :] = np.linalg.qr(self.vectors.T, "complete")[0].T[self.size :]
        self.size = len(self._rows)

    def rotate(self, rotation: np.ndarray) -> None:
        """Replace the leading vectors by their combinations in the columns of `rotation`."""
        for start in range(0, self._rows.shape[1], _CHUNK):
            chunk = self.vectors[: len(rotation), start : start + _CHUNK]
            chunk[:] = rotation.T @ chunk
        self._projected, self.turns = np.empty((3, 0, 0)), self.turns + 1

    def projected(self, size: int) -> np.ndarray:
        """M, D and K on the first `size` vectors. Only the entries not yet known are computed."""
        pencil, done = self.pencil, self._projected.shape[1]
        small = np.pad(self._projected, ((0, 0), (0, size - done), (0, size - done)))
        for start in range(done, size, _PANEL):
            stop = min(start + _PANEL, size)
            earlier = self.vectors[:stop]
            panel = np.ascontiguousarray(earlier[start:].T)
            for index, sides in self._sides.items():
                new = [inner_products(earlier, np.asarray(A @ panel, float)) for A in sides]
                small[index, :stop, start:stop], small[index, start:stop, :stop] = new[0], new[-1].T
        self._projected = small
        return with_structure(pencil, small)


def with_structure(pencil: ScaledPencil, small: np.ndarray) -> np.ndarray:
    """Projected M, D and K, with the pencil's symmetry and Rayleigh damping made exact."""
    M, D, K = (
        (A + A.T) / 2 if flag else A for A, flag in zip(small, pencil.symmetric, strict=True)
    )
    if pencil.rayleigh is not None:
        D = pencil.rayleigh[0] * M + pencil.rayleigh[1] * K
    return np.stack([M, D, K])
