"""A sparse system on the host, free of its units, and the structure found in it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._dynamics.spectrum import PAIR_ERRORS, pair_fault
from ..._jax import raise_one_of
from ..._jax.matrices import to_scipy
from ..._sparse.lu import factorise
from ..._structure.rigid import typical_square
from ..._structure.symmetry import is_exactly_symmetric, symmetric_part
from ..._systems.damping_forms import with_dampers_only
from ..._systems.modal_damping import ModalDamping, with_dampers
from ..._systems.second_order import SecondOrderSystem

# Structure that holds to this many units of rounding, row by row, is taken to be exact.
_ROUNDING_UNITS = 32


class ScaledPencil(NamedTuple):
    """s²M + sD + K in float64, scaled so that M's diagonal is near one.

    Each matrix is diag(weights · units) A diag(units) for the user's A.
    """

    M: sp.csr_array
    D: sp.csr_array
    K: sp.csr_array
    unknowns: np.ndarray  # the user's index of each
    units: np.ndarray
    weights: np.ndarray
    symmetric: tuple[bool, bool, bool]
    rayleigh: tuple[float, float] | None  # a and b, if D = a M + b K
    eps: float  # of the user's type
    ratios: ModalDamping | None = None  # if D is only the dampers beside these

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
        return _probe(self.M)

    def restricted(self, kept: np.ndarray) -> "ScaledPencil":
        M, D, K = (A[kept][:, kept] for A in self.matrices)
        unknowns, units, weights = self.unknowns[kept], self.units[kept], self.weights[kept]
        pencil = self._replace(M=M, D=D, K=K, unknowns=unknowns, units=units, weights=weights)
        if self.ratios is None:
            return pencil
        return pencil._replace(rayleigh=_fitted_dampers(M, D, K, _ROUNDING_UNITS * self.eps))

    def at(self, s: complex) -> sp.csr_array:
        if self.ratios is not None and s:
            return s * s * self.M + self.K
        return s * s * self.M + s * self.D + self.K if s else self.K


def scaled_pencil(system: SecondOrderSystem) -> ScaledPencil:
    ratios = with_dampers(system.D, None) if isinstance(system.D, ModalDamping) else None
    square = system.M, with_dampers_only(system).D, system.K
    M, D, K = (sp.csr_array(to_scipy(A), dtype=float) for A in square)
    eps = float(np.finfo(system.M.dtype).eps)
    rounding = _ROUNDING_UNITS * eps
    inertias = M.diagonal()
    if not inertias.all():  # a massless unknown counts as one of an ordinary frequency
        inertias = np.where(inertias != 0, inertias, np.divide(K.diagonal(), typical_square(M, K)))
    weights = np.where(inertias < 0, -1.0, 1.0)
    if ratios is not None:
        M, K = raise_one_of((M, K), pair_fault(M, K), PAIR_ERRORS)
    elif not all(
        is_nearly_symmetric(scaled_matrix(A, weights, _units(inertias)), rounding)
        for A in (M, D, K)
    ):
        weights = weights * _symmetrising_weights(M, D, K, rounding)
    units = _units(weights * inertias)
    M, D, K = (scaled_matrix(A, weights, units) for A in (M, D, K))
    if ratios is not None:  # averaging would round K again, and move a slender part's first mode
        skew = _ROUNDING_UNITS / 4 * float(np.finfo(float).eps)
        M, K = (A if is_nearly_symmetric(A, skew) else symmetric_part(A) for A in (M, K))
    m, d, k = (is_nearly_symmetric(A, rounding) for A in (M, D, K))
    rayleigh = (rayleigh_fit if ratios is None else _fitted_dampers)(M, D, K, rounding)
    unknowns = np.arange(len(units))
    return ScaledPencil(M, D, K, unknowns, units, weights, (m, d, k), rayleigh, eps, ratios)


def _fitted_dampers(
    M: sp.csr_array, D: sp.csr_array, K: sp.csr_array, rounding: float
) -> tuple[float, float] | None:
    return rayleigh_fit(M, D, K, rounding) if D.count_nonzero() else (0.0, 0.0)


def _units(inertias: np.ndarray) -> np.ndarray:
    """About 1/√Mᵢᵢ, in powers of two so that scaling rounds nothing."""
    size = np.abs(inertias)
    return np.exp2(-np.round(np.log2(np.where(size > 0, size, 1.0)) / 2))


def scaled_matrix(A: sp.csr_array, weights: np.ndarray, units: np.ndarray) -> sp.csr_array:
    factors = np.repeat(weights * units, np.diff(A.indptr)) * units[A.indices]
    return sp.csr_array((A.data * factors, A.indices, A.indptr), shape=A.shape)


def _probe(A: sp.csr_array) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(len(A.indptr) - 1)


def _row_sums(A: sp.csr_array) -> np.ndarray:
    return abs(A).sum(axis=1)


def is_nearly_symmetric(A: sp.csr_array, rounding: float) -> bool:
    return is_exactly_symmetric(A) or bool((_row_sums(A - A.T) <= rounding * _row_sums(A)).all())


def rayleigh_fit(
    M: sp.csr_array, D: sp.csr_array, K: sp.csr_array, rounding: float
) -> tuple[float, float] | None:
    """a and b, if D = a M + b K but for this share of each row."""
    probe, sizes = _probe(M), _row_sums(D)
    if not sizes.all():
        return None
    columns, target = np.column_stack([M @ probe, K @ probe]) / sizes[:, None], D @ probe / sizes
    norms = np.linalg.norm(columns, axis=0) + np.finfo(float).tiny
    fit = np.zeros(2)
    for _ in range(2):  # the second pass takes out the rounding of the first
        fit += np.linalg.lstsq(columns / norms, target - columns @ fit)[0] / norms
    # On a massless motion even a coefficient of rounding's size would be a damper, of either sign.
    a, b = (
        x * bool((abs(x) * _row_sums(A) > rounding / 8 * sizes).any())
        for x, A in zip(fit.tolist(), (M, K), strict=True)
    )
    return (a, b) if (_row_sums(D - a * M - b * K) <= rounding * sizes).all() else None


def _symmetrising_weights(
    M: sp.csr_array, D: sp.csr_array, K: sp.csr_array, rounding: float
) -> np.ndarray:
    """Weights of the equations that make |Aᵢⱼ| and |Aⱼᵢ| alike, as far as weights can.

    A one-sided projection is stable for a passive structure only in its symmetric form. M settles
    the weights of the unknowns that it couples, K those between M's groups, and D the rest.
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
            anchors = np.zeros(len(labels))
            anchors[np.unique(labels, return_index=True)[1]] = 1.0
            factors = factorise(laplacian + sp.diags_array(anchors))
            for _ in range(3):  # least squares in logarithms, refined down to rounding
                misfit = np.log(ratios * weights[j] / weights[i])
                logs = factors.solve(incidence.T @ (strength * misfit))[groups]
                # Weights that build up along the mesh undo transport, not units, and would
                # bury the response under rounding.
                if np.ptp(logs) > 2 * steepest + np.log(1e4):
                    break
                weights = weights * np.exp(logs)
        groups = labels[groups]
    return weights
