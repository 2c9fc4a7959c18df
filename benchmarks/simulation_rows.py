"""Simulation beside SciPy's integrators, at equal accuracy.

Every contender gets the same model, times and input, and is given the loosest of its settings that
is within the case's accuracy of the closed-form solution. Its time includes its own set-up (the
inverse of M, exponentials, factorisations), as ours does; jaxmor keeps no factors between calls.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.signal
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._jax.matrices import to_scipy

from .harness import Contender, Row, in_new_process
from .models import densely

AMPLITUDE = 0.2  # u = 0.2 exp(-t)


class Case(NamedTuple):
    system: jm.SecondOrderSystem
    ts: np.ndarray
    rayleigh: tuple[float, float]  # D = a M + b K
    reduction: Any
    accuracy: float  # the largest error, relative to the largest output


def chain_case(n: int = 2000) -> Case:
    return Case(
        jm.examples.chain(n),
        np.linspace(0, 100, 1001),
        (0, 1),
        jm.Split(tol=1e-4, formula="pv"),
        1e-6,
    )


def cantilever_case(elements: int = 100) -> Case:
    """Rounding stops lsim near 1e-5 on this model. The accuracy is set so that it can compete."""
    system = jm.examples.cantilever(elements)
    return Case(
        system, np.linspace(0, 1, 1001), (1, 1e-5), jm.Combined(order=6, formula="pv"), 2e-5
    )


def exact_output(case: Case) -> np.ndarray:
    """The sum of the modes' closed forms, for z0 = w0 = 1, in extended precision."""
    system, t = case.system, case.ts[:, None].astype(np.longdouble)
    M, K = to_scipy(system.M), to_scipy(system.K)
    # This way round the low modes are the accurate ones; Rayleigh's quotient polishes them.
    modes = scipy.linalg.eigh(M.toarray(), K.toarray())[1].astype(np.longdouble)
    modes /= np.sqrt((modes * (M @ modes)).sum(axis=0))
    k = (modes * (K @ modes)).sum(axis=0)
    c = case.rayleigh[0] + case.rayleigh[1] * k
    x0, v0 = (modes.T @ (M @ _column(basis, len(k))) for basis in (system.X0, system.V0))
    forced = AMPLITUDE * (modes.T @ _column(system.B, len(k))) / (1 - c + k)
    fast = -c / 2 - np.sqrt(c * c / 4 - k + 0j)
    slow = k / fast
    share = (v0 + forced - slow * (x0 - forced)) / (fast - slow)
    free = share * np.exp(fast * t) + (x0 - forced - share) * np.exp(slow * t)
    return ((free.real + forced * np.exp(-t)) @ (np.asarray(system.C) @ modes).T).astype(float)


def run_jaxmor(case: Case, rtol: float | None = None, model: Any = None) -> np.ndarray:
    model, w0 = case.system if model is None else model, None if case.system.V0 is None else 1.0
    ys = jm.simulate(model, case.ts, lambda t: AMPLITUDE * jnp.exp(-t), 1.0, w0, rtol=rtol)
    return np.asarray(ys)


def run_solve_ivp(case: Case, method: str, rtol: float, seconds: float = np.inf) -> np.ndarray:
    A, B, C, start = _state_space(case.system)
    deadline = time.perf_counter() + seconds

    def field(t: float, z: np.ndarray) -> np.ndarray:
        if time.perf_counter() > deadline:
            raise TimeoutError
        return A @ z + B * (AMPLITUDE * np.exp(-t))

    options: dict[str, Any] = {"jac": A} if method in ("Radau", "BDF") else {}
    span, atol = case.ts[[0, -1]], rtol * abs(start).max()
    solution = scipy.integrate.solve_ivp(
        field, span, start, method, case.ts, rtol=rtol, atol=atol, **options
    )
    return (C @ solution.y).T


def run_lsim(case: Case, oversampling: int) -> np.ndarray:
    A, B, C, start = _state_space(case.system)
    ts = np.linspace(case.ts[0], case.ts[-1], oversampling * (len(case.ts) - 1) + 1)
    model = (A.toarray() if sp.issparse(A) else A, B[:, None], C, np.zeros((len(C), 1)))
    return scipy.signal.lsim(model, AMPLITUDE * np.exp(-ts), ts, start)[1][::oversampling, None]


def _prepared(run: Callable, make_case: Callable[[], Case], *settings: Any) -> Callable:
    return partial(run, make_case(), *settings)


def _reduced(make_case: Callable[[], Case], rtol: float) -> Callable:
    case = make_case()
    return partial(run_jaxmor, case, rtol, jm.reduce(case.system, case.reduction).model)


def _energy(n: int, pulse: bool, gradient: bool) -> Callable:
    """The sum of the squared outputs; with a gradient, by all of the system's matrices."""
    case = chain_case(n)
    system = densely(case.system) if n <= 128 else case.system

    def u(t: Any) -> Any:
        return AMPLITUDE * (t < 10 / 3 if pulse else jnp.exp(-t))

    def energy(system: jm.SecondOrderSystem) -> Any:
        return jnp.sum(jm.simulate(system, case.ts, u, 1.0, 1.0) ** 2)

    if not gradient:
        return partial(jax.jit(energy), system)
    both = jax.jit(jax.value_and_grad(energy, allow_int=True))
    return lambda: jax.block_until_ready(both(system))[0]


def _exact(make_case: Callable[[], Case]) -> np.ndarray:
    return exact_output(make_case())


def _contenders(make_case: Callable[[], Case], seconds: float) -> list[Contender]:
    """jaxmor, its reduced model, and the peers that reach the accuracy within `seconds`.

    lsim is dense, and is left out past 500 degrees of freedom.
    """
    case, tolerances = make_case(), 10.0 ** -np.arange(3, 10.5, 0.5)
    exact, found = exact_output(case), []

    def add_loosest(name: str, run: Callable, choices: list[tuple], **limit: Any) -> tuple:
        for settings in choices:
            try:
                error = abs(run(case, *settings, **limit) - exact).max() / abs(exact).max()
            except TimeoutError:
                break
            if error <= case.accuracy:
                setup = partial(_prepared, run, make_case, *settings)
                found.append(Contender(name, setup, case.accuracy))
                return settings
        return ()

    (rtol,) = add_loosest("jaxmor", run_jaxmor, [(rtol,) for rtol in tolerances])
    found.append(Contender("jaxmor, reduced model", partial(_reduced, make_case, rtol)))
    for method in ("RK45", "DOP853", "Radau", "BDF"):
        choices = [(method, rtol) for rtol in tolerances]
        add_loosest(f"`solve_ivp`, {method}", run_solve_ivp, choices, seconds=seconds)
    if case.system.order <= 500:
        add_loosest("`lsim`", run_lsim, [(factor,) for factor in (1, 2, 4, 8)])
    return found


def rows(quick: bool) -> Iterator[Row]:
    cases = {
        "chain(2000)": chain_case,
        "cantilever(100)": cantilever_case,
        "chain(30)": partial(chain_case, 30),
    }
    for name, make_case in (
        {"cantilever(4)": partial(cantilever_case, 4)} if quick else cases
    ).items():
        contenders = in_new_process(_contenders, make_case, 0.02 if quick else 4.0)
        yield Row(f"simulating `{name}`", contenders, partial(_exact, make_case))
    for n, pulse in () if quick else ((30, False), (30, True), (2000, False)):
        yield Row(
            f"simulating `chain({n})` under `jit`, {'a pulse' if pulse else 'a smooth input'}",
            [
                Contender("jaxmor, the value", partial(_energy, n, pulse, False), 1e-6),
                Contender("jaxmor, with its gradient", partial(_energy, n, pulse, True), 1e-6),
            ],
        )


def _column(matrix: Any, n: int) -> np.ndarray:
    return np.zeros(n) if matrix is None else np.asarray(matrix)[:, 0]


def _state_space(system: jm.SecondOrderSystem) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
    """A, b, C and z(0) for z = (x, x'). A is sparse if M is diagonal."""
    n, (M, D, K) = system.order, map(to_scipy, (system.M, system.D, system.K))
    B, X0, V0 = (_column(matrix, n) for matrix in (system.B, system.X0, system.V0))
    if M.nnz == n:
        inverse = sp.diags_array(1 / M.diagonal())
        A = sp.block_array([[None, sp.eye_array(n)], [-inverse @ K, -inverse @ D]], format="csr")
    else:
        inverse = np.linalg.inv(M.toarray())
        A = np.block([[np.zeros((n, n)), np.eye(n)], [-inverse @ K, -inverse @ D]])
    C = np.pad(system.C, ((0, 0), (0, n)))
    return A, np.concatenate([0 * B, inverse @ B]), C, np.concatenate([X0, V0])
