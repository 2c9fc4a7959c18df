import numpy as np
import pytest
import scipy.linalg as la

import jaxmor as jm
from jaxmor._core import prepare
from jaxmor._gramians.lyapunov import controllability_gramians
from jaxmor._gramians.norms import with_observability


@pytest.mark.parametrize("solver", [jm.BartelsStewart(), jm.Modal()], ids=["Schur", "Modal"])
def test_the_check_corrects_the_norms_of_a_matrix_that_was_not_quite_decomposed(solver):
    core, _ = prepare(jm.examples.chain(6), solver, throw=True)
    A, C, starts = core.states
    A = A.at[1::2].add(1e-7 * np.random.default_rng(0).normal(size=(6, 12)))
    core = core._replace(states=core.states._replace(A=A))
    Q = la.solve_continuous_lyapunov(A.T, -C.T @ C)
    expected = [np.trace(b.T @ Q @ b) ** 0.5 for b in starts]
    for P in (None, controllability_gramians(core)):
        observed = with_observability(core, P)
        assert observed.error_estimate > 1e-8
        np.testing.assert_allclose(observed.norms, expected, rtol=1e-10)
