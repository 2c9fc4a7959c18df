"""Small operations on values that JAX's transformations may be following."""

from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .._errors import ArgumentError
from .compilation import compiled

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def batch_max(value: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """The largest value over any enclosing `vmap`, so that a branch on it stays a branch."""
    return value


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: object, value: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(value, axis=0, initial=0)), False


def batch_any(flag: Bool[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Whether it is set in any member of an enclosing `vmap`."""
    return batch_max(flag.astype(jnp.int32)) > 0


def in_a_batch(
    value: T, shortcut: Callable[[PyTree, PyTree], T], shared: PyTree, own: PyTree, least: int = 1
) -> T:
    """`value`; or `shortcut(shared, own)`, in a `vmap` over `own` of `least` members or more.

    They are two ways to one result, and have no derivative. Compiling drops the other.
    """
    choice = jax.custom_batching.custom_vmap(lambda value, shared, own: value)

    @choice.def_vmap
    def rule(size: int, batched: PyTree, value: T, shared: PyTree, own: PyTree) -> PyTree:
        _, of_shared, of_own = (any(jax.tree.leaves(flags)) for flags in batched)
        if size < least or of_shared or not of_own:
            return value, batched[0]
        axes = jax.tree.map(lambda flag: 0 if flag else None, batched[2])
        result = jax.vmap(shortcut, (None, axes))(shared, own)
        return result, jax.tree.map(lambda _: True, result)

    return choice(*jax.lax.stop_gradient((value, shared, own)))


@compiled()
def either(condition: Bool[Array, ""], one: T, other: T) -> T:
    """`jnp.where` for whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def straight_through(values: T, others: T) -> T:
    """`values`, with the derivative of `others`."""
    values, fixed = jax.lax.stop_gradient((values, others))
    return jax.tree.map(lambda value, other, same: value + (other - same), values, others, fixed)


@jax.custom_jvp
def valued_as(value: T, plain: T) -> T:
    """`value`, with the derivative of a plainer way to it, whose own value compiling drops."""
    return value


valued_as.defjvp(lambda primals, tangents: (valued_as(*primals), tangents[1]))


@jax.custom_jvp
def unless_differentiated(shortcut: T, general: T) -> T:
    """Of two ways to one value, the first, which needs no derivative. Compiling drops the other."""
    return shortcut


unless_differentiated.defjvp(lambda primals, tangents: (primals[1], tangents[1]))


def refusing_derivatives(message: str) -> Callable[[PyTree], PyTree]:
    """The identity, which raises if differentiated. In a derivative rule it refuses a second."""
    identity = jax.custom_jvp(lambda tree: tree)

    @identity.defjvp
    def refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
        raise ArgumentError(message)

    return identity


def first_derivative_only(message: str) -> Callable[[PyTree], PyTree]:
    """The identity, which refuses a second derivative, also a mixed one by two of its leaves."""
    identity, refusing = jax.custom_jvp(lambda tree: tree), refusing_derivatives(message)
    identity.defjvp(lambda primals, tangents: (refusing(*primals), tangents[0]))
    return identity
