"""From results on a core to those on the user's model."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax import compiled
from .._systems.channels import Channels
from .core import Core
from .embedding import Embedding


def restore_bases(
    embedding: Embedding, V: Float[Array, "n r"], W: Float[Array, "n r"]
) -> tuple[Float[Array, "dofs r"], Float[Array, "dofs r"]]:
    V, W, outer = embedding.T @ V, embedding.L.T @ W, embedding.outer_bases()
    return (V, W) if outer is None else (outer[0] @ V, outer[1] @ W)


@compiled()
def restore_norms(core: Core, norms: Channels[Array]) -> Channels[Array]:
    """Infinite for a model with a defect."""
    return Channels(*map(_infinite_unless, 3 * [core.defect == 0], norms, core.states.starts))


@compiled()
def restore_errors(core: Core, errors: Channels[Array], hold: Bool[Array, "#3"]) -> Channels[Array]:
    """With what the core lost; infinite in each channel whose error does not `hold`."""
    errors = jax.tree.map(jnp.add, errors, core.lost)
    return Channels(*map(_infinite_unless, jnp.broadcast_to(hold, 3), errors, core.states.starts))


def _infinite_unless(holds: Bool[Array, ""], value: Array, starts: Array | None) -> Array:
    """An empty channel stays at zero."""
    return value if starts is None else jnp.where(holds, value, jnp.inf)
