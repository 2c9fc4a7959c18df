"""Matrices that couple their DOFs one way only, as a stored triangle does, or true feedback.

Entries cannot tell the two apart, so the user is asked.
"""

from collections.abc import Iterable, Mapping
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jaxtyping import Inexact, Int
from scipy.sparse.csgraph import connected_components

from .._errors import ArgumentError, ModelError
from .._jax import is_traced
from .._jax.matrices import Matrix, MatrixLike, as_matrix, is_sparse, to_scipy

Answer: TypeAlias = Literal["keep", "mirror"]
Answers: TypeAlias = Mapping[str, Answer]
Triangular: TypeAlias = str | Iterable[str] | Answers  # a name alone is kept

KEEP_ALL: Answers = {"M": "keep", "D": "keep", "K": "keep"}

_NODE = 6  # DOFs; programs that store blocks keep each node's own whole
_NEGLIGIBLE = 1e-10  # of the diagonal; rounding can leave this much opposite a zero
_CHECKSUM_FROM = 10**5  # entries, which are too many for a sum to vanish by chance
_UNEQUAL = 1e-3  # between an entry and its mirror image: more than printing five digits explains

_Entries: TypeAlias = tuple[
    Int[np.ndarray, " nse"], Int[np.ndarray, " nse"], Inexact[np.ndarray, " nse"]
]


def checked_answers(triangular: Triangular) -> Answers:
    if isinstance(triangular, Mapping):
        pairs = list(triangular.items())
    else:
        names = triangular if isinstance(triangular, Iterable) else [triangular]
        pairs = [(name, "keep") for name in names]
    if not all(name in ("M", "D", "K") and answer in ("keep", "mirror") for name, answer in pairs):
        raise ArgumentError(
            'triangular takes "mirror" or "keep" for some of M, D and K, as in '
            f"{answering('K', 'mirror')}; got {triangular!r}."
        )
    return dict(pairs)  # pyright: ignore[reportReturnType]


def answering(name: str, answer: Answer) -> str:
    return f'triangular={{"{name}": "{answer}"}} (--triangular {name}={answer})'


def question(name: str, label: str) -> str:
    return (
        f"{label} couples its degrees of freedom one way only. If it is one triangle of a "
        f"symmetric matrix, give {answering(name, 'mirror')}; if it is whole, "
        f"{answering(name, 'keep')}."
    )


def open_questions(matrices: Mapping[str, MatrixLike], answers: Answers) -> list[str]:
    """Those of M, D and K that are one-sided, with no answer given. Their values must be known."""
    names = [k for k, A in matrices.items() if k not in answers and is_one_sided(A)]
    if names and (rest := _without_zeroed_rows(matrices)) is not None:
        names = [name for name in names if is_one_sided(rest[name])]
    # A K that is whole and not symmetric, as a bearing's, comes from a program that stores all.
    if names == ["D"] and "K" in matrices and _has_unequal_pairs(matrices["K"]):
        return []
    return sorted(names, key="KMD".index)


def _without_zeroed_rows(matrices: Mapping[str, MatrixLike]) -> dict[str, sp.csr_array] | None:
    """A support whose row alone was cleared leaves its column in an otherwise two-sided K."""
    if not {"M", "K"} <= matrices.keys() or len({A.shape for A in matrices.values()}) > 1:
        return None
    if (n := matrices["K"].shape[0]) != matrices["K"].shape[-1] or n > len(
        _entries(matrices["K"])[0]
    ):
        return None
    whole = {name: to_scipy(A) for name, A in matrices.items()}
    M, K = whole["M"], whole["K"]
    alone = sum(abs(A).sum(axis=1) - abs(A.diagonal()) for A in (M, K)) == 0
    kept = ~(alone & ((M.diagonal() == 0) | (M.diagonal() == 1) & (K.diagonal() == 1)))
    rest = {name: A[kept][:, kept] for name, A in whole.items()}
    i, j, _ = _entries(rest["K"])
    # No triangle of a mass matrix has entries in the column of a zero diagonal entry.
    cleared = (abs(M).sum(axis=0)[~kept & (M.diagonal() == 0)] > 0).any()
    return rest if (cleared or (i != j).any()) and _have_images(i, j).all() else None


def require_answers(matrices: Mapping[str, MatrixLike], answers: Answers) -> None:
    for name in open_questions({k: A for k, A in matrices.items() if not is_traced(A)}, answers):
        raise ModelError(question(name, name))


def as_answered(name: str, matrix: Matrix, answers: Answers) -> Matrix:
    if answers.get(name) != "mirror":
        return matrix
    if is_traced(matrix):
        raise ArgumentError(
            f"{name} is traced, so it cannot be mirrored. Give the whole matrix, as "
            f"{name} + {name}.T less its diagonal."
        )
    whole = completed(matrix)
    return as_matrix(name, whole if is_sparse(matrix) else whole.toarray(), np.dtype(matrix.dtype))


def completed(matrix: MatrixLike, sign: int = 1) -> sp.coo_array:
    """With the mirror image of each entry that has none. Memory does not grow with its shape."""
    i, j, values = _entries(matrix)
    alone = ~_have_images(i, j)
    places = np.r_[i, j[alone]], np.r_[j, i[alone]]
    shape = (max(matrix.shape),) * 2
    return sp.coo_array((np.r_[values, sign * values[alone]], places), shape=shape)


def is_one_sided(matrix: MatrixLike, is_skew: bool = False) -> bool:
    """Whether couplings in both directions join no more than a node, and others reach further."""
    i, j, values = _entries(matrix)
    if len(i) >= _CHECKSUM_FROM and not np.dot(i - j, (i + j).astype(np.int64) ** 2):
        return False  # the pattern is symmetric, which spares a large model the search
    if (paired := _have_images(i, j)).all():
        return False
    named, places = np.unique(np.r_[i, j], return_inverse=True)
    (i, j), sizes = places.reshape(2, -1), abs(values).astype(float)
    links = sp.csr_array((paired[paired], (i[paired], j[paired])), shape=(len(named),) * 2)
    groups = connected_components(links, directed=False)[1]
    roots = np.sqrt(np.bincount(i[i == j], sizes[i == j], len(named)))
    across = (groups[i] != groups[j]) & (sizes > _NEGLIGIBLE * roots[i] * roots[j])
    # A semidefinite matrix couples only what has a diagonal entry. Reordered equations do not.
    across &= is_skew | (roots[i] * roots[j] > 0)
    return bool(np.bincount(groups).max() <= _NODE and across.any())


def _has_unequal_pairs(matrix: MatrixLike) -> bool:
    i, j, values = _entries(matrix)
    paired = _have_images(i, j)
    i, j, values = i[paired], j[paired], values[paired]
    return not np.allclose(values[np.lexsort((i, j))], values[np.lexsort((j, i))], _UNEQUAL, 0)


def _entries(matrix: MatrixLike) -> _Entries:
    """Those that are not zero, each once."""
    if isinstance(matrix, BCOO) and matrix.unique_indices:
        i, j = np.asarray(matrix.indices).T
        values = np.where(i < matrix.shape[0], matrix.data, 0)  # BCOO pads past the end
    elif is_sparse(matrix):
        listed = sp.coo_array(matrix if sp.issparse(matrix) else to_scipy(matrix))
        if listed.nnz < _CHECKSUM_FROM:
            listed.sum_duplicates()
        (i, j), values = listed.coords, listed.data
    else:
        i, j = np.nonzero(array := np.atleast_2d(np.asarray(matrix)))
        values = array[i, j]
    stored = values != 0
    return (i, j, values) if stored.all() else (i[stored], j[stored], values[stored])


def _have_images(i: np.ndarray, j: np.ndarray) -> np.ndarray:
    i, j = i.astype(np.int64), j.astype(np.int64)
    return np.isin(i << 31 | j, j << 31 | i)
