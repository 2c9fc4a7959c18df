"""The undamped modes of a system with symmetric matrices, on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from .._dynamics.eigenproblem import NotDefinite
from .._errors import COUNT_HINT, ModelError
from .._jax import require_memory
from .._jax.matrices import to_scipy
from .._structure.digits import relative_rounding
from .._structure.mass import null_level
from .._structure.rigid import rigid_body_modes, rigid_count, typical_square
from .._systems.modal_damping import ModalDamping
from .._systems.second_order import SecondOrderSystem
from .dense import all_modes
from .result import Modes
from .sparse import SparseModes
from .unknowns import movable, stands_alone, with_reactions
from .wanted import Wanted

_Shapes = Float[np.ndarray, "n k"]
_Squares = Float[np.ndarray, " k"]

_DENSE_UP_TO = 400  # unknowns
_SYMMETRIC = 1e-8  # exports round their entries, so about half the digits must do


class _Found(NamedTuple):
    squares: _Squares  # zero for rigid-body modes
    shapes: _Shapes
    rest: Callable[[_Shapes], np.ndarray]  # each load's flexibility in all other motions


def is_reciprocal(system: SecondOrderSystem) -> bool:
    """Whether M, D and K are symmetric, whatever the units of the unknowns."""
    D = system.D.dampers if isinstance(system.D, ModalDamping) else system.D
    return all(_is_symmetric(to_scipy(A)) for A in (system.M, D, system.K) if A is not None)


def _is_symmetric(A: sp.csr_array) -> bool:
    gaps, roots = sp.coo_array(A - A.T), np.sqrt(abs(A.diagonal()))
    if not gaps.nnz:
        return True
    sizes = roots[gaps.row] * roots[gaps.col] + abs(A[gaps.row, gaps.col])
    # An export of both triangles may round an entry up and its mirror image down.
    slack = max(_SYMMETRIC, 64 * np.finfo(A.dtype).eps, 4 * relative_rounding(A))
    return bool((abs(gaps.data) <= slack * sizes).all())


def structure_modes(system: SecondOrderSystem, wanted: Wanted) -> Modes:
    """With NumPy's arrays. Raises `NotDefinite` if the matrices are those of no structure."""
    M, K = (sp.csr_array((A + A.T) / 2) for A in map(to_scipy, (system.M, system.K)))
    unknowns = movable(M, K)
    squares, shapes, rest = _find(unknowns.M, unknowns.K, system.rigid_modes, wanted)
    hertz = np.sign(squares) * np.sqrt(abs(squares)) / (2 * np.pi)
    chosen = wanted.choose(hertz)

    def shares(ports: _Shapes | None) -> np.ndarray | None:
        if ports is None:
            return None
        loads = unknowns.T.T @ ports.astype(float)
        parts = (shapes.T @ loads) ** 2 / np.where(squares == 0, np.inf, abs(squares))[:, None]
        total = parts.sum(axis=0) + rest(loads)
        # A load that only accelerates a free body leaves nothing but rounding to share out.
        elastic = np.where(squares == 0, np.inf, abs(squares)).min(initial=np.inf)
        least = 1e-16 * np.sum((shapes[:, squares == 0].T @ loads) ** 2, axis=0) / elastic
        total = np.where(total > least, total, np.inf)
        return parts[chosen] / np.where(ports[unknowns.multipliers].any(axis=0), np.nan, total)

    whole = with_reactions(unknowns, M, K, squares[chosen], shapes[:, chosen])
    motion = np.asarray(unknowns.T @ shapes[:, chosen])
    if len(chosen):
        whole *= np.sign(motion[abs(motion).argmax(axis=0), np.arange(len(chosen))])
    ratios = _damping_ratios(system, motion, 2 * np.pi * hertz[chosen])
    inputs = None if system.B is None else np.asarray(system.B)
    return Modes(hertz[chosen], whole, ratios, shares(inputs), shares(_sensed(system)))  # pyright: ignore


def _find(M: sp.csr_array, K: sp.csr_array, rigid: int | None, wanted: Wanted) -> _Found:
    n = len(M.diagonal())
    if (M.diagonal() < 0).any() or (K.diagonal()[M.diagonal() == 0] <= 0).any():
        raise NotDefinite
    if not M.count_nonzero():
        return _Found(np.zeros(0), np.zeros((n, 0)), lambda loads: np.zeros(loads.shape[1]))
    # Powers of two free the matrices of their units, and round nothing.
    ordinary = ~stands_alone(K, 1e6)  # most unknowns may be held by mild penalties
    sample = (A[ordinary][:, ordinary] if n / 20 < ordinary.sum() < n else A for A in (M, K))
    unit = np.ldexp(1.0, np.frexp(typical_square(*sample))[1])
    sizes = abs(K.diagonal()).astype(float) + unit * M.diagonal()
    scales = np.ldexp(1.0, -(np.frexp(sizes)[1] // 2))[:, None]
    mass, stiffness = (sp.csr_array(A.astype(float) * scales * scales.T) for A in (M, K))
    mass *= unit

    def settled(squares: _Squares, shapes: _Shapes) -> int:
        return _rigid(M, K, rigid, unit * squares, unit**0.5 * scales * shapes)

    found = None
    if n > _DENSE_UP_TO and K.nnz < 0.2 * n * n:
        found = _lowest(mass, stiffness, relative_rounding(K), wanted, unit, settled)
    if found is None:
        require_memory(80 * n * n, f"Finding all modes of {n} unknowns", "Ask for fewer.")
        squares, shapes, massless = all_modes(mass.toarray(), stiffness.toarray(), null_level(M))
        squares = _zeroed(squares, settled(squares, shapes))
        found = _Found(squares, shapes, lambda loads: np.sum((massless.T @ loads) ** 2, axis=0))
    order, rest = np.argsort(found.squares, kind="stable"), found.rest
    shapes = unit**0.5 * scales * found.shapes[:, order]
    return _Found(unit * found.squares[order], shapes, lambda loads: rest(scales * loads))


def _lowest(
    M: sp.csr_array,
    K: sp.csr_array,
    rounding: float,
    wanted: Wanted,
    unit: float,
    settled: Callable[[_Squares, _Shapes], int],
) -> _Found | None:
    """Those asked for, and on to the first elastic one. None if a dense solve does better."""
    n, (low, high) = len(M.diagonal()), wanted.band or (0, np.inf)
    count = n if wanted.count is None else wanted.count
    if high == np.inf and 8 * count > n:
        return None
    search, rigid = SparseModes(M, K, rounding), None

    def up_to(hertz: float) -> int:
        """Or a few more: rounding blurs the edge, and all that lies below the shift."""
        return search.count_below(max(1.00001 * (2 * np.pi * hertz) ** 2 / unit, search.shift))

    if low and wanted.count is not None:
        count += up_to(low)
    if high < np.inf:
        count = max(1, min(count, up_to(high)))
    while 8 * count <= n:
        squares, shapes = search.lowest(count)
        exhausted = len(squares) < count
        if rigid is None and (exhausted or squares[-1] > search.shift):
            rigid = settled(squares, shapes)
        if rigid is not None and (exhausted or rigid < count):
            squares = _zeroed(squares, rigid)
            return _Found(squares, shapes, lambda loads, X=shapes: search.flexibility(loads, X))
        count = max(count + 7, 2 * count if rigid is None else rigid + 1)
    return None


def _rigid(
    M: sp.csr_array, K: sp.csr_array, given: int | None, squares: _Squares, shapes: _Shapes
) -> int:
    """The count that the rest of jaxmor takes. Its search is spared where the answer is plain."""
    nearest = np.argsort(abs(squares))[: given or 1]
    sizes = np.sum(abs(shapes[:, nearest]) * (abs(K) @ abs(shapes[:, nearest])), axis=0)
    doubtful = abs(squares[nearest]) <= 100 * relative_rounding(K) * sizes
    if given is None:
        slight = abs(squares[nearest]) <= 1e-11 * typical_square(M, K)
        return rigid_count(M, K) if (doubtful | slight).any() else 0
    if given and not (len(nearest) == given and doubtful.all()):
        if given > len(M.diagonal()) or not rigid_body_modes(M, K, given).plausible:
            raise ModelError(
                f"rigid_modes is {given}, but not so many modes are near zero frequency. Leave "
                f"it out, or with the right number {COUNT_HINT}."
            )
    return given


def _zeroed(squares: _Squares, rigid: int) -> _Squares:
    return np.where(np.argsort(np.argsort(abs(squares))) < rigid, 0.0, squares)


def _damping_ratios(system: SecondOrderSystem, shapes: _Shapes, omega: np.ndarray) -> np.ndarray:
    D, swings, ratios = system.D, omega > 0, np.zeros(len(omega))
    if isinstance(D, ModalDamping):
        D, ratios = D.dampers, D.ratios(abs(omega))
    if D is not None:
        D = to_scipy(D)
        ratios = ratios + np.sum(shapes * (D @ shapes), axis=0) / np.where(swings, 2 * omega, 1)
    return np.where(swings, ratios, 0)


def _sensed(system: SecondOrderSystem) -> _Shapes | None:
    """For each output the motion that it measures: its first row of C, Cv and Ca that has one."""
    rows = None
    for C in (system.Ca, system.Cv, system.C):
        if C is not None:
            C = np.asarray(C)
            rows = C if rows is None else np.where(C.any(axis=1, keepdims=True), C, rows)
    return None if rows is None else rows.T
