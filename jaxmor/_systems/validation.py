"""Conversion and checks of the matrices that a system is made from."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Array, Float

from .._errors import ModelError
from .._jax import is_traced
from .._jax.matrices import Matrix, MatrixLike, as_matrix, to_dense, to_device

OUTPUT_NAMES = ("C", "Cv", "Ca")

_NO_DAMPING = (
    " With no measured damping, give every mode a ratio, as jm.ModalDamping(0.02) does for 2%, or "
    "use Rayleigh's: D = a * M + b * K."
)


def square_matrices(given: dict[str, MatrixLike], dtype: np.dtype) -> dict[str, Matrix]:
    """M, K and perhaps D, each n by n."""
    # D is often made from the other two, so a fault in them is theirs.
    matrices = {name: square_matrix(name, given[name], dtype) for name in "MKD" if name in given}
    matrices = {name: matrices[name] for name in given}
    require_one_size(matrices)
    return matrices


def require_square_matrices(given: Mapping[str, object]) -> None:
    for name, matrix in given.items():
        if matrix is None:
            raise ModelError(f"{name} is None. Give M, D and K." + _NO_DAMPING * (name == "D"))


def require_one_size(matrices: Mapping[str, Matrix]) -> None:
    if len({matrix.shape for matrix in matrices.values()}) > 1:
        shapes = ", ".join(f"{name} has shape {matrix.shape}" for name, matrix in matrices.items())
        advice = "Take them from one model."
        if [name for name, matrix in matrices.items() if matrix.shape == (1, 1)] == ["D"]:
            advice = "If D is a damping ratio, pass jm.ModalDamping(ratio)."
        raise ModelError(f"M, D and K must have one size, but {shapes}. {advice}")


def require_output(matrices: Mapping[str, MatrixLike | None]) -> None:
    if not any((C := matrices.get(k)) is not None and C.shape[-2] for k in OUTPUT_NAMES):
        raise ModelError(
            "The system has no output. Give C (positions), Cv (velocities) or Ca (accelerations); "
            "or to load, outputs=[...] (--outputs)."
        )


def check_outputs(matrices: Mapping[str, MatrixLike | None]) -> None:
    shapes = {k: C.shape for k in OUTPUT_NAMES if (C := matrices.get(k)) is not None}
    if len(set(shapes.values())) > 1:
        listed = " and ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ModelError(
            f"{listed}, but y = C x + Cv x' + Ca x'' needs one row of each for every output. Pad "
            "them with rows of zeros."
        )


def square_matrix(name: str, value: MatrixLike, dtype: np.dtype) -> Matrix:
    """A number stands for a 1 by 1 matrix."""
    matrix = as_matrix(name, value, dtype)
    if matrix.ndim < 2 and matrix.size == 1:
        matrix = _reshape(matrix, (1, 1))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ModelError(
            f"{name} has shape {matrix.shape}, but must be a square matrix. For a diagonal "
            "pass np.diag(values); for a batch of systems use jax.vmap."
        )
    return matrix


def thin_matrix(
    name: str, value: MatrixLike | None, n: int, dtype: np.dtype
) -> Float[Array, "rows columns"] | None:
    """B, X0 or V0 with n rows, or C, Cv or Ca with n columns. A vector is one column or row."""
    if value is None:
        return None
    is_output = name in OUTPUT_NAMES
    matrix = as_matrix(name, value, dtype)
    if matrix.ndim < 2:
        matrix = _reshape(matrix, (1, matrix.size) if is_output else (matrix.size, 1))
    if matrix.ndim != 2 or matrix.shape[is_output] != n:
        transposed = matrix.ndim == 2 and matrix.shape[not is_output] == n
        raise ModelError(
            f"{name} has shape {matrix.shape}, but needs one {'column' if is_output else 'row'} "
            f"for each of the {n} degrees of freedom. "
            + (f"Pass {name}.T." if transposed else "Check that it belongs to this model.")
        )
    return to_dense(matrix, name) if matrix.shape[not is_output] else None


def _reshape(matrix: MatrixLike, shape: tuple[int, int]) -> Matrix:
    if is_traced(matrix) or hasattr(matrix, "todense"):
        return matrix.reshape(shape)
    return to_device(np.asarray(matrix).reshape(shape))
