"""A complex Schur form cut into two blocks that do not touch, on the host."""

from typing import Any

import numpy as np
import scipy.linalg as la


def decoupled(T: np.ndarray, U: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, ...]:
    """T in two blocks, the kept poles first, with its right and left bases."""
    if not kept.any():
        return T, U, U.conj().T
    lapack: Any = la.lapack
    T, U, _, k, *_ = lapack.ztrsen(kept, T, U, job="N")
    right, left = U.copy(), U.conj().T
    if k < len(T):
        Z, scale, _ = lapack.ztrsyl(T[:k, :k], T[k:, k:], T[:k, k:], isgn=-1)
        right[:, k:] -= U[:, :k] @ Z / scale
        left[:k] += Z @ left[k:] / scale
        T[:k, k:] = 0
    return T, right, left
