"""Finds the modes that lie far below the rest, and which of them are rigid. On the host.

Whether such a mode is rounding or a soft mount cannot be read from K, so both are kept exactly. Its
stiffness is removed only if rounding explains it, or if its group holds a negative eigenvalue.
"""

import contextlib
import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from jaxtyping import Float

from .._errors import COUNT_HINT, ModelError
from .._jax import concrete
from .._jax.matrices import Matrix, to_scipy
from .._jax.remembered import remembered
from .._sparse.lu import Factors, Solve, factorise, solver_for
from .._systems.band import Band
from .._systems.modal_damping import ModalDamping
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.structure import SlowGroup
from .damping import damping_kind
from .digits import FEWEST_DIGITS, entry_rounding, likely_rounding, relative_rounding
from .mass import null_level
from .rigid import (
    LEAST_GAP,
    NEAR_THE_SHIFT,
    InverseIteration,
    Shapes,
    chained_modes,
    exact_image,
    mass_orthonormal,
)
from .scales import mass_units, scaled_matrix

# Gaps are quotients of eigenvalues. A cantilever's first two are 39 apart.
_CLEAR_GAP = 1e3  # below it, the rounding that explains a mode has moved the next one too
_FAR = 1e4  # a mode of a hundredth of the next one's frequency owns nearly all of a norm
# Nearer to the rest, a negative eigenvalue that no export's rounding explains is a buckling's.
_NEGATIVE_GAP = 1e6
_EXTREME = 1e8  # no mount is that soft, and the rest would lose half its digits beside it
_ALIKE = 1e3  # how far the eigenvalues scatter that one source of rounding gives
_AT_REST = 4e-3  # as an eigenvalue 0.01 Hz: below any structure's modes, and above their rounding
_MOST_SOFT = 6  # the motions of one body on its mounts
_NEARLY = 4  # times the worst rounding: a bound on it is one for the modes' mixtures only so far
_EPS = float(np.finfo(float).eps)
_QUICK_STEPS = 3  # across a gap of `_FAR` they leave 1e-12 of the faster modes


def slow_group(system: SecondOrderSystem, factors: "StiffnessFactors | None" = None) -> SlowGroup:
    """Of a system with no constraints: its structure's, the count given, or the one found.

    It is empty if M or K is traced and nothing was said. `factors` keeps K's, if they are needed.
    """
    if system.structure is not None:
        return system.structure._slow
    if system.rigid_modes is not None:
        return SlowGroup.of_rigid(system.rigid_modes)
    known = concrete((system.M, system.K))
    if known is None or not system.order:
        return SlowGroup()
    found = _found_for(*known, system.digits)
    if not found:
        M, K = map(to_scipy, known)
        found.append(find_slow_group(M, K, system.digits, factors))
    return found[0]


def modes_to_keep(
    system: SecondOrderSystem, found: SlowGroup, keep_unstable: bool, room: float, band: Band | None
) -> SlowGroup:
    """What a model of fewer than `room` coordinates keeps of the group."""
    if keep_unstable and found.explained < found.rigid:  # a negative eigenvalue is then no sign
        return found._replace(rigid=found.explained)
    below_band = (
        band is not None
        and 0 < abs(np.append(found.frequencies_hz[: found.size], 0)).max() < band[0]
    )
    if found.size == found.rigid or (below_band and not found.extreme):
        return found._replace(size=found.rigid)
    # A damper that couples a kept mode to the rest takes a second coordinate for it. Unless the
    # gap leaves no choice, half the room must remain for the rest.
    if (2 if found.extreme else 4) * found.size <= room:
        return found
    D = system.D.dampers if isinstance(system.D, ModalDamping) else system.D
    if system.structure is not None:
        uncoupled = system.structure.damping in ("ratio", "Rayleigh")
    else:
        known = concrete(replace(system, B=None, C=None, Cv=None, Ca=None, X0=None, V0=None))
        uncoupled = D is None or (known is not None and damping_kind(known) == "Rayleigh")
    return found if uncoupled and found.size < room else found._replace(size=found.rigid)


def rigid_count(system: SecondOrderSystem) -> int | None:
    """None if it must wait for the values of a traced M or K."""
    unknown = system.structure is None and system.rigid_modes is None
    return None if unknown and concrete((system.M, system.K)) is None else slow_group(system).rigid


@remembered
def _found_for(M: Matrix, K: Matrix, digits: int | None) -> list[SlowGroup]:
    return []


class StiffnessFactors:
    """Hands K's factors from the analysis to the solver that follows, which may free them."""

    def __init__(self) -> None:
        self.held: list[Factors] = []


def find_slow_group(
    M: sp.csr_array, K: sp.csr_array, digits: int | None, factors: StiffnessFactors | None = None
) -> SlowGroup:
    """Asks where the digits cannot tell."""
    used = abs(M).sum(axis=1) + abs(K).sum(axis=1) > 0
    if not used.all():  # a dashpot's own node
        M, K, factors = M[used][:, used], K[used][:, used], None
    if not K.count_nonzero():
        return SlowGroup.of_rigid(int(used.sum()))
    if not (M.count_nonzero() and np.isfinite(M.data).all() and np.isfinite(K.data).all()):
        return SlowGroup()
    if (
        _is_plainly_supported(M, K, digits, factors)
        or (iteration := InverseIteration.of(M, K)) is None
    ):
        return SlowGroup()
    if chained := chained_modes(M, K, iteration):
        return SlowGroup.of_rigid(chained)
    return _classified(_Lowest.of(M, K, digits, iteration), M, K, digits)


def _is_plainly_supported(
    M: sp.csr_array, K: sp.csr_array, digits: int | None, kept: StiffnessFactors | None
) -> bool:
    """Whether the lowest mode is positive beyond doubt, with no wide gap above it."""
    units = mass_units(M, K)
    ones = np.ones(len(units))
    mass, stiffness = (scaled_matrix(sp.csr_array(A, dtype=float), ones, units) for A in (M, K))
    try:
        if kept is None:
            solve = solver_for(stiffness)
        else:
            kept.held[:] = [factors := factorise(stiffness)]
            solve: Solve = lambda forces, _: factors.solve(forces)  # noqa: E731
    except RuntimeError:
        return False
    vectors = np.random.default_rng(0).standard_normal(
        (len(units), min(len(units), _MOST_SOFT + 2))
    )
    triangle = vectors
    with np.errstate(all="ignore"):
        for _ in range(_QUICK_STEPS):
            vectors, triangle = np.linalg.qr(solve(mass @ vectors, False))
        flexibilities, first = abs(np.diagonal(triangle)), vectors[:, 0]
        rounding = relative_rounding(K, digits) * (abs(first) @ (abs(stiffness) @ abs(first)))
        value = first @ (stiffness @ first) * np.sign(first @ (mass @ first))
    # These are estimates, so a tenth of the gap must do.
    return bool(
        value > _NEARLY**2 * rounding and (flexibilities[1:] * _FAR / 10 > flexibilities[:-1]).all()
    )


class _Lowest(NamedTuple):
    """The slowest modes, by their eigenvalues' sizes."""

    right: Float[np.ndarray, "n k"]
    left: Float[np.ndarray, "n k"]
    masses: Float[np.ndarray, " k"]
    values: Float[np.ndarray, " k"]  # Rayleigh's quotients
    sizes: Float[np.ndarray, " k"]  # infinite for a massless motion
    worst: Float[np.ndarray, " k"]  # what rounding could do to each, or to a slower one

    @classmethod
    def of(
        cls, M: sp.csr_array, K: sp.csr_array, digits: int | None, iteration: InverseIteration
    ) -> "_Lowest":
        """All that could be rigid, and enough beyond them to show a slow group."""
        n, rounding, shift = len(M.diagonal()), entry_rounding(K, digits), iteration.shift
        beyond = _MOST_SOFT + 2
        width = 6 + beyond
        while True:
            right, left, sizes = iteration.slowest(min(width, n))
            sizes[(heavy := _mass_rank(M, left, right, digits)) :] = np.inf
            if iteration.symmetric:
                # Schur vectors avoid a stiff link, and so would miss its rounding. Modes do not.
                schur = right[:, :heavy]
                with contextlib.suppress(la.LinAlgError, ValueError):
                    modes = mass_orthonormal(schur, schur.T @ (M @ schur))
                    right[:, :heavy] = left[:, :heavy] = modes
            masses = np.sum(left * (M @ right), axis=0)
            with np.errstate(all="ignore"):
                values = np.sum(left * exact_image(K, right), axis=0) / masses
                worst = np.sum(abs(left) * (rounding @ abs(right)), axis=0) / abs(masses)
            # A cluster's vectors are mixtures, so any of its members may lend its rounding.
            worst = np.fmax.accumulate(np.where(sizes < np.inf, worst, 0))
            slight = sizes <= NEAR_THE_SHIFT * shift  # where the iteration tells only the shift
            sizes = np.where(slight, np.fmin(abs(values), sizes), sizes)
            if (
                np.cumprod(slight | (sizes <= _NEARLY * worst)).sum() + beyond <= width
                or width >= n
            ):
                return cls(right, left, masses, values, sizes, worst)
            width *= 2


def _mass_rank(M: sp.csr_array, left: Shapes, right: Shapes, digits: int | None) -> int:
    """Once the vectors span all motions with mass, the iteration gives further ones only noise."""
    sizes = np.sqrt(np.sum(abs(left) * (abs(M) @ abs(right)), axis=0))
    sizes[sizes == 0] = np.inf
    values = np.linalg.svdvals(left.T @ (M @ right) / sizes / sizes[:, None])
    return int(np.sum(values > null_level(M, digits)))


def _classified(lowest: _Lowest, M: sp.csr_array, K: sp.csr_array, digits: int | None) -> SlowGroup:
    right, left, masses, values, sizes, worst = lowest
    with np.errstate(all="ignore"):
        gaps = sizes[1:] / np.maximum.accumulate(sizes)[:-1]  # gaps[c - 1] is above the first c

    mass, stiffness = left.T @ (M @ right), left.T @ exact_image(K, right)

    def eigenvalues(count: int) -> Float[np.ndarray, " count"]:
        pencil = stiffness[:count, :count], mass[:count, :count]
        found = np.asarray(la.eigvals(*pencil) if count else ())
        return np.copysign(abs(found), np.real(found))[np.argsort(abs(found))]

    @functools.cache
    def likely(index: int) -> float:
        return likely_rounding(K, digits, left[:, index], right[:, index]) / abs(masses[index])

    rigid = explained = 0
    own_masses = M.diagonal()
    heavy = np.count_nonzero(own_masses)
    fastest = abs(K.diagonal() / np.where(own_masses, own_masses, np.inf)).max()
    coarsest = relative_rounding(K, FEWEST_DIGITS) / relative_rounding(K, digits)
    cuts = (np.flatnonzero(gaps >= LEAST_GAP) + 1).tolist()
    for below, count in zip([0, *cuts], cuts, strict=False):
        group, above = eigenvalues(count), sizes[count]
        top, gap = abs(group).max(), gaps[count - 1]
        # Modal coordinates have the rounding of their solver. But if the fast modes are the few,
        # the model is merely stiff, and only the rounding of these shapes counts.
        floor = (_NEARLY * _EPS) ** (1 if 2 * count < heavy else 2) * above if above < np.inf else 0
        if np.inf > gap >= _EXTREME and top < _AT_REST:  # that of a projection's fastest mode
            floor = max(floor, _NEARLY * _EPS * fastest)
        bound = _NEARLY * worst[count - 1]
        # A negative eigenvalue speaks for its neighbours, and not for a mount beyond a gap.
        negative = (group[below:] < 0).any() or (gap >= _EXTREME and -group.min() * _ALIKE > top)
        widest = max(
            (gaps[c - 1] for c in cuts if 0 <= c - count <= _MOST_SOFT and gaps[c - 1] < np.inf),
            default=0,
        )
        if top <= floor + bound and (negative or top <= floor + max(map(likely, range(count)))):
            rigid = explained = count
        elif negative and widest >= (_FAR if top <= bound * coarsest else _NEGATIVE_GAP):
            rigid = count

    # Where the fast modes are the few, the model is merely stiff, unless the others hardly move.
    elastic = heavy - rigid
    soft = [
        c
        for c in cuts
        if np.inf > gaps[c - 1] >= _FAR
        and 0 < c - rigid <= _MOST_SOFT
        and (2 * (c - rigid) < elastic or (gaps[c - 1] >= _EXTREME and sizes[:c].max() < _AT_REST))
    ]
    size = max([rigid, *soft])
    above = eigenvalues(int(np.sum(sizes < np.inf)))[size : size + _MOST_SOFT]
    found = np.append(eigenvalues(size), above)
    hertz = np.sign(found) * abs(found) ** 0.5 / (2 * np.pi)
    extreme = bool(size and gaps[size - 1] >= _EXTREME)
    group = SlowGroup(size, rigid, explained, extreme, tuple(hertz.tolist()))
    unclear = rigid and rigid == size and gaps[rigid - 1] < _CLEAR_GAP
    if unclear or (digits is not None and not size and sizes[0] <= likely(0)):
        cause = "K's rounding" if digits is None else f"K's rounding to {digits} digits"
        raise ModelError(
            f"The data cannot tell which modes are rigid: {cause} explains the stiffness of the "
            f"slowest, but no wide gap sets them apart. The lowest frequencies are "
            f"{group.in_hertz()}. Export more digits, or say how many are, 0 if none: {COUNT_HINT}."
        )
    return group
