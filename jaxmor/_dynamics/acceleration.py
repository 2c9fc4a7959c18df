"""Accelerations as outputs. With W M = Ca, the equation gives Ca x'' = W (B u - D x' - K x)."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Float

from .._equations.pencil import dense_solve, multiply
from .._errors import ModelError
from .._jax import compiled, concrete, raise_if
from .._jax.matrices import Matrix, place_blocks, to_device
from .._sparse.host_pencil import HostPencil
from .._structure.mass import has_singular_mass, singular_mass
from .._systems.second_order import SecondOrderSystem

Rows = Float[Array, "outputs n"]

MASSLESS_ACCELERATION = ModelError(
    "M is singular, and Ca may read a motion that has no mass, whose acceleration the equation "
    "does not give. Read accelerations on degrees of freedom with a mass of their own, or take "
    "the massless ones out with jm.condense. jm.transfer_function takes the model as it is."
)


def _massless_rows(
    system: SecondOrderSystem, Ca: Rows
) -> tuple[Rows, Bool[np.ndarray, " n"] | None]:
    """Ca, checked, and M's zero rows if M is known to be singular. Other null vectors raise."""
    if (entries := singular_mass(system)) is None:
        return Ca, None
    rows, columns = (abs(entries).sum(axis=axis) > 0 for axis in (1, 0))
    block = sp.csr_array(entries[rows][:, rows])
    if (rows != columns).any() or not rows.any() or has_singular_mass(block, system.digits):
        raise MASSLESS_ACCELERATION
    values = Ca if (seen := concrete(Ca)) is None else np.asarray(seen)
    return raise_if(Ca, values[:, ~rows] != 0, MASSLESS_ACCELERATION), ~rows


def force_weights(system: SecondOrderSystem, Ca: Rows) -> Rows:
    """W. It is not finite if M is singular and traced."""
    M, (Ca, massless) = system.M, _massless_rows(system, Ca)
    return _divided(M, Ca, None if massless is None else to_device(massless.astype(M.dtype)))


@compiled()
def _divided(M: Matrix, Ca: Rows, filling: Float[Array, " n"] | None) -> Rows:
    one = jnp.ones(1, M.dtype)
    if not isinstance(M, BCOO):
        return dense_solve([M.T if filling is None else M.T + jnp.diag(filling)], one, Ca.T).T
    if filling is not None:
        places = jnp.arange(len(filling), dtype=jnp.int32)[:, None].repeat(2, axis=1)
        shape = len(filling), len(filling)
        M = place_blocks([(M, 0, 0), (BCOO((filling, places), shape=shape), 0, 0)], shape)
    pencil = HostPencil([M.transpose()])
    return pencil.release(pencil.solve(one[None], Ca.T[None], refine=True))[0].T


@compiled()
def state_outputs(W: Rows, D: Matrix, K: Matrix, C: Rows, Cv: Rows) -> tuple[Rows, Rows]:
    """C and Cv with the share of Ca x'' that the state gives. The rest is W B u."""
    return C - multiply(K.transpose(), W.T).T, Cv - multiply(D.transpose(), W.T).T
