"""The gain of one channel of a system, or of a difference of two, on the host and in float64.

Level sets on the first-order forms say where the peaks are. Those forms have been rounded, and
perhaps compressed, so the highest peaks are then refined on the user's own matrices.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # whose `optimize` loads on first use
from jaxtyping import Complex, Float, Inexact

from .._equations.cascade import Triple, cascade_of, gains_at
from .._equations.level_sets import Peak, highest_peaks, rough_peaks
from .._equations.local_peaks import KEPT_SHARE
from .._sparse.harmonic import HarmonicPencil
from .._sparse.units import HostMatrix

SIGNS = 1, -1  # of the system and of the model
_MOST_PEAKS = 8  # each costs several factorisations; those left over count in the error estimate
_ALWAYS_REFINED = 0.99  # of the highest peak so far, in case the error estimate is too low
_RESOLVED = 1e-3  # the share by which a norm may be overstated; an error may be by any
# A difference between the forms and the true gain is seen at few frequencies, and an H2 error only
# suggests that of a peak. These are the margins on the two.
_SEEN_MARGIN, _LOST_MARGIN = 2, 4
_UNSEEN = 1e-10  # of the terms of an output: what rounding in the entries may leave as they cancel
_FLAT = 1e-11  # the relative change of the gain over a peak's width that the solves still resolve
# The search for a bracket. It shrinks faster than it grows, so that it settles.
_MOST_STEPS, _GROWTH, _SHRINKAGE = 40, 4, 8
# Relative falls of the gain, both far above its rounding: one that shows a step over a valley, and
# one for which the refined peak is given up.
_VALLEY, _WORSE = 1e-6, 1e-8


class HostChannel(NamedTuple):
    """A system with one channel. Of B, X0 and V0, two are zero."""

    matrices: Sequence[HostMatrix]
    C: Float[np.ndarray, "outputs n"]
    Cv: Float[np.ndarray, "outputs n"]
    drives: Float[np.ndarray, "3 n columns"]


class Gain(NamedTuple):
    """The value is Re(left · G(iω) right), and the vectors are all that its derivative needs."""

    value: Float[np.ndarray, ""]
    frequency: Float[np.ndarray, ""]
    left: Inexact[np.ndarray, " outputs"]
    right: Inexact[np.ndarray, " columns"]
    states: list[Complex[np.ndarray, " n"]]  # each system's response to `right`
    adjoints: list[Complex[np.ndarray, " n"]]  # and that of its transpose to `left`


def highest_gain(channels: Sequence[HostChannel], forms: Sequence[Triple], lost: float) -> Gain:
    """The H∞ norm. `lost` is the relative error of the system's form, if that is compressed."""
    signed = [form._replace(C=sign * form.C) for sign, form in zip(SIGNS, forms, strict=False)]
    cascade = cascade_of(signed)
    peaks = highest_peaks(cascade) or [Peak(0.0, 0.0, 1.0)]
    refined, unrefined = [], KEPT_SHARE * peaks[0].height
    error_estimate = lost * peaks[0].height  # of the forms' gain against the true one
    # A model can match a flaw of the system's form. That would show at the system's own peaks.
    for own in rough_peaks(cascade_of(forms[:1])) if len(forms) > 1 and cascade else []:
        true = _gain_and_slope(channels, own.frequency)[0].value
        expected = gains_at(cascade, np.array(own.frequency))
        error_estimate = max(error_estimate, lost * own.height, _SEEN_MARGIN * abs(true - expected))
        if true > peaks[0].height:
            refined.append(_refined_peak(channels, own))
    for peak in peaks:
        highest = max((gain.value for gain in refined), default=0.0)
        if len(refined) >= _MOST_PEAKS or peak.height + error_estimate < _ALWAYS_REFINED * highest:
            unrefined = max(unrefined, peak.height)
            break
        refined.append(_refined_peak(channels, peak))
        error_estimate = max(error_estimate, _SEEN_MARGIN * abs(refined[-1].value - peak.height))
    best = max(refined, key=lambda gain: float(gain.value))
    uncertain = unrefined + error_estimate > (1 + _RESOLVED + _LOST_MARGIN * lost) * best.value
    if len(forms) == 1 and uncertain and best.value > _rounding_floor(channels[0], best):
        raise np.linalg.LinAlgError("rounding could hide a higher peak")
    # A peak that the forms could hide counts as found, so that no result is a false zero.
    return best._replace(value=np.maximum(best.value, unrefined + error_estimate))


def steady_gain(channels: Sequence[HostChannel], frequency: float) -> Gain:
    """The largest singular value; for one column, the farthest that the outputs get in a period."""
    return _gain_and_slope(channels, frequency, in_time=channels[0].drives.shape[2] == 1)[0]


def _rounding_floor(channel: HostChannel, gain: Gain) -> float:
    """What a channel that no output sees may still show."""
    weights = abs(gain.left) @ (abs(channel.C) + gain.frequency * abs(channel.Cv))
    return _UNSEEN * float(weights @ abs(gain.states[0]))


def _refined_peak(channels: Sequence[HostChannel], peak: Peak) -> Gain:
    """By the root of the slope. Values alone would place the top too roughly for a derivative."""
    at = functools.cache(functools.partial(_gain_and_slope, channels))
    here = peak.frequency
    first, slope = at(here)
    if here == 0 or abs(slope) * peak.width <= _FLAT * first.value or first.value == 0:
        return first
    least = max(_FLAT * peak.width, 2 * np.spacing(here))
    # Twice the distance to the top, if it is as round as a lone resonance.
    step = np.clip(2 * abs(slope) * peak.width / first.value * peak.width, least, peak.width / 2)
    for _ in range(_MOST_STEPS):
        there = max(here + np.sign(slope) * step, 0.0)
        if there > 0 and at(there)[1] * slope <= 0:
            here = scipy.optimize.brentq(lambda w: at(w)[1], here, there, xtol=least, disp=False)
            break
        if at(there)[0].value < (1 - _VALLEY) * at(here)[0].value:
            step /= _SHRINKAGE
            continue
        here, step = there, _GROWTH * step
        if here == 0:
            break
    top = at(here)[0]
    return top if top.value >= (1 - _WORSE) * first.value else first


def _gain_and_slope(
    channels: Sequence[HostChannel], frequency: float, in_time: bool = False
) -> tuple[Gain, float]:
    s, solved, response = 1j * frequency, [], 0
    for sign, (matrices, C, Cv, drives) in zip(SIGNS, channels, strict=False):
        pencil = HarmonicPencil(matrices, frequency)
        x = pencil.solve(*drives)
        response = response + sign * (C @ x + Cv @ (s * x - drives[1]))
        solved.append((sign, pencil, x))
    response = np.asarray(response)
    if in_time:  # the outputs run round an ellipse
        U, values, Vh = np.linalg.svd(np.hstack([np.real(response), np.imag(response)]), False)
        right = Vh[:1] @ np.array([1, -1j])
    else:
        U, values, Vh = np.linalg.svd(response, False)
        right = Vh[0].conj()
    left = U[:, 0].conj() * (values[0] > 0)  # zero has no direction, and gets no derivative

    states, adjoints, rate = [], [], 0j
    for (sign, pencil, x), (_, C, Cv, drives) in zip(solved, channels, strict=True):
        state, x0 = x @ right[:, None], drives[1] @ right[:, None]
        adjoint = pencil.solve_transposed((left @ C + s * (left @ Cv))[:, None])[:, 0]
        rate += sign * (left @ Cv @ state - adjoint @ pencil.rate(state, x0))[0]
        states.append(state[:, 0])
        adjoints.append(adjoint)
    return Gain(values[0], np.asarray(frequency), left, right, states, adjoints), -rate.imag
