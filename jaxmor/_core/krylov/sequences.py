"""Rational Krylov recurrences. Each step solves with one factorised s²M + sD + K, of size n."""

import numpy as np

from ..._sparse.gram_schmidt import orthonormalise
from ..._sparse.lu import Factors
from .basis import Basis


def real_rows(rows: np.ndarray) -> np.ndarray:
    """Real rows that span a shift's solutions and those of its conjugate."""
    return np.vstack([np.real(rows), np.imag(rows)]) if np.iscomplexobj(rows) else rows


class ModalSequence:
    """Block rational Arnoldi on symmetric K and M, which is all there is if D is a sum of the two.

    Every vector of the basis must come from this sequence, or its recurrence breaks.
    """

    def __init__(self, basis: Basis, start: np.ndarray) -> None:
        self.basis, self.last = basis, start

    def step(self, shift: complex, factors: Factors) -> None:
        solved = factors.solve(self.basis.mass @ self.last.T).T
        self.last = self.basis.add_in_one_pass(real_rows(solved))[-len(self.last) :]


class GeneralSequence:
    """Block rational Arnoldi on states (x, x'), each half stored by its coordinates in the basis.

    This is two-level orthogonalisation: only the positions, of size n, are ever formed.
    """

    def __init__(
        self,
        basis: Basis,
        positions: np.ndarray,
        velocities: np.ndarray,
        delay: float,
        frequency: float,
        trans: str,
    ) -> None:
        """Begins with each of `positions` and of `velocities`, which the basis must span.

        With each velocity goes the position that it reaches after `delay`.
        """
        self.basis, self.frequency, self.trans = basis, frequency, trans
        # A state is a row (frequency·x₁, x₁', frequency·x₂, ...), so it grows at its end.
        start = np.vstack(
            [
                np.kron(positions @ basis.vectors.T, [1, 0]),
                np.kron(velocities @ basis.vectors.T, [frequency * delay, 1]),
            ]
        )
        self.states = self.last = orthonormalise(start, start[:0])

    def step(self, shift: complex, factors: Factors) -> None:
        M, D, _ = (A.T if self.trans == "T" else A for A in self.basis.pencil.matrices)
        position, velocity = self.last[:, ::2] / self.frequency, self.last[:, 1::2]
        known = position.shape[1]
        x, v = np.split(np.vstack([position, velocity]) @ self.basis.vectors[:known], 2)
        solved = factors.solve(M @ (shift * x + v).T + D @ x.T, self.trans).T
        self.basis.add(real_rows(solved))

        coordinates = real_rows(solved) @ self.basis.vectors.T
        if np.iscomplexobj(solved):
            coordinates = coordinates[: len(x)] + 1j * coordinates[len(x) :]
        new = np.kron(coordinates, [self.frequency, shift])
        new[:, 1 : 2 * known : 2] -= position
        states = np.pad(self.states, ((0, 0), (0, new.shape[1] - 2 * known)))
        new = orthonormalise(real_rows(new), states)
        self.states, self.last = np.vstack([states, new]), new[-len(x) :]

    def rotate(self, rotation: np.ndarray) -> None:
        """Follow `Basis.rotate`."""
        self.states = np.pad(self.states, ((0, 0), (0, 2 * self.basis.size - self.states.shape[1])))
        for half in (self.states[:, ::2], self.states[:, 1::2]):
            half[:, : len(rotation)] = half[:, : len(rotation)] @ rotation
        self.last = self.states[len(self.states) - len(self.last) :]
