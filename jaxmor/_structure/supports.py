"""Supports that a program has left in the matrices as rows with nothing but a diagonal entry.

Such a row says that its degree of freedom stays at zero, unless something sets it moving.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool

from .._jax import concrete
from .._jax.matrices import Matrix, host_diagonal
from .._systems.constraints import Constraints
from .._systems.second_order import SecondOrderSystem

Mask = Bool[np.ndarray, " n"]

_OFF_SCALE = 100  # the structure's softest stiffness over 1, from which a 1 is no stiffness of it


class Reach(NamedTuple):
    """Where the ports and initial conditions lie. A traced one may lie anywhere."""

    driven: Mask
    seen: Mask
    displaced: Mask
    moving: Mask

    @classmethod
    def of(cls, system: SecondOrderSystem) -> "Reach":
        def rows(axis: int, *matrices: Array | None) -> Mask:
            if (known := concrete([A for A in matrices if A is not None])) is None:
                return np.ones(system.order, bool)
            return np.any(
                [np.zeros(system.order), *(np.any(np.asarray(A), axis) for A in known)], 0
            )

        seen = rows(0, system.C, system.Cv, system.Ca)
        return cls(rows(1, system.B), seen, rows(1, system.X0), rows(1, system.V0))


def may_have_row_supports(M: Matrix, K: Matrix) -> bool:
    """A quick necessary test for these and for multipliers, which spares most models the search."""
    mass, stiffness = host_diagonal(M), host_diagonal(K)
    return bool(((mass == 0) | (mass == 1) & (abs(stiffness) == 1)).any())


def row_supports(
    M: sp.csr_array, D: sp.csr_array, K: sp.csr_array, reach: Reach
) -> Constraints | None:
    mass, damping, stiffness = (A.diagonal() for A in (M, D, K))
    inertial, viscous, elastic = (abs(A - sp.diags_array(A.diagonal())) for A in (M, D, K))
    links = inertial + viscous + elastic
    alone, pushes = links.sum(axis=1) == 0, links.sum(axis=0) > 0
    empty = alone & ~pushes & (mass == 0) & (damping == 0) & (stiffness == 0)

    # With a damper and no mass such a row is a first-order lag, which may start displaced.
    excited = (
        reach.driven | reach.displaced & ((mass != 0) | (damping != 0)) | reach.moving & (mass != 0)
    )
    silent = ~(excited & (pushes | reach.seen))
    zeroed = alone & (mass == 0) & (stiffness != 0) & (np.sign(damping) * stiffness >= 0)
    # Among modal coordinates a 1 is an eigenvalue like any other, unless several stand far below
    # the rest, as on a superelement's clamped interface. A mesh has no such oscillator.
    unit, mesh = alone & np.isin(mass, (0, 1)) & (abs(stiffness) == 1), elastic @ ~alone > 0
    others = abs(stiffness[mesh if mesh.any() else ~unit & ~empty])
    off_scale = len(others) > 0 and others.min() >= _OFF_SCALE
    unit &= mesh.any() or (off_scale and unit.sum() > 1)
    silent |= unit & ~pushes & off_scale
    found = {
        Constraints.EMPTY: empty,
        Constraints.ZEROED: zeroed & ~unit & silent,
        Constraints.UNIT: unit & silent,
    }
    removed = {kind: np.flatnonzero(rows) for kind, rows in found.items() if rows.any()}
    return Constraints.without(len(mass), removed) if removed else None
