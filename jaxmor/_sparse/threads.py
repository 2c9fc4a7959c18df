"""Products with long vectors, on several cores.

SciPy's sparse products take one core. BLAS takes all, but its idle threads spin and so slow the
sparse solves in between. These threads end with each product. The work is cut the same way on every
machine, so the number of cores changes no result.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Inexact

T = TypeVar("T")
Part = TypeVar("Part")

_PARTS = 4  # memory limits these products, so more threads would gain little
_LEAST_ENTRIES = 500_000  # fewer do not repay the start of a thread
_DENSE_SPEEDUP = 4  # about so many dense entries take the time of a sparse one


class ThreadedMatrix:
    """A sparse matrix in slices of rows."""

    def __init__(self, matrix: sp.csr_array) -> None:
        rows = _slices(len(matrix.indptr) - 1, matrix.nnz)
        self._parts = [matrix[part] for part in rows] if len(rows) > 1 else [matrix]

    def __matmul__(self, columns: Inexact[np.ndarray, "n k"]) -> Inexact[np.ndarray, "n k"]:
        columns = np.ascontiguousarray(columns)
        return np.concatenate(_each(lambda part: part @ columns, self._parts))


def inner_products(
    rows: Float[np.ndarray, "m n"], columns: Float[np.ndarray, "n k"]
) -> Float[np.ndarray, "m k"]:
    parts = _slices(rows.shape[1], rows.size // _DENSE_SPEEDUP)
    return np.sum(_each(lambda part: rows[:, part] @ columns[part], parts), axis=0)


def subtract_projection(block: Float[np.ndarray, "k n"], known: Float[np.ndarray, "m n"]) -> None:
    """Takes from the rows of `block`, in place, their parts along the orthonormal `known`."""
    shares = inner_products(known, block.T).T

    def subtract(part: slice) -> None:
        block[:, part] -= shares @ known[:, part]

    _each(subtract, _slices(known.shape[1], known.size // _DENSE_SPEEDUP))


def for_each_column(
    work: Callable[[np.ndarray], T], columns: Float[np.ndarray, "n k"], entries: int
) -> list[T]:
    """`work` is some products with a matrix of so many `entries`."""
    rows = list(np.ascontiguousarray(columns.T))
    return _each(work, rows) if entries >= _LEAST_ENTRIES else [work(row) for row in rows]


def _slices(length: int, entries: int) -> list[slice]:
    count = _PARTS if entries >= _LEAST_ENTRIES else 1
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def _each(work: Callable[[Part], T], parts: Sequence[Part]) -> list[T]:
    if len(parts) < 2:
        return [work(part) for part in parts]
    with ThreadPoolExecutor(min(len(parts), _PARTS, os.cpu_count() or 1)) as pool:
        return list(pool.map(work, parts))
