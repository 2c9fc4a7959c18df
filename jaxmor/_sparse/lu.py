"""Sparse factorisation on the host: rslab where it is faster and right, and SuperLU elsewhere."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from . import supernodal
from .superlu import SuperLUFactors

Solve = Callable[[np.ndarray, bool], np.ndarray]  # with a matrix, or with its transpose


class Factors(Protocol):
    """A factorised sparse matrix A, real or complex."""

    @property
    def nnz(self) -> int:
        """How many entries the factors hold."""
        ...

    def solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        """A⁻¹b; with `trans` "T", the same for A's transpose."""
        ...

    def negative_eigenvalues(self) -> int | None:
        """How many a real symmetric A has, by Sylvester's law; None if the pivots do not tell."""
        ...


def factorise(matrix: sp.sparray, pivoting: bool = True) -> Factors:
    """Without `pivoting` A is symmetric, and its negative eigenvalues are to be counted.

    An exactly singular matrix raises SuperLU's RuntimeError.
    """
    if supernodal.pays_for(matrix):
        try:
            return _Guarded(sp.csr_array(matrix), pivoting)
        except supernodal.Unreliable:
            pass
    return SuperLUFactors(matrix, pivoting)


class _Guarded:
    """rslab's factors, which SuperLU's replace as soon as they fail a check."""

    def __init__(self, matrix: sp.csr_array, pivoting: bool) -> None:
        self._matrix, self._pivoting = matrix, pivoting
        self._factors: Factors = supernodal.SupernodalFactors(matrix)

    @property
    def nnz(self) -> int:
        return self._factors.nnz

    def solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        try:
            return self._factors.solve(b, trans)
        except supernodal.Unreliable:
            return self._replaced().solve(b, trans)

    def negative_eigenvalues(self) -> int | None:
        try:
            return self._factors.negative_eigenvalues()
        except supernodal.Unreliable:
            return self._replaced().negative_eigenvalues()

    def _replaced(self) -> Factors:
        self._factors = SuperLUFactors(self._matrix, self._pivoting)
        return self._factors


def solver_for(matrix: sp.csr_array) -> Solve:
    """As `factorise`, for a real matrix that may be nearly full."""
    if matrix.nnz < 0.1 * len(matrix.diagonal()) ** 2:
        factors = factorise(matrix)
        return lambda b, transposed: factors.solve(b, "T" if transposed else "N")
    triangles, pivots, failure = la.lapack.dgetrf(matrix.toarray())  # pyright: ignore
    if failure:
        raise RuntimeError("The matrix is singular.")
    return lambda b, transposed: la.lu_solve((triangles, pivots), b, int(transposed), False, False)


def is_definite(matrix: sp.csr_array) -> bool:
    """Whether a symmetric matrix is positive definite by more than rounding."""
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        return False
    lowered = matrix - sp.diags_array(16 * np.finfo(float).eps * diagonal)
    try:
        return factorise(lowered, pivoting=False).negative_eigenvalues() == 0
    except RuntimeError:
        return False
