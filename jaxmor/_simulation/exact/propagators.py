"""Steps by the matrix exponential, exact for the free motion.

With z = (q, q') and z' = A z + b u, a step of length h adds (exp(hA) - I) z + G U to z, where U
holds u at the step's nodes and G integrates their polynomial exactly. The two matrices, side by
side, are a propagator. Scaling and squaring passes through the propagators of all shorter steps.
Leaving out the identity keeps the slow modes of a stiff system accurate on the way.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import legendre

from ..._jax import batch_max
from ..condensed_form import fastest_rate
from ..stepping import lagrange, nodes

Field = Float[Array, "n 2*n+inputs"]

LEVELS = 32  # of steps, each a quarter of the one before, down to below a cell's rounding
_DEEPEST = 60  # no step is as short as the levels past those, but squaring may start there
_TERMS, TAYLOR_RADIUS = 8, 1 / 16  # the first term left out is at the level of rounding


class Scaling(NamedTuple):
    """How often a cell must be quartered for Taylor's series to take it."""

    rate: Float[Array, ""]  # of the fastest motion, per cell
    depth: Int[Array, ""]
    too_fast: Bool[Array, ""]

    @classmethod
    def of(cls, field: Field, cell: Float[Array, ""]) -> "Scaling":
        rate, deepest = fastest_rate(field, cell), _deepest(field)
        needed = jnp.nan_to_num(jnp.ceil(jnp.log2(rate / TAYLOR_RADIUS) / 2), posinf=deepest)
        depth = batch_max(needed.clip(0, deepest - 1).astype(jnp.int32))
        return cls(rate, depth, needed >= deepest)

    @property
    def finest(self) -> Float[Array, ""]:
        """The share of a cell that is left."""
        return jnp.ldexp(jnp.ones_like(self.rate), -2 * self.depth)


class StateEquations(NamedTuple):
    """z' = A z + b u from an initial condition, in condensed coordinates."""

    field: Field  # the lower half of (A, b)
    scaling: Scaling
    initial: Float[Array, " 2*n"]
    readout: Float[Array, "outputs 2*n"] | None  # None saves z itself

    def saved(self, z: Float[Array, "*batch 2*n"]) -> Float[Array, "*batch values"]:
        return z if self.readout is None else z @ self.readout.T


def _deepest(field: Field) -> int:
    return _DEEPEST if field.dtype == np.float64 else LEVELS


@functools.cache
def _moments(dtype: np.dtype) -> Float[np.ndarray, "terms stages"]:
    """The integrals over (0, 1) of (1 - t)ᵏ/k! times each node's Lagrange polynomial."""
    roots, weights = legendre.leggauss(_TERMS + len(nodes(dtype)))
    t = (roots + 1) / 2
    kernels = np.array([(1 - t) ** k / math.factorial(k) for k in range(_TERMS)])
    return (kernels * weights / 2 @ lagrange(nodes(dtype), t)).astype(dtype)


def taylor(field: Array, step: Array, given: Float[Array, "columns k"]) -> Float[Array, "2*n k"]:
    """A short step's propagator times `given`, by Horner's rule."""
    n, moments = len(field), _moments(field.dtype)
    z = given[: 2 * n]
    inputs = given[2 * n :].reshape(moments.shape[1], field.shape[1] - 2 * n, given.shape[1])

    def add_term(total: Array, term: tuple[np.ndarray, np.ndarray]) -> tuple[Array, None]:
        factor, moment = term
        total = total + factor * z
        forced = jnp.concatenate([total, jnp.tensordot(moment, inputs, 1)])
        return step * jnp.concatenate([total[n:], field @ forced]), None

    factors = np.array([1 / math.factorial(k + 1) for k in range(_TERMS)], field.dtype)
    return jax.lax.scan(add_term, jnp.zeros_like(z), (factors, moments), reverse=True)[0]


def propagators(
    field: Field, cell: Float[Array, ""], scaling: Scaling, count: int
) -> Float[Array, "count 2*n columns"]:
    """Those of a cell and its quarters in turn. Past the depth they repeat the finest."""
    size, points, depth = 2 * len(field), nodes(field.dtype), scaling.depth
    inputs = field.shape[1] - size
    early, late = (
        np.kron(lagrange(points, (points + half) / 2), np.eye(inputs)).astype(field.dtype)
        for half in (0, 1)
    )

    def doubled(propagator: Array) -> Array:
        free, forced = jnp.split(propagator, [size], axis=1)
        first = jnp.hstack([free, forced @ early])
        return first + jnp.hstack([free, forced @ late]) + free @ first

    def quadrupled(propagator: Array, level: Array) -> tuple[Array, Array]:
        propagator = jax.lax.cond(
            level < depth, lambda p: doubled(doubled(p)), lambda p: p, propagator
        )
        return propagator, propagator

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def from_below(propagator: Array) -> Array:
        below = jnp.arange(count, _deepest(field))
        return jax.lax.scan(quadrupled, propagator, below, reverse=True)[0]

    eye = jnp.eye(size + len(points) * inputs, dtype=field.dtype)
    finest = taylor(field, cell * scaling.finest, eye)
    if _deepest(field) > count:
        finest = jax.lax.cond(depth > count, from_below, lambda p: p, finest)
    return jax.lax.scan(quadrupled, finest, jnp.arange(count), reverse=True)[1]
