"""The three ways to choose projections."""

from collections.abc import Sequence
from numbers import Real
from typing import TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._errors import ArgumentError
from .._gramians.gramians import Weights, checked_weights
from .._jax import require_count
from .._systems.channels import Channels
from .formulas import checked_formula


class Split(eqx.Module):
    """One projection for each channel, giving a `SplitSystem`.

    Algorithm 1 of Przybilla, Pontes Duff and Benner. Give either `order` or `tol`.

    Args:
        order: The coordinates of each part: one number, or three for (input, position, velocity).
            Among three, 0 drops a channel.
        tol: Keep the singular values of at least `tol` times the largest: one number between 0 and
            1, or three. It needs known values, so not `jit` or `vmap`.
        formula: "best" is the stable one with the least error among the paper's "pv", "pv-plain",
            "p", "v", "vp" and the one-sided "fv", which keeps symmetric definite matrices so.
            "state" balances positions and velocities together. It is always stable and usually far
            closer, but gives up symmetry, adds a Cv, and needs a coordinate for each input column:
            each column of B, X0 and V0 that drives the model.
        match_static: Whether the input's static gain is to be exact; for a free body, that of its
            elastic part. The order must be at least the number of inputs, and `tol` adds room.

    Raises:
        ArgumentError: Unless exactly one of `order` and `tol` is given, or if a value is invalid.
    """

    order: Channels[int] | None = eqx.field(static=True)
    tol: Channels[float] | None = eqx.field(static=True)
    formula: str = eqx.field(static=True)
    match_static: bool = eqx.field(static=True)

    def __init__(
        self,
        order: int | Sequence[int] | None = None,
        *,
        tol: float | Sequence[float] | None = None,
        formula: str = "best",
        match_static: bool = False,
    ) -> None:
        _require_one(order, tol)
        self.order = self.tol = None
        if order is not None:
            orders = _three("order", order)
            least = 1 if orders[0] is order else 0  # only a channel named on its own may be dropped
            self.order = Channels(*(require_count("order", r, least) for r in orders))
        else:
            self.tol = Channels(*map(_checked_tol, _three("tol", tol)))
        self.formula, self.match_static = checked_formula(formula), _checked_flag(match_static)


class Combined(eqx.Module):
    """One projection, from the sum of the three controllability Gramians times `weights`.

    Algorithm 2 of Przybilla, Pontes Duff and Benner. Give either `order` or `tol`.

    Args:
        order: The number of coordinates of the reduced model.
        tol: Keep the singular values of at least `tol` times the largest, with 0 < tol < 1. It
            needs known values, so not `jit` or `vmap`.
        formula: As for `Split`.
        weights: For (input, position, velocity): none negative, and not all zero. They may be
            traced.
        match_static: As for `Split`.

    Raises:
        ArgumentError: Unless exactly one of `order` and `tol` is given, or if a value is invalid.
    """

    order: int | None = eqx.field(static=True)
    tol: float | None = eqx.field(static=True)
    formula: str = eqx.field(static=True)
    match_static: bool = eqx.field(static=True)
    weights: Float[Array, "3"]

    def __init__(
        self,
        order: int | None = None,
        *,
        tol: float | None = None,
        formula: str = "best",
        weights: Weights = (1, 1, 1),
        match_static: bool = False,
    ) -> None:
        self.order, self.tol = _order_and_tol(order, tol)
        self.formula, self.match_static = checked_formula(formula), _checked_flag(match_static)
        self.weights = checked_weights(weights, throw=False)


class Homogeneous(eqx.Module):
    """One projection, from the input's Gramian alone: the baseline that ignores X0 and V0.

    They are still projected, and their errors reported. Give either `order` or `tol`.

    Args:
        order: The number of coordinates of the reduced model.
        tol: Keep the singular values of at least `tol` times the largest, with 0 < tol < 1. It
            needs known values, so not `jit` or `vmap`.
        formula: As for `Split`.
        match_static: As for `Split`.

    Raises:
        ArgumentError: Unless exactly one of `order` and `tol` is given, or if a value is invalid.
    """

    order: int | None = eqx.field(static=True)
    tol: float | None = eqx.field(static=True)
    formula: str = eqx.field(static=True)
    match_static: bool = eqx.field(static=True)

    def __init__(
        self,
        order: int | None = None,
        *,
        tol: float | None = None,
        formula: str = "best",
        match_static: bool = False,
    ) -> None:
        self.order, self.tol = _order_and_tol(order, tol)
        self.formula, self.match_static = checked_formula(formula), _checked_flag(match_static)


Method: TypeAlias = Split | Combined | Homogeneous


def _require_one(order: object, tol: object) -> None:
    if (order is None) == (tol is None):
        raise ArgumentError("Give either order or tol, such as order=10 or tol=1e-4.")


def _order_and_tol(order: int | None, tol: float | None) -> tuple[int | None, float | None]:
    _require_one(order, tol)
    return (require_count("order", order), None) if tol is None else (None, _checked_tol(tol))


def _checked_flag(match_static: object) -> bool:
    if not isinstance(match_static, bool | np.bool_):
        raise ArgumentError(f"match_static must be True or False, got {match_static!r}.")
    return bool(match_static)


def _checked_tol(tol: object) -> float:
    if not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise ArgumentError(
            "tol is relative to the largest singular value, so it must be a Python number "
            f"between 0 and 1; got {tol!r}."
        )
    return float(tol)


def _three(name: str, value: object) -> list[object]:
    values = list(value) if np.iterable(value) else 3 * [value]
    if len(values) != 3:
        raise ArgumentError(
            f"{name} must be one number, or three: (input, position, velocity). Got {value!r}."
        )
    return values
