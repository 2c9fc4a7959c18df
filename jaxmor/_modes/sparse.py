"""The lowest modes of a large symmetric structure, on the host.

ARPACK's Lanczos method finds them with one factorisation of K + σM. The signs of the pivots of
K - ω²M count the modes below ω, and so prove that none was missed. If some were, as copies of a
repeated mode may be, the search goes on with the known ones deflated.
"""

import inspect
from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigsh

from .._dynamics.eigenproblem import LEAST_MASS, NotDefinite, symmetrised
from .._errors import SolverError
from .._jax import require_memory
from .._jax.blas_threads import one_blas_thread
from .._sparse.gram_schmidt import orthonormalise
from .._sparse.lu import Factors, factorise, is_definite
from .dense import all_modes

_Shapes = Float[np.ndarray, "n k"]
_Eigenvalues = Float[np.ndarray, " k"]

_EPS = float(np.finfo(float).eps)
# Shifts and eigenvalues are in units of a typical Kᵢᵢ/Mᵢᵢ.
_FIRST_SHIFT = 1e-10  # a free body's solves then keep six digits
_SHIFT_GROWTH, _LARGEST_SHIFT = 30, 1e5  # while K + σM is indefinite; each try factorises it
# Lanczos's inner product has this share of K + σM beside M. That changes no mode, but makes it
# definite where M is singular, or slightly negative by an export's rounding.
_STIFFNESS_SHARE = 1e-3
_TOLERANCE = 1e-10  # of a shape's residual
_LANCZOS_TOLERANCE = _TOLERANCE / 10  # lower, as ARPACK measures it in another norm
_ROUNDING = 256 * _EPS  # what K's products and solves may do to an eigenvalue
_MARGIN = 1e-6  # eigenvalues closer than this share count as one repeated
_NUDGES = np.array([0, 0.01, 0.1])  # shares of that margin, to move a cut off a zero pivot
_FIRST_BLOCK = 8  # more than a free body's rigid-body modes
_SWEEPS = 3  # of subspace iteration: enough for modes at the shift, and one confirms Lanczos's
_LEAST_VECTORS = 20  # in Lanczos's basis beside the wanted ones, as in SciPy's default
_RESTARTS = 12  # of Lanczos, after which a nearer shift is likely to repay its factorisation
_APPROACH = 1e-3  # the share of its distance from the lowest mode that a nearer shift keeps
_RETREAT = 8  # the factor on that distance, if the shift has passed a mode
_MOST_STALLS = 6  # runs of Lanczos that give no mode; with doubling restarts, a bound on the work
_STATIC_STEPS, _STATIC_TOLERANCE = 40, 1e-8  # each step at least halves the error
# From SciPy 1.17 on, the vectors that follow a breakdown are not repeatable without a seed.
_SEED: dict[str, Any] = {"rng": 0} if "rng" in inspect.signature(eigsh).parameters else {}


class SparseModes:
    """For a K and an M whose diagonals are about 1. Asking for more modes continues the search."""

    def __init__(self, M: sp.csr_array, K: sp.csr_array, rounding: float) -> None:
        """`rounding` is that of K's entries, by which a rigid-body mode may lie below zero."""
        self.M, self.K, self.n = M, K, len(M.diagonal())
        self._random = np.random.default_rng(0)
        self._counts: dict[float, int] = {}
        self.shift = _FIRST_SHIFT
        while (factors := self._definite(self.shift)) is None:
            self.shift = max(_SHIFT_GROWTH * self.shift, rounding)
            if self.shift > _LARGEST_SHIFT:
                raise NotDefinite
        self._first = self._factors = factors
        self._shift, self._restarts = self.shift, _RESTARTS
        self._inner = M + _STIFFNESS_SHARE / (1 + self.shift) * (K + self.shift * M)
        self._eigenvalues, self._shapes = np.zeros(0), np.zeros((self.n, 0))
        self._momenta = self._shapes
        # Rigid-body modes go first, as their rounding would cost Lanczos the others' digits.
        with one_blas_thread():
            block = self._solve(M @ self._random.standard_normal((self.n, _FIRST_BLOCK)))
            if np.vdot(block, K @ block) < self.shift * np.vdot(block, M @ block):
                self._lock(block)

    def count_below(self, eigenvalue: float) -> int:
        """How many modes have a lower ω², by Sylvester's law of inertia."""
        for cut in eigenvalue * (1 + _MARGIN * _NUDGES):
            try:
                count = factorise(self.K - cut * self.M, pivoting=False).negative_eigenvalues()
            except RuntimeError:
                continue
            if count is not None:
                self._counts[cut] = count
                return count
        raise SolverError("The modes could not be counted, as K - ω²M has pivots that are zero.")

    def lowest(self, count: int) -> tuple[_Eigenvalues, _Shapes]:
        """So many, or all if there are fewer."""
        require_memory(
            8 * self.n * (8 * count + 2 * _LEAST_VECTORS),  # Lanczos's basis, and `_lock`'s blocks
            "Finding so many modes",
            "Ask for fewer, or for a lower band.",
        )
        stalls = 0
        with one_blas_thread():
            while lacking := max(count - len(self._eigenvalues), 0) or self._missed(count):
                known = len(self._eigenvalues)
                has_mass = self._lock(self._lanczos(min(lacking, count)))
                if not has_mass and not self._missed(known):
                    break
                if (stalls := stalls + (len(self._eigenvalues) == known)) > _MOST_STALLS:
                    raise self._failure()
        return self._eigenvalues[:count], self._shapes[:, :count]

    def flexibility(self, loads: _Shapes, shapes: _Shapes) -> Float[np.ndarray, " ports"]:
        """loadᵀ K⁻¹ load without these modes, which must include all that are below the shift."""
        momenta = self.M @ shapes
        loads = loads - momenta @ (shapes.T @ loads)
        static, total = np.zeros_like(loads), np.zeros(loads.shape[1])
        for _ in range(_STATIC_STEPS):
            static = self._first.solve(loads + self.shift * (self.M @ static))
            static -= shapes @ (momenta.T @ static)
            before, total = total, np.sum(loads * static, axis=0)
            if (abs(total - before) <= _STATIC_TOLERANCE * abs(total)).all():
                break
        return total

    def _definite(self, shift: float) -> Factors | None:
        try:
            factors = factorise(self.K + shift * self.M, pivoting=False)
        except RuntimeError:
            return None
        return factors if factors.negative_eigenvalues() == 0 else None

    def _solve(self, forces: np.ndarray) -> np.ndarray:
        """With K + σM, and with the known modes deflated."""
        x = self._factors.solve(forces - self._momenta @ (self._shapes.T @ forces))
        return x - self._shapes @ (self._momenta.T @ x)

    def _lanczos(self, count: int) -> _Shapes:
        """Candidates for the lowest modes that are not yet known."""
        try:
            return self._eigsh(count, _LANCZOS_TOLERANCE, self._restarts)
        except ArpackNoConvergence as partial:
            self._move_closer()
            found = partial.eigenvectors
        except ArpackError:  # as when few distinct eigenvalues remain, and any block will do
            found = self._shapes[:, :0]
        rest = self._random.standard_normal((self.n, count - found.shape[1]))
        return np.hstack([found, self._solve(self.M @ rest)])

    def _eigsh(self, count: int, tol: float, restarts: int) -> _Shapes:
        """Given `OPinv`, it reads only the shape of its first matrix."""
        return eigsh(
            self.K,
            count,
            self._inner,
            sigma=0,
            OPinv=LinearOperator((self.n, self.n), self._solve, dtype=float),  # pyright: ignore
            v0=self._random.standard_normal(self.n),
            ncv=min(self.n, count + max(count + 1, _LEAST_VECTORS)),
            maxiter=restarts,
            tol=tol,  # pyright: ignore[reportArgumentType]
            **_SEED,
        )[1]

    def _move_closer(self) -> None:
        """Shift to just below modes that crowd, as on an elastic bed; else allow more restarts."""
        self._restarts *= 2
        try:
            shape = self._eigsh(1, _APPROACH, self._restarts)[:, 0]
        except ArpackError:
            return
        following = float(shape @ (self.K @ shape) / (shape @ (self.M @ shape)))
        lowest = self._eigenvalues.min(initial=following)
        distance = max(following - lowest, _APPROACH * (lowest + self._shift))
        distance = max(distance, _FIRST_SHIFT * abs(lowest))
        while _RETREAT * distance < lowest + self._shift:
            if (factors := self._definite(distance - lowest)) is not None:
                self._factors, self._shift, self._restarts = factors, distance - lowest, _RESTARTS
                return
            distance *= _RETREAT

    def _lock(self, block: _Shapes) -> bool:
        """Keep the modes that subspace iteration confirms. False if the block has no mass."""
        confirmed = np.zeros(0, bool)
        for _ in range(_SWEEPS):
            block = block - self._shapes @ (self._momenta.T @ block)
            masses = np.sum(block * (self.M @ block), axis=0)
            lengths = np.sum(block**2, axis=0)
            if (masses < -_STIFFNESS_SHARE * lengths).any():
                raise NotDefinite
            if not (heavy := masses > LEAST_MASS * lengths).any():
                return False
            eigenvalues, shapes = self._rayleigh_ritz(block[:, heavy])
            momenta, distances = self.M @ shapes, eigenvalues + self._shift
            block = self._solve(momenta) * distances
            outside = block - shapes @ (momenta.T @ block)
            errors = np.linalg.norm(outside, axis=0) / np.linalg.norm(shapes, axis=0)
            if (confirmed := errors <= _TOLERANCE + _ROUNDING / distances.max()).all():
                break
        if confirmed.any():
            every = np.hstack([self._shapes, block[:, confirmed]])
            self._eigenvalues, self._shapes = self._rayleigh_ritz(every)
            self._momenta = self.M @ self._shapes
        return True

    def _rayleigh_ritz(self, block: _Shapes) -> tuple[_Eigenvalues, _Shapes]:
        basis = np.ascontiguousarray(orthonormalise(block.T, block.T[:0]).T)
        M, K = (symmetrised(basis.T @ (A @ basis)) for A in (self.M, self.K))
        eigenvalues, shapes, _ = all_modes(M, K, LEAST_MASS)
        return eigenvalues, basis @ shapes

    def _missed(self, count: int) -> int:
        """How many lie below the highest of the first `count` known modes, and are not known."""
        if not count:
            return 0
        known, top = self._eigenvalues, self._eigenvalues[count - 1]
        # Further copies of the highest do not matter, so the count is taken just below it.
        margin, cut = max(_MARGIN * abs(top), _ROUNDING), top
        for eigenvalue in known[count - 1 :: -1]:
            if eigenvalue > cut - margin:
                cut = eigenvalue - margin
        counted = self._counts.items()
        if any(at > cut - margin / 2 and below == np.sum(known < at) for at, below in counted):
            return 0
        if cut <= -self._shift:
            return 0
        if (missed := self.count_below(cut) - int(np.sum(known < cut))) < 0:
            raise self._failure()
        return missed

    def _failure(self) -> Exception:
        if not is_definite(self._inner):
            return NotDefinite()
        return SolverError(
            "The search for the modes did not settle on as many as there must be. Check that M is "
            "positive semidefinite, and that every motion has a mass or a stiffness."
        )
