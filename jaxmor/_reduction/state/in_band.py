"""A stable first-order model in a band, where balanced truncation does not give one.

Its unstable poles stand for weak or distant modes, and are mirrored in the imaginary axis. A pole
very far out stands for a static flexibility, and is drawn in. The outputs are fitted anew later.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.band import InBand
from ..._core.state_space import StateSpace
from ..._equations.balancing import leading_bases
from ..._equations.decomposition import decompose
from ..._equations.pole_pairs import eigenvectors
from ..._equations.schur import small_schur
from ..._equations.solvers.default import PlatformDefault
from ..._jax import compiled, either, epsilon, lapack
from .first_order import Projected, balanced_model, projected_on, weighted_starts

_FARTHEST = 300  # times the top of the band: a pole there is static in it, and A not yet stiff


class Cut(NamedTuple):
    """A model of the leading `states`, and the bases of the core's state that it stands on."""

    V: Float[Array, "N R"]
    W: Float[Array, "N R"]
    projected: Projected
    states: Int[Array, ""]


@compiled()
def stabilised(
    cut: Cut, band: InBand, weights: Float[Array, "3"], full_order: Bool[Array, ""]
) -> Cut:
    """Balanced over all frequencies, as second-order form expects; unless at the `full_order`."""
    (E, (A, C, starts)), own = cut.projected, jnp.arange(len(cut.projected.E)) < cut.states
    both, eye = own[:, None] & own, jnp.eye(len(E), dtype=E.dtype)
    rows = cut.projected.leading_inverse(cut.states)
    A = _with_poles_moved(rows @ jnp.where(own, A, 0), _FARTHEST * band.edges[1])
    A = jnp.where(both, A, -eye * lax.stop_gradient(jnp.max(abs(A))))
    model = StateSpace(A, jnp.where(own, C, 0), jax.tree.map(lambda b: rows @ b, starts))

    small = decompose(A, PlatformDefault())
    balancing = balanced_model(small, weighted_starts(model.starts, weights), model.C)
    right, left = leading_bases(balancing, len(A))
    states = jnp.minimum(cut.states, balancing.spectrum.rank)
    moved = Cut(cut.V @ right, cut.W @ rows.T @ left, projected_on(model, right, left), states)
    return either(small.stable & ~full_order, moved, cut)


def _with_poles_moved(A: Float[Array, "R R"], farthest: Float[Array, ""]) -> Float[Array, "R R"]:
    fixed = lax.stop_gradient(A)
    poles, X, inverse = _eigenvectors(fixed, farthest)

    def move(poles: Complex[Array, " R"]) -> Complex[Array, " R"]:
        far = abs(poles) > farthest
        share = jnp.where(far, farthest, 1) / abs(jnp.where(far, poles, 1))
        return share * lax.complex(-abs(poles.real), poles.imag) - poles

    # The change is zero, and there for its derivative.
    change, gaps = inverse @ (A - fixed).astype(X.dtype) @ X, poles[:, None] - poles
    apart, moves = abs(gaps) > epsilon(A) ** 0.5 * abs(poles), move(poles)
    turns = change * jnp.where(apart, (moves[:, None] - moves) / jnp.where(apart, gaps, 1), 0)
    return A + (X @ (jnp.diag(move(poles + jnp.diagonal(change))) + turns) @ inverse).real


def _eigenvectors(A: Float[Array, "R R"], farthest: Float[Array, ""]) -> list[Array]:
    """All zero if there is nothing to move, or no way to: the search then drops states."""
    poles, X = eigenvectors(*small_schur(jnp.where(jnp.isfinite(A).all(), A, 0)))
    inverse = lapack.inv(X)
    needed = ((poles.real > 0) | (abs(poles) > farthest)).any() & jnp.isfinite(inverse).all()
    return [jnp.where(needed, x, 0) for x in (poles, X, inverse)]
