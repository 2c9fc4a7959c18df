"""The H2 distance over a band. Responses are subtracted before anything is squared."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.band import Factorised, InBand, squares_by_channel
from .._core.state_space import StateSpace
from .._equations.resolvent import Resolvent
from .._gramians.norms import ObservedCore
from .._jax import safe_sqrt
from .._systems.channels import Channels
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
    small, valid = factorised_model(model, valid & (core.defect == 0))
    compared = np.array([start is not None for start in model.starts])
    if not compared.any():
        return observed.norms, valid
    starts = Channels(
        *(b if c else None for b, c in zip(core.states.starts, compared, strict=True))
    )
    full = core._replace(states=core.states._replace(starts=starts)).factorised(band)
    rule = band.rule(small.resolvent)
    given, found = (band.response(rule, system) for system in (full, small))
    squares = squares_by_channel(given.values - found.values, starts)
    # The core is itself rounded. With what that may have taken, no error is a false zero.
    squares += squares_by_channel(given.rounding + found.rounding, starts)
    errors = jnp.where(compared, safe_sqrt(squares + least_error(norms) ** 2), norms)
    return Channels(*errors), valid & jnp.isfinite(errors).all()
