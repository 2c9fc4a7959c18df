"""Prints the docs' table of the paper's method against the tuned one, at equal total order.

Set JAXMOR_DATA to the folder of public models to include them.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import scipy.sparse.linalg

import jaxmor as jm
from jaxmor._jax.matrices import to_scipy

jax.config.update("jax_enable_x64", True)


def released(system: jm.SecondOrderSystem) -> jm.SecondOrderSystem:
    """Started from the static deflection under the first input, and kicked along that input."""
    force = np.asarray(system.B)[:, 0]
    deflection = scipy.sparse.linalg.spsolve(to_scipy(system.K), force)
    return system.with_initial(X0=deflection, V0=force)


def models() -> Iterator[tuple[str, jm.SecondOrderSystem, int]]:
    yield "`chain(120)`", jm.examples.chain(120), 30
    yield "`triple_chain(30)`", jm.examples.triple_chain(30), 30
    yield "`membrane(12)`", jm.examples.membrane(12), 30
    yield "`cantilever(50)`", jm.examples.cantilever(50), 12
    if folder := os.environ.get("JAXMOR_DATA"):
        for name in ("building", "iss", "beam"):
            yield name, released(jm.load(Path(folder) / f"{name}.mat", quiet=True)), 30


def row(name: str, system: jm.SecondOrderSystem, total: int) -> str:
    sizes = {"u_norm": 0.2, "z0": [1.0], "w0": None if system.V0 is None else [1.0]}
    gramians = jm.gramians(system)
    shared = sizes | {"gramians": gramians}

    def paper(method: jm.Split | jm.Combined) -> float:
        return float(jm.reduce(system, method, gramians=gramians, throw=False).bound(**sizes))

    orders = jm.tune_orders(system, total, formula="best", **shared).reduction
    weights = jm.tune_weights(system, total // 2, progress=False, **shared).reduction
    bounds = [
        paper(jm.Split(total // (2 if system.V0 is None else 3), formula="pv")),
        jm.refine(system, orders, **shared).bound,
        paper(jm.Combined(total // 2, formula="pv")),
        jm.refine(system, weights, **shared).bound,
    ]
    cells = [f"{bound:.2e}" if np.isfinite(bound) else "unstable" for bound in bounds]
    split = f"{cells[1]} {tuple(orders.order)}"
    return f"| {name} | {total} | {cells[0]} | {split} | {total // 2} | {cells[2]} | {cells[3]} |"


if __name__ == "__main__":
    print("| model | total order | `Split` | tuned | order | `Combined` | tuned |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for model in models():
        print(row(*model), flush=True)
