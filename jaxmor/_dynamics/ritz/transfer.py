"""The transfer function of a large model with `ModalDamping`, known or traced."""

import jax
import numpy as np
from jaxtyping import Array, Complex, Int

from ..._errors import JaxmorError, ModelError, SolverError
from ..._jax import concrete, with_values
from ..._jax.matrices import to_device
from ..._systems.second_order import SecondOrderSystem
from .response import settled_response
from .space import SPACE_ERRORS, RitzModes
from .stand_in import (
    RitzBasis,
    affordable,
    blank_basis,
    blank_modes,
    in_ritz_modes,
    padded_basis,
    padded_modes,
    space_of,
)

Points = Complex[Array, " points"]

# Vectors. Dense work grows with their cube, and under jit or vmap there are always so many.
_MOST, _MOST_STAGED = 2048, 512

_UNSETTLED = SolverError(
    f"The response of this large model with ModalDamping did not settle within {_MOST} Ritz "
    f"vectors ({_MOST_STAGED} under jit or vmap), or those that fit in memory: too many modes lie "
    "below the highest frequency, or there are too many ports. Ask for lower frequencies, fewer "
    "ports or a larger rtol, or give D as a matrix, such as a * M + b * K."
)
TRANSFER_ERRORS: tuple[JaxmorError, ...] = (*SPACE_ERRORS, _UNSETTLED)


def known_response(system: SecondOrderSystem, points: Points, channel: str, rtol: float) -> Array:
    """If nothing is traced, nothing is compiled."""
    known = jax.tree.map(np.asarray, system)
    space = space_of(known, affordable(system.order, _MOST), both_sides=False)
    settled = settled_response(space, known, np.asarray(points, complex), channel, rtol)
    if not settled.converged:
        raise _UNSETTLED
    return to_device(settled.values.astype(points.dtype))


def stand_in_at(
    system: SecondOrderSystem, points: Points, channel: str, rtol: float
) -> tuple[SecondOrderSystem, Int[Array, ""]]:
    """A small system with the same response there, and a code of `TRANSFER_ERRORS`."""
    n, dtype = system.order, np.dtype(system.M.dtype)
    staged = concrete((system, points)) is None
    capacity = affordable(n, _MOST_STAGED if staged else _MOST)

    def find(known: SecondOrderSystem, points: np.ndarray) -> tuple[RitzBasis, RitzModes, object]:
        try:
            space = space_of(known, capacity, both_sides=True)
            settled = settled_response(space, known, points.astype(complex), channel, rtol)
        except ModelError as error:
            code = np.int32(SPACE_ERRORS.index(error) + 1)
            return blank_basis(capacity, n, dtype), blank_modes(capacity, dtype), code
        size = capacity if staged else max(space.basis.size, 1)
        found = padded_basis(space, size), padded_modes(settled.modes, size)
        found = jax.tree.map(lambda x: x if x.dtype == bool else x.astype(dtype), found)
        return *found, np.int32(0 if settled.converged else len(TRANSFER_ERRORS))

    like = blank_basis(capacity, n, dtype), blank_modes(capacity, dtype), np.zeros((), np.int32)
    basis, modes, status = with_values(find, like if staged else None, system, points)
    return in_ritz_modes(system, basis, modes), status
