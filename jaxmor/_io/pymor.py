"""To and from pyMOR's SecondOrderModel, M x'' + E x' + K x = B u, y = Cp x + Cv x' + D u."""

from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Array

from .._dynamics.acceleration import force_weights, state_outputs
from .._dynamics.modal_matrix import with_damping_matrix
from .._errors import ArgumentError, ModelError
from .._jax.matrices import MatrixLike, is_sparse, to_scipy
from .._structure.self_contained import obeying_its_ties
from .._systems.one_sided import KEEP_ALL
from .._systems.second_order import SecondOrderSystem, output_matrices
from .._systems.split import System, parts

if TYPE_CHECKING:
    from pymor.models.iosys import SecondOrderModel


def to_pymor(system: System) -> "SecondOrderModel":
    """The input channel as pyMOR's model, which has no initial state and no labels.

    Ca becomes a feedthrough and terms in Cp and Cv, and `ModalDamping` its dense matrix.

    Args:
        system: A full, reduced or split model. Sparse matrices stay sparse.

    Returns:
        A `pymor.models.iosys.SecondOrderModel`.

    Raises:
        ModelError: If the system has no B, or Ca reads a motion without mass.
        TooLargeError: If the matrix of `ModalDamping` cannot fit in memory.
        ArgumentError: If `system` is no system.
        ImportError: If pyMOR is not installed.
    """
    from pymor.models.iosys import SecondOrderModel

    part = parts(system).input
    if part.B is None:
        raise ModelError(
            "pyMOR's SecondOrderModel holds only the input channel, and this system has no B. "
            "For the response to initial conditions use to_control or to_scipy_signal."
        )
    part = with_damping_matrix(obeying_its_ties(part))
    B = cast(Array, part.B)
    (C, Cv), feedthrough = (output_matrices(part)[0], part.Cv), None
    if part.Ca is not None:
        W = force_weights(part, part.Ca)
        (C, Cv), feedthrough = state_outputs(W, part.D, part.K, *output_matrices(part)), W @ B
    matrices = (part.M, part.D, part.K, B, C, Cv, feedthrough)
    copies: list[MatrixLike] = [
        to_scipy(m).tocsc() if is_sparse(m) else np.array(m) for m in matrices if m is not None
    ]
    return SecondOrderModel.from_matrices(*copies)


def from_pymor(model: "SecondOrderModel", mu: object = None) -> SecondOrderSystem:
    """A pyMOR model as a system.

    Args:
        model: A `pymor.models.iosys.SecondOrderModel`.
        mu: The values of its parameters, if it has any.

    Returns:
        A system with no X0 or V0. pyMOR's E is its D.

    Raises:
        ArgumentError: If `model` is of another class, or has parameters and `mu` is None.
        ModelError: If it is in discrete time, or has a feedthrough.
        ImportError: If pyMOR is not installed.
    """
    from pymor.models.iosys import SecondOrderModel

    if not isinstance(model, SecondOrderModel):
        raise ArgumentError(
            f"Expected pyMOR's SecondOrderModel, got {type(model).__name__}. For an LTIModel in "
            "companion form pass its matrices to SecondOrderSystem.from_first_order."
        )
    if model.sampling_time:  # pyright: ignore[reportAttributeAccessIssue]
        raise ModelError("The pyMOR model is in discrete time. jaxmor takes continuous time only.")
    if model.parametric and mu is None:
        raise ArgumentError(f"The model depends on {model.parameters}. Give their values as mu.")
    M, E, K, B, Cp, Cv, D = model.to_matrices(None if mu is None else model.parameters.parse(mu))
    if D is not None and to_scipy(D).count_nonzero():
        raise ModelError(
            "The pyMOR model has a feedthrough D, and jaxmor's have none. Convert "
            "model.with_(D=None), and add D back after the reduction. If it stands for "
            "accelerations, give those to SecondOrderSystem as Ca."
        )
    return SecondOrderSystem(M, E, K, B, Cp, Cv, triangular=KEEP_ALL)
