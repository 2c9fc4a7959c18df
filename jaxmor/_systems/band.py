"""A band of frequencies."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .._errors import ArgumentError
from .._jax import is_traced

_LEAST_WIDTH = 1e-9  # of the upper edge: edges that are closer differ by little but rounding

BandLike: TypeAlias = Sequence[float] | np.ndarray | None
Band: TypeAlias = tuple[float, float]  # in hertz


def angular_edges(band: Band | None) -> tuple[float, float]:
    """In radians per unit of time."""
    low, high = band or (0, np.inf)
    return 2 * np.pi * low, 2 * np.pi * high


def checked_band(band_hz: BandLike) -> Band | None:
    """As two Python numbers; None for all frequencies."""
    if band_hz is None:
        return None
    if is_traced(band_hz):
        raise ArgumentError(
            "band_hz must be known before tracing. Close over it, or make it a static argument."
        )
    try:
        edges = np.asarray(band_hz)
    except ValueError:
        edges = np.empty(0)
    if edges.shape != (2,) or edges.dtype.kind not in "iuf" or not (edges >= 0).all():
        raise ArgumentError(
            "band_hz must be (low, high) in hertz, neither negative, such as (0, 5000); "
            f"got {band_hz!r}."
        )
    low, high = map(float, edges)
    if low > high:
        raise ArgumentError(
            f"The band from {low:g} to {high:g} Hz is reversed. Give its lower edge first."
        )
    if not low < high * (1 - _LEAST_WIDTH):
        raise ArgumentError(
            f"The band from {low:g} to {high:g} Hz has no width, and so holds no response. Widen "
            "it; jm.transfer_function gives the response at one frequency."
        )
    return None if (low, high) == (0, np.inf) else (low, high)


def band_in_words(band: Band) -> str:
    low, high = band
    return f"above {low:g} Hz" if high == np.inf else f"from {low:g} to {high:g} Hz"
