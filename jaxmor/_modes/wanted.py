"""Which modes are asked for."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from .._errors import ArgumentError
from .._systems.band import Band

_EDGE = 1e-9  # the share by which rounding may move a frequency past a band's edge


@dataclass(frozen=True)
class Wanted:
    """The lowest `count` in the band. Either may be None, for all."""

    count: int | None
    band: Band | None
    exact: bool = False  # whether it is an error that there are fewer

    def choose(self, hertz: Float[np.ndarray, " found"]) -> Int[np.ndarray, " chosen"]:
        """From rising frequencies. One that rounding has moved past an edge is still inside."""
        low, high = self.band or (0, np.inf)
        inside = (np.maximum(hertz, 0) >= low * (1 - _EDGE)) & (hertz <= high * (1 + _EDGE))
        chosen = np.flatnonzero(inside)[: self.count]
        if self.exact and len(chosen) != self.count:
            raise ArgumentError(
                f"The system has only {len(chosen)} mode{'s' * (len(chosen) != 1)}, not "
                f"{self.count}: massless, held and constrained degrees of freedom have none. "
                "Ask for fewer."
            )
        return chosen
