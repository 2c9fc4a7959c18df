"""The first-order models that the H2 iteration starts from: several, as its minima are local."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.state_space import StateSpace, standardised, state_space
from .._dynamics.standard_form import standard_form
from .._equations.balancing import leading_bases
from .._equations.decomposition import decompose
from .._equations.solvers.default import PlatformDefault
from .._gramians.norms import ObservedCore
from .._gramians.solved import CoreGramians
from .._jax import compiled, lapack
from .._reduction.bases import NestedBases, nested_bases
from .._reduction.state.first_order import balanced_model, projected_on, weighted_starts
from .._systems.channels import Channels
from .._systems.second_order import SecondOrderSystem
from .fixed_point import moved

_ROOT_STEPS = 30  # enough for poles fourteen decades apart


@compiled("width")
def first_order(observed: ObservedCore, model: SecondOrderSystem, width: int) -> StateSpace:
    """With all of the core's channels, and with states that only decay up to twice the width."""
    form = standard_form(model.M, model.D, model.K)
    A, C, starts = state_space(standardised(model, form)[0], form.frequencies)
    extra = 2 * (width - model.order)

    def padded(own: Array | None, full: Array | None) -> Array | None:
        if own is None:
            return None if full is None else jnp.zeros((2 * width, full.shape[1]), A.dtype)
        return jnp.pad(own, ((0, extra), (0, 0)))

    decay = jnp.diag(jnp.max(abs(A)) * (jnp.arange(2 * width) >= len(A)))
    starts = Channels(*map(padded, starts, observed.core.states.starts))
    return StateSpace(jnp.pad(A, (0, extra)) - decay, jnp.pad(C, ((0, 0), (0, extra))), starts)


def truncations(
    solved: CoreGramians, weights: Float[Array, "3"], channel: int | None, order: int, width: int
) -> tuple[StateSpace, StateSpace]:
    """Balanced truncation as it is, and by way of twice the order with a weight that suits H2."""
    solved, weights = lax.stop_gradient((solved, weights))
    (blocks,) = solved.blocks([weights if channel is None else channel])
    nested = nested_bases(blocks, "state", 2 * width)
    return _truncations(solved.observed.core.states, nested, weights, order)


@compiled()
def _truncations(
    full: StateSpace, nested: NestedBases, weights: Float[Array, "3"], order: int
) -> tuple[StateSpace, StateSpace]:
    """Singular values rank modes by their peaks, and the H2 norm by peak times root of bandwidth.

    Multiplying the initial states by the root of -A, half a derivative in time, makes up for that.
    """
    V, W, _ = nested.leading
    size = V.shape[1] // 2
    wide = _leading(full, V, W, jnp.minimum(4 * order, nested.rank), 2 * size)
    starts = _times_root(-wide.A, weighted_starts(wide.starts, weights))
    balancing = balanced_model(decompose(wide.A, PlatformDefault()), starts, wide.C)
    kept = jnp.minimum(2 * order, balancing.spectrum.rank)
    right, left = leading_bases(balancing, size)
    weighted = _leading(wide, right, left, kept, size)
    return _leading(full, V, W, jnp.minimum(2 * order, nested.rank), size), weighted


def _leading(model: StateSpace, V: Array, W: Array, kept: Int[Array, ""], size: int) -> StateSpace:
    V, W = (basis[:, :size] * (jnp.arange(size) < kept) for basis in (V, W))
    target = projected_on(model, V, W)
    return moved(target.states, target, kept, jnp.ones((), V.dtype))


def _times_root(A: Float[Array, "R R"], B: Float[Array, "R k"]) -> Float[Array, "R k"]:
    """A multiple of A^(1/2) B, by the product form of the iteration of Denman and Beavers."""
    A, eye = A / jnp.max(abs(A)), jnp.eye(len(A), dtype=A.dtype)

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        M, B = carry
        inverse = lapack.inv(M)
        return (2 * eye + M + inverse) / 4, (B + inverse @ B) / 2

    return lax.fori_loop(0, _ROOT_STEPS, step, (A, A @ B))[1]
