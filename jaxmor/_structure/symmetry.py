"""Whether matrices are symmetric."""

import numpy as np
import scipy.sparse as sp

from .digits import relative_rounding

_ROUNDING_UNITS = 32  # what assembly and a change of units leave of an exact relation
_HALF_THE_DIGITS = 1e-8  # what a condensation or a change of basis may leave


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


def is_symmetric_export(A: sp.csr_array, digits: int | None) -> bool:
    """But for what a program's sums and its printing leave, in any units."""
    gaps, roots = sp.coo_array(A - A.T), np.sqrt(abs(A.diagonal()))
    if not gaps.nnz:
        return True
    sizes = roots[gaps.row] * roots[gaps.col] + abs(A[gaps.row, gaps.col])
    # An export of both triangles may round an entry up and its mirror image down.
    slack = max(_HALF_THE_DIGITS, 4 * relative_rounding(A, digits), 2 * structure_rounding(A.dtype))
    return bool((abs(gaps.data) <= slack * sizes).all())


def structure_rounding(dtype: np.dtype) -> float:
    """The share of a row to which symmetry or Rayleigh damping must hold to count as exact."""
    return _ROUNDING_UNITS * float(np.finfo(dtype).eps)
