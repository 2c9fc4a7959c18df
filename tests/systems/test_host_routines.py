"""The routines that all Krylov methods share, against closed forms and direct solves."""

import numpy as np
import pytest

from jaxmor._dynamics.eigenproblem import NotDefinite, dense_modes
from jaxmor._dynamics.inverted_schur import InvertedSchur
from jaxmor._sparse.gram_schmidt import Energy, IndefiniteEnergy, gram_schmidt

R, S, PORTS = np.random.default_rng(0).standard_normal((3, 6, 6))


@pytest.mark.parametrize("weights", [None, np.geomspace(1, 1e6, 6)], ids=["plain", "energy"])
def test_gram_schmidt_keeps_a_slight_novelty_and_drops_rounding(weights):
    A, rows = np.diag(np.ones(6) if weights is None else weights), np.zeros((0, 6))
    for block in R[:2], np.array([R[0] + R[1], 0 * R[0], 1e200 * (R[0] + 1e-8 * R[2])]):
        energy = None if weights is None else Energy(A.dot, rows @ A)
        rows = np.vstack([rows, gram_schmidt(block, rows, energy).rows])
    np.testing.assert_allclose(rows @ A @ rows.T, np.eye(3), atol=1e-14)
    np.testing.assert_allclose(R[:3] @ A @ rows.T @ rows, R[:3], atol=1e-5)
    with pytest.raises(IndefiniteEnergy):
        gram_schmidt(R, R[:0], Energy(np.negative, R[:0]))


@pytest.mark.parametrize("shift", [1.0, 1e9, 1e18])
def test_dense_modes_far_from_the_shift_on_either_side(shift):
    """Each pair [2 -1; -1 2] has the eigenvalues 1 and 3."""
    sizes = np.array([1, 1e9, 1e18])
    K = np.kron(np.diag(sizes), [[2.0, -1], [-1, 2]])
    eigenvalues, shapes, _ = dense_modes(np.eye(6), K, shift, None)
    np.testing.assert_allclose(eigenvalues, np.kron(sizes, [1, 3]), rtol=1e-10)
    np.testing.assert_allclose(shapes.T @ shapes, np.eye(6), atol=1e-14)


def test_dense_modes_tell_a_missing_mass_from_a_negative_one():
    def modes(last):
        return dense_modes(R.T @ np.diag([1.0, 1, 1, 1, 1, last]) @ R, R.T @ R, 1.0, 1e-13)

    np.testing.assert_allclose(modes(0).eigenvalues, np.ones(5))
    assert modes(0).massless.shape == (6, 1)
    with pytest.raises(NotDefinite):
        modes(-0.1)


@pytest.mark.parametrize("moved", [0.0, 0.5])
def test_the_schur_response_of_each_channel_with_a_singular_mass(moved):
    M, D, K = R[:5].T @ R[:5], np.eye(6) + S - S.T, S.T @ S
    (B, X0, V0), omega = np.hsplit(PORTS, 3), np.array([0.1, 1, 30])
    form = InvertedSchur((M, D, K), 2.0, np.arange(1.0, 13))
    form.split_off(np.full(12, moved > 0), moved)
    solved = form.solve(omega, form.drives(B, X0, V0)[:, None], transposed=False)
    for s, x in zip(1j * omega + moved, form.states[:6] @ solved.swapaxes(0, 1), strict=True):
        forces = np.hstack([B, (s * M + D) @ X0, M @ V0])
        np.testing.assert_allclose(x, np.linalg.solve(s * s * M + s * D + K, forces), atol=1e-10)
