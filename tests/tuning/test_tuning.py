import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmor as jm

from ..oracle import changed, matrices, random_system, scipy_errors
from ..reference import building, iss

SYSTEM = random_system(0)
SIZES = {"u_norm": 0.2, "z0": [1.0, 0.0], "w0": [0.0, 2.0]}
PAPER = {"u_norm": 0.2, "z0": [1.0], "w0": [1.0]}


@pytest.fixture(scope="module")
def table():
    return jm.error_table(SYSTEM, 6, formula="pv")


def test_table_holds_the_errors_of_split(table):
    for order in range(7):
        errors = jm.reduce(SYSTEM, jm.Split([order] * 3, formula="pv"), throw=False).errors
        np.testing.assert_allclose(np.array(table)[:, order], errors, rtol=1e-9)


def test_orders_match_exhaustive_search(table):
    terms = np.array(table) * np.array([0.2, 1, 2])[:, None]
    bounds = {r: terms[range(3), r].sum() for r in itertools.product(range(7), repeat=3)}
    for budget in (1, 8, 13, 40):
        result = jm.tune_orders(SYSTEM, budget, **SIZES)
        assert result.reduction.order == min(
            (r for r in bounds if sum(r) <= budget), key=bounds.get
        )
        np.testing.assert_allclose(result.bound, result.history[-1], rtol=1e-9)
    least = min(sum(r) for r in bounds if bounds[r] <= 3.0)
    result = jm.tune_orders(SYSTEM, target=3.0, **SIZES)
    assert sum(result.reduction.order) == least and result.bound <= 3.0
    result = jm.tune_orders(SYSTEM, target=3.0, optimizer=optax.adam(0.05), **SIZES)
    assert sum(result.reduction.order) >= least and result.bound <= 3.0
    with pytest.raises(jm.ArgumentError, match="No order meets"):
        jm.tune_orders(SYSTEM, target=1e-30, **SIZES)
    with pytest.raises(jm.ArgumentError, match="either budget"):
        jm.tune_orders(SYSTEM, **SIZES)


def test_relaxed_bound_meets_the_table_and_follows_orders_and_design(table):
    envelope = np.minimum.accumulate(table, axis=1)[range(3), [2, 4, 5]] @ [0.2, 1, 2]
    np.testing.assert_allclose(
        jm.relaxed_bound(table, [2, 4, 5], **SIZES, smoothing=0.05), envelope
    )

    def relaxed(point):
        design = jm.SecondOrderSystem(**(matrices(SYSTEM) | {"D": point[0] * SYSTEM.D}))
        return jm.relaxed_bound(jm.error_table(design, 6, formula="pv"), point[1:], **SIZES)

    point = jnp.array([1.0, 2.3, 3.1, 2.8])
    differences = [
        (relaxed(point + step) - relaxed(point - step)) / 2e-5 for step in 1e-5 * np.eye(4)
    ]
    np.testing.assert_allclose(jax.grad(relaxed)(point), differences, rtol=1e-5)


def test_tuned_weights_beat_a_grid_and_equal_weights():
    def bound(weights):
        return jm.reduce(SYSTEM, jm.Combined(4, weights=weights, formula="pv"), throw=False).bound(
            **SIZES
        )

    grid = [bound((1, a, b)) for a, b in itertools.product(np.logspace(-2, 2, 5), repeat=2)]
    result = jm.tune_weights(SYSTEM, 4, **SIZES, progress=False)
    assert result.bound <= min(grid) and (np.diff(result.history) <= 0).all()
    assert result.history[-1] < result.history[0] and len(result.history) <= 101
    np.testing.assert_allclose([bound(result.method.weights), result.history[-1]], result.bound)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.sgd(1e4)], ids=["lbfgs", "wild sgd"])
def test_any_optimiser_is_never_worse_than_equal_weights(optimizer):
    result = jm.tune_weights(
        SYSTEM, 4, **SIZES, optimizer=optimizer, starts=1, steps=500, patience=5
    )
    assert result.bound <= jm.reduce(SYSTEM, jm.Combined(4, formula="pv")).bound(**SIZES)
    assert len(result.history) < 500


def test_closed_form_refinement_is_the_least_squares_optimum():
    start = jm.reduce(SYSTEM, jm.Combined(4, formula="pv"))
    refined = jm.refine(SYSTEM, start).reduction
    errors = scipy_errors(SYSTEM, refined.model)
    np.testing.assert_allclose(refined.errors, errors, rtol=1e-9)
    assert (errors < np.array(start.errors)).all() and (refined.model.K == start.model.K).all()
    nudge = 1e-4 * np.random.default_rng(0).normal(size=(4, 2))
    for sign in (1, -1):
        moved = {name: getattr(refined.model, name) + sign * nudge for name in ("B", "X0", "V0")}
        assert (scipy_errors(SYSTEM, changed(refined.model, **moved)) > errors).all()


@pytest.mark.parametrize(
    "method",
    [
        jm.Combined(4, formula="pv"),
        pytest.param(jm.Split((4, 4, 0), formula="best"), marks=pytest.mark.slow),
    ],
)
def test_optax_refinement_improves_on_the_closed_form(method):
    start = jm.reduce(SYSTEM, method)
    result = jm.refine(SYSTEM, start, **SIZES, optimizer=optax.adam(0.02), steps=60)
    assert result.reduction.order == start.order and (np.diff(result.history) <= 0).all()
    np.testing.assert_allclose(result.history[0], start.bound(**SIZES))
    assert result.bound < 0.99 * result.history[1]
    expected = scipy_errors(SYSTEM, result.reduction.model)
    np.testing.assert_allclose(result.reduction.errors, expected, rtol=1e-8)


@pytest.mark.slow
def test_tuning_the_building(data):
    system = building(data)
    options = PAPER | {"gramians": jm.gramians(system), "formula": "pv"}
    exact = jm.tune_orders(system, 30, **options)
    assert exact.reduction.order == (3, 18, 9)
    np.testing.assert_allclose(exact.bound, 5.205e-5, rtol=1e-4)
    relaxed = jm.tune_orders(system, 30, optimizer=optax.adam(0.05), **options)
    assert sum(relaxed.reduction.order) <= 30 and relaxed.bound <= 1.5 * exact.bound
    assert jm.tune_weights(system, 10, progress=False, **options).bound <= 6.8e-4


@pytest.mark.slow
def test_triple_chain_always_has_a_stable_model_and_refines():
    system = jm.examples.triple_chain(30)
    gramians = jm.gramians(system)
    for order in range(1, 41):
        assert jm.reduce(system, jm.Split(order, formula="best"), gramians=gramians).stable
    start = jm.reduce(system, jm.Combined(30, formula="pv"), gramians=gramians)
    assert jm.refine(system, start, **PAPER, gramians=gramians).reduction.errors.position <= 1.3
    with pytest.raises(jm.UnstableError, match="stable reduction to start"):
        jm.refine(
            system, jm.reduce(system, jm.Split(30, formula="pv"), gramians=gramians, throw=False)
        )


@pytest.mark.slow
def test_best_formula_on_the_space_station(data):
    assert jm.reduce(iss(data), jm.Split(20, formula="best")).errors.input <= 4.9e-5
