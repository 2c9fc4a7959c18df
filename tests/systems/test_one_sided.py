"""An array that may be one triangle of a symmetric matrix is a question."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._jax.matrices import to_numpy

UNIT = np.eye(8)
K = 2 * UNIT - np.eye(8, k=1) - np.eye(8, k=-1)
SHUFFLED = np.random.default_rng(0).permutation(8)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("order", [np.arange(8), SHUFFLED])
def test_one_keyword_answers_either_way(storage, order):
    whole, half = (A[order][:, order] for A in (K, np.triu(K)))
    matrices = UNIT, 0.1 * whole, storage(half), UNIT[0], UNIT[0]
    with pytest.raises(
        jm.ModelError, match='K couples its degrees of freedom one way.*"mirror".*"keep"'
    ):
        jm.SecondOrderSystem(*matrices)
    for answer, expected in (({"K": "mirror"}, whole), ({"K": "keep"}, half), ("K", half)):
        system = jm.SecondOrderSystem(*matrices, triangular=answer)
        np.testing.assert_array_equal(to_numpy(system.K), expected)


def test_dampers_families_and_large_matrices_are_asked_about_too():
    damping, varying = jm.ModalDamping(0.02, np.tril(K)), jm.Affine([np.triu(K)], lambda p: p)
    with pytest.raises(jm.ModelError, match="D couples"):
        jm.SecondOrderSystem(UNIT, damping, K)
    mirrored = jm.SecondOrderSystem(UNIT, damping, K, triangular={"D": "mirror"})
    np.testing.assert_array_equal(mirrored.D.dampers, K)
    with pytest.raises(jm.ModelError, match="K couples"):
        jm.ParametricSystem(UNIT, K, varying, C=UNIT[0])
    family = jm.ParametricSystem(UNIT, K, varying, C=UNIT[0], triangular={"K": "mirror"})
    np.testing.assert_array_equal(family(2.0).K, 2 * K)
    eye = sp.eye_array(60_000)
    with pytest.raises(jm.ModelError, match="K couples"):
        jm.SecondOrderSystem(eye, eye, 2 * eye - sp.eye_array(60_000, k=1))


def test_a_follower_force_and_rounding_are_no_question():
    follower, noisy = K + np.outer(UNIT[0], UNIT[5]), UNIT + 1e-17 * np.eye(8, k=2)
    system = jm.SecondOrderSystem(noisy, K, follower)
    np.testing.assert_array_equal([system.M, system.K], [noisy, follower])


def test_a_traced_matrix_is_not_mirrored_in_silence():
    with pytest.raises(jm.ArgumentError, match="K is traced"):
        jax.jit(lambda A: jm.SecondOrderSystem(UNIT, K, A, triangular={"K": "mirror"}).K)(K)
