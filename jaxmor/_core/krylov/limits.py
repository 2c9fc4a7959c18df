"""The ends of a sparse model's spectrum: rigid-body modes at zero, massless ones at infinity."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._jax.matrices import to_scipy
from ..._sparse.lu import Factors, factorise
from ..._structure.digits import relative_rounding
from ..._structure.mass import null_level
from ..._structure.rigid import rigid_body_modes, rigid_count, typical_square
from ..._systems.defects import Defect
from ..._systems.second_order import SecondOrderSystem
from .admissibility import MassSolver, mass_solver, refusal, regular_factors
from .scaled_pencil import ScaledPencil


class Limits(NamedTuple):
    rigid: int
    shapes: np.ndarray  # rows that span the right and the left rigid-body modes
    elastic: float | None  # the lowest frequency above them
    keep_unstable: bool
    null_mass: float | None  # the share of M that is rounding, if M is singular
    proven_stable: bool = False

    @property
    def origin(self) -> float:
        """The first shift."""
        return 0.0 if self.elastic is None else 0.4 * self.elastic


def find_limits(
    system: SecondOrderSystem, pencil: ScaledPencil, keep_unstable: bool
) -> tuple[Limits, MassSolver, Factors]:
    """Also a solver for M, and the factors at the first shift."""
    M, K = (to_scipy(A) for A in (system.M, system.K))
    if pencil.size < system.order:
        M, K = (A[pencil.unknowns][:, pencil.unknowns] for A in (M, K))
    mass = mass_solver(pencil, M)
    limits = Limits(0, np.empty((0, pencil.size)), None, keep_unstable, None)
    limits = limits._replace(null_mass=null_level(M)) if mass.solve is None else limits
    count = system.rigid_modes
    if not count:
        factors = regular_factors(pencil.K, pencil.probe())
        if count is None and (factors is None or _may_be_rigid(pencil, factors, K)):
            count = rigid_count(M, K)
        if not count:
            if factors is None:
                raise refusal(Defect.SINGULAR_K)
            return limits, mass, factors
        del factors
    modes = rigid_body_modes(M, K, min(count, pencil.size))
    if not modes.plausible or count > pencil.size:
        raise refusal(Defect.NOT_RIGID)
    shapes = modes.right.T / pencil.units
    if not (pencil.symmetric[0] and pencil.symmetric[2]):
        shapes = np.vstack([shapes, modes.left.T / (pencil.weights * pencil.units)])
    limits = limits._replace(rigid=count, shapes=shapes, elastic=modes.elastic**0.5)
    return limits, mass, factors_at(pencil, limits.origin)


def far_shift(pencil: ScaledPencil, null_mass: float) -> float:
    """A shift at which inertia outweighs all else, and M's rounding does not yet count."""
    M, D, K = pencil.matrices
    rate = typical_square(M, D) if D.count_nonzero() else 0.0
    return max(typical_square(M, K) ** 0.5 * null_mass**-0.25, rate * null_mass**-0.5)


def factors_at(pencil: ScaledPencil, shift: float) -> Factors:
    try:
        return factorise(pencil.at(shift))
    except RuntimeError:
        raise refusal(Defect.SINGULAR_M) from None


def _may_be_rigid(pencil: ScaledPencil, stiffness: Factors, given: sp.csr_array) -> bool:
    """Whether K's rounding comes near the stiffness of the slowest mode."""
    mode = pencil.probe()
    for _ in range(3):
        mode = stiffness.solve(pencil.M @ (mode / np.linalg.norm(mode)))
    terms = abs(mode) @ (abs(pencil.K) @ abs(mode))
    return not abs(mode @ (pencil.K @ mode)) > 16 * relative_rounding(given) * terms
