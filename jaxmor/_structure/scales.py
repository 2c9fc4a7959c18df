"""The scales that free a model on the host of its units."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float


def typical_eigenvalue(M: sp.csr_array, K: sp.csr_array) -> float:
    """Kᵢᵢ/Mᵢᵢ of an ordinary degree of freedom: its squared frequency on its own."""
    for mass, stiffness in (M.diagonal(), K.diagonal()), (abs(M).sum(axis=1), abs(K).sum(axis=1)):
        if (both := (mass != 0) & (stiffness != 0)).any():
            return float(np.median(abs(stiffness[both].astype(float) / mass[both])))
    return float(abs(K).max() / abs(M).max()) if K.count_nonzero() and M.count_nonzero() else 1.0


def inertias(M: sp.csr_array, K: sp.csr_array) -> Float[np.ndarray, " n"]:
    """M's diagonal, where a massless degree of freedom counts as one of an ordinary frequency."""
    masses = M.diagonal().astype(float)
    if masses.all():
        return masses
    return np.where(masses != 0, masses, K.diagonal().astype(float) / typical_eigenvalue(M, K))


def mass_units(
    M: sp.csr_array, K: sp.csr_array, weights: np.ndarray | float = 1.0
) -> Float[np.ndarray, " n"]:
    """About 1/√Mᵢᵢ for equations of these weights, in powers of two, which round nothing."""
    size = np.abs(weights * inertias(M, K))
    return np.exp2(-np.round(np.log2(np.where(size > 0, size, 1.0)) / 2))


def scaled_matrix(A: sp.csr_array, weights: np.ndarray, units: np.ndarray) -> sp.csr_array:
    """diag(weights · units) A diag(units)."""
    factors = np.repeat(weights * units, np.diff(A.indptr)) * units[A.indices]
    return sp.csr_array((A.data * factors, A.indices, A.indptr), shape=A.shape)
