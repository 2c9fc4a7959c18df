"""Even times and a smooth input, which a small model takes in whole cells."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxmor as jm

from ..responses import exact, matrices, random_system
from .test_simulate import FORCE, SMALL, TS, W0, Z0, assert_close


def u(t):
    return FORCE * jnp.cos(3.0 * t)


@pytest.mark.parametrize("times", [2, 1025])
def test_is_exact_for_any_number_of_times(times):
    ts = np.linspace(-2, 8, times)
    assert_close(jm.simulate(SMALL, ts, u, Z0, W0), exact(SMALL, ts, FORCE, 3j, Z0, W0), 1e-11)


def test_many_times_and_no_input():
    ts = np.linspace(0, 10, 5001)
    system = jm.SecondOrderSystem([[1.0]], [[0.0]], [[4.0]], C=[1], X0=[1])
    np.testing.assert_allclose(jm.simulate(system, ts, z0=1.0)[:, 0], np.cos(2 * ts), atol=1e-11)


def test_a_split_models_parts_add_up():
    parts = [random_system(seed, n=n) for seed, n in enumerate((30, 12, 12))]
    split, drives = jm.SplitSystem(*parts), ({"amplitude": FORCE, "rate": 3j}, {"z0": Z0}, {})
    ys, xs, vs = jm.simulate(split, TS, u, Z0, states=True)
    each = [exact(part, TS, **given) for part, given in zip(parts, drives, strict=True)]
    assert_close(ys, sum(each), 1e-11)
    assert_close(xs @ split.merged().C.T + vs @ split.merged().Cv.T, ys, 1e-12)
    assert_close(xs[0, 30:42], parts[1].X0 @ Z0, 1e-14)
    assert not xs[:, 42:].any()
    assert_close(jm.simulate(split, TS, z0=Z0), each[1], 1e-11)


def test_an_unstable_mode_overflows_only_if_it_is_excited():
    D, K = np.diag([0.2, 0]), np.diag([1.0, -(2000.0**2)])
    system = jm.SecondOrderSystem(np.eye(2), D, K, C=[1, 1], X0=np.eye(2))
    alone = jm.SecondOrderSystem([[1.0]], [[0.2]], [[1.0]], C=[1], X0=[1])
    assert_close(jm.simulate(system, TS, z0=[1, 0]), exact(alone, TS, z0=1.0), 1e-11)
    with pytest.raises(jm.SolverError, match="overflowed"):
        jm.simulate(system, TS, z0=[1, 1e-200])


def test_growth_for_a_while_and_a_fast_decay_cost_no_digits():
    """The first model grows a million times before it decays."""
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    ts, eye = np.linspace(0, 1000, len(TS)), np.eye(2)
    K = turn @ [[1.0, 2.0**20], [0, 2.0]] @ turn.T
    growing = jm.SecondOrderSystem(eye, 0.02 * eye, K, C=[1, 0], X0=eye)
    with mpmath.workdps(50):
        A = mpmath.matrix(np.block([[0 * eye, eye], [-K, -0.02 * eye]]))
        step, start = mpmath.expm(A * ts[1]), mpmath.matrix([1, 2, 0, 0])
        expected = [[float((step**k * start)[0])] for k in range(len(ts))]
    assert_close(jm.simulate(growing, ts, z0=[1, 2]), np.array(expected), 1e-9)

    dying, ts = jm.SecondOrderSystem(eye, 4 * eye, 5 * eye, C=[1, 0], X0=eye), 25 * TS
    expected = np.exp(-2 * ts) * (np.cos(ts) + 2 * np.sin(ts))
    np.testing.assert_allclose(jm.simulate(dying, ts, z0=[1, 0])[:, 0], expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 25], ids=["single", "split"])
def test_a_batch_of_gradients_without_an_input(copies):
    eye, port = np.eye(copies), np.eye(copies)[0]

    def final(k):
        part = jm.SecondOrderSystem(eye, 0 * eye, k * eye, port, port, X0=port)
        model = part if copies == 1 else jm.SplitSystem(part, part, part)
        return jm.simulate(model, TS, z0=1.0)[-1, 0]

    roots = np.array([1.0, 1.3])
    slopes = jax.jit(jax.vmap(jax.grad(final)))(roots**2)
    np.testing.assert_allclose(slopes, -TS[-1] * np.sin(roots * TS[-1]) / (2 * roots), rtol=1e-9)


@pytest.mark.slow
def test_even_and_uneven_steps_have_the_derivatives_of_the_exponential():
    """The time of the jump is traced: inside the span it needs short steps, and past it none."""
    M, D, K, B, C, Cv, X0, _ = matrices(SMALL)

    def ours(stiffer, off):
        system = jm.SecondOrderSystem(M, D, K + stiffer * K.T, B, C, Cv, X0)
        return jm.simulate(system, TS, lambda t: FORCE * (t < off), Z0)[-1, 0]

    def theirs(stiffer, off):
        A = np.zeros((11, 11))
        A[:5, 5:10] = np.eye(5)
        A[5:10] = np.linalg.solve(M, np.column_stack([-K - stiffer * K.T, -D, B @ FORCE]))
        on = min(off, TS[-1])
        z = scipy.linalg.expm(on * A) @ np.concatenate([X0 @ Z0, np.zeros(5), [1]])
        return np.append(C[0], Cv[0]) @ scipy.linalg.expm((TS[-1] - on) * A[:10, :10]) @ z[:10]

    both = jax.jit(jax.value_and_grad(ours))
    for off in (3.3333, 20.0):
        slope = (theirs(0.1 + 1e-6, off) - theirs(0.1 - 1e-6, off)) / 2e-6
        np.testing.assert_allclose(both(0.1, off), (theirs(0.1, off), slope), rtol=1e-6)
