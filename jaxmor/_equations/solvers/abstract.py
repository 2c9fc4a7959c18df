"""What a dense solver of matrix equations provides."""

import abc
import enum
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._jax import epsilon

_SCHUR_ROUNDINGS = 16  # how far a Schur form may move an eigenvalue, in eps times the matrix's norm


class Stability(enum.IntEnum):
    STABLE = 0
    MARGINAL = 1  # an eigenvalue lies within rounding of the imaginary axis
    UNSTABLE = 2
    UNKNOWN = 3  # the solver did not converge


class Factorisation(NamedTuple):
    """A = basis @ matrix @ basisᵀ; with no basis the solver works on A itself."""

    state: PyTree
    stability: Int[Array, ""]
    basis: Float[Array, "N padded"] | None = None
    matrix: Float[Array, "padded padded"] | None = None


class AbstractSolver(eqx.Module):
    """Solves L Y + Y Rᵀ + C = 0 from factorisations of L and R, in their bases.

    A solver knows nothing of derivatives: `decomposition.py` has those for all of them.
    """

    needs_stability: ClassVar[bool] = False  # whether it solves for stable matrices only

    @property
    def name(self) -> str:
        """The solver's name, as results give it."""
        return type(self).__name__

    @abc.abstractmethod
    def init(self, A: Float[Array, "N N"]) -> Factorisation:
        """Factorise A."""

    @abc.abstractmethod
    def transpose(self, state: PyTree) -> PyTree:
        """The state for Aᵀ. A basis is taken in reverse order, so that triangles stay upper."""

    @abc.abstractmethod
    def compute(self, left: PyTree, right: PyTree, C: Float[Array, "N R"]) -> Float[Array, "N R"]:
        """Y, from the states of L and R."""

    def compute_lyapunov(self, state: PyTree, C: Float[Array, "N N"]) -> Float[Array, "N N"]:
        """Y where L = R."""
        return self.compute(state, state, C)

    def gramian_shortcut(
        self, state: PyTree, side: Float[Array, "N k"], wanted: Bool[Array, ""]
    ) -> Array | None:
        """That Y for C = side sideᵀ, or 0 unless `wanted`; None if there is no quicker way."""
        return None

    def for_any_matrix(self) -> "AbstractSolver":
        """The solver for reduced models, whose states `compute` takes on the right."""
        return self


def rounding_margin(A: Float[Array, "N N"], moduli: Float[Array, " N"]) -> Float[Array, " N"]:
    """The decay rate that cannot be told from zero, for eigenvalues of these moduli.

    The cap spares slow, well-damped modes of stiff models, which a graded A does resolve.
    """
    eps = epsilon(A)
    return jnp.minimum(_SCHUR_ROUNDINGS * eps * jnp.max(jnp.sum(abs(A), axis=0)), eps**0.5 * moduli)


def margin_matrix(A: Float[Array, "N N"]) -> Float[Array, "N N"]:
    """Q for which the solution of A X + X Aᵀ + Q = 0 is near margin / (2 decay rate).

    With no eigenvalues at hand, the sizes of A's rows stand in for their moduli.
    """
    rows = jnp.sum(abs(A), axis=1)
    moduli = jnp.maximum(jnp.min(rows), _SCHUR_ROUNDINGS * epsilon(A) ** 0.5 * rows)
    return jnp.diag(rounding_margin(A, moduli))


def classify(unstable: Bool[Array, "..."], marginal: Bool[Array, "..."]) -> Int[Array, ""]:
    codes = jnp.where(marginal, Stability.MARGINAL.value, Stability.STABLE.value)
    return jnp.max(jnp.where(unstable, Stability.UNSTABLE.value, codes)).astype(jnp.int32)
