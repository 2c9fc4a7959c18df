"""Supports given as penalties, against the model with those unknowns eliminated."""

from functools import cache

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import jaxmor as jm
from jaxmor._jax.matrices import to_scipy

from .models import EYE, N, T, changed, direct_response, units

M, K = sp.csr_array(EYE - T / 6), sp.csr_array(T)
HELD = np.isin(np.arange(N), [0, 1, N - 2, N - 1])
FREQUENCIES = np.geomspace(0.01, 3, 7)
# The shares of the penalty in M and in D, and Rayleigh's coefficient of K.
KINDS = {
    "penalised damping": (0, 0.5, 0.5),
    "plain damping": (0, 0, 0.5),
    "mass damping": (0, 0, 0),
    "penalised mass": (1, 1, 0.5),
}


def supported(penalty, kind="penalised damping"):
    (in_mass, in_damping, b), P = KINDS[kind], sp.diags_array(penalty * HELD)
    D, (B, X0, V0) = 0.5 * M + b * K + in_damping * P, units(9, 4, 20).T
    # The load reaches the supports too, as a weight does.
    return jm.SecondOrderSystem(M + in_mass * P, D, K + P, B + HELD, B, X0=X0, V0=V0)


def responses(system):
    s = jax.tree.map(np.asarray, system)

    def at(z):
        forces = np.hstack([s.B, (z * s.M + s.D) @ s.X0, s.M @ s.V0])
        return (s.C @ np.linalg.solve(z * z * s.M + z * s.D + s.K, forces))[0]

    return np.array([at(1j * frequency) for frequency in FREQUENCIES])


@cache
def eliminated(kind):
    """The responses by direct solves, and the size of the basis."""
    s, free = supported(0.0, kind), ~HELD
    square = (to_scipy(A)[free][:, free] for A in (s.M, s.D, s.K))
    B, C, X0, V0 = (np.ravel(A)[free] for A in (s.B, s.C, s.X0, s.V0))
    system = jm.SecondOrderSystem(*square, B, C, X0=X0, V0=V0)
    values = np.array([direct_response(system, frequency).ravel() for frequency in FREQUENCIES])
    return values, jm.compress(system).system.order


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e12, 1e36])
def test_every_penalty_gives_the_clamped_answer_from_about_as_many_vectors(kind, penalty):
    result, (expected, size) = jm.compress(supported(penalty, kind)), eliminated(kind)
    misfit = abs(responses(result.system) - expected).max(axis=0) / abs(expected).max(axis=0)
    assert (misfit < 1e-7 + 100 / penalty).all()
    assert result.system.order <= 2 * size


@pytest.mark.parametrize(
    "prepare", [lambda s: s, lambda s: s.with_structure(jm.analyse(s))], ids=["raw", "analysed"]
)
def test_supports_have_zero_rows_in_a_complete_basis_too(prepare):
    stiffness = K[:9, :9] + sp.diags_array(1e30 * HELD[:9])
    full = jm.SecondOrderSystem(M[:9, :9], M[:9, :9], stiffness, np.arange(9.0), np.ones(9))
    basis = np.asarray(jm.compress(prepare(full)).basis)
    assert basis.shape == (9, 7) and (basis.any(axis=1) == ~HELD[:9]).all()


def test_project_holds_the_supports_and_ignores_an_initial_state_on_them():
    full = supported(1e36)
    result, (expected, _) = jm.compress(full), eliminated("penalised damping")
    moved = full.with_initial(X0=full.X0 + HELD[:, None], V0=full.V0 + HELD[:, None])
    small = jax.jit(jm.Compression.project)(result, moved)
    np.testing.assert_allclose(responses(small), expected, atol=1e-7 * abs(expected).min(axis=1)[0])


@pytest.mark.slow
def test_the_derivative_by_a_penalised_damping_equals_differences():
    full = supported(1e36)

    def norm(scale):
        return jm.h2_norms(changed(full, D=scale * full.D), solver=jm.Krylov()).input

    expected = (norm(1 + 1e-4) - norm(1 - 1e-4)) / 2e-4
    np.testing.assert_allclose(jax.grad(norm)(1.0), expected, rtol=1e-4)


def ports(name, penalty):
    return changed(supported(penalty), **{name: penalty * units(1)[:, 0]}, X0=None, V0=None)


@pytest.mark.parametrize("name", ["B", "C"], ids=["base motion", "reaction"])
@pytest.mark.parametrize("penalty", [1e4, 1e11])
def test_a_port_of_the_size_of_the_penalty_is_right(name, penalty):
    full = ports(name, penalty)
    result = jm.compress(full)
    s, (m, d, k) = jax.tree.map(np.asarray, result.system), map(to_scipy, (full.M, full.D, full.K))
    expected, found = [], []
    for z in 1j * FREQUENCIES:
        expected.append(np.ravel(full.C) @ spsolve(z * z * m + z * d + k, np.ravel(full.B) + 0j))
        found.append((s.C @ np.linalg.solve(z * z * s.M + z * s.D + s.K, s.B)).item())
    peak = abs(np.array(expected)).max()
    np.testing.assert_allclose(found, expected, atol=1e-6 * peak)
    assert result.errors.input < 1e-5 * peak


@pytest.mark.parametrize("name", ["B", "C"], ids=["base motion", "reaction"])
def test_a_port_on_a_penalty_that_hides_the_response_is_refused(name):
    with pytest.raises(jm.SolverError, match="base motion and reaction .* Use one 7e"):
        jm.compress(ports(name, 1e30), throw=False)


def test_rounding_in_a_penalty_that_rings_is_not_passed_as_converged():
    stiffness = K + sp.diags_array(1e11 * HELD)
    full = jm.SecondOrderSystem(M, 1e-6 * M + 1e-4 * K, stiffness, 1e11 * units(1), units(2).T)
    with pytest.raises(jm.SolverError, match="rounding leaves .* smaller penalty"):
        jm.compress(full)
