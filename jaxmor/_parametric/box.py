"""The box of designs, and seeded samples from it."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._errors import ArgumentError
from .._jax import is_traced
from .._systems.parametric import as_design

Point = Float[np.ndarray, " parameters"]
Points = Float[np.ndarray, "count parameters"]

_DEPTH = 1e7  # below its upper bound, over which a parameter that starts at zero is spread
_LOGARITHMIC = 2 / 3  # the share of its samples that are spread so; the rest are spread evenly


class Box(NamedTuple):
    lower: Point
    upper: Point
    shape: tuple[int, ...]  # of a design, as the user's functions take it

    @classmethod
    def of(cls, lower: ArrayLike, upper: ArrayLike) -> "Box":
        low, high = known_design("lower", lower), known_design("upper", upper)
        if low.shape != high.shape or low.ndim > 1 or not low.size:
            raise ArgumentError(
                f"lower has shape {low.shape} and upper {high.shape}. Give two numbers, or two "
                "vectors with an entry for each parameter."
            )
        if (reversed_ := np.flatnonzero(low > high)).size:
            raise ArgumentError(
                f"Parameter {reversed_[0]} has its lower bound above its upper one. Exchange them."
            )
        return cls(low.ravel(), high.ravel(), low.shape)

    @property
    def centre(self) -> Point:
        return self._at(np.full(len(self.lower), 0.5))

    def design(self, point: Point) -> Array:
        return as_design("p", point.reshape(self.shape))

    def holding(self, point: Point) -> "Box":
        lower, upper = np.minimum(self.lower, point), np.maximum(self.upper, point)
        return self._replace(lower=lower, upper=upper)

    def sample(self, random: np.random.Generator, count: int) -> Points:
        """Up to half are corners, where errors are largest as a rule. No design comes twice."""
        shape = count // 2, len(self.lower)
        corners = np.where(random.random(shape) < 0.5, self.lower, self.upper)
        corners = random.permutation(np.unique(corners, axis=0))
        points = np.vstack([corners, self.spread(random, count - len(corners))])
        return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]

    def corners(self, most: int) -> Points:
        """All of them, or none if there are more than so many."""
        sides = [np.unique(side) for side in zip(self.lower, self.upper, strict=True)]
        few = (self.lower < self.upper).sum() <= np.log2(most)
        return np.reshape(list(itertools.product(*sides)) if few else [], (-1, len(sides)))

    def neighbours(self, point: Point) -> Points:
        """The designs that have one of its parameters moved to a bound."""
        chosen = np.eye(len(point), dtype=bool)
        return np.vstack([np.where(chosen, end, point)[end != point] for end in self[:2]])

    def lines(self, random: np.random.Generator, point: Point, count: int) -> Points:
        """About so many designs along the parameters, each of which changes one of them."""
        spread = self.spread(random, -(-count // len(point)))
        return np.vstack(list(np.where(np.eye(len(point), dtype=bool)[:, None], spread, point)))

    def around(self, random: np.random.Generator, point: Point, count: int, reach: float) -> Points:
        """Pairs of opposite steps, of about this share of a side, along any bounds it is on."""
        steps = reach * random.standard_normal((count // 2, len(point)))
        steps = np.vstack([steps, -steps]) * ((self.lower < point) & (point < self.upper))
        decades = np.log(self._quotients(np.full(len(point), _DEPTH)))
        linear = point + steps * (self.upper - self.lower)
        # A response that vanishes with a parameter would draw a climb down to mere rounding.
        least = np.where(self.lower == 0, np.minimum(point, self.upper / _DEPTH), 0)
        scaled = np.maximum(point * np.exp(steps * decades), least)
        return self._rounded(np.where(self.lower >= 0, scaled, linear))

    def distances(self, points: Points, point: Point) -> Float[np.ndarray, " count"]:
        """The mean share of the box's sides by which they differ."""
        sides = self.upper - self.lower
        shares = abs(points - point)[:, sides > 0] / sides[sides > 0]
        return shares.sum(axis=1) / max(1, (sides > 0).sum())

    def spread(self, random: np.random.Generator, count: int) -> Points:
        """A Latin hypercube. A parameter that starts at zero may matter over many decades."""
        shape = count, len(self.lower)
        shares = (random.random(shape).argsort(axis=0) + random.random(shape)) / count
        small = self.upper * _DEPTH ** (shares / _LOGARITHMIC - 1)
        evenly = (shares - _LOGARITHMIC) / (1 - _LOGARITHMIC)
        large = self._at(np.where(self.lower == 0, evenly, shares))
        return self._rounded(np.where((self.lower == 0) & (shares < _LOGARITHMIC), small, large))

    def _at(self, shares: np.ndarray) -> np.ndarray:
        """Evenly in the logarithm where a parameter is positive."""
        linear = self.lower + shares * (self.upper - self.lower)
        logarithmic = self.lower * self._quotients(np.ones(len(self.lower))) ** shares
        return self._rounded(np.where(self.lower > 0, logarithmic, linear))

    def _quotients(self, otherwise: Point) -> Point:
        return np.divide(self.upper, self.lower, out=otherwise, where=self.lower > 0)

    def _rounded(self, points: np.ndarray) -> np.ndarray:
        return points.astype(jax.dtypes.canonicalize_dtype(float)).clip(self.lower, self.upper)


def known_design(name: str, p: ArrayLike, shape: tuple[int, ...] | None = None) -> np.ndarray:
    if is_traced(p):
        raise ArgumentError(
            f"{name} must be known, as the full model is solved on the host. Call this outside "
            "jit, vmap and grad; the result's .model works inside them."
        )
    values = np.asarray(as_design(name, p, shape), float)
    if not np.isfinite(values).all():
        raise ArgumentError(f"{name} has NaN or infinite entries: {values}. Give finite ones.")
    return values


def design_in_words(point: Point) -> str:
    return "p = [" + ", ".join(f"{value:.6g}" for value in point) + "]"
