"""The compression on its own: its accuracy, the honesty of its estimate, and its structure."""

import tracemalloc
from fractions import Fraction

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

import jaxmor as jm
from jaxmor._equations.frequency_rule import frequency_rule
from jaxmor._jax.matrices import to_scipy

from ...responses import enable_x64, first_order, rescaled
from .models import (
    EYE,
    KINDS,
    N,
    T,
    chain,
    changed,
    h2_distance,
    modal_sum,
    modal_sum_of,
    model,
    units,
)


def true_errors(kind, system):
    return h2_distance(modal_sum_of(kind), modal_sum(system))


def test_the_frequency_rule_gives_h2_norms_of_sharp_and_overdamped_systems():
    rng = np.random.default_rng(0)
    k = np.geomspace(1e-3, 1e3, 12)
    d = np.sqrt(k) * rng.permutation(np.geomspace(1e-5, 1e2, 12))
    system = jm.SecondOrderSystem(np.eye(12), np.diag(d), np.diag(k), d, rng.normal(size=12))
    A, (B, _, _), C = first_order(system)
    poles, response = modal_sum(system)
    nodes, weights = frequency_rule(poles)
    exact = C @ scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T) @ C.T
    assert len(nodes) == 12
    assert weights @ abs(response(nodes)[0][:, 0]) ** 2 == pytest.approx(exact.item(), rel=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_covers_the_true_error_and_meets_the_tolerance(kind):
    result = jm.compress(model(kind), jm.Krylov(tol=1e-3))
    errors, norms = true_errors(kind, result.system)
    assert result.converged
    # The reference's own eigenvectors are good to about 1e-7 on the stiffest of these.
    assert (errors <= np.array(result.errors) + 1e-7 * norms).all()
    assert (np.array(result.errors) <= 1e-3 * norms).all()
    assert result.system.order < 0.7 * model(kind).order or kind == "far from low rank"


@pytest.mark.parametrize("kind", ["rayleigh", "membrane", "dampers", "circulatory"])
def test_the_default_tolerance_is_met(kind):
    result = jm.compress(model(kind))
    errors, norms = true_errors(kind, result.system)
    assert (errors <= 1e-8 * norms).all()
    assert (np.array(result.errors) <= 2e-8 * norms).all()


@pytest.mark.parametrize(("kind", "time"), [("rayleigh", 1e-6), ("gyroscopic", 1e5)])
def test_units_of_equations_unknowns_and_time_do_not_matter(kind, time):
    solver = jm.Krylov(tol=1e-4)
    plain, scaled = (jm.compress(s, solver) for s in (model(kind), rescaled(model(kind), time)))
    s = scaled.system
    back = changed(s, D=time * s.D, K=time**2 * s.K, B=time**2 * s.B, V0=time * s.V0)
    errors, norms = true_errors(kind, back)
    assert (errors <= 1e-4 * norms).all()
    assert s.order <= 1.5 * plain.system.order
    assert plain.left_basis is None and scaled.left_basis is not None


def test_the_result_is_in_modal_coordinates_with_exact_structure():
    full = model("consistent mass")
    result = jm.compress(full)
    V, s = np.asarray(result.basis), jax.tree.map(np.asarray, result.system)
    k = np.diag(s.K)
    assert s.order % 16 == 0 and (np.diff(k) > 0).all()
    assert (s.M == np.eye(s.order)).all() and (s.K == np.diag(k)).all()
    np.testing.assert_allclose(s.D, np.diag(0.01 + k), rtol=1e-13)
    np.testing.assert_allclose(V.T @ (to_scipy(full.K) @ V), s.K, atol=1e-12)
    np.testing.assert_allclose(V @ s.X0, full.X0, atol=1e-12)
    np.testing.assert_allclose(V @ s.V0, full.V0, atol=1e-12)


@pytest.mark.parametrize("skewed", [False, True])
def test_a_stiff_beam_keeps_its_first_frequency_beyond_the_precision_of_plain_products(skewed):
    if np.finfo(np.longdouble).eps == np.finfo(float).eps:
        pytest.skip("this platform has no type wider than float64")
    full, band = jm.examples.cantilever(1000), None
    if skewed:  # in the last bit, as assembly leaves it
        K, band = to_scipy(full.K), (0, 2 * float(jm.modes(full, 1).frequencies_hz[0]))
        upper = sp.triu(K, 1, "csr")
        upper.data = np.spacing(upper.data) * np.random.default_rng(0).integers(2, size=upper.nnz)
        full = jm.SecondOrderSystem(full.M, jm.ModalDamping(0.01), K + upper, full.B, full.C)
    result = jm.compress(full, band_hz=band)
    mode = [Fraction(value) for value in np.asarray(result.basis)[:, 0]]

    def exact_form(A):
        entries = to_scipy(A).tocoo()
        triples = zip(entries.data, *entries.coords, strict=True)
        return sum(Fraction(a) * mode[i] * mode[j] for a, i, j in triples)

    first = np.asarray(result.system.K)[0, 0]
    assert first == pytest.approx(float(exact_form(full.K) / exact_form(full.M)), rel=1e-7)
    assert first == pytest.approx(1.87510407**4 * 350 / 1.57, rel=1e-3)
    assert result.system.order <= 128 and result.errors.velocity == 0


@pytest.mark.parametrize("penalty", [1e12, 1e30])
def test_a_support_imposed_by_a_penalty_equals_the_eliminated_one(penalty):
    M, keep = sp.csr_array(EYE - T / 6), np.arange(N) != 1
    K, ends = sp.csr_array(T + sp.diags_array(penalty * ~keep)), units(9, 4, 20)

    def system(rows):
        (m, k), (b, x, v) = (A[rows][:, rows] for A in (M, K)), ends[rows].T
        return jm.SecondOrderSystem(m, 0.05 * m + 0.5 * k, k, b, b, X0=x, V0=v)

    s = jax.tree.map(np.asarray, jm.compress(system(np.arange(N))).system)
    at = 1j * np.geomspace(0.01, 3, 20)
    values = (s.C * s.B.T / (at[:, None] * (at[:, None] + np.diag(s.D)) + np.diag(s.K))).sum(axis=1)
    np.testing.assert_allclose(values, modal_sum(system(keep))[1](at.imag)[0][:, 0], rtol=1e-7)


def test_a_channel_that_symmetry_silences_converges():
    result = jm.compress(chain(B=units(0) + units(-1), C=(units(0) - units(-1)).T, X0=None))
    assert result.system.order < N / 2
    assert result.errors.input < 1e-9 and result.errors.position == 0
    assert result.system.X0 is None and result.system.Cv is None


@pytest.mark.parametrize("damping", [T, T + sp.diags_array(units(7)[:, 0])], ids=["modal", "not"])
def test_a_system_of_zero_ports_compresses(damping):
    zero = np.zeros(N)
    result = jm.compress(chain(D=damping, B=zero, C=zero, X0=None, V0=None))
    assert result.converged and result.errors.input == 0 and 0 < result.system.order < N


def test_an_invariant_subspace_ends_the_iteration():
    K, ends = sp.block_diag([T.tocsr()[:3, :3], T]), np.eye(N + 3)[0]
    result = jm.compress(jm.SecondOrderSystem(sp.eye_array(N + 3), K, K, ends, ends))
    assert result.system.order == 3 and result.errors.input < 1e-11


@pytest.mark.parametrize("n", [1, 2, 5])
def test_a_tiny_dense_system_is_kept_whole(n):
    K = np.diag(np.arange(1.0, n + 1))
    full = jm.SecondOrderSystem(np.eye(n), K + 0.1, K, np.ones(n), np.ones(n), X0=np.ones(n))
    errors, norms = h2_distance(modal_sum(full), modal_sum(jm.compress(full).system))
    assert (errors <= 1e-13 * norms).all()


@pytest.mark.parametrize("kind", ["rayleigh", "gyroscopic"])
def test_float32_stays_float32_and_its_rounding_is_in_the_estimate(kind):
    single = jax.tree.map(lambda a: a.astype("float32") if a.dtype == float else a, model(kind))
    with enable_x64(False):
        result = jm.compress(single)
    floats = jax.tree.leaves((result.system, result.basis, result.errors))
    assert {leaf.dtype for leaf in floats} == {np.dtype("float32")}
    errors, norms = h2_distance(modal_sum(single), modal_sum(result.system))
    assert (errors <= np.array(result.errors)).all()
    assert (np.array(result.errors) <= 3e-4 * norms).all()


def test_a_tolerance_below_rounding_stops_there_and_reports_it():
    result = jm.compress(jm.examples.cantilever(400), jm.Krylov(tol=1e-15))
    norm = h2_distance(*2 * [modal_sum(result.system)])[1][0]
    assert result.converged and result.system.order < 400
    assert 1e-15 * norm < result.errors.input < 1e-4 * norm


def test_a_smooth_start_takes_few_vectors_in_a_band():
    block = jm.examples.block(22)
    bent = scipy.sparse.linalg.spsolve(to_scipy(block.K), np.asarray(block.B)[:, 0])
    full = jm.SecondOrderSystem(block.M, block.D, block.K, block.B[:, 0], block.C, X0=bent)
    assert jm.compress(full, band_hz=(0, 3000)).system.order <= 96


def test_the_same_system_gives_the_same_basis():
    first, second = (jm.compress(model("dampers"), jm.Krylov(tol=1e-2)) for _ in range(2))
    np.testing.assert_array_equal(first.basis, second.basis)


def test_no_square_dense_array_is_formed():
    n = 40_000
    K = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    skew, ends = sp.eye_array(n, k=1) - sp.eye_array(n, k=-1), 1.0 * (np.arange(n) == 5)
    full = jm.SecondOrderSystem(sp.eye_array(n), K + 0.1 * skew, K, ends, ends, X0=ends)
    tracemalloc.start()
    try:
        result = jm.compress(full, jm.Krylov(tol=1e-3, max_size=128))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.converged and peak < 8 * n * 400


def test_an_unstable_projection_on_the_way_is_not_blamed_on_a_stable_model():
    rng, offsets = np.random.default_rng(0), [-2, -1, 1, 2]

    def noise(size):
        return sp.diags_array(
            [size * rng.normal(size=N - abs(k)) for k in offsets], offsets=offsets
        )

    K = T + 0.3 * EYE + noise(0.1)
    full = chain(K=K, D=0.5 * T + 0.1 * EYE, M=EYE + noise(0.03), V0=units(-5))
    small = modal_sum(jm.compress(full, jm.Krylov(tol=1e-5)).system)
    errors, norms = h2_distance(modal_sum(full), small)
    assert small[0].real.max() < 0 and (errors <= 1e-5 * norms).all()


def test_float32_entries_of_a_slender_mesh_are_in_the_estimate():
    def single(system):
        return jax.tree.map(lambda a: a.astype("float32") if a.dtype == float else a, system)

    def supported(n):
        K = 0.7 * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
        K = K + sp.eye_array(n) / n**2  # a weak foundation, whose digits the diagonal loses
        return jm.SecondOrderSystem(sp.eye_array(n), K * n, K, np.ones(n), np.ones(n))

    result = jm.compress(single(supported(200)))
    errors, norms = h2_distance(modal_sum(supported(200)), modal_sum(result.system))
    assert 3e-5 * norms[0] < errors[0] < result.errors.input < 0.1 * norms[0]
    with pytest.raises(jm.SolverError, match="first mode's stiffness.*float64"):
        jm.compress(single(supported(4000)))
