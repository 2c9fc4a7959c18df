"""To the state-space models of python-control and scipy.signal."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._errors import ArgumentError, ModelError
from .._jax import require_memory
from .._jax.matrices import Numbers, to_numpy, to_scipy
from .._systems.massless import has_singular_mass
from .._systems.second_order import SecondOrderSystem, output_matrices
from .._systems.split import System, as_single

if TYPE_CHECKING:
    import control
    import scipy.signal

State = Float[np.ndarray, " 2*n"]


def to_control(
    system: System, z0: Numbers | None = None, w0: Numbers | None = None
) -> tuple["control.StateSpace", State]:
    """The system as python-control's dense state-space model, with the state (x, x').

    Args:
        system: A full, reduced or split model. One without B gets an input that has no effect.
        z0: One coefficient for each column of X0. None is zero.
        w0: One coefficient for each column of V0. None is zero.

    Returns:
        A `control.StateSpace`, and its initial state (X0 z0, V0 w0).

    Raises:
        ArgumentError: If `system` is not one system, or `z0` or `w0` has the wrong size.
        ModelError: If M is singular.
        TooLargeError: If the dense matrices cannot fit in memory.
        ImportError: If python-control is not installed.
    """
    import control

    matrices, start = _state_space(system, z0, w0)
    return control.StateSpace(*matrices), start


def to_scipy_signal(
    system: System, z0: Numbers | None = None, w0: Numbers | None = None
) -> tuple["scipy.signal.StateSpace", State]:
    """The system as SciPy's dense state-space model, with the state (x, x').

    Args:
        system: A full, reduced or split model. One without B gets an input that has no effect.
        z0: One coefficient for each column of X0. None is zero.
        w0: One coefficient for each column of V0. None is zero.

    Returns:
        A `scipy.signal.StateSpace`, and its initial state (X0 z0, V0 w0).

    Raises:
        ArgumentError: If `system` is not one system, or `z0` or `w0` has the wrong size.
        ModelError: If M is singular.
        TooLargeError: If the dense matrices cannot fit in memory.
    """
    import scipy.signal

    matrices, start = _state_space(system, z0, w0)
    return scipy.signal.StateSpace(*matrices), start


def _state_space(system: System, z0: object, w0: object) -> tuple[list[np.ndarray], State]:
    single = as_single(system)
    n = single.order
    require_memory(
        16 * 8 * n * n, f"A dense state-space model of order {2 * n}", "Reduce it first."
    )
    start = np.r_[_initial(single, "X0", "z0", z0), _initial(single, "V0", "w0", w0)]
    B = np.zeros((n, 1), single.M.dtype) if single.B is None else np.asarray(single.B)
    if n and has_singular_mass(to_scipy(single.M)):
        raise ModelError(
            "M is singular, so (x, x') is no state. Reduce the system first. If M only has zero "
            "rows that are no multipliers, jm.condense(system) will do too."
        )
    M, D, K = map(to_numpy, (single.M, single.D, single.K))
    lower = np.linalg.solve(M, np.hstack([-K, -D, B]))
    A, B = np.hsplit(np.vstack([np.eye(n, lower.shape[1], n), lower]), [2 * n])
    C = np.hstack(output_matrices(single))
    return [A, B, C, np.zeros((len(C), B.shape[1]))], start


def _initial(system: SecondOrderSystem, basis_name: str, name: str, given: object) -> np.ndarray:
    n, basis = system.order, getattr(system, basis_name)
    if given is None:
        return np.zeros(n)
    basis = np.zeros((n, 0)) if basis is None else np.asarray(basis)
    values = np.asarray(given).ravel()
    if values.shape != basis.shape[1:]:
        raise ArgumentError(
            f"{name} has {values.size} entries, but {basis_name} has {basis.shape[1]} columns. "
            f"Give one for each, or leave {name} out."
        )
    return basis @ values
