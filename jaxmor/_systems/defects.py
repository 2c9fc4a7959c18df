"""Why a model cannot be reduced: codes that compiled code can return, and their messages."""

import enum
import functools
from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .._errors import (
    COUNT_HINT,
    DIGITS_HINT,
    KEEP_HINT,
    NOT_CONVERGED,
    STRUCTURE_HINT,
    ArgumentError,
    JaxmorError,
    ModelError,
    SolverError,
    UnstableError,
)

_NO_DEFECT = 255  # above every code, so that it loses each minimum


class Defect(enum.IntEnum):
    """In the order of blame: a model is reported by the first defect it has."""

    INVALID_ARGUMENT = enum.auto()
    FOREIGN_GRAMIANS = enum.auto()
    NONFINITE_M = enum.auto()
    NONFINITE_K = enum.auto()
    NONFINITE_D = enum.auto()
    NONFINITE_B = enum.auto()
    NONFINITE_C = enum.auto()
    NONFINITE_Cv = enum.auto()
    NONFINITE_Ca = enum.auto()
    NONFINITE_X0 = enum.auto()
    NONFINITE_V0 = enum.auto()
    SINGULAR_M = enum.auto()
    FEEDTHROUGH = enum.auto()
    NOT_RIGID = enum.auto()
    SINGULAR_K = enum.auto()
    NO_DAMPING = enum.auto()
    NOT_SYMMETRIC = enum.auto()
    NOT_MODAL = enum.auto()
    INSEPARABLE = enum.auto()
    TOO_MANY_KEPT = enum.auto()
    NOT_CONVERGED = enum.auto()
    OPPOSITE_SIGN = enum.auto()
    STIFF_OR_UNSTABLE = enum.auto()
    UNSTABLE = enum.auto()
    UNDAMPED_MODE = enum.auto()
    OUT_OF_RANGE = enum.auto()
    INACCURATE = enum.auto()


MOST_TRACED_POLES = 16  # that do not decay, beside the slow modes'; each widens every array

_LESS_STIFF = (
    "use float64, remove very short elements and near-rigid links, and give a moving support or a "
    "reaction force by a smaller penalty on K's diagonal."
)

_MESSAGES: dict[Defect, JaxmorError] = {
    Defect.INVALID_ARGUMENT: ArgumentError(
        "A traced argument is not finite, or not in its range. With throw=True the error names it."
    ),
    Defect.FOREIGN_GRAMIANS: ArgumentError(
        "These Gramians belong to another system: a matrix differs. Call jm.gramians on this one. "
        "Under jax.vmap a sweep over X0 or V0 shares the decomposition by itself."
    ),
    Defect.NONFINITE_D: ModelError(
        "D has NaN or infinite entries, as it does if a traced damping ratio is negative. Check "
        "the code that made it."
    ),
    Defect.SINGULAR_M: ModelError(
        "M is singular, and its massless motions could not be resolved. Under jit or vmap that "
        f"needs their structure: {STRUCTURE_HINT}. Else M is zero, or some motion meets no mass, "
        "damping or stiffness at all: check the export."
    ),
    Defect.FEEDTHROUGH: ModelError(
        "A force passes to an output at once, through a motion that has no mass, so the H2 norm "
        "is infinite. Damping in proportion to K delays it: add some, as in D = a * M + b * K, and "
        "read positions there, not velocities. Or give the frequencies that matter, as "
        "band_hz=(low, high) (--band LOW:HIGH), with known matrices and no dense solver."
    ),
    Defect.NOT_RIGID: ModelError(
        "rigid_modes does not fit K: so many modes are not far slower than the next, or one has no "
        "mass. Correct the count. If it is right, K is rounded too coarsely: export more digits."
    ),
    Defect.INSEPARABLE: SolverError(
        "The modes to keep could not be separated from the others: a pole of each kind nearly "
        "coincide. Change the damping a little."
    ),
    Defect.TOO_MANY_KEPT: UnstableError(
        f"Under jit or vmap, keep_unstable has room for {MOST_TRACED_POLES} poles that do not "
        "decay, and this system has more. Reduce it outside, or add damping."
    ),
    Defect.SINGULAR_K: UnstableError(
        "K is singular to working precision. If the structure is supported, the mesh is too fine "
        "for this precision: use float64, or fewer elements. If it has rigid-body modes, they "
        f"could not be counted: {COUNT_HINT}. Under jit or vmap they never can, unless you "
        f"{STRUCTURE_HINT}."
    ),
    Defect.NO_DAMPING: UnstableError(
        "D is zero: with no damping no motion decays. Add some: jm.ModalDamping(0.02) in place of "
        "D (load's damping_ratio=) gives every mode 2%, and D = a * M + b * K is Rayleigh's."
    ),
    Defect.NOT_SYMMETRIC: SolverError(
        "Modal needs symmetric M, D and K, with M positive definite, and these are not. "
        "Use BartelsStewart(), or leave the solver to jaxmor."
    ),
    Defect.NOT_MODAL: SolverError(
        "Modal needs a D that the undamped modes diagonalise, and this D couples them, as discrete "
        "dampers do. Use BartelsStewart(), or leave the solver to jaxmor. If a structure chose "
        "Modal, analyse a design that has these dampers."
    ),
    Defect.OUT_OF_RANGE: ModelError(
        "The squares of the response leave the range of this precision. Use float64, or choose "
        "units that bring B, C, X0 and V0 nearer to 1."
    ),
    Defect.NOT_CONVERGED: NOT_CONVERGED,
    Defect.OPPOSITE_SIGN: UnstableError(
        "The system is unstable, and D and K seem to have the opposite sign convention. jaxmor's "
        "is M x'' + D x' + K x = B u: if yours is M x'' = D x' + K x + B u, pass -D and -K."
    ),
    Defect.INACCURATE: SolverError(
        "The Gramians fail their check by the residual: rounding may have changed a norm by over "
        "half a percent. The model is too stiff or too lightly damped for this solver and "
        f"precision. Try another solver, or {_LESS_STIFF}"
    ),
    Defect.STIFF_OR_UNSTABLE: UnstableError(
        "The system seems to have a mode that D leaves undamped, or a pole in the right half "
        "plane, but it is so stiff that rounding may be the cause. Check D and K, and add damping "
        f"that reaches every mode, such as a * M + b * K. To keep a few such modes, {KEEP_HINT}; "
        f"for a free body, {COUNT_HINT}. Else try another solver, or {_LESS_STIFF}"
    ),
    Defect.UNSTABLE: UnstableError(
        "The system is unstable: it has a pole in the right half plane. See system.poles(), and "
        f"check D and K for negative damping or stiffness. To keep such modes, {KEEP_HINT}. If "
        f"the structure is free and rounding is the cause, {COUNT_HINT}. If an export has rounded "
        f"the matrices, {DIGITS_HINT}."
    ),
    Defect.UNDAMPED_MODE: UnstableError(
        "The system has a mode that D leaves undamped, to working precision. See system.poles(), "
        "and add damping that reaches every mode, such as a * M + b * K. To keep it as it is, "
        f"{KEEP_HINT}. If it is a rigid-body mode, {COUNT_HINT}. In float32 a ratio below 0.03% "
        "can pass for none: use float64."
    ),
}

# The error of code c is DEFECT_ERRORS[c - 1], as `raise_one_of` takes them.
DEFECT_ERRORS = tuple(
    _MESSAGES.get(defect)
    or ModelError(
        f"{defect.name.removeprefix('NONFINITE_')} has NaN or infinite entries. "
        "Check the code that made it."
    )
    for defect in Defect
)


def refusal(defect: Defect, detail: str = "") -> JaxmorError:
    """The error that every route gives for `defect`, with `detail` between cause and remedy."""
    error = DEFECT_ERRORS[defect - 1]
    cause, stop, remedy = str(error).partition(". ")
    return type(error)(" ".join(filter(None, (cause + stop.strip(), detail, remedy))))


def first_defect(found: Mapping[Defect, Bool[ArrayLike, ""]], *earlier: Array) -> Int[Array, ""]:
    """The code of the first defect among those found and the `earlier` codes; 0 for none."""
    codes = [*(jnp.where(has, code.value, 0) for code, has in found.items()), *earlier]
    first = functools.reduce(jnp.minimum, (jnp.where(code > 0, code, _NO_DEFECT) for code in codes))
    return (first % _NO_DEFECT).astype(jnp.int32)
