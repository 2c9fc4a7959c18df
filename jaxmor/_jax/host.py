"""Calls from compiled code to NumPy and SciPy."""

from collections.abc import Callable

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array, Bool, PyTree

from .checks import concrete, is_traced
from .matrices import to_device
from .rules import batch_any


def on_host(function: Callable[..., PyTree], like: PyTree, *arrays: Array) -> PyTree:
    """`function` of the arrays' NumPy values, whose results have the shapes and types of `like`.

    The values are lent: `function` must neither change nor keep them. A batch is taken in turn.
    """
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), like)

    def fill(_: object, outputs: PyTree, *buffers: object) -> None:
        results = function(*map(np.asarray, buffers))
        for output, result in zip(*map(jax.tree.leaves, (outputs, results)), strict=True):
            np.asarray(output)[...] = result

    def by_copy(*arrays: Array) -> PyTree:
        return jax.pure_callback(
            lambda *values: function(*map(np.asarray, values)),
            shapes,
            *arrays,
            vmap_method="sequential",
        )

    # On the CPU `pure_callback` leaves the copying of a large operand to XLA's thread pool, and
    # waits for it on a thread of that pool. With every thread waiting so, nothing copies.
    in_place = buffer_callback(fill, shapes, vmap_method="sequential")
    return jax.lax.platform_dependent(*arrays, cpu=in_place, default=by_copy)


def with_values(function: Callable[..., PyTree], like: PyTree, *trees: PyTree) -> PyTree:
    """`function` of pytrees of NumPy arrays, with no derivative: now if their values are known.

    Outside a callback, Ctrl-C can stop it, and `like` may be None to take any shapes.
    """
    leaves, structure = jax.tree.flatten(trees)

    def run(*values: np.ndarray) -> PyTree:
        result = function(*jax.tree.unflatten(structure, values))
        if like is None:
            return result
        return jax.tree.map(lambda x, blank: np.asarray(x, blank.dtype), result, like)

    if (known := concrete(leaves)) is not None:
        return jax.tree.map(to_device, run(*map(np.asarray, known)))
    return on_host(run, like, *(jax.lax.stop_gradient(x) if is_traced(x) else x for x in leaves))


def report_if(
    result: PyTree, condition: Bool[Array, ""], report: Callable[..., None], *arrays: Array
) -> PyTree:
    """`report` of the arrays' values: now, or in traced code when `result` is computed."""

    def run(due: np.ndarray, *values: np.ndarray) -> np.ndarray:
        if due:
            report(*values)
        return np.array(True)

    fixed = jax.lax.stop_gradient((condition, *arrays))
    if (known := concrete(fixed)) is not None:
        run(*map(np.asarray, known))
        return result
    due, yes = batch_any(condition), jax.numpy.array(True)
    said = jax.lax.cond(due, lambda: on_host(run, yes, *fixed), lambda: yes)
    return jax.tree.map(lambda leaf: leaf * said, result)
