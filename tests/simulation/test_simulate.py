import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp

import jaxmor as jm
from benchmarks import simulation_rows
from jaxmor._sparse import host_pencil as sparse_solve

from .. import reference
from ..responses import (
    central_difference,
    cuda_text,
    exact,
    first_order,
    largest_array,
    matrices,
    random_system,
    rescaled,
)

slow = pytest.mark.slow
FORCE, Z0, W0 = np.array([[1.0, -0.5], [0.3, 1.0], [-1.0, 0.4]])
TS = np.linspace(0, 10, 41)
GRIDS = {
    "uniform": TS,
    "coarse": 20 * TS,
    "random": np.sort(np.random.default_rng(0).uniform(-3, 30, len(TS))),
    "logarithmic": np.geomspace(1e-9, 30, len(TS)),
}
SMALL, LARGE = random_system(), random_system(sparse=True, n=130)
ROUTES = pytest.mark.parametrize("system", [SMALL, LARGE], ids=["exponential", "radau"])
SLOW_RADAU = pytest.mark.parametrize(
    "system", [SMALL, pytest.param(LARGE, marks=slow)], ids=["exponential", "radau"]
)


def run(system, ts=TS, force=FORCE, z0=Z0, w0=W0, frequency=3.0, on=-np.inf, off=np.inf):
    """One form of call, so that most tests share one compilation for each route."""

    def u(t):
        return force * jnp.cos(frequency * t) * ((t >= on) & (t < off))

    return jm.simulate(system, ts, u, z0, w0, states=True, max_steps=4096)


def assert_close(ys, expected, tolerance=1e-8):
    assert ys.shape == expected.shape
    assert np.abs(ys - expected).max() <= tolerance * np.abs(expected).max()


def with_matrices(system, **changes):
    store = sp.csr_array if system.order > 128 else np.asarray
    given = dict(zip(("M", "D", "K", "B", "C", "Cv", "X0", "V0"), matrices(system), strict=True))
    return jm.SecondOrderSystem(
        **{k: store(v) if k in "MDK" else v for k, v in (given | changes).items()}
    )


@ROUTES
@pytest.mark.parametrize("grid", GRIDS)
def test_is_exact_on_any_grid(system, grid):
    ts = GRIDS[grid]
    ys, xs, vs = run(system, ts)
    assert_close(ys, exact(system, ts, FORCE, 3j, Z0, W0))
    assert_close(xs @ system.C.T + vs @ system.Cv.T, ys, 1e-12)
    assert_close(xs[0], system.X0 @ Z0, 1e-14)


@ROUTES
@pytest.mark.parametrize("unit", [1e-7, 1e5])
def test_does_not_depend_on_units(system, unit):
    ys = run(rescaled(system, time=unit), unit * TS, frequency=3 / unit).outputs
    assert_close(ys, exact(system, TS, FORCE, 3j, Z0, W0))


@ROUTES
def test_the_channels_sum_to_the_response(system):
    channels = [run(system, TS, *(np.eye(3)[i, :, None] * [FORCE, Z0, W0])) for i in range(3)]
    assert_close(sum(channel.outputs for channel in channels), run(system).outputs)
    np.testing.assert_array_equal(run(system, TS, 0 * FORCE, 0 * Z0, 0 * W0).outputs, 0)


@ROUTES
@pytest.mark.parametrize(("on", "off"), [(0.0, 2.5), (1.2345, 7.7), (6.03, 6.06)])
def test_follows_a_pulse_between_the_times(system, on, off):
    def step_response(start):
        return exact(system, np.append(start, np.maximum(TS, start)), FORCE)[1:]

    ys = run(system, z0=0 * Z0, w0=0 * W0, frequency=0.0, on=on, off=off).outputs
    assert_close(ys, step_response(on) - step_response(off), 1e-7)


@ROUTES
def test_follows_an_input_that_the_times_alias(system):
    frequency = 8 * np.pi / TS[1]
    ys = run(system, z0=0 * Z0, w0=0 * W0, frequency=frequency).outputs
    assert_close(ys, exact(system, TS, FORCE, 1j * frequency))


@ROUTES
def test_keeps_a_faint_fast_undamped_vibration(system):
    _, D, K, _, _, _, X0, _ = matrices(system)
    K[0, 0], X0[0] = 1e4, 1e-4
    ringing = with_matrices(system, D=1e-5 * D, K=(K + K.T) / 2, X0=X0)
    assert_close(run(ringing).outputs, exact(ringing, TS, FORCE, 3j, Z0, W0), 1e-7)


@ROUTES
def test_times_that_rounding_cannot_tell_apart(system):
    ts = GRIDS["random"].copy()
    ts[[1, -2]] = np.nextafter(ts[0], np.inf), np.nextafter(ts[-1], 0)
    assert_close(run(system, ts).outputs, exact(system, ts, FORCE, 3j, Z0, W0))


def test_frequencies_over_eight_decades():
    w, ts = np.geomspace(1e-2, 1e6, 5), GRIDS["random"][:, None] - GRIDS["random"][0]
    modes = with_matrices(SMALL, M=np.eye(5), D=np.diag(2e-9 * w), K=np.diag(w**2))
    xs = run(modes, ts[:, 0], force=0 * FORCE, w0=0 * W0).positions
    assert_close(xs, (SMALL.X0 @ Z0) * np.exp(-1e-9 * w * ts) * np.cos(w * ts), 1e-7)


@SLOW_RADAU
def test_samples_are_joined_by_straight_lines(system):
    A, (B, _, _), C = first_order(system)
    fine, rng = np.linspace(0, 10, 401), np.random.default_rng(0)
    uneven = np.sort([0, 400, *rng.choice(np.arange(1, 400), len(TS) - 2, replace=False)])
    for picked in (np.arange(0, 401, 10), uneven):
        samples = rng.normal(size=(len(TS), 2))
        joined = np.stack([np.interp(fine, fine[picked], u) for u in samples.T], axis=1)
        expected = scipy.signal.lsim((A, B, C, np.zeros((2, 2))), joined, fine)[1][picked]
        assert_close(jm.simulate(system, fine[picked], samples), expected, 1e-7)


def test_a_split_model_with_an_empty_part():
    none = np.zeros((0, 0))
    empty = jm.SecondOrderSystem(none, none, none, C=np.zeros((2, 0)), V0=np.zeros((0, 2)))
    first, second = random_system(1, n=2), random_system(2, n=3)
    expected = exact(first, TS, FORCE, 3j) + exact(second, TS, z0=Z0)
    assert_close(run(jm.SplitSystem(first, second, empty)).outputs, expected)
    np.testing.assert_array_equal(jm.simulate(empty, TS, w0=W0), np.zeros((len(TS), 2)))


def test_new_values_and_new_lambdas_compile_nothing(caplog):
    run(SMALL)
    other = random_system(seed=3)
    with jax.log_compiles():
        ys = run(other, 2 * TS, 2 * FORCE, W0, Z0, frequency=0.7).outputs
    assert "Compiling" not in caplog.text
    assert_close(ys, exact(other, 2 * TS, 2 * FORCE, 0.7j, W0, Z0))


def test_each_step_size_is_factorised_once(monkeypatch):
    made, original = [], sparse_solve._factorise_all

    def counted(n, weights, entries):
        made.append(weights.tobytes())
        return original(n, weights, entries)

    monkeypatch.setattr(sparse_solve, "_factorise_all", counted)
    monkeypatch.setattr(sparse_solve, "_cache", type(sparse_solve._cache)())
    run(LARGE, GRIDS["coarse"])
    assert len(made) == len(set(made)) < 10
    assert not sparse_solve._cache


def test_a_large_sparse_model_has_no_square_array():
    system = jm.examples.membrane(100)
    size = largest_array(lambda s: jm.simulate(s, TS, jnp.sin, 1.0, 1.0), system)
    assert size < 100 * system.order


@slow
@pytest.mark.parametrize("case", [simulation_rows.chain_case, simulation_rows.cantilever_case])
def test_the_examples_against_their_closed_form(case):
    case = case(200)
    assert_close(simulation_rows.run_jaxmor(case), simulation_rows.exact_output(case), 2e-7)


@slow
@ROUTES
def test_float32(system):
    single = random_system(sparse=system is LARGE, dtype=np.float32, n=system.order)
    for ts in (TS, GRIDS["random"]):
        ys = run(single, ts).outputs
        assert ys.dtype == np.float32
        assert_close(ys, exact(system, ts, FORCE, 3j, Z0, W0), 1e-4)
    for roundings in (30, 60, 90):  # a jump so near the end that diffrax would set the steps
        ys = run(single, off=TS[-1] * (1 - roundings * 2.0**-23)).outputs
        assert_close(ys, exact(system, TS, FORCE, 3j, Z0, W0), 1e-3)


@pytest.mark.parametrize(
    ("system", "options"),
    [
        pytest.param(SMALL, {"solver": diffrax.Heun(), "dt0": 2e-4}, id="constant"),
        pytest.param(SMALL, {"solver": diffrax.Kvaerno5()}, id="implicit", marks=slow),
        pytest.param(
            LARGE, {"stepsize_controller": diffrax.PIDController(1e-8, 1e-8)}, id="pid", marks=slow
        ),
    ],
)
def test_takes_diffrax_solvers_and_controllers(system, options):
    ys = jm.simulate(system, TS, lambda t: FORCE * jnp.cos(3 * t), Z0, W0, **options)
    assert_close(ys, exact(system, TS, FORCE, 3j, Z0, W0), 1e-6)


def energy(system, force, z0, w0):
    ys = jm.simulate(
        system, TS[:17], lambda t: force * jnp.cos(force[0] * t), z0, w0, max_steps=256
    )
    return jnp.sum(ys**2)


@slow
@ROUTES
def test_derivatives_with_respect_to_everything(system):
    expected, forward, reverse = central_difference(energy, (system, FORCE, Z0, W0))
    np.testing.assert_allclose([forward, reverse], expected, rtol=1e-6)


@slow
def test_the_derivative_is_resolved_where_the_solution_is_zero():
    def response(z0):
        return jm.simulate(LARGE, 4 * TS, z0=z0)

    slopes = jax.jit(jax.vmap(lambda z0: jax.jvp(response, (z0,), (Z0,))[1]))(np.zeros((2, 2)))
    assert_close(slopes[1], exact(LARGE, 4 * TS, z0=Z0), 1e-7)


@slow
def test_a_failed_member_of_a_batch_spares_the_others():
    def response(system):
        return jm.simulate(system, 100 * TS, z0=Z0, throw=False)

    members = [SMALL, with_matrices(SMALL, K=-SMALL.K), with_matrices(SMALL, M=1e-6 * SMALL.M)]
    ys = jax.jit(jax.vmap(response))(jax.tree.map(lambda *leaves: np.stack(leaves), *members))
    assert np.isnan(ys[1]).all()
    for index in (0, 2):
        assert_close(ys[index], exact(members[index], 100 * TS, z0=Z0))


@slow
def test_gradients_in_a_batch_whose_members_take_different_steps():
    def total(scale, frequency):
        def u(t):
            return scale * FORCE * jnp.cos(frequency * t) * jnp.sqrt(11 - t)

        return jm.simulate(SMALL, TS[:17], u, max_steps=4096).sum()

    batched = jax.jit(jax.vmap(jax.value_and_grad(total), (None, 0)))
    values, slopes = batched(2.0, jnp.array([1.0, 200.0]))
    np.testing.assert_allclose(slopes, values / 2, rtol=1e-10)


@SLOW_RADAU
def test_value_and_gradient_lower_for_cuda(system):
    def both(*point):
        return energy(*point), eqx.filter_grad(lambda point: energy(*point))(point)

    assert "lapack" not in cuda_text(both, system, FORCE, Z0, W0)


@slow
@pytest.mark.parametrize(
    ("name", "size", "end"),
    [("chain", 16, 200), ("triple_chain", 5, 300), ("membrane", 4, 30), ("cantilever", 8, 2)],
)
def test_the_simulated_error_stays_below_the_bound(name, size, end):
    system, ts = with_matrices(getattr(jm.examples, name)(size)), np.linspace(0, end, 4001)
    start = {"z0": [1.0], "w0": [1.0]}
    reduction = jm.reduce(system, jm.Combined(order=4, formula="fv"))
    full, reduced = (
        jm.simulate(model, ts, lambda t: 0.2 * jnp.exp(-t), **start)
        for model in (system, reduction.model)
    )
    bound = reduction.bound(u_norm=0.2, **start)
    assert 0 < jm.l2_error(ts, full, reduced)[-1] < bound


@slow
def test_on_the_building_the_error_converges_to_the_h2_error(data):
    system, ts = reference.building(data), np.linspace(0, 80, 40001)
    reduction = jm.reduce(system, jm.Split(order=10, formula="pv"))
    full, reduced = (jm.simulate(model, ts, z0=1.0) for model in (system, reduction.model))
    error = jm.l2_error(ts, full, reduced)[-1]
    np.testing.assert_allclose(error, reduction.errors.position, rtol=1e-5)
    np.testing.assert_allclose(error, reference.VALUES["building"]["split_errors"][1], rtol=1e-4)


def test_l2_error():
    ts = np.linspace(0, 2, 2001) ** 2
    ys = np.outer(np.exp(-ts), [3, 4])
    expected = 5 * np.sqrt((1 - np.exp(-2 * ts)) / 2)
    np.testing.assert_allclose(jm.l2_error(ts, ys + 1, np.ones_like(ys)), expected, rtol=1e-5)
    np.testing.assert_array_equal(jax.grad(lambda y: jm.l2_error(ts, y, ys)[-1])(ys), 0)
    assert np.isnan(jm.l2_error(ts, np.nan * ys, ys)[-1])
    with pytest.raises(jm.ArgumentError, match="one ts"):
        jm.l2_error(ts, ys, ys[:, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ts": 10.0}, "two or more times"),
        ({"ts": TS[::-1]}, "increase strictly"),
        ({"ts": [0, 1, 1]}, "increase strictly"),
        ({"ts": [0, np.inf]}, "ts has NaN"),
        ({"u": np.ones((2, len(TS)))}, r"samples need shape \(41, 2\)"),
        ({"u": np.full((len(TS), 2), np.nan)}, "u has NaN"),
        ({"u": jnp.sin}, "has 2 input"),
        ({"u": lambda t: FORCE * np.sin(t)}, "jax.numpy"),
        ({"u": lambda t: FORCE * 1j}, "complex"),
        ({"z0": [1.0]}, "2 column.* of X0"),
        ({"w0": [1j, 0]}, "real numbers"),
        ({"system": SMALL.with_initial(V0=None), "w0": W0}, "no V0"),
        ({"system": "chain"}, "Expected a SecondOrderSystem"),
        ({"rtol": 0}, "rtol"),
        ({"max_steps": 0.5}, "max_steps"),
        ({"solver": "Radau"}, "diffrax solver"),
        ({"solver": diffrax.Euler()}, "Pass dt0"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jm.ArgumentError, match=message):
        jm.simulate(**({"system": SMALL, "ts": TS} | arguments))


def test_times_have_no_derivative():
    with pytest.raises(jm.ArgumentError, match="with respect to ts"):
        jax.grad(lambda end: jm.simulate(SMALL, end * TS, z0=Z0).sum())(1.0)


@ROUTES
def test_failures_name_their_cause(system):
    _, _, K, *_ = matrices(system)
    with pytest.raises(jm.ArgumentError, match=r"u\(t\) is NaN"):
        run(system, frequency=np.nan)
    with pytest.raises(jm.SolverError, match="overflowed"):
        run(with_matrices(system, K=-1e4 * K))
    with pytest.raises(jm.SolverError, match="max_steps=4096"):
        run(system, frequency=1e5)


@SLOW_RADAU
def test_a_singular_mass_must_be_known(system):
    M, *_ = matrices(system)
    M[0] = M[1] / 3 + M[2]
    with pytest.raises(Exception, match="M is singular, and simulate must know"):
        jax.block_until_ready(jax.jit(run)(with_matrices(system, M=M)))


def test_failures_are_raised_under_jit():
    compiled = jax.jit(lambda ts, frequency: run(SMALL, ts, frequency=frequency).outputs)
    for ts, frequency, message in [(TS, 1e5, "ran out of steps"), (-TS, 1.0, "increase strictly")]:
        with pytest.raises(Exception, match=message):
            compiled(ts, frequency).block_until_ready()


@slow
def test_traced_times_out_of_order_are_a_result_on_the_diffrax_route():
    def response(ts):
        return jm.simulate(LARGE, ts, z0=Z0, throw=False, return_result=True)

    ys, results = jax.jit(jax.vmap(response))(np.stack([TS, np.roll(TS, 5), np.nan * TS]))
    assert_close(ys[0], exact(LARGE, TS, z0=Z0))
    assert np.isnan(ys[1:]).all()
    np.testing.assert_array_equal(results == jm.RESULTS.invalid_argument, [False, True, True])


def test_a_gradient_alone_reports_a_failure():
    gradient = jax.jit(jax.grad(lambda z0: jm.simulate(SMALL, TS[:3], z0=z0, max_steps=2).sum()))
    with pytest.raises(Exception, match="ran out of steps"):
        gradient(Z0).block_until_ready()
