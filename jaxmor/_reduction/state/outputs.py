"""The outputs of a first-order model: fitted over a band, or made to match the static gain."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core import Core
from ..._core.band import InBand, integral
from ..._core.state_space import POSITIONS, StateSpace
from ..._equations.decomposition import decompose
from ..._equations.resolvent import Harmonics, applied, at_every_node, times_s
from ..._equations.ridge import ridge_solve
from ..._equations.solvers.default import PlatformDefault
from ..._gramians.lyapunov import own_gramian
from ..._jax import compiled, epsilon, lapack
from ..._systems.channels import one_by_one
from ..band_errors import factorised_model
from ..bases import OutputFit
from ..static import static_states, with_gain
from .first_order import weighted_starts
from .second_order import Realisation

Outputs = Float[Array, "outputs R"]

# Powers of eps.
_WEAK_STATE = 0.5  # a large ridge, so that the gain does not rest on states hardly reached
# A gain is matched to half of its digits, or to what rounding leaves where its terms cancel.
_MATCHED, _CANCELLED = 0.5, 0.75


@compiled()
def with_outputs_for(fit: OutputFit, core: Core, form: Realisation) -> Realisation:
    """It is not `possible` if the static gain is out of reach."""
    first, possible = form.first, form.possible
    model = StateSpace(first.A, first.C, one_by_one(first.starts, core.states.starts))
    if core.band is None:
        starts = weighted_starts(model.starts, fit.weights)
        C, gramian = first.C, own_gramian(decompose(first.A, PlatformDefault()), starts)
    else:
        C, gramian = _fitted_over(core.band, core, model, fit.weights)
    if fit.static:
        count = len(C) // 2 if core.accelerations else len(C)  # an acceleration has no static gain
        rows, rest, shapes = core.states.C[:count], static_states(core), _static_shapes(core, form)
        plain = _with_least_change(C[:count], shapes, rows @ rest, gramian)
        possible &= _is_gain(*lax.stop_gradient((plain @ shapes, rows, rest)))
        C = C.at[:count].set(plain)
    return form._replace(first=first._replace(C=jnp.where(first.live, C, 0)), possible=possible)


def _fitted_over(
    band: InBand, core: Core, model: StateSpace, weights: Float[Array, "3"]
) -> tuple[Outputs, Float[Array, "R R"]]:
    """The C of least weighted squared error, and the model's Gramian."""
    small = factorised_model(model, core.defect == 0)[0]
    rule, C = band.rule(small.resolvent), model.C
    own, starts = (weighted_starts(each.starts, weights) for each in (model, core.states))
    x = small.reached(rule, own)
    y = applied(core.states.C, core.factorised(band).reached(rule, starts))
    if not band.accelerations:
        return _fitted(C, x, y), integral(x, x)

    def rate(values: Harmonics, system: StateSpace, rows: Array) -> Harmonics:
        begun = rows @ weighted_starts(system.starts, weights.at[0].set(0))
        return times_s(rule.omega, values) - rule.roots[:, None] * at_every_node(
            begun, len(x[0, 0])
        )

    count, eye = len(C) // 2, jnp.eye(len(x), dtype=x.dtype)
    rates = rate(x, model, eye), rate(y[count:], core.states, core.states.C[count:])
    return jnp.vstack([_fitted(C[:count], x, y[:count]), _fitted(C[count:], *rates)]), integral(
        x, x
    )


def _fitted(C: Outputs, x: Harmonics, y: Harmonics) -> Outputs:
    """Solving for the change leaves alone the states that are hardly reached."""
    return C + ridge_solve(integral(x, x), integral(x, y - applied(C, x))).T


def _static_shapes(core: Core, form: Realisation) -> Float[Array, "R inputs"]:
    """By the second-order matrices, so that their rounding does not show in the gain."""
    K = form.K + jnp.diag(~form.first.live[::2]).astype(form.K.dtype)
    B = one_by_one(form.drives, core.states.starts).input
    return form.S[:, POSITIONS::2] @ lapack.solve(K, B)


def _is_gain(
    found: Array, C: Float[Array, "outputs N"], rest: Float[Array, "N inputs"]
) -> Bool[Array, ""]:
    """Whether it is C @ rest. Each port has its own units, and a velocity's gain is zero."""
    eps, gain = epsilon(C), C @ rest
    seen, reached = jnp.linalg.norm(C, axis=1, keepdims=True), jnp.linalg.norm(rest, axis=0)
    sizes = jnp.minimum(seen * reached, jnp.max(abs(gain)))
    allowed = eps**_MATCHED * sizes + eps**_CANCELLED * seen * jnp.max(reached)
    return (abs(found - gain) <= allowed).all()


def _with_least_change(
    C: Outputs, shapes: Float[Array, "R inputs"], gain: Array, gramian: Float[Array, "R R"]
) -> Outputs:
    """By the change that adds least to the error. A plain one takes out what its ridge left."""
    for duals in (ridge_solve(gramian, shapes, _WEAK_STATE).T, shapes.T):
        C = with_gain(C, shapes, duals, gain)
    return C
