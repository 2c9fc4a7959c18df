"""The inner product in which Gramians of a band are balanced.

A mode far above the band adds its flexibility b c/ω² to every frequency in it, as the stiffness
under a point load does. Its singular value falls as 1/ω⁴, so plain balancing would drop it long
before resonances that matter less. A projection's error is a product of its two sides' errors with
s²M + sD + K between them. So the factors are balanced with about that between them too, and each
singular value then follows its direction's share in the H2 norm of the band.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Core
from .._core.band import InBand
from .._jax import compiled, lapack
from .._jax.matrices import to_dense

# A resonance counts by its width: √(4ζ) at 2%. The full weight starts at this many times the top.
_RESONANT_SHARE, _BEYOND = 0.3, 2
_LOWEST_SHIFT = 1 / 30  # of the top: keeps G nonsingular for a band from 0, at some loss of focus


@compiled("first_order")
def band_weight(core: Core, band: InBand, first_order: bool) -> Float[Array, "n n"]:
    """G, free of units. It acts on the first-order state, or on the positions."""
    low, high = band.edges
    top = jnp.where(jnp.isfinite(high), high, low)
    shift = jnp.maximum(low / top, _LOWEST_SHIFT)
    if first_order:
        A = core.factorised(band).states.A / top
        eye = jnp.eye(len(A), dtype=A.dtype)
        near, far, inertia = shift * eye - A, _BEYOND * eye - A, _BEYOND
    else:
        D, K = to_dense(core.system.D) / top, to_dense(core.system.K) / top**2
        eye = jnp.eye(len(K), dtype=K.dtype)
        near, far = (s * s * eye + s * D + K for s in (shift, _BEYOND))
        inertia = _BEYOND**2
    G = near - (1 - _RESONANT_SHARE) * inertia * lapack.solve(far, near)
    # A band with no top has no modes above it.
    return jnp.where(jnp.isfinite(high) & (core.defect == 0), G, eye)
