"""Properties of every method and solver over seeded random systems."""

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmor as jm

from ..oracle import DENSE_SOLVERS, changed, matrices, random_system, solver_name

seeded = settings(max_examples=12, derandomize=True, deadline=None, database=None)
seeds, decades = st.integers(0, 2**32 - 1), st.floats(-6, 6)
every_solver = pytest.mark.parametrize("solver", DENSE_SOLVERS, ids=solver_name)


def in_other_units(system, rows, columns, time, output):
    """x = columns @ new x, the equations times `rows`, t = time · new t, new y = output · y."""
    M, D, K, B, C, Cv, X0, V0 = matrices(system).values()
    inverse = np.divide(1, columns.T, where=columns.T != 0, out=np.zeros_like(columns))
    return jm.SecondOrderSystem(
        *(rows @ matrix @ columns for matrix in (M / time**2, D / time, K)),
        rows @ B,
        output * C @ columns,
        output * Cv @ columns / time,
        inverse @ X0,
        inverse @ V0,
    )


def outcome(system, solver, formula, weights):
    gramians, tol = jm.gramians(system, solver), 0.15
    methods = (
        jm.Split(tol=tol, formula=formula),
        jm.Combined(tol=tol, formula=formula, weights=weights),
        jm.Homogeneous(tol=tol, formula=formula),
    )
    results = [jm.reduce(system, method, gramians=gramians, throw=False) for method in methods]
    return [x.order for x in results], [np.divide(x.errors, x.norms) for x in results]


@every_solver
@seeded
@given(seed=seeds, time=decades, output=decades, formula=st.sampled_from(["pv", "p", "v", "vp"]))
def test_results_do_not_depend_on_units(solver, seed, time, output, formula):
    modal, rng, time = solver == jm.Modal(), np.random.default_rng(seed), 10**time
    system = random_system(seed, modal=modal or seed % 2)
    rows, columns = (rng.permutation(np.diag(10 ** rng.uniform(-6, 6, 6))) for _ in range(2))
    if modal:  # which needs the matrices to stay symmetric
        rows = columns.T
    other = in_other_units(system, rows, columns, time, 10**output)
    # The states of an impulse scale by time², those of a unit velocity by time.
    orders, errors = outcome(other, solver, formula, (time**-2, 2, 3 * time**2))
    expected_orders, expected_errors = outcome(system, solver, formula, (1, 2, 3))
    assert orders == expected_orders
    np.testing.assert_allclose(errors, expected_errors, rtol=1e-7, atol=1e-7)


@every_solver
@seeded
@given(seed=seeds, exponent=decades, twins=st.booleans())
def test_uncoupled_parts_may_have_units_of_their_own(solver, seed, exponent, twins):
    parts = [matrices(random_system(seed + step, n=3, modal=True)) for step in (0, not twins)]
    square = {name: la.block_diag(*(part[name] for part in parts)) for name in "MDK"}
    system = changed(random_system(seed), **square)
    shuffle = np.random.default_rng(seed).permutation(6)
    columns = np.diag(np.repeat([10**exponent, 10**-exponent], 3))[:, shuffle]
    other = in_other_units(system, np.linalg.inv(columns), columns, 1, 1)
    (orders, errors), expected = (outcome(x, solver, "pv", (1, 2, 3)) for x in (other, system))
    assert orders == expected[0]
    np.testing.assert_allclose(errors, expected[1], rtol=1e-7, atol=1e-7)


@seeded
@given(seed=seeds, formula=st.sampled_from(["pv", "pv-plain", "p", "v", "vp", "fv"]))
def test_all_solvers_agree(seed, formula):
    system = random_system(seed, modal=True)
    (orders, errors), *others = (outcome(system, s, formula, (1, 2, 3)) for s in DENSE_SOLVERS)
    for other_orders, other_errors in others:
        assert other_orders == orders
        np.testing.assert_allclose(other_errors, errors, rtol=1e-7, atol=1e-7)


@every_solver
@seeded
@given(seed=seeds, method=st.sampled_from([jm.Split, jm.Combined, jm.Homogeneous]))
def test_full_order_reproduces_the_model(solver, seed, method):
    system, points = random_system(seed, modal=solver == jm.Modal()), np.array([0.5j, 1 + 2j])
    result = jm.reduce(system, method(6, formula="pv"), solver=solver)
    assert (np.divide(result.errors, result.norms) < 1e-7).all()
    for channel in jm.Channels._fields:
        ours, full = (jm.transfer_function(x, points, channel) for x in (result.model, system))
        np.testing.assert_allclose(ours, full, rtol=1e-9)


@every_solver
@seeded
@given(seed=seeds, method=st.sampled_from([jm.Split, jm.Combined, jm.Homogeneous]))
def test_bound_holds_against_simulation(solver, seed, method):
    system, ts = random_system(seed, modal=solver == jm.Modal()), np.linspace(0, 60, 1201)
    amplitude, z0, w0 = np.random.default_rng(seed).normal(size=(3, 2))
    result = jm.reduce(system, method(4, formula="best"), solver=solver)
    u = np.exp(-ts)[:, None] * amplitude
    full, reduced = (jm.simulate(x, ts, u, z0, w0) for x in (system, result.model))
    bound = result.bound(np.linalg.norm(amplitude), z0, w0)
    assert 0.02 * bound < jm.l2_error(ts, full, reduced)[-1] <= bound
