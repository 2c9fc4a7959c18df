"""A matrix as a file offers it, before it has a role."""

import math
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from .._jax.matrices import MatrixLike, is_sparse, to_scipy
from .formats.entries import NodalMatrix, Triplets

Matrices: TypeAlias = dict[str, MatrixLike]  # by name
Say: TypeAlias = Callable[[str], None]

_SYMMETRIC = 1e-6  # of the largest entry: about the rounding of a table of six or seven digits
# Transposing allocates by a sparse matrix's shape, which is only a claim if it has few entries.
_ROWS_PER_ENTRY, _CHEAP_ROWS = 100, 10**6
_MOST_LISTED = 12  # labels, to keep a message to a few lines


class Variable(NamedTuple):
    label: str  # what the user knows it as
    name: str | None  # one of NAMES or "Cp"; "feedthrough" or "other" in a known layout
    value: MatrixLike  # or whatever else `read_file` gives
    path: Path | None = None  # its file
    key: str = ""  # its name in that file
    digits: int | None = None  # the significant ones that the file gives it; None if it is exact


Roles: TypeAlias = dict[str, Variable]


def matrix_of(variable: Variable) -> MatrixLike:
    """Without its labels."""
    value = variable.value
    return value.matrix if isinstance(value, NodalMatrix | Triplets) else value


def entries_of(variable: Variable) -> scipy.sparse.coo_array:
    """In memory that does not grow with a sparse matrix's shape, which is only a claim."""
    matrix = matrix_of(variable)
    if is_sparse(matrix) and not scipy.sparse.issparse(matrix):
        matrix = to_scipy(matrix)
    elif not is_sparse(matrix):
        matrix = np.atleast_2d(matrix)
        matrix = matrix.astype(np.result_type(matrix, np.float32))  # SciPy lacks some types
    return scipy.sparse.coo_array(matrix).reshape(shape_of(variable))


def shape_of(variable: Variable) -> tuple[int, ...]:
    """The shape, with at least two axes."""
    shape = np.shape(matrix_of(variable))
    return (1,) * (2 - len(shape)) + tuple(map(int, shape))


def own_name(variable: Variable) -> str:
    """That of its field or, if it is alone there, of its file."""
    return variable.key.rpartition(".")[2] or (variable.path.stem if variable.path else "")


def is_numeric(variable: Variable) -> bool:
    """Not text, a cell, an object or a file that is shut."""
    return variable.value is not None and not isinstance(variable.value, str)


def is_nonzero(variable: Variable) -> bool:
    if not is_numeric(variable):
        return False
    matrix = matrix_of(variable)
    return bool(np.any(matrix.data if is_sparse(matrix) else matrix))


def is_scalar(variable: Variable) -> bool:
    """Or empty, or no numbers at all."""
    return math.prod(shape_of(variable)) <= 1


def is_matrix(variable: Variable) -> bool:
    return len(shape_of(variable)) == 2 and not is_scalar(variable)


def is_shut(variable: Variable) -> bool:
    """Whether it stands for a file that was not opened, or could not be."""
    return variable.value is None and not variable.key and variable.path is not None


def is_same_file(a: Path | None, b: Path | None) -> bool:
    return a is not None and b is not None and a.name == b.name and a.samefile(b)


def is_source_of(offered: Variable, chosen: Variable) -> bool:
    """The chosen one may have been read again, under another path or as triplets."""
    return offered.key in ("", chosen.key) and is_same_file(offered.path, chosen.path)


def is_listed(variable: Variable) -> bool:
    """Whether it has only the rows that its entries name, so that its shape says little."""
    return isinstance(variable.value, NodalMatrix | Triplets)


def is_own_transpose(variable: Variable, sign: int) -> bool:
    """Symmetric for the sign 1, and skew-symmetric for -1."""
    entries = entries_of(variable)
    if shape_of(variable)[0] > _ROWS_PER_ENTRY * entries.nnz + _CHEAP_ROWS:
        return False
    return bool(abs(entries - sign * entries.T).max() <= _SYMMETRIC * abs(entries).max())


def fits_square(variable: Variable, stiffness: Variable) -> bool:
    """Whether it has the shape of a matrix beside K."""
    shape = shape_of(variable)
    if is_listed(variable):
        return shape[0] == shape[1] or variable.name in ("D", "E")
    if is_listed(stiffness):
        return len(set(shape)) == 1 and not is_scalar(variable)
    return shape == (shape_of(stiffness)[0],) * 2 and variable.value is not None


def list_labels(variables: list[Variable]) -> str:
    labels = [variable.label for variable in variables]
    return ", ".join(labels[:_MOST_LISTED] + ["..."] * (len(labels) > _MOST_LISTED)) or "nothing"


def inventory(variables: list[Variable]) -> str:
    """A sentence on what was found, for a question."""

    def described(variable: Variable) -> Variable:
        if not is_numeric(variable):
            return variable
        shape = " by ".join(map(str, shape_of(variable)))
        return variable._replace(label=f"{variable.label} ({shape})")

    return f"Found: {list_labels(list(map(described, variables)))}."


def naming(name: str, source: str | None) -> str:
    """How to choose a matrix, in Python and in the shell."""
    if source is None:
        return f"{name}=None (--matrix {name}=none)"
    return f'{name}="{source}" (--matrix {name}={shlex.quote(source)})'
