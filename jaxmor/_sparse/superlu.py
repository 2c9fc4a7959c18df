"""SciPy's SuperLU, which serves small matrices, and all that rslab does not."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._errors import TooLargeError
from .patterns import analysed, is_mesh_like

try:
    import pymetis  # pyright: ignore[reportMissingImports]
except ImportError:
    pymetis = None

_DISSECTED_ROWS = 5000  # from which nested dissection repays its own cost
_PIVOT_THRESHOLD = 0.01  # of its column: a lower one keeps more of the ordering, and risks growth


class SuperLUFactors:
    """With a symmetric ordering, which fills far less on finite-element matrices."""

    def __init__(self, matrix: sp.sparray, pivoting: bool) -> None:
        columns = sp.csc_array(matrix)
        dissected = pymetis and len(columns.indptr) > _DISSECTED_ROWS and is_mesh_like(columns)
        try:
            self._order = order = analysed(_nested_dissection, columns) if dissected else None
            self._lu = splu(
                columns if order is None else columns[order][:, order],
                permc_spec="MMD_AT_PLUS_A" if order is None else "NATURAL",
                diag_pivot_thresh=_PIVOT_THRESHOLD if pivoting else 0.0,
                options={"SymmetricMode": True},
            )
        except (MemoryError, RuntimeError) as error:
            if "singular" in str(error):
                raise
            raise TooLargeError(
                "The sparse factorisation ran out of memory. For a solid mesh, installing pymetis "
                "about halves its size; otherwise coarsen the mesh."
            ) from error
        self.nnz: int = self._lu.nnz

    def solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        if self._order is None:
            return self._lu.solve(b, trans)
        permuted = self._lu.solve(b[self._order], trans)
        solution = np.empty_like(permuted)
        solution[self._order] = permuted
        return solution

    def negative_eigenvalues(self) -> int | None:
        if not np.array_equal(self._lu.perm_r, self._lu.perm_c):  # a pivot left the diagonal
            return None
        return int((self._lu.U.diagonal() < 0).sum())


def _nested_dissection(matrix: sp.csc_array) -> np.ndarray | None:
    """METIS's ordering."""
    pattern = sp.csc_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    upper = sp.triu(pattern + pattern.T, 1)
    graph: Any = sp.csr_array(upper + upper.T)
    if pymetis is None or not graph.nnz:
        return None
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))
    return np.asarray(order)
