"""What a CalculiX input deck says about its nodes, which the exported matrices do not."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path

from ..._errors import FileError
from .text import read_text

_EXPANDED = re.compile(r"S\d|B\d|M3D|T\dD|CP[SE]|CAX")
_TYING = {"MPC", "RIGIDBODY", "COUPLING", "DISTRIBUTINGCOUPLING", "TIE", "CYCLICSYMMETRYMODEL"}
_MOST_NODES = 10**7  # in a generated set, so that a mistyped range cannot fill the memory
_DEEPEST = 5  # of files within files, which may form a circle


@dataclasses.dataclass
class Deck:
    """Sets of nodes, or of pairs of node and direction."""

    expanded: set[int] = dataclasses.field(default_factory=set)  # of shells, beams and the like
    attached: set[int] = dataclasses.field(default_factory=set)  # of any other element
    turned: set[int] = dataclasses.field(default_factory=set)  # by *TRANSFORM
    held: set[tuple[int, int]] = dataclasses.field(default_factory=set)  # or eliminated
    leading: set[tuple[int, int]] = dataclasses.field(default_factory=set)  # kept by an *EQUATION
    is_axisymmetric: bool = False
    is_local: bool = False  # whether the export has the axes of *TRANSFORM, by GLOBAL=NO
    has_other_ties: bool = False


def read_deck(path: Path) -> Deck | None:
    """None if it is missing, or not understood in full."""
    deck, sets = Deck(), dict[str, set[int]]()
    try:
        for keyword, options, rows in _cards(path):
            _enter(deck, sets, keyword, options, rows)
    except (FileError, OSError, ValueError, LookupError, MemoryError):
        return None
    return deck if deck.expanded or deck.attached else None


def _enter(
    deck: Deck, sets: dict[str, set[int]], keyword: str, options: dict[str, str], lines: list[str]
) -> None:
    def nodes(cell: str) -> set[int]:
        return {int(cell)} if cell.isdigit() else sets[cell]

    rows = (line.rstrip(",").split(",") for line in lines)
    if keyword == "NODE":
        sets.setdefault(options.get("NSET", ""), set()).update(int(row[0]) for row in rows)
    elif keyword == "NSET":
        members = sets.setdefault(options["NSET"], set())
        for row in rows:
            if "GENERATE" in options:
                span = range(int(row[0]), int(row[1]) + 1, *map(int, row[2:3]))
                if len(span) > _MOST_NODES:
                    raise ValueError("more nodes than an export can have")
                members.update(span)
            else:
                members.update(*(nodes(cell) for cell in row if cell))
    elif keyword == "ELEMENT":
        deck.is_axisymmetric |= options["TYPE"].startswith("CAX")
        members = deck.expanded if _EXPANDED.match(options["TYPE"]) else deck.attached
        # Only elements of 15 or 20 nodes go on in a second line, which starts with a node.
        size, count = 21 if "3D20" in options["TYPE"] else 16 * ("3D15" in options["TYPE"]), 0
        for row in rows:
            members.update(map(int, row[count == 0 :]))
            count = count + len(row) if count + len(row) < size else 0
    elif keyword == "BOUNDARY":
        for node, first, *rest in rows:
            last = int(rest[0] if rest and rest[0] else first)
            deck.held.update((n, d) for n in nodes(node) for d in range(7)[int(first) : last + 1])
    elif keyword == "EQUATION":
        cells = (cell for row in rows for cell in row)
        for count in cells:
            for term in range(int(count)):
                node, direction, _ = (next(cells, "") for _ in range(3))
                places = deck.leading if term else deck.held
                places.update((n, int(direction)) for n in nodes(node))
    elif keyword == "TRANSFORM":
        deck.turned |= sets[options["NSET"]]
    elif keyword == "FREQUENCY":
        deck.is_local = options.get("GLOBAL") == "NO"
    deck.has_other_ties |= keyword in _TYING


def _cards(path: Path) -> Iterator[tuple[str, dict[str, str], list[str]]]:
    """Each keyword with its options and its lines, up to the step that wrote the matrices."""
    card, lines, is_last_step = "", [], False
    for line in _lines(path, path.parent, _DEEPEST):
        if not line.startswith("*"):
            lines.append(line)
            continue
        keyword, *options = card[1:].split(",")
        parts = (option.partition("=") for option in options)
        yield keyword, {name: value for name, _, value in parts}, lines
        card, lines = line, []
        is_last_step |= "MATRIXSTORAGE" in line
        if is_last_step and line.startswith("*ENDSTEP"):
            return
    raise ValueError("it is not the deck of an export")


def _lines(path: Path, folder: Path, depth: int) -> Iterator[str]:
    if not depth or not path.is_file():
        raise FileError(f"Cannot read {path}.")
    for line in read_text(path).split("\n"):
        plain = "".join(line.split()).upper()
        if plain.startswith("*INCLUDE"):
            yield from _lines(folder / line.partition("=")[2].strip(' \t"'), folder, depth - 1)
        elif plain and not plain.startswith("**"):
            yield plain
