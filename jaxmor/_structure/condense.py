"""Static condensation of massless degrees of freedom.

With m for the degrees of freedom that have mass and s for the others, write x_s = T x_m + q, where
T = -K_ss⁻¹ K_sm. If D_sm + D_ss T = 0, then q obeys D_ss q' + K_ss q = B_s u on its own. The
condensation is exact if q stays zero, or if it acts on the masses as a plain force and no output
sees it.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, onenormest

from .._errors import ModelError
from .._jax import is_traced, require_memory, warn
from .._jax.matrices import MatrixLike, is_sparse, to_scipy
from .._sparse.lu import factorise
from .._sparse.units import equilibration
from .._systems.damping_forms import with_dampers_only, with_ratios_of
from .._systems.labels import Numbering, labelled, labels_of
from .._systems.one_sided import KEEP_ALL
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.split import System, as_single
from .._systems.validation import OUTPUT_NAMES
from .constrain import ties_of
from .mass import has_singular_mass
from .self_contained import obeying_its_ties

# Past this share of nonzero entries, the result is stored dense.
_DENSE_FILL = 0.25
_SINGULAR = 0.1  # the condition number times eps, from which not one digit of a solve is sure
_SOLVE_BYTES, _FILL_BYTES = 64, 32  # for each entry of the packed solve and of the fill, roughly
_NO_NEED = "There is no need to condense: jm.reduce and jm.simulate take the model as it is."


def condense(system: System) -> SecondOrderSystem:
    """The system without its massless degrees of freedom, with the same outputs at every t > 0.

    Massless degrees of freedom, the zero rows and columns of M, follow the others through K.
    `reduce` and `simulate` do not need this step.

    Args:
        system: A model with known values, dense or sparse.

    Returns:
        The system of the degrees of freedom that have mass, in their old order. One with an
            invertible M is returned as it is. With `file_rows=True`, its modes and its reductions'
            `lift` give the massless degrees of freedom too, in equilibrium with the others.

    Raises:
        ModelError: With the reason, if the result would not be exact; or if the system is traced.
        TooLargeError: If the couplings that it adds cannot fit in memory.
        ArgumentError: If `system` is not one system.
    """
    system = obeying_its_ties(as_single(system))
    if is_traced(system):
        raise ModelError("condense needs known values. Call it outside jit, grad and vmap.")
    # The modes, and so what a damping ratio stands for, are those of the condensed system.
    plain = with_dampers_only(system)
    if (found := _condensed(plain)) is None:
        return system
    result, kept, T = found
    if (ties := system._ties) is not None and not ties.G[:, ~kept].nnz:
        result = replace(result, _ties=ties_of([ties.G[:, kept]], result.K))
    labels = labels_of(system)
    before = labels.numbering or Numbering(system.order, np.arange(system.order))
    rows, T = np.asarray(before.rows), sp.coo_array(T)
    entries = T.data, (rows[~kept][T.row], T.col)
    recovery = sp.coo_array(entries, shape=(before.size, result.order))
    numbering = Numbering(before.size, rows[kept], before.names, recovery)
    labels = dataclasses.replace(labels, numbering=numbering)
    return labelled(with_ratios_of(system, result), labels)


def _condensed(
    system: SecondOrderSystem,
) -> tuple[SecondOrderSystem, Bool[np.ndarray, " n"], sp.csr_array] | None:
    """The result, the degrees of freedom that it keeps, and T. None if all have mass."""
    M, D, K = (sp.csr_array(to_scipy(A), dtype=float) for A in (system.M, system.D, system.K))
    eps = float(np.finfo(system.M.dtype).eps)
    rows, columns = abs(M).sum(axis=1) > 0, abs(M).sum(axis=0) > 0
    if system.order and not columns.any():
        raise ModelError("M is zero, so nothing would remain. Export the mass matrix again.")
    block = sp.csr_array(to_scipy(system.M)[rows][:, columns])
    if rows.sum() != columns.sum() or (system.order and has_singular_mass(block, system.digits)):
        raise ModelError(
            "M is singular, but not only through zero rows and columns: some combination of "
            f"degrees of freedom has no mass. {_NO_NEED}"
        )
    if columns.all():
        return None

    d, k = _Blocks.of(D, rows, columns), _Blocks.of(K, rows, columns)
    inverse = _Inverse.of(k.ss, eps)
    if inverse is None:
        raise _inexact("K is singular on them, as for Lagrange multipliers or empty rows")
    tolerance = np.sqrt(eps)  # exports round their entries
    T = -inverse.times(k.sm)
    if not _vanishes(d.sm, d.ss, T, inverse.rows, tolerance):
        raise _inexact(
            "dampers act on them out of proportion to K, which gives them a motion of their own",
        )
    given = {name: getattr(system, name) for name in ("B", *OUTPUT_NAMES, "X0", "V0")}
    thin = {name: np.asarray(value, float) for name, value in given.items() if value is not None}
    outputs = {name: thin[name][:, ~columns] for name in OUTPUT_NAMES if name in thin}
    lag = _Lag(d, k, inverse, outputs, tolerance)

    result: dict[str, MatrixLike] = {}
    for name, matrix in thin.items():
        if name == "B":
            result[name] = matrix[rows] - k.ms @ lag.of_forces(matrix[~rows])
        elif name in OUTPUT_NAMES:
            result[name] = matrix[:, columns] + matrix[:, ~columns] @ T
        else:
            result[name] = matrix[columns]
            kept, dropped = result[name], matrix[~columns]
            if not _vanishes(-dropped, T, kept, 1 / inverse.columns, tolerance):
                lag.check_initial(name, dropped - T @ kept, was_given=bool(dropped.any()))
    square = {"M": M[rows][:, columns], "D": d.mm + d.ms @ T, "K": k.mm + k.ms @ T}
    sparse = max(matrix.nnz for matrix in square.values()) < _DENSE_FILL * columns.sum() ** 2
    for (name, matrix), whole in zip(square.items(), (M, D, K), strict=True):
        if (rows == columns).all() and not (whole != whole.T).sum():
            matrix = (matrix + matrix.T) / 2
        result[name] = matrix if sparse and is_sparse(getattr(system, name)) else matrix.toarray()
    matrices = {name: matrix.astype(system.M.dtype) for name, matrix in result.items()}
    small = SecondOrderSystem(
        **matrices, rigid_modes=system.rigid_modes, digits=system.digits, triangular=KEEP_ALL
    )
    return small, columns, T


class _Blocks(NamedTuple):
    mm: sp.csr_array
    ms: sp.csr_array
    sm: sp.csr_array
    ss: sp.csr_array

    @classmethod
    def of(
        cls, matrix: sp.csr_array, rows: Bool[np.ndarray, " n"], columns: Bool[np.ndarray, " n"]
    ) -> "_Blocks":
        return cls(*(matrix[r][:, c] for r in (rows, ~rows) for c in (columns, ~columns)))


class _Inverse(NamedTuple):
    """A factorised matrix, scaled first so that units do not matter."""

    lu: Any  # `Factors`, or None for an empty matrix, which nothing solves with
    rows: Float[np.ndarray, " n"]
    columns: Float[np.ndarray, " n"]
    groups: np.ndarray  # the independent diagonal block that each DOF is in

    @classmethod
    def of(cls, matrix: MatrixLike, eps: float) -> "_Inverse | None":
        """None if the matrix is singular to the precision `eps`."""
        n = matrix.shape[0]
        if not n:
            return cls(None, *np.ones((3, 0)))
        rows, columns = equilibration(abs(matrix))
        scaled = sp.diags_array(rows) @ matrix @ sp.diags_array(columns)
        try:
            lu = factorise(scaled)
        except RuntimeError:
            return None
        solves: Any = {"matvec": lu.solve, "rmatvec": lambda b: lu.solve(b, "T"), "dtype": float}
        condition: Any = onenormest(LinearOperator((n, n), **solves), t=1)
        if not condition * eps < _SINGULAR:
            return None
        return cls(lu, rows, columns, connected_components(matrix != 0, directed=False)[1])

    def solve(self, b: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
        return self.columns[:, None] * self.lu.solve(self.rows[:, None] * b)

    def times(self, matrix: MatrixLike) -> sp.csr_array:
        """The solution for a sparse right-hand side, which fills only within each block.

        So the blocks share columns: each packs those that touch it to the left.
        """
        (n, count), entries = matrix.shape, matrix.tocoo()
        keys = self.groups[entries.row].astype(np.int64) * count + entries.col
        pairs, place = np.unique(keys, return_inverse=True)
        group, column = np.divmod(pairs, count)
        first = np.searchsorted(group, np.arange(self.groups.max() + 1))
        slot = np.arange(len(pairs)) - first[group]
        width = slot.max(initial=0) + 1
        require_memory(
            _SOLVE_BYTES * n * width
            + _FILL_BYTES * float(np.sum(np.bincount(group).astype(float) ** 2)),
            f"Condensing {n} massless degrees of freedom, which couples up to {width} others "
            "densely,",
            _NO_NEED,
        )
        packed = np.zeros((n, width))
        packed[entries.row, slot[place]] = entries.data
        solution = self.solve(packed)
        i, j = np.nonzero(solution)
        return sp.csr_array((solution[i, j], (i, column[first[self.groups[i]] + j])), (n, count))


class _Lag(NamedTuple):
    """The checks on q, the departure of the massless degrees of freedom from T x_m."""

    d: _Blocks
    k: _Blocks
    inverse: _Inverse
    outputs: dict[str, np.ndarray]  # the massless columns of C, Cv and Ca
    tolerance: float

    def of_forces(self, forces: Float[np.ndarray, "s inputs"]) -> Float[np.ndarray, "s inputs"]:
        """The static q under forces on the massless degrees of freedom."""
        static = self.inverse.solve(forces)
        if self._acts_through_dampers(static):
            raise _inexact(
                "B acts on them, and dampers would pass the rate of u on to the masses",
            )
        if name := self._seen_by(static):
            raise _inexact(
                f"B acts on them and {name} reads them, so u reaches y without moving any mass",
                "jm.simulate takes the model as it is, and so does jm.reduce if damping in "
                "proportion to K delays that force. Else move the input or the output.",
            )
        return static

    def check_initial(self, name: str, q: Float[np.ndarray, "s k"], was_given: bool) -> None:
        """An initial q must vanish without a trace. An initial q' is not free to choose at all."""
        lingers = self.d.ss.count_nonzero() > 0
        if name == "X0" and (self._acts_through_dampers(q) or (lingers and self._seen_by(q))):
            raise _inexact(
                "X0 starts them out of equilibrium, and dampers make that matter to the output",
            )
        if was_given:
            warn(
                f"The entries of {name} on massless degrees of freedom have no effect: those "
                f"follow the others. Check that {name} moves the ones with mass as you mean it to."
            )

    def _reach(self, q: Float[np.ndarray, "s k"]) -> Bool[np.ndarray, " s"]:
        """The degrees of freedom to which q can spread with time."""
        _, groups = connected_components((self.d.ss != 0) + (self.k.ss != 0), directed=False)
        return np.isin(groups, groups[q.any(axis=1)])

    def _acts_through_dampers(self, q: Float[np.ndarray, "s k"]) -> bool:
        """Whether D_ms differs from K_ms K_ss⁻¹ D_ss where q reaches."""
        reach = self._reach(q)
        if not reach.any():
            return False
        d_ms, d_ss = self.d.ms[:, reach].T, self.d.ss[:, reach].T
        if not d_ss.count_nonzero():
            return not _vanishes(0, self.d.ms, q, None, self.tolerance)
        transposed: Any = _Inverse.of(self.k.ss.T.tocsr(), 0)
        left = -transposed.times(self.k.ms.T.tocsr())
        return not _vanishes(d_ms, d_ss, left, self.inverse.columns[reach], self.tolerance)

    def _seen_by(self, q: Float[np.ndarray, "s k"]) -> str | None:
        """The output matrix that reads q, which keeps its shape if D_ss = b K_ss."""
        d, k = self.d.ss, self.k.ss
        b = d.multiply(k).sum() / k.multiply(k).sum()
        keeps_shape = not (abs(d - b * k) > self.tolerance * abs(d)).sum()
        for name, output in self.outputs.items():
            if keeps_shape:
                seen = not _vanishes(0, output, q, None, self.tolerance)
            else:
                seen = output[:, self._reach(q)].any()
            if seen:
                return name
        return None


def _vanishes(term: Any, left: Any, right: Any, scale: np.ndarray | None, tolerance: float) -> bool:
    """Whether term + left @ right is rounding: in each entry, or in each column of scaled rows."""
    residual, size = abs(term + left @ right), abs(term) + abs(left) @ abs(right)
    if scale is not None:
        residual, size = scale @ residual, scale @ size
    return bool(np.all(residual <= tolerance * size))


def _inexact(reason: str, remedy: str = _NO_NEED) -> ModelError:
    return ModelError(
        f"The massless degrees of freedom cannot be condensed exactly: {reason}. {remedy}"
    )
