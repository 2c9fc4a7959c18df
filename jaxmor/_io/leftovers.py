"""Asks about a matrix that the model lacks, and about whatever got no role but could have one."""

import re
from collections.abc import Iterator

import numpy as np

from .._errors import FileError
from .formats.detect import suffix_of
from .formats.entries import Triplets
from .names import TABLE_SUFFIXES, is_program_output, name_of_file, sounds_structural
from .sources import glimpsed
from .three_columns import possible_triplets
from .variables import (
    Matrices,
    Roles,
    Variable,
    entries_of,
    fits_square,
    inventory,
    is_matrix,
    is_nonzero,
    is_numeric,
    is_own_transpose,
    is_shut,
    naming,
    own_name,
    shape_of,
)

_MASSES = re.compile(r"mass|inert|lump|^m(v|d|vec|diag)?$", re.IGNORECASE)
_CONSTRAINTS = re.compile(r"(?i:constr)|^(G|N|Cq|Aeq)$")
_SUPPORTS = re.compile(r"fix|constrained|clamped|dirichlet|support|spc|^bc", re.IGNORECASE)
_HELD = re.compile(r"K_?(f|ff|free|r|red|reduced|bc|uu)", re.IGNORECASE)
_LARGEST_GLIMPSE = 2**24  # bytes; a long record of results must not hold up every load


def refuse_leftovers(
    roles: Roles, unused: list[Variable], given: Matrices, decimal: str | None, is_lossy: bool
) -> None:
    """`given` is what the user chose or left out, which answers the questions on that matrix.

    `is_lossy` says that they gave structural damping.
    """
    leading = roles["K" if "K" in roles else "A"]
    left = [v for variable in unused for v in _looked_into(variable, leading, decimal)]
    left = [v for v in left if v.name != "other" and not (is_lossy and _is_structural(v))]
    asking = (_of_mass, _of_damping, _of_square, _of_constraints) if "K" in roles else (_of_e,)
    for ask in asking:
        for question in ask(roles, left, given):
            raise FileError(f"{question} {inventory([*roles.values(), *left])}")


def _of_mass(roles: Roles, left: list[Variable], given: Matrices) -> Iterator[str]:
    if "M" in given:
        return
    n = shape_of(roles["K"])[0]
    vectors = [v for v in left if is_matrix(v) and sorted(shape_of(v)) == [1, n]]
    if "M" in roles:
        for variable in left if not _is_square(roles["M"], roles) else ():
            if _is_square(variable, roles) and own_name(variable)[:1] in "Mm":
                yield f"{roles['M'].label} does not fit K. Give {naming('M', variable.label)}."
        for variable in filter(_is_named_as_mass, vectors):
            yield (
                f"{variable.label} could hold masses, but {roles['M'].label} was taken for M. Add "
                f"them to M in the file or, if that is whole, give {naming('M', roles['M'].label)}."
            )
        return
    # Elsewhere E is the mass, and eigenvalue problems call it B.
    others = left + [v for v in roles.values() if v.name in ("E", "B")]
    fitting = [v for v in others if _is_square(v, roles)] + vectors
    likely = [v for v in fitting + left if _is_named_as_mass(v)] + fitting
    yield (
        "Found no mass matrix M. Name its variable or file, as in "
        f"{naming('M', likely[0].label if likely else 'mass.mtx')}, or take the identity with "
        f"{naming('M', None)}."
    )


def _of_e(roles: Roles, left: list[Variable], given: Matrices) -> Iterator[str]:
    """The lower half of a first-order system's E holds the mass."""
    shape = shape_of(roles["A"])
    for variable in left if "E" not in roles and "E" not in given else ():
        if not is_matrix(variable) or shape_of(variable) != shape:
            continue
        i, j = entries_of(variable).nonzero()
        # Gramians and their factors, which benchmarks come with, couple the two halves.
        if (
            _is_named_as_mass(variable)
            or len(i)
            and (i == j)[np.minimum(i, j) < shape[0] // 2].all()
        ):
            yield (
                f"Found no matrix named E for E z' = A z + B u, and {variable.label} could be it. "
                f"Give {naming('E', variable.label)}, or take the identity with "
                f"{naming('E', None)}."
            )


def _of_damping(roles: Roles, left: list[Variable], given: Matrices) -> Iterator[str]:
    if "D" in given:
        return
    for variable in left if "D" not in roles else ():
        name = name_of_file(variable.path) if variable.path and is_shut(variable) else variable.name
        if variable.value is None and name == "D":
            yield (
                f"{variable.label} should be a damping matrix, but cannot be read as one. Export "
                f"it in another format (from Ansys, by HBMAT), or give {naming('D', None)}."
            )
    # Nastran calls the damping B, and most books call it C.
    ambiguous = {"B": "inputs"} if "D" not in roles else {}
    if "D" in roles and "C" in roles and own_name(roles["C"]) == "C":
        if own_name(roles["D"]) == "E" or not is_nonzero(roles["D"]):
            ambiguous["C"] = "outputs"
    for name, kind in ambiguous.items():
        if name in given or (port := roles.get(name)) is None:
            continue
        if _is_square(port, roles) and not _are_unit_vectors(port) and is_own_transpose(port, 1):
            yield (
                f"{port.label} is square and symmetric, so it could be the {kind} or the damping. "
                f"Say which: {naming(name, port.label)}, or {naming('D', port.label)}."
            )


def _of_square(roles: Roles, left: list[Variable], given: Matrices) -> Iterator[str]:
    if given.get("G", "") is None:
        return
    for variable in left:
        if variable.name not in (None, *"ABCDEG") or not _is_square(variable, roles):
            continue
        label, is_skew = variable.label, is_own_transpose(variable, -1)
        if ("D" in given and not is_skew) or not is_nonzero(variable):
            continue
        if variable.name in ("B", "C") and _are_unit_vectors(variable):
            continue
        gyroscopic = f"{naming('G', label)} and rotor_speed= (--rotor-speed) in rad/s"
        if is_skew:
            ways = f"For a rotor's D + speed G, give {gyroscopic}."
        elif _is_structural(variable):
            ways = (
                "It is named like structural damping, the imaginary part of K. If it is η K, give "
                "loss_factor= (--loss-factor) and viscous_at_hz= (--viscous-at-hz). Else divide it "
                "by 2π f, for the frequency f that matters most, and give that as D."
            )
        else:
            ways = f"If it is the damping, give {naming('D', label)}."
            if "D" in roles and np.array_equal(*entries_of(roles["D"]).nonzero()):  # diagonal
                ways += (
                    f" If {roles['D'].label} holds the eigenvalues that go with it, as after "
                    f"[V, D] = eig(K, M), give {naming('D', None)}."
                )
        yield (
            f"{label} is square like K, but has no role. {ways} If the model has no further "
            f"matrix, give {naming('G', None)}."
        )


def _of_constraints(roles: Roles, left: list[Variable], given: Matrices) -> Iterator[str]:
    if "N" in given or "N" in roles:
        return
    n, none = shape_of(roles["K"])[0], f"If it is not, give {naming('N', None)}."
    for variable in left:
        if variable.name not in (None, "G") or not is_numeric(variable):
            continue
        if len(shape_of(variable)) != 2 or 0 in shape_of(variable):
            continue
        (rows, columns), label = shape_of(variable), variable.label
        if 1 < rows == columns < n and "K" not in given and _HELD.fullmatch(own_name(variable)):
            yield (
                f"{label} could be K without its fixed rows. Say which is the model: "
                f"{naming('K', label)}, or {naming('K', roles['K'].label)}."
            )
        elif min(rows, columns) == 1 and _could_list_rows(variable, n):
            yield (
                f"{label} could be a list of fixed rows, but has no role. If it is, and K still "
                "has those rows, save the matrices without them, or give their rows of the "
                f"identity as {naming('N', 'name')}. {none}"
            )
        elif rows != columns and max(rows, columns) == n and _could_tie(variable, n):
            yield (
                f"{label} could be a matrix of constraints, but has no role. To impose N x = 0, "
                f"give {naming('N', label)}. {none}"
            )


def _could_list_rows(variable: Variable, n: int) -> bool:
    """By its name, or as several different whole numbers, none beyond the last row."""
    count, is_named = max(shape_of(variable)), bool(_SUPPORTS.search(own_name(variable)))
    if count > n:
        return False
    values = entries_of(variable).toarray().ravel()
    if not np.isin(values, np.arange(n + 1)).all():
        return False
    return is_named or 1 < len(np.unique(values)) == count < n


def _could_tie(variable: Variable, n: int) -> bool:
    """A tie sums to zero, which tells transposed constraints from loads."""
    entries, (rows, columns) = entries_of(variable), shape_of(variable)
    count = np.count_nonzero(entries.data)
    is_thin = 2 * count <= rows * columns and (columns == n or not entries.sum())
    return bool(count and (is_thin or _CONSTRAINTS.search(own_name(variable))))


def _is_square(variable: Variable, roles: Roles) -> bool:
    return is_matrix(variable) and fits_square(variable, roles["K"])


def _is_named_as_mass(variable: Variable) -> bool:
    return variable.name == "M" or bool(_MASSES.search(own_name(variable)))


def _is_structural(variable: Variable) -> bool:
    return sounds_structural(variable.key or variable.label)


def _are_unit_vectors(variable: Variable) -> bool:
    return bool(np.isin(entries_of(variable).data, (0, 1)).all())


def _looked_into(variable: Variable, leading: Variable, decimal: str | None) -> list[Variable]:
    """What a file holds whose name says nothing, or a B that indices replace."""
    path, found = variable.path, [variable]
    if is_shut(variable) and path and suffix_of(path) != ".full":
        is_small = path.stat().st_size <= _LARGEST_GLIMPSE
        is_data = suffix_of(path) in (*TABLE_SUFFIXES, ".bdf") or name_of_file(path) == "B"
        if is_program_output(path) or (is_data and is_small):
            found = glimpsed(path, decimal)
    if isinstance(leading.value, Triplets) and not found[0].key:
        # One line is more likely a vector, such as gravity's.
        triplets = possible_triplets(found[0])
        if triplets and triplets.matrix.nnz > 1 and not triplets.repeats:
            return [found[0]._replace(value=triplets)]
    return found
