"""rslab's supernodal LDLᵀ and LU. The library is young, so every solve is checked."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._jax import require_memory
from .patterns import analysed, is_mesh_like, with_whole_nodes

try:
    import rslab  # pyright: ignore[reportMissingImports]
except ImportError:  # it has no build for this platform
    rslab: Any = None

# On smaller matrices, and on chains, SuperLU is as fast.
_LEAST_ROWS, _LEAST_ROW_LENGTH = 2000, 4

_EPS = float(np.finfo(float).eps)
_BACKWARD_ERROR = 64 * _EPS  # about what a stable factorisation leaves in the long rows of a mesh
_SKEW = 16 * _EPS  # what rounding leaves between the two products of a symmetric matrix
# Refinement mends a solution but not the pivots' signs, which are those of a matrix this near.
_COUNTING_ERROR = 1e-11
_REFINEMENTS = 3  # factors that need more are better replaced
_UNDERFLOW = 1e-290  # the solution for a smaller load may underflow to zero


class Unreliable(Exception):
    """rslab has failed, or its answer has."""


def pays_for(matrix: Any) -> bool:
    n = matrix.shape[0]
    large = n >= _LEAST_ROWS and matrix.nnz >= _LEAST_ROW_LENGTH * n
    return rslab is not None and large and matrix.dtype in (np.float64, np.complex128)


class SupernodalFactors:
    """Whatever cannot be shown to be right to rounding raises `Unreliable`."""

    def __init__(self, matrix: sp.csr_array) -> None:
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        self._matrix, sizes = matrix, abs(matrix)
        sums = sizes.sum(axis=0) + sizes.sum(axis=1)
        if not (np.isfinite(sums) & (sums > 0)).all():
            raise Unreliable
        # Errors are judged with the DOFs in these units, and each equation by its own size.
        self._units = sums**-0.5
        self._sizes = {"N": sizes @ self._units, "T": self._units @ sizes}
        probe = np.random.default_rng(0).uniform(-1, 1, len(sums)).astype(matrix.dtype)
        skew = matrix @ (self._units * probe) - (self._units * probe) @ matrix
        self._symmetric = bool((abs(skew) <= _SKEW * self._sizes["N"]).all())
        del sizes
        self._factors = _factorised(with_whole_nodes(matrix), self._symmetric)
        self.nnz: int = self._factors.factor_nnz

        load = (self._sizes["N"] * probe)[:, None]
        self._error = self._backward_error(self._unchecked(load, "N"), load, "N")
        if not self._error <= _BACKWARD_ERROR:
            self.solve(load)

    def solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        loads = b.astype(self._matrix.dtype, "C", "safe", copy=False).reshape(len(b), -1)
        if not loads.size:
            return loads.copy()
        x = self._unchecked(loads, trans)
        for _ in range(_REFINEMENTS + 1):
            if self._backward_error(x, loads, trans) <= _BACKWARD_ERROR:
                return x.reshape(b.shape)
            x += self._unchecked(loads - self._times(x, trans), trans)
        raise Unreliable

    def negative_eigenvalues(self) -> int:
        if not (self._symmetric and self._error <= _COUNTING_ERROR):
            raise Unreliable
        return self._factors.inertia[1]

    def _times(self, x: np.ndarray, trans: str) -> np.ndarray:
        return (self._matrix if trans == "N" else self._matrix.T) @ x

    def _unchecked(self, loads: np.ndarray, trans: str) -> np.ndarray:
        with _failing_as_unreliable():
            if trans == "N" or self._symmetric:
                return self._factors.solve_many(loads)
            columns = np.ascontiguousarray(loads.T)
            return np.column_stack([self._factors.solve_transpose(each) for each in columns])

    def _backward_error(self, x: np.ndarray, loads: np.ndarray, trans: str) -> float:
        """Of a random mix of the columns, each at its own scale: one product checks them all."""
        with np.errstate(all="ignore"):
            peaks = np.array([abs(column / self._units).max() for column in x.T])
            weights = np.random.default_rng(0).uniform(1, 2, len(peaks)) / peaks
            if not (usual := np.isfinite(weights) & (weights > 0)).all():
                # Only a load that is zero, or is not finite, may have such a solution.
                odd = abs(loads[:, ~usual]).max(axis=0)
                if (np.isfinite(odd) & ((odd > _UNDERFLOW) | ~np.isfinite(peaks[~usual]))).any():
                    return np.inf
                x, loads, weights = x[:, usual], loads[:, usual], weights[usual]
            mixed, load = (np.einsum("nk,k", block, weights) for block in (x, loads))
            errors = abs(load - self._times(mixed, trans)) / self._sizes[trans]
        return float(errors.max()) / max(len(weights), 1) ** 0.5


def fit_threads_to_cores() -> None:
    """rslab starts four on any machine. Their number changes no result."""
    if rslab.threads() > (cores := os.cpu_count() or 1):
        rslab.set_threads(cores)


def _factorised(matrix: sp.csr_array, symmetric: bool) -> Any:
    with _failing_as_unreliable():
        fit_threads_to_cores()
        # A symmetric matrix's rows are its columns, which spares a conversion.
        columns = sp.csc_array(matrix.T if symmetric else matrix)
        analysis = analysed(_analyse_ldlt if symmetric else _analyse_lu, columns)
        size = analysis.memory_plan(matrix.dtype.name)["peak_bytes"]
    # Rust ends the process when it runs out of memory.
    require_memory(size, "The sparse factorisation", "Coarsen the mesh.")
    with _failing_as_unreliable():
        return analysis.factor(columns)


def _analyse_ldlt(matrix: sp.csc_array) -> Any:
    return rslab.analyze(matrix, "ldlt", ordering=_ordering(matrix))


def _analyse_lu(matrix: sp.csc_array) -> Any:
    """Matching rows would make the analysis depend on the values."""
    return rslab.analyze(matrix, "lu", ordering=_ordering(matrix), matching=False)


def _ordering(matrix: sp.csc_array) -> str:
    return "metis" if is_mesh_like(matrix) else "amd"


@contextlib.contextmanager
def _failing_as_unreliable() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A panic in Rust is no Exception, and its class cannot be imported.
        if isinstance(error, Exception) or type(error).__name__ == "PanicException":
            raise Unreliable from error
        raise
