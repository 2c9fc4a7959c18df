"""The public Lyapunov and Sylvester solvers."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._errors import NOT_CONVERGED, ArgumentError, ModelError, SolverError
from .._jax import by_platform, compiled, epsilon, lapack, raise_one_of, require_memory
from .._jax.matrices import MatrixLike, as_matrix, common_dtype, to_dense
from .decomposition import Decomposition, decompose, into_bases, lyapunov, out_of_bases, sylvester
from .scaling import is_singular, row_scales
from .solvers.abstract import AbstractSolver, Stability
from .solvers.bartels_stewart import BartelsStewart
from .solvers.fallback import SmithOrSchur
from .solvers.modal import Modal

_FAILURES = (
    ModelError(
        "A matrix of the equation has NaN or infinite entries. Check the code that made it."
    ),
    ModelError("E is singular to working precision. The Lyapunov equation needs an invertible E."),
    NOT_CONVERGED,
    SolverError(
        "SignFunction and SquaredSmith need every eigenvalue in the open left half plane, and one "
        "is not. Use BartelsStewart(), which takes any matrices."
    ),
    SolverError(
        "The equation has no unique solution to working precision: an eigenvalue on its left and "
        "one on its right add up to zero. Look for undamped or rigid-body modes."
    ),
)

_ROUNDING_SHARE = 1 / 8  # of C: with more in the left side, not one digit of the equation holds
# Smaller equations fit in any memory. The work takes about so many matrices of their size.
_CHECKED_ABOVE, _WORK_MATRICES = 1000, 12


def solve_lyapunov(
    A: MatrixLike,
    Q: MatrixLike,
    *,
    E: MatrixLike | None = None,
    solver: AbstractSolver | None = None,
    throw: bool = True,
) -> Float[Array, "N N"]:
    """X with A X Eᵀ + E X Aᵀ + Q = 0. SciPy's sign is the other: there A X + X Aᵀ = Q.

    Args:
        A: A square matrix. A sparse one is made dense.
        Q: A matrix of A's size. It need not be symmetric.
        E: None is the identity. It is inverted, so its condition after row scaling costs digits.
        solver: `BartelsStewart()`, `Kronecker()`, `SignFunction()` or `SquaredSmith()`. None is the
            first on a CPU. On an accelerator it is the last, and the first where that fails.
        throw: Whether a failure that depends on values raises. If not, X is NaN.

    Returns:
        X, with derivatives of any order.

    Raises:
        ModelError: If shapes do not fit, an entry is complex or not finite, or E is singular.
        SolverError: If the equation has no unique solution, or the solver does not apply.
        TooLargeError: If the work cannot fit in memory.
        ArgumentError: If `solver` is none of those four.
    """
    solver = _checked(solver)
    matrices = _converted({"A": A, "Q": Q} | ({} if E is None else {"E": E}))
    size = matrices["A"].shape[0]
    for name, matrix in matrices.items():
        _require_shape(name, matrix, (size, size))
    X, status = _solve_lyapunov(matrices["A"], matrices["Q"], matrices.get("E"), solver)
    return raise_one_of(X, status, _FAILURES) if throw else X


def solve_sylvester(
    A: MatrixLike,
    B: MatrixLike,
    C: MatrixLike,
    *,
    solver: AbstractSolver | None = None,
    throw: bool = True,
) -> Float[Array, "N R"]:
    """X with A X + X B + C = 0. SciPy's sign is the other: there A X + X B = C.

    Args:
        A: A square matrix of size N. A sparse one is made dense.
        B: A square matrix of size R.
        C: N by R.
        solver: `BartelsStewart()`, `Kronecker()`, `SignFunction()` or `SquaredSmith()`. None is the
            first on a CPU. On an accelerator it is the last, and the first where that fails.
        throw: Whether a failure that depends on values raises. If not, X is NaN.

    Returns:
        X, with derivatives of any order.

    Raises:
        ModelError: If shapes do not fit, or an entry is complex or not finite.
        SolverError: If the equation has no unique solution, or the solver does not apply.
        TooLargeError: If the work cannot fit in memory.
        ArgumentError: If `solver` is none of those four.
    """
    solver = _checked(solver)
    A, B, C = _converted({"A": A, "B": B, "C": C}).values()
    rows, columns = A.shape[0], B.shape[0]
    _require_shape("A", A, (rows, rows))
    _require_shape("B", B, (columns, columns))
    _require_shape("C", C, (rows, columns))
    X, status = _solve_sylvester(A, B, C, solver)
    return raise_one_of(X, status, _FAILURES) if throw else X


@compiled("solver", hot=True)
def _solve_lyapunov(
    A: Array, Q: Array, E: Array | None, solver: AbstractSolver | None
) -> tuple[Array, Int[Array, ""]]:
    singular = jnp.array(False)
    finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves((A, Q, E))]).all()
    if E is not None:
        rows = row_scales(E)
        E, A, Q = rows * E, rows * A, rows * Q * rows.T
        singular = is_singular(*jax.lax.stop_gradient((E, lapack.inv(E))))
        E = jnp.where(singular, jnp.eye(len(E), dtype=E.dtype), E)
        A, Q = lapack.solve(E, A), lapack.solve(E, lapack.solve(E, Q).T).T

    def solve(solver: AbstractSolver) -> tuple[Array, Array]:
        both = decompose(jnp.where(finite, A, 0), solver)
        X = out_of_bases(both, lyapunov(both, into_bases(both, Q, both)), both)
        return _with_status(X, Q, both, both, [~finite, singular])

    return _by(solver, solve)


@compiled("solver", hot=True)
def _solve_sylvester(
    A: Array, B: Array, C: Array, solver: AbstractSolver | None
) -> tuple[Array, Int[Array, ""]]:
    finite = jnp.stack([jnp.isfinite(x).all() for x in (A, B, C)]).all()

    def solve(solver: AbstractSolver) -> tuple[Array, Array]:
        left, right = (decompose(jnp.where(jnp.isfinite(x), x, 0), solver) for x in (A, B.T))
        X = out_of_bases(left, sylvester(left, right, into_bases(left, C, right)), right)
        return _with_status(X, C, left, right, [~finite, jnp.array(False)])

    return _by(solver, solve)


def _by(
    solver: AbstractSolver | None, solve: Callable[[AbstractSolver], tuple[Array, Array]]
) -> tuple[Array, Array]:
    if solver is not None:
        return solve(solver)
    return by_platform(
        cpu=partial(solve, BartelsStewart()), accelerator=partial(solve, SmithOrSchur())
    )


def _with_status(
    X: Array, C: Array, left: Decomposition, right: Decomposition, invalid: list[Array]
) -> tuple[Array, Int[Array, ""]]:
    worst = jnp.maximum(left.stability, right.stability)
    needs_stability = left.solver.needs_stability
    # An X so large that rounding in the equation's left side exceeds C solves nothing.
    size_left, size_right, size_X = (abs(x) for x in (left.matrix, right.matrix, X))
    rounding = epsilon(X) * (jnp.max(size_left) + jnp.max(size_right)) * jnp.max(size_X)
    failures = jnp.stack(
        [
            *invalid,
            needs_stability & (worst == Stability.UNKNOWN.value),
            needs_stability & (worst != Stability.STABLE.value),
            ~jnp.isfinite(X).all()
            | ((worst != Stability.STABLE.value) & (rounding > _ROUNDING_SHARE * jnp.max(abs(C)))),
        ]
    )
    return jnp.where(failures.any(), jnp.nan, X), failures.any() * (jnp.argmax(failures) + 1)


def _checked(solver: AbstractSolver | None) -> AbstractSolver | None:
    if not isinstance(solver, AbstractSolver | None) or isinstance(solver, Modal):
        raise ArgumentError(
            "A matrix equation takes solver=BartelsStewart(), SignFunction(), SquaredSmith() or "
            f"Kronecker(), got {solver!r}. Modal and Krylov are for the Gramians of a system."
        )
    return solver


def _converted(given: dict[str, MatrixLike]) -> dict[str, Array]:
    dtype = common_dtype(given)
    # The kernels check the entries too, so arrays that are ready need not visit the host.
    matrices = {
        name: x if isinstance(x, jax.Array) and x.dtype == dtype else as_matrix(name, x, dtype)
        for name, x in given.items()
    }
    for name, matrix in matrices.items():
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ModelError(
                f"{name} has shape {matrix.shape}, but must be a matrix with entries. "
                "For a batch of equations use jax.vmap."
            )
    size = max(max(matrix.shape) for matrix in matrices.values())
    if size > _CHECKED_ABOVE:
        require_memory(
            _WORK_MATRICES * size**2 * np.dtype(dtype).itemsize,
            f"A dense matrix equation of size {size}",
            "For the Gramians of a large sparse system use jm.gramians with Krylov().",
        )
    return {name: to_dense(matrix, name) for name, matrix in matrices.items()}


def _require_shape(name: str, matrix: Array, shape: tuple[int, int]) -> None:
    if matrix.shape != shape:
        raise ModelError(f"{name} has shape {matrix.shape}, but the equation needs {shape}.")
