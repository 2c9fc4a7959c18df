"""Gives matrices the nodes and directions that a file beside them lists for their rows."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from .._errors import FileError
from .formats.ansys_mapping import keys_of_nodes, read_mapping
from .formats.calculix import read_dof
from .formats.deck import Deck, read_deck
from .formats.detect import CALCULIX, read_file, reading, stem_of, suffix_of
from .formats.entries import NodalMatrix, Triplets
from .formats.text import read_text
from .names import MATRIX_SUFFIXES, TABLE_SUFFIXES
from .sources import files_in
from .variables import Roles, Say, Variable, entries_of, is_listed, shape_of

_READERS = {".dof": read_dof, ".mapping": read_mapping}
_FIRST_LINES = 9  # of a list of rows, enough to get past a title and a header


def with_row_labels(roles: Roles, say: Say) -> tuple[Roles, set[str]]:
    """And the names of the files that gave labels."""
    roles, lists = dict(roles), {}
    for name in "KMDG":
        variable = roles.get(name)
        if variable is None or not (path := _list_beside(variable)):
            continue
        if path not in lists:
            if (keys := _listed_keys(path, variable)) is None:
                say(f"{path.name} does not list nodes and directions, so the rows have no labels")
                continue
            lists[path] = keys
            say(f"took {path.name} for the rows' nodes and directions")
        if (rows := shape_of(variable)[0]) != len(lists[path]):
            raise FileError(
                f"{variable.label} has {rows} rows, and {path.name} lists {len(lists[path])}. One "
                "is truncated, or they are of different runs: export both again. If they do not "
                f"belong together, move {path.name} away."
            )
        roles[name] = _on(lists[path], variable)
    used = {path.name for path in lists}
    stiffness = roles.get("K")
    if (
        stiffness
        and stiffness.path
        and not stiffness.key
        and not any(map(is_listed, roles.values()))
    ):
        for path in _mapping_vectors(stiffness.path.parent):
            keys = _keys_by_vector(path, shape_of(stiffness))
            if keys is not None:
                say(f"took {path.name} for the nodes, in the order of the rows")
                say(
                    "each node's rows are taken for the directions 1, 2, 3, ...: in a plane "
                    "model, 3 is whatever comes third, such as ROTZ"
                )
                return roles | {"K": _on(keys, stiffness)}, {path.name}
            say(f"{path.name} does not list a node for every 3 or 6 rows, so these have no labels")
    return roles, used


def deck_beside(stiffness: Variable) -> Deck | None:
    """job.inp for job.sti."""
    if not (path := stiffness.path) or suffix_of(path) not in CALCULIX:
        return None
    return read_deck(path.with_name(stem_of(path) + ".inp"))


def _listed_keys(path: Path, variable: Variable) -> np.ndarray | None:
    """None for a file of the user's own, which only shares the ending."""
    is_ours, text = suffix_of(variable.path or path) in (*CALCULIX, ".matrix", ".op4"), ""
    reader = _READERS[suffix_of(path)]
    with suppress(FileError, OSError):
        text = read_text(path)
        # A list that starts well and ends badly is damaged, and that is an error.
        lines = text.lstrip().split("\n", _FIRST_LINES)[:_FIRST_LINES]
        is_ours |= any(len(reader(line)) for line in lines)
    if not is_ours:
        return None
    with reading(path):
        return reader(text or read_text(path))


def _on(keys: np.ndarray, variable: Variable) -> Variable:
    return variable._replace(value=NodalMatrix(keys, entries_of(variable), numbered=True))


def _list_beside(variable: Variable) -> Path | None:
    """job.dof for job.sti, and K.mapping for K.matrix."""
    is_square = len(set(shape_of(variable))) == 1
    if not variable.path or isinstance(variable.value, NodalMatrix | Triplets) or not is_square:
        return None
    if suffix_of(variable.path) in (".mat", ".npz"):  # a script made it, and may have moved rows
        return None
    stem = stem_of(variable.path)
    names = (
        stem + case(s) + gz for s in _READERS for case in (str, str.upper) for gz in ("", ".gz")
    )
    return next((path for name in names if (path := variable.path.with_name(name)).is_file()), None)


def _mapping_vectors(folder: Path) -> list[Path]:
    """Ansys's vector BACK, if just one file is named like it. FORWARD is its inverse."""
    with suppress(FileError):
        if len(found := list(filter(is_mapping_vector, files_in(folder)))) == 1:
            return found
    return []


def is_mapping_vector(path: Path) -> bool:
    name, is_table = path.name.lower(), suffix_of(path) in MATRIX_SUFFIXES + TABLE_SUFFIXES
    return is_table and ("mapping" in name or "mapback" in name) and "forw" not in name


def _keys_by_vector(path: Path, shape: tuple[int, ...]) -> np.ndarray | None:
    with suppress(FileError):
        nodes = read_file(path).get("")
        if isinstance(nodes, np.ndarray) and nodes.shape[1:] == (1,) and shape[0] == shape[1]:
            return keys_of_nodes(nodes.real.ravel(), shape[0])
    return None
