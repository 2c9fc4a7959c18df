"""What Radau's method needs to know of a singular M.

It solves the equations of massless motions as they are. But where such a motion is no degree of
freedom of its own, rounding leaves it a tiny mass of either sign, and so a very fast pole that may
grow. Steps far longer than that pole damp it away, and shorter ones must never be taken.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from jaxtyping import Array, Float

from .._errors import ModelError
from .._jax import concrete, with_values
from .._jax.matrices import Matrix, to_dense, to_device, to_scipy
from .._jax.remembered import remembered
from .._sparse.units import equilibration
from .._structure.digits import relative_rounding
from .._structure.mass import has_singular_mass, null_level, singular_mass
from .._systems.second_order import SecondOrderSystem

_MOST_CLEANED = 1500  # DOFs, for a dense decomposition
_DAMPED_AWAY = 256  # a step times a growing pole, from which Radau's method shrinks it
# M is cleaned if its entries are rounded beyond the first share. Float64's SVD leaves the second.
_WORTH_CLEANING, _CLEANED = 1e-12, 1e-14
_NULL_MARGIN = 4  # on the level of a null mass, as the roundings of a row's entries add up
_LUMPED = 1.01  # a row's sum over its diagonal entry, up to which its mass counts as lumped


class _NullMass(NamedTuple):
    noise: Float[np.ndarray, "n n"] | None  # an export's rounding along M's null vectors
    uncertainty: Float[np.ndarray, " n"]  # the mass that rounding may leave on each DOF without it


def mass_and_shortest_step(system: SecondOrderSystem) -> tuple[Matrix, Float[Array, ""] | None]:
    """The M to integrate with, and the shortest safe step if M is known to be singular."""
    M, known = system.M, concrete(system.M)
    if (nominal := singular_mass(system)) is None:
        return M, None
    null = (
        _null_mass(nominal, system.digits, False)
        if known is None
        else _of_known(known, system.digits)
    )
    if null.noise is not None and known is not None:
        mass = to_device(nominal.toarray() - null.noise)
        M = mass if known is M else mass + (to_dense(M) - to_dense(known))
    zero = np.zeros((), system.M.dtype)
    if not null.uncertainty.any():
        return M, to_device(zero)

    def shortest(K: Matrix) -> float:
        stiffnesses = abs(to_scipy(K).diagonal())
        stiffnesses = np.where(stiffnesses > 0, stiffnesses, np.inf)
        return _DAMPED_AWAY * np.sqrt(np.max(null.uncertainty / stiffnesses))

    return M, with_values(shortest, zero, system.K)


def refuse_long_steps(shortest: Array | None, cell: Float[Array, ""] | float) -> None:
    known = concrete((shortest, cell))
    if shortest is not None and known is not None and np.asarray(known[0]) > known[1]:
        raise ModelError(
            "M is singular, and its rounding allows no step shorter than "
            f"{float(np.asarray(known[0])):.1e}, which is too long for these times. Export M with "
            "more digits, use float64, or simulate a reduced model."
        )


@remembered
def _of_known(M: Matrix, digits: int | None) -> _NullMass:
    return _null_mass(to_scipy(M), digits, True)


def _null_mass(M: sp.csr_array, digits: int | None, clean: bool) -> _NullMass:
    sizes = abs(M).astype(float)
    rows, columns = sizes.sum(axis=1) > 0, sizes.sum(axis=0) > 0
    block = sp.csr_array(M[rows][:, columns])
    # No rounding gives a mass to a zero row or column, and a fluid has only the one or the other.
    fewer = min(rows, columns, key=np.sum)
    square = block if rows.sum() == columns.sum() else sp.csr_array(M[fewer][:, fewer])
    if not rows.any() or not has_singular_mass(square, digits):
        return _NullMass(None, np.zeros(len(rows)))
    noise, level = None, relative_rounding(M, digits)
    if clean and level > _WORTH_CLEANING and M.dtype == np.float64 and len(rows) <= _MOST_CLEANED:
        noise, level = np.zeros((len(rows), len(rows))), _CLEANED
        noise[np.ix_(rows, columns)] = _along_null_vectors(
            block, _NULL_MARGIN * null_level(M, digits)
        )
    # A lumped mass is part of no null vector.
    shared = sizes.sum(axis=1) > _LUMPED * sizes.diagonal()
    return _NullMass(noise, level * shared * sizes.diagonal())


def _along_null_vectors(M: sp.csr_array, level: float) -> Float[np.ndarray, "rows columns"]:
    dense = M.toarray()
    if dense.shape[0] == dense.shape[1]:
        rows, columns = equilibration(abs(M))
    else:
        rows = 1 / np.sqrt(abs(dense).max(axis=1))
        columns = 1 / abs(rows[:, None] * dense).max(axis=0)
    U, values, Vt = la.svd(rows[:, None] * dense * columns, full_matrices=False)
    null = values <= level
    return U[:, null] * values[null] @ Vt[null] / rows[:, None] / columns
