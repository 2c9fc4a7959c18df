"""Rigid-body, undamped and unstable modes."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmor as jm

from ...oracle import changed, matrices, scipy_norms, solver_name
from .models import (
    EYE,
    N,
    assert_true_errors,
    gaps,
    response,
    rounded,
    springs,
    square_matrices,
    structure,
)

ONE_BODY = ["free", "Rayleigh", "inner damper", "ground damper", "strong damper", "gyroscopic"]
GENERAL = {"solver": jm.BartelsStewart()}
slow = pytest.mark.slow


@settings(max_examples=16, derandomize=True, deadline=None, database=None)
@given(
    kind=st.sampled_from([*ONE_BODY, "free and massless"]),
    seed=st.integers(0, 2**16),
    formula=st.sampled_from(["pv", "pv-plain", "p", "v", "vp", "fv"]),
)
def test_errors_are_those_of_the_true_difference_in_any_units(kind, seed, formula):
    system, method = structure(kind, seed), jm.Split(5, formula=formula)
    result = jm.reduce(system, method, throw=False, **GENERAL)
    assert result.kept == 1 and (result.stable or formula != "fv")
    if not result.stable:
        return
    assert_true_errors(system, result)
    if formula == "pv-plain":  # which depends on units by definition
        return
    rng, (M, D, K, B, C, _, X0, V0) = np.random.default_rng(seed), matrices(system).values()
    units, time = 10 ** rng.uniform(-4, 4, (N, 1)), 10 ** rng.uniform(-3, 3)
    square = (units * A * units.T for A in (M / time**2, D / time, K))
    other = jm.SecondOrderSystem(*square, units * B, C * units.T, None, X0 / units, V0 / units)
    scaled = jm.reduce(other, method, throw=False, **GENERAL)
    assert scaled.kept == 1
    relative = (np.divide(each.errors, each.norms) for each in (scaled, result))
    # The lag that stands in for a massless motion is a power of two in the unit of time.
    np.testing.assert_allclose(*relative, rtol=1e-3 if "massless" in kind else 1e-6)


@pytest.mark.parametrize("formula", ["fv", "state"])
@pytest.mark.parametrize(
    "kind",
    [
        *ONE_BODY,
        "one-way damper",
        *(pytest.param(kind, marks=slow) for kind in ("two bodies", "two spinning bodies")),
    ],
)
def test_one_model_serves_all_channels_and_is_measured_alike_from_outside(kind, formula):
    system = structure(kind)
    result = jm.reduce(system, jm.Combined(7, formula=formula), **GENERAL)
    assert result.kept == (2 if "two" in kind else 1) and result.order == 7
    assert_true_errors(system, result)
    np.testing.assert_allclose(jm.h2_errors(system, result.model, **GENERAL), result.errors, 1e-6)
    whole = jm.reduce(system, jm.Combined(N, formula=formula), **GENERAL).model
    for channel in range(3):
        np.testing.assert_allclose(*(response(x, channel, [0.3j]) for x in (whole, system)), 1e-8)


@pytest.mark.parametrize(
    "solver",
    [
        None,
        jm.Krylov(),
        *(pytest.param(each, marks=slow) for each in (jm.SignFunction(), jm.Kronecker())),
    ],
    ids=solver_name,
)
def test_norms_are_those_of_the_elastic_modes(solver):
    M, D, K, B, C, _, X0, V0 = matrices(system := structure("Rayleigh")).values()
    T = la.eigh(K, M)[1][:, 1:]
    ports = T.T @ B, C @ T, None, T.T @ M @ X0, T.T @ M @ V0
    elastic = jm.SecondOrderSystem(*(T.T @ A @ T for A in (M, D, K)), *ports)
    np.testing.assert_allclose(jm.h2_norms(system, solver=solver), scipy_norms(elastic), 1e-9)


def test_the_model_is_symmetric_exactly_free_and_says_so():
    result = jm.reduce(structure("free"), jm.Combined(4, formula="fv"))
    M, D, K, *_ = matrices(result.model).values()
    assert result.solver == "Modal" and result.model.rigid_modes == 1
    assert not K[0].any() and not D[0].any() and result.model.Cv is None
    for A in (M, D, K):
        np.testing.assert_allclose(A, A.T, atol=1e-13)
    np.testing.assert_allclose(np.ptp(result.lift(EYE[0, :4])), 0, atol=1e-14)
    assert "1 rigid-body mode is kept exactly. Relative errors refer to the elastic" in repr(result)


@pytest.mark.parametrize("digits", [6, 10, 14])
@pytest.mark.parametrize("seed", range(3))
def test_a_rounded_export_is_free(seed, digits):
    exact = structure("inner damper", seed)
    M, D, K = (rounded(A, digits) for A in square_matrices("inner damper", seed))
    method = jm.Combined(2, formula="fv")  # no room for a coupling that is only rounding
    found, right = (
        jm.reduce(x, method, **GENERAL)
        for x in (changed(exact, M=M, D=D, K=K, digits=digits), exact)
    )
    assert found.kept == 1 and np.real(found.model.poles()).max() < 1e-12
    np.testing.assert_allclose([*found.norms, *found.errors], [*right.norms, *right.errors], 1e-3)


@pytest.mark.parametrize("digits", [6, 10, 14])
@pytest.mark.parametrize("seed", range(3))
def test_a_rounded_k_of_unknown_digits_reduces_as_the_free_one(seed, digits):
    exact, K = structure("Rayleigh", seed), rounded(square_matrices("Rayleigh", seed)[2], digits)
    given, method = changed(exact, D=0.05 * exact.M + 0.1 * K, K=K), jm.Combined(4, formula="fv")
    found, right = (jm.reduce(x, method) for x in (given, exact))
    assert found.kept == 1
    np.testing.assert_allclose([*found.norms, *found.errors], [*right.norms, *right.errors], 1e-3)


def test_a_soft_suspension_keeps_its_stiffness_unless_the_count_says_otherwise():
    M, _, K = square_matrices("free")
    K = K + 1e-8 * np.diag(EYE[0])
    hung = structure("free", K=K, D=1e-4 * M * 1e-3 + 0.1 * K)
    assert jm.reduce(hung, jm.Combined(4, formula="fv")).slow_modes == 1
    told = jm.reduce(changed(hung, rigid_modes=1), jm.Combined(4, formula="fv"))
    np.testing.assert_allclose(told.norms, jm.h2_norms(structure("free")), 1e-4)
    with pytest.raises(jm.ModelError, match="rigid_modes does not fit"):
        jm.h2_norms(structure("undamped", rigid_modes=1))
    with pytest.raises(jm.ArgumentError, match="only 8 degrees of freedom"):
        changed(hung, rigid_modes=9)


def test_a_spring_that_shows_in_the_digits_is_no_rounding():
    K = springs(np.random.default_rng(0).uniform(1, 3, 399))
    K[0, 0] += 1.5e-3  # less than all rows together could be off
    matrices = sp.eye_array(400).tocsr(), 0 * K, sp.csr_array(rounded(K, 6))
    lowest = jm.modes(jm.SecondOrderSystem(*matrices, digits=6), 1).frequencies_hz
    with pytest.raises(jm.ModelError, match="cannot tell.*5 digits.*rigid_modes="):
        jm.modes(jm.SecondOrderSystem(*matrices, digits=5), 1)
    np.testing.assert_allclose(2 * np.pi * lowest, np.linalg.eigvalsh(K)[0] ** 0.5, 0.1)


def test_a_slowly_growing_rigid_velocity_is_unstable():
    _, D, _ = square_matrices("free")
    with pytest.raises(jm.UnstableError, match="keep_unstable"):
        jm.h2_norms(structure("free", D=D - 1e-5 * np.diag(EYE[2])), **GENERAL)


@slow
@pytest.mark.parametrize("formula", ["fv", "state"])
@pytest.mark.parametrize("kind", ["drone", "dashpots"])
def test_a_mode_that_pushes_another_and_a_mass_on_a_dashpot(kind, formula):
    system = structure(kind)
    result = jm.reduce(system, jm.Combined(7, formula=formula), **GENERAL)
    assert result.kept == 2
    if kind == "dashpots":  # direct solves cannot resolve a difference beside the drone's 1/s⁴
        assert_true_errors(system, result)
    for channel in range(3):  # where the rigid motion is all there is
        found, right = (response(x, channel, [1e-4j]) for x in (result.model, system))
        np.testing.assert_allclose(found, right, 1e-3)
    np.testing.assert_allclose(jm.h2_errors(system, result.model, **GENERAL), result.errors, 1e-3)


@pytest.mark.parametrize("noise", [-1e-16, 1e-16])
def test_a_free_body_in_modal_coordinates(noise):
    M, D, K, B, C, _, X0, V0 = matrices(system := structure("free")).values()
    squares, T = la.eigh(K, M)
    K, ports = np.diag(np.append(noise, squares[1:])), (T.T @ B, C @ T, None)
    starts, count = (T.T @ M @ X0, T.T @ M @ V0), None if noise < 0 else 1
    modal = jm.SecondOrderSystem(EYE, 0.1 * K, K, *ports, *starts, rigid_modes=count)
    np.testing.assert_allclose(jm.h2_norms(modal), jm.h2_norms(system), 1e-9)


def test_a_rigid_kick_is_exact_and_draws_no_warning():
    result = jm.reduce(structure("Rayleigh", V0=np.ones(N)), jm.Split(4, formula="fv"))
    assert result.errors.velocity == result.norms.velocity == 0 and result.rank.velocity == 1
    np.testing.assert_allclose(
        jm.transfer_function(result.model, 1.0, "velocity")[:, 0],
        structure("Rayleigh").C.sum(axis=1) / 1.05,
    )


def test_too_low_an_order_names_the_least():
    with pytest.raises(jm.ArgumentError, match="what D couples.*at least 2, not 1"):
        jm.reduce(structure("ground damper"), jm.Combined(1, formula="pv"), **GENERAL)
    with pytest.raises(jm.ArgumentError, match="in every channel.*at least 1, not 0"):
        jm.reduce(structure("free"), jm.Split((3, 0, 3), formula="pv"), **GENERAL)
    with pytest.raises(jm.ArgumentError, match="at least 4, not 3"):
        jm.reduce(structure("free"), jm.Combined(3, formula="state"), **GENERAL)


def test_a_model_with_other_rigid_motion_has_an_infinite_error():
    system = structure("free")
    model = jm.reduce(system, jm.Combined(7, formula="fv"), **GENERAL).model
    heavier = changed(model, B=1.001 * model.B, rigid_modes=1)
    errors = jm.h2_errors(system, heavier, throw=False, **GENERAL)
    assert errors.input == np.inf and np.isfinite(errors[1:]).all()
    hung = changed(model, K=model.K + 1e-5 * model.M)
    with pytest.raises(jm.UnstableError, match="exactly the system's rigid-body"):
        jm.h2_errors(system, hung, **GENERAL)


@pytest.mark.parametrize("route", [jm.BartelsStewart(), jm.Krylov()], ids=solver_name)
@pytest.mark.parametrize(
    ("kind", "kept"),
    [
        ("flutter", 2),
        *(
            pytest.param(*case, marks=slow)
            for case in (("pendulum", 1), ("undamped", 1), ("cart", 2))
        ),
    ],
)
def test_lasting_modes_are_refused_or_kept(kind, kept, route):
    system, method = structure(kind), jm.Combined(6, formula="fv")
    with pytest.raises(jm.UnstableError, match="keep_unstable=True"):
        jm.reduce(system, method, solver=route)
    assert not jm.reduce(system, method, throw=False, **GENERAL).stable
    gramians = jm.gramians(system, route, keep_unstable=True)
    for formula in ("fv", "state")[: 1 + (kind == "flutter")]:
        result = jm.reduce(system, jm.Combined(6, formula=formula), gramians=gramians)
        assert result.kept == kept and result.stable and "unstable modes exactly" in repr(result)
        np.testing.assert_allclose(*(abs(x.poles()[0]) for x in (result.model, system)), 1e-10)
        assert_true_errors(system, result)


@slow
def test_an_inverted_pendulum_needs_no_damping():
    system = jm.SecondOrderSystem(np.eye(2), np.zeros((2, 2)), np.diag([-4, -9]), [1, 1], [1, 1])
    result = jm.reduce(system, jm.Homogeneous(tol=0.1, formula="pv"), keep_unstable=True)
    assert result.kept == 2
    # What decays is -1/(2ω(s + ω)) for each.
    np.testing.assert_allclose(result.norms.input**2, 1 / 64 + 1 / 216 + 2 / 24 / 5, 1e-9)
    np.testing.assert_allclose(jm.transfer_function(result.model, 1j), [[-1 / 5 - 1 / 10]], 1e-9)


@slow
@pytest.mark.parametrize("kind", ["ground damper", "free and massless"])
def test_single_precision(kind):
    given = {k: x.astype("float32") for k, x in matrices(structure(kind)).items() if x is not None}
    found, right = (
        jm.reduce(x, jm.Combined(4, formula="fv"), **GENERAL)
        for x in (jm.SecondOrderSystem(**given), structure(kind))
    )
    assert found.kept == 1 and found.model.K.dtype == "float32"
    np.testing.assert_allclose(found.norms, right.norms, 1e-4)
    relative = (np.divide(each.errors, each.norms) for each in (found, right))
    np.testing.assert_allclose(*relative, atol=1e-3)  # the least error that float32 reports


@slow
@pytest.mark.parametrize("kind", ["Rayleigh", "ground damper"])
def test_tuners_and_peaks(kind, tmp_path):
    system = structure(kind)
    start = jm.tune_orders(system, 12, formula="fv").reduction
    assert sum(start.order) <= 12
    assert_true_errors(system, start)
    peaks = gaps(system, start.model).max(axis=1)
    np.testing.assert_allclose(jm.hinf_errors(system, start.model), peaks, 1e-3)
    with pytest.raises(jm.ArgumentError, match="budget must be at least"):
        jm.tune_orders(system, 2, formula="pv")

    start = jm.reduce(system, jm.Split(4, formula="fv"))
    for optimal in (False, True):
        tuned = jm.refine(system, start, optimal=optimal, steps=5, progress=False)
        assert tuned.bound <= (0.9 if optimal else 1 + 1e-9) * start.bound(1, 1, 1)
        assert tuned.reduction.order == start.order
        assert_true_errors(system, tuned.reduction)
    for name in ("kept.npz", "kept.mat"):
        jm.save(tmp_path / name, tuned.reduction)
        loaded = jm.load(tmp_path / name)
        assert repr(loaded) == repr(tuned.reduction) and loaded.model.merged().rigid_modes == 3


@slow
def test_weights_are_tuned_around_an_unstable_mode():
    system, quick = structure("pendulum"), {"steps": 3, "starts": 2, "progress": False}
    tuned = jm.tune_weights(system, 5, formula="fv", keep_unstable=True, **quick)
    assert_true_errors(system, tuned.reduction)


@pytest.mark.parametrize("kind", ["free", "ground damper"])
def test_the_bound_holds_for_a_body_that_is_kicked_and_pushed(kind):
    system, ts = structure(kind), np.linspace(0, 150, 3001)
    result = jm.reduce(system, jm.Combined(4, formula="fv"), **GENERAL)

    def outputs(model):
        """With u = exp(-t) as a last state."""
        M, D, K, B, C, _, X0, V0 = matrices(model).values()
        n = len(M)
        A = np.vstack([np.eye(n, 2 * n + 1, n), la.solve(M, np.hstack([-K, -D, B]))])
        step = la.expm(ts[1] * np.vstack([A, -np.eye(2 * n + 1)[-1]]))
        states = [np.r_[0.1 * X0[:, 0], V0[:, 0], 1]]
        for _ in ts[1:]:
            states.append(step @ states[-1])
        return np.array(states)[:, :n] @ C.T

    error = np.sqrt(np.trapezoid(np.sum((outputs(system) - outputs(result.model)) ** 2, 1), ts))
    assert 0.2 < error / result.bound(1.0, 0.1, 1.0) <= 1
