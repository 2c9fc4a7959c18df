"""formula="state" against ordinary balanced truncation in SciPy, and against 90 digits."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg as la

import jaxmor as jm

from ... import oracle
from ...oracle import DENSE_SOLVERS, balanced_truncation, changed, channel_parts, solver_name
from ...reference import VALUES, case
from .models import GENERAL, MODAL, N, from_modes, is_diagonal

SCHUR = jm.BartelsStewart()
STRIDE = 1000
ignore_idle_unknowns = pytest.mark.filterwarnings("ignore:The order .* is above")


def reduced(system, method, *order, solver=SCHUR, **options):
    return jm.reduce(system, method(*order, formula="state", **options), solver=solver)


@pytest.mark.parametrize(
    "solver",
    [SCHUR, *(pytest.param(solver, marks=pytest.mark.slow) for solver in DENSE_SOLVERS[1:])],
    ids=solver_name,
)
def test_every_method_is_ordinary_balanced_truncation(solver):
    split = reduced(MODAL, jm.Split, (2, 3, 4), solver=solver)
    for channel, order in enumerate((2, 3, 4)):
        values, errors = balanced_truncation(MODAL, 2 * order, np.eye(3)[channel])
        np.testing.assert_allclose(split.singular_values[channel], values, rtol=1e-7)
        np.testing.assert_allclose(split.errors[channel], errors[channel], rtol=1e-8)
    assert all(map(is_diagonal, channel_parts(split.model))) and set(split.formula) == {"state"}
    np.testing.assert_allclose(oracle.scipy_errors(MODAL, split.model), split.errors, rtol=1e-8)

    combined = reduced(MODAL, jm.Combined, 4, weights=(1, 2, 3), solver=solver)
    plain = reduced(MODAL, jm.Homogeneous, 4, solver=solver)
    for result, weights in ((combined, (1, 2, 3)), (plain, (1, 0, 0))):
        expected = balanced_truncation(MODAL, 8, weights)[1]
        np.testing.assert_allclose(result.errors, expected, rtol=1e-8)
        np.testing.assert_allclose(oracle.scipy_errors(MODAL, result.model), expected, rtol=1e-8)
        assert (result.model.M == np.eye(4)).all() and result.differentiable


@pytest.mark.slow
def test_the_hinf_error_lies_between_the_first_dropped_value_and_twice_their_sum():
    for order in (1, 3, 5):
        result = reduced(GENERAL, jm.Split, order)
        dropped = np.array(result.singular_values)[:, 2 * order :]
        errors = np.array(jm.hinf_errors(GENERAL, result.model))
        assert (dropped[:, 0] < errors).all() and (errors < 2 * dropped.sum(axis=1)).all()


def impulse_responses(system, ts):
    """For each channel, the outputs from each of its columns, by SciPy's exponential of a step."""
    responses = []
    for channel, part in enumerate(channel_parts(system)):
        A, starts, C = oracle.state_space(part)
        # Each time is a whole number of long steps and of short ones.
        short, long = (la.expm(A * ts[count]) for count in (1, STRIDE))
        rows = itertools.accumulate((STRIDE - 1) * [short], np.matmul, initial=C)
        steps = (len(ts) // STRIDE - 1) * [long.T]
        states = itertools.accumulate(steps, np.matmul, initial=starts[channel].T)
        outputs = np.vstack(list(rows)) @ np.array(list(states)).mT
        responses.append(outputs.reshape(len(ts), -1))
    return responses


@pytest.mark.slow
@pytest.mark.parametrize("name", ["building", "iss", "chain(120)", "triple_chain(30)"])
def test_reference_values(name, request):
    system, expected = case(name, request), VALUES[name]
    gramians = jm.gramians(system)
    for method in (jm.Split, jm.Combined):
        result = jm.reduce(system, method(expected["order"], formula="state"), gramians=gramians)
        errors = expected[f"state_{method.__name__.lower()}_errors"]
        np.testing.assert_allclose(result.errors, errors, rtol=1e-3)
        np.testing.assert_allclose(jm.h2_errors(system, result.model), errors, rtol=1e-3)
    dropped = result.singular_values[2 * expected["order"] :]
    assert max(jm.hinf_errors(system, result.model)) < 2 * dropped.sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["building", "iss", "chain(120)", "triple_chain(30)"])
def test_reference_values_in_time(name, request):
    system, expected = case(name, request), VALUES[name]
    gramians, poles = jm.gramians(system), la.eigvals(oracle.state_space(system)[0])
    ts = np.arange(600 * STRIDE) * 8 / -poles.real.max() / (600 * STRIDE)
    full = impulse_responses(system, ts)
    for method in (jm.Split, jm.Combined):
        result = jm.reduce(system, method(expected["order"], formula="state"), gramians=gramians)
        pairs = zip(full, impulse_responses(result.model, ts), strict=True)
        found = [scipy.integrate.simpson(np.sum((y - z) ** 2, 1), x=ts) ** 0.5 for y, z in pairs]
        np.testing.assert_allclose(found, expected[f"state_{method.__name__.lower()}_errors"], 0.02)


SPREAD = np.array([1.0, 1.7, 2.6, 4.1, 5.9, 8.3])
HARD = {
    "real poles": lambda seed: from_modes(SPREAD, [1.5, 30, 2, 5, 1.1, 80], seed),
    "real and complex": lambda seed: from_modes(SPREAD, [0.01, 3, 0.2, 9, 0.6, 0.05], seed),
    "critical": lambda seed: from_modes(SPREAD, 1 + np.array([0, 1e-12, -1e-12, 0, 1e-8, 0]), seed),
    "repeated": lambda seed: from_modes([1, 1, 1, 3, 3, 5], 0.05, seed),
    "defective": lambda seed: from_modes(2, 0.1, seed, coupling=np.diag([1, 1, 0, 1, 0], 1)),
    "defective and real": lambda seed: from_modes(
        [1, 1, 3, 4, 5, 6], [1, 1, 0.1, 2, 0.1, 0.1], seed, coupling=np.diag([1, 0, 0, 0, 0], 1)
    ),
    "light": lambda seed: from_modes(SPREAD, 1e-5, seed),
    "stiff": lambda seed: from_modes(SPREAD**5, 1e-3, seed, mixed=False),
}


@ignore_idle_unknowns
@pytest.mark.parametrize("kind", HARD)
def test_hard_poles_give_a_stable_model_with_true_errors(kind):
    for seed in range(3):
        system = HARD[kind](seed)
        gramians = jm.gramians(system, SCHUR)
        methods = [jm.Split(order, formula="state") for order in range(1, N + 1)]
        methods += [jm.Combined(order, formula="state") for order in range(3, N + 1)]
        results = [jm.reduce(system, method, gramians=gramians) for method in methods]
        for result in results:
            for part in channel_parts(result.model):
                assert la.eigvals(oracle.state_space(part)[0]).real.max() < 0
        for full in results[N - 1], results[-1]:
            assert (np.array(full.errors) < 1e-6 * np.array(full.norms)).all()
        if "defective" not in kind:
            assert all(is_diagonal(p) for x in results[:N] for p in channel_parts(x.model))
    for result in results[2], results[-3]:
        excess = np.array(result.errors) - oracle.precise_errors(system, result.model)
        assert (abs(excess) < 1e-7 * np.array(result.norms)).all()


@ignore_idle_unknowns
def test_a_critically_damped_mode_is_recovered():
    system = from_modes(SPREAD, 1.0, B=np.eye(N)[1])
    model = reduced(system, jm.Split, 3).model.input
    np.testing.assert_allclose([model.K[0, 0], model.D[0, 0]], [1.7**2, 3.4], rtol=1e-10)
    assert is_diagonal(model) and not np.any(model.B[1:])


def test_a_lone_real_pole_gets_a_partner_that_no_output_sees():
    """(s + 4)/(s + 1)(s + 4) has one state."""
    unit = np.eye(N)[0]
    thin = {"B": unit, "C": np.outer([4, 0], unit), "Cv": np.outer([1, 0], unit)}
    system = from_modes(2.0, 1.25, mixed=False, **thin)
    result = reduced(system, jm.Split, (1, 0, 0))
    s = np.array([0, 1j, 50j])
    np.testing.assert_allclose(jm.transfer_function(result.model, s)[:, 0, 0], 1 / (s + 1))
    assert result.rank.input == 1 and is_diagonal(result.model.input)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model keeps")
def test_a_cut_through_equal_values_is_stable():
    """All the Hankel singular values of equal oscillators with velocity outputs are equal."""
    eye = np.eye(3)
    system = jm.SecondOrderSystem(eye, 0.1 * eye, np.diag([1.0, 4, 9]), eye[:, :2], Cv=eye[:2])
    lossless = jm.SecondOrderSystem(
        eye, np.diag([1.0, 0, 0]), 2 * eye - np.eye(3, k=1) - np.eye(3, k=-1), eye[0], Cv=eye[0]
    )
    for full, order in (system, 2), (lossless, 1), (lossless, 2):
        result = reduced(full, jm.Combined, order)
        assert np.real(result.model.poles()).max() < -1e-9
        np.testing.assert_allclose(
            result.errors, oracle.scipy_errors(full, result.model), atol=1e-6
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model keeps")
@pytest.mark.parametrize("decades", [3.2, 4, 5])
def test_a_cut_through_nearly_equal_peaks_is_stable(decades):
    """It keeps half of several modes, as real poles that are zero to rounding."""
    w, angles = np.logspace(0, decades, 24), np.arange(24)
    for seed in range(4):
        heights = 1 + 1e-4 * np.random.default_rng(seed).normal(size=24)
        C = w * np.sqrt(heights) * [np.cos(angles), np.sin(angles)]
        system = jm.SecondOrderSystem(np.eye(24), np.diag(0.02 * w), np.diag(w**2), C.T, C)
        result = reduced(system, jm.Combined, 8)
        assert la.eigvals(oracle.state_space(result.model)[0]).real.max() < 0
        np.testing.assert_allclose(jm.h2_errors(system, result.model), result.errors, rtol=1e-4)


def test_a_part_that_is_left_one_state_gives_it_up():
    """Of the four largest values, three belong to the first input and one to the second."""
    B = la.block_diag(np.ones((2, 1)), 1.0)
    C = la.block_diag([[1.0, 30.0]], 2.0)
    system = jm.SecondOrderSystem(np.eye(3), np.diag([0.1, 50, 50]), np.diag([1.0, 9, 9]), B, C)
    with pytest.warns(jm.JaxmorWarning, match="keeps 3 of its 4 balanced states"):
        result = reduced(system, jm.Combined, 2)
    expected = balanced_truncation(system, 3, (1, 0, 0))[1]
    np.testing.assert_allclose(result.errors, expected, rtol=1e-8)
    np.testing.assert_allclose(oracle.scipy_errors(system, result.model), expected, rtol=1e-8)


@ignore_idle_unknowns
@pytest.mark.parametrize("V0", [np.zeros(N), np.arange(N)], ids=["zero", "equal to B"])
def test_dependent_columns(V0):
    system = from_modes(SPREAD, 0.05, B=np.arange(N), V0=V0)
    result = reduced(system, jm.Combined, 4)
    expected = balanced_truncation(system, 8, (1, 1, 1))[1]
    np.testing.assert_allclose(oracle.scipy_errors(system, result.model), expected, rtol=1e-8)
    assert not result.differentiable and reduced(system, jm.Split, 4).differentiable


def test_too_low_an_order_is_refused_with_the_least():
    wide = oracle.random_system(0)
    with pytest.raises(jm.ArgumentError, match="B, X0 and V0, so the least order that works is 3,"):
        reduced(GENERAL, jm.Homogeneous, 2)
    with pytest.raises(jm.ArgumentError, match="column of X0, so the least order that works is 2,"):
        reduced(wide, jm.Split, (2, 1, 0))
    # With more columns than unknowns, only the system itself will do.
    with pytest.raises(jm.ArgumentError, match="least order that works is 6,"):
        reduced(changed(wide, B=np.eye(N)), jm.Combined, 5)


def test_tol_keeps_whole_unknowns_and_at_least_the_columns():
    values = balanced_truncation(GENERAL, 2, (1, 1, 1))[0]
    for kept, order in (1, 3), (7, 4), (8, 4), (9, 5):
        tol = np.sqrt(values[kept - 1] * values[kept]) / values[0]
        assert reduced(GENERAL, jm.Combined, tol=tol).order == order


def test_lifting_takes_positions_and_velocities():
    ts, start = np.linspace(0, 10, 21), {"z0": [1.0], "w0": [-2.0]}
    full = jm.simulate(GENERAL, ts, np.sin(ts), **start, states=True)
    for method in (jm.Split, jm.Combined):
        result = reduced(GENERAL, method, N)
        small = jm.simulate(result.model, ts, np.sin(ts), **start, states=True)
        lifted = result.lift(small.positions, small.velocities)
        np.testing.assert_allclose(lifted, full.positions, atol=1e-6)
    with pytest.raises(jm.ArgumentError, match=r"lift\(positions, velocities\)"):
        result.lift(small.positions)
    with pytest.raises(jm.ArgumentError, match="velocities has shape"):
        result.lift(small.positions, small.velocities[0])
    paper = jm.reduce(GENERAL, jm.Combined(N, formula="pv"), solver=SCHUR)
    assert paper.Vv is None and (paper.lift(np.eye(N), np.eye(N)) == paper.V.T).all()


def test_the_bases_give_the_ports():
    system = changed(GENERAL, Cv=0 * GENERAL.Cv)
    for result in reduced(system, jm.Combined, 4), reduced(system, jm.Split, 4):
        model, V, Vv, W = jax.tree.map(
            lambda x: getattr(x, "input", x),
            (result.model, result.V, result.Vv, result.W),
            is_leaf=lambda x: not isinstance(x, tuple) or isinstance(x, jm.Channels),
        )
        for found, expected in (model.C, system.C @ V), (model.Cv, system.C @ Vv):
            np.testing.assert_allclose(found, expected, atol=1e-12)
        np.testing.assert_allclose(model.B, W.T @ system.B, atol=1e-12)


def test_best_leaves_first_order_truncation_out():
    result = jm.reduce(MODAL, jm.Combined(4, formula="best"), solver=SCHUR)
    assert result.formula != "state" and result.Vv is None


def test_tuners():
    table = np.array(jm.error_table(GENERAL, 4, formula="state", solver=SCHUR))
    for order in range(1, 5):
        np.testing.assert_allclose(table[:, order], reduced(GENERAL, jm.Split, order).errors)
    tuned = jm.tune_orders(GENERAL, 4, formula="state", solver=SCHUR)
    sums = table[0][:, None, None] + table[1][:, None] + table[2]
    np.testing.assert_allclose(tuned.bound, sums[np.indices(sums.shape).sum(axis=0) <= 4].min())


@pytest.mark.slow
def test_tuners_with_several_columns():
    system = oracle.random_system(0)
    table = np.array(jm.error_table(system, 3, formula="state"))
    assert np.isposinf(table[:, 1]).all() and np.isfinite(table[:, [0, 2, 3]]).all()
    assert 1 not in jm.tune_orders(system, 3, formula="state").reduction.order
    tuned = jm.tune_weights(GENERAL, 4, formula="state", progress=False)
    assert tuned.bound < reduced(GENERAL, jm.Combined, 4).bound(1, [1], [1])
    expected = balanced_truncation(GENERAL, 8, np.asarray(tuned.method.weights))[1]
    np.testing.assert_allclose(tuned.reduction.errors, expected, rtol=1e-7)


@pytest.mark.slow
def test_twelve_unknowns_serve_the_long_chain_by_the_sparse_route():
    system, sizes = jm.examples.chain(2000), {"u_norm": 0.2, "z0": [1.0], "w0": [1.0]}
    gramians = jm.gramians(system)
    tuned = jm.tune_orders(system, budget=12, formula="state", gramians=gramians, **sizes)
    assert tuned.bound <= 3.5e-3 and tuned.reduction.estimated
    exact = jm.h2_errors(system, tuned.reduction.model, solver=jm.Modal())
    np.testing.assert_allclose(tuned.reduction.errors, exact, rtol=1e-4)

    # Rounding the matrices to single precision shows how well conditioned they are.
    model = jm.reduce(system, jm.Combined(12, formula="state"), gramians=gramians).model
    rounded = jax.tree.map(lambda x: x.astype(np.float32).astype(float), model)
    assert (oracle.scipy_errors(model, rounded) < 1e-3 * oracle.scipy_norms(model)).all()


def released_chain_error(n, model):
    """Of a diagonal model of chain(n) released from X0, by poles and residues in 30 digits."""
    angles = np.arange(1, n + 1) * np.arccos(np.longdouble(-1)) / (n + 1)
    k, g = 4 * np.sin(angles / 2) ** 2, 2 * np.sin(angles) ** 2 / (n + 1)
    a, b = k[:, None], k
    square = g @ ((a * a + b * b + a * b * (a + b)) / ((a - b) ** 2 + 2 * a * b * (a + b))) @ g
    with mpmath.workdps(30):
        precise = np.vectorize(lambda x: mpmath.mpf(str(np.longdouble(x))), otypes=[object])
        k, g, square, poles, residues = *map(precise, (k, g, square)), [], []
        entries = np.diag(model.D), np.diag(model.K), model.C[0], model.Cv[0], model.X0[:, 0]
        for d, stiffness, c, cv, x in precise(np.array(entries)).T:
            root = mpmath.sqrt(mpmath.mpc(d * d - 4 * stiffness))
            for own, other in itertools.permutations([(root - d) / 2, (-root - d) / 2]):
                poles.append(own)
                residues.append(x * (c + cv * own) * other / (other - own))
        p, r = np.array(poles)[:, None], np.array(residues)
        full = ((k - p) / (p * p - p * k + k)) @ g
        return float(mpmath.sqrt(abs(square - 2 * r @ full - r @ (1 / (p + p.T)) @ r)))


@pytest.mark.slow
@pytest.mark.parametrize("dense", [None, jm.SignFunction()], ids=solver_name)
def test_an_oscillator_whose_two_poles_lie_nine_decades_apart(dense):
    system, solver = jm.examples.chain(2000), jm.Krylov(dense=dense)
    gramians = jm.gramians(system, solver)
    for order in (15, 14):
        result = jm.reduce(system, jm.Split((0, order, 0), formula="state"), gramians=gramians)
        expected = released_chain_error(2000, result.model.position)
        np.testing.assert_allclose(result.errors.position, expected, rtol=1e-4)
    found = jm.h2_errors(system, result.model, solver=solver, throw=False).position
    assert found > 0.9999 * expected and (dense or found < 1.0001 * expected)


@pytest.mark.slow
def test_single_precision():
    single = jax.tree.map(lambda x: x.astype(np.float32), GENERAL)
    for method in (jm.Split, jm.Combined):
        result, expected = (reduced(system, method, 3) for system in (single, GENERAL))
        floats = [x for x in jax.tree.leaves(result) if x.dtype.kind == "f"]
        assert {x.dtype.name for x in floats} == {"float32"}
        np.testing.assert_allclose(result.errors, expected.errors, rtol=1e-3)
