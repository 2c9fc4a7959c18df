"""A sweep over initial subspaces, and gradients."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.linalg as la
from threadpoolctl import threadpool_limits

import jaxmor as jm

from .harness import Contender, Row
from .models import example, state_space

ORDER = 10


def _sweep_case(g: int, members: int) -> tuple[jm.SecondOrderSystem, np.ndarray]:
    """A generally damped system, and two random initial directions for each member."""
    system = example("triple_chain", g, True)
    return system, np.random.default_rng(0).normal(size=(members, system.order, 2))


def our_sweep(g: int, members: int, chunked: bool) -> Callable:
    system, subspaces = _sweep_case(g, members)

    def error(X0: Any) -> Any:
        method = jm.Combined(ORDER, formula="pv")
        return jm.reduce(system.with_initial(X0=X0), method, throw=False).errors.position

    if chunked:
        return partial(jm.sweep, error, subspaces, progress=False)
    return partial(jax.jit(jax.vmap(error)), jax.device_put(subspaces))


def scipy_sweep(g: int, members: int, tuned: bool) -> Callable:
    """The same reduction and error for each member.

    `tuned` solves the shared equation once, and stops NumPy's and SciPy's BLAS threads fighting.
    """
    threadpool_limits(1 if tuned else None)
    system, subspaces = _sweep_case(g, members)
    (A, (force, _, kick), C), n = state_space(system), system.order

    def factor(P: np.ndarray) -> np.ndarray:
        values, vectors = la.eigh(P)
        return vectors * np.sqrt(values.clip(0))

    def shared() -> tuple[np.ndarray, np.ndarray]:
        Q = la.solve_continuous_lyapunov(A.T, -C.T @ C)
        return Q, factor(Q[n:, n:])

    def error(X0: np.ndarray, Q: np.ndarray, S: np.ndarray) -> float:
        start = np.vstack([X0, 0 * X0])
        drives = np.hstack([force, start, kick])
        R = factor(la.solve_continuous_lyapunov(A, -drives @ drives.T)[:n, :n])
        U, values, Xt = la.svd(S.T @ R)
        W, V = (basis[:, :ORDER] / values[:ORDER] ** 0.5 for basis in (S @ U, R @ Xt.T))
        W, V = la.block_diag(W, W), la.block_diag(V, V)
        a, b, c = W.T @ A @ V, W.T @ start, C @ V
        if la.eigvals(a).real.max() >= 0:
            return np.inf
        cross, own = (
            la.solve_sylvester(A.T, a, -C.T @ c),
            la.solve_continuous_lyapunov(a.T, -c.T @ c),
        )
        return np.sqrt(np.trace(start.T @ Q @ start - 2 * start.T @ cross @ b + b.T @ own @ b))

    def run() -> list[float]:
        once = shared() if tuned else None
        return [error(X0, *(once or shared())) for X0 in subspaces]

    return run


def bound_of(g: int, gradient: bool) -> Callable:
    """With a gradient, by all of the system's matrices."""
    system = example("triple_chain", g, True)

    def bound(system: jm.SecondOrderSystem) -> Any:
        return jm.reduce(system, jm.Combined(ORDER, formula="fv")).bound(0.2, [1.0], [1.0])

    if not gradient:
        return partial(jax.jit(bound), system)
    both = jax.jit(jax.value_and_grad(bound))
    return lambda: jax.block_until_ready(both(system))[0]


def split_gradient(g: int) -> Callable:
    """Its first call is what counts."""

    def bound(system: jm.SecondOrderSystem) -> Any:
        return jm.reduce(system, jm.Split(ORDER, formula="fv")).bound(0.2, [1.0], [1.0])

    both, system = jax.jit(jax.value_and_grad(bound)), example("triple_chain", g, True)
    return lambda: jax.block_until_ready(both(system))[0]


def rows(quick: bool) -> Iterator[Row]:
    g, members = (4, 3) if quick else (33, 256)
    chunked = [Contender("jaxmor, `jm.sweep`", partial(our_sweep, g, members, True), 1e-5)]
    yield Row(
        f"{members} initial subspaces, n = {3 * g + 1}",
        [
            Contender("jaxmor, one `vmap`", partial(our_sweep, g, members, False), 1e-5),
            *chunked * (not quick),
            Contender("a loop over SciPy", partial(scipy_sweep, g, members, False), 1e-5),
            Contender(
                "the loop, with Q shared and one BLAS thread",
                partial(scipy_sweep, g, members, True),
                1e-5,
            ),
        ],
        entrywise=True,
    )
    g = 4 if quick else 67
    yield Row(
        f"the bound and its gradient, n = {3 * g + 1}",
        [
            Contender("jaxmor", partial(bound_of, g, True), 1e-9),
            Contender("jaxmor, the bound alone", partial(bound_of, g, False), 1e-9),
        ],
    )
    if not quick:
        yield Row(
            "a `Split` bound and its gradient under `jit`, n = 61",
            [Contender("jaxmor", partial(split_gradient, 20), 1e-9)],
        )
