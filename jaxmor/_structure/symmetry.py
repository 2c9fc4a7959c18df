"""Whether matrices are symmetric."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .._jax import concrete
from .._jax.matrices import to_scipy
from .._systems.second_order import SecondOrderSystem
from .digits import relative_rounding
from .rigid import BODY_MOTIONS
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


def has_symmetric_pair(system: SecondOrderSystem) -> bool:
    """Whether M and K are known to be symmetric, by the structure or by their values."""
    if system.structure is not None:
        return {"M", "K"} <= set(system.structure.symmetric)
    if (known := concrete((system.M, system.K))) is None:
        return False
    M, K = map(to_scipy, known)
    return all(symmetric_beside(M, (M, K), system.digits))


def symmetric_beside(
    M: sp.csr_array, matrices: Sequence[sp.csr_array], digits: int | None
) -> list[bool]:
    """`is_symmetric_export` of each, where a rigid or a massless coordinate may hold only noise."""
    masses = abs(M.diagonal()).astype(float)

    def least(A: sp.csr_array) -> np.ndarray:
        if A is M:
            return np.where(masses > 0, 0, masses.max(initial=0))
        # Most rows of a small superelement are those of its interface, and only rounding.
        elastic = np.sort(abs(A.diagonal())[masses > 0] / masses[masses > 0])[BODY_MOTIONS:]
        return _SOFT * max([typical_eigenvalue(M, A), *elastic[:1]]) * masses

    return [is_exactly_symmetric(A) or is_symmetric_export(A, digits, least(A)) for A in matrices]


def is_symmetric_export(A: sp.csr_array, digits: int | None, least: np.ndarray | float = 0) -> bool:
    """But for what a program's sums and its printing leave, in any units.

    Entries are judged beside the diagonal, to which `least` is added.
    """
    if not (gaps := sp.coo_array(A - A.T)).nnz:
        return True
    roots = np.sqrt(abs(A.diagonal()) + least)
    sizes = roots[gaps.row] * roots[gaps.col] + abs(A[gaps.row, gaps.col])
    # An export of both triangles may round an entry up and its mirror image down.
    slack = max(_HALF_THE_DIGITS, 4 * relative_rounding(A, digits), 2 * structure_rounding(A.dtype))
    return bool((abs(gaps.data) <= slack * sizes).all())


def structure_rounding(dtype: np.dtype) -> float:
    """The share of a row to which symmetry or Rayleigh damping must hold to count as exact."""
    return _ROUNDING_UNITS * float(np.finfo(dtype).eps)
