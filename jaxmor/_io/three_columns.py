"""Settles whether a table of three columns is a dense matrix, or lists row, column and value."""

from contextlib import suppress

import numpy as np

from .._errors import FileError
from .formats.detect import reading
from .formats.entries import Triplets
from .formats.triplets import as_triplets
from .variables import Roles, Say, Variable, is_listed, is_scalar, naming, shape_of

READINGS = ("dense", "triplets", "summed")


def read_as(variable: Variable, kind: str) -> Variable:
    """As the user says, by file:dense, file:triplets or file:summed."""
    value = variable.value
    if kind != "dense" and not isinstance(value, Triplets) and variable.path:
        with reading(variable.path):
            if not _has_three_columns(variable):
                raise FileError("it is no table of three columns: row, column and value.")
            value = as_triplets(value, may_repeat=True)
    if kind == "summed" and isinstance(value, Triplets):
        value.matrix.sum_duplicates()
        value = value._replace(repeats=False)
    return variable._replace(label=f"{variable.label}:{kind}", value=value, key=kind)


def settled(square: list[tuple[str, Variable]], say: Say) -> dict[str, Variable]:
    """By their labels, those of these square matrices and their names that are triplets."""
    lists = {v.label: found for _, v in square if (found := possible_triplets(v)) is not None}
    # The others show the size, and whether the program writes lists.
    sure = [v for _, v in square if v.label not in lists and not is_scalar(v)]
    sizes = {max(shape_of(v)) for v in sure if not is_listed(v)}
    has_lists = any(map(is_listed, sure)) or any(
        len(v.value) != 3 and name == "K" for name, v in square if v.label in lists
    )
    chosen = {}
    for name, variable in square:
        if (triplets := lists.get(variable.label)) is None:
            continue
        rows, may_be_three = len(variable.value), sizes == {3} or not (sizes or has_lists)
        if may_be_three and rows == 1 and name == "M":
            continue  # the diagonal
        if may_be_three and rows == 3:
            # A list would stay within the size, and states a zero only at its end, to give that.
            if sizes and (np.max(triplets.matrix.coords) > 2 or not variable.value[:2, 2].all()):
                continue
            raise _dense_or_listed(name, name, variable, "a 3 by 3 matrix")
        say(f"{variable.label} is read as lines of row, column and value")
        chosen[variable.label] = variable._replace(value=triplets)
    return chosen


def _dense_or_listed(dense: str, listed: str, variable: Variable, reading: str) -> FileError:
    """`dense` and `listed` are the matrices that it would be, read in each way."""
    sources = [variable.label if variable.key else f"{variable.path}:{kind}" for kind in READINGS]
    return FileError(
        f"{variable.label} may be {reading}, or lines of row, column and value. Say which: "
        f"{naming(dense, sources[0])} or {naming(listed, sources[1])}."
    )


def as_listed_damping(variable: Variable, stiffness: Variable, say: Say) -> Variable:
    """A C beside no other damping, which is that if it lists a structure's entries."""
    n, triplets = max(shape_of(stiffness)), possible_triplets(variable)
    if triplets is None or n <= 3 or triplets.repeats or not _has_whole_diagonal(triplets):
        return variable
    if not is_listed(stiffness) and np.max(triplets.matrix.coords) >= n:
        return variable
    fits_as_outputs = len(variable.value) == n and not (is_listed(stiffness) and triplets.first)
    if fits_as_outputs or np.isin(triplets.matrix.data, (0, 1)).all():
        raise _dense_or_listed("C", "D", variable, "an output")
    say(f"{variable.label} is read as lines of row, column and value")
    return variable._replace(value=triplets)


def refuse_repeats(roles: Roles) -> None:
    """`spconvert` adds them up, which is wrong for a file that holds two matrices."""
    for name, variable in roles.items():
        if isinstance(variable.value, Triplets) and variable.value.repeats:
            raise FileError(
                f"{variable.label} gives an entry twice. Export one matrix to each file or, to add "
                f"them up, give {naming(name, f'{variable.path}:summed')}."
            )


def refuse_thin_lists(roles: Roles) -> None:
    """Beside a K that is a list, a B of three columns may well be one too."""
    if not isinstance(roles["K"].value, Triplets):
        return
    for name in ("B", "C", "Cv", "Ca", "X0", "V0"):
        variable = roles.get(name)
        if variable and not variable.key and len(shape_of(variable)) == 2:
            if (found := possible_triplets(variable)) and found.first and not found.repeats:
                raise FileError(
                    f"{variable.label} may be a dense {name}, or lines of row, column and value. "
                    "For those, name it .mtx and end it with its size, as in 6 1 0. Else give "
                    f"{naming(name, f'{variable.path}:dense')}."
                )


def _has_three_columns(variable: Variable) -> bool:
    table = variable.value
    is_real = isinstance(table, np.ndarray) and table.dtype.kind in "fiu"
    return is_real and table.shape[1:] == (3,) and table.size > 0


def possible_triplets(variable: Variable) -> Triplets | None:
    if not variable.path or variable.key in READINGS or not _has_three_columns(variable):
        return None
    table = variable.value
    if len(table) <= 3 and variable.key:  # a variable of that shape is what it seems
        return None
    with suppress(FileError):
        triplets = as_triplets(table, may_repeat=len(table) > 3)
        i, j = triplets.matrix.coords
        is_pair = len(table) == 2 and (i == j[::-1]).all() and not table[:, 2].sum()
        is_gyroscopic = is_pair or variable.name == "G"  # and so without a diagonal
        # Else most typed 3 by 3 matrices would be questions.
        is_plausible = len(table) > 3 or _has_whole_diagonal(triplets) or is_gyroscopic
        if is_plausible and table[:, 2].any():
            return triplets
    return None


def _has_whole_diagonal(triplets: Triplets) -> bool:
    """As a structure's matrix has, in the rows that it names."""
    i, j = triplets.matrix.coords
    return set(i[i == j]) == set(i) | set(j)
