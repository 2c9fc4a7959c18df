"""From a user's files to a system."""

import dataclasses
import os
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._errors import ArgumentError
from .._jax.matrices import MatrixLike
from .._reduction.result import Reduction
from .._structure.constrain import constrain
from .._structure.digits import ALL_DIGITS
from .._systems.labels import Labels, labelled, labels_of
from .._systems.modal_damping import ModalDamping, with_dampers
from .._systems.one_sided import KEEP_ALL, Triangular, checked_answers
from .._systems.second_order import SecondOrderSystem, checked_digits, checked_rigid_count, replace
from .._systems.split import as_single
from .assembly import assemble
from .choice import Wishes, chosen_variables
from .damping import AddedDamping
from .digits import printed_digits
from .dofs import Dofs
from .formats.detect import read_file
from .names import NAMES, OUTPUTS
from .ports import INDEXED, replaced_by, with_ports
from .row_labels import deck_beside
from .saved import Saved, from_variables
from .saved_parametric import Parametric
from .sources import VERSION_KEY, files_in, job_files
from .variables import Matrices, Say
from .wedges import may_be_a_wedge, of_whole_ring

Place: TypeAlias = int | tuple[int, int] | str
Indices: TypeAlias = int | str | Sequence[Place] | Mapping[str, Place] | np.ndarray


def load(
    path: str | os.PathLike[str] | None = None,
    *,
    damping_ratio: float | Mapping[float, float] | ModalDamping | None = None,
    rayleigh: tuple[float, float] | None = None,
    damping_ratios: Mapping[float, float] | Sequence[tuple[float, float]] | None = None,
    viscous_at_hz: float | None = None,
    loss_factor: float | None = None,
    rotor_speed: float | None = None,
    rigid_modes: int | None = None,
    digits: int | None = None,
    inputs: Indices | None = None,
    outputs: Indices | None = None,
    velocity_outputs: Indices | None = None,
    acceleration_outputs: Indices | None = None,
    positions: Indices | None = None,
    velocities: Indices | None = None,
    triangular: Triangular = (),
    decimal: str | None = None,
    quiet: bool = False,
    **matrices: MatrixLike,
) -> Any:  # a `Saved`, whose kind the caller knows and a type checker cannot
    """A `SecondOrderSystem` from a file or a folder, or whatever `save` wrote there.

    Reads the exports of Abaqus, Ansys, CalculiX, COMSOL and Nastran, and MATLAB, NumPy, Matrix
    Market, Harwell-Boeing and text files. It says on stderr what it took each variable for.

    Args:
        path: A file of several matrices, or a folder with one file a matrix.
        damping_ratio: A ratio for every mode, a table {hertz: ratio}, or a `ModalDamping`. Any
            other damping, of the file or of the options, becomes its dampers.
        rayleigh: (a, b), to add a M + b K to the damping.
        damping_ratios: The same from {frequency: ratio} at two frequencies, in hertz.
        viscous_at_hz: Turns structural damping into the viscous damping that equals it at this
            frequency, as `equivalent_viscous` does, and adds that. K becomes its real part.
        loss_factor: Structural damping for `viscous_at_hz`, beside any imaginary part of K.
        rotor_speed: In radians per unit of time. Adds it times the gyroscopic G to the damping.
        rigid_modes: How many rigid-body modes the model has; see `SecondOrderSystem`.
        digits: The significant digits of M, K and N. None takes those that the file prints.
        inputs, outputs, velocity_outputs, acceleration_outputs, positions, velocities: Degrees of
            freedom whose unit vectors replace the file's B, C, Cv, Ca, X0 and V0. Each is a row of
            the file, counted from 0, or a pair (node, dof) or "node:dof". A mapping gives them
            names, as in {"tip": (2135, 3)}. A pair must stand in a list or a mapping. Any kind of
            output replaces all of C, Cv and Ca.
        triangular: For an M, D or K that couples its degrees of freedom one way only:
            `{"K": "mirror"}` if it is one triangle of a symmetric matrix, and `{"K": "keep"}`, or
            just "K", if it is whole.
        decimal: "." or ",", for a table whose decimal mark is ambiguous.
        quiet: Whether to say nothing on stderr.
        **matrices: For any of M, D, K, B, C, Cv, Ca, X0, V0, the first-order A and E, a rotor's G,
            or the N of constraints N x = 0: a variable's name, a file, "file:variable", an array,
            or None to leave it out. `M=None` is the identity. `G=None` and `N=None` say that no
            further square matrix, and no constraint or fixed row, is part of the model.

    Returns:
        A `SecondOrderSystem`, which may lack damping and ports. A file from `save`, read with no
            matrices, indices, damping or count beside it, gives what was saved, whole.

    Raises:
        FileError: If a file is missing, corrupt or ambiguous, if there is no stiffness or mass,
            or if something that could belong to the model has no role.
        ArgumentError: If an option is unknown or invalid, or contradicts another.
        ModelError: If the matrices make no valid system, or A is not in companion form.
        TooLargeError: If a file or a matrix cannot fit in memory.
    """
    say: Say = (lambda line: None) if quiet else partial(print, file=sys.stderr)
    chosen = (inputs, outputs, velocity_outputs, acceleration_outputs, positions, velocities)
    indices = dict(zip(INDEXED, chosen, strict=True))
    damping = AddedDamping.of(
        rayleigh, damping_ratios, viscous_at_hz, loss_factor, damping_ratio, rotor_speed
    )
    found = gather(path, matrices, indices, damping, rigid_modes, decimal, say, triangular, digits)
    if not isinstance(found, dict):
        return found
    for lack in missing(found):
        say(f"the model has {lack}")
    return complete(found)


def gather(
    path: str | os.PathLike[str] | None,
    matrices: Matrices,
    indices: Mapping[str, object],
    damping: AddedDamping,
    rigid_modes: int | None,
    decimal: str | None,
    say: Say,
    triangular: Triangular = (),
    digits: int | None = None,
) -> Matrices | Saved | Parametric:
    """What `save` wrote, or else the arguments of a system by name, which may lack some.

    Beside them are "labels", and perhaps the constraints "N", their "N_digits", and a saved
    model's "ties".
    """
    indices = {option: chosen for option, chosen in indices.items() if chosen is not None}
    answers = checked_answers(triangular)
    _check_arguments(path, matrices, indices, decimal)
    path, contents, saved = None if path is None else Path(path).expanduser(), None, None
    files = [] if path is None else files_in(path) if path.is_dir() else job_files(path)
    if path is not None and not files and not path.is_dir():
        contents = read_file(path, decimal, square=True)
        saved = from_variables(contents, path) if VERSION_KEY in contents else None
    unchanged = not (matrices or indices or damping.given)
    if saved is not None and unchanged and rigid_modes is None and digits is None:
        return saved
    if isinstance(saved, Parametric):
        raise ArgumentError(
            f"{path} holds a model with parameters, which takes no options. Load it as it is."
        )
    same_rows = isinstance(saved, SecondOrderSystem) and matrices.keys().isdisjoint("MKA")
    declared = {"rigid_modes": rigid_modes, "digits": digits}
    if isinstance(saved, SecondOrderSystem) and same_rows:
        declared = {k: getattr(saved, k) if v is None else v for k, v in declared.items()}
        if unchanged:
            count = checked_rigid_count(declared["rigid_modes"], saved.order)
            return replace(saved, rigid_modes=count, digits=checked_digits(declared["digits"]))

    if saved is not None and "D" not in matrices:
        matrices, damping = _with_saved_ratios(saved, matrices, damping)
    replaced = {name for option in indices for name in replaced_by(option)}
    wishes = Wishes(matrices, replaced, damping, answers, decimal)
    roles = chosen_variables(path, files, contents, wishes, say)
    found, dofs = assemble(roles, say)
    if "K" in roles and (indices or may_be_a_wedge(roles, dofs)):
        dofs = dofs._replace(deck=deck_beside(roles["K"]))
        found = of_whole_ring(found, roles, dofs, "inputs" in indices, say)
    if declared["digits"] is None and not same_rows:
        declared["digits"] = printed_digits(roles)
    labels = _surviving(labels_of(saved), matrices)
    if same_rows:
        dofs = Dofs.of_saved(labels.numbering, dofs.size)
    else:
        # Without its nodes, a saved model cannot get a load that may be the whole ring's either.
        unsure = "K" in roles and dofs.deck is None and may_be_a_wedge(roles, dofs)
        numbering = (dofs._replace(keys=None) if unsure else dofs).numbering()
        labels = dataclasses.replace(labels, numbering=numbering)
    found = damping.added_to(found, say)
    found, labels = with_ports(found, indices, dofs, labels, say)
    ties = saved._ties if isinstance(saved, SecondOrderSystem) and same_rows else None
    N_digits = (digits or roles["N"].digits) if "N" in roles else None
    options = {"labels": labels, "ties": ties and ties.G, "N_digits": N_digits, **declared}
    return found | {name: value for name, value in options.items() if value is not None}


def missing(matrices: Matrices) -> list[str]:
    """What the matrices lack, each with the way to give it."""
    lacks = {
        "no damping: give damping_ratio=0.02 (--damping-ratio 0.02) for 2% on every mode, "
        "rayleigh=(a, b) (--rayleigh A,B), or a matrix D": ("D",),
        "no input: give B, or inputs=[...] by index (--inputs)": ("B", "X0", "V0"),
        "no output: give C, or outputs=[...] by index (--outputs)": OUTPUTS,
    }
    return [lack for lack, names in lacks.items() if matrices.keys().isdisjoint(names)]


def complete(matrices: Matrices) -> SecondOrderSystem:
    """The system, with a D of zeros if there is no damping."""
    given = {"D": None, **matrices}
    labels, N_digits = given.pop("labels", Labels()), given.pop("N_digits", None)
    constraints = [(given.pop("ties", None), ALL_DIGITS), (given.pop("N", None), N_digits)]
    system = SecondOrderSystem(**given, triangular=KEEP_ALL)
    for G, digits in constraints:
        if G is not None:
            system = constrain(system, G, rigid_modes=system.rigid_modes, digits=digits)
    return labelled(system, labels)


def _with_saved_ratios(
    saved: Saved, matrices: Matrices, damping: AddedDamping
) -> tuple[Matrices, AddedDamping]:
    """A saved model's damping ratios hold on, unless others are given. Its dampers are its D."""
    D = as_single(saved.model if isinstance(saved, Reduction) else saved).D
    if not isinstance(D, ModalDamping):
        return matrices, damping
    modal = with_dampers(D, None) if damping.modal is None else damping.modal
    return matrices | {"D": D.dampers}, damping._replace(modal=modal)


def _surviving(labels: Labels, matrices: Matrices) -> Labels:
    """A saved model's labels, less those of the matrices that are exchanged."""
    ports = ("inputs", "outputs", "positions", "velocities")
    lost = [port for port in ports if not matrices.keys().isdisjoint(replaced_by(port))]
    return dataclasses.replace(labels, **dict.fromkeys(lost))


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
        for name in replaced_by(option):
            if matrices.get(name) is not None:
                raise ArgumentError(f"Give {name} or {option}, not both.")
