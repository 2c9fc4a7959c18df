"""The options that say which model to read, and the parsing of lists of numbers."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from .._errors import (
    CONSTRAINT_DIGITS_HINT,
    COUNT_HINT,
    DIGITS_HINT,
    KEEP_HINT,
    VISCOUS_HINT,
    ArgumentError,
)

_IN_THE_SHELL = {
    COUNT_HINT: "give --rigid-modes",
    DIGITS_HINT: "give --digits",
    CONSTRAINT_DIGITS_HINT: "give --digits",
    KEEP_HINT: "give --keep-unstable",
    VISCOUS_HINT: "make a viscous D of it with --viscous-at-hz",
    'formula="best"': "--formula best",
    'formula="state"': "--formula state",
    "See system.poles(), and check": "Check",
    "See system.poles(), and add": "Add",
    "Give rayleigh or damping_ratios": "Give --rayleigh or --damping-ratios",
    "Give viscous_at_hz (--viscous-at-hz)": "Give --viscous-at-hz",
    "Give M, D and K as sparse matrices, and use solver=jm.Krylov() with a larger tol.": (
        "Export M, D and K as sparse matrices, and give --solver krylov."
    ),
    "solver=jm.Krylov() or jm.compress(system)": "--solver krylov",
    "solver=jm.Krylov()": "--solver krylov",
    "Use BartelsStewart()": "Give --solver bartels-stewart",
    "use jm.Combined": "give --method combined",
    "jm.h2_norms(model)": "jaxmor info",
    "jm.condense": "--condense",
    "jm.simulate takes": "jaxmor simulate takes",
    "does jm.reduce": "does jaxmor reduce",
    'decimal="." or decimal="," (--decimal)': "--decimal . or --decimal ,",
}
_PATTERNS = {
    # Advice in both forms, as in K="stiff" (--matrix K=stiff).
    r"""\b\w+=(?:"[^"]*"|\{[^}]*\}|\([^)]*\)|\[\.\.\.\]|[\w.]*)( by index)? """
    r"""\((--(?:'[^']*'|[^)'])*)\)""": r"\2",
    r"^(Give \w+ or )(\w+, not both)": r"\1--\2",
    r"^(inputs|\w*outputs|positions|velocities|damping_ratios|rotor_speed|rayleigh|triangular)"
    r"(?= has| must| takes)": r"--\1",
    r"\border=(\d+) gives": r"--order \1 gives",
    r"pass (\w+)\.real": r"export the real part of \1",
}


def in_shell_terms(message: object) -> str:
    """The library's advice, with the command's options."""
    text = str(message)
    for library, shell in _IN_THE_SHELL.items():
        text = text.replace(library, shell)
    for library, shell in _PATTERNS.items():
        text = re.sub(library, shell, text)
    return re.sub(r"--[a-z]+_\w+", lambda flag: flag[0].replace("_", "-"), text)


def _option(help: str, metavar: str | None = None, *names: str) -> typer.models.OptionInfo:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel="Reading the model")


def _indices(help: str) -> typer.models.OptionInfo:
    return _option(help, "I,J,...")


@dataclass
class Source:
    model: Annotated[
        Path | None,
        typer.Argument(help="A folder that a solver wrote, or a file of several matrices."),
    ] = None
    matrix: Annotated[
        list[str] | None,
        _option(
            "The file or variable for M, D, K, B, C, Cv, Ca, X0, V0, A, E, a rotor's G or the "
            "constraints N; 'none' leaves it out. May be repeated.",
            "NAME=SOURCE",
            "--matrix",
            "-m",
        ),
    ] = None
    damping_ratio: Annotated[
        str | None,
        _option(
            "Damp every mode by this ratio: 0.02 is 2%. Or by a table over frequencies in hertz: "
            "100:0.02,5000:0.01.",
            "R|F:R,...",
        ),
    ] = None
    rayleigh: Annotated[str | None, _option("Add the damping a M + b K.", "A,B")] = None
    damping_ratios: Annotated[
        str | None,
        _option(
            "The a M + b K that has these ratios at two frequencies in hertz, and others "
            "elsewhere: 10:0.02,200:0.02.",
            "F:R,F:R",
        ),
    ] = None
    viscous_at_hz: Annotated[
        float | None,
        _option("Replace a complex K or a loss factor by viscous damping, equal here.", "F"),
    ] = None
    loss_factor: Annotated[
        float | None, _option("For --viscous-at-hz: the loss factor.", "ETA")
    ] = None
    rotor_speed: Annotated[
        float | None, _option("Add this times the gyroscopic G to the damping.", "RAD/S")
    ] = None
    rigid_modes: Annotated[
        int | None, _option("The number of rigid-body modes, where rounding hides it.", "N")
    ] = None
    digits: Annotated[
        int | None, _option("The significant digits of M, K and N, if the file prints more.", "N")
    ] = None
    inputs: Annotated[
        str | None,
        _indices(
            "Degrees of freedom that the inputs push: the file's rows, from 0, or NODE:DOF. Name "
            "one as in tip=2135:3."
        ),
    ] = None
    outputs: Annotated[str | None, _indices("Those whose positions are outputs.")] = None
    velocity_outputs: Annotated[str | None, _indices("Those whose velocities are.")] = None
    acceleration_outputs: Annotated[str | None, _indices("Those whose accelerations are.")] = None
    positions: Annotated[str | None, _indices("Those with an initial displacement.")] = None
    velocities: Annotated[str | None, _indices("Those with an initial velocity.")] = None
    triangular: Annotated[
        list[str] | None,
        _option(
            "For an M, D or K that couples one way only: K=mirror if it is one triangle of a "
            "symmetric matrix, K=keep if it is whole. May be repeated.",
            "K=mirror|keep",
        ),
    ] = None
    decimal: Annotated[str | None, _option("A table's decimal mark, if ambiguous.", ".|,")] = None
    condense: Annotated[
        bool, _option("Remove massless degrees of freedom.", None, "--condense")
    ] = False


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


def places(option: str, text: str | None) -> list[Any] | None:
    """The ports in "5,2135:3,tip=2136:3", with a mapping for each that has a name."""
    if text is None:
        return None
    found = []
    for item in text.split(","):
        name, is_named, place = item.rpartition("=")
        try:
            (place,) = numbers(option, place, int, pairs=True)
        except ArgumentError:
            raise ArgumentError(
                f"--{option.replace('_', '-')} takes whole numbers with commas between them, each "
                f"a row, NODE:DOF or NAME=NODE:DOF; got {text!r}."
            ) from None
        found.append({name.strip(): place} if is_named else place)
    return found


def ratio_or_table(text: str | None) -> float | dict[float, float] | None:
    """What --damping-ratio gives."""
    if text is None:
        return None
    with suppress(ArgumentError):
        items = numbers("damping_ratio", text, pairs=True)
        if len(items) == 1 and isinstance(items[0], float):
            return items[0]
        are_pairs = all(isinstance(item, tuple) and len(item) == 2 for item in items)
        if are_pairs and len(table := dict(items)) == len(items):
            return table
    raise ArgumentError(
        "--damping-ratio takes one ratio, as in 0.02 for 2%, or a table of different frequencies "
        f"in hertz and their ratios, as in 100:0.02,5000:0.01; got {text!r}."
    )
