"""Ranks designs by how poorly the basis serves them, with no work of size n for each.

It takes the deflection that the residual of a small solution would cause, at a few frequencies.
That deflection is seen through a few random probes, which are solved for once. A lightly damped
design counts for more.
"""

import numpy as np
import scipy.linalg as la
from jaxtyping import Float

from .._sparse.shifted import ShiftedStiffness
from .._systems.validation import OUTPUT_NAMES
from .box import Points
from .dense import TINY, DenseSystem, Terms, summed
from .setting import Setting
from .snapshots import Snapshots
from .space import Space

_PROBES = 16  # they give a norm to about a fifth, which is enough to rank designs
_FREQUENCIES = 4  # each takes a small factorisation for every design
_IMPORTANT = np.array([0.05, 0.98])  # the quantiles of the importance between which they lie
_LEAST_LOSS = 1e-6  # keeps the score of an undamped design finite
_DECAY = 0.05  # keeps a frequency off any one design's resonances


class Indicator:
    def __init__(
        self, space: Space, stiffness: ShiftedStiffness, lowest: float, found: Snapshots
    ) -> None:
        """`stiffness` and `found` are any design's. The latter show which frequencies matter."""
        loads = np.random.default_rng(0).standard_normal((len(space.units), _PROBES))
        probes = stiffness.solve(loads)
        self._space = space
        self._images = {
            name: np.stack([[(A.T @ probes).T, (A @ probes).T] for A in terms])
            for name, terms in space.square.items()
        }
        self._loads = {name: rows @ probes for name, rows in space.thin.items()}
        # Evenly in the logarithm, between the frequencies that hold nearly all of the importance.
        shares = np.cumsum(found.importance if found.importance.any() else found.omega > lowest / 2)
        low, high = np.interp(_IMPORTANT * shares[-1], shares, found.omega)
        self._points = (_DECAY + 1j) * np.geomspace(low, high, _FREQUENCIES)

    def __call__(
        self, setting: Setting, terms: Terms, points: Points
    ) -> Float[np.ndarray, " designs"]:
        sketched = {name: images @ self._space.rows.T for name, images in self._images.items()}
        seen = (summed(sketched | self._loads, setting.factors(point)) for point in points)
        return np.array([*map(self._of, (setting.system(terms, x) for x in points), seen)])

    def _of(self, system: DenseSystem, seen: dict[str, np.ndarray]) -> float:
        M, D, K, B, X0, V0, outputs, *_ = system
        mass, dampers, stiffness = seen["M"], seen.get("D", 0 * seen["M"]), seen["K"]
        forces, total = seen.get("B", np.zeros((0, _PROBES))).T, 0.0
        for s in self._points:
            solver = la.lu_factor(s * s * M + s * D + K, check_finite=False)
            pencil, dual = s * s * mass + s * dampers + stiffness
            # X0 is in the basis, so only the motion away from it can be wrong.
            x = la.lu_solve(solver, np.hstack([B, K @ X0, M @ V0]), check_finite=False)
            loads = np.hstack([forces, stiffness[0] @ X0, mass[0] @ V0])
            adjoint = la.lu_solve(
                solver, np.tensordot(s ** np.arange(3), outputs, 1).T, 1, False, False
            )
            pulls = sum(s**k * seen[name].T for k, name in enumerate(OUTPUT_NAMES) if name in seen)
            shares = _share(loads - pencil @ x, x) * _share(pulls - dual @ adjoint, adjoint)
            total += shares / _loss_factor(system, s.imag, np.hstack([x, adjoint]))
        return total


def _loss_factor(system: DenseSystem, omega: float, motions: np.ndarray) -> float:
    """The less a resonance is damped, the more a slight shift of it costs."""
    motions = motions / la.norm(motions, axis=0).clip(TINY)
    mass, loss, stiffness = (abs(np.vdot(motions, A @ motions).real) for A in system[:3])
    if system.ratios is not None:
        loss += mass * float(system.ratios.rates(np.array([omega]))[0])
    return omega * loss / (stiffness + omega**2 * mass + TINY) + _LEAST_LOSS


def _share(residuals: np.ndarray, solutions: np.ndarray) -> float:
    return float(np.sum(la.norm(residuals, axis=0) / la.norm(solutions, axis=0).clip(TINY)))
