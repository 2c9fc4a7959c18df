"""The shortcuts that only large matrices take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg as la

import jaxmor as jm
from jaxmor._dynamics.standard_form import standard_form
from jaxmor._equations.cholesky import factored
from jaxmor._equations.scaling import absolute_product
from jaxmor._equations.zeros import product

SIZE = 530  # no multiple of any block's size


def test_products_match_numpy_with_and_without_zeros():
    full, X, weight = np.random.default_rng(0).normal(size=(3, SIZE, SIZE))
    corners = np.diag(full[0])
    corners[-30:, -30:], corners[-1, 0], corners[0, -20] = full[-30:, -30:], 2, 3
    for A in (np.stack([corners, 0 * full]), np.stack([corners, full])):
        found = jax.jit(jax.vmap(product, (0, None)))(A, X)
        np.testing.assert_allclose(found, A @ X, atol=1e-11)
    slope = jax.jit(jax.grad(lambda A, X, W: jnp.vdot(W, product(A, X))))(corners, X, weight)
    np.testing.assert_allclose(slope, weight @ X.T, atol=1e-11)
    np.testing.assert_allclose(absolute_product(full, X[:, :3]), abs(full) @ abs(X[:, :3]))


@pytest.mark.parametrize("rank", [50, SIZE])
def test_a_factor_has_the_rank_of_its_matrix(rank):
    side = la.qr(np.random.default_rng(1).normal(size=(SIZE, SIZE)))[0][:, :rank]
    P, factor, found = factored(jnp.asarray(side @ side.T))
    assert found == rank
    np.testing.assert_allclose(factor @ factor.T, P, atol=1e-14)


modal_form = jax.jit(lambda M, K: standard_form(M, K, K, modal=True))


@pytest.mark.parametrize("coupling", [0, 0.1])
def test_modes_of_lumped_and_of_consistent_masses(coupling):
    K = np.array(jm.examples.chain(SIZE).K.todense())
    M = np.diag(np.random.default_rng(2).uniform(1, 9, SIZE)) + coupling * K
    form = modal_form(M, K)
    assert form.defect == 0
    np.testing.assert_allclose(form.frequencies[::-1] ** 2, la.eigvalsh(K, M), rtol=1e-9)
    np.testing.assert_allclose(form.L @ M @ form.T, np.eye(SIZE), atol=1e-13)
    np.testing.assert_allclose(form.L @ K @ form.T, form.K, atol=1e-13)
    M[0] = M[:, 0] = 0
    assert modal_form(M, K).defect != 0
