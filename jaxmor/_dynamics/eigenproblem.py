"""The dense eigenproblem K x = λ M x of symmetric matrices, on the host.

M is never inverted: the modes come from M x = μ (K + σM) x, with μ = 1/(λ + σ). That resolves the
eigenvalues within some decades of the shift σ. Those far from it are found again with another.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from jaxtyping import Float

_Square = Float[np.ndarray, "n n"]
_NullMass = Float[np.ndarray, " n"] | float | None

_EPS = float(np.finfo(float).eps)
# Within this factor of the shift an eigenvalue keeps ten digits. It is no round number, so that it
# parts no repeated modes.
_RESOLVED = 1.3678794412e6
LEAST_MASS = 1e3 * _EPS  # μσ is known to about eps, so below this it has under three digits
_MASS_MARGIN = 4  # on `null_mass`, as the roundings of a row's entries add up
_NEGATIVE = 10  # times its rounding: a mass that is surely negative
_STIFFNESS_ROUNDING = 16 * _EPS  # of the terms of xᵀK x: what their sum may be off by


class NotDefinite(Exception):
    """M is indefinite, or K is not positive where there is no mass."""


class DenseModes(NamedTuple):
    eigenvalues: Float[np.ndarray, " k"]  # ω², rising
    shapes: Float[np.ndarray, "n k"]  # of unit mass
    massless: Float[np.ndarray, "n rest"]  # the other motions, of unit stiffness


def symmetrised(A: _Square) -> _Square:
    return (A + A.T) / 2


def energy_modes(M: _Square, energy: _Square) -> tuple[Float[np.ndarray, " n"], _Square]:
    """The masses μ, falling, and the modes that are orthonormal in the `energy` K + σM.

    Raises SciPy's `LinAlgError` unless that is positive definite.
    """
    masses, shapes = la.eigh(M, energy)
    return masses[::-1].copy(), shapes[:, ::-1].copy()


def dense_modes(
    M: _Square, K: _Square, shift: float, null_mass: _NullMass, negligible: float = 0.0
) -> DenseModes:
    """All modes. Raises `LinAlgError` if `shift` does not make K + σM positive definite.

    `null_mass` is the mass that rounding explains in each coordinate, or None if M is nonsingular.
    Eigenvalues below `negligible` are not worth a solve of their own.
    """
    shapes, massless = _from_the_shift_down(M, K, shift, null_mass, negligible)[1:]
    if not shapes.size:
        return DenseModes(np.zeros(0), shapes, massless)
    # The highest modes come out orthogonal in K's inner product but not quite in M's.
    root = la.cholesky(shapes.T @ M @ shapes, lower=True)
    shapes = la.solve_triangular(root, shapes.T, lower=True).T
    eigenvalues = _quadratic_forms(K, shapes)
    if eigenvalues.max() > _RESOLVED * shift:
        high = eigenvalues > _RESOLVED**0.5 * shift
        upper = shapes[:, high]
        stiffness = symmetrised(upper.T @ K @ upper)
        with contextlib.suppress(la.LinAlgError):  # the first answer stands
            again = dense_modes(np.eye(len(stiffness)), stiffness, _RESOLVED * shift, None, np.inf)
            eigenvalues[high], shapes[:, high] = again.eigenvalues, upper @ again.shapes
    order = np.argsort(eigenvalues, kind="stable")
    return DenseModes(eigenvalues[order], shapes[:, order], massless)


def _from_the_shift_down(
    M: _Square, K: _Square, shift: float, null_mass: _NullMass, negligible: float
) -> DenseModes:
    """The modes far below the shift are those of the whole problem at a lower one."""
    vectors = energy_modes(M, K + shift * M)[1]
    masses, noise = _quadratic_forms(M, vectors), 0.0
    if null_mass is not None:
        noise = np.maximum(_MASS_MARGIN * np.sum(null_mass * vectors.T**2, 1), LEAST_MASS / shift)
    if (masses <= -_NEGATIVE * noise).any():
        raise NotDefinite
    heavy = masses > noise
    shapes = vectors[:, heavy] / np.sqrt(masses[heavy])
    eigenvalues = _quadratic_forms(K, shapes)

    slow = np.flatnonzero(abs(eigenvalues) < shift / _RESOLVED)
    sizes = abs(eigenvalues[slow])
    rounding = _STIFFNESS_ROUNDING * _quadratic_forms(abs(K), abs(shapes[:, slow]))
    if (sizes > rounding + negligible).any() and eigenvalues.min() >= -shift / _RESOLVED:
        with contextlib.suppress(la.LinAlgError):  # the first answer stands
            lower = _from_the_shift_down(M, K, 2 * sizes.max(), null_mass, negligible)
            if len(lower.eigenvalues) >= len(slow):
                eigenvalues[slow] = lower.eigenvalues[: len(slow)]
                shapes[:, slow] = lower.shapes[:, : len(slow)]
    order = np.argsort(eigenvalues, kind="stable")
    return DenseModes(eigenvalues[order], shapes[:, order], vectors[:, ~heavy])


def _quadratic_forms(A: _Square, columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, " k"]:
    return np.sum(columns * (A @ columns), axis=0)
