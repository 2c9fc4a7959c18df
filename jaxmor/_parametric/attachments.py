"""The static deflections by the forces of springs, dampers and point masses that vary.

Such a part may matter only in a narrow range of its parameter, as an absorber does where it is
tuned. A search is likely to pass that range by, so the basis gets these shapes at once.
"""

import numpy as np
import scipy.linalg as la

from .._sparse.shifted import ShiftedStiffness
from .dense import TINY
from .setting import Setting
from .space import Rows, Space

_MOST_DIRECTIONS = 6  # of one part: those of a bushing
_SAMPLES = 4  # designs that show which terms vary; one would do but for coincidences
_RANK = 1e-10  # of a term's largest singular value: smaller ones are rounding
_DROPPED = 1e-10  # of a shape's unit energy: a basis that lacks less has it already


def attachment_shapes(setting: Setting, space: Space, stiffness: ShiftedStiffness) -> Rows:
    """What the basis lacks of them. `stiffness` is that of the box's centre."""
    box, random = setting.box, np.random.default_rng(0)
    centre, size = setting.factors(box.centre), len(space.units)
    if not space.has_only_energies(centre):
        return np.empty((0, size))
    others = [setting.factors(point) for point in box.sample(random, _SAMPLES)]
    probes, forces = random.standard_normal((size, _MOST_DIRECTIONS + 1)), np.empty((size, 0))
    for name, terms in space.square.items():
        for index in np.flatnonzero(np.any([x[name] != centre[name] for x in others], axis=0)):
            directions = la.orth(terms[index] @ probes, _RANK)
            if directions.shape[1] <= _MOST_DIRECTIONS:
                forces = np.hstack([forces, directions])
    if not forces.size:
        return forces.T
    shapes = stiffness.solve(forces)
    shapes /= np.sqrt(abs(np.sum(shapes * forces, axis=0))).clip(TINY**0.5)
    return space.missing(shapes.T, centre, setting.frequencies.lowest, _DROPPED)
