"""What can be known of a sparse model before it is compressed."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._errors import ModelError
from ..._sparse.lu import Factors, factorise, is_definite
from ..._sparse.threads import for_each_column
from ..._structure.mass import conjugate_gradients, singular_mass
from ..._systems.defects import Defect, refusal
from ..._systems.second_order import SecondOrderSystem
from ..._systems.structure import SlowGroup
from .scaled_pencil import ScaledPencil

_EPS = float(np.finfo(float).eps)
_PROBE_TOLERANCE = 1e-10  # a random force converges so far only if M acts as definite


class MassSolver(NamedTuple):
    solve: Callable[[np.ndarray, str], np.ndarray] | None  # with M ("N") or Mᵀ; None if singular
    definite: bool  # whether M is known to be positive definite


def mass_solver(pencil: ScaledPencil, system: SecondOrderSystem) -> MassSolver:
    M = pencil.M
    if not M.count_nonzero():
        raise refusal(Defect.SINGULAR_M)
    if pencil.symmetric[0] and conjugate_gradients(M, pencil.probe(), _PROBE_TOLERANCE) is not None:

        def solve(forces: np.ndarray, trans: str) -> np.ndarray:
            columns = for_each_column(partial(conjugate_gradients, M, tol=_EPS), forces, M.nnz)
            found = [column for column in columns if column is not None]
            if len(found) < len(columns):
                return factorise(M).solve(forces, trans)
            return np.reshape(found, forces.T.shape).T

        return MassSolver(solve, True)
    if (
        singular_mass(system) is not None
        or (factors := nonsingular_factors(M, pencil.probe())) is None
    ):
        return MassSolver(None, False)
    if not M.diagonal().all():
        raise ModelError(
            "M has zeros on its diagonal, and Krylov projects equations and motions alike. "
            "Reorder the rows of M, D, K and B so that equation i is that of degree of freedom i."
        )
    definite = pencil.symmetric[0] and factors.negative_eigenvalues() == 0
    return MassSolver(factors.solve, definite)


def refuse_nondecaying_motion(
    pencil: ScaledPencil, definite_mass: bool, stiffness: Factors, slow: SlowGroup
) -> None:
    """Refuses a model that evidently has a motion that does not decay."""
    _, D, K = pencil.matrices
    if definite_mass and (K.diagonal() < 0).all():
        if _is_stable_when_negated(pencil):
            raise refusal(Defect.OPPOSITE_SIGN)
        raise refusal(Defect.UNSTABLE, "K's diagonal is negative.")
    if pencil.ratios is None and pencil.symmetric[0] and not (D + D.T).count_nonzero():
        raise refusal(Defect.UNDAMPED_MODE, "D is skew-symmetric, which is no damping at all.")
    if pencil.ratios is None and definite_mass and (D.diagonal() <= 0).all():
        raise refusal(Defect.UNSTABLE, "D's diagonal has no positive entry.")
    if definite_mass and all(pencil.symmetric) and (count := stiffness.negative_eigenvalues()):
        lowest = f" The lowest frequencies are {slow.in_hertz()}." * bool(slow.frequencies_hz)
        raise refusal(Defect.UNSTABLE, f"K has {count} negative eigenvalues.{lowest}")


def _is_stable_when_negated(pencil: ScaledPencil) -> bool:
    """Whether -D and -K make every motion lose energy, given a positive definite M."""
    _, D, K = pencil.matrices
    return pencil.symmetric[2] and is_definite(-K) and is_definite(-(D + D.T))


def nonsingular_factors(A: sp.csr_array, probe: np.ndarray) -> Factors | None:
    """A's factors, or None if rounding its entries could make it singular."""
    try:
        factors = factorise(A)
    except RuntimeError:
        return None
    return if_nonsingular(A, factors, probe)


def if_nonsingular(A: sp.csr_array, factors: Factors, probe: np.ndarray) -> Factors | None:
    sizes = abs(A).sum(axis=1)
    vector = factors.solve(sizes * probe)
    growth = np.linalg.norm(factors.solve(sizes * vector)) / np.linalg.norm(vector)
    return factors if growth * _EPS < 1 else None
