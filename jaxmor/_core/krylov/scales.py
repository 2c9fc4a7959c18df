"""A model's time scales, and how far rounding moves its poles."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._sparse.lu import Factors
from ..._structure.digits import rounding_scatter
from .scaled_pencil import ScaledPencil

_EPS = float(np.finfo(float).eps)
_SOLVER_ROUNDINGS = 8  # units in the last place, as a margin on the small problem's backward error
_INVERSE_ITERATIONS = 4  # each costs a solve, and the first frequency is only needed roughly
# K's products stay in float64, which is faster, if their rounding is below this share of the first
# mode's stiffness, or moves its resonance by less than tol over the margin.
_HARMLESS, _TOLERANCE_MARGIN = 1e-11, 4


class Scales(NamedTuple):
    lowest: float  # about the first natural frequency
    middle: float  # its geometric mean with that of a typical DOF on its own
    stiffness_rounding: float  # what rounding does to a smooth mode's stiffness
    damping_rounding: float  # and to its damping
    eps: float  # of the type in which the result is stored
    product_type: type  # in which to multiply by K
    stored_share: float  # of the first mode's stiffness, which float32 entries leave uncertain

    def solver_rounding(self, frequencies: np.ndarray) -> np.ndarray:
        """How far the small eigenvalue problem, inverted about `middle`, may misplace a pole."""
        return _SOLVER_ROUNDINGS * _EPS * (self.middle + frequencies**2 / self.middle)

    def pole_rounding(self, frequencies: np.ndarray) -> np.ndarray:
        """How far all rounding together may move a pole near iω."""
        at = np.maximum(frequencies, self.lowest)
        stiffness = self.stiffness_rounding + _EPS * self.middle**2
        return stiffness / at + self.damping_rounding + self.eps * at + self.solver_rounding(at)


def find_scales(
    pencil: ScaledPencil, stiffness: Factors, elastic: float | None, tol: float
) -> Scales:
    """A free body has the factors at a small shift, and its lowest `elastic` frequency."""
    M, D, K = pencil.matrices
    mode = pencil.probe()
    stiffnesses, masses = abs(K).sum(axis=1), abs(M).sum(axis=1)
    both = (stiffnesses > 0) & (masses > 0)
    typical = np.median(stiffnesses[both] / masses[both]) ** 0.5 if both.any() else elastic or 1.0
    lowest = typical
    for _ in range(_INVERSE_ITERATIONS):
        mode = stiffness.solve(M @ mode)
        lowest, mode = np.linalg.norm(mode) ** -0.5, mode / np.linalg.norm(mode)
    lowest = float(elastic or lowest)

    def rounding(A: sp.csr_array) -> float:
        """The rows round independently, so their errors add in squares."""
        return float(np.linalg.norm(mode * (abs(A) @ np.abs(mode))))

    # On a fine mesh K cancels so much on a smooth mode that its products need a wider type.
    k, d, exact = rounding(K), _EPS * rounding(D), (np.abs(pencil.weights) == 1).all()
    harmless = max(_HARMLESS * lowest**2, tol / _TOLERANCE_MARGIN * _least_width(pencil, lowest))
    product_type = np.longdouble if exact and _EPS * k > harmless else np.float64
    k *= float(np.finfo(product_type).eps)
    if pencil.rayleigh is not None:
        dropped = D - pencil.rayleigh[0] * M - pencil.rayleigh[1] * K
        d += rounding(dropped) + float(abs(mode @ (dropped @ mode)))
    stored = _stored_rounding(K, mode) if pencil.eps > _EPS else 0.0
    middle = float(lowest * typical) ** 0.5
    return Scales(lowest, middle, k + stored, d, pencil.eps, product_type, stored / lowest**2)


def _stored_rounding(K: sp.csr_array, mode: np.ndarray) -> float:
    """Twice the standard deviation of what storing K in float32 did to a mode's stiffness.

    An entry that leaves its last byte empty was round, and lost nothing.
    """
    single = K.data.astype(np.float32)
    bounds = np.where(single.view(np.uint32) & 0xFF, abs(np.spacing(single)), 0)
    return rounding_scatter(K, bounds, mode, mode) / 3**0.5


def _least_width(pencil: ScaledPencil, lowest: float) -> float:
    """The least change of a mode's stiffness that moves it by its resonance's width, if known."""
    if not pencil.is_modal or pencil.rayleigh is None or min(pencil.rayleigh) < 0:
        return 0.0
    ratio = pencil.rayleigh[0] / (2 * lowest) + pencil.rayleigh[1] * lowest / 2
    if pencil.ratios is not None:
        ratio += float(np.min(pencil.ratios.ratio))
    return min(2 * ratio, 1.0) * lowest**2
