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
from .._sparse.lu import factorise
from .._structure.analyse import symmetric_matrices
from .._structure.digits import relative_rounding
from .._structure.eliminate import eliminated
from .._structure.mass import null_level
from .._structure.rigid import slowest_modes
from .._structure.scales import typical_eigenvalue
from .._structure.slow_group import slow_group
from .._systems.constraints import Constraints, Multipliers
from .._systems.modal_damping import ModalDamping
from .._systems.second_order import SecondOrderSystem
from .._systems.structure import SlowGroup
from .dense import all_modes
from .result import Modes
from .sparse import SparseModes
from .wanted import Wanted

_Shapes = Float[np.ndarray, "n k"]
_Eigenvalues = Float[np.ndarray, " k"]

_DENSE_UP_TO = 400  # DOFs; so few make a dense solve cheap, and it needs no search
_MILD_PENALTY = 1e6  # times the rest of its row, which no element's diagonal reaches
_NEAR = 100  # times the rounding, or the least gap, within which the analysis is asked
_ORDINARY_ONE_IN = 20  # rows, at least, for the ordinary ones to be a fair sample
_DENSE_FILL = 0.2  # the share of K's entries from which sparse factors save little
_SPARSE_ONE_IN = 8  # of all modes, beyond which Lanczos is expected to lose to a dense solve
_DENSE_BYTES = 80  # for each entry of K: some ten matrices in float64
_EDGE = 1.00001  # times the eigenvalue at a band's edge, so that a mode on it is counted
_MORE_MODES = 7  # to ask for at least: a free body's six, and the first elastic one
_NO_SHARE = 1e-16  # float64's rounding of the flexibility that a load's rigid part could have


class _Found(NamedTuple):
    eigenvalues: _Eigenvalues  # zero for rigid-body modes
    shapes: _Shapes
    rest: Callable[[_Shapes], np.ndarray]  # each load's flexibility in all other motions


def is_reciprocal(system: SecondOrderSystem) -> bool:
    """Whether M, D and K are symmetric, without the supports."""
    return len(symmetric_matrices(eliminated(system, free_vibration=True).system)) == 3


def structure_modes(system: SecondOrderSystem, wanted: Wanted) -> Modes:
    """With NumPy's arrays. Raises `NotDefinite` if the matrices are those of no structure."""
    free, constraints, _ = eliminated(system, free_vibration=True)
    if len(symmetric_matrices(free)) < 3:
        raise NotDefinite
    eigenvalues, shapes, rest = _find(free, wanted)
    constraints = constraints or Constraints.without(
        system.order, {Constraints.EMPTY: np.zeros(0, int)}
    )
    T, multipliers = constraints.T, constraints.rows(Constraints.MULTIPLIERS)
    hertz = np.sign(eigenvalues) * np.sqrt(abs(eigenvalues)) / (2 * np.pi)
    chosen = wanted.choose(hertz)

    def shares(ports: _Shapes | None) -> np.ndarray | None:
        if ports is None:
            return None
        loads = T.T @ ports.astype(float)
        parts = (shapes.T @ loads) ** 2 / np.where(eigenvalues == 0, np.inf, abs(eigenvalues))[
            :, None
        ]
        total = parts.sum(axis=0) + rest(loads)
        # A load that only accelerates a free body leaves nothing but rounding to share out.
        elastic = np.where(eigenvalues == 0, np.inf, abs(eigenvalues)).min(initial=np.inf)
        least = _NO_SHARE * np.sum((shapes[:, eigenvalues == 0].T @ loads) ** 2, axis=0) / elastic
        total = np.where(total > least, total, np.inf)
        return parts[chosen] / np.where(ports[multipliers].any(axis=0), np.nan, total)

    motion = np.asarray(T @ shapes[:, chosen])
    whole = motion + _reactions(system, constraints.multipliers, eigenvalues[chosen], motion)
    if len(chosen):
        whole *= np.sign(motion[abs(motion).argmax(axis=0), np.arange(len(chosen))])
    ratios = _damping_ratios(system, motion, 2 * np.pi * hertz[chosen])
    inputs = None if system.B is None else np.asarray(system.B)
    return Modes(hertz[chosen], whole, ratios, shares(inputs), shares(_sensed(system)))  # pyright: ignore


def _reactions(
    system: SecondOrderSystem,
    multipliers: Multipliers | None,
    eigenvalues: _Eigenvalues,
    motion: _Shapes,
) -> _Shapes:
    """The multipliers that make K x = ω² M x hold."""
    if multipliers is None or not motion.size:
        return 0 * motion
    M, K = (to_scipy(A)[multipliers.slaves].astype(float) for A in (system.M, system.K))
    levers = factorise(K @ multipliers.sums.T)
    return multipliers.sums.T @ levers.solve(eigenvalues * (M @ motion) - K @ motion)


def _find(system: SecondOrderSystem, wanted: Wanted) -> _Found:
    M, K = (sp.csr_array((A + A.T) / 2) for A in map(to_scipy, (system.M, system.K)))
    n, digits = system.order, system.digits
    if (M.diagonal() < 0).any() or (K.diagonal()[M.diagonal() == 0] <= 0).any():
        raise NotDefinite
    if not M.count_nonzero():
        return _Found(np.zeros(0), np.zeros((n, 0)), lambda loads: np.zeros(loads.shape[1]))
    # Powers of two free the matrices of their units, and round nothing.
    # Most rows may be held by penalties too mild to eliminate.
    ordinary = K.diagonal() <= _MILD_PENALTY * abs(K - sp.diags_array(K.diagonal())).sum(axis=1)
    sample = (
        A[ordinary][:, ordinary] if n / _ORDINARY_ONE_IN < ordinary.sum() < n else A for A in (M, K)
    )
    unit = np.ldexp(1.0, np.frexp(typical_eigenvalue(*sample))[1])
    sizes = abs(K.diagonal()).astype(float) + unit * M.diagonal()
    scales = np.ldexp(1.0, -(np.frexp(sizes)[1] // 2))[:, None]
    mass, stiffness = (sp.csr_array(A.astype(float) * scales * scales.T) for A in (M, K))
    mass *= unit

    def settled(eigenvalues: _Eigenvalues, shapes: _Shapes) -> _Eigenvalues:
        return (
            _slow_eigenvalues(system, M, K, unit * eigenvalues, unit**0.5 * scales * shapes) / unit
        )

    found = None
    if n > _DENSE_UP_TO and K.nnz < _DENSE_FILL * n * n:
        found = _lowest(mass, stiffness, relative_rounding(K, digits), wanted, unit, settled)
    if found is None:
        require_memory(
            _DENSE_BYTES * n * n, f"Finding all modes of {n} degrees of freedom", "Ask for fewer."
        )
        eigenvalues, shapes, massless = all_modes(
            mass.toarray(), stiffness.toarray(), null_level(M, digits)
        )
        eigenvalues = _with_slowest(eigenvalues, settled(eigenvalues, shapes))
        found = _Found(eigenvalues, shapes, lambda loads: np.sum((massless.T @ loads) ** 2, axis=0))
    order, rest = np.argsort(found.eigenvalues, kind="stable"), found.rest
    shapes = unit**0.5 * scales * found.shapes[:, order]
    return _Found(unit * found.eigenvalues[order], shapes, lambda loads: rest(scales * loads))


def _lowest(
    M: sp.csr_array,
    K: sp.csr_array,
    rounding: float,
    wanted: Wanted,
    unit: float,
    settled: Callable[[_Eigenvalues, _Shapes], _Eigenvalues],
) -> _Found | None:
    """Those asked for, and on to the first elastic one. None if a dense solve does better."""
    n, (low, high) = len(M.diagonal()), wanted.band or (0, np.inf)
    count = n if wanted.count is None else wanted.count
    if high == np.inf and _SPARSE_ONE_IN * count > n:
        return None
    search, slow = SparseModes(M, K, rounding), None

    def up_to(hertz: float) -> int:
        """Or a few more: rounding blurs the edge, and all that lies below the shift."""
        return search.count_below(max(_EDGE * (2 * np.pi * hertz) ** 2 / unit, search.shift))

    if low and wanted.count is not None:
        count += up_to(low)
    if high < np.inf:
        count = max(1, min(count, up_to(high)))
    while _SPARSE_ONE_IN * count <= n:
        eigenvalues, shapes = search.lowest(count)
        exhausted = len(eigenvalues) < count
        if slow is None and (exhausted or eigenvalues[-1] > search.shift):
            slow = settled(eigenvalues, shapes)
        if slow is not None and (exhausted or len(slow) < count):
            eigenvalues = _with_slowest(eigenvalues, slow)
            return _Found(eigenvalues, shapes, lambda loads, X=shapes: search.flexibility(loads, X))
        count = max(count + _MORE_MODES, 2 * count if slow is None else len(slow) + 1)
    return None


def _slow_eigenvalues(
    system: SecondOrderSystem,
    M: sp.csr_array,
    K: sp.csr_array,
    eigenvalues: _Eigenvalues,
    shapes: _Shapes,
) -> _Eigenvalues:
    """Those of the slow group, from the analysis, which is spared where they show no such group."""
    given = system.rigid_modes or 0
    nearest = np.argsort(abs(eigenvalues))[: given or 1]
    sizes = np.sum(abs(shapes[:, nearest]) * (abs(K) @ abs(shapes[:, nearest])), axis=0)
    explained = abs(eigenvalues[nearest]) <= _NEAR * relative_rounding(K, system.digits) * sizes
    slight = abs(eigenvalues[nearest]) <= _NEAR * null_level(K, None) * typical_eigenvalue(M, K)
    if (
        system.structure is None
        and not given
        and not (explained | slight).any()
        and (eigenvalues > 0).all()
    ):
        return np.zeros(0)
    slow = slow_group(system)
    if given and not (len(nearest) == given and explained.all()):
        if not slowest_modes(M, K, SlowGroup.of_rigid(given), system.digits).plausible:
            raise ModelError(
                f"rigid_modes is {given}, but not so many modes are near zero frequency. Leave "
                f"it out, or with the right number {COUNT_HINT}."
            )
    if slow.size == slow.rigid:
        return np.zeros(slow.rigid)
    values = np.linalg.eigvals(slowest_modes(M, K, slow, system.digits).stiffness).real
    return values[np.argsort(abs(values))]


def _with_slowest(eigenvalues: _Eigenvalues, slow: _Eigenvalues) -> _Eigenvalues:
    eigenvalues = eigenvalues.copy()
    eigenvalues[np.argsort(abs(eigenvalues))[: len(slow)]] = slow[: len(eigenvalues)]
    return eigenvalues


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
