"""What depends only on where a matrix has entries, kept for the next matrix with that pattern."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

T = TypeVar("T")

# Two, as the factorisations of a pencil often alternate with those of its M.
_latest: deque[tuple[Callable, np.ndarray, np.ndarray, Any]] = deque(maxlen=2)
_lock = threading.Lock()

_MESH_ROW_LENGTH = 12  # rows of chains and beams are mostly shorter, and those of solids far longer
# The entries of whole blocks over those stored: with more, the fill costs what the ordering saves.
_MOST_FILL = 1.7
_LEAST_REACHED = 0.9  # the share of a node's blocks that its rows reach, as some rows cancel


def is_mesh_like(matrix: Any) -> bool:
    """Whether it has the long rows of solids and shells, on which nested dissection pays."""
    return matrix.nnz >= _MESH_ROW_LENGTH * matrix.shape[0]


def analysed(analyse: Callable[[Any], T], matrix: sp.csr_array | sp.csc_array) -> T:
    """`analyse(matrix)`, reused for the very same pattern only, so that history changes nothing."""
    with _lock:
        known = tuple(_latest)
    for function, indptr, indices, analysis in known:
        if function is analyse and all(
            map(np.array_equal, (indptr, indices), (matrix.indptr, matrix.indices))
        ):
            return analysis
    analysis = analyse(matrix)
    with _lock:
        _latest.append((analyse, matrix.indptr.copy(), matrix.indices.copy(), analysis))
    return analysis


def forget_patterns() -> None:
    with _lock:
        _latest.clear()


def with_whole_nodes(matrix: sp.csr_array) -> sp.csr_array:
    """With zeros stored to fill each block, if the DOFs come as the three of each node.

    On a regular mesh many entries of K cancel. Whole blocks are ordered five times as fast, as one
    vertex each, and give K and every shift of it one pattern. The indices must be sorted.
    """
    n = len(matrix.indptr) - 1
    if n % 3 or not is_mesh_like(matrix):
        return matrix
    blocks: Any = matrix.tobsr((3, 3))
    # A row that reaches few of its triple's blocks shows that the triples are not nodes.
    reached = np.count_nonzero(np.diff(matrix.indices // 3))
    if (
        not matrix.nnz < blocks.nnz <= _MOST_FILL * matrix.nnz
        or 3 * reached < _LEAST_REACHED * blocks.nnz
    ):
        return matrix
    blocks.sort_indices()
    return blocks.tocsr()
