"""Users' matrices as JAX arrays, dense or sparse, of one floating-point type."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jsparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array, ArrayLike, Float, Int

from .._errors import VISCOUS_HINT, ModelError
from .checks import is_traced
from .memory import require_memory

Matrix: TypeAlias = Float[Array, "rows columns"] | BCOO
Numbers: TypeAlias = ArrayLike | Sequence[ArrayLike]
# A NumPy or JAX array, nested lists, or a SciPy or JAX sparse matrix. SciPy's share no typed base.
MatrixLike: TypeAlias = Any


def is_sparse(matrix: MatrixLike) -> bool:
    return isinstance(matrix, jsparse.JAXSparse) or scipy.sparse.issparse(matrix)


def common_dtype(matrices: Mapping[str, MatrixLike]) -> np.dtype:
    """float32 if all floating-point data is that, else float64, which needs JAX's x64 mode."""
    default = np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    sizes = []
    for name, matrix in matrices.items():
        dtype = as_array(name, matrix).dtype
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise ModelError(
                f"{name} has complex entries, and jaxmor takes real matrices. If the imaginary "
                f"part is rounding, pass {name}.real. If it is structural damping, {VISCOUS_HINT}."
            )
        if not (jnp.issubdtype(dtype, jnp.number) or dtype.kind == "b"):
            raise ModelError(f"{name} holds {dtype} entries. Pass a matrix of numbers.")
        # Python's own numbers have no precision of their own, as everywhere in JAX.
        if not jnp.issubdtype(dtype, jnp.floating) or isinstance(matrix, (list, tuple, float)):
            continue
        if dtype.itemsize > default.itemsize and default == np.float32:
            raise ModelError(
                f"{name} is float64, but JAX would round it to float32. Add "
                'jax.config.update("jax_enable_x64", True) at the start of your program, or '
                "cast every matrix with .astype('float32') if you mean single precision."
            )
        sizes.append(dtype.itemsize)
    return np.dtype(np.float32) if sizes and max(sizes) <= 4 else default


def as_matrix(name: str, matrix: MatrixLike, dtype: np.dtype) -> Matrix:
    """A JAX array, or a BCOO if `matrix` is sparse. Known values must be finite."""
    matrix = as_array(name, matrix)
    if isinstance(matrix, jsparse.JAXSparse):
        matrix = plain_bcoo(matrix)
        data = as_matrix(name, matrix.data, dtype)
        return BCOO(
            (data, matrix.indices),  # pyright: ignore[reportArgumentType]
            shape=matrix.shape,
            indices_sorted=matrix.indices_sorted,
            unique_indices=matrix.unique_indices,
        )
    if scipy.sparse.issparse(matrix):
        if matrix.ndim != 2:
            return as_matrix(name, matrix.toarray(), dtype)
        rows = scipy.sparse.csr_array(matrix, dtype=dtype, copy=True)
        rows.sum_duplicates()
        entries = rows.tocoo()
        indices = to_device(np.stack(entries.coords, axis=1).astype(np.int32))
        data: Any = as_matrix(name, entries.data, dtype)
        return BCOO((data, indices), shape=matrix.shape, indices_sorted=True, unique_indices=True)
    if is_traced(matrix):
        return jnp.asarray(matrix, dtype)
    values = np.asarray(matrix, dtype)
    if not np.isfinite(values).all():
        raise ModelError(
            f"{name} has NaN or infinite entries ({np.sum(~np.isfinite(values))} of them). "
            "Check the code or the export that made it."
        )
    if isinstance(matrix, jax.Array) and matrix.dtype == dtype and not matrix.weak_type:
        return matrix
    return to_device(values.copy() if values is matrix else values)


def zeros_like_matrix(A: Matrix) -> Matrix:
    """Known zeros, sparse if A is."""
    empty = scipy.sparse.csr_array(A.shape, dtype=A.dtype)
    return as_matrix("Zero", empty if is_sparse(A) else empty.toarray(), np.dtype(A.dtype))


def to_device(values: np.ndarray) -> Array:
    """A JAX array whose values stay known even if it is made inside a traced function."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(values)


def to_dense(matrix: Matrix, name: str = "a sparse matrix") -> Float[Array, "rows columns"]:
    if not isinstance(matrix, BCOO):
        return matrix
    rows, columns = matrix.shape
    require_memory(
        2 * rows * columns * matrix.dtype.itemsize,
        f"A dense copy of {name} ({rows} by {columns})",
        "Keep it sparse, or give it fewer rows or columns.",
    )
    return matrix.todense() if is_traced(matrix) else to_device(to_scipy(matrix).toarray())


def to_scipy(matrix: MatrixLike) -> scipy.sparse.csr_array:
    """A SciPy copy of a dense or sparse matrix whose values are known."""
    if not isinstance(matrix, BCOO):
        return scipy.sparse.csr_array(matrix if is_sparse(matrix) else np.asarray(matrix))
    values, (rows, columns) = np.asarray(matrix.data), np.asarray(matrix.indices).T
    stored = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    if not stored.all():  # BCOO pads with indices past the end
        values, rows, columns = values[stored], rows[stored], columns[stored]
    return scipy.sparse.csr_array((values, (rows, columns)), shape=matrix.shape)


def to_numpy(matrix: Matrix) -> np.ndarray:
    return to_scipy(matrix).toarray() if isinstance(matrix, BCOO) else np.asarray(matrix)


def host_diagonal(A: Matrix) -> Float[np.ndarray, " n"]:
    """Of a square matrix whose values are known, in float64."""
    if not isinstance(A, BCOO):
        return np.diagonal(np.asarray(A)).astype(float)
    (rows, columns), n = np.asarray(A.indices).T, A.shape[0]
    on = rows == columns
    return np.bincount(rows[on], np.asarray(A.data)[on], n)[:n].astype(float)


def stored_entries(A: BCOO) -> tuple[Float[Array, " nse"], Int[Array, " nse"], Int[Array, " nse"]]:
    """Values, rows and columns. BCOO pads with indices past the end: those become zeros."""
    stored = (A.indices < np.array(A.shape, np.int32)).all(axis=1)
    return jnp.where(stored, A.data, 0), *(A.indices.T * stored)


def place_blocks(blocks: list[tuple[Matrix, int, int]], shape: tuple[int, int]) -> Matrix:
    """A matrix with each block at its (row, column); sparse if any block is."""
    if not any(isinstance(block, BCOO) for block, _, _ in blocks):
        whole = jnp.zeros(shape, jnp.result_type(*(block.dtype for block, _, _ in blocks)))
        for block, row, column in blocks:
            height, width = block.shape
            whole = whole.at[row : row + height, column : column + width].set(block)
        return whole
    data, indices = [], []
    for block, row, column in blocks:
        if not isinstance(block, BCOO):
            block = BCOO.fromdense(block, nse=block.size if is_traced(block) else None)
        values, rows, columns = stored_entries(block)
        data.append(values)
        indices.append(jnp.stack([rows, columns], axis=1) + np.array([row, column], np.int32))
    return BCOO((jnp.concatenate(data), jnp.concatenate(indices)), shape=shape)


def as_array(name: str, matrix: MatrixLike) -> MatrixLike:
    if is_sparse(matrix) or isinstance(matrix, jax.Array):
        return matrix
    try:
        return jnp.asarray(matrix) if is_traced(matrix) else np.asarray(matrix)
    except ValueError as error:
        raise ModelError(f"{name} has rows of unequal length. Pass a matrix of numbers.") from error


def plain_bcoo(matrix: jsparse.JAXSparse) -> BCOO:
    if isinstance(matrix, jsparse.BCSR):
        matrix = matrix.to_bcoo()
    if not isinstance(matrix, BCOO):
        raise ModelError(
            f"JAX's {type(matrix).__name__} format is not supported. Use BCOO or BCSR."
        )
    if matrix.n_batch or matrix.n_dense:
        return matrix.update_layout(n_batch=0, n_dense=0)
    return matrix
