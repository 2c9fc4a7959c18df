"""Which blocks of the Gramians are balanced, and how the bases come of that: one class a file."""

from ..._errors import ArgumentError
from . import fv, p, pv, pv_plain, state, v, vp
from .abstract import AbstractFormula

# Saved reductions hold indices into this list: add to its end only.
FORMULAS: list[AbstractFormula] = [
    pv.PositionVelocity(),
    pv_plain.PlainPositionVelocity(),
    p.Position(),
    v.Velocity(),
    vp.VelocityPosition(),
    fv.FreeVelocity(),
    state.State(),
]
NAMES = tuple(formula.name for formula in FORMULAS)
TRIED_BY_BEST = tuple(formula.name for formula in FORMULAS if not formula.first_order)


def named_formula(name: str) -> AbstractFormula:
    """The first formula stands in for "best" until that has been chosen."""
    return FORMULAS[0 if name == "best" else NAMES.index(name)]


def checked_formula(name: str) -> str:
    if name not in (*NAMES, "best"):
        raise ArgumentError(f"formula must be one of {(*NAMES, 'best')}, got {name!r}.")
    return name
