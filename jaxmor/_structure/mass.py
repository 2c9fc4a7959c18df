"""Whether a mass matrix is singular."""

import numpy as np
import scipy.sparse as sp

from .._sparse.lu import factorise
from .._sparse.units import equilibration
from .digits import relative_rounding


def null_level(M: sp.csr_array) -> float:
    """The singular value of the equilibrated M below which rounding could explain it."""
    return max(2 * relative_rounding(M), 1e-13 if M.dtype == np.float64 else 1e-6)


def has_singular_mass(M: sp.csr_array) -> bool:
    """Whether M is singular, or would be but for the rounding of its entries."""
    sizes = abs(M).astype(float)
    if not np.isfinite(sizes.data).all():
        return False
    if not (sizes.sum(axis=0).all() and sizes.sum(axis=1).all()):
        return True
    if (1.99 * sizes.diagonal() >= sizes.sum(axis=1)).all():
        return False
    rows, columns = equilibration(sizes)
    try:
        factors = factorise(M.astype(float) * rows[:, None] * columns)
    except RuntimeError:
        return True
    vector = np.random.default_rng(0).standard_normal(len(rows))
    for trans in "NTN":
        vector = factors.solve(vector / np.linalg.norm(vector), trans)
    return not np.linalg.norm(vector) * null_level(M) < 1
