"""The ends of a sparse model's spectrum: rigid-body modes at zero, massless ones at infinity."""

from typing import NamedTuple

import numpy as np

from ..._jax.matrices import to_scipy
from ..._sparse.lu import Factors, factorise
from ..._structure.mass import null_level
from ..._structure.rigid import slowest_modes
from ..._structure.scales import typical_eigenvalue
from ..._structure.slow_group import StiffnessFactors
from ..._systems.defects import Defect, refusal
from ..._systems.second_order import SecondOrderSystem
from ..._systems.structure import SlowGroup
from .admissibility import MassSolver, if_nonsingular, mass_solver, nonsingular_factors
from .scaled_pencil import ScaledPencil

# Of the lowest elastic frequency: low enough to favour the slow modes, and well clear of zero.
_FIRST_SHIFT = 0.4
# Powers of M's rounding: each puts the shift midway, in logarithms, between a typical pole and one
# that a mass of that size would have on a spring or on a damper.
_BEYOND_SPRINGS, _BEYOND_DAMPERS = -0.25, -0.5


class Limits(NamedTuple):
    slow: int  # the size of the slow group, which includes the rigid-body modes
    shapes: np.ndarray  # rows that span the right and the left slow modes
    elastic: float | None  # the lowest frequency above them
    keep_unstable: bool
    null_mass: float | None  # the share of M that is rounding, if M is singular
    proven_stable: bool = False

    @property
    def origin(self) -> float:
        """The first shift."""
        return 0.0 if self.elastic is None else _FIRST_SHIFT * self.elastic


def find_limits(
    system: SecondOrderSystem,
    pencil: ScaledPencil,
    keep_unstable: bool,
    slow: SlowGroup,
    made: StiffnessFactors,
) -> tuple[Limits, MassSolver, Factors]:
    """Also a solver for M, and the factors at the first shift."""
    M, K = (to_scipy(A) for A in (system.M, system.K))
    mass, count = mass_solver(pencil, system), slow.size
    null_mass = null_level(M, system.digits) if mass.solve is None else None
    limits = Limits(0, np.empty((0, pencil.size)), None, keep_unstable, null_mass)
    factors = made.held.pop() if made.held else None
    if not count:
        if factors is None or (pencil.weights != 1).any() or pencil.skew:
            factors = nonsingular_factors(pencil.K, pencil.probe())
        else:
            factors = if_nonsingular(pencil.K, factors, pencil.probe())
        if factors is None:
            raise refusal(Defect.SINGULAR_K)
        return limits, mass, factors
    del factors
    modes = slowest_modes(M, K, slow, system.digits)
    if not modes.plausible:
        raise refusal(Defect.NOT_RIGID)
    shapes = modes.right.T / pencil.units
    if not (pencil.symmetric[0] and pencil.symmetric[2]):
        shapes = np.vstack([shapes, modes.left.T / (pencil.weights * pencil.units)])
    limits = limits._replace(slow=count, shapes=shapes, elastic=modes.elastic**0.5)
    return limits, mass, factors_at(pencil, limits.origin)


def far_shift(pencil: ScaledPencil, null_mass: float) -> float:
    """A shift at which inertia outweighs all else, and M's rounding does not yet count."""
    M, D, K = pencil.matrices
    rate = typical_eigenvalue(M, D) if D.count_nonzero() else 0.0
    return max(
        typical_eigenvalue(M, K) ** 0.5 * null_mass**_BEYOND_SPRINGS,
        rate * null_mass**_BEYOND_DAMPERS,
    )


def factors_at(pencil: ScaledPencil, shift: float) -> Factors:
    try:
        return factorise(pencil.at(shift))
    except RuntimeError:
        raise refusal(Defect.SINGULAR_M) from None
