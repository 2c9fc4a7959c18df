"""Gram-Schmidt with reorthogonalisation, for long vectors kept as rows. On the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .threads import subtract_projection

Rows = Float[np.ndarray, "count n"]
Image = Callable[[Float[np.ndarray, " n"]], Float[np.ndarray, " n"]]

_DEPENDENT = 1e-13  # a vector with less than this share outside the basis adds only rounding
_DEPENDENT_IN_ENERGY = 1e-11  # larger, as a product with a stiffness matrix cancels
_REPEAT_BELOW = 0.5  # a pass that leaves less of a vector has magnified its rounding too much
_DEPENDENT_ON_REPEAT = 0.1  # if a second pass leaves less, the first left mostly rounding
_RECENT_BLOCKS = 3  # Lanczos's recurrence reaches two blocks back; one more is a margin


class IndefiniteEnergy(Exception):
    """Some vector has a negative energy."""


class Energy(NamedTuple):
    """The inner product xᵀA y."""

    image: Image  # x ↦ A x
    of_known: Rows  # the images of the basis so far


class Orthonormal(NamedTuple):
    rows: Rows
    images: Rows  # the rows themselves, in the Euclidean inner product
    needs_repeat: bool


def orthonormalise(block: Rows, known: Rows) -> Rows:
    """Orthonormal rows that span, in order, what the rows of `block` add to those of `known`."""
    return gram_schmidt(block, known, None).rows


def gram_schmidt(block: Rows, known: Rows, energy: Energy | None) -> Orthonormal:
    """`orthonormalise` in an energy, or with None in the Euclidean inner product."""
    block, (image, images) = normalised_rows(block), energy or (None, None)
    # Most of a Krylov block lies along the latest vectors. With that part gone, one pass over all
    # of them often loses too little for a second to be needed, and memory traffic is the cost.
    recent = slice(-_RECENT_BLOCKS * len(block), None)
    earlier = _project_out(block, known[recent], None if images is None else images[recent])
    least = _DEPENDENT if energy is None else _DEPENDENT_IN_ENERGY
    new = among_themselves(block, least, _project_out(block, known, images), earlier, image)
    if not new.needs_repeat:
        return new
    lost = _project_out(new.rows, known, images)
    return among_themselves(new.rows, _DEPENDENT_ON_REPEAT, lost, 0.0, image)


def normalised_rows(block: Rows) -> Rows:
    """A copy of the rows that are not zero, each of length 1."""
    block = np.array(block, order="C")
    peaks = np.abs(block).max(axis=1, initial=0)
    if not (used := peaks > 0).all():
        block, peaks = block[used], peaks[used]
    block /= peaks[:, None]  # first, or the squares could overflow
    block /= np.linalg.norm(block, axis=1, keepdims=True)
    return block


def among_themselves(
    block: Rows,
    least: float,
    lost: Float[np.ndarray, " count"] | float,
    earlier: Float[np.ndarray, " count"] | float = 0.0,
    image: Image | None = None,
) -> Orthonormal:
    """One pass in place. A row is dropped if less than the share `least` of it remains.

    `lost` and `earlier` are the squared lengths that the rows have lost in this pass and before it.
    """
    images, count, needs_repeat = block if image is None else np.empty_like(block), 0, False
    lost, earlier = lost + np.zeros(len(block)), earlier + np.zeros(len(block))
    for index, row in enumerate(block):
        for _ in range(2 if count else 0):
            shares = images[:count] @ row
            row -= shares @ block[:count]
            lost[index] += shares @ shares
        weighted = row if image is None else image(row)
        square, removed = row @ weighted, lost[index] + earlier[index]
        if square < -_DEPENDENT_IN_ENERGY * removed:
            raise IndefiniteEnergy
        if square > least**2 * removed:
            needs_repeat |= bool(square < _REPEAT_BELOW**2 * (square + lost[index]))
            block[count] = row / np.sqrt(square)
            if image is not None:
                images[count] = weighted / np.sqrt(square)
            count += 1
    return Orthonormal(block[:count], images[:count], needs_repeat)


def _project_out(block: Rows, known: Rows, images: Rows | None) -> Float[np.ndarray, " count"]:
    """In place. Returns the squared length that each row loses."""
    if images is None:
        before = np.vecdot(block, block)
        subtract_projection(block, known)
        return abs(before - np.vecdot(block, block))
    shares = block @ images.T
    block -= shares @ known
    return np.vecdot(shares, shares)
