"""The derivative by the entries of K that are a multiplier's constraint, such as a lever's ratio.

T is found on the host and has none. If those rows change by dG, T changes by -S⁻¹ dG T in the
slaves' rows, where S holds the slaves' columns of G.
"""

import functools

import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jaxtyping import Array
from scipy.sparse.linalg import spsolve

from .._jax import concrete, refusing_derivatives
from .._jax.matrices import Matrix, to_device, to_scipy
from .._jax.products import added, sandwich
from .._systems.constraints import Constraints, Multipliers, unit_rows
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.validation import OUTPUT_NAMES

_first_only = refusing_derivatives(
    "A model with Lagrange multipliers in K has no second derivative by K. Take the multipliers "
    "out, and give their constraints to jm.constrain."
)


def changes_of_basis(
    K: Matrix, constraints: Constraints, multipliers: Multipliers
) -> tuple[Matrix, Matrix]:
    """Matrices of value zero with the derivatives of T, for the motions and for the equations."""
    sums, picks = multipliers.sums, unit_rows(multipliers.slaves, constraints.size)
    count, dK, known = len(multipliers.slaves), _change(K), to_scipy(concrete(K))

    def turn(K: sp.sparray, change: Matrix) -> Matrix:
        inverse = spsolve(sp.csc_array(sums @ K @ picks.T), sp.csc_array(sp.eye_array(count)))
        return sandwich(
            -picks.T @ sp.csr_array(inverse.reshape(count, -1)) @ sums, change, constraints.T
        )

    # The rows of K restrain the motion, and its columns say which way the reactions point.
    return turn(known, dK), turn(known.T, _transposed(dK))


def with_moving_basis(
    given: SecondOrderSystem,
    projected: SecondOrderSystem,
    T: sp.csr_array,
    right: Matrix,
    left: Matrix,
) -> SecondOrderSystem:
    """The projection of `given` on T, with the derivative that those changes add."""
    eye, fields = unit_rows(np.arange(projected.order), projected.order), {}
    for name in "MDK":
        A = to_scipy(concrete(getattr(given, name)))
        terms = sandwich(T.T @ A, right, eye), sandwich(eye, _transposed(left), A @ T)
        fields[name] = functools.reduce(added, terms, getattr(projected, name))
    if given.B is not None and projected.B is not None:
        fields["B"] = projected.B + _transposed(left) @ given.B
    for name in OUTPUT_NAMES:
        if (C := getattr(given, name)) is not None:
            fields[name] = getattr(projected, name) + C @ right
    return replace(projected, **fields)


@jax.custom_jvp
def _zero(values: Array) -> Array:
    return 0 * values


@_zero.defjvp
def _zero_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return 0 * _first_only(primals[0]), tangents[0]


def _change(K: Matrix) -> Matrix:
    if isinstance(K, BCOO):
        indices = to_device(np.asarray(concrete(K.indices)))
        return BCOO((_zero(K.data), indices), shape=K.shape)
    return _zero(K)


def _transposed(A: Matrix) -> Matrix:
    if not isinstance(A, BCOO):
        return A.T
    return BCOO((A.data, to_device(np.asarray(A.indices)[:, ::-1].copy())), shape=A.shape[::-1])
