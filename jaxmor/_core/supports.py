"""A system with penalties or multipliers for its supports, as the one that they stand for."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import batch_any, compiled, concrete, is_traced, warn
from .._jax.matrices import to_scipy
from .._structure import penalties
from .._structure.constraints.multipliers import without_multipliers
from .._structure.mass import has_singular_mass
from .._systems.damping_forms import with_dampers_only
from .._systems.modal_damping import ModalDamping, with_dampers
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.validation import OUTPUT_NAMES


def clamped(system: SecondOrderSystem) -> SecondOrderSystem:
    """The system with its multipliers, empty rows and penalised unknowns idle; or else itself."""
    if isinstance(system.D, ModalDamping):
        plain = with_dampers_only(system)
        if (held := clamped(plain)) is plain:
            return replace(system)
        return replace(held, D=with_dampers(system.D, held.D))
    # A constrained system's record is static, and would make each compile anew.
    system = without_multipliers(system if type(system) is SecondOrderSystem else replace(system))
    if not penalties.may_have_penalties(system.M, system.K):
        return system
    # Holding by a traced K would make M traced too, and a singular one must stay known.
    M = concrete(system.M)
    if M is not None and concrete(system) is None and has_singular_mass(to_scipy(M)):
        if concrete(system.K) is None or not to_scipy(M).diagonal().all():
            return system
    # The constants of a traced function must stay known, for the sparse route and for `Modal`.
    with contextlib.nullcontext() if is_traced(system) else jax.ensure_compile_time_eval():
        result, verdict = _clamp(system)
    if (known := concrete(verdict)) is None:
        return result
    any_held, displaced, silenced = np.asarray(known)
    if displaced:
        warn(
            "X0 or V0 moves unknowns that a penalty on K's diagonal holds. Those entries have no "
            "effect, as in the clamped model: set them to zero."
        )
    if silenced:
        warn(
            "An input or an output lies on unknowns that a penalty on K's diagonal holds, and has "
            "no effect there, as in the clamped model. For base motion or a reaction force, use a "
            "penalty of about 1e6 times the structure's stiffness. Else set those entries to zero."
        )
    return result if any_held else system


@compiled()
def _clamp(system: SecondOrderSystem) -> tuple[SecondOrderSystem, Bool[Array, "3"]]:
    """The clamped system. Whether anything is held; a start moves it; a port lies on it."""
    gaps, attached = penalties.find_penalties(system.M, system.D, system.K)
    held = gaps > 0
    inertias, roots = (jnp.sqrt(abs(penalties.diagonal(A))) for A in (system.M, system.K))

    def stands_out(matrix: Array | None, scales: Array, share: float) -> Bool[Array, " n"]:
        """Where a held unknown's entry exceeds this share of the largest free one in its column."""
        if matrix is None:
            return jnp.zeros_like(held)
        sizes = abs(lax.stop_gradient(matrix)) * scales[:, None]
        free = jnp.max(jnp.where(held[:, None], 0, sizes), axis=0)
        return held & ~(sizes <= share * free).all(axis=1)

    def relied_on(port: Array | None) -> Float[Array, " n"]:
        """The largest entry of each held unknown that an input or an output lies on; else zero.

        A 1 beside other columns only picks the unknown, as when all of them are outputs.
        """
        if port is None or not port.size:
            return jnp.zeros_like(roots)
        sizes = abs(lax.stop_gradient(port))
        largest = jnp.max(sizes, axis=1, keepdims=True)
        picks = (sizes == 1) & (jnp.sum(sizes, axis=0) == 1)
        columns = jnp.hstack([largest, jnp.where(picks, 0, sizes)])
        found = stands_out(columns, 1 / roots, 40 * penalties.least_gap(system.K) ** -0.5)
        return jnp.where(found, largest[:, 0], 0)

    ports = system.B, *(None if C is None else C.T for C in (system.C, system.Cv, system.Ca))
    driven, *seen = (stands_out(port, 1 / inertias, 1e-8) for port in ports)
    started = stands_out(system.X0, roots, 1e-3) | stands_out(system.V0, inertias, 1e-3)
    # For an unknown with a response of its own we must be surer that it is a support.
    responds = driven & jnp.stack(seen).any(axis=0) | started
    needed = jnp.where(attached, penalties.WIDE_GAP, penalties.EXTREME_GAP)
    used = responds & (gaps < needed) | started & ~attached
    # Base motion, a reaction force, or the deflection of a stiff spring.
    entries, extreme = jnp.stack(list(map(relied_on, ports))).max(axis=0), penalties.EXTREME_GAP
    used |= (entries != 0) & ((gaps < extreme) | ~(entries * extreme <= roots**2))
    # In modal coordinates every elastic mode stands as far above the rigid-body modes.
    rest, rigid = jnp.sum(~held), system.rigid_modes
    modal = (rest <= 6) & (jnp.sum(held & responds) > jnp.maximum(rest, 3))
    frequencies = roots / inertias
    level = jnp.max(jnp.where(held, frequencies / jnp.sqrt(gaps), 0))  # that they stand above
    below = jnp.minimum(rest, jnp.sum(~(frequencies > 2 * level)))
    used |= modal if rigid is None else (below <= rigid)
    # One verdict for a whole batch lets a sweep over X0 or B still share its decomposition.
    held &= ~batch_any(used.any())

    matrices = dict(zip("MDK", penalties.detached(system.M, system.D, system.K, held), strict=True))
    for name in ("B", "X0", "V0", *OUTPUT_NAMES):
        if (matrix := getattr(system, name)) is not None:
            matrices[name] = jnp.where(held if name in OUTPUT_NAMES else held[:, None], 0, matrix)
    verdict = held & jnp.stack([held, started, entries != 0])
    return replace(system, **matrices), verdict.any(axis=1)
