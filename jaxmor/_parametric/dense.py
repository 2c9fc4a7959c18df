"""Small systems and families as NumPy arrays in float64."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la
from jaxtyping import Float

from .._dynamics.eigenproblem import symmetrised
from .._jax.matrices import to_numpy
from .._systems.modal_damping import ModalDamping, with_dampers
from .._systems.second_order import MATRIX_NAMES, SecondOrderSystem
from .._systems.validation import OUTPUT_NAMES

Square = Float[np.ndarray, "m m"]
Columns = Float[np.ndarray, "m k"]
# By the name of the matrix. Dampers beside a ratio go by "D".
Terms: TypeAlias = dict[str, Float[np.ndarray, "terms rows columns"]]
Factors: TypeAlias = Mapping[str, Float[np.ndarray, " terms"]]

SQUARE_NAMES, INITIAL_NAMES = ("M", "D", "K"), ("X0", "V0")
TINY = 1e-300  # keeps a quotient finite where both its terms may be zero

_DEFINITE = 1e-13  # of the diagonal: enough for Cholesky's method to pass a semidefinite matrix
_LEAST_DIAGONAL = 1e-3  # of its median, for a motion with no energy at all


class DenseSystem(NamedTuple):
    """An absent drive has no columns, and any other absent matrix is zero."""

    M: Square
    D: Square
    K: Square
    B: Columns
    X0: Columns
    V0: Columns
    outputs: Float[np.ndarray, "3 outputs m"]  # C, Cv and Ca
    ratios: ModalDamping | None
    rigid: int

    @classmethod
    def of(cls, system: SecondOrderSystem) -> "DenseSystem":
        found = {name: getattr(system, name) for name in MATRIX_NAMES}
        found["D"] = system.D.dampers if isinstance(system.D, ModalDamping) else system.D
        matrices = {k: to_numpy(A).astype(float) for k, A in found.items() if A is not None}
        return cls.named(matrices, system.D, system.rigid_modes or 0)

    @classmethod
    def named(
        cls, matrices: Mapping[str, np.ndarray], damping: object, rigid: int
    ) -> "DenseSystem":
        M, none = matrices["M"], np.zeros((len(matrices["M"]), 0))
        unseen = next(0 * matrices[name] for name in OUTPUT_NAMES if name in matrices)
        return cls(
            M,
            matrices.get("D", 0 * M),
            matrices["K"],
            matrices.get("B", none),
            matrices.get("X0", none),
            matrices.get("V0", none),
            np.stack([matrices.get(name, unseen) for name in OUTPUT_NAMES]),
            with_dampers(damping, None) if isinstance(damping, ModalDamping) else None,
            rigid,
        )

    @property
    def owners(self) -> Float[np.ndarray, "columns 3"]:
        """To which channel each column of B, X0 and V0 belongs."""
        return np.repeat(np.eye(3), [A.shape[1] for A in (self.B, self.X0, self.V0)], axis=0)

    def energy(self, frequency: float) -> Square:
        """An inner product for motions: K + frequency² M, made definite if it is not."""
        K, M = symmetrised(self.K), symmetrised(self.M)
        try:
            la.cholesky(whole := K + frequency**2 * M)
        except la.LinAlgError:
            whole = _absolute(K) + frequency**2 * _absolute(M)
            diagonal = np.diag(whole)
            whole += _DEFINITE * np.diag(diagonal + _LEAST_DIAGONAL * np.median(diagonal))
        return whole


def summed(terms: Terms, factors: Factors) -> dict[str, np.ndarray]:
    return {name: np.tensordot(factors[name], each, 1) for name, each in terms.items()}


def on_columns(terms: Terms, columns: Columns) -> Terms:
    """Projected on these columns, which must span X0 and V0. Symmetric and skew terms stay so."""
    projected, lengths = {}, la.norm(columns, axis=0)
    coordinates = np.linalg.pinv(columns / lengths) / lengths[:, None]
    for name, each in terms.items():
        if name in SQUARE_NAMES:
            signs = np.array([_exact_symmetry(term) for term in each])[:, None, None]
            each = columns.T @ each @ columns
            projected[name] = (each + signs * each.mT) / (1 + abs(signs))
        elif name in OUTPUT_NAMES:
            projected[name] = each @ columns
        else:
            projected[name] = (coordinates if name in INITIAL_NAMES else columns.T) @ each
    return projected


def leading(terms: Terms, count: int) -> Terms:
    """Projected on the first coordinates, which must hold X0 and V0."""
    rows = {name: slice(None if name in OUTPUT_NAMES else count) for name in terms}
    columns = {
        name: slice(count if name in SQUARE_NAMES + OUTPUT_NAMES else None) for name in terms
    }
    return {name: each[:, rows[name], columns[name]] for name, each in terms.items()}


def gram_root(rows: np.ndarray) -> Float[np.ndarray, "few columns"]:
    """A real R with no more rows than columns, and |R x| = |rows x| for every real x."""
    real = np.vstack([np.real(rows), np.imag(rows)]) if np.iscomplexobj(rows) else rows
    return np.asarray(np.linalg.qr(real, mode="r"))


def _exact_symmetry(A: Square) -> int:
    """1 if it is exactly symmetric, -1 if skew, else 0."""
    return 1 if np.array_equal(A, A.T) else -int(np.array_equal(A, -A.T))


def _absolute(A: Square) -> Square:
    values, vectors = la.eigh(A)
    return symmetrised(vectors * abs(values) @ vectors.T)
