"""Solves with s²M + sD + K at s = iω that are right to the last digits, on the host.

At a resonance a plain solve loses as many digits as the damping ratio has zeros, and a fine mesh
loses more. The difference of two close responses has none to spare. So solutions are refined with
residuals that carry about twelve more digits, each as an unevaluated sum of two arrays.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Complex

from .._equations.error_free import two_sum
from .lu import factorise
from .sliced import SlicedMatrix
from .units import HostMatrix, equilibration

Columns = Complex[np.ndarray, "n columns"]

_MOST_REFINEMENTS = 12  # enough for all digits, as each step gains over one or calls GMRES
_LEAST_GAIN = 16  # a step that shrinks the correction by less has stalled
# Corrections, relative to the solution: a few eps; and what will do if no step gains any more.
_SETTLED, _ACCEPTED = 1e-15, 1e-12
_GMRES_TOLERANCE = 1e-6  # it only finds a correction, so two or three reach rounding


class _Pair(NamedTuple):
    """The sum of the two, of which only the small one has been rounded."""

    large: Columns
    small: Columns

    def plus(self, other: "_Pair") -> "_Pair":
        total, lost = two_sum(self.large, other.large)
        return _Pair(total, lost + self.small + other.small)

    def times_i(self, factor: float) -> "_Pair":
        (a, a_rest), (b, b_rest) = _halves(factor), _halves(self.large)
        product = factor * self.large
        lost = a * b - product + a * b_rest + a_rest * b + a_rest * b_rest  # Dekker's product
        return _Pair(1j * product, 1j * (lost + factor * self.small))


def _times(A: SlicedMatrix, columns: Columns) -> _Pair:
    terms = A.terms(np.ascontiguousarray(columns, complex).view(float))
    first, second, rest = (np.ascontiguousarray(term).view(complex) for term in terms)
    return _Pair(first, rest).plus(_Pair(second, 0 * second))


class HarmonicPencil:
    """s²M + sD + K at one s = iω, factorised. Solves raise LinAlgError if they do not settle."""

    def __init__(self, matrices: Sequence[HostMatrix], frequency: float) -> None:
        self.frequency = frequency
        sizes = frequency**2 * abs(matrices[0]) + frequency * abs(matrices[1]) + abs(matrices[2])
        rows, columns = equilibration(sizes)
        self._rows, self._columns = rows[:, None], columns[:, None]
        scaled = [A * self._rows * columns for A in matrices]
        sliced = partial(SlicedMatrix.of, count=2)
        self._slices = [sliced(A) for A in scaled], [sliced(A.T) for A in scaled]
        self._unrefined = _plain_solver(
            scaled[2] - frequency**2 * scaled[0] + 1j * frequency * scaled[1]
        )

    def solve(self, B: Columns, X0: Columns, V0: Columns) -> Columns:
        """P⁻¹ (B + (sM + D) X0 + M V0)."""
        M, D, _ = self._slices[0]
        X0, V0 = X0 / self._columns, V0 / self._columns
        side = _times(M, X0).times_i(self.frequency).plus(_times(D, X0)).plus(_times(M, V0))
        return self._columns * self._refined(side.plus(_Pair(self._rows * B, 0 * B)), False)

    def solve_transposed(self, B: Columns) -> Columns:
        return self._rows * self._refined(_Pair(self._columns * B, 0 * B), True)

    def rate(self, x: Columns, X0: Columns) -> Columns:
        """The derivative by s of what `solve` sets to zero: (2sM + D) x - M X0."""
        M, D, _ = self._slices[0]
        inertia = _times(M, (2j * self.frequency * x - X0) / self._columns)
        return np.add(*inertia.plus(_times(D, x / self._columns))) / self._rows

    def _image(self, x: Columns, transposed: bool) -> _Pair:
        M, D, K = (_times(matrix, x) for matrix in self._slices[transposed])
        return M.times_i(self.frequency).plus(D).times_i(self.frequency).plus(K)

    def _refined(self, side: _Pair, transposed: bool) -> Columns:
        x, last = self._unrefined(np.add(*side), transposed), 1.0
        for _ in range(_MOST_REFINEMENTS):
            step = self._unrefined(np.add(*side.plus(self._image(-x, transposed))), transposed)
            size = np.max(abs(step).max(axis=0) / (abs(x).max(axis=0) + np.finfo(float).tiny))
            stalled = not size < last / _LEAST_GAIN
            if size <= _SETTLED or (stalled and size <= _ACCEPTED):
                return x + step
            x, last = x + (self._accelerated(step, transposed) if stalled else step), size
        raise np.linalg.LinAlgError("The refinement did not settle.")

    def _accelerated(self, steps: Columns, transposed: bool) -> Columns:
        """Rounding in the factors may misplace a few sharp resonances, which GMRES puts right."""

        def preconditioned(x: np.ndarray) -> Columns:
            return self._unrefined(np.add(*self._image(x.reshape(-1, 1), transposed)), transposed)

        n = len(steps)
        operator = scipy.sparse.linalg.LinearOperator((n, n), preconditioned, dtype=complex)  # pyright: ignore
        gmres = partial(scipy.sparse.linalg.gmres, operator, rtol=_GMRES_TOLERANCE, maxiter=1)
        return np.column_stack([gmres(b)[0] for b in steps.T])


def _plain_solver(P: HostMatrix) -> Callable[[Columns, bool], Columns]:
    if isinstance(P, np.ndarray):
        factors = scipy.linalg.lu_factor(P, check_finite=False)
        return lambda b, trans: scipy.linalg.lu_solve(factors, b, int(trans), check_finite=False)
    try:
        lu = factorise(scipy.sparse.csc_array(P))
    except RuntimeError as error:
        raise np.linalg.LinAlgError("The pencil is singular.") from error
    return lambda b, trans: lu.solve(b, "T" if trans else "N")


def _halves(values: Any) -> tuple[Any, Any]:
    """Two parts of 26 bits (Veltkamp's split), so that a product of two parts is exact."""
    shifted = (2.0**27 + 1) * values
    upper = shifted - (shifted - values)
    return upper, values - upper
