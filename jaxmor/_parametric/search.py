"""The greedy search: solve where the indicator is largest, until fresh designs need nothing new."""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from .._core.krylov.compress import Compression
from .._errors import ArgumentError, ModelError
from .._sparse.shifted import ShiftedStiffness
from .._systems.band import Band, angular_edges
from .._systems.parametric import ParametricSystem, system_at
from .ascent import ascended
from .attachments import attachment_shapes
from .box import Box, Point, Points, design_in_words
from .cut import FAVOURED_SHARE, CutBasis
from .dense import DenseSystem
from .full import Reference, Truth, frequencies_of, solved_in_full
from .indicator import Indicator
from .mechanisms import lacks_rigid_modes, new_rigid_modes
from .response import Frequencies, FrequencyResponse, relative_errors
from .setting import Setting
from .snapshots import snapshots
from .space import Space

# Shares of the tolerance: for the uncut basis, for what it drops of a design, for a full solve.
# Each is well below the one before, whose error it adds to, and the rest is left to the cut.
_UNCUT, _DROPPED, _SOLVED = 0.25, 0.1, 0.02
_RESERVE = 3e-4  # what it drops of the first design
_LAST_CHECK = 2 * _UNCUT  # looser, as that check is made where the cut does worst
_RETRIES = np.array([1, 1e-2, 1e-5])  # of what is dropped, as energy only estimates the error
_LIFTED = 0.1  # of what is dropped: the part that may go before the basis is consulted
_CHECKS = 2  # designs in a row that must need nothing new; each is a full solve
# For the indicator, whose work is of the small size: fresh designs, and the best ones of before.
_CANDIDATES, _PROMISING = 48, 8
_NEIGHBOURHOOD = 1 / 3  # of the box's sides: how far a check speaks for other designs
_RIGID_TRIALS = 24  # designs whose rigid-body modes must be in the basis; each is a product with K
_FIRST_AIM = 0.03  # where an order sets the accuracy; loose, so that a low order is found cheaply
_LEAST_TIGHTENING, _MOST_TIGHTENING = 2, 100  # of that aim, in a step
_HEADROOM = 30  # of a full solve's accuracy meanwhile, so that it outlasts such steps
_LEAST_AIM = 1e-9  # ten times the tightest full solve


class Demands(NamedTuple):
    tol: float | None
    order: int | None
    band: Band | None
    max_designs: int


class Progress(NamedTuple):
    """What a search needs to go on later."""

    rows: Float[np.ndarray, "m n"]  # the uncut basis, as `Space` holds it
    fixed: int
    rigid: int
    centre: Point  # whose units those are in
    lowest: float
    aim: float
    designs: Points
    favoured: Points
    checks: tuple[Truth, ...]


class _Solved(NamedTuple):
    truth: Truth
    reference: Reference
    compression: Compression | None  # not kept between searches


class Search:
    """Each design that is solved in full is first a check. If it fails, it joins the basis."""

    def __init__(
        self, family: ParametricSystem, box: Box, demands: Demands, bar: tqdm, past: Progress | None
    ) -> None:
        self._demands, self._bar = demands, bar
        self._least_aim = max(demands.tol or 0, _LEAST_AIM)
        self._indicator: Indicator | None = None
        self._random = np.random.default_rng(0 if past is None else len(past.designs))
        self._promising = np.array([box.lower, box.upper])
        if past is None:
            self._begin(family, box)
        else:
            self._resume(family, box, past)

    def _begin(self, family: ParametricSystem, box: Box) -> None:
        _, order, band, _ = self._demands
        self._aim = max(self._least_aim, 0 if order is None else _FIRST_AIM)
        self._centre, self._designs, self._favoured, self._checks = box.centre, [], [], []
        truth, compression = solved_in_full(family, box, box.centre, self._solving_tol(), band)
        self._bar.update()
        frequencies = frequencies_of(truth.system, band)
        self.setting = Setting(family, box, frequencies, truth.system.rigid_modes or 0)
        self.space = Space(family, system_at(family, box.design(box.centre)))
        if self.setting.rigid:
            self._add_rigid_modes(compression)
        self.space.begin(compression)
        if order is not None and order < self.space.fixed:
            raise ArgumentError(
                f"order is {order}, but the rigid-body modes and the shapes of X0 and V0, which "
                f"are kept exactly, already take {self.space.fixed} coordinates. Raise it."
            )
        self._absorb(_Solved(truth, Reference.of(truth, frequencies), compression), self._aim)
        stiffness = self._stiffness()
        self.space.add(attachment_shapes(self.setting, self.space, stiffness))
        self._indicator = self._new_indicator(stiffness)

    def _add_rigid_modes(self, centre: Compression) -> None:
        """No error over frequency shows the slight stiffness that would end a free motion."""
        self.space.add(new_rigid_modes(self.space, centre))
        for point in self.setting.box.sample(np.random.default_rng(0), _RIGID_TRIALS):
            if lacks_rigid_modes(self.space, self.setting.factors(point), self.setting.rigid):
                self._checks.append(solved := self._solved(point))
                self.space.add(new_rigid_modes(self.space, cast(Compression, solved.compression)))

    def _resume(self, family: ParametricSystem, box: Box, past: Progress) -> None:
        low, high = angular_edges(self._demands.band)
        frequencies = Frequencies(float(past.lowest), (low, high))
        self.setting = Setting(family, box, frequencies, int(past.rigid))
        self._aim, self._centre = float(past.aim), np.asarray(past.centre)
        self._designs, self._favoured = (list(np.asarray(x)) for x in (past.designs, past.favoured))
        self._checks = [
            _Solved(each, Reference.of(each, frequencies), None) for each in past.checks
        ]
        self.space = Space(family, system_at(family, box.design(self._centre)))
        self.space.add(np.asarray(past.rows))
        self.space.fixed = int(past.fixed)

    @property
    def progress(self) -> Progress:
        size = len(self._centre)
        designs, favoured = (np.reshape(x, (-1, size)) for x in (self._designs, self._favoured))
        checks = tuple(check.truth for check in self._checks)
        counts, lowest = (self.space.fixed, self.setting.rigid), self.setting.frequencies.lowest
        return Progress(
            self.space.rows, *counts, self._centre, lowest, self._aim, designs, favoured, checks
        )

    @property
    def is_spent(self) -> bool:
        return len(self._designs) >= self._demands.max_designs

    def favour(self, point: Point) -> None:
        """Add this design, and hold it to a tighter tolerance from now on."""
        self._checks = [each for each in self._checks if (each.truth.point != point).any()]
        self._absorb(self._solved(point, FAVOURED_SHARE), FAVOURED_SHARE * self._aim)
        self._favoured.append(point)

    def run(self, unproven: bool) -> CutBasis:
        """`unproven` asks for fresh checks, whatever the earlier ones say."""
        tol, order, *_ = self._demands
        while True:
            self._grow(_CHECKS * unproven)
            self._show("cutting")
            fixed = self.space.fixed
            cut = CutBasis(self.setting, self.space.terms(), fixed, self._favoured, self._random)
            cut.check_against([check.reference for check in self._checks])
            if tol is None:
                cut.order = min(order or 0, cut.size)
            cut.settle(tol or 0, order or cut.size)
            if not cut.unstable and self._tightened(cut):
                unproven = False
                continue
            # The last word is the full model's, where the cut does worst.
            point = cut.unstable[0] if cut.unstable else cut.hardest()[0].point
            if self._is_solved(point):
                return cut
            self._checks.append(last := self._solved(point))
            if self.is_spent or self._uncut_error(last) <= _LAST_CHECK * self._aim:
                cut.check_against([last.reference])
                cut.raise_order(tol or 0, order or cut.size)
                return cut
            unproven = False

    def _grow(self, due: int) -> None:
        """Until every check passes, and `due` more do. With no designs left, it only checks.

        The indicator favours extremes, so the last check is at a random design inside the box.
        """
        box, inside = self.setting.box, due > 0
        while True:
            errors = [self._uncut_error(check) for check in self._checks]
            if errors:
                self._show(f"error {max(errors):.0e}")
            if max(errors, default=0) > _UNCUT * self._aim and not self.is_spent:
                self._absorb(self._checks.pop(int(np.argmax(errors))), self._aim)
                due, inside = max(1, _CHECKS - len(self._checks)), True
            elif due and (point := self._worst_indicated()) is not None:
                self._checks.append(self._solved(point))
                due -= 1
            elif inside and not self._is_solved(point := box.spread(self._random, 1)[0]):
                self._checks.append(self._solved(point))
                inside = False
            else:
                return

    def _tightened(self, cut: CutBasis) -> bool:
        """Where an order sets the accuracy: aims higher if the uncut basis is what limits it."""
        least = self._least_aim
        error, floor = cut.errors.max(), cut.floor.max()
        if self._aim <= least or self.is_spent or error <= least or floor <= _UNCUT * error:
            return False
        wanted = max((error - floor) / 2, floor / _MOST_TIGHTENING)
        self._aim = max(least, min(self._aim / _LEAST_TIGHTENING, wanted))
        most = _DROPPED * self._aim
        self._checks = [c for c in self._checks if c.reference.error_estimate.max() <= most]
        return True

    def _worst_indicated(self) -> Point | None:
        box, terms = self.setting.box, self.space.terms()
        if self._indicator is None:
            self._indicator = self._new_indicator(self._stiffness())
        fresh = box.sample(self._random, _CANDIDATES)
        points = np.unique(np.vstack([self._promising, fresh]), axis=0)
        points = points[[not self._is_solved(point) for point in points]]
        if not len(points):
            return None
        indicator = self._indicator

        def scores(points: Points) -> Float[np.ndarray, " count"]:
            found = indicator(self.setting, terms, points)
            for check in self._checks:  # its neighbours would say the same
                found *= np.minimum(1, box.distances(points, check.truth.point) / _NEIGHBOURHOOD)
            return found * [not self._is_solved(point) for point in points]

        ranked = points[np.argsort(-scores(points))]
        self._promising = ranked[1 : 1 + _PROMISING]
        return ascended(box, scores, ranked[0])

    def _stiffness(self) -> ShiftedStiffness:
        centre = self.setting.factors(self.setting.box.centre)
        return self.space.stiffness(centre, self.setting.frequencies.lowest)

    def _new_indicator(self, stiffness: ShiftedStiffness) -> Indicator:
        centre = self.setting.system(self.space.terms(), self.setting.box.centre)
        found = snapshots(FrequencyResponse(centre, self.setting.frequencies))
        return Indicator(self.space, stiffness, self.setting.frequencies.lowest, found)

    def _solved(self, point: Point, share: float = 1.0) -> _Solved:
        family, box, rigid = self.setting.family, self.setting.box, self.setting.rigid
        tol = share * self._solving_tol()
        truth, compression = solved_in_full(family, box, point, tol, self._demands.band)
        self._bar.update()
        if (count := truth.system.rigid_modes or 0) != rigid:
            raise ModelError(
                f"The design {design_in_words(point)} has {count} rigid-body modes, and others "
                f"have {rigid}. Keep a support's stiffness above zero. If rounding is the cause, "
                "use float64, or give ParametricSystem its rigid_modes."
            )
        return _Solved(truth, Reference.of(truth, self.setting.frequencies), compression)

    def _solving_tol(self) -> float:
        """An order's aim will tighten."""
        return _SOLVED * (self._aim if self._aim <= self._least_aim else self._aim / _HEADROOM)

    def _absorb(self, solved: _Solved, aim: float) -> None:
        point, lowest = solved.truth.point, self.setting.frequencies.lowest
        if solved.compression is None:
            return self._absorb(self._solved(point), aim)
        found, small = snapshots(solved.reference.response), DenseSystem.of(solved.truth.system)
        self._designs.append(point)
        # The first design leaves a reserve, so that the whole basis can show what a cut lacks.
        first = _DROPPED if len(self._designs) > 1 else _RESERVE
        for tail in aim * first * _RETRIES:
            rows = self.space.lifted(found, solved.compression, small, lowest, _LIFTED * tail)
            self.space.add(self.space.missing(rows, self.setting.factors(point), lowest, tail))
            if self._uncut_error(solved) <= _UNCUT * aim:
                return
        # Rounding allows no better.
        if (error := self._uncut_error(solved)) < np.inf and aim == self._aim:
            self._aim = self._least_aim = 2 * error / _UNCUT

    def _uncut_error(self, solved: _Solved) -> float:
        """More vectors would not lower the full solve's own error, so that is left out."""
        model = self.setting.system(self.space.terms(), solved.truth.point)
        return float(relative_errors(solved.reference.response, model).max())

    def _show(self, state: str) -> None:
        self._bar.set_postfix_str(f"{len(self.space.rows)} vectors, {state}", refresh=False)
        self._bar.update(0)

    def _is_solved(self, point: Point) -> bool:
        solved = self._designs + [check.truth.point for check in self._checks]
        return any((point == other).all() for other in solved)
