"""jaxmor info."""

import json
import warnings

import jax.numpy as jnp
import numpy as np

from .._core.krylov.solver import Krylov
from .._core.solver_choice import decompose_densely, krylov_if_large
from .._errors import JaxmorError, JaxmorWarning
from .._io.load import missing
from .._jax.matrices import Matrix, is_sparse, to_scipy
from .._modes.result import in_digits
from .._reduction.analysis import h2_norms
from .._reduction.result import Reduction
from .._structure.damping import fitted_rayleigh
from .._structure.eliminate import eliminated
from .._structure.mass import singular_mass
from .._structure.slow_group import slow_group
from .._structure.symmetry import is_symmetric_export
from .._systems.band import Band
from .._systems.damping_forms import with_dampers_only
from .._systems.modal_damping import ModalDamping
from .._systems.second_order import SecondOrderSystem, drives, output_count, replace
from .._systems.split import as_single
from .app import Info
from .band import band_of
from .files import as_system, read, say
from .frequencies import elastic_modes
from .options import in_shell_terms

_FREQUENCIES = 6  # so many fit on a line


def run(options: Info) -> None:
    band, found = band_of(options.band), read(options)
    if options.band is None and isinstance(found, Reduction):
        band = found.band_hz
    lacks = missing(found) if isinstance(found, dict) else []
    has_damping = not isinstance(found, dict) or "D" in found
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxmorWarning)
        system = as_single(as_system(found, options.condense))
        solver, rigid, defects = _examine(system, has_damping, options.keep_unstable, band)
    for other in (w for w in caught if w.category is not JaxmorWarning):  # no fault of the model
        warnings.showwarning(other.message, other.category, other.filename, other.lineno)
    caught = [w for w in caught if w.category is JaxmorWarning]
    say("finding the lowest modes")
    modes = elastic_modes(replace(system, rigid_modes=rigid), _FREQUENCIES, band)
    hertz = None if modes is None else [f for f in modes.frequencies_hz.tolist() if f]
    inputs, positions, velocities = (0 if b is None else b.shape[1] for b in drives(system))
    facts = {
        "unknowns": system.order,
        "inputs": inputs,
        "outputs": output_count(system),
        "initial_positions": positions,
        "initial_velocities": velocities,
        **{
            name: _storage(getattr(with_dampers_only(system), name), system.digits)
            for name in "MDK"
        },
        "rigid_modes": rigid,
        "frequencies_hz": hertz and hertz[:_FREQUENCIES],
        "singular_mass": singular_mass(system) is not None,
        "damping": _damping(system, solver),
        "solver": solver,
        "problems": [in_shell_terms(f"The model has {lack}.") for lack in lacks]
        + [in_shell_terms(each) for each in (*(w.message for w in caught), *defects)],
    }
    if options.as_json:
        print(json.dumps(facts, indent=2))
        return
    if isinstance(found, Reduction):
        print(found, end="\n\n")
    for name, fact in facts.items():
        if name == "frequencies_hz":
            name, fact = "frequencies (Hz)", ", ".join(map(in_digits, fact or ())) or "none found"
        elif name == "unknowns":
            name = "degrees of freedom"
        elif name == "D" and isinstance(system.D, ModalDamping) and system.D.dampers is None:
            fact = "from the damping ratio"
        elif isinstance(fact, dict):
            symmetry = "symmetric" if fact["symmetric"] else "not symmetric"
            fact = f"{fact['storage']}, {fact['nonzeros']} nonzero, {symmetry}"
        elif isinstance(fact, bool):
            fact = "yes" if fact else "no"
        elif isinstance(fact, list):
            fact = ("\n" + 20 * " ").join(fact) or "none found"
            fact += " (stability is checked as it is reduced)" * (solver == "Krylov")
        print(f"{name.replace('_', ' '):<20}{'none applies' if fact is None else fact}")


def _examine(
    system: SecondOrderSystem, has_damping: bool, keep_unstable: bool, band: Band | None
) -> tuple[str | None, int | None, list[str]]:
    """The solver's name, the rigid-body modes, and what keeps the system from being reduced."""
    name = rigid = None
    try:
        system = eliminated(system).system
        slow = slow_group(system)
        rigid = slow.rigid
        large = krylov_if_large(system, None, band)
        solver = (
            large
            or decompose_densely(system, None, keep_unstable, slow._replace(size=rigid))[
                1
            ].primal.solver
        )
        name = "Krylov" if isinstance(solver, Krylov) else solver.name
        if name != "Krylov" and has_damping:
            say("checking stability")
            if not output_count(system):  # any will do
                system = replace(system, C=jnp.zeros((1, system.order), system.M.dtype))
            h2_norms(system, solver=solver, keep_unstable=keep_unstable, band_hz=band)
    except JaxmorError as error:
        return name, rigid, [str(error)]
    return name, rigid, []


def _storage(matrix: Matrix, digits: int | None) -> dict[str, str | int | bool]:
    entries = to_scipy(matrix)
    return {
        "storage": "sparse" if is_sparse(matrix) else "dense",
        "nonzeros": int(entries.count_nonzero()),
        "symmetric": is_symmetric_export(entries, digits),
    }


def _ratios(damping: ModalDamping) -> str:
    shares = [f"{100 * ratio:.4g}%" for ratio in np.ravel(damping.ratio)]
    places = ["on every mode"]
    if damping.hertz is not None:
        places = [f"at {hertz:g} Hz" for hertz in damping.hertz.tolist()]
    listed = ", ".join(map(" ".join, zip(shares, places, strict=True)))
    return listed + ", and the dampers D" * (damping.dampers is not None)


def _damping(system: SecondOrderSystem, solver: str | None) -> str:
    if isinstance(system.D, ModalDamping):
        return _ratios(system.D)
    if not to_scipy(system.D).count_nonzero():
        return "none"
    if (fit := fitted_rayleigh(system)) is not None:
        return f"Rayleigh, D = {fit[0]:.4g} M + {fit[1]:.4g} K"
    return {"Modal": "modal", "BartelsStewart": "general", "SquaredSmith": "general"}.get(
        solver or "", "not Rayleigh"
    )
