"""jaxmor demo: the mass-spring-damper experiment of Przybilla, Pontes Duff and Benner."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxmor as jm

from .._reduction.methods import Method
from .app import Demo
from .files import PICTURES, check_writable, new_figure, say, write_picture

_TOL = 1e-4  # the paper's
_AMPLITUDE = 0.2  # the paper's, of u; also the integral of |u|
_STATE_BUDGET = 12  # a small total order, to show what formula="state" makes of it


def _input(t: jax.Array) -> jax.Array:
    return _AMPLITUDE * jnp.exp(-t)


def run(options: Demo) -> None:
    check_writable(options.out, PICTURES)
    full, z0, w0 = jm.examples.chain(options.masses), [1.0], [1.0]
    ts = np.linspace(0, 100, 4001)
    print(f"A chain of {full.order} masses, with tol = {_TOL:g}, u = 0.2 exp(-t) and z0 = w0 = 1")

    say("solving for the Gramians")
    began = time.perf_counter()
    gramians = jax.block_until_ready(jm.gramians(full))
    print(f"Gramians by {gramians.solver}: {time.perf_counter() - began:.1f} s")
    say("simulating the full model")
    ys = jm.simulate(full, ts, _input, z0, w0)

    def by_the_paper(method: type[Method]) -> jm.Reduction:
        return jm.reduce(full, method(tol=_TOL, formula="pv"), gramians=gramians)

    def by_first_order_truncation() -> jm.Reduction:
        sizes = {"u_norm": _AMPLITUDE, "z0": z0, "w0": w0}
        tuned = jm.tune_orders(full, _STATE_BUDGET, formula="state", gramians=gramians, **sizes)
        return tuned.reduction

    methods = jm.Split, jm.Combined, jm.Homogeneous
    reducers = {method.__name__: partial(by_the_paper, method) for method in methods}
    lines = [f"\n{'method':<14}{'orders':<13}{'bound':>10}{'L2 error':>11}{'time':>9}"]
    outputs, bounds = {}, {}
    for name, reduced in (reducers | {"Split, state": by_first_order_truncation}).items():
        say(f"reducing and simulating: {name}")
        began = time.perf_counter()
        reduction = jax.block_until_ready(reduced())
        seconds = time.perf_counter() - began
        outputs[name] = jm.simulate(reduction.model, ts, _input, z0, w0)
        bounds[name] = float(reduction.bound(_AMPLITUDE, z0, w0))
        error = float(jm.l2_error(ts, ys, outputs[name])[-1])
        orders = ", ".join(map(str, np.atleast_1d(reduction.order)))
        lines.append(f"{name:<14}{orders:<13}{bounds[name]:>10.3e}{error:>11.3e}{seconds:>7.1f} s")
    lines.append(f'\nThe last row shares up to {_STATE_BUDGET} coordinates, with formula="state".')
    lines.append(f"The L2 error is simulated up to t = {ts[-1]:g}. Times include compilation.")
    print("\n".join(lines), flush=True)

    figure = new_figure(12, 4.5)
    axes = jm.plot.responses(ts, ys, outputs, bounds, ax=figure.subplots(1, 2))
    axes[0].set(title="Outputs", xlim=(0, 15))
    axes[1].set(title="Errors and their bounds", xlim=(0, ts[-1]))
    axes[1].set_ylim(1e-4 * min(bounds.values()), 4 * max(bounds.values()))
    write_picture(options.out, figure)
