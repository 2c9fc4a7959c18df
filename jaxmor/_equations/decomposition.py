"""A matrix factorised once, and the two equations solved with it.

The derivative rules of both equations are here, for every solver. The tangent of a solution
solves the same equation with another right-hand side, and the cotangent solves its transpose, so
no derivative of any order looks inside a solver or factorises again.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax import unless_differentiated
from .solvers.abstract import AbstractSolver, Stability

_product = functools.partial(jnp.matmul, precision="highest")


class Decomposition(eqx.Module):
    """A = basis @ matrix @ basisᵀ. The basis is held fixed; `matrix` carries A's derivative."""

    matrix: Float[Array, "padded padded"]
    basis: Float[Array, "N padded"] | None
    state: PyTree
    stability: Int[Array, ""]
    solver: AbstractSolver = eqx.field(static=True)

    @property
    def stable(self) -> Bool[Array, ""]:
        return self.stability == Stability.STABLE.value

    def transposed(self) -> "Decomposition":
        """The decomposition of Aᵀ, for free."""
        return Decomposition(
            _mirror(self.matrix.T, self, self),
            None if self.basis is None else self.basis[:, ::-1],
            self.solver.transpose(self.state),
            self.stability,
            self.solver,
        )

    def moving_with(self, A: Float[Array, "N N"]) -> "Decomposition":
        """With the derivative of A, whose value is the matrix that was decomposed."""
        matrix = A if self.basis is None else _in_basis(A, self.basis, self.matrix)
        return Decomposition(matrix, self.basis, self.state, self.stability, self.solver)

    def into(self, columns: Float[Array, "N k"]) -> Float[Array, "padded k"]:
        """Columns in the solver's basis."""
        if self.basis is None:
            return columns
        # For one column XLA would first copy the transposed basis.
        return (columns.T @ self.basis).T if columns.shape[1] == 1 else self.basis.T @ columns

    def out_of(self, columns: Float[Array, "padded k"], rows: Array | slice = slice(None)) -> Array:
        """These rows of columns given in the solver's basis."""
        return columns[rows] if self.basis is None else self.basis[rows] @ columns


def into_bases(left: Decomposition, X: Float[Array, "N R"], right: Decomposition) -> Array:
    """X from both sides. Written so, XLA's products run a third faster than through transposes."""
    return left.into(X if right.basis is None else X @ right.basis)


def out_of_bases(
    left: Decomposition, Y: Array, right: Decomposition, rows: Array | slice = slice(None)
) -> Array:
    """These rows and columns of a matrix given in the two bases."""
    half = left.out_of(Y, rows)
    return half[:, rows] if right.basis is None else half @ right.basis[rows].T


def decompose(A: Float[Array, "N N"], solver: AbstractSolver) -> Decomposition:
    state, stability, basis, matrix = solver.init(lax.stop_gradient(A))
    fixed = A if matrix is None else matrix
    return Decomposition(fixed, basis, state, stability, solver).moving_with(A)


def sylvester(
    left: Decomposition,
    right: Decomposition,
    C: Float[Array, "N R"],
    wanted: Bool[Array, ""] | bool = True,
) -> Float[Array, "N R"]:
    """Y with L Y + Y Rᵀ + C = 0, in the two bases. Unless `wanted`, Y and its derivatives are 0."""
    return _solve(left.solver.compute, left, right, C, wanted)


def lyapunov(
    both: Decomposition, C: Float[Array, "N N"], wanted: Bool[Array, ""] | bool = True
) -> Float[Array, "N N"]:
    """`sylvester` with L = R."""
    return _solve(lambda state, _, C: both.solver.compute_lyapunov(state, C), both, both, C, wanted)


def gramian(
    both: Decomposition, side: Float[Array, "N k"], wanted: Bool[Array, ""]
) -> Float[Array, "N N"]:
    """`lyapunov` for C = side sideᵀ."""
    Y = lyapunov(both, side @ side.T, wanted)
    Y = (Y + Y.T) / 2  # so that a cotangent is symmetric, and half the work
    shortcut = both.solver.gramian_shortcut(both.state, lax.stop_gradient(side), wanted)
    return Y if shortcut is None else unless_differentiated(shortcut, Y)


def lyapunov_residual(
    both: Decomposition,
    times_A: Callable[[Array], Array],
    side: Float[Array, "padded k"],
    Y: Float[Array, "padded padded"],
) -> Float[Array, "padded padded"]:
    """That of Y for C = side sideᵀ, with A itself.

    So it shows the rounding of the decomposition as well as that of the solve.
    """
    # Rows first: a dual matrix has graded rows, and the other order would round them together.
    half = times_A(Y) if both.basis is None else both.into(times_A(both.basis)) @ Y
    return half + half.T + side @ side.T


def paired(dual: Decomposition, X: Float[Array, "N N"], P: Float[Array, "N N"]) -> Float[Array, ""]:
    """trace(XᵀP), for X in the basis of `dual` and P in that of its transpose."""
    return jnp.vdot(_mirror(X, dual, dual), P)


def _solve(
    compute: Callable[[PyTree, PyTree, Array], Array],
    left: Decomposition,
    right: Decomposition,
    C: Float[Array, "N R"],
    wanted: Bool[Array, ""] | bool,
) -> Float[Array, "N R"]:
    def operator(Y: Array) -> Array:
        return -_product(left.matrix, Y) - _product(Y, right.matrix.T)

    def solve(_: object, C: Array) -> Array:
        return jnp.where(wanted, compute(left.state, right.state, C), 0)

    def solve_transposed(_: object, C: Array) -> Array:
        states = left.solver.transpose(left.state), right.solver.transpose(right.state)
        return jnp.where(wanted, _mirror(compute(*states, _mirror(C, left, right)), left, right), 0)

    return lax.custom_linear_solve(operator, C, solve, solve_transposed)


def _mirror(matrix: Array, rows: Decomposition, columns: Decomposition) -> Array:
    sides = enumerate((rows, columns))
    return jnp.flip(matrix, [axis for axis, side in sides if side.basis is not None])


@jax.custom_jvp
def _in_basis(A: Array, basis: Array, known: PyTree) -> Array:
    """basisᵀ A basis, whose value the factorisation has already given."""
    return known


@_in_basis.defjvp
def _in_basis_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    basis = primals[1]
    return _in_basis(*primals), _product(_product(basis.T, tangents[0]), basis)
