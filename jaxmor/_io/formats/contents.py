"""What a reader gives: a file's variables, and the digits to which each was rounded."""

import re
from typing import Any

import numpy as np

from ..._structure.digits import FEWEST_DIGITS, SINGLE_DIGITS

_DOUBLE_DIGITS = 16  # 53 bits are 15.95, so printing this many loses next to nothing
SAMPLE_LENGTH = 2**16  # characters: thousands of numbers, which take milliseconds
_PIECES = 16  # of a sample, so that no one part of a model decides
# The mantissa and the start of an exponent, whose letter Fortran may leave out.
_NUMBER = re.compile(r"(\d*\.\d+|\d+\.?)([DE]|[+-]\d)?", re.IGNORECASE)


class Contents(dict[str, Any]):
    """The variables by name; a file of one nameless matrix has it under "".

    A value is an array, a sparse or nodal matrix, triplets, a string, or None for anything else.
    `digits` has their significant decimal digits, and None for an exact one.
    """

    def __init__(self) -> None:
        super().__init__()
        self.digits: dict[str, int | None] = {}

    def add(self, name: str, value: object, digits: int | None) -> None:
        self[name], self.digits[name] = value, digits

    @classmethod
    def of_one(cls, matrix: object, digits: int | None) -> "Contents":
        contents = cls()
        contents.add("", matrix, digits)
        return contents

    @classmethod
    def of_binary(cls, variables: dict[str, Any]) -> "Contents":
        contents = cls()
        for name, value in variables.items():
            is_single = getattr(value, "dtype", np.dtype(float)).char in "fF"
            contents.add(name, value, SINGLE_DIGITS if is_single else None)
        return contents


def digits_in(numbers: str) -> int | None:
    """The significant digits that these were printed with; None if they are typed or unrounded.

    The text holds only numbers, with decimal points, and what separates them. %g drops trailing
    zeros, so the longest number tells.
    """
    if len(numbers) > SAMPLE_LENGTH:
        starts = range(0, len(numbers), len(numbers) // _PIECES)
        numbers = " ".join(numbers[start : start + SAMPLE_LENGTH // _PIECES] for start in starts)
    longest = max((_significant(*found) for found in set(_NUMBER.findall(numbers))), default=0)
    return longest if FEWEST_DIGITS <= longest < _DOUBLE_DIGITS else None


def _significant(mantissa: str, exponent: str) -> int:
    """Trailing zeros count only before an exponent. A whole number, such as an index, has none."""
    whole, _, fraction = mantissa.partition(".")
    if not exponent and not (fraction := fraction.rstrip("0")):
        return 0
    return len((whole + fraction).lstrip("0"))
