"""Checks that behave alike in eager and in traced code."""

import inspect
import operator
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from .._errors import ArgumentError, JaxmorError, JaxmorWarning
from .compilation import trace_state

T = TypeVar("T")

_collector: ContextVar[tuple[object, list[Array]] | None] = ContextVar("collector", default=None)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is inside a JAX transformation, `grad` included."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(tree: T) -> T | None:
    """The tree's values without their derivatives, or None under `jit` and `vmap`."""
    values = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree
    )
    return None if is_traced(values) else values


def raise_if(result: T, failed: Bool[ArrayLike, "..."], error: JaxmorError) -> T:
    """Raise `error` if any of `failed` is set; in traced code, when `result` is computed."""
    return raise_one_of(result, failed, [error])


def raise_one_of(
    result: T, status: Int[ArrayLike, "..."] | Bool[ArrayLike, "..."], errors: Sequence[JaxmorError]
) -> T:
    """Raise `errors[status - 1]` unless `status` is zero.

    Compiled code cannot raise our classes: there the class's name leads the message of JAX's own
    runtime error. The check is dropped with `result` if nothing uses that.
    """
    known = concrete(status)
    if known is not None:
        code = int(np.max(np.asarray(known), initial=0))
        if code:
            raise errors[code - 1]
        return result
    code = jnp.max(jnp.asarray(status, dtype=jnp.int32), initial=0)
    if (collector := _collector.get()) is not None and collector[0] == trace_state():
        collector[1].append(code > 0)
        return result
    messages = [f"{type(error).__name__}: {error}" for error in errors]
    passed = eqx.branched_error_if(jnp.array(True), code > 0, jnp.maximum(code - 1, 0), messages)
    # As a factor the check survives in a gradient that has no use for the value.
    return jax.tree.map(lambda leaf: leaf * passed, result)


@contextmanager
def collecting_failures() -> Iterator[list[Bool[Array, ""]]]:
    """Checks of traced values add their verdicts to this list, and call no host to raise.

    Those inside a further transformation still do, since no tracer may leave it.
    """
    failed: list[Array] = []
    token = _collector.set((trace_state(), failed))
    try:
        yield failed
    finally:
        _collector.reset(token)


def nan_if_any(value: Any, failed: list[Bool[Array, ""]]) -> Any:
    """For the verdicts of `collecting_failures`."""
    return jnp.where(jnp.stack(failed).any(), jnp.nan, value) if failed else value


def warn(message: str) -> None:
    """Warn at the line of the user's code that led here."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxmor", "equinox"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxmorWarning, stacklevel=level)


def require_count(name: str, value: object, least: int = 1) -> int:
    """`value` as a Python integer of at least `least`."""
    try:
        count = None if isinstance(value, bool) else operator.index(value)  # pyright: ignore
    except TypeError:
        count = None
    if count is None or count < least:
        raise ArgumentError(
            f"{name} must be a whole number of at least {least}, known before tracing; "
            f"got {value!r}."
        )
    return count


def real_array(name: str, value: PyTree, dtype: np.dtype) -> Array:
    """A finite real array; in NumPy if its values are known, where checks compile nothing."""
    library: Any = jnp if is_traced(value) else np  # either kind of array serves as an Array
    try:
        array = library.asarray(value)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{name} is no array of numbers: {error}") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ArgumentError(f"{name} holds {array.dtype} entries. Pass real numbers.")
    array = array.astype(dtype)
    error = ArgumentError(f"{name} has NaN or infinite entries. Check the code that made it.")
    return raise_if(array, ~library.isfinite(array), error)
