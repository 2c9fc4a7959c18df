"""Findings about known matrices, kept so that a second simulation does not pay for them again."""

import functools
import weakref
from collections.abc import Callable
from typing import TypeVar

import jax

from .._jax.matrices import Matrix

T = TypeVar("T")


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, called once for the same matrices as long as they live. JAX's never change."""
    found: dict[tuple[object, ...], tuple[T, list[object]]] = {}

    @functools.wraps(function)
    def call(*matrices: Matrix) -> T:
        leaves = jax.tree.leaves(matrices)
        if not all(isinstance(leaf, jax.Array) for leaf in leaves):
            return function(*matrices)
        key = (*map(id, leaves), *(matrix.shape for matrix in matrices))
        if key not in found:
            watchers: list[object] = [
                weakref.ref(x, lambda _: found.pop(key, None)) for x in leaves
            ]
            found[key] = function(*matrices), watchers
        return found[key][0]

    return call
