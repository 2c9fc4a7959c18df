"""What a compression is to achieve."""

from typing import NamedTuple

import numpy as np


class Goal(NamedTuple):
    tol: float
    max_size: int
    keep_unstable: bool
    edges: tuple[float, float]  # of the band, in radians per unit of time
    accelerations: bool  # whether the outputs are `stacked`
    any_start: bool  # whether random initial conditions stand in for X0 and V0
    assume_stable: bool

    @property
    def has_band(self) -> bool:
        return self.edges != (0, np.inf)

    @property
    def has_top(self) -> bool:
        return self.edges[1] < np.inf
