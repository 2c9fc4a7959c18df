"""Scalings that free a matrix on the host of its units."""

from typing import Any

import numpy as np
from jaxtyping import Float

HostMatrix = Any  # a NumPy array or a SciPy sparse array
RowsAndColumns = tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]

_MOST_SWEEPS = 50  # a backstop: scales need only be rough, and some patterns never settle


def sinkhorn_factors(sizes: HostMatrix, settled: float) -> RowsAndColumns:
    """From a guess that undoes any symmetric scaling, until they change by less than this share."""

    def reciprocal(x: np.ndarray) -> np.ndarray:
        return 1 / np.where(x > 0, x, 1)

    transposed = sizes.T
    rows = columns = reciprocal(np.sqrt(sizes.diagonal()))
    for _ in range(_MOST_SWEEPS):
        rows = reciprocal(sizes @ columns)
        columns, before = reciprocal(transposed @ rows), columns
        if (abs(columns - before) < settled * before).all():
            break
    return rows, columns


def equilibration(sizes: HostMatrix) -> RowsAndColumns:
    """As powers of two, which scale without rounding."""
    rows, columns = sinkhorn_factors(sizes, 0)
    return power_above(rows), power_above(columns)


def power_above(sizes: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, np.frexp(sizes)[1])
