"""The H2 distance over a band. Responses are subtracted before anything is squared."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core import Core
from .._core.band import Factorised, InBand
from .._core.state_space import StateSpace
from .._equations.resolvent import Resolvent
from .._gramians.norms import ObservedCore
from .._jax import safe_sqrt
from .._systems.channels import Channels, side_by_side
from .error_gramian import least_error


def factorised_model(model: StateSpace, valid: Bool[Array, ""]) -> tuple[Factorised, Array]:
    """And whether it is valid and stable."""
    resolvent, stable = Resolvent.of_small(model.A)
    return Factorised.of(model, resolvent, valid & stable), valid & stable


def band_errors(
    observed: ObservedCore, band: InBand, model: StateSpace, valid: Bool[Array, ""]
) -> tuple[Channels[Array], Bool[Array, ""]]:
    """As `model_errors`."""
    core, norms = observed.core, jnp.stack(observed.norms)
    compared = np.array([start is not None for start in model.starts])
    if not compared.any():
        return observed.norms, factorised_model(model, valid & (core.defect == 0))[1]
    squared_errors, valid = band_differences(core, band, model, valid)
    squared_errors = jnp.sum(
        jnp.where(side_by_side(model.starts)[1], jnp.sum(squared_errors, axis=0), 0), axis=1
    )
    errors = jnp.where(compared, safe_sqrt(squared_errors + least_error(norms) ** 2), norms)
    return Channels(*errors), valid & jnp.isfinite(errors).all()


def band_differences(
    core: Core, band: InBand, model: StateSpace, valid: Bool[Array, ""]
) -> tuple[Float[Array, "outputs columns"], Bool[Array, ""]]:
    """The squared error from each input column of the model to each output; and if it holds."""
    small, valid = factorised_model(model, valid & (core.defect == 0))
    pairs = zip(core.states.starts, model.starts, strict=True)
    starts = Channels(*(None if own is None else b for b, own in pairs))
    full = core._replace(states=core.states._replace(starts=starts)).factorised(band)
    rule = band.rule(small.resolvent)
    given, found = (band.response(rule, system) for system in (full, small))
    # The core is itself rounded. With what that may have taken, no error is a false zero.
    squared_errors = (given.values - found.values) ** 2 + (given.rounding + found.rounding) ** 2
    return jnp.sum(squared_errors, axis=(1, 2)), valid
