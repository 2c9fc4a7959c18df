"""The invariant subspaces of the poles that are kept, on the host.

A rigid-body mode has a pole at zero, and a partner that belongs to its velocity. Both are kept,
unless a strong damper has made the partner fast, or merged it into the elastic motion.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy  # whose `optimize` loads on first use
import scipy.linalg as la
from jaxtyping import Complex, Float

from ..._systems.defects import Defect
from .shift import SLACK_MARGIN

_SLOW = 4  # times the shift's frequency, and so about twice the lowest elastic one
# Units in the last place that the scalings and the Schur form may leave in a kept pole or its
# subspace. An empirical margin: more would take true slight damping or coupling for rounding.
POLE_ROUNDINGS = 256
# The noise in X and Y, as powers of eps: at least the first, and never more than the second.
# Between them it is so many roundings of A, beside the kept poles.
_LEAST_NOISE, _MOST_NOISE, _NOISE_ROUNDINGS = 0.625, 0.375, 64
_MOST_GROWTH = 0.375  # the share of the digits that Y may cost, beyond which poles are inseparable
_LEAST_DECAY = 2  # times √eps: the damping ratio above which a pole always counts as decaying
_STAND_IN = 0.7719  # of the fastest kept pole; no round number, so that it meets no other pole
# Rounding scatters a fourfold pole, as of one rigid-body mode that pushes another, by this root of
# eps. The factor is a margin.
_SCATTER_POWER, _SCATTER_MARGIN = 0.25, 4

Matrix = Float[np.ndarray, "rows columns"]


class Dynamics(NamedTuple):
    """q'' + D q' + K q = 0 with its rigid-body modes, in float64."""

    D: Matrix
    K: Matrix  # shifted: each slow mode has the stiffness shift²
    frequencies: Float[np.ndarray, " n"]
    right: Matrix  # orthonormal
    left: Matrix  # leftᵀ right = I
    shift: float  # a frequency
    eps: float  # of the user's type
    drift: Matrix  # their true stiffness: a soft mount's, or else nilpotent
    rate_rounding: float = 0.0  # what rounding may have added to their damping

    def elastic(self, A: Matrix) -> Matrix:
        """A without its rigid rows and columns."""
        A = A - self.right @ (self.left.T @ A)
        return A - A @ self.right @ self.left.T


class Subspaces(NamedTuple):
    """A X = X matrix and Yᵀ A = matrix Yᵀ with Yᵀ X = I, for the state of `state_matrix`."""

    X: Matrix
    Y: Matrix
    matrix: Matrix
    stand_in: Matrix  # a stable matrix to take its place
    unstable: bool  # whether any pole is there for not decaying
    coupled: bool  # False if they are just the rigid-body modes of M and K
    noise: float  # the share of X and Y that may be rounding
    defect: int = 0


def without_rounding(
    dynamics: Dynamics, slack: float, rounding: float, modal: bool
) -> tuple[Dynamics, bool]:
    """Without the coupling that rounding added to D; and whether any coupling is left."""
    D, K, _, right, left, shift, eps, *_ = dynamics
    if not right.size:
        return dynamics, False
    factors = la.lu_factor(K, check_finite=False)
    least = (
        rounding
        + POLE_ROUNDINGS * eps * shift
        + SLACK_MARGIN * slack * abs(la.lu_solve(factors, dynamics.elastic(D))).max()
    )
    U, rates, Vt = la.svd(own := left.T @ D @ right)
    cleaned = D - right @ (U * (rates * (rates <= POLE_ROUNDINGS * eps * shift)) @ Vt) @ left.T
    dynamics = dynamics._replace(rate_rounding=least)
    least = np.inf if modal else max(least, eps**_LEAST_NOISE * shift)

    def noise_in(forces: Matrix, transposed: int) -> tuple[Matrix, bool]:
        """Forces count by the elastic deflection that they cause."""
        _, sizes, Vt = la.svd(shift**2 * la.lu_solve(factors, forces, transposed), False)
        return forces @ Vt.T * (sizes <= least) @ Vt, bool((sizes > least).any())

    pushes, pushed = noise_in(D @ right - right @ own, 0)
    pulls, pulled = noise_in(D.T @ left - left @ own.T, 1)
    return dynamics._replace(D=cleaned - pushes @ left.T - right @ pulls.T), pushed or pulled


def uncoupled_subspaces(dynamics: Dynamics) -> Subspaces:
    D, _, frequencies, right, left, shift, eps, drift, _ = dynamics
    eye, rates = np.eye(right.shape[1]), left.T @ D @ right
    X = _states(frequencies[:, None] * right / shift, right)
    Y = _states(shift * left / frequencies[:, None], left)
    matrix = np.block([[0 * eye, shift * eye], [-drift / shift, -rates]])
    stand_in = shift * np.block([[0 * eye, eye], [-eye, -eye]])
    poles = np.linalg.eigvals(matrix if drift.any() else -rates)
    grows = _any_grows(poles, abs(rates).max(initial=0), dynamics)
    return Subspaces(
        X, Y, matrix, stand_in, False, False, eps**_LEAST_NOISE, Defect.UNSTABLE * grows
    )


def schur_subspaces(
    dynamics: Dynamics, keep_unstable: bool, targets: Complex[np.ndarray, " poles"] | None
) -> Subspaces:
    """With `targets`, those of the poles nearest to them."""
    D, K, frequencies, right, left, shift, eps, drift, _ = dynamics
    K = dynamics.elastic(K) + right @ drift @ left.T
    A = np.zeros((2 * len(K), 2 * len(K)))
    A[::2, 1::2], A[1::2, ::2], A[1::2, 1::2] = np.diag(frequencies), -K / frequencies, -D
    T, U = la.schur(A)[:2]
    poles, size = _poles_of(T), abs(A).sum(axis=0).max()
    rigid = _mostly_rigid(T, U, poles, dynamics) if right.size else np.zeros(len(A), bool)
    # Wider than any solver's own margin, so that none finds a mode undamped that is left to it.
    margin = np.minimum(POLE_ROUNDINGS * eps * size, _LEAST_DECAY * eps**0.5 * abs(poles))
    nondecaying = np.real(poles) >= -margin
    rigid &= nondecaying | (abs(poles) <= _SLOW * shift)
    chosen = rigid | nondecaying & keep_unstable
    if targets is not None:
        chosen = np.zeros(len(A), bool)
        chosen[scipy.optimize.linear_sum_assignment(abs(poles[:, None] - targets))[0]] = True
    grows = _any_grows(poles[rigid], size, dynamics) and not keep_unstable

    lapack: Any = la.lapack
    T, U, _, _, m, *_, failed = lapack.dtrsen(chosen, T, U, job="N")
    Y = U[:, :m]
    if 0 < m < len(A):
        Z, scale, close = lapack.dtrsyl(T[:m, :m], T[m:, m:], T[:m, m:], isgn=-1)
        Y = Y + U[:, m:] @ Z.T / scale
        failed = failed or close or abs(Y).max() > eps**-_MOST_GROWTH
    slowest = shift or np.median(frequencies)
    stand_in = -_STAND_IN * max(slowest if shift else 0, *abs(poles[chosen]), 0) * np.eye(m)
    noise = _NOISE_ROUNDINGS * eps * size / max(slowest, *abs(poles[chosen]), 0)
    noise = min(max(eps**_LEAST_NOISE, noise), eps**_MOST_NOISE)
    defect = Defect.INSEPARABLE if failed else Defect.UNSTABLE * grows
    unstable = bool((chosen & ~rigid).any())
    return Subspaces(U[:, :m], Y, T[:m, :m], stand_in, unstable, True, noise, defect)


def _any_grows(poles: Complex[np.ndarray, " poles"], size: float, dynamics: Dynamics) -> bool:
    """Rounding scatters a multiple pole at zero widely, but hardly moves the sum."""
    shift, eps, growth = dynamics.shift, dynamics.eps, np.real(poles)
    scattered = abs(poles) <= _SCATTER_MARGIN * eps**_SCATTER_POWER * shift
    margin = eps**0.5 * shift + dynamics.rate_rounding + POLE_ROUNDINGS * eps * size
    movements = POLE_ROUNDINGS * eps * size * shift / abs(poles[~scattered])
    total = growth[scattered].sum()
    return bool(total > len(poles) * margin or (growth[~scattered] > margin + movements).any())


def _states(positions: Matrix, velocities: Matrix) -> Matrix:
    """A column for each of these positions at rest, then one for each of these velocities."""
    n, count = positions.shape
    states = np.zeros((2 * n, 2 * count))
    states[::2, :count], states[1::2, count:] = positions, velocities
    return states


def _poles_of(T: Matrix) -> Complex[np.ndarray, " N"]:
    """In the order of the real Schur form's diagonal."""
    parts = np.sqrt(abs(np.diagonal(T, -1) * np.diagonal(T, 1)))
    return np.diagonal(T) + 1j * (np.append(parts, 0) - np.append(0, parts))


def _mostly_rigid(T: Matrix, U: Matrix, poles: np.ndarray, dynamics: Dynamics) -> np.ndarray:
    """The poles, at most two for each rigid-body mode, whose motion is mostly theirs."""
    _, _, frequencies, right, left, *_ = dynamics
    values, vectors = la.eig(T)[:2]
    states, scales = U @ vectors, frequencies[:, None]
    rigid = np.empty_like(states)
    rigid[::2] = scales * (right @ (left.T @ (states[::2] / scales)))
    rigid[1::2] = right @ (left.T @ states[1::2])
    odds = la.norm(states - rigid, axis=0) / (la.norm(rigid, axis=0) + np.finfo(float).tiny ** 0.5)
    upper = np.where(np.imag(poles) < 0, np.conj(poles), poles)
    odds = odds[abs(upper[:, None] - values).argmin(axis=1)]
    beyond = np.append(np.sort(odds), np.inf)[2 * right.shape[1]]
    return odds < min(1, beyond)
