"""Finds the variables that a file or folder offers."""

import os
import re
from contextlib import suppress
from pathlib import Path

from .._errors import FileError
from .formats.contents import Contents
from .formats.detect import CALCULIX, read_file, stem_of, suffix_of
from .formats.entries import NodalMatrix
from .layouts import with_names
from .names import (
    CONTAINER_SUFFIXES,
    MATRIX_SUFFIXES,
    SQUARE,
    TABLE_SUFFIXES,
    is_program_output,
    job_of_file,
    name_of_file,
    plain_name_of_file,
)
from .three_columns import READINGS, read_as
from .variables import Matrices, Say, Variable, list_labels, naming

VERSION_KEY = "jaxmor_format"  # the variable that marks a file written by `save`
_OF_A_JOB = (".inp", ".sti", ".odb", ".f06", ".pch", ".op4")


def file_variables(path: Path, contents: Contents, say: Say, prefix: str = "") -> list[Variable]:
    """A file's variables. One that is alone goes by the file's name, if that is a known one."""
    name = name_of_file(path)
    if len(contents) == 1 and any(isinstance(contents.get(k), NodalMatrix) for k in "KMD"):
        name = next(iter(contents))  # the program says what it wrote, whatever the job is called
    if "" in contents or (name and len(contents) == 1):
        return [
            Variable(path.name, name, v, path, k, contents.digits[k]) for k, v in contents.items()
        ]
    structs = {key.rpartition(".")[0] for key in contents}
    leaves = [
        Variable(prefix + k, None, v, path, k, contents.digits[k])
        for k, v in contents.items()
        if k not in structs
    ]
    return with_names(leaves, say)


def files_in(folder: Path) -> list[Path]:
    try:
        paths = sorted(path for path in folder.iterdir() if path.is_file())
    except OSError as error:
        raise FileError(f"Cannot read {folder}: {error.strerror}.") from error
    return [path for path in paths if not path.name.startswith((".", "~"))]


def job_files(path: Path) -> list[Path]:
    """The matrices of the CalculiX job that this file belongs to, if it does."""
    if suffix_of(path) not in (*CALCULIX, ".dof") or not path.is_file():
        return []
    job = stem_of(path)
    others = [p for p in files_in(path.parent) if stem_of(p) == job]
    return [other for other in others if suffix_of(other) in CALCULIX]


def folder_variables(
    paths: list[Path], decimal: str | None, given: set[str], say: Say
) -> list[Variable]:
    """The variables of these files. Those named as one of `given` are not opened."""
    found = {path: [Variable(path.name, None, None, path)] for path in paths}
    # A job's .dat is its deck or its printout, whatever matrix the job's name may end in.
    jobs = {path.stem for path in paths if suffix_of(path) in _OF_A_JOB}
    paths = [path for path in paths if not (suffix_of(path) == ".dat" and path.stem in jobs)]
    plain = {plain_name_of_file(path) for path in paths}
    stiffnesses = [path for path in paths if name_of_file(path) == "K"]
    for path in paths:
        name, is_plain = name_of_file(path), bool(plain_name_of_file(path))
        if name in given - set("CDE") or (name and not is_plain and name in plain):
            continue
        if name == "D" and not is_plain:
            # modalDamping.txt is no part of K.txt's model, as rotorDamping.txt is of rotorK.txt's.
            is_own = job_of_file(path) in map(job_of_file, stiffnesses)
            found[path] = [v if is_own else v._replace(name=None) for v in glimpsed(path, decimal)]
        elif (name and name != "G") or suffix_of(path) in CONTAINER_SUFFIXES:
            found[path] = _opened(path, decimal, say)
        elif name or suffix_of(path) in MATRIX_SUFFIXES:
            found[path] = glimpsed(path, decimal)
    # A solver's own files often lie beside the export that was made from them.
    names = given | {variable.name for variables in found.values() for variable in variables}
    outputs, errors = [] if names & {"K", "A"} else list(filter(is_program_output, paths)), []
    for path in outputs:
        try:
            found[path] = _opened(path, decimal, say)
        except FileError as error:
            if "no DMIG" not in str(error):  # as in a punch file of results
                raise
            errors.append(error)
    if outputs and len(errors) == len(outputs):
        raise errors[0]
    data = {suffix_of(path) for path in paths} & {*MATRIX_SUFFIXES, *TABLE_SUFFIXES}
    if not (outputs or data or names - {None, "other"}):
        # A job that was run without its export lines: the refusal of its files gives them.
        for path in (path for path in paths if suffix_of(path) in (".inp", ".odb", ".op2")):
            read_file(path)
    return [variable for variables in found.values() for variable in variables]


def glimpsed(path: Path, decimal: str | None) -> list[Variable]:
    """The variables of a file that need not hold any, so that its faults are no errors."""
    with suppress(FileError, MemoryError):
        if variables := _opened(path, decimal, lambda line: None):
            return variables
    return [Variable(path.name, None, None, path)]


def _opened(path: Path, decimal: str | None, say: Say) -> list[Variable]:
    contents = read_file(path, decimal, name_of_file(path) in SQUARE)
    if is_result(contents):  # saved beside its model
        return [Variable(path.name, "other", None, path)]
    return file_variables(path, contents, say, f"{path.name}:")


def is_result(contents: Matrices) -> bool:
    """Whether `save` or the command `modes` wrote these."""
    names = contents.keys()
    return VERSION_KEY in names or ({"frequencies_hz", "shapes"} <= names and "K" not in names)


def named_variable(
    name: str, source: object, offered: list[Variable], folder: Path | None, decimal: str | None
) -> tuple[Variable, list[Variable]]:
    """What `name=source` means: an array, an offered variable, a file, or file:variable.

    The list holds the other variables of a file that was opened for it.
    """
    if not isinstance(source, str | os.PathLike):
        return Variable("the array given", name, source), []
    source = str(source)
    for variable in offered:
        if variable.label == source and variable.value is not None:
            return variable, []

    def located(file: str) -> Path:
        return (
            folder / file if folder and os.path.isfile(folder / file) else Path(file).expanduser()
        )

    file, key = source, None
    if (inside := re.fullmatch(r"(..+):([\w.#]+)", source)) and not os.path.exists(located(file)):
        file, key = inside.groups()
    path = located(file)
    if offered and not os.path.exists(path):
        raise FileError(
            f"{name}={source!r} names neither a file nor a matrix among {list_labels(offered)}."
        )
    contents = read_file(path, decimal, name in SQUARE)
    variables = file_variables(path, contents, lambda line: None, f"{path.name}:")
    if "" in contents and key in READINGS:
        return read_as(variables[0]._replace(name=name), key), []
    if key is not None:
        fitting = [v for v in variables if v.key == key]
        fitting = fitting or [v for v in variables if v.key.lower() == key.lower()]
    else:
        fitting = [v for v in variables if len(variables) == 1 or v.name == name]
        # SuiteSparse has a structure's stiffness and its mass as two problems.
        fitting = fitting or [v for v in variables if v.key == "Problem.A" and name in SQUARE]
    if len(fitting) != 1:
        raise FileError(
            f"{path} holds {', '.join(v.key for v in variables) or 'no named matrix'}. Say which "
            f"is {name}, as in {naming(name, f'{file}:name')}."
        )
    others = [v._replace(label=f"{file}:{v.key}") for v in variables if v is not fitting[0]]
    return fitting[0]._replace(name=name), others
