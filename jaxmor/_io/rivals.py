"""Keeps apart the models of a folder or a file that holds several, by their names."""

from collections import Counter
from collections.abc import Collection

from .._errors import FileError
from .formats.detect import CALCULIX, stem_of, suffix_of
from .names import WORD, name_of_file, set_in_nastran
from .variables import Roles, Variable, is_listed, is_scalar, is_shut, list_labels, naming


def kinship(a: Variable, b: Variable) -> int:
    """How many words and numbers their names share."""
    return (_words(a) & _words(b)).total()


def refuse_rivals(roles: Roles, unused: list[Variable], given: Collection[str]) -> None:
    """A matrix may be the only one of its kind, and yet belong to a K that was passed over."""
    stiffness, rivals = roles["K"], list(filter(_is_stiffness, unused))
    for name, variable in roles.items():
        if name in given or name == "K" or not rivals:
            continue
        rival = max(rivals, key=lambda other: kinship(variable, other))
        if kinship(variable, rival) > kinship(variable, stiffness):
            raise FileError(
                f"{variable.label} could be {name}, but by its name it goes with "
                f"{rival.label}, not with {stiffness.label}. Leave it out with "
                f"{naming(name, None)}, or keep it with {naming(name, variable.label)}."
            )


def refuse_mixed_jobs(roles: Roles, given: Collection[str]) -> None:
    """CalculiX writes K and M together, so those of two jobs are not one model's."""
    paths = [roles[name].path for name in "KM" if name in roles and "M" not in given]
    if len({stem_of(path) for path in paths if path and suffix_of(path) in CALCULIX}) > 1:
        mass = roles["M"].label
        raise FileError(
            f"{roles['K'].label} and {mass} are of different jobs. Put the job's own .mas beside "
            f"its .sti or, if they do fit, give {naming('M', mass)}."
        )


def refuse_mixed_sets(roles: Roles, given: Collection[str]) -> None:
    """Without labels, only their names show that KHH and MAA have different DOFs."""
    square = {name: roles[name] for name in "KMD" if name in roles and name not in given}
    named = {k: v for k, v in square.items() if set_in_nastran(v.key) and not is_listed(v)}
    if len({set_in_nastran(v.key) for v in named.values()}) > 1:
        names = " and ".join(naming(name, variable.label) for name, variable in named.items())
        raise FileError(
            f"{list_labels(list(named.values()))} are of different sets of Nastran's degrees of "
            f"freedom. Export all for one set or, if they do fit, give {names}."
        )


def _is_stiffness(variable: Variable) -> bool:
    if is_shut(variable) and variable.path:
        return name_of_file(variable.path) == "K"
    return variable.name == "K" and not is_scalar(variable)


def _words(variable: Variable) -> Counter[str]:
    file = stem_of(variable.path) if variable.path else ""
    return Counter(WORD.findall(f"{file} {variable.key}"))
