"""Rigid-body modes that change with the design, as a drive train's does with a gear ratio."""

import numpy as np
import scipy.linalg as la

from .._core.krylov.compress import Compression
from .._systems.affine import weighted_terms
from .dense import TINY, Factors
from .space import Rows, Space

_ROUNDING = 1e-4  # of a row's stiffness: a force that no export's rounding explains
_NEW = 1e-6  # of a mode: a share that is more than the error of its solve


def new_rigid_modes(space: Space, compression: Compression) -> Rows:
    """What the basis lacks of one design's."""
    count = compression.system.rigid_modes or 0
    modes = np.asarray(compression.basis).T[:count] / space.units
    if not len(space.rows):
        return modes
    modes = np.linalg.qr(modes.T)[0].T
    _, shares, rows = la.svd(modes - modes @ space.rows.T @ space.rows, full_matrices=False)
    return rows[shares > _NEW]


def lacks_rigid_modes(space: Space, factors: Factors, count: int) -> bool:
    """Whether fewer than `count` motions in the basis leave one design's K without force."""
    K = weighted_terms(factors["K"], space.square["K"])
    sizes = weighted_terms(abs(factors["K"]), (abs(A).sum(axis=1) for A in space.square["K"]))
    forces = K @ space.rows.T / sizes.clip(TINY)[:, None]
    mixes = la.svd(forces, full_matrices=False)[2][-count:]
    largest = abs(mixes @ space.rows).max(axis=1)
    return bool((abs(forces @ mixes.T) > _ROUNDING * largest).any())
