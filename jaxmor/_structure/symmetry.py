"""Whether matrices are symmetric."""

import numpy as np
import scipy.sparse as sp


def symmetric_part(A: sp.csr_array) -> sp.csr_array:
    """In float64, with no stored zeros."""
    A = sp.csr_array(A, dtype=float)
    return sp.csr_array(A / 2 + A.T / 2)


def is_exactly_symmetric(A: sp.csr_array) -> bool:
    """Entry for entry, as it is stored. That is several times quicker to see than A - Aᵀ."""
    B = A.tocsc()
    return all(map(np.array_equal, (A.indptr, A.indices, A.data), (B.indptr, B.indices, B.data)))
