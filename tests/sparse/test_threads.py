"""Products that are cut into parts for several cores."""

import numpy as np
import pytest
import scipy.sparse as sp

from jaxmor._sparse import threads


@pytest.mark.parametrize("n", [3, 101])
def test_the_parts_make_up_the_whole(monkeypatch, n):
    monkeypatch.setattr(threads, "_LEAST_ENTRIES", 0)
    random = np.random.default_rng(0)
    A, x = (
        sp.random_array((n, n), density=0.3, format="csr", rng=random),
        random.normal(size=(n, 4)),
    )
    np.testing.assert_array_equal(threads.ThreadedMatrix(A) @ x, A @ x)
    np.testing.assert_array_equal(threads.for_each_column(np.max, x, 1), x.max(axis=0))
    known, block = np.linalg.qr(random.normal(size=(n, 2)))[0].T, x.T.copy()
    threads.subtract_projection(block, known)
    np.testing.assert_allclose(block.T, x - known.T @ (known @ x), atol=1e-14)
