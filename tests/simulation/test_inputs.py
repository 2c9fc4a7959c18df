import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp

import jaxmor as jm

from ..responses import exact, first_order

slow = pytest.mark.slow
K = 1e4 * (2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1))
MATRICES = np.eye(4), 0.5 * np.eye(4) + 1e-4 * K, K
MASSES = jm.SecondOrderSystem(*MATRICES, np.eye(4)[0], np.eye(4)[3])
PADDED = jm.SecondOrderSystem(
    *(sp.block_diag([A, sp.eye_array(126)], "csr") for A in MATRICES), *np.eye(130)[[0, 3]]
)
TS = np.linspace(0, 10, 101)


def gap(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def switched_on(start, ts=TS, system=MASSES):
    return exact(system, np.append(start, np.maximum(ts, start)), 1.0)[1:]


def mains(sine, square):
    return lambda t: sine * jnp.sin(100 * np.pi * t) + jnp.where((50 * t) % 1 < 0.3, square, 0.0)


def test_a_long_fast_sine():
    ys = jm.simulate(MASSES, 10 * TS, mains(1.0, 0.0))
    assert gap(ys, exact(MASSES, 10 * TS, -1j, 100j * np.pi)) < 1e-7


def test_a_long_square_wave():
    ys = jm.simulate(MASSES, TS, mains(0.0, 1.0))
    expected = sum(switched_on(k / 50) - switched_on((k + 0.3) / 50) for k in range(500))
    assert gap(ys, expected) < 1e-6


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        pytest.param({"solver": diffrax.Tsit5()}, 1e-4, id="solver"),
        pytest.param({"dt0": 0.004}, 1e-3, id="dt0", marks=slow),
        pytest.param(
            {"stepsize_controller": diffrax.PIDController(1e-8, 1e-14)}, 1e-4, id="pid", marks=slow
        ),
    ],
)
def test_diffrax_feels_a_sampled_hammer_blow(options, tolerance):
    ts, u = np.linspace(0, 10, 10001), np.zeros(10001)
    u[2003:2006] = 1
    A, (B, _, _), C = first_order(MASSES)
    expected = scipy.signal.lsim((A, B, C, 0), u, ts)[1]
    assert gap(jm.simulate(MASSES, ts, u, **options)[:, 0], expected) < tolerance


def pulse(on, off):
    return lambda t: jnp.where((t >= on) & (t < off), 1.0, 0.0)


@slow
def test_diffrax_feels_a_narrow_pulse_around_one_of_the_times():
    ys = jm.simulate(MASSES, TS, pulse(1.999, 2.001), solver=diffrax.Tsit5())
    assert gap(ys, switched_on(1.999) - switched_on(2.001)) < 1e-3


def test_fixed_steps_that_pass_over_a_pulse_warn():
    with pytest.warns(jm.JaxmorWarning, match="pass over a part of u that reaches 100%"):
        jm.simulate(MASSES, TS, pulse(1.9999, 2.0001), solver=diffrax.Heun(), dt0=0.0013)


@pytest.mark.parametrize(
    ("system", "options"),
    [
        pytest.param(MASSES, {}, id="exponential"),
        pytest.param(PADDED, {}, id="radau", marks=slow),
    ],
)
def test_a_pulse_between_named_jumps_is_never_missed(system, options):
    on, off = 2.03141, 2.03151
    ys = jm.simulate(system, TS, pulse(on, off), jump_ts=[off, 99.0, on], **options)
    assert gap(ys, switched_on(on) - switched_on(off)) < 1e-5


@pytest.mark.parametrize(
    ("system", "options", "mode", "rate"),
    [
        pytest.param(MASSES, {}, jax.jacfwd, 6000, id="exponential-forward"),
        pytest.param(MASSES, {}, jax.jacrev, 6000, id="exponential-reverse", marks=slow),
        pytest.param(PADDED, {}, jax.jacrev, 900, id="radau", marks=slow),
        pytest.param(
            MASSES, {"solver": diffrax.Tsit5()}, jax.jacrev, 900, id="diffrax", marks=slow
        ),
    ],
)
def test_derivatives_by_a_zero_amplitude_and_by_a_switching_time(system, options, mode, rate):
    # The exponential route takes 256 steps at least, so only a faster sine could slip through.
    ts, max_steps = (TS[:11] / 4, 16**3) if rate < 1000 else (TS / 10, 16**4)

    def last(amplitude, off, height):
        def u(t):
            return amplitude * jnp.sin(rate * t) + jnp.where(t < off, height, 0.0)

        return jm.simulate(system, ts, u, jump_ts=[off, off], max_steps=max_steps, **options)[-1, 0]

    slopes = jax.jit(mode(last, (0, 1)))
    by_amplitude = exact(MASSES, ts, -1j, 1j * rate)[-1, 0]
    struck = MASSES.with_initial(V0=np.eye(4)[0])
    for off, height in ts[-1] * np.array([[0.9031, 0], [0.9031, 1], [0.5, -2]]):
        by_time = height * exact(struck, np.array([off, ts[-1]]), w0=1.0)[-1, 0]
        np.testing.assert_allclose(slopes(0.0, off, height), [by_amplitude, by_time], rtol=1e-5)


@slow
def test_a_switching_time_is_not_moved_a_step_by_rounding():
    ts = np.r_[0, np.sort(np.random.default_rng(0).uniform(0, 40, 40)), 40]

    def weighted(off, k):
        def u(t):
            return jnp.where((t >= 1.1) & (t < off), jnp.sin(700 * t), 0)

        system = jm.SecondOrderSystem(np.eye(1), 0.05 * np.eye(1), k * jnp.eye(1), [1.0], [1.0])
        return jm.simulate(system, ts, u, jump_ts=[1.1, off])[:, 0] @ np.cos(ts)

    slope, omega = jax.jit(jax.grad(weighted)), (1e4 - 0.025**2) ** 0.5
    for off in (39.1, 39.0, 30.1):
        since = np.maximum(ts - off, 0)
        kicked = np.sin(700 * off) * np.exp(-0.025 * since) * np.sin(omega * since) / omega
        np.testing.assert_allclose(slope(off, 1e4), kicked @ np.cos(ts), rtol=1e-7)


@slow
@pytest.mark.parametrize(
    ("system", "options"),
    [(PADDED, {}), (MASSES, {"solver": diffrax.Tsit5()})],
    ids=["radau", "diffrax"],
)
def test_the_time_of_a_small_jump_has_its_derivative(system, options):
    ts, off, height = TS / 10, 0.583, 1e-6

    def output(off):
        def u(t):
            return 1 + jnp.where(t < off, height, 0)

        return jm.simulate(system, ts, u, jump_ts=[off], rtol=1e-5, **options)

    struck = MASSES.with_initial(V0=np.eye(4)[0])
    expected = height * exact(struck, np.append(off, np.maximum(ts, off)), w0=1.0)[1:]
    assert gap(jax.jacfwd(output)(off), expected) < 1e-3


@slow
def test_jumps_a_few_roundings_apart_have_the_derivative_of_their_sum():
    def last(off, gap):
        def u(t):
            return jnp.where(t < off, 1.0, 0) + jnp.where(t >= off + gap, 2.0, 0)

        return jm.simulate(MASSES, TS, u, jump_ts=[off, off + gap])[-1, 0]

    slope, struck = jax.jit(jax.grad(last)), MASSES.with_initial(V0=np.eye(4)[0])
    found = [slope(3.3, count * np.spacing(3.3)) for count in range(40)]
    expected = -exact(struck, np.array([3.3, TS[-1]]), w0=1.0)[-1, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@slow
def test_a_switching_time_has_no_second_derivative():
    def last(off):
        return jm.simulate(MASSES, TS, pulse(0.0, off), jump_ts=off, max_steps=16)[-1, 0]

    with pytest.raises(jm.ArgumentError, match="no second derivative"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(last)), 1.0)


@pytest.mark.parametrize(
    ("u", "jump_ts", "message"),
    [(TS, [1.0], "function u"), (jnp.sin, [[1.0]], "vector"), (jnp.sin, [np.nan], "NaN")],
)
def test_bad_jump_times(u, jump_ts, message):
    with pytest.raises(jm.ArgumentError, match=message):
        jm.simulate(MASSES, TS, u, jump_ts=jump_ts)


@pytest.mark.slow
def test_a_second_derivative_at_an_amplitude_of_zero():
    ts = np.array([0.0, 10.0])

    def last(amplitude):
        return jm.simulate(MASSES, ts, lambda t: amplitude**2 * jnp.sin(1000 * t))[-1, 0]

    expected = 2 * exact(MASSES, ts, -1j, 1000j)[-1, 0]
    np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(last))(0.0), expected, rtol=1e-5)


def blows(starts, width=1e-4):
    """Half sines of unit area."""

    def u(t):
        phases = (t - jnp.asarray(starts)) / width
        inside = (phases > 0) & (phases < 1)
        return jnp.sum(jnp.where(inside, jnp.sin(np.pi * phases), 0)) * np.pi / (2 * width)

    return u


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (MASSES, {}),
        pytest.param(PADDED, {}, marks=slow),
        pytest.param(MASSES, {"solver": diffrax.Dopri8()}, marks=slow),
    ],
    ids=["exponential", "Radau", "diffrax"],
)
def test_pulses_of_a_hundred_thousandth_of_the_run_are_found(system, options):
    def sine_from(start):
        ts = np.append(start, np.maximum(TS, start))
        return exact(MASSES, ts - start, -1j * np.pi / 2e-4, 1j * np.pi / 1e-4)[1:]

    for first in np.random.default_rng(0).uniform(0, 9, 3):
        starts = [first, first + 2.3e-3]  # a hammer's double hit, within one step
        expected = sum(sine_from(start) + sine_from(start + 1e-4) for start in starts)
        assert gap(jm.simulate(system, TS, blows(starts), **options), expected) < 1e-5
