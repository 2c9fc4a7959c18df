"""The small system in Ritz modes that stands in for a large one, with the large one's derivative.

The basis is held fixed under differentiation. It holds the responses to both the loads and the
outputs, so the derivative of the projected matrices is all that is needed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._equations.pencil import multiply
from ..._jax import compiled, is_traced, memory_limit, straight_through
from ..._jax.matrices import Matrix, is_sparse, to_dense, to_scipy
from ..._systems.labels import with_fields
from ..._systems.modal_damping import ModalDamping, with_dampers
from ..._systems.second_order import SecondOrderSystem, bare, replace, transformed
from ..modal_matrix import ratio_matrix, with_damping_matrix
from ..spectrum import WholeSpectrum
from .space import LIGHTEST, RitzModes, RitzSpace

_DENSE_UP_TO = 256  # DOFs: a Ritz basis would be hardly smaller
_FEW_PORTS = 24  # outputs; more would widen every block by more than they gain in accuracy
_BYTES = 4 * 8  # for each entry of the basis: it and its image, and a copy of both


class RitzBasis(NamedTuple):
    """x = vectorsᵀ q, and q = images x for an initial condition."""

    vectors: Float[np.ndarray, "k n"]
    images: Float[np.ndarray, "k n"]


def takes_ritz_modes(system: SecondOrderSystem) -> bool:
    """Whether this is a model whose `ModalDamping` must not become a matrix."""
    large = system.order > _DENSE_UP_TO and is_sparse(system.K)
    return isinstance(system.D, ModalDamping) and large


def all_dense(system: SecondOrderSystem) -> SecondOrderSystem:
    """One with `ModalDamping` in three dense matrices; any other as it is."""
    if not isinstance(system.D, ModalDamping):
        return system
    return with_fields(with_damping_matrix(system), M=to_dense(system.M), K=to_dense(system.K))


def affordable(n: int, wanted: int) -> int:
    """So many vectors, or fewer if they would take half the memory."""
    return max(1, min(n, wanted, memory_limit() // (2 * _BYTES * n)))


def space_of(system: SecondOrderSystem, capacity: int, both_sides: bool) -> RitzSpace:
    """Of a system of NumPy arrays. Many outputs are left out, unless it must have `both_sides`."""

    def columns(*blocks: Array | None) -> np.ndarray:
        present = [np.asarray(block, float) for block in blocks if block is not None]
        whole = np.hstack([np.zeros((system.order, 0)), *present])
        return whole[:, whole.any(axis=0)]

    seen = columns(*(None if C is None else C.T for C in (system.C, system.Cv, system.Ca)))
    seen = seen[:, : None if both_sides or seen.shape[1] <= _FEW_PORTS else 0]
    dampers = None if system.D.dampers is None else to_scipy(system.D.dampers)
    forces, shapes = np.hstack([columns(system.B), seen]), columns(system.X0, system.V0)
    matrices = to_scipy(system.M), to_scipy(system.K), dampers
    return RitzSpace(matrices, forces, shapes, system.rigid_modes, system.digits, capacity)


def blank_basis(size: int, n: int, dtype: np.dtype) -> RitzBasis:
    return RitzBasis(np.zeros((size, n), dtype), np.zeros((size, n), dtype))


def blank_modes(size: int, dtype: np.dtype, shift: float = 1.0) -> RitzModes:
    """Oscillators that nothing drives or sees."""
    (shapes, inverse, dampers), half = np.zeros((3, size, size), dtype), np.full(size, 0.5, dtype)
    rigid = np.zeros(size, bool)
    return RitzModes(shapes, inverse, half / shift, half, rigid, dampers, np.array(shift, dtype))


def padded_basis(space: RitzSpace, size: int) -> RitzBasis:
    rows = space.basis.vectors[:size], space.basis.images[:size]
    return RitzBasis(*(np.pad(x, ((0, size - len(x)), (0, 0))) for x in rows))


def padded_modes(modes: RitzModes, size: int) -> RitzModes:
    whole = blank_modes(size, np.dtype(float), float(modes.shift))
    for blank, values in zip(whole[:-1], modes[:-1], strict=True):
        blank[tuple(map(slice, values.shape))] = values
    return whole


def in_ritz_modes(
    system: SecondOrderSystem, basis: RitzBasis, modes: RitzModes, for_time: bool = False
) -> SecondOrderSystem:
    """With a matrix for D. `for_time` frees the rigid modes, and leaves no motion without mass."""
    matrices = system.M, system.K, system.D.dampers
    moving = tuple(A if is_traced(A) else None for A in matrices)
    ports = replace(bare(system), M=None, D=None, K=None, rigid_modes=0)
    return _in_modes(ports, moving, with_dampers(system.D, None), basis, modes, for_time)


@compiled("for_time")
def _in_modes(
    ports: SecondOrderSystem,
    moving: tuple[Matrix | None, ...],
    ratios: ModalDamping,
    basis: RitzBasis,
    modes: RitzModes,
    for_time: bool,
) -> SecondOrderSystem:
    masses, stiffnesses = jnp.asarray(modes.masses), jnp.asarray(modes.stiffnesses)
    if for_time:
        masses = jnp.where(masses > 0, masses, LIGHTEST / modes.shift)
        stiffnesses = jnp.where(modes.rigid, 0, stiffnesses)
    rows = jnp.asarray(modes.shapes).T @ basis.vectors
    values = jnp.diag(masses), jnp.diag(stiffnesses), modes.dampers
    M, K, dampers = (
        value if A is None else straight_through(value, _between(rows, A))
        for value, A in zip(values, moving, strict=True)
    )
    roots = jnp.sqrt(masses)
    weights = jnp.where(masses > 0, 1 / roots, 0)
    eigenvalues = stiffnesses * weights**2
    elastic, forbidden = (eigenvalues > 0) & ~modes.rigid, jnp.zeros(len(masses), bool)
    spectrum = WholeSpectrum(jnp.diag(weights), jnp.diag(roots), eigenvalues, elastic, forbidden)  # pyright: ignore
    D = ratio_matrix(M, K, ratios, spectrum) + dampers  # pyright: ignore[reportArgumentType]
    return transformed(ports, (M, D, K), rows, rows.T, modes.inverse @ jnp.asarray(basis.images))  # pyright: ignore


def _between(rows: Float[Array, "k n"], A: Matrix) -> Float[Array, "k k"]:
    """rows A rowsᵀ, a column at a time: each takes as much memory as a sparse A."""
    image = jax.checkpoint(lambda row: multiply(A, row[:, None])[:, 0])  # pyright: ignore
    return rows @ jax.lax.map(image, rows).T
