"""The search for the worst design. Samples alone miss it once there are more than a few corners."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .box import Box, Point, Points

_LEAST_GAIN = 1.01  # for which another sweep is worth its cost
_MOST_SWEEPS = 12  # bounds the work; a sweep moves many parameters at once


def ascended(
    box: Box, scores: Callable[[Points], Float[np.ndarray, " count"]], point: Point
) -> Point:
    """A design from which no move of one parameter to a bound raises the score.

    Each sweep tries every such move, and then the gainful ones together.
    """
    best = scores(point[None])[0]
    for _ in range(_MOST_SWEEPS if (box.lower < box.upper).any() else 0):
        moves = box.neighbours(point)
        found = scores(moves)
        gainful = np.argsort(-found)[: np.count_nonzero(found > best)]
        counts = {min(2**k, len(gainful)) for k in range(1, len(gainful).bit_length() + 1)} - {1}
        joined = [_together(point, moves[gainful[:count]]) for count in sorted(counts)]
        if joined:
            moves, found = np.vstack([moves, joined]), np.append(found, scores(np.array(joined)))
        if not found.max() > _LEAST_GAIN * best:
            return moves[np.argmax(found)] if found.max() > best else point
        point, best = moves[np.argmax(found)], found.max()
    return point


def _together(point: Point, moves: Points) -> Point:
    """Where two change the same parameter, the earlier has its way."""
    first = np.argmax(moves != point, axis=0)
    return moves[first, np.arange(len(point))]
