"""Sums and matrix products without rounding, for NumPy and JAX arrays alike.

A stiffness matrix times a smooth mode cancels to 1e-10 of its terms. So the leading bits of both
factors are split off as slices, few enough for their products to be exact (Ozaki's scheme).
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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


class Slices(NamedTuple):
    """An array as a sum of slices and a small rest."""

    terms: list[Any]  # the slices, and last the rest
    tails: list[Any]  # the sum of the terms from each one on

    @classmethod
    def of(cls, values: Any, sizes: Any, count: int, bits: int) -> "Slices":
        """`sizes` are powers of two, above half the values."""
        slices, tails = [], [values]
        for place in range(1, count + 1):
            unit = sizes * 2.0 ** (-place * bits)
            slices.append((tails[-1] / unit).round() * unit)
            tails.append(tails[-1] - slices[-1])
        return cls([*slices, tails[-1]], tails)


def slice_products(
    multiply: Callable[[Any, Any], Any], left: Sequence[Any], right: Slices
) -> list[Any]:
    """The product with a left factor's `terms`: an exact term for each slice, and a small rest."""

    def total(lefts: Sequence[Any], rights: Sequence[Any]) -> Any:
        return functools.reduce(operator.add, map(multiply, lefts, rights))

    exact = [total(left[: place + 1], right.terms[place::-1]) for place in range(len(left) - 1)]
    return [*exact, total(left, right.tails[::-1])]
