"""Inputs, outputs and initial states that are chosen by index, and their labels."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from .._errors import ArgumentError
from .._systems.labels import Labels
from .dofs import Dofs
from .names import OUTPUTS
from .variables import Matrices, Say

INDEXED = {
    "inputs": "B",
    "outputs": "C",
    "velocity_outputs": "Cv",
    "acceleration_outputs": "Ca",
    "positions": "X0",
    "velocities": "V0",
}
_KINDS = {"C": "", "Cv": " velocity", "Ca": " acceleration"}


def replaced_by(option: str) -> tuple[str, ...]:
    """The file's matrices that an option takes the place of."""
    return OUTPUTS if "outputs" in option else (INDEXED[option],)


def with_ports(
    matrices: Matrices, indices: Mapping[str, object], dofs: Dofs, labels: Labels, say: Say
) -> tuple[Matrices, Labels]:
    """With unit vectors for the options, and with their labels in place of those in `labels`."""
    units, names, seen = {}, {}, []
    if dofs.deck and dofs.deck.is_local and dofs.deck.turned:
        say("the export has GLOBAL=NO: a node with a *TRANSFORM has its own directions")
    for option, name in INDEXED.items():
        if option not in indices:
            continue
        units[name], found = dofs.unit_vectors(option, indices[option])
        counting = ", counted from 0" * any(label.isdigit() for label in found)
        say(f"{name} has unit vectors at {', '.join(found)}{counting}")
        if units[name].dtype.kind == "f":
            say(f"{name} takes the mean where a node has several rows, as a shell's has")
        if name in OUTPUTS:
            # One place may be seen in several ways, and each output needs a label of its own.
            seen += [label + _KINDS[name] * (label in seen) for label in found]
            names["outputs"] = _distinct(seen)
        else:
            names[option] = _distinct(found)
    if outputs := {name: units.pop(name).T for name in OUTPUTS if name in units}:
        matrices = {name: matrix for name, matrix in matrices.items() if name not in OUTPUTS}
        # The position outputs come first, then the velocities, then the accelerations.
        for name in outputs:
            units[name] = np.vstack([rows * (other == name) for other, rows in outputs.items()])
    return matrices | units, dataclasses.replace(labels, **names)


def _distinct(labels: list[str]) -> tuple[str, ...] | None:
    """A place that is given twice is counted, as in "5" and "5 (2)"."""
    counts: dict[str, int] = {}
    distinct = []
    for label in labels:
        counts[label] = counts.get(label, 0) + 1
        distinct.append(label if counts[label] == 1 else f"{label} ({counts[label]})")
    if len(set(distinct)) < len(distinct):
        raise ArgumentError(f"Give each port its own name; got {', '.join(labels)}.")
    return tuple(distinct) or None
