"""Solves with K + σM for symmetric M and K, and products with K that do not cancel."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from .lu import Solve, solver_for
from .threads import ThreadedMatrix
from .units import power_above

Block = Float[np.ndarray, "n k"]

_EPS = np.finfo(float).eps


def symmetric_scales(M: sp.csr_array, K: sp.csr_array, shift: float) -> Float[np.ndarray, " n"]:
    """Powers of two that bring K + σM's diagonal near 1, and the rows of multipliers too."""
    sizes = np.sqrt(abs(K.diagonal()) + shift * abs(M.diagonal()))
    for _ in range(2 * (not sizes.all())):  # a reference node is linked to multipliers only
        links = abs(K) * (1 / np.where(sizes > 0, sizes, np.inf))
        sizes = np.where(sizes > 0, sizes, sp.csr_array(links).max(axis=1).toarray().ravel())
    return 1 / power_above(np.where(sizes > 0, sizes, 1))


class ShiftedStiffness(NamedTuple):
    """K + σM, factorised free of units."""

    scales: Float[np.ndarray, "n 1"]
    scaled_solve: Solve

    @classmethod
    def of(cls, M: sp.csr_array, K: sp.csr_array, shift: float) -> "ShiftedStiffness":
        scales = symmetric_scales(M, K, shift)[:, None]
        scaled = sp.csr_array((K + shift * M) * scales * scales.T)
        # A give as small as rounding lets multipliers be redundant, and rows be empty.
        scaled = scaled - sp.diags_array(4 * _EPS * (scaled.diagonal() == 0))
        try:
            return cls(scales, solver_for(scaled))
        except RuntimeError:  # a mechanism without mass, which no inertia force moves
            return cls(scales, solver_for(scaled + 16 * _EPS * sp.eye_array(len(scales))))

    def solve(self, forces: Block) -> Block:
        return self.scales * self.scaled_solve(self.scales * forces, False)


class SlicedMatrix(NamedTuple):
    """A sparse matrix whose products are about a million times more accurate than plain ones.

    A stiffness matrix times a smooth shape cancels. The leading bits of both factors are few
    enough for their product to be exact (Ozaki's scheme).
    """

    leading: ThreadedMatrix
    rest: ThreadedMatrix
    scales: Float[np.ndarray, "n 1"]
    bits: int

    @classmethod
    def of(cls, A: sp.csr_array, scales: Float[np.ndarray, "n 1"]) -> "SlicedMatrix":
        """`scales` are the units of the unknowns, as powers of two."""
        A = sp.csr_array(A * scales.T)
        lengths = np.diff(A.indptr)
        bits = (50 - int(lengths.max(initial=1)).bit_length()) // 2
        largest = np.repeat(abs(A).max(axis=1).toarray().ravel(), lengths)
        leading = _leading_bits(A.data, largest, bits)
        halves = (
            ThreadedMatrix(sp.csr_array((x, A.indices, A.indptr), A.shape))
            for x in (leading, A.data - leading)
        )
        return cls(next(halves), next(halves), scales, bits)

    def times(self, X: Block) -> Block:
        X = X / self.scales
        leading = _leading_bits(X, abs(X).max(axis=0), self.bits)
        return self.leading @ leading + (self.leading @ (X - leading) + self.rest @ X)


def _leading_bits(values: np.ndarray, largest: np.ndarray, bits: int) -> np.ndarray:
    unit = np.ldexp(power_above(largest), -bits)
    return np.round(values / unit) * unit
