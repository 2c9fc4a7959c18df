"""Where to factorise s²M + sD + K."""

import numpy as np

from ..._sparse.lu import Factors, factorise
from .estimate import Change
from .scaled_pencil import ScaledPencil

_FACTORISING_SHARE = 0.3  # of the other work: more shifts save vectors, but cost factorisations
_MOST_PER_ROUND = 6  # so that each shift still gets several steps
_REACH = 30  # a step shows the error at frequencies within this factor of its shift
# Errors count by their logarithm: from a tenth of the largest up, and at least from the tolerance.
_COUNTED_FROM, _FAR_ABOVE = 0.1, 10
# A shift's real part, as a share of its band's width, so that it serves the whole band; and at
# least of its frequency, so that it cannot hit a pole.
_WIDTH, _LEAST_WIDTH = 0.75, 1e-3
_WORTH_MOVING = 0.4  # a pseudo-hyperbolic distance: a nearer shift does about as well
# Empirical costs, in operations on an entry of a sparse factor. They only decide how often the
# shift moves.
_CALL_COST, _ENTRY_COST, _ELIMINATION_COST = 2e6, 100, 0.4  # of a factorisation
_ROUND_GROWTH = 0.25  # of the basis, in a usual round
_SCHUR_COST = 20  # beside a symmetric eigenproblem


class Shifts:
    """Moves the shift to where the error is, as often as the price of a factorisation allows.

    It starts at zero, or near it for a free body, which alone serves most structures well. It holds
    one factorisation.
    """

    def __init__(
        self, pencil: ScaledPencil, stiffness: Factors, lowest: float, origin: float
    ) -> None:
        self._pencil, self._fill, self._lowest = pencil, stiffness.nnz, lowest
        self._current: complex = origin
        self._factors: Factors | None = stiffness
        self._savings = 0.0  # in factorisations
        self._visited: list[float] = []
        self._front = lowest  # the frequency up to which the steps at zero got

    def factors(self, shift: complex) -> Factors:
        if self._factors is None or shift != self._current:
            self._factors = None  # freed before the next is made
            self._current, self._factors = shift, factorise(self._pencil.at(shift))
            self._visited.append(abs(shift))
        return self._factors

    def unvisited(self, change: Change) -> list[complex]:
        """Shifts for the bands that matter but that no step has come near.

        Beyond a wide gap in the spectrum, a band can be wrong without changing.
        """
        if not self._visited:
            self._front = max(self._lowest, float(np.median(change.frequencies)))
        shifts: list[complex] = []
        for frequency in change.features[change.features > _REACH * self._front].tolist():
            near = np.abs([*self._visited, *shifts]) / frequency
            if not ((1 / _REACH < near) & (near < _REACH)).any():
                shifts.append(min(_REACH / 2 * frequency, float(change.features[-1])))
        return shifts

    def choose(self, change: Change, size: int, visits: list[complex]) -> list[complex]:
        """The next round's shifts, which end with `visits`."""
        self._savings += _FACTORISING_SHARE * self._round_cost(size) / self._factor_cost()
        # Where nothing else is due, other shifts could fill the round before a visit's turn.
        shifts = [] if visits and change.excess <= 1 else self._at_errors(change)
        if visits:
            self._savings = max(self._savings, 1.0)  # for the way back
        return shifts + visits

    def _at_errors(self, change: Change) -> list[complex]:
        """One shift for each equal share of the digits still missing, if any is affordable."""
        count = min(int(self._savings), _MOST_PER_ROUND)
        if not count or not change.excess:
            return [self._current]
        least = _COUNTED_FROM * min(change.excess, _FAR_ABOVE)
        digits = np.log1p(change.density * len(change.density) / least**2)
        shares = (np.cumsum(digits) - digits / 2) / digits.sum()
        marks = np.interp((np.arange(3 * count) + 0.5) / (3 * count), shares, change.frequencies)
        shifts = [self._current]
        for low, middle, high in marks.reshape(count, 3).tolist():
            width = max(_WIDTH * (high - low), _LEAST_WIDTH * middle)
            shift = complex(width, middle) if width < middle else middle
            moves = _distance(shifts[-1] or self._lowest, shift) > _WORTH_MOVING
            self._savings -= moves
            shifts.append(shift if moves else shifts[-1])
        return shifts[1:]

    # Costs are counted from sizes, not timed, so that every run takes the same shifts.
    def _factor_cost(self) -> float:
        row_length = self._fill / self._pencil.size
        return _CALL_COST + self._fill * (_ENTRY_COST + _ELIMINATION_COST * row_length)

    def _round_cost(self, size: int) -> float:
        per_vector = self._fill + self._pencil.size * size / 2
        dense = size**3 * (1 if self._pencil.is_modal else _SCHUR_COST)
        return _ROUND_GROWTH * size * per_vector + dense


def _distance(a: complex, b: complex) -> float:
    """The pseudo-hyperbolic distance: the factor that a step at `a` leaves of a pole at -b̄."""
    return abs(a - b) / abs(a + b.conjugate())
