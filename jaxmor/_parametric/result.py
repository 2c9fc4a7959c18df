"""The result of `reduce_parametric`, and the search that makes or extends one."""

import contextlib
import dataclasses
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from tqdm import tqdm

from .._jax import is_traced, warn
from .._jax.blas_threads import one_blas_thread
from .._jax.matrices import to_device
from .._systems.band import band_in_words
from .._systems.channels import DRIVE_NAMES, Channels
from .._systems.labels import labelled, labels_of
from .._systems.parametric import ParametricSystem, system_at
from .box import Box, known_design
from .cut import CutBasis
from .dense import DenseSystem
from .full import Reference, frequencies_of, solved_in_full
from .search import Demands, Progress, Search
from .small_model import small_model

_QUIET_SECONDS = 3.0  # a shorter run shows no progress bar
# The tolerance of `errors_at`'s full solve, and its share of the errors, which it must not blur.
_CHECK_TOL, _CHECK_SHARE = 1e-5, 0.002


class ParametricReduction(eqx.Module):
    """One small model for a box of designs, made by `reduce_parametric`.

    Attributes:
        model: The small `ParametricSystem`. It holds nothing of size n, and its coordinates are
            the modes of the box's centre.
        errors: For each channel, the largest relative H2 error found at designs that the basis was
            not built from. They are estimates. For a free body they refer to the elastic part.
        basis: x ≈ basis @ q for the small model's coordinates q, at every design.
        family: The full `ParametricSystem`.
    """

    model: ParametricSystem
    errors: Channels[Float[Array, ""]]
    basis: Float[Array, "n order"]
    family: ParametricSystem
    _progress: Progress
    _demands: Demands = eqx.field(static=True)

    @property
    def order(self) -> int:
        """The small model's number of coordinates."""
        return self.model.order

    @property
    def designs(self) -> Float[Array, "designs ..."]:
        """The designs that the basis was built from, in turn."""
        return to_device(np.reshape(self._progress.designs, (-1, *self._box.shape)))

    @property
    def band_hz(self) -> tuple[float, float] | None:
        """The band in which the errors hold, or None. Pass it on with the small model."""
        return self._demands.band

    @property
    def converged(self) -> bool:
        """Whether the errors meet `tol`; with none given, whether they are finite."""
        return bool(np.max(self.errors) <= (self._demands.tol or np.finfo(np.float32).max))

    @property
    def _box(self) -> Box:
        return Box.of(self.model.lower, self.model.upper)  # pyright: ignore[reportArgumentType]

    def errors_at(self, p: ArrayLike) -> Channels[Array]:
        """Check one design against the full model. That costs a solve of it.

        Args:
            p: The design, inside the box or not. Its values must be known.

        Returns:
            The relative H2 error of each channel: 0 for an empty one, and infinite if the small
            model is unstable there.

        Raises:
            ArgumentError: If `p` has the wrong shape, is not finite, or is traced.
            ModelError: If the full model is invalid there, or unstable (`UnstableError`).
        """
        box, band = self._box, self.band_hz
        point = known_design("p", p, box.shape).ravel()
        tol = min(_CHECK_TOL, _CHECK_SHARE * float(np.max(self.errors)))
        truth = solved_in_full(self.family, box, point, tol, band)[0]
        model = DenseSystem.of(system_at(self.model, box.design(point)))
        if model.rigid != (truth.system.rigid_modes or 0):
            return _as_channels(np.where(model.owners.any(axis=0), np.inf, 0), self.basis.dtype)
        errors = Reference.of(truth, frequencies_of(truth.system, band)).errors(model)
        return _as_channels(errors, self.basis.dtype)

    def extend(self, p: ArrayLike, *, progress: bool = True) -> "ParametricReduction":
        """Add one design to the basis, and cut that anew. The work so far is not repeated.

        With a `tol`, this design is held to a tenth of it. If it lies outside, the box grows to
        hold it, and the search goes on there.

        Args:
            p: The design. Its values must be known.
            progress: Whether a run of more than a few seconds shows its progress on stderr.

        Returns:
            A new result, for the same `tol`, `order` and band. This one is unchanged.

        Raises:
            ArgumentError: If `p` has the wrong shape, is not finite, or is traced.
            ModelError: If the full model is invalid there, or unstable (`UnstableError`).
        """
        point = known_design("p", p, self._box.shape).ravel()
        past = self._progress
        demands = self._demands._replace(max_designs=self._demands.max_designs + len(past.designs))
        with design_bar(progress) as bar:
            search = Search(self.family, self._box.holding(point), demands, bar, past)
            search.favour(point)
            return finished(
                self.family, search, search.run(not self.model.contains(p)), self._demands
            )

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.basis, jax.Array) or self.basis.ndim != 2:
            return eqx.tree_pformat(self)
        built, checks = len(self._progress.designs), len(self._progress.checks)
        lines = [
            f"Parametric reduction of {len(self.basis)} degrees of freedom to {self.order}",
            f"  {'channel':<10}{'worst relative H2 error':>24}",
        ]
        for channel, drive, error in zip(Channels._fields, DRIVE_NAMES, self.errors, strict=True):
            shown = "-" if getattr(self.model, drive) is None else f"{float(error):.1e}"
            lines.append(f"  {channel:<10}{shown:>24}")
        lines.append(
            f"  The errors are estimates. Full solves: {built} to build, {checks} to check."
        )
        if self.band_hz is not None:
            lines.append(f"  They cover only the band {band_in_words(self.band_hz)}.")
        if self.model.rigid_modes:
            lines.append("  They refer to the elastic part.")
        if not self.converged and self._demands.tol is not None:
            lines.append(f"  tol={self._demands.tol:g} was not reached.")
        return "\n".join(lines)


@contextlib.contextmanager
def design_bar(shown: bool) -> Iterator[tqdm]:
    options = {"delay": _QUIET_SECONDS, "leave": False, "disable": not shown, "miniters": 0}
    with one_blas_thread(), tqdm(desc="Solving", unit=" designs", **options) as bar:
        yield bar


def finished(
    family: ParametricSystem, search: Search, cut: CutBasis, demands: Demands
) -> ParametricReduction:
    model, columns, errors = small_model(search.setting, cut)
    space, dtype = search.space, np.dtype(jax.tree.leaves(model.M)[0].dtype)
    basis = to_device((space.units[:, None] * (space.rows.T @ columns)).astype(dtype))
    model = labelled(model, dataclasses.replace(labels_of(family), numbering=None))
    result = ParametricReduction(
        model, _as_channels(errors, dtype), basis, family, search.progress, demands
    )
    if not result.converged:
        warn(_shortfall(errors.max(), cut.order == demands.order, search.is_spent, demands))
    return result


def _shortfall(error: float, at_order: bool, spent: bool, demands: Demands) -> str:
    if error == np.inf:
        return (
            "The small model is unstable at some designs where the full one may not be, which a "
            "projection allows unless M and K are symmetric. Raise order, or narrow the box."
        )
    if at_order:
        remedy = f"order={demands.order} allows no better. Raise it, or narrow the box or the band."
    elif spent:
        remedy = (
            f"The basis has its max_designs={demands.max_designs}. Raise that, or narrow the box "
            "or the band."
        )
    else:
        remedy = "Rounding limits it, or the mass that massless motions get. Raise tol."
    return f"tol={demands.tol:g} is out of reach: the largest error found is {error:.1e}. {remedy}"


def _as_channels(errors: np.ndarray, dtype: np.dtype) -> Channels[Array]:
    return Channels(*(to_device(np.asarray(error, dtype)) for error in errors))
