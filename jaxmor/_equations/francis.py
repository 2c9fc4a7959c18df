"""The real Schur form of a small matrix in plain JAX, for devices that have no kernel for it.

It is Francis's double-shift QR algorithm (Golub and Van Loan, "Matrix Computations", 7.5). Chasing
the bulge is a reduction to Hessenberg form, so one loop of fixed length serves for both, and the
members of a batch go through it side by side.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import batch_any, compiled, epsilon
from .scaling import power_of_two

Square = Float[Array, "R R"]

# As in LAPACK: the sweeps allowed for each eigenvalue, and how often a stall gets other shifts.
_MOST_SWEEPS, _EXCEPTIONAL = 30, 10
_EXCEPTIONAL_DIAGONAL, _EXCEPTIONAL_CORNER = 0.75, -0.4375  # those shifts, as in its DLAHQR


@compiled()
def francis_schur(A: Square) -> tuple[Square, Square]:
    """T and U with A = U T Uᵀ, and LAPACK's standard 2 by 2 blocks; NaN if they are not found."""
    eye, unit = jnp.eye(len(A), dtype=A.dtype), power_of_two(jnp.max(abs(A)))
    if len(A) == 1:
        return A, eye

    def sweep(carry: tuple) -> tuple:
        H, U, last, stalled, sweeps = carry
        first, column = _opening(H, last, stalled)
        # The first sweep only reduces A to Hessenberg form.
        H, U = _hessenberg(H, U, jnp.where((sweeps > 0) & (last > 0), first, -1), column)
        H, following = _deflated(H, stalled)
        return H, U, following, jnp.where(following == last, stalled + 1, 0), sweeps + 1

    def unfinished(carry: tuple) -> Bool[Array, ""]:
        H, _, last, _, sweeps = carry
        return batch_any((last > 0) & jnp.isfinite(H).all()) & (sweeps < _MOST_SWEEPS * len(A))

    start = A / unit, eye, jnp.int32(len(A) - 1), jnp.int32(0), 0
    T, U, last, *_ = lax.while_loop(unfinished, sweep, start)
    T, U = _standardised(T, U)
    return jnp.where(last > 0, jnp.nan, T * unit), U


def _hessenberg(
    H: Square, U: Square, first: Int[Array, ""], column: Float[Array, " R"]
) -> tuple[Square, Square]:
    """Reflect `column` onto row `first`, and clear each column of H below its subdiagonal."""
    index = jnp.arange(len(H))

    def reflect(k: Array, carry: tuple[Square, Square]) -> tuple[Square, Square]:
        H, U = carry
        x = jnp.where(k == first, column, jnp.where((index >= k) & (k > 0), H[:, k - 1], 0))
        x /= power_of_two(jnp.max(abs(x)))
        needed = jnp.where(index > k, x, 0).any()
        v = jnp.where(index == k, x + jnp.copysign(jnp.linalg.norm(x), x), x)
        w = jnp.where(needed, 2 * v / jnp.sum(v * v), 0)
        H -= w[:, None] * jnp.sum(v[:, None] * H, axis=0)
        H, U = (X - jnp.sum(X * v, axis=1, keepdims=True) * w for X in (H, U))
        return jnp.where((index[:, None] > k) & (index == k - 1), 0, H), U

    return lax.fori_loop(0, len(H) - 1, reflect, (H, U))


def _deflated(H: Square, stalled: Int[Array, ""]) -> tuple[Square, Int[Array, ""]]:
    """Without negligible subdiagonal entries; and the last row of any block above 2 by 2, or 0."""
    below, diagonal = abs(jnp.diagonal(H, -1)), abs(jnp.diagonal(H))
    around = jnp.pad(below, 1)
    # The diagonal of a lightly damped pair is no measure of its size, but it keeps slow poles.
    sizes = diagonal[1:] + diagonal[:-1] + (stalled >= _EXCEPTIONAL) * (around[2:] + around[:-2])
    coupled = below > epsilon(H) * jnp.maximum(sizes, epsilon(H) ** 2)
    H = jnp.where(jnp.diag(~coupled, -1), 0, H)
    rows = jnp.where(coupled[1:] & coupled[:-1], jnp.arange(2, len(H), dtype=jnp.int32), 0)
    return H, jnp.max(rows, initial=0)


def _opening(
    H: Square, last: Int[Array, ""], stalled: Int[Array, ""]
) -> tuple[Int[Array, ""], Float[Array, " R"]]:
    """The first row of the block that ends at `last`, and that column of its shift polynomial."""
    index = jnp.arange(len(H), dtype=last.dtype)
    first = jnp.max(jnp.where((jnp.diagonal(H, -1) == 0) & (index[1:] <= last), index[1:], 0))
    (a, b), (c, d) = lax.dynamic_slice(H, (last - 1, last - 1), (2, 2))
    spread = abs(c) + abs(H[last - 1, last - 2])
    exceptional = (stalled > 0) & (stalled % _EXCEPTIONAL == 0)
    moved = d + _EXCEPTIONAL_DIAGONAL * spread
    a, b, c, d = jnp.where(
        exceptional,
        jnp.stack([moved, _EXCEPTIONAL_CORNER * spread, spread, moved]),
        jnp.stack([a, b, c, d]),
    )
    # (H - a)(H - d) - bc, with differences taken first, which keeps close poles apart.
    own, following, pivot = H[:, first], H[:, first + 1], H[first, first]
    scale = power_of_two(abs(pivot - d) + abs(c) + abs(own[first + 1]))
    column = (own - a * (index == first)) * ((pivot - d) / scale)
    column += (following - a * (index == first + 1)) * (own[first + 1] / scale)
    return first, jnp.where(index >= first, column - b * (c / scale) * (index == first), 0)


def _standardised(T: Square, U: Square) -> tuple[Square, Square]:
    """Blocks with complex poles get equal diagonal entries, and the others become triangles."""

    def blocks(T: Square) -> tuple[Array, Array, Array, Array]:
        half, b, c = -jnp.diff(jnp.diagonal(T)) / 2, jnp.diagonal(T, 1), jnp.diagonal(T, -1)
        scale = power_of_two(abs(half) + abs(b) + abs(c))
        half, b, c = half / scale, b / scale, c / scale
        return half, b, c, half**2 + b * c

    def rotated(T: Square, U: Square, chosen: Array, x: Array, y: Array) -> tuple[Square, Square]:
        """Each chosen block's first column is turned to (x, y)."""
        chosen &= y != 0
        cosine, sine = (jnp.where(chosen, z / jnp.hypot(x, y), z0) for z, z0 in ((x, 1), (y, 0)))
        ones = jnp.ones(1, T.dtype)
        G = jnp.diag(jnp.append(cosine, ones) * jnp.append(ones, cosine))
        G += jnp.diag(sine, -1) - jnp.diag(sine, 1)
        return G.T @ T @ G, U @ G

    half, b, c, discriminant = blocks(T)
    pairs, total = (c != 0) & (discriminant < 0), b + c
    T, U = rotated(T, U, pairs, total + jnp.copysign(jnp.hypot(total, 2 * half), total), -2 * half)
    shift = jnp.where(pairs, jnp.diff(jnp.diagonal(T)) / 2, 0)
    T += jnp.diag(jnp.pad(shift, (0, 1)) - jnp.pad(shift, (1, 0)))

    half, _, c, discriminant = blocks(T)
    real = (c != 0) & (discriminant >= 0)
    T, U = rotated(T, U, real, half + jnp.copysign(jnp.sqrt(abs(discriminant)), half), c)
    return jnp.where(jnp.diag(real, -1), 0, T), U
