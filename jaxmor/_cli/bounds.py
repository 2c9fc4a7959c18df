"""The bounds that `jaxmor simulate --compare` computes from the two models."""

from typing import Any, NamedTuple

import numpy as np

from .._core.krylov.solver import Krylov
from .._core.solver_choice import krylov_if_large
from .._errors import JaxmorError, TooLargeError
from .._reduction.bound import bound, excitation
from .._reduction.comparison import Comparison
from .._reduction.hinf import steady_error
from .._systems.band import Band, band_in_words
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.split import System, as_single, each_part, parts
from .files import say
from .frequencies import cause_of

_MOST_DOFS = 1000  # of dense work that nobody asked for by name
_SAME_BOUND = 1e-3  # relative: about the last of the four digits that are printed


class InputSize(NamedTuple):
    """Of the input up to the end, after which it has no say."""

    area: float  # a bound on the integral of |u|
    l2: float
    frequency_hz: float | None = None  # of a sine; 0 for a step


def coverage(band: Band | None) -> str:
    """What a line says of a bound that does not hold for the whole error."""
    return "" if band is None else f"; only for the part of the error {band_in_words(band)}"


def report_bounds(
    system: System,
    model: System,
    size: InputSize,
    amplitudes: np.ndarray,
    initial: dict[str, Any],
    reported: float | None,
    keep_unstable: bool,
    band: Band | None,
) -> float | None:
    """The least bound. It is printed unless already `reported`, and so is any steady error."""
    least = reported
    try:
        system, model = as_single(_with_initial(system, initial)), _with_initial(model, initial)
        solver = _affordable_solver(system, model, band)
        say("bounding the error")
        comparison = Comparison.of(system, model, solver, True, keep_unstable, band)
        h2 = comparison.checked(comparison.h2)
        found = {"the H2 errors": bound(h2, excitation(system, size.area, **initial))}
        if size.l2:
            errors = comparison.checked(h2._replace(input=comparison.gain(0)))
            found["the L2 norm of u"] = bound(errors, excitation(system, size.l2, **initial))
        value, source = min((float(value), source) for source, value in found.items())
        if reported is None or not np.isclose(value, reported, _SAME_BOUND, 0):
            least = value
            source = f"{'estimated ' * (solver is not None)}from {source}"
            say(f"bound    {value:.3e}, {source}{coverage(band)}")
        low, high = band or (0, np.inf)
        if size.frequency_hz is not None and low <= size.frequency_hz <= high:
            steady = steady_error(
                system,
                model,
                amplitudes,
                size.frequency_hz,
                solver=solver,
                keep_unstable=keep_unstable,
                band_hz=band,
            )
            say(f"steady   {steady:.3e}, the largest error once the transients have died")
    except (JaxmorError, MemoryError) as error:
        say(f"no further bound: {cause_of(error)}.")  # the simulation has succeeded
    return least


def _with_initial(system: System, initial: dict[str, Any]) -> System:
    """Without the X0 or V0 that is not used, which the two models need not share."""
    unused = [name for name, size in (("X0", "z0"), ("V0", "w0")) if initial[size] is None]
    return each_part(lambda part: replace(part, **dict.fromkeys(unused)), system)


def _affordable_solver(
    system: SecondOrderSystem, model: System, band: Band | None
) -> Krylov | None:
    sparse = krylov_if_large(system, None, band) is not None
    dense = [*parts(model)] if sparse else [*parts(model), system]
    if (dofs := max(part.order for part in dense)) > _MOST_DOFS:
        raise TooLargeError(
            f"It is slow for {dofs} dense degrees of freedom, and is left to jm.l2_bound and "
            "jm.steady_error."
        )
    return Krylov(max_size=_MOST_DOFS) if sparse else None
