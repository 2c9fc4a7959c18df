"""The derivative by the entries of K that are a multiplier's constraint, such as a lever's ratio.

T is found on the host and has none. If those rows change by dG, the normalised G changes by
W = S⁻¹ dG T, where S holds the slaves' columns, and T by -W in the slaves' rows.
"""

import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Int
from scipy.sparse.linalg import spsolve

from ..._jax import concrete, refusing_derivatives
from ..._jax.matrices import Matrix, to_device, to_scipy
from ..._systems.second_order import SecondOrderSystem, replace
from ..._systems.validation import OUTPUT_NAMES
from .elimination import unit_rows
from .impose import Imposed
from .products import added, sandwich, times_traced

_first_only = refusing_derivatives(
    "A model with Lagrange multipliers in K has no second derivative by K. Take the multipliers "
    "out, and give their constraints to jm.constrain."
)


def with_moving_constraints(
    given: SecondOrderSystem, imposed: Imposed, multipliers: Int[np.ndarray, " multipliers"]
) -> SecondOrderSystem:
    """The imposed system plus terms of value zero, whose derivative is the missing one."""
    system, slaves, idle = imposed
    n, T = given.order, slaves.T
    own = slaves.rows < len(multipliers)  # the other rows hold the multipliers themselves
    rows, picks = unit_rows(multipliers[slaves.rows[own]], n), unit_rows(slaves.places[own], n)
    eye, G = unit_rows(np.arange(n), n), slaves.G[np.flatnonzero(own)]
    dK, known = _change(given.K), [to_scipy(concrete(A)) for A in (given.M, given.D, given.K)]

    def turn(K: sp.sparray, change: Matrix) -> Matrix:
        inverse = spsolve(sp.csc_array(rows @ K @ picks.T), sp.csc_array(sp.eye_array(own.sum())))
        return sandwich(sp.csr_array(inverse.reshape(own.sum(), -1)) @ rows, change, T)

    # The rows of K restrain the motion, and its columns say which way the reactions point.
    K = known[-1]
    right, left, fields = turn(K, dK), turn(K.T, _transposed(dK)), {}
    for name, A, alpha in zip("MDK", known, idle, strict=True):
        springs = sp.diags_array(np.asarray(alpha)[own]) @ G
        first = sandwich(springs.T - T.T @ A @ picks.T, right, eye)
        second = sandwich(eye, _transposed(left), springs - picks @ A @ T)
        fields[name] = added(added(getattr(system, name), first), second)

    if given.B is not None and system.B is not None:
        fields["B"] = system.B - _transposed(left) @ times_traced(picks, given.B)
    for name in OUTPUT_NAMES:
        if (C := getattr(given, name)) is not None:
            fields[name] = getattr(system, name) - times_traced(picks, C.T).T @ right
    for name in ("X0", "V0"):
        if (start := getattr(system, name)) is not None:
            fields[name] = start - times_traced(picks.T, right @ start)
    return replace(system, **fields)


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
