"""Simulates a large model with `ModalDamping` in Ritz modes, and checks that they suffice.

Each run is repeated with three quarters of the vectors, and the distance between the two is taken
as the error. Each size compiles anew, so there are few of them.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._dynamics.ritz.space import SPACE_ERRORS, RitzModes, RitzSpace
from .._dynamics.ritz.stand_in import (
    RitzBasis,
    affordable,
    blank_basis,
    blank_modes,
    in_ritz_modes,
    padded_basis,
    padded_modes,
    space_of,
)
from .._errors import ModelError, SolverError
from .._jax import (
    compiled,
    concrete,
    is_traced,
    raise_if,
    raise_one_of,
    report_if,
    warn,
    with_values,
)
from .._jax.compilation import is_staged
from .._systems.second_order import SecondOrderSystem, output_count, replace
from .accelerations import with_force_weights
from .messages import UNQUANTIFIED
from .problem import Problem
from .rounding import USELESS, distance, tolerated
from .routes import Task
from .run import Result, run

_SIZES = 64, 192, 512  # each costs a compilation, and the exponential grows as the cube of the last
_STAGED_SIZE = 256  # compiled code has one size: the largest dense model that counts as small
_ALL_MODES_UP_TO = 1024  # DOFs; up to twice the last size a complete basis is worth its cost
_COARSE = 3 / 4  # of the vectors: enough fewer to show the error, without overstating it much
_LEAST_BLOCKS = 4  # of vectors, so that the coarse basis lacks a whole block
_FOR_SPREAD_DAMPING = 3  # times as many, since the dampers' forces then join the basis only later
# A basis may hold every motion, or too few vectors for each port for a comparison to mean much.
_OPEN, _COMPLETE, _SHALLOW = range(3)
_ADVICE = (
    "A sharp load, or an initial condition on a few degrees of freedom, excites nearly all modes, "
    "and many ports leave few for each. Smooth the load, use fewer ports, raise rtol to accept the "
    "error, or give D as a matrix, such as a * M + b * K."
)
_TOO_FEW = SolverError(
    "This large model with ModalDamping needs more Ritz modes than are taken: the error may be "
    f"over {USELESS:.0%} of the peak. {_ADVICE}"
)


class _Found(NamedTuple):
    basis: RitzBasis
    fine: RitzModes
    coarse: RitzModes
    verdict: Int[np.ndarray, ""]
    status: Int[np.ndarray, ""]  # of `SPACE_ERRORS`


def run_in_ritz_modes(task: Task, max_steps: int, throw: bool) -> Result:
    """As `run`. If the most modes that it may take leave an error, it warns, or refuses."""
    problem, limit = task.problem, tolerated(task.rtol)
    system = _driven(problem)
    staged = is_staged() or concrete(task) is None
    sizes = _sizes(system.order, staged)
    find = _finder(system, sizes[-1], both_sides=is_traced(task), keep=not staged)
    while True:
        size = sizes.pop(0)
        found = find(size)
        if sizes and np.asarray(found.verdict) == _SHALLOW:
            continue
        result = _run_in(task, system, found.basis, found.fine, max_steps)
        if not staged and np.asarray(found.verdict) == _COMPLETE:
            return result
        fixed = jax.lax.stop_gradient((task, system, found.basis, found.coarse))
        other = _run_in(*fixed, max_steps)
        gap = _gap(fixed[0].problem, jax.lax.stop_gradient(result), other, found.verdict)
        if not sizes or np.asarray(concrete(gap <= limit)):
            useless = gap > jnp.maximum(limit, USELESS)
            saved = raise_if(result.saved, useless, _TOO_FEW) if throw else result.saved
            saved = report_if(saved, gap > limit, partial(_warn, size), gap)
            return result._replace(saved=saved)


def in_most_modes(problem: Problem) -> Problem:
    """The problem in the largest basis that `run_in_ritz_modes` would take, unchecked."""
    system = _driven(problem)
    size = _sizes(system.order, staged=False)[-1]
    found = _finder(system, size, both_sides=False, keep=False)(size)
    return _projected(problem, system, found.basis, found.fine)


def _driven(problem: Problem) -> SecondOrderSystem:
    """The system without the channels that are not in use."""
    used = {"B": problem.u, "X0": problem.z0, "V0": problem.w0}
    return replace(problem.system, **{name: None for name, by in used.items() if by is None})


def _sizes(n: int, staged: bool) -> list[int]:
    if staged:
        return [affordable(n, _STAGED_SIZE)]
    most = affordable(n, n if n <= _ALL_MODES_UP_TO else _SIZES[-1])
    return [size for size in _SIZES[:-1] if 2 * size < most] + [most]


def _finder(
    system: SecondOrderSystem, most: int, both_sides: bool, keep: bool
) -> Callable[[int], _Found]:
    """Finds the basis of a size. With `keep`, which `jit` rules out, all share a factorisation."""
    n, dtype, kept = system.order, np.dtype(system.M.dtype), []

    def blank(size: int, status: int = 0) -> _Found:
        modes, codes = blank_modes(size, dtype), np.array([_OPEN, status], np.int32)
        return _Found(blank_basis(size, n, dtype), modes, modes, codes[0], codes[1])

    def search(size: int, known: SecondOrderSystem) -> _Found:
        try:
            space = kept[0] if kept else space_of(known, most, both_sides)
            kept[:] = [space] * keep
            return _in_space(space, size)
        except ModelError as error:
            return blank(size, SPACE_ERRORS.index(error) + 1)

    def find(size: int) -> _Found:
        found = with_values(partial(search, size), blank(size), system)
        return found._replace(basis=raise_one_of(found.basis, found.status, SPACE_ERRORS))

    return find


def _in_space(space: RitzSpace, size: int) -> _Found:
    space.grow(size)
    count = min(size, space.basis.size)
    fine, coarse = (padded_modes(space.modes(k), size) for k in (count, int(_COARSE * count)))
    complete = space.is_complete and count == space.basis.size
    blocks = _LEAST_BLOCKS * (_FOR_SPREAD_DAMPING if space.directions is None else 1)
    shallow = count < blocks * space.width
    verdict = np.asarray(_COMPLETE if complete else _SHALLOW if shallow else _OPEN)
    return _Found(padded_basis(space, size), fine, coarse, verdict, np.asarray(0))


def _projected(
    problem: Problem, system: SecondOrderSystem, basis: RitzBasis, modes: RitzModes
) -> Problem:
    small = in_ritz_modes(system, basis, modes, for_time=True)
    return with_force_weights(dataclasses.replace(problem, system=small, projected=True))


def _run_in(
    task: Task, system: SecondOrderSystem, basis: RitzBasis, modes: RitzModes, max_steps: int
) -> Result:
    """With the states in the large model's degrees of freedom."""
    problem = _projected(task.problem, system, basis, modes)
    result = run(task._replace(problem=problem), max_steps)
    if not problem.states:
        return result
    return result._replace(saved=_expanded(result.saved, basis, modes, output_count(system)))


@compiled("outputs")
def _expanded(saved: Array, basis: RitzBasis, modes: RitzModes, outputs: int) -> Array:
    y, *states = jnp.split(saved, [outputs, outputs + len(modes.masses)], axis=1)
    return jnp.hstack([y, *(q @ modes.shapes.T @ basis.vectors for q in states)])


@compiled()
def _gap(
    problem: Problem, fine: Result, coarse: Result, verdict: Int[np.ndarray, ""]
) -> Float[Array, ""]:
    """Zero for a failed run, which has an error of its own."""
    gap = jnp.where(verdict == _SHALLOW, 1, distance(problem, fine.saved, coarse.saved))
    return jnp.where((fine.status > 0) | (verdict == _COMPLETE), 0, gap)


def _warn(size: int, gap: np.ndarray) -> None:
    share = f"up to {float(gap):.0e} of the peak" if gap < UNQUANTIFIED else "as large as itself"
    warn(
        f"This large model with ModalDamping was simulated in {size} Ritz modes, and would "
        f"need more: the error may be {share}. {_ADVICE}"
    )
