"""The first-order form E z' = A z + B u, which keeps a system sparse."""

from typing import Any

import jax.numpy as jnp
from jax.experimental import sparse as jsparse
from jaxtyping import Array

from .._errors import ModelError
from .._jax import epsilon, raise_if
from .._jax.matrices import Matrix, place_blocks
from .._structure.self_contained import obeying_its_ties
from .._systems.first_order import FirstOrder
from .._systems.second_order import SecondOrderSystem, has_sparse, output_matrices
from .acceleration import MASSLESS_ACCELERATION, force_weights, state_outputs
from .modal_matrix import with_damping_matrix

_ROUNDINGS = 16  # units in the last place of its terms, up to which a feedthrough is rounding


def first_order_form(system: SecondOrderSystem) -> FirstOrder:
    system = obeying_its_ties(system)
    n, dtype = system.order, system.M.dtype
    eye: Any = jsparse.eye(n, dtype=dtype) if has_sparse(system) else jnp.eye(n, dtype=dtype)
    D = with_damping_matrix(system).D

    def padded(matrix: Array | None, above: int) -> Array | None:
        return None if matrix is None else jnp.pad(matrix, ((above, n - above), (0, 0)))

    return FirstOrder(
        E=place_blocks([(eye, 0, 0), (system.M, n, n)], (2 * n, 2 * n)),
        A=place_blocks([(eye, 0, n), (-system.K, n, 0), (-D, n, n)], (2 * n, 2 * n)),
        B=padded(system.B, n),
        C=jnp.hstack(_outputs_of_state(system, D)),
        X0=padded(system.X0, 0),
        V0=padded(system.V0, n),
    )


def _outputs_of_state(system: SecondOrderSystem, D: Matrix) -> tuple[Array, Array]:
    """C and Cv with Ca's share, which must have no feedthrough."""
    if system.Ca is None or not system.order:
        return output_matrices(system)
    W = force_weights(system, system.Ca)
    W = raise_if(W, ~jnp.isfinite(W), MASSLESS_ACCELERATION)
    if system.B is not None:
        error = ModelError(
            "Ca passes the input straight to the output, by Ca M⁻¹ B, and first_order() has no "
            "such term. Use jm.to_scipy_signal or jm.to_control, whose models have one."
        )
        W = raise_if(
            W, abs(W @ system.B) > _ROUNDINGS * epsilon(W) * (abs(W) @ abs(system.B)), error
        )
    return state_outputs(W, D, system.K, *output_matrices(system))
