"""One basis for a box, against direct solves of both models at designs that it never saw."""

import jax
import numpy as np
import pytest
import scipy.linalg as la

import jaxmor as jm

from .families import (
    ALONG,
    EYE,
    NAMES,
    case,
    damper,
    dense,
    reduced,
    responses,
    springs,
    true_errors,
)

FREE = [name for name in NAMES if "free" in name]
EVERYDAY = ["chain", "thickness", "accelerations", "free with a ratio", "massless with a ratio"]


def some_slow(names):
    return [pytest.param(x, marks=() if x in EVERYDAY else pytest.mark.slow) for x in names]


@pytest.mark.parametrize("name", some_slow(name for name in NAMES if name not in FREE))
def test_meets_the_tolerance_and_reports_true_errors(name):
    (family, _, upper, band), red = case(name), reduced(name)
    assert red.converged and max(red.errors) <= 1e-3 and red.order <= 28 and red.band_hz == band
    for p in [upper, *case(name).unseen(2)]:
        errors, norms = true_errors(family(p), red.model(p), band)
        assert (errors <= 1.2 * np.array(red.errors) * norms).all()
    np.testing.assert_allclose(np.array(red.errors_at(p)) * norms, errors, rtol=0.02)


@pytest.mark.parametrize("name", some_slow(FREE))
def test_a_free_body_keeps_its_rigid_motion(name):
    (family, _, _, band), red, (p,) = case(name), reduced(name), case(name).unseen(1)
    full, small = family(p), red.model(p)
    assert small.rigid_modes == 1 and abs(small.K[0]).max() < 1e-10 * small.K[1, 1]
    np.testing.assert_allclose(red.basis[:, 0], red.basis[0, 0])
    # The difference of the whole responses is small beside the elastic part alone.
    elastic = np.array(jm.observability(full, band_hz=band).norms(full.X0, full.V0))
    errors = true_errors(full, small, band, lowest=0.05)[0]
    assert (errors <= np.array(red.errors) * elastic).all() and max(red.errors) <= 1e-3
    if name != "free on a damper":  # whose slow second pole counts for less than it does here
        np.testing.assert_allclose(np.array(red.errors_at(p)) * elastic, errors, rtol=0.02)


def test_a_rigid_mode_that_changes_with_a_gear_ratio_stays_free():
    mesh = damper(23) + damper(24) - damper(23, 24)
    shafts = sum(springs(free=True)) - 1e3 * damper(23, 24)
    K = jm.Affine(
        [shafts + 1e3 * damper(23), 1e3 * mesh, 1e3 * damper(24)], lambda g: [1, -g, g**2]
    )
    family = jm.ParametricSystem(EYE, 0.02 * K, K, EYE[0], EYE[-1])
    red = jm.reduce_parametric(family, 1, 3, tol=1e-2, progress=False)
    small = red.model(2.7)
    squares, modes = la.eigh(small.K, small.M)
    turning = red.basis @ modes[:, 0]
    assert red.converged and red.order < 20 and abs(squares[0]) < 1e-11 * squares[1]
    np.testing.assert_allclose(turning / turning[-1], np.where(ALONG <= 0.5, 2.7, 1), rtol=1e-8)


def test_the_order_is_the_least_and_a_looser_tolerance_takes_fewer():
    (family, lower, upper, _), red = case("chain"), reduced("chain")
    with pytest.warns(jm.JaxmorWarning, match=rf"out of reach.*order={red.order - 2} allows"):
        short = jm.reduce_parametric(
            family, lower, upper, tol=1e-3, order=red.order - 2, progress=False
        )
    assert short.order == red.order - 2 and not short.converged and max(short.errors) > 1e-3
    assert "was not reached" in repr(short) and "estimates" in repr(red)
    assert jm.reduce_parametric(family, lower, upper, tol=0.1, progress=False).order < red.order - 5


@pytest.mark.parametrize("order", [6, pytest.param(30, marks=pytest.mark.slow)])
def test_an_order_sets_the_accuracy(order):
    family, lower, upper, _ = case("chain")
    red = jm.reduce_parametric(family, lower, upper, order=order, progress=False)
    errors, norms = true_errors(family(lower), red.model(lower), None)
    assert red.order == order and red.converged and (errors <= np.array(red.errors) * norms).all()
    assert max(red.errors) < {6: 0.5, 30: 2e-5}[order]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        pytest.param({"tol": 1e-15}, "Rounding", marks=pytest.mark.slow),
        ({"tol": 1e-5, "max_designs": 1}, "max_designs=1"),
    ],
)
def test_out_of_reach_gives_what_was_reached(options, words):
    (family, lower, upper, _), hardest = case("chain"), [2, 0.5, 0.1]
    with pytest.warns(jm.JaxmorWarning, match=f"out of reach.*{words}"):
        red = jm.reduce_parametric(family, lower, upper, progress=False, **options)
    errors, norms = true_errors(family(hardest), red.model(hardest), None)
    assert not red.converged
    np.testing.assert_allclose(red.errors, errors / norms, rtol=0.05, atol=1e-8)


@pytest.mark.parametrize("name", ["thickness", "massless with a ratio"])
def test_symmetric_and_definite_at_every_corner_and_exact_at_the_start(name):
    (family, lower, upper, _), red = case(name), reduced(name)
    for corner in np.ndindex(*len(lower) * [2]):
        full, small = (model(np.where(corner, upper, lower)) for model in (family, red.model))
        for A in (small.M, small.K, getattr(small.D, "dampers", small.D)):
            np.testing.assert_array_equal(A, A.T)
        la.cholesky(small.M), la.cholesky(small.K)
        np.testing.assert_allclose(red.basis @ small.X0, full.X0, atol=1e-9)
        np.testing.assert_allclose(red.basis @ small.V0, full.V0, atol=1e-9)
    assert max(max(leaf.shape, default=0) for leaf in jax.tree.leaves(red.model)) == red.order


@pytest.mark.slow
def test_a_gyroscopic_term_stays_skew():
    G = reduced("rotor").model.D.matrices[1]
    np.testing.assert_array_equal(G, -G.T)


def test_extending_sharpens_one_design_and_widens_the_box(monkeypatch):
    (family, lower, upper, _), red, inside = case("chain"), reduced("chain"), [0.5, 1.9, 0.2]
    solves, compress = [], jm.compress
    counted = lambda *args, **options: solves.append(1) or compress(*args, **options)  # noqa: E731
    monkeypatch.setattr("jaxmor._parametric.full.compress", counted)
    finer = red.extend(inside, progress=False)
    assert len(solves) <= 2 and finer.converged
    np.testing.assert_array_equal(finer.designs, [*red.designs, inside])
    before, after = (true_errors(family(inside), x.model(inside), None) for x in (red, finer))
    assert (after[0] < 0.5 * before[0]).all() and (after[0] < 1e-4 * after[1]).all()

    outside = np.array([0.1, 3.0, 100.0])
    assert max(red.errors_at(outside)) > 2e-3 and not red.model.contains(outside)
    wider = finer.extend(outside, progress=False)
    np.testing.assert_array_equal(wider.model.lower, np.minimum(lower, outside))
    np.testing.assert_array_equal(wider.model.upper, np.maximum(upper, outside))
    errors, norms = true_errors(family(wider.model.lower), wider.model(wider.model.lower), None)
    assert wider.converged and (errors <= 1e-3 * norms).all()


def test_no_corner_of_six_parameters_is_missed():
    K = jm.Affine(springs(regions=3), lambda p: p[:3])
    D = 0.02 * K + jm.Affine([damper(node) for node in (10, 25, 40)], lambda p: p[3:])
    family, worst = jm.ParametricSystem(EYE, D, K, EYE[-1], EYE[-1]), [2, 0.5, 2, 100, 0.1, 100]
    lower, upper = np.repeat([0.5, 0.1], 3), np.repeat([2, 100], 3)
    red = jm.reduce_parametric(family, lower, upper, tol=1e-2, progress=False)
    errors, norms = true_errors(family(worst), red.model(worst), None)
    assert errors[0] / norms[0] <= 1.01 * red.errors.input <= 1e-2


def test_finds_the_largest_error_far_inside_a_box_that_starts_at_zero():
    K, designs = sum(springs()), np.append(0, np.geomspace(0.1, 1e6, 15))
    D = 0.02 * K + jm.Affine([damper(30)], lambda c: c)
    family = jm.ParametricSystem(EYE, D, K, EYE[-1], EYE[-1])
    red = jm.reduce_parametric(family, 0, 1e6, tol=1e-2, progress=False)
    found = [true_errors(family(c), red.model(c), None) for c in designs]
    relative = [errors[0] / norms[0] for errors, norms in found]
    assert 0 < np.argmax(relative) < 15 and max(relative) <= 1.05 * red.errors.input <= 1.05e-2


@pytest.mark.slow
def test_an_absorber_that_matters_only_where_it_is_tuned():
    beam = jm.examples.cantilever(24)
    M, K = (np.pad(dense(A), (0, 1)) for A in (beam.M, beam.K))
    D, eye = 0.6 * M + 5e-6 * K, np.eye(len(M))
    link = np.outer(eye[-1] - eye[20], eye[-1] - eye[20])
    D, K = D + jm.Affine([link], lambda p: p[1]), K + jm.Affine([link], lambda p: p[0])
    family = jm.ParametricSystem(M + 0.016 * np.diag(eye[-1]), D, K, eye[10], eye[30] - eye[26])
    red = jm.reduce_parametric(family, [3, 0.016], [3e7, 16], tol=1e-3, progress=False)
    p = [0.016 * 52.5**2, 0.016]  # the beam's first frequency
    assert jm.h2_errors(family(p), red.model(p)).input <= 1e-3 * jm.h2_norms(family(p)).input


def test_modes_that_enter_a_narrow_band_only_at_middling_supports():
    beam, eye, band = jm.examples.cantilever(15), np.eye(30), (5, 15)
    M, K = np.diag(np.tile([1 / 15, 0], 15)) - np.diag(eye[28]) / 30, dense(beam.K) / 350
    inertia = jm.Affine([np.diag(eye[9])], lambda p: p[0])
    supports = jm.Affine([np.diag(eye[26]), np.diag(eye[18])], lambda p: p[1:])
    family = jm.ParametricSystem(
        M + inertia, 0.05 * M + 2e-4 * K, K + supports, eye[28], eye[[28, 10]]
    )
    lower, upper = [0, 0.66, 2], [0.073, 6600, 2e4]
    red = jm.reduce_parametric(family, lower, upper, tol=1e-2, band_hz=band, progress=False)
    p, omega = np.array([1e-3, 660, 2000]), 2 * np.pi * np.linspace(*band, 2000)
    exact, found = (responses(system(p), omega)[0] for system in (family, red.model))
    assert la.norm(exact - found) <= 1.5 * red.errors.input * la.norm(exact)


def test_a_load_that_is_zero_at_the_centre():
    K, B = sum(springs()), jm.Affine([EYE[-1]], lambda p: p)
    family = jm.ParametricSystem(EYE, 0.05 * K, K, B, EYE[-1])
    red = jm.reduce_parametric(family, -1, 1, tol=np.array(1e-2), progress=False)
    errors, norms = true_errors(family(0.3), red.model(0.3), None)
    assert red.converged and errors[0] <= 1e-2 * norms[0] and red.errors_at(0).input == 0
    with pytest.raises(jm.ArgumentError, match="for a smaller box"):
        jm.reduce_parametric(red.model, -2, 1, tol=0.1)


def test_one_parameter_labels_and_the_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr("jaxmor._parametric.result._QUIET_SECONDS", 0)
    K = jm.Affine(springs(), lambda p: [1, p])
    family = jm.ParametricSystem(EYE, 0.05 * K, K, EYE[-1], EYE[-1]).with_labels(["f"], ["x"])
    red = jm.reduce_parametric(family, 1, 2, tol=1e-2)
    assert "designs" in capsys.readouterr().err
    assert red.model(1.5).output_labels == ("x",) and red.designs.ndim == 1
    assert red.errors[1:] == (0, 0) and red.errors_at(1.5).input < 1e-2


def _softened(least):
    K = jm.Affine([sum(springs(free=True)), damper(0)], lambda p: [1, p])
    return jm.ParametricSystem(EYE, 0.02 * K + EYE, K, EYE[-1], EYE[-1], X0=ALONG), least, 1e3


@pytest.mark.parametrize(
    ("given", "options", "error", "words"),
    [
        ((jm.examples.chain(3), 0, 1), {}, jm.ArgumentError, "takes a ParametricSystem"),
        (_softened(1), {"tol": None}, jm.ArgumentError, "Give tol"),
        (_softened(1), {"tol": 2}, jm.ArgumentError, "between 0 and 1"),
        (_softened(1), {"order": 1.5}, jm.ArgumentError, "whole number"),
        (_softened(1), {"band_hz": (2, 1)}, jm.ArgumentError, "reversed"),
        (_softened(2e3), {}, jm.ArgumentError, "Parameter 0 has its lower bound above"),
        (_softened([1, 2]), {}, jm.ArgumentError, r"lower has shape \(2,\)"),
        (_softened(-np.inf), {}, jm.ArgumentError, "infinite"),
        (_softened("a"), {}, jm.ArgumentError, "real numbers"),
        (case("chain")[:3], {"order": 1}, jm.ArgumentError, "already take 2 coordinates"),
        (_softened(0), {}, jm.ModelError, r"p = \[0\] has 1 rigid-body modes, and others have 0"),
        (_softened(-100), {}, jm.UnstableError, r"At the design p = \[-(?!.*keep_unstable)"),
        (_softened(-100), {}, jm.UnstableError, "rigid_modes= to ParametricSystem"),
    ],
)
def test_bad_input(given, options, error, words):
    with pytest.raises(error, match=words):
        jm.reduce_parametric(*given, **{"tol": 1e-2, "progress": False} | options)


def test_the_full_model_needs_known_values():
    (family, lower, upper, _), red = case("chain"), reduced("chain")
    for call in (
        red.errors_at,
        red.extend,
        lambda p: jm.reduce_parametric(family, p, upper, tol=0.1),
    ):
        with pytest.raises(jm.ArgumentError, match="must be known"):
            jax.eval_shape(lambda p, call=call: call(p), lower)
    with pytest.raises(jm.ArgumentError, match=r"shape \(2,\), but a design has \(3,\)"):
        red.model([1.0, 1.0])


@pytest.mark.slow
def test_the_worst_of_a_million_corners_is_sought():
    unit = np.eye(40)
    springs = np.split(unit - np.eye(40, k=-1), 10)
    K = jm.Affine([1e3 * each.T @ each for each in springs], lambda p: p[:10])
    D = 0.002 * K + jm.Affine([np.diag(row) for row in unit[2::4]], lambda p: p[10:])
    family = jm.ParametricSystem(unit, D, K, unit[-1], unit[-1])
    lower, upper = np.repeat([0.5, 0.1], 10), np.repeat([2.0, 100], 10)
    red = jm.reduce_parametric(family, lower, upper, tol=1e-2, progress=False)
    assert red.converged
    stiff = np.vstack(
        [[1, 1, 0, 0, 1, 0, 1, 1, 1, 1], np.random.default_rng(0).random((5, 10)) < 0.7]
    )
    for p in np.where(np.hstack([stiff, 0 * stiff]), upper, lower):
        errors, norms = true_errors(family(p), red.model(p), None)
        assert errors[0] <= 1e-2 * norms[0]
