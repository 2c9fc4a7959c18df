"""The least order that meets a tolerance throughout the box."""

from collections.abc import Sequence

import numpy as np

from .ascent import ascended
from .box import Point, Points
from .dense import TINY, Terms, leading, on_columns
from .full import Errors, Reference
from .ordering import ordered_columns
from .response import FrequencyResponse, relative_errors
from .setting import Setting

# Numbers of designs. Each takes a small Schur form, so they trade time for the chance of passing by
# the worst one.
_TRAINING = 24  # that order the basis, and one more for each parameter
_TRIALS, _CORNERS = 32, 64  # that test it: random ones, and all corners if there are so few
_ON_LINES = 80  # along the parameters, through the hardest design
_CHEAP_SIZE, _LEAST_SHARE = 64, 0.2  # a larger basis gets fewer of those, down to this share
_STEPS = 4  # around a design, at each reach
_MOST_CLIMBS, _CLIMBERS = 8, 3  # rounds of the search for worse designs; and from how many of them
# A climb's steps, as shares of the box's sides, and from how many designs each is taken.
_REACHES = (0.08, 2), (0.03, 1), (0.01, 1)
FAVOURED_SHARE = 0.1  # of the tolerance, for a design that the user added
_ABOVE_FLOOR = 0.25  # of the tolerance: what a cut may always add to the whole basis's error
_HOPELESS = 0.5  # of the tolerance: a reference's own error above it is not held against the cut
_FAR_OFF, _STRIDE = 30, 8  # so many times over the tolerance, the order grows by an eighth at once


class CutBasis:
    """The leading vectors of a basis, measured against all of it and against the full model.

    The whole basis stands in for the full model at many designs. Its own error is taken as the
    largest that the checks show.
    """

    def __init__(
        self,
        setting: Setting,
        terms: Terms,
        fixed: int,
        favoured: Sequence[Point],
        random: np.random.Generator,
    ) -> None:
        self._setting, self._random, box = setting, random, setting.box
        points = list(box.sample(random, _TRAINING + len(box.lower)))
        self.columns = ordered_columns(setting, terms, fixed, points, favoured)
        self._terms, self.size = on_columns(terms, self.columns), len(self.columns)
        self.order, self.floor = min(max(fixed, setting.rigid + 1), self.size), np.zeros(3)
        self.unstable: list[Point] = []  # where the whole basis gives an unstable model
        self._trials: list[tuple[Reference, float]] = []  # each with its share of the tolerance
        self._checks: list[Reference] = []
        self._known: dict[tuple[int, int], Errors] = {}
        self._try(box.sample(random, _TRIALS), 1.0)
        self._try(box.corners(_CORNERS), 1.0)  # where an optimiser is likely to end
        self._try(favoured, FAVOURED_SHARE)

    @property
    def terms(self) -> Terms:
        return leading(self._terms, self.order)

    @property
    def errors(self) -> Errors:
        errors = np.max([self._errors(each) for each in self.hardest()], axis=0)
        driven = self._setting.system(self._terms, self._setting.box.centre).owners.any(axis=0)
        return np.where(driven & bool(self.unstable), np.inf, errors)

    def hardest(self) -> list[Reference]:
        """The trials and checks, by falling error."""
        every = [each for each, _ in self._trials] + self._checks
        return sorted(every, key=lambda each: -self._errors(each).max())

    def allowance(self, reference: Reference) -> Errors:
        """What to add to an error against it: the whole basis's, unless it is a full solve."""
        return self.floor * all(reference is not check for check in self._checks)

    def check_against(self, checks: Sequence[Reference]) -> None:
        for check in checks:
            self._checks.append(check)
            whole = self._setting.system(self._terms, check.point)
            self.floor = np.maximum(self.floor, relative_errors(check.response, whole))

    def settle(self, tol: float, most: int) -> None:
        """Raise the order until `tol` is met, also where a climb from the hardest designs leads."""
        box, random = self._setting.box, self._random
        on_lines = int(_ON_LINES * np.clip((_CHEAP_SIZE / self.size) ** 2, _LEAST_SHARE, 1))
        self.raise_order(tol, most)
        for _ in range(_MOST_CLIMBS):
            before = self.order
            for start in self.hardest()[:_CLIMBERS]:
                ascended(box, self._scores, start.point)
            self._try(box.lines(random, self.hardest()[0].point, on_lines), 1.0)
            for reach, count in _REACHES:
                for start in self.hardest()[:count]:
                    self._try(box.around(random, start.point, _STEPS, reach), 1.0)
            self.raise_order(tol, most)
            if self.order == before:
                return

    def raise_order(self, tol: float, most: int) -> None:
        """What the whole basis lacks, or a full solve, no order makes up for."""
        most, tol = min(most, self.size), max(tol, self.floor.max() + _ABOVE_FLOOR * tol)
        due = [*self._trials, *((check, 1.0) for check in self._checks)]
        while self.order < most:
            for index, (reference, share) in enumerate(due):
                own = self._errors(reference) - self.allowance(reference) * (share < 1)
                estimate = reference.error_estimate
                own = own - estimate * (estimate > _HOPELESS * tol)
                if not (excess := own.max() / max(share * tol, TINY)) <= 1:
                    due.insert(0, due.pop(index))  # it will probably fail the next order too
                    leap = self.order // _STRIDE * (_FAR_OFF < excess < np.inf)
                    self.order = min(most, self.order + 1 + leap)
                    break
            else:
                return

    def _errors(self, reference: Reference) -> Errors:
        if (key := (id(reference), self.order)) not in self._known:
            self._known[key] = reference.errors(self._setting.system(self.terms, reference.point))
        return self._known[key] + self.allowance(reference)

    def _scores(self, points: Points) -> np.ndarray:
        """Their largest errors. They all become trials."""
        self._try(points, 1.0)
        trials = {each.point.tobytes(): each for each, _ in self._trials}
        found = (trials.get(point.tobytes()) for point in points)
        return np.array([0 if each is None else self._errors(each).max() for each in found])

    def _try(self, points: Sequence[Point] | np.ndarray, share: float) -> None:
        for point in points:
            if share == 1 and any((point == each.point).all() for each, _ in self._trials):
                continue
            whole = self._setting.system(self._terms, point)
            if (response := FrequencyResponse(whole, self._setting.frequencies)).stable:
                self._trials.append((Reference(point, response, np.zeros(3)), share))
            else:
                self.unstable.append(point)
