import decimal
import re

import diffrax
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._simulation.difference import integrated_error

slow = pytest.mark.slow
TS = np.linspace(0, 0.5, 51)
EVEN, SHORT = [0.5] * 4, [0.7, 0.7, 1e-4, 0.6]


def beam(lengths):
    """M and K of a free steel beam."""
    M, K = np.zeros((2, 2 * len(lengths) + 2, 2 * len(lengths) + 2))
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    for index, h in enumerate(lengths):
        block, units = (slice(2 * index, 2 * index + 4),) * 2, np.outer(*[[1, h, 1, h]] * 2)
        M[block] += 7.85 * h / 420 * units * mass
        K[block] += 42e3 / h**3 * units * stiffness
    return M, K


def supported(lengths, penalty):
    M, K = beam(lengths)
    K[[0, 1], [0, 1]] += penalty
    return M, K


def precise(M, D, K, force):
    """x and x' under a step, by the exponential of these very numbers in 80 digits."""
    with decimal.localcontext(prec=80):
        exactly, n = np.vectorize(decimal.Decimal, otypes=[object]), len(M)
        rows = exactly(np.column_stack([M, -K, -D, force]).astype(float))
        for i in range(n):
            rows[i] /= rows[i, i]
            rows[np.arange(n) != i] -= np.outer(np.delete(rows[:, i], i), rows[i])
        eye = exactly(np.eye(2 * n + 1))
        A = np.vstack([eye[n : 2 * n], rows[:, n:], 0 * eye[:1]]) * decimal.Decimal(TS[1])
        squarings = int(abs(A).sum()).bit_length() + 30
        A /= 2**squarings
        step = eye + A @ (eye + A @ (eye + A @ (eye + A / 4) / 3) / 2)
        for _ in range(squarings):
            step = step @ step
        states = [eye[-1]]
        for _ in TS[1:]:
            states.append(step @ states[-1])
    return np.split(np.array(states, float)[:, :-1], 2, axis=1)


def stepped(M, D, K, force=None, padding=0, **options):
    """The response to a step at the tip. Idle oscillators make it large; a 1 would be a support."""
    tip = np.eye(len(M) + padding, dtype=M.dtype)[len(M) - 2]
    force = tip if force is None else np.pad(force, (0, padding))
    if padding:
        M, D, K = (sp.block_diag([A, 2 * sp.eye_array(padding)], "csr") for A in (M, D, K))
    system = jm.SecondOrderSystem(M, D, K, force, tip)
    return jm.simulate(system, TS, lambda t: 1.0, states=True, **options)


def gap(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def stated_size(caught):
    return float(re.search(r"about (\S+) of the peak", str(caught[0].message))[1])


@pytest.mark.parametrize(
    ("penalty", "alpha", "beta"),
    [(1e9, 0.5, 1e-5), (1e9, 0, 1e-7), (0, 0.5, 1e-5), (1e9, -3, 1e-5)],
    ids=["damped", "ringing", "free", "unstable"],
)
def test_a_beam_with_one_short_element(penalty, alpha, beta):
    M, K = supported(SHORT, penalty)
    ys, xs, vs = stepped(M, alpha * M + beta * K, K)
    positions, velocities = precise(M, alpha * M + beta * K, K, np.eye(10)[-2])
    assert gap(ys[:, 0], positions[:, -2]) < 1e-9
    assert gap(xs, positions) < 1e-9 and gap(vs, velocities) < 1e-8


def test_a_stiff_undamped_beam_in_any_units():
    M, K = supported([0.7, 0.7, 1e-2, 0.6], 1e9)
    rows, columns = 2.0 ** np.random.default_rng(0).integers(-20, 20, (2, 10))
    scaled = (rows[:, None] * A * columns for A in (M, 0 * M, K))
    xs = stepped(*scaled, rows * np.eye(10)[-2]).positions * columns
    assert gap(xs, precise(M, 0 * M, K, np.eye(10)[-2])[0]) < 1e-8


def test_a_beam_in_float32():
    M, K = (A[2:, 2:].astype(np.float32) for A in beam([0.21] * 10))
    D = M / 2 + K / 2**16
    step = scipy.linalg.expm(
        TS[1]
        * np.block(
            [
                [np.zeros((20, 20)), np.eye(20), np.zeros((20, 1))],
                [np.linalg.solve(M.astype(float), np.c_[-K, -D, np.eye(20)[-2]])],
                [np.zeros((1, 41))],
            ]
        )
    )
    expected = [np.linalg.matrix_power(step, k)[18, -1] for k in range(len(TS))]
    ys = stepped(M, D, K).outputs
    assert ys.dtype == np.float32 and gap(ys[:, 0], np.array(expected)) < 1e-4


@pytest.mark.parametrize(
    ("beta", "options"),
    [
        pytest.param(1e-5, {}, id="rayleigh"),
        pytest.param(0, {}, id="mass"),
        pytest.param(1e-5, {"padding": 120}, id="radau", marks=slow),
    ],
)
def test_every_penalty_gives_the_clamped_answer(beta, options):
    M, K = (A[2:, 2:] for A in beam(EVEN))
    expected = precise(M, M + beta * K, K, np.eye(8)[-2])[0][:, -2]
    for penalty in 10.0 ** np.arange(12, 37, 2):
        M, K = supported(EVEN, penalty)
        ys = stepped(M, M + beta * K, K, **options).outputs
        # The smallest are springs that give noticeably.
        sprung = penalty < 1e16
        right = precise(M, M + beta * K, K, np.eye(10)[-2])[0][:, -2] if sprung else expected
        assert gap(ys[:, 0], right) < 1e-7


@slow
def test_a_penalty_with_an_explicit_solver():
    M, K = supported(EVEN, 1e30)
    ys = stepped(M, M, K, solver=diffrax.Tsit5()).outputs
    assert gap(ys[:, 0], precise(M[2:, 2:], M[2:, 2:], K[2:, 2:], np.eye(8)[-2])[0][:, -2]) < 1e-6


def test_base_motion_through_a_penalty_warns_with_the_size():
    M, K = supported(EVEN, 1e18)
    model = M, M + 1e-5 * K, K, 1e18 * np.eye(10)[0]
    with pytest.warns(jm.JaxmorWarning, match="Rounding limits") as caught:
        _, xs, vs = stepped(*model)
    error = max(map(gap, (xs, vs), precise(*model)))
    assert error / 30 < stated_size(caught) < 30 * error


@slow
def test_radau_warns_with_the_size_also_under_jit():
    M, K = supported([0.7, 0.7, 5e-4, 0.6], 1e9)
    with pytest.warns(jm.JaxmorWarning, match="Rounding limits") as caught:
        _, xs, vs = jax.block_until_ready(
            jax.jit(lambda: stepped(M, M + 1e-5 * K, K, padding=120))()
        )
    error = max(map(gap, (xs[:, :10], vs[:, :10]), precise(M, M + 1e-5 * K, K, np.eye(10)[-2])))
    assert error / 30 < stated_size(caught) < 30 * error


@slow
def test_the_integrated_error_of_a_stiff_beam_is_its_h2_error():
    (M, K), tip = supported(SHORT, 1e9), np.eye(10)[-2]
    system = jm.SecondOrderSystem(M, M + 1e-4 * K, K, tip, tip, X0=np.linalg.solve(K, tip))
    reduction = jm.reduce(system, jm.Combined(order=4, formula="fv"))
    error = integrated_error(system, reduction.model, [0, 1000], None, 1.0, None, None)
    np.testing.assert_allclose(error[-1], reduction.errors.position, rtol=1e-4)
