"""Grows the Ritz space until a transfer function stops changing. On the host."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from jaxtyping import Complex, Float

from ..._systems.channels import DRIVE_NAMES
from ..._systems.second_order import SecondOrderSystem, output_count
from ..response_terms import response_terms
from .space import RitzModes, RitzSpace

Points = Complex[np.ndarray, " points"]
Values = Complex[np.ndarray, "points outputs columns"]

_GROWTH = 1.25  # between comparisons: less would show too small a change, and more would overshoot
_FIRST_BLOCKS, _MORE_BLOCKS = 4, 3  # of Lanczos: so that a comparison sees every port go deeper
_SAMPLE = 16  # points that must settle before all are looked at
_CHUNK_ENTRIES = 2**21  # of a temporary array: 32 MB
_SWEEPS = 3  # of Woodbury's formula: a solve and two refinements
# In units of eps: the rounding of a mode's stiffness at unit energy, and of a row of K.
_MODE_ROUNDING, _ROW_ROUNDING = 64, 8
_CANCELLED = 0.01  # of the modes' sizes, below which a sum of them has no size of its own
_MIXED = 1e-12  # what rounding may put of one mode into another, where symmetry allows nothing
_EPS = np.finfo(float).eps


class Settled(NamedTuple):
    values: Values
    modes: RitzModes
    converged: bool


def settled_response(
    space: RitzSpace, system: SecondOrderSystem, points: Points, channel: str, rtol: float
) -> Settled:
    """The response, once a quarter more vectors change no entry by more than `rtol`."""
    ranks = np.linspace(0, len(points) - 1, min(len(points), _SAMPLE)).round().astype(int)
    sample = points[np.argsort(abs(points))[ranks]]
    space.grow(min(_FIRST_BLOCKS * space.width, space.basis.capacity // 2))
    coarse = _Modal(space, system, channel)
    while True:
        size = max(round(_GROWTH * coarse.size), coarse.size + _MORE_BLOCKS * space.width)
        # The last comparison must span as many vectors as the others.
        space.grow(size if _GROWTH * size <= space.basis.capacity else space.basis.capacity)
        fine = _Modal(space, system, channel)
        if space.is_complete:
            return Settled(fine.response(points, rtol)[0], fine.modes, True)
        deeper = fine.size >= coarse.size + _MORE_BLOCKS * space.width  # for every port
        if deeper and _agreed(coarse, fine, sample, rtol) is not None:
            if (values := _agreed(coarse, fine, points, rtol)) is not None:
                return Settled(values, fine.modes, True)
        if fine.size == space.basis.capacity:
            return Settled(np.zeros((len(points), *fine.shape), complex), fine.modes, False)
        coarse = fine


def _agreed(coarse: "_Modal", fine: "_Modal", points: Points, rtol: float) -> Values | None:
    (old, slack), (new, allowed) = (model.response(points, rtol) for model in (coarse, fine))
    with np.errstate(invalid="ignore"):  # at a pole there is nothing to compare
        return None if (abs(new - old) > np.maximum(slack, allowed)).any() else new


class _Modal:
    """The system in the Ritz modes of the space as it is now.

    It is diagonal but for the dampers, and each size is wanted at a few points only. So direct
    solves cost less than an `InvertedSchur`.
    """

    def __init__(self, space: RitzSpace, system: SecondOrderSystem, channel: str) -> None:
        self.size, self._channel = space.basis.size, channel
        self.modes = modes = space.modes(self.size)
        vectors, drive = space.basis.vectors, getattr(system, getattr(DRIVE_NAMES, channel))
        self.shape = output_count(system), drive.shape[1]
        self._outputs = [
            None if C is None else C @ vectors.T @ modes.shapes
            for C in (system.C, system.Cv, system.Ca)
        ]
        if channel == "input":
            self._drive = modes.shapes.T @ (vectors @ drive)
        else:
            self._drive = modes.inverse @ (space.basis.images @ drive)
        elastic = (modes.masses > 0) & (modes.stiffnesses > 0) & ~modes.rigid
        eigenvalues = np.where(elastic, modes.stiffnesses / np.where(elastic, modes.masses, 1), 0)
        self._damping = modes.masses * system.D.rates(np.sqrt(eigenvalues))
        # What rounding may do to each stiffness. That of a rigid mode is nothing else.
        of_rows = _ROW_ROUNDING * modes.rigid * modes.masses * space.typical
        self._rounding = _EPS * (_MODE_ROUNDING + of_rows)
        self._span = None  # of the dampers' rows and columns, if it is small
        if space.directions is not None:
            self._span = np.linalg.qr(modes.shapes.T @ (vectors @ space.directions))[0]

    def response(self, points: Points, rtol: float) -> tuple[Values, Float[np.ndarray, "..."]]:
        """Its values, and by how much each may change."""
        width = self.size if self._span is None else self._span.shape[1]
        entries = len(points) * self.size * (width + sum(self.shape))
        chunks = np.array_split(points, min(len(points), 1 + entries // _CHUNK_ENTRIES))
        with np.errstate(all="ignore"):
            values, allowed = zip(*(self._at(s[:, None, None], rtol) for s in chunks), strict=True)
        return np.concatenate(values), np.concatenate(allowed)

    def _at(self, s: Complex[np.ndarray, "points 1 1"], rtol: float) -> tuple[Values, np.ndarray]:
        modes, drive = self.modes, self._drive
        m, d, k = (x[:, None] for x in (modes.masses, self._damping, modes.stiffnesses))
        images = {"M": m * drive, "D": d * drive + modes.dampers @ drive, "K": k * drive}
        diagonal = s * s * m + s * d + k
        rounding = _MIXED * abs(diagonal) + self._rounding[:, None]
        values = allowed = np.zeros((len(s), *self.shape))
        for rows, forces in response_terms(self._channel, s, self._outputs, drive, images.get):
            moved = self._solve(s, diagonal, modes.dampers, forces)
            seen = self._solve(s, diagonal, modes.dampers.T, rows.swapaxes(1, 2))
            left, right = (np.sqrt(np.sum(rounding * abs(x) ** 2, axis=1)) for x in (seen, moved))
            allowed = allowed + left[:, :, None] * right[:, None]
            allowed += _CANCELLED * rtol * (abs(rows) @ abs(moved))
            values = values + rows @ moved
        return values, allowed + rtol * abs(values)

    def _solve(
        self, s: np.ndarray, diagonal: np.ndarray, dampers: np.ndarray, forces: np.ndarray
    ) -> Complex[np.ndarray, "points k columns"]:
        """With diag(diagonal) + s dampers, at each point."""
        span, eye = self._span, np.eye(self.size)
        if span is None:
            return _solved(diagonal * eye + s * dampers, forces + 0 * diagonal)
        if not span.size:
            return forces / diagonal
        # Woodbury's formula cancels where the dampers alone hold a mode. Refinement mends that.
        core, yielding = span.T @ dampers @ span, span / diagonal
        coupling = np.eye(len(core)) + s * core @ (span.T @ yielding)
        moved = 0 * (forces / diagonal)
        for _ in range(_SWEEPS):
            free = (forces - diagonal * moved - s * span @ (core @ (span.T @ moved))) / diagonal
            moved += free - yielding @ _solved(coupling, s * core @ (span.T @ free))
        return moved


def _solved(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each system of a batch; NaN for a singular one."""
    try:
        return np.linalg.solve(matrices, right)
    except la.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(right, np.nan)
        return np.concatenate(list(map(_solved, matrices[:, None], right[:, None])))
