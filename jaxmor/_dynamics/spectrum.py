"""All undamped modes of symmetric M and K, each accurate beside its own frequency. On the host.

One eigenvalue problem resolves about six decades of ω². So the spectrum is taken in slices: the
compliance Lᵀ(K + σM)⁻¹L, with M = L Lᵀ, gives the modes near σ, and those that it leaves are taken
again with a larger σ. The slowest are then found anew among themselves.

Unlike `dense_modes`, this needs no definite K + σM, and gives a penalty of any size its own mode.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components

from .._errors import ModelError
from .._sparse.shifted import Block, ShiftedStiffness, symmetric_scales
from .._sparse.sliced import SlicedMatrix
from .._sparse.units import power_above
from .._structure.mass import has_singular_mass, null_level
from .._structure.scales import typical_eigenvalue
from .._structure.slow_group import find_slow_group
from .._structure.symmetry import symmetric_beside, symmetric_part
from .eigenproblem import symmetrised

_FIRST_SHIFT = 1e-3  # of an ordinary DOF's Kᵢᵢ/Mᵢᵢ: above any rounding of K
_SLICE = 1e5  # times its shift: the top of a slice, where eigenvalues still have eleven digits
_MOST_ROUNDING = 1e-4  # of M, scaled to a unit diagonal: a more negative mass is no rounding
_BEYOND = 1e10  # times the largest Kᵢᵢ/Mᵢᵢ, where no mode lies
_ROUNDING_MARGIN = 4  # on the rounding of one entry, as those of a row add up
_FINER = 1e-3  # of M Φ's terms: where those of K Φ/ω² are smaller, it has less rounding
_CANCELLING = 1e4  # times a mode's stiffness: terms that cost it four digits

# In the order of the codes that `pair_fault` gives.
PAIR_ERRORS = (
    ModelError(
        "ModalDamping needs symmetric M and K, or there are no real modes to damp, and these are "
        "not. If they were rounded, give their digits=. If their rows were scaled, multiply them "
        "by the scales that jm.analyse finds with D=None. Put a gyroscopic term into the dampers. "
        "Else give D as a matrix."
    ),
    ModelError(
        "ModalDamping needs a positive semidefinite M, and this one gives some motion a negative "
        "mass. Check the export and its signs, or give D as a matrix."
    ),
)
NOT_SYMMETRIC, NEGATIVE_MASS = 1, 2


class WholeSpectrum(NamedTuple):
    """A column for each mode, in no order. The spare columns are zero."""

    shapes: Float[np.ndarray, "n n"]  # Φ, mass-normalised
    momenta: Float[np.ndarray, "n n"]  # M Φ
    eigenvalues: Float[np.ndarray, " n"]  # ω²
    elastic: Bool[np.ndarray, " n"]  # the modes that a ratio damps
    # Motions with mass that multipliers forbid. Their "shapes" are the reactions to the momenta.
    forbidden: Bool[np.ndarray, " n"]

    @classmethod
    def blank(cls, n: int, dtype: np.dtype) -> "WholeSpectrum":
        square, flags = np.zeros((2, n, n), dtype), np.zeros((2, n), bool)
        return cls(square[0], square[1], np.zeros(n, dtype), flags[0], flags[1])


def pair_fault(M: sp.csr_array, K: sp.csr_array, digits: int | None) -> int:
    """The code of what plainly keeps M and K from having real modes, or 0."""
    if not all(symmetric_beside(M, (M, K), digits)):
        return NOT_SYMMETRIC
    return NEGATIVE_MASS * bool((M.diagonal() < 0).any())


def whole_spectrum(
    M: sp.csr_array, K: sp.csr_array, rigid: int | None, digits: int | None
) -> tuple[WholeSpectrum, int]:
    """The modes, and the code of a fault. Entries that are not finite give no modes."""
    n = len(M.diagonal())
    found = WholeSpectrum.blank(n, np.dtype(float))
    if not (np.isfinite(M.data).all() and np.isfinite(K.data).all() and M.count_nonzero()):
        return found, 0
    if fault := pair_fault(M, K, digits):
        return found, fault
    level = _ROUNDING_MARGIN * null_level(M, digits) if has_singular_mass(M, digits) else None
    mass, stiffness = map(symmetric_part, (M, K))
    # Rounding must not couple parts that are apart, as the modes of a compressed system are.
    labels = connected_components(abs(mass) + abs(stiffness), directed=False)[1]
    sizes, masses, is_mode = np.bincount(labels), mass.diagonal().astype(float), np.zeros(n, bool)
    alone = np.flatnonzero((sizes[labels] == 1) & (masses > 0))
    found.momenta[alone, alone] = np.sqrt(masses[alone])
    found.shapes[alone, alone] = 1 / np.sqrt(masses[alone])
    found.eigenvalues[alone] = stiffness.diagonal()[alone] / masses[alone]
    is_mode[alone] = True
    for label in np.flatnonzero(sizes > 1):
        rows = np.flatnonzero(labels == label)
        part = mass[rows][:, rows], stiffness[rows][:, rows]
        if (root := _mass_root(part[0], level)) is None:
            return WholeSpectrum.blank(n, np.dtype(float)), NEGATIVE_MASS
        shapes, momenta, eigenvalues = _modes_of_part(*part, root)
        columns, modes = rows[: root.shape[1]], rows[: len(eigenvalues)]
        found.shapes[np.ix_(rows, columns)], found.momenta[np.ix_(rows, columns)] = shapes, momenta
        found.eigenvalues[modes], is_mode[modes] = eigenvalues, True
        found.forbidden[columns[len(modes) :]] = True
    # A mode of negative stiffness has no frequency, and so no critical damping.
    found.elastic[:] = is_mode & (found.eigenvalues > 0)
    slowest = np.argsort(np.where(is_mode, abs(found.eigenvalues), np.inf), kind="stable")
    rigid = find_slow_group(M, K, digits).rigid if rigid is None else rigid
    found.elastic[slowest[:rigid]] = False
    return found, 0


def _mass_root(M: sp.csr_array, level: float | None) -> Block | None:
    """L with M = L Lᵀ, but for masses below `level`. None if a mass is negative."""
    rows = np.flatnonzero(abs(M).sum(axis=1))
    block = M[rows][:, rows].toarray()
    units = power_above(np.sqrt(np.diagonal(block)))[:, None]
    block = block / units / units.T
    factor, failure = la.lapack.dpotrf(block, lower=True)  # pyright: ignore
    if len(rows) and (failure or level is not None):
        masses, vectors = la.eigh(block, driver="evd")
        # A slightly negative mass shows how large the rounding is, where the digits do not.
        kept = masses > max(level or 0, -_ROUNDING_MARGIN * masses[0])
        failure = masses[0] < -_MOST_ROUNDING
        factor = vectors[:, kept] * np.sqrt(masses[kept])
    root = np.zeros((len(M.diagonal()), factor.shape[1]))
    root[rows] = units * factor
    return None if failure else root


def _modes_of_part(M: sp.csr_array, K: sp.csr_array, root: Block) -> tuple[Block, Block, Block]:
    """Shapes and momenta, those of the modes first; and the modes' eigenvalues."""
    if not root.shape[1]:
        return root, root, np.zeros(0)
    first = shift = _FIRST_SHIFT * typical_eigenvalue(M, K)
    masses = M.diagonal().astype(float)
    fastest = max(first, np.max(abs(K.diagonal()[masses > 0]) / masses[masses > 0]))
    slices, left, moved = [], root, root
    while left.shape[1] and shift <= _BEYOND * fastest:
        moved = ShiftedStiffness.of(M, K, shift).solve(left)
        compliance = left.T @ moved
        values, vectors = la.eigh(symmetrised(compliance), driver="evd")
        near = abs(values) * shift * _SLICE > 1
        moved, left = moved @ vectors, left @ vectors
        slices.append((moved[:, near] / values[near], left[:, near], 1 / values[near] - shift))
        moved, left, shift = moved[:, ~near], left[:, ~near], shift * _SLICE
    shapes, momenta, eigenvalues = (
        np.concatenate(part, axis=-1) for part in zip(*slices, strict=True)
    )

    # A penalty's rate is so large that the rounding of its momenta would damp other DOFs.
    fast = np.flatnonzero(eigenvalues > _SLICE * first)
    forces = shapes[:, fast] / eigenvalues[fast]
    finer = abs(K) @ abs(forces) < _FINER * np.sqrt(masses)[:, None]
    momenta[:, fast] = np.where(finer, K @ forces, momenta[:, fast])

    # Below the first shift, and where K's terms cancel, the solves have cost digits.
    cancels = abs(K.diagonal()) @ shapes**2 > _CANCELLING * abs(eigenvalues)
    slow = np.flatnonzero(eigenvalues <= np.max(eigenvalues[cancels], initial=first))
    sliced = SlicedMatrix.of(K, symmetric_scales(M, K, first)[:, None])
    while len(slow):
        basis = shapes[:, slow]
        inertia, stiffness = root.T @ basis, basis.T @ sliced.times(basis)
        values, vectors = la.eigh(symmetrised(stiffness), inertia.T @ inertia)
        shapes[:, slow], momenta[:, slow] = basis @ vectors, root @ (inertia @ vectors)
        eigenvalues[slow] = values
        slow = slow[abs(values) * _SLICE < abs(values).max()]
    return np.hstack([shapes, moved]), np.hstack([momenta, left]), eigenvalues
