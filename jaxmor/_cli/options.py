"""The options that say which model to read, and the parsing of lists of numbers."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from .._errors import COUNT_HINT, KEEP_HINT, VISCOUS_HINT, ArgumentError

_IN_THE_SHELL = {
    COUNT_HINT: "give --rigid-modes",
    KEEP_HINT: "give --keep-unstable",
    VISCOUS_HINT: "make a viscous D of it with --viscous-at-hz",
    'formula="best"': "--formula best",
    'formula="state"': "--formula state",
    "See system.poles(), and check": "Check",
    "See system.poles(), and add": "Add",
}


def in_shell_terms(message: object) -> str:
    """The library's advice, with the command's options."""
    text = str(message)
    for library, shell in _IN_THE_SHELL.items():
        text = text.replace(library, shell)
    return text


def _option(help: str, metavar: str | None = None, *names: str) -> typer.models.OptionInfo:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel="Reading the model")


def _indices(help: str) -> typer.models.OptionInfo:
    return _option(help, "I,J,...")


@dataclass
class Source:
    model: Annotated[
        Path | None,
        typer.Argument(help="A .mat or .npz file, or a folder with a file for each matrix."),
    ] = None
    matrix: Annotated[
        list[str] | None,
        _option(
            "The file or variable for M, D, K, B, C, Cv, X0, V0, A or E; 'none' leaves it out. "
            "May be repeated.",
            "NAME=SOURCE",
            "--matrix",
            "-m",
        ),
    ] = None
    rayleigh: Annotated[str | None, _option("Add the damping a M + b K.", "A,B")] = None
    damping_ratios: Annotated[
        str | None,
        _option("The same from two ratios at frequencies in hertz: 10:0.02,200:0.02.", "F:R,F:R"),
    ] = None
    viscous_at_hz: Annotated[
        float | None,
        _option("Replace a complex K or a loss factor by viscous damping, equal here.", "F"),
    ] = None
    loss_factor: Annotated[
        float | None, _option("For --viscous-at-hz: the loss factor.", "ETA")
    ] = None
    rigid_modes: Annotated[
        int | None, _option("The number of rigid-body modes, where rounding hides it.", "N")
    ] = None
    inputs: Annotated[
        str | None,
        _indices("Unknowns that the inputs push. Indices count from 0; Abaqus takes NODE:DOF too."),
    ] = None
    outputs: Annotated[str | None, _indices("Unknowns whose positions are outputs.")] = None
    velocity_outputs: Annotated[str | None, _indices("Those whose velocities are.")] = None
    positions: Annotated[str | None, _indices("Unknowns that may start displaced.")] = None
    velocities: Annotated[str | None, _indices("Unknowns that may start moving.")] = None
    decimal: Annotated[str | None, _option("A table's decimal mark, if ambiguous.", ".|,")] = None
    condense: Annotated[bool, _option("Remove massless unknowns.", None, "--condense")] = False


def numbers(option: str, text: str | None, kind: type = float, pairs: bool = False) -> Any:
    """The list in "1,2,3", or None. With `pairs`, an item a:b becomes a tuple."""
    if text is None:
        return None
    try:
        items = [tuple(map(kind, item.split(":") if pairs else [item])) for item in text.split(",")]
        if all(math.isfinite(number) for item in items for number in item):
            return [item[0] if len(item) == 1 else item for item in items]
    except (ValueError, OverflowError):
        pass
    raise ArgumentError(
        f"--{option.replace('_', '-')} takes {'whole ' * (kind is int)}numbers with commas between "
        f"them, got {text!r}."
    )
