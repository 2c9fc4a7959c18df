"""Initial conditions that the basis does not span.

The response to any of them is right as far as the basis spans the adjoint solutions. Random ones,
which never enter it, show how far that is.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from jaxtyping import Float

from .scaled_pencil import ScaledPencil

Columns = Float[np.ndarray, "m k"]

_PROBES = 4  # enough that not all are small by chance in a direction that matters
_SOFT = 0.2  # of the first elastic eigenvalue: springs that leave a sixth of the error at each step
_REFINEMENTS = 16  # which leave 6⁻¹⁶, about 4e-13


class InitialLoads(NamedTuple):
    """M and K times some initial conditions: all that a projection needs of them."""

    momenta: Float[np.ndarray, "rows k"]
    forces: Float[np.ndarray, "rows k"]

    @classmethod
    def random(cls, pencil: ScaledPencil) -> "InitialLoads":
        shapes = np.random.default_rng(1).standard_normal((pencil.size, _PROBES))
        return cls(pencil.M @ shapes, pencil.K @ shapes)

    def coordinates(
        self, M: np.ndarray, K: np.ndarray, rigid: int, lowest: float
    ) -> tuple[Columns, Columns]:
        """Of these displacements and of these velocities, for loads projected as M and K are."""
        heavy, inside = M.diagonal() != 0, np.zeros_like(self.momenta)
        inside[heavy] = np.linalg.solve(M[heavy][:, heavy], self.momenta[heavy])
        if not rigid:
            return np.linalg.solve(K, self.forces), inside
        # Soft springs hold a free body, and refinement takes their effect out again.
        held, displaced = la.lu_factor(K + _SOFT * lowest**2 * M), inside.copy()
        for _ in range(_REFINEMENTS):
            displaced += la.lu_solve(held, self.forces - K @ displaced)
        return displaced, inside
