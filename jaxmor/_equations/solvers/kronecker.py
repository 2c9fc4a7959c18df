"""Matrix equations as one linear system."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._errors import TooLargeError
from ..._jax import lapack, require_count
from .abstract import AbstractSolver, Factorisation, classify, margin_matrix


class _State(eqx.Module):
    matrix: Float[Array, "N N"]
    lyapunov_lu: lapack.LU | None
    transposed: bool = eqx.field(static=True)


class Kronecker(AbstractSolver):
    """LU factorisation of L ⊗ I + I ⊗ R: simple, and only for small problems.

    Args:
        max_unknowns: The most entries of a solution. The default is a Lyapunov equation of size 64
            (a system with 32 degrees of freedom) and a matrix of 128 MiB.

    Raises:
        ArgumentError: If `max_unknowns` is not a whole number of at least 1.
        TooLargeError: When it is given a larger equation.
    """

    max_unknowns: int = eqx.field(static=True, default=4096)

    def __check_init__(self) -> None:
        require_count("max_unknowns", self.max_unknowns)

    def init(self, A: Float[Array, "N N"]) -> Factorisation:
        if A.size > self.max_unknowns:  # may still be one side of a small Sylvester equation
            return Factorisation(
                _State(A, None, False), classify(jnp.array(False), jnp.array(True))
            )
        state = _State(A, lapack.lu(self._operator(A, A)), False)
        # Lyapunov's theorem: A is stable exactly if this solution is positive definite.
        X = self.compute_lyapunov(state, margin_matrix(A))
        # An entry of 1/2 stands for a decay rate that equals the margin.
        marginal = ~(jnp.max(abs(X)) < 0.5)
        definite = jnp.isfinite(lapack.cholesky(X)).all()
        return Factorisation(state, classify(~marginal & ~definite, marginal))

    def transpose(self, state: _State) -> _State:
        return _State(state.matrix.T, state.lyapunov_lu, not state.transposed)

    def compute(self, left: _State, right: _State, C: Float[Array, "N R"]) -> Float[Array, "N R"]:
        operator = self._operator(left.matrix, right.matrix)
        return lapack.lu(operator).solve(-C.reshape(-1, 1)).reshape(C.shape)

    def compute_lyapunov(self, state: _State, C: Float[Array, "N N"]) -> Float[Array, "N N"]:
        if state.lyapunov_lu is None:
            raise self._refusal(*C.shape)
        return state.lyapunov_lu.solve(-C.reshape(-1, 1), state.transposed).reshape(C.shape)

    def _operator(self, L: Float[Array, "N N"], R: Float[Array, "R R"]) -> Float[Array, "N*R N*R"]:
        if len(L) * len(R) > self.max_unknowns:
            raise self._refusal(len(L), len(R))
        return jnp.kron(L, jnp.eye(len(R), dtype=L.dtype)) + jnp.kron(
            jnp.eye(len(L), dtype=L.dtype), R
        )

    def _refusal(self, rows: int, columns: int) -> TooLargeError:
        return TooLargeError(
            f"Kronecker solves for at most {self.max_unknowns} unknowns, and this equation has "
            f"{rows} by {columns}, for which its matrix would take "
            f"{8 * (rows * columns) ** 2 / 2**30:,.1f} GiB. Use BartelsStewart()."
        )
