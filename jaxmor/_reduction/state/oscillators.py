"""Each pair of poles as one oscillator: all of the model, if a single column drives it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._equations.pole_pairs import PolePairs
from ..._equations.scattered import scattered
from ..._jax import safe_sqrt
from .first_order import FilledModel


class Oscillators(NamedTuple):
    """The state is X q + U q', where q'' + d q' + k q = 0. The columns of U have length 1."""

    X: Float[Array, "R r"]
    U: Float[Array, "R r"]
    d: Float[Array, " r"]
    k: Float[Array, " r"]
    shares: Float[Array, " r"]  # a single input column of length 1 is U times these


def oscillators(model: FilledModel, pairs: PolePairs) -> Oscillators:
    """Each one's velocity lies along its part of the input that excites both of its poles best."""
    basis, inverse, blocks = pairs
    r, inputs = len(blocks), unit_columns(model.inputs)[0]
    blends = inputs @ scattered((inputs.shape[1], 2), 1, inputs.dtype) / 2
    parts = (inverse @ jnp.hstack([inputs, blends], dtype=inverse.dtype)).reshape(r, 2, -1)
    turned = lax.stop_gradient(blocks @ parts)
    areas = abs(parts[:, 0] * turned[:, 1] - parts[:, 1] * turned[:, 0])
    part = jnp.take_along_axis(parts, jnp.argmax(areas, axis=1)[:, None, None], axis=2)[..., 0]

    (first, corner), (below, second) = blocks.transpose(1, 2, 0)
    # A + d, with the diagonal's cancellation done by hand.
    shifted = jnp.stack([-second, corner, below, -first], axis=1).reshape(r, 2, 2)
    position = jnp.sum(shifted * part[:, None], axis=2)
    X, U = (jnp.sum(basis.reshape(-1, r, 2) * each, axis=2).real for each in (position, part))
    U, shares = unit_columns(U)
    d, k = -(first + second).real, (first * second - corner * below).real
    return Oscillators(X / jnp.where(shares > 0, shares, 1), U, d, k, shares)


def unit_columns(matrix: Float[Array, "R k"]) -> tuple[Float[Array, "R k"], Float[Array, " k"]]:
    """The columns at length 1, and their lengths. Zero stays zero."""
    peaks = lax.stop_gradient(jnp.max(abs(matrix), axis=0))
    matrix /= jnp.where(peaks > 0, peaks, 1)
    lengths = safe_sqrt(jnp.sum(matrix**2, axis=0))
    return matrix / jnp.where(lengths > 0, lengths, 1), lengths * peaks
