"""Finds rigid-body modes, on the host.

An export rounds K, which moves a zero eigenvalue to either side. So a mode counts as rigid if
rounding could explain its stiffness, and a gap sets it apart from the elastic modes above.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from jaxtyping import Float

from .._errors import COUNT_HINT, ModelError
from .._jax import warn
from .._sparse.lu import Solve, solver_for
from .._sparse.units import equilibration
from .digits import entry_rounding, written_digits

Shapes = Float[np.ndarray, "n count"]

# Quotients of squared frequencies. A cantilever's first two are 39 apart.
_CLEAR_GAP, _LEAST_GAP = 1000, 50
_NEARLY = 4  # times what rounding explains
_SPARE = 6  # vectors beyond the modes sought, which speed the iteration
_STEPS = 10
# Shares of an ordinary unknown's squared frequency. A chain of two modes grows by the square.
_SHIFT, _CHAIN_SHIFT = 1e-13, 1e-8


class RigidModes(NamedTuple):
    """K right = M right (stiffness + drift), and leftᵀ M right = I. If symmetric, left = right."""

    right: Shapes
    left: Shapes
    stiffness: Float[np.ndarray, "count count"]  # what rounding left of zero
    # What is no rounding: one mode's position pushes another, as a drone's tilt moves it sideways.
    drift: Float[np.ndarray, "count count"]
    elastic: float  # about the lowest squared frequency above them
    plausible: bool  # whether they could be rigid at all

    @property
    def count(self) -> int:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.right.shape[1]


def rigid_count(M: sp.csr_array, K: sp.csr_array) -> int:
    """How many rigid-body modes there are. Asks where the entries cannot tell."""
    n = len(M.diagonal())
    if not K.count_nonzero():
        return n
    scaled, rounding = _Scaled.of(M, K), entry_rounding(K)
    if scaled is None:
        return 0
    if scaled.is_defective() and (softer := _Scaled.of(M, K, _CHAIN_SHIFT)):
        if chained := _chained(M, K, softer):
            return chained
    width = 1
    while True:
        right, left, squares = scaled.slowest(min(width, n))
        masses = np.sum(left * (M @ right), axis=0)
        with np.errstate(all="ignore"):
            values = np.sum(left * (K @ right), axis=0) / masses
            explained = np.sum(abs(left) * (rounding @ abs(right)), axis=0) / abs(masses)
        # Within a cluster the vectors are mixtures, so any of its members may lend its rounding.
        sizes = np.where(squares > 10 * scaled.shift, squares, np.fmin(abs(values), squares))
        explained = np.fmax.accumulate(np.where(squares < np.inf, explained, 0))
        near = np.cumprod(sizes <= _NEARLY * explained + 1e-20 * scaled.shift).sum()
        slight = np.cumprod(sizes <= 10 * scaled.shift).sum()
        if max(near, slight) == 0 or max(near, slight) + _SPARE <= width or width >= n:
            break
        width = max(2 * width, 6 + _SPARE)
    # In modal coordinates nothing cancels any more. But no suspension is negative.
    if near < slight <= n // 2 and (values[:slight] < 0).any():
        if sizes[slight] >= 1e8 * sizes[:slight].max():
            return int(slight)
    if near == 0:
        return 0

    with np.errstate(all="ignore"):
        gaps = (np.append(sizes[1:], 0) / np.maximum.accumulate(sizes))[:near]
    within = np.cumprod((sizes <= explained + 1e-20 * scaled.shift) | (values < 0))[:near] > 0
    cuts = np.flatnonzero(gaps >= _LEAST_GAP)
    count = int(np.max(cuts[within[cuts]], initial=-1)) + 1
    digits = written_digits(K)
    exported = digits is not None and len(np.unique(abs(K.data[:4096]))) >= 16
    cause = "K's rounding" if digits is None else f"K's rounding to {digits} digits"
    likely = (_likely_rounding(K, rounding, left[:, i], right[:, i]) for i in range(count))
    if digits is not None and any(
        x > y / abs(m) for x, y, m in zip(values, likely, masses, strict=False)
    ):
        doubt = f"{cause} could explain their stiffness, but only if it all went one way"
    elif count and gaps[count - 1] < _CLEAR_GAP:
        speed = gaps[count - 1] ** 0.5
        doubt = f"{cause} explains their stiffness, but the next is only {speed:.0f} times as fast"
    elif count < np.max(cuts, initial=-1) + 1 or (not count and within[0] and exported):
        doubt = f"{cause} is about as large as the stiffness of the slowest elastic one"
    else:
        return count
    raise ModelError(
        f"The data cannot tell if the slowest {np.max(cuts, initial=0) + 1} mode(s) are rigid: "
        f"{doubt}. Export more digits, or say how many are, 0 if none: {COUNT_HINT}."
    )


def _likely_rounding(
    K: sp.csr_array, rounding: sp.csr_array, left: np.ndarray, right: np.ndarray
) -> float:
    """Seven standard deviations of leftᵀ K right. Equal entries may have been rounded alike."""
    rows = np.repeat(np.arange(len(left)), np.diff(K.indptr))
    terms = left[rows] * right[K.indices] * rounding.data * np.sign(K.data)
    alike = np.bincount(np.unique(abs(K.data), return_inverse=True)[1], terms)
    return 4 * max(float(np.linalg.norm(terms)) * 2**0.5, float(np.linalg.norm(alike)))


def _chained(M: sp.csr_array, K: sp.csr_array, scaled: "_Scaled") -> int:
    """The count if one slow mode pushes another, which magnifies what moves their eigenvalues."""
    right, left, squares = scaled.slowest(min(len(scaled.rows), 4 * _SPARE), 2 * _STEPS)
    for count in range(len(squares) - 1, 1, -1):
        if np.inf > squares[count] >= _LEAST_GAP * squares[:count].max():
            mass, stiffness = (left[:, :count].T @ (A @ right[:, :count]) for A in (M, K))
            pushes = np.linalg.lstsq(mass, stiffness)[0]
            size = abs(np.linalg.eigvals(pushes)).max()
            if _CLEAR_GAP * size <= min(abs(pushes).max(), squares[count]):
                return count
    return 0


def rigid_body_modes(M: sp.csr_array, K: sp.csr_array, count: int) -> RigidModes:
    """The `count` slowest modes, to be taken as rigid."""
    n, scaled = len(M.diagonal()), _Scaled.of(M, K)
    if scaled is not None and count > 1 and scaled.is_defective():
        scaled = _Scaled.of(M, K, _CHAIN_SHIFT)
    nothing = np.eye(n, count)
    failed = RigidModes(nothing, nothing, nothing[:count] * 0, nothing[:count] * 0, 1.0, False)
    if scaled is None:
        return failed
    right, left, squares = scaled.slowest(min(count + _SPARE, n), 2 * _STEPS)
    right, left = right[:, :count], left[:, :count]
    try:
        overlap = left.T @ (M @ right)
        if scaled.symmetric and (la.eigvalsh(overlap) > 0).all():
            right = left = la.solve_triangular(la.cholesky(overlap), right.T, trans=1).T
        else:
            left = np.linalg.solve(overlap, left.T).T
    except (la.LinAlgError, ValueError):
        return failed
    # K cancels to rounding here, and that rounding is what is asked for.
    stiffness = left.T @ np.asarray(K.astype(np.longdouble) @ right, float)
    sizes = np.sum(abs(left) * (abs(K) @ abs(right)), axis=0)
    noise = abs(np.linalg.eigvals(stiffness)).max()
    elastic = squares[count] if count < n and squares[count] < np.inf else max(1.0, sizes.max())
    plausible = noise <= max(elastic / _LEAST_GAP, min(1e-5 * sizes.max(), elastic / 2))
    if plausible and noise > elastic / _LEAST_GAP:
        warn(
            f"The modes taken as rigid had {noise / elastic:.0%} of the stiffness of the first "
            "elastic one. If that is rounding, it has moved the elastic modes as much: export more "
            "digits."
        )
    explained = la.norm(abs(left).T @ (entry_rounding(K) @ abs(right)), 2) + 1e-20 * elastic
    drifts = la.norm(stiffness, 2) > max(4 * noise, _NEARLY * explained)
    blocks = stiffness * (not drifts), stiffness * drifts
    return RigidModes(right, left, *blocks, float(elastic), bool(plausible))


class _Scaled(NamedTuple):
    """Inverse iteration with K + shift·M, free of the units of unknowns and equations."""

    M: sp.csr_array
    rows: Float[np.ndarray, "n 1"]
    columns: Float[np.ndarray, "n 1"]
    shift: float
    solve: Solve
    symmetric: bool

    @classmethod
    def of(cls, M: sp.csr_array, K: sp.csr_array, share: float = _SHIFT) -> "_Scaled | None":
        """None if M and K share a null vector, or are not finite."""
        M, K = (sp.csr_array(A, dtype=float) for A in (M, K))
        if not (np.isfinite(M.data).all() and np.isfinite(K.data).all()):
            return None
        typical = typical_square(M, K)
        sizes, shift = abs(K) + typical * abs(M), share * typical
        if not (sizes.sum(axis=0).all() and sizes.sum(axis=1).all()):
            return None
        symmetric = all(not (abs(A - A.T) > 1e-12 * abs(A)).sum() for A in (M, K))
        rows, columns = equilibration(sizes)
        rows, columns = rows[:, None], (rows if symmetric else columns)[:, None]
        M, K = (sp.csr_array(A * rows * columns.T) for A in (M, K))
        try:
            return cls(M, rows, columns, shift, solver_for(K + shift * M), symmetric)
        except RuntimeError:
            return None

    def is_defective(self) -> bool:
        """Whether the slowest mode is nearly orthogonal to its left shape."""
        if self.symmetric:
            return False
        right, left, _ = self.slowest(1)
        momentum, left = self.M @ (right / self.columns), left / self.rows
        return bool(abs(np.sum(left * momentum)) < 1e-3 * np.linalg.norm(momentum))

    def slowest(self, width: int, steps: int = _STEPS) -> tuple[Shapes, Shapes, np.ndarray]:
        """Right and left Schur vectors, slowest first, and about the sizes of their eigenvalues."""
        start = np.random.default_rng(0).standard_normal((len(self.rows), width))

        def iterated(M: sp.csr_array, transposed: bool) -> tuple[np.ndarray, np.ndarray]:
            vectors, triangle = start, np.eye(width)
            for _ in range(steps):
                vectors, triangle = np.linalg.qr(self.solve(M @ vectors, transposed))
            # What is left of other parts would couple them, and spoil their scaling.
            vectors[abs(vectors) < 1e-17] = 0
            return vectors, abs(np.diagonal(triangle))

        right, growth = iterated(self.M, False)
        left = right if self.symmetric else iterated(sp.csr_array(self.M.T), True)[0]
        with np.errstate(divide="ignore"):
            squares = np.where(growth * self.shift > 1e-28, 1 / growth, np.inf)
        return self.columns * right, self.rows * left, squares


def typical_square(M: sp.csr_array, K: sp.csr_array) -> float:
    """Kᵢᵢ/Mᵢᵢ of an ordinary unknown: its squared frequency on its own."""
    for mass, stiffness in (M.diagonal(), K.diagonal()), (abs(M).sum(axis=1), abs(K).sum(axis=1)):
        if (both := (mass != 0) & (stiffness != 0)).any():
            return float(np.median(abs(stiffness[both].astype(float) / mass[both])))
    return float(abs(K).max() / abs(M).max()) if K.count_nonzero() and M.count_nonzero() else 1.0
