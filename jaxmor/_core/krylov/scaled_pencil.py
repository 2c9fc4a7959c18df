"""A sparse system on the host, free of its units, and the structure found in it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._dynamics.spectrum import PAIR_ERRORS, pair_fault
from ..._jax import raise_one_of
from ..._jax.matrices import to_scipy
from ..._sparse.lu import factorise
from ..._structure.damping import rayleigh_fit
from ..._structure.scales import inertias, mass_units, scaled_matrix
from ..._structure.symmetry import is_nearly_symmetric, structure_rounding, symmetric_part
from ..._systems.damping_forms import with_dampers_only
from ..._systems.modal_damping import ModalDamping, with_dampers
from ..._systems.second_order import SecondOrderSystem

_SLIGHT_SKEW = 4  # a skew part so many times below float64's `structure_rounding` is left in
_REFINEMENTS = 3  # a solve for the weights, and two for its rounding
_SPARE_SPREAD = 1e4  # by which the weights may spread beyond what two changes of units explain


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
    square = system.M, with_dampers_only(system).D, system.K
    M, D, K = (sp.csr_array(to_scipy(A), dtype=float) for A in square)
    eps = float(np.finfo(system.M.dtype).eps)
    rounding, skew = structure_rounding(system.M.dtype), None
    weights, units = np.where(inertias(M, K) < 0, -1.0, 1.0), mass_units(M, K)
    if ratios is not None:
        M, K = raise_one_of(
            (M, K), pair_fault(to_scipy(system.M), to_scipy(system.K), system.digits), PAIR_ERRORS
        )
    elif not all(
        is_nearly_symmetric(scaled_matrix(A, weights, units), rounding) for A in (M, D, K)
    ):
        weights = weights * _symmetrising_weights(M, D, K, rounding)
        units = mass_units(M, K, weights)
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


def _symmetrising_weights(
    M: sp.csr_array, D: sp.csr_array, K: sp.csr_array, rounding: float
) -> np.ndarray:
    """Weights of the equations that make |Aᵢⱼ| and |Aⱼᵢ| alike, as far as weights can.

    A one-sided projection is stable for a passive structure only in its symmetric form. M settles
    the weights of the DOFs that it couples, K those between M's groups, and D the rest.
    """
    n = len(M.diagonal())
    weights, groups, steepest = np.ones(n), np.arange(n), 0.0
    for A in (M, K, D):
        pairs = sp.triu(abs(A.multiply(A.T)), 1).tocoo()
        diagonal = np.abs(A.diagonal())
        strength = pairs.data / (pairs.data + diagonal[pairs.row] * diagonal[pairs.col])
        links = (strength > rounding) & (groups[pairs.row] != groups[pairs.col])
        if not links.any():
            continue
        i, j, strength = pairs.row[links], pairs.col[links], strength[links]
        ratios = np.abs(A[j, i] / A[i, j])
        steepest = max(steepest, np.abs(np.log(ratios)).max())
        members = sp.csr_array((np.ones(n), (np.arange(n), groups)))
        incidence = members[i] - members[j]
        laplacian = incidence.T @ sp.diags_array(strength) @ incidence
        labels = connected_components(laplacian, directed=False)[1]
        if np.abs(np.log(ratios * weights[j] / weights[i])).max() > rounding:
            grounded = np.zeros(len(labels))
            grounded[np.unique(labels, return_index=True)[1]] = 1.0
            factors = factorise(laplacian + sp.diags_array(grounded))
            for _ in range(_REFINEMENTS):  # least squares in logarithms, refined down to rounding
                misfit = np.log(ratios * weights[j] / weights[i])
                logs = factors.solve(incidence.T @ (strength * misfit))[groups]
                # Weights that build up along the mesh undo transport, not units, and would
                # bury the response under rounding.
                if np.ptp(logs) > 2 * steepest + np.log(_SPARE_SPREAD):
                    break
                weights = weights * np.exp(logs)
        groups = labels[groups]
    return weights
