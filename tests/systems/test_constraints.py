import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxmor as jm
from jaxmor._jax import is_traced
from jaxmor._jax.matrices import is_sparse, to_numpy

N, S = 8, 0.2 + 0.7j
RNG, UNIT = np.random.default_rng(0), np.eye(N)
K = 2 * UNIT - np.eye(N, k=1) - np.eye(N, k=-1)
M = np.diag(RNG.uniform(1, 2, N))
D = 0.1 * M + 0.02 * K
B, C = RNG.normal(size=(N, 1)), RNG.normal(size=(2, N))
G = np.array([UNIT[1] - UNIT[4], UNIT[4] - 0.3 * UNIT[5] + 2 * UNIT[6], UNIT[7]])
STORES = pytest.mark.parametrize("store", [np.asarray, sp.csr_array], ids=["dense", "sparse"])


def expected(G, M=M, D=D, K=K, B=B, C=C):
    Z = la.null_space(G)
    return C @ Z @ np.linalg.solve(Z.T @ (S * S * M + S * D + K) @ Z, Z.T @ B)


def motion(system):
    M, D, K = map(to_numpy, (system.M, system.D, system.K))
    return np.linalg.solve(S * S * M + S * D + K, system.B)


def response(system):
    return np.asarray(system.C) @ motion(system)


def plain(store=np.asarray, M=M, D=D, K=K, **others):
    return jm.SecondOrderSystem(store(M), store(D), store(K), B, C, **others)


def saddle(G, K=K, library=np):
    """M, D, K, B and C with multipliers, which are scattered among the unknowns."""
    m = len(G)
    order = np.random.default_rng(1).permutation(N + m)
    big = library.block([[K, G.T], [G, np.zeros((m, m))]])
    mass = np.pad(M, (0, m))
    square = (A[order][:, order] for A in (mass, 0.1 * mass + 0.02 * big, big))
    return *square, np.pad(B, ((0, m), (0, 0)))[order], np.pad(C, ((0, 0), (0, m)))[:, order]


@STORES
def test_response_and_all_unknowns_are_those_of_the_null_space(store):
    rows = np.vstack([G, G[0] / 3 + G[1] / 7, 0 * G[0]]) * [[1e-9], [1e12], [1], [-3], [1]]
    system = jm.constrain(plain(store), store(rows))
    assert is_sparse(system.K) == (store is not np.asarray) and system.order == N
    np.testing.assert_allclose(motion(system), expected(G, C=UNIT), atol=1e-13)
    np.testing.assert_allclose(response(system), expected(G), 1e-12)
    mass, damping, stiffness = map(to_numpy, (system.M, system.D, system.K))
    np.testing.assert_allclose(damping, 0.1 * mass + 0.02 * stiffness, atol=1e-14)
    Z = la.null_space(G)
    squares = la.eigvalsh(stiffness, mass)
    np.testing.assert_allclose(squares[:5], la.eigvalsh(Z.T @ K @ Z, Z.T @ M @ Z), 1e-12)
    assert 4 < squares[5] / squares[4] < 100


def test_poles_are_the_structure_s_own():
    Z = la.null_space(G)
    squares = la.eigvalsh(Z.T @ K @ Z, Z.T @ M @ Z)
    poles = jm.constrain(plain(), G).poles()
    np.testing.assert_allclose(np.sort(abs(poles) ** 2), np.repeat(squares, 2), 1e-10)


@pytest.mark.parametrize("shape", [(3, N), (20, 60)], ids=["short", "long"])
@pytest.mark.parametrize("digits", [6, 10, 17])
def test_rows_that_are_redundant_to_their_digits(shape, digits):
    rng, n = np.random.default_rng(digits), shape[1]
    rows = rng.normal(size=shape)
    more = np.vstack([rows, rng.normal(size=(4, len(rows))) @ rows])
    written = np.vectorize(lambda x: float(f"{x:.{digits - 1}e}"))(more)
    eye = np.eye(n)
    system = jm.constrain(jm.SecondOrderSystem(eye, eye, eye, eye[0], eye), written, digits=digits)
    right = expected(rows, eye, eye, eye, eye[:, :1], eye)
    np.testing.assert_allclose(response(system), right, atol=max(1e-13, 10.0 ** (2 - digits)))


def test_a_nearly_redundant_row_is_a_question():
    rows = [UNIT[0] - UNIT[1], UNIT[0] - (1 + np.pi * 1e-9) * UNIT[1]]
    with pytest.raises(jm.ModelError, match="cannot tell.*answer 9;.*digits="):
        jm.constrain(plain(), rows)
    for digits, same in (9, rows[:1]), (15, UNIT[:2]):
        system = jm.constrain(plain(), rows, digits=digits)
        np.testing.assert_allclose(response(system), expected(np.array(same)), 1e-6)


def rigid_bars(points):
    """One between each pair of points, which leaves them the motions of a rigid body."""
    pairs = np.transpose(np.triu_indices(len(points), 1))
    rows = np.zeros((len(pairs), *points.shape))
    for row, (i, j) in zip(rows, pairs, strict=True):
        row[i] = (points[i] - points[j]) / la.norm(points[i] - points[j])
        row[j] = -row[i]
    return rows.reshape(len(pairs), -1)


def independent(G, **options):
    eye = np.eye(G.shape[1])
    return jm.analyse(jm.constrain(jm.SecondOrderSystem(eye, eye, eye), G, **options)).T.shape[1]


@pytest.mark.parametrize("digits", [4, 6, 8])
def test_rounded_bars_leave_a_rigid_body_in_any_order(digits):
    rng = np.random.default_rng(digits)
    for _ in range(15):
        rows = rng.permutation(rigid_bars(rng.normal(size=(8, 3)) * [1, 1, 4]))
        written = np.vectorize(lambda x: float(f"{x:.{digits - 1}e}"))(rows)
        assert independent(written, digits=digits) == 6


def test_the_rounding_of_coordinates_makes_no_constraint():
    assert independent(np.array([UNIT[1], UNIT[1] + np.cos(np.pi / 2) * UNIT[4]])) == N - 1
    for origin in (0, 20, 5e3):  # four points on a line, which three bars hold together
        points = origin + np.outer(0.37 * np.arange(4), [np.cos(0.5), np.sin(0.5)])
        assert independent(rigid_bars(points)) == 8 - 3


@pytest.mark.parametrize("support", ["penalty", "unit diagonal"])
def test_a_link_to_supports(support):
    held, link = UNIT[[0, 3]], [UNIT[0] - 2 * UNIT[3], UNIT[3] - UNIT[5]]
    free = 1 - held.sum(axis=0)
    if support == "penalty":
        mass, stiffness = M, K + 1e30 * held.T @ held
    else:
        mass, stiffness = (A * np.outer(free, free) + held.T @ held for A in (M, K))
    system = jm.SecondOrderSystem(
        mass, 0.1 * mass + 0.02 * stiffness, stiffness, free[:, None] * B, C * free
    )
    linked = jm.constrain(system, link)
    assert jm.analyse(linked).T.shape == (N, N - 3)
    np.testing.assert_allclose(jm.transfer_function(linked, S), expected([*held, *link]), 1e-11)


def test_the_digits_of_constraints_come_from_their_file(tmp_path):
    rows = np.random.default_rng(5).normal(size=(2, N))
    np.savetxt(tmp_path / "ties.txt", [*rows, rows[0] / 3 - rows[1]], fmt="%.6e")
    model = {"M": M, "D": D, "K": K, "B": B, "C": C}
    system = jm.load(**model, N=tmp_path / "ties.txt", quiet=True)
    np.testing.assert_allclose(response(system), expected(rows), 1e-4)
    written = np.loadtxt(tmp_path / "ties.txt")
    with pytest.raises(jm.ModelError, match="digits="):
        jm.load(**model, N=written, quiet=True)
    system = jm.load(**model, N=written, digits=7, quiet=True)
    np.testing.assert_allclose(response(system), expected(rows), 1e-4)


def test_rounded_redundant_multipliers_need_their_digits():
    *square, b, c = saddle(np.vstack([G, np.round(G[0] - G[1] / 3, 7)]))
    with pytest.raises(jm.ModelError, match="cannot tell whether a constraint is redundant"):
        jm.transfer_function(jm.SecondOrderSystem(*square, b, c), S)
    system = jm.SecondOrderSystem(*square, b, c, digits=7)
    np.testing.assert_allclose(jm.transfer_function(system, S), expected(G), 1e-5)


def test_unsymmetric_matrices_and_a_node_of_no_element():
    rng, kept = np.random.default_rng(2), 1 - UNIT[4]
    square = [kept * (A + 0.1 * rng.normal(size=(N, N))) * kept[:, None] for A in (M, D, K)]
    system = jm.constrain(plain(np.asarray, *square), G)
    np.testing.assert_allclose(response(system), expected(G, *square), 1e-11)


def test_a_free_body_gains_no_rigid_mode():
    free = K - np.diag(UNIT[0] + UNIT[-1])
    system = jm.constrain(plain(K=free, rigid_modes=1), G[0])
    assert system.rigid_modes is None
    assert np.sum(la.eigvalsh(system.K, system.M) < 1e-3) == 1
    assert jm.constrain(system, G[2], rigid_modes=0).rigid_modes == 0


def test_a_rounded_free_body_is_still_known_as_free():
    springs = np.random.default_rng(0).uniform(1, 2, N - 1)
    free = np.diff(UNIT, axis=0).T * springs @ np.diff(UNIT, axis=0)
    written = np.vectorize(lambda x: float(f"{x:.6e}"))(free)
    mean = UNIT[3] - (1 - UNIT[3]) / (N - 1)
    assert jm.analyse(jm.constrain(plain(K=written, digits=7), mean)).rigid_modes == 1


def test_twice_and_after_a_file(tmp_path):
    once = jm.constrain(plain(), G[:1])
    jm.save(tmp_path / "once.npz", once)
    for system in (once, jm.load(tmp_path / "once.npz")):
        np.testing.assert_allclose(response(jm.constrain(system, G[1:])), expected(G), 1e-12)
        np.testing.assert_allclose(response(jm.constrain(system, G)), expected(G), 1e-12)


def test_a_start_must_obey_them():
    good = la.null_space(G)[:, :1]
    system = jm.constrain(plain(X0=good), G).with_initial(V0=good)
    np.testing.assert_allclose([system.X0, system.V0], [good, good], atol=1e-15)
    with pytest.raises(jm.ModelError, match="X0 breaks the constraints"):
        jm.constrain(plain(X0=UNIT[1]), G)
    with pytest.raises(jm.ModelError, match="V0 breaks the constraints"):
        system.with_initial(V0=UNIT[7])


@pytest.mark.parametrize(
    ("rows", "message"),
    [(G.T, "Pass G.T"), (G * 1j, "real numbers"), (G * np.nan, "NaN"), ([[1], [1, 2]], "unequal")],
)
def test_bad_constraints(rows, message):
    with pytest.raises(jm.ModelError, match=message):
        jm.constrain(plain(), rows)


def test_many_ties_stay_sparse_and_a_long_row_is_refused():
    n = 200_000
    eye, first = sp.eye_array(n, format="csr"), np.eye(1, n)
    system = jm.SecondOrderSystem(eye, eye, eye, first[0], first)
    assert jm.constrain(system, eye[:20_000] - eye[1:20_001]).K.nse == n + 40_000
    with pytest.raises(jm.TooLargeError, match="long constraint"):
        jm.constrain(system, np.ones(n))


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
def test_gradient_under_jit(sparse):
    places, springs = np.argwhere(K), np.diag(UNIT[1] + UNIT[6])

    def value(p):
        stiffness = K + p * springs
        if sparse:
            stiffness = BCOO((stiffness[*places.T], indices), shape=(N, N))
        system = jm.constrain(jm.SecondOrderSystem(M, D, stiffness, p * B, C), G)
        assert is_sparse(system.K) == sparse and not is_traced(system.M)
        return jm.transfer_function(system, S).real.sum()

    indices = jnp.asarray(places)
    ends = [expected(G, K=K + p * springs, B=p * B).real.sum() for p in (1 - 1e-6, 1 + 1e-6)]
    np.testing.assert_allclose(jax.jit(jax.grad(value))(1.0), np.diff(ends) / 2e-6, 1e-7)


@STORES
def test_multipliers_of_any_scale_and_redundant(store):
    *square, b, c = saddle(np.vstack([G, G[0] - G[1] / 3]) * [[1e8], [1e-3], [1], [7]])
    system = jm.SecondOrderSystem(*map(store, square), b, c)
    np.testing.assert_allclose(jm.transfer_function(system, S), expected(G), 1e-12)
    assert jm.analyse(system).T.shape == (N + 4, N - 3)
    np.testing.assert_allclose(response(jm.constrain(system, c[0]))[1], expected([*G, C[0]])[1])

    def inside():
        return jm.transfer_function(system, S)

    np.testing.assert_allclose(jax.jit(inside)(), expected(G), 1e-12)


def test_a_reaction_force_leaves_the_multipliers_alone():
    *square, b, c = saddle(G)
    system = jm.SecondOrderSystem(*square, b, 1.0 * ~c.any(axis=0))
    assert jm.analyse(system).T.shape == (N + 3, N + 3)
    np.testing.assert_allclose(jm.transfer_function(system, S), response(system), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
def test_gradient_by_a_lever_inside_K(sparse):
    lever = np.outer([0, 1, 0], UNIT[5])
    places = np.argwhere(saddle(G)[2])

    def value(p):
        *square, stiffness, b, c = saddle(G + p * lever, (1 + p) * K, jnp)
        if sparse:
            stiffness = BCOO((stiffness[*places.T], jnp.asarray(places)), shape=stiffness.shape)
        return jm.transfer_function(jm.SecondOrderSystem(*square, stiffness, b, c), S).real.sum()

    def right(p):
        return expected(G + p * lever, D=D + 0.02 * p * K, K=(1 + p) * K).real.sum()

    np.testing.assert_allclose(jax.grad(value)(0.0), (right(1e-6) - right(-1e-6)) / 2e-6, 1e-7)


def test_empty_rows_keep_the_indices():
    square = [np.insert(np.insert(A, [1, 1], 0, 0), [1, 1], 0, 1) for A in (M, D, K)]
    unit = np.eye(N + 2)
    held = jm.SecondOrderSystem(*square, unit[3], unit[[3, 1]])
    right = np.linalg.inv(S * S * M + S * D + K)[1, 1]
    np.testing.assert_allclose(jm.transfer_function(held, S)[:, 0], [right, 0], 1e-13)
    with pytest.raises(jm.ModelError, match="empty rows, counted from 0, are 1, 2"):
        jm.analyse(jm.SecondOrderSystem(*square, unit[2], unit[3]))
