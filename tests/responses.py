"""Models and independent answers for the tests of transfer functions and simulation."""

from unittest import mock

import equinox as eqx
import jax
import jax.experimental
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jax.extend.core import ClosedJaxpr, Jaxpr

import jaxmor as jm

from . import oracle

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


def random_system(seed=0, sparse=False, dtype=np.float64, n=5):
    """Stable and not symmetric, with two columns in every channel and two outputs."""
    rng = np.random.default_rng(seed)
    square = [size * (np.eye(n) + 0.04 * rng.normal(size=(n, n))) for size in (1, 0.6, 4)]
    if n > 10:
        square = [np.triu(np.tril(matrix, 2), -1) for matrix in square]
    thin = [rng.normal(size=shape) for shape in [(n, 2), (2, n), (2, n), (n, 2), (n, 2)]]
    store = sp.csr_array if sparse else np.asarray
    return jm.SecondOrderSystem(
        *(store(m.astype(dtype)) for m in square), *(m.astype(dtype) for m in thin)
    )


def matrices(system):
    """The eight matrices in NumPy, with zeros for those that are absent."""
    outputs = len(system.Cv if system.C is None else system.C)
    return [
        np.zeros((outputs, system.order) if "C" in name else (system.order, 1))
        if matrix is None
        else matrix.astype(float)
        for name, matrix in oracle.matrices(system).items()
    ]


def rescaled(system, time=1.0, seed=0):
    """The same model with each equation and unknown in units of its own, and time stretched."""
    M, D, K, B, C, Cv, X0, V0 = matrices(system)
    rows, columns = 10 ** np.random.default_rng(seed).uniform(-6, 6, (2, system.order, 1))
    store = sp.csr_array if hasattr(system.M, "todense") else np.asarray
    square = (store(rows * m * columns.T) for m in (time**2 * M, time * D, K))
    thin = (rows * B, C * columns.T, time * Cv * columns.T, X0 / columns, V0 / columns / time)
    return jm.SecondOrderSystem(*square, *thin)


def first_order(system):
    """As `oracle.state_space`, in float64 and with zeros for the channels that are absent."""
    return oracle.companion(*matrices(system), np.linalg.solve)


def exact(system, ts, amplitude=None, rate=0.0, z0=None, w0=None):
    """The output for u = Re(amplitude exp(rate t)), from SciPy's eigenvectors."""
    A, drives, C = first_order(system)
    force, position, velocity = (
        np.zeros(len(A)) if value is None else drive @ np.atleast_1d(value)
        for drive, value in zip(drives, (amplitude, z0, w0), strict=True)
    )
    poles, vectors = scipy.linalg.eig(A)
    steady = np.linalg.solve(vectors, force) * np.exp(rate * ts[0]) / (rate - poles)
    free = np.linalg.solve(vectors, position + velocity) - steady
    t = np.asarray(ts)[:, None] - ts[0]
    return ((free * np.exp(poles * t) + steady * np.exp(rate * t)) @ (C @ vectors).T).real


def central_difference(function, point, step=1e-6):
    """A slope in a random direction: by differences, in forward mode and in reverse mode."""
    floats, rest = eqx.partition(point, eqx.is_inexact_array)
    leaves, tree = jax.tree.flatten(floats)
    rng = np.random.default_rng(0)
    direction = [rng.normal(size=leaf.shape) for leaf in leaves]

    @jax.jit
    def flat(leaves):
        return function(*eqx.combine(jax.tree.unflatten(tree, leaves), rest))

    ahead, behind = (
        flat([np.asarray(x) + h * d for x, d in zip(leaves, direction, strict=True)])
        for h in (step, -step)
    )
    forward = jax.jvp(flat, (leaves,), (direction,))[1]
    reverse = sum(map(np.vdot, jax.grad(flat)(leaves), direction))
    return (ahead - behind) / (2 * step), forward, reverse


def equations(jaxpr):
    """Those of a traced program, and of the programs inside it."""

    def is_program(value):
        return isinstance(value, (Jaxpr, ClosedJaxpr))

    for equation in jaxpr.eqns:
        yield equation
        for inner in filter(is_program, jax.tree.leaves(equation.params, is_leaf=is_program)):
            yield from equations(getattr(inner, "jaxpr", inner))


def largest_array(function, *arguments):
    """The most entries of any array in the traced program."""

    steps = equations(jax.make_jaxpr(function)(*arguments).jaxpr)
    return max(getattr(variable.aval, "size", 0) for step in steps for variable in step.outvars)


def cuda_text(function, *arguments):
    """The program as lowered for CUDA.

    JAX looks up the GPU client when it lowers a host callback, and then uses it only for TPUs.
    There is none here, so that look-up is stubbed.
    """
    with mock.patch.object(jax.interpreters.mlir.ModuleContext, "get_backend", return_value=None):
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def as_accelerator():
    """From now on jaxmor takes an accelerator's algorithms, until the result's `stop`."""

    def second(*operands, cpu, default):
        return jax.lax.platform_dependent(*operands, tpu=cpu, default=default)

    patch = mock.patch("jaxmor._jax.platform.platform_dependent", second)
    patch.start()
    return patch
