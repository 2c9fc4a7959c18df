"""Whether a mass matrix is singular."""

import numpy as np
import scipy.sparse as sp

from .._jax import concrete
from .._jax.matrices import Matrix, to_scipy
from .._jax.remembered import remembered
from .._sparse.lu import factorise
from .._sparse.units import equilibration
from .._systems.second_order import SecondOrderSystem
from .digits import relative_rounding

# A singular value of the equilibrated M that assembly's rounding can reach, by bytes.
_LEAST_LEVEL = {8: 1e-13, 4: 1e-6}
_DOMINANT = 1.99  # a row's sum over its diagonal entry, below which Gershgorin shows M nonsingular
_MOST_ITERATIONS = 300  # a consistent mass matrix takes under 100, whatever the mesh's size
_LEAST_CURVATURE = 1e-10  # of the diagonal's, below which M may be singular


def singular_mass(system: SecondOrderSystem) -> sp.csr_array | None:
    """A singular matrix with M's massless motions: M, or its structure's. None if none is known."""
    structure = system.structure
    if (
        structure is not None
        and structure._constraints is None
        and structure._singular_mass is None
    ):
        return None
    if (M := concrete(system.M)) is not None:
        return _if_singular(M, system.digits)
    return None if structure is None or structure._constraints else structure._singular_mass


@remembered
def _if_singular(matrix: Matrix, digits: int | None) -> sp.csr_array | None:
    M = to_scipy(matrix).copy()
    return M if M.count_nonzero() and has_singular_mass(M, digits) else None


def null_level(M: sp.csr_array, digits: int | None) -> float:
    """The singular value of the equilibrated M below which rounding could explain it."""
    return max(2 * relative_rounding(M, digits), _LEAST_LEVEL[M.dtype.itemsize])


def has_singular_mass(M: sp.csr_array, digits: int | None) -> bool:
    """Whether M is singular, or would be but for the rounding of its entries."""
    sizes = abs(M).astype(float)
    if not np.isfinite(sizes.data).all():
        return False
    if not (sizes.sum(axis=0).all() and sizes.sum(axis=1).all()):
        return True
    if (_DOMINANT * sizes.diagonal() >= sizes.sum(axis=1)).all():
        return False
    rows, columns = equilibration(sizes)
    try:
        factors = factorise(M.astype(float) * rows[:, None] * columns)
    except RuntimeError:
        return True
    vector = np.random.default_rng(0).standard_normal(len(rows))
    for trans in "NTN":
        vector = factors.solve(vector / np.linalg.norm(vector), trans)
    return not np.linalg.norm(vector) * null_level(M, digits) < 1


def conjugate_gradients(M: sp.csr_array, force: np.ndarray, tol: float) -> np.ndarray | None:
    """M⁻¹ force, or None unless M acts as a well-conditioned positive definite matrix.

    Finite-element mass matrices do, which saves their factorisation. Unlike SciPy's, this watches
    the curvature, so that convergence from a random force shows that M is definite.
    """
    diagonal = M.diagonal()
    if diagonal.min() <= 0:
        return None
    solution, residual, direction = np.zeros_like(force), force.copy(), force / diagonal
    size = start = residual @ direction
    for _ in range(_MOST_ITERATIONS):
        if size <= tol**2 * start:
            return solution
        image = M @ direction
        curvature = direction @ image
        if curvature <= _LEAST_CURVATURE * (direction @ (diagonal * direction)):
            return None
        solution += size / curvature * direction
        residual -= size / curvature * image
        step = residual / diagonal
        previous, size = size, residual @ step
        direction = step + size / previous * direction
    return None
