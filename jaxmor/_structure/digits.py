"""How far a matrix's entries may be off, by floating point and by its printed digits."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

FEWEST_DIGITS = 6  # that an export keeps, as C's %g does; shorter numbers were typed
SINGLE_DIGITS = 7  # 24 bits are 7.2 decimal digits
ALL_DIGITS = 17  # that float64 has
_ASSEMBLY = 8  # units of rounding that summing up elements leaves in an entry, at the worst
_DEVIATIONS = 4  # times the root sum of squares of the bounds: seven standard deviations


def relative_rounding(matrix: sp.csr_array, digits: int | None) -> float:
    """The largest share of an entry that `entry_rounding` gives."""
    # In float32 there is no room for a margin: ordinary models come near its rounding.
    floating = unit_rounding(matrix) * (1 if matrix.dtype == np.float32 else _ASSEMBLY)
    return floating + (0 if digits is None else 5 * 10.0**-digits)


def unit_rounding(matrix: sp.csr_array) -> float:
    """What storing an entry may change it by, and in float64 one operation more."""
    return 2.0**-24 if matrix.dtype == np.float32 else 2.0**-52


def entry_rounding(matrix: sp.csr_array, digits: int | None) -> sp.csr_array:
    """The most that each entry may be off by, in the matrix's own pattern."""
    bounds = print_rounding(matrix, digits)
    bounds.data += relative_rounding(matrix, None) * abs(matrix.data).astype(float)
    return bounds


def print_rounding(matrix: sp.csr_array, digits: int | None) -> sp.csr_array:
    """Half of each entry's last digit, in the matrix's own pattern."""
    halves = np.zeros(len(matrix.data))
    if digits is not None:
        with np.errstate(divide="ignore"):
            halves = 0.5 * 10 ** (np.floor(np.log10(abs(matrix.data).astype(float))) + 1 - digits)
    return sp.csr_array((halves, matrix.indices, matrix.indptr), shape=matrix.shape)


def rounding_scatter(
    A: sp.csr_array, bounds: Float[np.ndarray, " entries"], left: np.ndarray, right: np.ndarray
) -> float:
    """The root sum of squares of the most that each entry's rounding does to leftᵀ A right.

    Entries with the same digits were rounded alike, as on a regular mesh, and add up first.
    """
    rows = np.repeat(np.arange(len(left)), np.diff(A.indptr))
    terms = left[rows] * right[A.indices] * bounds * np.sign(A.data)
    alike = np.unique(abs(np.frexp(A.data)[0]), return_inverse=True)[1]
    return float(np.linalg.norm(np.bincount(alike, terms)))


def likely_rounding(
    A: sp.csr_array, digits: int | None, left: np.ndarray, right: np.ndarray
) -> float:
    """Of leftᵀ A right. The worst case would need every entry to be rounded the same way."""
    floating = unit_rounding(A) * float(abs(left) @ (abs(A) @ abs(right)))
    if digits is None:
        return floating
    bounds = print_rounding(A, digits)
    # Entries that cancel in equal pairs show in neither sum alone.
    apart = float(2 * left**2 @ (bounds.power(2) @ right**2)) ** 0.5
    likely = _DEVIATIONS * max(apart, rounding_scatter(A, bounds.data, left, right))
    return floating + min(likely, float(abs(left) @ (bounds @ abs(right))))
