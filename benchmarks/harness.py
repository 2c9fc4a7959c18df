"""Runs each contender in a process of its own, for a true first call and its own peak memory."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

# Makes the inputs, untimed, and returns the call to time. It must be picklable.
Setup = Callable[[], Callable[[], Any]]


class Contender(NamedTuple):
    name: str
    setup: Setup
    tolerance: float | None = None  # of its error; None shows the error without checking it
    answers: bool = True  # False for a yardstick that computes something else

    @property
    def ours(self) -> bool:
        """Whether it is written here, in JAX: then it is timed again once it has compiled."""
        return self.name.startswith(("jaxmor", "plain JAX"))


class Row(NamedTuple):
    """One piece of work. The first contender is ours; `exact` is its independent answer."""

    work: str
    contenders: list[Contender]
    exact: Callable[[], Any] | None = None  # if None, the answer of the first peer to finish
    entrywise: bool = False  # whether each entry's error is relative to that entry


class Timing(NamedTuple):
    """A run that was stopped has the limit as its time, and no answer."""

    seconds: float
    first_seconds: float
    peak_gigabytes: float
    answer: np.ndarray | None


def in_new_process(
    function: Callable[..., Any], *arguments: Any, limit: float | None = None
) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(limit)


def measure(setup: Setup, ours: bool, limit: float, patience: float) -> Timing:
    """The first call, then the median of as many as fit in `patience` seconds.

    A peer is stopped after `limit` seconds. A first call so long that compilation hardly counts
    is not repeated.
    """
    try:
        return in_new_process(_measure, setup, ours, patience, limit=None if ours else limit)
    except multiprocessing.TimeoutError:
        return Timing(limit, np.nan, np.nan, None)


def _measure(setup: Setup, ours: bool, patience: float) -> Timing:
    call, times, answer = setup(), [], None
    while not times or (sum(times[1:]) < patience and times[0] < (60 if ours else 3 * patience)):
        start = time.perf_counter()
        answer = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    unit = 1 if sys.platform == "darwin" else 1024
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    peak = max(usage.ru_maxrss for usage in usages) * unit / 1e9
    if isinstance(answer, jax.Array):  # an accelerator counts its own
        peak = (answer.devices().pop().memory_stats() or {}).get(
            "peak_bytes_in_use", 0
        ) / 1e9 or peak
    return Timing(float(np.median(times[1:] or times)), times[0], peak, np.asarray(answer))
