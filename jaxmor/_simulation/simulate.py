"""The public face of simulation."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._dynamics.ritz.stand_in import takes_ritz_modes
from .._errors import ArgumentError
from .._jax import raise_if, raise_one_of, real_array, require_memory
from .._jax.checks import collecting_failures, nan_if_any
from .._jax.compilation import Flat
from .._jax.matrices import Numbers
from .._systems.results import RESULTS
from .._systems.second_order import output_count
from .._systems.split import System
from .diffeq.user_options import make_choice
from .messages import failures, named_result, with_warnings
from .posed import posed
from .problem import step_limit
from .ritz_run import run_in_ritz_modes
from .routes import Task
from .run import Result, run

_GRID_NUMBERS = 16  # that the stepping holds for each time, as measured
# The default `rtol` is about half the digits, and the least leaves a few for the steps' rounding.
_DOUBLE_RTOLS, _SINGLE_RTOLS = (1e-8, 1e-12), (1e-4, 1e-5)
_MOST_RTOL = 0.1  # a step with a larger error has no right digit


class Trajectory(NamedTuple):
    """y, x and x' at each time. A split model's coordinates are those of its `merged()`."""

    outputs: Float[Array, "times outputs"]
    positions: Float[Array, "times n"]
    velocities: Float[Array, "times n"]


class Solution(NamedTuple):
    """What `simulate` returns without `return_result`, and how it went."""

    value: Any
    result: RESULTS


def simulate(
    system: System,
    ts: ArrayLike,
    u: Callable[[Array], Numbers] | Numbers | None = None,
    z0: Numbers | None = None,
    w0: Numbers | None = None,
    *,
    states: bool = False,
    jump_ts: Numbers | None = None,
    rtol: ArrayLike | None = None,
    max_steps: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    dt0: ArrayLike | None = None,
    throw: bool = True,
    return_result: bool = False,
) -> Any:  # an Array, a Trajectory or a Solution: a union would burden every caller
    """The outputs y at the times `ts`, shape (len(ts), p), from x = X0 z0 and x' = V0 w0 at ts[0].

    There are two routes. Up to 256 degrees of freedom, or 128 if sparse, the matrix exponential
    steps the model exactly. Beyond that diffrax integrates it by Radau collocation, which keeps a
    sparse system sparse. On an accelerator a dense model takes the exponential up to 2048. Both
    choose their own steps, whatever `ts` is, and have forward and reverse derivatives with respect
    to everything but `ts`.

    A singular M takes Radau's method at any size. Massless motions then follow their own equations
    from ts[0], so the values at that time are those just after it.

    A sparse model of over 256 degrees of freedom with `ModalDamping` is simulated in as many Ritz
    modes as bring its error below 1e-6 of the peak, or 10 `rtol` if that is more.

    Args:
        system: A full, reduced or split model.
        ts: Two or more increasing times.
        u: A JAX function of one time, with a value for each input; or samples at `ts`, of shape
            (len(ts), inputs), which are joined by straight lines. None is no input.
        z0: One coefficient for each column of X0. None is zero.
        w0: One coefficient for each column of V0. None is zero.
        states: Whether to return x and x' too.
        jump_ts: The breakpoints of a function `u`, in any order; they may be traced. A pulse of
            1e-5 of the run is found without them, and any pulse between two. Without them the
            derivative by the time of a jump lacks the jump's part, and is usually zero.
        rtol: The error allowed in a step, relative to the peak so far. None is 1e-8, or 1e-4 in
            float32.
        max_steps: When to give up. None is 65,536 steps, or 1,048,576 for a small model with a
            function `u`, or 64 for each time and 256 for each jump if that is more.
        solver: One of diffrax's solvers for ordinary differential equations, which then integrates
            (x, x'). It is `Tsit5` if only `stepsize_controller` or `dt0` is given.
        stepsize_controller: One of diffrax's controllers. Beside `solver` or `dt0`, None is
            constant steps if there is a `dt0`, and else a `PIDController` at `rtol`.
        dt0: The constant step, or an adaptive controller's first.
        throw: If False a failed integration, or a traced argument that is not valid, gives NaN and
            spares the rest of a batch. Traced code then calls the host neither to raise nor to
            warn.
        return_result: Whether to return the named tuple (value, result), whose `result` is the
            member of `RESULTS` that says why the simulation failed, or may be inaccurate.

    Returns:
        The outputs, of shape (len(ts), p). With `states`, the named tuple (outputs, positions,
        velocities), whose last two have shape (len(ts), n).

    Raises:
        ArgumentError: `ts` does not increase; `u`, `z0`, `w0` or `jump_ts` has the wrong size, is
            not finite or has nothing to act through; or the solver does not fit its steps, or a
            singular M.
        ModelError: M is singular and traced by `jit` or `vmap`; an input lies on an empty row; X0
            or V0 breaks a multiplier's constraint; Ca reads a motion without mass; or M and K do
            not suit `ModalDamping`.
        SolverError: The steps ran out, the motion overflowed, or rounding or too few Ritz modes
            leave an error of over 1% of the peak.
        TooLargeError: The result or a factorisation would not fit in memory.

    Warns:
        JaxmorWarning: They leave a smaller error, above what `rtol` asks; or fixed steps pass over
            a part of `u`.
    """
    with nullcontext([]) if throw else collecting_failures() as checks:
        problem, expand = posed(system, ts, u, z0, w0, jump_ts, bool(states))
        single = problem.system
        times, p, n, dtype = len(problem.ts), output_count(single), single.order, problem.ts.dtype
        choice = make_choice(solver, stepsize_controller, dt0, problem.ts)
        task = Task(problem, _tolerance(rtol, dtype), Flat.of(choice))
    in_ritz_modes = takes_ritz_modes(single)
    max_steps = step_limit(max_steps, problem, cheap=problem.small or in_ritz_modes)
    require_memory(
        times * (_GRID_NUMBERS + 2 * (p + 2 * n * problem.states)) * dtype.itemsize,
        f"Saving the simulation at {times} times",
        "Ask for fewer times, or leave out the states." if states else "Ask for fewer times.",
    )
    if choice is not None and problem.massless:
        raise ArgumentError(
            "M is singular, and diffrax's solvers need the accelerations of all degrees of "
            "freedom. Leave out solver, stepsize_controller and dt0: the default takes the model "
            "as it is."
        )
    if n == 0:
        result = Result(jnp.zeros((times, p), dtype), *jnp.zeros(3, jnp.int32))
    elif in_ritz_modes:
        result = run_in_ritz_modes(task, max_steps, throw)
    else:
        result = run(task, max_steps)
    saved = nan_if_any(with_warnings(result, throw), checks)
    if throw:
        saved = raise_one_of(saved, result.status, failures(max_steps, choice is not None))
    value = saved
    if states:
        value = Trajectory(saved[:, :p], expand(saved[:, p : p + n]), expand(saved[:, p + n :]))
    return Solution(value, named_result(result, checks)) if return_result else value


def _tolerance(rtol: object, dtype: np.dtype) -> Array:
    default, least = _DOUBLE_RTOLS if dtype == np.float64 else _SINGLE_RTOLS
    value = real_array("rtol", default if rtol is None else rtol, dtype)
    error = ArgumentError(
        f"rtol must be one number from {least} to {_MOST_RTOL} for a model in {dtype}."
    )
    if value.ndim:
        raise error
    return raise_if(value, (value < dtype.type(least)) | (value > dtype.type(_MOST_RTOL)), error)
