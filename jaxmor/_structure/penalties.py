"""Finds supports that a finite-element program gives as huge entries on K's diagonal.

A penalty of 1e30 puts a pole so far out that rounding in it swamps the structure's own. So its
degree of freedom is held at zero instead, as the penalty means it to be. The test is written in
JAX, because it also serves traced values that came with no structure.
"""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jax.experimental.sparse import BCOO
from jax.nn import one_hot
from jaxtyping import Array, Bool, Float

from .._equations.pencil import multiply
from .._jax import batch_any, compiled, concrete, diagonal_of, epsilon
from .._jax.matrices import Matrix, host_diagonal, stored_entries
from .._systems.damping_forms import with_dampers_only, with_ratios_of
from .._systems.second_order import SecondOrderSystem, bare, replace
from .._systems.validation import OUTPUT_NAMES
from .mass import singular_mass
from .rigid import BODY_MOTIONS

Mask = Bool[Array, " n"]

# Gaps in Kᵢᵢ/Mᵢᵢ: that no mode of a structure has; that float64 cannot span; and that no
# rounding of a rigid-body mode leaves below the elastic ones.
_WIDE_GAP, _EXTREME_GAP, _ABSOLUTE_GAP = 6e9, 4.5e15, 3e23
_UNPHYSICAL = 1e20  # no stiffness in usual units, and as an eigenvalue over a gigahertz
_HIGHEST_MODE = 1e15  # as an eigenvalue 5 MHz, which no superelement reaches
_HOLDING_ERROR = 0.625  # as a power of eps: holding a penalty errs by the inverse of its gap
_DWARFED = 4  # times the share of its diagonal that a true penalty leaves its couplings
_ATTACHED = 0.01  # of the lowest Kᵢᵢ/Mᵢᵢ: an element couples its nodes more, and rounding less
# Shares of a column's largest free entry, in the units of energy, that count.
_PORT_SHARE, _INITIAL_SHARE = 1e-8, 1e-3
_RELIED_ON = 40  # times the share of a port that holding may lose
_STANDS_OUT = 100  # a penalty that stays in K, over its own row and over the structure
_MOSTLY = 10  # times a port's other entries, from which it lies on that penalty


def least_gap(matrix: Matrix) -> float:
    """How far Kᵢᵢ/Mᵢᵢ must stand above the rest: 6e9 in float64."""
    return epsilon(matrix) ** -_HOLDING_ERROR


def may_have_penalties(M: Matrix, K: Matrix) -> bool:
    """A quick necessary test, which spares ordinary models any compilation."""
    if (known := concrete((M, K))) is None:
        return M.shape[0] > 1
    mass, stiffness = map(host_diagonal, known)
    with np.errstate(all="ignore"):
        ratios = abs(stiffness / mass)
        return bool((ratios > least_gap(K) * ratios.min(initial=np.inf)).any())


@compiled("free_vibration")
def held_by_penalties(system: SecondOrderSystem, free_vibration: bool) -> Mask:
    """Those that can be held with no effect on the response. D must be a matrix."""
    M, D, K = system.M, system.D, system.K
    gaps, attached, coupled, inertias = _candidates(M, D, K)
    held, roots = gaps > 0, jnp.sqrt(abs(_diagonal(K)))

    def stands_out(matrix: Array | None, scales: Array, share: float) -> Mask:
        """Where a held entry exceeds this share of the largest free one in its column."""
        if matrix is None:
            return jnp.zeros_like(held)
        sizes = abs(lax.stop_gradient(matrix)) * scales[:, None]
        free = jnp.max(jnp.where(held[:, None], 0, sizes), axis=0)
        return held & ~(sizes <= share * free).all(axis=1)

    def relied_on(port: Array | None) -> Float[Array, " n"]:
        """The largest entry of each held row that an input or an output lies on; else zero.

        A 1 beside other columns only picks the row, as when all of them are outputs.
        """
        if port is None or not port.size:
            return jnp.zeros_like(roots)
        sizes = abs(lax.stop_gradient(port))
        largest = jnp.max(sizes, axis=1, keepdims=True)
        picks = (sizes == 1) & (jnp.sum(sizes, axis=0) == 1)
        columns = jnp.hstack([largest, jnp.where(picks, 0, sizes)])
        found = stands_out(columns, 1 / roots, _RELIED_ON * least_gap(K) ** -0.5)
        return jnp.where(found, largest[:, 0], 0)

    ports = system.B, *(None if C is None else C.T for C in (system.C, system.Cv, system.Ca))
    driven, *seen = (stands_out(port, 1 / inertias, _PORT_SHARE) for port in ports)
    started = stands_out(system.X0, roots, _INITIAL_SHARE) | stands_out(
        system.V0, inertias, _INITIAL_SHARE
    )
    # For a row with a response of its own we must be surer that it is a support.
    responds = driven & jnp.stack(seen).any(axis=0) | started
    used = responds & (gaps < jnp.where(attached, _WIDE_GAP, _EXTREME_GAP)) | started & ~attached
    # An oscillator's peak velocity is its force over its damper, however stiff it is.
    used |= driven & (seen[1] | seen[2]) & ~coupled
    # Base motion, a reaction force, or the deflection of a stiff spring.
    entries = jnp.stack(list(map(relied_on, ports))).max(axis=0)
    used |= (entries != 0) & ((gaps < _EXTREME_GAP) | ~(entries * _EXTREME_GAP <= roots**2))
    if free_vibration:
        used &= ~(attached & (gaps >= _WIDE_GAP))
    # In modal coordinates, and in a superelement with one interface node, every elastic mode stands
    # as far above the rigid-body modes' rounding.
    frequencies = roots / inertias
    level = jnp.max(jnp.where(held, frequencies / jnp.sqrt(gaps), 0))  # that they stand above
    slow = ~held & ~(frequencies > 2 * level)
    rest = jnp.sum(slow)
    attached = jnp.where(
        frequencies**2 < _HIGHEST_MODE,
        attached & ~_looks_like_rounding(M, K, slow),
        (attached & held).any(),
    )
    modal = (rest <= max(BODY_MOTIONS, system.rigid_modes or 0)) & (
        ~attached | (jnp.sum(held & responds) > jnp.maximum(rest, 3))
    )
    if system.rigid_modes:
        modal |= rest <= system.rigid_modes
    used |= held & modal & ~_is_beyond_any_mode(gaps, roots**2)
    # One verdict for a whole batch lets a sweep over X0 or B still share its decomposition.
    return held & ~batch_any(used.any())


def _looks_like_rounding(M: Matrix, K: Matrix, slow: Mask) -> Mask:
    """For up to six slow rows. Unlike an element, it couples a row to all, and has either sign."""
    first = jnp.argsort(~slow)[:BODY_MOTIONS]
    columns = multiply(lax.stop_gradient(K), one_hot(first, len(slow), dtype=K.dtype).T)
    negative = (jnp.sign(_diagonal(M)) * _diagonal(K) < 0).any()
    return ((columns != 0) | ~slow[first]).all(axis=1) | negative


def _is_beyond_any_mode(gaps: Float[Array, " n"], stiffness: Float[Array, " n"]) -> Mask:
    return (gaps >= _ABSOLUTE_GAP) | (gaps >= _EXTREME_GAP) & (stiffness >= _UNPHYSICAL)


def _candidates(
    M: Matrix, D: Matrix, K: Matrix
) -> tuple[Float[Array, " n"], Mask, Mask, Float[Array, " n"]]:
    """The stable rows far above the rest in Kᵢᵢ/Mᵢᵢ whose diagonal dwarfs their row and column.

    A stiff part of the structure fails the last test, and so does a light node that follows its
    neighbours through a spring or a damper. Returns how far they stand above, or zero; whether K
    attaches them as an element does; whether any matrix couples them at all; and the masses' roots.
    """
    mass, damping, stiffness = map(_diagonal, (M, D, K))
    roots, step, sign = jnp.sqrt(abs(stiffness)), least_gap(K) ** 0.5, jnp.where(mass < 0, -1, 1)
    springs = _coupling(K, jnp.ones_like(mass))
    dominant = jnp.maximum(_coupling(K, roots), springs / abs(stiffness)) <= _DWARFED / step
    dominant &= (sign * stiffness > 0) & (sign * damping >= 0)
    # A massless row counts with the mass that would make the structure's stiffest row its fastest.
    fastest = jnp.max(jnp.where(dominant | (mass == 0), 0, abs(stiffness / mass)))
    stiffest = jnp.max(jnp.where(dominant, 0, abs(stiffness)))
    dominant &= (mass != 0) | (fastest > 0)
    mass = jnp.where((mass == 0) & (fastest > 0), stiffest / fastest, mass)
    inertias = jnp.sqrt(abs(mass))
    frequencies = roots / inertias

    # The rest ends below a wide gap. Penalties of mixed sizes leave none, but are attached.
    rising, highest_free = jnp.sort(frequencies), jnp.max(jnp.where(dominant, 0, frequencies))
    lower, upper = rising[:-1], rising[1:]
    wide = (upper >= step * lower) & (lower >= highest_free) & (lower > 0)
    below_gap = jnp.min(jnp.where(wide, lower, jnp.inf), initial=jnp.inf)
    top = jnp.where(highest_free > 0, highest_free, below_gap)
    attached = (springs > 0) & (_coupling(K, inertias) >= _ATTACHED * rising[0] ** 2)
    rest = jnp.where(attached, top, below_gap)

    dynamic = jnp.sqrt(abs(stiffness) + top * abs(damping) + top * abs(mass) * top)
    swayed = top * (_coupling(D, dynamic) + top * _coupling(M, dynamic))
    found = dominant & (frequencies >= step * rest) & (swayed <= _DWARFED / step)
    gaps = jnp.where(found, (frequencies / rest) ** 2, 0)
    # Where nothing is coupled there is no mesh to support, and a fast row is a mode.
    gaps = jnp.where(
        attached | (highest_free > 0) | (swayed > 0) | _is_beyond_any_mode(gaps, abs(stiffness)),
        gaps,
        0,
    )
    return gaps, attached, (springs > 0) | (swayed > 0), inertias


def with_penalties_detached(system: SecondOrderSystem) -> SecondOrderSystem:
    """For traced values, whose shapes cannot change: each support becomes an idle oscillator."""
    if not may_have_penalties(system.M, system.K):
        return system
    # Holding by a traced K would make M traced too, and a singular one must stay known.
    if (M := singular_mass(system)) is not None and (
        concrete(system.K) is None or not M.diagonal().all()
    ):
        return system
    plain = replace(bare(with_dampers_only(system)), rigid_modes=system.rigid_modes)
    return with_ratios_of(system, replace(detached(plain, False)[0], digits=system.digits))


@compiled("free_vibration")
def detached(system: SecondOrderSystem, free_vibration: bool) -> tuple[SecondOrderSystem, Mask]:
    """The oscillators copy the most damped free row, which keeps Rayleigh damping exact."""
    held, square = held_by_penalties(system, free_vibration), (system.M, system.D, system.K)
    diagonals = mass, damping, stiffness = [_diagonal(A) for A in square]
    usable = ~held & (jnp.sign(mass) * stiffness > 0)
    copied = jnp.argmax(jnp.where(usable, damping / mass, -jnp.inf))
    fields = {
        k: _detach(A, held, own[copied]) for k, A, own in zip("MDK", square, diagonals, strict=True)
    }
    for name in ("B", "X0", "V0", *OUTPUT_NAMES):
        if (matrix := getattr(system, name)) is not None:
            fields[name] = jnp.where(held if name in OUTPUT_NAMES else held[:, None], 0, matrix)
    return replace(system, **fields), held


def loaded_penalty(K: sp.csr_array, ports: Float[np.ndarray, "count n"]) -> float:
    """The stiffest penalty left in K on which one of these rows lies, over the structure; or 0."""
    diagonal = np.abs(K.diagonal())
    coupling = abs(K - sp.diags_array(K.diagonal())).sum(axis=1)
    dominant = diagonal > _STANDS_OUT * coupling
    if dominant.all():
        return 0.0
    structure = (diagonal + coupling)[~dominant].max()
    penalised = dominant & (coupling > 0) & (diagonal > _STANDS_OUT * structure)
    elsewhere = abs(ports[:, ~penalised]).max(axis=1, keepdims=True)
    used = penalised & (abs(ports) > _MOSTLY * elsewhere).any(axis=0)
    return float(diagonal[used].max(initial=0) / (structure or np.inf))


def _diagonal(A: Matrix) -> Float[Array, " n"]:
    """Without its derivative."""
    A = lax.stop_gradient(A)
    if not isinstance(A, BCOO):
        return diagonal_of(A)
    values, rows, columns = stored_entries(A)
    return jnp.zeros(A.shape[0], A.dtype).at[rows].add(jnp.where(rows == columns, values, 0))


def _coupling(A: Matrix, scales: Float[Array, " n"]) -> Float[Array, " n"]:
    """The largest |Aᵢⱼ|/(sᵢ sⱼ) off the diagonal, in each row and its column."""
    A = lax.stop_gradient(A)
    if not isinstance(A, BCOO):
        skipped = jnp.eye(len(A), dtype=bool) | (A == 0)
        sizes = jnp.where(skipped, 0, abs(A) / scales / scales[:, None])
        return jnp.max(jnp.maximum(sizes, sizes.T), axis=1)
    values, rows, columns = stored_entries(A)
    sizes = abs(values) / scales[rows] / scales[columns]
    sizes = jnp.where((rows == columns) | (values == 0), 0, sizes)
    return jnp.zeros_like(scales).at[rows].max(sizes).at[columns].max(sizes)


def _detach(A: Matrix, held: Bool[Array, " n"], value: Float[Array, ""]) -> Matrix:
    """A with the held rows and columns empty but for `value` on the diagonal."""
    own = jnp.where(held, value, 0)
    if not isinstance(A, BCOO):
        return jnp.where(held[:, None] | held, jnp.diag(own), A)
    values, rows, columns = stored_entries(A)
    values = jnp.concatenate([jnp.where(held[rows] | held[columns], 0, values), own])
    places = jnp.arange(len(held), dtype=A.indices.dtype)
    return BCOO((values, jnp.vstack([A.indices, jnp.stack([places, places], 1)])), shape=A.shape)
