"""Which rows are a node's motion, where CalculiX has expanded shells and beams into bricks.

The bricks' nodes go by the number of the node that they replace, which is their mean. Whatever
acts on that node ties it to them by an equation, and the equation takes one of their rows away. A
support leaves it at that. A point mass, a spring or a knot gives the node a row of its own.
"""

import numpy as np
from jaxtyping import Int

from .._errors import ArgumentError
from .._jax import warn
from .formats.deck import Deck
from .formats.entries import nodes_and_dofs


def rows_of_motion(
    keys: Int[np.ndarray, " n"], rows: Int[np.ndarray, " rows"], deck: Deck | None, port: str
) -> Int[np.ndarray, " fewer"]:
    """Those of one label's `rows` whose mean is its motion. `port` names it in messages."""
    nodes, dofs = nodes_and_dofs(keys)
    node, dof = int(nodes[rows[0]]), int(dofs[rows[0]])
    if deck and node in deck.turned and not deck.is_local:
        warn(
            f"{port}, whose node has a *TRANSFORM. The export is in the global axes, so this is "
            f"the global direction {dof}. For the node's own, export with GLOBAL=NO."
        )
    motions = keys[dofs > 0]
    if deck and node not in deck.expanded and len(rows) == 1:
        return rows
    if not deck and len(np.unique(motions)) == len(motions):
        return rows
    # The deck's own nodes come first and ascend. Then the bricks' nodes start again.
    turn = int(np.argmax(np.r_[np.diff(keys) <= 0, True]))
    if _is_own(nodes, rows, turn):
        return rows[:1]
    is_short = len(rows) < np.unique(keys[nodes == node], return_counts=True)[1].max()
    if (node, dof) in deck.held if deck else is_short:
        raise ArgumentError(
            f"{port}, which a support holds or an equation eliminates: its rows are what is left "
            "of a shell's or a beam's faces. Choose a free degree of freedom."
        )
    if deck and rows[0] <= turn and (node in deck.attached or (node, dof) in deck.leading):
        return rows[:1]
    if not deck or deck.has_other_ties or is_short:
        raise ArgumentError(
            f"{port}, which has the rows {rows.tolist()}, as CalculiX has expanded its element. "
            "Its motion is their mean, unless a support, a tie, a point mass or a spring acts on "
            "the node. "
            + "Load the export with its .inp beside it, which tells. Or give" * (not deck)
            + "This deck does not settle that, so give" * bool(deck)
            + " B and C as matrices."
        )
    return rows


def _is_own(nodes: Int[np.ndarray, " n"], rows: Int[np.ndarray, " rows"], turn: int) -> bool:
    """Whether the order alone shows that the first row is the node's. Keys ascend up to `turn`."""
    if turn == len(nodes) - 1 or rows[0] > turn:
        return False
    node, last, restart = nodes[[rows[0], turn, turn + 1]]
    return bool(last > restart and (node > restart or rows[-1] > turn))
