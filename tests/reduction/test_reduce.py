import jax
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import jaxmor as jm

from ..oracle import (
    DENSE_SOLVERS,
    changed,
    matrices,
    random_system,
    scipy_errors,
    scipy_norms,
    solver_name,
    state_space,
)

GENERAL, MODAL = random_system(0), random_system(0, modal=True)
FORMULAS = ("pv", "pv-plain", "p", "v", "vp", "fv")
SIZES = {"u_norm": 0.2, "z0": [3.0, 4.0], "w0": [0.0, 2.0]}


def scipy_gramians(system):
    A, starts, C = state_space(system)
    n, inverse = system.order, la.inv(system.M)
    Ps = [la.solve_continuous_lyapunov(A, -b @ b.T)[:n, :n] for b in starts]
    return Ps, inverse.T @ la.solve_continuous_lyapunov(A.T, -C.T @ C)[n:, n:] @ inverse


@pytest.mark.parametrize("solver", DENSE_SOLVERS, ids=solver_name)
def test_gramians_match_scipy(solver):
    system = MODAL if solver == jm.Modal() else GENERAL
    gramians, (Ps, Q) = jm.gramians(system, solver), scipy_gramians(system)
    np.testing.assert_allclose(gramians.controllability, Ps, atol=1e-11)
    np.testing.assert_allclose(gramians.observability, Q, atol=1e-11)
    np.testing.assert_allclose(gramians.combined((2, 0, 3)), 2 * Ps[0] + 3 * Ps[2], atol=1e-11)
    np.testing.assert_allclose(jm.h2_norms(system, solver=solver), scipy_norms(system), rtol=1e-12)
    assert gramians.solver == solver_name(solver)


@pytest.mark.parametrize("formula", FORMULAS)
def test_model_is_the_projection_on_its_bases_and_has_the_reported_errors(formula):
    system = changed(MODAL, D=MODAL.D + np.eye(6))
    result = jm.reduce(system, jm.Combined(4, formula=formula, weights=(1, 2, 3)))
    (V, W), full, model = (result.V, result.W), matrices(system), matrices(result.model)
    for name in "MDK":
        np.testing.assert_allclose(model[name], W.T @ full[name] @ V, atol=1e-12)
    restrict = W.T if formula == "pv-plain" else la.solve(model["M"], W.T @ full["M"])
    np.testing.assert_allclose(model["X0"], restrict @ full["X0"], atol=1e-12)
    np.testing.assert_allclose(model["V0"], restrict @ full["V0"], atol=1e-12)
    if formula.startswith("pv"):
        Ps, Q = scipy_gramians(system)
        inner = full["M"] if formula == "pv" else np.eye(6)
        squares = la.eigvals((Ps[0] + 2 * Ps[1] + 3 * Ps[2]) @ inner.T @ Q @ inner).real
        np.testing.assert_allclose(result.singular_values, np.sort(squares)[::-1] ** 0.5, rtol=1e-9)
        np.testing.assert_allclose(W.T @ inner @ V, np.eye(4), atol=1e-12)
    expected = scipy_errors(system, result.model)
    np.testing.assert_allclose(result.errors, expected, rtol=1e-9)
    np.testing.assert_allclose(jm.h2_errors(system, result.model), expected, rtol=1e-9)
    np.testing.assert_allclose(result.lift(np.eye(4)), V.T)
    assert result.formula == formula


@pytest.mark.parametrize("formula", ["pv", "p", "v", "vp", "fv"])
def test_formulas_match_pymor_on_the_input_channel(formula):
    iosys = pytest.importorskip("pymor.models.iosys")
    reductor = getattr(pytest.importorskip("pymor.reductors.sobt"), f"SOBT{formula}Reductor")
    M, D, K, B, C, Cv, _, _ = matrices(GENERAL).values()
    theirs = reductor(iosys.SecondOrderModel.from_matrices(M, D, K, B, C, Cv)).reduce(3)
    ours = matrices(jm.reduce(GENERAL, jm.Homogeneous(3, formula=formula), throw=False).model)
    for s in (0.3j, 2j):
        pencil = s * s * ours["M"] + s * ours["D"] + ours["K"]
        response = (ours["C"] + s * ours["Cv"]) @ la.solve(pencil, ours["B"])
        np.testing.assert_allclose(response, theirs.transfer_function.eval_tf(s), rtol=1e-7)


def test_fv_keeps_symmetry_and_definiteness():
    system = changed(MODAL, D=np.diag([1.0, 0.01, 0.01, 2, 0.01, 0.01]))
    for order in range(1, 7):
        model = matrices(jm.reduce(system, jm.Combined(order, formula="fv")).model)
        for name in "MDK":
            np.testing.assert_allclose(
                model[name], model[name].T, atol=1e-13 * la.norm(model[name])
            )
            assert la.eigvalsh(model[name]).min() > 0


@pytest.mark.parametrize("method", [jm.Split, jm.Combined])
def test_best_takes_the_least_stable_error(method):
    results = [jm.reduce(GENERAL, method(3, formula=name), throw=False) for name in FORMULAS]
    errors, best = (
        np.array([x.errors for x in results]),
        jm.reduce(GENERAL, method(3, formula="best")),
    )
    if method is jm.Split:
        np.testing.assert_allclose(best.errors, errors.min(axis=0), rtol=1e-12)
        assert list(best.formula) == [FORMULAS[index] for index in errors.argmin(axis=0)]
    else:
        assert best.formula == FORMULAS[np.argmin(errors @ (1 / np.array(best.norms)))]


def test_best_under_jit():
    method = jm.Combined(3, formula="best")
    staged, eager = jax.jit(jm.reduce)(GENERAL, method), jm.reduce(GENERAL, method)
    np.testing.assert_allclose(staged.errors, eager.errors, rtol=1e-10)
    assert staged.formula == eager.formula


def test_split_by_three_orders_and_by_tolerance():
    result = jm.reduce(MODAL, jm.Split((3, 0, 6), formula="pv"))
    assert result.order == (3, 0, 6) and result.model.merged().order == 9
    assert result.lift(np.ones((5, 9))).shape == (5, 6)
    np.testing.assert_allclose(result.errors.position, result.norms.position)
    np.testing.assert_allclose(jm.h2_errors(MODAL, result.model), result.errors, 1e-9, 1e-7)
    result = jm.reduce(MODAL, jm.Split(tol=0.2, formula="pv"), throw=False)
    assert list(result.order) == [np.sum(s >= 0.2 * s[0]) for s in result.singular_values]
    assert "Split reduction of 6 degrees of freedom, by Modal" in repr(result)


def test_both_forms_of_the_bound():
    result = jm.reduce(MODAL, jm.Combined(4, formula="pv"))
    errors = np.array(result.errors)
    np.testing.assert_allclose(result.bound(**SIZES), errors @ [0.2, 5, 2])
    np.testing.assert_allclose(result.bound(**SIZES, kind="lumped"), la.norm(errors) * 7.2)
    np.testing.assert_allclose(result.bound(z0=[3, 4]), 5 * errors[1])
    for bad in ({}, {"z0": 1.0}, {"u_norm": -1}, {"w0": [1, np.nan]}, {"u_norm": 1, "kind": "sum"}):
        with pytest.raises(jm.ArgumentError):
            result.bound(**bad)


def test_absent_channels_have_order_and_error_zero():
    system = changed(MODAL, B=None, V0=None, C=None)
    result = jm.reduce(system, jm.Split(4, formula="pv"))
    assert result.order == (0, 4, 0) and result.errors[::2] == result.norms[::2] == (0, 0)
    np.testing.assert_allclose(result.errors, scipy_errors(system, result.model), rtol=1e-9)
    with pytest.raises(jm.ArgumentError, match="B is None"):
        jm.reduce(system, jm.Homogeneous(2, formula="pv"))
    with pytest.raises(jm.ModelError, match="Nothing moves"):
        jm.gramians(system.with_initial(X0=None))


def test_order_above_the_rank_is_padded_with_idle_unknowns():
    modes = la.eigh(MODAL.K, MODAL.M)[1]
    system = changed(MODAL, B=MODAL.M @ modes[:, :2])
    with pytest.warns(jm.JaxmorWarning, match="numerical rank, 2"):
        result = jm.reduce(system, jm.Homogeneous(5, formula="pv"))
    assert result.order == 5 and result.rank == 2 and result.stable
    assert result.errors.input < 1e-7 * result.norms.input
    np.testing.assert_allclose(result.errors[1:], scipy_errors(system, result.model)[1:], rtol=1e-9)
    poles = np.array(result.model.poles())
    true = la.eigvals(state_space(system)[0])
    np.testing.assert_allclose(np.sort(abs(poles[:4])), np.sort(abs(true))[:4], rtol=1e-9)
    assert not poles[4:].imag.any() and poles[4:].real.max() < -abs(poles[:4]).max()
    np.testing.assert_allclose(
        np.sort(la.eigvals(result.model.K, result.model.M).real)[:2],
        la.eigvalsh(MODAL.K, MODAL.M)[:2],
    )
    with pytest.warns(jm.JaxmorWarning, match="tol=1e-15 is below"):
        assert jm.reduce(system, jm.Homogeneous(tol=1e-15, formula="pv")).order == 2


@pytest.mark.slow
def test_an_unstable_reduced_model_never_has_a_finite_error():
    system = jm.examples.triple_chain(30)
    with pytest.raises(jm.UnstableError, match=r'position channel .* formula="best"'):
        jm.reduce(system, jm.Split(30, formula="pv"))
    result = jm.reduce(system, jm.Split(30, formula="pv"), throw=False)
    assert result.model.position.poles().real.max() > 0 and "unstable" in repr(result)
    assert result.bound(u_norm=1) == np.inf
    growing = changed(MODAL, D=-MODAL.D)
    assert np.isposinf(jm.h2_errors(MODAL, growing, throw=False)).all()
    with pytest.raises(jm.UnstableError, match="The model is unstable"):
        jm.h2_errors(MODAL, growing)


def test_modal_checks_that_it_applies_at_repeated_frequencies():
    turn = la.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]

    def system(damping):
        D, K = (turn @ x @ turn.T for x in (damping, np.diag([1.0, 1, 1, 4, 4, 9])))
        return changed(MODAL, M=np.eye(6), D=(D + D.T) / 2, K=(K + K.T) / 2)

    damping = np.diag([0.1, 0.2, 0.3, 0.1, 0.5, 0.2])
    damping[0, 1] = damping[1, 0] = 0.05  # couples modes of one frequency only
    gramians = jm.gramians(system(damping))
    assert gramians.solver == "Modal"
    np.testing.assert_allclose(gramians.norms, scipy_norms(system(damping)), rtol=1e-11)
    damping[2, 3] = damping[3, 2] = 1e-7
    with pytest.raises(jm.SolverError, match="couples them"):
        jm.gramians(system(damping), jm.Modal())
    assert jm.gramians(system(damping)).solver == "BartelsStewart"
    with pytest.raises(jm.SolverError, match="symmetric"):
        jm.gramians(GENERAL, jm.Modal())


def test_gramians_of_another_system_are_refused():
    gramians, method = jm.gramians(MODAL), jm.Combined(4, formula="pv")
    equal = jm.reduce(changed(MODAL), method, gramians=gramians)
    assert equal.errors == jm.reduce(MODAL, method).errors
    for other in (MODAL.with_initial(X0=2 * MODAL.X0), MODAL.with_initial(X0=None)):
        with pytest.raises(jm.ArgumentError, match="another system"):
            jm.reduce(other, method, gramians=gramians)


def test_a_dense_route_that_cannot_fit_refuses_at_once():
    eye = sp.eye_array(200_000)
    system = jm.SecondOrderSystem(eye, eye, eye, np.ones(200_000), np.ones(200_000))
    with pytest.raises(jm.TooLargeError, match="Krylov"):
        jm.reduce(system, jm.Split(4, formula="pv"), solver=jm.BartelsStewart())
    with pytest.raises(jm.TooLargeError, match="compress"):
        system.poles()


def test_kept_balancings_are_shared_by_eager_calls_and_never_by_traced_ones():
    gramians, method = jm.gramians(MODAL), jm.Homogeneous(4, formula="v")
    staged = jax.jit(lambda: jm.reduce(MODAL, method, gramians=gramians, throw=False).errors)()
    split = jm.reduce(MODAL, jm.Split(4, formula="v"), gramians=gramians, throw=False)
    eager = jm.reduce(MODAL, method, gramians=gramians, throw=False)
    np.testing.assert_allclose(staged, eager.errors, rtol=1e-10)
    np.testing.assert_array_equal(split.singular_values.input, eager.singular_values)
    np.testing.assert_allclose(eager.errors, scipy_errors(MODAL, eager.model), rtol=1e-9)


@pytest.mark.parametrize("formula", FORMULAS)
def test_every_formula_is_exact_at_the_full_order(formula):
    result = jm.reduce(GENERAL, jm.Combined(6, formula=formula))
    assert (scipy_errors(GENERAL, result.model) < 1e-6 * scipy_norms(GENERAL)).all()
