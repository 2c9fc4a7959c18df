"""The Harwell-Boeing and Rutherford-Boeing formats, which Ansys's HBMAT writes too.

SciPy reads only unsymmetric matrices with no right-hand side. Hence this reader.
"""

import re

import numpy as np
import scipy.sparse

from ..._errors import FileError
from ..._jax import require_memory
from .contents import Contents, digits_in
from .entries import INDEX_LIMIT, from_stated_triangle
from .fortran import fixed_fields, fortran_integer, fortran_real
from .text import AS_FIELDS

# The lines after the title: the sections' lengths; the type and the sizes; the Fortran formats.
BOEING_HEADER = re.compile(
    r"^ *(?P<lines>\d{1,18}(?: +\d{1,18}){3,4}) *\n"
    r" *(?P<type>[RCIPQ][SUHZR][AE])(?P<sizes>(?: +\d{1,18}){3,4}) *\n *(?P<formats>\(.*)\n",
    re.IGNORECASE | re.MULTILINE | re.ASCII,
)
_FORMAT = re.compile(
    r"\((?:(-?\d)P,?)?\d*\(?(?:\dX,)?(?:\dP,?(?=[ED]))?(I|E[SN]?|D|F|G)([1-9]\d?)(?:\.(\d\d?))?",
    re.ASCII,
)
_MIRROR_SIGN = {"S": 1, "H": 1, "Z": -1}


def read_harwell_boeing(text: str, header: re.Match[str]) -> Contents:
    """The matrix that follows `header`, a match of `BOEING_HEADER`. Loads are left out."""
    kind = _checked_type(header["type"].upper())
    _, *lengths = map(int, header["lines"].split())
    rows, columns, count = map(int, header["sizes"].split()[:3])
    sign = _MIRROR_SIGN.get(kind[1], 0)
    formats = _FORMAT.findall(header["formats"].upper().replace(" ", ""))
    if len(formats) < 3 or max(rows, columns) >= INDEX_LIMIT or (sign and rows != columns):
        raise _corrupt(f"its header, of a {rows} by {columns} matrix {kind}, is not valid")
    require_memory(AS_FIELDS * len(text), "Parsing the matrix", "Convert it to .mat or .npz.")
    lines = text.rstrip().split("\n")
    start = text.count("\n", 0, header.end())
    start += "".join(lines[start : start + 1]).strip()[:1].isalpha()  # the loads' own header
    if len(lines) < start + sum(lengths[:3]):
        raise _corrupt(f"it has {len(lines)} lines of at least {start + sum(lengths[:3])}")
    sections, fields = [], []
    counts = columns + 1, count, count * (1 + (kind[0] == "C"))
    for length, wanted, (_, letter, width, decimals) in zip(lengths, counts, formats, strict=False):
        fields = _fields(lines[start : start + length], start + 1, int(width), wanted)
        if letter == "F" and decimals:  # a field with no point implies one
            implied = re.compile(r"\s*[+-]?\d+\s*")
            fields = [
                (n, f"{x.strip()}E-{decimals}" if implied.fullmatch(x) else x) for n, x in fields
            ]
        read = fortran_real if len(sections) == 2 else fortran_integer
        sections.append(np.array([read(field, line) for line, field in fields]))
        start += length
    starts, indices, values = sections[0] - 1, sections[1].astype(np.int64) - 1, sections[2]
    if formats[2][0] and formats[2][1] == "F":  # a scale factor acts where there is no exponent
        values = values / 10.0 ** int(formats[2][0])
    if starts[0] != 0 or starts[-1] != count or (np.diff(starts) < 0).any():
        raise _corrupt(f"its columns' pointers do not rise from 1 to {count + 1}")
    if ((indices < 0) | (indices >= rows)).any():
        raise _corrupt(f"it has an entry outside its {rows} rows")
    places = indices, np.repeat(np.arange(columns), np.diff(starts))
    values = values.view(complex) if kind[0] == "C" else values
    matrix = scipy.sparse.coo_array((values, places), shape=(rows, columns))
    if sign:
        remedy = f"change that to {kind[0]}UA"
        matrix = from_stated_triangle(matrix, sign, f"its type, {kind},", remedy)
    digits = digits_in(" ".join(field for _, field in fields))  # of the last section, the values
    return Contents.of_one(matrix, digits)


def _checked_type(kind: str) -> str:
    if kind[2] == "E":
        what = "element matrices"
    elif kind[0] in "PQ":
        what = "a pattern with no values"
    elif kind[:2] == "CH":
        what = "a complex Hermitian matrix, which no structure has"
    else:
        return kind
    raise FileError(
        f"it is a Harwell-Boeing file of type {kind}, which holds {what}. Export the assembled "
        "matrix, of type RSA or RUA."
    )


def _fields(lines: list[str], first: int, width: int, wanted: int) -> list[tuple[int, str]]:
    """With their lines' numbers. Some writers break their own widths, and others leave no gaps."""
    fields = []
    for split in (str.split, lambda line: fixed_fields(line, width)):
        fields = [(n, field) for n, line in enumerate(lines, first) for field in split(line)]
        if len(fields) == wanted:
            return fields
    raise _corrupt(f"its header promises {wanted} numbers from line {first}, not {len(fields)}")


def _corrupt(reason: str) -> FileError:
    return FileError(f"{reason}. It is truncated or corrupt: export it again.")
