"""The norms of any start from one solve, against direct solves."""

import jax
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import jaxmor as jm

from .families import EYE, N, case, dense, norms, quadrature, responses

STARTS = np.random.default_rng(0).standard_normal((N, 2)), EYE[:, [7, 40]]


def lyapunov_norms(system):
    """Those of each unknown in turn, displaced and then moving."""
    M, D, K, n = dense(system.M), dense(system.D), dense(system.K), system.order
    A = np.block([[0 * M, np.eye(n)], [-la.solve(M, K), -la.solve(M, D)]])
    C = np.hstack([system.C, 0 * system.C])
    return np.sqrt(np.diag(la.solve_continuous_lyapunov(A.T, -C.T @ C))).reshape(2, n)


@pytest.mark.parametrize("name", ["thickness", "rotor", "accelerations", "massless with a ratio"])
def test_norms_and_the_small_system_are_the_full_models(name):
    system, band = case(name).family(case(name).upper), case(name).band
    seen, (omega, weights) = jm.observability(system, band_hz=band), quadrature(band)
    exact = responses(system.with_initial(*STARTS), omega)
    np.testing.assert_allclose(seen.norms(*STARTS), norms(exact, weights), rtol=1e-4)
    errors = norms(map(np.subtract, exact, responses(seen.with_initial(*STARTS), omega)), weights)
    assert (errors < 1e-5 * norms(exact, weights)).all() and seen.band_hz == band


def test_every_node_of_a_mesh_from_a_basis_that_spans_none_of_them():
    mesh = jm.examples.membrane(14)
    D = 0.5 * dense(mesh.M) + 0.01 * dense(mesh.K) + np.diag(np.eye(196)[50])
    system = jm.SecondOrderSystem(mesh.M, sp.csr_array(D), mesh.K, C=mesh.C)
    seen, exact = jm.observability(system, jm.Krylov(1e-4)), lyapunov_norms(system)
    assert seen.system.order < 130
    for found, expected in zip(seen.unit_norms(), exact, strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-4 * np.sqrt(np.mean(expected**2)))

    member = lambda node: seen.norms(X0=jax.nn.one_hot(node, 196))  # noqa: E731
    assert "callback" not in str(jax.make_jaxpr(member)(0))
    swept = jm.sweep(member, np.arange(196), progress=False)
    np.testing.assert_allclose(swept.position, seen.unit_norms()[0], rtol=1e-9)
    assert not swept.input.any() and not swept.velocity.any()
    # A norm is homogeneous of degree one.
    value, slope = jax.value_and_grad(lambda V0: seen.norms(V0=V0).velocity)(mesh.V0)
    np.testing.assert_allclose(np.vdot(slope, mesh.V0), value)


def test_a_stiff_tie_and_a_complete_basis_cost_no_digits():
    chain, tie, together = (
        case("chain").family([1, 1, 1.0]),
        EYE[10] - EYE[30],
        np.delete(EYE + np.outer(EYE[30], EYE[10]), 30, axis=1),
    )
    K = dense(chain.K) + 2.0**50 * np.outer(tie, tie)
    seen = jm.observability(jm.SecondOrderSystem(chain.M, chain.D, K, C=chain.C))
    square = (together.T @ dense(A) @ together for A in (chain.M, chain.D, chain.K))
    exact = lyapunov_norms(jm.SecondOrderSystem(*square, C=chain.C @ together))[0]
    found = [seen.norms(X0=together[:, index]).position for index in (5, 10, 40)]
    np.testing.assert_allclose(found, exact[[5, 10, 40]], rtol=1e-7)


def test_a_free_body_has_the_norms_of_its_elastic_part():
    system = case("free").family([1.0, 2.0, 5.0])
    shapes = la.null_space(np.ones((1, N)))
    M, D, K = (shapes.T @ dense(A) @ shapes for A in (system.M, system.D, system.K))
    X0, V0 = (shapes.T @ start for start in STARTS)
    elastic = jm.SecondOrderSystem(M, D, K, shapes.T @ system.B, system.C @ shapes, X0=X0, V0=V0)
    omega, weights = quadrature(None)
    expected = norms(responses(elastic, omega), weights)
    np.testing.assert_allclose(jm.observability(system).norms(*STARTS), expected, rtol=1e-4)


def test_bad_input():
    system = jm.examples.chain(5)
    with pytest.raises(jm.ModelError, match="one row for each of the 5 degrees of freedom"):
        jm.observability(system).norms(X0=np.ones(4))
    with pytest.raises(jm.ArgumentError, match="takes a Krylov"):
        jm.observability(system, jm.Modal())
    with pytest.raises(jm.ArgumentError, match="known matrices"):
        jax.jit(jm.observability)(system)
    with pytest.raises(jm.UnstableError, match="^(?!.*keep_unstable)"):
        jm.observability(jm.SecondOrderSystem(system.M, -system.D, system.K, C=system.C))
