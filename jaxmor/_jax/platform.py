"""A choice of algorithm that waits until the program is lowered."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax.lax import platform_dependent

T = TypeVar("T")


def by_platform(*operands: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """One of two ways to a result. Both are traced, and only the platform's own is compiled."""
    return platform_dependent(*operands, cpu=cpu, default=accelerator)
