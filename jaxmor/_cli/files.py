"""What the commands read and write."""

import os
import sys
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._errors import ArgumentError, FileError
from .._io.atomic import replacing
from .._io.damping import AddedDamping
from .._io.formats.detect import read_file
from .._io.load import complete, gather, missing
from .._io.names import OUTPUTS, name_of_file
from .._io.ports import INDEXED
from .._io.row_labels import is_mapping_vector
from .._io.saved import WRITERS, Saved
from .._io.saved_parametric import Parametric
from .._io.sources import is_result
from .._io.variables import Matrices
from .._jax.matrices import to_device
from .._reduction.result import Reduction
from .._structure.condense import condense
from .._structure.digits import SINGLE_DIGITS
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.split import System
from .options import Source, in_shell_terms, numbers, places, ratio_or_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".png", ".pdf", ".svg")


def say(line: str) -> None:
    print(in_shell_terms(line), file=sys.stderr, flush=True)


def read(source: Source) -> Matrices | Saved:
    """A saved model, or matrices that may not yet make a system."""
    if source.model is None and not source.matrix:
        raise ArgumentError("Give a model: a file, a folder, or --matrix K=FILE for each matrix.")
    matrices = {}
    for item in source.matrix or ():
        name, _, value = item.partition("=")
        if not value or name.capitalize() in matrices:
            raise ArgumentError(f"--matrix takes NAME=SOURCE, once for each name; got {item!r}.")
        matrices[name.capitalize()] = None if value.lower() == "none" else value
    indices = {name: places(name, getattr(source, name)) for name in INDEXED}
    damping = AddedDamping.of(
        numbers("rayleigh", source.rayleigh),
        numbers("damping_ratios", source.damping_ratios, pairs=True),
        source.viscous_at_hz,
        source.loss_factor,
        ratio_or_table(source.damping_ratio),
        source.rotor_speed,
    )
    items = (item.partition("=") for text in source.triangular or () for item in text.split(","))
    triangular = {name.upper(): answer.lower() or "keep" for name, _, answer in items}
    found = gather(
        source.model,
        matrices,
        indices,
        damping,
        source.rigid_modes,
        source.decimal,
        say,
        triangular,  # pyright: ignore[reportArgumentType]
        source.digits,
    )
    if isinstance(found, Parametric):
        raise ArgumentError(
            f"{source.model} holds a model with parameters. Open it in Python, and save one design "
            "of it for this command: jm.save(path, model(p))."
        )
    return found


def read_whole(source: Source) -> Matrices | Saved:
    """A model that can be reduced or simulated. No damping is likelier forgotten than meant."""
    found = read(source)
    if isinstance(found, dict) and ("D" not in found or found.keys().isdisjoint(OUTPUTS)):
        raise FileError(" ".join(f"The model has {lack}." for lack in missing(found)))
    return found


def as_system(found: Matrices | Saved, condensed: bool = False) -> System:
    """In double precision, whatever the file's."""
    system = complete(found) if isinstance(found, dict) else found
    system = system.model if isinstance(system, Reduction) else system
    doubled = jax.tree.map(
        lambda leaf: to_device(np.asarray(leaf, float)) if leaf.dtype == np.float32 else leaf,
        system,
    )
    if isinstance(system, SecondOrderSystem) and system.K.dtype == np.float32:
        doubled = replace(doubled, digits=system.digits or SINGLE_DIGITS)
    system = doubled
    if not condensed:
        return system
    system = condense(system)
    say(f"{system.order} degrees of freedom have mass and remain")
    return system


def check_writable(path: Path | None, suffixes: Collection[str]) -> None:
    """Refuse a bad name before the work, not after it."""
    if path and path.suffix.lower() not in suffixes:
        raise FileError(f"Cannot write {path}: end its name with {' or '.join(suffixes)}.")
    if path and not path.parent.is_dir():
        raise FileError(f"Cannot write {path}: there is no folder {path.parent}.")


def check_not_read(path: Path | None, source: Source, *others: str | Path | None) -> None:
    """Refuse to write over one of the model's files, or one of `others`."""
    if path is None or not path.is_file():
        return
    named = [item.partition("=")[2] for item in source.matrix or ()]
    named += [text.rpartition(":")[0] for text in named]
    inputs = [Path(os.path.expanduser(name)) for name in (source.model, *named, *others) if name]
    for folder in [each for each in inputs if each.is_dir()]:
        inputs += [folder / name for name in named]
        if name_of_file(path) or (
            path.suffix.lower() in WRITERS and not is_result(read_file(path))
        ):
            inputs.append(folder / path.name)
    if is_mapping_vector(path):
        inputs += [(each if each.is_dir() else each.parent) / path.name for each in inputs]
    if any(other.exists() and path.samefile(other) for other in inputs):
        raise FileError(f"{path} is also being read, and would be lost. Choose another name.")


def new_figure(width: float, height: float) -> "Figure":
    """matplotlib takes a quarter of a second to import, so only a run that draws does."""
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def write_picture(path: Path, figure: "Figure") -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
    say(f"wrote {path}")
