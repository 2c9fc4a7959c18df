"""The steps that extend a basis for a damping ratio beside dampers.

No recurrence holds there, as the ratio's D is known only within the basis. So each step solves for
what the present responses leave of their equations, mixed at random over the frequencies.
"""

from collections.abc import Callable

import numpy as np

from ..._sparse.lu import Factors
from .basis import Basis
from .sequences import real_rows
from .surrogate import PortRows, Surrogate

# Mixes for each side: one for each load, within these limits. Narrow blocks need more surrogates,
# and wide ones more vectors.
_LEAST_WIDTH, _MOST_WIDTH = 4, 16
_RESONANCES, _BETWEEN = 64, 16  # frequencies for a step; each takes a dense solve


class ResidualSequence:
    def __init__(
        self,
        basis: Basis,
        ports: PortRows,
        edges: tuple[float, float],
        surrogate: Callable[[], Surrogate],
    ) -> None:
        self.basis, self._edges, self._surrogate = basis, edges, surrogate
        M, D, K = basis.pencil.matrices
        forces = np.vstack([ports.B, *(ports.X0 @ A.T for A in (M, D, K)), ports.V0 @ M.T])
        sides = forces, np.vstack([ports.C, ports.Cv])
        self._loads = [rows[rows.any(axis=1)] for rows in sides]
        self._random, self._started = np.random.default_rng(0), False
        self.last = np.vstack(self._loads)  # empty once there is nothing to add

    def step(self, shift: complex, factors: Factors) -> None:
        forces = self.last
        if self._started:
            surrogate = self._surrogate()
            forces = np.vstack([self._residuals(surrogate, dual) for dual in (False, True)])
        added = self.basis.add(real_rows(factors.solve(forces.T).T))
        self.last, self._started = added if self._started or len(added) else forces, True

    def _residuals(self, surrogate: Surrogate, dual: bool) -> np.ndarray:
        loads, (M, D, K) = self._loads[dual], surrogate.matrices
        if not len(loads):
            return loads
        vectors, modes = self.basis.vectors[: surrogate.size], surrogate.modes
        pushes = (loads @ vectors.T @ modes).T
        width = max(_LEAST_WIDTH, min(len(loads), _MOST_WIDTH))
        shares, motions = np.zeros((len(loads), width)), np.zeros((3, len(M), width))
        for s in 1j * self._frequencies(surrogate):
            pencil = s * s * M + s * (D.T if dual else D) + K
            q = np.linalg.solve(pencil, pushes)
            mix = self._random.standard_normal((len(loads), width, 2)) @ [1, 1j]
            mix /= np.linalg.norm(q, axis=0)[:, None] + np.finfo(float).tiny ** 0.5
            shares += np.real(mix)
            q = q @ mix
            motions += np.real([s * (s + surrogate.rates[:, None]) * q, s * q, q])
        m, d, k = ((modes @ part).T @ vectors for part in motions)
        mass, dampers, stiffness = self.basis.pencil.matrices
        dampers = dampers if dual else dampers.T
        return shares.T @ loads - m @ mass - d @ dampers - k @ stiffness

    def _frequencies(self, surrogate: Surrogate) -> np.ndarray:
        """Resonances in the band, and points between its edges."""
        (low, high), resonances = self._edges, np.sqrt(abs(np.diag(surrogate.matrices[2])))
        high = high if high < np.inf else max(resonances.max(), 2 * low)
        inside = resonances[(resonances > max(low, surrogate.lowest / 2)) & (resonances < high)]
        between = self._random.uniform(low, high, _BETWEEN)
        chosen = self._random.permutation(inside)
        return np.concatenate([chosen[:_RESONANCES], between, [high]])
