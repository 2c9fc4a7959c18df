"""Reduction and tuning in a band, with exact statics and accelerations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmor as jm

from ..responses import cuda_text
from .oracle import band_errors, rod, static_gain

BAND = (4.0, 30.0)
FORMULAS = ["pv", "pv-plain", "p", "v", "vp", "fv", "state"]


def check_errors(system, reduction):
    assert reduction.stable and reduction.band_hz == BAND
    expected = band_errors(system, reduction.model, BAND)
    floor = 1e-7 * np.array(reduction.norms)
    assert (abs(reduction.errors - expected) <= 1e-5 * expected + floor).all()


def check_static(system, reduction, rigid=0):
    gain = static_gain(system, rigid)
    model = reduction.model
    found = static_gain(model, rigid)
    np.testing.assert_allclose(found, gain, atol=1e-11 * abs(gain).max())


@pytest.mark.parametrize("formula", ["fv", "state"])
def test_errors_equal_quadrature_and_beat_an_unlimited_reduction(formula):
    system, method = rod(), jm.Combined(7, formula=formula)
    reduction = jm.reduce(system, method, band_hz=BAND)
    check_errors(system, reduction)
    assert "cover only the band from 4 to 30 Hz" in repr(reduction)
    unlimited = band_errors(system, jm.reduce(system, method).model, BAND)
    assert reduction.bound(1, [1], [1]) < 0.5 * unlimited.sum()


@pytest.mark.parametrize("band", [BAND, None])
@pytest.mark.parametrize("formula", FORMULAS)
def test_the_static_gain_is_exact(formula, band):
    system = rod()
    method = jm.Homogeneous(5, formula=formula, match_static=True)
    reduction = jm.reduce(system, method, band_hz=band, throw=False)
    assert reduction.order == 5 and reduction.match_static
    check_static(system, reduction)
    plain = jm.reduce(system, jm.Homogeneous(5, formula=formula), band_hz=band, throw=False)
    assert not np.allclose(static_gain(plain.model), static_gain(system), rtol=1e-5, atol=0)


@pytest.mark.parametrize("band", [(0, 8), (20, 30), None])
def test_the_whole_state_keeps_its_accuracy_at_light_damping(band):
    system = rod(damping="ratio")
    D = jm.ModalDamping(1e-4)
    system = jm.SecondOrderSystem(system.M, D, system.K, system.B, system.C, None, *2 * [system.X0])
    whole, one_sided = (
        jm.reduce(system, jm.Homogeneous(6, formula=formula, match_static=True), band_hz=band)
        for formula in ("state", "fv")
    )
    check_static(system, whole)
    assert whole.errors.input < 2 * one_sided.errors.input


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_static_gain_out_of_reach_is_refused(unit):
    stiffness = np.diag([1.0, 2, 3, 4, 1e2])  # the last part is apart, and hardly rings
    ports = np.array([[1.0, 1, 1, 1, 0], [0, 0, 0, 0, 1]])
    C = ports * [[1], [unit]]
    system = jm.SecondOrderSystem(np.eye(5), 1e-3 * stiffness, stiffness, ports.T, C)
    method = jm.Homogeneous(2, formula="state", match_static=True)
    with pytest.raises(jm.ArgumentError, match="too little of some input"):
        jm.reduce(system, method)
    failed = jm.reduce(system, method, throw=False)
    assert not failed.stable and "is exact" not in repr(failed)


def test_velocities_have_a_static_gain_of_zero():
    given, method = rod(), jm.Homogeneous(5, formula="state", match_static=True)
    ports = given.B, 0 * given.C, given.C, given.X0, given.V0
    system = jm.SecondOrderSystem(given.M, given.D, given.K, *ports)
    reduction = jm.reduce(system, method, band_hz=BAND)
    check_errors(system, reduction)
    assert abs(static_gain(reduction.model)).max() < 1e-11 * abs(static_gain(given)).max()


def test_statics_need_an_unknown_for_each_input():
    with pytest.raises(jm.ArgumentError, match="at least 2, not 1"):
        jm.reduce(rod(), jm.Homogeneous(1, match_static=True, formula="pv"))
    reduction = jm.reduce(rod(), jm.Homogeneous(tol=0.9, formula="fv", match_static=True))
    assert reduction.order == 3
    check_static(rod(), reduction)


def test_dependent_inputs_share_their_deflections():
    system = rod()
    B = np.asarray(system.B)[:, :1] * [1, -3]
    system = jm.SecondOrderSystem(system.M, system.D, system.K, B, system.C, None, *2 * [system.X0])
    for formula in ("pv", "fv"):
        reduction = jm.reduce(system, jm.Homogeneous(4, formula=formula, match_static=True))
        assert reduction.rank == 4
        check_static(system, reduction)


def test_gramians_carry_their_band():
    system, method = rod(), jm.Combined(7, formula="fv")
    gramians = jm.gramians(system, band_hz=BAND)
    assert jm.reduce(system, method, gramians=gramians).band_hz == BAND
    with pytest.raises(jm.ArgumentError, match="These Gramians are for band_hz"):
        jm.reduce(system, method, gramians=gramians, band_hz=(0, np.inf))


def test_labels_reach_the_reduced_model():
    system = rod().with_labels(inputs=["tip", "middle"], outputs=["a", "b"])
    model = jm.reduce(system, jm.Combined(7, formula="fv")).model
    assert (model.input_labels, model.output_labels) == (("tip", "middle"), ("a", "b"))


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["best", "state"])
@pytest.mark.parametrize("damping", ["ratio", "rayleigh", "table"])
def test_a_free_body_with_accelerometers(formula, damping):
    system = rod(free=True, damping=damping, accelerations=True)
    reduction = jm.reduce(system, jm.Split(7, formula=formula, match_static=True), band_hz=BAND)
    assert reduction.kept == 1 and reduction.model.input.Ca is not None
    check_errors(system, reduction)
    check_static(system, reduction, rigid=1)
    again = jm.h2_errors(system, reduction.model, band_hz=BAND)
    np.testing.assert_allclose(again, reduction.errors, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("damping", ["ratio", "rayleigh", "table"])
def test_a_force_and_an_accelerometer_where_there_is_no_mass(damping):
    system = rod(damping=damping, accelerations=True, massless=True)
    system = system.with_initial(None, None)
    reduction = jm.reduce(system, jm.Split(7, formula="best", match_static=True), band_hz=BAND)
    check_errors(system, reduction)
    check_static(system, reduction)
    assert reduction.errors.input < 0.02 * reduction.norms.input


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["fv", "state"])
def test_gradients_equal_differences(formula):
    system = rod(10, damping="ratio", accelerations=True)

    def bound(p):
        M, K = system.M.at[3, 3].mul(p[1]), system.K.at[0, 0].mul(p[2])
        D = jm.ModalDamping(0.02 * p[0])
        changed = jm.SecondOrderSystem(M, D, K, system.B, system.C, Ca=system.Ca)
        method = jm.Homogeneous(4, formula=formula, match_static=True)
        return jm.reduce(changed, method, band_hz=BAND).bound(1.0)

    steps, both = 1e-5 * np.eye(3), jax.jit(jax.vmap(jax.value_and_grad(bound)))
    values, slopes = both(jnp.vstack([1 + steps, 1 - steps, np.ones(3)]))
    np.testing.assert_allclose(slopes[-1], (values[:3] - values[3:6]) / 2e-5, rtol=1e-4)


@pytest.mark.slow
def test_it_lowers_for_cuda():
    def bound(system):
        method = jm.Combined(5, formula="state", match_static=True)
        peak = jm.hinf_norms(system, band_hz=BAND).input
        return jm.reduce(system, method, band_hz=BAND).bound(1.0) + peak

    assert "lapack" not in cuda_text(jax.grad(bound), rod(10, damping="ratio", accelerations=True))


@pytest.mark.slow
def test_the_tuners_work_in_a_band():
    system = rod(accelerations=True)
    gramians = jm.gramians(system, band_hz=BAND)
    orders = jm.tune_orders(system, 14, formula="fv", band_hz=BAND)
    check_errors(system, orders.reduction)
    table = jm.error_table(system, 14, formula="fv", gramians=gramians)
    listed = [column[r] for column, r in zip(table, orders.method.order, strict=True)]
    np.testing.assert_allclose(listed, orders.reduction.errors, rtol=1e-6)
    weights = jm.tune_weights(system, 6, formula="fv", steps=5, starts=2, band_hz=BAND)
    check_errors(system, weights.reduction)


@pytest.mark.slow
@pytest.mark.parametrize(("optimal", "static"), [(False, False), (True, False), (True, True)])
def test_refinement_lowers_the_error_in_the_band(optimal, static):
    system = rod(accelerations=True)
    start = jm.reduce(system, jm.Combined(5, formula="fv", match_static=static), band_hz=BAND)
    refined = jm.refine(system, start, optimal=optimal, steps=30, progress=False)
    check_errors(system, refined.reduction)
    assert refined.bound < (0.8 if optimal else 0.95) * start.bound(1, [1], [1])
    if static:
        check_static(system, refined.reduction)
