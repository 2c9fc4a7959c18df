"""The local maxima of a gain over frequency, from its values alone. In NumPy or in JAX."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

# Samples that resolve the poles show well over this share of a peak, so lower ones cannot win.
KEPT_SHARE = 0.5
_TRACED_PEAKS = 24  # JAX needs a fixed number: more cost time, and fewer could miss among ripples
_NARROWINGS = 12  # each to a quarter, which leaves 6e-8 of a bracket and rounding in the height
_QUARTERS = np.arange(-4, 5) / 4  # from a bracket's left end, through its middle, to its right end
_INNER = np.array([4, 3, 5, 2, 6, 1, 7])  # of those. The middle comes first, and so wins a tie.


def local_peaks(gains: Callable[[Any], Any], samples: Any) -> Any:
    """The frequencies of the highest peaks that rising `samples` show, none beyond their ends.

    `gains` takes frequencies of any shape, in the array library of the samples.
    """
    xp: Any = np if isinstance(samples, np.ndarray) else jnp
    heights = gains(samples)
    beside = xp.pad(heights, 1)
    tops = xp.where((heights >= beside[:-2]) & (heights > beside[2:]), heights, 0)
    count = np.sum(tops >= KEPT_SHARE * tops.max()) if xp is np else _TRACED_PEAKS
    chosen = xp.argsort(-tops)[:count]
    # Samples may repeat, so the neighbours are found by value.
    below, above = (xp.searchsorted(samples, samples[chosen], side) for side in ("left", "right"))
    brackets = samples[xp.clip(xp.stack([below - 1, chosen, above], 1), 0, len(samples) - 1)]

    def narrowed(_: object, brackets: Any) -> Any:
        left, middle, right = xp.split(brackets, 3, axis=1)
        widths = xp.where(_QUARTERS < 0, middle - left, right - middle)
        finer = middle + _QUARTERS.astype(samples.dtype) * widths
        best = xp.asarray(_INNER)[xp.argmax(gains(finer[:, _INNER]), axis=1)]
        return xp.take_along_axis(finer, best[:, None] + xp.arange(-1, 2), axis=1)

    if xp is jnp:
        return lax.fori_loop(0, _NARROWINGS, narrowed, brackets)[:, 1]
    for step in range(_NARROWINGS):
        brackets = narrowed(step, brackets)
    return brackets[:, 1]
