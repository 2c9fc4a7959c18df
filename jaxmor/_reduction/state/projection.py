"""From bases of the first-order state to a second-order model and its errors."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.kept.modes import Kept
from ..._core.state_space import POSITIONS, VELOCITIES, StateSpace, state_space
from ..._dynamics.standard_form import column_frequencies, interleave
from ..._equations.balancing import cuts_a_tie
from ..._equations.scaling import power_of_two
from ..._gramians.norms import ObservedCore
from ..._jax import compiled, concrete, either, epsilon, straight_through, warn
from ..._jax.matrices import to_dense
from ..._systems.channels import DRIVE_NAMES, one_by_one
from ..._systems.second_order import SecondOrderSystem, output_matrices, replace
from ..bases import NestedBases
from ..error_system import Lifted, model_errors, resolving
from ..formulas.abstract import Bases
from ..kept import after_kept, kept_model, side_by_side_with
from ..padding import with_idle_oscillators
from ..projection import Projection, project
from .first_order import projected_on
from .in_band import Cut, stabilised
from .outputs import with_outputs_for
from .second_order import Realisation, input_columns, second_order

# In a band, a model keeps this share of its states with no warning: its fitted outputs make up.
_EXPECTED_IN_BAND = 0.75
# A power of eps. Gramians square a basis's condition, so beyond this they lose half of the digits.
_WORST_CONDITION = -0.25


def project_state(
    observed: ObservedCore,
    nested: NestedBases,
    order: Int[Array, ""] | int,
    counted: Bool[ArrayLike, "3"],
) -> Projection:
    """The model of `order` coordinates, for the counted channels, padded to the width."""
    if (kept := observed.core.kept) is None:
        return _of_stable_part(observed, nested, order, counted)
    rest = _of_stable_part(observed, nested, jnp.maximum(order - kept.held, 0), counted)
    result, n = _with_kept(observed, kept, rest, order), observed.core.system.order
    if nested.complete is None or (isinstance(order, int) and order < n):
        return result
    return _core_at_full_order(observed, nested, result, order)


@compiled()
def _with_kept(
    observed: ObservedCore, kept: Kept, rest: Projection, order: Int[Array, ""] | int
) -> Projection:
    own = kept_model(observed.core, kept)
    V, Vv, W = (
        after_kept(getattr(own, name), getattr(rest, name), kept.held) for name in ("V", "Vv", "W")
    )
    model, rank = side_by_side_with(own.model, rest.model, kept.held), rest.rank + kept.held
    stable, rank = rest.stable & (order >= kept.held), jnp.minimum(rank, order).astype(rank.dtype)
    return rest._replace(model=model, V=V, Vv=Vv, W=W, stable=stable, rank=rank)


@compiled()
def _core_at_full_order(
    observed: ObservedCore, nested: NestedBases, result: Projection, order: Int[Array, ""] | int
) -> Projection:
    """Kept apart, the two parts may need more coordinates than the core has."""
    eye = jnp.eye(*result.V.shape, dtype=result.V.dtype)
    bases = Bases(eye, eye, eye)
    exact = project(observed, nested._replace(leading=bases, complete=bases), len(eye))
    exact = exact._replace(model=with_both_outputs(exact.model), Vv=jnp.zeros_like(eye))
    return either(jnp.asarray(order >= len(eye)), exact, result)


def with_both_outputs(model: SecondOrderSystem) -> SecondOrderSystem:
    """With zeros for whichever of C and Cv it lacks, as the models made here have both."""
    C, Cv = output_matrices(model)
    return replace(model, C=C, Cv=Cv)


def _of_stable_part(
    observed: ObservedCore,
    nested: NestedBases,
    order: Int[Array, ""] | int,
    counted: Bool[ArrayLike, "3"],
) -> Projection:
    """The model of twice `order` balanced states."""
    core, band, fit = observed.core, observed.core.band, nested.output_fit
    cut, full_order, tied = _cut(core.states, nested, order, counted)
    if band is not None and fit is not None:
        cut = stabilised(cut, band, fit.weights, full_order)
    V, W, projected, states = cut
    realisation = second_order(projected, states, order, counted, full_order, tied)
    expected = states if band is None else jnp.floor(_EXPECTED_IN_BAND * states)
    _warn_of_dropped_states(nested.singular_values, (states, expected), realisation.states)
    if fit is not None:
        realisation = with_outputs_for(fit, core, realisation)
    return _with_spectrum(as_projection(observed, realisation, V, W), realisation.states, nested)


def _warn_of_dropped_states(
    values: Array, wanted: tuple[Array, Array], kept: Int[Array, ""]
) -> None:
    if (known := concrete((values, *wanted, kept))) is None:
        return
    sizes, asked, least, left = map(np.asarray, known)
    if left < least and sizes[left] > epsilon(sizes) ** 0.5 * sizes[0]:
        warn(
            f"The model keeps {left} of its {asked} balanced states. With more it has no stable "
            "second-order form of this order, as when an uncoupled part gets too few for its "
            'columns. Its errors are right. A higher order, or formula="best", may do far better.'
        )


@compiled()
def _cut(
    full: StateSpace, nested: NestedBases, order: Int[Array, ""] | int, counted: ArrayLike
) -> tuple[Cut, Bool[Array, ""], Bool[Array, ""]]:
    """At the full order the model is the core, unless a single column lets it be diagonal."""
    (V, W, _), states = nested.leading, jnp.minimum(2 * order, nested.rank).astype(jnp.int32)
    full_order = jnp.array(False)
    if nested.complete is not None:
        full_order = (2 * order >= len(V)) & (input_columns(full.starts, counted) > 1)
        V, W = (
            jnp.where(full_order, *pair) for pair in zip(nested.complete[:2], (V, W), strict=True)
        )
        states = jnp.where(full_order, len(V), states)
    cut = Cut(V, W, projected_on(full, V, W), states)
    return cut, full_order, cuts_a_tie(nested.spectra[0], states)


@compiled()
def _with_spectrum(projection: Projection, states: Array, nested: NestedBases) -> Projection:
    return projection._replace(
        differentiable=projection.differentiable & ~cuts_a_tie(nested.spectra[0], states),
        singular_values=nested.singular_values,
        formula_index=nested.formula_index,
    )


@resolving()
def as_projection(
    observed: ObservedCore,
    form: Realisation,
    V: Float[Array, "N R"],
    W: Float[Array, "N R"],
    *,
    resolve: bool,
) -> Projection:
    """For the bases of the state that it was projected on. It has no singular values or formula."""
    core, first = observed.core, form.first
    eye, outputs = jnp.eye(len(form.K), dtype=V.dtype), first.C @ form.S
    drives = dict(zip(DRIVE_NAMES, one_by_one(form.drives, core.states.starts), strict=True))
    C, Cv = outputs[:, POSITIONS::2], outputs[:, VELOCITIES::2]
    model = replace(core.system, M=eye, D=form.D, K=form.K, C=C, Cv=Cv, **drives)
    model, for_errors = with_idle_oscillators(model, eye * ~first.live[::2], eye, core.kept)

    V = jnp.where(jnp.arange(len(form.S)) < form.states, V, 0)
    states, lift = lifted = _lifted(observed, for_errors, form, V)
    errors, stable, unresolved = model_errors(
        observed, states, form.possible, lift, resolve=resolve
    )
    positions = V[POSITIONS::2] @ form.S / core.frequencies[:, None]
    return Projection(
        model=model,
        V=positions[:, POSITIONS::2],
        W=W[VELOCITIES::2] @ (form.S_inverse @ first.rows)[VELOCITIES::2].T,
        errors=errors,
        stable=stable,
        rank=form.coordinates,
        differentiable=form.smooth,
        singular_values=eye[0, :0],
        formula_index=jnp.int32(-1),
        Vv=positions[:, VELOCITIES::2],
        unresolved=unresolved,
        lifted=lifted,
    )


def _lifted(
    observed: ObservedCore, model: SecondOrderSystem, form: Realisation, V: Float[Array, "N R"]
) -> Lifted:
    """The model as it is returned, with the derivative of its first-order form.

    That one exists for dependent columns too, where no second-order form moves smoothly.
    """
    (model, S, T), first = lax.stop_gradient((model, form.S, form.S_inverse)), form.first
    frequencies = power_of_two(column_frequencies(to_dense(model.K)))
    scales = interleave(frequencies[:, None], jnp.ones_like(frequencies)[:, None])
    # Oscillators whose responses cancel are exact enough, but their Gramians are not.
    gain = jnp.max(jnp.linalg.norm(S, axis=0) * jnp.linalg.norm(T, axis=1))
    balanced = form.diagonal & (gain > epsilon(S) ** _WORST_CONDITION)
    S, T = either(balanced, 2 * [jnp.eye(len(S), dtype=S.dtype)], [S / scales.T, scales * T])
    starts = one_by_one(T @ first.starts, observed.core.states.starts)
    moving = StateSpace(T @ first.A @ S, first.C @ S, starts)
    states = straight_through(either(balanced, moving, state_space(model, frequencies)), moving)
    return Lifted(states, V @ S)
