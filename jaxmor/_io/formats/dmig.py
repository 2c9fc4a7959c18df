"""Nastran's DMIG cards, in small, large and free fields, as in a punch file."""

import cmath
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._errors import FileError
from ..._jax import require_memory
from .contents import Contents, digits_in
from .entries import (
    INDEX_LIMIT,
    NodalMatrix,
    from_keys,
    from_stated_triangle,
    nodal_key,
    nodes_and_dofs,
)
from .fortran import fixed_fields, fortran_integer, fortran_real
from .text import AS_CELLS

DMIG_CARD = re.compile(r"^ {0,3}DMIG[* \t,]", re.IGNORECASE | re.MULTILINE)
_STRUCTURE = re.compile(r"C(?!ORD|END|SET|SUP)[A-Z]{3,}\d*|RBE\d|RBAR|MPC|SPC1?")
_BULK = re.compile(r"^[ \t]*BEGIN +BULK\b.*", re.I | re.M)
# What scales the matrices, damps the model or adds to it. A factor of 1 and no damping do not.
_ALTERING = re.compile(
    r"^ *(?:PARAM\*?[ \t,]+(?:WTMASS|C[KMB][123])\b(?![ \t,]+1\.0*(?:[ \t]*(?:$|\$)|,?$))"
    r"|PARAM\*?[ \t,]+(?:G|ALPHA[12])\b(?![ \t,]+0?\.0*[ \t]*(?:$|\$))"
    r"|[KMB]2(?:GG|PP) *=(?: *\d|[^$\n]*[*,])|INCLUDE\b).*",
    re.I | re.M,
)
_CARD_NAME = re.compile(r"[A-Z][A-Z0-9]* *\*?|BEGIN.*|INCLUDE.*")
_TAIL = 400  # characters: the last five cards of 80
_GRIDS, _HELD_FIELD = ("GRID", "GRDSET"), 6  # their PS, which lists supported directions
_SQUARE, _SYMMETRIC, _RECTANGULAR = 1, 6, (2, 9)  # forms of a matrix


class _Field(NamedTuple):
    text: str
    line: int


class _Header(NamedTuple):
    form: int
    is_complex: bool
    polar: bool


def read_dmig(text: str) -> Contents:
    """The square matrices by name: an empty array for a zero one, and None for the others."""
    require_memory(AS_CELLS * len(text), "Parsing the cards", "Export the matrices with OUTPUT4.")
    _check_ending(text)
    headers: dict[str, _Header] = {}
    columns: dict[str, list[list[_Field]]] = {}
    structure = set()  # what else would be part of Nastran's model
    for card, fields in _cards(text):
        if card in _GRIDS and fields[_HELD_FIELD].text.strip("0"):
            structure.add(f"supports on {card}")
        if _STRUCTURE.fullmatch(card):
            structure.add(card)
        if card != "DMIG":
            continue
        if _integer(fields[1]):
            columns.setdefault(fields[0].text, []).append(fields)
        elif (name := fields[0].text) in headers:
            raise FileError(f"line {fields[0].line} begins a second {name}. Keep one in each file.")
        else:
            form, kind, _, polar = map(_integer, fields[2:6])
            if form not in (_SQUARE, _SYMMETRIC, *_RECTANGULAR) or not 0 <= kind <= 4:
                raise FileError(
                    f"line {fields[0].line} gives {name} the form {form} and the type {kind}, "
                    "which DMIG does not have. Check that its fields are 8 or 16 wide."
                )
            headers[name] = _Header(form, kind > 2, polar > 0)
    if lost := columns.keys() - headers.keys():
        raise FileError(
            f"line {columns[min(lost)][0][0].line} has a column of {min(lost)!r}, which has no "
            "header card. Export it again."
        )
    # A header alone is a zero matrix, unless the file ends there.
    last, caveat = next(reversed(headers), None), _caveat(text, structure)
    contents = Contents()
    for name, header in headers.items():
        cards, is_zero = columns.get(name, []), name not in (*columns, last)
        matrix = np.empty((0, 0)) if is_zero else _matrix(name, header, cards, caveat)
        reals = " ".join(field.text for fields in cards for field in fields[6::4])
        contents.add(name, matrix, digits_in(reals))
    return contents


def _caveat(text: str, structure: set[str]) -> str:
    """Nastran applies WTMASS to the elements' masses and not to M2GG, so it may mean either."""
    found = sorted(structure) + [" ".join(line.split())[:40] for line in _ALTERING.findall(text)]
    return bool(found) * (
        f"also has {'; '.join(found[:5])}, which may scale its DMIG matrices or add to them, and "
        "jaxmor reads those alone. Have Nastran assemble the model, with PARAM,EXTOUT,DMIGPCH, "
        "and read its punch file; or load the matrices and change them in Python."
    )


def _cards(text: str) -> Iterator[tuple[str, list[_Field]]]:
    """Each card's name and fields, in eights, with those of its continuation lines."""
    name, fields, is_stray = "", [], False
    if bulk := _BULK.search(text):  # what comes before has a syntax of its own
        text = "\n" * text.count("\n", 0, bulk.end()) + text[bulk.end() :]
    for number, line in enumerate([*text.upper().split("\n"), "ENDDATA"], 1):
        if not (line := line.partition("$")[0].rstrip()):
            continue
        first, cells = _split(line)
        if first and first[0] not in "+*":
            yield name, fields + [_Field("", number)] * (-len(fields) % 8)
            is_stray = name == "DMIG" and not _CARD_NAME.fullmatch(first)
            name, fields = first.rstrip("* "), []
            if name == "ENDDATA":
                return
            if name != "DMIG" and re.match(r"DMIG\s|[-.\d]", name):
                raise FileError(
                    f"line {number} begins with {first!r}, which is no card's name. Give it fields "
                    "that are 8 or 16 wide, or put commas between them."
                )
        elif is_stray:
            raise FileError(
                f"line {number} continues {name!r}, which is no card's name, so terms of a matrix "
                "would be lost. Begin a comment with $, or export it again."
            )
        if name in ("DMIG", *_GRIDS):
            size = 4 if "*" in first else 8
            cells = [""] * (-len(fields) % size) + cells + [""] * (-len(cells) % size)
            fields += [_Field(cell.strip(), number) for cell in cells or [""] * size]


def _split(line: str) -> tuple[str, list[str]]:
    """The first field, and the data fields without the mark that may follow them."""
    if "," not in line:
        line = line.expandtabs(8)
        return line[:8].strip(), fixed_fields(line[8:72], 16 if "*" in line[:8] else 8)
    first, *cells = (cell.strip() for cell in line.split(","))
    if len(cells) == (5 if "*" in first else 9) and cells[-1][:1] in "+*":
        cells.pop()
    return first, cells


def _matrix(
    name: str, header: _Header, columns: list[list[_Field]], caveat: str
) -> NodalMatrix | None:
    if header.form in _RECTANGULAR:
        return None
    places, values = [], []
    for fields in columns:
        column = _point(*fields[1:3])
        for start in range(4, len(fields), 4):
            node, dof, real, imaginary = group = fields[start : start + 4]
            if not any(field.text for field in group):
                continue
            places.append((_point(node, dof), column))
            a, b = fortran_real(*real), fortran_real(*imaginary) if imaginary.text else 0.0
            if (b and not header.is_complex) or not math.isfinite(b):
                raise FileError(
                    f"line {real.line} has {imaginary.text!r} for an imaginary part of {name}. "
                    "Each term takes four fields, of which a real matrix leaves the last blank."
                )
            values.append(cmath.rect(a, math.radians(b)) if header.polar else complex(a, b))
    if not values:
        raise FileError(
            f"{name} has a header and no terms, so it seems truncated. Export it again."
        )
    nodal = from_keys(
        nodal_key(*np.moveaxis(np.array(places), -1, 0)),
        np.array(values) if header.is_complex else np.real(values),
    )._replace(caveat=caveat)
    points, components = nodes_and_dofs(nodal.keys)
    if len(both := np.intersect1d(points[components == 0], points[components > 0])):
        raise FileError(
            f"{name} has the point {both[0]} both with and without a component, so a field seems "
            "to be lost. Export it again."
        )
    if header.form == _SQUARE:
        return nodal
    whole = from_stated_triangle(nodal.matrix, 1, f"the form 6 of {name}", "give it the form 1")
    return nodal._replace(matrix=whole)


def _integer(field: _Field) -> int:
    return fortran_integer(*field) if field.text else 0


def _point(node: _Field, dof: _Field) -> tuple[int, int]:
    """A scalar point has the component 0."""
    point = _integer(node), _integer(dof)
    if not (0 < point[0] < INDEX_LIMIT and 0 <= point[1] <= 6):
        raise FileError(
            f"line {node.line} has the point {point[0]} and the component {point[1]}, which "
            "Nastran cannot have. Check that its fields are in their columns."
        )
    return point


def _check_ending(text: str) -> None:
    """A punch file that is cut inside its last term would still parse."""
    *before, last = text[-_TAIL:].split("\n")
    whole = re.compile(r"\*.{39}[ -]\d\.\d+[DE][+-]\d\d")
    if last.startswith("*") and any(map(whole.match, before)) and not whole.match(last):
        raise FileError(
            f"it ends in the middle of a term ({last[-30:]!r}), so it seems truncated. Export it "
            "again or, if it is whole, end it with a line break."
        )
