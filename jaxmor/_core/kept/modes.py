"""The kept modes of a core, and the stable system that is left without them."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax import epsilon, straight_through
from ..state_space import StateSpace
from .retained import KeptRealisation
from .subspaces import POLE_ROUNDINGS


class Poles(eqx.Module):
    """A X = X matrix and Yᵀ A = matrix Yᵀ, with Yᵀ X = I. Columns that are not needed are zero."""

    X: Float[Array, "N width"]
    Y: Float[Array, "N width"]
    matrix: Float[Array, "width width"]
    stand_in: Float[Array, "width width"]

    def moved(self, A: Float[Array, "N N"]) -> Float[Array, "N N"]:
        """A with stable poles in the place of these."""
        return A + self.X @ (self.stand_in - self.matrix) @ self.Y.T

    def stable_part(self, states: StateSpace) -> StateSpace:
        """The response without them. The poles that stand in are neither reached nor seen."""

        def without(columns: Array, X: Array, Y: Array) -> Array:
            rest = columns - X @ (Y.T @ columns)
            left, whole = (jnp.linalg.norm(lax.stop_gradient(x), axis=0) for x in (rest, columns))
            is_rounding = left <= POLE_ROUNDINGS * epsilon(X) * whole
            return straight_through(jnp.where(is_rounding, 0, rest), rest)

        starts = jax.tree.map(lambda b: without(b, self.X, self.Y), states.starts)
        return StateSpace(self.moved(states.A), without(states.C.T, self.Y, self.X).T, starts)

    def own_part(self, states: StateSpace) -> StateSpace:
        starts = jax.tree.map(lambda b: self.Y.T @ b, states.starts)
        return StateSpace(self.matrix, states.C @ self.X, starts)


class Kept(eqx.Module):
    """The kept poles, and bases with Wᵀ V = I whose first `held` columns hold them."""

    poles: Poles
    V: Float[Array, "n width"]
    W: Float[Array, "n width"]
    idle: Float[Array, "width width"]  # the identity on the other columns
    initial_inverse: Float[Array, "width width"]
    others: Int[Array, " n"]
    realisation: KeptRealisation
    held: Int[Array, ""]
    count: Int[Array, ""]  # as reported: what only a damper's coupling adds is left out
    coupled: Bool[Array, ""]  # False if they are just rigid-body modes that D leaves apart
    drifts: Bool[Array, ""]  # whether one rigid-body mode's position pushes another
    shift: Float[Array, ""]  # the frequency that the slow modes were shifted to, or zero
    slack: Float[Array, ""]  # the stiffness that was taken for rounding
    slow: int = eqx.field(static=True)  # the size of the slow group
    rigid: int = eqx.field(static=True)  # its rigid-body modes, which come first

    def beside_right(self, shapes: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """Shapes without their part in V."""
        return shapes - self.V @ (self.W.T @ shapes)

    def beside_left(self, shapes: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return shapes - self.W @ (self.V.T @ shapes)
