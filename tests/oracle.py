"""Plain SciPy and mpmath statements of what jaxmor computes, and random systems to try it on."""

import mpmath
import numpy as np
import scipy.linalg as la

import jaxmor as jm

NAMES = ("M", "D", "K", "B", "C", "Cv", "X0", "V0")
DENSE_SOLVERS = [
    jm.BartelsStewart(),
    jm.SignFunction(),
    jm.Kronecker(),
    jm.Modal(),
    jm.SquaredSmith(),
]


def solver_name(solver):
    return type(solver).__name__


def matrices(system):
    """The eight matrices as NumPy arrays, or None."""
    fields = {name: getattr(system, name) for name in NAMES}
    return {
        name: x if x is None else np.array(x.todense() if hasattr(x, "todense") else x)
        for name, x in fields.items()
    }


def changed(system, **changes):
    return jm.SecondOrderSystem(**(matrices(system) | changes))


def random_system(seed, n=6, modal=False, ratio=0.1):
    """Stable, with two columns in every thin matrix; unless modal, gyroscopic and circulatory."""
    rng = np.random.default_rng(seed)

    def definite():
        root = rng.normal(size=(n, n))
        return root @ root.T / n + 0.5 * np.eye(n)

    M, K, (skew, other) = definite(), 3 * definite(), rng.normal(size=(2, n, n))
    if modal:
        D = ratio * (M + 0.7 * K)
    else:
        D = 2 * ratio * definite() + 0.2 * (skew - skew.T)
        K = K + 0.02 * ratio * (other - other.T)
    B, C, Cv, X0, V0 = rng.normal(size=(5, n, 2))
    return jm.SecondOrderSystem(M, D, K, B, C.T, 0.3 * Cv.T, X0, V0)


def companion(M, D, K, B, C, Cv, X0, V0, solve=la.solve):
    """A, each channel's starts (None if absent) and C, for the state (x, x')."""
    A = np.block([[0 * M, np.eye(len(M))], [-solve(M, K), -solve(M, D)]])
    starts = [
        None if B is None else np.vstack([0 * B, solve(M, B)]),
        None if X0 is None else np.vstack([X0, 0 * X0]),
        None if V0 is None else np.vstack([0 * V0, V0]),
    ]
    return A, starts, np.hstack([0 * Cv if C is None else C, 0 * C if Cv is None else Cv])


def state_space(system, solve=la.solve, convert=lambda x: x):
    return companion(*(x if x is None else convert(x) for x in matrices(system).values()), solve)


def _h2(A, start, C):
    return np.sqrt(abs(np.trace(C @ la.solve_continuous_lyapunov(A, -start @ start.T) @ C.T)))


def scipy_norms(system):
    A, starts, C = state_space(system)
    return np.array([0 if b is None else _h2(A, b, C) for b in starts])


def channel_parts(model):
    split = isinstance(model, jm.SplitSystem)
    return [model.input, model.position, model.velocity] if split else 3 * [model]


def scipy_errors(system, model):
    """Good to about 1e-7 of each channel's norm."""
    (A, starts, C), errors = state_space(system), np.zeros(3)
    for channel, (start, part) in enumerate(zip(starts, channel_parts(model), strict=True)):
        if start is not None:
            a, b, c = state_space(part)
            both = la.block_diag(A, a), np.vstack([start, b[channel]]), np.hstack([C, -c])
            errors[channel] = _h2(*both)
    return errors


def balanced_truncation(system, states, weights):
    """The Hankel singular values, and each channel's error after ordinary balanced truncation."""
    A, starts, C = state_space(system)

    def factor(A, side):
        values, vectors = la.eigh(la.solve_continuous_lyapunov(A, -side @ side.T))
        return vectors * np.sqrt(values.clip(0))

    pairs = zip(weights, starts, strict=True)
    R = factor(A, np.hstack([np.sqrt(w) * b for w, b in pairs if b is not None]))
    S = factor(A.T, C.T)
    U, values, Xt = la.svd(S.T @ R)
    V, W = (x[:, :states] / np.sqrt(values[:states]) for x in (R @ Xt.T, S @ U))
    both, outputs = la.block_diag(A, W.T @ A @ V), np.hstack([C, -C @ V])
    errors = [0 if b is None else _h2(both, np.vstack([b, W.T @ b]), outputs) for b in starts]
    return values, np.array(errors)


def _objects(matrix):
    return np.array(matrix.tolist(), dtype=object)


def _precise_modes(system):
    def solve(A, B):
        return _objects(mpmath.matrix(A.tolist()) ** -1) @ B

    convert = np.vectorize(lambda x: mpmath.mpf(float(x)), otypes=[object])
    A, starts, C = state_space(system, solve, convert)
    # A tiny generic nudge makes a defective A diagonalisable.
    A = A * (1 + mpmath.mpf("1e-30") * np.random.default_rng(0).random(A.shape).astype(object))
    poles, vectors = mpmath.eig(mpmath.matrix(A.tolist()))
    inverse = _objects(vectors**-1)
    return np.array(poles), [b if b is None else inverse @ b for b in starts], C @ _objects(vectors)


def _precise_h2(poles, start, C):
    square = np.sum((C.T @ C.conj()) * (start @ start.conj().T) / -(poles[:, None] + poles.conj()))
    return float(mpmath.sqrt(abs(square)))


@mpmath.workdps(90)
def precise_norms(system):
    poles, starts, C = _precise_modes(system)
    return np.array([0 if b is None else _precise_h2(poles, b, C) for b in starts])


@mpmath.workdps(90)
def precise_errors(system, model):
    """By poles and residues in 90 digits. The model must be stable."""
    (poles, starts, C), errors, known = _precise_modes(system), np.zeros(3), {}
    for channel, (start, part) in enumerate(zip(starts, channel_parts(model), strict=True)):
        if start is not None:
            if id(part) not in known:
                known[id(part)] = _precise_modes(part)
            p, b, c = known[id(part)]
            both = np.hstack([poles, p]), np.vstack([start, b[channel]]), np.hstack([C, -c])
            errors[channel] = _precise_h2(*both)
    return errors
