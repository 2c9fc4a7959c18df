"""The peak of a gain over a band.

The nodes of the band's rule follow the phase of the poles. By Bernstein's inequality for rational
functions, every peak near the highest shows among four times as many, and is then refined.
That needs no level sets, whose eigenvalue problem would cost more than all else in a band.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core import Core
from .._core.band import Factorised, InBand, Rule
from .._core.state_space import StateSpace
from .._equations.local_peaks import local_peaks
from .._equations.resolvent import Harmonics
from .._jax import compiled, epsilon, on_host
from .band_errors import factorised_model
from .error_gramian import ROUNDINGS

_POLE_REPEATS = 8  # four times as often as in the rule that integrates


@compiled()
def band_peak(
    core: Core, band: InBand, model: StateSpace | None, lost: Array, wanted: Bool[Array, ""]
) -> Float[Array, ""]:
    """Of the core's one channel, less the model's. `lost` is the core's own relative error."""
    systems = [core.factorised(band)]
    if model is not None:
        systems.append(factorised_model(model, wanted)[0])

    def response(systems: list[Factorised], omega: Array) -> Harmonics:
        first, *others = (band.response(Rule(omega, 1 + 0 * omega), x).values for x in systems)
        return first - sum(others)

    def gains(systems: list[Factorised], omega: Array) -> Array:
        values = response(lax.stop_gradient(systems), omega.ravel())
        return on_host(_gains, omega.ravel(), values).reshape(omega.shape)

    nodes = band.rule(*(each.resolvent for each in systems[1:]), times=_POLE_REPEATS).omega
    top = jnp.where(jnp.isfinite(band.edges[1]), band.edges[1], nodes[-1])
    nodes = jnp.concatenate([band.edges[:1], nodes, top[None]])
    found = local_peaks(partial(gains, systems), nodes)
    values = response(systems, found[jnp.argmax(gains(systems, found))][None])
    direction = on_host(_direction, values, lax.stop_gradient(values))
    # So that no error is a false zero, what the compression and rounding may hide is added.
    share = lost + (ROUNDINGS * epsilon(nodes)) ** 0.5 * (model is not None)
    error_estimate = share * jnp.max(gains(systems[:1], nodes))
    peak = jnp.sum(direction * values) + lax.stop_gradient(error_estimate)
    return jnp.where(wanted, peak, jnp.inf)


def _matrices(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values[:, 0] + 1j * values[:, 1]).swapaxes(0, 1)


def _gains(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(_matrices(values), 2, axis=(1, 2)).astype(values.dtype)


def _direction(values: np.ndarray) -> np.ndarray:
    """The gradient of the largest singular value, at the one node."""
    U, sizes, Vh = np.linalg.svd(_matrices(values)[0], False)
    outer = np.outer(U[:, 0], Vh[0]) * (sizes[0] > 0)
    return np.stack([np.real(outer), np.imag(outer)], axis=1)[:, :, None].astype(values.dtype)
