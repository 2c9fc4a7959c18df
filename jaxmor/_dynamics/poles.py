"""The poles of a system."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Complex, Int

from .._jax import compiled, concrete, epsilon, lapack, raise_one_of, require_memory
from .._jax.matrices import Matrix, to_dense, to_numpy
from .._structure.penalties import (
    EXTREME_GAP,
    WIDE_GAP,
    detached,
    find_penalties,
    may_have_penalties,
)
from .._systems.defects import DEFECT_ERRORS, Defect
from .._systems.second_order import SecondOrderSystem
from .massless import Matrices, Substitution, singular_mass, substituted
from .modal_matrix import with_damping_matrix
from .standard_form import standard_form, state_matrix


def system_poles(system: SecondOrderSystem) -> Complex[Array, " 2*n"]:
    return poles(system.M, with_damping_matrix(system).D, system.K)


def poles(M: Matrix, D: Matrix, K: Matrix) -> Complex[Array, " 2*n"]:
    n = M.shape[0]
    if n == 0:
        return jnp.zeros(0, jnp.result_type(M.dtype, 1j))
    require_memory(
        32 * n**2 * M.dtype.itemsize,
        f"Finding all poles of a system with {n} unknowns",
        "jm.compress(system).system.poles() gives those that shape its response.",
    )
    substitution, penalised = None, may_have_penalties(M, K)
    if (like := singular_mass(M)) is not None:
        if (used := _used_unknowns(M, D, K)) is not None:
            found = poles(*(to_dense(A)[np.ix_(used, used)] for A in (M, D, K)))
            return jnp.append(found, jnp.full(2 * n - len(found), -jnp.inf, found.dtype))
        unseen = jnp.zeros((1, n), M.dtype)
        regular, substitution = substituted(Matrices(M, D, K, None, unseen, unseen, None), like)
        M, D, K = regular[:3]
    values, defect = _poles(M, D, K, substitution, penalised)
    return raise_one_of(values, defect, DEFECT_ERRORS)


def _used_unknowns(M: Matrix, D: Matrix, K: Matrix) -> Bool[np.ndarray, " n"] | None:
    """All but those that are empty, or redundant multipliers; None if there are none of these."""
    if (known := concrete((M, D, K))) is None:
        return None
    mass, *others = (to_numpy(A).astype(float) for A in known)
    used = mass.any(axis=0) | mass.any(axis=1) | np.any([A.diagonal() for A in others], axis=0)
    if used.all() or not np.isfinite(others).all():
        return None
    links = np.vstack(
        [A[:, ~used] / (abs(A).max() or 1) for A in (*others, *(A.T for A in others))]
    )
    sizes = np.linalg.norm(links, axis=0)
    links /= np.where(sizes > 0, sizes, 1)
    triangle, order = cast(Any, scipy.linalg.qr(links, mode="r", pivoting=True))
    independent = abs(np.diagonal(triangle)) > epsilon(M) ** 0.75
    used[np.flatnonzero(~used)[np.asarray(order)[independent]]] = True
    return None if used.all() else used


@compiled("penalised")
def _poles(
    M: Matrix, D: Matrix, K: Matrix, substitution: Substitution | None, penalised: bool
) -> tuple[Complex[Array, " 2*n"], Int[Array, ""]]:
    held = None
    if penalised:
        gaps, attached = find_penalties(M, D, K)
        held = gaps >= jnp.where(attached, WIDE_GAP, EXTREME_GAP**1.5)  # else a mode of its own
        M, D, K = map(to_dense, detached(M, D, K, held))
    form = standard_form(M, D, K, units=None if substitution is None else substitution.units)
    values = lapack.eigvals(state_matrix(form.D, form.K, form.frequencies))
    if held is not None:
        values = _without_oscillators(values, M, D, K, held)
    if substitution is not None:
        for pole, count in zip(substitution.added_poles, substitution.multiplicities, strict=True):
            values = _without(values, pole, count)
    defect = jnp.where(form.defect <= Defect.SINGULAR_M.value, form.defect, 0)
    return values[jnp.lexsort((values.imag, -values.real))], defect


def _without_oscillators(
    values: Complex[Array, " 2*n"], M: Matrix, D: Matrix, K: Matrix, held: Bool[Array, " n"]
) -> Complex[Array, " 2*n"]:
    """Minus infinity for the poles of the oscillators that stand in for held unknowns."""
    index = jnp.argmax(held)
    m, d, k = (to_dense(A)[index, index] for A in (M, D, K))
    fast = -(d / m + jnp.sqrt(((d / m) ** 2 - 4 * k / m).astype(values.dtype))) / 2
    for root in (fast, k / m / fast):
        values = _without(values, root, held.sum())
    return values


def _without(values: Complex[Array, " 2*n"], pole: Array, count: Int[Array, ""]) -> Array:
    """Minus infinity for so many of those nearest to `pole`."""
    return jnp.where(jnp.argsort(jnp.argsort(abs(values - pole))) < count, -jnp.inf, values)
