"""All modes of a small symmetric structure, with a shift chosen from its diagonals."""

import contextlib

import numpy as np
import scipy.linalg as la
from jaxtyping import Float

from .._dynamics.eigenproblem import DenseModes, NotDefinite, dense_modes

_HELD = 1e20  # times the median Kᵢᵢ/Mᵢᵢ: a support, which has no mode of its own
_OFF_ROUND = 1.37  # keeps the shift from cancelling a negative Kᵢᵢ/Mᵢᵢ exactly
_RAISED = 1e2, 1e5  # times the first shift, to outweigh a negative stiffness

_Square = Float[np.ndarray, "n n"]


def all_modes(M: _Square, K: _Square, null_level: float) -> DenseModes:
    """A motion is massless if its mass is below `null_level` of what M's diagonal gives it."""
    mass, stiffness = np.diagonal(M), abs(np.diagonal(K))
    both = (mass > 0) & (stiffness > 0)
    own = stiffness[both] / mass[both] if both.any() else np.ones(1)
    typical = float(np.median(own))
    top = float(own[own <= _HELD * typical].max())
    for shift in (top, typical, *(factor * top for factor in _RAISED)):
        with contextlib.suppress(la.LinAlgError):
            return dense_modes(M, K, _OFF_ROUND * shift, null_level * abs(mass))
    raise NotDefinite
