"""Models and arguments that must be refused, in eager and in compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg as la

import jaxmor as jm

from ..oracle import DENSE_SOLVERS, changed, matrices, random_system, solver_name

SYSTEM = random_system(0, modal=True)
M, D, K = (matrices(SYSTEM)[name] for name in "MDK")
FORCES = M @ la.eigh(K, M)[1]


def without_mode(matrix, mode):
    values = np.diag(la.solve(FORCES, la.solve(FORCES, matrix).T)) * (np.arange(6) != mode)
    return FORCES * values @ FORCES.T


FROM_COMPILED_CODE = RuntimeError, ValueError  # JAX raises one on a first call, the other later
INVALID = {
    "no mass": ({"M": 0 * M}, jm.ModelError, "M is singular"),
    "no damping": ({"D": 0 * D}, jm.UnstableError, "D is zero"),
    "undamped mode": ({"D": without_mode(D, 3)}, jm.UnstableError, "leaves undamped"),
    "negative damping": ({"D": -D}, jm.UnstableError, "right half plane"),
    "buckled": ({"K": K - 3 * M}, jm.UnstableError, "right half plane"),
    "opposite sign": ({"D": -D, "K": -K}, jm.UnstableError, "opposite sign"),
    "unstable with either sign": (
        {"D": -D, "K": K - 2 * without_mode(K, 0)},
        jm.UnstableError,
        "right half plane",
    ),
}
# These need known values.
ONLY_TRACED = [
    ({"M": M * np.outer(*2 * [np.arange(6) > 0])}, jm.ModelError, "needs their structure"),
    ({"M": without_mode(M, 2)}, jm.ModelError, "needs their structure"),
    ({"K": without_mode(K, 0)}, jm.UnstableError, "give rigid_modes="),
]


@pytest.mark.parametrize("solver", [None, *DENSE_SOLVERS], ids=solver_name)
@pytest.mark.parametrize("kind", INVALID)
def test_invalid_models_are_named(kind, solver):
    change, error, message = INVALID[kind]
    system = changed(SYSTEM, **change)
    with pytest.raises(error, match=message):
        jm.reduce(system, jm.Combined(4, formula="pv"), solver=solver)
    result = jm.reduce(system, jm.Combined(4, formula="pv"), solver=solver, throw=False)
    assert not result.stable and np.isposinf([*result.errors, *result.norms]).all()


def test_causes_that_depend_on_values_are_named_under_jit():
    @jax.jit
    def reduced_stiffness(given, weights):
        return jm.reduce(
            jm.SecondOrderSystem(**given), jm.Combined(4, weights=weights, formula="pv")
        ).model.K

    given, ones = matrices(SYSTEM), jnp.ones(3)
    assert np.isfinite(reduced_stiffness(given, ones)).all()
    refused = *INVALID.values(), *ONLY_TRACED
    causes = [(change, f"{error.__name__}: .*{text}") for change, error, text in refused]
    causes += [({name: given[name] * np.nan}, f"{name} has NaN") for name in given]
    for change, message in causes:
        with pytest.raises(FROM_COMPILED_CODE, match=message):
            reduced_stiffness(given | change, ones).block_until_ready()
    with pytest.raises(FROM_COMPILED_CODE, match="weights must be"):
        reduced_stiffness(given, -ones).block_until_ready()


def test_nan_in_k_is_not_blamed_on_the_damping_made_from_it():
    broken = np.where(np.eye(6) > 0, np.nan, K)
    with pytest.raises(jm.ModelError, match="K has NaN"):
        jm.load(M=M, K=broken, rayleigh=(0.1, 0.1), inputs=0, outputs=0, quiet=True)
    with pytest.raises(jm.ModelError, match="K has NaN"):
        jax.grad(lambda K: jm.h2_norms(changed(SYSTEM, D=M + K, K=K)).input)(broken)


def test_a_compiled_gradient_raises_though_it_drops_the_value():
    gradient = jax.jit(jax.grad(lambda system: jm.h2_norms(system).input))
    with pytest.raises(FROM_COMPILED_CODE, match="right half plane"):
        jax.block_until_ready(gradient(changed(SYSTEM, D=-D)))


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_float32_out_of_range_is_no_false_zero(unit):
    given = matrices(changed(SYSTEM, C=unit * SYSTEM.C, Cv=unit * SYSTEM.Cv))
    with pytest.raises(jm.ModelError, match="leave the range"):
        jm.h2_norms(jm.SecondOrderSystem(**{k: x.astype("float32") for k, x in given.items()}))


def test_sign_function_reports_that_it_has_not_converged():
    with pytest.raises(jm.SolverError, match="did not converge"):
        jm.h2_norms(SYSTEM, solver=jm.SignFunction(max_steps=2))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: jm.Split(), "either order or tol"),
        (lambda: jm.Combined(3, tol=0.1, formula="pv"), "either order or tol"),
        (lambda: jm.Split(0, formula="pv"), "at least 1"),
        (lambda: jm.Split((1, -1, 1), formula="pv"), "at least 0"),
        (lambda: jm.Split((1, 2), formula="pv"), "or three"),
        (lambda: jm.Combined(2.5, formula="pv"), "whole number"),
        (lambda: jm.Combined((1, 2, 3), formula="pv"), "whole number"),
        (lambda: jm.Homogeneous(tol=2, formula="pv"), "between 0 and 1"),
        (lambda: jm.Split(tol=np.nan, formula="pv"), "between 0 and 1"),
        (lambda: jm.Split(2, formula="so"), "formula must be"),
        (lambda: jm.Combined(2, weights=(0, 0, 0), formula="pv"), "weights must be"),
        (lambda: jm.Combined(2, weights=(1, 1), formula="pv"), "weights must be"),
        (lambda: jm.reduce(SYSTEM, jm.Split(7, formula="pv")), "more than the system's 6"),
        (lambda: jm.reduce(SYSTEM, 4), "method must be"),
        (lambda: jm.reduce(M, jm.Split(2, formula="pv")), "Expected a SecondOrderSystem"),
        (lambda: jm.h2_norms(jax.tree.map(lambda x: x[None], SYSTEM)), "batch of systems"),
        (lambda: jm.gramians(SYSTEM, jm.Modal), "with the parentheses"),
        (lambda: jax.jit(jm.reduce)(SYSTEM, jm.Split(tol=0.1, formula="pv")), "under jit"),
        (lambda: jax.jit(lambda order: jm.Split(order, formula="pv"))(3), "known before tracing"),
        (lambda: jm.examples.chain(0), "at least 1"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(jm.ArgumentError, match=message):
        call()
