"""To the state-space models of python-control, scipy.signal and MATLAB."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._dynamics.explicit_form import explicit_form
from .._errors import ArgumentError, ModelError
from .._jax.matrices import Numbers
from .._systems.labels import Names, labels_of
from .._systems.second_order import SecondOrderSystem, output_count
from .._systems.split import System, as_single

if TYPE_CHECKING:
    import control
    import scipy.signal

State = Float[np.ndarray, " 2*n"]

_MOST_SAVED = 500  # DOFs, which make a dense A of 8 MB


def to_control(
    system: System, z0: Numbers | None = None, w0: Numbers | None = None
) -> tuple["control.StateSpace", State]:
    """The system as python-control's dense state-space model, with the state (x, x').

    Ca gives it a feedthrough. The labels name its signals, with "_" for any ".".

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

    matrices, initial = _state_space(system, z0, w0)
    ports = {"inputs": labels_of(system).inputs, "outputs": labels_of(system).outputs}
    names: dict[str, Any] = {kind: _signal_names(each) for kind, each in ports.items() if each}
    return control.StateSpace(*matrices, **names), initial


def to_scipy_signal(
    system: System, z0: Numbers | None = None, w0: Numbers | None = None
) -> tuple["scipy.signal.StateSpace", State]:
    """The system as SciPy's dense state-space model, with the state (x, x').

    Ca gives it a feedthrough.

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

    matrices, initial = _state_space(system, z0, w0)
    return scipy.signal.StateSpace(*matrices), initial


def simulink_variables(system: System) -> dict[str, np.ndarray | str]:
    """The state-space model for a saved MAT file, or a line that says why there is none."""
    single = as_single(system)
    if single.order > _MOST_SAVED:
        reason = f"There are over {_MOST_SAVED} degrees of freedom. Reduce the model first."
        return {"ss_absent": reason}
    sizes = (None if X is None else np.ones(X.shape[1]) for X in (single.X0, single.V0))
    try:
        matrices, initial = _state_space(single, *sizes)
    except ModelError as error:
        return {"ss_absent": str(error)}
    arrays = dict(zip(("A", "B", "C", "D", "x0"), (*matrices, initial[:, None]), strict=True))
    return {f"ss_{name}": array.astype(float) for name, array in arrays.items()}


def _state_space(system: System, z0: object, w0: object) -> tuple[list[np.ndarray], State]:
    single = as_single(system)
    n = single.order
    initial = np.r_[_initial(single, "X0", "z0", z0), _initial(single, "V0", "w0", w0)]
    A, B, C, feedthrough = (x if x is None else np.array(x) for x in explicit_form(single))
    if B is None:
        B, feedthrough = (
            np.zeros((rows, 1), single.M.dtype) for rows in (2 * n, output_count(single))
        )
    return [A, B, C, feedthrough], initial  # pyright: ignore[reportReturnType]


def _signal_names(labels: Names) -> list[str]:
    """python-control keeps the full stop for subsystems, and refuses it in a name."""
    names = [label.replace(".", "_") for label in labels]
    if len(set(names)) < len(names):
        raise ArgumentError(
            f"python-control takes no '.' in a name, and without it two of {labels} are alike. "
            "Rename them with with_labels."
        )
    return names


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
