"""The Schur form that accelerators take for reduced models."""

import jax
import numpy as np
import pytest
import scipy.linalg as la

from jaxmor._equations.francis import francis_schur

from .test_solve import hard_matrices

TURN = la.qr(np.random.default_rng(0).normal(size=(30, 30)))[0]
MATRICES = hard_matrices(30) | {
    "zero": np.zeros((30, 30)),
    "a cycle, on which plain shifts stall": np.roll(np.eye(30), 1, axis=0),
    "equal undamped pairs": TURN @ np.kron(np.eye(15), [[0, 1], [-1, 0]]) @ TURN.T,
    "critical damping": TURN @ np.kron(np.eye(15), [[0, 1], [-1, -2]]) @ TURN.T,
    "huge": 1e200 * TURN,
}


def check(A, T, U):
    first = np.flatnonzero(np.diagonal(T, -1))
    assert not np.tril(T, -2).any() and (np.diff(first) > 1).all()
    assert (np.sign(T[first, first + 1]) == -np.sign(T[first + 1, first])).all()
    np.testing.assert_allclose(T[first, first], T[first + 1, first + 1], rtol=1e-15)
    np.testing.assert_allclose(U.T @ U, np.eye(len(A)), atol=2e-14)
    np.testing.assert_allclose(U @ T @ U.T, A, atol=5e-14 * abs(A).max())


@pytest.mark.parametrize("kind", MATRICES)
def test_it_is_a_standard_schur_form(kind):
    check(MATRICES[kind], *map(np.array, francis_schur(MATRICES[kind])))


def test_a_batch_of_degenerate_matrices_beside_a_bad_one():
    batch = np.random.default_rng(0).integers(-1, 2, size=(300, 4, 4)).astype(float)
    batch[0] = np.nan
    T, U = map(np.array, jax.vmap(francis_schur)(batch))
    assert np.isnan(T[0]).all()
    for member in zip(batch[1:], T[1:], U[1:], strict=True):
        check(*member)


def test_the_slow_poles_of_a_graded_matrix_keep_their_damping():
    frequencies = np.logspace(8, 0, 15)
    roots = np.sqrt(np.repeat(frequencies, 2))
    A = np.kron(np.diag(frequencies), [[0, 1], [-1, -2e-5]]) + 1e-6 * np.outer(roots, roots) * TURN
    ours, theirs = (np.sort(np.diagonal(schur(A)[0])) for schur in (francis_schur, la.schur))
    np.testing.assert_allclose(ours, theirs, rtol=1e-8)
