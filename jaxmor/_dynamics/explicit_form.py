"""The dense state-space form of a system, which has room for the feedthrough of Ca."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._equations.pencil import dense_solve
from .._errors import ModelError
from .._jax import compiled, raise_if, require_memory
from .._jax.matrices import to_dense
from .._structure.mass import singular_mass
from .._structure.self_contained import obeying_its_ties
from .._systems.second_order import SecondOrderSystem, bare, output_matrices
from .._systems.split import System, as_single
from .modal_matrix import with_damping_matrix

_WORKING_MATRICES = 16  # n by n, roughly: A is four, and the solve and the stacking copy it

_SINGULAR = ModelError(
    "M is singular, so the system has no form z' = A z + B u. Take its massless degrees of "
    "freedom out with jm.condense, or reduce it first."
)


class ExplicitForm(NamedTuple):
    """z' = A z + B u, y = C z + feedthrough u, for z = (x, x').

    Without inputs, B and the feedthrough are None.
    """

    A: Float[Array, "2*n 2*n"]
    B: Float[Array, "2*n inputs"] | None
    C: Float[Array, "outputs 2*n"]
    feedthrough: Float[Array, "outputs inputs"] | None


def explicit_form(system: System) -> ExplicitForm:
    """Of a system with a nonsingular M, or of a split one's `merged()`. It may be traced."""
    system = obeying_its_ties(as_single(system))
    n = system.order
    require_memory(
        _WORKING_MATRICES * n**2 * system.M.dtype.itemsize,
        f"The dense state-space form of {n} degrees of freedom",
        "Reduce the system first.",
    )
    if singular_mass(system) is not None:
        raise _SINGULAR
    form, singular = _explicit(bare(with_damping_matrix(system)))
    return raise_if(form, singular, _SINGULAR)


@compiled()
def _explicit(system: SecondOrderSystem) -> tuple[ExplicitForm, Array]:
    n, (M, D, K) = system.order, map(to_dense, (system.M, system.D, system.K))
    forces = jnp.hstack([-K, -D, *([] if system.B is None else [system.B])])
    solved = dense_solve([M], jnp.ones(1, M.dtype), forces) if n else forces
    free, driven = jnp.split(solved, [2 * n], axis=1)
    C = jnp.hstack(output_matrices(system))
    feedthrough = jnp.zeros((len(C), driven.shape[1]), M.dtype)
    if system.Ca is not None:
        C, feedthrough = C + system.Ca @ free, system.Ca @ driven

    form = ExplicitForm(
        A=jnp.vstack([jnp.eye(n, 2 * n, n, M.dtype), free]),
        B=None if system.B is None else jnp.pad(driven, ((n, 0), (0, 0))),
        C=C,
        feedthrough=None if system.B is None else feedthrough,
    )
    return form, ~jnp.isfinite(solved).all()
