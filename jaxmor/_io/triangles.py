"""Completes the symmetric matrices that are stored as one triangle, with no header to say so."""

import numpy as np

from .._errors import FileError
from .._systems.one_sided import Answers, completed, is_one_sided, open_questions, question
from .formats.entries import Triplets, unfinished_rows
from .variables import Roles, Say, Variable, entries_of, is_listed, matrix_of, shape_of


def with_whole_matrices(roles: Roles, answers: Answers, say: Say) -> Roles:
    square = {k: v for k, v in roles.items() if k in "MDKG" and _is_square(v)}
    matrices = {name: matrix_of(variable) for name, variable in square.items()}
    gyroscopic = matrices.pop("G", None)
    halves = open_questions(matrices, answers)
    # No model has both M and K triangular, so a program that stores them so stores triangles.
    if halves and not ({"M", "K"} <= set(halves) and _are_alike_triangles(square, halves)):
        raise FileError(question(halves[0], roles[halves[0]].label))
    halves += [name for name in matrices if answers.get(name) == "mirror"]
    halves += ["G"] * (gyroscopic is not None and is_one_sided(gyroscopic, is_skew=True))
    roles = dict(roles)
    for name in halves:
        variable, value = roles[name], roles[name].value
        if isinstance(value, Triplets):
            _refuse_cut(name, variable, roles.get("M"))
        say(f"{variable.label} holds one triangle, and was mirrored")
        matrix = completed(entries_of(variable), -1 if name == "G" else 1)
        if is_listed(variable):
            matrix = value._replace(matrix=matrix)
        elif isinstance(value, np.ndarray):
            matrix = matrix.toarray()
        roles[name] = variable._replace(value=matrix)
    return roles


def _are_alike_triangles(square: Roles, names: list[str]) -> bool:
    """A fluid and a structure also couple one way in each of M and K, but in opposite ways."""
    sides = set()
    for name in names:
        i, j = entries_of(square[name]).nonzero()
        sides |= set(np.unique(np.sign(i - j)).tolist())
    return len(sides - {0}) == 1 and all(square[name].path for name in names)


def _is_square(variable: Variable) -> bool:
    return is_listed(variable) or len(set(shape_of(variable))) == 1


def _refuse_cut(name: str, variable: Variable, mass: Variable | None) -> None:
    """Last rows with no diagonal entry are multipliers if they have no mass, and else were cut."""
    rows = unfinished_rows(entries_of(variable))
    if name == "K" and mass is not None:
        masses = entries_of(mass)
        rows = np.intersect1d(rows, np.maximum(*masses.coords)[masses.data != 0])
    if len(rows) and name != "G":
        raise FileError(
            f"{variable.label} holds one triangle, whose last {len(rows)} rows have no diagonal "
            "entry, so it seems truncated. Export it again or, if they are zero, add them."
        )
