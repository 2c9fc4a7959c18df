"""The oscillators that stand in for slaves: μ g'' + δ g' + κ g = 0 for each g in G x.

Nothing drives or sees them, so any stable ones would do. These are as stiff as their slaves, so
adding them rounds nothing away. They are faster than the structure, and pass for no mode of it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int

from ..._jax import concrete, epsilon, with_values
from ..._jax.matrices import Matrix, MatrixLike, to_device, to_scipy
from ..penalties import least_gap
from .elimination import Slaves

# κ/μ is this times a power of two, by which a slave is still known in a saved and loaded system.
_MARK = 0.7390851332151607
_ABOVE = 16  # times the largest Kᵢᵢ/Mᵢᵢ


class Idle(NamedTuple):
    mass: Float[Array, " slaves"]
    damping: Float[Array, " slaves"]
    stiffness: Float[Array, " slaves"]


def idle_oscillators(given: list[Matrix], projected: list[Matrix], slaves: Slaves) -> Idle:
    """From M, D and K before and after the projection. What can stay known under `jit` does."""
    M, _, K = given
    like = np.zeros(len(slaves.places), M.dtype)
    # A known M must stay known, or its null vectors could not be found.
    fixed = None
    if (known := concrete(M)) is not None and concrete(K) is None:
        fixed = _own_sizes(_diagonal(known), slaves) / _ABOVE

    def undamped(M: Matrix, K: Matrix) -> tuple[np.ndarray, np.ndarray]:
        masses, stiffnesses = _diagonal(M), _diagonal(K)
        square = _idle_square(masses, stiffnesses, slaves, K)
        if fixed is not None:
            return fixed, square * fixed
        held = np.where(masses > 0, np.minimum(stiffnesses, square * masses), stiffnesses)
        stiffness = _own_sizes(held, slaves)
        return stiffness / square, stiffness

    def damped(M: Matrix, D: Matrix, K: Matrix, mass: np.ndarray, stiffness: np.ndarray) -> object:
        slack = 1e-5 if like.itemsize == 8 else 1e-4
        a, b = _proportions(to_scipy(M), to_scipy(D), to_scipy(K), slack)
        damping = a * mass + b * stiffness
        return np.where(damping > 0, damping, np.sqrt(mass) * np.sqrt(stiffness))

    mass, stiffness = with_values(undamped, (like, like), M, K)
    mass = mass if fixed is None else to_device(fixed.astype(M.dtype))
    return Idle(mass, with_values(damped, like, *projected, mass, stiffness), stiffness)


def marked_slaves(M: sp.csr_array, K: sp.csr_array) -> Int[np.ndarray, " slaves"]:
    """The unknowns that are idle oscillators already. Their rows of M are multiples of G's."""
    eps = np.finfo(M.dtype).eps
    with np.errstate(all="ignore"):
        squares = K.diagonal().astype(float) / M.diagonal()
        places = np.flatnonzero(abs(np.frexp(squares)[0] - _MARK) <= 4 * eps)
    gaps = abs(K[places] - sp.diags_array(squares[places]) @ M[places]).sum(axis=1)
    return places[gaps <= 16 * eps * abs(K[places]).sum(axis=1)]


def _diagonal(A: MatrixLike) -> Float[np.ndarray, " n"]:
    return np.nan_to_num(abs(to_scipy(A).diagonal()).astype(float), posinf=0)


def _idle_square(masses: np.ndarray, stiffnesses: np.ndarray, slaves: Slaves, K: Matrix) -> float:
    """Their squared frequency. Penalties and stray light nodes have no say in it."""
    gathered = slaves.T.power(2).T
    m, k = (np.append(sizes, gathered @ sizes) for sizes in (masses, stiffnesses))
    both = (m > 0) & (k > 0)
    squares = k[both] / m[both] if both.any() else np.array([(k.max() or 1) / (m.max() or 1)])
    squares = squares[squares <= least_gap(K) * squares.min()]
    highest = min(squares.max(), epsilon(K) ** -0.375 * np.median(squares))
    return float(np.ldexp(_MARK, np.frexp(_ABOVE * highest)[1] + 1))


def _own_sizes(sizes: Float[np.ndarray, " n"], slaves: Slaves) -> Float[np.ndarray, " slaves"]:
    """Each slave's diagonal entry; if it has none, what its masters' come to in its units."""
    squares = slaves.T.power(2)
    gathered = squares.T @ sizes
    yielding = (squares @ (1 / np.where(gathered > 0, gathered, np.inf)))[slaves.places]
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    borrowed = 1 / np.where(yielding > 0, yielding, 1 / typical)
    return np.where(sizes[slaves.places] > 0, sizes[slaves.places], borrowed)


def _proportions(M: sp.csr_array, D: sp.csr_array, K: sp.csr_array, slack: float) -> np.ndarray:
    """a and b if D = a M + b K, and else zeros."""
    masses, stiffnesses = _diagonal(M), _diagonal(K)
    both = (masses > 0) & (stiffnesses > 0)
    sizes = stiffnesses + masses * (
        np.median(stiffnesses[both] / masses[both]) if both.any() else 1
    )
    scales = 1 / np.sqrt(np.where(sizes > 0, sizes, np.inf))[:, None]
    probes = scales * np.random.default_rng(0).standard_normal((len(sizes), 3))
    images = np.stack([(scales * (A @ probes)).ravel() for A in (M, K, D)], axis=1)
    if not np.isfinite(images).all():
        return np.zeros(2)
    norms = np.linalg.norm(images, axis=0)
    norms[norms == 0] = 1
    images /= norms
    fit = np.linalg.lstsq(images[:, :2], images[:, 2], rcond=1e-10)[0]
    fits = np.linalg.norm(images[:, :2] @ fit - images[:, 2]) <= slack
    return fits * fit * norms[2] / norms[:2]
