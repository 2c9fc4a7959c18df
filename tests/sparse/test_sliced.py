from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from jaxmor._sparse.sliced import SlicedMatrix

exact = np.vectorize(Fraction, [object])


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize(("count", "tolerance"), [(1, 1e-21), (2, 1e-27)])
def test_products_equal_rational_arithmetic(form, count, tolerance):
    rng = np.random.default_rng(0)
    scales = 2.0 ** rng.integers(-40, 40, (16, 1))
    A, X = rng.normal(size=(16, 16)) / scales.T, rng.normal(size=(16, 3)) * scales
    A[3], X[:, 1] = 0, 0
    terms = SlicedMatrix.of(form(A), scales, count).terms(X)
    missed = sum(map(exact, terms)) - exact(A) @ exact(X)
    assert (abs(missed) <= tolerance * (abs(A) @ abs(X))).all()
