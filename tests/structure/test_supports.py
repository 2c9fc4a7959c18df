"""Supports, however a program leaves them, give the model with those rows removed."""

import jax
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import jaxmor as jm

from .models import KINDS, chain, rod, superelement, supported, system

METHOD, S, TS = jm.Combined(4, formula="fv"), 1j * np.array([30.0, 400]), np.linspace(0, 0.1, 21)


@pytest.mark.parametrize("damping", ["Rayleigh", "a dashpot", "a ratio"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_function_sees_the_removed_model(kind, damping):
    given, removed, free = system(kind, damping), system("removed", damping), ~rod(10)[2]
    rows = np.flatnonzero(free)
    found, right = (jm.reduce(x, METHOD) for x in (given, removed))
    np.testing.assert_allclose([*found.norms, *found.errors], [*right.norms, *right.errors], 1e-9)
    np.testing.assert_allclose(found.V[rows], right.V, atol=1e-9 * abs(right.V).max())
    assert not np.delete(found.V, rows, 0).any()
    np.testing.assert_allclose(*(jm.transfer_function(x, S) for x in (given, removed)), 1e-10)
    np.testing.assert_allclose(given.poles()[:16], removed.poles(), 1e-10)
    assert np.isneginf(given.poles()[16:].real).all()

    M, K = (A.toarray() for A in supported("removed", 10))
    omega = 2 * np.pi * jm.modes(given, 8).frequencies_hz
    np.testing.assert_allclose(omega**2, la.eigvalsh(K, M), 1e-10)
    xs, ys = (jm.simulate(x, TS, w0=[1.0], states=True).positions for x in (given, removed))
    np.testing.assert_allclose(xs[:, rows], ys, atol=1e-12)
    assert not np.delete(xs, rows, 1).any()


@pytest.mark.parametrize("damping", ["Rayleigh", "a ratio"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_large_model_compresses_as_the_removed_one(kind, damping):
    given, removed = (system(k, damping, 1200, sp.csr_array) for k in (kind, "removed"))
    found, right = (jm.compress(x, band_hz=(0, 5)) for x in (given, removed))
    assert found.basis.shape == (given.order, right.system.order)
    values = (jm.transfer_function(x, S / 20) for x in (found.system, removed))
    np.testing.assert_allclose(*values, 1e-6)


def test_gramians_have_the_user_s_rows():
    given, removed = (jm.gramians(system(kind, "Rayleigh")) for kind in ("penalties", "removed"))
    free = np.ix_(*2 * [~rod(10)[2]])
    for name in ("observability", "combined"):
        whole, right = (getattr(x, name) for x in (given, removed))
        whole, right = (whole(), right()) if callable(whole) else (whole, right)
        np.testing.assert_allclose(whole[free], right, atol=1e-12 * abs(right).max())


def test_the_shapes_of_double_multipliers_hold_the_reactions():
    M, K = supported("double multipliers", 10)
    found = jm.modes(system("double multipliers", "Rayleigh"), 3)
    inertia = (2 * np.pi * found.frequencies_hz) ** 2 * (M @ found.shapes)
    np.testing.assert_allclose(K @ found.shapes, inertia, atol=1e-9 * abs(inertia).max())


def test_a_driven_zeroed_row_prescribes_its_motion():
    M, K = supported("zeroed rows", 10)
    D, unit = 1e-4 * K, np.eye(10)
    given = jm.SecondOrderSystem(M, D, K, unit[0], unit[1])
    assert jm.analyse(given).T.shape == (10, 9)
    direct = la.solve((S[0] ** 2 * M + S[0] * D + K).toarray(), unit[0])[1]
    np.testing.assert_allclose(jm.transfer_function(given, S[0])[0, 0], direct, 1e-12)


@pytest.mark.parametrize("K", [np.diag([1.0, 4, 9, 16]), la.block_diag(1, chain([2, 3, 4]))])
def test_an_oscillator_of_unit_mass_and_stiffness_is_no_support(K):
    given = jm.SecondOrderSystem(np.eye(4), 0.1 * np.eye(4), K, np.ones(4), np.ones(4))
    assert jm.analyse(given).T.shape == (4, 4)


def test_a_fast_uncoupled_mode_keeps_its_velocity():
    K = la.block_diag(chain(np.arange(1, 10)), 49e16)
    D = np.diag(np.r_[np.full(9, 0.1), 0.01])
    given = jm.SecondOrderSystem(np.eye(10), D, K, np.ones(10), Cv=np.ones(10))
    assert jm.analyse(given).T.shape == (10, 10)
    np.testing.assert_allclose(jm.hinf_norms(given).input, 100, 1e-6)


def test_the_full_order_makes_up_no_pole():
    given = system("penalties", "Rayleigh")
    with pytest.warns(jm.JaxmorWarning, match="order=8 gives the same"):
        model = jm.reduce(given, jm.Combined(10, formula="fv")).model
    sizes = (np.sort(abs(x.poles()))[:16] for x in (model, system("removed", "Rayleigh")))
    np.testing.assert_allclose(*sizes, 1e-9)


@pytest.mark.parametrize("store", [sp.csr_array.toarray, sp.csr_array], ids=["dense", "sparse"])
def test_an_analysed_model_passes_into_jit(store):
    given, right = (
        system("double multipliers", "Rayleigh", store=store),
        system("removed", "Rayleigh"),
    )
    analysed = given.with_structure(jm.analyse(given))
    respond = jax.jit(lambda each: jm.transfer_function(each, S))
    np.testing.assert_allclose(respond(analysed), jm.transfer_function(right, S), 1e-10)


def test_the_error_covers_a_skew_k_under_a_damping_ratio():
    beam = jm.examples.cantilever(30)
    M, K, B, C = (
        np.asarray(A) for A in (beam.M.todense(), beam.K.todense(), beam.B, np.eye(60)[[28]])
    )
    upper = np.triu(K, 1) * 1e-8 * np.random.default_rng(0).uniform(-1, 1, K.shape)
    skewed = jm.SecondOrderSystem(M, jm.ModalDamping(0.05), K + upper - upper.T, B, C)
    found = jm.compress(skewed, band_hz=(0, 100))
    flexibilities, modes = la.eigh(M, K)
    D = (M @ modes) * (0.1 * flexibilities**-1.5) @ (M @ modes).T
    omega = np.linspace(0, 200 * np.pi, 2001)
    direct = [(C @ la.solve(skewed.K + 1j * w * D - w * w * M, B)).item() for w in omega]
    gaps = abs(direct - np.ravel(jm.transfer_function(found.system, 1j * omega)))
    assert 1 <= found.errors.input / np.sqrt(np.trapezoid(gaps**2, omega) / np.pi) < 2


def test_an_oscillator_that_hangs_on_a_support_keeps_its_peak():
    K = chain([1e30, 1, 0, *5 * [1e4]]) + np.diag([0, 0, 1e4, 0, 0, 0, 0, 0])
    port = np.eye(8)[1] + np.eye(8)[7]
    given = jm.SecondOrderSystem(np.eye(8), 0.1 * np.eye(8), K, port, port)
    np.testing.assert_allclose(jm.hinf_norms(given).input, 1 / (0.1 * (1 - 0.05**2) ** 0.5), 1e-4)


@pytest.mark.parametrize("kind", ["penalties", "unit diagonals", "zeroed rows"])
def test_a_superelement_with_a_clamped_interface(kind):
    M, K = (la.block_diag(A, A) for A in superelement(0))
    held = np.isin(np.arange(20), [0, 10])
    free, unit, right = np.diag(1.0 * ~held), np.diag(1.0 * held), np.sort(np.diag(K)[~held])
    M, K = {
        "penalties": (M, K + 1e28 * unit),
        "unit diagonals": (free @ M @ free + unit, K + unit),
        "zeroed rows": (free @ M, K + unit),
    }[kind]
    given = jm.SecondOrderSystem(
        M, 0.1 * M + 1e-4 * K, K, np.ones(20) * (~held | (kind != "zeroed rows")), np.ones(20)
    )
    assert "independent 18" in " ".join(repr(jm.analyse(given)).split())
    np.testing.assert_allclose((2 * np.pi * jm.modes(given, 18).frequencies_hz) ** 2, right, 1e-9)
