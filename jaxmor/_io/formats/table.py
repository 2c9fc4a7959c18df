"""Tables of numbers in text: dense CSV files, and the bodies of the sparse text formats."""

import csv
import io
import re
from collections.abc import Callable, Collection
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ..._errors import FileError
from ..._jax import require_memory
from .contents import Contents, digits_in
from .entries import INDEX_LIMIT
from .text import AS_CELLS, UNDECODED

Table: TypeAlias = Float[np.ndarray, "rows columns"]
Row: TypeAlias = tuple[int, list[str]]  # the line's number, and its cells
_Parsed: TypeAlias = tuple[Table, int | None]  # with its printed digits
_Settled: TypeAlias = Callable[[int], bool]  # whether so many lines such as 1,5 are two columns

_WIDEST_LIST = 4  # columns: row, column, real and imaginary part
_COMMENTS = ("#", "%", "!", "*", "//")
_ERROR_CELL = re.compile(r"#(N/A|NUM!|REF!|DIV/0!|VALUE!|NAME\?|#{2,}[,;\t])|\*{3,}[\s,;]+[-\d]")
_UNIT = re.compile(r"(?:(?<=\w)|(?<=\w ))\[([^\d\s,;\]][^\s,;\]]*)\]")  # as in force [kN]
_BLANK = ' \t\xa0,;|"[]'
_GROUPING = " '’\xa0\u202f\u2009"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping}{_GROUPING}]\d{{3}})+|\d+)"
    mantissa = rf"{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+"
    # Fortran drops the letter before an exponent of three digits.
    fortran = rf"\d*[{decimal}]\d+[+-]\d{{3}}"
    pattern = rf"[+-]?(?:(?:{mantissa})(?:[ed][+-]?\d+)?|{fortran}|nan|inf|infinity)"
    return re.compile(pattern, re.IGNORECASE | re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def read_dense(text: str, decimal: str | None, square: bool) -> Contents:
    """A matrix with a row on each line. `square` says that it is known to be square."""
    table, digits = parse_table(text, decimal, square)
    rows, columns = table.shape
    if square and not rows < columns <= _WIDEST_LIST:
        table = without_numbering(table, [min(rows, columns)])
    return Contents.of_one(table, digits)


def without_numbering(table: Table, sizes: Collection[int]) -> Table:
    """Less a first row or column that counts, where it has one line too many for these sizes."""
    for _ in ("row", "column"):
        if is_numbered(table) and len(table) - 1 in sizes and len(table) not in sizes:
            table = table[1:]
        table = table.T
    return table


def is_numbered(table: Table) -> bool:
    """Whether its first row could number the columns, as pandas does."""
    numbers = np.arange(table.shape[1])
    return len(table) > 1 and any(np.array_equal(table[0], numbers + base) for base in (0, 1))


def read_columns(text: str, decimal: str | None) -> tuple[list[str] | None, Table]:
    """The columns that hold numbers, and their names if a header gives them."""
    delimiter, rows = _rows(text, decimal, two_columns=lambda lines: True)
    numeric = [i for i, cell in enumerate(rows[-1][1]) if _is_number(cell)]
    start = next(
        (
            index
            for index, (_, cells) in enumerate(rows)
            if any(_is_number(cell) for i, cell in enumerate(cells) if i in numeric)
            and len(cells) > max(numeric) // 2
        ),
        None,
    )
    if start is None:
        raise FileError(
            f"it ends in no row of numbers: line {rows[-1][0]} is {_show(rows[-1][1])}."
        )
    # A column is text only if it has no number at all, so that a damaged cell is named.
    width = max(len(cells) for _, cells in rows[start:])
    padded = [(number, cells + [""] * (width - len(cells))) for number, cells in rows]
    kept = [i for i in range(width) if any(_is_number(cells[i]) for _, cells in padded[start:])]
    headers = [[cells[i] for i in kept] for _, cells in padded[:start]]
    data = [(number, [cells[i] for i in kept]) for number, cells in padded[start:]]
    names = next((cells for cells in headers if all(cells[1:]) and any(cells)), None)
    if names is None and len(cells := _commented(text, data[0][0], delimiter)) == len(kept):
        names = cells
    return names, _numbers(data, delimiter, decimal)[0]


def _commented(text: str, first: int, delimiter: str | None) -> list[str]:
    """The header that NumPy writes as a comment above line `first`. Mere words are a title."""
    line = text.split("\n", first)[first - 2] if first > 1 else ""
    cells = _split(first - 1, line.lstrip("#% "), delimiter) if _is_comment(line) else []
    return cells if delimiter or (cells and re.match(r"t(ime)?\b", cells[0], re.I)) else []


def parse_table(text: str, decimal: str | None = None, square: bool = False) -> _Parsed:
    """The numbers, less comments, titles, headers and row labels; and their printed digits.

    `square` settles that two lines such as 1,5 hold two numbers each.
    """
    if decimal != "," and (parsed := _parse_plain(text)):
        return parsed
    delimiter, rows = _rows(text, decimal, lambda lines: square and lines == 2)
    return _numbers(_strip_labels(rows), delimiter, decimal)


def _rows(text: str, decimal: str | None, two_columns: _Settled) -> tuple[str | None, list[Row]]:
    """The delimiter, and the cells of each line that is neither blank nor a comment."""
    require_memory(
        AS_CELLS * len(text), "Parsing the table", "Save it without headers, or as .mat."
    )
    lines = [
        (number, line)
        for number, line in enumerate(text.replace("\u2212", "-").split("\n"), 1)
        if line.strip(_BLANK) and not _is_comment(line)
    ]
    if not lines:
        raise FileError("it holds no numbers. Export it again.")
    delimiter = _find_delimiter([line for _, line in lines], decimal, two_columns)
    rows = [(number, _split(number, line, delimiter)) for number, line in lines]
    return delimiter, _without_index(rows)


def _without_index(rows: list[Row]) -> list[Row]:
    """pandas and R leave the corner of a header empty, above the rows' numbers.

    Those numbers are blanked, and the header is dropped if it only numbers the columns.
    """
    width = len(rows[-1][1])
    left = next((i for i, cell in enumerate(rows[-1][1]) if cell), 0)
    first = ["".join(cells[left : left + 1]) for _, cells in rows]
    at = max((i for i, cell in enumerate(first) if not cell), default=0)
    names = rows[at][1][left + 1 :]
    if first[at] or not names or len(rows[at][1]) < width:
        return rows
    # Below another row, 0, 1, 2 may be data with an empty cell.
    is_numbering = _counts(names) and all(len(cells) < width for _, cells in rows[:at])
    if not is_numbering and any(map(_is_number, names)):
        return rows
    above, body = rows[: at + (not is_numbering)], rows[at + 1 :]
    if _counts(first[at + 1 :]):
        body = [(number, [""] * (left + 1) + cells[left + 1 :]) for number, cells in body]
    return above + body


def _numbers(rows: list[Row], delimiter: str | None, decimal: str | None) -> _Parsed:
    plain = _plain_cells(rows, delimiter, decimal)
    values = {cell: float(number) for cell, number in plain.items()}
    table = np.array([[values[cell] for cell in cells] for _, cells in rows])
    return table, digits_in(" ".join(plain.values()))


def as_indices(columns: Table, what: str) -> np.ndarray:
    """Columns that must hold whole numbers."""
    bad = ~((np.abs(columns) < INDEX_LIMIT) & (columns == np.rint(columns)))
    if bad.any():
        raise FileError(
            f"entry {np.argwhere(bad)[0, 0] + 1} has {columns[bad][0]:g} for a {what}, which must "
            "be a whole number below 2³¹. Export it again."
        )
    return columns.astype(np.int64)


def _parse_plain(text: str) -> _Parsed | None:
    """NumPy's parser, for what programs write; None if the text needs a closer look."""
    first = re.search(r"^[ \t]*[^\s#%*].*", text, re.MULTILINE)
    if first is None or not text.isascii() or _ERROR_CELL.search(text, 0, first.start()):
        return None
    delimiter = next((mark for mark in ",\t" if mark in first[0]), None)
    body = text[first.start() :].encode().translate(bytes.maketrans(b"dD", b"ee"))
    try:
        table = np.loadtxt(io.BytesIO(body), delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    if delimiter == "," and table.shape[1] == 2:
        return None
    return table, digits_in(text[first.start() :])


def _is_comment(line: str) -> bool:
    line = line.lstrip(' \t"')
    return line.startswith((*_COMMENTS, "sep=")) and not _ERROR_CELL.match(line)


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _find_delimiter(lines: list[str], decimal: str | None, two_columns: _Settled) -> str | None:
    """The mark between cells, or None for white space."""
    data = [line for line in lines if re.search(r"\d[\W]*$", line)] or lines
    data = [line for line in data if not re.search(r"[^\W\d_eEdD]", line)] or data
    is_quoted = data[-1].count('"') >= 4
    data = [re.sub(r'"[^"]*"', "0", line).strip(" \t[]") for line in data]
    last = data[-1]
    for mark in ";|\t":
        # A semicolon may also just end a row, as in MATLAB.
        if mark in last.rstrip(mark):
            spaced = mark == "\t" and re.search(r",\t|\t,", last)
            return "," if spaced else mark
    if not any("," in line for line in data):
        return None
    if is_quoted:
        return ","
    if decimal is not None:
        return "," if decimal == "." else None
    words = [line.rstrip(";").split() for line in data]
    commas = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?")
    if not all(commas.fullmatch(word) for line in words for word in line):
        return ","
    if max(map(len, words)) > 1 or re.search(r",0\d", "\n".join(data)):
        return None
    pairs = [line.split(",") for line in data]
    if any(len(pair) == 1 for pair in pairs):
        return None
    selects = {cell for pair in pairs for cell in pair} == {"0", "1"}
    if two_columns(len(pairs)) or (selects and any(pair[1] == "1" for pair in pairs)):
        return ","
    raise _ambiguous(f"{last!r} may be one number or two")


def _split(number: int, line: str, delimiter: str | None) -> list[str]:
    line = _UNIT.sub(r"(\1)", line).replace("[", "").replace("]", "")
    if delimiter != ";":
        line = line.rstrip().removesuffix(";")
    if delimiter is None:
        cells = re.findall(r'"[^"]*"|[^ \t]+', line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise FileError(f"line {number} is no row of a table ({error}).") from error
    cells = [cell.strip('"').strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _strip_labels(rows: list[Row]) -> list[Row]:
    """Without the titles and headers above the numbers, or the labels to their left."""
    width = len(rows[-1][1])

    def is_header(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        numbers = sum(map(_is_number, filled))
        if len(cells) == width:
            # A row of data with a damaged cell must not pass for a header.
            damaged = width == 1 and re.fullmatch(r"#.*|[-+.(]?\d\S*|(?i:n/?a|null|-)", cells[0])
            return not numbers and not damaged
        return not filled or not _is_number(filled[0]) and 2 * numbers < max(width, len(filled))

    start = next((i for i, (_, cells) in enumerate(rows) if not is_header(cells)), None)
    if start is None:
        raise FileError(f"it holds no rows of numbers: line {rows[0][0]} is {_show(rows[0][1])}.")
    rows = rows[start:]
    while width > 1 and not any(cells and cells[0] for _, cells in rows):
        rows, width = [(number, cells[1:]) for number, cells in rows], width - 1
    first = [cells[0] if cells else "" for _, cells in rows]
    if width > 1 and all(re.match(r"[^\W\d]", cell) and not _is_number(cell) for cell in first):
        rows = [(number, cells[1:]) for number, cells in rows]
    for number, cells in rows:
        if len(cells) != len(rows[0][1]) or not cells:
            raise FileError(
                f"line {number} has {len(cells)} cells ({_show(cells)}) and line {rows[0][0]} has "
                f"{len(rows[0][1])}. Each row needs one number for every column; begin other "
                "lines with #. If the file is truncated, export it again."
            )
    return rows


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(i + base) for i in range(len(cells))] for base in (0, 1))


def _plain_cells(rows: list[Row], delimiter: str | None, decimal: str | None) -> dict[str, str]:
    """Each distinct cell as Python would write it, with one decimal mark for the whole table."""
    distinct = dict.fromkeys(cell for _, cells in rows for cell in cells)
    misfits = {
        mark: {cell for cell in distinct if not _NUMBER[mark].fullmatch(cell)}
        for mark in decimal or ".,"
    }
    marks = [mark for mark, cells in misfits.items() if not cells]
    if not marks:
        bad = min(misfits.values(), key=len)
        number, cell = next((n, cell) for n, cells in rows for cell in cells if cell in bad)
        raise FileError(
            f"line {number} has {_show([cell]) if cell else 'an empty cell'} where a number "
            "belongs. Write every entry as a real number, zeros too, with one kind of decimal mark."
            + " Save the file as UTF-8."
            * (UNDECODED in cell)
        )
    mark = marks[0]
    if len(marks) == 2:
        # Each mark, if there is any, has three digits after it and so may group thousands.
        usual = "," if delimiter == ";" else "."
        unusual = [cell for cell in distinct if ",."[usual == ","] in cell]
        if unusual:
            raise _ambiguous(f"the mark in {min(unusual)!r} may be decimal or group thousands")
        mark = usual
    plain = str.maketrans(mark + "dD", ".ee", _GROUPING + ",."[mark == ","])
    return {cell: re.sub(r"(?<=\d)(?=[+-])", "e", cell.translate(plain)) for cell in distinct}


def _show(cells: list[str]) -> str:
    text = " ".join(cells)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def _ambiguous(reason: str) -> FileError:
    return FileError(
        f'{reason}. Say which is the decimal mark: decimal="." or decimal="," (--decimal).'
    )
