"""Finds supports that a finite-element program gives as huge entries on K's diagonal.

A penalty of 1e30 puts a pole so far out that rounding in it swamps the structure's own. So such an
unknown is held at zero instead, as the penalty means it to be. Shapes must not depend on values, so
it stays in the matrices, as an ordinary oscillator that is coupled to nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Float

from .._jax import concrete, diagonal_of, epsilon
from .._jax.matrices import Matrix, stored_entries, to_scipy

# Gaps in Kᵢᵢ/Mᵢᵢ that no mode of a structure has, and that no model of any kind has.
WIDE_GAP, EXTREME_GAP = 6e9, 4.5e15


class Penalties(NamedTuple):
    """Unknowns that could be held at zero with no effect on the others."""

    gaps: Float[Array, " n"]  # how far Kᵢᵢ/Mᵢᵢ stands above the rest; zero for any other unknown
    attached: Bool[Array, " n"]  # by K, as strongly as an element attaches its nodes


def least_gap(matrix: Matrix) -> float:
    """How far Kᵢᵢ/Mᵢᵢ must stand above the rest: 6e9 in float64. Holding errs by its inverse."""
    return epsilon(matrix) ** -0.625


def may_have_penalties(M: Matrix, K: Matrix) -> bool:
    """A quick necessary test, which spares ordinary models any compilation."""
    if (known := concrete((M, K))) is None:
        return M.shape[0] > 1
    mass, stiffness = (
        to_scipy(A).diagonal() if isinstance(A, BCOO) else np.diagonal(np.asarray(A)) for A in known
    )
    with np.errstate(all="ignore"):
        squares = abs(stiffness.astype(float) / mass)
        return bool((squares > least_gap(K) * squares.min(initial=np.inf)).any())


def find_penalties(M: Matrix, D: Matrix, K: Matrix) -> Penalties:
    """The stable unknowns far above the rest in Kᵢᵢ/Mᵢᵢ whose diagonal dwarfs their row and column.

    A stiff part of the structure fails the last test, and so does a light node that follows its
    neighbours through a spring or a damper.
    """
    mass, damping, stiffness = map(diagonal, (M, D, K))
    roots, inertias, step = jnp.sqrt(abs(stiffness)), jnp.sqrt(abs(mass)), least_gap(K) ** 0.5
    frequencies, ones = roots / inertias, jnp.ones_like(mass)
    dominant = jnp.maximum(_coupling(K, roots), _coupling(K, ones) / abs(stiffness)) <= 4 / step
    dominant &= (jnp.sign(mass) * stiffness > 0) & (jnp.sign(mass) * damping >= 0)

    # The rest ends below a wide gap. Penalties of mixed sizes leave none, but are attached.
    ladder, highest_free = jnp.sort(frequencies), jnp.max(jnp.where(dominant, 0, frequencies))
    lower, upper = ladder[:-1], ladder[1:]
    wide = (upper >= step * lower) & (lower >= highest_free) & (lower > 0)
    below_gap = jnp.min(jnp.where(wide, lower, jnp.inf), initial=jnp.inf)
    top = jnp.where(highest_free > 0, highest_free, below_gap)
    attached = _coupling(K, inertias) >= 0.01 * ladder[0] ** 2
    rest = jnp.where(attached, top, below_gap)

    dynamic = jnp.sqrt(abs(stiffness) + top * abs(damping) + top * abs(mass) * top)
    swayed = top * (_coupling(D, dynamic) + top * _coupling(M, dynamic))
    found = dominant & (frequencies >= step * rest) & (swayed <= 4 / step)
    return Penalties(jnp.where(found, (frequencies / rest) ** 2, 0), attached)


def detached(M: Matrix, D: Matrix, K: Matrix, held: Bool[Array, " n"]) -> list[Matrix]:
    """The oscillators copy the most damped free unknown, which keeps Rayleigh damping exact."""
    diagonals = mass, damping, stiffness = [diagonal(A) for A in (M, D, K)]
    usable = ~held & (jnp.sign(mass) * stiffness > 0)
    copied = jnp.argmax(jnp.where(usable, damping / mass, -jnp.inf))
    return [_detach(A, held, own[copied]) for A, own in zip((M, D, K), diagonals, strict=True)]


def diagonal(A: Matrix) -> Float[Array, " n"]:
    """Without its derivative."""
    A = lax.stop_gradient(A)
    if not isinstance(A, BCOO):
        return diagonal_of(A)
    values, rows, columns = stored_entries(A)
    return jnp.zeros(A.shape[0], A.dtype).at[rows].add(jnp.where(rows == columns, values, 0))


def _coupling(A: Matrix, scales: Float[Array, " n"]) -> Float[Array, " n"]:
    """The largest |Aᵢⱼ|/(sᵢ sⱼ) off the diagonal, in each unknown's row and column."""
    A = lax.stop_gradient(A)
    if not isinstance(A, BCOO):
        skipped = jnp.eye(len(A), dtype=bool) | (A == 0)
        sizes = jnp.where(skipped, 0, abs(A) / scales / scales[:, None])
        return jnp.max(jnp.maximum(sizes, sizes.T), axis=1)
    values, rows, columns = stored_entries(A)
    sizes = abs(values) / scales[rows] / scales[columns]
    sizes = jnp.where((rows == columns) | (values == 0), 0, sizes)
    return jnp.zeros_like(scales).at[rows].max(sizes).at[columns].max(sizes)


def _detach(A: Matrix, held: Bool[Array, " n"], value: Float[Array, ""]) -> Matrix:
    """A with the held rows and columns empty but for `value` on the diagonal."""
    own = jnp.where(held, value, 0)
    if not isinstance(A, BCOO):
        return jnp.where(held[:, None] | held, jnp.diag(own), A)
    values, rows, columns = stored_entries(A)
    values = jnp.concatenate([jnp.where(held[rows] | held[columns], 0, values), own])
    places = jnp.arange(len(held), dtype=A.indices.dtype)
    return BCOO((values, jnp.vstack([A.indices, jnp.stack([places, places], 1)])), shape=A.shape)
