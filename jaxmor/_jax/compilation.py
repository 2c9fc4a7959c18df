"""Compiling a stage of the work."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.extend.core
from jaxtyping import Array, PyTree

P = ParamSpec("P")
T = TypeVar("T")


# XLA's defaults spend seconds on the glue between our LAPACK calls. These options cut that to a
# third, and leaving the glue unoptimised, which only small arrays can afford, to a seventh.
_QUICK_COMPILATION = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
}
_SMALL_SIZE = 140  # the longest axis; empirical, as it trades time to compile against time to run

_home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
trace_state = _home.get_opaque_trace_state
with jax.core.eval_context():  # this module may first be imported inside a traced function
    _EAGER = trace_state()


def is_eager() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return trace_state() == _EAGER


def is_staged() -> bool:
    """Whether operations are being recorded, as under `jit`. Under `grad` alone they still run."""
    return not is_eager() and isinstance(jax.device_put(0), jax.core.Tracer)


class Flat(eqx.Module):
    """A pytree's arrays, and the rest of it as static data, so that it can pass through `jit`."""

    arrays: list[Array | None]
    rest: tuple[object, ...] = eqx.field(static=True)
    structure: jax.tree_util.PyTreeDef = eqx.field(static=True)  # pyright: ignore

    @classmethod
    def of(cls, tree: PyTree, is_array: Callable[[object], bool] = eqx.is_array) -> "Flat":
        leaves, structure = jax.tree.flatten(tree)
        arrays, rest = eqx.partition(leaves, is_array)
        return cls(arrays, tuple(rest), structure)

    def tree(self) -> PyTree:
        return jax.tree.unflatten(self.structure, eqx.combine(self.arrays, list(self.rest)))


def compiled(*static: str, hot: bool = False) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` with full-precision products: a GPU's default for float32 keeps three digits.

    Called eagerly it also compiles quickly; a `hot` function is optimised even for small arrays.
    JAX takes such options only at the top, so inside a transformation the user's hold.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def precise(*args: P.args, **kwargs: P.kwargs) -> T:
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        @functools.cache
        def jitted(level: int | None) -> Callable[..., T]:
            options = None if level is None else _quick_options(level)
            return jax.jit(precise, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if not is_eager():
                return jitted(None)(*args, **kwargs)
            large = hot or any(map(_is_large, jax.tree.leaves(args)))
            return jitted(int(large))(*args, **kwargs)

        return call

    return decorate


def _is_large(leaf: object) -> bool:
    return max(getattr(leaf, "shape", ()), default=0) > _SMALL_SIZE


@functools.cache
def _quick_options(level: int) -> dict[str, int] | None:
    """For `jit` on a CPU, at this level of optimisation."""
    if jax.default_backend() != "cpu":
        return None
    options = _QUICK_COMPILATION | {"xla_backend_optimization_level": level}
    return {name: value for name, value in options.items() if _is_known_option(name, value)}


@functools.cache
def _is_known_option(name: str, value: Any) -> bool:
    """XLA's options come and go between versions."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
