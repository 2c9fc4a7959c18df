"""The algorithms that an accelerator gets, run here. `--as-accelerator` does so in every test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la

import jaxmor as jm

from ..band.oracle import band_errors, rod
from ..equations.test_solve import hard_matrices, residual
from ..oracle import balanced_truncation, changed, random_system, scipy_errors, state_space
from ..reduction.test_reference import check_errors
from ..reference import VALUES, case, slicot
from ..responses import as_accelerator, central_difference


@pytest.fixture(scope="module", autouse=True)
def accelerator():
    jax.clear_caches()
    patch = as_accelerator()
    yield
    patch.stop()
    jax.clear_caches()


@pytest.mark.parametrize("kind", hard_matrices(4))
def test_the_equations_take_any_matrix(kind):
    A, side = hard_matrices(30)[kind], np.random.default_rng(2).normal(size=(30, 2))
    Q = side @ side.T
    ours, theirs = np.array(jm.solve_lyapunov(A, Q)), la.solve_continuous_lyapunov(A, -Q)
    assert residual(A, A.T, Q, ours) <= 10 * residual(A, A.T, Q, theirs)


@pytest.mark.slow
def test_an_unstable_equation_has_its_gradient_and_a_singular_one_is_refused():
    rng = np.random.default_rng(4)
    A, B, (C, weight) = rng.normal(size=(9, 9)), -np.eye(4) / 7, rng.normal(size=(2, 9, 4))
    slope = jax.grad(lambda A: jnp.sum(weight * jm.solve_sylvester(A, B, C)))(A)
    X, Z = la.solve_sylvester(A, B, -C), la.solve_sylvester(A.T, B.T, -weight)
    np.testing.assert_allclose(slope, Z @ X.T, rtol=1e-10)
    with pytest.raises(jm.SolverError, match="no unique solution"):
        jm.solve_lyapunov(np.kron(np.eye(15), [[0, 1], [-1, 0]]), np.eye(30))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["building", "iss", "triple_chain(30)"])
def test_reference_values(name, request):
    system, expected = case(name, request), VALUES[name]
    check_errors(system, jm.gramians(system), expected, order=expected["order"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["iss", "beam"])
def test_the_whole_state_of_public_models(name, data):
    system, stored = slicot(data, name), scipy.io.loadmat(data / f"{name}.mat")
    result = jm.reduce(system, jm.Homogeneous(10, formula="state"))
    published = np.sort(stored["hsv"].ravel())[::-1]
    np.testing.assert_allclose(result.singular_values[:20], published[:20], rtol=1e-6)
    expected = balanced_truncation(system, 20, [1, 0, 0])[1]
    np.testing.assert_allclose(result.errors.input, expected[0], rtol=1e-4)


@pytest.mark.slow
def test_a_sweep_of_the_whole_state_and_a_gradient():
    system = changed(random_system(0, n=40, ratio=1.0), B=None, V0=None)
    subspaces = np.random.default_rng(0).normal(size=(5, 40, 1))

    def error(X0):
        method = jm.Combined(3, formula="state")
        return jm.reduce(system.with_initial(X0=X0), method, throw=False).errors.position

    expected = [balanced_truncation(changed(system, X0=X0), 6, [0, 1, 0])[1][1] for X0 in subspaces]
    np.testing.assert_allclose(jax.jit(jax.vmap(error))(subspaces), expected, rtol=1e-8)
    differences, *slopes = central_difference(error, (subspaces[0],))
    np.testing.assert_allclose(slopes, differences, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("damping, formula", [("rayleigh", "state"), ("damper", "fv")])
def test_a_band(damping, formula):
    system, band = rod(damping=damping), (4.0, 30.0)
    result = jm.reduce(system, jm.Split(5, formula=formula), band_hz=band)
    np.testing.assert_allclose(result.norms, band_errors(system, None, band), rtol=1e-8)
    np.testing.assert_allclose(result.errors, band_errors(system, result.model, band), rtol=1e-4)


def test_modal_damping_gives_the_errors_of_scipy():
    system = random_system(0, modal=True)
    result = jm.reduce(system, jm.Combined(4, formula="pv"))
    assert result.solver == "Modal"
    np.testing.assert_allclose(result.errors, scipy_errors(system, result.model), rtol=1e-9)


@pytest.mark.slow
def test_a_large_dense_model_is_simulated_by_its_exponential():
    chain, ts = jm.examples.chain(260), np.linspace(0, 3, 7)
    system = changed(chain, C=np.asarray(chain.X0).T)
    A, (_, start, _), C = state_space(system)
    expected = [C @ la.expm(t * A) @ start[:, 0] for t in ts]
    np.testing.assert_allclose(jm.simulate(system, ts, z0=[1.0]), expected, rtol=1e-11)
