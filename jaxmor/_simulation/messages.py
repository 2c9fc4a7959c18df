"""What a simulation says when it fails, or when its result is in doubt."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import ArgumentError, JaxmorError, ModelError, SolverError
from .._jax import batch_max, concrete, on_host, warn
from .run import Result

_MISSED_SHARE = 0.25  # a sine strays this far within a quarter of its period


def failures(max_steps: int, own_solver: bool) -> list[JaxmorError]:
    """The errors, in the order of `Result.status`."""
    return [
        ArgumentError(
            "u(t) is NaN or infinite at some times in the span of ts. Check its formula."
        ),
        ModelError(
            "M is singular, and simulate must know that beforehand. Under jit or vmap, let the "
            "function close over M, or over the system, and not take it as an argument."
        ),
        SolverError(
            f"The simulation ran out of steps (max_steps={max_steps}). Raise max_steps or rtol, "
            "simulate a shorter time, or simulate a reduced model."
            + own_solver
            * " A stiff model needs far fewer steps of the default solver."
        ),
        SolverError(
            "The simulation failed: the motion overflowed, or no step was short enough. Check that "
            "the system is stable (see its .poles()), that u stays finite, that every motion meets "
            "a mass, a damper or a spring, and that no stiffness is so large that rounding swamps "
            "the rest." + own_solver * " A solver of your own may need smaller steps."
        ),
    ]


def with_warnings(result: Result) -> Float[Array, "times values"]:
    """What was saved. In traced code the warnings come when that is computed."""
    known = concrete((result.rounding, result.missed))
    if known is not None:
        _warn(*map(np.asarray, known))
        return result.saved
    rounding, missed = map(batch_max, jax.lax.stop_gradient((result.rounding, result.missed)))
    one = jnp.ones((), jnp.int8)
    in_doubt = (rounding > 0) | (missed > _MISSED_SHARE)
    said = jax.lax.cond(in_doubt, partial(on_host, _warn, one), lambda *_: one, rounding, missed)
    return result.saved * said


def _warn(rounding: np.ndarray, missed: np.ndarray) -> np.int8:
    if rounding > 0:
        remedy = "Use float64, or remove" if rounding.dtype == np.float32 else "Remove"
        size = (
            f"about {float(rounding):.0e} of the peak" if rounding < 0.1 else "as large as itself"
        )
        warn(
            f"Rounding limits this result: its error is {size}. {remedy} the fastest motions: "
            "reduce the model, take out very short elements, or replace penalties by constraints."
        )
    if missed > _MISSED_SHARE:
        warn(
            f"The fixed steps pass over a part of u that reaches {float(missed):.0%} of its peak, "
            "so the result may be far off. Take shorter steps, name the ends of a pulse in "
            "jump_ts, or let the solver choose its steps."
        )
    return np.int8(1)
