"""The rounds in which the basis grows until the transfer functions settle."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ..._errors import ArgumentError, SolverError
from ..._jax import require_memory
from ..._sparse.lu import Factors
from ..._structure.penalties import loaded_penalty
from ..._structure.slow_group import StiffnessFactors
from ..._systems.defects import Defect, refusal
from ..._systems.second_order import SecondOrderSystem
from ..._systems.structure import SlowGroup
from .admissibility import refuse_nondecaying_motion
from .any_start import InitialLoads
from .basis import Basis
from .estimate import Change, compare
from .goal import Goal
from .limits import factors_at, far_shift, find_limits
from .residual_sequence import ResidualSequence
from .scaled_pencil import ScaledPencil
from .scales import Scales, find_scales
from .sequences import GeneralSequence, ModalSequence
from .shifts import Shifts
from .stability import MOST_POLES_CHECKED, UNKNOWN_STABILITY, is_proven_stable
from .surrogate import PortRows, Surrogate

# Sizes are multiples of this, so that code compiled for one compressed system fits the next.
_GRAIN = 16
# A round's growth: far from the answer, on the way, and when it only has to confirm.
_FAR, _STEADY, _NEAR = 0.5, 0.25, 0.125
# A norm and its gradient come with no error beside them, and are off by a few times this.
_MOST_STORED_SHARE = 0.01
_PENALTY_DIGITS = 0.75  # the share that a penalty may take, which leaves the structure a quarter
# Under a penalty, rounding is a failure beyond both: a multiple of tol, and a share of the norm.
_SWAMPED_MARGIN, _SWAMPED_SHARE = 2, 1e-4

# The stopping rule is empirical. A rate is one round's change over that of the round before.
_SLOWEST_RATE = 0.9  # assumed at first and at worst, so the changes to come are at most 9 more
_STALLED_RATE = 0.5  # above it, a change that rounding explains has stopped shrinking
_NO_CHANGE = 1e-30  # in the place of zero, to divide by
_FAST_RATE, _NEAR_EXCESS = 0.02, 10  # so fast, and then so few times tol, a short round will do
_FAR_CHANGE = 0.03  # of the norm: above it the answer is still far, and rounds are long
_LEAST_STEPS = 4  # of each sequence in a round, or its change would say little
# The share of all motions from which to take them all: when far from the answer, and otherwise.
_FAR_FILL, _FILL = 0.55, 0.9
# A pace is judged only from so many rounds, so many grains of vectors, and so many times tol.
_CRAWL_ROUNDS, _CRAWL_GRAINS, _CRAWL_EXCESS = 3, 4, 100

# The basis is turned while cancellation exceeds this, or tol if that is less, over the margin.
_MOST_CANCELLATION, _CANCELLATION_MARGIN = 1e-8, 10
_MOST_TURNS = 3  # each costs a product with the whole basis
_MASSLESS_STEPS = 2  # one for a massless motion with a damper, and two for one without
# For a free body's static gain. A general sequence takes two steps for each power of s².
_MODAL_STATIC_STEPS, _GENERAL_STATIC_STEPS = 5, 10
_SMALL_BYTES = 400  # for each entry of a projected matrix, in all the dense work, roughly

_UNDAMPED = 1e-14  # a damping ratio that float64 cannot tell from zero
# How little a pole may move in a round, relative to its size, to count as the full model's. A
# refusal is final, so it asks for more than a kept pole does.
_KEPT_POLE_CHANGE, _REFUSED_POLE_CHANGE = 1e-7, 1e-9


class LastRound(NamedTuple):
    vectors: np.ndarray
    surrogate: Surrogate
    errors: np.ndarray  # infinite if the surrogate is unstable
    change: Change  # the last that was measured
    converged: bool
    excess: float = 0.0  # the worst entry's estimated error, over what the tolerance allows
    unvisited: tuple[complex, ...] = ()  # shifts still due, if all else was met
    swamped: bool = False  # whether all was met, but only within the rounding of a penalty
    stored_share: float = 0.0  # as in `Scales`, if that is why it did not converge


def iterate(
    system: SecondOrderSystem,
    pencil: ScaledPencil,
    ports: PortRows,
    goal: Goal,
    bar: tqdm,
    slow: SlowGroup,
    factors: StiffnessFactors,
) -> LastRound:
    penalised = _ports_use_penalties(pencil, ports)
    space = _Space(system, pencil, ports, goal, slow, factors)
    outcome = _rounds(space, goal, bar, penalised)
    if space.scales.stored_share > _MOST_STORED_SHARE:
        return outcome._replace(converged=False, stored_share=space.scales.stored_share)
    # Rounding is no failure as a rule, but a penalty's has no limit, and a smaller one cures it.
    if penalised and outcome.converged:
        allowed = max(_SWAMPED_MARGIN * goal.tol, _SWAMPED_SHARE) * outcome.change.norms
        swamped = bool((outcome.errors > allowed).any())
        return outcome._replace(converged=not swamped, swamped=swamped)
    return outcome


def _ports_use_penalties(pencil: ScaledPencil, ports: PortRows) -> bool:
    """Refuses one so large that rounding in it hides the structure."""
    ratio = loaded_penalty(pencil.K, np.vstack([ports.B, ports.C, ports.Cv]))
    if ratio > (limit := pencil.eps**-_PENALTY_DIGITS):
        raise SolverError(
            "B, C or Cv acts on supports that a penalty on K's diagonal holds, as base motion and "
            f"reaction forces do. That penalty is {ratio:.0e} times the structure's stiffness, and "
            f"from {limit:.0e} on its rounding hides the response. Use one {limit**0.5:.0e} times "
            "that stiffness, in K and in B or C alike, or eliminate the supports."
        )
    return ratio > 0


def _rounds(space: "_Space", goal: Goal, bar: tqdm, penalised: bool) -> LastRound:
    tol, max_size = goal.tol, goal.max_size
    basis, scales, n = space.basis, space.scales, space.basis.pencil.size
    fine, change = space.surrogate(basis.size), None
    plan: list[complex] = [space.limits.origin]
    growth, progress = _STEADY, []
    while True:
        target, turns = space.next_size(fine.size, growth), basis.turns
        space.grow(fine.size, target, plan, bar)
        coarse, fine = fine, space.surrogate(min(basis.size, target))
        complete = fine.size == n or fine.size < target  # no response can leave the basis
        if complete and change is not None and fine.is_dissipative and not fine.is_modal:
            # Nothing is lost and it is stable, which spares the largest Schur form.
            errors = 2 * change.rounding + fine.cancellation * change.norms
            return LastRound(basis.vectors, fine, errors, change, True)
        coarse = fine if complete else coarse
        _refuse_nondecaying_poles(fine, coarse, scales)
        previous, change = change, compare(fine, coarse, scales, goal, penalised)
        bar.set_postfix_str(f"change {change.excess * tol:.0e}, tol {tol:.0e}", refresh=False)

        # The error of `fine` is the sum of the changes to come. If they shrink at this rate, that
        # is at most `tail` times the last one, and the error of `coarse` is one change more.
        rate = (
            _SLOWEST_RATE
            if previous is None
            else min(change.excess / max(previous.excess, _NO_CHANGE), _SLOWEST_RATE)
        )
        tail = max(1.0, rate / (1 - rate))
        stalled = previous is not None and rate > _STALLED_RATE and change.is_rounding
        settled = stalled or tail * change.excess <= 1
        unvisited = [] if complete else space.shifts.unvisited(change)
        stable = not _nondecaying_poles(fine, scales).size
        converged = settled and stable and not unvisited and _keep_alike(fine, coarse)
        if converged or fine.size == max_size:
            result = fine
            suffices = converged and (1 + tail) * change.excess <= 1 and basis.turns == turns
            if (
                suffices
                and not _nondecaying_poles(coarse, scales).size
                and not coarse.unstable.size
            ):
                result, tail = coarse, 1 + tail
            errors = np.where(stable, tail * change.errors + change.rounding, np.inf)
            vectors, due = basis.vectors[: result.size], tuple(unvisited if settled else ())
            return LastRound(vectors, result, errors, change, converged, tail * change.excess, due)

        progress.append((fine.size, change.excess))
        if basis.pencil.ratios is not None and not goal.has_top and n > max_size:
            _refuse_a_crawl(progress, max_size)
        near = settled or (rate < _FAST_RATE and rate * change.excess < _NEAR_EXCESS)
        growth = _NEAR if near else _FAR if change.excess * tol > _FAR_CHANGE else _STEADY
        plan = space.shifts.choose(change, fine.size, unvisited if near else [])


class _Space:
    """The basis with the sequences that extend it. Making one checks the model."""

    def __init__(
        self,
        system: SecondOrderSystem,
        pencil: ScaledPencil,
        ports: PortRows,
        goal: Goal,
        slow: SlowGroup,
        factors: StiffnessFactors,
    ) -> None:
        keep_unstable, max_size = goal.keep_unstable, goal.max_size
        self.limits, mass, stiffness = limits, *_ = find_limits(
            system, pencil, keep_unstable, slow, factors
        )
        if limits.slow < pencil.size and not _is_damped(pencil):
            raise refusal(Defect.NO_DAMPING)
        if limits.slow < pencil.size and not keep_unstable:
            refuse_nondecaying_motion(pencil, mass.definite, stiffness, slow)
        self.scales = scales = find_scales(pencil, stiffness, limits.elastic, goal.tol)
        proven = is_proven_stable(system, pencil, limits, mass, stiffness, scales.lowest)
        if not (proven or goal.assume_stable or pencil.size <= MOST_POLES_CHECKED):
            raise UNKNOWN_STABILITY
        self.limits = limits._replace(proven_stable=proven)
        self.shifts = Shifts(pencil, stiffness, scales.lowest, limits.origin)
        self.basis = basis = Basis(pencil, max_size, scales.product_type)
        self._ports, self._max_size = ports, max_size
        self._cancellation = min(goal.tol, _MOST_CANCELLATION) / _CANCELLATION_MARGIN

        self._starts = InitialLoads.random(pencil) if goal.any_start else None

        forces, delay, far = ports.B, 0.0, None
        if (solve_mass := mass.solve) is None:
            # With no M⁻¹, the motion that a blow starts is read a moment after it.
            shift = far_shift(pencil, limits.null_mass or 0)
            far, delay = factors_at(pencil, shift), 1 / shift
            solve_mass, forces = far.solve, np.vstack([ports.B, ports.V0 @ pencil.M.T])
        sensors = np.vstack([ports.C, ports.Cv])
        kicks, adjoint_kicks = _solved_both_ways(
            solve_mass, forces, sensors, far is None and pencil.symmetric[0]
        )
        kicks = np.vstack([kicks, ports.V0]) if far is None else kicks
        start = np.vstack([ports.X0, kicks, adjoint_kicks])
        basis.add(limits.shapes)
        start = basis.add(start if start.any() else pencil.probe()[None])
        self._require_room("The inputs, outputs and initial vectors")
        sides = {"N": (ports.X0, kicks), "T": (ports.X0[:0], adjoint_kicks)}
        if all(pencil.symmetric):
            sides = {"N": (ports.X0, np.vstack([kicks, adjoint_kicks]))}
        self._sequences: list[ModalSequence | GeneralSequence | ResidualSequence]
        if pencil.is_modal or pencil.ratios is not None:
            self._sequences = [ModalSequence(basis, start)]
        else:
            self._sequences = [
                GeneralSequence(basis, *sides[trans], delay, scales.middle, trans)
                for trans in sides
            ]
        if far is not None:
            # These steps set the massless motion apart from the rest, to rounding.
            self._step(_MASSLESS_STEPS, 1 / delay, far)
        if limits.slow and len(ports.B) and goal.has_band:
            # A free body has no shift at zero, and a band need not reach down to its static gain.
            modal = isinstance(self._sequences[0], ModalSequence)
            self._step(
                _MODAL_STATIC_STEPS if modal else _GENERAL_STATIC_STEPS, limits.origin, stiffness
            )
        # With no room to grow, the first round would find no change and call that converged.
        self._require_room("The first steps, which rigid-body and massless motions need,")
        if pencil.ratios is not None and not pencil.is_modal:

            def latest() -> Surrogate:
                return self.surrogate(basis.size)

            self._sequences = [ResidualSequence(basis, ports, goal.edges, latest)]

    def _require_room(self, contents: str) -> None:
        if self._max_size <= self.basis.size < self.basis.pencil.size:
            raise ArgumentError(
                f"{contents} alone fill Krylov's max_size of {self._max_size} basis vectors. "
                "Raise it."
            )

    def _step(self, times: int, shift: complex, factors: Factors) -> None:
        for sequence in times * self._sequences:
            if len(sequence.last):
                sequence.step(shift, factors)

    def next_size(self, size: int, growth: float) -> int:
        n, width = self.basis.pencil.size, sum(len(s.last) for s in self._sequences)
        step = max(int(growth * size), _LEAST_STEPS * width, _GRAIN)
        target = -(-(size + step) // _GRAIN) * _GRAIN
        if n <= self._max_size and target > (_FAR_FILL if growth == _FAR else _FILL) * n:
            target = n  # far from low rank: another round would cost more than it could save
        elif target + step / 2 > self._max_size:
            target = self._max_size  # a last sliver of a round would show too small a change
        require_memory(
            2 * 8 * n * target + _SMALL_BYTES * target**2,  # the basis is copied to hand it over
            f"A Krylov basis of {target:,} vectors of size {n:,}",
            "Raise Krylov's tol, or use fewer inputs, outputs and initial vectors.",
        )
        return target

    def grow(self, size: int, target: int, plan: list[complex], bar: tqdm) -> None:
        """From `size` to at least `target` vectors, an equal share with each shift."""
        basis = self.basis
        if target == basis.pencil.size:
            basis.complete()
            return
        for index, shift in enumerate(plan):
            goal = size + (target - size) * (index + 1) / len(plan)
            while basis.size < goal and (live := [s for s in self._sequences if len(s.last)]):
                for sequence in live:
                    sequence.step(shift, self.shifts.factors(shift))
                bar.update(basis.size - bar.n)

    def surrogate(self, size: int) -> Surrogate:
        """The projection, after turning the basis to its modes if it cancels too much."""
        given = self.basis, size, self._ports, self.scales, self.limits, self._starts
        surrogate = Surrogate(*given)
        for _ in range(_MOST_TURNS):
            if surrogate.cancellation <= self._cancellation:
                break
            rotation = np.linalg.qr(surrogate.modes)[0]
            self.basis.rotate(rotation)
            for sequence in self._sequences:
                if isinstance(sequence, GeneralSequence):
                    sequence.rotate(rotation)
            surrogate = Surrogate(*given)
        return surrogate


def _solved_both_ways(
    solve: Callable[[np.ndarray, str], np.ndarray],
    forces: np.ndarray,
    sensors: np.ndarray,
    symmetric: bool,
) -> list[np.ndarray]:
    """Rows solved with a matrix and with its transpose; in one call if those are the same."""
    if symmetric:
        return np.split(solve(np.vstack([forces, sensors]).T, "N").T, [len(forces)])
    return [solve(forces.T, "N").T, solve(sensors.T, "T").T]


def _is_damped(pencil: ScaledPencil) -> bool:
    return bool(pencil.D.count_nonzero() or (pencil.ratios and np.any(pencil.ratios.ratio)))


def _refuse_a_crawl(progress: list[tuple[int, float]], max_size: int) -> None:
    """By each round's size and its change over the tolerance, at the pace of the latest half."""
    (size, excess), earlier = progress[-1], progress[(len(progress) - 1) // 2]
    if len(progress) < _CRAWL_ROUNDS or size < _CRAWL_GRAINS * _GRAIN or excess < _CRAWL_EXCESS:
        return
    pace = np.log(earlier[1] / excess) / (size - earlier[0])
    if not pace * (max_size - size) > np.log(excess):
        raise ArgumentError(
            "With a damping ratio the highest modes ring too, and over all frequencies this model "
            f"would need nearly all of them: {size} basis vectors have made little headway. Give "
            "the frequencies that matter, as band_hz=(low, high) (--band LOW:HIGH)."
        )


def _nondecaying_poles(surrogate: Surrogate, scales: Scales) -> np.ndarray:
    """The poles that cannot be told to decay, the worst first."""
    if surrogate.is_dissipative or surrogate.limits.keep_unstable:
        return np.empty(0, complex)
    poles = surrogate.poles
    margin = 0 if surrogate.is_modal else scales.solver_rounding(np.abs(poles))
    return np.sort(poles[np.real(poles) >= -np.maximum(margin, _UNDAMPED * np.abs(poles))])[::-1]


def _keep_alike(fine: Surrogate, coarse: Surrogate) -> bool:
    """Whether the unstable poles that would be kept have stopped moving, and so are the model's."""
    gaps = np.abs(fine.unstable[:, None] - coarse.unstable).min(axis=1, initial=np.inf)
    return bool((gaps <= _KEPT_POLE_CHANGE * np.abs(fine.unstable)).all())


def _refuse_nondecaying_poles(fine: Surrogate, coarse: Surrogate, scales: Scales) -> None:
    """A pole that stays put as the basis grows is the full model's, and not the projection's."""
    for pole in _nondecaying_poles(fine, scales):
        if np.abs(coarse.poles - pole).min() <= _REFUSED_POLE_CHANGE * abs(pole):
            grows = pole.real > max(scales.pole_rounding(abs(pole)), _UNDAMPED * abs(pole))
            raise refusal(
                Defect.UNSTABLE if grows else Defect.UNDAMPED_MODE,
                f"Krylov found a pole at {pole.real:.3g} ± {abs(pole.imag):.6g}i.",
            )
