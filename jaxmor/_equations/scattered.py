"""Arbitrary numbers that are the same in every run."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

# Multipliers that mix bits well: the golden ratio's, and the two of MurmurHash3's finaliser.
_MIXERS = 0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35


def scattered(shape: tuple[int, ...], seed: Int[ArrayLike, ""], dtype: np.dtype) -> Array:
    """A matrix of numbers in (-1, 1) with no pattern, whose entries do not depend on its shape."""
    rows, columns = jnp.indices(shape, np.uint32, sparse=True)
    # The row, the column and the seed get 13, 13 and 6 bits. The result has the 23 of float32.
    bits = jnp.asarray(seed, jnp.uint32) + (rows << 19) + (columns << 6) + 1
    for factor in _MIXERS:
        bits *= np.uint32(factor)
        bits ^= bits >> 15
    return ((bits >> 9).astype(dtype) + 0.5) * 2.0**-22 - 1
