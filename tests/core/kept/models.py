"""Small free, unstable and massless structures of one shape, and checks by direct solves."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import jaxmor as jm

from ...oracle import channel_parts, matrices

N = 8
EYE = np.eye(N)
FREQUENCIES = np.geomspace(1e-3, 1e5, 12001)


def springs(stiffnesses):
    stretch = np.diff(np.eye(len(stiffnesses) + 1), axis=0)
    return stretch.T @ np.diag(stiffnesses) @ stretch


def rounded(matrix, digits):
    return np.vectorize(lambda x: float(f"{x:.{digits - 1}e}"))(matrix)


def square_matrices(kind, seed=0):
    rng = np.random.default_rng(seed)
    M, K = np.diag(rng.uniform(1, 2, N)), springs(rng.uniform(1, 3, N - 1))
    two = la.block_diag(springs(rng.uniform(1, 3, 2)), springs(rng.uniform(1, 3, 4)))
    held, skew = K + np.diag(EYE[0]), np.triu(rng.normal(size=(N, N)), 1)
    skew, lumped = skew - skew.T, M * ~np.isin(range(N), (3, 6))
    turn = la.qr(rng.normal(size=(N, N)))[0]
    blurred, forces = turn @ lumped @ turn.T, M @ la.eigh(held, M)[1]
    blurred = (blurred + blurred.T) / 2
    twin = la.block_diag(*2 * [springs([1, 2, 3]) + np.diag(EYE[0, :4])])
    loose = la.block_diag(springs(rng.uniform(1, 3, N - 2)), 0)
    dashpots = 0.1 * loose + 30 * springs(EYE[-1, 1:])
    circulation = np.kron([[0, 1], [-1, 0]], np.eye(4))
    return {
        "free": (M, 0.1 * K, K),
        "Rayleigh": (M, 0.05 * M + 0.1 * K, K),
        "inner damper": (M, 0.1 * K + springs(EYE[3, 1:]), K),
        "ground damper": (M, 0.1 * K + 0.2 * np.diag(EYE[2]), K),
        "strong damper": (M, 0.1 * K + 20 * np.diag(EYE[2]), K),
        "gyroscopic": (M, 0.2 * K + 0.1 * skew, K),
        "one-way damper": (M, 0.1 * K + 0.2 * np.outer(EYE[2] - EYE[5], EYE[2]), K),
        "two bodies": (M, 0.1 * two + 0.2 * np.diag(EYE[1]), two),
        "two spinning bodies": (M, 0.2 * two + 0.1 * skew, two),
        "drone": (M, 0.1 * two, two - 0.3 * np.outer(EYE[3], EYE[2])),
        "dashpots": (M * np.append(np.ones(N - 1), 1e-3), dashpots, loose),
        "zero rows": (lumped, 0.02 * lumped + 0.1 * held, held),
        "null vectors": (blurred, 0.02 * blurred + 0.1 * held, held),
        "own dampers": (lumped, 0.1 * lumped + np.diag(EYE[3] + 0.3 * EYE[6]), held),
        "free and massless": (lumped, 0.02 * lumped + 0.1 * K, K),
        "pendulum": (M, 0.1 * M + 0.05 * K, held - 0.2 * M),
        "cart": (M, 0.1 * K, K + 1.1 * K[0, 1] * springs(EYE[1, 1:])),
        "flutter": (EYE, 0.1 * twin + 0.05 * EYE, twin + 0.06 * circulation),
        "undamped": (M, forces * (0.2 * (np.arange(N) != 2)) @ forces.T, held),
    }[kind]


def structure(kind, seed=0, sparse=False, **changes):
    B, X0, V0, *C = np.random.default_rng(seed + 1).normal(size=(5, N))
    square = (sp.csr_array(A) if sparse else A for A in square_matrices(kind, seed))
    given = dict(zip("MDK", square, strict=True), B=B, C=np.array(C), X0=X0, V0=V0)
    return jm.SecondOrderSystem(**(given | changes), triangular="K" * (kind == "drone"))


def response(system, channel, points):
    M, D, K, B, C, Cv, X0, V0 = matrices(channel_parts(system)[channel]).values()
    s, Cv = np.asarray(points)[:, None, None], 0 * C if Cv is None else Cv
    pencil = s * s * M + s * D + K
    if channel == 1:
        released, springing = (np.linalg.solve(pencil, A @ X0) for A in (s * M + D, K + 0 * s))
        return C @ released - Cv @ springing
    return (C + s * Cv) @ np.linalg.solve(pencil, (B if channel == 0 else M @ V0) + 0 * s)


def gaps(system, model):
    """|H - Ĥ| of each channel at FREQUENCIES."""
    pairs = ((response(x, c, 1j * FREQUENCIES) for x in (system, model)) for c in range(3))
    return np.array([np.linalg.norm(a - b, axis=(1, 2)) for a, b in pairs])


def integrated_errors(system, model):
    """Beyond the grid a difference that is stable is flat below, and falls as 1/ω above."""
    squares = gaps(system, model) ** 2
    ends = squares[:, [0, -1]] @ FREQUENCIES[[0, -1]]
    return np.sqrt((np.trapezoid(squares, FREQUENCIES) + ends) / np.pi)


def assert_true_errors(system, reduction):
    expected = integrated_errors(system, reduction.model)
    np.testing.assert_allclose(reduction.errors, expected, rtol=1e-4)
