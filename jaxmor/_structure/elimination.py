"""Solves G x = 0 for some degrees of freedom, the slaves, by Gauss's elimination on the host.

Each entry carries how far the rounding of the coefficients can move it. A row is redundant once all
of it has cancelled down to that. Rows that have cancelled most go last, so that none is a pivot
while a larger one is left.
"""

import heapq
from collections import defaultdict
from itertools import pairwise
from math import hypot, log10
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from .._errors import CONSTRAINT_DIGITS_HINT, ModelError
from .._jax import require_memory
from .._jax.products import FILL_REMEDY
from .._systems.constraints import Constraints, unit_rows
from .digits import FEWEST_DIGITS, relative_rounding

_Row = dict[int, tuple[float, float]]  # by column, a value and its change for a rounding of 1
_Pivot = tuple[int, int, dict[int, float]]  # the row, its slave, and what that equals

_THRESHOLD = 0.1  # of its row's largest entry, which a pivot must reach
_MOST_GROWTH = 1e3  # of T's entries, beyond which the largest entry is taken as each pivot
_MARGIN = 3  # times the rounding, up to which a remainder is zero
_COMPUTED = 32 * float(np.finfo(float).eps)  # of a coefficient that a few operations made
# Levers and weights are differences of coordinates, which far from the origin lose digits.
_LEAST_ROUNDING = float(np.finfo(float).eps) ** (2 / 3)
_LONG = 48  # rows of this length are quicker as arrays
_FEW_ROWS = 8  # so few do not repay making the arrays
_DENSE_ONE_IN = 8  # columns, at least, that a row must fill for the arrays to be worth their zeros
_ARRAY_BYTES, _DICT_BYTES = 48.0, 200.0  # for each entry, roughly, with its temporaries
_FIRST_CHECK = 10**6  # entries, below which memory is not worth asking about


class Slaves(NamedTuple):
    """The constraints as G x = 0 with G = [I, -t]. Every x that obeys them has x = T x."""

    places: Int[np.ndarray, " slaves"]
    rows: Int[np.ndarray, " slaves"]  # the given rows that were not redundant
    G: sp.csr_array
    T: sp.csr_array  # n by n, with zero columns for the slaves


def find_slaves(G: sp.csr_array, digits: int | None, units: Float[np.ndarray, " n"]) -> Slaves:
    """`digits` are G's, and `units` those of the degrees of freedom.

    With no digits, a row that an export's rounding could have kept from being redundant is a
    question.
    """
    n, rounding = len(units), max(relative_rounding(G, digits), _LEAST_ROUNDING)
    for threshold in (_THRESHOLD, 1.0):
        pivots, least = _Elimination(G, units, rounding, threshold).run()
        t = _back_substituted(pivots, n)
        if abs(t.data).max(initial=0) <= _MOST_GROWTH:
            break
    if digits is None and least <= relative_rounding(G, FEWEST_DIGITS):
        enough = max(int(log10(1 / least)), FEWEST_DIGITS)
        raise ModelError(
            "The data cannot tell whether a constraint is redundant: it is a combination of the "
            f"others to about {enough} digits. If the rest is rounding, answer {enough}; if it is "
            f"a constraint of its own, answer 15. To do so, {CONSTRAINT_DIGITS_HINT}."
        )
    rows, places = (np.array([pivot[k] for pivot in pivots], int) for k in (0, 1))
    t = sp.csr_array(sp.diags_array(units[places]) @ t @ sp.diags_array(1 / units))
    picks, masters = unit_rows(places, n), np.ones(n)
    masters[places] = 0
    T = sp.csr_array(sp.diags_array(masters) + picks.T @ t)
    T.eliminate_zeros()
    return Slaves(places, rows, sp.csr_array(picks - t), T)


def as_constraints(slaves: Slaves, kind: str) -> Constraints:
    masters = np.setdiff1d(np.arange(len(slaves.T.diagonal())), slaves.places)
    return Constraints(sp.csr_array(slaves.T[:, masters]), masters, slaves.G, {kind: slaves.places})


def elimination_units(K: sp.csr_array) -> Float[np.ndarray, " n"]:
    """Powers of two that make slaves of soft DOFs first, and of penalised ones last."""
    sizes = abs(K.diagonal()).astype(float)
    usable = (sizes > 0) & np.isfinite(sizes)
    sizes = np.where(usable, sizes, sizes[usable].min() if usable.any() else 1)
    return np.ldexp(1.0, -(np.frexp(sizes)[1] // 2))


class _Elimination:
    """The shortest row goes first, and its pivot is the entry that the fewest other rows share."""

    def __init__(
        self, G: sp.csr_array, units: np.ndarray, rounding: float, threshold: float
    ) -> None:
        self.rounding, self.threshold, self.least = rounding, threshold, 1.0
        self.pivots: list[_Pivot] = []
        self.rows: dict[int, _Row] = {}
        self.users: dict[int, set[int]] = defaultdict(set)
        entries = list(
            zip(G.indices.tolist(), G.data.tolist(), units[G.indices].tolist(), strict=True)
        )
        for i, (start, end) in enumerate(pairwise(map(int, G.indptr))):
            row = entries[start:end]
            largest = max((abs(value) for _, value, _ in row), default=0)
            row = [entry for entry in row if abs(entry[1]) > _COMPUTED * largest]
            size = max((abs(value) * unit for _, value, unit in row), default=0)
            # A small entry may be off by as much as a large one, unless units make it small.
            self.rows[i] = {
                j: (value * unit / size, min(1, largest * unit / size)) for j, value, unit in row
            }
            for j in self.rows[i]:
                self.users[j].add(i)

    def run(self) -> tuple[list[_Pivot], float]:
        """The pivots in turn, and the least rounding that would have made one redundant."""
        turns = {i: self._turn(i) for i in self.rows}
        queue = list(turns.values())
        heapq.heapify(queue)
        while queue:
            _, length, i = turn = heapq.heappop(queue)
            if turns.get(i) != turn:
                continue
            if (
                length >= _LONG
                and len(self.rows) > _FEW_ROWS
                and len(self.users) <= _DENSE_ONE_IN * length
            ):
                self._finish_densely()
                break
            del turns[i]
            for other in self._pivot_on(i, self.rows.pop(i)):
                turns[other] = self._turn(other)
                heapq.heappush(queue, turns[other])
        return self.pivots, self.least

    def _turn(self, i: int) -> tuple[int, int, int]:
        """By the decades that the row has lost, and then by its length."""
        remainder = max((abs(value) for value, _ in self.rows[i].values()), default=1)
        return max(int(-log10(remainder)), 0), len(self.rows[i]), i

    def _is_redundant(self, remainder: float, significance: float) -> bool:
        """From a row's largest entry, and its largest value over change.

        The changes are bounds, which grow too fast in a long elimination. So the row must also have
        lost half of the digits.
        """
        if (needed := max(significance / _MARGIN, remainder**2)) > self.rounding:
            self.least = min(self.least, needed)
        return needed <= self.rounding

    def _pivot_on(self, i: int, row: _Row) -> set[int]:
        """The rows that changed."""
        users, remainder = self.users, max((abs(value) for value, _ in row.values()), default=0)
        for j in row:
            users[j].discard(i)
        significance = max((abs(value) / change for value, change in row.values()), default=0)
        if self._is_redundant(remainder, significance):
            return set()
        large = (j for j, (value, _) in row.items() if abs(value) >= self.threshold * remainder)
        slave = min(large, key=lambda j: (len(users[j]), -abs(row[j][0]), -j))
        pivot, pivot_change = row.pop(slave)
        self.pivots.append((i, slave, {j: -value / pivot for j, (value, _) in row.items()}))
        changed = users.pop(slave)
        for other in changed:
            target = self.rows[other]
            entry, entry_change = target.pop(slave)
            factor = entry / pivot
            factor_change = hypot(entry_change, factor * pivot_change) / abs(pivot)
            for j, (value, change) in row.items():
                old, old_change = target.pop(j, (0.0, 0.0))
                if abs(new := old - factor * value) <= _COMPUTED * abs(old):
                    users[j].discard(other)
                    continue
                target[j] = new, hypot(old_change, factor * change, factor_change * value)
                users[j].add(other)
        return changed

    def _finish_densely(self) -> None:
        """The same steps on arrays, with the largest entry as each pivot."""
        columns, numbers = np.array(sorted(self.users)), np.array(list(self.rows))
        size = _ARRAY_BYTES * len(numbers) * len(columns)
        require_memory(size, "Eliminating the constraints", FILL_REMEDY)
        values, changes = np.zeros((2, len(numbers), len(columns)))
        for k, row in enumerate(self.rows.values()):
            places = np.searchsorted(columns, list(row))
            values[k, places], changes[k, places] = np.reshape(list(row.values()), (-1, 2)).T
        squares = changes**2
        for k in range(len(numbers)):
            first, j = np.unravel_index(np.argmax(abs(values[k:])), values[k:].shape)
            for array in numbers, values, squares:
                array[[k, k + first]] = array[[k + first, k]]
            row, rest = values[k], slice(k + 1, None)
            used = np.flatnonzero(row)
            significance = np.max(abs(row[used]) / squares[k, used] ** 0.5, initial=0)
            if self._is_redundant(abs(row[j]), significance):
                continue
            row, others = row / row[j], used[used != j]
            equals = zip(columns[others].tolist(), (-row[others]).tolist(), strict=True)
            self.pivots.append((int(numbers[k]), int(columns[j]), dict(equals)))
            entries = values[rest, j, None].copy()
            own = (squares[k] + squares[k, j] * row**2) / values[k, j] ** 2
            squares[rest] += entries**2 * own + squares[rest, j, None] * row**2
            values[rest] -= entries * row


def _back_substituted(pivots: list[_Pivot], n: int) -> sp.csr_array:
    """Each slave in terms of the masters alone."""
    solved: dict[int, dict[int, float]] = {}
    count, checked = 0, _FIRST_CHECK
    for _, slave, equals in reversed(pivots):
        total: dict[int, float] = {}
        for j, factor in equals.items():
            for master, value in solved.get(j, {j: 1.0}).items():
                old = total.pop(master, 0.0)
                if abs(new := old + factor * value) > _COMPUTED * abs(old):
                    total[master] = new
        solved[slave] = total
        if (count := count + len(total)) > checked:
            checked *= 2
            require_memory(_DICT_BYTES * checked, "Eliminating the constraints", FILL_REMEDY)
    rows = [solved[slave] for _, slave, _ in pivots]
    values = np.array([value for row in rows for value in row.values()], float)
    columns = np.array([j for row in rows for j in row], int)
    return sp.csr_array((values, columns, np.cumsum([0, *map(len, rows)])), shape=(len(rows), n))
