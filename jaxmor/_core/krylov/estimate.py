"""How far two successive surrogates are apart, in H2 and over frequency."""

from typing import NamedTuple

import numpy as np

from ..._equations.band_rule import band_rule
from ..._equations.frequency_rule import frequency_rule
from .goal import Goal
from .scales import Scales
from .surrogate import Surrogate

# The share of a transfer function's scale that its evaluation may lose by cancellation.
_NOISE = 1e-13
# A penalty in B or C inflates that scale without cancelling, and would excuse any change at all.
# There no more than this share of a norm is put down to noise.
_PENALTY_NOISE = 1e-6
# Once changes stop shrinking, so many times that noise may be the cause: on a thin shell, rounding
# leaks bending into an output in the plane.
_STALLED = 1000
_CHUNK_ROWS = 1024  # frequencies times outputs at a time, to keep temporaries small
_NEAREST = 1e-14  # of a frequency: a pole's distance from it is known no better


class Change(NamedTuple):
    """The difference between a surrogate's transfer functions and those of the one before."""

    errors: np.ndarray  # its H2 norm in each channel
    norms: np.ndarray  # the H2 norm of each channel
    rounding: np.ndarray  # what rounding alone may do to each channel
    excess: float  # how many times larger it is than the tolerance allows
    worst: tuple[int, ...]  # the output and the column, of all channels', for which it is
    is_rounding: bool  # whether rounding could explain all of that
    frequencies: np.ndarray
    features: np.ndarray  # those at which the response has structure that the tolerance sees
    density: np.ndarray  # the part of excess² that each frequency accounts for


def compare(
    fine: Surrogate, coarse: Surrogate, scales: Scales, goal: Goal, penalised: bool
) -> Change:
    """Subtracts values at the nodes of an exact rule, which a trace formula cannot match."""
    poles = fine.poles if coarse is fine else np.concatenate([fine.poles, coarse.poles])
    frequencies, weights, widths = quadrature_nodes(poles, goal)
    # A pole's shift counts relative to the width of its resonance.
    blur = scales.eps + fine.cancellation + scales.pole_rounding(frequencies) / widths

    def response(surrogate: Surrogate, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = surrogate.response(at)
        return surrogate.with_accelerations(at, *found) if goal.accelerations else found

    sums, changes, responses = [], [], []
    nodes = np.arange(len(frequencies))
    for at in np.array_split(nodes, 1 + len(nodes) * len(fine.ports.C) // _CHUNK_ROWS):
        values, bounds = response(fine, frequencies[at])
        change = values - (values if coarse is fine else response(coarse, frequencies[at])[0])
        parts = [values, change, _NOISE * bounds, blur[at, None, None] * values]
        squares = np.abs(parts) ** 2 * weights[at, None, None]
        sums.append(squares.sum(axis=1))
        changes.append(squares[1].copy())
        responses.append(frequencies[at, None, None] * values)
    norms, errors, noise, blurred = np.sum(sums, axis=0)
    # Past the last pole that matters, ωH is constant.
    bends = np.abs(np.diff(np.concatenate(responses), axis=0)) ** 2
    bends *= (weights / frequencies**2)[1:, None, None]

    # Each output and each column is held to its own norm, so that their units do not matter.
    channels = np.repeat(np.arange(3), [len(rows) for rows in fine.ports[:3]])
    members = channels[:, None] == np.arange(3)
    by_output = (norms @ members / members.sum(axis=0).clip(1))[:, channels]
    own = np.minimum(norms.mean(axis=0), by_output)
    if penalised:
        noise = np.minimum(noise, _PENALTY_NOISE**2 * own)
    allowed = goal.tol**2 * own + noise + np.finfo(float).tiny
    excess = np.sqrt(errors / allowed)
    return Change(
        errors=np.sqrt(errors.sum(axis=0) @ members),
        norms=np.sqrt(norms.sum(axis=0) @ members),
        rounding=np.sqrt((noise + blurred).sum(axis=0) @ members),
        excess=float(excess.max(initial=0)),
        worst=divmod(int(excess.argmax()), excess.shape[1]) if excess.size else (),
        is_rounding=bool(
            (errors <= allowed + blurred + noise * _STALLED**2 * (not penalised)).all()
        ),
        frequencies=frequencies,
        features=frequencies[1:][(bends > allowed).any(axis=(1, 2))],
        density=(np.concatenate(changes) / allowed).max(axis=(1, 2), initial=0),
    )


def quadrature_nodes(poles: np.ndarray, goal: Goal) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frequencies, their weights, and about how far the nearest pole is from each."""
    if not goal.has_band:
        frequencies, weights = frequency_rule(poles)
        return frequencies, weights, weights
    frequencies, weights = band_rule(poles, *goal.edges)
    distances = abs(1j * frequencies[:, None] - poles).min(axis=1)
    return frequencies, weights, np.maximum(distances, _NEAREST * frequencies)
