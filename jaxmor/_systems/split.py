"""A model with a system of its own for each channel."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._errors import ArgumentError, ModelError
from .channels import DRIVE_NAMES, Channels
from .first_order import FirstOrder
from .labels import Labels, labels_field
from .ports import NamedPorts, keeping_labels
from .second_order import (
    SecondOrderSystem,
    block_diagonal,
    output_count,
    replace,
    require_unbatched,
)


class SplitSystem(NamedPorts):
    """Three systems whose outputs add up: one driven by u, one by z0 and one by w0.

    Each part keeps only its own channel's matrix: B, X0 or V0. An empty channel has order 0.

    Args:
        input: The system that u drives, through its B.
        position: The system that starts from its X0 z0.
        velocity: The system that starts from its V0 w0.

    Raises:
        ModelError: If a part is no `SecondOrderSystem`, or their numbers of outputs differ.
    """

    input: SecondOrderSystem
    position: SecondOrderSystem
    velocity: SecondOrderSystem
    _labels: Labels | None = labels_field()

    def __init__(
        self, input: SecondOrderSystem, position: SecondOrderSystem, velocity: SecondOrderSystem
    ) -> None:
        given = (input, position, velocity)
        if not all(isinstance(part, SecondOrderSystem) for part in given):
            raise ModelError("A SplitSystem is made of three SecondOrderSystems, one per channel.")
        counts = [output_count(part) for part in given]
        if len(set(counts)) > 1:
            raise ModelError(
                f"The parts have {counts} outputs. To be added they need as many each."
            )
        self._labels = None
        self.input, self.position, self.velocity = (
            replace(part, **{name: None for name in DRIVE_NAMES if name != own}, _labels=None)
            for part, own in zip(given, DRIVE_NAMES, strict=True)
        )

    @property
    def order(self) -> Channels[int]:
        """The order of each part."""
        return Channels(*(part.order for part in parts(self)))

    def merged(self) -> SecondOrderSystem:
        """One block-diagonal system of the same response, with the parts' coordinates in turn.

        Returns:
            A system whose order is the sum of the three.

        Raises:
            ArgumentError: If this is a batch of systems.
        """
        require_unbatched(self.input)
        whole, start = block_diagonal(parts(self)), 0
        for name, piece in zip(DRIVE_NAMES, parts(self), strict=True):
            if (drive := getattr(piece, name)) is not None:
                padding = ((start, whole.order - start - piece.order), (0, 0))
                whole = replace(whole, **{name: jnp.pad(drive, padding)})
            start += piece.order
        return keeping_labels(self, whole, numbering=None)

    def first_order(self) -> FirstOrder:
        """The first-order form of `merged()`.

        Returns:
            The named tuple (E, A, B, C, X0, V0), as from `SecondOrderSystem.first_order`.

        Raises:
            ModelError: If Ca passes u straight to y, or reads a motion without mass.
            ArgumentError: If this is a batch of systems.
        """
        return self.merged().first_order()

    def poles(self) -> Complex[Array, " poles"]:
        """The poles of all parts.

        Returns:
            Those of `merged()`, from the largest real part down.

        Raises:
            ModelError: If M is singular and traced, or M, D or K is not finite.
            TooLargeError: If the dense work cannot fit in memory.
            ArgumentError: If this is a batch of systems.
        """
        return self.merged().poles()


System: TypeAlias = SecondOrderSystem | SplitSystem


def parts(system: System) -> Channels[SecondOrderSystem]:
    """The system that answers for each channel."""
    if isinstance(system, SplitSystem):
        return Channels(system.input, system.position, system.velocity)
    return Channels(*3 * [system if isinstance(system, SecondOrderSystem) else as_single(system)])


def each_part(function: Callable[..., SecondOrderSystem], model: System, *others: Any) -> System:
    """`function` of a system, or of each part of a split one with its own of the `others`."""
    if isinstance(model, SplitSystem):
        return SplitSystem(*map(function, parts(model), *others))
    return function(model, *others)


def as_single(system: System) -> SecondOrderSystem:
    """The system as one `SecondOrderSystem`; refuses whatever is no system."""
    if isinstance(system, SplitSystem):
        return system.merged()
    if not isinstance(system, SecondOrderSystem):
        raise ArgumentError(
            f"Expected a SecondOrderSystem or a SplitSystem, got {type(system).__name__}."
            + " Pass its .model." * hasattr(system, "model")
            + " Call it with a design, as in family(p)." * hasattr(system, "contains")
        )
    require_unbatched(system)
    return system
