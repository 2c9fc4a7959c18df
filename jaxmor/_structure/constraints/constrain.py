"""The public `constrain`, and the system that remembers its constraints."""

import hashlib
from types import EllipsisType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Complex

from ..._errors import ModelError
from ..._jax import concrete, is_traced
from ..._jax.matrices import MatrixLike, is_sparse, to_scipy
from ..._systems.damping_forms import damps_fast_modes, with_dampers_only, with_ratios_of
from ..._systems.ports import keeping_labels
from ..._systems.second_order import (
    SecondOrderSystem,
    checked_rigid_count,
    replace,
    require_unbatched,
)
from ..._systems.split import System, as_single
from .elimination import Slaves, unit_rows
from .idle import marked_slaves
from .impose import admissible, impose
from .multipliers import at_rest, inner_constraints
from .products import sandwich


def constrain(
    system: System, G: MatrixLike, *, rigid_modes: int | None = None
) -> SecondOrderSystem:
    """The system under the constraints G x = 0, in the same n unknowns.

    A sparse system stays sparse. M, D, K and the other matrices may be traced. `ModalDamping`
    then applies to the modes of the constrained structure.

    Args:
        system: A model, which may be constrained already.
        G: A known matrix, dense or sparse, with a row for each constraint and n columns. Rows may
            have any scale, and be redundant.
        rigid_modes: How many rigid-body modes the constraints leave. None finds that later, as
            for any system; the count of `system` does not carry over.

    Returns:
        A system whose every motion obeys the constraints. Its matrices hold an idle oscillator for
            each, which nothing drives or sees.

    Raises:
        ModelError: If G is traced, or is not a real matrix of n columns; or X0 or V0 breaks the
            constraints.
        TooLargeError: If a long row of G would fill the matrices beyond the memory.
        ArgumentError: If `system` is not one system, or `rigid_modes` is not from 0 to n.

    Warns:
        JaxmorWarning: A row is nearly redundant, by more than its digits explain.
    """
    given = system = as_single(system)
    n = system.order
    blocks = [*_earlier_constraints(system), _checked(G, n)]
    system = replace(with_dampers_only(system), rigid_modes=checked_rigid_count(rigid_modes, n))
    # Imposed later, a multiplier's constraint could set the idle oscillators moving.
    if (inner := inner_constraints(system)) is not None and len(inner.multipliers):
        if is_traced(system.K):
            raise ModelError(
                "constrain has no derivative by a K that holds Lagrange multipliers. Take them "
                "out of the matrices, and add their rows to G."
            )
        system = at_rest(system, inner.multipliers)
        blocks += [inner.G, unit_rows(inner.multipliers, n)]
    result, slaves, _ = impose(system, blocks, not damps_fast_modes(given.D))
    result = _remembering(with_ratios_of(given, result), _Record(blocks, slaves))
    return keeping_labels(given, result)


class _Record:
    """The constraints as static data, which compares by content."""

    def __init__(self, blocks: list[sp.csr_array], slaves: Slaves) -> None:
        self.blocks, self.slaves = blocks, slaves
        arrays = (x for G in (*blocks, slaves.G) for x in (G.data, G.indices, G.indptr))
        self.digest = hashlib.sha256(b"".join(x.tobytes() for x in arrays)).digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Record) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"{len(self.slaves.places)} constraints"


class _Constrained(SecondOrderSystem):
    """A system that checks a later start, and leaves the idle oscillators out of its poles."""

    constraints: _Record = eqx.field(static=True)

    def with_initial(
        self, X0: MatrixLike | None | EllipsisType = ..., V0: MatrixLike | None | EllipsisType = ...
    ) -> SecondOrderSystem:
        plain = keeping_labels(self, replace(self)).with_initial(X0, V0)
        slaves = self.constraints.slaves
        starts = {name: admissible(name, getattr(plain, name), slaves) for name in ("X0", "V0")}
        return keeping_labels(plain, _remembering(replace(plain, **starts), self.constraints))

    def poles(self) -> Complex[Array, " poles"]:
        require_unbatched(self)
        slaves = self.constraints.slaves
        masters = np.setdiff1d(np.arange(self.order), slaves.places)
        T, blank = slaves.T[:, masters], dict.fromkeys(("B", "Cv", "Ca", "X0", "V0"))
        plain = with_dampers_only(self)
        square = {name: sandwich(T.T, getattr(plain, name), T) for name in "MDK"}
        C = jnp.zeros((1, len(masters)), self.M.dtype)
        return with_ratios_of(self, replace(self, **square, **blank, C=C)).poles()


def _remembering(system: SecondOrderSystem, record: _Record) -> SecondOrderSystem:
    copy = object.__new__(_Constrained)
    for name in SecondOrderSystem.__dataclass_fields__:
        object.__setattr__(copy, name, getattr(system, name))
    object.__setattr__(copy, "constraints", record)
    return copy


def _earlier_constraints(system: SecondOrderSystem) -> list[sp.csr_array]:
    """They are imposed again with the new ones, which could else set their oscillators moving."""
    if isinstance(system, _Constrained):
        return system.constraints.blocks
    if (known := concrete((system.M, system.K))) is None:
        return []
    M, K = map(to_scipy, known)
    return [M[marked_slaves(M, K)]]


def _checked(G: MatrixLike, n: int) -> sp.csr_array:
    if is_traced(G):
        raise ModelError(
            "G is traced, but constrain needs its values to choose which unknowns follow the "
            "others. Make it with NumPy, outside jit, grad and vmap."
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
            f"of the {n} unknowns." + " Pass G.T." * (G.shape[0] == n)
        )
    rows = sp.csr_array(G, dtype=np.float32 if G.dtype == np.float32 else float, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    if not np.isfinite(rows.data).all():
        raise ModelError("G has NaN or infinite entries. Check the code that made it.")
    return rows
