"""H∞ norms and errors and the bounds they give, against closed forms, SLICOT and mpmath."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg as la
import scipy.optimize
import scipy.signal

import jaxmor as jm
from jaxmor._equations import level_sets

from ..core.test_stiff import free_beam, penalised, without_supports
from ..oracle import (
    DENSE_SOLVERS,
    NAMES,
    changed,
    matrices,
    random_system,
    scipy_errors,
    solver_name,
    state_space,
)

SYSTEM, MODEL = random_system(0), random_system(0, ratio=0.13)
slow = pytest.mark.slow
# JAX 0.7 would show this to users, for any product of a real and a complex matrix under `grad`.
pytestmark = pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")


def slicot(system, model=None):
    """AB13DD on each channel of the plain first-order form."""
    ab13dd, peaks = pytest.importorskip("slycot").ab13dd, np.zeros(3)
    for channel, name in enumerate(jm.Channels._fields):
        A, starts, C = state_space(system)
        if (B := starts[channel]) is None:
            continue
        if model is not None:
            a, b, c = state_space(getattr(model, name, model))
            A, B, C = la.block_diag(A, a), np.vstack([B, b[channel]]), np.hstack([C, -c])
        sizes, D = (len(A), B.shape[1], len(C)), np.zeros((len(C), B.shape[1]))
        peaks[channel] = ab13dd("C", "I", "S", "Z", *sizes, A, np.eye(len(A)), B, C, D, 1e-13)[0]
    return peaks


@mpmath.workdps(50)
def precise_gain(systems, frequency):
    """Of the input channel of the first system, less that of any second."""
    s, total = 1j * mpmath.mpf(frequency), 0
    for sign, system in zip((1, -1), systems, strict=False):
        M, D, K, B, C, Cv = (mpmath.matrix(getattr(system, x).tolist()) for x in NAMES[:6])
        total += sign * (C + s * Cv) * (s * s * M + s * D + K) ** -1 * B
    return la.norm(np.array(total.tolist(), complex), 2)


def precise_peak(systems, poles):
    """The highest gain within three half-widths of these poles."""

    def top(pole):
        def loss(offset):
            return -precise_gain(systems, pole.imag + offset * pole.real)

        start = min(np.linspace(-3, 3, 9), key=loss)
        return -scipy.optimize.minimize_scalar(loss, bounds=(start - 0.75, start + 0.75)).fun

    return max(map(top, poles))


def oscillators(frequencies, ratios, B, C, Cv=None, mixed=True):
    """Six modes, with the shapes of `random_system`."""
    T = np.random.default_rng(3).normal(size=(6, 6)) + 3 * np.eye(6) if mixed else np.eye(6)
    diagonals = np.ones(6), 2 * ratios * frequencies, frequencies**2
    square, start = (T.T @ np.diag(each) @ T for each in diagonals), la.solve(T, B)
    return jm.SecondOrderSystem(
        *square, T.T @ B, C @ T, (0 * C if Cv is None else Cv) @ T, start, start
    )


def resonances(seed, change=0.0):
    """Damping ratios of 1e-5, and every number moved so that the response moves by `change`."""
    rng = np.random.default_rng(seed)
    frequencies, (B, C, Cv, moved) = rng.uniform(1, 3, 6), rng.normal(size=(4, 6, 2))
    frequencies[1] = frequencies[0] * (1 + 1e-5)
    frequencies *= 1 + 1e-5 * change * rng.normal(size=6)
    system = oscillators(frequencies, 1e-5, B + change * moved, C.T, Cv.T)
    return system, frequencies * (1j - 1e-5)


@pytest.fixture
def no_guesses(monkeypatch):
    """Only the level sets can find a resonance."""
    monkeypatch.setattr(level_sets, "_first_guesses", lambda poles: np.array([0, 0.123]))


@pytest.mark.parametrize("ratio", [1e-5, 0.3, 0.707, 0.708, 1.0, 50.0])
def test_an_oscillator_has_its_closed_form(ratio):
    # Two alike, so that poles and singular values repeat, and four that nothing drives.
    ports, frequencies = np.eye(6, 2), np.array([2.0, 2, 1, 3, 4, 5])
    expected = 1 / (8 * ratio * np.sqrt(1 - ratio**2)) if ratio**2 < 0.5 else 1 / 4
    positions = jm.hinf_norms(oscillators(frequencies, ratio, ports, ports.T, mixed=False))
    np.testing.assert_allclose([positions.input, positions.velocity], expected, rtol=1e-12)
    velocities = jm.hinf_norms(oscillators(frequencies, ratio, ports, 0 * ports.T, ports.T, False))
    np.testing.assert_allclose(velocities[:2], [1 / (4 * ratio), 4 * expected], rtol=1e-12)


@pytest.mark.parametrize("ratio", [1e-3, 0.1, 5.0])
def test_norms_and_errors_equal_slicots(ratio, no_guesses):
    for seed in range(3):
        system, model = random_system(seed, ratio=ratio), random_system(seed, ratio=1.5 * ratio)
        np.testing.assert_allclose(jm.hinf_norms(system), slicot(system), rtol=1e-9)
        np.testing.assert_allclose(jm.hinf_errors(system, model), slicot(system, model), rtol=1e-9)


@slow
@pytest.mark.parametrize(("name", "formula"), [("building", "pv"), ("iss", "pv"), ("beam", "best")])
def test_public_models_equal_slicots(data, name, formula):
    system = jm.load(data / f"{name}.mat")
    model = jm.reduce(system, jm.Combined(10, formula=formula)).model
    np.testing.assert_allclose(jm.hinf_norms(system), slicot(system), rtol=1e-9)
    np.testing.assert_allclose(jm.hinf_errors(system, model), slicot(system, model), rtol=1e-7)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 6))])
def test_a_tiny_error_between_sharp_resonances(seed, no_guesses):
    (system, poles), (model, _) = resonances(seed), resonances(seed, 1e-7)
    error = jm.hinf_errors(system, model).input
    assert error < 1e-6 * jm.hinf_norms(system).input
    np.testing.assert_allclose(error, precise_peak([system, model], poles), rtol=1e-8)


@pytest.mark.parametrize("winner", range(6))
def test_the_highest_of_nearly_equal_peaks(winner, no_guesses):
    frequencies, ratio = np.arange(1.0, 7), 1e-8  # so sharp that they do not feel each other
    heights, B = 1 + 3e-7 * (np.arange(6) == winner), np.outer(np.ones(6), [1, 0])
    system = oscillators(frequencies, ratio, B, 0 * B.T, B.T * heights * frequencies, False)
    np.testing.assert_allclose(jm.hinf_norms(system).input, heights.max() / (2 * ratio), rtol=1e-10)


@pytest.mark.parametrize("length", [1e-2, 1e-4])
def test_a_beam_whose_plain_solve_has_few_digits(length):
    M, K = (A[2:, 2:] for A in free_beam([1, length, 1]))
    system = changed(SYSTEM, M=M, D=M + 1e-5 * K, K=K, Cv=0 * SYSTEM.Cv)
    poles = np.array(system.poles())
    expected = precise_peak([system], poles[poles.imag > 0][:1])
    np.testing.assert_allclose(jm.hinf_norms(system).input, expected, rtol=1e-9)


@slow
def test_a_norm_that_rounding_blurs_is_right_or_refused():
    """The output is the deflection at the end of a very short first element."""
    refused = 0
    for length in (1e-5, 1e-6, 7e-7, 2e-7, 7e-8, 3e-8):
        M, K = (A[2:, 2:] for A in free_beam([length, *4 * [0.25]]))
        tip, root, none = np.eye(10)[8], np.eye(10)[0], np.zeros(10)
        system = jm.SecondOrderSystem(M, 5 * M + 1e-4 * K, K, tip, root, none, none, none)
        poles = np.array(system.poles())
        try:
            found = jm.hinf_norms(system).input
        except jm.SolverError as error:
            assert "very short elements" in str(error)
            refused += 1
            continue
        np.testing.assert_allclose(found, precise_peak([system], poles[poles.imag > 0][:1]), 1e-6)
    assert 0 < refused < 6


def test_a_sharp_resonance_in_nearly_dependent_coordinates():
    system, poles = resonances(0)
    T = np.eye(6)
    T[:2, :2] = [[1, 1], [1, 1 + 1e-4]]
    M, D, K, B, C, Cv, *_ = matrices(system).values()
    skewed = changed(
        system, M=T.T @ M @ T, D=T.T @ D @ T, K=T.T @ K @ T, B=T.T @ B, C=C @ T, Cv=Cv @ T
    )
    np.testing.assert_allclose(jm.hinf_norms(skewed).input, precise_peak([skewed], poles), 1e-9)


@slow
def test_the_cantilever_against_its_modes():
    system = jm.examples.cantilever(50)
    M, K, B = (matrices(system)[name] for name in "MKB")
    inverse_squares, modes = la.eigh(M, K)
    weights = (modes.T @ B)[:, 0] ** 2

    def loss(w):
        return -abs(np.sum(weights / ((1j * w - w * w) * inverse_squares + 1 + 1e-5j * w)))

    lowest = inverse_squares[-1] ** -0.5
    expected = -scipy.optimize.minimize_scalar(loss, bounds=(lowest - 1, lowest + 1)).fun
    np.testing.assert_allclose(jm.hinf_norms(system).input, expected, rtol=1e-7)


def test_units_change_nothing():
    rows, columns = 10 ** np.random.default_rng(0).uniform(-6, 6, (2, 6, 1))
    M, D, K, B, C, Cv, X0, V0 = matrices(SYSTEM).values()
    square = (rows * A * columns.T for A in (1e-8 * M, 1e-4 * D, K))  # in another unit of time
    ports = rows * B, 1e9 * C * columns.T, 1e5 * Cv * columns.T, X0 / columns, V0 / columns
    expected = np.array(jm.hinf_norms(SYSTEM)) * [1e9, 1e5, 1e1]
    np.testing.assert_allclose(
        jm.hinf_norms(jm.SecondOrderSystem(*square, *ports)), expected, 1e-11
    )


@slow
def test_penalties_give_the_clamped_answer():
    np.testing.assert_allclose(jm.hinf_norms(penalised(1e30)), slicot(without_supports()), 1e-8)
    other = without_supports("mass")
    errors = jm.hinf_errors(penalised(1e30), penalised(1e24, "mass"))
    np.testing.assert_allclose(errors, slicot(without_supports(), other), 1e-8)


def test_what_is_zero_is_rounding_at_most():
    assert (
        np.array(jm.hinf_errors(SYSTEM, SYSTEM)) < 1e-12 * np.array(jm.hinf_norms(SYSTEM))
    ).all()
    frequencies, ports = np.arange(1.0, 7), np.eye(6)
    for mixed in (False, True):
        unseen = oscillators(frequencies, 0.1, ports[:, :2], ports[2:4], mixed=mixed)
        assert max(jm.hinf_norms(unseen)) < 1e-13
    assert not any(jm.hinf_norms(changed(SYSTEM, C=0 * SYSTEM.C, Cv=0 * SYSTEM.C)))


@slow
@pytest.mark.parametrize("solver", DENSE_SOLVERS, ids=solver_name)
def test_every_solver_and_float32(solver):
    system = random_system(1, modal=True)
    np.testing.assert_allclose(jm.hinf_norms(system, solver=solver), slicot(system), rtol=1e-10)
    single = jax.tree.map(lambda leaf: leaf.astype("float32"), system)
    norms = jm.hinf_norms(single, solver=solver)
    assert norms.input.dtype == np.float32
    np.testing.assert_allclose(norms, slicot(system), rtol=1e-5)


@slow
def test_split_models_and_missing_channels():
    norms, split = slicot(SYSTEM), jm.reduce(SYSTEM, jm.Split((3, 0, 2), formula="best")).model
    errors = jm.hinf_errors(SYSTEM, split)
    lone = changed(SYSTEM, X0=None)
    np.testing.assert_allclose(errors, slicot(lone, split) + [0, norms[1], 0], rtol=1e-9)
    np.testing.assert_allclose(jm.hinf_norms(split), slicot(split.merged()), rtol=1e-9)
    np.testing.assert_allclose(jm.hinf_errors(SYSTEM, split.position), norms, rtol=1e-9)
    np.testing.assert_allclose(jm.hinf_errors(SYSTEM, lone).position, norms[1], rtol=1e-9)
    assert jm.hinf_norms(split.position) == (0, 0, 0) and jm.hinf_norms(lone).position == 0
    broken = jm.SplitSystem(MODEL, changed(MODEL, D=-MODEL.D), MODEL)
    expected = slicot(SYSTEM, MODEL) + [0, np.inf, 0]
    np.testing.assert_allclose(jm.hinf_errors(SYSTEM, broken, throw=False), expected, rtol=1e-9)


@slow
def test_the_sparse_route_measures_the_true_model():
    system, solver = jm.examples.chain(150), jm.Krylov(tol=1e-3)
    model = jm.examples.chain(6)
    np.testing.assert_allclose(jm.hinf_norms(system, solver=solver), slicot(system), rtol=1e-9)
    errors = jm.hinf_errors(system, model, solver=solver)
    np.testing.assert_allclose(errors, slicot(system, model), rtol=1e-9)
    # Against its own compression, the search sees no difference at all.
    compressed = jm.compress(system, solver).system
    assert compressed.order < system.order
    assert (
        np.array(jm.hinf_errors(system, compressed, solver=solver)) >= slicot(system, compressed)
    ).all()

    def norm(scale, solver):
        D = scale * system.D
        return jm.hinf_norms(eqx.tree_at(lambda x: x.D, system, D), solver=solver).position

    ahead, behind = (
        slicot(changed(system, D=x * matrices(system)["D"]))[1] for x in (1.0001, 0.9999)
    )
    np.testing.assert_allclose(jax.grad(norm)(1.0, solver), (ahead - behind) / 2e-4, rtol=1e-6)


def test_failures():
    unstable = changed(SYSTEM, D=-SYSTEM.D)
    with pytest.raises(jm.UnstableError, match="The system"):
        jm.hinf_norms(unstable)
    for function in (jm.hinf_errors, lambda *both, **kw: jm.l2_bound(*both, 1.0, **kw)):
        with pytest.raises(jm.UnstableError, match="The model"):
            function(SYSTEM, unstable)
        assert np.isposinf(function(SYSTEM, unstable, throw=False)).all()
    with pytest.raises(jm.UnstableError, match="The model"):
        jm.steady_error(SYSTEM, unstable, 1.0, 0.5)
    assert jm.steady_error(unstable, SYSTEM, 0.0, 0.5, throw=False) == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.hinf_errors(SYSTEM, None), "Expected a SecondOrderSystem"),
        (lambda: jm.l2_bound(SYSTEM, None, 1.0), "Expected a SecondOrderSystem"),
        (lambda: jm.l2_bound(SYSTEM, MODEL, -1.0), "u_l2 must be one number"),
        (lambda: jm.l2_bound(SYSTEM, MODEL, None), "give u_l2"),
        (lambda: jm.l2_bound(SYSTEM, MODEL, 1.0, [1.0]), "each column of X0"),
        (lambda: jm.steady_error(SYSTEM, MODEL, [1, 2, 3]), "one for each input"),
        (lambda: jm.steady_error(SYSTEM, MODEL, np.nan), "NaN"),
        (lambda: jm.steady_error(SYSTEM, MODEL, 1, -1), "from 0 to"),
        (lambda: jm.steady_error(SYSTEM, MODEL, 1, 1e200), "from 0 to"),
        (lambda: jm.steady_error(SYSTEM, MODEL, 1, [1, 2]), "jax.vmap"),
        (lambda: jm.steady_error(changed(SYSTEM, B=None), MODEL), "no input"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(jm.ArgumentError, match=message):
        call()


def test_l2_bound_adds_the_three_errors():
    errors = [slicot(SYSTEM, MODEL)[0], *scipy_errors(SYSTEM, MODEL)[1:]]
    found = jm.l2_bound(SYSTEM, MODEL, 0.7, [3, 4], [0, 2])
    np.testing.assert_allclose(found, np.dot(errors, [0.7, 5, 2]), rtol=1e-9)


@slow
@pytest.mark.parametrize("hertz", [0.0, 0.25])
def test_steady_error_is_what_a_simulation_settles_to(hertz):
    amplitudes, ts = np.array([1.0, -2.0]), np.linspace(0, 400, 100001)
    u = np.outer(np.cos(2 * np.pi * hertz * ts), amplitudes)
    full, reduced = (
        scipy.signal.lsim((A, starts[0], C, np.zeros((2, 2))), u, ts)[1]
        for A, starts, C in map(state_space, (SYSTEM, MODEL))
    )
    reached = la.norm(full - reduced, axis=1)[-1000:].max()
    found = jm.steady_error(SYSTEM, MODEL, amplitudes, hertz)
    # lsim joins the samples by straight lines. No damping changes the static response.
    np.testing.assert_allclose(found, reached, rtol=1e-4, atol=1e-9)
    stiffer = changed(MODEL, K=1.1 * MODEL.K)
    a, b = (np.array(jm.transfer_function(x, 2j * np.pi * hertz)) for x in (SYSTEM, stiffer))
    np.testing.assert_allclose(jm.steady_error(SYSTEM, stiffer, -3, hertz), 3 * la.norm(a - b, 2))


@slow
def test_steady_error_at_the_worst_frequency():
    np.testing.assert_allclose(
        jm.steady_error(SYSTEM, MODEL, 3), 3 * slicot(SYSTEM, MODEL)[0], 1e-9
    )
    along = (changed(x, B=x.B @ np.array([1.0, -2.0])) for x in (SYSTEM, MODEL))
    np.testing.assert_allclose(jm.steady_error(SYSTEM, MODEL, [1, -2]), slicot(*along)[0], 1e-9)


def assert_slope_matches_differences(function, point, rtol=1e-6):
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), point)
    ahead, behind = (
        function(jax.tree.map(lambda x, d, step=step: x + step * d, point, direction))
        for step in (1e-6, -1e-6)
    )
    slopes = jax.tree.map(np.vdot, jax.grad(function)(point), direction)
    np.testing.assert_allclose(sum(jax.tree.leaves(slopes)), (ahead - behind) / 2e-6, rtol=rtol)


def test_steady_error_is_the_longest_axis_of_an_ellipse():
    a, b = (np.array(jm.transfer_function(x, 0.5j * np.pi)) for x in (SYSTEM, MODEL))
    outputs = np.outer((a - b) @ [1, -2], np.exp(1j * np.linspace(0, np.pi, 100001))).real
    found = jm.steady_error(SYSTEM, MODEL, [1, -2], 0.25)
    np.testing.assert_allclose(found, la.norm(outputs, axis=0).max(), rtol=1e-9)


@slow
def test_gradients_by_every_matrix():
    assert_slope_matches_differences(lambda both: sum(jm.hinf_errors(*both)), (SYSTEM, MODEL))


@slow
def test_gradients_of_the_bounds():
    for function, sizes in (
        (jm.l2_bound, (0.5, np.ones(2), np.ones(2))),
        (jm.steady_error, (np.array([1.0, -2.0]), 0.25)),
        (jm.steady_error, (np.array([1.0, -2.0]),)),
        (jm.steady_error, (2.0, 0.25)),
    ):
        assert_slope_matches_differences(lambda x, f=function: f(*x), (SYSTEM, MODEL, *sizes))


def test_the_gradient_at_a_sharp_resonance():
    # The peak is 1/(d sqrt(k - d²/4)). Off the top by a millionth of its width, this is 10% wrong.
    ports = np.eye(6, 2) * [1, 0]
    system = oscillators(np.arange(2.0, 8), 1e-5, ports, ports.T, mixed=False)
    slope, (d, k) = jax.grad(lambda x: jm.hinf_norms(x).input)(system), (4e-5, 4.0)
    np.testing.assert_allclose(slope.K[0, 0], -0.5 / d * (k - d * d / 4) ** -1.5, rtol=1e-5)


@slow
@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_a_second_derivative_is_refused(outer):
    def norm(scale):
        return jm.hinf_norms(eqx.tree_at(lambda x: x.D, SYSTEM, scale * SYSTEM.D)).input

    for function in (norm, jax.jit(norm)):
        with pytest.raises(jm.ArgumentError, match="first derivatives only"):
            outer(jax.grad(function))(1.0)


@slow
def test_bad_members_of_a_batch_spoil_nothing():
    members = [
        SYSTEM,
        changed(SYSTEM, D=-SYSTEM.D),
        changed(SYSTEM, M=0 * SYSTEM.M),
        *(
            eqx.tree_at(lambda x, k=k: getattr(x, k), SYSTEM, replace_fn=lambda x: x * np.nan)
            for k in "KB"
        ),
        changed(SYSTEM, K=2 * SYSTEM.K),
    ]

    def total(system, model, amplitudes):
        steady = jm.steady_error(system, model, amplitudes, 0.25, throw=False)
        return sum(jm.hinf_errors(system, model, throw=False)) + steady

    both, others = jax.value_and_grad(total, (0, 1, 2)), (MODEL, jnp.array([1.0, 2.0]))
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
    values, slopes = jax.jit(jax.vmap(both, (0, None, None)))(batch, *others)
    assert np.isposinf(values[1:-1]).all()
    assert not any(leaf[1:-1].any() for leaf in jax.tree.leaves(slopes))
    for index in (0, -1):
        alone = jax.tree.leaves(both(members[index], *others))
        for batched, expected in zip(jax.tree.leaves((values, slopes)), alone, strict=True):
            np.testing.assert_allclose(batched[index], expected, rtol=1e-8, atol=1e-10)
