"""The decomposition of M, D and K that have modes to keep.

The host finds the subspaces. Their first derivative solves a Sylvester equation with the stable
part, whose decomposition the Gramians need anyway.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._dynamics.coordinates import Square
from ..._dynamics.standard_form import StandardForm, standard_form, state_matrix
from ..._equations.decomposition import Decomposition, decompose, sylvester
from ..._equations.scaling import column_scales
from ..._equations.solvers.abstract import AbstractSolver
from ..._equations.solvers.bartels_stewart import BartelsStewart
from ..._equations.solvers.modal import Modal
from ..._jax import compiled, concrete, lapack, refusing_derivatives, straight_through, with_values
from ..._jax.matrices import Matrix, to_dense
from ..._systems.defects import MOST_TRACED_POLES, Defect, first_defect
from .modes import Kept, Poles
from .retained import KeptRealisation, RetainedBases, realisation_of, retained_bases
from .shift import ModalShift
from .subspaces import Dynamics, schur_subspaces, uncoupled_subspaces, without_rounding

_no_derivative = refusing_derivatives(
    "A model with rigid-body or other kept modes has first derivatives only. Take differences of "
    "the gradient."
)


class Keeping(NamedTuple):
    shift: ModalShift
    rigid: int  # how many of its modes have no stiffness of their own
    unstable: bool
    like: Poles | None = None  # another model's, to keep the nearest to
    symmetric: bool = False  # whether the analysis found M and K so


class _Found(NamedTuple):
    """The host's answer, padded to one width."""

    D: Square
    right: Float[Array, "n slow"]
    left: Float[Array, "n slow"]
    poles: Poles
    bases: RetainedBases
    realisation: KeptRealisation
    held: Int[Array, ""]
    reported: Int[Array, ""]
    coupled: Bool[Array, ""]
    defect: Int[Array, ""]


def separate(
    M: Matrix, D: Matrix, K: Matrix, units: Array | None, solver: AbstractSolver, keeping: Keeping
) -> tuple[StandardForm, Decomposition, Kept] | None:
    """The form, its first-order matrix with the kept poles moved, and those; if there are any."""
    shift, modal = keeping.shift, isinstance(solver, Modal)
    form, shapes, mass = _shifted_form(
        M, D, K, units, shift, modal, keeping.unstable, keeping.symmetric
    )
    (n, slow), dtype = shift.right.shape, form.K.dtype
    given = form.D, form.K, form.frequencies, form.defect, shapes, mass, shift, keeping.like
    width = 2 * slow + MOST_TRACED_POLES * keeping.unstable
    width = min(2 * n, width if keeping.like is None else len(keeping.like.matrix))
    flexible = keeping.unstable and keeping.like is None and concrete(given) is not None

    find = partial(_find, keeping.unstable, keeping.rigid, modal, None if flexible else width)
    like = None if flexible else _nothing(n, slow, width, dtype)
    found = with_values(find, like, *given)
    if not found.poles.X.size:
        return None
    return _separated(form, shift, shapes, found, solver, keeping.rigid)


@compiled("modal", "keep_unstable", "symmetric")
def _shifted_form(
    M: Matrix,
    D: Matrix,
    K: Matrix,
    units: Array | None,
    shift: ModalShift,
    modal: bool,
    keep_unstable: bool,
    symmetric: bool,
) -> tuple[StandardForm, list[Array], Square]:
    """With the shift still in K. Also its four shapes, and M as `Embedding.one_sided` has it."""
    M, D, K = map(to_dense, (M, D, K))
    right, left, forces, momenta, stiffness, damping, drift, frequency, *_ = shift
    eye = jnp.eye(len(stiffness), dtype=M.dtype)
    dampers, springs = frequency * eye - damping, frequency**2 * eye - stiffness - drift
    damped, sprung = D + forces @ dampers @ momenta.T, K + forces @ springs @ momenta.T
    if symmetric and units is None:
        # In a superelement M⁻¹K couples one way, and balancing it would magnify the rounding.
        units = column_scales(lax.stop_gradient(M))
    form = standard_form(M, damped, sprung, modal, units, shifted=True)
    found = {
        Defect.NOT_RIGID: ~shift.plausible,
        Defect.NO_DAMPING: ~D.any() & (len(eye) < len(M)) & (not keep_unstable),
    }
    defect = jnp.where(form.defect == Defect.NO_DAMPING.value, 0, form.defect)
    T, L, M = form.T, form.L, lax.stop_gradient(jnp.where(jnp.isfinite(M), M, 0))
    shapes = [L @ (M @ right), T.T @ (M.T @ left), L @ forces, T.T @ momenta]
    D = form.D - frequency * shapes[2] @ shapes[3].T
    return form._replace(D=D, defect=first_defect(found, defect)), shapes, T.T @ M.T @ T


def _find(
    keep_unstable: bool,
    rigid: int,
    modal: bool,
    width: int | None,
    D: np.ndarray,
    K: np.ndarray,
    frequencies: np.ndarray,
    defect: np.ndarray,
    shapes: list[np.ndarray],
    mass: np.ndarray,
    shift: ModalShift,
    like: Poles | None,
) -> _Found:
    (n, slow), dtype = shapes[0].shape, D.dtype
    nothing = _nothing(n, slow, 2 * slow if width is None else width, dtype)._replace(D=D)
    if defect:
        return nothing
    D, K, frequencies, mass, right, left, forces, momenta = (
        np.array(x, float) for x in (D, K, frequencies, mass, *shapes)
    )
    frequency, eps = float(shift.frequency), float(np.finfo(dtype).eps)
    try:
        right = np.linalg.qr(right)[0]
        left = np.linalg.solve(left.T @ right, left.T).T
        K += frequency**2 * (right @ left.T - forces @ momenta.T)
        drift = left.T @ forces @ np.asarray(shift.drift, float) @ momenta.T @ right
        dynamics = Dynamics(D, K, frequencies, right, left, frequency, eps, drift)
        slack, rounding = float(shift.slack_in_damping), float(shift.damping_rounding)
        dynamics, coupled = without_rounding(
            dynamics, slack, rounding, modal or bool(shift.proportional)
        )
        D, found, coupled = dynamics.D, None, coupled or (rigid == slow and drift.any())
        targets = None if like is None else _own_poles(like)
        if coupled or (keep_unstable if targets is None else len(targets) != 2 * slow):
            found = schur_subspaces(dynamics, keep_unstable, targets)
        if found is None or not (coupled or found.unstable or len(found.matrix) != 2 * slow):
            found = uncoupled_subspaces(dynamics)
            found = found._replace(defect=found.defect * (not keep_unstable))
        if width is not None and len(found.matrix) > width:
            return nothing._replace(defect=np.int32(Defect.TOO_MANY_KEPT))
        if not len(found.matrix):
            return nothing
        held, realised = nothing.bases, nothing.realisation
        if like is None:  # a model that is only compared needs no bases
            held = retained_bases(dynamics, found, mass)
            realised = realisation_of(dynamics, found, held)
    except (np.linalg.LinAlgError, ValueError):
        nothing = _nothing(n, slow, width or 2 * slow + 2, dtype)
        return nothing._replace(D=D.astype(dtype), defect=np.int32(Defect.INSEPARABLE))
    if width is None:
        nothing = _nothing(n, slow, max(len(found.matrix), 2 * slow), dtype)
    size, used = len(nothing.poles.matrix), held.V.shape[1]
    halves = (np.pad(x, ((0, size - used), (0, 0))) for x in np.split(realised.correction, 2))
    realised = realised._replace(correction=np.vstack(list(halves)))
    count = used if found.unstable else slow
    numbers = used * (like is None), count, found.coupled, int(found.defect)
    result = _Found._make([D, right, left, Poles(*found[:4]), held, realised, *numbers])  # pyright: ignore

    def padded(value: np.ndarray, blank: np.ndarray) -> np.ndarray:
        filled = np.zeros_like(blank)
        filled[tuple(map(slice, np.shape(value)))] = value
        return filled

    return jax.tree.map(padded, result, nothing)


def _own_poles(poles: Poles) -> np.ndarray:
    used = np.asarray(poles.X).any(axis=0)
    return np.linalg.eigvals(np.asarray(poles.matrix, float)[used][:, used])


def _nothing(n: int, slow: int, width: int, dtype: np.dtype) -> _Found:
    def zeros(*shapes: tuple[int, int]) -> list:
        return [np.zeros(shape, dtype) for shape in shapes]

    square, tall, zero = (width, width), (n, width), np.zeros((), np.int32)
    order = np.arange(n, dtype=np.int32)
    poles = Poles(*zeros((2 * n, width), (2 * n, width), square, square))
    bases = RetainedBases._make([*zeros(tall, tall, square, square, square), order, zero])
    realised = KeptRealisation._make(zeros(square, square, (2 * width, width), square, square))
    matrices = zeros((n, n), (n, slow), (n, slow))
    return _Found._make([*matrices, poles, bases, realised, zero, zero, np.array(False), zero])


@compiled("solver", "rigid")
def _separated(
    form: StandardForm,
    shift: ModalShift,
    shapes: list[Array],
    found: _Found,
    solver: AbstractSolver,
    rigid: int,
) -> tuple[StandardForm, Decomposition, Kept]:
    right, left, fixed = found.right, found.left, found.poles
    springs = shift.frequency**2 * jnp.eye(len(shift.drift), dtype=right.dtype) - shift.drift
    K, drifts = form.K - shapes[2] @ springs @ shapes[3].T, shift.drift.any()
    elastic, own = K - right @ (left.T @ K), right @ (left.T @ K @ right) @ left.T
    # A change that turns the rigid-body modes counts. One that would stiffen them is rounding.
    kept_stiffness = straight_through(shapes[2] @ shift.drift @ shapes[3].T, drifts * own)
    K = straight_through(elastic - elastic @ right @ left.T, K - own) + kept_stiffness
    defect = first_defect({}, form.defect, found.defect)
    form = form._replace(D=straight_through(found.D, form.D), K=K, defect=defect)

    A = state_matrix(form.D, form.K, form.frequencies)
    stable = lax.stop_gradient(fixed.moved(A))
    decomposed = decompose(stable, solver)
    poles = _following(A, fixed, decomposed, decomposed.stable & (defect == 0))

    bases = found.bases
    V = bases.V + (poles.X - fixed.X)[::2] / form.frequencies[:, None] @ bases.of_right
    W = bases.W + (poles.Y - fixed.Y)[1::2] @ bases.of_left
    idle = jnp.diag(jnp.arange(V.shape[1]) >= found.held).astype(V.dtype)
    kept = Kept(
        poles=poles,
        V=V,
        W=lapack.solve(W.T @ V + idle, W.T).T,
        idle=idle,
        initial_inverse=bases.initial_inverse,
        others=bases.others,
        realisation=found.realisation,
        held=found.held,
        count=found.reported,
        coupled=found.coupled,
        drifts=drifts,
        shift=shift.frequency,
        slack=shift.slack,
        slow=right.shape[1],
        rigid=rigid,
    )
    return form, decomposed.moving_with(poles.moved(A)), kept


@jax.custom_jvp
def _following(A: Array, poles: Poles, stable: Decomposition, valid: Bool[Array, ""]) -> Poles:
    """The same poles and subspaces, moving with A."""
    return poles


@_following.defjvp
def _following_jvp(primals: PyTree, tangents: PyTree) -> tuple[Poles, Poles]:
    (A, poles, stable, valid), change = primals, tangents[0]
    A, X, Y = _no_derivative(A), poles.X, poles.Y
    with jax.default_matmul_precision("highest"):
        if stable.solver.needs_stability:
            stable = decompose(poles.moved(A), BartelsStewart())
        modal = isinstance(stable.solver, Modal)
        kept = decompose(-poles.matrix.T, BartelsStewart() if modal else stable.solver)

        def turn(stable: Decomposition, kept: Decomposition, pushes: Array) -> Array:
            solved = sylvester(stable, kept, kept.into(stable.into(pushes).T).T, valid)
            return kept.out_of(stable.out_of(solved).T).T

        own = Y.T @ change @ X
        dX = turn(stable, kept, change @ X - X @ own)
        dY = turn(stable.transposed(), kept.transposed(), change.T @ Y - Y @ own.T)
    # Taking the value from A is what makes a second derivative meet the refusal.
    same = jax.tree.map(lambda leaf: leaf + 0 * A[0, 0], poles)
    return same, Poles(dX, dY, own, jnp.zeros_like(own))
