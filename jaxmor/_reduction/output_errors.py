"""The relative H2 error of each output on its own.

In the states of `error_gramian.py`, but from the controllability Gramian of the error system: one
equation of the core's size for each channel, however many outputs there are.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.model_states import model_states
from .._core.state_space import StateSpace
from .._equations.decomposition import into_bases, lyapunov, sylvester
from .._equations.scaling import absolute_product
from .._gramians.lyapunov import model_dual
from .._gramians.norms import ObservedCore
from .._gramians.outputs import ByOutput
from .._gramians.solved import CoreGramians
from .._jax import compiled, epsilon, safe_sqrt
from .._structure.eliminate import eliminated
from .._systems.channels import Channels, side_by_side
from .._systems.split import SplitSystem, System, parts
from .band_errors import band_differences
from .error_gramian import ROUNDINGS
from .error_system import Lifted, fitted_lift

# As a power of eps: the least squared norm of an output, beside its scale. Less is rounding, and
# would make a relative error of nothing large.
_LEAST_SQUARED_NORM = 1.5

OutputErrors = Channels[Float[Array, " outputs"]]


def output_errors(
    gramians: CoreGramians,
    models: Sequence[Lifted | None],
    errors: Channels[Array],
    norms: Channels[Array],
) -> OutputErrors:
    """Of one model, or of one for each channel, whose `errors` and `norms` are the user's."""
    observed, core = gramians.observed, gramians.observed.core
    if core.has_one_output:
        return of_one_output(errors, norms)
    owners = side_by_side(core.states.starts)[1]
    own_norms, scales = gramians.output_norms()
    squares, driven = list(own_norms), np.flatnonzero(owners.any(axis=1))
    for channels in [driven] if len(models) == 1 else driven[:, None]:
        if (model := models[channels[0] % len(models)]) is not None:
            found = _squared_errors(observed, model, owners[channels], errors[channels[0]])
            for index, channel in enumerate(channels):
                squares[channel] = found[index]
    return _relative(squares, own_norms, scales, errors, norms, core.lost)


def output_errors_of(
    gramians: CoreGramians, model: System, errors: Channels[Array], norms: Channels[Array]
) -> OutputErrors:
    """For any model with the core's outputs."""
    core, pieces = (
        gramians.observed.core,
        parts(model)[: 3 if isinstance(model, SplitSystem) else 1],
    )
    if core.has_one_output:
        return of_one_output(errors, norms)
    models = [
        Lifted(model_states(eliminated(part).system, core.kept).stable_part, None)
        if part.order
        else None
        for part in pieces
    ]
    return output_errors(gramians, models, errors, norms)


@compiled()
def of_one_output(errors: Channels[Array], norms: Channels[Array]) -> OutputErrors:
    return jax.tree.map(lambda error, norm: _quotient(error, norm)[None], errors, norms)


@compiled()
def _relative(
    squares: list[Array],
    own_norms: ByOutput,
    scales: ByOutput,
    errors: Channels[Array],
    norms: Channels[Array],
    lost: Channels[Array],
) -> OutputErrors:
    whole, norm, missed = (jnp.stack(each)[:, None] for each in (errors, norms, lost))
    # The channel's error bounds each output's, and is resolved further.
    each = jnp.minimum(safe_sqrt(jnp.stack(squares)), whole)
    sizes = safe_sqrt(jnp.maximum(own_norms, epsilon(scales) ** _LEAST_SQUARED_NORM * scales))
    # A compression holds each output to its own norm.
    relative = _quotient(each, sizes) + _quotient(missed, norm) * (sizes > 0)
    return Channels(*jnp.where(whole < jnp.inf, relative, jnp.inf))


def _quotient(error: Array, norm: Array) -> Array:
    """Zero where nothing responds, and infinite for a failure, with no derivative there."""
    usual = (error < jnp.inf) & (norm > 0) & (norm < jnp.inf)
    plain = jnp.where(usual, error, 0) / jnp.where(usual, norm, 1)
    return jnp.where(error < jnp.inf, plain, jnp.inf)


@compiled()
def _squared_errors(
    observed: ObservedCore, lifted: Lifted, owners: Bool[np.ndarray, "channels k"], error: Array
) -> Float[Array, "channels outputs"]:
    """Finite and meaningless unless `error` is finite."""
    core, (model, lift), valid = observed.core, lifted, error < jnp.inf
    pairs = zip(core.states.starts, model.starts, strict=True)
    filled = (x if b is None or x is not None else 0 * model.A[:, :1] @ b[:1] for b, x in pairs)
    model = model._replace(starts=Channels(*filled))
    if core.band is not None:
        by_column = band_differences(core, core.band, model, valid)[0].T
        return jnp.asarray(owners, error.dtype) @ by_column
    full, small = core.primal, model_dual(core, model).transposed()
    valid &= small.stable
    lift = fitted_lift(observed, model, small, valid)[0] if lift is None else lift
    drift, mismatch, missed, kept = _residuals(core.states, model, lax.stop_gradient(lift))
    drift, missed, kept = into_bases(full, drift, small), full.into(missed), small.into(kept)
    c, m = full.into(core.states.C.T), small.into(mismatch.T)

    def squares(own: Bool[Array, " k"]) -> Float[Array, " outputs"]:
        b, start = jnp.where(own, missed, 0), jnp.where(own, kept, 0)
        reached = lyapunov(small, start @ start.T, valid)
        cross = sylvester(full, small, drift @ reached + b @ start.T, valid)
        half = jnp.hstack([drift, b / 2]) @ jnp.hstack([cross, b]).T
        terms = (c, lyapunov(full, half + half.T, valid), c), (2 * c, cross, m), (m, reached, m)
        forms = jnp.stack([jnp.sum(x * (G @ y), axis=0) for x, G, y in terms])
        fixed = lax.stop_gradient(terms)
        sizes = sum(jnp.sum(abs(x) * absolute_product(G, y), axis=0) for x, G, y in fixed)
        allowance = ROUNDINGS * epsilon(c) * sizes + observed.error_estimate * abs(forms).sum(
            axis=0
        )
        return abs(forms.sum(axis=0)) + allowance

    return lax.map(squares, owners)


def _residuals(full: StateSpace, model: StateSpace, lift: Array) -> tuple[Array, ...]:
    starts, kept = (side_by_side(each.starts)[0] for each in (full, model))
    return full.A @ lift - lift @ model.A, full.C @ lift - model.C, starts - lift @ kept, kept
