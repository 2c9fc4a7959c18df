"""The system's degrees of freedom as the files number and label them."""

import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .._errors import ArgumentError
from .._jax import require_memory
from .._systems.labels import Numbering
from .expanded import rows_of_motion
from .formats.deck import Deck
from .formats.entries import INDEX_LIMIT, key_names, nodal_key, nodes_and_dofs

_LABEL = re.compile(r"\s*(-?[0-9]{1,9})\s*:\s*([0-9]{1,9})\s*")


class Dofs(NamedTuple):
    size: int  # the number of the file's rows
    rows: Int[np.ndarray, " n"]  # those that remain
    keys: Int[np.ndarray, " size"] | None = None  # their nodes and directions, if known
    deck: Deck | None = None  # of a CalculiX export

    @classmethod
    def of_saved(cls, numbering: Numbering | None, n: int) -> "Dofs":
        """A saved system's rows are those of the file that it came from."""
        if numbering is None:
            return cls(n, np.arange(n))
        if numbering.names is None:
            return cls(numbering.size, numbering.rows)
        pairs = np.array([name.split(":") for name in numbering.names], np.int64)
        return cls(numbering.size, numbering.rows, nodal_key(*pairs.T))

    def numbering(self) -> Numbering | None:
        if self.keys is None and len(self.rows) == self.size:
            return None
        return Numbering(self.size, self.rows, None if self.keys is None else key_names(self.keys))

    def unit_vectors(self, option: str, chosen: object) -> tuple[np.ndarray, list[str]]:
        """A column for each index, (node, dof) pair or "node:dof"; and the label of each."""
        items = _named_items(option, chosen)
        self._refuse_a_bare_pair(option, chosen)
        require_memory(8 * len(self.rows) * len(items), f"The matrix of {option}", "Give fewer.")
        found = [self._find(option, item) for _, item in items]
        # Integers take on the precision of the other matrices.
        dtype = np.int8 if all(len(places) == 1 for places, _ in found) else float
        vectors = np.zeros((len(self.rows), len(items)), dtype)
        for column, (places, _) in enumerate(found):
            # CalculiX gives a node of a shell or a beam a row for each face, and takes their mean.
            vectors[places, column] = 1 / len(places)
        return vectors, [name or label for (name, _), (_, label) in zip(items, found, strict=True)]

    def _refuse_a_bare_pair(self, option: str, chosen: object) -> None:
        if self.keys is None or not isinstance(chosen, tuple) or len(chosen) != 2:
            return
        node, dof = chosen
        if all(isinstance(x, Integral) and abs(int(x)) < INDEX_LIMIT for x in chosen):
            if nodal_key(node, dof) in self.keys:
                raise ArgumentError(
                    f"{option}=({node}, {dof}) may be one port or two rows. For a node and a "
                    f'direction, give "{node}:{dof}"; for the rows, [{node}, {dof}].'
                )

    def _find(self, option: str, item: Any) -> tuple[Int[np.ndarray, " places"], str]:
        numbers = _numbers(option, item)
        if len(numbers) == 2:
            label = "{}:{}".format(*numbers)
            rows = self._rows_of(option, label, *numbers)
        elif -self.size <= numbers[0] < self.size:
            label = str(numbers[0] % self.size)
            rows = [int(label)]
        else:
            raise ArgumentError(
                f"{option} has {numbers[0]}, but the {self.size} degrees of freedom are counted "
                f"from 0 to {self.size - 1}."
            )
        if not np.isin(rows, self.rows).all():
            raise ArgumentError(
                f"{option} has {label}, which is constrained, or empty in every matrix, or was "
                "condensed. Choose a free degree of freedom."
            )
        return np.flatnonzero(np.isin(self.rows, rows)), label

    def _rows_of(self, option: str, label: str, node: int, dof: int) -> Int[np.ndarray, " rows"]:
        if self.keys is None:
            raise ArgumentError(
                f"{option} has {label}, but these files do not give their rows' nodes. Give rows, "
                "as whole numbers counted from 0. Abaqus's FORMAT=MATRIX INPUT and Nastran's DMIG "
                "name nodes, as does a .dof or .mapping file beside the matrices."
            )
        nodes, dofs = nodes_and_dofs(self.keys)
        rows = np.flatnonzero((nodes == node) & (dofs == dof))
        if not rows.size:
            has = ", ".join(map(str, np.unique(dofs[nodes == node])))
            reason = f"Node {node} has the directions {has}" if has else f"It has no node {node}"
            raise ArgumentError(
                f"{option} has {label}, which the model lacks. {reason}; an export may leave out "
                "what is constrained."
            )
        if rows.size > 1 and not dof:
            raise ArgumentError(
                f"{option} has {label}, which is each of the rows {rows}. Give one."
            )
        return rows_of_motion(self.keys, rows, self.deck, f"{option} has {label}")


def _named_items(option: str, chosen: Any) -> list[tuple[str | None, Any]]:
    """Each port, with the user's name for it."""
    alone = isinstance(chosen, str | Mapping) or not np.iterable(chosen)
    items = []
    for item in [chosen] if alone else chosen:
        if not isinstance(item, Mapping):
            items.append((None, item))
        elif all(isinstance(name, str) and name.strip() and name.isprintable() for name in item):
            items += item.items()
        else:
            raise ArgumentError(f"The names in {option} must be strings of one line; got {item!r}.")
    return items


def _numbers(option: str, item: Any) -> list[int]:
    """A row, or a node and a direction."""
    if isinstance(item, str) and (label := _LABEL.fullmatch(item)):
        return [int(label[1]), int(label[2])]
    numbers: list[Any] = list(item) if np.iterable(item) else [item]
    numbers = [x.item() if hasattr(x, "item") and np.ndim(x) == 0 else x for x in numbers]
    whole = all(isinstance(x, Integral) and not isinstance(x, bool) for x in numbers)
    if not whole or len(numbers) not in (1, 2):
        raise ArgumentError(
            f"{option} has {item!r}. Give whole numbers, counted from 0, or a node and a "
            "direction, as in 2135:3."
        )
    return [int(number) for number in numbers]
