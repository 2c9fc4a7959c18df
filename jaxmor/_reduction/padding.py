"""Models as wide as their bases, whose coordinates past the rank are idle oscillators.

That lets one compiled program serve many orders, and orders above the numerical rank.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.kept.modes import Kept
from .._equations.scaling import power_of_two
from .._jax import either
from .._jax.matrices import to_dense
from .._systems.second_order import SecondOrderSystem, replace
from .bases import NestedBases
from .formulas.abstract import Bases, Basis
from .kept import after_kept, fitted_to

# Widths go up by at least this, and four times in an octave: coarser ones share more programs, and
# waste more work on padding.
_LEAST_STEP, _STEPS_PER_OCTAVE = 16, 4
# An idle oscillator's poles are -1/2 and -2 times its frequency, which is this far past the others.
_IDLE_DAMPING, _BEYOND_POLES = 2.5, 8


def padded_widths(orders: list[int], size: int, eager: bool) -> list[int]:
    """Eager calls share the next of 16, 32, ..., 128, 160, ..., and so one compiled program."""
    order = max(orders)
    step = max(_LEAST_STEP, (1 << order.bit_length()) // (2 * _STEPS_PER_OCTAVE))
    shared = max(order, min(size, max(1, -(-order // step)) * step))
    return [shared if eager else max(own, 1) for own in orders]


def first_columns(
    nested: NestedBases, order: Int[Array, ""] | int, kept: Kept | None
) -> tuple[list[Basis], Int[Array, ""], Bool[Array, ""]]:
    """V, W and Z of this order, zero past their rank; that rank; and whether they are finite."""
    n, width = nested.leading.V.shape
    cut = nested.leading, jnp.minimum(order, nested.rank)
    whole = cut if nested.complete is None else (nested.complete, jnp.asarray(n))
    if kept is not None:
        cut = _led_by(kept, nested.leading), jnp.minimum(order, kept.held + nested.rank)
        others = jax.tree.map(lambda x: fitted_to(x[:, kept.others], width), nested.complete)
        whole = cut if others is None else (_led_by(kept, others), jnp.asarray(n))
    bases, rank = either(jnp.asarray(order >= n), whole, cut)
    finite = jnp.isfinite(bases.W).all()
    live = (jnp.arange(width) < rank) & finite
    columns = [jnp.where(live, x, 0) for x in bases if x is not None]
    return columns, rank.astype(jnp.int32), finite


def _led_by(kept: Kept, bases: Bases) -> Bases:
    V, W, Z = bases
    left = (after_kept(kept.W, kept.beside_left(x), kept.held) for x in (W, W if Z is None else Z))
    return Bases(after_kept(kept.V, kept.beside_right(V), kept.held), *left)


def with_idle_oscillators(
    model: SecondOrderSystem,
    idle: Float[Array, "r r"],
    M_inverse: Float[Array, "r r"],
    kept: Kept | None,
) -> tuple[SecondOrderSystem, SecondOrderSystem]:
    """The model with D and K filled in where `idle` is 1: for the user, and for computing errors.

    The user's oscillators are overdamped and beyond every pole, so that none passes for a mode.
    The others lie among the poles, where they add nothing to the rounding.
    """
    M, D, K = map(to_dense, (model.M, model.D, model.K))
    d, k = (jnp.max(jnp.sum(abs(M_inverse @ A), axis=0)) for A in (D, K))
    far, near = d + jnp.sqrt(k), jnp.sqrt(abs(K[0, 0] / M[0, 0]))
    if kept is not None:  # whose poles may all be zero
        far, near = (jnp.maximum(x, jnp.max(abs(kept.poles.stand_in))) for x in (far, near))
    far, near = _BEYOND_POLES * power_of_two(far), power_of_two(near)
    for_user = replace(model, D=D + _IDLE_DAMPING * far * idle, K=K + far**2 * idle)
    return for_user, replace(model, D=D + near * idle, K=K + near**2 * idle)
