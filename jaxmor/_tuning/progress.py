"""A progress bar that a compiled loop advances."""

import contextlib
import itertools
from collections.abc import Iterator
from weakref import WeakValueDictionary

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from tqdm import tqdm

# Compiled code names its bar by a number, so that a new bar needs no new compilation.
Bar = Int[ArrayLike, ""] | None
_bars: WeakValueDictionary[int, tqdm] = WeakValueDictionary()
_bar_numbers = itertools.count()

# A step counts as progress if it lowers the bound by this share, about the last printed digit.
PROGRESS = 1e-4
# A step's size is halved if it fails, and grows more slowly after a success, so that most succeed.
STEP_GROWTH = 1.25
_DELAY = 2  # seconds, so that a quick call shows no bar


@contextlib.contextmanager
def progress_bar(steps: int, label: str | None) -> Iterator[Bar]:
    """It never shows without a label."""
    with tqdm(total=steps, desc=label, delay=_DELAY, leave=False, disable=not label) as bar:
        _bars[number := next(_bar_numbers)] = bar
        yield None if bar.disable else number


def advance(bar: Bar, bound: Float[Array, ""]) -> None:
    if bar is not None:
        jax.debug.callback(_advance, bar, bound)


def _advance(number: ArrayLike, bound: ArrayLike) -> None:
    if (bar := _bars.get(np.asarray(number).item())) is not None:
        bar.set_postfix_str(f"bound {np.asarray(bound):.3e}", refresh=False)
        bar.update()
