"""Products that do not cancel, with a matrix on the host that is sliced once."""

import operator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from .._equations.error_free import Slices, slice_bits, slice_products
from .threads import ThreadedMatrix
from .units import HostMatrix, power_above

Columns = Float[np.ndarray, "n k"]
Scales = Float[np.ndarray, "n 1"]

# Slices are cut for at least this size, so that their last bit does not underflow.
_LEAST_SIZE = np.finfo(float).tiny / np.finfo(float).eps


class SlicedMatrix(NamedTuple):
    """A real matrix, dense or sparse. Each slice adds about six digits to its products."""

    slices: list[np.ndarray] | list[ThreadedMatrix]  # and last, what they leave
    scales: Scales
    bits: int

    @classmethod
    def of(cls, A: HostMatrix, scales: Scales | None = None, count: int = 1) -> "SlicedMatrix":
        """In `count` slices. `scales` are the units of the DOFs, as powers of two."""
        A, scales = (A, np.ones((A.shape[1], 1))) if scales is None else (A * scales.T, scales)
        if isinstance(A, np.ndarray):
            bits = slice_bits(len(A), float)
            largest = abs(A).max(axis=1, keepdims=True)
            return cls(_sliced(A, largest, count, bits).terms, scales, bits)
        A = sp.csr_array(A)
        largest, lengths = abs(A).max(axis=1).toarray().ravel(), np.diff(A.indptr)
        bits = slice_bits(int(lengths.max(initial=1)), float)
        entries = _sliced(A.data, np.repeat(largest, lengths), count, bits)
        slices = (sp.csr_array((each, A.indices, A.indptr), A.shape) for each in entries.terms)
        return cls(list(map(ThreadedMatrix, slices)), scales, bits)

    def terms(self, X: Columns) -> list[Columns]:
        """The product as an exact term for each slice, and a small rest."""
        X = X / self.scales
        right = _sliced(X, abs(X).max(axis=0), len(self.slices) - 1, self.bits)
        return slice_products(operator.matmul, self.slices, right)

    def times(self, X: Columns) -> Columns:
        first, *others = self.terms(X)
        return sum(others, first)


def _sliced(values: np.ndarray, largest: np.ndarray, count: int, bits: int) -> Slices:
    return Slices.of(values, np.maximum(power_above(largest), _LEAST_SIZE), count, bits)
