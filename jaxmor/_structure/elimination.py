"""Solves G x = 0 for some degrees of freedom, the slaves, by Gauss's elimination on the host.

Each entry carries an estimate of its rounding, and is dropped once it has cancelled down to that.
So a redundant row ends empty, whatever its scale.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from math import hypot
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from .._errors import CONSTRAINT_DIGITS_HINT, ModelError
from .._jax import require_memory
from .._jax.products import FILL_REMEDY
from .._systems.constraints import Constraints, unit_rows
from .digits import FEWEST_DIGITS, entry_rounding

_Row = dict[int, tuple[float, float]]  # by column, a value and its rounding
_Pivot = tuple[int, int, dict[int, float]]  # the row, its slave, and what that equals

_THRESHOLD = 0.1  # of its row's largest entry, which a pivot must reach
_MOST_GROWTH = 1e3  # of T's entries, beyond which the largest entry is taken as each pivot
_MARGIN = 3  # times the rounding, up to which a remainder is zero
_CANCELLED = 1e-3  # but only if it is also this far below its terms
_COMPUTED = 32 * float(np.finfo(float).eps)  # of a coefficient that a few operations made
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


def find_slaves(
    given: Sequence[sp.csr_array], digits: int | None, units: Float[np.ndarray, " n"]
) -> Slaves:
    """For the rows of all these matrices, of which the last was rounded to `digits`.

    Without `digits` it is exact, but a row that rounding could have kept from being redundant is a
    question. `units` are those of the degrees of freedom.
    """
    n, G = len(units), sp.csr_array(sp.vstack(given, format="csr", dtype=float))

    def eliminate(digits: int | None, threshold: float) -> tuple[list[_Pivot], float]:
        errors = _COMPUTED * abs(G.data)
        errors[G.nnz - given[-1].nnz :] += entry_rounding(given[-1], digits).data
        return _Elimination(G, errors, units, threshold).run()

    for threshold in (_THRESHOLD, 1.0):
        pivots, least = eliminate(digits, threshold)
        t = _back_substituted(pivots, n)
        if abs(t.data).max(initial=0) <= _MOST_GROWTH:
            break
    in_doubt = digits is None and least <= _CANCELLED
    if in_doubt and len(eliminate(FEWEST_DIGITS, threshold)[0]) < len(pivots):
        raise ModelError(
            "The data cannot tell whether a constraint is redundant: it differs from a combination "
            f"of the others by only {least:.0e} of its size. Leave it out, or say to how many "
            f"digits the coefficients were rounded, 15 if they were not: {CONSTRAINT_DIGITS_HINT}."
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
        self, G: sp.csr_array, rounding: np.ndarray, units: np.ndarray, threshold: float
    ) -> None:
        self.threshold, self.least = threshold, 1.0
        self.pivots: list[_Pivot] = []
        self.rows: dict[int, _Row] = {}
        self.users: dict[int, set[int]] = defaultdict(set)
        values: list[float] = (G.data * units[G.indices]).tolist()
        errors: list[float] = (rounding * units[G.indices]).tolist()
        columns, ends = list(map(int, G.indices)), list(map(int, G.indptr))
        for i, (start, end) in enumerate(zip(ends[:-1], ends[1:], strict=True)):
            size = max(map(abs, values[start:end]), default=0)
            places = (k for k in range(start, end) if values[k])
            self.rows[i] = {columns[k]: (values[k] / size, errors[k] / size) for k in places}
            for j in self.rows[i]:
                self.users[j].add(i)
        # What is left of an entry beside its terms; units alone can make a row small.
        self.left: dict[int, dict[int, float]] = defaultdict(dict)

    def run(self) -> tuple[list[_Pivot], float]:
        """The pivots in turn, and the least share that cancellation left of one."""
        queue = [(len(row), i) for i, row in self.rows.items()]
        heapq.heapify(queue)
        while queue:
            length, i = heapq.heappop(queue)
            if i not in self.rows or len(self.rows[i]) != length:
                continue
            if (
                length >= _LONG
                and len(self.rows) > _FEW_ROWS
                and len(self.users) <= _DENSE_ONE_IN * length
            ):
                self._finish_densely()
                break
            if row := self.rows.pop(i):
                for other in self._pivot_on(i, row):
                    heapq.heappush(queue, (len(self.rows[other]), other))
        return self.pivots, self.least

    def _pivot_on(self, i: int, row: _Row) -> set[int]:
        """The rows that changed."""
        users, needed = self.users, self.threshold * max(abs(value) for value, _ in row.values())
        large = (j for j, (value, _) in row.items() if abs(value) >= needed)
        slave = min(large, key=lambda j: (len(users[j]), -abs(row[j][0]), -j))
        self.least = min(self.least, self.left.pop(i, {}).get(slave, 1))
        for j in row:
            users[j].discard(i)
        pivot, pivot_error = row.pop(slave)
        self.pivots.append((i, slave, {j: -value / pivot for j, (value, _) in row.items()}))
        changed = users.pop(slave)
        for other in changed:
            target, left = self.rows[other], self.left[other]
            entry, entry_error = target.pop(slave)
            factor = entry / pivot
            factor_error = hypot(entry_error, factor * pivot_error) / abs(pivot)
            for j, (value, error) in row.items():
                old, old_error = target.pop(j, (0.0, 0.0))
                new = old - factor * value
                error = hypot(old_error, factor * error, factor_error * value)
                if abs(new) <= _MARGIN * error and abs(new) <= _CANCELLED * abs(old):
                    users[j].discard(other)
                    continue
                target[j] = new, error
                users[j].add(other)
                if old:
                    left[j] = min(1, left.get(j, 1) * abs(new / old))
        return changed

    def _finish_densely(self) -> None:
        """The same steps on arrays, with each row's largest entry as its pivot."""
        columns = np.array(sorted(self.users))
        size = _ARRAY_BYTES * len(self.rows) * len(columns)
        require_memory(size, "Eliminating the constraints", FILL_REMEDY)
        values, errors = np.zeros((2, len(self.rows), len(columns)))
        for k, row in enumerate(self.rows.values()):
            places = np.searchsorted(columns, list(row))
            values[k, places], errors[k, places] = np.reshape(list(row.values()), (-1, 2)).T
        terms, squares = abs(values), errors**2
        for k, i in enumerate(self.rows):
            row, rest = values[k], slice(k + 1, None)
            # Among so many entries some pass the margin by chance, so a row is judged whole.
            if row @ row <= min(_MARGIN**2 * squares[k].sum(), _CANCELLED**2 * terms[k] @ terms[k]):
                continue
            j = np.argmax(abs(row))
            self.least, row = min(self.least, abs(row[j]) / terms[k, j]), row / row[j]
            others = np.flatnonzero((row != 0) & (columns != columns[j]))
            equals = zip(columns[others].tolist(), (-row[others]).tolist(), strict=True)
            self.pivots.append((i, int(columns[j]), dict(equals)))
            entries = values[rest, j, None].copy()
            own = (squares[k] + squares[k, j] * row**2) / values[k, j] ** 2
            squares[rest] += entries**2 * own + squares[rest, j, None] * row**2
            values[rest] -= entries * row
            terms[rest] = np.maximum(terms[rest], abs(entries * row))
            squares[rest, j] = 0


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
