"""The real Schur form, cut into tiles that split none of its 2 by 2 blocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Complex, Float

from .._jax import by_platform, diagonal_of, lapack, on_host
from .francis import francis_schur
from .tile_modes import TileModes, tile_modes

_PANEL_TILES = 4  # as many as stay in the cache together
_FEW_TILES = 3  # which do not repay finding their modes
_LEAST_DUMMY = 0.25  # as a power of the least number: for a zero matrix, and safe to square


class TiledSchur(NamedTuple):
    """Diagonal tile k of `matrix` is rotations[k] @ triangles[k] @ rotations[k]ᴴ."""

    matrix: Float[Array, "padded padded"]
    rotations: Complex[Array, "tiles width width"]
    triangles: Complex[Array, "tiles width width"]
    modes: TileModes | None  # kept only where there are enough tiles to repay them

    def transposed(self) -> "TiledSchur":
        """That of the transpose, with rows and columns reversed."""
        return TiledSchur(
            jnp.flip(self.matrix.T),
            jnp.flip(self.rotations.conj()),
            jnp.flip(self.triangles.mT),
            None if self.modes is None else self.modes.transposed(),
        )

    @property
    def panels(self) -> int:
        """How many equal groups the tiles form."""
        count = len(self.triangles)
        return count // _PANEL_TILES if count >= 2 * _PANEL_TILES else 1

    def panel(self, index: Array | int) -> "TiledSchur":
        """The form of one group's diagonal block."""
        if self.panels == 1:
            return self
        size = len(self.matrix) // self.panels
        tiles = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, index * _PANEL_TILES, _PANEL_TILES),
            self[1:],
        )
        return TiledSchur(lax.dynamic_slice(self.matrix, 2 * [index * size], (size, size)), *tiles)

    def with_modes(self) -> "TiledSchur":
        if self.modes is not None:
            return self
        tiles = _diagonal_tiles(self.matrix, len(self.triangles))
        return self._replace(modes=tile_modes(tiles, self.rotations, self.triangles))


def real_schur(A: Float[Array, "N N"], by_host: bool) -> tuple[Array, Array]:
    """T and U with A = U T Uᵀ. Only the CPU has this kernel; other devices ask the host."""
    if by_host:
        return _host_schur(A)
    return by_platform(A, cpu=lapack.schur, accelerator=_host_schur)


def small_schur(A: Float[Array, "R R"]) -> tuple[Array, Array]:
    """`real_schur` that stays on any device. There it takes about 2 R² steps, one after another."""
    # The QR algorithm resolves slow poles best with the large entries first.
    order = jnp.argsort(-jnp.max(abs(A), axis=1))
    T, U = by_platform(A[order][:, order], cpu=lapack.schur, accelerator=francis_schur)
    return T, U[jnp.argsort(order)]


def _host_schur(A: Float[Array, "N N"]) -> tuple[Array, Array]:
    return on_host(lambda A: tuple(scipy.linalg.schur(A, check_finite=False)), (A, A), A)


def eigenvalue_moduli(T: Float[Array, "N N"]) -> Float[Array, " N"]:
    imaginary = jnp.sqrt(abs(diagonal_of(T, 1))) * jnp.sqrt(abs(diagonal_of(T, -1)))
    return jnp.hypot(diagonal_of(T), jnp.pad(imaginary, (0, 1)) + jnp.pad(imaginary, (1, 0)))


def complex_schur(T: Float[Array, "R R"], U: Float[Array, "R R"]) -> tuple[Array, Array]:
    """The triangle and its basis, from the real form."""
    form = _with_triangles(T, 1)
    return form.triangles[0], U @ form.rotations[0]


def tile(T: Float[Array, "N N"], U: Float[Array, "N N"], width: int) -> tuple[TiledSchur, Array]:
    """The form in tiles of about this width, and its basis.

    Tiles must have one static shape, yet may not end inside a 2 by 2 block. So each has a spare
    slot; slots left empty hold a decoupled dummy eigenvalue, whose column of the basis is zero.
    """
    size = len(T)
    count = max(1, round(size / width))
    if count >= 2 * _PANEL_TILES:
        count = round(count / _PANEL_TILES) * _PANEL_TILES
    if count == 1:
        return _with_triangles(T, 1), U
    step = -(-size // count)
    nominal = np.minimum(step * np.arange(count + 1), size)
    edges = nominal + (jnp.pad(diagonal_of(T, -1), 1)[nominal] != 0)
    slots = edges[:-1, None] + np.arange(step + 1)
    filled, source = (slots < edges[1:, None]).ravel(), jnp.minimum(slots, size - 1).ravel()
    # Beyond the true eigenvalues, by a factor that is unlikely to cancel one of another matrix.
    dummy = -np.pi * (jnp.max(abs(T)) + jnp.finfo(T.dtype).tiny ** _LEAST_DUMMY)
    padded = jnp.where(
        filled[:, None] & filled,
        T[source][:, source],
        dummy * jnp.eye(len(source), dtype=T.dtype),
    )
    form = _with_triangles(padded, count)
    return form.with_modes() if count > _FEW_TILES else form, jnp.where(filled, U[:, source], 0)


def _diagonal_tiles(matrix: Float[Array, "N N"], count: int) -> Float[Array, "tiles width width"]:
    if count == 1:
        return matrix[None]
    index, width = np.arange(count), len(matrix) // count
    return matrix.reshape(count, width, count, width)[index, :, index]


def _with_triangles(matrix: Float[Array, "N N"], count: int) -> TiledSchur:
    """LAPACK's blocks [a b; c a], with bc < 0, have the eigenvector (±√|b|, i√|c|)."""
    tiles, width = _diagonal_tiles(matrix, count), len(matrix) // count
    below = np.eye(width, k=-1, dtype=bool) & (tiles != 0)
    total = jnp.where(below, abs(tiles) + abs(tiles.mT), 1)
    sine = jnp.where(below, jnp.sqrt(abs(tiles) / total), 0)
    cosine = jnp.where(below, jnp.sign(tiles.mT) * jnp.sqrt(abs(tiles.mT) / total), 0)
    diagonal = jnp.where(
        (below | below.mT).any(axis=-1), jnp.sum(cosine + cosine.mT, axis=-1), 1
    ).astype(tiles.dtype)
    rotations = lax.complex(diagonal[..., None] * jnp.eye(width, dtype=tiles.dtype), sine + sine.mT)
    return TiledSchur(matrix, rotations, jnp.triu(rotations.conj().mT @ tiles @ rotations), None)
