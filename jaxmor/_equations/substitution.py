"""Back substitution for L Y + Y Rᵀ + C = 0, where L and R are tiled Schur forms.

Panels of a few tiles are coupled by square products, which skip the zeros of both triangles. The
tiles of one panel are coupled within the cache.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from .._jax import batch_any, compiled, lapack
from .schur import TiledSchur
from .tile_modes import solve_by_modes

_FEW_TILES = 4  # pairs, which do not repay compiling the modes of a small side

Index = Array | int
Symmetric = Bool[Array, ""] | None  # None if that is known not to hold


@compiled()
def back_substitute(
    left: TiledSchur, right: TiledSchur, C: Float[Array, "N R"], symmetric: Symmetric
) -> Float[Array, "N R"]:
    """If the solution is `symmetric`, the tiles below the diagonal are copied and not solved."""
    if len(left.triangles) * len(right.triangles) > _FEW_TILES and (left.modes or right.modes):
        left, right = left.with_modes(), right.with_modes()
    counts = left.panels, right.panels
    height, width = len(left.matrix) // left.panels, len(right.matrix) // right.panels

    def solve_panel(row: Index, column: Index, Y: Array, symmetric: Symmetric) -> Array:
        def from_below(k: Array, rhs: Array) -> Array:
            L = _block(left.matrix, row, k, (height, height))
            return rhs + L @ _block(Y, k, column, rhs.shape)

        def from_beside(k: Array, rhs: Array) -> Array:
            R = _block(right.matrix, column, k, (width, width))
            return rhs + _block(Y, row, k, rhs.shape) @ R.T

        rhs = _block(Y, row, column, (height, width))
        if left.panels > 1:
            rhs = lax.fori_loop(row + 1, left.panels, from_below, rhs)
        if right.panels > 1:
            rhs = lax.fori_loop(column + 1, right.panels, from_beside, rhs)
        return _solve_panel(left.panel(row), right.panel(column), rhs, symmetric)

    # A panel of C is read once, so the solution takes its place.
    return _sweep(solve_panel, counts, C, symmetric)


def _solve_panel(left: TiledSchur, right: TiledSchur, C: Array, symmetric: Symmetric) -> Array:
    (rows, height, _), (columns, width, _) = left.triangles.shape, right.triangles.shape

    def solve_tile(row: Index, column: Index, Y: Array, _: Symmetric) -> Array:
        rhs = _block(C, row, column, (height, width))
        if rows > 1:
            L = _block(left.matrix, row, 0, (height, len(Y)))
            rhs += L @ _block(Y, 0, column, (len(Y), width))
        if columns > 1:
            R = _block(right.matrix, column, 0, (width, Y.shape[1]))
            rhs += _block(Y, row, 0, (height, Y.shape[1])) @ R.T
        return _solve_tile(left, right, row, column, rhs)

    return _sweep(solve_tile, (rows, columns), jnp.zeros_like(C), symmetric)


def _sweep(
    solve: Callable[[Index, Index, Array, Symmetric], Array],
    counts: tuple[int, int],
    Y: Array,
    symmetric: Symmetric,
) -> Array:
    """Y with each block, from the last, replaced by `solve(row, column, Y so far, symmetric)`."""
    rows, columns = counts
    if rows == columns == 1:
        return solve(0, 0, Y, symmetric)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        row, column, Y = carry
        if symmetric is None:
            Y, bottom = _with_block(Y, row, column, solve(row, column, Y, None)), rows - 1
        else:
            own = symmetric & (row == column)
            block = solve(row, column, Y, own)
            block = jnp.where(own, (block + block.T) / 2, block)
            # With no symmetry this lands on the block's own place, and is overwritten.
            mirror = jnp.where(symmetric, column, row), jnp.where(symmetric, row, column)
            Y = _with_block(Y, *mirror, block.T)
            Y, bottom = _with_block(Y, row, column, block), jnp.where(symmetric, column, rows) - 1
        return jnp.where(row > 0, row - 1, bottom), column - (row == 0), Y

    start = jnp.int32(rows - 1), jnp.int32(columns - 1), Y
    return lax.while_loop(lambda carry: carry[1] >= 0, step, start)[2]


def _block(matrix: Array, row: Index, column: Index, shape: tuple[int, ...]) -> Array:
    corner = jnp.int32(row * shape[0]), jnp.int32(column * shape[1])
    return lax.dynamic_slice(matrix, corner, shape, allow_negative_indices=False)


def _with_block(matrix: Array, row: Array, column: Array, block: Array) -> Array:
    corner = row * block.shape[0], column * block.shape[1]
    return lax.dynamic_update_slice(matrix, block, corner, allow_negative_indices=False)


def _solve_tile(left: TiledSchur, right: TiledSchur, row: Index, column: Index, C: Array) -> Array:
    def by_substitution() -> Array:
        ours, theirs, triangle = left.rotations[row], right.rotations[column], left.triangles[row]
        eye = jnp.eye(len(triangle), dtype=C.dtype)

        def shifted_solve(shift: Array, side: Array) -> Array:
            return lapack.solve_triangular(triangle + shift * eye, side[:, None])[:, 0]

        rotated = theirs.conj().T @ C.T @ ours.conj()
        solved = substitute_rows(right.triangles[column], rotated, shifted_solve)
        return (ours @ (theirs @ solved).T).real

    def by_modes() -> Array:
        ours = jax.tree.map(lambda leaf: leaf[row], left.modes)
        return solve_by_modes(ours, jax.tree.map(lambda leaf: leaf[column], right.modes), C)

    if left.modes is None or right.modes is None:
        return by_substitution()
    safe = left.modes.well_conditioned[row] & right.modes.well_conditioned[column]
    return lax.cond(batch_any(~safe), by_substitution, by_modes)


def substitute_tiles(
    form: TiledSchur, C: Float[Array, "N k"], solve: Callable[[Index, Array], Array]
) -> Float[Array, "N k"]:
    """Y with T Y + f(Y) + C = 0, for a map f that acts on each row alike.

    `solve(index, rhs)` does the same for one diagonal tile of T.
    """
    count, width, _ = form.triangles.shape

    def solve_strip(row: Index, _: Index, Y: Array, __: Symmetric) -> Array:
        rhs = _block(C, row, 0, (width, C.shape[1]))
        return solve(row, rhs + _block(form.matrix, row, 0, (width, len(C))) @ Y)

    return solve(0, C) if count == 1 else _sweep(solve_strip, (count, 1), jnp.zeros_like(C), None)


def substitute_rows(
    triangle: Complex[Array, "width width"],
    C: Complex[Array, "width k"],
    shifted_solve: Callable[[Array, Array], Array],
) -> Complex[Array, "width k"]:
    """Y with triangle Y + Y Lᵀ + C = 0, where `shifted_solve(s, b)` is (L + sI)⁻¹ b."""

    def step(done: Array, Y: Array) -> Array:
        index = (len(triangle) - 1 - done).astype(jnp.uint32)  # which needs no wrapping round
        row = triangle[index]
        solved = shifted_solve(row[index], -C[index] - row @ Y)
        return lax.dynamic_update_index_in_dim(Y, solved, index, 0)

    return lax.fori_loop(0, len(triangle), step, jnp.zeros_like(C))
