"""Tuning the weights of `Combined`."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from .._core import Solver
from .._gramians.gramians import Gramians, solve_or_reuse
from .._gramians.solved import CoreGramians
from .._jax import compiled, require_count
from .._reduction.bound import Size, Sizes, bound
from .._reduction.methods import Combined
from .._reduction.reduce import check_method, reduce_core
from .._reduction.result import with_labels_of
from .._reduction.truncation import Plan, check_room
from .._systems.band import BandLike
from .._systems.split import System, as_single
from .descent import Loss, Optimizer, descend, log_bound
from .result import Tuning, sizes_to_tune_for

_DEFAULT_OPTIMIZER = optax.adam(0.3)  # a step changes a weight by about a third
_ABSENT = 1e-3  # of the least, for a channel of size zero: negligible, with a finite logarithm
# The bound is a staircase, with a step wherever one direction displaces another, so starting points
# must be far apart. The lowest steps lie where one or two channels decide the basis. As
# logarithms, these are a lead of four decades and a scatter of nearly two.
_LEAD, _SCATTER = 9, 4


def tune_weights(
    system: System,
    order: int,
    *,
    u_norm: Size = None,
    z0: Size = None,
    w0: Size = None,
    formula: str = "best",
    optimizer: Optimizer | None = None,
    steps: int = 100,
    starts: int = 12,
    patience: int = 15,
    progress: bool = True,
    solver: Solver | None = None,
    gramians: Gramians | None = None,
    keep_unstable: bool = False,
    band_hz: BandLike = None,
) -> Tuning:
    """The stable `Combined` with the least bound found; never worse than equal weights.

    An optax loop moves the weights' logarithms from several points at once: equal weights, weights
    that make the Gramians equally large, and points around those.

    Args:
        system: The full model.
        order: The number of coordinates of the reduced model.
        u_norm: The input's size, as for `Reduction.bound`. If none of `u_norm`, `z0` and `w0` is
            given, each channel has size 1.
        z0: One coefficient for each column of X0.
        w0: One coefficient for each column of V0.
        formula: As for `Split`.
        optimizer: An optax optimiser. None is `optax.adam(0.3)`.
        steps: The most steps.
        starts: The number of starting points.
        patience: Stop after this many steps without progress.
        progress: Show a bar on stderr, if the steps take over two seconds.
        solver: For the Gramians. None picks one.
        gramians: The result of `gramians(system)`, to reuse in place of a `solver`.
        keep_unstable: As for `reduce`.
        band_hz: As for `reduce`.

    Returns:
        A `Tuning`, with the weights in `.method.weights`. The largest is 1.

    Raises:
        ArgumentError: If `order` is above the system's, or another argument is invalid.
        UnstableError: If the system is unstable, or no weights tried give a stable model.
        ModelError: If the system is invalid.
        SolverError: If the solver does not apply or does not converge.
        TooLargeError: If the Gramians cannot fit in memory.
    """
    method = Combined(order, formula=formula)
    check_method(as_single(system), method)
    sizes = sizes_to_tune_for(system, u_norm, z0, w0)
    solved = solve_or_reuse(system, solver, gramians, True, keep_unstable, band_hz)
    check_room(Plan(method.weights, order, None), solved.observed.core, formula)
    points, history = descend(
        _loss_for(method.order, formula),
        _starting_points(solved, sizes, require_count("starts", starts)),
        (solved, sizes),
        optimizer or _DEFAULT_OPTIMIZER,
        steps,
        patience,
        "Tuning weights" if progress else None,
    )
    method = Combined(order, formula=formula, weights=_weights(points[0]))
    reduction = with_labels_of(system, reduce_core(solved, method))
    return Tuning(reduction, bound(reduction.errors, sizes), history, method)


@compiled()
def _weights(logarithms: Float[Array, "3"]) -> Float[Array, "3"]:
    return jnp.exp(logarithms - jnp.max(logarithms))


@functools.cache  # one function per shape, so that JAX finds its compiled loop again
def _loss_for(order: int, formula: str) -> Loss:
    def loss(
        logarithms: Float[Array, "3"], arguments: tuple[CoreGramians, Sizes]
    ) -> Float[Array, ""]:
        solved, sizes = arguments
        method = Combined(order, formula=formula, weights=_weights(logarithms))
        errors = reduce_core(solved, method, throw=False).errors
        return log_bound(bound(errors, sizes))

    return loss


@compiled("count")
def _starting_points(solved: CoreGramians, sizes: Sizes, count: int) -> Float[Array, "count 3"]:
    Q = solved.observed.observability.block

    def logarithm(each: Sequence[ArrayLike]) -> Array:
        values = jnp.array(each, Q.dtype)
        least = jnp.min(jnp.where(values > 0, values, jnp.inf))
        return jnp.log(jnp.where(values > 0, values, jnp.nan_to_num(least, posinf=1) * _ABSENT))

    # trace(PQ) is the sum of a channel's squared singular values.
    traces = [0.0 if P is None else jnp.sum(P.block * Q) for P in solved.controllability]
    normalised = -logarithm(traces)
    norms = solved.observed.norms
    shares = logarithm([norm * size for norm, size in zip(norms, sizes, strict=True)])
    ahead, scattered = _LEAD * np.eye(3), np.random.RandomState(0).standard_normal((count, 3))
    offsets = np.vstack([ahead, -ahead, _SCATTER * scattered])
    named = jnp.stack([0 * shares, *(normalised + power * shares for power in range(3))])
    return jnp.concatenate([named, normalised + offsets.astype(Q.dtype)])[:count]
