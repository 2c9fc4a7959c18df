"""The warning for a very slow mode that owns a norm, where tracing kept it from the analysis."""

from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._errors import STRUCTURE_HINT
from .._jax import compiled, diagonal_of, epsilon, lapack, report_if, warn
from .._jax.matrices import to_dense
from .._systems.channels import side_by_side
from .lyapunov import kept_in
from .norms import ObservedCore

T = TypeVar("T")

_GAP = 100  # to the next frequency
_MOST_MODES = 6  # as many as a body on soft mounts has
# A mode lingers outside these damping ratios. Overdamped by the second, it creeps as long.
_LIGHT, _OVERDAMPED = 0.1, 5
_RIDGE = 0.75  # as a power of eps: above the Gramian's rounding, and too small to hide a mode
_OWNED = 0.99  # of a squared norm, which leaves the rest a tenth of the norm
_MESSAGE = (
    f"Nearly all of a norm belongs to lightly damped motion that is over {_GAP} times slower than "
    "the rest, so relative errors and tol say nothing of the rest. To keep it exactly and reduce "
    f"the rest, {STRUCTURE_HINT}."
)


def with_slow_mode_warning(result: T, observed: ObservedCore) -> T:
    if observed.core.system.order < 3 or all(b is None for b in observed.core.states.starts):
        return result
    core = observed.core
    confirm = partial(_warn_of_a_true_gap, 0 if core.kept is None else core.kept.slow)
    return report_if(result, _owned_by_slow_modes(observed), confirm, to_dense(core.system.K))


def _warn_of_a_true_gap(kept_slow: int, K: np.ndarray) -> None:
    """The core's frequencies only name its coordinates, and may lie far below the true ones."""
    eigenvalues = np.sort(abs(np.linalg.eigvals(K)))[kept_slow : kept_slow + _MOST_MODES + 1]
    if (eigenvalues[1:] >= _GAP**2 * eigenvalues[:-1])[: (len(K) - kept_slow - 1) // 2].any():
        warn(_MESSAGE)


@compiled()
def _owned_by_slow_modes(observed: ObservedCore) -> Bool[Array, ""]:
    core, (Q, _), norms, _ = lax.stop_gradient(observed)
    rising, kept_slow = jnp.sort(core.frequencies), 0 if core.kept is None else core.kept.slow
    counts = jnp.arange(1, len(rising)) - kept_slow
    # Where the fast modes are the few, the model is merely stiff.
    gaps = (rising[1:] >= _GAP * rising[:-1]) & (2 * counts < core.modes - kept_slow)
    gaps &= (counts > 0) & (counts <= _MOST_MODES)
    slow = core.frequencies <= jnp.max(jnp.where(gaps, rising[:-1], 0))
    ratios = abs(diagonal_of(core.states.A)[1::2]) / (2 * core.frequencies)
    lingering = slow & ((ratios < _LIGHT) | (ratios > _OVERDAMPED))

    starts, owners = side_by_side(core.states.starts)
    first = jnp.argsort(core.frequencies)[: _MOST_MODES + kept_slow]
    states, counted = jnp.append(2 * first, 2 * first + 1), jnp.tile(lingering[first], 2)
    dual = kept_in(core, core.dual)
    chosen = dual.into(jax.nn.one_hot(states, len(starts), dtype=Q.dtype).T * counted)
    # What an initial condition in those states alone could cancel of each response.
    own, shared = chosen.T @ Q @ chosen, chosen.T @ Q @ dual.into(starts)
    sizes = diagonal_of(own)
    ridge = jnp.where(sizes > 0, epsilon(Q) ** _RIDGE * sizes, 1)
    cancelled = jnp.sum(shared * lapack.solve(own + jnp.diag(ridge), shared), axis=0)
    owned = (owners.astype(Q.dtype) @ cancelled > _OWNED * jnp.stack(norms) ** 2).any()
    return owned & lingering.any() & (core.defect == 0)
