"""From a path and the user's options to the variable for each matrix."""

from pathlib import Path
from typing import NamedTuple

from .._errors import ArgumentError, FileError
from .._systems.one_sided import Answers
from .damping import AddedDamping
from .formats.contents import Contents
from .leftovers import refuse_leftovers
from .names import NAMES
from .rivals import refuse_mixed_jobs, refuse_mixed_sets, refuse_rivals
from .roles import assign_roles
from .row_labels import with_row_labels
from .sources import VERSION_KEY, file_variables, folder_variables, named_variable
from .three_columns import as_listed_damping, refuse_repeats, refuse_thin_lists, settled
from .triangles import with_whole_matrices
from .variables import (
    Matrices,
    Roles,
    Say,
    Variable,
    is_same_file,
    is_scalar,
    is_source_of,
    list_labels,
    naming,
    shape_of,
)

_Given = dict[str, Variable | None]


class Wishes(NamedTuple):
    """What the user said."""

    matrices: Matrices  # a source for each, or None to leave it out
    replaced: set[str]  # by indices
    damping: AddedDamping
    triangular: Answers
    decimal: str | None


def chosen_variables(
    path: Path | None, files: list[Path], contents: Contents | None, wishes: Wishes, say: Say
) -> Roles:
    """`path` stands for these `files`, or is one file with these `contents`."""
    # An n by n C may be the damping, so it is looked at even if the outputs come from elsewhere.
    replaced, is_saved = wishes.replaced - {"C"}, VERSION_KEY in (contents or {})
    if path is not None and contents is not None:
        offered = file_variables(path, contents, say)
    else:
        offered = folder_variables(files, wishes.decimal, wishes.matrices.keys() | replaced, say)
    given: _Given = dict.fromkeys(replaced | wishes.matrices.keys())
    folder, neighbours = files[0].parent if files else None, []
    for name, source in wishes.matrices.items():
        if source is not None:
            given[name], others = named_variable(name, source, offered, folder, wishes.decimal)
            unread = [v for v in offered if others and v.value is None and not v.key]
            if shut := [v for v in unread if is_same_file(v.path, others[0].path)]:
                # A file of the folder that was left shut turns out to hold the model.
                offered = [v for v in offered if v is not shut[0]] + others
            else:
                neighbours += others
    given |= _gyroscopic(offered, given, wishes.damping.rotor_speed)
    offered, given = _with_triplets(offered, given, say)

    roles = assign_roles(offered, given, wishes.damping.given, "C" in wishes.replaced)
    for name in sorted(roles, key=("A", "E", *NAMES).index):
        rows, columns = shape_of(roles[name])
        say(f"took {roles[name].label} ({rows} by {columns}) for {name}")
    refuse_repeats(roles)
    roles, label_files = with_row_labels(roles, say)

    def is_unused(variable: Variable) -> bool:
        is_taken = any(is_source_of(variable, role) for role in roles.values())
        return not is_taken and variable.label not in label_files

    if unused := list(filter(is_unused, offered)):
        say(f"not used: {list_labels(unused)}")
    if is_saved:
        exchanged = {name: roles[name] for name in wishes.matrices if name in roles}
        return roles | with_whole_matrices(exchanged, wishes.triangular, say)
    _refuse_caveats(roles, wishes.matrices)
    if "K" in roles:
        refuse_mixed_jobs(roles, wishes.matrices.keys())
        refuse_mixed_sets(roles, wishes.matrices.keys())
        refuse_rivals(roles, unused, wishes.matrices.keys())
        refuse_thin_lists(roles)
    nearby = unused + list(filter(is_unused, neighbours))
    is_lossy = wishes.damping.viscous_at_hz is not None
    refuse_leftovers(roles, nearby, wishes.matrices, wishes.decimal, is_lossy)
    return with_whole_matrices(roles, wishes.triangular, say)


def _refuse_caveats(roles: Roles, given: Matrices) -> None:
    """A matrix that the rest of its file would change is taken only by its own name."""
    affected = {
        name: variable
        for name, variable in roles.items()
        if getattr(variable.value, "caveat", "")
        and not str(given.get(name)).upper().endswith(variable.key.upper())
    }
    for variable in affected.values():
        sources = {
            name: f"{v.path}:{v.key}" if name in given else v.label for name, v in affected.items()
        }
        names = " and ".join(naming(*pair) for pair in sources.items())
        raise FileError(
            f"{variable.path} {variable.value.caveat} To take the matrices as they stand, give "
            f"{names}."
        )


def _with_triplets(
    offered: list[Variable], given: _Given, say: Say
) -> tuple[list[Variable], _Given]:
    square = [(name, v) for name, v in given.items() if v and name in ("M", "D", "K", "G")]
    square += [(v.name, v) for v in offered if v.name in {"M", "D", "K"} - given.keys() and v.name]
    # Beside a first-order A, a D is a feedthrough.
    lists = settled(square, say) if any(name == "K" for name, _ in square) else {}
    given = {name: v and lists.get(v.label, v) for name, v in given.items()}
    offered = [lists.get(variable.label, variable) for variable in offered]
    names = given.keys() | {v.name for v in offered if not is_scalar(v)}
    stiffness = given.get("K") or next((v for v in offered if v.name == "K"), None)
    if stiffness and names.isdisjoint("DE") and not given.get("C"):
        offered = [as_listed_damping(v, stiffness, say) if v.name == "C" else v for v in offered]
    return offered, given


def _gyroscopic(offered: list[Variable], given: _Given, speed: float | None) -> _Given:
    """G, which is used if and only if there is a speed."""
    if speed is None:
        if given.get("G"):
            raise ArgumentError("G needs the rotor's speed: give rotor_speed= (--rotor-speed).")
        return {}
    found = [given["G"]] if "G" in given else [v for v in offered if v.name == "G"]
    found = [v for v in found if v and not is_scalar(v)]
    if len(found) != 1:
        raise FileError(
            "A rotor's speed needs one gyroscopic matrix, for D + speed G. Name it, as in "
            f"{naming('G', 'gyro')}; there is {list_labels(offered)}."
        )
    return {"G": found[0]}
