"""Each output has its own error, and outputs of different kinds count alike."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg as la

import jaxmor as jm

from ..responses import first_order

N, UNIT = 8, np.eye(8)
K = 1e6 * (2 * UNIT - np.eye(N, k=1) - np.eye(N, k=-1))
M = np.diag(np.linspace(1, 2, N))
D = 20 * M + 2e-5 * K + 100 * np.outer(UNIT[2], UNIT[2])
ONLY = np.eye(2)[:, :, None]  # puts a row in the first or in the second place
BAND = (20.0, 200.0)


def model(scales=(1, 1), second="Cv", K=K):
    """A displacement at the fourth mass, and a velocity or an acceleration at the last."""
    outputs = {"C": scales[0] * ONLY[0] * UNIT[3], second: scales[1] * ONLY[1] * UNIT[7]}
    return jm.SecondOrderSystem(M, D, K, UNIT[0], X0=1e-3 * UNIT[5], **outputs)


def squares(system, reduced=None):
    """For each channel and output, by SciPy's Lyapunov solver."""
    A, drives, C = first_order(system)
    found = []
    for channel, b in enumerate(drives):
        a, c = A, C
        if reduced is not None:
            small, own, seen = first_order(getattr(reduced, jm.Channels._fields[channel], reduced))
            a, b, c = la.block_diag(A, small), np.vstack([b, own[channel]]), np.hstack([C, -seen])
        scales = la.matrix_balance(a, permute=False, separate=True)[1][0]
        a, b, c = a * scales / scales[:, None], b / scales[:, None], c * scales
        found.append(np.diag(c @ la.solve_continuous_lyapunov(a, -b @ b.T) @ c.T))
    return np.array(found)[:2]


def band_squares(system, reduced=None):
    """Of the input, by Simpson's rule."""
    s = 2j * np.pi * np.linspace(*BAND, 4001)[:, None, None]

    def response(x):
        outputs = sum(
            s**k * np.asarray(C) for k, C in enumerate((x.C, x.Cv, x.Ca)) if C is not None
        )
        mass, damping, stiffness, B = map(np.asarray, (x.M, x.D, x.K, x.B))
        return (outputs @ np.linalg.solve(s * s * mass + s * damping + stiffness, B))[..., 0]

    gap = response(system) - (0 if reduced is None else response(reduced))
    return scipy.integrate.simpson(abs(gap) ** 2, x=s.imag.ravel(), axis=0) / np.pi


@pytest.mark.parametrize("method", [jm.Split(4), jm.Combined(4, formula="state")], ids=["a", "b"])
def test_each_output_s_error_and_the_unweighted_whole(method):
    red = jm.reduce(model(), method)
    errors = squares(model(), red.model)
    np.testing.assert_allclose(red.output_errors[:2], np.sqrt(errors / squares(model())), 1e-6)
    np.testing.assert_allclose(red.errors[:2], np.sqrt(errors.sum(axis=1)), 1e-6)
    assert not np.any(red.output_errors.velocity)


@pytest.mark.parametrize("formula", ["best", "state"])
def test_different_kinds_count_as_if_scaled_by_hand(formula):
    system, method = model(second="Ca"), jm.Homogeneous(3, formula=formula)
    norms = np.sqrt(band_squares(system))
    red = jm.reduce(system, method, band_hz=BAND)
    by_hand = jm.reduce(model(1 / norms, "Ca"), method, band_hz=BAND, output_weights=1)
    by_array = jm.reduce(system, method, band_hz=BAND, output_weights=1 / norms)
    expected = np.sqrt(band_squares(model(1 / norms, "Ca"), by_hand.model))
    for each in (red, by_array):
        errors = np.sqrt(band_squares(system, each.model))
        np.testing.assert_allclose(errors / norms, expected, 1e-5)
        np.testing.assert_allclose(each.output_errors.input, expected, 1e-5)
        np.testing.assert_allclose(each.errors.input, la.norm(errors), 1e-5)


def test_one_kind_keeps_its_units_unless_asked():
    def worst(scale, **weights):
        system = jm.SecondOrderSystem(M, D, K, UNIT[0], [scale * UNIT[1], UNIT[7]], X0=UNIT[5])
        return jm.reduce(system, jm.Split(6), **weights).output_errors.input

    relative = {"output_weights": "relative"}
    np.testing.assert_allclose(worst(1e-6, **relative), worst(1.0, **relative), 1e-6)
    assert worst(1e-6)[0] > 2 * worst(1e-6, **relative)[0]


def test_a_silent_output_does_not_drown_the_others():
    ends = UNIT[0] + UNIT[7]
    outputs = {"C": ONLY[0] * (UNIT[1] - UNIT[6]), "Cv": ONLY[1] * ends}
    system = jm.SecondOrderSystem(UNIT, 20 * UNIT + 2e-5 * K, K, ends, **outputs)
    red = jm.reduce(system, jm.Homogeneous(4))
    assert red.rank == 4 and red.output_errors.input[1] < 1e-6


def test_the_worst_output_is_printed_and_saved(tmp_path):
    red = jm.reduce(model().with_labels(outputs=["gap", "speed"]), jm.Split(4))
    worst = np.max(red.output_errors, axis=0)
    assert f"is {['gap', 'speed'][worst.argmax()]}, with a relative error of {worst.max():.1e}" in (
        str(red)
    )
    for name in ("a.mat", "a.npz"):
        jm.save(tmp_path / name, red)
        np.testing.assert_array_equal(jm.load(tmp_path / name).output_errors, red.output_errors)


@pytest.mark.parametrize("weights", ["equal", [1, 2, 3], [1, 0], -1.0, [1, np.nan]])
def test_invalid_weights(weights):
    with pytest.raises(jm.ArgumentError, match="output_weights must be"):
        jm.reduce(model(), jm.Split(4), output_weights=weights)


def test_a_bound_for_a_channel_that_the_model_lacks():
    red = jm.reduce(model(), jm.Split(4))
    with pytest.raises(jm.ArgumentError, match="w0 was given, but the system has no V0"):
        red.bound(1.0, w0=5.0)
    assert red.bound(1.0, w0=0.0) == red.bound(1.0)


@pytest.mark.slow
def test_traced_outputs_get_the_same_weights_and_a_derivative():
    def worst(p):
        system = model((p[0], 1), K=K + p[1] * 1e6 * np.outer(UNIT[4], UNIT[4]))
        return jnp.max(jm.reduce(system, jm.Combined(4), throw=False).output_errors.input)

    p, step = np.array([1.0, 0.3]), np.array([0, 1e-5])
    value, slopes = jax.jit(jax.value_and_grad(worst))(p)
    np.testing.assert_allclose(value, worst(p), 1e-8)
    np.testing.assert_allclose(slopes, [0, (worst(p + step) - worst(p - step)) / 2e-5], 1e-5, 1e-8)


@pytest.mark.slow
def test_the_tuners_agree_with_reduce():
    tuned = jm.tune_orders(model(), 6)
    np.testing.assert_allclose(tuned.bound, tuned.history[-1], 1e-8)
    refined = jm.refine(model(), jm.reduce(model(), jm.Split(4))).reduction
    expected = np.sqrt(squares(model(), refined.model) / squares(model()))
    np.testing.assert_allclose(refined.output_errors[:2], expected, 1e-6)


def test_the_default_is_stable_where_the_paper_s_formula_is_not():
    system = jm.examples.triple_chain(8)
    gramians, failures = jm.gramians(system), 0
    for order in range(6, 11):
        paper = jm.reduce(system, jm.Split(order, formula="pv"), gramians=gramians, throw=False)
        default = jm.reduce(system, jm.Split(order), gramians=gramians)
        assert (np.array(default.errors) <= (1 + 1e-7) * np.array(paper.errors)).all()
        failures += not paper.stable
    assert failures > 0
