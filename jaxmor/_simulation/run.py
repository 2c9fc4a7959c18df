"""The compiled simulation: the choice of route, its verdict, and its derivative rule."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._errors import ArgumentError
from .._jax import batch_any, by_platform, compiled, is_traced
from .._jax.compilation import Flat, is_staged
from .._jax.lapack import BATCHES_BLOCK
from .._systems.second_order import has_sparse, output_count, replace
from .accelerations import read_from_state, with_feedthrough
from .diffrax_options import is_implicit
from .exponential import solve_exponential
from .general import solve_general
from .inputs import TimeFunction
from .jumps import constant_jumps
from .problem import Problem
from .radau import solve_radau
from .recurrence import may_recur, recurs, solve_recurrence
from .rounding import SALT, distance, salted, tolerated
from .stepping import Clock, Outcome

_OUT_OF_STEPS = 3
_MOST_ON_DEVICE = 2048  # unknowns, whose exponentials take 4 GiB
_Route = Literal["steps", "recurrence", "either"]  # for a small system


class Task(NamedTuple):
    problem: Problem
    rtol: Float[Array, ""]
    choice: Flat  # of a Choice, or of None for the default solvers


class Result(NamedTuple):
    saved: Float[Array, "times values"]
    status: Int[Array, ""]  # 0, or the number of the first of `failures` that applies
    rounding: Float[Array, ""]  # as a share of the peak; zero if too small to mention
    missed: Float[Array, ""]  # of u, by fixed steps, as a share of its peak


def run(task: Task, max_steps: int) -> Result:
    route = _route(task, max_steps)
    if is_traced(task) or is_staged():
        return _run(task, max_steps, route)
    # The same as `_checked`, whose loop around the solver would take a third longer to compile.
    one = np.ones((), task.rtol.dtype)
    first = _eager_pass(task, one, max_steps, route)
    if not np.asarray(first.rounding):
        return first
    second = _eager_pass(task, np.asarray(SALT, one.dtype), max_steps, route)
    return _eager_measured(task, first, second)


def _route(task: Task, max_steps: int) -> _Route:
    """It depends on the times and u alone. If they are known, only one route is compiled."""
    if task.choice.tree() is not None or not may_recur(task.problem, max_steps):
        return "steps"
    others = dict.fromkeys(("system", "z0", "w0", "weights", "orders"))
    timing = dataclasses.replace(task.problem, **others), task.rtol
    if is_traced(timing):
        return "either"
    with jax.ensure_compile_time_eval():
        return "recurrence" if np.asarray(_eager_recurs(*timing)) else "steps"


def _recurrence_or_steps(problem: Problem, rtol: Array, max_steps: int) -> Outcome:
    uneven = ~recurs(jax.lax.stop_gradient(problem), rtol)
    return jax.lax.cond(
        batch_any(uneven),
        lambda: solve_exponential(problem, rtol, max_steps),
        lambda: solve_recurrence(problem, rtol),
    )


def _solve_large(problem: Problem, rtol: Array, max_steps: int) -> Outcome:
    """Radau's solves are the host's, and on an accelerator a dense exponential is cheap."""

    def by(solve: Callable[[Problem, Array, int], Outcome], problem: Problem) -> Outcome:
        return solve(problem, rtol, max_steps)._replace(missed=jnp.zeros_like(rtol))

    radau = partial(by, solve_radau, read_from_state(problem))
    if problem.massless or has_sparse(problem.system) or problem.system.order > _MOST_ON_DEVICE:
        return radau()
    return by_platform(cpu=radau, accelerator=partial(by, solve_exponential, problem))


def _limit(task: Task) -> Float[Array, ""]:
    asked = 0 if (choice := task.choice.tree()) is None else getattr(choice.controller, "rtol", 0)
    return tolerated(jnp.maximum(task.rtol, asked).astype(task.rtol.dtype))


def _solve(task: Task, max_steps: int, route: _Route) -> Result:
    """One pass, whose `rounding` is 1 if it has to be measured, and else 0."""
    problem, rtol, choice = task.problem, jax.lax.stop_gradient(task.rtol), task.choice.tree()
    with jax.default_matmul_precision("highest"):
        if choice is not None:
            outcome = solve_general(read_from_state(problem), rtol, max_steps, choice)
        elif not problem.small:
            outcome = _solve_large(problem, rtol, max_steps)
        elif route == "steps" or not may_recur(problem, max_steps):  # a gradient holds more
            outcome = solve_exponential(problem, rtol, max_steps)
        elif route == "recurrence":
            outcome = solve_recurrence(problem, rtol)
        else:
            outcome = _recurrence_or_steps(problem, rtol, max_steps)
        outcome = outcome._replace(saved=with_feedthrough(problem, outcome.saved))
    failures = jnp.stack(
        [
            ~jnp.isfinite(Clock(problem).probed).all(),
            outcome.singular,
            outcome.result == diffrax.RESULTS.max_steps_reached,
            (outcome.result != diffrax.RESULTS.successful) | ~jnp.isfinite(outcome.saved).all(),
        ]
    )
    status = jnp.where(failures.any(), failures.argmax() + 1, 0).astype(jnp.int32)
    at_risk = ~(outcome.risk <= _limit(task))
    # In the user's coordinates the forces that make an acceleration cancel, by an unknown amount.
    at_risk |= problem.weights is not None and (choice is not None or not problem.small)
    doubts = (jnp.where(status > 0, 0, x).astype(rtol.dtype) for x in (at_risk, outcome.missed))
    return Result(jnp.where(status > 0, jnp.nan, outcome.saved), status, *doubts)


def _salted_pass(task: Task, salt: Float[ArrayLike, ""], max_steps: int, route: _Route) -> Result:
    result = _solve(task._replace(problem=salted(task.problem, salt)), max_steps, route)
    return result._replace(saved=result.saved / salt)


def _measured(task: Task, first: Result, second: Result) -> Result:
    gap = distance(task.problem, first.saved, second.saved)
    # A repeat that only ran out of steps says nothing of rounding.
    counts = (first.rounding > 0) & (second.status != _OUT_OF_STEPS) & (gap > _limit(task))
    return first._replace(rounding=jnp.where(counts, gap, 0))


def _checked(task: Task, max_steps: int, route: _Route, first: Result | None = None) -> Result:
    """The result, with its rounding measured if need be. Both passes share one compiled loop."""
    problem, dtype = task.problem, task.rtol.dtype

    def is_due(carry: tuple[Array, Result]) -> Array:
        return carry[0] <= batch_any(carry[1].rounding > 0)

    def one_pass(carry: tuple[Array, Result]) -> tuple[Array, Result]:
        passes, old = carry
        new = _salted_pass(task, jnp.where(passes == 0, 1, SALT).astype(dtype), max_steps, route)
        return passes + 1, jax.tree.map(
            lambda a, b: jnp.where(passes == 0, a, b), new, _measured(task, old, new)
        )

    width = output_count(problem.system) + 2 * problem.system.order * problem.states
    zero = jnp.zeros((), dtype)
    blank = Result(jnp.zeros((len(problem.ts), width), dtype), jnp.int32(0), zero, zero)
    start = (jnp.int32(0), blank) if first is None else (jnp.int32(1), first)
    return jax.lax.while_loop(is_due, one_pass, start)[1]


@eqx.filter_custom_jvp
def _differentiable(task: Task, *, max_steps: int, route: _Route) -> Result:
    """A plain loop for the value: the one with both derivatives is slower to compile and run."""
    choice = task.choice.tree()
    implicit = choice is not None and is_implicit(choice.solver)
    if not (implicit and BATCHES_BLOCK and jax.default_backend() == "cpu"):
        return _checked(task, max_steps, route)
    # diffrax would make batched LAPACK calls of its own, which can deadlock here.
    return jax.custom_batching.sequential_vmap(lambda task: _checked(task, max_steps, route))(task)


@_differentiable.def_jvp
def _differentiable_jvp(
    primals: tuple[Task], tangents: PyTree, *, max_steps: int, route: _Route
) -> PyTree:
    (task,), moving = primals, tangents[0].problem
    if moving.ts is not None:
        raise ArgumentError(
            "simulate has no derivative with respect to ts. Pass jax.lax.stop_gradient(ts); to "
            "vary the unit of time, scale M and D instead."
        )
    switched = moving.jumps is not None
    if switched and task.problem.massless:
        raise ArgumentError(
            "With a singular M, simulate has no derivative with respect to jump_ts. Give u a "
            "smooth ramp in place of the jump, or simulate a reduced model."
        )
    if switched:
        task = eqx.tree_at(lambda t: t.problem.jumps, task, replace_fn=constant_jumps)
    varied = () if moving.u is None else tuple(x is not None for x in moving.u.parameters)

    def solve(task: Task) -> Result:
        problem = dataclasses.replace(task.problem, varied=varied, switched=switched)
        if problem.u is None and problem.small and task.choice.tree() is None:
            problem = _with_zero_input(problem)
        return _solve(task._replace(problem=problem), max_steps, route)

    result, slopes = cast(tuple[Result, Result], eqx.filter_jvp(solve, (task,), tangents))
    fixed, first = jax.lax.stop_gradient((task, result))
    checked = _checked(fixed, max_steps, route, first)
    return checked._replace(saved=result.saved), Result(slopes.saved, None, None, None)  # pyright: ignore


def _with_zero_input(problem: Problem) -> Problem:
    """jaxlib 0.10 miscompiles a batch of gradients whose propagators have no input's columns."""
    ts, system = problem.ts, problem.system
    system = replace(system, B=jnp.zeros((system.order, 1), ts.dtype))
    return dataclasses.replace(
        problem, system=system, u=TimeFunction(jnp.zeros_like, 1, ts.dtype), varied=()
    )


@compiled("max_steps", "route", hot=True)
def _run(task: Task, max_steps: int, route: _Route) -> Result:
    return _differentiable(task, max_steps=max_steps, route=route)


_eager_recurs = compiled(hot=True)(recurs)
_eager_pass = compiled("max_steps", "route", hot=True)(_salted_pass)
_eager_measured = compiled()(_measured)
