"""The solutions of (iω - A) x = b at many frequencies, from one factorisation.

Complex arrays are held as their real and imaginary parts, on the second axis.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from .._jax import by_platform, on_host
from .decomposition import Decomposition
from .schur import complex_schur, small_schur
from .solvers.abstract import Stability
from .solvers.bartels_stewart import schur_stability
from .solvers.modal import Modal
from .substitution import substitute_rows

Harmonics = Float[Array, "N 2 nodes k"]

_STRIP = 48  # rows: more put more work in the loop over rows, and fewer make the products thin


class Resolvent(NamedTuple):
    """A = U T Uᴴ, with no derivative. For uncoupled oscillators T and U are None."""

    poles: Complex[Array, " N"]
    T: Complex[Array, "padded padded"] | None
    U: Complex[Array, "N padded"] | None

    @classmethod
    def of(cls, A: Float[Array, "N N"], known: Decomposition) -> "Resolvent":
        """For the matrix that was decomposed. A Schur form is not found again."""
        A, matrix, basis = lax.stop_gradient((A, known.matrix, known.basis))
        if isinstance(known.solver, Modal):
            upper, lower, rate = _blocks(A)
            fast = (rate - jnp.sqrt(rate**2 + 4 * upper * lower + 0j)) / 2
            return cls(jnp.concatenate([fast, -upper * lower / fast]), None, None)
        basis = jnp.eye(len(A), dtype=A.dtype) if basis is None else basis
        like = tuple(x.astype(jnp.result_type(x, 1j)) for x in (A[0], matrix, basis))
        return cls(*on_host(_triangular, like, matrix, basis))

    @classmethod
    def of_small(cls, A: Float[Array, "R R"]) -> tuple["Resolvent", Bool[Array, ""]]:
        """That of a reduced model, found on any device; and whether A is stable."""
        A = lax.stop_gradient(A)
        T, U = small_schur(A)
        triangle, basis = complex_schur(T, U)
        stable = schur_stability(A, T) == Stability.STABLE.value
        return cls(jnp.diagonal(triangle), triangle, basis), stable

    def solve(
        self, A: Float[Array, "N N"], omega: Float[Array, " nodes"], b: Harmonics, dual: bool
    ) -> Harmonics:
        """x, refined once, with its derivatives by A and b. If `dual`, A is the transpose."""

        def refined(dual: bool, A: Array, omega: Array, _: object, b: Harmonics) -> Harmonics:
            x = self._unrefined(A, omega, b, dual)
            return x + self._unrefined(A, omega, b - _shifted(A, omega, x), dual)

        fixed = lax.stop_gradient(A)
        return lax.custom_linear_solve(
            partial(_shifted, A, omega),
            b,
            partial(refined, dual, fixed, omega),
            partial(refined, not dual, fixed.T, -omega),
        )

    def correction(
        self, A: Float[Array, "N N"], omega: Float[Array, " nodes"], b: Harmonics, x: Harmonics
    ) -> Harmonics:
        """What x still lacks, as far as its residual shows."""
        A, b, x = lax.stop_gradient((A, b, x))
        return self._unrefined(A, omega, b - _shifted(A, omega, x), False)

    def _unrefined(self, A: Array, omega: Array, b: Harmonics, dual: bool) -> Harmonics:
        if self.T is not None and self.U is not None:
            by_strips = partial(on_host, partial(_substituted, _in_strips, dual), b)
            by_rows = partial(_substituted, _row_by_row, dual)
            return by_platform(self.T, self.U, omega, b, cpu=by_strips, accelerator=by_rows)
        upper, lower, rate = (x[:, None, None] for x in _blocks(A))
        s, right = 1j * omega[:, None], lax.complex(b[:, 0], b[:, 1])
        p, v = right[::2], right[1::2]
        x = jnp.stack([(s - rate) * p + upper * v, lower * p + s * v], axis=1)
        x = (x / (s * (s - rate) - upper * lower)[:, None]).reshape(right.shape)
        return jnp.stack([x.real, x.imag], axis=1)


def at_every_node(columns: Float[Array, "N k"], nodes: int) -> Harmonics:
    parts = jnp.stack([columns, jnp.zeros_like(columns)], axis=1)[:, :, None]
    return jnp.broadcast_to(parts, (len(columns), 2, nodes, columns.shape[1]))


def times_s(omega: Float[Array, " nodes"], x: Harmonics) -> Harmonics:
    return omega[:, None] * jnp.stack([-x[:, 1], x[:, 0]], axis=1)


def applied(A: Float[Array, "rows N"], x: Harmonics) -> Harmonics:
    return jnp.tensordot(A, x, 1, precision="highest")


def _shifted(A: Float[Array, "N N"], omega: Float[Array, " nodes"], x: Harmonics) -> Harmonics:
    return times_s(omega, x) - applied(A, x)


def _blocks(A: Float[Array, "N N"]) -> tuple[Array, Array, Array]:
    """Of each diagonal block [0 upper; lower rate]."""
    return jnp.diagonal(A, 1)[::2], jnp.diagonal(A, -1)[::2], jnp.diagonal(A)[1::2]


def _triangular(matrix: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    T, U = np.nan_to_num(matrix.astype(float), posinf=0, neginf=0), np.nan_to_num(basis)
    pairs = np.diagonal(T, -1) != 0
    if np.tril(T, -2).any() or (pairs[1:] & pairs[:-1]).any():
        T, turn = scipy.linalg.schur(T)[:2]
        U = U @ turn
    T, turn = scipy.linalg.rsf2csf(T, np.eye(len(T)))
    # Tiles are padded with poles that the basis leaves out.
    own = np.argsort(~U.any(axis=0), kind="stable")[: len(U)]
    kind = np.result_type(matrix, np.complex64)
    return np.diagonal(T)[own].astype(kind), T.astype(kind), (U @ turn).astype(kind)


def _substituted(solve: Callable[..., Any], dual: bool, T: Any, U: Any, omega: Any, b: Any) -> Any:
    """In NumPy or in JAX, as the arrays and `solve` are."""
    if dual:
        T, U = T.T[::-1, ::-1], U.conj()[:, ::-1]
    with np.errstate(all="ignore"):
        x = U.conj().T @ (b[:, 0] + 1j * b[:, 1]).reshape(len(b), -1)
        x = (U @ solve(T, 1j * omega.repeat(b.shape[3]), x)).reshape(b[:, 0].shape)
    return x.__array_namespace__().stack([x.real, x.imag], axis=1).astype(b.dtype)


def _in_strips(T: np.ndarray, s: np.ndarray, x: np.ndarray) -> np.ndarray:
    return solve_shifted_in_place(np.ascontiguousarray(T), s, x)


def _row_by_row(T: Complex[Array, "N N"], s: Complex[Array, " k"], x: Array) -> Array:
    return substitute_rows(T, x, lambda pole, side: side / (pole - s))


def solve_shifted_in_place(
    T: Complex[np.ndarray, "N N"], s: Complex[np.ndarray, " k"], x: Complex[np.ndarray, "N k"]
) -> Complex[np.ndarray, "N k"]:
    """(s - T)⁻¹ x for an upper triangle T, with a shift for each column. On the host."""
    for stop in range(len(T), 0, -_STRIP):
        start = max(stop - _STRIP, 0)
        x[start:stop] += T[start:stop, stop:] @ x[stop:]
        for row in range(stop - 1, start - 1, -1):
            x[row] += T[row, row + 1 : stop] @ x[row + 1 : stop]
            x[row] /= s - T[row, row]
    return x
