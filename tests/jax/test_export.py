"""With throw=False, dense work and its gradient export for CUDA, and so never call the host."""

import re
import subprocess
import sys

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmor as jm

from ..oracle import changed, matrices, random_system
from ..responses import cuda_text

SYSTEM, MODAL = random_system(0), random_system(0, modal=True)
SMALL, TS = random_system(1, n=2), np.linspace(0, 1, 11)
BAND = {"band_hz": (0.1, 0.4), "solver": jm.Modal()}


def exported(function, *arguments):
    """JAX refuses to export a program with a host callback, or to keep it in its cache."""
    flat, tree = jax.tree.flatten(arguments)

    def total(*flat):
        return sum(map(jnp.sum, jax.tree.leaves(function(*jax.tree.unflatten(tree, flat)))))

    both = jax.value_and_grad(total, tuple(range(len(flat))))
    plain, text = (
        jax.export.export(jax.jit(f), platforms=["cuda"])(*flat).mlir_module()
        for f in (total, both)
    )
    assert "lapack" not in plain + text and "callback" not in plain + text
    return text


def bound(system, method, **options):
    return jm.reduce(system, method, throw=False, **options).bound(0.2, [1, 0], [0, 1])


def gramians(system):
    found = jm.gramians(system, throw=False)
    return found.norms, found.controllability, found.observability, found.combined()


def with_traced_arguments(system, other, weights, z0):
    method, given = jm.Combined(4, weights=weights, formula="pv"), jm.gramians(other, throw=False)
    return jm.reduce(system, method, gramians=given, throw=False).bound(z0[0], z0)


def with_ratio(ratio):
    return jm.SecondOrderSystem(**(matrices(MODAL) | {"D": jm.ModalDamping(ratio)}))


def simulation(system, z0, samples):
    return jm.simulate(system, TS, samples, z0, throw=False)


def uneven_simulation(system, rate):
    return jm.simulate(system, TS**2, lambda t: jnp.exp(-rate * t) * jnp.ones(2), throw=False)


QUICK = {
    "gramians": (gramians, SYSTEM),
    "errors": (lambda s, model: jm.h2_errors(s, model, throw=False), SYSTEM, SMALL),
    "traced arguments": (with_traced_arguments, SYSTEM, SYSTEM, np.ones(3), np.ones(2)),
    "state": (lambda s: bound(s, jm.Split(4, formula="state")), SYSTEM),
    "simulation": (simulation, SYSTEM, np.ones(2), np.ones((11, 2))),
}
SLOW = {
    "norms": (lambda s: jm.h2_norms(s, throw=False), SYSTEM),
    "every other formula": (lambda s: bound(s, jm.Combined(4, formula="best")), SYSTEM),
    "static": (lambda s: bound(s, jm.Split(4, match_static=True, formula="pv")), SYSTEM),
    "static state": (lambda s: bound(s, jm.Split(4, formula="state", match_static=True)), SYSTEM),
    "modal": (lambda s: bound(s, jm.Homogeneous(4, formula="pv"), solver=jm.Modal()), MODAL),
    "damping ratio": (lambda ratio: bound(with_ratio(ratio), jm.Combined(4, formula="pv")), 0.02),
    "band": (lambda s: bound(s, jm.Combined(4, formula="pv"), **BAND), MODAL),
    "state in a band": (lambda s: bound(s, jm.Split(4, formula="state"), **BAND), MODAL),
    "uneven simulation": (uneven_simulation, SYSTEM, 1.0),
    "large simulation": (uneven_simulation, random_system(0, n=260), 1.0),
    "equation": (
        lambda A: jm.solve_lyapunov(A, A, solver=jm.SquaredSmith(), throw=False),
        -SMALL.K,
    ),
}


@pytest.mark.parametrize("case", [*QUICK, *(pytest.param(c, marks=pytest.mark.slow) for c in SLOW)])
def test_it_exports_for_cuda_with_its_gradient(case):
    assert "cusolver" in exported(*(QUICK | SLOW)[case])


def test_a_schur_form_that_is_asked_for_comes_from_the_host():
    text = cuda_text(lambda s: jm.h2_norms(s, solver=jm.BartelsStewart(), throw=False), SYSTEM)
    assert "callback" in text


@pytest.mark.parametrize("formula", ["pv", "state"])
def test_a_sweep_factorises_nothing_large_for_each_member(formula):
    """But in the branch for a spectrum that is too flat, which has one SVD."""
    system = changed(random_system(0, n=64), B=None, V0=None)

    def error(X0):
        method = jm.Combined(10, formula=formula)
        return jm.reduce(system.with_initial(X0=X0), method, throw=False).errors.position

    program = jax.jit(jax.vmap(error)).trace(np.ones((17, 64, 2)))
    text = program.lower(lowering_platforms=("cuda",)).as_text()
    calls = re.findall(r"@cusolver_([a-z]+)_ffi.* : \(tensor<17x(\d+)x(\d+)x", text)
    large = [name for name, *shape in calls if max(map(int, shape)) > 32]
    assert calls and set(large) == {"gesvdj"}


CACHED = """
import jax, numpy as np, sys
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
import jaxmor as jm

def study(damping):
    s = jm.SecondOrderSystem(np.eye(2), damping * np.eye(2), np.diag([1.0, 4]), [1, 1], [1, 1])
    red = jm.reduce(s, jm.Homogeneous(1), throw=False)
    ys = jm.simulate(red.model, np.arange(4.0) ** 2, jax.numpy.sin, throw=False)
    return red.bound(damping) + ys.sum()

assert np.isfinite(jax.jit(study)(0.1))
"""


@pytest.mark.slow
def test_a_program_lands_in_the_persistent_cache(tmp_path):
    subprocess.run([sys.executable, "-c", CACHED, tmp_path], check=True)
    assert list(tmp_path.glob("jit_study*"))
