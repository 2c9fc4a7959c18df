"""A system in its independent degrees of freedom: with no supports, ties or multipliers."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from .._errors import ModelError
from .._jax import concrete, is_traced, raise_if, warn
from .._jax.matrices import Matrix, to_scipy
from .._jax.products import congruent, host_congruent, thin_product
from .._jax.remembered import remembered
from .._systems.constraints import Constraints, listed_rows
from .._systems.damping_forms import with_dampers_only, with_ratios_of
from .._systems.second_order import SecondOrderSystem, bare, replace
from .._systems.validation import OUTPUT_NAMES
from .moving import changes_of_basis, with_moving_basis
from .multipliers import multiplier_constraints
from .penalties import held_by_penalties, may_have_penalties, with_penalties_detached
from .supports import Reach, may_have_row_supports, row_supports

_MOVED = 1e-3  # of an initial condition's largest entry; a static solve leaves less on a support
_MOSTLY = 10  # times a port's other entries, from which it is meant to lie on a support


class Eliminated(NamedTuple):
    """`system` has no labels or ties, and of a structure only what holds in q."""

    system: SecondOrderSystem
    constraints: Constraints | None = None
    # Under `grad` alone, the derivatives of T for the motions and for the equations.
    changes: tuple[Matrix, Matrix] | None = None

    def expanded(
        self, q: Float[Array, "masters k"], equations: bool = False
    ) -> Float[Array, "n k"]:
        if self.constraints is None:
            return q
        x = thin_product(self.constraints.T, q)
        return x if self.changes is None else x + self.changes[equations] @ q


def eliminated(
    system: SecondOrderSystem, free_vibration: bool = False, traced_penalties: bool = True
) -> Eliminated:
    """By its structure, or else by what its known values show.

    A support that a port moves, or whose reaction it reads, stays; but not in `free_vibration`.
    A direct solve needs no search for `traced_penalties`.
    """
    structure, plain = system.structure, with_dampers_only(system)
    constraints, complete = (
        (structure._constraints, True) if structure else find_constraints(plain, free_vibration)
    )
    same = replace(
        system, structure=structure and structure._independent(), _ties=None, _labels=None
    )
    result = Eliminated(same, constraints)
    if constraints is not None:
        plain = _with_checked_ports(plain, constraints, free_vibration)
        small, changes = projected(plain, constraints), None
        if structure is None and constraints.multipliers is not None and is_traced(system.K):
            changes = changes_of_basis(system.K, constraints, constraints.multipliers)
            small = with_moving_basis(plain, small, constraints.T, *changes)
        small = replace(with_ratios_of(system, small), structure=same.structure, _labels=None)
        result = Eliminated(small, constraints, changes)
    return (
        result
        if complete or not traced_penalties
        else result._replace(system=with_penalties_detached(result.system))
    )


def find_constraints(
    system: SecondOrderSystem, free_vibration: bool
) -> tuple[Constraints | None, bool]:
    """Of a system whose D is a matrix; and False if traced values may hide penalties."""
    square = concrete((system.M, system.D, system.K))
    if square is None or not system.order:
        return system._ties, not system.order
    if (
        system._ties is None
        and not may_have_row_supports(square[0], square[2])
        and not may_have_penalties(square[0], square[2])
    ):
        return None, True
    known = concrete(system)
    reach = Reach.of(system)
    rows = _without_rows(square, system._ties, system.digits, free_vibration, _Static(reach))
    if known is None:
        return rows, False
    return _with_penalties(known, rows, free_vibration), True


class _Static:
    """Masks as an argument that `remembered` compares by value."""

    def __init__(self, reach: Reach) -> None:
        self.reach, self._bits = reach, np.packbits(reach).tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._bits == other._bits

    def __hash__(self) -> int:
        return hash(self._bits)


@remembered
def _without_rows(
    square: tuple[Matrix, Matrix, Matrix],
    found: Constraints | None,
    digits: int | None,
    free_vibration: bool,
    ports: _Static,
) -> Constraints | None:
    """With the multipliers, and then the rows that stand for supports."""
    M, D, K = given = [to_scipy(A) for A in square]
    if not (M.count_nonzero() and all(np.isfinite(A.data).all() for A in given)):
        return found

    def left_by(found: Constraints | None) -> tuple[list[sp.csr_array], Reach]:
        if found is None:
            return given, ports.reach
        T = found.T
        return [host_congruent(A, T) for A in given], Reach._make(
            abs(T.T) @ rows > 0 for rows in ports.reach
        )

    (M, D, K), reach = left_by(found)
    if not (M.diagonal().all() or K.diagonal().min() > 0):
        ported = (reach.driven | reach.seen) & (not free_vibration)
        if (more := multiplier_constraints(M, D, K, ported, digits)) is not None:
            found = _joined(found, more)
            (M, D, K), reach = left_by(found)
    return _joined(found, row_supports(M, D, K, reach))


@remembered
def _with_penalties(
    system: SecondOrderSystem, found: Constraints | None, free_vibration: bool
) -> Constraints | None:
    rest = system if found is None else projected(system, found)
    if not may_have_penalties(rest.M, rest.K):
        return found
    with jax.ensure_compile_time_eval():
        rows = np.flatnonzero(
            np.asarray(
                held_by_penalties(replace(bare(rest), rigid_modes=rest.rigid_modes), free_vibration)
            )
        )
    held = Constraints.without(rest.order, {Constraints.PENALISED: rows}) if len(rows) else None
    return _joined(found, held)


def _joined(first: Constraints | None, later: Constraints | None) -> Constraints | None:
    return first or later if first is None or later is None else first.then(later)


def projected(system: SecondOrderSystem, constraints: Constraints) -> SecondOrderSystem:
    """TᵀMT and so on, for a system whose D is a matrix."""
    T, fields = (
        constraints.T,
        {name: _congruent(getattr(system, name), constraints) for name in "MDK"},
    )
    if system.B is not None:
        fields["B"] = thin_product(T.T, system.B)
    for name in OUTPUT_NAMES:
        if (C := getattr(system, name)) is not None:
            fields[name] = thin_product(T.T, C, transposed=True)
    for name in ("X0", "V0"):
        if (initial := getattr(system, name)) is not None:
            fields[name] = constraints.restricted(name, initial)
    return replace(system, **fields)


@remembered
def _congruent(A: Matrix, constraints: Constraints) -> Matrix:
    return congruent(A, constraints.T)


def _with_checked_ports(
    system: SecondOrderSystem, constraints: Constraints, quiet: bool
) -> SecondOrderSystem:
    """Refuses an input on an empty row, and warns of what the supports silence."""
    if quiet:
        return system
    empty, supports = constraints.rows(Constraints.EMPTY), constraints.rows(*Constraints.SUPPORTS)
    if system.B is not None and len(empty):
        error = ModelError(
            "An input acts on a degree of freedom that has no mass, damping or stiffness: its row "
            f"is empty in M, D and K. The empty rows, counted from 0, are {listed_rows(empty)}. "
            "Check the input's index."
        )
        B = system.B if (known := concrete(system.B)) is None else np.asarray(known)
        system = replace(system, B=raise_if(system.B, B[empty] != 0, error))
    if not len(supports):
        return system

    def peaks(*names: str) -> tuple[np.ndarray, np.ndarray]:
        """Each known column's largest entry on the supports, and off them."""
        known = {name: concrete(getattr(system, name)) for name in names}
        columns = [
            np.asarray(A).T if name in OUTPUT_NAMES else A
            for name, A in known.items()
            if A is not None
        ]
        sizes = abs(np.hstack([np.zeros((system.order, 0)), *columns]))
        return sizes[supports].max(axis=0), np.delete(sizes, supports, 0).max(axis=0, initial=0)

    held, free = peaks("X0", "V0")
    if (held > _MOVED * free).any():
        warn(
            "X0 or V0 moves degrees of freedom that supports hold. Those entries have no effect, "
            "as in the clamped model: set them to zero."
        )
    for held, free in (peaks("B"), peaks(*OUTPUT_NAMES)):
        silenced = held > _MOSTLY * free
        # A 1 beside other ports only picks the degree of freedom, as when all are outputs.
        if (silenced & ((held != 1) | (not free.any()))).any():
            warn(
                "An input or an output lies on degrees of freedom that supports hold, and has no "
                "effect there, as in the clamped model. For base motion or a reaction force, use a "
                "penalty of about 1e6 times the structure's stiffness. Else set those entries "
                "to zero."
            )
            break
    return system
