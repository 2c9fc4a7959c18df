"""What single, split and parametric systems share: the names of their ports."""

import dataclasses
from collections.abc import Iterable
from typing import Self, TypeVar

import equinox as eqx

from .labels import labelled, labels_of, named

T = TypeVar("T")


class NamedPorts(eqx.Module):
    """A module whose inputs and outputs may have labels."""

    @property
    def input_labels(self) -> tuple[str, ...] | None:
        """The names of the inputs, or None."""
        return labels_of(self).inputs

    @property
    def output_labels(self) -> tuple[str, ...] | None:
        """The names of the outputs, or None."""
        return labels_of(self).outputs

    def with_labels(
        self, inputs: Iterable[str] | None = None, outputs: Iterable[str] | None = None
    ) -> Self:
        """A copy with names for its ports. None keeps those that it has.

        Args:
            inputs: A name for each input.
            outputs: A name for each output.

        Returns:
            A system that shares its matrices with this one.

        Raises:
            ArgumentError: If the names are not one distinct string for each port.
        """
        return named(self, inputs, outputs)


def keeping_labels(given: object, result: T, **changes: None) -> T:
    """`result` with the labels of `given`, but for those that `changes` drops."""
    return labelled(result, dataclasses.replace(labels_of(given), **changes))
