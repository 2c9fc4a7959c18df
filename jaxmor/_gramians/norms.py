"""H2 norms from the observability Gramian, checked by its residual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core import Core
from .._core.state_space import StateSpace
from .._dynamics.standard_form import transposed_state_product
from .._equations.decomposition import Decomposition, lyapunov, lyapunov_residual, paired
from .._equations.scaling import absolute_product
from .._jax import compiled, diagonal_of, epsilon, in_a_batch, safe_sqrt
from .._systems.channels import Channels, side_by_side
from .._systems.defects import Defect, first_defect
from .in_band import band_norms, band_observability
from .lyapunov import Gramian, observability_gramian

_MOST_ERROR = 0.01  # of a squared norm: a first-order correction of more cannot be trusted
# Powers of eps, for a channel that no output sees.
_SLOW_SPAN = 0.25  # modes count as slow while their stiffnesses span at most half of the digits
_LEAK = 0.5  # a smaller share of the energy in the slow modes is rounding from the fast ones
_UNSEEN = 0.6  # of what the outputs could show: a higher power refuses more, a lower one hides more


class ObservedCore(NamedTuple):
    """A core with its observability Gramian and norms: what every error is measured against."""

    core: Core
    observability: Gramian
    norms: Channels[Array]  # finite, even if the core has a defect
    error_estimate: Float[Array, ""]  # of a squared norm, relatively, from the decomposition


def with_observability(core: Core, P: Channels[Gramian | None] | None = None) -> ObservedCore:
    """The controllability Gramians, if they are at hand, save the check an equation."""
    if core.band is not None:
        Q = band_observability(core, core.band)
        norms, error_estimate, defect = band_norms(core, core.band)
    else:
        Q = observability_gramian(core)
        reached = None if P is None else Channels(*(each and each.solution for each in P))
        norms, error_estimate, defect = checked_norms(
            core.states,
            core.dual,
            Q.solution,
            core.sound,
            core.defect,
            reached,
            second_order=core.kept is None,
        )
    return ObservedCore(core._replace(defect=defect), Q, norms, error_estimate)


@compiled("second_order")
def checked_norms(
    states: StateSpace,
    dual: Decomposition,
    Q: Array,
    sound: Array,
    defect: Int[Array, ""],
    P: Channels[Array | None] | None = None,
    second_order: bool = False,
) -> tuple[Channels[Array], Float[Array, ""], Int[Array, ""]]:
    """The roots of trace(bᵀQb), corrected and allowing for rounding; the estimate; any defect.

    With `second_order`, A is as `state_matrix` made it.
    """
    if not jax.tree.leaves(states.starts):
        return Channels(*jnp.zeros(3, Q.dtype)), jnp.zeros((), Q.dtype), defect
    starts, owners = side_by_side(states.starts)
    found = {Defect.OUT_OF_RANGE: (defect == 0) & states.C.any() & _out_of_range(Q, starts, owners)}

    def by_channel(terms: Array) -> Float[Array, "3"]:
        return jnp.sum(jnp.where(owners, jnp.sum(terms, axis=0), 0), axis=1)

    b, eps = dual.into(starts), epsilon(Q)
    fixed = jax.lax.stop_gradient(b)
    residual = _residual(*jax.lax.stop_gradient((states, dual, Q)), second_order)

    def by_equation(shared: tuple[Decomposition, Array, Array], b: Array) -> Float[Array, "3"]:
        return by_channel(b * (lyapunov(*shared) @ b))

    equation = jax.lax.stop_gradient(dual), residual, sound
    if P is None:
        change = by_equation(equation, fixed)
    else:  # the same, by the adjoint equation; but a sweep shares the other
        changes = (0 if each is None else paired(dual, residual, each) for each in P)
        change = in_a_batch(jnp.array(list(changes), Q.dtype), by_equation, equation, fixed)
    allowance = 2 * eps * by_channel(abs(fixed) * absolute_product(jax.lax.stop_gradient(Q), fixed))
    squared_norms = jnp.maximum(by_channel(b * (Q @ b)) + change, 0) + allowance
    resolved = abs(change) + allowance <= _MOST_ERROR * squared_norms
    error_estimate = jnp.where(
        resolved & (change != 0), abs(change) / jax.lax.stop_gradient(squared_norms), 0
    )

    # A channel that no output sees is all rounding. That is sound if it is small against what the
    # initial state's slow part could give, unless that part is a mere leak from the fast one; or
    # else against what the displacement that its fast part causes could give.
    gain, slowness = _slow_gain(states, Q)
    fast = jnp.where(slowness < eps**_SLOW_SPAN, starts, 0)
    energy = by_channel((starts - fast) ** 2)
    energy = jnp.where(energy >= eps**_LEAK * by_channel(fixed**2), energy, 0)
    displaced = by_channel((fast * slowness * jnp.where(owners[0], slowness, 1)) ** 2)
    unseen = abs(change) + allowance <= eps**_UNSEEN * gain * jnp.maximum(energy, displaced)
    found[Defect.INACCURATE] = ~(resolved | unseen).all()
    norms = safe_sqrt(squared_norms + jnp.where(resolved, 0, abs(change)))
    return Channels(*norms), jnp.max(error_estimate), first_defect(found, defect)


def _residual(states: StateSpace, dual: Decomposition, Q: Array, second_order: bool) -> Array:
    def times_dual(X: Array) -> Array:
        return transposed_state_product(states.A, X) if second_order else states.A.T @ X

    return lyapunov_residual(dual, times_dual, dual.into(states.C.T), Q)


def _out_of_range(Q: Array, starts: Array, owners: np.ndarray) -> Bool[Array, ""]:
    """Whether a channel's squared norm comes near to overflow or underflow."""
    peaks = jnp.max(jnp.where(owners, jnp.max(abs(starts), axis=0), 0), axis=1)
    gain, sizes = jnp.log(jnp.max(abs(Q))), 2 * jnp.log(peaks)
    reach = jnp.maximum(abs(gain), jnp.maximum(abs(sizes), abs(gain + sizes)))
    return ((peaks > 0) & ~(reach < -np.log(jnp.finfo(Q.dtype).tiny / epsilon(Q)))).any()


def _slow_gain(states: StateSpace, Q: Array) -> tuple[Float[Array, ""], Float[Array, "N 1"]]:
    """About the squared norm from a unit initial condition in the slow states; and each ω_min/ω."""
    A, C, _ = states
    frequencies = jnp.repeat(diagonal_of(A, 1)[::2], 2)
    damping, lowest = jnp.repeat(abs(diagonal_of(A)[1::2]), 2), jnp.min(frequencies)
    slow = frequencies <= epsilon(A) ** -_SLOW_SPAN * lowest
    decay = jnp.maximum(jnp.min(jnp.where(slow, damping, jnp.inf)), epsilon(A) ** 0.5 * lowest)
    gain = jnp.minimum(jnp.sum(jnp.where(slow, C, 0) ** 2) / decay, jnp.max(abs(Q)))
    return gain, lowest / frequencies[:, None]
