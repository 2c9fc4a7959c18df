"""The public `constrain`."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
import scipy.sparse as sp

from .._errors import ModelError
from .._jax import concrete, is_traced, require_count
from .._jax.matrices import Matrix, MatrixLike, is_sparse, to_scipy
from .._jax.products import thin_product
from .._systems.constraints import Constraints, unit_rows
from .._systems.damping_forms import damps_fast_modes, with_dampers_only, with_ratios_of
from .._systems.labels import labelled, labels_of
from .._systems.second_order import SecondOrderSystem, checked_rigid_count, replace
from .._systems.split import System, as_single
from .digits import ALL_DIGITS, SINGLE_DIGITS
from .eliminate import find_constraints
from .elimination import as_constraints, elimination_units, find_slaves
from .self_contained import self_contained


def constrain(
    system: System, G: MatrixLike, *, rigid_modes: int | None = None, digits: int | None = None
) -> SecondOrderSystem:
    """The system under the constraints G x = 0, in the same n degrees of freedom.

    A sparse system stays sparse. M, D, K and the other matrices may be traced. `ModalDamping`
    then applies to the modes of the constrained structure.

    Args:
        system: A model, which may be constrained already.
        G: A known matrix, dense or sparse, with a row for each constraint and n columns. Rows may
            have any scale, and be redundant.
        rigid_modes: How many rigid-body modes the constraints leave. None finds that later, as
            for any system; the count of `system` does not carry over.
        digits: The significant digits to which G was rounded. Rows that are redundant to those
            are dropped. None takes G as exact, and asks if rounding would make a difference.

    Returns:
        A system whose every motion obeys the constraints. It remembers them, in a file too. Its
            matrices obey them by themselves, with an oscillator for each that nothing drives.

    Raises:
        ModelError: If G is traced, or is not a real matrix of n columns; if X0 or V0 breaks the
            constraints; or if only `digits` can tell whether a row is redundant.
        TooLargeError: If a long row of G would fill the matrices beyond the memory.
        ArgumentError: If `system` is not one system, or `rigid_modes` or `digits` is invalid.
    """
    given, digits = as_single(system), None if digits is None else require_count("digits", digits)
    n, blocks = given.order, [_checked(G, given.order)]
    system = replace(with_dampers_only(given), rigid_modes=checked_rigid_count(rigid_modes, n))
    earlier = find_constraints(replace(system, X0=None, V0=None), False)[0]
    # Imposed later, a multiplier's constraint could set the slaves' oscillators moving.
    if earlier is not None and earlier.multipliers is not None:
        if is_traced(system.K):
            raise ModelError(
                "constrain has no derivative by a K that holds Lagrange multipliers. Take them "
                "out of the matrices, and add their rows to G."
            )
        idle = earlier.rows(Constraints.MULTIPLIERS)
        blocks[:0] = earlier.G, unit_rows(idle, n)
        others = sp.diags_array(1.0 - np.isin(np.arange(n), idle))
        X0, V0 = jax.tree.map(partial(thin_product, others), (system.X0, system.V0))
        system = replace(system, X0=X0, V0=V0)
    elif given._ties is not None:
        blocks.insert(0, given._ties.G)
    if earlier is not None:  # mixed with other rows, a support would no longer show as one
        linked = np.intersect1d(earlier.rows(*Constraints.SUPPORTS), blocks[-1].indices)
        blocks.insert(0, unit_rows(linked, n))
    ties = ties_of(blocks, concrete(system.K), digits)
    result = system if ties is None else self_contained(system, ties, not damps_fast_modes(given.D))
    result = replace(with_ratios_of(given, result), structure=None, _ties=ties)
    return labelled(result, labels_of(given))


def ties_of(
    blocks: Sequence[sp.csr_array], K: Matrix | None, digits: int | None = ALL_DIGITS
) -> Constraints | None:
    """For all the rows of `blocks`, in the precision of the last."""
    G = sp.csr_array(sp.vstack(blocks, format="csr", dtype=float))
    if blocks[-1].dtype == np.float32:
        digits = min(digits or ALL_DIGITS, SINGLE_DIGITS)
    units = np.ones(len(G.sum(axis=0))) if K is None else elimination_units(to_scipy(K))
    slaves = find_slaves(G, digits, units)
    return as_constraints(slaves, Constraints.TIED) if len(slaves.places) else None


def _checked(G: MatrixLike, n: int) -> sp.csr_array:
    if is_traced(G):
        raise ModelError(
            "G is traced, but constrain needs its values to choose which degrees of freedom "
            "follow the others. Make it with NumPy, outside jit, grad and vmap."
        )
    try:
        G = to_scipy(G) if is_sparse(G) and G.ndim == 2 else G
        G = G if is_sparse(G) and G.ndim == 2 else np.atleast_2d(G.todense() if is_sparse(G) else G)
    except ValueError as error:
        raise ModelError("G has rows of unequal length. Pass a matrix of numbers.") from error
    if G.dtype.kind not in "biuf":
        raise ModelError(f"G holds {G.dtype} entries. Pass a matrix of real numbers.")
    if G.ndim != 2 or G.shape[1] != n:
        raise ModelError(
            f"G has shape {G.shape}, but needs a row for each constraint, and one column for each "
            f"of the {n} degrees of freedom." + " Pass G.T." * (G.shape[0] == n)
        )
    rows = sp.csr_array(G, dtype=np.float32 if G.dtype == np.float32 else float, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    if not np.isfinite(rows.data).all():
        raise ModelError("G has NaN or infinite entries. Check the code that made it.")
    return rows
