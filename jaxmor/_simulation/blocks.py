"""The loop over steps under differentiation, in both modes and to any order.

Reverse mode needs a loop of fixed length, and `max_steps` is far too long to store. So steps come
in blocks. The first, which is all that most simulations need, is stored. Later ones are computed
again, once for each factor of 32 in their number.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._jax import batch_any
from .controller import StepProgress, Steps
from .stepping import TimeGrid, step_weights

T = TypeVar("T")

_BRANCHES = 32  # of the tree of checkpoints: more store more states, and fewer recompute more often
_MOST_NUMBERS = 2**20  # stored for a block, 8 MiB in float64
_FEWEST_STEPS = 16  # in a block, each of which has to look at all the output times

checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]

# Takes a solver's state and the progress through so many attempts. It also gives those steps, and
# for each the saved values at its start and at its last nodes.
_Block = Callable[
    [int, T, StepProgress], tuple[T, StepProgress, Steps, Float[Array, "steps points values"]]
]


def block_length(numbers_per_step: int, most: int) -> int:
    return min(max(_MOST_NUMBERS // numbers_per_step, _FEWEST_STEPS), most)


def integrate_in_blocks(
    block: _Block[T], length: int, grid: TimeGrid, state: T, progress: StepProgress, max_steps: int
) -> tuple[Float[Array, "times values"], diffrax.RESULTS]:
    """What is saved at each time, by blocks of `length` attempts."""
    attempts = jax.jit(partial(block, length))  # traced and differentiated once for both its uses

    def advance(carry: tuple[T, StepProgress, Array | float]) -> tuple[T, StepProgress, Array]:
        state, progress, steps, values = attempts(*carry[:2])
        return state, progress, carry[2] + _interpolated(grid.scaled_ts, steps, values)

    def while_running(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
        return lambda carry: jax.lax.cond(batch_any(carry[1].running), function, lambda c: c, carry)

    def repeated(function: Callable[[PyTree], PyTree], count: int) -> Callable[[PyTree], PyTree]:
        once = checkpoint(while_running(function), prevent_cse=False)
        return lambda carry: jax.lax.scan(lambda c, _: (once(c), None), carry, length=count)[0]

    carry = advance((state, progress, 0.0))
    if later := (max_steps - 1) // length:
        levels, rest = max(math.ceil(math.log(later, _BRANCHES)), 1), advance
        for _ in range(levels):
            rest = repeated(rest, math.ceil(later ** (1 / levels)))
        carry = while_running(rest)(carry)
    _, progress, saved = carry
    return saved, progress.result


def _interpolated(
    times: Float[Array, " times"], steps: Steps, values: Float[Array, "steps points values"]
) -> Float[Array, "times values"]:
    """The steps' polynomials at the times that they pass, and zero at the others."""
    # The time zero belongs to the first step that is accepted.
    before, ends = (jnp.where(t > 0, t, -1) for t in (steps.start[0], steps.end))
    passed = (before < times) & (times <= ends[-1])
    index = jnp.searchsorted(ends, times).clip(max=len(ends) - 1)
    start, end = steps.start[index], steps.end[index]
    fractions = jnp.where(passed, (times - start) / (end - start), 0)
    weights = step_weights(fractions, values.shape[1])

    def add_point(total: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
        weight, value = point
        return total + weight[:, None] * value[index], None

    blank = jnp.zeros((len(times), values.shape[2]), values.dtype)
    total = jax.lax.scan(add_point, blank, (weights.T, values.swapaxes(0, 1)))[0]
    return jnp.where(passed[:, None], total, 0)
