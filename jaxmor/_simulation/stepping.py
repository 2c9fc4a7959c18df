"""What the two default solvers share: a clock, a ladder of step sizes and the input's resolution.

Time is counted in cells, equal parts of the whole span. Every step is a power of two of a cell, so
that few sizes occur, each is prepared once, and their sums are exact.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree
from numpy.polynomial import legendre

from .._equations.scaling import power_of_two
from .._jax import epsilon
from .inputs import TimeFunction
from .problem import Problem

RESULTS: Any = diffrax.RESULTS  # its members are declared as strings
MIN_CELLS = 256  # however coarse ts is, u is looked at this finely
SCAN = 2**17  # even samples of a function u, so that a pulse of 1e-5 of the run holds one
_PHASE = 0.382  # of samples between even times: irrational, so that none falls on a round time
_OWN_NODES = 4  # a step of so many samples has its nodes as close together
_PATIENCE = 8  # accepted steps after which a longer one is tried anyway


class Outcome(NamedTuple):
    saved: Float[Array, "times values"]
    result: diffrax.RESULTS
    singular: Bool[Array, ""]
    risk: Float[Array, ""]  # a cautious estimate of the rounding error, as a share of the peak
    missed: ArrayLike = 0.0  # how much of u fixed steps pass over, as a share of its peak


@functools.cache
def nodes(dtype: np.dtype) -> Float[np.ndarray, " stages"]:
    """Radau's points in (0, 1]. More stages take longer steps, but amplify rounding more."""
    stages = 8 if dtype == np.float64 else 4
    return np.append((legendre.legroots([0] * (stages - 1) + [-1, 1])[:-1].real + 1) / 2, 1)


def lagrange(points: np.ndarray, at: Any) -> Any:
    """The weights, on a new last axis, that interpolate values at `points`. NumPy or JAX."""
    others = np.array([np.delete(points, i) for i in range(len(points))])
    spans = (points[:, None] - others).prod(axis=-1)
    return (at[..., None, None] - others.astype(at.dtype)).prod(axis=-1) / spans.astype(at.dtype)


def cell_count(times: int) -> int:
    return (times - 1) * 2 ** ((MIN_CELLS - 1) // (times - 1)).bit_length()


class Clock(eqx.Module):
    """The cells, and the input as a function of them."""

    problem: Problem
    cells: int = eqx.field(static=True)
    cell: Float[Array, ""]
    marks: Float[Array, " times"]  # ts, in cells
    probe_times: Float[Array, " probes"]  # ts, a fine grid, and one time between any two jumps
    probes: Float[Array, " probes"]  # the same, in cells
    probed: Float[Array, "signals probes"]
    peaks: Float[Array, " signals"]

    def __init__(self, problem: Problem) -> None:
        ts, self.problem = problem.ts, problem
        self.cells = cell_count(len(ts))
        self.cell = (ts[-1] - ts[0]) / self.cells
        self.marks = self.in_cells(ts)
        between = (jnp.arange(2 * self.cells, dtype=ts.dtype) + _PHASE) / 2
        if problem.jumps is not None:
            jumps = self.in_cells(problem.jumps).clip(0, self.cells)
            between = jnp.concatenate([between, (jumps[1:] + jumps[:-1]) / 2])
        self.probes = jnp.concatenate([self.marks, between])
        self.probe_times = jnp.concatenate([ts, jnp.minimum(ts[0] + self.cell * between, ts[-1])])
        self.probed = jax.lax.stop_gradient(problem.signals(self.probe_times)).T
        self.peaks = abs(self.probed).max(axis=1)

    @property
    def peak(self) -> Float[Array, " inputs"]:
        return self.peaks[: self.problem.input_matrix().shape[1]]

    def in_cells(self, times: Float[Array, " times"]) -> Float[Array, " times"]:
        first, times = self.problem.ts[0], jax.lax.stop_gradient(times)
        marks = (times - first) / self.cell
        rounding = 4 * epsilon(times) * (abs(times) + abs(first)) / self.cell
        return jnp.where(abs(marks - marks.round()) <= rounding, marks.round(), marks)

    def falls_in(
        self, times: Float[Array, " times"], t0: Array, t1: Array
    ) -> Bool[Array, " times"]:
        """A time at which a step starts is in that step, however it rounds here."""
        marks = self.in_cells(times)
        marks += 8 * epsilon(marks) * (abs(self.problem.ts[0]) / self.cell + marks)
        return (t0 <= marks) & (marks < t1)

    def sample(
        self, start: Array, end: Array, pace: ArrayLike, rtol: Array, probe: bool
    ) -> tuple[Float[Array, "stages signals"], Float[Array, ""]]:
        """The signals at a step's nodes, and how badly their polynomial fits: up to 1 will do.

        A misfit counts less on a step too short for the system, whose rate per cell is `pace`, to
        follow; that is what lets a step cross a jump. With `probe` every probe inside is compared.
        """
        first, step, points = self.problem.ts[0], end - start, nodes(start.dtype)
        checks = np.array([0, 0.5])
        rounding = epsilon(start) * (abs(first) / self.cell + end)
        # The ends are sampled from just inside, so that a jump between two steps costs nothing.
        margin = jnp.minimum(4 * rounding / step, 0.5)
        fractions = jnp.asarray(np.append(points, checks), start.dtype).clip(margin, 1 - margin)
        values = self.problem.signals(first + self.cell * (start + step * fractions))
        fitted, checked = jnp.split(jax.lax.stop_gradient(values), [len(points)])
        misfit = abs(lagrange(points, checks).astype(start.dtype) @ fitted - checked).max(axis=0)
        powers = np.linalg.inv(np.vander(2 * points - 1)).astype(start.dtype) @ fitted

        def gaps(at: Float[Array, " k"], values: Float[Array, "signals k"]) -> Array:
            fit = functools.reduce(lambda p, c: p * (2 * at - 1) + c, powers[..., None])
            inside = (at > margin) & (at < 1 - margin) & jnp.isfinite(values)
            return jnp.where(inside, abs(fit - values), 0).max(axis=1)

        if probe:
            misfit = jnp.maximum(misfit, gaps((self.probes - start) / step, self.probed))
        if isinstance(self.problem.u, TimeFunction) and (probe or SCAN > _OWN_NODES * self.cells):
            at_once = 256 if probe else min(64, math.ceil(SCAN / self.cells))
            misfit = self._scanned(start, step, at_once, gaps, misfit)
        seen = jnp.concatenate([fitted, checked])
        peaks = jnp.maximum(self.peaks, abs(seen).max(axis=0))
        allowed = rtol * peaks / jnp.minimum(1, step * pace)
        allowed += 8 * margin * jnp.ptp(seen, axis=0)  # what the rounding of t does to u
        return values[: len(points)], ratio(misfit, allowed)

    def _scanned(
        self, start: Array, step: Array, at_once: int, gaps: Callable[..., Array], misfit: Array
    ) -> Float[Array, " signals"]:
        """The misfit, with the gaps at the step's share of the scan. Nothing of it is stored."""
        problem, cell, start, step = jax.lax.stop_gradient((self.problem, self.cell, start, step))
        share = step * (SCAN / self.cells)
        rounds = jnp.where(share > _OWN_NODES, jnp.ceil(share / at_once), 0)
        offsets = (np.arange(at_once) + _PHASE).astype(step.dtype) / at_once

        def one_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            at = (carry[0] + offsets) / rounds
            values = problem.signals(problem.ts[0] + cell * (start + step * at)).T
            return carry[0] + 1, jnp.maximum(carry[1], gaps(at, values))

        begun = jnp.zeros_like(rounds), misfit
        return jax.lax.while_loop(lambda carry: carry[0] < rounds, one_round, begun)[1]

    def scan_times(self) -> Float[Array, " SCAN"]:
        first, last = self.problem.ts[0], self.problem.ts[-1]
        return first + (last - first) * (jnp.arange(SCAN, dtype=first.dtype) + _PHASE) / SCAN


def ratio(error: Array, allowed: Array) -> Float[Array, ""]:
    """The largest quotient, where no error is always allowed."""
    return jnp.max(jnp.where(error == 0, 0, error / allowed), initial=0)


class LinearSolver(eqx.Module):
    """A solver that holds its equations itself. Its y is the state and what is saved of it."""

    @abc.abstractmethod
    def advance(self, t0: Array, t1: Array, state: Array, memory: PyTree) -> tuple[PyTree, ...]:
        """The state at t1, what is saved at the last nodes, the error and the solver's memory."""

    def record(self, step: Array, before: Array, saved: Array) -> Array:
        """What is kept at a step's start and nodes, given what was kept at the last one's end."""
        return jnp.vstack([before, saved])

    def init(self) -> PyTree:
        """The solver's memory at the start."""
        return None

    def step(
        self, t0: Array, t1: Array, y: tuple[Array, Array], memory: PyTree
    ) -> tuple[PyTree, Float[Array, ""], Float[Array, "points values"]]:
        """y and the memory at t1, the error, and what is kept at the step's start and nodes."""
        # Under vmap a member that has finished still steps. That must put no NaN in a gradient.
        t0, t1 = jnp.where(t1 > t0, t0, 0), jnp.where(t1 > t0, t1, 1)
        state, saved, error, memory = self.advance(t0, t1, y[0], memory)
        values = self.record(t1 - t0, y[1], saved)
        return ((state, values[-1]), memory), error, values


class Ladder(eqx.Module):
    """Steps that are powers of `radix`, up to `longest`, and that land on every stop.

    The solver reports its error as a fraction of what is allowed. A step up to `free` may have any
    length. With `abort` set the first step is the last. None is shorter than `least`.
    If `aligned`, each starts at a multiple of its size, which leaves no sliver before a stop.
    """

    stops: Float[Array, " stops"]
    longest: ArrayLike
    free: ArrayLike
    abort: ArrayLike
    radix: int = eqx.field(static=True)
    least: ArrayLike = 0.0
    aligned: bool = eqx.field(static=True, default=False)

    def init(self, t0: Array) -> PyTree:
        """The first step's end, and the controller's state."""
        size = jnp.ones_like(t0)
        return self._end_of_step(t0, size), (size, jnp.int32(0))

    def adapt_step_size(self, t0: Array, t1: Array, error: Array, control: PyTree) -> PyTree:
        """Whether to keep the step, the next one's end, the new state, and whether to give up."""
        size, streak = control
        order, step = len(nodes(t0.dtype)), t1 - t0
        shortest = step <= self._resolution(t0) * self.radix
        keep = (error <= 1) | (shortest & jnp.isfinite(error))
        # A step that a stop cut short says nothing of the size wanted.
        whole = step > 0.75 * size
        streak = jnp.where(keep, streak + whole, 0)
        grow = keep & whole & ((error < 0.5 * self.radix**-order) | (streak >= _PATIENCE))
        if self.aligned:
            grow &= t1 % jnp.minimum(self.radix * size, 1) == 0
        shrunk = self._rung(step * jnp.clip(error ** (-1 / order), 1 / 16, 0.7))
        size = jnp.where(keep, jnp.where(grow, self.radix * size, size), shrunk)
        start = jnp.where(keep, t1, t0)
        size = jnp.clip(size, self._rung(self._resolution(start) * self.radix), self.longest)
        failed = (shortest & ~keep) | self.abort
        return keep, self._end_of_step(start, size), (size, jnp.where(grow, 0, streak)), failed

    def _resolution(self, t: Array) -> Array:
        rounding = 2 * epsilon(t) * jnp.maximum(t, epsilon(t) ** 0.5)
        return jnp.maximum(rounding, self.least / self.radix)

    def _rung(self, size: Array) -> Array:
        """The longest step on the ladder that does not exceed `size`."""
        power = power_of_two(size)
        return power if self.radix == 2 else jnp.where(halvings(power) % 2, power / 2, power)

    def _end_of_step(self, t: Array, size: Array) -> Array:
        index = jnp.searchsorted(self.stops, t, side="right", method="scan_unrolled")
        stop = self.stops[jnp.minimum(index, len(self.stops) - 1)]
        gap = stop - t
        reaches = (gap <= size) & (gap <= jnp.maximum(self.free, self._resolution(t)))
        return jnp.where(reaches, stop, t + jnp.minimum(size, self._rung(gap)))


def halvings(step: Array) -> Int[Array, ""]:
    """How often a cell is halved to give this step."""
    return jnp.round(-jnp.log2(step)).astype(jnp.int32)
