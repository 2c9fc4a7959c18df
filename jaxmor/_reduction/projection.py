"""From bases to a reduced model and its errors."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._equations.balancing import cuts_a_tie
from .._equations.scaling import is_singular
from .._gramians.norms import ObservedCore
from .._gramians.outputs import Weights, output_factors, with_outputs_times
from .._jax import compiled, epsilon, lapack
from .._systems.channels import Channels
from .._systems.second_order import SecondOrderSystem, replace, transformed
from .bases import NestedBases
from .error_system import Lifted, lifted_projection, model_errors, resolving
from .kept import with_kept_initial, without_drift
from .padding import first_columns, with_idle_oscillators


class Projection(NamedTuple):
    model: SecondOrderSystem
    V: Float[Array, "n r"]
    W: Float[Array, "n r"]
    errors: Channels[Array]  # against the core; finite, even if not stable
    stable: Bool[Array, ""]
    rank: Int[Array, ""]
    differentiable: Bool[Array, ""]
    singular_values: Float[Array, " n"]
    formula_index: Int[Array, ""]
    Vv: Float[Array, "n r"] | None = None  # the velocities' share in the positions, if any
    unresolved: Bool[ArrayLike, ""] = False  # as for `Measured`
    lifted: Lifted | None = None  # what the errors were measured on


@resolving()
def project(
    observed: ObservedCore, nested: NestedBases, order: Int[Array, ""] | int, *, resolve: bool
) -> Projection:
    """The model WᵀMV, WᵀDV, WᵀKV, WᵀB, CV of this order, padded to the bases' width."""
    core, kept = observed.core, observed.core.kept
    (V, W, Z), rank, usable = first_columns(nested, order, kept)
    idle = jnp.diag(jnp.arange(V.shape[1]) >= rank).astype(V.dtype)
    M = W.T @ V + idle  # the core's own M is the identity
    usable &= ~is_singular(*lax.stop_gradient((M, lapack.inv(M))))

    def inverse(matrix: Array) -> Array:
        return lapack.inv(jnp.where(usable, matrix, jnp.eye(len(M), dtype=M.dtype)))

    D, K = (W.T @ (A @ V) for A in (core.system.D, core.system.K))
    restriction, M_inverse = inverse(Z.T @ V + idle) @ Z.T, inverse(M)  # Z restricts X0 and V0
    model, balanced = transformed(core.system, (M, D, K), W.T, V, restriction), rank
    if kept is not None:
        M, D, K = without_drift((M, D, K), V, W, kept)
        model, started = with_kept_initial(core, kept, replace(model, M=M, D=D, K=K), V)
        usable, balanced = usable & started & (order >= kept.held), rank - kept.held
    model, for_errors = with_idle_oscillators(model, idle, M_inverse, kept)
    lifted = lifted_projection(observed, for_errors, M_inverse, V)
    errors, stable, unresolved = model_errors(
        observed, lifted.states, usable, lifted.lift, resolve=resolve
    )

    tie = cuts_a_tie(nested.spectra[0], balanced) | cuts_a_tie(nested.spectra[1], balanced)
    values, index = nested.singular_values, nested.formula_index
    return Projection(
        model, V, W, errors, stable, rank, ~tie, values, index, None, unresolved, lifted
    )


@resolving()
def unweighted(
    observed: ObservedCore, projection: Projection, weights: Weights, *, resolve: bool
) -> Projection:
    """A projection of a core whose outputs had these weights, as one of the core without them."""
    rows, (states, lift) = (
        1 / output_factors(observed.core, weights),
        cast(Lifted, projection.lifted),
    )
    states = states._replace(C=rows * states.C)
    errors, stable, unresolved = model_errors(
        observed, states, projection.stable, lift, resolve=resolve
    )
    model, lifted = with_outputs_times(rows, projection.model), Lifted(states, lift)
    return projection._replace(
        model=model, errors=errors, stable=stable, unresolved=unresolved, lifted=lifted
    )


@compiled()
def best_bases(
    observed: ObservedCore,
    candidates: NestedBases,
    order: Int[Array, ""] | int,
    counted: Bool[ArrayLike, "3"],
) -> NestedBases:
    """The stable candidate with the least sum of relative errors over the counted channels."""
    fixed = lax.stop_gradient(observed)
    norms = jnp.stack(fixed.norms)

    def score(nested: NestedBases) -> Array:
        projection = project(fixed, nested, order, resolve=False)
        relative = jnp.where(counted & (norms > 0), jnp.stack(projection.errors) / norms, 0)
        return jnp.where(projection.stable, jnp.sum(relative), jnp.inf)

    scores = lax.map(score, lax.stop_gradient(candidates))
    # Formulas that tie to rounding, as "pv" and "pv-plain" do for M = I, yield to the earlier one.
    index = jnp.argmax(scores <= jnp.min(scores) * (1 + epsilon(scores) ** 0.5))
    return jax.tree.map(lambda leaf: leaf[index], candidates)
