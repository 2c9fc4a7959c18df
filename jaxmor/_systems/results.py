"""Failures as named values."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Int

from .._errors import DIGITS_HINT
from .._jax import concrete
from .._jax.matrices import to_device
from .defects import DEFECT_ERRORS, Defect


def _said(defect: Defect) -> str:
    return str(DEFECT_ERRORS[defect - 1])


class RESULTS(eqx.Enumeration):
    """Why a call with `throw=False` failed, as in lineax and diffrax.

    `red.result == RESULTS.successful` is a boolean array, in traced code and for a batch too.
    `RESULTS[red.result]` is the message, with the cause and the next step.
    """

    successful = ""
    nonfinite_entries = "A matrix has NaN or infinite entries. Check the code that made it."
    singular_m = _said(Defect.SINGULAR_M)
    feedthrough = _said(Defect.FEEDTHROUGH)
    not_rigid = _said(Defect.NOT_RIGID)
    singular_k = _said(Defect.SINGULAR_K)
    no_damping = _said(Defect.NO_DAMPING)
    not_symmetric = _said(Defect.NOT_SYMMETRIC)
    not_modal = _said(Defect.NOT_MODAL)
    inseparable = _said(Defect.INSEPARABLE)
    too_many_kept = _said(Defect.TOO_MANY_KEPT)
    not_converged = _said(Defect.NOT_CONVERGED)
    opposite_sign = _said(Defect.OPPOSITE_SIGN)
    stiff_or_unstable = _said(Defect.STIFF_OR_UNSTABLE)
    unstable = _said(Defect.UNSTABLE)
    undamped_mode = _said(Defect.UNDAMPED_MODE)
    out_of_range = _said(Defect.OUT_OF_RANGE)
    inaccurate = _said(Defect.INACCURATE)
    foreign_gramians = _said(Defect.FOREIGN_GRAMIANS)
    invalid_argument = _said(Defect.INVALID_ARGUMENT)

    unstable_reduced_model = (
        "The reduced model is unstable: second-order balanced truncation does not keep stability. "
        'Use formula="state", which is always stable; or formula="best", if you did not, which '
        "takes the best stable one of the others; or another order."
    )
    static_gain_out_of_reach = (
        'At this order formula="state" keeps too little of some input to make its static gain '
        'exact. Raise the order, or take formula="best".'
    )
    order_below_kept_modes = (
        "The modes that are kept exactly take more coordinates than the order has. Raise it; "
        "outside jit and vmap this error gives the number."
    )
    stability_assumed = (
        "The full model's stability was assumed. The errors hold only if it is stable."
    )
    unrecorded = "The reduction failed, and its file does not say why. Reduce the system again."

    nonfinite_input = "u(t) is NaN or infinite at some times in the span of ts. Check its formula."
    max_steps_reached = (
        "The simulation ran out of steps. Raise max_steps or rtol, simulate a shorter time, or "
        "simulate a reduced model."
    )
    diverged = (
        "The simulation failed: the motion overflowed, or no step was short enough. Check that "
        "the system is stable (see its .poles()), that u stays finite, that every motion meets "
        "a mass, a damper or a spring, and that no stiffness is so large that rounding swamps "
        f"the rest. If an export has rounded a singular M, {DIGITS_HINT}."
    )
    limited_by_rounding = (
        "Rounding limits the simulation, whose values are kept. Remove the fastest motions: reduce "
        "the model, take out very short elements, or replace penalties by constraints."
    )
    input_missed = (
        "The fixed steps pass over a part of u, so the values, which are kept, may be far off. "
        "Take shorter steps, name the ends of a pulse in jump_ts, or let the solver choose its "
        "steps."
    )


# The members are declared as strings, and become pytrees.
Named: Any = RESULTS

_OF_DEFECTS = [
    "nonfinite_entries" if defect.name.startswith("NONFINITE") else defect.name.lower()
    for defect in Defect
]
DEFECT_RESULTS = tuple(getattr(RESULTS, name) for name in _OF_DEFECTS)  # as DEFECT_ERRORS
# What a reduction's can be. Files hold these names, so they must stay.
SAVED_RESULTS = (
    *_OF_DEFECTS,
    "unstable_reduced_model",
    "static_gain_out_of_reach",
    "order_below_kept_modes",
    "stability_assumed",
    "unrecorded",
)


def result_of(
    status: Int[ArrayLike, "..."], failures: Sequence[Any], assumed: bool = False
) -> RESULTS:
    """`failures[status - 1]`, or success for zero: the twin of `raise_one_of`.

    Success falls short of its name if stability is only `assumed`.
    """

    def chosen(*codes: np.ndarray) -> jax.Array:
        if (known := concrete(status)) is None:
            return jnp.asarray(codes)[status]
        return to_device(np.array(codes)[np.asarray(known)])

    return jax.tree.map(chosen, Named.stability_assumed if assumed else Named.successful, *failures)
