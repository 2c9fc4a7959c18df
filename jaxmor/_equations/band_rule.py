"""Integrals over a band of frequencies, for rational functions whose poles are known.

With t² = (ω² - low²)/(high² - ω²) the band becomes the half line, where `frequency_rule` is exact
for rational functions, however sharp their resonances. Only dω/dt is not rational. Real poles,
evenly spread over the decades of t, make up for that.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .frequency_rule import frequency_rule, rule_by_bisection

# Those real poles, and how far they reach past the others. More cost nodes and gain digits.
_EDGE_POLES, _EDGE_DECADES = 136, 4.5
# Over the band, the poles beyond this many times its top act as a polynomial of this degree.
_FAR, _DEGREE = 3, 24
SPARE_NODES = (_EDGE_POLES + _DEGREE) // 2
_PHASE_ERROR = 1e-10  # in radians, which is about the rule's relative error
_OFF_EDGE = 1e-16  # moves a pole that lies exactly on an edge, by less than its rounding


def near_band(poles: Any, high: Any) -> Any:
    """Which poles the rule must know one by one. NumPy or JAX."""
    return abs(poles) < _FAR * high


def band_rule(
    poles: Complex[np.ndarray, " N"], low: float, high: float
) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Rising ω and weights w with Σ w |H(iω)|² = (1/π) ∫ |H(iω)|² dω, for real H with these poles.

    There are `SPARE_NODES` and one for every two poles near the band.
    """
    find = partial(frequency_rule, radians=_PHASE_ERROR)
    return _mapped_rule(np, find, poles[near_band(poles, high)], low, high)


def device_band_rule(poles: Complex[Array, " N"], edges: Float[Array, "2"]) -> tuple[Array, Array]:
    """`band_rule` in JAX, with nodes for the far poles too, so that their number is fixed."""
    return _mapped_rule(jnp, rule_by_bisection, poles.astype(complex), *edges.astype(float))


def _mapped_rule(xp: Any, find: Callable[[Any], Any], poles: Any, low: Any, high: Any) -> Any:
    """By `find`'s rule for the half line, in the array library `xp`."""
    bounded, near = high < np.inf, near_band(poles, high)
    unit = xp.where(bounded, high, low)
    squared_poles, lower_edge = xp.where(near, poles / unit, 0) ** 2, low / unit
    width = xp.where(bounded, (high - low) / unit * (high + low) / unit, 1)
    # The quotient's own imaginary part cancels, and holds the damping.
    below = xp.where(squared_poles == -1, _OFF_EDGE, squared_poles + 1)
    inside = xp.real((squared_poles + lower_edge**2) / below) - 1j * width * xp.imag(1 / below)
    images = xp.where(near, xp.where(bounded, inside, squared_poles + 1), 1)
    images = -xp.sqrt(xp.where(images == 0, _OFF_EDGE**2, images) + 0j)
    sizes = xp.log10(xp.append(abs(images), 1))
    # dω/dt bends at the lower edge, unless that is too far down to matter.
    bend = xp.maximum(
        xp.log10(xp.where(lower_edge > 0, lower_edge, 1)), sizes.min() - _EDGE_DECADES
    )
    decades = xp.minimum(sizes.min(), bend) - _EDGE_DECADES, sizes.max() + _EDGE_DECADES
    spare = xp.logspace(*decades, _EDGE_POLES), xp.ones(_DEGREE - len(images) % 2)
    t, weights = find(xp.concatenate([images, -xp.concatenate(spare)]))
    spread = xp.hypot(1, bounded * t)
    nodes = xp.hypot(lower_edge, t) / spread
    return unit * nodes, unit * weights * (t / nodes) * width / spread**2 / spread**2
