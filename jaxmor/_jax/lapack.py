"""Every LAPACK call that jaxmor makes from JAX, safe under `vmap`.

In jaxlib 0.10.0 to 0.11.0 a batched CPU kernel queues its members on XLA's thread pool and then
blocks a thread of that pool, so a few independent calls starve it for ever. There, and on the CPU
only, a batch is taken one member at a time. Each function takes one matrix: map it with `jax.vmap`.
Only `solve`, `inv` and `eigvals` have derivatives; give the others fixed values.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int, PyTree

Kernel = TypeVar("Kernel", bound=Callable[..., PyTree])

BATCHES_BLOCK = (0, 10) <= jaxlib.version.__version_info__ < (0, 11, 1)


def _one_at_a_time(kernel: Kernel, takes_columns: bool = False) -> Kernel:
    """With `takes_columns`, a batch of last arguments alone becomes more columns of one call."""
    if not BATCHES_BLOCK:
        return kernel
    guarded = jax.custom_batching.custom_vmap(kernel)

    @guarded.def_vmap
    def rule(size: int, batched: Sequence[bool], *arrays: Array) -> tuple[PyTree, PyTree]:
        if takes_columns and not any(batched[:-1]):
            _, rows, columns = arrays[-1].shape
            wide = guarded(*arrays[:-1], arrays[-1].swapaxes(0, 1).reshape(rows, size * columns))
            return wide.reshape(rows, size, columns).swapaxes(0, 1), True

        def member(own: Sequence[Array | None]) -> PyTree:
            return guarded(*(a if b is None else b for a, b in zip(arrays, own, strict=True)))

        mapped = [array if flag else None for array, flag in zip(arrays, batched, strict=True)]
        results = lax.platform_dependent(
            cpu=lambda: lax.map(member, mapped),
            default=lambda: jax.vmap(kernel, [0 if flag else None for flag in batched])(*arrays),
        )
        return results, jax.tree.map(lambda _: True, results)

    return cast(Kernel, guarded)


@_one_at_a_time
def cholesky(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor; NaN unless A is positive definite."""
    return jnp.linalg.cholesky(A)


@_one_at_a_time
def eigh(A: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    values, vectors = jnp.linalg.eigh(A)
    return values, vectors


@_one_at_a_time
def svd(A: Float[Array, "m n"]) -> tuple[Array, Array, Array]:
    """U, the values and Vᵀ, thin."""
    U, values, Vt = jnp.linalg.svd(A, full_matrices=False)
    return U, values, Vt


@_one_at_a_time
def schur(A: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """T and U with A = U T Uᵀ, on the CPU only."""
    T, U = lax.linalg.schur(A)
    return T, U


@_one_at_a_time
def eig(A: Float[Array, "n n"]) -> tuple[Complex[Array, " n"], Complex[Array, "n n"]]:
    """The values, and the vectors at length 1."""
    values, vectors = jnp.linalg.eig(A)
    return values, vectors


@jax.custom_jvp
def eigvals(A: Float[Array, "n n"]) -> Complex[Array, " n"]:
    return _one_at_a_time(lambda A: jnp.linalg.eigvals(A))(A)


@eigvals.defjvp
def _eigvals_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = eig(*primals)
    return values, jnp.sum(inv(vectors).T * (tangents[0].astype(vectors.dtype) @ vectors), axis=0)


def solve_triangular(
    A: Inexact[Array, "n n"],
    B: Inexact[Array, "n k"],
    lower: bool = False,
    transposed: bool = False,
    unit_diagonal: bool = False,
) -> Inexact[Array, "n k"]:
    def kernel(A: Array, B: Array) -> Array:
        return lax.linalg.triangular_solve(
            A, B, left_side=True, lower=lower, transpose_a=transposed, unit_diagonal=unit_diagonal
        )

    return _one_at_a_time(kernel, takes_columns=True)(A, B)


class LU(NamedTuple):
    """A[rows] = L U, with both triangles in one matrix."""

    triangles: Inexact[Array, "n n"]
    rows: Int[Array, " n"]

    def solve(self, B: Inexact[Array, "n k"], transposed: bool = False) -> Inexact[Array, "n k"]:
        upper = functools.partial(solve_triangular, self.triangles, transposed=transposed)
        lower = functools.partial(upper, lower=True, unit_diagonal=True)
        return lower(upper(B))[jnp.argsort(self.rows)] if transposed else upper(lower(B[self.rows]))


@_one_at_a_time
def lu(A: Inexact[Array, "n n"]) -> LU:
    triangles, pivots, rows = lax.linalg.lu(A)
    return LU(triangles, lax.platform_dependent(cpu=lambda: _swapped(pivots), default=lambda: rows))


def _swapped(pivots: Int[Array, " n"]) -> Int[Array, " n"]:
    """The order of rows that these swaps leave. JAX's own loop takes five kernels on a CPU."""

    def swap(done: Array, rows: Array) -> Array:
        row = (len(pivots) - 1 - done).astype(jnp.uint32)
        this, other = row.astype(rows.dtype), pivots[row]
        return jnp.where(rows == this, other, jnp.where(rows == other, this, rows))

    return lax.fori_loop(0, len(pivots), swap, jnp.arange(len(pivots), dtype=pivots.dtype))


@jax.jit
def solve(A: Inexact[Array, "n n"], B: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    factors = lu(lax.stop_gradient(A))
    return lax.custom_linear_solve(
        functools.partial(jnp.matmul, A, precision="highest"),
        B,
        lambda _, B: factors.solve(B),
        lambda _, B: factors.solve(B, transposed=True),
    )


def inv(A: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    return solve(A, jnp.eye(len(A), dtype=A.dtype))
