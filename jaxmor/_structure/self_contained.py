"""Matrices that obey a system's ties by themselves, for its attributes and for other programs.

With P x = x for every x that obeys G, each matrix A becomes PᵀAP + GᵀαG. In the coordinates q and
g = G x that is the constrained structure beside oscillators μ g'' + δ g' + κ g = 0, which nothing
drives or sees. Each is as stiff as its slave, so adding it rounds nothing away. jaxmor's own
solvers eliminate them again.
"""

import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float

from .._jax import concrete, epsilon, with_values
from .._jax.matrices import Matrix, host_diagonal, to_device, to_scipy
from .._jax.products import added, congruent, thin_product
from .._systems.constraints import Constraints, Rows, unit_rows
from .._systems.damping_forms import damps_fast_modes, with_dampers_only, with_ratios_of
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.validation import OUTPUT_NAMES
from .damping import rayleigh_fit
from .penalties import least_gap

_ABOVE = 16  # times the largest Kᵢᵢ/Mᵢᵢ, so that they pass for no mode of the structure
_SPREAD = -0.375  # the power of eps beyond which a light node's Kᵢᵢ/Mᵢᵢ is no guide
_NEARLY_RAYLEIGH = {8: 1e-5, 4: 1e-4}  # by bytes: what a six-digit export or float32 sums leave


def self_contained(system: SecondOrderSystem, ties: Constraints, damped: bool) -> SecondOrderSystem:
    """D must be a matrix. Unless `damped`, it gains nothing for the oscillators."""
    n, slaves = system.order, ties.rows(Constraints.TIED)
    P = sp.csr_array(ties.T @ unit_rows(ties.masters, n))
    fields = {name: congruent(getattr(system, name), P) for name in "MDK"}
    mass, stiffness = _undamped(system.M, system.K, P, slaves)
    like = np.zeros(len(slaves), system.M.dtype)
    damping = (
        with_values(_damping, like, *fields.values(), mass, stiffness)
        if damped
        else to_device(like)
    )
    places = to_device(np.arange(len(slaves), dtype=np.int32)[:, None].repeat(2, axis=1))
    for name, own in zip("MDK", (mass, damping, stiffness), strict=True):
        diagonal = BCOO((own, places), shape=(len(slaves), len(slaves)))
        fields[name] = added(fields[name], congruent(diagonal, ties.G))
    if system.B is not None:
        fields["B"] = thin_product(P.T, system.B)
    for name in OUTPUT_NAMES:
        if (C := getattr(system, name)) is not None:
            fields[name] = thin_product(P.T, C, transposed=True)
    for name in ("X0", "V0"):
        if (initial := getattr(system, name)) is not None:
            fields[name] = ties.admissible(name, initial)
    return replace(system, **fields)


def obeying_its_ties(system: SecondOrderSystem) -> SecondOrderSystem:
    """For other programs. Matrices that were only lent a structure do not obey its ties yet."""
    if system.structure is None or (ties := system._ties) is None:
        return system
    tied = self_contained(with_dampers_only(system), ties, not damps_fast_modes(system.D))
    return replace(with_ratios_of(system, tied), _ties=ties)


def _undamped(M: Matrix, K: Matrix, P: sp.csr_array, slaves: Rows) -> tuple[Array, Array]:
    """μ and κ. A known M stays known under `jit`, or its null vectors could not be found."""
    like, fixed = np.zeros(len(slaves), M.dtype), None
    if (known := concrete(M)) is not None and concrete(K) is None:
        fixed = _own_sizes(_sizes(known), P, slaves) / _ABOVE

    def find(M: Matrix, K: Matrix) -> tuple[np.ndarray, np.ndarray]:
        masses, stiffnesses = _sizes(M), _sizes(K)
        eigenvalue = _ABOVE * _highest_ratio(masses, stiffnesses, P, K)
        if fixed is not None:
            return fixed, eigenvalue * fixed
        held = np.where(masses > 0, np.minimum(stiffnesses, eigenvalue * masses), stiffnesses)
        stiffness = _own_sizes(held, P, slaves)
        return stiffness / eigenvalue, stiffness

    mass, stiffness = with_values(find, (like, like), M, K)
    return mass if fixed is None else to_device(fixed.astype(M.dtype)), stiffness


def _damping(
    M: Matrix, D: Matrix, K: Matrix, mass: np.ndarray, stiffness: np.ndarray
) -> np.ndarray:
    """δ, with which Rayleigh damping stays Rayleigh's."""
    a, b = rayleigh_fit(to_scipy(M), to_scipy(D), to_scipy(K), _NEARLY_RAYLEIGH[mass.itemsize]) or (
        0,
        0,
    )
    damping = a * mass + b * stiffness
    return np.where(damping > 0, damping, np.sqrt(mass) * np.sqrt(stiffness))


def _sizes(A: Matrix) -> Float[np.ndarray, " n"]:
    return np.nan_to_num(abs(host_diagonal(A)), posinf=0)


def _highest_ratio(
    masses: np.ndarray, stiffnesses: np.ndarray, P: sp.csr_array, K: Matrix
) -> float:
    """Of Kᵢᵢ/Mᵢᵢ. Penalties and stray light nodes have no say in it."""
    gathered = P.power(2).T
    m, k = (np.append(sizes, gathered @ sizes) for sizes in (masses, stiffnesses))
    both = (m > 0) & (k > 0)
    ratios = k[both] / m[both] if both.any() else np.array([(k.max() or 1) / (m.max() or 1)])
    ratios = ratios[ratios <= least_gap(K) * ratios.min()]
    return float(min(ratios.max(), epsilon(K) ** _SPREAD * np.median(ratios)))


def _own_sizes(
    sizes: Float[np.ndarray, " n"], P: sp.csr_array, slaves: Rows
) -> Float[np.ndarray, " slaves"]:
    """Each slave's diagonal entry; if it has none, what its masters' come to in its units."""
    squares = P.power(2)
    gathered = squares.T @ sizes
    yielding = (squares @ (1 / np.where(gathered > 0, gathered, np.inf)))[slaves]
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    borrowed = 1 / np.where(yielding > 0, yielding, 1 / typical)
    return np.where(sizes[slaves] > 0, sizes[slaves], borrowed)
