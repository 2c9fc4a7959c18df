"""M, D and K as those of q'' + D q' + K q = 0, and as a well-scaled first-order matrix."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._equations.scaling import (
    accurate_product,
    balancing_scales,
    column_scales,
    entry_condition,
    is_singular,
    power_of_two,
    row_scales,
)
from .._equations.zeros import fixed_inverse, if_diagonal, is_large, product
from .._jax import batch_any, diagonal_of, epsilon, lapack, unless_differentiated, valued_as
from .._jax.matrices import Matrix, to_dense
from .._systems.defects import Defect, first_defect
from .coordinates import (
    Square,
    component_labels,
    couples_modes,
    is_symmetric,
    modal_coordinates,
    nearly_modal_coordinates,
    part_by_part,
    singular_directions,
)

_CANCELLED_DIGITS = 0.625  # the share that K may lose to cancellation before it gets finer products


class StandardForm(NamedTuple):
    """x = T q, and the equations are multiplied by L = (MT)⁻¹.

    T and `frequencies` are held fixed under differentiation: they only name coordinates. A model
    with a defect gets a finite stand-in, so that it cannot put NaN into a batch's gradients.
    """

    T: Square
    L: Square
    D: Square
    K: Square
    frequencies: Float[Array, " n"]
    defect: Int[Array, ""]


def standard_form(
    M: Matrix,
    D: Matrix,
    K: Matrix,
    modal: bool = False,
    units: Array | None = None,
    shifted: bool = False,
) -> StandardForm:
    """With `modal`, T holds the modes, and it is a defect if they do not diagonalise D.

    `units` are those of the DOFs, if they are known better than these matrices show them.
    A `shifted` model is always balanced and turned whole, as the search for kept modes needs.
    """
    given, eye = [to_dense(A) for A in (M, D, K)], jnp.eye(M.shape[0], dtype=M.dtype)
    finite = [jnp.isfinite(A).all() for A in given]
    given = [jnp.where(finite[0] & finite[1] & finite[2], A, eye) for A in given]
    fixed = lax.stop_gradient(given)
    if modal:
        rows, columns = _symmetric_scales(fixed)
    else:
        rows, columns = (
            _general_scales(fixed, shifted) if units is None else _by_units(fixed, units)
        )
    scaled = [rows * A * columns for A in given]
    mass, damping, stiffness = lax.stop_gradient(scaled)
    inverses = fixed_inverse(mass), lapack.inv(stiffness)
    found = {
        Defect.NONFINITE_M: ~finite[0],
        Defect.NONFINITE_D: ~finite[1],
        Defect.NONFINITE_K: ~finite[2],
        Defect.SINGULAR_M: is_singular(mass, inverses[0]),
        Defect.SINGULAR_K: is_singular(stiffness, inverses[1]),
        Defect.NO_DAMPING: ~damping.any(),
    }
    # M, D and K cannot show the relative units of uncoupled parts, so rounding must never mix
    # them. LAPACK keeps them apart if each part's DOFs, and later its modes, are adjacent.
    labels = component_labels((mass != 0) | (damping != 0) | (stiffness != 0))
    scaled = [jnp.where(found[Defect.SINGULAR_M], eye, A) for A in scaled]
    cancels = entry_condition(stiffness, inverses[1]) > epsilon(eye) ** -_CANCELLED_DIGITS
    nearly_singular = batch_any(cancels)
    if modal:
        find = partial(modal_coordinates, nearly_singular=nearly_singular)
        T = part_by_part(labels, find, mass, damping, stiffness, inverses[1])
        definite = jnp.isfinite(T).all() & ~found[Defect.SINGULAR_M]
        symmetric = is_symmetric(mass) & is_symmetric(damping) & is_symmetric(stiffness)
        found[Defect.NOT_SYMMETRIC] = ~(definite & symmetric)
        T = jnp.where(definite, T, eye)
    else:
        M_inverse_K = jnp.where(found[Defect.SINGULAR_M], eye, product(inverses[0], stiffness))
        if shifted:
            T = part_by_part(labels, singular_directions, M_inverse_K)
        else:
            M, K = (columns[:, None] * A * columns for A in fixed[::2])
            T = nearly_modal_coordinates(M_inverse_K, M, K)

    T = T[:, jnp.argsort(labels[jnp.argmax(abs(T), axis=0)])]
    L = _left_factor(scaled[0], T, modal)
    new_D, new_K = (L @ _image(A, T, nearly_singular) for A in scaled[1:])
    if modal:
        found[Defect.NOT_MODAL] = couples_modes(T, damping, stiffness, new_D, new_K)
        eigenvalues = lax.stop_gradient(abs(diagonal_of(new_K)))
        frequencies = jnp.sqrt(jnp.where(eigenvalues > 0, eigenvalues, 1))
    else:
        frequencies = column_frequencies(new_K)
    T, L = columns[:, None] * T, L * rows.T
    return StandardForm(T, L, new_D, new_K, frequencies, first_defect(found))


def _left_factor(M: Square, T: Square, modal: bool) -> Square:
    """(MT)⁻¹. The modes of a diagonal M are orthonormal to rounding, whatever its condition."""
    general = lambda M: lapack.inv(product(M, T))  # noqa: E731
    if not (modal and is_large(M)):
        return general(M)
    fixed = lax.stop_gradient(M)
    return unless_differentiated(
        if_diagonal(fixed, lambda: T.T, partial(general, fixed)), general(M)
    )


def _image(A: Square, T: Square, nearly_singular: Array) -> Array:
    """A T. A nearly singular K takes a second slice, or a sharp resonance would move.

    So does any small one, for which compiling both ways would cost more.
    """
    if not is_large(T):
        return accurate_product(A, T, two_slices=True)
    fixed = lax.stop_gradient((A, T))
    rough, fine = (partial(accurate_product, *fixed, two_slices=two) for two in (False, True))
    return valued_as(lax.cond(nearly_singular, fine, rough), A @ T)


def _symmetric_scales(given: list[Square]) -> tuple[Array, Array]:
    scales = 1 / power_of_two(jnp.sqrt(abs(diagonal_of(given[0]))))
    return scales[:, None], scales


def _general_scales(given: list[Square], always: bool) -> tuple[Array, Array]:
    """M⁻¹D and M⁻¹K are free of the equations' units; balancing frees them of the DOFs'."""
    rows, columns = _by_units(given, column_scales(given[0]))
    mass, *others = (rows * A * columns for A in given)
    inverse = fixed_inverse(mass)
    solved = [product(inverse, A) for A in others]
    return _by_units(given, columns * balancing_scales(solved, always))


def _by_units(given: list[Square], columns: Float[Array, " n"]) -> tuple[Array, Array]:
    return row_scales(given[0] * columns), columns


def column_frequencies(K: Square) -> Float[Array, " n"]:
    """A frequency for each coordinate of q'' + K q = 0."""
    sizes = jnp.sqrt(lax.stop_gradient(jnp.max(abs(K), axis=0)))
    return jnp.where(sizes > 0, sizes, 1)


def interleave(positions: Float[Array, "n k"], velocities: Float[Array, "n k"]) -> Array:
    return jnp.stack([positions, velocities], axis=1).reshape(-1, positions.shape[1])


def state_matrix(D: Square, K: Square, frequencies: Float[Array, " n"]) -> Float[Array, "N N"]:
    """A in z' = A z, where z holds each position, times a frequency, beside its velocity.

    For modes |z|² is the energy, so A is nearly normal and as large as the highest frequency only.
    """
    velocity = np.array([False, True])
    upper = jnp.where(velocity, jnp.diag(frequencies)[..., None], 0)
    lower = -jnp.where(velocity, D[..., None], (K / frequencies)[..., None])
    A = jnp.where(velocity[:, None, None], lower[:, None], upper[:, None])
    return A.reshape(2 * len(K), 2 * len(K))


def transposed_state_product(A: Float[Array, "N N"], X: Float[Array, "N k"]) -> Float[Array, "N k"]:
    """AᵀX at half the cost, for an A from `state_matrix`."""
    pairs, frequencies = X.reshape(len(X) // 2, 2, -1), diagonal_of(A, 1)[::2, None]
    of_positions = interleave(jnp.zeros_like(frequencies), frequencies).reshape(-1, 2, 1)
    of_velocities = (A[1::2].T @ X[1::2]).reshape(pairs.shape)
    return (of_velocities + of_positions * pairs[:, :1]).reshape(X.shape)
