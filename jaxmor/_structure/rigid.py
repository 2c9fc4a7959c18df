"""The shapes of the slowest modes, by inverse iteration on the host. M and K may be unsymmetric."""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from jaxtyping import Float

from .._jax import warn
from .._sparse.lu import Solve, solver_for
from .._sparse.units import equilibration
from .._systems.structure import SlowGroup
from .digits import entry_rounding
from .scales import typical_eigenvalue

Shapes = Float[np.ndarray, "n count"]

BODY_MOTIONS = 6  # the coordinates of one body, or of one interface node
LEAST_GAP = 50  # between eigenvalues, which sets modes apart: a cantilever's first two have 39
NEAR_THE_SHIFT = 10  # times the shift, below which the iteration's growth is the shift's
_SPARE = 6  # vectors beyond the modes sought, which speed the iteration
_STEPS = 10  # across the least gap they leave 1e-17 of the faster modes
# Shares of an ordinary eigenvalue: just above float64's rounding, and about its square root for a
# Jordan chain of two modes, which grows by the square.
_SHIFT, _CHAIN_SHIFT = 1e-13, 1e-8
_SHIFT_GROWTH = 1e3  # two such steps stay below the elastic modes of most meshes
_CHAIN_GAP = 1e3  # how far a chain's eigenvalues lie below its coupling, and below the next mode
_DEFECTIVE = 1e-3  # the cosine between a mode's left and right shapes, below which it is in a chain
_SIX_DIGITS = 1e-5  # of K's terms: the most that any export's rounding leaves of a zero
_ASSEMBLED = 1e-12  # of an entry: a skew part that small cannot part left from right shapes
_UNDERFLOW = 1e-17  # of a unit vector: what is left of uncoupled parts
_MASSLESS = 1e-28  # a growth times the shift that only rounding gives
_ROUNDING_MARGIN = 4  # times what rounding explains, from which a coupling is real


class SlowModes(NamedTuple):
    """K right = M right (removed + stiffness), leftᵀ M right = I, and if symmetric left = right."""

    right: Shapes
    left: Shapes
    removed: Float[np.ndarray, "count count"]  # what rounding left of zero
    # A soft mount's; or where one mode's position pushes another, as a drone's tilt does.
    stiffness: Float[np.ndarray, "count count"]
    elastic: float  # about the lowest eigenvalue above them
    plausible: bool  # whether they stand apart at all


def slowest_modes(
    M: sp.csr_array, K: sp.csr_array, group: SlowGroup, digits: int | None
) -> SlowModes:
    (n, count), iteration = (len(M.diagonal()), group.size), InverseIteration.of(M, K)
    if iteration is not None and count > 1 and iteration.is_defective():
        iteration = InverseIteration.of(M, K, _CHAIN_SHIFT)
    nothing, zeros = np.eye(n, count), np.zeros((count, count))
    failed = SlowModes(nothing, nothing, zeros, zeros, 1.0, False)
    if iteration is None or count > n:
        return failed
    right, left, sizes = iteration.slowest(min(count + _SPARE, n), 2 * _STEPS)
    right, left = right[:, :count], left[:, :count]
    try:
        overlap = left.T @ (M @ right)
        if iteration.symmetric and (la.eigvalsh(overlap) > 0).all():
            right = left = mass_orthonormal(right, overlap)
        else:
            left = np.linalg.solve(overlap, left.T).T
        stiffness = left.T @ exact_image(K, right)
        if group.rigid < count:  # the rigid ones must lead, which a shift above both cannot tell
            values, turn = la.eigh(stiffness) if right is left else la.eig(stiffness)[:2]
            order = np.argsort(abs(values))
            turn = np.linalg.qr((np.real(turn) + np.imag(turn))[:, order])[0]
            right, left, stiffness = right @ turn, left @ turn, turn.T @ stiffness @ turn
    except (la.LinAlgError, ValueError):
        return failed
    terms = np.sum(abs(left) * (abs(K) @ abs(right)), axis=0).max()
    top = abs(np.linalg.eigvals(stiffness)).max()
    elastic = float(sizes[count] if count < n and sizes[count] < np.inf else max(1.0, terms))
    plausible = bool(top <= max(elastic / LEAST_GAP, min(_SIX_DIGITS * terms, elastic / 2)))
    if group.rigid < count:
        own = np.where(np.arange(count) < group.rigid, 0, stiffness)
        return SlowModes(right, left, stiffness - own, own, elastic, plausible)
    if plausible and top > elastic / LEAST_GAP:
        warn(
            f"The modes taken as rigid had {top / elastic:.0%} of the stiffness of the first "
            "elastic one. If that is rounding, it has moved the elastic modes as much: export more "
            "digits."
        )
    rounding = la.norm(abs(left).T @ (entry_rounding(K, digits) @ abs(right)), 2)
    pushes = la.norm(stiffness, 2) > _ROUNDING_MARGIN * max(top, rounding + _UNDERFLOW * elastic)
    return SlowModes(right, left, stiffness * (not pushes), stiffness * pushes, elastic, plausible)


def mass_orthonormal(shapes: Shapes, masses: Float[np.ndarray, "count count"]) -> Shapes:
    """With the same leading spans. `masses` is shapesᵀ M shapes, and must be positive definite."""
    return la.solve_triangular(la.cholesky(masses), shapes.T, trans=1).T


def exact_image(K: sp.csr_array, shapes: Shapes) -> Shapes:
    """K cancels to its rounding on such shapes, and that rounding is what is asked for."""
    return np.asarray(K.astype(np.longdouble) @ shapes, float)


def chained_modes(M: sp.csr_array, K: sp.csr_array, first: "InverseIteration") -> int:
    """The count if one slow mode pushes another, which magnifies what moves their eigenvalues."""
    if not first.is_defective() or (iteration := InverseIteration.of(M, K, _CHAIN_SHIFT)) is None:
        return 0
    right, left, sizes = iteration.slowest(min(len(iteration.rows), 4 * _SPARE), 2 * _STEPS)
    for count in range(len(sizes) - 1, 1, -1):
        if np.inf > sizes[count] >= LEAST_GAP * sizes[:count].max():
            mass, stiffness = (left[:, :count].T @ (A @ right[:, :count]) for A in (M, K))
            pushes = np.linalg.lstsq(mass, stiffness)[0]
            size = abs(np.linalg.eigvals(pushes)).max()
            if _CHAIN_GAP * size <= min(abs(pushes).max(), sizes[count]):
                return count
    return 0


class InverseIteration(NamedTuple):
    """Inverse iteration with K + shift·M, in balanced units."""

    M: sp.csr_array
    rows: Float[np.ndarray, "n 1"]
    columns: Float[np.ndarray, "n 1"]
    shift: float
    solve: Solve
    symmetric: bool

    @classmethod
    def of(
        cls, M: sp.csr_array, K: sp.csr_array, share: float = _SHIFT
    ) -> "InverseIteration | None":
        """None if M and K share a null vector, or are not finite."""
        M, K = (sp.csr_array(A, dtype=float) for A in (M, K))
        if not (np.isfinite(M.data).all() and np.isfinite(K.data).all()):
            return None
        typical = typical_eigenvalue(M, K)
        sizes, shift = abs(K) + typical * abs(M), share * typical
        if not (sizes.sum(axis=0).all() and sizes.sum(axis=1).all()):
            return None
        symmetric = all(not (abs(A - A.T) > _ASSEMBLED * abs(A)).sum() for A in (M, K))
        rows, columns = equilibration(sizes)
        rows, columns = rows[:, None], (rows if symmetric else columns)[:, None]
        M, K = (sp.csr_array(A * rows * columns.T) for A in (M, K))
        # Beside a stiff link the least shift is rounded away, and may leave a pivot of zero.
        for tried in shift * _SHIFT_GROWTH ** np.arange(3):
            with contextlib.suppress(RuntimeError):
                return cls(M, rows, columns, tried, solver_for(K + tried * M), symmetric)
        return None

    def is_defective(self) -> bool:
        """Whether the slowest mode is nearly orthogonal to its left shape."""
        if self.symmetric:
            return False
        right, left, _ = self.slowest(1)
        momentum, left = self.M @ (right / self.columns), left / self.rows
        return bool(abs(np.sum(left * momentum)) < _DEFECTIVE * np.linalg.norm(momentum))

    def slowest(self, width: int, steps: int = _STEPS) -> tuple[Shapes, Shapes, np.ndarray]:
        """Right and left Schur vectors, slowest first, and about the sizes of their eigenvalues."""
        start = np.random.default_rng(0).standard_normal((len(self.rows), width))

        def iterated(M: sp.csr_array, transposed: bool) -> tuple[np.ndarray, np.ndarray]:
            vectors, triangle = start, np.eye(width)
            for _ in range(steps):
                vectors, triangle = np.linalg.qr(self.solve(M @ vectors, transposed))
            # What is left of other parts would couple them, and spoil their scaling.
            vectors[abs(vectors) < _UNDERFLOW] = 0
            return vectors, abs(np.diagonal(triangle))

        right, growth = iterated(self.M, False)
        left = right if self.symmetric else iterated(sp.csr_array(self.M.T), True)[0]
        with np.errstate(divide="ignore"):
            sizes = np.where(growth * self.shift > _MASSLESS, 1 / growth, np.inf)
        return self.columns * right, self.rows * left, sizes
