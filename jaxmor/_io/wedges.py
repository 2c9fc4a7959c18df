"""CalculiX exports an axisymmetric model as a wedge of 2°, but loads the whole ring."""

import numpy as np

from .._errors import ArgumentError
from .formats.detect import CALCULIX, suffix_of
from .unknowns import Unknowns
from .variables import Matrices, Roles, Say

_WEDGES = 180


def may_be_a_wedge(roles: Roles, unknowns: Unknowns) -> bool:
    """Whether it has the directions 1 and 2 alone, as one in plane strain has too."""
    if unknowns.keys is None or "K" not in _exported(roles):
        return False
    return set(np.unique(unknowns.keys % 2**31).tolist()) - {0} == {1, 2}


def of_whole_ring(
    found: Matrices, roles: Roles, unknowns: Unknowns, has_inputs: bool, say: Say
) -> Matrices:
    if unknowns.deck is None and has_inputs and may_be_a_wedge(roles, unknowns):
        raise ArgumentError(
            f"{roles['K'].label} is in plane strain or axisymmetric. If it is axisymmetric, "
            f"its matrices are 1/{_WEDGES} of the ring's, and only the deck tells. Load the export "
            "with its .inp beside it, or give B as a matrix, for the rows as they stand."
        )
    if unknowns.deck is None or not unknowns.deck.is_axisymmetric:
        return found
    say(f"the model is axisymmetric: took its wedge {_WEDGES} times, for the whole ring")
    return found | {name: _WEDGES * found[name] for name in _exported(roles)}


def _exported(roles: Roles) -> list[str]:
    return [k for k, v in roles.items() if v.path and suffix_of(v.path) in CALCULIX]
