"""The main jobs on an accelerator, beside the same machine's CPU and beside plain JAX."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmor as jm

from . import plain
from .harness import Contender, Row
from .models import densely, example


def sweep(g: int, members: int, formula: str, ours: bool) -> Callable:
    system = example("triple_chain", g, True)
    subspaces = np.random.default_rng(0).normal(size=(members, system.order, 2))

    def error(X0: Any) -> Any:
        member = system.with_initial(X0=X0)
        if not ours:
            return plain.errors(member, 10, formula, False)[1]
        return jm.reduce(member, jm.Combined(10, formula=formula), throw=False).errors.position

    return partial(jax.jit(jax.vmap(error)), jax.device_put(subspaces))


def split(model: tuple, order: int, ours: bool) -> Callable:
    """An eager call, as in a notebook."""
    system = example(*model)
    if not ours:
        return partial(jax.jit(lambda s: plain.errors(s, order, "pv", True)), densely(system))
    return lambda: jnp.stack(jm.reduce(system, jm.Split(order, formula="pv"), throw=False).errors)


def gradient(g: int, ours: bool) -> Callable:
    def bound(system: jm.SecondOrderSystem) -> Any:
        if not ours:
            return plain.errors(system, 10, "fv", False) @ np.array([0.2, 1, 1])
        reduction = jm.reduce(system, jm.Combined(10, formula="fv"), throw=False)
        return reduction.bound(0.2, [1.0], [1.0])

    both, system = jax.jit(jax.value_and_grad(bound)), example("triple_chain", g, True)
    return lambda: jax.block_until_ready(both(system))[0]


def lyapunov(size: int, ours: bool) -> Callable:
    A = np.random.default_rng(0).normal(size=(size, size)) / size**0.5 - 1.5 * np.eye(size)
    A, Q = jax.device_put((A, np.eye(size)))
    solve = jm.solve_lyapunov if ours else jax.jit(lambda A, Q: plain.sylvester(A, A, Q, 6))
    return lambda: jnp.trace(solve(A, Q))


def designs(count: int, ours: bool) -> Callable:
    s = example("triple_chain", 8, True)

    def norm(p: Any) -> Any:
        system = jm.SecondOrderSystem(s.M, p[0] * s.D, p[1] * s.K, s.B, s.C, X0=s.X0, V0=s.V0)
        return jm.h2_norms(system, throw=False).input if ours else plain.input_norm(system)

    both = jax.jit(jax.vmap(jax.value_and_grad(norm)))
    factors = jax.device_put(np.random.default_rng(0).uniform(0.5, 2, (count, 2)))
    return lambda: jax.block_until_ready(both(factors))[0]


def accelerator() -> str | None:
    device = jax.devices()[0]
    return None if device.platform == "cpu" else device.device_kind


def on_cpu(setup: Callable[[], Callable]) -> Callable:
    jax.config.update("jax_platforms", "cpu")
    return setup()


def rows(quick: bool) -> Iterator[Row]:
    def row(work: str, setup: Callable, *arguments: Any) -> Row:
        ours = partial(setup, *arguments, True)
        contenders = [
            Contender("jaxmor", ours, 1e-6),
            Contender("plain JAX", partial(setup, *arguments, False), answers=False),
            Contender("jaxmor on the CPU", partial(on_cpu, ours)),
        ]
        return Row(work, contenders, entrywise=True)

    g, big = (4, 10) if quick else (33, 333)
    for members in (3,) if quick else (256, 4096):
        for formula in ("pv", "state"):
            work = f'{members} initial subspaces, n = {3 * g + 1}, `"{formula}"`'
            yield row(work, sweep, g, members, formula)
    yield row(f"`triple_chain({big})`, dense: `Split`", split, ("triple_chain", big, True), 30)
    g, size, count = (4, 12, 3) if quick else (67, 2000, 1024)
    yield row(f"the bound and its gradient, n = {3 * g + 1}", gradient, g)
    yield row(f"one Lyapunov equation, N = {size}", lyapunov, size)
    yield row(f"{count} norms with their gradients, n = 25", designs, count)
    yield row("the README's `chain(120)` to order 14", split, ("chain", 120, False), 14)
