"""Models with a singular M, and rounded exports of free bodies."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._simulation import null_mass
from jaxmor._simulation.difference import integrated_error

N, TS = 6, np.linspace(0, 10, 41)
RNG, UNIT = np.random.default_rng(0), np.eye(N)
K = 2 * UNIT - np.eye(N, k=1) - np.eye(N, k=-1)
LUMPED = np.diag([1.0, 0, 2, 0, 0, 1.5])
TURN = la.qr(RNG.normal(size=(N, N)))[0]
B, C, CV, X0, V0 = RNG.normal(size=(5, N))
FLUID_M, FLUID_K = np.diag([1.0, 2, 1, 0, 0, 0]), la.block_diag(K[:3, :3], K[:3, :3])
FLUID_M[3, 2], FLUID_K[2, 3] = 0.7, -0.7
FLUID_M[0, 1] = FLUID_M[1, 0] = 0.2
MODELS = {
    "undamped": (LUMPED, 0.1 * LUMPED, K),
    "rayleigh": (LUMPED, 0.1 * LUMPED + 0.02 * K, K),
    "one damper": (LUMPED, 0.1 * LUMPED + np.outer(UNIT[2] - UNIT[3], UNIT[2] - UNIT[3]), K),
    "fluid": (FLUID_M, np.diag([0.1, 0.1, 0.1, 0, 0, 0]), FLUID_K),
}


def written(A, digits):
    return np.vectorize(lambda x: float(f"{x:.{digits - 1}e}"))(A)


def exact(M, D, K, off=np.inf):
    """x and x' just after each time, under u = 1 until `off`, from the pencil's finite modes."""
    E, A = la.block_diag(UNIT, M), np.block([[0 * UNIT, UNIT], [-K, -D]])
    poles, left, right = la.eig(A, E, left=True)
    finite = abs(poles) < 1e4
    poles, left, right = poles[finite], left[:, finite].conj().T, right[:, finite]
    modal = right, np.linalg.solve(left @ E @ right, left @ E)

    def free(z, ts):
        return (np.exp(ts[:, None] * poles) * (modal[1] @ z) @ modal[0].T).real

    static = np.append(np.linalg.solve(K, B), 0 * B)
    states = static + free(np.append(X0, V0) - static, TS)
    later = TS > off
    states[later] -= static - free(static, TS[later] - off)
    return np.hsplit(states, 2)


def run(M, D, K, off=np.inf, turn=UNIT, digits=17):
    """In the unknowns turnᵀ x. One form of call, for one compilation."""
    M, D, K = (turn.T @ A @ turn for A in (M, D, K))
    ports = (v @ turn for v in (B, C, CV, X0, V0))
    system = jm.SecondOrderSystem(written(M, digits), D, K, *ports, digits=digits, triangular="MK")
    u = lambda t: jnp.where(t < off, 1.0, 0.0)  # noqa: E731
    ys, xs, vs = jm.simulate(system, TS, u, [1.0], [1.0], states=True, max_steps=4096)
    return ys[:, 0], xs @ turn.T, vs @ turn.T


def assert_motion(found, xs, vs, tolerance, first=0):
    for values, right in zip(found, (xs @ C + vs @ CV, xs, vs), strict=True):
        assert abs(values - right)[first:].max() <= tolerance * abs(right).max()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("off", [np.inf, 3.3], ids=["step", "pulse"])
def test_zero_rows_that_are_forced_and_start_out_of_balance(name, off):
    assert_motion(run(*MODELS[name], off), *exact(*MODELS[name], off), 1e-7)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("digits", "tolerance"), [(17, 1e-7), (14, 1e-7), (10, 1e-7), (6, 1e-4)])
def test_null_vectors_of_a_rounded_export(name, digits, tolerance):
    found = run(*MODELS[name], turn=TURN, digits=digits)
    assert_motion(found, *exact(*MODELS[name]), tolerance, first=1)


@pytest.mark.parametrize("name", MODELS)
def test_null_vectors_and_a_jump_between_steps(name):
    # The jump is placed to within the shortest step, 3e-5.
    assert_motion(run(*MODELS[name], 3.3, TURN, 14), *exact(*MODELS[name], 3.3), 1e-5)


def test_a_row_of_mass_that_depends_on_the_others():
    M = np.diag([1.0, 1, 2, 1, 1, 1.5]) + 0.1 * K
    M[0] = M[1] / 3 + M[2]
    matrices = M, K + UNIT, K
    assert_motion(run(*matrices), *exact(*matrices), 1e-7, first=1)


def test_rounding_that_forbids_the_steps_is_named(monkeypatch):
    monkeypatch.setattr(null_mass, "_MOST_CLEANED", 0)
    with pytest.raises(jm.ModelError, match="allows no step shorter"):
        run(*MODELS["rayleigh"], turn=TURN, digits=8)


def test_what_a_singular_mass_rules_out():
    system = jm.SecondOrderSystem(*MODELS["rayleigh"], B, C)
    with pytest.raises(jm.ArgumentError, match="Leave out solver"):
        jm.simulate(system, TS, jnp.sin, solver=diffrax.Tsit5())
    with pytest.raises(jm.ArgumentError, match="no derivative with respect to jump_ts"):
        jax.grad(lambda off: jm.simulate(system, TS, lambda t: t < off, jump_ts=[off]).sum())(1.0)


@pytest.mark.slow
def test_gradient_with_a_singular_mass():
    M, D, _ = MODELS["one damper"]

    def matrices(p):
        return M, D * p[0], K + p[1] * np.diag(UNIT[1])

    def value(p):
        system = jm.SecondOrderSystem(*matrices(p), B, C, CV, X0, V0)
        return jm.simulate(system, TS, lambda t: 1.0, [1.0], [1.0], max_steps=256).sum()

    def right(p):
        xs, vs = exact(*matrices(p))
        return np.sum(xs @ C + vs @ CV)

    slopes = [(right(1 + step) - right(1 - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(value))(np.ones(2)), slopes, 1e-6)


def free_chain(n, digits, store):
    rng, links = np.random.default_rng(0), np.diff(np.eye(n), axis=0)
    M, K = np.diag(rng.uniform(1, 2, n)), links.T * rng.uniform(1, 2, n - 1) * n**2 @ links
    rounded, ends = written(K, digits), np.eye(n)[[0, -1]]
    square = map(store, (M, 0.05 * rounded, rounded))
    return jm.SecondOrderSystem(*square, ends[0], ends[1], V0=ends[0], digits=digits), M, rounded


@pytest.mark.parametrize(("n", "store"), [(N, np.asarray), (140, sp.csr_array)])
def test_a_rounded_free_body_moves_as_a_free_one(n, store):
    system, M, K = free_chain(n, 7, store)
    ts, rigid = 50 * TS, la.eigh(K, M)[1][:, 0]
    xs = jm.simulate(system, ts, lambda t: 0.01, w0=[1.0], states=True).positions
    free = rigid[0] * (M[0, 0] * ts + 0.005 * ts**2)
    assert xs.shape == (len(ts), n)
    np.testing.assert_allclose(xs @ M @ rigid, free, 1e-6, 1e-12)


@pytest.mark.slow
def test_integrated_error_with_a_singular_mass():
    full = jm.SecondOrderSystem(*MODELS["undamped"], B, C)
    half = jm.SecondOrderSystem(*MODELS["undamped"], B, C / 2)
    fine = np.linspace(0, 10, 4001)
    ys = jm.simulate(half, fine, lambda t: 1.0)
    error = integrated_error(full, half, TS, lambda t: 1.0, None, None, None)
    np.testing.assert_allclose(error, jm.l2_error(fine, ys, 0 * ys)[::100], 1e-5)


def test_elastic_modes_above_a_rounded_rigid_one_are_no_penalties():
    """A damper couples the first elastic mode to it, so only the others look like supports."""
    squares, damper, ones = np.array([0, 500, 4e3, 1.5e4]), np.array([1.0, 1, 0, 0]), np.ones(4)
    K = np.diag(squares) + 1e-11 * (1 - 2 * np.eye(4))
    D, ts = 1e-3 * np.diag(squares) + np.outer(damper, damper), TS / 50
    system = jm.SecondOrderSystem(np.eye(4), D, K, C=ones, V0=ones, rigid_modes=1)
    A = np.block([[0 * K, np.eye(4)], [-K, -D]])
    expected = [la.expm(A * t)[:4, 4:].sum() for t in ts]
    np.testing.assert_allclose(jm.simulate(system, ts, w0=[1.0])[:, 0], expected, atol=1e-10)
