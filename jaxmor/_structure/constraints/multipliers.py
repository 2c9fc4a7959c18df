"""Constraints that a model holds itself: Lagrange multipliers in K, and rows that are empty."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jaxtyping import Bool, Int

from ..._errors import ModelError
from ..._jax import concrete, is_traced, raise_if
from ..._jax.matrices import Matrix, to_device, to_scipy
from ..._systems.damping_forms import damps_fast_modes, with_dampers_only, with_ratios_of
from ..._systems.second_order import SecondOrderSystem, replace
from ..digits import relative_rounding
from .elimination import unit_rows
from .impose import impose
from .moving import with_moving_constraints

Mask = Bool[np.ndarray, " n"]


class Inner(NamedTuple):
    """What a model holds."""

    multipliers: Int[np.ndarray, " multipliers"]
    empty: Int[np.ndarray, " empty"]
    G: sp.csr_array  # the multipliers' rows of K


def without_multipliers(system: SecondOrderSystem) -> SecondOrderSystem:
    """The system with its multipliers' constraints imposed, and with them and empty rows idle.

    It is returned itself if it has neither, or if M, D and K are not known.
    """
    given, system = system, with_dampers_only(system)
    if (inner := inner_constraints(system)) is None:
        return given
    if system.B is not None and len(inner.empty):
        error = ModelError(
            "An input acts on an unknown that has no mass, damping or stiffness: its row is empty "
            f"in M, D and K. The empty rows, counted from 0, are {_listed(inner.empty)}. Check "
            "the input's index."
        )
        known = concrete(system.B)
        B = system.B if known is None else np.asarray(known)
        system = replace(system, B=raise_if(system.B, B[inner.empty] != 0, error))
    idle = np.append(inner.multipliers, inner.empty)
    system = at_rest(system, idle)
    imposed = impose(
        system, [inner.G, unit_rows(idle, system.order)], not damps_fast_modes(given.D)
    )
    if is_traced(system.K) and len(inner.multipliers):
        return with_ratios_of(given, with_moving_constraints(system, imposed, inner.multipliers))
    return with_ratios_of(given, imposed.system)


def inner_constraints(system: SecondOrderSystem) -> Inner | None:
    """None if there are none. Multipliers count only if all are plain, and no port lies on one."""
    if (known_M := concrete(system.M)) is None or _diagonal(known_M).all():
        return None
    known = concrete((with_dampers_only(system).D, system.K))
    if known is None or _diagonal(known[1]).all():
        return None
    M, D, K = (to_scipy(A).copy() for A in (known_M, *known))
    for A in (M, D, K):
        A.eliminate_zeros()
    if not M.nnz or not all(np.isfinite(A.data).all() for A in (M, D, K)):
        return None
    links = sp.csr_array(abs(D) + abs(K) + abs(D.T) + abs(K.T))
    bare = (abs(M).sum(axis=0) + abs(M).sum(axis=1) == 0) & (links.diagonal() == 0)
    empty = bare & (links.sum(axis=1) == 0)
    # A reference node is bare too, but only multipliers hold it.
    found = bare & (links @ ~bare > 0)
    places = np.flatnonzero(found)
    if (links @ found)[found].any() or not _are_plain(D, K, places) or _has_port(system, found):
        places = places[:0]
    if not (len(places) or empty.any()):
        return None
    return Inner(places, np.flatnonzero(empty), K[places])


def at_rest(system: SecondOrderSystem, places: Int[np.ndarray, " count"]) -> SecondOrderSystem:
    """Without a start on these unknowns, where it has no effect."""
    kept, starts = ~np.isin(np.arange(system.order), places)[:, None], {}
    for name in ("X0", "V0"):
        if is_traced(start := getattr(system, name)):
            starts[name] = jnp.where(kept, start, 0)
        elif start is not None:
            starts[name] = to_device(np.asarray(start) * kept)
    return replace(system, **starts)


def _diagonal(A: Matrix) -> np.ndarray:
    if not isinstance(A, BCOO):
        return np.diagonal(np.asarray(A))
    (rows, columns), n = np.asarray(A.indices).T, A.shape[0]
    on = rows == columns
    return np.bincount(rows[on], np.asarray(A.data)[on], n)[:n]


def _are_plain(D: sp.csr_array, K: sp.csr_array, places: Int[np.ndarray, " count"]) -> bool:
    """Whether each one's column of K, and row and column of D, are multiples of its row of K."""
    G, slack = K[places].astype(float), 1e-12 + 4 * max(map(relative_rounding, (D, K)))
    squares = G.power(2).sum(axis=1)
    if not (squares.all() and abs(K[:, places]).sum(axis=0).all()):
        return False
    for A in (K.T, D, D.T):
        rows = sp.csr_array(A)[places].astype(float)
        multiple = sp.diags_array(rows.multiply(G).sum(axis=1) / squares) @ G
        if (abs(rows - multiple) > slack * abs(multiple)).sum():
            return False
    return True


def _has_port(system: SecondOrderSystem, found: Mask) -> bool:
    """Whether an input or an output may lie on one: prescribed motion, or a reaction force."""
    for port, axis in ((system.B, 0), (system.C, 1), (system.Cv, 1), (system.Ca, 1)):
        if port is not None and found.any():
            known = concrete(port)
            if known is None or np.compress(found, np.asarray(known), axis).any():
                return True
    return False


def _listed(places: Int[np.ndarray, " count"]) -> str:
    return ", ".join([*map(str, places[:8]), *["..."] * (len(places) > 8)])
