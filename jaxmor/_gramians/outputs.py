"""Each output's own norm, and weights that make outputs of different sizes count alike."""

from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core import Core
from .._errors import ArgumentError
from .._jax import compiled, concrete, epsilon, is_traced
from .._jax.matrices import Numbers, to_device
from .._systems.channels import Channels, side_by_side
from .._systems.second_order import SecondOrderSystem, output_count, replace
from .lyapunov import Gramian
from .norms import ObservedCore

OutputWeights: TypeAlias = Numbers | Literal["relative"] | None
Weights: TypeAlias = Float[Array, " outputs"]
ByOutput: TypeAlias = Float[Array, "3 outputs"]

INVALID_OUTPUT_WEIGHTS = ArgumentError(
    'output_weights must be "relative", or a positive finite number for each output, or one for '
    "all."
)
# The power of eps below which an output counts as silent, as a node of a symmetric structure is.
# A Gramian is quadratic in the response, so it resolves nothing below the power 0.5.
_SILENT = 0.45


class Weighted(NamedTuple):
    observed: ObservedCore  # whose outputs have the weights
    weights: Weights


def has_mixed_outputs(system: SecondOrderSystem) -> Bool[Array, ""] | None:
    """Whether they are of different kinds. None if they are known not to be."""
    matrices = jax.tree.leaves((system.C, system.Cv, system.Ca))
    if len(matrices) == 1 or output_count(system) == 1:
        return None
    known = concrete(matrices)
    library = jnp if known is None else np
    kinds = sum(2**i * library.asarray(C).any(axis=1) for i, C in enumerate(known or matrices))
    mixed = library.any((kinds != library.max(kinds)) & (kinds != 0))
    if known is None:
        return jnp.asarray(mixed)
    return to_device(np.array(True)) if mixed else None


def checked_output_weights(given: OutputWeights, system: SecondOrderSystem) -> OutputWeights:
    """With one for each output. Their values are left to `invalid_output_weights`."""
    if given is None or (isinstance(given, str) and given == "relative"):
        return given
    library = jnp if is_traced(given) else np
    try:
        return library.broadcast_to(library.asarray(given, system.M.dtype), (output_count(system),))
    except (TypeError, ValueError):
        raise INVALID_OUTPUT_WEIGHTS from None


def invalid_output_weights(weights: Array | np.ndarray) -> Bool[ArrayLike, ""]:
    return ~((weights > 0) & (weights < np.inf)).all()


@compiled()
def squared_output_norms(core: Core, P: Channels[Gramian | None]) -> tuple[ByOutput, ByOutput]:
    """And the most that outputs of their sizes could show of each channel's motion."""
    C, band = core.states.C, core.band
    energies = jnp.array([0 if each is None else jnp.trace(each.solution) for each in P], C.dtype)
    sizes = jnp.sum(C**2, axis=1)
    if band is None:
        c = core.primal.into(C.T)
        each = [0 * c if own is None else c * (own.solution @ c) for own in P]
        squared_norms = abs(jnp.sum(jnp.stack(each), axis=1))
    else:
        values = band.response(band.rule(), core.factorised(band)).values
        owners = side_by_side(core.states.starts)[1].astype(C.dtype)
        squared_norms = jnp.matmul(owners, jnp.sum(values**2, axis=(1, 2)).T)
        if band.accelerations:
            plain, differentiated = jnp.split(sizes, 2)
            sizes = plain + band.edges[1] ** 2 * differentiated
    return squared_norms, lax.stop_gradient(energies[:, None] * sizes)


@compiled()
def relative_weights(
    squared_norms: ByOutput, scales: ByOutput, blend: Float[Array, "3"], wanted: Bool[ArrayLike, ""]
) -> Weights:
    """A silent output's norm is rounding, whose inverse would drown all others."""
    square, scale = (blend.astype(x.dtype) @ x for x in (squared_norms, scales))
    square = jnp.where(square > epsilon(scale) ** (2 * _SILENT) * scale, square, scale)
    return lax.rsqrt(jnp.where(wanted & (square > 0) & (square < jnp.inf), square, 1))


@compiled()
def with_output_weights(core: Core, weights: Weights) -> Core:
    rows = output_factors(core, weights)
    return core._replace(
        system=with_outputs_times(rows, core.system),
        states=core.states._replace(C=rows * core.states.C),
        lost=jax.tree.map(lambda lost: lost * lax.stop_gradient(jnp.max(weights)), core.lost),
    )


def output_factors(core: Core, weights: Weights) -> Float[Array, "rows 1"]:
    """For the rows of the core's own C."""
    return jnp.tile(weights, 1 + core.accelerations)[:, None]


def with_outputs_times(
    rows: Float[Array, "rows 1"], system: SecondOrderSystem
) -> SecondOrderSystem:
    C, Cv = jax.tree.map(lambda C: rows * C, (system.C, system.Cv))
    return replace(system, C=C, Cv=Cv)
