"""CalculiX exports an axisymmetric model as a wedge of 2°, but loads the whole ring."""

import numpy as np

from .._errors import ArgumentError
from .dofs import Dofs
from .formats.detect import CALCULIX, suffix_of
from .formats.entries import nodes_and_dofs
from .variables import Matrices, Roles, Say

_WEDGES = 180  # of 2° in the ring


def may_be_a_wedge(roles: Roles, dofs: Dofs) -> bool:
    """Whether it has the directions 1 and 2 alone, as one in plane strain has too."""
    if dofs.keys is None or "K" not in _exported(roles):
        return False
    return set(np.unique(nodes_and_dofs(dofs.keys)[1]).tolist()) - {0} == {1, 2}


def of_whole_ring(
    found: Matrices, roles: Roles, dofs: Dofs, has_inputs: bool, say: Say
) -> Matrices:
    if dofs.deck is None and has_inputs and may_be_a_wedge(roles, dofs):
        raise ArgumentError(
            f"{roles['K'].label} is in plane strain or axisymmetric. If it is axisymmetric, "
            f"its matrices are 1/{_WEDGES} of the ring's, and only the deck tells. Load the export "
            "with its .inp beside it, or give B as a matrix, for the rows as they stand."
        )
    if dofs.deck is None or not dofs.deck.is_axisymmetric:
        return found
    say(f"the model is axisymmetric: took its wedge {_WEDGES} times, for the whole ring")
    return found | {name: _WEDGES * found[name] for name in _exported(roles)}


def _exported(roles: Roles) -> list[str]:
    return [k for k, v in roles.items() if v.path and suffix_of(v.path) in CALCULIX]
