"""The propagator of any step that the controller takes, applied to one step or to many at once."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._jax import batch_any
from ..blocks import checkpoint
from ..controller import Steps, halvings
from .propagators import Field, taylor

_SHORT = -1  # the level of a step that Taylor's series takes
_LEAST_GROUP = 64  # steps, so that a tiny model's products outweigh the loop over its groups


class Entry(NamedTuple):
    level: Int[Array, "*steps"]
    time: Float[Array, "*steps"]  # of a short step; zero for any other


class Table(NamedTuple):
    """A propagator acts on a state followed by u at the nodes."""

    field: Field
    cell: Float[Array, ""]
    finest: Float[Array, ""]
    levels: Float[Array, "levels N columns"]
    top: Float[Array, "N columns"]  # levels[0], which most steps take: indexing would copy it

    def entry(self, steps: Steps) -> Entry:
        step = steps.end - steps.start
        short, level = step <= self.finest, halvings(jnp.maximum(step, self.finest)) // 2
        level = jnp.minimum(level, len(self.levels) - 1)
        return Entry(jnp.where(short, _SHORT, level), self.cell * jnp.where(short, step, 0))

    def without_input(self) -> "Table":
        size = len(self.top)
        field, levels, top = (x[..., :size] for x in (self.field, self.levels, self.top))
        return self._replace(field=field, levels=levels, top=top)

    def change(self, entry: Entry, given: Float[Array, " k"], transposed: bool = False) -> Array:
        """One step's propagator, or its transpose, times `given`."""
        ways = [
            lambda given: taylor(self.field, entry.time, given[:, None])[:, 0],
            lambda given: self.top @ given,
            lambda given: self.levels[entry.level] @ given,
        ]

        def transpose(way: Callable[[Array], Array], given: Array) -> Array:
            return jax.vjp(way, jnp.zeros_like(self.top[0]))[1](given)[0]

        if transposed:
            ways = [functools.partial(transpose, way) for way in ways]
        return jax.lax.switch(jnp.minimum(entry.level - _SHORT, 2), ways, given)

    def changes(self, entries: Entry, given: Float[Array, "steps columns"]) -> Array:
        """`change` for each row. They go in groups, as few groups have any but whole cells."""
        count = len(given)
        # Each group adds to the gradient of the whole table, so a larger model has fewer.
        size = min(max(2 * len(self.top), _LEAST_GROUP), count)

        def grouped(rows: Array) -> Array:
            filler = jnp.zeros_like(rows, shape=(-count % size, *rows.shape[1:]))
            return jnp.concatenate([rows, filler]).reshape(-1, size, *rows.shape[1:])

        def group(each: tuple[Entry, Array]) -> Array:
            (levels, times), rows = each
            mixed = batch_any(((levels > 0) | (times > 0)).any())
            whole = jnp.where((levels == 0)[:, None], rows @ self.top.T, 0)
            others = checkpoint(self._with_shorter, prevent_cse=False)
            return jax.lax.cond(mixed, others, lambda whole, *_: whole, whole, *each)

        groups = jax.tree.map(grouped, (entries, given))
        return jnp.concatenate(jax.lax.map(checkpoint(group, prevent_cse=False), groups))[:count]

    def _with_shorter(self, changes: Array, entries: Entry, given: Array) -> Array:
        """`changes`, and those of the steps below a cell, by one product for each level in use."""

        def take(changes: Array, each: tuple[Array, Array]) -> tuple[Array, None]:
            own, propagator = (entries.level == each[0])[:, None], each[1]
            return jax.lax.cond(
                batch_any(own.any()),
                lambda: jnp.where(own, given @ propagator.T, changes),
                lambda: changes,
            ), None

        changes += taylor(self.field, entries.time, given.T).T
        lower = jnp.arange(1, len(self.levels)), self.levels[1:]
        return jax.lax.scan(checkpoint(take, prevent_cse=False), changes, lower)[0]
