"""What both routes share: the grid of cells, a step's nodes, and how well they resolve the input.

Time is counted in cells, equal parts of the whole span. In a step, u is the polynomial through its
values at the nodes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpy.polynomial import legendre

from .._jax import epsilon
from .inputs import TimeFunction
from .problem import Problem

RESULTS: Any = diffrax.RESULTS  # its members are declared as strings
MIN_CELLS = 256  # however coarse ts is, u is looked at this finely
SCAN = 2**17  # even samples of a function u, so that a pulse of 1e-5 of the run holds one
_PHASE = 0.382  # of samples between even times: irrational, so that none falls on a round time
_OWN_NODES = 4  # a step of so many samples has its nodes as close together
CHECKS = (0, 0.5)  # where in a step u is compared with its polynomial: neither is a node
CALLS_AT_ONCE = 4096  # times or steps at which to evaluate u, which may hold far more numbers
# Samples of the scan in one round of a loop, which trades its overhead against idle samples.
_SCANNED_IN_A_CELL, _SCANNED_IN_A_LONG_STEP = 64, 256
_ROUNDINGS = 4  # of a time, by which its conversion to cells and back may move it
_SLOPE_BOUND = 8  # allowed for u's slope in a step, in units of its range over the step's length
# More stages take longer steps, but amplify rounding more.
_DOUBLE_STAGES, _SINGLE_STAGES = 8, 4


class Outcome(NamedTuple):
    saved: Float[Array, "times values"]
    result: diffrax.RESULTS
    singular: Bool[Array, ""]
    risk: Float[Array, ""]  # a cautious estimate of the rounding error, as a share of the peak
    missed: Float[Array, ""]  # how much of u fixed steps pass over, as a share of its peak


@functools.cache
def nodes(dtype: np.dtype) -> Float[np.ndarray, " stages"]:
    """Radau's points in (0, 1]."""
    stages = _DOUBLE_STAGES if dtype == np.float64 else _SINGLE_STAGES
    return np.append((legendre.legroots([0] * (stages - 1) + [-1, 1])[:-1].real + 1) / 2, 1)


def lagrange(points: np.ndarray, at: Any) -> Any:
    """The weights, on a new last axis, that interpolate values at `points`. NumPy or JAX."""
    others = np.array([np.delete(points, i) for i in range(len(points))])
    spans = (points[:, None] - others).prod(axis=-1)
    return (at[..., None, None] - others.astype(at.dtype)).prod(axis=-1) / spans.astype(at.dtype)


def step_weights(fractions: Float[Array, "*times"], points: int) -> Float[Array, "*times points"]:
    """The weights that interpolate between a step's start and its last nodes."""
    return lagrange(np.append(0, nodes(fractions.dtype)[1 - points :]), fractions)


def cell_count(times: int) -> int:
    """At least `MIN_CELLS`, and a power of two for each interval between the times."""
    return (times - 1) * 2 ** ((MIN_CELLS - 1) // (times - 1)).bit_length()


class TimeGrid(eqx.Module):
    """The cells, and the input as a function of them."""

    problem: Problem
    cells: int = eqx.field(static=True)
    cell: Float[Array, ""]
    scaled_ts: Float[Array, " times"]  # ts, in cells
    probe_times: Float[Array, " probes"]  # ts, a fine grid, and one time between any two jumps
    probes: Float[Array, " probes"]  # the same, in cells
    probed: Float[Array, "signals probes"]
    peaks: Float[Array, " signals"]

    def __init__(self, problem: Problem) -> None:
        ts, self.problem = problem.ts, problem
        self.cells = cell_count(len(ts))
        self.cell = (ts[-1] - ts[0]) / self.cells
        self.scaled_ts = self.in_cells(ts)
        between = (jnp.arange(2 * self.cells, dtype=ts.dtype) + _PHASE) / 2
        if problem.jumps is not None:
            jumps = self.in_cells(problem.jumps).clip(0, self.cells)
            between = jnp.concatenate([between, (jumps[1:] + jumps[:-1]) / 2])
        self.probes = jnp.concatenate([self.scaled_ts, between])
        self.probe_times = jnp.concatenate([ts, jnp.minimum(ts[0] + self.cell * between, ts[-1])])
        self.probed = jax.lax.stop_gradient(problem.signals(self.probe_times)).T
        self.peaks = abs(self.probed).max(axis=1)

    @property
    def stride(self) -> int:
        """The cells between two times, if those are even."""
        return self.cells // (len(self.scaled_ts) - 1)

    @property
    def input_peaks(self) -> Float[Array, " inputs"]:
        return self.peaks[: self.problem.input_matrix().shape[1]]

    def in_cells(self, times: Float[Array, " times"]) -> Float[Array, " times"]:
        first, times = self.problem.ts[0], jax.lax.stop_gradient(times)
        scaled = (times - first) / self.cell
        rounding = _ROUNDINGS * epsilon(times) * (abs(times) + abs(first)) / self.cell
        return jnp.where(abs(scaled - scaled.round()) <= rounding, scaled.round(), scaled)

    def falls_in(
        self, times: Float[Array, " times"], t0: Array, t1: Array
    ) -> Bool[Array, " times"]:
        """A time at which a step starts is in that step, however it rounds here."""
        scaled = self.in_cells(times)
        scaled += 2 * _ROUNDINGS * epsilon(scaled) * (abs(self.problem.ts[0]) / self.cell + scaled)
        return (t0 <= scaled) & (scaled < t1)

    def sample(
        self, start: Array, end: Array, rate: ArrayLike, rtol: Array, probe: bool
    ) -> tuple[Float[Array, "stages signals"], Float[Array, ""]]:
        """The signals at a step's nodes, and how badly their polynomial fits: up to 1 will do.

        A misfit counts less on a step too short for the system, whose `rate` is per cell, to
        follow; that is what lets a step cross a jump. With `probe` every probe inside is compared.
        """
        first, step, points = self.problem.ts[0], end - start, nodes(start.dtype)
        checks = np.array(CHECKS)
        rounding = epsilon(start) * (abs(first) / self.cell + end)
        # The ends are sampled from just inside, so that a jump between two steps costs nothing.
        margin = jnp.minimum(_ROUNDINGS * rounding / step, 0.5)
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
            in_a_cell = min(_SCANNED_IN_A_CELL, math.ceil(SCAN / self.cells))
            at_once = _SCANNED_IN_A_LONG_STEP if probe else in_a_cell
            misfit = self._scanned(start, step, at_once, gaps, misfit)
        seen = jnp.concatenate([fitted, checked])
        peaks = jnp.maximum(self.peaks, abs(seen).max(axis=0))
        allowed = rtol * peaks / jnp.minimum(1, step * rate)
        allowed += _SLOPE_BOUND * margin * jnp.ptp(seen, axis=0)  # what rounding t does to u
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
