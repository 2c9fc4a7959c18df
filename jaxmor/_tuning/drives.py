"""The best B, X0 and V0 for a reduced model, and the C that keeps its static gain."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Core
from .._core.band import InBand, integral
from .._core.state_space import DRIVEN_HALVES, StateSpace, standardised, state_space
from .._dynamics.standard_form import standard_form
from .._equations.resolvent import at_every_node
from .._equations.ridge import ridge_solve
from .._gramians.lyapunov import cross_gramian, model_dual, own_gramian
from .._gramians.norms import ObservedCore
from .._jax import compiled, lapack
from .._reduction.band_errors import factorised_model
from .._reduction.static import static_states, with_gain
from .._systems.channels import DRIVE_NAMES, Channels
from .._systems.second_order import SecondOrderSystem, replace

# Q̂ and Yᵀb. A channel that either system lacks has None.
NormalEquations = tuple[Float[Array, "R R"], Float[Array, "R k"]] | None


@compiled("static")
def with_best_drives(
    observed: ObservedCore, model: SecondOrderSystem, static: bool
) -> SecondOrderSystem:
    """The model with the B, X0 and V0 that minimise each channel's error. If `static`, B stays.

    The squared error is quadratic in the initial state b̂: b̂ᵀQ̂b̂ - 2bᵀYb̂ + constant. A channel sets
    only the positions or only the velocities of b̂, so it takes that half of Q̂b̂ = Yᵀb.
    """
    if model.order == 0:
        return model
    core, form = observed.core, standard_form(model.M, model.D, model.K)
    states = state_space(standardised(model, form)[0], form.frequencies)
    if static:
        states = states._replace(starts=states.starts._replace(input=None))
    equations = _unlimited(core, states) if core.band is None else _limited(core, core.band, states)

    to_users = model.M @ form.T, form.T / form.frequencies, form.T
    fitted = {}
    channels = DRIVE_NAMES, DRIVEN_HALVES, to_users, equations, states.starts
    for name, half, back, equation, old in zip(*channels, strict=True):
        if equation is not None and old is not None:
            # Solving for the change leaves alone the directions that no output sees.
            own, slope = equation[0], equation[1] - equation[0] @ old
            change = ridge_solve(own[half::2, half::2], slope[half::2])
            fitted[name] = getattr(model, name) + back @ change
    return replace(model, **fitted)


def _unlimited(core: Core, model: StateSpace) -> list[NormalEquations]:
    dual, small = core.dual, model_dual(core, model)
    cross = cross_gramian(dual, core.states.C.T, small, model.C.T, small.stable)
    own = own_gramian(small, model.C.T)
    return [
        None if b is None or old is None else (own, small.out_of(cross.T @ dual.into(b)))
        for b, old in zip(core.states.starts, model.starts, strict=True)
    ]


def _limited(core: Core, band: InBand, model: StateSpace) -> list[NormalEquations]:
    small = factorised_model(model, jnp.array(True))[0]
    rule, systems = band.rule(small.resolvent), (core.factorised(band), small)
    driven = [band.seen(rule, system) for system in systems]
    started = driven
    if band.accelerations:
        at_start = (at_every_node(band.at_start(x.states.C).T, len(rule.omega)) for x in systems)
        started = [x - rule.roots[:, None] * y for x, y in zip(driven, at_start, strict=True)]
    pairs = Channels(driven, started, started)
    return [
        None if b is None or old is None else (integral(own, own), integral(own, full) @ b)
        for (full, own), b, old in zip(pairs, core.states.starts, model.starts, strict=True)
    ]


@compiled()
def with_static_gain(core: Core, model: SecondOrderSystem) -> SecondOrderSystem:
    """The model with the least change to C, in energy, that gives it the core's static gain."""
    if model.order == 0 or model.B is None or model.C is None:
        return model
    form = standard_form(model.M, model.D, model.K)
    shapes = lapack.solve(form.K, form.L @ model.B)
    duals = (form.frequencies[:, None] ** 2 * shapes).T @ form.L @ model.M
    gain = core.states.C @ static_states(core)
    return replace(model, C=with_gain(model.C, form.T @ shapes, duals, gain))
