"""The two-sided fixed-point iteration for an H2 optimum, with a step size that makes it descend.

With the Gramians P̂ and Q̂ of a first-order model, and its cross Gramians X and Y with the core, the
model is stationary exactly if it is the core's projection on V = X P̂⁻¹ and W = Y Q̂⁻¹. The way
from one to the other is the gradient, in the metric of P̂ and Q̂. So a short enough step along it
is stable and lowers the error, where the plain iteration, which takes whole steps, may do neither.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.band import integral
from .._core.state_space import StateSpace
from .._equations.balancing import leading_bases
from .._equations.decomposition import out_of_bases
from .._gramians.lyapunov import cross_gramian, model_dual, own_gramian
from .._gramians.norms import ObservedCore
from .._jax import compiled, epsilon, lapack
from .._reduction.band_errors import factorised_model
from .._reduction.error_system import model_errors
from .._reduction.state.first_order import Projected, balanced_pair, projected_on, weighted_starts
from .progress import PROGRESS, STEP_GROWTH, Bar, advance

_LONGEST_STEP = 4  # whole steps: overshooting speeds a slow convergence, and far more is rejected
# Before the first step the model is balanced roughly, measured, and balanced for its errors.
_PREPARATIONS = 2
_WEAK_STATES = 0.625  # a power of eps: the ridge that lifts them above a balancing's resolution


class Iterate(NamedTuple):
    """A balanced model, whose states past `rank` are zero, with its V and W."""

    states: StateSpace
    V: Float[Array, "N R"]
    W: Float[Array, "N R"]
    rank: Int[Array, ""]

    @property
    def projected(self) -> Projected:
        return Projected(jnp.eye(len(self.states.A), dtype=self.V.dtype), self.states)


class _Search(NamedTuple):
    iterate: Iterate
    errors: Float[Array, "3"]
    history: Float[Array, "steps 3"]
    length: Float[Array, ""]  # of the next step
    taken: Int[Array, ""]
    idle: Int[Array, ""]  # steps since the last progress
    mark: Float[Array, ""]  # the bound then


@compiled("steps", "patience")
def iterate_to_optimum(
    observed: ObservedCore,
    initial: StateSpace,
    sizes: Float[Array, "3"],
    bar: Bar,
    steps: int,
    patience: int,
) -> tuple[Iterate, Float[Array, "steps 3"], Int[Array, ""]]:
    """Lower `sizes @ errors`. The last iterate, the errors after each step, and the steps taken."""
    observed, initial, sizes = lax.stop_gradient((observed, initial, sizes))

    def step(search: _Search) -> _Search:
        preparing, rough, (own, V, W, rank) = search.taken < 0, search.taken < -1, search.iterate
        target = projected_on(observed.core.states, V, W)
        trial = moved(own, target, rank, jnp.where(preparing, 0, search.length))
        finite = jnp.isfinite(trial.A).all()
        trial = trial._replace(A=jnp.where(finite, trial.A, initial.A))
        found, stable, _ = model_errors(observed, trial, finite, V)
        found = jnp.where(rough | ~stable, jnp.stack(observed.norms), jnp.stack(found))
        better = preparing | stable & (sizes @ found < sizes @ search.errors)
        iterate, errors = lax.cond(
            better,
            lambda: (_balanced(observed, trial, _weights(sizes, found), rough), found),
            lambda: (search.iterate, search.errors),
        )
        advance(bar, bound := sizes @ errors)
        longer = jnp.where(preparing, 1, jnp.minimum(STEP_GROWTH * search.length, _LONGEST_STEP))
        progressed = preparing | (bound < (1 - PROGRESS) * search.mark)
        return _Search(
            iterate,
            errors,
            jnp.where(jnp.arange(steps)[:, None] >= search.taken, errors, search.history),
            jnp.where(better, longer, search.length / 2),
            search.taken + 1,
            jnp.where(progressed, 0, search.idle + 1),
            jnp.where(progressed, bound, search.mark),
        )

    blank = jnp.zeros((len(observed.core.states.A), len(initial.A)), sizes.dtype)
    history, one = jnp.zeros((steps, 3), sizes.dtype), jnp.ones((), sizes.dtype)
    begun = Iterate(initial, blank, blank, jnp.int32(len(initial.A)))
    search = _Search(begun, history[0], history, one, jnp.int32(-_PREPARATIONS), jnp.int32(0), one)
    search = lax.while_loop(
        lambda search: (search.taken < steps) & (search.idle < patience), step, search
    )
    return search.iterate, search.history, search.taken


def moved(
    model: StateSpace, target: Projected, rank: Int[Array, ""], share: Float[Array, ""]
) -> StateSpace:
    """This share of the way to the target. States past the rank only decay."""
    eye = jnp.eye(len(model.A), dtype=model.A.dtype)
    past = eye * (jnp.arange(len(eye)) >= rank)
    E, (A, C, starts) = jax.tree.map(
        lambda old, new: (1 - share) * old + share * new,
        (eye, model),
        (target.E + past, target.states),
    )
    A, starts = jax.tree.map(lapack.lu(E).solve, (A, starts))
    size = jnp.max(abs(A))
    return StateSpace(A - past * jnp.where(size > 0, size, 1), C, starts)


def _weights(sizes: Float[Array, "3"], errors: Float[Array, "3"]) -> Float[Array, "3"]:
    """Those for which the sum of the squared errors has the bound's gradient."""
    each = jnp.where((sizes > 0) & (errors > 0), sizes / errors, 0)
    return each / jnp.where(each.any(), jnp.max(each), 1)


def _balanced(
    observed: ObservedCore, model: StateSpace, weights: Float[Array, "3"], rough: Array
) -> Iterate:
    """If `rough`, weak states are kept too: where a model's modes cancel, rounding hides them."""
    (P, X), (Q, Y) = _gramians(observed, model, weights)
    P, Q = (x + jnp.diag(rough * epsilon(x) ** _WEAK_STATES * abs(jnp.diagonal(x))) for x in (P, Q))
    balancing = balanced_pair(P, Q)
    right, left = leading_bases(balancing, len(P))
    values, rank = balancing.spectrum.values, balancing.spectrum.rank
    past = jnp.arange(len(P)) >= rank
    rows, values = lapack.solve(left.T @ right + jnp.diag(past), left.T), jnp.where(past, 1, values)
    states = projected_on(model, right, rows.T).states
    return Iterate(states, X @ left / values, Y @ right / values, rank)


def _gramians(
    observed: ObservedCore, model: StateSpace, weights: Float[Array, "3"]
) -> list[tuple[Float[Array, "R R"], Float[Array, "N R"]]]:
    """P̂ and X, then Q̂ and Y."""
    core = observed.core
    starts, own_starts = (weighted_starts(each.starts, weights) for each in (core.states, model))
    if (band := core.band) is not None:
        full, own = core.factorised(band), factorised_model(model, core.sound)[0]
        rule = band.rule(own.resolvent, times=1)
        reached = own.reached(rule, own_starts), full.reached(rule, starts)
        seen = band.seen(rule, own), band.seen(rule, full)
        return [(integral(x, x), integral(of_core, x)) for x, of_core in (reached, seen)]
    small = model_dual(core, model)
    gramians, stable = [], small.stable & core.sound
    for full, part, side, own_side in (
        (core.primal, small.transposed(), starts, own_starts),
        (core.dual, small, core.states.C.T, model.C.T),
    ):
        cross = cross_gramian(full, side, part, own_side, stable)
        gramians.append((own_gramian(part, own_side), out_of_bases(full, cross, part)))
    return gramians
