"""The poles of a system."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Int

from .._jax import compiled, concrete, lapack, raise_one_of, require_memory
from .._jax.matrices import Matrix, to_dense
from .._structure.eliminate import eliminated
from .._structure.mass import singular_mass
from .._structure.penalties import detached, may_have_penalties
from .._systems.defects import DEFECT_ERRORS, Defect
from .._systems.second_order import SecondOrderSystem, replace
from .massless import Matrices, Substitution, substituted
from .modal_matrix import with_damping_matrix
from .standard_form import standard_form, state_matrix

_WORKING_MATRICES = 32  # n by n, roughly, for the standard form and the eigenvalue problem


def system_poles(system: SecondOrderSystem) -> Complex[Array, " poles"]:
    n, dtype = system.order, jnp.result_type(system.M.dtype, 1j)
    require_memory(
        _WORKING_MATRICES * n**2 * system.M.dtype.itemsize,
        f"Finding all poles of a system with {n} degrees of freedom",
        "jm.compress(system).system.poles() gives those that shape its response.",
    )
    count = 2 * (n if system._ties is None else len(system._ties.masters))
    free = eliminated(system, free_vibration=True, traced_penalties=False).system
    values = _finite_poles(free) if free.order else jnp.zeros(0, dtype)
    return (
        values
        if len(values) == count
        else jnp.append(values, jnp.full(count - len(values), -jnp.inf, dtype))
    )


def _finite_poles(system: SecondOrderSystem) -> Complex[Array, " 2*n"]:
    square, substitution = (system.M, with_damping_matrix(system).D, system.K), None
    hidden = system.structure is None and concrete(system) is None
    penalised = hidden and may_have_penalties(system.M, system.K)
    if (like := singular_mass(system)) is not None:
        unseen = jnp.zeros((1, system.order), system.M.dtype)
        given = Matrices(*square, None, unseen, unseen, None)
        nonsingular, substitution = substituted(given, like, system.digits)
        square = nonsingular[:3]
    values, defect = _poles(*square, substitution, penalised)
    return raise_one_of(values, defect, DEFECT_ERRORS)


@compiled("penalised")
def _poles(
    M: Matrix, D: Matrix, K: Matrix, substitution: Substitution | None, penalised: bool
) -> tuple[Complex[Array, " 2*n"], Int[Array, ""]]:
    held = None
    if penalised:
        system = replace(object.__new__(SecondOrderSystem), M=M, D=D, K=K)
        system, held = detached(system, True)
        M, D, K = map(to_dense, (system.M, system.D, system.K))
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
    """Minus infinity for the poles of the oscillators that stand in for supports."""
    index = jnp.argmax(held)
    m, d, k = (to_dense(A)[index, index] for A in (M, D, K))
    fast = -(d / m + jnp.sqrt(((d / m) ** 2 - 4 * k / m).astype(values.dtype))) / 2
    for root in (fast, k / m / fast):
        values = _without(values, root, held.sum())
    return values


def _without(values: Complex[Array, " 2*n"], pole: Array, count: Int[Array, ""]) -> Array:
    """Minus infinity for so many of those nearest to `pole`."""
    return jnp.where(jnp.argsort(jnp.argsort(abs(values - pole))) < count, -jnp.inf, values)
