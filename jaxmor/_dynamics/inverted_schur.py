"""A small system's response at many frequencies, from one Schur form. On the host.

That is the Schur form of (s₀ - A)⁻¹ for the first-order form in (x, x'). It needs no M⁻¹, and keeps
slow poles accurate beside fast ones. In its coordinates the response is

    (s - A)⁻¹ b = (I + (s - s₀) T)⁻¹ (s₀ - A)⁻¹ b.

Poles that do not decay have no H2 norm. They can be split off and moved to the left, where a
difference between two models still shows.
"""

import numpy as np
import scipy.linalg as la
from jaxtyping import Bool, Complex, Float

from .._equations.decoupling import decoupled
from .._equations.resolvent import solve_shifted_in_place

_Square = Float[np.ndarray, "m m"]
_Columns = Float[np.ndarray, "m k"]
_States = Complex[np.ndarray, "2m k"]
_Harmonics = Complex[np.ndarray, "2m nodes k"]

INFINITE_POLE = 1e100  # stands for that of a massless motion; its square is still finite


class InvertedSchur:
    """`scales` multiply the states (x, x'), and should make them alike in energy."""

    def __init__(
        self,
        matrices: tuple[_Square, _Square, _Square],
        shift: float,
        scales: Float[np.ndarray, " 2m"],
    ) -> None:
        M, D, K = matrices
        self.shift, self._scales = shift, scales[:, None]
        self._factors = la.lu_factor(shift**2 * M + shift * D + K, check_finite=False)
        damped, momenta, forces = np.hsplit(self._deflections(np.hstack([shift * M + D, M, K])), 3)
        self._inverse = self._scales * np.block([[damped, momenta], [-forces, shift * momenta]])
        self.T, self._right = la.rsf2csf(*la.schur(self._inverse / scales), check_finite=False)
        self._left = self._right.conj().T
        self.kept, self._moved_by = 0, 0.0  # how many poles are split off; they lead

    @property
    def poles(self) -> Complex[np.ndarray, " 2m"]:
        """In the order of T's diagonal, and not moved."""
        inverses = np.diag(self.T)
        return self.shift - 1 / np.where(inverses == 0, 1 / INFINITE_POLE, inverses)

    @property
    def moved_poles(self) -> Complex[np.ndarray, " 2m"]:
        return self.poles - self._moved_by * (np.arange(len(self.T)) < self.kept)

    @property
    def states(self) -> Complex[np.ndarray, "2m 2m"]:
        """x above x', for each coordinate."""
        return self._right / self._scales

    def split_off(self, kept: Bool[np.ndarray, " 2m"], moved_by: float) -> None:
        """Put these poles first, uncoupled from the rest, and move them left. Call it once."""
        self.T, self._right, self._left = decoupled(self.T, self._right, kept)
        self.kept, self._moved_by = int(kept.sum()), moved_by

    def forced(self, B: _Columns) -> _States:
        """(s₀ - A)⁻¹ b for these forces."""
        x = self._deflections(B)
        return self._left @ (self._scales * np.vstack([x, self.shift * x]))

    def drives(self, B: _Columns, X0: _Columns, V0: _Columns) -> _States:
        """The same for the three channels, side by side."""
        of_x, of_v = np.hsplit(self._inverse, 2)
        return np.hstack([self.forced(B), self._left @ np.hstack([of_x @ X0, of_v @ V0])])

    def solve(
        self, omega: Float[np.ndarray, " nodes"], sides: _Harmonics, transposed: bool
    ) -> _Harmonics:
        """(I + (s - s₀) T)⁻¹ sides at s = iω, with the kept poles moved. `sides` is broadcast."""
        shape, k = (len(self.T), len(omega), sides.shape[2]), self.kept
        x = np.broadcast_to(sides, shape).astype(complex, order="C").reshape(len(self.T), -1)
        for rows, moved in ((slice(k), self._moved_by), (slice(k, None), 0)):
            T, part = self.T[rows, rows], x[rows]
            shifts = np.repeat(1 / (self.shift - moved - 1j * omega), shape[2])
            if transposed:
                T, part = np.ascontiguousarray(T.T[::-1, ::-1]), part[::-1].copy()
            x[rows] = solve_shifted_in_place(T, shifts, part)[:: -1 if transposed else 1] * shifts
        return x.reshape(shape)

    def _deflections(self, forces: _Columns) -> _Columns:
        return la.lu_solve(self._factors, forces, check_finite=False)
