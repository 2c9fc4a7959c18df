"""The decomposition of M, D and K, which no input, output or initial subspace changes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._dynamics.standard_form import StandardForm, standard_form, state_matrix
from .._equations.decomposition import Decomposition, decompose
from .._equations.solvers.abstract import AbstractSolver, Stability
from .._equations.solvers.modal import Modal
from .._equations.solvers.sign_function import SignFunction
from .._jax import batch_any, compiled, epsilon, require_memory
from .._jax.matrices import Matrix
from .._systems.defects import Defect, first_defect
from .kept.modes import Kept
from .kept.separate import Keeping, separate

# Roughly how many matrices of the first-order size a dense solve holds at once.
_WORKING_MATRICES, _SIGN_FUNCTION_MATRICES = 24, 56


class Decomposed(NamedTuple):
    form: StandardForm
    primal: Decomposition  # of its first-order matrix A, with any kept poles moved
    dual: Decomposition  # of Aᵀ
    kept: Kept | None


def require_dense_memory(M: Matrix, solver: AbstractSolver | None) -> None:
    matrices = _SIGN_FUNCTION_MATRICES if isinstance(solver, SignFunction) else _WORKING_MATRICES
    require_memory(
        matrices * (2 * M.shape[0]) ** 2 * M.dtype.itemsize,
        f"A dense solver on {M.shape[0]} degrees of freedom",
        "Give M, D and K as sparse matrices, and use solver=jm.Krylov() or jm.compress(system).",
    )


def decomposed(
    M: Matrix,
    D: Matrix,
    K: Matrix,
    units: Array | None,
    solver: AbstractSolver,
    keeping: Keeping | None,
) -> Decomposed:
    separated = None if keeping is None else separate(M, D, K, units, solver, keeping)
    return scale_and_decompose(M, D, K, units, solver) if separated is None else _judged(*separated)


@compiled("solver")
def scale_and_decompose(
    M: Matrix, D: Matrix, K: Matrix, units: Array | None, solver: AbstractSolver
) -> Decomposed:
    form = standard_form(M, D, K, isinstance(solver, Modal), units)
    return _judged(form, decompose(state_matrix(form.D, form.K, form.frequencies), solver), None)


@compiled()
def _judged(form: StandardForm, primal: Decomposition, kept: Kept | None) -> Decomposed:
    """With what the poles add to the form's defect."""
    A, solver = state_matrix(form.D, form.K, form.frequencies), primal.solver
    unstable = primal.stability == Stability.UNSTABLE.value
    # The poles add up to this, whatever rounding does.
    growing = jnp.trace(A if kept is None else kept.poles.moved(A)) > 0
    stiff = epsilon(A) ** 0.5 * jnp.max(abs(A)) > jnp.min(form.frequencies)
    found = {
        Defect.NOT_CONVERGED: primal.stability == Stability.UNKNOWN.value,
        Defect.OPPOSITE_SIGN: growing & _stable_if_negated(form, solver, growing),
        Defect.STIFF_OR_UNSTABLE: ~primal.stable & stiff & ~growing,
        Defect.UNSTABLE: unstable,
        Defect.UNDAMPED_MODE: primal.stability == Stability.MARGINAL.value,
    }
    form = form._replace(defect=first_defect(found, form.defect))
    return Decomposed(form, primal, primal.transposed(), kept)


def _stable_if_negated(
    form: StandardForm, solver: AbstractSolver, asked: Bool[Array, ""]
) -> Bool[Array, ""]:
    A = lax.stop_gradient(state_matrix(-form.D, -form.K, form.frequencies))
    return lax.cond(
        batch_any(asked),
        lambda: solver.init(A).stability == Stability.STABLE.value,
        lambda: jnp.array(False),
    )
