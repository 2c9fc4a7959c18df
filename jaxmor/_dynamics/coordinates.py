"""Coordinates x = T q in which a system's matrices are free of units and nearly diagonal.

Both routes put the stiffest direction first, since the QR algorithm resolves the small
eigenvalues of a graded matrix best that way round.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._equations.scaling import accurate_product
from .._equations.zeros import if_diagonal, product
from .._jax import batch_any, diagonal_of, epsilon, lapack

Square = Float[Array, "n n"]

_ONE_WAY = 0.01  # the way back, beside the way there: mixing costs a stage up to the inverse
_NEARLY = 1e-3  # symmetric enough to choose coordinates by, as an export with few digits is
_SYMMETRY_ROUNDINGS = 256  # units in the last place that forming a matrix may put between triangles
_SPREAD_DIGITS = 0.75  # the share of the digits that Kᵢᵢ/Mᵢᵢ may span, leaving the slow modes some
_MIX = 0.382  # γ, in lowest frequencies; no round number, so that K + γD repeats no eigenvalue anew
_EIGH_ERROR = 1e-9  # of the lowest eigenvalue: the most that is accepted to spare an SVD
_NOISE_MARGIN = 8  # on the rounding of a modal D's entry, as those of its terms add up


def generic_vector(n: int) -> Float[np.ndarray, " n"]:
    """A fixed vector with no symmetry, so that no mode of a regular structure is normal to it."""
    return np.random.RandomState(0).uniform(0.5, 1.5, n)


def component_labels(coupled: Bool[Array, "n n"]) -> Int[Array, " n"]:
    """For each DOF, the first one that it is coupled to, however indirectly."""
    coupled, n = coupled | coupled.T, len(coupled)

    def merge(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, _ = carry
        # Handing the least neighbouring label to one's own root takes about log n rounds.
        least = jnp.minimum(labels, jnp.min(jnp.where(coupled, labels, n), axis=1))
        merged = least.at[labels].min(least)
        return merged[merged], (merged[merged] != labels).any()

    return lax.while_loop(lambda carry: carry[1], merge, (jnp.arange(n), jnp.array(True)))[0]


def singular_directions(M_inverse_K: Square) -> Square:
    """The right singular vectors: the modes, if the matrix is symmetric."""
    return lapack.svd(M_inverse_K)[2].T


def part_by_part(
    labels: Int[Array, " n"], find: Callable[..., Square], *matrices: Square
) -> Square:
    """The coordinates that `find` gives for the matrices with each part's DOFs adjacent."""
    grouped = jnp.argsort(labels)
    return find(*(A[grouped][:, grouped] for A in matrices))[jnp.argsort(grouped)]


def nearly_modal_coordinates(M_inverse_K: Square, M: Square, K: Square) -> Square:
    """Singular vectors: of symmetric M and K in M's inner product, where they are the modes.

    Parts that are coupled almost one way are not mixed. Each stage of such a cascade may respond
    far more than the one before, and the Gramians can hold that only in entries of their own.
    """
    sizes, eye = abs(M_inverse_K), jnp.eye(len(M), dtype=M.dtype)
    symmetric = is_symmetric(M, _NEARLY) & is_symmetric(K, _NEARLY)
    coupled = sizes > jnp.where(symmetric, 0, _ONE_WAY * sizes.T)
    labels = component_labels(coupled & coupled.T)
    within = (jnp.where(labels == labels[:, None], A, 0) for A in (M_inverse_K, M))

    # Beyond this spread, turning to M's inner product would round the slow modes away.
    ratios = abs(diagonal_of(K) / diagonal_of(M))
    modal = symmetric & (jnp.max(ratios) * epsilon(M) ** _SPREAD_DIGITS < jnp.min(ratios))

    def find(M_inverse_K: Square, M: Square) -> Square:
        # A lower triangle, so that no stiff DOF is a small difference of softer ones.
        root = if_diagonal(M, lambda: jnp.sqrt(M), lambda: jnp.flip(lapack.cholesky(jnp.flip(M)).T))
        root = jnp.where(modal & (jnp.min(diagonal_of(root)) > 0), root, eye)
        invert = partial(lapack.solve_triangular, root, eye, lower=True)
        inverse = if_diagonal(root, lambda: jnp.diag(1 / diagonal_of(root)), invert)
        return product(inverse, singular_directions(product(root, M_inverse_K) @ inverse))

    ranks = jnp.argsort(jnp.argsort(-ratios))  # the stiffest first
    return part_by_part(labels * len(M) + modal * ranks, find, *within)


def modal_coordinates(
    M: Square, D: Square, K: Square, K_inverse: Square, nearly_singular: Array
) -> Square:
    """Mass-normalised modes of symmetric matrices; NaN unless M is positive definite.

    They are those of K + γD, so that where frequencies repeat D picks among the modes. With γ near
    the lowest frequency, D does not drown the low ones.
    """
    shape = K_inverse @ (M @ (K_inverse @ generic_vector(len(M)).astype(M.dtype)))
    shape /= jnp.max(abs(shape))
    gamma = _MIX * jnp.sqrt(abs((shape @ K @ shape) / (shape @ M @ shape)))
    mixed, root = K + gamma * D, if_diagonal(M, lambda: jnp.sqrt(M), lambda: lapack.cholesky(M))

    def by_root(B: Square, transposed: bool = False) -> Square:
        solve = partial(lapack.solve_triangular, root, B, lower=True, transposed=transposed)
        return if_diagonal(M, lambda: B / diagonal_of(root)[:, None], solve)

    values, vectors = lapack.eigh(by_root(by_root(mixed).T))

    def from_factors() -> Square:
        # An SVD of factors resolves twice as many decades as eigh, at three times the cost.
        factor = by_root(lapack.cholesky(mixed))
        definite = jnp.isfinite(factor).all()
        return jnp.where(definite, lapack.svd(jnp.nan_to_num(factor))[0], vectors[:, ::-1])

    stiff = epsilon(M) * values[-1] > _EIGH_ERROR * values[0]
    vectors = lax.cond(batch_any(stiff), from_factors, lambda: vectors[:, ::-1])
    T = by_root(vectors, transposed=True)

    def once_more() -> Square:
        # Factoring has then mixed the slow modes, but in their coordinates K is well scaled.
        rough = T[:, jnp.argsort(jnp.argmax(abs(T), axis=0))]  # each part's modes adjacent
        of_K, of_D = (rough.T @ accurate_product(A, rough) for A in (K, D))
        factor = lapack.cholesky(of_K + gamma * of_D)
        turn = lapack.svd(jnp.nan_to_num(factor))[0]
        return jnp.where(jnp.isfinite(factor).all(), rough @ turn, T)

    return lax.cond(nearly_singular, once_more, lambda: T)


def is_symmetric(A: Square, slack: float = 0) -> Bool[Array, ""]:
    size, slack = jnp.sqrt(abs(diagonal_of(A))), max(slack, _SYMMETRY_ROUNDINGS * epsilon(A))
    return (abs(A - A.T) <= slack * (size[:, None] * size + abs(A))).all()


def couples_modes(T: Square, D: Square, K: Square, modal_D: Square, modal_K: Square) -> Array:
    """Whether modal_D has entries off its diagonal that rounding in D and K does not explain."""
    damping, stiffness = abs(diagonal_of(modal_D)), abs(diagonal_of(modal_K))
    cancellation = abs(diagonal_of(K)) @ T**2 / stiffness
    noise = jnp.sqrt(abs(diagonal_of(D)) @ T**2 + cancellation * damping)
    size, eps = jnp.sqrt(damping), epsilon(T)
    allowed = eps**0.5 * size[:, None] * size + _NOISE_MARGIN * eps * noise[:, None] * noise
    return ~((abs(modal_D) <= allowed) | jnp.eye(len(T), dtype=bool)).all()
