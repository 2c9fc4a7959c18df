"""Scalings that free a matrix on the host of its units."""

from typing import Any

import numpy as np
from jaxtyping import Float

HostMatrix = Any  # a NumPy array or a SciPy CSR array


def equilibration(sizes: HostMatrix) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Sinkhorn's row and column factors, as powers of two, which scale without rounding."""
    diagonal = sizes.diagonal()
    rows = columns = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    for _ in range(50):
        rows = 1 / (sizes @ columns)
        columns = 1 / (sizes.T @ rows)
    return power_above(rows), power_above(columns)


def power_above(sizes: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, np.frexp(sizes)[1])
