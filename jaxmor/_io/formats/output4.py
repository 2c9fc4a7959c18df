"""Nastran's OUTPUT4 files: text or binary, with words of 4 or 8 bytes in either order.

A matrix is a header, a record for each column that is not empty, and one for a column past the
last. A dense column holds one run of values, and a sparse one several, each with its first row.
"""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Float

from ..._errors import FileError
from ..._jax import require_memory
from ..._structure.digits import SINGLE_DIGITS
from .contents import Contents, digits_in
from .entries import INDEX_LIMIT
from .fortran import fixed_fields, fortran_integer, fortran_real
from .text import AS_FIELDS

# Columns, rows, form and type in fields of 8 or 16, then the name and perhaps a format.
OUTPUT4_HEADER = re.compile(
    r"\s*?^(?:([ \d]{7}\d)([- \d]{7}\d)|([ \d]{15}\d)([- \d]{15}\d))"
    r"((?: {8})? {6}[ \d]\d)((?: {8})? {7}[1-4])"
    r"(?=[A-Za-z]|.*[^-+,.\dEeDd\s])(?P<name>.{1,8})(?P<format>.*)",
    re.ASCII | re.MULTILINE,
)
_DIAGONAL, _IDENTITY = 3, 8  # forms of a matrix
_HEADER_WORDS = 6  # columns, rows, form, type and two for the name
_COPIES = 12  # of a binary file's size in memory: each value becomes a double with two indices
_WIDTH = 16  # of a number, if the header has no format
_PACKED = 65536  # below this many rows, a run's length and first row may share one word

_Run: TypeAlias = tuple[int, int, Float[np.ndarray, " reals"]]  # its column and first row, from 1


class _Header(NamedTuple):
    columns: int
    rows: int  # negative if a run's length and first row have a word each
    form: int
    kind: int  # 1 to 4: single, double, single complex, double complex
    name: str


def output4_layout(start: bytes) -> tuple[str, int] | None:
    """The byte order and the size of a word, if a binary file begins as OUTPUT4."""
    for order in "<>":
        for word in (4, 8):
            marker = struct.pack(f"{order}i", _HEADER_WORDS * word)
            if start[:4] == marker == start[4 + _HEADER_WORDS * word : 8 + _HEADER_WORDS * word]:
                return order, word
    return None


def read_output4_binary(path: Path, order: str, word: int) -> Contents:
    require_memory(_COPIES * path.stat().st_size, f"Reading {path}", "Export fewer matrices to it.")
    records, found = _records(path.read_bytes(), order), Contents()
    for record in records:
        if len(record) != _HEADER_WORDS * word:
            raise _corrupt("a matrix has no header")
        columns, rows, form, kind = np.frombuffer(record, f"{order}i{word}", 4).tolist()
        name = bytes(record[4 * word :]).decode("latin-1")
        header = _checked(_Header(columns, rows, form, kind, name))
        runs = list(_binary_runs(records, header, order, word))
        _add(found, header, runs, SINGLE_DIGITS if kind % 2 and word == 4 else None)
    return found


def read_output4_text(text: str) -> Contents:
    require_memory(AS_FIELDS * len(text), "Parsing the matrices", "Export them in binary.")
    lines = ((n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip())
    found = Contents()
    for number, line in lines:
        if not (match := OUTPUT4_HEADER.match(line)):
            raise _corrupt(f"line {number} is no matrix's header")
        columns, rows, form, kind = (fortran_integer(x, number) for x in match.groups()[:6] if x)
        header = _checked(_Header(columns, rows, form, kind, match["name"]))
        width = re.search(r"[ED]([1-9]\d?)\.", match["format"].upper())
        printed: list[str] = []
        runs = list(_text_runs(lines, header, int(width[1]) if width else _WIDTH, printed))
        _add(found, header, runs, digits_in(" ".join(printed)))
    return found


def _records(content: bytes, order: str) -> Iterator[memoryview]:
    """Fortran's, each between two copies of its length."""
    start, view = 0, memoryview(content)
    while marker := content[start : start + 4]:
        end = start + 4 + int.from_bytes(marker, "little" if order == "<" else "big")
        if content[end : end + 4] != marker:
            raise _corrupt(f"the record at byte {start} does not end where it says")
        yield view[start + 4 : end]
        start = end + 4


def _binary_runs(
    records: Iterator[memoryview], header: _Header, order: str, word: int
) -> Iterator[_Run]:
    real = np.dtype(f"{order}f{word if header.kind % 2 else 8}")

    def values(record: memoryview, start: int, stop: int) -> np.ndarray:
        if not start <= stop <= len(record) // word or (stop - start) * word % real.itemsize:
            raise _corrupt(f"a column of {header.name} does not fit its record")
        return np.frombuffer(record[start * word : stop * word], real)

    for record in records:
        if len(record) < 3 * word or len(record) % word:
            break
        words = np.frombuffer(record, f"{order}i{word}")
        column, row = words[:2].tolist()
        if column == header.columns + 1:
            return
        if row:
            yield column, row, values(record, 3, len(words))
            continue
        at = 3
        while at < len(words):
            if 0 < header.rows < _PACKED:
                (length, row), at = divmod(int(words[at]), _PACKED), at + 1
            else:
                (length, row), at = [*words[at : at + 2].tolist(), 0][:2], at + 2
            yield column, row, values(record, at, at + length - 1)
            at += length - 1
    raise _corrupt(f"{header.name} has no end")


def _text_runs(
    lines: Iterator[tuple[int, str]], header: _Header, width: int, printed: list[str]
) -> Iterator[_Run]:
    """The fields of the values are appended to `printed`."""

    def following() -> tuple[int, str]:
        if (line := next(lines, None)) is None:
            raise _corrupt(f"{header.name} has no end")
        return line

    def integers(*counts: int) -> list[int]:
        number, line = following()
        fields = fixed_fields(line, 8) if len(line.rstrip()) == 24 else line.split()
        if len(fields) not in counts:
            raise _corrupt(f"line {number} does not begin a column or a run of {header.name}")
        return [fortran_integer(field, number) for field in fields]

    def values(count: int) -> np.ndarray:
        found, number = [], 0
        while len(found) < count:
            number, line = following()
            fields = fixed_fields(line, width)
            if len(fields[-1]) < width or "." not in line:
                raise _corrupt(f"line {number} does not hold numbers {width} characters wide")
            found += [fortran_real(field, number) for field in fields]
            printed.extend(fields)
        if len(found) != count:
            raise _corrupt(f"a run of {header.name} has {len(found)} numbers, not {count}")
        return np.array(found)

    while True:
        column, row, words = integers(3)
        if column == header.columns + 1:
            following()
            return
        if row:
            yield column, row, values(words)
        while not row and words > 0:
            start = integers(1, 2)
            length, first = start if len(start) == 2 else divmod(start[0], _PACKED)
            yield column, first, values((length - 1) // (2 - header.kind % 2))
            words -= len(start) + length - 1


def _checked(header: _Header) -> _Header:
    name = re.sub(r"\W", "", header.name, flags=re.ASCII) or "unnamed"
    if not (
        0 <= header.columns < INDEX_LIMIT
        and abs(header.rows) < INDEX_LIMIT
        and 1 <= header.kind <= 4
    ):
        raise _corrupt(f"the header of {name} is not valid")
    return header._replace(name=name)


def _add(found: Contents, header: _Header, runs: list[_Run], digits: int | None) -> None:
    shape, reals = (abs(header.rows), header.columns), 1 + (header.kind > 2)
    for column, row, run in runs:
        inside = 1 <= column <= shape[1] and 1 <= row <= shape[0] + 1 - len(run) // reals
        if not inside or len(run) % reals:
            raise _corrupt(f"{header.name} has entries outside its {shape[0]} by {shape[1]}")
    lengths = np.array([len(run) // reals for _, _, run in runs], np.int64)
    j, tops = np.array([run[:2] for run in runs], np.int64).reshape(-1, 2).T - 1
    if ((np.diff(j) < 0) | ((np.diff(j) == 0) & (np.diff(tops) < lengths[:-1]))).any():
        raise _corrupt(f"the columns of {header.name} are out of order")
    i = np.repeat(tops - lengths.cumsum() + lengths, lengths) + np.arange(lengths.sum())
    j = np.repeat(j, lengths)
    with np.errstate(invalid="ignore"):  # a NaN is refused later, by name
        values = np.concatenate([np.empty(0), *(run for _, _, run in runs)])
    if header.form == _DIAGONAL and shape[1] == 1:
        j, shape = i, (shape[0], shape[0])
    if header.form == _IDENTITY and not runs:
        raise FileError(f"{header.name} is an identity with no entries. Export it in form 6.")
    matrix = scipy.sparse.coo_array((values.view(complex) if reals == 2 else values, (i, j)), shape)
    matrix.eliminate_zeros()
    # A name comes again for each superelement or subcase.
    repeats = sum(name.partition("#")[0] == header.name for name in found)
    found.add(header.name + f"#{repeats + 1}" * bool(repeats), matrix, digits)


def _corrupt(reason: str) -> FileError:
    return FileError(f"it is a truncated or corrupt OUTPUT4 file: {reason}. Export it again.")
