"""The response of a small system over frequency, and the H2 distance between two.

A free body's slow poles have no H2 norm, so they are split off and moved to the left.
"""

from typing import NamedTuple

import numpy as np
import scipy  # whose `optimize` loads on first use
import scipy.linalg as la
from jaxtyping import Bool, Complex, Float

from .._dynamics.eigenproblem import energy_modes, symmetrised
from .._dynamics.inverted_schur import InvertedSchur
from .._equations.band_rule import band_rule
from .._equations.frequency_rule import frequency_rule
from .dense import DenseSystem, Square

Nodes = Float[np.ndarray, " nodes"]
Motions = Complex[np.ndarray, "m nodes columns"]
Values = Complex[np.ndarray, "outputs nodes columns"]

_EPS = np.finfo(float).eps
_SHIFT = 30  # s₀, in lowest frequencies: among the modes that matter, where poles are most accurate
_RESOLVED, _FINITE = 1e6, 1e9  # in s₀: how far out a pole's sign is known; and its size
_SLOW = 1.9  # in lowest frequencies: how fast a rigid-body mode's second pole may be
_RULE_TOLERANCE = 1e-10  # of the quadrature, below any error that a search aims at
_BELOW = 0.999  # of a pole's odds: below its conjugate's too, whatever their rounding
_UNRELATED = 1e3  # in s₀: poles further apart match equally badly, so infinite ones do no harm
_CANCELLED = 1e-11  # of a norm's terms: below this their sum is rounding
_LEAST_ENERGY = 1e-14  # of a mode's unit energy, so that no scale is zero
_SOLVER_ROUNDING = 16 * _EPS  # of a pole at the shift, beside its size
_TINY = 1e-200  # keeps a division by zero finite, with room for further factors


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
        scales = _state_scales(self.system, self._shift, frequencies.lowest)
        self._form = form = InvertedSchur(self.system[:3], self._shift, scales)
        if system.rigid:
            kept = self._slow() if like is None else self._nearest(like)
            form.split_off(kept, frequencies.lowest)
        self._positions, self._velocities = np.split(form.states, 2)
        self._drives = form.drives(self.system.B, self.system.X0, self.system.V0)
        self.kept, poles = np.split(form.poles, [form.kept])
        self.stable = _decay(poles, self._shift)
        far = abs(poles) > _FINITE * self._shift
        poles = np.where(far, -abs(poles[~far]).max(initial=self._shift), poles)
        self.poles = np.concatenate([self.kept - frequencies.lowest, poles])

    def rule(self, *others: "FrequencyResponse") -> tuple[Nodes, Nodes]:
        """Nodes and weights that integrate the square of any sum of these responses."""
        poles = np.concatenate([each.poles for each in (self, *others)])
        if self.frequencies.edges == (0, np.inf):
            return frequency_rule(poles, _RULE_TOLERANCE)
        return band_rule(poles, *self.frequencies.edges)

    def transfer(self, omega: Nodes) -> Transfer:
        """Of all channels' columns, side by side."""
        (_, _, _, B, X0, V0, (C, Cv, Ca), *_), k = self.system, self._form.kept
        rows, lowest = self._outputs(omega), self.frequencies.lowest
        rows[:k] = ((C + lowest * (Cv + lowest * Ca)) @ self._positions[:, :k]).T[:, None]
        rows = self._form.solve(omega, rows, transposed=True).T
        # The elastic motion's initial condition. A force gives it none that Ca could see.
        slow = np.linalg.solve(self._form.T[:k, :k], self._drives[:k])
        x0 = np.hstack([0 * B, X0, 0 * V0]) - self._positions[:, :k] @ slow
        v0 = np.hstack([0 * B, 0 * X0, V0]) - self._velocities[:, :k] @ slow
        v0[:, : B.shape[1]] = 0
        at_zero = (Cv @ x0 + Ca @ v0)[:, None] + 1j * omega[:, None] * (Ca @ x0)[:, None]
        sizes = np.outer(la.norm(rows, axis=(0, 2)), la.norm(self._drives, axis=0))
        elastic = _times(rows[..., k:], self._drives[k:]) - at_zero
        return Transfer(elastic, _times(rows[..., :k], self._drives[:k]), sizes)

    def motions(self, omega: Nodes) -> tuple[Motions, Motions]:
        """Those that the drives cause, and the adjoint ones of the outputs, in `modes`."""
        primal = self._form.solve(omega, self._drives[:, None], transposed=False)
        adjoint = self._form.solve(omega, self._outputs(omega), transposed=True)
        forced = self._form.forced(np.eye(len(self.modes)))
        return _times(self._positions, primal), _times(forced.T, adjoint)

    def _outputs(self, omega: Nodes) -> Motions:
        (C, Cv, Ca), s = (self.system.outputs @ self._positions).mT[:, :, None], 1j * omega[:, None]
        return C + s * (Cv + s * Ca)

    def _slow(self) -> Bool[np.ndarray, " N"]:
        """At most two poles for each rigid-body mode: slow ones whose motion is mostly rigid."""
        (M, _, K, *_, rigid), T, states = self.system, self._form.T, self._form.states
        masses, stiffnesses = abs(np.diag(M)), abs(np.diag(K))
        if rigid >= len(M):
            return np.ones(len(T), bool)
        ranks = np.argsort(eigenvalues := stiffnesses / masses.clip(_TINY))
        lowest = eigenvalues[ranks[rigid]] ** 0.5
        odds = np.full(len(T), np.inf)
        for index in np.flatnonzero(abs(self._form.poles) <= _SLOW * lowest).tolist():
            gaps, least = T[:index, :index] - T[index, index] * np.eye(index), _EPS / self._shift
            np.fill_diagonal(gaps, np.where(abs(np.diag(gaps)) > least, np.diag(gaps), least))
            vector = np.append(-la.solve_triangular(gaps, T[:index, index]), 1)
            motion = states[: len(M), : index + 1] @ (vector / abs(vector).max())
            shares = (masses * abs(motion) ** 2)[ranks]
            odds[index] = shares[rigid:].sum() / max(shares[:rigid].sum(), _TINY)
        # Both poles of a conjugate pair stay or go.
        return odds < min(1, _BELOW * np.append(np.sort(odds), np.inf)[2 * rigid])

    def _nearest(self, like: "FrequencyResponse") -> Bool[np.ndarray, " N"]:
        poles = self._form.poles
        distances = np.minimum(abs(poles[:, None] - like.kept), _UNRELATED * self._shift)
        return np.isin(np.arange(len(poles)), scipy.optimize.linear_sum_assignment(distances)[0])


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
    return np.where(norms > _CANCELLED * sizes, norms, np.where(sizes > 0, sizes, np.inf))


def _times(A: np.ndarray, x: Motions) -> Motions:
    return np.tensordot(A, x, 1)


def unit_energy_modes(system: DenseSystem, lowest: float) -> tuple[Square, Square]:
    """The undamped modes, slowest first, and the inner product in which they are orthonormal."""
    energy = system.energy(_SHIFT * lowest)
    return energy_modes(symmetrised(system.M), energy)[1], energy


def _in_modes(system: DenseSystem, lowest: float) -> tuple[Square, DenseSystem]:
    """The modes, and the system in them with its ratios in D."""
    modes, energy = unit_energy_modes(system, lowest)
    M, D, K = (modes.T @ A @ modes for A in system[:3])
    if system.ratios is not None:
        masses, stiffnesses = np.diag(M).clip(0), np.diag(K).clip(0)
        omega = np.sqrt(stiffnesses / np.maximum(masses, _TINY))
        D += np.diag(system.ratios.rates(omega) * masses * (np.arange(len(M)) >= system.rigid))
    X0, V0 = (modes.T @ (energy @ shapes) for shapes in (system.X0, system.V0))
    thin = modes.T @ system.B, X0, V0, system.outputs @ modes
    return modes, DenseSystem(M, D, K, *thin, None, system.rigid)


def _state_scales(system: DenseSystem, shift: float, lowest: float) -> Float[np.ndarray, " N"]:
    """The roots of the energies of unit displacements and velocities."""
    masses = abs(np.diag(system.M))
    stiff = np.sqrt(abs(np.diag(system.K)) + lowest**2 * masses + _LEAST_ENERGY)
    return np.concatenate([stiff, np.sqrt(masses) + stiff / (_FINITE * shift)])


def _decay(poles: Complex[np.ndarray, " N"], shift: float) -> bool:
    """Whether all do by more than rounding, of those that are near enough to tell."""
    near = poles[abs(poles) < _RESOLVED * shift]
    return bool((np.real(near) < -_SOLVER_ROUNDING * (shift + abs(near) ** 2 / shift)).all())
