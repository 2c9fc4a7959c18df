"""From projected terms to the `ParametricSystem` that the user gets."""

import numpy as np

from .._dynamics.eigenproblem import energy_modes, symmetrised
from .._jax.matrices import to_device
from .._systems.affine import Affine
from .._systems.parametric import (
    ParametricSystem,
    Varying,
    system_at,
    terms_of,
    varying_matrices,
    with_varying,
)
from .cut import CutBasis
from .dense import Columns, DenseSystem, Square, Terms, on_columns
from .full import Errors
from .response import unit_energy_modes
from .setting import Setting

_MEASURED = 6  # of the hardest designs, for each model that is tried; each takes a Schur form
_MASSLESS = 1e7  # a frequency, in lowest ones, that only rounding tells from infinity
_FAR = 10.0 ** np.arange(2, 9)  # those that a massless motion may be given
_NEGATIVE = 1e-8  # of the first mode's mass: a more negative one is the model's, and not rounding
_NEXT_TO_NOTHING = 1.01  # the factor by which the added masses may raise the errors
_SAMPLES = 32  # designs, beside two corners, at which the least coefficients of M are sought


def small_model(setting: Setting, cut: CutBasis) -> tuple[ParametricSystem, Columns, Errors]:
    """In the modes of the box's centre. Also those modes, in the uncut basis, and the errors.

    Under `jit` M must be nonsingular. So massless motions get a mass and a damper, the largest
    that add next to nothing to the errors.
    """
    box, lowest = setting.box, setting.frequencies.lowest
    modes = unit_energy_modes(setting.system(cut.terms, box.centre), lowest)[0]
    terms, hardest = on_columns(cut.terms, modes), cut.hardest()[:_MEASURED]
    masses, momenta = _least_masses(setting, terms)
    massless = (masses < _MASSLESS**-2) & (masses > -_NEGATIVE)

    tried = []
    for far in _FAR if massless.any() else [np.inf]:
        light, added = massless | (abs(masses) < far**-2), {}
        if light.any():
            forces, extra = momenta[:, light], far**-2 - 2 * masses[light].clip(None, 0)
            added = {
                "M": forces * extra @ forces.T / lowest**2,
                "D": forces @ forces.T / (far * lowest),
            }
        model, scales = _assembled(setting, terms, added)
        found = [
            each.errors(DenseSystem.of(system_at(model, box.design(each.point))))
            + cut.allowance(each)
            for each in hardest
        ]
        errors = np.max([cut.errors, *found], axis=0)
        tried.append((model, cut.columns[:, : cut.order] @ modes * scales, errors))
        if errors.max() <= _NEXT_TO_NOTHING * cut.errors.max():
            break
    return min(tried, key=lambda each: each[2].max())


def _least_masses(setting: Setting, terms: Terms) -> tuple[np.ndarray, Square]:
    """The masses of motions of unit energy when every term of M is least, and their forces."""
    box, lowest = setting.box, setting.frequencies.lowest
    points = [box.lower, box.upper, *box.sample(np.random.default_rng(0), _SAMPLES)]
    least = np.min([setting.factors(point)["M"] for point in points], axis=0)
    energy = setting.system(terms, box.centre).energy(lowest)
    mass = symmetrised(np.tensordot(least, terms["M"], 1))
    masses, shapes = energy_modes(lowest**2 * mass, energy)
    return masses, energy @ shapes


def _assembled(
    setting: Setting, terms: Terms, added: dict[str, Square]
) -> tuple[ParametricSystem, np.ndarray]:
    """With the constants `added`, and scaled to unit masses at the centre; and those scales."""
    family, box = setting.family, setting.box
    scales = abs(np.diag(setting.system(terms, box.centre).M + added.get("M", 0))) ** -0.5
    terms, dtype = on_columns(terms, np.diag(scales)), terms_of(family.M)[0].dtype
    matrices: dict[str, Varying] = {}
    for name, given in varying_matrices(family).items():
        each = [to_device(term.astype(dtype)) for term in terms[name]]
        matrices[name] = Affine(each, given.coefficients) if isinstance(given, Affine) else each[0]
    for name, constant in added.items():
        term = to_device(symmetrised(scales[:, None] * constant * scales).astype(dtype))
        matrices[name] = matrices[name] + term if name in matrices else term
    corners = {"lower": box.design(box.lower), "upper": box.design(box.upper)}
    rigid = setting.rigid or family.rigid_modes
    return with_varying(family, matrices, rigid_modes=rigid, **corners), scales
