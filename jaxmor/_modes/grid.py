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
_Poles = Complex[np.ndarray, " poles"]


def frequency_grid(systems: list[SecondOrderSystem], band: Band | None) -> Float[np.ndarray, " k"]:
    """For a full system and perhaps a reduced one: over the band, or else around the poles."""
    count = 400 if systems[0].order <= 10_000 else 60  # each point costs a factorisation
    low, high = angular_edges(band)
    poles = _poles(systems, band if high < np.inf else None, count // 2)
    sizes = abs(poles[poles != 0]) if poles.any() else np.array([1.0 if high == np.inf else high])
    if high == np.inf:
        high = max(min(5 * sizes.max(), 1e7 * sizes.min()), 10 * low)
    low = low or min(sizes.min() / 5, high / 10)
    peaks = np.imag(poles)[np.imag(poles) > 10 * abs(np.real(poles))]
    peaks = peaks[(peaks > low) & (peaks < high)][: count // 2]
    return np.unique(np.r_[np.geomspace(low, high, count), peaks])


def _poles(systems: list[SecondOrderSystem], band: Band | None, most: int) -> _Poles:
    """Without those of rigid-body modes."""
    full, smallest = systems[0], min(systems, key=lambda system: system.order)
    source = full if full.order <= _ALL_POLES_UP_TO else smallest
    if band is not None and source.order > _ALL_POLES_UP_TO:
        return _undamped(source, band, most)
    if source.order > 10 * _ALL_POLES_UP_TO:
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
