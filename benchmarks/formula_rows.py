"""The default formula, which tries six, beside the paper's alone."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxmor as jm

from .harness import Contender, Row
from .models import example

ORDER = 10


def eager(model: tuple, formula: str) -> Callable:
    system, method = example(*model), jm.Split(ORDER, formula=formula)
    return lambda: jax.block_until_ready(jm.reduce(system, method, throw=False)).norms


def jitted(model: tuple, gradient: bool, formula: str) -> Callable:
    def bound(system: jm.SecondOrderSystem) -> tuple[Any, Any]:
        red = jm.reduce(system, jm.Split(ORDER, formula=formula), throw=False)
        return red.bound(0.2, [1.0], [1.0]), red.norms

    system, run = example(*model), jax.jit(jax.grad(bound, has_aux=True) if gradient else bound)
    return lambda: jax.block_until_ready(run(system))[1]


def swept(model: tuple, members: int, formula: str) -> Callable:
    system, method = example(*model), jm.Combined(ORDER, formula=formula)
    subspaces = jax.device_put(np.random.default_rng(0).normal(size=(members, system.order, 2)))

    @jax.jit
    @jax.vmap
    def run(X0: Any) -> Any:
        red = jm.reduce(system.with_initial(X0=X0), method, throw=False)
        return red.errors.position, red.norms.position

    return lambda: jax.block_until_ready(run(subspaces))[1]


def rows(quick: bool) -> Iterator[Row]:
    """The answers compared are the norms: the errors are meant to differ."""
    small, medium = ("triple_chain", 8, True), ("triple_chain", 20, True)
    works = {
        "`Split`, n = 25": partial(eager, small),
        "`Split`, n = 301": partial(eager, ("triple_chain", 100, True)),
        "`Split`, sparse, n = 10,000": partial(eager, ("membrane", 100, False)),
        "`Split` under `jit`, n = 61": partial(jitted, medium, False),
        "`Split` and its gradient under `jit`, n = 61": partial(jitted, medium, True),
        "`Combined` for 256 subspaces, n = 100": partial(swept, ("triple_chain", 33, True), 256),
    }
    for work, setup in list(works.items())[: 1 if quick else None]:
        yield Row(
            work,
            [
                Contender(f'jaxmor, `"{name}"`', partial(setup, name), 1e-9)
                for name in ("pv", "best")
            ],
        )
