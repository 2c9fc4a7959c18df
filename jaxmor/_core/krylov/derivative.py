"""The first derivative of a compressed system, and the refusal of the second."""

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from ..._jax import is_traced, moving_like, refusing_derivatives
from ..._systems.second_order import SecondOrderSystem, replace
from .galerkin import project_on_basis

_no_derivative = refusing_derivatives(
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
) -> SecondOrderSystem:
    """`small`, moving as the projection of `system` does.

    The basis spans the solutions and the adjoint solutions, which make up a first derivative. A
    second needs the derivatives of those solutions, and they lie outside it.
    """
    moving, fixed = eqx.partition(replace(system, rigid_modes=small.rigid_modes), is_traced)
    projected = project_on_basis(eqx.combine(_first_order_only(moving), fixed), V, W, massless)
    return moving_like(small, projected)


@jax.custom_jvp
def _first_order_only(matrices: PyTree) -> PyTree:
    """Takes all matrices at once, so that a mixed derivative by two of them is caught too."""
    return matrices


@_first_order_only.defjvp
def _first_order(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    return _no_derivative(*primals), tangents[0]
