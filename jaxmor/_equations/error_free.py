"""Sums and matrix products without rounding, for NumPy and JAX arrays alike.

A stiffness matrix times a smooth mode cancels to 1e-10 of its terms. So the leading bits of both
factors are split off as slices, few enough for their products to be exact (Ozaki's scheme).
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

# An entry may be twice the size that its slices are cut for, which takes a bit in each factor.
_SPARE_BITS = 2


def two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """The rounded sum, and exactly what its rounding lost (Knuth)."""
    total = a + b
    taken = total - a
    return total, (a - (total - taken)) + (b - taken)


def slice_bits(length: int, dtype: DTypeLike) -> int:
    """The most bits of two slices for which so many products add up without rounding."""
    return (np.finfo(dtype).nmant - _SPARE_BITS - (length - 1).bit_length()) // 2  # pyright: ignore


def slices_of(values: Any, sizes: Any, count: int, bits: int) -> list[Any]:
    """`count` slices, and what they leave. `sizes` are powers of two, above half the values."""
    slices = []
    for place in range(1, count + 1):
        unit = sizes * 2.0 ** (-place * bits)
        slices.append((values / unit).round() * unit)
        values = values - slices[-1]
    return [*slices, values]


def slice_products(
    multiply: Callable[[Any, Any], Any], left: Sequence[Any], right: Sequence[Any]
) -> list[Any]:
    """The product of two results of `slices_of`: an exact term for each slice, and a small rest."""

    def total(lefts: Sequence[Any], rights: Sequence[Any]) -> Any:
        return functools.reduce(operator.add, map(multiply, lefts, rights))

    exact = [total(left[: place + 1], right[place::-1]) for place in range(len(left) - 1)]
    return [*exact, total(left, list(itertools.accumulate(right[::-1])))]
