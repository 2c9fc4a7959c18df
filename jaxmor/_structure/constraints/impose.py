"""The system under G x = 0, in its own n unknowns.

With x = T x for every x that obeys G, each matrix A becomes TᵀAT + GᵀαG. In the unknowns of the
masters and g = G x, that is the constrained structure beside idle oscillators that keep g at zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float

from ..._errors import ModelError
from ..._jax import concrete, is_traced, raise_if
from ..._jax.matrices import Matrix, as_matrix, to_device, to_scipy
from ..._systems.second_order import SecondOrderSystem, replace
from ..._systems.validation import OUTPUT_NAMES
from ..digits import written_digits
from ..rigid import rigid_count
from .elimination import Slaves, coefficient_rounding, find_slaves
from .idle import Idle, idle_oscillators
from .products import added, sandwich, times_traced

_SLACK = 1e-5  # of a constraint's terms, by which a start may miss it: six digits do


class Imposed(NamedTuple):
    system: SecondOrderSystem
    slaves: Slaves
    idle: Idle


def impose(system: SecondOrderSystem, blocks: list[sp.csr_array], damped: bool = True) -> Imposed:
    """Under all the rows of `blocks`, each of which may have been rounded in its own way.

    D must be a matrix. Unless `damped`, it gains nothing for the idle oscillators.
    """
    G, rounding = (
        sp.csr_array(sp.vstack(parts, format="csr", dtype=float))
        for parts in (blocks, list(map(coefficient_rounding, blocks)))
    )
    slaves = find_slaves(G, rounding, _units(system))
    T, given = slaves.T, [system.M, system.D, system.K]
    if not len(slaves.places):
        return Imposed(replace(system), slaves, Idle(*3 * [to_device(np.zeros(0))]))
    projected = [sandwich(T.T, A, T) for A in given]
    idle, fields = idle_oscillators(given, projected, slaves), {}
    if not damped:
        idle = idle._replace(damping=to_device(np.zeros(len(slaves.places), system.M.dtype)))
    places = to_device(np.arange(len(slaves.places), dtype=np.int32)[:, None].repeat(2, axis=1))
    for name, A, own in zip("MDK", projected, idle, strict=True):
        diagonal = BCOO((own, places), shape=(len(own), len(own)))
        fields[name] = _as_symmetric(
            added(A, sandwich(slaves.G.T, diagonal, slaves.G)), name, system
        )
    if system.B is not None:
        fields["B"] = _times(T.T, system.B)
    for name in OUTPUT_NAMES:
        if (C := getattr(system, name)) is not None:
            fields[name] = _times(T.T, C, transposed=True)
    for name in ("X0", "V0"):
        fields[name] = admissible(name, getattr(system, name), slaves)
    result = replace(system, **fields)
    if system.rigid_modes is None:
        result = replace(result, rigid_modes=_count_in_export(system.K, result))
    return Imposed(result, slaves, idle)


def admissible(name: str, start: Array | None, slaves: Slaves) -> Array | None:
    """X0 or V0, checked, and then without what rounding leaves of G X0."""
    if start is None:
        return None
    error = ModelError(
        f"{name} breaks the constraints: G {name} must be zero. Move tied unknowns together, and "
        "leave held ones at zero."
    )
    known = concrete(start)
    values, library = (start, jnp) if known is None else (np.asarray(known), np)
    sizes = abs(values)
    gaps, terms = map(library.asarray, (_times(slaves.G, values), _times(abs(slaves.G), sizes)))
    # A solve leaves some rounding on a held unknown too.
    noise = 4096 * np.finfo(float).eps if start.dtype == float else 1e-6
    broken = abs(gaps) > _SLACK * terms + noise * sizes.max(axis=0)
    return raise_if(_times(slaves.T, start), broken, error)


def _times(A: sp.sparray, thin: Array | np.ndarray, transposed: bool = False) -> Array:
    """A @ thin, or thin @ Aᵀ."""
    if is_traced(thin):
        return times_traced(A, thin.T).T if transposed else times_traced(A, thin)
    values = np.asarray(thin)
    product = (sp.csr_array(A) @ values.T).T if transposed else sp.csr_array(A) @ values
    return to_device(product.astype(values.dtype))


def _units(system: SecondOrderSystem) -> Float[np.ndarray, " n"]:
    """Powers of two that make slaves of soft unknowns first, and of penalised ones last."""
    known = concrete(system.K)
    sizes = np.zeros(system.order) if known is None else abs(to_scipy(known).diagonal())
    usable = (sizes > 0) & np.isfinite(sizes)
    sizes = np.where(usable, sizes, sizes[usable].min() if usable.any() else 1).astype(float)
    return np.ldexp(1.0, -(np.frexp(sizes)[1] // 2))


def _as_symmetric(A: Matrix, name: str, system: SecondOrderSystem) -> Matrix:
    """Exactly symmetric if the system's own matrix is: sums in another order round differently."""
    if is_traced(A) or ((given := to_scipy(getattr(system, name))) != given.T).sum():
        return A
    mean = (to_scipy(A) + to_scipy(A).T) / 2
    return as_matrix(name, mean if isinstance(A, BCOO) else mean.toarray(), A.dtype)


def _count_in_export(given: Matrix, result: SecondOrderSystem) -> int | None:
    """The rigid-body modes, if the sums hide the digits by which they would be judged later."""
    if (known := concrete((given, result.M, result.K))) is None:
        return None
    given_K, M, K = map(to_scipy, known)
    digits = written_digits(given_K)
    if digits is None or digits == written_digits(K):
        return None
    K.eliminate_zeros()
    unit = 10 ** (np.floor(np.log10(abs(K.data))) + 1 - digits)
    K.data = np.round(K.data / unit) * unit
    return rigid_count(M, K) or None
