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
from ..._equations.solvers.abstract import AbstractSolver
from ..._equations.solvers.bartels_stewart import BartelsStewart
from ..._equations.solvers.modal import Modal
from ..._jax import compiled, concrete, lapack, moving_like, refusing_derivatives, with_values
from ..._jax.matrices import Matrix, to_dense
from ..._systems.defects import MOST_TRACED_POLES, Defect, first_defect
from .anchor import Anchor
from .holding import Alone, Holding, alone, holding
from .modes import Kept, Poles
from .subspaces import Dynamics, schur_subspaces, uncoupled_subspaces, without_rounding

_no_derivative = refusing_derivatives(
    "A model with rigid-body or other kept modes has first derivatives only. Take differences of "
    "the gradient."
)


class Keeping(NamedTuple):
    anchor: Anchor
    free: int  # how many of its modes have no stiffness of their own
    unstable: bool
    like: Poles | None = None  # another model's, to keep the nearest to


class _Found(NamedTuple):
    """The host's answer, padded to one width."""

    D: Square
    right: Float[Array, "n rigid"]
    left: Float[Array, "n rigid"]
    poles: Poles
    holding: Holding
    alone: Alone
    held: Int[Array, ""]
    reported: Int[Array, ""]
    coupled: Bool[Array, ""]
    defect: Int[Array, ""]


def separate(
    M: Matrix, D: Matrix, K: Matrix, units: Array | None, solver: AbstractSolver, keeping: Keeping
) -> tuple[StandardForm, Decomposition, Kept] | None:
    """The form, its first-order matrix with the kept poles moved, and those; if there are any."""
    anchor, modal = keeping.anchor, isinstance(solver, Modal)
    form, shapes, mass = _anchored_form(M, D, K, units, anchor, modal, keeping.unstable)
    (n, rigid), dtype = anchor.right.shape, form.K.dtype
    given = form.D, form.K, form.frequencies, form.defect, shapes, mass, anchor, keeping.like
    width = 2 * rigid + MOST_TRACED_POLES * keeping.unstable
    width = min(2 * n, width if keeping.like is None else len(keeping.like.matrix))
    flexible = keeping.unstable and keeping.like is None and concrete(given) is not None

    find = partial(_find, keeping.unstable, keeping.free, modal, None if flexible else width)
    like = None if flexible else _nothing(n, rigid, width, dtype)
    found = with_values(find, like, *given)
    if not found.poles.X.size:
        return None
    return _separated(form, anchor, shapes, found, solver, keeping.free)


@compiled("modal", "may_last")
def _anchored_form(
    M: Matrix,
    D: Matrix,
    K: Matrix,
    units: Array | None,
    anchor: Anchor,
    modal: bool,
    may_last: bool,
) -> tuple[StandardForm, list[Array], Square]:
    """With the anchor still in K. Also its four shapes, and M as `Embedding.one_sided` has it."""
    M, D, K = map(to_dense, (M, D, K))
    right, left, forces, momenta, stiffness, damping, drift, frequency, *_ = anchor
    eye = jnp.eye(len(stiffness), dtype=M.dtype)
    dampers, springs = frequency * eye - damping, frequency**2 * eye - stiffness - drift
    damped, sprung = D + forces @ dampers @ momenta.T, K + forces @ springs @ momenta.T
    form = standard_form(M, damped, sprung, modal, units, anchored=True)
    found = {
        Defect.NOT_RIGID: ~anchor.plausible,
        Defect.NO_DAMPING: ~D.any() & (len(eye) < len(M)) & (not may_last),
    }
    defect = jnp.where(form.defect == Defect.NO_DAMPING.value, 0, form.defect)
    T, L, M = form.T, form.L, lax.stop_gradient(jnp.where(jnp.isfinite(M), M, 0))
    shapes = [L @ (M @ right), T.T @ (M.T @ left), L @ forces, T.T @ momenta]
    D = form.D - frequency * shapes[2] @ shapes[3].T
    return form._replace(D=D, defect=first_defect(found, defect)), shapes, T.T @ M.T @ T


def _find(
    keep_unstable: bool,
    free: int,
    modal: bool,
    width: int | None,
    D: np.ndarray,
    K: np.ndarray,
    frequencies: np.ndarray,
    defect: np.ndarray,
    shapes: list[np.ndarray],
    mass: np.ndarray,
    anchor: Anchor,
    like: Poles | None,
) -> _Found:
    (n, rigid), dtype = shapes[0].shape, D.dtype
    nothing = _nothing(n, rigid, 2 * rigid if width is None else width, dtype)._replace(D=D)
    if defect:
        return nothing
    D, K, frequencies, mass, right, left, forces, momenta = (
        np.array(x, float) for x in (D, K, frequencies, mass, *shapes)
    )
    frequency, eps = float(anchor.frequency), float(np.finfo(dtype).eps)
    try:
        right = np.linalg.qr(right)[0]
        left = np.linalg.solve(left.T @ right, left.T).T
        K += frequency**2 * (right @ left.T - forces @ momenta.T)
        drift = left.T @ forces @ np.asarray(anchor.drift, float) @ momenta.T @ right
        dynamics = Dynamics(D, K, frequencies, right, left, frequency, eps, drift)
        slack, rounding = float(anchor.slack_in_damping), float(anchor.damping_rounding)
        dynamics, coupled = without_rounding(dynamics, slack, rounding, modal)
        D, found, coupled = dynamics.D, None, coupled or (free == rigid and drift.any())
        targets = None if like is None else _own_poles(like)
        if coupled or (keep_unstable if targets is None else len(targets) != 2 * rigid):
            found = schur_subspaces(dynamics, keep_unstable, targets)
        if found is None or not (coupled or found.unstable or len(found.matrix) != 2 * rigid):
            found = uncoupled_subspaces(dynamics)
            found = found._replace(defect=found.defect * (not keep_unstable))
        if width is not None and len(found.matrix) > width:
            return nothing._replace(defect=np.int32(Defect.TOO_MANY_KEPT))
        if not len(found.matrix):
            return nothing
        held, apart = nothing.holding, nothing.alone
        if like is None:  # a model that is only compared needs no bases
            held = holding(dynamics, found, mass)
            apart = alone(dynamics, found, held)
    except (np.linalg.LinAlgError, ValueError):
        nothing = _nothing(n, rigid, width or 2 * rigid + 2, dtype)
        return nothing._replace(D=D.astype(dtype), defect=np.int32(Defect.INSEPARABLE))
    if width is None:
        nothing = _nothing(n, rigid, max(len(found.matrix), 2 * rigid), dtype)
    size, unknowns = len(nothing.poles.matrix), held.V.shape[1]
    halves = (np.pad(x, ((0, size - unknowns), (0, 0))) for x in np.split(apart.correction, 2))
    apart = apart._replace(correction=np.vstack(list(halves)))
    count = unknowns if found.unstable else rigid
    numbers = unknowns * (like is None), count, found.coupled, int(found.defect)
    result = _Found._make([D, right, left, Poles(*found[:4]), held, apart, *numbers])  # pyright: ignore

    def padded(value: np.ndarray, blank: np.ndarray) -> np.ndarray:
        filled = np.zeros_like(blank)
        filled[tuple(map(slice, np.shape(value)))] = value
        return filled

    return jax.tree.map(padded, result, nothing)


def _own_poles(poles: Poles) -> np.ndarray:
    used = np.asarray(poles.X).any(axis=0)
    return np.linalg.eigvals(np.asarray(poles.matrix, float)[used][:, used])


def _nothing(n: int, rigid: int, width: int, dtype: np.dtype) -> _Found:
    def zeros(*shapes: tuple[int, int]) -> list:
        return [np.zeros(shape, dtype) for shape in shapes]

    square, tall, zero = (width, width), (n, width), np.zeros((), np.int32)
    order = np.arange(n, dtype=np.int32)
    poles = Poles(*zeros((2 * n, width), (2 * n, width), square, square))
    bases = Holding._make([*zeros(tall, tall, square, square, square), order, zero])
    apart = Alone._make(zeros(square, square, (2 * width, width), square, square))
    matrices = zeros((n, n), (n, rigid), (n, rigid))
    return _Found._make([*matrices, poles, bases, apart, zero, zero, np.array(False), zero])


@compiled("solver", "free")
def _separated(
    form: StandardForm,
    anchor: Anchor,
    shapes: list[Array],
    found: _Found,
    solver: AbstractSolver,
    free: int,
) -> tuple[StandardForm, Decomposition, Kept]:
    right, left, fixed = found.right, found.left, found.poles
    springs = anchor.frequency**2 * jnp.eye(len(anchor.drift), dtype=right.dtype) - anchor.drift
    K, drifts = form.K - shapes[2] @ springs @ shapes[3].T, anchor.drift.any()
    elastic, own = K - right @ (left.T @ K), right @ (left.T @ K @ right) @ left.T
    # A change that turns the rigid-body modes counts. One that would stiffen them is rounding.
    kept_stiffness = moving_like(shapes[2] @ anchor.drift @ shapes[3].T, drifts * own)
    K = moving_like(elastic - elastic @ right @ left.T, K - own) + kept_stiffness
    defect = first_defect({}, form.defect, found.defect)
    form = form._replace(D=moving_like(found.D, form.D), K=K, defect=defect)

    A = state_matrix(form.D, form.K, form.frequencies)
    stable = lax.stop_gradient(fixed.moved(A))
    decomposed = decompose(stable, solver)
    poles = _following(A, fixed, decomposed, decomposed.stable & (defect == 0))

    bases = found.holding
    V = bases.V + (poles.X - fixed.X)[::2] / form.frequencies[:, None] @ bases.of_right
    W = bases.W + (poles.Y - fixed.Y)[1::2] @ bases.of_left
    idle = jnp.diag(jnp.arange(V.shape[1]) >= found.held).astype(V.dtype)
    kept = Kept(
        poles=poles,
        V=V,
        W=lapack.solve(W.T @ V + idle, W.T).T,
        idle=idle,
        start_inverse=bases.start_inverse,
        others=bases.others,
        alone=found.alone,
        held=found.held,
        count=found.reported,
        coupled=found.coupled,
        drifts=drifts,
        anchor=anchor.frequency,
        slack=anchor.slack,
        rigid=right.shape[1],
        free=free,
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
