"""Findings about known arrays, kept so that a second call does not pay for them again."""

import functools
import weakref
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .checks import is_traced

T = TypeVar("T")


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, called once for the same JAX arrays as long as they live: those never change.

    Any other argument counts by its value. The result must not hold the arrays, or they would
    live for ever.
    """
    found: dict[tuple[object, ...], tuple[T, list[object]]] = {}

    @functools.wraps(function)
    def call(*trees: PyTree) -> T:
        leaves, structure = jax.tree.flatten(trees)
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        if not arrays or is_traced(arrays) or any(isinstance(x, np.ndarray) for x in leaves):
            return function(*trees)
        key = (*((id(x),) if isinstance(x, jax.Array) else x for x in leaves), structure)
        if key not in found:
            watchers: list[object] = [
                weakref.ref(x, lambda _: found.pop(key, None)) for x in arrays
            ]
            found[key] = function(*trees), watchers
        return found[key][0]

    return call
