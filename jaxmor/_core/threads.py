"""How many BLAS threads the dense work gets.

Between calls they spin, on the cores that XLA's own threads are waiting for. On small matrices that
costs more than they gain.
"""

from collections.abc import Callable
from typing import TypeVar

import jax

from .._jax import is_eager
from .._jax.blas_threads import one_blas_thread

T = TypeVar("T")

_THREADED_ABOVE = 400  # rows; empirical: the work grows with their cube, the spinning does not


def with_threads_for(size: int, work: Callable[..., T], *arguments: object) -> T:
    """`work(*arguments)`, whose LAPACK calls take matrices of about this size."""
    if size > _THREADED_ABOVE or not is_eager() or jax.default_backend() != "cpu":
        return work(*arguments)
    jax.block_until_ready(arguments)  # what makes them may be large, and still running
    with one_blas_thread():
        return jax.block_until_ready(work(*arguments))
