"""H2 norms of rational functions from their values, so that a small difference stays accurate."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

_ROUGH_PHASE = 0.03  # radians: few Newton steps, and enough for an error estimate
# A resonance is at least this wide, relatively, or in eps: its phase must span some numbers.
_LEAST_WIDTH, _LEAST_WIDTH_IN_EPS = 1e-14, 64
_MOST_STEPS = 100  # a backstop: Newton's method takes a few
_SETTLED_SPACINGS = 4  # a step of so few neighbouring numbers is rounding
# Newton's steps can go round in a circle, so after these every third one is a bisection.
_FREE_STEPS, _BISECTED_EVERY = 12, 3


def frequency_rule(
    poles: np.ndarray, radians: float = _ROUGH_PHASE
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes ω > 0 and weights w with Σ w |H(iω)|² = |H|², for real H with these poles.

    The nodes are where the phase φ of Π (iω - pole) is an odd multiple of π/2, and the weights are
    1/φ'. For an even number of poles that is exact (it is a Clark measure of their Blaschke
    product), however sharp the resonances. φ is met to these `radians`, or to rounding.
    """
    centres = np.imag(poles)
    widths = np.maximum(np.abs(np.real(poles)), _LEAST_WIDTH * np.abs(poles))

    def offsets(frequencies: np.ndarray) -> np.ndarray:
        return (frequencies[:, None] - centres) / widths

    targets = np.pi * (np.arange(len(poles) // 2) + 0.5)
    peaks = np.where(centres > widths, centres, np.abs(poles))[centres >= 0]
    grid = np.unique([peaks.min() / len(poles), *peaks, 2 * np.abs(poles).sum()])
    phases = np.arctan(offsets(grid)).sum(axis=1)
    above = np.searchsorted(phases, targets).clip(1, len(grid) - 1)
    low, high = grid[above - 1], grid[above]
    nodes, slopes = np.interp(targets, phases, grid), np.empty(len(targets))
    active = np.arange(len(targets))
    # Newton's method, inside a bracket that it halves if a step leaves it.
    for step in range(_MOST_STEPS):
        at = nodes[active]
        x = offsets(at)
        misfit = np.arctan(x).sum(axis=1) - targets[active]
        slopes[active] = (1 / (1 + x * x)) @ (1 / widths)
        low[active] = np.where(misfit < 0, at, low[active])
        high[active] = np.where(misfit > 0, at, high[active])
        newton = at - misfit / slopes[active]
        missed = np.abs(misfit) > radians
        missed &= np.abs(newton - at) > _SETTLED_SPACINGS * np.spacing(at)
        active, newton = active[missed], newton[missed]
        if not active.size:
            break
        inside = (low[active] < newton) & (newton < high[active])
        inside &= step < _FREE_STEPS or step % _BISECTED_EVERY > 0
        nodes[active] = np.where(inside, newton, np.sqrt(low[active] * high[active]))
    return nodes, 1 / slopes


def rule_by_bisection(poles: Complex[Array, " N"]) -> tuple[Float[Array, " N/2"], Array]:
    """`frequency_rule` for an accelerator: far more work, but in a fixed number of equal steps."""
    sizes, info = abs(poles), jnp.finfo(poles.dtype)
    widths = jnp.maximum(abs(poles.real), _LEAST_WIDTH_IN_EPS * info.eps * sizes)
    targets = (np.pi * (np.arange(len(poles) // 2) + 0.5)).astype(sizes.dtype)

    def offsets(frequencies: Array) -> Array:
        return (frequencies[:, None] - poles.imag) / widths

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        below = jnp.sum(jnp.arctan(offsets(middle)), axis=1) < targets
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    ends = (jnp.full_like(targets, x) for x in (jnp.min(sizes) / len(poles), 2 * jnp.sum(sizes)))
    nodes, _ = lax.fori_loop(0, info.bits, halve, tuple(ends))
    return nodes, 1 / jnp.sum(1 / (1 + offsets(nodes) ** 2) / widths, axis=1)
