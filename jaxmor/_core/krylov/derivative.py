"""The first derivative of a compressed system, and the refusal of the second."""

import equinox as eqx
from jaxtyping import Array, Float

from ..._jax import first_derivative_only, is_traced, straight_through
from ..._systems.second_order import SecondOrderSystem
from .galerkin import project_on_basis

_first_order_only = first_derivative_only(
    "The sparse route has first derivatives only: its Krylov basis does not span what a second "
    "one needs. Take differences of the gradient, or pass a dense solver such as "
    "solver=jm.BartelsStewart(), with which jm.h2_norms and jm.h2_errors have any order."
)


def with_derivative(
    small: SecondOrderSystem,
    system: SecondOrderSystem,
    V: Float[Array, "n m"],
    W: Float[Array, "n m"] | None,
    massless: int,
    slow: int,
) -> SecondOrderSystem:
    """`small`, moving as the projection of `system` does.

    The basis spans the solutions and the adjoint solutions, which make up a first derivative. A
    second needs the derivatives of those solutions, and they lie outside it.
    """
    moving, fixed = eqx.partition(system, is_traced)
    projected = project_on_basis(
        eqx.combine(_first_order_only(moving), fixed), V, W, massless, slow
    )
    return straight_through(small, projected)
