"""What a simulation says when it fails, or when its result may be inaccurate."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors import ArgumentError, JaxmorError, ModelError, SolverError
from .._jax import batch_max, concrete, on_host, raise_if, warn
from .._systems.results import RESULTS, Named, result_of
from .rounding import USELESS
from .run import Result

_MISSED_SHARE = 0.25  # a sine strays this far within a quarter of its period
UNQUANTIFIED = 0.1  # of the peak; a larger gap between two runs no longer measures the error
_SWAMPED = SolverError(
    f"Rounding changes this result by over {USELESS:.0%} of its peak. Use float64, or remove the "
    "fastest motions: reduce the model, take out very short elements, or replace penalties by "
    "constraints."
)


def failures(max_steps: int, own_solver: bool) -> list[JaxmorError]:
    """The errors, in the order of `Result.status`."""
    return [
        ArgumentError(RESULTS[Named.nonfinite_input]),
        ModelError(
            "M is singular, and simulate must know that beforehand. Under jit or vmap, let the "
            "function close over M, or over the system, and not take it as an argument."
        ),
        SolverError(
            RESULTS[Named.max_steps_reached].replace(".", f" (max_steps={max_steps}).", 1)
            + own_solver * " A stiff model needs far fewer steps of the default solver."
        ),
        SolverError(
            RESULTS[Named.diverged] + own_solver * " A solver of your own may need smaller steps."
        ),
    ]


def named_result(result: Result, checks: list[Bool[Array, ""]]) -> RESULTS:
    """The first that applies: an invalid argument, one of `failures`, or a warning's cause."""
    named = (
        *(Named.invalid_argument, Named.nonfinite_input, Named.singular_m),
        *(Named.max_steps_reached, Named.diverged, Named.input_missed, Named.limited_by_rounding),
    )
    invalid = jnp.array(checks, bool).any()
    failed = [result.status == status for status in range(1, 5)]
    applies = jnp.stack([invalid, *failed, result.missed > _MISSED_SHARE, result.rounding > 0])
    return result_of(jnp.where(applies.any(), applies.argmax() + 1, 0), named)


def with_warnings(result: Result, throw: bool) -> Float[Array, "times values"]:
    """What was saved. Traced code must call the host to warn, so it does that only with `throw`."""
    if throw:
        result = raise_if(result, result.rounding > USELESS, _SWAMPED)
    known = concrete((result.rounding, result.missed))
    if known is not None:
        _warn(*map(np.asarray, known))
    if known is not None or not throw:
        return result.saved
    rounding, missed = map(batch_max, jax.lax.stop_gradient((result.rounding, result.missed)))
    one = jnp.ones((), jnp.int8)
    inaccurate = (rounding > 0) | (missed > _MISSED_SHARE)
    said = jax.lax.cond(inaccurate, partial(on_host, _warn, one), lambda *_: one, rounding, missed)
    return result.saved * said


def _warn(rounding: np.ndarray, missed: np.ndarray) -> np.int8:
    if rounding > 0:
        remedy = "Use float64, or remove" if rounding.dtype == np.float32 else "Remove"
        size = f"about {float(rounding):.0e} of the peak"
        size = size if rounding < UNQUANTIFIED else "as large as itself"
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
