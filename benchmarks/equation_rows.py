"""Single matrix equations beside SLICOT, SciPy and JAX."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.scipy.linalg
import numpy as np
import scipy.linalg
import slycot

import jaxmor as jm

from .harness import Contender, Row


def _matrices(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two stable matrices and a symmetric right-hand side of full rank."""
    A, B, Q = np.random.default_rng(0).normal(size=(3, size, size)) / size**0.5
    return A - 2 * np.eye(size), B - 2 * np.eye(size), Q + Q.T


def our_lyapunov(size: int) -> Callable:
    A, _, Q = jax.device_put(_matrices(size))
    return lambda: jm.solve_lyapunov(A, Q)


def slicot_lyapunov(size: int) -> Callable:
    A, _, Q = _matrices(size)

    def solve() -> np.ndarray:
        _, _, X, scale, *_ = slycot.sb03md57(A.copy(), C=-Q, trana="T")
        return X / scale

    return solve


def scipy_lyapunov(size: int) -> Callable:
    A, _, Q = _matrices(size)
    return lambda: scipy.linalg.solve_continuous_lyapunov(A, -Q)


def schur_alone(size: int) -> Callable:
    A = _matrices(size)[0]
    return lambda: scipy.linalg.schur(A)[0][0, 0]


def our_sylvester(size: int) -> Callable:
    return partial(jm.solve_sylvester, *jax.device_put(_matrices(size)))


def jax_sylvester(size: int) -> Callable:
    A, B, Q = jax.device_put(_matrices(size))
    return partial(jax.jit(jax.scipy.linalg.solve_sylvester), A, B, -Q)


def rows(quick: bool) -> Iterator[Row]:
    for size in (12,) if quick else (2000, 200, 48):
        solvers = {"jaxmor": our_lyapunov, "SLICOT": slicot_lyapunov, "SciPy": scipy_lyapunov}
        contenders = [Contender(name, partial(each, size), 1e-10) for name, each in solvers.items()]
        floor = Contender("one `scipy.linalg.schur`", partial(schur_alone, size), answers=False)
        yield Row(f"one Lyapunov equation, N = {size}", [*contenders, floor])
    size = 12 if quick else 200
    solvers = {"jaxmor": our_sylvester, "`jax.scipy`": jax_sylvester}
    yield Row(
        f"one Sylvester equation, N = {size}",
        [Contender(name, partial(setup, size), 1e-10) for name, setup in solvers.items()],
    )
