"""How far the program that wrote a matrix may have rounded its entries."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

FEWEST_DIGITS = 6  # shorter numbers were typed, and are exact
_MOST_DIGITS = 15
_SAMPLE = 4096
_ASSEMBLY = 8  # units of rounding that summing up elements leaves in an entry


def written_digits(matrix: sp.csr_array) -> int | None:
    """The decimal digits that most entries were cut to; None for typed or unrounded numbers."""
    values = _distinct(matrix)
    if not values.size or matrix.dtype != np.float64:
        return None
    mantissas = values / 10 ** np.floor(np.log10(values))
    scaled = mantissas * 10.0 ** np.arange(_MOST_DIGITS)[:, None]
    # Some slack lets a change of units by a power of ten keep the digits.
    fits = abs(scaled - np.round(scaled)) <= 2 * np.finfo(float).eps * scaled
    lengths = np.sort(np.where(fits.any(axis=0), fits.argmax(axis=0) + 1, _MOST_DIGITS + 1))
    # Round numbers may be among the rounded ones, and sums of two are a little longer.
    long = lengths[lengths >= FEWEST_DIGITS - 1]
    if 2 * len(long) <= len(lengths) and len(long) < 3:
        return None
    digits = int(long[len(long) // 2])
    # Products of typed numbers end too, but each at a length of its own.
    alike = np.mean((long == digits) | (long == digits - 1)) >= 0.7
    return digits if alike and FEWEST_DIGITS <= digits < _MOST_DIGITS else None


def entry_rounding(matrix: sp.csr_array) -> sp.csr_array:
    """The most that each entry may be off by: half its last digit, and the rounding of sums."""
    sizes, digits = np.abs(matrix.data).astype(float), written_digits(matrix)
    rounding = _ASSEMBLY * _epsilon(matrix) * sizes
    if digits is not None:
        with np.errstate(divide="ignore"):
            rounding += 0.5 * 10 ** (np.floor(np.log10(sizes)) + 1 - digits)
    return sp.csr_array((rounding, matrix.indices, matrix.indptr), shape=matrix.shape)


def relative_rounding(matrix: sp.csr_array) -> float:
    """The largest share of an entry that `entry_rounding` gives."""
    digits = written_digits(matrix)
    return _ASSEMBLY * _epsilon(matrix) + (0 if digits is None else 5 * 10.0**-digits)


def _epsilon(matrix: sp.csr_array) -> float:
    """That of float32 also for entries that were once stored in it, unless they are round."""
    values = _distinct(matrix)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    last_bits = single.view(np.uint32) & 0xF
    once_single = (single == values).all() and np.count_nonzero(last_bits) > max(len(values) / 2, 2)
    # In float32 there is no room for a margin: ordinary models come near its rounding.
    return 2.0**-24 / _ASSEMBLY if once_single or matrix.dtype == np.float32 else 2.0**-52


def _distinct(matrix: sp.csr_array) -> Float[np.ndarray, " values"]:
    """A sample of the sizes, without the remainders of terms that cancelled."""
    stride = 1 + len(matrix.data) // _SAMPLE
    places = np.arange(0, len(matrix.data), stride)
    places += np.random.default_rng(0).integers(stride, size=len(places))
    values = np.unique(np.abs(matrix.data[places[places < len(matrix.data)]]).astype(float))
    return values[(values > 1e-290) & np.isfinite(values)]
