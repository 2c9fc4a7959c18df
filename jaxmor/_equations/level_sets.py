"""The highest peaks of a gain over frequency, by level sets, on the host.

A level is a singular value of the response at ω exactly if iω is an eigenvalue of a Hamiltonian
matrix (Boyd and Balakrishnan; Bruinsma and Steinbuch). So wherever the gain exceeds the level, it
does so between two such frequencies. Rounding hides which eigenvalues are imaginary, so the gain is
tested at and between the imaginary parts of all of them.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from .cascade import Cascade, gains_at, joined, section_poles
from .local_peaks import local_peaks

_LEVEL_ABOVE = 1 + 1e-9  # the peak's relative accuracy; any closer, rounding would cross the level
_MOST_LEVELS = 30  # a backstop: the levels converge quadratically
_SAME_FREQUENCY = 1e-4  # of the distance to the nearest pole, over which the gain hardly changes
# The first guesses reach this factor past the poles, and are dense enough for broad humps.
_PAST_POLES, _PER_DECADE = 4, 8

Frequencies = Float[np.ndarray, " frequencies"]
Poles = Complex[np.ndarray, " N"]


class Peak(NamedTuple):
    """A local maximum of the gain."""

    height: float
    frequency: float
    width: float  # the distance to the nearest pole, over which the response changes


def highest_peaks(cascade: Cascade) -> list[Peak]:
    """The highest first; none if the response is zero. LinAlgError if the levels do not settle."""
    if not any(section.C.any() for section in cascade):
        return []
    poles = section_poles(cascade)
    tested = _first_guesses(poles)
    peaks = _local_peaks(cascade, poles, tested)
    for _ in range(_MOST_LEVELS):
        level = _LEVEL_ABOVE * peaks[0].height
        crossings = _possible_crossings(cascade, poles, level)
        between = (crossings[1:] + crossings[:-1]) / 2
        tested = np.concatenate([tested, crossings, between, [peak.frequency for peak in peaks]])
        peaks = _local_peaks(cascade, poles, tested)
        if peaks[0].height <= level:
            return peaks
    raise np.linalg.LinAlgError("The level sets did not settle.")


def rough_peaks(cascade: Cascade) -> list[Peak]:
    """With no level sets: about the highest peak, and the one that rounding moves the most."""
    if not cascade:
        return []
    poles = section_poles(cascade)
    tested = _first_guesses(poles)
    gains, widths = gains_at(cascade, tested), _widths(poles, tested)
    chosen = sorted({np.argmax(gains), np.argmax(gains * (1 + tested / widths))})
    return [Peak(gains[index], tested[index], widths[index]) for index in chosen]


def _first_guesses(poles: Poles) -> Frequencies:
    """They only save levels: with good ones, the first level is the last."""
    low, high = abs(poles).min() / _PAST_POLES, _PAST_POLES * abs(poles).max()
    spread = np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low)))
    flanks = abs(np.imag(poles)) + np.outer([-1, 0, 1], np.real(poles))
    return np.unique(np.concatenate([[0], spread, abs(flanks).ravel()]))


def _possible_crossings(cascade: Cascade, poles: Poles, level: float) -> Frequencies:
    """Sorted frequencies, among which are all at which a singular value equals the level."""
    A, B, C = joined(cascade)
    hamiltonian = np.block([[A, B @ B.T], [-(C / level).T @ (C / level), -A.T]])
    # The QR algorithm resolves the slow poles of a stiff model best if the fast ones come first.
    order = np.argsort(-np.tile(abs(poles), 2), kind="stable")
    values = scipy.linalg.eigvals(hamiltonian[np.ix_(order, order)], overwrite_a=True)
    return np.unique(abs(np.imag(values)))


def _local_peaks(cascade: Cascade, poles: Poles, tested: Frequencies) -> list[Peak]:
    """Those that the tested frequencies show, the highest first."""
    tested = np.unique(tested)
    # Between near twins, rounding would decide on which side the peak lies.
    tested = tested[np.diff(tested, prepend=-np.inf) > _SAME_FREQUENCY * _widths(poles, tested)]
    found = local_peaks(partial(gains_at, cascade), np.append(tested, 2 * tested[-1]))
    widths = _widths(poles, found)
    found = np.where(found > _SAME_FREQUENCY * widths, found, 0)
    return sorted(map(Peak, gains_at(cascade, found), found, widths), reverse=True)


def _widths(poles: Poles, frequencies: Frequencies) -> Frequencies:
    return np.array([abs(poles - 1j * frequency).min() for frequency in frequencies])
