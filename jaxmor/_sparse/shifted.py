"""Solves with K + σM for symmetric M and K."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from .lu import Solve, solver_for
from .units import power_above

Block = Float[np.ndarray, "n k"]

_EPS = np.finfo(float).eps
# On a diagonal near 1. A compliance as small as rounding lets multipliers be redundant and rows be
# empty; a stiffness a little above rounding holds a mechanism without mass.
_COMPLIANCE, _GROUNDING = 4 * _EPS, 16 * _EPS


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
        scaled = scaled - sp.diags_array(_COMPLIANCE * (scaled.diagonal() == 0))
        try:
            return cls(scales, solver_for(scaled))
        except RuntimeError:  # a mechanism without mass, which no inertia force moves
            return cls(scales, solver_for(scaled + _GROUNDING * sp.eye_array(len(scales))))

    def solve(self, forces: Block) -> Block:
        return self.scales * self.scaled_solve(self.scales * forces, False)
