"""Frequency-limited Gramians and norms, by quadrature.

Gawronski and Juang, "Model reduction in limited time and frequency intervals" (1990), find them
from a Lyapunov equation, whose right-hand side is indefinite. As sums of squares they stay
semidefinite, and nothing outside the band has to cancel.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core import Core
from .._core.band import InBand, integral, squares_by_channel
from .._core.state_space import POSITIONS, VELOCITIES
from .._equations.resolvent import Harmonics
from .._errors import ArgumentError
from .._jax import compiled, epsilon, safe_sqrt
from .._systems.band import Band, band_in_words
from .._systems.channels import Channels, column_counts, side_by_side
from .._systems.defects import Defect, first_defect
from .lyapunov import Gramian

_MOST_ERROR = 1e-4  # the solves' squared error over a squared norm, which leaves that two digits
_MOST_ROUNDING = 0.01  # the allowance's share of a squared norm, above which it has not one digit
_FAR_ABOVE = 10  # times the fastest pole: such a band is likelier a slip of units than meant


@compiled()
def band_controllability(core: Core, band: InBand) -> Channels[Gramian | None]:
    starts = core.states.starts
    x = core.factorised(band).reached(band.rule(), side_by_side(starts)[0])
    gramians, done = [], 0
    for count in column_counts(starts):
        own, done = x[..., done : done + count], done + count
        gramians.append(_gramian(own, POSITIONS, core.frequencies) if count else None)
    return Channels(*gramians)


@compiled()
def band_observability(core: Core, band: InBand) -> Gramian:
    seen = band.seen(band.rule(), core.factorised(band))
    return _gramian(seen, VELOCITIES, jnp.ones_like(core.frequencies))


@compiled()
def band_norms(
    core: Core, band: InBand
) -> tuple[Channels[Array], Float[Array, ""], Int[Array, ""]]:
    """With a rounding allowance; its least share of a squared norm; and any defect."""
    starts, zeros = core.states.starts, jnp.zeros(3, core.frequencies.dtype)
    if not jax.tree.leaves(starts):
        return Channels(*zeros), zeros[0], core.defect
    response = band.response(band.rule(), core.factorised(band))
    squared_norms, lacking, sizes, rounding = (
        squares_by_channel(x, starts) for x in (*response, response.rounding)
    )
    overflows = ~jnp.isfinite(sizes).all()
    underflows = response.sizes.any() & (jnp.max(sizes) < jnp.finfo(sizes).tiny / epsilon(sizes))
    found = {
        Defect.OUT_OF_RANGE: (core.defect == 0) & (overflows | underflows),
        Defect.INACCURATE: (lacking > _MOST_ERROR * (squared_norms + epsilon(sizes) * sizes)).any(),
    }
    squared_norms = jnp.where(overflows, 0, squared_norms + rounding)
    error_estimate = jnp.min(
        jnp.where(squared_norms > 0, rounding / lax.stop_gradient(squared_norms), 1)
    )
    return Channels(*safe_sqrt(squared_norms)), error_estimate, first_defect(found, core.defect)


@compiled()
def holds_no_response(
    core: Core, band: InBand, norms: Channels[Array], error_estimate: Float[Array, ""]
) -> Int[Array, ""]:
    """The index of the error of `no_response`, if any."""
    above = band.edges[0] > _FAR_ABOVE * jnp.max(abs(band.resolvent.poles))
    # A compression's own rounding is among what it lost.
    drowned = (jnp.stack(core.lost) >= jnp.stack(norms)).all()
    # With kept modes, nothing else need move.
    silent = ((error_estimate > _MOST_ROUNDING) | drowned) & (core.kept is None)
    return jnp.where(core.defect == 0, jnp.where(above, 1, 2 * silent), 0)


def no_response(band: Band) -> list[ArgumentError]:
    opening = f"The band {band_in_words(band)} holds no response: "
    closing = " band_hz is in cycles per unit of the model's time; jm.modes lists its frequencies."
    causes = "it lies far above every mode.", "what reaches the outputs there is mere rounding."
    return [ArgumentError(opening + cause + closing) for cause in causes]


def _gramian(x: Harmonics, half: int, scales: Float[Array, " n"]) -> Gramian:
    solution = integral(x, x)
    return Gramian(solution, solution[half::2, half::2] / scales / scales[:, None])
