"""The reduced first-order model, filled up to the size that its second-order form needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.state_space import StateSpace
from ..._equations.balancing import Balancing, balance
from ..._equations.cholesky import factored
from ..._equations.decomposition import Decomposition
from ..._equations.scaling import power_of_two
from ..._equations.scattered import scattered
from ..._gramians.lyapunov import own_gramian
from ..._jax import lapack, safe_sqrt
from ..._systems.channels import Channels, side_by_side

# Spare and idle poles are distinct, and lie in ranges of their own beyond the model's: from 1 to 3
# times a bound on those, and from 8 to 9 times it.
_SPARE_SPREAD, _IDLE_FROM = 2, 8


class Projected(NamedTuple):
    """E z' = A z, whose leading parts are the smaller models."""

    E: Float[Array, "R R"]
    states: StateSpace

    def leading_inverse(self, count: Int[Array, ""]) -> Float[Array, "R R"]:
        """That of E's leading block, padded with zeros."""
        own, eye = jnp.arange(len(self.E)) < count, jnp.eye(len(self.E), dtype=self.E.dtype)
        both = own[:, None] & own
        return jnp.where(both, lapack.inv(jnp.where(both, self.E, eye)), 0)


def projected_on(full: StateSpace, V: Float[Array, "N R"], W: Float[Array, "N R"]) -> Projected:
    starts = jax.tree.map(lambda b: W.T @ b, full.starts)
    return Projected(W.T @ V, StateSpace(W.T @ (full.A @ V), full.C @ V, starts))


def weighted_starts(starts: Channels[Array | None], weights: Float[Array, "3"]) -> Array:
    """Side by side, so that their Gramian is the channels' weighted sum."""
    columns, owners = side_by_side(starts)
    roots = safe_sqrt(weights)[owners.argmax(axis=0)]
    return roots * columns


def balanced_pair(P: Float[Array, "R R"], Q: Float[Array, "R R"]) -> Balancing:
    return balance(factored(P), factored(Q), scattered((1, len(P)), 0, P.dtype)[0])


def balanced_model(
    A: Decomposition, starts: Float[Array, "R k"], C: Float[Array, "outputs R"]
) -> Balancing:
    """Of a small model's own two Gramians."""
    return balanced_pair(own_gramian(A, starts), own_gramian(A.transposed(), C.T))


class FilledModel(NamedTuple):
    """The states kept, then spare ones that no output sees, then idle oscillators."""

    A: Float[Array, "R R"]
    C: Float[Array, "outputs R"]
    starts: Float[Array, "R columns"]  # the initial states of all channels
    inputs: Float[Array, "R columns"]  # the input columns; zero for a channel that does not count
    rows: Float[Array, "R R"]  # from the projected equations to these
    live: Bool[Array, " R"]  # whether a state is not idle


def filled(
    projected: Projected,
    kept: Int[Array, ""],
    coordinates: Int[Array, ""],
    counted: Bool[ArrayLike, "3"],
) -> FilledModel:
    """The leading `kept` states, and spare ones up to twice `coordinates`.

    A spare state is driven, which makes a first-order lag the second-order (s + b)/(s + a)(s + b).
    """
    E, (A, C, starts) = projected
    (starts, owners), index = side_by_side(starts), jnp.arange(len(E))
    own, live = index < kept, index < 2 * coordinates
    rows, spare = projected.leading_inverse(kept), live & ~own
    A, starts = rows @ jnp.where(own, A, 0), rows @ starts

    beyond = 2 * power_of_two(jnp.maximum(*(jnp.max(jnp.sum(abs(A), axis)) for axis in (0, 1))))
    spread = _SPARE_SPREAD * (index - kept) / jnp.maximum(2 * coordinates - kept, 1)
    rates = beyond * (1 + spread).astype(A.dtype)
    rates = jnp.where(spare, rates, 1)
    r = len(E) // 2
    idle = np.kron(np.diag(_IDLE_FROM + np.arange(r) / r), [[0, 1], [-1, -1]]).astype(A.dtype)

    mixing = jnp.where(spare[:, None] & own, scattered(A.shape, 0, A.dtype), 0)
    inputs = jnp.where(owners[1], A @ starts, starts)
    added = mixing @ inputs
    return FilledModel(
        A - jnp.diag(spare * rates) + jnp.where(live[:, None], 0, beyond * idle),
        jnp.where(own, C, 0),
        starts + jnp.where(owners[1], -added / rates[:, None], added),
        jnp.where((owners & jnp.asarray(counted)[:, None]).any(axis=0), inputs + added, 0),
        rows + mixing @ rows,
        live,
    )
