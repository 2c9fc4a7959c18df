"""Names the valid files that jaxmor does not read, with the way to an export that it does."""

import re

from ..._errors import FileError
from .ansys_full import ansys_file_number

_DECK_HEAD = 2**14  # characters: a deck may open with 200 lines of comments
_OCTAVE = "Save it in Octave with save -v7."
_ABAQUS = "Export the matrices with *MATRIX GENERATE and *MATRIX OUTPUT."
_ANSYS = "Export the matrices with HBMAT, as ASCII."
_NASTRAN = "Export the matrices with PARAM,EXTOUT,DMIGPCH or with OUTPUT4."
_UNPACK = "Unpack it, and give the folder."
_SHEET = ("a spreadsheet", "Save each matrix as CSV.")

_BY_START = {
    rb"Octave-1-[LB]": ("in Octave's own binary format", _OCTAVE),
    rb"\x89HDF": (
        "plain HDF5, such as Octave's save -hdf5 writes",
        "Save it with save -v7, or export the matrices in another format.",
    ),
    rb"\x04\0\0\0\x03\0\0\0\x04\0\0\0|\0\0\0\x04\0\0\0\x03\0\0\0\x04": (
        "Nastran's OUTPUT2",
        _NASTRAN,
    ),
    rb"\0\x12\x7b\x50": ("a matrix in PETSc's binary format", "Write it as Matrix Market."),
    rb"\x80[\x02-\x05]...*(numpy|scipy)": (
        "a Python pickle",
        "Save it with numpy.savez or save_npz.",
    ),
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a": ("an archive", _UNPACK),
}
_BY_SUFFIX = {
    ".mph": ("a COMSOL model", "Save the struct that mphmatrix gives to a .mat file."),
    ".op2": ("Nastran's OUTPUT2", _NASTRAN),
    **dict.fromkeys((".odb", ".sim", ".sup", ".cae"), ("one of Abaqus's databases", _ABAQUS)),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), _SHEET),
    **dict.fromkeys((".tar", ".tgz"), ("an archive", _UNPACK)),
}
_BY_TEXT = {
    r"\A# Created by Octave": ("in Octave's own text format", _OCTAVE),
    r"^\*(NODE|ELEMENT|STEP|INCLUDE) *(,|$)": (
        "an input deck of Abaqus or CalculiX",
        "Run it with *MATRIX OUTPUT, or with *FREQUENCY,SOLVER=MATRIXSTORAGE, and give the folder.",
    ),
    r"^(BEGIN BULK|CEND\b|GRID[ *,]+\d|DMI[ *,]|\$TITLE +=)": (
        "a Nastran deck or punch file with no DMIG cards",
        _NASTRAN,
    ),
    r"^(/PREP7|NBLOCK,)": ("an input file of Ansys", _ANSYS),
    r"^ +1C *\n +1U": ("CalculiX's results", "Give the folder with its .sti, .mas and .dof."),
}


def refuse_foreign_file(start: bytes, suffix: str) -> None:
    """By its first bytes or its name."""
    found = [what for sign, what in _BY_START.items() if re.match(sign, start, re.DOTALL)]
    if ansys_file_number(start) is not None:
        found.append(("one of Ansys's binary files, other than .full", _ANSYS))
    if suffix in (".matrix", ".hb") and b"\0\0" in start[:4] and start[:2] != b"\xff\xfe":
        found.append(("binary, as from HBMAT with the form BINARY", _ANSYS))
    if start[:2] == b"\x1f\x8b" and suffix in (".mat", ".npz", ".npy", ".full"):
        found.append(("a binary file packed by gzip", "Unpack it."))
    _refuse([_BY_SUFFIX[suffix]] if suffix in _BY_SUFFIX else found)


def refuse_foreign_text(text: str) -> None:
    start = text[:_DECK_HEAD]
    _refuse([what for sign, what in _BY_TEXT.items() if re.search(sign, start, re.I | re.M)])


def _refuse(found: list[tuple[str, str]]) -> None:
    for what, remedy in found:
        raise FileError(f"it is {what}, which jaxmor does not read. {remedy}")
