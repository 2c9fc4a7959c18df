"""Sylvester equations between two diagonal tiles, by the tiles' own eigenvectors.

That is a few small products, where substitution is a long chain of smaller steps. It is only
as accurate as the eigenvectors are well conditioned, so it is refined once, and used only where
that is enough to make it backward stable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from .._jax import epsilon, lapack

# The worst condition of a tile's eigenvectors, as a power of eps. Two of them leave the root of
# eps, and refinement squares that.
_WORST_CONDITION = -0.25


class TileModes(NamedTuple):
    """tile = vectors @ blocks @ inverse, in real arithmetic.

    A complex pair has the block [rate frequency; -frequency rate]: its first slot holds the
    positive frequency and its second the negative one.
    """

    tile: Float[Array, "*tiles width width"]
    vectors: Float[Array, "*tiles width width"]
    inverse: Float[Array, "*tiles width width"]
    frequency: Float[Array, "*tiles width"]
    well_conditioned: Bool[Array, "*tiles"]

    def transposed(self) -> "TileModes":
        """Those of the transposes, with tiles, rows and columns reversed."""
        mirrored = (jnp.flip(x.mT) for x in (self.tile, self.inverse, self.vectors))
        tile, vectors, inverse = mirrored
        return TileModes(
            tile, vectors, inverse, -jnp.flip(self.frequency), self.well_conditioned[::-1]
        )


def tile_modes(
    tiles: Float[Array, "tiles width width"],
    rotations: Complex[Array, "tiles width width"],
    triangles: Complex[Array, "tiles width width"],
) -> TileModes:
    width, eps = tiles.shape[-1], epsilon(tiles)
    values, columns = jnp.diagonal(triangles, axis1=1, axis2=2), jnp.arange(width)

    def next_row(done: Array, vectors: Array) -> Array:
        index = width - 1 - done
        gaps = values - values[:, index, None]
        gaps = jnp.where(abs(gaps) > eps * abs(values), gaps, eps * abs(values))
        row = jnp.sum(triangles[:, index, :, None] * vectors, axis=1) / gaps
        return vectors.at[:, index].set(jnp.where(columns > index, row, columns == index))

    vectors = rotations @ lax.fori_loop(0, width, next_row, jnp.zeros_like(triangles))
    vectors /= jnp.linalg.norm(vectors, axis=1, keepdims=True)
    # A transposed form lists each pair the other way round.
    vectors = jnp.where(values.imag[:, None] < 0, vectors.conj(), vectors)
    second = jnp.pad(jnp.diagonal(tiles, -1, axis1=1, axis2=2), ((0, 0), (1, 0))) != 0
    vectors = jnp.where(second[:, None], jnp.roll(vectors.imag, 1, axis=2), vectors.real)
    frequency = jnp.where(second, -jnp.roll(abs(values.imag), 1, axis=1), abs(values.imag))
    inverse = jax.vmap(lapack.inv)(vectors)
    # The columns have length 1, so this is near the condition number.
    condition = jnp.linalg.norm(inverse, axis=(1, 2))
    return TileModes(tiles, vectors, inverse, frequency, condition < eps**_WORST_CONDITION)


def solve_by_modes(left: TileModes, right: TileModes, C: Float[Array, "a b"]) -> Array:
    """Y with L Y + Y Rᵀ + C = 0 for one tile of each."""
    rate = jnp.diagonal(left.tile)[:, None] + jnp.diagonal(right.tile)
    # A pair's block acts as a complex number, with a quarter turn in the place of i.
    ours, theirs = abs(left.frequency)[:, None], abs(right.frequency)
    along, against = (-0.5 / lax.complex(rate, ours + sign * theirs) for sign in (1, -1))
    total, difference = along + against, along - against

    def turn(X: Array, frequency: Array, axis: int) -> Array:
        return jnp.where(frequency > 0, jnp.roll(X, -1, axis), -jnp.roll(X, 1, axis))

    def improve(_: Array, Y: Array) -> Array:
        residual = C + left.tile @ Y + Y @ right.tile.T
        modal = left.inverse @ residual @ right.inverse.T
        turned = turn(modal, right.frequency, 1)
        solved = total.real * modal + difference.imag * turned
        solved += total.imag * turn(modal, left.frequency[:, None], 0)
        solved -= difference.real * turn(turned, left.frequency[:, None], 0)
        return Y + left.vectors @ solved @ right.vectors.T

    return lax.fori_loop(0, 2, improve, jnp.zeros_like(C))
