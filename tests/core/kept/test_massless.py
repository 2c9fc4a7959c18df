"""A singular M, reduced as it is."""

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmor as jm

from ...oracle import changed, solver_name
from .models import EYE, N, assert_true_errors, response, rounded, square_matrices, structure

ROUTES = pytest.mark.parametrize("solver", [jm.BartelsStewart(), jm.Krylov()], ids=solver_name)


@ROUTES
@settings(max_examples=9, derandomize=True, deadline=None, database=None)
@given(kind=st.sampled_from(["zero rows", "null vectors", "own dampers"]), seed=st.integers(0, 999))
def test_errors_are_those_of_the_model_as_it_is(solver, kind, seed):
    system = structure(kind, seed)
    result = jm.reduce(system, jm.Combined(5, formula="fv"), solver=solver)
    assert result.kept == 0 and np.linalg.cond(result.model.M) < 1e8
    assert_true_errors(system, result)


@ROUTES
def test_null_vectors_that_an_export_has_rounded(solver):
    system, (M, _, K) = structure("null vectors"), square_matrices("null vectors")
    M = rounded(M, 6)
    blurred = changed(system, M=M, D=0.02 * M + 0.1 * K, digits=6)
    np.testing.assert_allclose(*(jm.h2_norms(x, solver=solver) for x in (blurred, system)), 1e-4)


@pytest.mark.parametrize("form", ["potential", "pressure"])
@ROUTES
def test_an_incompressible_fluid_adds_mass(solver, form):
    M, _, K = (A[:6, :6] for A in square_matrices("undamped"))
    wet, fluid, none = np.eye(6)[[2, 4]], np.array([[2.0, -1], [-1, 2]]), np.zeros((2, 2))
    D, B, C = 0.1 * K, EYE[5], EYE[[1, 5]]
    if form == "potential":
        dampers = np.block([[D, wet.T], [-wet, none]])
        square = la.block_diag(M, none), dampers, la.block_diag(K, fluid)
    else:
        masses = np.block([[M + 1e-3 * (1 - np.eye(6)), 0 * wet.T], [wet, none]])
        M, stiffness = masses[:6, :6], np.block([[K, -wet.T], [0 * wet, fluid]])
        square = masses, la.block_diag(D, none), stiffness
    dry = jm.SecondOrderSystem(M + wet.T @ la.solve(fluid, wet), D, K, B[:6], C[:, :6])
    found = jm.h2_norms(jm.SecondOrderSystem(*square, B, C, triangular="MK"), solver=solver)
    np.testing.assert_allclose(found, jm.h2_norms(dry, solver=jm.BartelsStewart()), 1e-7)


@ROUTES
def test_a_force_that_reaches_an_output_at_once_is_named(solver):
    M, _, K = square_matrices("zero rows")
    undamped = structure("zero rows", D=0.1 * M)
    for system in (undamped, structure("zero rows", Cv=np.ones((2, N)))):
        with pytest.raises(jm.ModelError, match="at once.*infinite.*proportion to K"):
            jm.h2_norms(system, solver=solver)
        assert jm.h2_norms(system, solver=solver, throw=False).input == np.inf
    # With either end on a mass there is none.
    for ports in ({"B": EYE[0]}, {"C": EYE[:2]}):
        system = changed(undamped, **ports)
        assert_true_errors(system, jm.reduce(system, jm.Combined(5, formula="fv"), solver=solver))


@pytest.mark.parametrize("skew", [0, 0.3])
def test_dampers_graded_down_to_zero_on_massless_motions(skew):
    """As a projection leaves them, in coordinates that mix them all."""
    n, rng = 60, np.random.default_rng(0)
    heavy, order, noise = np.arange(n) < 15, rng.permutation(n), rng.normal(size=(n, n)) / n**0.5
    K = (2.1 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))[order][:, order]
    K += 1e-3 * (noise - noise.T)
    roots = np.where(heavy, 0.3, 10 ** rng.uniform(-8, 0, n)) * (np.arange(n) < 48)
    D = roots[:, None] * (np.eye(n) + skew * (noise - noise.T)) * roots
    turn = np.eye(n)
    turn[15:, 15:] = np.linalg.qr(rng.normal(size=(45, 45)))[0]
    M, port = np.diag(1.0 * heavy), np.eye(n)[2]
    norm = jm.h2_norms(jm.SecondOrderSystem(M, turn.T @ D @ turn, turn.T @ K @ turn, port, port))
    omega = np.geomspace(1e-6, 1e6, 3000)
    squares = (
        abs(np.array([np.linalg.solve(K + 1j * w * D - w * w * M, port)[2] for w in omega])) ** 2
    )
    np.testing.assert_allclose(
        norm.input**2, np.trapezoid(squares * omega, np.log(omega)) / np.pi, 1e-5
    )


def test_gravity_on_null_vectors_with_no_damping_of_their_own():
    M, _, _ = square_matrices("null vectors")
    for factor in (0.1, 0.3, 0.7):
        system = structure("null vectors", D=factor * M, B=M @ np.ones(N))
        dense = jm.h2_norms(system, solver=jm.BartelsStewart())
        np.testing.assert_allclose(jm.h2_norms(system, solver=jm.Krylov()), dense, 1e-7)


def test_poles_leave_out_empty_rows_and_redundant_multipliers():
    M, D, K = (A[:5, :5] for A in square_matrices("undamped"))
    G, none = np.outer([1, 2, 0], [1, -1, 0, 0, 0]), np.zeros((3, 3))
    square = la.block_diag(M, none), la.block_diag(D, none), np.block([[K, G.T], [G, none]])
    found, T = np.asarray(jm.SecondOrderSystem(*square, C=EYE[0]).poles()), la.null_space(G)
    tied = jm.SecondOrderSystem(*(T.T @ A @ T for A in (M, D, K)), C=np.ones(4))
    np.testing.assert_allclose(found[np.isfinite(found)], tied.poles(), 1e-8)


def test_lift_fills_in_the_massless_unknowns():
    system = structure("own dampers", B=EYE[7], C=EYE[:2])
    result = jm.reduce(system, jm.Combined(N, formula="fv"), solver=jm.BartelsStewart())
    small, full = (
        response(changed(x, C=np.eye(N), Cv=None), 0, [0.4j])[0, :, 0]
        for x in (result.model, system)
    )
    np.testing.assert_allclose(result.lift(small), full, 2e-3)


@pytest.mark.parametrize(("kind", "finite"), [("zero rows", 14), ("own dampers", 14)])
def test_poles_are_the_pencils(kind, finite):
    M, D, K = square_matrices(kind)
    expected = la.eigvals(np.block([[0 * M, EYE], [-K, -D]]), la.block_diag(EYE, M))
    found = np.asarray(structure(kind).poles())
    assert np.isneginf(found[finite:].real).all()
    np.testing.assert_allclose(np.sort(abs(found[:finite])), np.sort(abs(expected))[:finite], 1e-8)
