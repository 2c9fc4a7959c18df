"""The response of a small system over frequency, from one Schur form.

That is the Schur form of (s₀ - A)⁻¹, which needs no M⁻¹ and keeps slow poles accurate beside fast
ones. A free body's slow poles have no H2 norm. So they are split off, and moved to the left, where
a difference between two models still shows.
"""

from typing import NamedTuple

import numpy as np
import scipy  # whose `optimize` loads on first use
import scipy.linalg as la
from jaxtyping import Bool, Complex, Float

from .._core.krylov.undamped import symmetrised
from .._equations.band_rule import band_rule
from .._equations.decoupling import decoupled
from .._equations.frequency_rule import frequency_rule
from .._equations.resolvent import solve_shifted_in_place
from .dense import DenseSystem, Square

Nodes = Float[np.ndarray, " nodes"]
Motions = Complex[np.ndarray, "m nodes columns"]
Values = Complex[np.ndarray, "outputs nodes columns"]

_EPS = np.finfo(float).eps
_SHIFT = 30  # s₀, in lowest frequencies
_RESOLVED, _FINITE = 1e6, 1e9  # in s₀: how far out a pole's sign is known; and its size
_SLOW = 1.9  # in lowest frequencies: how fast a rigid-body mode's second pole may be


class Frequencies(NamedTuple):
    """What all the systems that are compared have in common."""

    lowest: float  # about their first elastic frequency, in radians per unit of time
    edges: tuple[float, float]  # of the band, in the same unit


class Transfer(NamedTuple):
    elastic: Values
    kept: Values  # a stand-in for the share of the slow poles
    sizes: Float[np.ndarray, "nodes columns"]  # of both, if nothing cancelled


class FrequencyResponse:
    """`like` is the response of a model of the same design, whose slow poles are matched."""

    def __init__(
        self, system: DenseSystem, frequencies: Frequencies, like: "FrequencyResponse | None" = None
    ) -> None:
        self.frequencies, self._shift = frequencies, _SHIFT * frequencies.lowest
        self.modes, self.system = _in_modes(system, frequencies.lowest)
        inverse, scales, forced = _inverted(self.system, self._shift, frequencies.lowest)
        T, U = la.rsf2csf(*la.schur(inverse, check_finite=False), check_finite=False)
        (_, _, _, B, X0, V0, *_), m = self.system, len(system.M)
        starts = la.block_diag(B[:0], X0, V0) * scales[:, None]
        starts = np.hstack([forced @ B, inverse @ starts[:, B.shape[1] :]])

        kept = np.zeros(2 * m, bool)
        if system.rigid:
            kept = self._slow(T, U / scales[:, None]) if like is None else self._nearest(T, like)
        self._T, right, left = decoupled(T, U, kept)
        self._count = k = int(kept.sum())
        self._positions, self._velocities = np.split(right / scales[:, None], 2)
        self._forced, self._starts = left @ forced, left @ starts
        self.kept, poles = np.split(self._poles_of(self._T), [k])
        self.stable = _decay(poles, self._shift)
        far = abs(poles) > _FINITE * self._shift
        poles = np.where(far, -abs(poles[~far]).max(initial=self._shift), poles)
        self.poles = np.concatenate([self.kept - frequencies.lowest, poles])

    def rule(self, *others: "FrequencyResponse") -> tuple[Nodes, Nodes]:
        """Nodes and weights that integrate the square of any sum of these responses."""
        poles = np.concatenate([each.poles for each in (self, *others)])
        if self.frequencies.edges == (0, np.inf):
            return frequency_rule(poles, 1e-10)
        return band_rule(poles, *self.frequencies.edges)

    def transfer(self, omega: Nodes) -> Transfer:
        """Of all channels' columns, side by side."""
        (_, _, _, B, X0, V0, (C, Cv, Ca), *_), k = self.system, self._count
        rows, lowest = self._outputs(omega), self.frequencies.lowest
        rows[:k] = ((C + lowest * (Cv + lowest * Ca)) @ self._positions[:, :k]).T[:, None]
        rows = self._solved(omega, rows, True).T
        # What the elastic motion starts from. A force starts nothing that Ca could see.
        slow = np.linalg.solve(self._T[:k, :k], self._starts[:k])
        x0 = np.hstack([0 * B, X0, 0 * V0]) - self._positions[:, :k] @ slow
        v0 = np.hstack([0 * B, 0 * X0, V0]) - self._velocities[:, :k] @ slow
        v0[:, : B.shape[1]] = 0
        at_start = (Cv @ x0 + Ca @ v0)[:, None] + 1j * omega[:, None] * (Ca @ x0)[:, None]
        sizes = np.outer(la.norm(rows, axis=(0, 2)), la.norm(self._starts, axis=0))
        elastic = _times(rows[..., k:], self._starts[k:]) - at_start
        return Transfer(elastic, _times(rows[..., :k], self._starts[:k]), sizes)

    def motions(self, omega: Nodes) -> tuple[Motions, Motions]:
        """Those that the drives cause, and the adjoint ones of the outputs, in `modes`."""
        primal = _times(self._positions, self._solved(omega, self._starts[:, None], False))
        return primal, _times(self._forced.T, self._solved(omega, self._outputs(omega), True))

    def _outputs(self, omega: Nodes) -> Motions:
        (C, Cv, Ca), s = (self.system.outputs @ self._positions).mT[:, :, None], 1j * omega[:, None]
        return C + s * (Cv + s * Ca)

    def _solved(self, omega: Nodes, sides: Motions, transposed: bool) -> Motions:
        """(I + (s - s₀) T)⁻¹ sides at s = iω; for the slow poles, further right."""
        shape, k = (len(self._T), len(omega), sides.shape[2]), self._count
        x = np.broadcast_to(sides, shape).astype(complex).reshape(len(self._T), -1)
        for rows, moved in ((slice(k), self.frequencies.lowest), (slice(k, None), 0)):
            T, part = self._T[rows, rows], x[rows]
            shifts = np.repeat(1 / (self._shift - moved - 1j * omega), shape[2])
            if transposed:
                T, part = np.ascontiguousarray(T.T[::-1, ::-1]), part[::-1].copy()
            x[rows] = solve_shifted_in_place(T, shifts, part)[:: 1 - 2 * transposed] * shifts
        return x.reshape(shape)

    def _poles_of(self, T: np.ndarray) -> Complex[np.ndarray, " N"]:
        return self._shift - 1 / np.where(np.diag(T) == 0, 1e-100, np.diag(T))

    def _slow(self, T: np.ndarray, states: np.ndarray) -> Bool[np.ndarray, " N"]:
        """At most two poles for each rigid-body mode: slow ones whose motion is mostly rigid."""
        (M, _, K, *_, rigid), poles = self.system, self._poles_of(T)
        masses, stiffnesses = abs(np.diag(M)), abs(np.diag(K))
        if rigid >= len(M):
            return np.ones(len(T), bool)
        ranks = np.argsort(squares := stiffnesses / masses.clip(1e-200))
        lowest = squares[ranks[rigid]] ** 0.5
        odds = np.full(len(T), np.inf)
        for index in np.flatnonzero(abs(poles) <= _SLOW * lowest).tolist():
            gaps, least = T[:index, :index] - T[index, index] * np.eye(index), _EPS / self._shift
            np.fill_diagonal(gaps, np.where(abs(np.diag(gaps)) > least, np.diag(gaps), least))
            vector = np.append(-la.solve_triangular(gaps, T[:index, index]), 1)
            motion = states[: len(M), : index + 1] @ (vector / abs(vector).max())
            shares = (masses * abs(motion) ** 2)[ranks]
            odds[index] = shares[rigid:].sum() / max(shares[:rigid].sum(), 1e-300)
        # Both poles of a conjugate pair stay or go.
        return odds < min(1, 0.999 * np.append(np.sort(odds), np.inf)[2 * rigid])

    def _nearest(self, T: np.ndarray, like: "FrequencyResponse") -> Bool[np.ndarray, " N"]:
        distances = np.minimum(abs(self._poles_of(T)[:, None] - like.kept), 1e3 * self._shift)
        return np.isin(np.arange(len(T)), scipy.optimize.linear_sum_assignment(distances)[0])


def relative_errors(truth: FrequencyResponse, model: DenseSystem) -> Float[np.ndarray, "3"]:
    """The H2 error of each channel, over the norm of its elastic part. Infinite if unstable."""
    other, owners = FrequencyResponse(model, truth.frequencies, truth), model.owners
    if not other.stable:
        return np.where(owners.any(axis=0), np.inf, 0)
    omega, weights = truth.rule(other)
    exact, found = truth.transfer(omega), other.transfer(omega)
    difference = exact.elastic - found.elastic + (exact.kept - found.kept)
    errors = np.sqrt(weights @ np.sum(abs(difference) ** 2, axis=0) @ owners)
    return errors / reference_norms(exact, weights, owners)


def reference_norms(
    transfer: Transfer, weights: Nodes, owners: np.ndarray
) -> Float[np.ndarray, "3"]:
    """The elastic part's norms. For one that is mere rounding, its size if nothing cancelled."""
    norms = np.sqrt(weights @ np.sum(abs(transfer.elastic) ** 2, axis=0) @ owners)
    sizes = np.sqrt(weights @ transfer.sizes**2 @ owners)
    return np.where(norms > 1e-11 * sizes, norms, np.where(sizes > 0, sizes, np.inf))


def _times(A: np.ndarray, x: Motions) -> Motions:
    return np.tensordot(A, x, 1)


def unit_energy_modes(system: DenseSystem, lowest: float) -> tuple[Square, Square]:
    """The undamped modes, slowest first, and the inner product in which they are orthonormal."""
    energy = system.energy(_SHIFT * lowest)
    return la.eigh(symmetrised(system.M), energy, check_finite=False)[1][:, ::-1].copy(), energy


def _in_modes(system: DenseSystem, lowest: float) -> tuple[Square, DenseSystem]:
    """The modes, and the system in them with its ratios in D."""
    modes, energy = unit_energy_modes(system, lowest)
    M, D, K = (modes.T @ A @ modes for A in system[:3])
    if system.ratios is not None:
        masses, stiffnesses = np.diag(M).clip(0), np.diag(K).clip(0)
        omega = np.sqrt(stiffnesses / np.maximum(masses, 1e-200))
        D += np.diag(system.ratios.rates(omega) * masses * (np.arange(len(M)) >= system.rigid))
    X0, V0 = (modes.T @ (energy @ start) for start in (system.X0, system.V0))
    thin = modes.T @ system.B, X0, V0, system.outputs @ modes
    return modes, DenseSystem(M, D, K, *thin, None, system.rigid)


def _inverted(system: DenseSystem, shift: float, lowest: float) -> tuple[np.ndarray, ...]:
    """(s₀ - A)⁻¹ for a state scaled by energy; those scales; and what it makes of forces."""
    M, D, K = system[:3]
    stiff = np.sqrt(abs(np.diag(K)) + lowest**2 * abs(np.diag(M)) + 1e-14)
    scales = np.concatenate([stiff, np.sqrt(abs(np.diag(M))) + stiff / (_FINITE * shift)])
    flexibility = np.linalg.inv(shift**2 * M + shift * D + K)
    momenta = flexibility @ M
    inverse = np.block(
        [[flexibility @ (shift * M + D), momenta], [-flexibility @ K, shift * momenta]]
    )
    forced = scales[:, None] * np.vstack([flexibility, shift * flexibility])
    return scales[:, None] * inverse / scales, scales, forced


def _decay(poles: Complex[np.ndarray, " N"], shift: float) -> bool:
    """Whether all do by more than rounding, of those that are near enough to tell."""
    near = poles[abs(poles) < _RESOLVED * shift]
    return bool((np.real(near) < -16 * _EPS * (shift + abs(near) ** 2 / shift)).all())
