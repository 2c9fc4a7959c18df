"""A sparse system on the host, free of its units, and the shortcuts that its values allow."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._dynamics.spectrum import PAIR_ERRORS, pair_fault
from ..._jax import raise_one_of
from ..._jax.matrices import to_scipy
from ..._structure.damping import rayleigh_fit
from ..._structure.scales import mass_units, scaled_matrix
from ..._structure.symmetry import is_nearly_symmetric, structure_rounding, symmetric_part
from ..._structure.weights import equation_weights, host_matrices
from ..._systems.modal_damping import ModalDamping, with_dampers
from ..._systems.second_order import SecondOrderSystem

_SLIGHT_SKEW = 4  # a skew part so many times below float64's `structure_rounding` is left in


class ScaledPencil(NamedTuple):
    """s²M + sD + K in float64, scaled so that M's diagonal is near one.

    Each matrix is diag(weights · units) A diag(units) for the user's A.
    """

    M: sp.csr_array
    D: sp.csr_array
    K: sp.csr_array
    units: np.ndarray
    weights: np.ndarray
    symmetric: tuple[bool, bool, bool]
    rayleigh: tuple[float, float] | None  # a and b, if D = a M + b K
    eps: float  # of the user's type
    ratios: ModalDamping | None = None  # if D is only the dampers beside these
    digits: int | None = None
    skew: tuple[sp.csr_array, sp.csr_array] | None = None  # what M and K lost to serve the ratios

    @property
    def size(self) -> int:
        return len(self.units)

    @property
    def matrices(self) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
        return self.M, self.D, self.K

    @property
    def is_modal(self) -> bool:
        return self.rayleigh is not None and all(self.symmetric)

    def probe(self) -> np.ndarray:
        """A fixed vector with a share in every mode."""
        return np.random.default_rng(0).standard_normal(self.size)

    def at(self, s: complex) -> sp.csr_array:
        if self.ratios is not None and s:
            return s * s * self.M + self.K
        return s * s * self.M + s * self.D + self.K if s else self.K


def scaled_pencil(system: SecondOrderSystem) -> ScaledPencil:
    ratios = with_dampers(system.D, None) if isinstance(system.D, ModalDamping) else None
    M, D, K = host_matrices(system)
    eps = float(np.finfo(system.M.dtype).eps)
    rounding, skew = structure_rounding(system.M.dtype), None
    weights = equation_weights(system, M, D, K)
    units = mass_units(M, K, weights)
    if ratios is not None:
        M, K = raise_one_of(
            (M, K), pair_fault(to_scipy(system.M), to_scipy(system.K), system.digits), PAIR_ERRORS
        )
    M, D, K = (scaled_matrix(A, weights, units) for A in (M, D, K))
    # Averaging would round K again, and move a slender part's first mode.
    slight = structure_rounding(np.dtype(float)) / _SLIGHT_SKEW
    if ratios is not None and not all(is_nearly_symmetric(A, slight) for A in (M, K)):
        skew = sp.csr_array(M / 2 - M.T / 2), sp.csr_array(K / 2 - K.T / 2)
        M, K = map(symmetric_part, (M, K))
    m, d, k = (is_nearly_symmetric(A, rounding) for A in (M, D, K))
    rayleigh = (rayleigh_fit if ratios is None else _fitted_dampers)(M, D, K, rounding)
    return ScaledPencil(
        M, D, K, units, weights, (m, d, k), rayleigh, eps, ratios, system.digits, skew
    )


def _fitted_dampers(
    M: sp.csr_array, D: sp.csr_array, K: sp.csr_array, rounding: float
) -> tuple[float, float] | None:
    return rayleigh_fit(M, D, K, rounding) if D.count_nonzero() else (0.0, 0.0)
