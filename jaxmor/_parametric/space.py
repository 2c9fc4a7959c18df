"""The basis of size n that the search extends, and the family's terms on it."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from jaxtyping import Float

from .._core.krylov.compress import Compression
from .._core.krylov.scaled_pencil import scaled_pencil
from .._jax import require_memory
from .._jax.matrices import to_numpy, to_scipy
from .._sparse.gram_schmidt import orthonormalise
from .._sparse.shifted import ShiftedStiffness
from .._structure.eliminate import eliminated
from .._structure.scales import mass_units, scaled_matrix
from .._structure.symmetry import is_nearly_symmetric, symmetric_part
from .._systems.affine import weighted_terms
from .._systems.parametric import ParametricSystem, terms_of, varying_matrices
from .._systems.second_order import SecondOrderSystem
from .._systems.validation import OUTPUT_NAMES
from .dense import INITIAL_NAMES, SQUARE_NAMES, DenseSystem, Factors, Terms
from .snapshots import Snapshots, dominant

_ROUNDINGS = 32  # units in the last place that assembly and scaling leave of an exact symmetry
_SHIFT = 0.77  # of the lowest eigenvalue; no round number, so that it cancels no negative one
_BASIS_COPIES = 3  # held at once while it grows, roughly

Rows = Float[np.ndarray, "count n"]


class Space:
    """Everything is in the units of the `centre`'s scaled pencil, where the rows are orthonormal.

    The first `fixed` span the rigid-body modes and every term of X0 and V0. So those are exact,
    and the small model's X0 and V0 have the same coefficients.
    """

    def __init__(self, family: ParametricSystem, centre: SecondOrderSystem) -> None:
        pencil = scaled_pencil((free := eliminated(centre)).system)
        self.units, self._weights, self._constraints = (
            pencil.units,
            pencil.weights,
            free.constraints,
        )
        if free.constraints is not None:  # the basis obeys them, so the others' units are free
            self.units, self._weights = (
                mass_units(to_scipy(centre.M), to_scipy(centre.K)),
                np.ones(centre.order),
            )
            self._weights[free.constraints.masters] = pencil.weights
        self.square: dict[str, list[sp.csr_array]] = {}
        self.thin: dict[str, Float[np.ndarray, "terms columns n"]] = {}
        for name, matrix in varying_matrices(family).items():
            if name in SQUARE_NAMES:
                terms = (sp.csr_array(to_scipy(A), dtype=float) for A in terms_of(matrix))
                self.square[name] = [scaled_matrix(A, self._weights, self.units) for A in terms]
            else:
                self.thin[name] = self._as_rows(name, terms_of(matrix))
        rounding = _ROUNDINGS * pencil.eps
        self._signs = {
            name: [_symmetry_sign(A, rounding) for A in terms]
            for name, terms in self.square.items()
        }
        self.rows, self.fixed = np.empty((0, len(self.units))), 0
        self._projected = {k: np.empty((len(terms), 0, 0)) for k, terms in self.square.items()}

    def _as_rows(self, name: str, terms: tuple) -> np.ndarray:
        stacked = np.stack([to_numpy(term) for term in terms])
        if name in OUTPUT_NAMES:
            return stacked * self.units
        if name == "B":
            return stacked.mT * (self._weights * self.units)
        # What supports and constraints leave of them.
        if (constraints := self._constraints) is not None:
            stacked = np.stack([constraints.admissible(name, term) for term in terms])
        return stacked.mT / self.units

    def begin(self, compression: Compression) -> None:
        """The rigid-body modes must be in it already."""
        modes, rigid = np.asarray(compression.basis).T, compression.system.rigid_modes or 0
        for name in INITIAL_NAMES:
            if name in self.thin:
                self.add(np.vstack(list(self.thin[name])))
        self.fixed = len(self.rows)
        self.add(modes[rigid : rigid + 1] / self.units)  # the centre's loads may be zero

    def add(self, rows: Rows) -> None:
        new, done = orthonormalise(rows, self.rows), len(self.rows)
        require_memory(
            _BASIS_COPIES * 8 * (done + len(new)) * len(self.units),
            f"A basis of {done + len(new):,} vectors of size {len(self.units):,}",
            "Raise tol, or narrow the box or the band.",
        )
        self.rows, panel = np.vstack([self.rows, new]), np.ascontiguousarray(new.T)
        for name, terms in self.square.items():
            small = np.pad(self._projected[name], ((0, 0), (0, len(new)), (0, len(new))))
            for term, A, sign in zip(small, terms, self._signs[name], strict=True):
                term[:, done:] = self.rows @ (A @ panel)
                across = sign * term[:done, done:] if sign else self.rows[:done] @ (A.T @ panel)
                term[done:, :done] = across.T
                term[:] = (term + sign * term.T) / (1 + abs(sign))
            self._projected[name] = small

    def terms(self) -> Terms:
        thin = {name: rows @ self.rows.T for name, rows in self.thin.items()}
        return self._projected | {k: A if k in OUTPUT_NAMES else A.mT for k, A in thin.items()}

    def stiffness(self, factors: Factors, lowest: float) -> ShiftedStiffness:
        """One design's, at full size, with some of its mass so that a free body has one too."""
        M, K = (symmetric_part(weighted_terms(factors[k], self.square[k])) for k in "MK")
        return ShiftedStiffness.of(M, K, _SHIFT * lowest**2)

    def has_only_energies(self, factors: Factors) -> bool:
        """Whether M and K are symmetric, and no row of theirs is a constraint."""
        M, K = (weighted_terms(factors[name], self.square[name]).diagonal() for name in "MK")
        return set(self._signs["M"] + self._signs["K"]) == {1} and ((M > 0) | (K > 0)).all()

    def lifted(
        self,
        found: Snapshots,
        compression: Compression,
        small: DenseSystem,
        lowest: float,
        tail: float,
    ) -> Rows:
        """The snapshots at full size, but for this sum of energies."""
        energy, V = small.energy(lowest), np.asarray(compression.basis, float)
        if compression.left_basis is None and (self._weights == 1).all():
            sides = [(np.hstack([found.primal, found.adjoint]), V)]
        else:
            W = V if compression.left_basis is None else np.asarray(compression.left_basis, float)
            sides = [(found.primal, V), (found.adjoint, W / self._weights[:, None])]
        lifted = [basis @ dominant(x, x.T @ energy @ x, tail) for x, basis in sides]
        return np.hstack(lifted).T / self.units

    def missing(self, rows: Rows, factors: Factors, lowest: float, tail: float) -> Rows:
        """What the basis lacks of these rows, but for this sum of one design's energies."""
        M, K = (weighted_terms(factors[name], self.square[name]) for name in "MK")
        energy = K + lowest**2 * M
        small = np.tensordot(factors["K"], self._projected["K"], 1)
        small = small + lowest**2 * np.tensordot(factors["M"], self._projected["M"], 1)

        def forces(rows: Rows) -> np.ndarray:
            return (energy @ rows.T + energy.T @ rows.T) / 2

        try:
            factor = la.cho_factor(small + small.T)
            rows = rows - 2 * la.cho_solve(factor, self.rows @ forces(rows)).T @ self.rows
            gram = rows @ forces(rows)
        except la.LinAlgError:  # K is not definite, so its diagonal stands in
            rows = rows - rows @ self.rows.T @ self.rows
            gram = rows * abs(energy.diagonal()) @ rows.T
        return dominant(rows.T, gram, tail).T


def _symmetry_sign(A: sp.csr_array, rounding: float) -> int:
    """1 if it is symmetric but for rounding, -1 if skew, else 0."""
    if is_nearly_symmetric(A, rounding):
        return 1
    return -int((abs(A + A.T).sum(axis=1) <= rounding * abs(A).sum(axis=1)).all())
