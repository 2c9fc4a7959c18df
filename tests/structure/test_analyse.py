"""A structure is found once, printed, lent and saved."""

from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg

import jaxmor as jm
from jaxmor._structure import slow_group

from .models import chain, system

EYE = np.eye(8)
FREE, HELD = chain([0] + 7 * [3]), chain(8 * [1])
METHOD = jm.Homogeneous(4, formula="fv")


def test_it_prints_what_was_found():
    text = repr(jm.analyse(system("double multipliers", "a dashpot").with_labels(["tip"])))
    for line in (
        "Lagrange multipliers 4: rows 10, 11, 12, 13",
        "independent 8",
        "damping general",
        "inputs tip",
    ):
        assert line in " ".join(text.split())


def test_it_prints_massless_and_slow_motions():
    M, K = np.diag([1.0, 0, 2, 0, 1, 1, 3, 1]), chain([1] + 7 * [1e6])
    text = repr(jm.analyse(jm.SecondOrderSystem(M, None, K)))
    assert "with 2 zero rows" in text and "1, kept with their stiffness: 0.0531 Hz" in text


def test_the_scales_of_the_equations_are_found_and_lent():
    rows = np.array([[1, 1e3, -1, 1e3, 1, 1e3, 1, 1e-2]]).T
    nominal = jm.analyse(jm.SecondOrderSystem(rows * EYE, None, rows * HELD))
    restored = nominal.scales * rows[:, 0]
    np.testing.assert_allclose(restored, abs(restored[0]), 1e-12)
    assert "equations' scales" in repr(nominal)
    assert (jm.analyse(jm.SecondOrderSystem(EYE, None, HELD)).scales == 1).all()

    square = EYE, 0.1 * HELD, chain(np.arange(1.0, 9))
    lent = jm.SecondOrderSystem(
        *(rows * A for A in square), rows * EYE[7:].T, EYE[7], structure=nominal
    )
    small = jm.compress(lent).system
    np.testing.assert_allclose(small.K, small.K.T, atol=1e-12)
    right = np.linalg.inv(-square[0] + 1j * square[1] + square[2])[7, 7]
    np.testing.assert_allclose(jm.transfer_function(small, 1j), right, 1e-9)


def test_scales_that_no_longer_fit_are_found_anew():
    def normalised(masses, **options):
        K = HELD / masses[:, None]
        return jm.SecondOrderSystem(EYE, 0.1 * K, K, EYE[7], EYE[7], **options)

    nominal = jm.analyse(normalised(1.0 + np.arange(8) % 2))
    small = jm.compress(normalised(1.0 + np.arange(8) % 3, structure=nominal)).system
    np.testing.assert_allclose(small.K, small.K.T, atol=1e-12)


@pytest.mark.parametrize("modes", [1, 2, 7])
def test_a_free_superelement_whose_zeros_are_rounding(modes):
    rng = np.random.default_rng(modes)
    stretch = np.diff(np.eye(30), axis=0)
    M, K = np.diag(rng.uniform(1, 2, 30)), stretch.T * rng.uniform(1e6, 2e6, 29) @ stretch
    T = np.zeros((30, 1 + modes))
    T[:, 0] = np.append(1, np.linalg.solve(K[1:, 1:], -K[1:, 0]))
    T[1:, 1:] = scipy.linalg.eigh(K[1:, 1:], M[1:, 1:])[1][:, :modes]
    M, K, port = T.T @ M @ T, T.T @ K @ T, np.eye(1 + modes)[0]
    free = jm.SecondOrderSystem(M, 1e-4 * K, K, port, port)
    found = jm.analyse(free)
    assert found.T.shape == K.shape and found.rigid_modes + found.slow_modes == 1
    assert found.symmetric == ("M", "D", "K") and (found.scales == 1).all()
    right = np.linalg.inv(-1e4 * M + (1 + 1e-2j) * K)[0, 0]
    np.testing.assert_allclose(jm.transfer_function(free, 100j), right, 1e-10)
    method = jm.Homogeneous(2, formula="fv")
    errors = [
        jm.reduce(free, method, solver=s()).errors.input for s in (jm.Modal, jm.BartelsStewart)
    ]
    np.testing.assert_allclose(*errors, 1e-6, 1e-15)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_few_modes_beside_an_interface_and_a_dashpot(sign):
    rng = np.random.default_rng(0)
    noise, shape = rng.normal(size=(8, 8)), rng.normal(size=8)
    K = np.diag(6 * [0] + [1e4, 4e4]) + sign * 1e-9 * noise @ noise.T
    D = 1e-4 * K + 0.1 * np.outer(shape, shape)
    found = jm.analyse(jm.SecondOrderSystem(EYE, D, K))
    assert found.T.shape == K.shape and found.rigid_modes + found.slow_modes == 6


@pytest.mark.parametrize("penalty", [1e14, 1e18, 1e30])
@pytest.mark.parametrize("masses", [[2, 0, 3, 0, 1, 0, 2, 0], [2, 1, 3]], ids=["lumped", "roller"])
def test_penalties_on_massless_rows_and_beside_one_free_row(masses, penalty):
    n, M = len(masses), np.diag(masses) / 500
    K, port = chain(n * [100]), np.eye(n)[2]
    stiff = K + np.diag(penalty * (np.arange(n) < 2))
    held = jm.SecondOrderSystem(M, 1e-3 * stiff, stiff, port, port)
    found = jm.analyse(held)
    assert found.T.shape == (n, n - 2) and found.rigid_modes == 0
    right = np.linalg.inv((-1e4 * M + (1 + 0.1j) * K)[2:, 2:])[0, 0]
    np.testing.assert_allclose(jm.transfer_function(held, 100j), right, 1e-12)


def test_a_projection_leaves_the_rounding_of_its_fastest_mode():
    eigenvalues = np.array([3e-8, 5e-8, 1e5, 1e6, 1e7, 1e8, 3e8, 1e9])
    K, port = np.diag(eigenvalues), np.ones(8)
    free = jm.SecondOrderSystem(EYE, 1e-4 * K, K, port, port)
    assert jm.analyse(free).rigid_modes == 2
    elastic = jm.SecondOrderSystem(*(A[2:, 2:] for A in (EYE, 1e-4 * K, K)), port[2:], port[2:])
    np.testing.assert_allclose(jm.h2_norms(free).input, jm.h2_norms(elastic).input, 1e-9)


def test_eager_calls_analyse_a_system_once(monkeypatch):
    calls, find = [], slow_group.find_slow_group
    monkeypatch.setattr(slow_group, "find_slow_group", lambda *x: calls.append(1) or find(*x))
    full = system("multipliers", "Rayleigh")
    jm.h2_norms(full)
    jm.reduce(full.with_initial(V0=2 * full.V0), jm.Combined(4, formula="fv"))
    jm.analyse(full)
    assert len(calls) == 1


def test_a_free_chain_under_jit_needs_only_its_structure():
    def reduced(scale, structure=None):
        K = scale * FREE
        full = jm.SecondOrderSystem(EYE, 0.1 * K, K, EYE[0], EYE[-1], structure=structure)
        return jm.reduce(full, METHOD, throw=False)

    nominal = jm.analyse(jm.SecondOrderSystem(EYE, None, FREE))
    traced = jax.jit(jax.vmap(lambda scale: reduced(scale, nominal)))(np.array([1.0, 2.5]))
    assert traced.stable.all() and (traced.kept == 1).all()
    np.testing.assert_allclose(
        traced.errors.input, [reduced(s).errors.input for s in (1, 2.5)], 1e-9
    )
    unaided = jax.jit(reduced)(1.0)
    assert unaided.result == jm.RESULTS.singular_k and "jm.analyse" in jm.RESULTS[unaided.result]


@pytest.mark.slow
def test_a_traced_singular_mass():
    M, ts = np.diag([1.0, 0, 2, 0, 1, 1, 3, 1]), np.linspace(0, 10, 21)

    def measures(scale, structure=None):
        full = jm.SecondOrderSystem(
            scale * M, 0.1 * HELD, HELD, EYE[-1], EYE[3], structure=structure
        )
        return jm.h2_norms(full).input, jm.simulate(full, ts, lambda t: 1.0)[-1, 0]

    nominal = jm.analyse(jm.SecondOrderSystem(M, None, HELD))
    np.testing.assert_allclose(jax.jit(lambda s: measures(s, nominal))(2.0), measures(2.0), 1e-7)


def test_the_kind_of_damping_chooses_the_solver_under_jit():
    nominal = jm.analyse(jm.SecondOrderSystem(EYE, 0.1 * HELD, HELD))

    def solved(dashpot):
        D = 0.2 * HELD + dashpot * np.diag(EYE[2])
        full = jm.SecondOrderSystem(EYE, D, HELD, EYE[0], EYE[-1], structure=nominal)
        return jm.gramians(full, throw=False)

    traced = jax.jit(solved)
    assert traced(0.0).solver == solved(0.0).solver == "Modal"
    np.testing.assert_allclose(traced(0.0).norms, solved(0.0).norms, 1e-12)
    assert traced(1.0).result == jm.RESULTS.not_modal


def test_it_lends_its_ties_and_labels():
    plain = jm.SecondOrderSystem(EYE, 0.1 * HELD, HELD, EYE[5], EYE[2])
    tied = jm.constrain(plain, EYE[2] - EYE[5]).with_labels(["push"], ["gauge"])
    lent = jm.SecondOrderSystem(EYE, 0.1 * HELD, HELD, EYE[5], EYE[2], structure=jm.analyse(tied))
    assert jax.tree.map(lambda leaf: leaf, lent).output_labels == ("gauge",)
    np.testing.assert_allclose(jm.transfer_function(lent, 0.0), 3, 1e-12)
    E, A, B, C, *_ = lent.first_order()
    np.testing.assert_allclose(-C @ np.linalg.solve(A, B), 3, 1e-12)


def test_what_does_not_fit_is_refused():
    nominal = jm.analyse(jm.SecondOrderSystem(EYE, None, FREE))
    with pytest.raises(jm.ArgumentError, match="that of 8 degrees of freedom"):
        jm.SecondOrderSystem(1.0, 1.0, 1.0, structure=nominal)
    with pytest.raises(jm.ArgumentError, match="rigid_modes contradicts"):
        jm.SecondOrderSystem(EYE, None, FREE, rigid_modes=2, structure=nominal)
    with pytest.raises(jm.ArgumentError, match="from jm.analyse"):
        jm.SecondOrderSystem(EYE, None, FREE, structure="free")
    with pytest.raises(jm.ModelError, match="rigid_modes does not fit"):
        jm.analyse(jm.SecondOrderSystem(EYE, None, HELD), rigid_modes=1)
    with pytest.raises(jm.ModelError, match="nominal design"):
        jax.jit(lambda K: jm.analyse(jm.SecondOrderSystem(EYE, None, K)))(FREE)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("old", [False, True], ids=["new", "20b6198"])
def test_a_saved_model_keeps_its_ties_under_a_new_input(tmp_path, old, suffix):
    def tied(B):
        plain = jm.SecondOrderSystem(EYE, 0.02 * HELD + 0.1 * EYE, HELD, B, EYE[[2, 5]])
        return jm.constrain(plain, [EYE[2] - EYE[5], EYE[3] - 2 * EYE[6]])

    path = Path(__file__).parents[1] / "io" / f"version_1_constrained{suffix}"
    if not old:
        jm.save(path := tmp_path / path.name, tied(EYE[-1]))
    np.testing.assert_allclose(jm.load(path).poles(), tied(EYE[-1]).poles(), 1e-10)
    for row in (2, 3, 5, 6):
        loaded = jm.load(path, inputs=[row], outputs=[2, 5], quiet=True)
        np.testing.assert_allclose(
            *(jm.transfer_function(x, 0.3j) for x in (loaded, tied(EYE[row]))), 1e-10
        )


def test_a_file_s_digits_reach_the_analysis_and_a_saved_copy(tmp_path):
    springs = np.r_[0, np.random.default_rng(0).uniform(1, 2, 7)]
    for name, A in (("M", EYE), ("K", chain(springs))):
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", A, precision=7)
    loaded = jm.load(tmp_path, quiet=True)
    assert loaded.digits == 7 and jm.analyse(loaded).rigid_modes == 1
    assert jm.load(tmp_path, digits=6, quiet=True).digits == 6
    jm.save(tmp_path / "copy.npz", loaded)
    assert jm.load(tmp_path / "copy.npz").digits == 7


def test_lent_ties_hold_in_a_merged_model_and_cannot_be_overwritten():
    plain = jm.SecondOrderSystem(EYE, 0.1 * HELD, HELD, EYE[5], EYE[2] + EYE[5])
    lent = plain.with_structure(jm.analyse(jm.constrain(plain, EYE[2] - EYE[5])))
    merged = jm.SplitSystem(lent, lent, lent).merged()
    np.testing.assert_allclose(jm.transfer_function(merged, 0.0), 6, 1e-12)
    with pytest.raises(jm.ArgumentError, match="lacks this system's ties"):
        lent.with_structure(jm.analyse(plain))


def test_ties_among_massless_rows_leave_them_massless():
    M, G = np.diag([1.0, 2, 0, 0, 0, 0, 1, 1]), EYE[3:6] - np.outer([0.9, 1.3, 0.43], EYE[2])
    tied = jm.constrain(jm.SecondOrderSystem(M, 0.1 * HELD, HELD, EYE[-1], EYE[0]), G)
    T = jm.analyse(tied).T.toarray()
    assert jm.analyse(tied).massless and abs(G @ T).max() < 1e-15
    square = (T.T @ A @ T for A in (M, 0.1 * HELD, HELD))
    right = jm.h2_norms(jm.SecondOrderSystem(*square, T[-1], T[0]))
    np.testing.assert_allclose(jm.h2_norms(tied), right, 1e-8)
