"""`refine` at an H2 optimum, which is checked by its first-order conditions."""

import jax
import numpy as np
import optax
import pytest
import scipy.linalg as la

import jaxmor as jm

from ..oracle import changed, channel_parts, matrices, scipy_errors, state_space
from ..reduction.state.models import GENERAL, MODAL, is_diagonal
from ..reference import case, slicot

SIZES = {"u_norm": 0.2, "z0": [1.0], "w0": [3.0]}


def refined(start, system=GENERAL, **options):
    result = jm.refine(system, start, **SIZES, progress=False, **options)
    np.testing.assert_allclose(
        result.reduction.errors, scipy_errors(system, result.reduction.model), rtol=1e-8
    )
    np.testing.assert_allclose(
        result.history[np.array([0, -1])], [start.bound(**SIZES), result.bound]
    )
    assert (np.diff(result.history) <= 0).all() and result.reduction.order == start.order
    return result


def assert_is_a_minimum(model, system=GENERAL):
    """No small change of any matrix lowers the bound, which SciPy computes."""

    def bound(model):
        return scipy_errors(system, model) @ [0.2, 1, 3]

    rng, least = np.random.default_rng(0), bound(model)
    for _ in range(5):
        change = {k: 1e-4 * rng.normal(size=x.shape) for k, x in matrices(model).items()}
        for sign in (1, -1):
            moved = {k: getattr(model, k) + sign * x for k, x in change.items()}
            assert bound(changed(model, **moved)) > least


def test_one_model_minimises_the_weighted_bound():
    start = jm.reduce(GENERAL, jm.Combined(4, formula="state"))
    result = refined(start)
    assert result.bound < 0.99 * refined(start, optimal=False).bound
    assert_is_a_minimum(result.reduction.model)
    assert len(refined(start, steps=3).history) == 1 + 2 * 3 + 1


@pytest.mark.slow
def test_a_split_model_interpolates_at_its_mirrored_poles():
    """The conditions of Meier and Luenberger, for one column."""
    model = refined(jm.reduce(GENERAL, jm.Split((2, 3, 2), formula="state"))).reduction.model
    A, starts, C = state_space(GENERAL)
    for channel, part in enumerate(channel_parts(model)):
        a, b, c = state_space(part)
        for pole in la.eigvals(a):
            full = C @ la.solve(-pole * np.eye(len(A)) - A, starts[channel])
            small = c @ la.solve(-pole * np.eye(len(a)) - a, b[channel])
            np.testing.assert_allclose(small, full, atol=1e-4 * abs(full).max())
        assert is_diagonal(part)


def test_the_papers_formulas_keep_their_form_unless_asked():
    start = jm.reduce(GENERAL, jm.Combined(4, formula="pv"))
    kept, optimal = refined(start).reduction, refined(start, optimal=True).reduction
    assert (kept.model.K == start.model.K).all() and kept.Vv is None
    assert_is_a_minimum(optimal.model)
    with pytest.raises(jm.ArgumentError, match="velocities too"):
        optimal.lift(np.ones(4))
    with pytest.raises(jm.ArgumentError, match="optimal must be"):
        jm.refine(GENERAL, start, optimal="yes")


@pytest.mark.slow
def test_an_optimum_is_lifted_by_its_own_bases():
    system = changed(MODAL, C=np.eye(6), Cv=None)
    result = jm.refine(
        system, jm.reduce(system, jm.Combined(4, formula="pv")), optimal=True
    ).reduction
    np.testing.assert_allclose(
        result.lift(np.eye(4), np.zeros((4, 4))).T, result.model.C, atol=1e-3
    )
    np.testing.assert_allclose(
        result.lift(np.zeros((4, 4)), np.eye(4)).T, result.model.Cv, atol=1e-3
    )


@pytest.mark.slow
def test_fewer_unknowns_than_columns_take_quasi_newton_steps():
    result = refined(jm.reduce(GENERAL, jm.Combined(2, formula="best")), optimal=True)
    again = refined(result.reduction, optimizer=optax.adam(1e-3), steps=30)
    assert result.bound < 0.99 * result.history[0] and again.bound > 0.999 * result.bound


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model keeps")
def test_an_optimum_with_no_second_order_form_takes_quasi_newton_steps():
    """In the best model of four states, the second input has a single one."""
    B, C = la.block_diag(np.ones((2, 1)), 1.0), la.block_diag([[1.0, 30.0]], 2.0)
    system = jm.SecondOrderSystem(np.eye(3), np.diag([0.1, 50, 50]), np.diag([1.0, 9, 9]), B, C)
    result = jm.refine(system, jm.reduce(system, jm.Combined(2, formula="state")), progress=False)
    np.testing.assert_allclose(result.bound, scipy_errors(system, result.reduction.model)[0], 1e-6)
    options = {"optimal": False, "optimizer": optax.adam(0.02), "progress": False}
    assert jm.refine(system, result.reduction, **options).bound > 0.99 * result.bound


@pytest.mark.slow
def test_the_optimal_bound_under_jit_and_its_derivative():
    def bound(scale):
        system = jm.SecondOrderSystem(**matrices(GENERAL) | {"D": scale * GENERAL.D})
        start = jm.reduce(system, jm.Combined(4, formula="state"))
        return jm.refine(system, start, **SIZES, patience=100).bound

    value, slope = jax.jit(jax.value_and_grad(bound))(1.0)
    np.testing.assert_allclose(value, bound(1.0), rtol=1e-9)
    np.testing.assert_allclose(slope, (bound(1.001) - bound(0.999)) / 0.002, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, orders, relative_error",
    [
        # By quadrature, the plain iteration in NumPy reaches 4.0512e-6 from each of 60 starts.
        ("chain(120)", (14, 0, 0), 4.052e-6),
        ("triple_chain(30)", (0, 30, 0), 1.8e-2),
        ("building", (0, 10, 0), 5.15e-3),
        ("beam", (10, 0, 0), 2.3e-3),
        ("iss", (20, 0, 0), 4.75e-3),
    ],
)
def test_known_optima(name, orders, relative_error, request):
    system = (
        slicot(request.getfixturevalue("data"), name) if name == "beam" else case(name, request)
    )
    gramians, channel = jm.gramians(system), np.argmax(orders)
    for formula in ("state", "best")[: 1 + (name in ("building", "triple_chain(30)"))]:
        start = jm.reduce(system, jm.Split(orders, formula=formula), gramians=gramians)
        result = jm.refine(system, start, optimal=True, gramians=gramians, progress=False).reduction
        assert result.errors[channel] <= relative_error * result.norms[channel]
