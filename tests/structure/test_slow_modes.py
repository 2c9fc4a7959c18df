"""Modes far below the rest are kept exactly, with their stiffness unless it is rounding."""

import jax
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import jaxmor as jm

from ..core.kept.models import rounded
from ..oracle import scipy_norms, solver_name
from .models import chain, modal_response, superelement

EYE = np.eye(10)
MOUNTED = chain([10] + 9 * [175127])


def mounted(D=0.5 * EYE + 1e-4 * MOUNTED, **options):
    return jm.SecondOrderSystem(EYE, D, MOUNTED, EYE[-1], EYE[-1], **options)


def test_a_soft_mount_holds_a_step():
    structure = jm.analyse(mounted())
    assert (structure.rigid_modes, structure.slow_modes) == (0, 1)
    static = la.solve(MOUNTED, EYE[-1])[-1]
    settled = jm.simulate(mounted(), np.linspace(0, 100, 21), lambda t: 1.0)[-1, 0]
    np.testing.assert_allclose(settled, static, 1e-6)
    np.testing.assert_allclose(jm.h2_norms(mounted()).input, scipy_norms(mounted())[0], 1e-8)


@pytest.mark.parametrize("solver", [None, jm.Krylov()], ids=solver_name)
@pytest.mark.parametrize("dashpot", [0, 3.0])
@pytest.mark.parametrize("formula", ["fv", "state"])
def test_a_slow_mode_is_exact_and_the_errors_are_true(formula, dashpot, solver):
    full = mounted(0.5 * EYE + 1e-4 * MOUNTED + dashpot * np.diag(EYE[4]))
    result = jm.reduce(full, jm.Homogeneous(6, formula=formula), solver=solver)
    assert result.kept == result.slow_modes == 1 and "far below the rest" in repr(result)
    slowest = (np.sort(abs(x.poles()))[:2] for x in (result.model, full))
    np.testing.assert_allclose(*slowest, 1e-8)
    np.testing.assert_allclose(result.errors.input, jm.h2_errors(full, result.model).input, 1e-4)
    assert result.norms.input < 0.1 * jm.h2_norms(full).input


def test_an_order_with_no_room_or_a_count_of_zero_balances_all_modes():
    for full, order in ((mounted(), 1), (mounted(rigid_modes=0), 6)):
        result = jm.reduce(full, jm.Homogeneous(order, formula="fv"))
        assert result.kept == 0
        np.testing.assert_allclose(result.norms.input, scipy_norms(full)[0], 1e-8)


def test_springs_1e14_apart_have_their_frequency():
    hertz = jm.modes(
        jm.SecondOrderSystem(np.eye(8), None, chain([1] + 7 * [1e14])), 1
    ).frequencies_hz
    np.testing.assert_allclose(2 * np.pi * hertz, 8**-0.5, 1e-5)


@pytest.mark.parametrize(("noise", "rigid"), [(-1e-5, 1), (1e-5, 0), (1e-14, 1), (0, 1)])
def test_a_superelement_with_one_node(noise, rigid):
    (M, K), port = superelement(noise), EYE[0]
    full = jm.SecondOrderSystem(M, jm.ModalDamping(0.02), K, port, port)
    structure = jm.analyse(full)
    assert (structure.rigid_modes, structure.slow_modes) == (rigid, 1 - rigid)
    model = jm.reduce(full, jm.Homogeneous(9, formula="state")).model
    for s in (0.003j, 1j * la.eigvalsh(K, M)[1] ** 0.5):
        right = modal_response(M, K, port, s, 0.02, rigid)
        np.testing.assert_allclose(jm.transfer_function(model, s)[0, 0], right, 1e-3)


def test_a_free_body_with_a_softly_mounted_part():
    K = chain([0, *4 * [1e6], 3, *4 * [2e6]])
    full = jm.SecondOrderSystem(EYE, 1e-4 * K, K, EYE[0], EYE[-1] + EYE[2])
    structure = jm.analyse(full)
    assert (structure.rigid_modes, structure.slow_modes) == (1, 1)
    np.testing.assert_allclose(abs(structure.slow_shapes), 10**-0.5, 1e-4)
    result = jm.reduce(full, jm.Homogeneous(6, formula="fv"))
    assert result.kept == 2 and result.model.rigid_modes == 1
    values = (jm.transfer_function(x, 1j * np.array([0.1, 1.0])) for x in (result.model, full))
    np.testing.assert_allclose(*values, 1e-5)


def test_six_modes_of_either_sign_far_below_a_solid_s():
    rng = np.random.default_rng(0)
    hertz = np.r_[rng.uniform(-3e-4, 3e-4, 6), np.geomspace(117, 2000, 34)]
    turn = la.qr(rng.normal(size=(40, 40)))[0]
    K = turn * (np.sign(hertz) * (2 * np.pi * hertz) ** 2) @ turn.T
    K = sp.csr_array((K + K.T) / 2)
    full = jm.SecondOrderSystem(sp.eye_array(40), 1e-5 * K, K, np.eye(40)[0], np.eye(40)[0])
    assert jm.analyse(full).rigid_modes == 6
    assert jm.reduce(full, jm.Homogeneous(16, formula="fv"), solver=jm.Krylov()).kept == 6


@pytest.mark.parametrize("solver", [None, jm.Krylov()], ids=solver_name)
def test_a_negative_mode_with_no_gap_is_refused_with_the_frequencies(solver):
    K = chain([-0.05] + 9 * [1])
    hertz = -(abs(la.eigvalsh(K)[0]) ** 0.5) / (2 * np.pi)
    with pytest.raises(jm.UnstableError, match=f"frequencies are {hertz:.3g},.*rigid_modes="):
        jm.h2_norms(jm.SecondOrderSystem(EYE, 0.1 * EYE, K, EYE[0], EYE[0]), solver=solver)


def test_a_slowly_diverging_mode_is_kept_on_request():
    K = chain([-0.01] + 9 * [1e6])
    full = jm.SecondOrderSystem(EYE, 0.01 * EYE + 1e-4 * K, K, EYE[-1], EYE[-1])
    model = jm.reduce(full, jm.Homogeneous(6, formula="fv"), keep_unstable=True).model
    np.testing.assert_allclose(model.poles()[0], np.roots([1, 0.01 - 1e-7, -1e-3]).max(), 1e-5)


def test_only_given_digits_explain_a_stiffness():
    exact = chain(np.r_[0, np.random.default_rng(1).uniform(1, 2, 9)])
    K = rounded(exact, 7)
    K[0, 0] += 1e-6 - K.sum()
    plain = jm.SecondOrderSystem(EYE, None, K)
    assert (jm.analyse(plain).rigid_modes, jm.analyse(plain).slow_modes) == (0, 1)
    assert jm.analyse(plain, digits=7).rigid_modes == 1


@pytest.mark.slow
def test_the_gradient_follows_a_mount():
    def response(p, structure=None):
        K = MOUNTED + p * np.diag(EYE[0])
        D = 0.5 * EYE + 1e-4 * K
        full = jm.SecondOrderSystem(EYE, D, K, EYE[-1], EYE[-1], structure=structure)
        result = jm.reduce(full, jm.Homogeneous(6, formula="fv"))
        return abs(jm.transfer_function(result.model, 0.5j)[0, 0]) + 1e3 * result.errors.input

    slope, nominal = (response(1e-3) - response(-1e-3)) / 2e-3, jm.analyse(mounted())
    np.testing.assert_allclose(jax.grad(response)(0.0), slope, 1e-5)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda p: response(p, nominal)))(0.0), slope, 1e-5)


@pytest.mark.slow
def test_refining_keeps_the_slow_mode(tmp_path):
    first = jm.reduce(mounted(), jm.Homogeneous(4, formula="fv"))
    refined = jm.refine(mounted(), first, steps=5, progress=False).reduction
    assert refined.errors.input <= first.errors.input
    np.testing.assert_allclose(
        refined.errors.input, jm.h2_errors(mounted(), refined.model)[0], 1e-4
    )
    jm.save(tmp_path / "slow.mat", refined)
    assert repr(jm.load(tmp_path / "slow.mat")) == repr(refined)


def test_a_compression_with_a_slow_mode_projects_other_dampers():
    compression, other = jm.compress(mounted()), mounted(0.5 * EYE + np.diag(EYE[4]))
    norms = jax.jit(lambda each: jm.h2_norms(compression.project(each)))(other)
    np.testing.assert_allclose(norms.input, scipy_norms(other)[0], 1e-6)


def test_a_negative_eigenvalue_does_not_take_a_mount_beyond_a_gap():
    K = chain([-1e-2, *4 * [1e6], 3, *4 * [2e6]])
    structure = jm.analyse(jm.SecondOrderSystem(EYE, None, K))
    assert (structure.rigid_modes, structure.slow_modes) == (1, 1)


def test_a_mount_below_the_band_takes_no_coordinate_of_its_own():
    assert jm.reduce(mounted(), jm.Homogeneous(6, formula="fv"), band_hz=(2, 100)).kept == 0


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("masses", "K"),
    [
        ([1, 1, 1, 1], np.diag([1, 4, 9, 1e17])),
        ([1, 0, 0, 1], chain([1, 2, 3, 4])),
        ([1, 0, 0, 1], chain([-0.2, 2, 3, 4])),
    ],
)
def test_a_gap_to_a_stiff_or_massless_motion_makes_nothing_rigid(masses, K, dtype):
    M, K = (np.asarray(A, dtype) for A in (np.diag(masses), K))
    structure = jm.analyse(jm.SecondOrderSystem(M, None, K))
    assert structure.rigid_modes == structure.slow_modes == 0
