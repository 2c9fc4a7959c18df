"""Angular frequencies at which to draw a response: a logarithmic grid that hits the sharp peaks."""

import contextlib

import numpy as np
from jaxtyping import Complex, Float

from .._errors import ArgumentError, ModelError
from .._structure.eliminate import eliminated
from .._structure.slow_group import slow_group
from .._systems.band import Band, angular_edges
from .._systems.second_order import SecondOrderSystem, replace
from .modes import wanted_modes
from .undamped import is_reciprocal
from .wanted import Wanted

_ALL_POLES_UP_TO = 300  # DOFs; beyond that the frequencies come from the reduced model
_REFUSED_BEYOND = 10  # times as many DOFs, where the dense poles cost too much for a picture
# Each point costs a factorisation, so a model beyond this many DOFs gets the coarse grid.
_POINTS, _FEW_POINTS, _COARSE_BEYOND = 400, 60, 10_000
_OVERHANG = 5  # the factor by which the grid passes the extreme poles, to show the asymptotes
_LEAST_SPAN, _MOST_SPAN = 10, 1e7  # from one to seven decades stay legible
_SHARP = 10  # frequency over decay rate: a peak with less than 10% damping gets its own point
_Poles = Complex[np.ndarray, " poles"]


def frequency_grid(systems: list[SecondOrderSystem], band: Band | None) -> Float[np.ndarray, " k"]:
    """For a full system and perhaps a reduced one: over the band, or else around the poles."""
    count = _POINTS if systems[0].order <= _COARSE_BEYOND else _FEW_POINTS
    low, high = angular_edges(band)
    poles = _poles(systems, band if high < np.inf else None, count // 2)
    sizes = abs(poles[poles != 0]) if poles.any() else np.array([1.0 if high == np.inf else high])
    if high == np.inf:
        high = max(min(_OVERHANG * sizes.max(), _MOST_SPAN * sizes.min()), _LEAST_SPAN * low)
    low = low or min(sizes.min() / _OVERHANG, high / _LEAST_SPAN)
    peaks = np.imag(poles)[np.imag(poles) > _SHARP * abs(np.real(poles))]
    peaks = peaks[(peaks > low) & (peaks < high)][: count // 2]
    return np.unique(np.r_[np.geomspace(low, high, count), peaks])


def _poles(systems: list[SecondOrderSystem], band: Band | None, most: int) -> _Poles:
    """Without those of rigid-body modes."""
    full, smallest = systems[0], min(systems, key=lambda system: system.order)
    source = full if full.order <= _ALL_POLES_UP_TO else smallest
    if band is not None and source.order > _ALL_POLES_UP_TO:
        return _undamped(source, band, most)
    if source.order > _REFUSED_BEYOND * _ALL_POLES_UP_TO:
        raise ArgumentError(
            "For a system this large give the frequencies w, a band_hz, or a reduced model."
        )
    poles = np.asarray(source.poles())
    poles = poles[np.isfinite(poles)]  # a support held by a penalty has none to draw
    rigid = (
        max(system.rigid_modes or 0 for system in systems)
        or slow_group(eliminated(source, free_vibration=True).system).rigid
    )
    return poles[np.argsort(np.argsort(abs(poles))) >= 2 * rigid]


def _undamped(system: SecondOrderSystem, band: Band, most: int) -> _Poles:
    """Those that a large structure would have without damping. Another model gets a plain grid."""
    undamped = replace(system, D=0 * system.K, B=None, C=None, Cv=None, Ca=None)
    if is_reciprocal(undamped):
        with contextlib.suppress(ModelError):
            hertz = wanted_modes(undamped, Wanted(most, band)).frequencies_hz
            return 2j * np.pi * np.asarray(hertz)
    return np.zeros(0, complex)
