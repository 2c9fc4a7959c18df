"""The full family, solved at one design; and small models measured against it."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core import prepare
from .._core.krylov.compress import Compression, compress
from .._core.krylov.solver import Krylov
from .._core.krylov.stability import MOST_POLES_CHECKED
from .._errors import COUNT_HINT, KEEP_HINT, JaxmorError
from .._jax import raise_one_of
from .._jax.matrices import to_numpy
from .._systems.band import Band, angular_edges
from .._systems.defects import DEFECT_ERRORS
from .._systems.parametric import ParametricSystem, system_at
from .._systems.second_order import SecondOrderSystem
from .box import Box, Point, design_in_words
from .dense import DenseSystem
from .response import Frequencies, FrequencyResponse, reference_norms, relative_errors

Errors = Float[np.ndarray, "3"]  # relative, for each channel

_LEAST_TOL = {"float64": 1e-10, "float32": 1e-5}  # of a full solve: rounding allows little better
_MOST_TOL = 1e-3  # beyond which a compression's error estimate is too rough to rely on


class Truth(NamedTuple):
    """A small system that stands for the full one at one design."""

    point: Point
    system: SecondOrderSystem
    lost: Float[np.ndarray, "3"]  # its own H2 errors


class Reference(NamedTuple):
    """The reference response that models of one design are measured against."""

    point: Point
    response: FrequencyResponse
    error_estimate: Errors  # of the response itself

    @classmethod
    def of(cls, truth: Truth, frequencies: Frequencies) -> "Reference":
        system = DenseSystem.of(truth.system)
        response = FrequencyResponse(system, frequencies)
        omega, weights = response.rule()
        norms = reference_norms(response.transfer(omega), weights, system.owners)
        return cls(np.asarray(truth.point), response, truth.lost / norms)

    def errors(self, model: DenseSystem) -> Errors:
        return relative_errors(self.response, model) + self.error_estimate


def solved_in_full(
    family: ParametricSystem, box: Box, point: Point, tol: float, band: Band | None
) -> tuple[Truth, Compression]:
    """To this relative accuracy. An error says at which design it arose."""
    try:
        system = system_at(family, box.design(point))
        tol = max(_LEAST_TOL[np.dtype(system.M.dtype).name], min(float(tol), _MOST_TOL))
        # The result claims no stability, so a design that is too large to check is taken as it is.
        too_large = system.order > MOST_POLES_CHECKED
        solver = Krylov(tol, progress=False, assume_stable=too_large)
        compression = compress(system, solver, band_hz=band)
        require_finite_norms(compression)
    except JaxmorError as error:
        words = str(error).replace(COUNT_HINT, "give rigid_modes= to ParametricSystem")
        raise reworded(type(error)(words), f"At the design {design_in_words(point)}: ") from error
    return Truth(point, compression.system, np.array(compression.errors, float)), compression


def reworded(error: JaxmorError, opening: str = "") -> JaxmorError:
    """Without the advice on options that only other functions have."""
    sentences = re.split(r"(?<=\.) (?=[A-Z])", str(error))
    kept = (x for x in sentences if KEEP_HINT not in x and "throw=False" not in x)
    return type(error)(opening + " ".join(kept))


def require_finite_norms(compression: Compression) -> None:
    """Through a massless motion a force may reach an output at once."""
    if not to_numpy(compression.system.M).diagonal().all():
        core = prepare(compression.system, None, True, band=compression.band_hz)[0]
        raise_one_of(None, core.defect, DEFECT_ERRORS)


def frequencies_of(system: SecondOrderSystem, band: Band | None) -> Frequencies:
    """From a system whose coordinates are modes."""
    low, high = angular_edges(band)
    return Frequencies(float(np.append(elastic_frequencies(system), 1.0)[0]), (low, high))


def elastic_frequencies(system: SecondOrderSystem) -> Float[np.ndarray, " modes"]:
    masses, stiffnesses = (abs(to_numpy(A).diagonal()).astype(float) for A in (system.M, system.K))
    eigenvalues = np.sort(stiffnesses[masses > 0] / masses[masses > 0])[system.rigid_modes or 0 :]
    return np.sqrt(eigenvalues[eigenvalues > 0])
