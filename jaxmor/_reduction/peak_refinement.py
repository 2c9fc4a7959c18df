"""The gain of one channel of a system, or of a difference of two, on the host and in float64.

Level sets on the first-order forms say where the peaks are. Those forms have been rounded, and
perhaps compressed, so the highest peaks are then climbed on the user's own matrices.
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
_MOST_CLIMBS = 8
_ALWAYS_CLIMBED = 0.99  # of the highest peak so far
_MOST_STRIDES = 40
_RESOLVED = 1e-3  # the share by which a norm may be overstated; an error may be by any
_FLAT = 1e-11  # the relative change of the gain over a peak's width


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
    climbed, unclimbed = [], KEPT_SHARE * peaks[0].height
    doubt = lost * peaks[0].height  # how far the forms' gain may be from the true one
    # A model can match a flaw of the system's form. That would show at the system's own peaks.
    for own in rough_peaks(cascade_of(forms[:1])) if len(forms) > 1 and cascade else []:
        true = _gain_and_slope(channels, own.frequency)[0].value
        expected = gains_at(cascade, np.array(own.frequency))
        doubt = max(doubt, lost * own.height, 2 * abs(true - expected))
        if true > peaks[0].height:
            climbed.append(_climb(channels, own))
    for peak in peaks:
        highest = max((gain.value for gain in climbed), default=0.0)
        if len(climbed) >= _MOST_CLIMBS or peak.height + doubt < _ALWAYS_CLIMBED * highest:
            unclimbed = max(unclimbed, peak.height)
            break
        climbed.append(_climb(channels, peak))
        doubt = max(doubt, 2 * abs(climbed[-1].value - peak.height))
    best = max(climbed, key=lambda gain: float(gain.value))
    uncertain = unclimbed + doubt > (1 + _RESOLVED + 4 * lost) * best.value
    if len(forms) == 1 and uncertain and best.value > _mere_rounding(channels[0], best):
        raise np.linalg.LinAlgError("rounding could hide a higher peak")
    # A peak that the doubt could hide counts as found, so that no result is a false zero.
    return best._replace(value=np.maximum(best.value, unclimbed + doubt))


def steady_gain(channels: Sequence[HostChannel], frequency: float) -> Gain:
    """The largest singular value; for one column, the farthest that the outputs get in a period."""
    return _gain_and_slope(channels, frequency, in_time=channels[0].drives.shape[2] == 1)[0]


def _mere_rounding(channel: HostChannel, gain: Gain) -> float:
    """What a channel that no output sees may still show."""
    weights = abs(gain.left) @ (abs(channel.C) + gain.frequency * abs(channel.Cv))
    return 1e-10 * float(weights @ abs(gain.states[0]))


def _climb(channels: Sequence[HostChannel], peak: Peak) -> Gain:
    """By the root of the slope. Values alone would place the top too roughly for a derivative."""
    at = functools.cache(functools.partial(_gain_and_slope, channels))
    here = peak.frequency
    start, slope = at(here)
    if here == 0 or abs(slope) * peak.width <= _FLAT * start.value or start.value == 0:
        return start
    least = max(_FLAT * peak.width, 2 * np.spacing(here))
    # Twice the distance to the top, if it is as round as a lone resonance.
    stride = np.clip(2 * abs(slope) * peak.width / start.value * peak.width, least, peak.width / 2)
    for _ in range(_MOST_STRIDES):
        there = max(here + np.sign(slope) * stride, 0.0)
        if there > 0 and at(there)[1] * slope <= 0:
            here = scipy.optimize.brentq(lambda w: at(w)[1], here, there, xtol=least, disp=False)
            break
        if at(there)[0].value < (1 - 1e-6) * at(here)[0].value:  # over the top and a valley too
            stride /= 8
            continue
        here, stride = there, 4 * stride
        if here == 0:
            break
    top = at(here)[0]
    return top if top.value >= (1 - 1e-8) * start.value else start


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
        state, start = x @ right[:, None], drives[1] @ right[:, None]
        adjoint = pencil.solve_transposed((left @ C + s * (left @ Cv))[:, None])[:, 0]
        rate += sign * (left @ Cv @ state - adjoint @ pencil.rate(state, start))[0]
        states.append(state[:, 0])
        adjoints.append(adjoint)
    return Gain(values[0], np.asarray(frequency), left, right, states, adjoints), -rate.imag
