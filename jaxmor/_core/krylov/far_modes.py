"""Massless motions, as a band sees them: modes far above it.

A force can reach an output through them at once, which no model with a nonsingular M allows. With
a mass that is too small to show in the band, they need no treatment of their own.
"""

import jax.numpy as jnp
import numpy as np

from ..._jax.matrices import to_dense
from ..._systems.modal_damping import ModalDamping
from ..._systems.second_order import SecondOrderSystem, replace
from .surrogate import PortRows, Surrogate

_FAR = 1e6  # times the top of the band, where such a mode's inertia changes its response by 1e-12
_LEAST_RATIO = 1e-3  # so that it surely decays; in the band that changes its response by 2e-9


def with_far_modes(
    surrogate: Surrogate, high: float, damped: bool
) -> tuple[list[np.ndarray], PortRows, np.ndarray]:
    """M, the dampers, K, the ports and the modes. Unless `damped`, the new modes get dampers."""
    (M, _, K), far = surrogate.matrices, _FAR * high
    light = np.arange(surrogate.size) >= surrogate.size - surrogate.massless
    scales = np.where(light, far / np.sqrt(abs(np.diag(K)) + ~light), 1)
    M, D, K = (scales[:, None] * A * scales for A in (M, surrogate.dampers, K))
    if not damped:
        D += np.diag(light * (2 * _LEAST_RATIO * far - np.diag(D)).clip(0))
    B, X0, V0, C, Cv = surrogate.ports
    ports = PortRows(B * scales, X0 / scales, V0 / scales, C * scales, Cv * scales)
    return [M + np.diag(light), D, K], ports, surrogate.modes * scales


def with_far_masses(small: SecondOrderSystem, count: int, high: float) -> SecondOrderSystem:
    """The same for a projection on those modes, which leaves their masses zero."""
    M = to_dense(small.M)
    light = (np.arange(len(M)) >= len(M) - count) & (jnp.diagonal(M) == 0)
    small = replace(small, M=M + jnp.diag(light))
    if isinstance(small.D, ModalDamping):
        return small
    lacking = jnp.maximum(2 * _LEAST_RATIO * _FAR * high - jnp.diagonal(small.D), 0)
    return replace(small, D=small.D + jnp.diag(light * lacking))
