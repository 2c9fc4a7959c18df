"""From a user's files to a system."""

import os
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._errors import ArgumentError, FileError
from .._jax.matrices import MatrixLike
from .._systems.second_order import SecondOrderSystem, checked_rigid_count, replace
from .assembly import Unknowns, assemble
from .damping import AddedDamping
from .formats.detect import read_file
from .roles import assign_roles, shape_of
from .saved import Saved, from_variables
from .sources import (
    NAMES,
    VERSION_KEY,
    Matrices,
    Say,
    Variable,
    file_variables,
    folder_variables,
    list_labels,
    named_variable,
)

Indices: TypeAlias = int | Sequence[int | tuple[int, int]] | np.ndarray

INDEXED = {
    "inputs": "B",
    "outputs": "C",
    "velocity_outputs": "Cv",
    "positions": "X0",
    "velocities": "V0",
}


def load(
    path: str | os.PathLike[str] | None = None,
    *,
    rayleigh: tuple[float, float] | None = None,
    damping_ratios: Mapping[float, float] | Sequence[tuple[float, float]] | None = None,
    viscous_at_hz: float | None = None,
    loss_factor: float | None = None,
    rigid_modes: int | None = None,
    inputs: Indices | None = None,
    outputs: Indices | None = None,
    velocity_outputs: Indices | None = None,
    positions: Indices | None = None,
    velocities: Indices | None = None,
    decimal: str | None = None,
    quiet: bool = False,
    **matrices: MatrixLike,
) -> Any:  # a `Saved`, whose kind the caller knows and a type checker cannot
    """A `SecondOrderSystem` from a file or a folder, or whatever `save` wrote there.

    Reads MATLAB, NumPy, Matrix Market, Abaqus and dense text files, and says on stderr what it
    took each variable for, unless `quiet`.

    Args:
        path: A .mat or .npz file, or a folder with one file a matrix.
        rayleigh: (a, b), to add a M + b K to the damping.
        damping_ratios: The same from {frequency: ratio} at two frequencies, in hertz.
        viscous_at_hz: Turns structural damping into the viscous damping that equals it at this
            frequency, as `equivalent_viscous` does, and adds that. K becomes its real part.
        loss_factor: Structural damping for `viscous_at_hz`, beside any imaginary part of K.
        rigid_modes: How many rigid-body modes the model has; see `SecondOrderSystem`.
        inputs, outputs, velocity_outputs, positions, velocities: Unknowns whose unit vectors
            replace the file's B, C, Cv, X0 and V0. They count the file's rows from 0; an Abaqus
            model also takes pairs (node, dof). Either kind of output replaces both C and Cv.
        decimal: "." or ",", for a table whose decimal mark is ambiguous.
        quiet: Whether to say nothing on stderr.
        **matrices: For any of M, D, K, B, C, Cv, X0, V0, or the first-order A and E: a variable's
            name, a file, "file.mat:variable", an array, or None to leave it out.

    Returns:
        A `SecondOrderSystem`. A file from `save`, read with no matrices, indices, damping or count
            beside it, gives what was saved: a system, a split system or a `Reduction`.

    Raises:
        FileError: If a file is missing, corrupt or ambiguous, or the model has no stiffness,
            damping or output.
        ArgumentError: If an option is unknown or invalid, or contradicts another.
        ModelError: If the matrices make no valid system, or A is not in companion form.
        TooLargeError: If a file or a matrix cannot fit in memory.
    """
    say: Say = (lambda line: None) if quiet else partial(print, file=sys.stderr)
    chosen = (inputs, outputs, velocity_outputs, positions, velocities)
    indices = dict(zip(INDEXED, chosen, strict=True))
    damping = AddedDamping.of(rayleigh, damping_ratios, viscous_at_hz, loss_factor)
    found = gather(path, matrices, indices, damping, rigid_modes, decimal, say)
    return complete(found) if isinstance(found, dict) else found


def gather(
    path: str | os.PathLike[str] | None,
    matrices: Matrices,
    indices: Mapping[str, object],
    damping: AddedDamping,
    rigid_modes: int | None,
    decimal: str | None,
    say: Say,
) -> Matrices | Saved:
    """What `save` wrote, or else the arguments of a system by name, which may lack some."""
    indices = {option: chosen for option, chosen in indices.items() if chosen is not None}
    adds_damping = damping.given
    _check_arguments(path, matrices, indices, decimal)
    has_output = "outputs" in indices or "velocity_outputs" in indices
    replaced = {INDEXED[option] for option in indices} - {"C"} | ({"Cv"} if has_output else set())

    offered, folder = [], None
    if path is not None and (path := Path(path).expanduser()).is_dir():
        offered, folder = folder_variables(path, decimal, matrices.keys() | replaced), path
    elif path is not None:
        contents = read_file(path, decimal, square=True)
        if VERSION_KEY in contents:
            saved = from_variables(contents, path)
            unchanged = not (matrices or indices or adds_damping)
            if unchanged and rigid_modes is None:
                return saved
            if isinstance(saved, SecondOrderSystem):
                if unchanged:
                    return replace(saved, rigid_modes=checked_rigid_count(rigid_modes, saved.order))
                if rigid_modes is None and matrices.keys().isdisjoint("MKA"):
                    rigid_modes = saved.rigid_modes
        offered = file_variables(path, contents)
    given: dict[str, Variable | None] = dict.fromkeys(replaced)
    for name, source in matrices.items():
        absent = source is None
        given[name] = None if absent else named_variable(name, source, offered, folder, decimal)

    roles = assign_roles(offered, given, adds_damping, has_output)
    for name in sorted(roles, key="AEMDKBCCvX0V0".index):
        rows, columns = shape_of(roles[name])
        say(f"took {roles[name].label} ({rows} by {columns}) for {name}")
    used = {variable.label for variable in roles.values()}
    if unused := [variable for variable in offered if variable.label not in used]:
        say(f"not used: {list_labels(unused)}")
    found, unknowns = assemble(roles, say)
    found = _with_unit_vectors(damping.added_to(found, say), indices, unknowns, say)
    return found if rigid_modes is None else found | {"rigid_modes": rigid_modes}


def missing(matrices: Matrices) -> list[str]:
    """What the matrices lack, each with the way to give it."""
    lacks = {
        "no damping: give D, rayleigh=(a, b) or damping_ratios (--rayleigh, --damping-ratios)": "D",
        "no input: give B, or inputs=[...] by index (--inputs)": "B X0 V0",
        "no output: give C, or outputs=[...] by index (--outputs)": "C Cv",
    }
    return [lack for lack, names in lacks.items() if matrices.keys().isdisjoint(names.split())]


def complete(matrices: Matrices) -> SecondOrderSystem:
    """The system. It may lack a drive, which `with_initial` can add, but nothing else."""
    if "D" not in matrices or matrices.keys().isdisjoint(("C", "Cv")):
        raise FileError(" ".join(f"The model has {lack}." for lack in missing(matrices)))
    return SecondOrderSystem(**matrices)


def _check_arguments(
    path: object, matrices: Matrices, indices: Mapping[str, object], decimal: str | None
) -> None:
    if not isinstance(path, str | os.PathLike) and (path is not None or not matrices):
        raise ArgumentError(
            f'Give a file or a folder, or a file for each matrix, as in K="k.mtx" '
            f"(--matrix K=k.mtx); got {type(path).__name__}."
        )
    if unknown := matrices.keys() - NAMES:
        raise ArgumentError(
            f"{min(unknown)} is neither an option nor one of the matrices {', '.join(NAMES)}."
        )
    if decimal not in (None, ".", ","):
        raise ArgumentError(f'decimal must be "." or ",", got {decimal!r}.')
    for option in indices:
        for name in ("C", "Cv") if "outputs" in option else (INDEXED[option],):
            if matrices.get(name) is not None:
                raise ArgumentError(f"Give {name} or {option}, not both.")


def _with_unit_vectors(
    matrices: Matrices, indices: Mapping[str, object], unknowns: Unknowns, say: Say
) -> Matrices:
    units, counting = {}, ", counted from 0" if unknowns.keys is None else ""
    for option, chosen in indices.items():
        units[INDEXED[option]] = unknowns.unit_vectors(option, chosen)
        say(f"{INDEXED[option]} has unit vectors at {chosen}{counting}")
    if outputs := {name: units.pop(name).T for name in ("C", "Cv") if name in units}:
        matrices = {name: matrix for name, matrix in matrices.items() if name not in ("C", "Cv")}
        # The position outputs come first, then the velocity outputs.
        for name in outputs:
            units[name] = np.vstack([rows * (other == name) for other, rows in outputs.items()])
    return matrices | units
