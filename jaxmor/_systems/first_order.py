"""The first-order form of a system, and the way back from a companion form."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from .._errors import ModelError
from .._jax import is_traced
from .._jax.matrices import Matrix, MatrixLike, as_matrix, common_dtype, is_sparse, to_scipy
from .validation import thin_matrix

_ROUNDINGS = 100  # units in the last place: a margin for the fit of g, and for forming gF


class FirstOrder(NamedTuple):
    """E z' = A z + B u, y = C z, z(0) = X0 z0 + V0 w0, for the state z = (x, x').

    E and A are sparse if the system is. An absent channel's matrix is None.
    """

    E: Matrix
    A: Matrix
    B: Float[Array, "2*n inputs"] | None
    C: Float[Array, "outputs 2*n"]
    X0: Float[Array, "2*n positions"] | None
    V0: Float[Array, "2*n velocities"] | None


def from_companion(
    A: MatrixLike, B: MatrixLike | None, C: MatrixLike, E: MatrixLike | None
) -> dict[str, MatrixLike | None]:
    """M, D, K, B, C and Cv from E = [F 0; 0 M], A = [0 gF; -K/g -D] and B = [0; B/g]."""
    given = {"A": A, "B": B, "C": C, "E": E}
    if is_traced(given):
        raise ModelError(
            "Recognising a companion form needs known values. Call from_first_order outside "
            "jit, grad and vmap, or slice the blocks yourself."
        )
    dtype = common_dtype({name: value for name, value in given.items() if value is not None})
    state = as_matrix("A", A, dtype)
    if state.ndim != 2 or state.shape[0] != state.shape[1] or state.shape[0] % 2:
        raise _not_companion(f"A has shape {state.shape}, not 2n by 2n")
    n = state.shape[0] // 2
    mass = scipy.sparse.eye_array(2 * n).astype(dtype) if E is None else as_matrix("E", E, dtype)
    if mass.shape != state.shape:
        raise ModelError(f"E has shape {mass.shape} and A {state.shape}. They must have one size.")
    a, e = to_scipy(state), to_scipy(mass)
    b, c = thin_matrix("B", B, 2 * n, dtype), thin_matrix("C", C, 2 * n, dtype)
    if c is None:
        raise ModelError("C has no rows. Give at least one output.")

    if a[:n, :n].count_nonzero():
        raise _not_companion("the upper left block of A is not zero")
    if e[:n, n:].count_nonzero() or e[n:, :n].count_nonzero():
        raise _not_companion("E is not block diagonal")
    coupling, leading = a[:n, n:], e[:n, :n]
    g = dtype.type(coupling.multiply(leading).sum() / (leading.multiply(leading).sum() or 1))
    rounding = _ROUNDINGS * np.finfo(dtype).eps * abs(coupling).max()
    if g == 0 or abs(coupling - g * leading).max() > rounding:
        raise _not_companion(
            "the upper right block of A is no multiple of "
            + ("the identity" if E is None else "the upper left block of E")
        )
    if b is not None and np.asarray(b)[:n].any():
        raise _not_companion("the upper half of B is not zero")

    square = {"M": e[n:, n:], "D": -a[n:, n:], "K": -g * a[n:, :n]}
    if not is_sparse(A):
        square = {name: block.toarray() for name, block in square.items()}
    position, velocity = np.asarray(c)[:, :n], np.asarray(c)[:, n:] / g
    return square | {
        "B": None if b is None else g * np.asarray(b)[n:],
        "C": position if position.any() or not velocity.any() else None,
        "Cv": velocity if velocity.any() else None,
    }


def _not_companion(reason: str) -> ModelError:
    return ModelError(
        f"The first-order model is not in companion form, A = [0 I; -K -D]: {reason}. "
        "jaxmor reduces second-order models, so export M, D and K themselves."
    )
