"""What `diffeqsolve` is given, by Radau's method or for the user's solver."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree


class Integrator(NamedTuple):
    terms: diffrax.AbstractTerm
    solver: diffrax.AbstractSolver
    controller: diffrax.AbstractStepSizeController
    times: Float[Array, " times"]  # to save at, in the solver's unit
    # diffrax overrules a controller within 100 roundings of its t1. One that ends the run by itself
    # is spared that by a t1 so far past the last time.
    overshoot: float
    dt0: Float[Array, ""] | None
    y0: PyTree
    read: Callable[[ArrayLike, PyTree, None], Float[Array, " values"]]  # what is saved of y at t
    singular: Bool[Array, ""]  # whether M has turned out to be
    release: Callable[[Array], Array]  # the result, once the host's factors are freed
    risk: Callable[[Array], Float[Array, ""]]  # `Outcome.risk`, given the result
    missed: Float[Array, ""]  # `Outcome.missed`
