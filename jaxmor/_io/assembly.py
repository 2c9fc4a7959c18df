"""From variables with known roles to the matrices of one second-order system."""

from typing import Any

import numpy as np
import scipy.sparse

from .._errors import FileError
from .._jax import require_memory
from .._jax.matrices import MatrixLike, is_sparse
from .._systems.first_order import from_companion
from .alignment import aligned, as_two_axes
from .dofs import Dofs
from .formats.detect import suffix_of
from .formats.entries import NodalMatrix, Triplets
from .formats.table import is_numbered, without_numbering
from .names import MATRIX_SUFFIXES, OUTPUTS, SQUARE
from .variables import Matrices, Roles, Say, Variable, naming, shape_of

_FEW_COLUMNS = 1000  # that may be empty. Far more columns than entries show a corrupt header.


def assemble(roles: Roles, say: Say) -> tuple[Matrices, Dofs]:
    """M, K and those of the other matrices that are there, with constrained rows removed."""
    square, dofs = aligned({k: v for k, v in roles.items() if k in SQUARE}, say)
    thin = {name: variable for name, variable in roles.items() if name not in SQUARE}
    if "A" in square:
        matrices = _from_first_order(square, thin, say)
        return matrices, _all_of(matrices["K"].shape[0])
    if "M" not in square:
        n = square["K"].shape[0]
        eye: Any = scipy.sparse.eye_array if is_sparse(square["K"]) else np.eye
        square["M"] = eye(n, dtype=np.int8)
        say("M is the identity")
    return square | {name: _thin(name, v, dofs, say) for name, v in thin.items()}, dofs


def _all_of(n: int) -> Dofs:
    return Dofs(n, np.arange(n))


def _thin(name: str, variable: Variable, dofs: Dofs, say: Say) -> MatrixLike:
    """B, X0 or V0 with a row for each DOF, or an output or N with a column for each."""
    value, size = variable.value, dofs.size
    is_list = isinstance(value, Triplets)
    if isinstance(value, NodalMatrix) or (
        is_list and (not value.first or size not in shape_of(variable))
    ):
        raise FileError(
            f"{variable.label} has no %%MatrixMarket header, so it was read as a list of entries, "
            f"which does not fit {name}. Name a dense table .txt or .csv. Count a list from 1, and "
            "end it with the numbers of its rows and columns and a 0."
        )
    is_wide = name in (*OUTPUTS, "N")
    sizes = (size, len(dofs.rows))
    matrix: Any = _table(name, variable, sizes)
    matrix = matrix.T if is_wide else matrix
    if matrix.shape[0] not in sizes:
        if matrix.shape[1] not in sizes:
            raise FileError(
                f"{variable.label} has shape {shape_of(variable)}, but as {name} it needs one "
                f"{'column' if is_wide else 'row'} for each of the {size} degrees of freedom. "
                "Check that the file is whole and belongs to this model."
            )
        matrix = matrix.T
        if matrix.shape[1] > 1:
            say(f"{variable.label} is transposed to fit {name}")
    if is_sparse(matrix):
        if matrix.shape[1] > max(matrix.size, len(dofs.rows), _FEW_COLUMNS):
            raise FileError(
                f"{variable.label} claims the shape {shape_of(variable)}, but holds {matrix.size} "
                "entries. It seems corrupt: export it again."
            )
        memory = (
            np.dtype(complex).itemsize * matrix.shape[0] * (1 if name == "N" else matrix.shape[1])
        )
        require_memory(memory, f"A dense copy of {variable.label}", "Give it fewer directions.")
        matrix = matrix.tocsr() if name == "N" else matrix.toarray()
    matrix = matrix[dofs.rows] if matrix.shape[0] == size else matrix
    return matrix.T if is_wide else matrix


def _table(name: str, variable: Variable, sizes: tuple[int, int]) -> MatrixLike:
    """Without a row or column of text that only numbers it. Asks if it fits either way."""
    table, path = as_two_axes(variable), variable.path
    is_text = path and not variable.key and suffix_of(path) not in (*MATRIX_SUFFIXES, ".npz")
    if not (is_text and isinstance(table, np.ndarray)):
        return table
    table = without_numbering(table, sizes)
    for line, lines in (("row", table), ("column", table.T)):
        length = lines.shape[1]
        if is_numbered(lines) and length in sizes and length > 1 + (line == "column"):
            raise FileError(
                f"The first {line} of {variable.label} counts from {lines[0, 0]:g} to "
                f"{lines[0, -1]:g}. If it only numbers the table, delete it. If it is data, give "
                f"{naming(name, f'{path}:dense')}."
            )
    return table


def _from_first_order(square: Matrices, thin: Roles, say: Say) -> Matrices:
    size = square["A"].shape[0]
    n, states = size // 2, _all_of(size)
    on_states = {
        name: _thin(name, variable, states, say)
        for name, variable in thin.items()
        if name in ("B", "C") or (name == "X0" and size in shape_of(variable))
    }
    B, initial = (on_states.get(name, np.zeros((size, 0), np.int8)) for name in ("B", "X0"))
    # The lower half of a state is a velocity up to the factor that also scales B.
    lower = np.vstack([np.zeros_like(initial[:n]), initial[n:]])
    C = on_states.get("C", np.zeros((1, size), np.int8))
    matrices = from_companion(square["A"], np.hstack([B, lower]), C, square.get("E"))
    say(f"A is in companion form: recovered M, D and K with {n} degrees of freedom")
    drives = np.zeros((n, 0)) if matrices["B"] is None else matrices["B"]
    matrices["B"], velocity = np.hsplit(drives, [B.shape[1]])
    if "C" not in on_states:
        matrices["C"] = None
    if "X0" in on_states:
        say(f"{thin['X0'].label} holds states: its upper half is X0, and its lower half gives V0")
        matrices |= {k: v for k, v in (("X0", initial[:n]), ("V0", velocity)) if v.any()}
    for name in thin.keys() - on_states.keys():
        matrices[name] = _thin(name, thin[name], _all_of(n), say)
    return {k: v for k, v in matrices.items() if v is not None and 0 not in v.shape}
