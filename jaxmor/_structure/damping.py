"""The kind of a model's damping."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._jax.matrices import to_scipy
from .._systems.damping_forms import with_dampers_only
from .._systems.modal_damping import ModalDamping
from .._systems.second_order import SecondOrderSystem
from .digits import relative_rounding
from .mass import singular_mass
from .symmetry import is_nearly_symmetric, structure_rounding


def damping_kind(system: SecondOrderSystem) -> str:
    """Of a system with known values, as `Structure.damping` names it."""
    if isinstance(system.D, ModalDamping):
        return "ratio" if system.D.dampers is None else "ratio and dampers"
    if not to_scipy(system.D).count_nonzero():
        return "none"
    return "general" if fitted_rayleigh(system) is None else "Rayleigh"


def fitted_rayleigh(system: SecondOrderSystem) -> tuple[float, float] | None:
    """a and b, if D = a M + b K to the digits that the system has."""
    M, D, K = (to_scipy(A) for A in (system.M, with_dampers_only(system).D, system.K))
    return rayleigh_fit(
        M, D, K, structure_rounding(M.dtype) + 4 * relative_rounding(D, system.digits)
    )


def rayleigh_fit(
    M: sp.csr_array, D: sp.csr_array, K: sp.csr_array, rounding: float
) -> tuple[float, float] | None:
    """a and b, if D = a M + b K but for this share of each row."""
    M, D, K = (sp.csr_array(A, dtype=float) for A in (M, D, K))
    masses, sizes, stiffnesses = (abs(A).sum(axis=1) for A in (M, D, K))
    if not (np.isfinite(masses + sizes + stiffnesses).all() and sizes.any()):
        return None
    probe, rows = (
        np.random.default_rng(0).standard_normal(len(sizes)),
        np.where(sizes > 0, sizes, np.inf),
    )
    columns, target = np.column_stack([M @ probe, K @ probe]) / rows[:, None], D @ probe / rows
    norms = np.linalg.norm(columns, axis=0) + np.finfo(float).tiny
    fit = np.zeros(2)
    for _ in range(2):  # the second pass takes out the rounding of the first
        fit += np.linalg.lstsq(columns / norms, target - columns @ fit)[0] / norms
    # On a massless motion even a coefficient of rounding's size would be a damper, of either sign.
    a, b = (
        x * bool((abs(x) * own > rounding / 8 * rows).any())
        for x, own in zip(fit.tolist(), (masses, stiffnesses), strict=True)
    )
    return (a, b) if (abs(D - a * M - b * K).sum(axis=1) <= rounding * sizes).all() else None


def has_classical_damping(system: SecondOrderSystem) -> bool:
    """Whether the undamped modes of known values surely diagonalise M, D and K."""
    M, D, K = (to_scipy(A) for A in (system.M, with_dampers_only(system).D, system.K))
    rounding = structure_rounding(M.dtype)
    if not all(is_nearly_symmetric(A, rounding) for A in (M, K)):
        return False
    fits = (
        rayleigh_fit(M, D, K, rounding) is not None
        if D.count_nonzero()
        else isinstance(system.D, ModalDamping)
    )
    return fits and singular_mass(system) is None and (M.diagonal() > 0).all().item()


def may_be_classical(M: np.ndarray, D: np.ndarray, K: np.ndarray) -> bool:
    """A quick necessary test of dense matrices: DM⁻¹K = KM⁻¹D (Caughey and O'Kelly, 1965)."""
    tolerance = np.finfo(M.dtype).eps ** 0.5  # loose, since `Modal` checks its own result
    if not all(
        np.isfinite(A).all() and abs(A - A.T).max() <= tolerance * abs(A).max() for A in (M, D, K)
    ):
        return False
    try:
        factor = la.cho_factor(M.astype(float))
    except np.linalg.LinAlgError:
        return False
    scales = np.sqrt(np.diagonal(M))
    probe = np.random.default_rng(0).uniform(-1, 1, len(M)) / scales
    one, other = (A @ la.cho_solve(factor, B @ probe) / scales for A, B in ((D, K), (K, D)))
    return bool(abs(one - other).max() <= tolerance * abs(one).max())
