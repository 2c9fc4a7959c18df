"""The gain that the host finds for a channel, as a JAX function with a first derivative."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core.state_space import StateSpace
from .._equations.cascade import Triple
from .._equations.pencil import multiply
from .._jax import compiled, refusing_derivatives, require_memory, with_values
from .._jax.matrices import to_scipy
from .._systems.second_order import (
    SecondOrderSystem,
    drives,
    has_sparse,
    output_count,
    output_matrices,
)
from .peak_refinement import SIGNS, Gain, HostChannel, highest_gain, steady_gain

# A system, or a system and the model to subtract. Each has only the channel in question.
Terms = Sequence[SecondOrderSystem]

_no_derivative = refusing_derivatives(
    "H∞ norms, H∞ errors and steady errors have first derivatives only: the frequency and the "
    "directions of the peak are held fixed. Take differences of the gradient."
)

_WORK_MATRICES = 16  # of the states' size, in float64: four of the Hamiltonian's


def peak_gain(
    terms: Terms, forms: Sequence[StateSpace], lost: Float[Array, ""], wanted: Bool[Array, ""]
) -> Float[Array, ""]:
    """The peak over frequency; infinite unless `wanted` and found. `forms` stand for the terms."""
    states = sum(len(form.A) for form in forms)
    require_memory(
        _WORK_MATRICES * states**2 * np.dtype(float).itemsize,
        f"The search for the peak of {states} states",
        "Give M, D and K as sparse matrices, and use solver=jm.Krylov() with a larger tol.",
    )

    def search(channels: list[HostChannel], forms: list[StateSpace], lost: np.ndarray) -> Gain:
        matrices = ((A, *jax.tree.leaves(starts), C) for A, C, starts in forms)
        doubles = [Triple(*(np.asarray(x, float) for x in each)) for each in matrices]
        return highest_gain(channels, doubles, float(lost))

    return _attached(terms, None, _ask_host(search, terms, wanted, list(forms), lost))


def gain_at_frequency(
    terms: Terms, frequency: Float[Array, ""], wanted: Bool[Array, ""]
) -> Float[Array, ""]:
    """`steady_gain` at this angular frequency; infinite unless `wanted` and found."""
    found = _ask_host(lambda channels, w: steady_gain(channels, float(w)), terms, wanted, frequency)
    return _attached(terms, frequency, found)


def _ask_host(
    function: Callable[..., Gain], terms: Terms, wanted: Bool[Array, ""], *others: PyTree
) -> Gain:
    real = np.dtype(terms[0].M.dtype)
    vector = functools.partial(np.zeros, dtype=np.result_type(real, np.complex64))
    (drive,), states = jax.tree.leaves(drives(terms[0])), [vector(term.order) for term in terms]
    ends = vector(output_count(terms[0])), vector(drive.shape[1])
    failed = Gain(np.full((), np.inf, real), np.zeros((), real), *ends, states, states)

    def run(terms: Terms, wanted: np.ndarray, *others: PyTree) -> Gain:
        try:
            return function([_host_channel(term) for term in terms], *others) if wanted else failed
        except np.linalg.LinAlgError:
            return failed

    return with_values(run, failed, terms, wanted, *others)


def _host_channel(term: SecondOrderSystem) -> HostChannel:
    def filled(group: Sequence[Array | None]) -> np.ndarray:
        shape = jax.tree.leaves(group)[0].shape
        return np.array([np.zeros(shape) if each is None else each for each in group], float)

    convert = to_scipy if has_sparse(term) else np.asarray
    matrices = [convert(matrix).astype(float) for matrix in (term.M, term.D, term.K)]
    C, Cv = filled((term.C, term.Cv))
    return HostChannel(matrices, C, Cv, filled(drives(term)))


@jax.custom_jvp
def _attached(terms: Terms, frequency: Float[Array, ""] | None, found: Gain) -> Float[Array, ""]:
    """The value found. At a maximum, moving the frequency or the vectors changes it no further."""
    return jnp.asarray(found.value)


@_attached.defjvp
def _attached_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    moving, found = _no_derivative(primals[:2]), primals[2]
    tangent = jax.jvp(functools.partial(_lagrangian, found), moving, tangents[:2])[1]
    return jnp.asarray(found.value), tangent


@compiled()
def _lagrangian(found: Gain, terms: Terms, frequency: Float[Array, ""] | None) -> Float[Array, ""]:
    """The output plus the adjoint times the residual, which moves as the gain does."""
    s = 1j * jnp.asarray(found.frequency if frequency is None else frequency)
    total = jnp.zeros_like(found.value)
    for sign, term, state, adjoint in zip(SIGNS, terms, found.states, found.adjoints, strict=False):
        # Where nothing was found the vectors are zero, and the matrices may hold NaN.
        term = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), term)
        x, right = jnp.asarray(state)[:, None], found.right[:, None]
        C, Cv = (A.astype(x.dtype) for A in output_matrices(term))
        force, x0, v0 = (0 if A is None else A.astype(x.dtype) @ right for A in drives(term))
        velocity = s * x - x0
        inertia = multiply(term.M, s * velocity - v0)
        residual = force - inertia - multiply(term.D, velocity) - multiply(term.K, x)
        total += sign * ((C @ x + Cv @ velocity).T @ found.left + residual.T @ adjoint)[0].real
    return total
