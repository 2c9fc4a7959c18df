"""Hard but valid models, against 90-digit values and closed forms."""

import jax
import numpy as np
import pytest
import scipy.linalg as la
from scipy.optimize import brentq

import jaxmor as jm

from ..oracle import (
    DENSE_SOLVERS,
    balanced_truncation,
    changed,
    matrices,
    precise_errors,
    precise_norms,
    random_system,
    scipy_norms,
    solver_name,
)
from ..responses import enable_x64

pytestmark = pytest.mark.filterwarnings("ignore:The order .* is above:jaxmor.JaxmorWarning")

BASE = random_system(0, modal=True)
B, C, Cv, X0, V0 = list(matrices(BASE).values())[3:]
EYE, TURN = np.eye(6), la.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
STEPS, DECADES = np.arange(1.0, 7), np.logspace(0, 8, 6)


def oscillators(frequencies, ratio, modes=TURN, **changes):
    K, D = (modes * values @ modes.T for values in (frequencies**2, 2 * ratio * frequencies))
    return changed(BASE, M=EYE, D=(D + D.T) / 2, K=(K + K.T) / 2, **changes)


def graded(mass_share, stiffness_share):
    K = np.outer(DECADES, DECADES) * BASE.K / BASE.K[0, 0]
    return changed(BASE, M=EYE, D=mass_share * EYE + stiffness_share * K, K=K)


def fading(ratio, decades=4.5):
    """Each mode matters far less than the one before."""
    shapes = TURN * np.logspace(0, -decades, 6)
    thin = {"B": shapes @ B, "X0": shapes @ X0, "V0": shapes @ V0, "C": C @ shapes.T, "Cv": 0 * Cv}
    return oscillators(STEPS, ratio, **thin)


HARD = {
    "damping ratio 1e-5": oscillators(STEPS, 1e-5),
    "critical damping": oscillators(STEPS, 1.0),
    "all modes equal and critical": oscillators(np.ones(6), 1.0),
    "overdamped": oscillators(STEPS, 100.0),
    "eight decades, uncoupled": oscillators(DECADES, 0.01, EYE),
    "eight decades, coupled": graded(0.02, 2e-10),
    "unreached and unseen parts": oscillators(
        STEPS,
        0.1,
        B=TURN[:, :2],
        X0=TURN[:, 1:3],
        V0=TURN[:, 3:5],
        C=C[:, :4] @ TURN[:, :4].T,
        Cv=0 * Cv,
    ),
    "zero and dependent columns": changed(BASE, B=B[:, [0, 0]], X0=X0 * [1, 0], V0=0 * V0),
}


def check_errors(system, result, norms):
    """Within 1% down to 1e-6 of the norm, and below that an upper bound."""
    reported, exact = np.array(result.errors), precise_errors(system, result.model)
    resolved = exact >= 1e-6 * norms
    np.testing.assert_allclose(reported[resolved], exact[resolved], rtol=0.01)
    assert (reported >= exact)[~resolved].all() and (reported <= 2e-6 * norms)[~resolved].all()
    return exact / np.where(norms > 0, norms, 1)


@pytest.mark.parametrize("kind", HARD)
def test_hard_models(kind):
    system, norms = HARD[kind], precise_norms(HARD[kind])
    results = [
        jm.reduce(system, jm.Combined(4, formula="pv"), solver=solver) for solver in DENSE_SOLVERS
    ]
    check_errors(system, results[0], norms)
    for result in results:
        np.testing.assert_allclose(result.norms, norms, rtol=1e-9)
        difference = np.subtract(result.errors, results[0].errors)
        assert (abs(difference) <= 1e-6 * np.array(result.errors) + 2e-7 * norms).all()


@pytest.mark.parametrize("ratio", [1e-5, 0.3])
@pytest.mark.parametrize("solver", DENSE_SOLVERS, ids=solver_name)
def test_small_errors_are_resolved_and_never_understated(solver, ratio):
    system = fading(ratio)
    norms, results = precise_norms(system), []
    for order in (3, 4, 6):
        results.append(jm.reduce(system, jm.Combined(order, formula="pv"), solver=solver))
    relative = np.array([check_errors(system, result, norms) for result in results])
    assert ((relative > 1e-6) & (relative < 1e-5)).any() and (relative < 1e-9).any()
    if solver == jm.BartelsStewart():
        again = jm.h2_errors(system, results[0].model, solver=solver)
        np.testing.assert_allclose(again, results[0].errors, rtol=0.005)


@pytest.mark.parametrize("ratio", [0.01, 0.3, 3])
@pytest.mark.parametrize("solver", DENSE_SOLVERS, ids=solver_name)
def test_errors_are_resolved_far_below_the_root_of_eps(solver, ratio):
    system = fading(ratio, decades=6)
    norms, result = (
        precise_norms(system),
        jm.reduce(system, jm.Combined(4, formula="pv"), solver=solver),
    )
    nudged = changed(system, K=system.K * (1 + 1e-10 * ratio))
    pairs = [(result.errors, result.model), (jm.h2_errors(system, nudged, solver=solver), nudged)]
    for reported, model in pairs:
        exact = precise_errors(system, model)
        assert (reported >= exact * (1 - 1e-6)).all()
        assert (reported <= exact + 5e-12 * norms).all()
    assert (1e-11 < exact / norms).all() and (exact / norms < 3e-10).all()


def test_an_error_that_is_a_small_remainder_of_large_modes():
    """Along a heavily damped chain the modes overlap, so the products with Q cancel."""
    chain = changed(jm.examples.chain(14), B=np.eye(14)[0], C=np.eye(14)[-1], X0=None, V0=None)
    result = jm.reduce(chain, jm.Homogeneous(9, formula="state"))
    exact = precise_errors(chain, result.model)[0]
    assert exact < 1e-9 * result.norms.input
    assert exact <= result.errors.input <= exact + 1e-11 * result.norms.input


@pytest.mark.parametrize("solver", [None, jm.SquaredSmith()], ids=solver_name)
def test_a_cascade_of_resonances(solver):
    w = 1 + 1e-3 * np.arange(6)
    K = np.diag(w**2) - np.diag(w[1:] ** 2, -1)
    system = jm.SecondOrderSystem(EYE, np.diag(0.02 * w), K, EYE[0], EYE[-1], triangular="K")
    result = jm.reduce(system, jm.Homogeneous(3, formula="state"), solver=solver)
    exact = precise_errors(system, result.model)[0]
    assert result.rank == 3 and exact < 0.061 * precise_norms(system)[0]  # pyMOR's is 0.060
    np.testing.assert_allclose(result.errors.input, exact, rtol=1e-6)


@pytest.mark.parametrize("backwards", [0, 1e-12, 0.01, 0.3])
def test_a_platoon_that_is_coupled_unequally(backwards):
    eye = np.eye(40)
    K = (1 + backwards) * eye - np.eye(40, k=-1) - backwards * np.eye(40, k=1)
    system = jm.SecondOrderSystem(eye, 2 * K + eye, K, eye[0], eye[-1], triangular="DK")
    result = jm.reduce(system, jm.Homogeneous(3, formula="state"))
    np.testing.assert_allclose(result.norms, scipy_norms(system), rtol=1e-10)
    expected = balanced_truncation(system, 6, [1, 0, 0])[1]
    np.testing.assert_allclose(result.errors, expected, rtol=1e-5)


def test_one_unknown():
    m, d, k = 2.0, 0.3, 5.0
    result = jm.reduce(jm.SecondOrderSystem(m, d, k, 1, 1, X0=1, V0=1), jm.Split(1, formula="pv"))
    squares = np.array([1, m * k + d * d, m * m]) / (2 * d * k)
    np.testing.assert_allclose(result.norms, np.sqrt(squares), rtol=1e-14)
    assert (np.array(result.errors) < 1e-7 * np.sqrt(squares)).all()


@pytest.mark.parametrize("solver", DENSE_SOLVERS, ids=solver_name)
def test_float32_on_purpose(solver):
    single = jm.SecondOrderSystem(**{k: x.astype("float32") for k, x in matrices(BASE).items()})
    with enable_x64(solver != jm.Modal()):  # it must work with x64 on and with it off
        result = jm.reduce(single, jm.Combined(4, formula="pv"), solver=solver)
        bound = result.bound(u_norm=1.0)
    assert {x.dtype.name for x in (*jax.tree.leaves(result.model), *result.errors, bound)} == {
        "float32"
    }
    np.testing.assert_allclose(
        result.errors, jm.reduce(BASE, jm.Combined(4, formula="pv")).errors, rtol=1e-3
    )


@pytest.mark.parametrize(
    "solver",
    [None, *(pytest.param(solver, marks=pytest.mark.slow) for solver in DENSE_SOLVERS[:2])],
    ids=solver_name,
)
def test_fine_cantilever_matches_the_continuous_beam(solver):
    centres = (np.arange(1000) + 0.5) * np.pi
    roots = [
        brentq(lambda x: np.cos(x) + 1 / np.cosh(min(x, 700)), c - 0.5, c + 0.5) for c in centres
    ]
    k = np.array(roots) ** 4 * 350 / 1.57
    c = 1 + 1e-5 * k
    total = c[:, None] + c
    overlaps = total / ((k[:, None] - k) ** 2 + total * (c[:, None] * k + c * k[:, None]))
    result = jm.reduce(jm.examples.cantilever(200), jm.Split(8, formula="pv"), solver=solver)
    np.testing.assert_allclose(result.norms.input, 4 / 1.57 * np.sqrt(overlaps.sum()), rtol=1e-7)
    assert result.errors.input < 1e-3 * result.norms.input
