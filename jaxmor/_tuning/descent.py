"""One compiled optax loop, from several initial points, that accepts only finite losses."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._errors import ArgumentError
from .._jax import compiled, either, is_traced, require_count
from .progress import PROGRESS, STEP_GROWTH, Bar, advance, progress_bar

Loss = Callable[[PyTree, PyTree], Float[Array, ""]]
Optimizer = optax.GradientTransformation

# An unstable point has no gradient, and moves this share of the way to the best one. A longer move
# finds stability sooner, but loses the spread of the points.
_APPROACH = 0.25


class _Search(NamedTuple):
    point: PyTree
    loss: Float[Array, ""]
    gradient: PyTree
    state: optax.OptState
    step_size: Float[Array, ""]  # halved by each rejected step
    best_point: PyTree
    best_loss: Float[Array, ""]


def descend(
    loss: Loss,
    initial: PyTree,
    arguments: PyTree,
    optimizer: Optimizer,
    steps: int,
    patience: int,
    label: str | None,
) -> tuple[PyTree, Float[Array, " steps"]]:
    """The best point of each search, best first, and the history of the least exp(loss).

    `loss(point, arguments)` is infinite where the model is unstable. The loop ends after `patience`
    steps without progress. It shows a bar if given a `label`.
    """
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ArgumentError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.1); got {optimizer!r}."
        )
    counts = require_count("steps", steps), require_count("patience", patience)
    traced = is_traced((initial, arguments))
    if traced:
        initial, arguments = lax.stop_gradient((initial, arguments))
    with progress_bar(steps, None if traced else label) as bar:
        points, history, taken = _loop(initial, arguments, bar, loss, optimizer, *counts)
        if not is_traced(history):
            history = jnp.asarray(np.asarray(history)[: int(taken)])
    return points, history


@compiled("loss", "optimizer", "steps", "patience")
def _loop(
    initial: PyTree,
    arguments: PyTree,
    bar: Bar,
    loss: Loss,
    optimizer: Optimizer,
    steps: int,
    patience: int,
) -> tuple[PyTree, Float[Array, " steps"], Int[Array, ""]]:
    update = optax.with_extra_args_support(optimizer).update
    dtype = jax.tree.leaves(initial)[0].dtype

    def objective(point: PyTree) -> Float[Array, ""]:
        return loss(point, arguments).astype(dtype)

    def begin(point: PyTree) -> _Search:
        infinite, still = jnp.array(jnp.inf, dtype), jax.tree.map(jnp.zeros_like, point)
        state = optimizer.init(point)
        return _Search(point, infinite, still, state, jnp.ones((), dtype), point, infinite)

    def move(search: _Search, leader: PyTree, first: Bool[Array, ""]) -> _Search:
        point, value, gradient, state, step_size, best_point, best_loss = search
        placed = jnp.isfinite(value)
        change, new_state = update(
            gradient,
            state,
            point,
            value=jnp.where(placed, value, 0),
            grad=gradient,
            value_fn=objective,
        )
        trial = jax.tree.map(lambda x, dx: x + (step_size * dx).astype(dtype), point, change)
        nearer = jax.tree.map(
            lambda x, y: x + jnp.where(first, 0, _APPROACH * (y - x)), point, leader
        )
        trial = either(placed, trial, nearer)
        new_value, new_gradient = jax.value_and_grad(objective)(trial)
        finite = [jnp.isfinite(x).all() for x in jax.tree.leaves((new_value, new_gradient))]
        accepted = jnp.stack(finite).all()
        value, gradient = either(accepted, (new_value, new_gradient), (value, gradient))
        best = either(new_value < best_loss, (trial, new_value), (best_point, best_loss))
        point = either(accepted | ~placed, trial, point)
        state = either(accepted & placed, new_state, state)
        step_size = jnp.where(
            accepted | ~placed, jnp.minimum(STEP_GROWTH * step_size, 1), step_size / 2
        )
        return _Search(point, value, gradient, state, step_size, *best)

    def step(carry: tuple) -> tuple:
        before, history, taken, idle = carry
        leader = jax.tree.map(lambda x: x[jnp.argmin(before.best_loss)], before.best_point)
        after = jax.vmap(move, (0, None, None))(before, leader, taken == 0)
        least = jnp.exp(jnp.min(after.best_loss))
        advance(bar, least)
        progressed = (after.best_loss < before.best_loss - PROGRESS).any()
        history = jnp.where(jnp.arange(steps + 1) >= taken, least, history)
        return after, history, taken + 1, jnp.where(progressed, 0, idle + 1)

    start = jax.vmap(begin)(initial), jnp.zeros(steps + 1, dtype), jnp.int32(0), jnp.int32(0)
    searches, history, taken, _ = lax.while_loop(
        lambda carry: (carry[2] <= steps) & (carry[3] < patience), step, start
    )
    ranking = jnp.argsort(searches.best_loss)
    return jax.tree.map(lambda x: x[ranking], searches.best_point), history, taken


def log_bound(bound: Float[Array, ""]) -> Float[Array, ""]:
    """A loss that is free of units, and finite for a bound of zero."""
    return jnp.log(bound + jnp.finfo(bound.dtype).tiny)
