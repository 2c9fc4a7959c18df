"""The compiled simulation: its failures, the check of its rounding, and its derivative rule."""

import dataclasses
from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._errors import ArgumentError
from .._jax import batch_any, compiled, either, is_traced
from .._jax.compilation import is_staged
from .._jax.lapack import BATCHES_BLOCK
from .._systems.second_order import output_count, replace
from .accelerations import with_feedthrough
from .diffeq.user_options import is_implicit
from .exact.route import has_even_steps
from .inputs import TimeFunction
from .jumps import constant_jumps
from .problem import Problem
from .rounding import PERTURBATION, distance, perturbed, tolerated
from .routes import Task, solve_task
from .stepping import TimeGrid

_OUT_OF_STEPS = 3  # the `Result.status` that says so


class Result(NamedTuple):
    saved: Float[Array, "times values"]
    status: Int[Array, ""]  # 0, or the number of the first of `failures` that applies
    rounding: Float[Array, ""]  # as a share of the peak; zero if too small to mention
    missed: Float[Array, ""]  # of u, by fixed steps, as a share of its peak


def run(task: Task, max_steps: int) -> Result:
    even = task.is_exact and has_even_steps(task.problem, task.rtol, max_steps)
    if is_traced(task) or is_staged():
        return _run(task, max_steps, even)
    # The same as `_checked`, whose loop around the solver would take a third longer to compile.
    one = np.ones((), task.rtol.dtype)
    first = _eager_pass(task, one, max_steps, even)
    if not np.asarray(first.rounding):
        return first
    second = _eager_pass(task, np.asarray(PERTURBATION, one.dtype), max_steps, even)
    return _eager_measured(task, first, second)


def _rounding_limit(task: Task) -> Float[Array, ""]:
    asked = 0 if (choice := task.choice.tree()) is None else getattr(choice.controller, "rtol", 0)
    return tolerated(jnp.maximum(task.rtol, asked).astype(task.rtol.dtype))


def _solve(task: Task, max_steps: int, even: bool | None) -> Result:
    """One pass, whose `rounding` is 1 if it has to be measured, and else 0."""
    with jax.default_matmul_precision("highest"):
        outcome = solve_task(task, max_steps, even)
        saved = with_feedthrough(task.problem, outcome.saved)
    failures = jnp.stack(
        [
            ~jnp.isfinite(TimeGrid(task.problem).probed).all(),
            outcome.singular,
            outcome.result == diffrax.RESULTS.max_steps_reached,
            (outcome.result != diffrax.RESULTS.successful) | ~jnp.isfinite(saved).all(),
        ]
    )
    status = jnp.where(failures.any(), failures.argmax() + 1, 0).astype(jnp.int32)
    at_risk = ~(outcome.risk <= _rounding_limit(task))
    errors = (jnp.where(status > 0, 0, x).astype(saved.dtype) for x in (at_risk, outcome.missed))
    return Result(jnp.where(status > 0, jnp.nan, saved), status, *errors)


def _perturbed_pass(
    task: Task, factor: Float[ArrayLike, ""], max_steps: int, even: bool | None
) -> Result:
    result = _solve(task._replace(problem=perturbed(task.problem, factor)), max_steps, even)
    return result._replace(saved=result.saved / factor)


def _measured(task: Task, first: Result, second: Result) -> Result:
    gap = distance(task.problem, first.saved, second.saved)
    # A repeat that only ran out of steps says nothing of rounding.
    counts = (first.rounding > 0) & (second.status != _OUT_OF_STEPS) & (gap > _rounding_limit(task))
    return first._replace(rounding=jnp.where(counts, gap, 0))


def _checked(task: Task, max_steps: int, even: bool | None, first: Result | None = None) -> Result:
    """The result, with its rounding measured if need be. Both passes share one compiled loop."""
    problem, dtype = task.problem, task.rtol.dtype

    def is_due(carry: tuple[Array, Result]) -> Array:
        return carry[0] <= batch_any(carry[1].rounding > 0)

    def one_pass(carry: tuple[Array, Result]) -> tuple[Array, Result]:
        passes, old = carry
        factor = jnp.where(passes == 0, 1, PERTURBATION).astype(dtype)
        new = _perturbed_pass(task, factor, max_steps, even)
        return passes + 1, either(passes == 0, new, _measured(task, old, new))

    width = output_count(problem.system) + 2 * problem.system.order * problem.states
    zero = jnp.zeros((), dtype)
    blank = Result(jnp.zeros((len(problem.ts), width), dtype), jnp.int32(0), zero, zero)
    initial = (jnp.int32(0), blank) if first is None else (jnp.int32(1), first)
    return jax.lax.while_loop(is_due, one_pass, initial)[1]


@eqx.filter_custom_jvp
def _differentiable(task: Task, *, max_steps: int, even: bool | None) -> Result:
    """A plain loop for the value: the one with both derivatives is slower to compile and run."""
    choice = task.choice.tree()
    implicit = choice is not None and is_implicit(choice.solver)
    if not (implicit and BATCHES_BLOCK and jax.default_backend() == "cpu"):
        return _checked(task, max_steps, even)
    # diffrax would make batched LAPACK calls of its own, which can deadlock here.
    return jax.custom_batching.sequential_vmap(lambda task: _checked(task, max_steps, even))(task)


@_differentiable.def_jvp
def _differentiable_jvp(
    primals: tuple[Task], tangents: PyTree, *, max_steps: int, even: bool | None
) -> PyTree:
    (task,), tangent = primals, tangents[0].problem
    if tangent.ts is not None:
        raise ArgumentError(
            "simulate has no derivative with respect to ts. Pass jax.lax.stop_gradient(ts); to "
            "vary the unit of time, scale M and D instead."
        )
    jumps_vary = tangent.jumps is not None
    if jumps_vary and task.problem.massless:
        raise ArgumentError(
            "With a singular M, simulate has no derivative with respect to jump_ts. Give u a "
            "smooth ramp in place of the jump, or simulate a reduced model."
        )
    if jumps_vary:
        task = eqx.tree_at(lambda t: t.problem.jumps, task, replace_fn=constant_jumps)
    varied = () if tangent.u is None else tuple(x is not None for x in tangent.u.parameters)

    def solve(task: Task) -> Result:
        problem = dataclasses.replace(task.problem, varied=varied, jumps_vary=jumps_vary)
        if problem.u is None and task.is_exact:
            problem = _with_zero_input(problem)
        return _solve(task._replace(problem=problem), max_steps, even)

    result, slopes = cast(tuple[Result, Result], eqx.filter_jvp(solve, (task,), tangents))
    fixed, first = jax.lax.stop_gradient((task, result))
    checked = _checked(fixed, max_steps, even, first)
    return checked._replace(saved=result.saved), Result(slopes.saved, None, None, None)  # pyright: ignore


def _with_zero_input(problem: Problem) -> Problem:
    """jaxlib 0.10 miscompiles a batch of gradients whose propagators have no input columns."""
    ts, system = problem.ts, problem.system
    system = replace(system, B=jnp.zeros((system.order, 1), ts.dtype))
    return dataclasses.replace(
        problem, system=system, u=TimeFunction(jnp.zeros_like, 1, ts.dtype), varied=()
    )


@compiled("max_steps", "even", hot=True)
def _run(task: Task, max_steps: int, even: bool | None) -> Result:
    return _differentiable(task, max_steps=max_steps, even=even)


_eager_pass = compiled("max_steps", "even", hot=True)(_perturbed_pass)
_eager_measured = compiled()(_measured)
