"""Whether matrices are symmetric."""

import numpy as np
import scipy.sparse as sp

from .digits import relative_rounding
from .scales import typical_eigenvalue

_ROUNDING_UNITS = 32  # what assembly and a change of units leave of an exact relation
_HALF_THE_DIGITS = 1e-8  # what a condensation or a change of basis may leave
_SOFT = 1e-3  # of an ordinary DOF's Kᵢᵢ/Mᵢᵢ: above any rounding of K


def symmetric_part(A: sp.csr_array) -> sp.csr_array:
    """In float64, with no stored zeros."""
    A = sp.csr_array(A, dtype=float)
    return sp.csr_array(A / 2 + A.T / 2)


def is_exactly_symmetric(A: sp.csr_array) -> bool:
    """Entry for entry, as it is stored. That is several times quicker to see than A - Aᵀ."""
    B = A.tocsc()
    return all(map(np.array_equal, (A.indptr, A.indices, A.data), (B.indptr, B.indices, B.data)))


def is_nearly_symmetric(A: sp.csr_array, rounding: float) -> bool:
    """But for this share of each row."""
    return is_exactly_symmetric(A) or bool(
        (abs(A - A.T).sum(axis=1) <= rounding * abs(A).sum(axis=1)).all()
    )


def symmetric_pair(M: sp.csr_array, K: sp.csr_array, digits: int | None) -> tuple[bool, bool]:
    """`is_symmetric_export` of each, where a rigid or a massless coordinate may hold noise."""
    masses = abs(M.diagonal()).astype(float)
    soft = _SOFT * typical_eigenvalue(M, K) * masses
    light = np.where(masses > 0, 0, masses.max(initial=0))
    return is_symmetric_export(M, digits, light), is_symmetric_export(K, digits, soft)


def is_symmetric_export(A: sp.csr_array, digits: int | None, least: np.ndarray | float = 0) -> bool:
    """But for what a program's sums and its printing leave, in any units.

    Entries are judged beside the diagonal, to which `least` is added.
    """
    if is_exactly_symmetric(A) or not (gaps := sp.coo_array(A - A.T)).nnz:
        return True
    roots = np.sqrt(abs(A.diagonal()) + least)
    sizes = roots[gaps.row] * roots[gaps.col] + abs(A[gaps.row, gaps.col])
    # An export of both triangles may round an entry up and its mirror image down.
    slack = max(_HALF_THE_DIGITS, 4 * relative_rounding(A, digits), 2 * structure_rounding(A.dtype))
    return bool((abs(gaps.data) <= slack * sizes).all())


def structure_rounding(dtype: np.dtype) -> float:
    """The share of a row to which symmetry or Rayleigh damping must hold to count as exact."""
    return _ROUNDING_UNITS * float(np.finfo(dtype).eps)
