"""The frequencies that `info` and `reduce` print unasked. Failing to find them is no error."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from .._errors import JaxmorError, TooLargeError
from .._modes.modes import wanted_modes
from .._modes.result import Modes, in_digits
from .._modes.undamped import is_reciprocal
from .._modes.wanted import Wanted
from .._reduction.result import Reduction
from .._systems.band import Band, band_in_words
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.split import parts
from .files import say

_MOST_FOR_POLES = 600  # DOFs; beyond, the poles take too long for a table that nobody asked for
_MOST_ROWS, _MOST_ROWS_IN_A_BAND = 10, 20  # a table that fits a screen
_NEAR = 0.05  # of a frequency, for a reduced mode to stand beside it
_COST_UNITS = 2**30  # whole ones, to which the costs of pairing are rounded; their sums stay exact


class Pair(NamedTuple):
    full: float | None
    reduced: float | None


def cause_of(error: Exception) -> str:
    """Its first sentence. What follows is advice for the library."""
    return re.split(r"\. |; ", str(error))[0].rstrip(".") or "There is not enough memory"


def elastic_modes(system: SecondOrderSystem, count: int, band: Band | None) -> Modes | None:
    """The lowest, with room for `count` beside the rigid-body modes that the system knows of."""
    system = replace(system, B=None, C=None, Cv=None, Ca=None, X0=None, V0=None)
    wanted = Wanted(count + (system.rigid_modes or 0), band)
    try:
        if system.order > _MOST_FOR_POLES and not is_reciprocal(system):
            raise TooLargeError("M, D or K is not symmetric, which makes them slow to find")
        return wanted_modes(system, wanted)
    except (JaxmorError, MemoryError) as error:
        say(f"no frequencies: {cause_of(error)}.")
        return None


def paired_frequencies(system: SecondOrderSystem, reduction: Reduction) -> list[Pair]:
    """The lowest elastic modes of both. Of a split model, those of its first part that has any."""
    model, band = next((p for p in parts(reduction.model) if p.order), None), reduction.band_hz
    if model is None:
        return []
    rows = _MOST_ROWS if band is None else _MOST_ROWS_IN_A_BAND
    full = elastic_modes(system, rows + (model.rigid_modes or 0), band)
    reduced = None if full is None else elastic_modes(model, 2 * model.order, None)
    if full is None or reduced is None:
        return []
    ours, theirs = (np.asarray(each.frequencies_hz) for each in (full, reduced))
    ours, swings = ours[ours > 0][:rows], np.asarray(reduced.damping_ratios)[theirs > 0] < 1
    theirs = theirs[theirs > 0]
    partners = _partners(ours, theirs)
    pairs = [
        Pair(f, float(theirs[partners[i]]) if i in partners else None)
        for i, f in enumerate(ours.tolist())
    ]
    # A reduced mode that the full model lacks matters as much as one that was left out.
    low, high = band or (0, np.inf)
    high = ours[-1] if len(ours) == rows else high
    strays = swings & (theirs >= low) & (theirs <= high)
    strays[list(partners.values())] = False
    pairs += [Pair(None, f) for f in theirs[strays].tolist()]
    return sorted(pairs, key=lambda pair: pair.full or pair.reduced or 0)


def frequency_table(pairs: list[Pair], reduction: Reduction) -> str:
    def row(full: float | None, reduced: float | None) -> str:
        cells = ("-" if f is None else in_digits(f) for f in (full, reduced))
        change = f"{reduced / full - 1:>+12.1e}" if full and reduced else ""
        return "  " + "".join(f"{cell:>12}" for cell in cells) + change

    where = "" if reduction.band_hz is None else f" {band_in_words(reduction.band_hz)}"
    channel = next(name for name, part in parts(reduction.model)._asdict().items() if part.order)
    whose = f"the {channel} channel's model" if reduction.method == "Split" else "the reduced model"
    lines = [
        f"The lowest frequencies{where}, beside the nearest of {whose}",
        f"  {'full (Hz)':>12}{'reduced':>12}{'relative':>12}",
        *(row(*pair) for pair in pairs),
    ]
    if any(None in pair for pair in pairs):
        lines.append(
            f"  A dash: none within {_NEAR:.0%}. A reduction leaves out what its ports hardly see."
        )
    return "\n".join(lines)


def _partners(full: Float[np.ndarray, " a"], reduced: Float[np.ndarray, " b"]) -> dict[int, int]:
    """One to one, so that a repeated frequency needs two. An exact match is not given up."""
    gaps = abs(reduced / full[:, None] - 1)
    # scipy.optimize does this too, but takes a tenth of the run to import. Whole numbers keep
    # rounding from making this search circle, and a zero would be no edge.
    costs = 1 + np.round(_COST_UNITS * np.sqrt(np.minimum(gaps, _NEAR)))
    rows, columns = min_weight_full_bipartite_matching(csr_array(costs))
    return {int(i): int(j) for i, j in zip(rows, columns, strict=True) if gaps[i, j] < _NEAR}
