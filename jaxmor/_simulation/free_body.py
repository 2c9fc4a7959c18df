"""A free body without the springs to ground that an export's rounding has given it.

The reduction takes the same term out of K and D, and its bound holds against this system.
"""

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float

from .._core.kept.shift import ModalShift, shift_of
from .._equations.pencil import multiply
from .._jax import compiled, concrete, straight_through
from .._jax.matrices import Matrix, place_blocks, to_dense
from .._structure.slow_group import slow_group
from .._systems.second_order import SecondOrderSystem, bare, has_sparse, replace
from .._systems.validation import OUTPUT_NAMES
from .problem import is_small


def as_free_body(system: SecondOrderSystem) -> SecondOrderSystem:
    """The system itself if it is no such body. A large sparse one gains coordinates, at its end."""
    if not (slow := slow_group(system)).rigid:
        return system
    # Stepping adds as much as floating point has left in K, so removing that would gain nothing.
    if system.rigid_modes is None and system.digits is None and slow.explained == slow.rigid:
        return system
    shift = shift_of(system, slow)
    if (left := concrete((shift.stiffness, shift.plausible))) is not None:
        if not all(jax.device_get(x).any() for x in left):
            return system
    return _freed(bare(system), shift, has_sparse(system) and not is_small(system))


@compiled("bordered")
def _freed(system: SecondOrderSystem, shift: ModalShift, bordered: bool) -> SecondOrderSystem:
    # The term follows K, so that a stiffer body is as free.
    whole = shift.left.T @ multiply(system.K, shift.right)
    stiffness = straight_through(shift.stiffness, jnp.where(shift.drift.any(axis=0), 0, whole))
    springs, dampers = (
        jnp.where(shift.plausible, shift.forces @ A, 0) for A in (stiffness, shift.damping)
    )
    if bordered:
        return _bordered(system, shift, dampers, springs)
    D, K = to_dense(system.D), to_dense(system.K)
    return replace(system, D=D - dampers @ shift.momenta.T, K=K - springs @ shift.momenta.T)


def _bordered(
    system: SecondOrderSystem,
    shift: ModalShift,
    dampers: Float[Array, "n slow"],
    springs: Float[Array, "n slow"],
) -> SecondOrderSystem:
    """With the slow motions w = momentaᵀ x as coordinates, whose equations keep that so."""
    (n, count), rate = springs.shape, shift.frequency
    gap = jnp.hstack([-shift.momenta.T, jnp.eye(count, dtype=rate.dtype)])
    terms = ("M", 1, None), ("D", 2 * rate, dampers), ("K", rate**2, springs)
    fields: dict[str, Matrix | None] = {}
    for name, weight, column in terms:
        blocks = [(getattr(system, name), 0, 0), (_full(weight * gap), n, 0)]
        blocks += [] if column is None else [(_full(-column), 0, n)]
        fields[name] = place_blocks(blocks, (n + count, n + count))
    fields["B"] = jax.tree.map(lambda B: jnp.pad(B, ((0, count), (0, 0))), system.B)
    for name in OUTPUT_NAMES:
        fields[name] = jax.tree.map(
            lambda C: jnp.pad(C, ((0, 0), (0, count))), getattr(system, name)
        )
    for name in ("X0", "V0"):
        initial = getattr(system, name)
        fields[name] = None if initial is None else jnp.vstack([initial, shift.momenta.T @ initial])
    return replace(system, **fields)


def _full(block: Float[Array, "rows columns"]) -> BCOO:
    places = jnp.indices(block.shape, jnp.int32).reshape(2, -1).T
    return BCOO((block.ravel(), places), shape=block.shape)
