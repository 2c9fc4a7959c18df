"""Run by test_hangs.py: calls that starve XLA's thread pool unless jaxmor guards them."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxmor as jm
from jaxmor._jax import lapack


def dense_chain(n):
    chain = jm.examples.chain(n)
    square = (matrix.todense() for matrix in (chain.M, chain.D, chain.K))
    return jm.SecondOrderSystem(*square, chain.B, chain.C, X0=chain.X0, V0=chain.V0)


def four_devices():
    jax.config.update("jax_platforms", "cpu")  # or a GPU would be the one device
    jax.config.update("jax_num_cpu_devices", 4)
    return jax.make_mesh((4,), ("members",))


def batched_kernels():
    roots = np.random.default_rng(0).normal(size=(2, 8, 100, 100))
    a, b = roots @ roots.mT + 100 * np.eye(100)

    def kernels(A):
        spectra = lapack.eigh(A)[0], lapack.svd(A)[1][::-1]
        return lapack.inv(A), lapack.cholesky(A), *spectra

    both = jax.jit(lambda a, b: (jax.vmap(kernels)(a), jax.vmap(kernels)(b)))
    expected = np.linalg.inv(b), np.linalg.cholesky(b), *2 * [np.linalg.eigvalsh(b)]
    for _ in range(30):
        for ours, theirs in zip(both(a, b)[1], expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


def transfer_gradient():
    chain, s = dense_chain(60), 1j * np.linspace(0.01, 2, 200)

    def total(scale):
        system = jm.SecondOrderSystem(chain.M, scale * chain.D, chain.K, chain.B, chain.C)
        return jnp.sum(abs(jm.transfer_function(system, s)) ** 2)

    both = jax.jit(jax.value_and_grad(total))
    slope = (both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6
    for _ in range(20):
        np.testing.assert_allclose(both(1.0)[1], slope, rtol=1e-6)


def host_schur_on_four_devices():
    mesh, scales = four_devices(), np.arange(1.0, 5)
    A = np.random.default_rng(0).normal(size=(200, 200)) - 20 * np.eye(200)
    expected = np.trace(scipy.linalg.solve_continuous_lyapunov(A, -np.eye(200))) / scales

    def trace(scale):
        solver = jm.BartelsStewart(host_schur=True)
        return jnp.trace(jm.solve_lyapunov(scale * A, np.eye(200), solver=solver))

    for _ in range(10):
        np.testing.assert_allclose(jm.sweep(trace, scales, mesh=mesh), expected, rtol=1e-10)


def sparse_simulations_on_four_devices():
    mesh, chain, starts = four_devices(), jm.examples.chain(5000), np.arange(1.0, 9)

    def response(z0):
        return jm.simulate(chain, np.linspace(0, 1, 5), z0=z0)

    for _ in range(10):
        ys = jm.sweep(response, starts, mesh=mesh)
        np.testing.assert_allclose(ys, starts[:, None, None] * ys[0], rtol=1e-6)


def weights_of_the_best_formula():
    chain = jm.examples.chain(60)
    bounds = [jm.tune_weights(chain, 14, formula="best", steps=steps).bound for steps in (4, 4, 4)]
    plain = jm.reduce(chain, jm.Combined(14, formula="best")).bound(1.0, 1.0, 1.0)
    assert bounds[0] == bounds[-1] <= plain


def whole_systems():
    chain, scales = dense_chain(60), np.linspace(1, 2, 8)

    def errors(scale):
        system = jm.SecondOrderSystem(
            chain.M, scale * chain.D, chain.K, chain.B, chain.C, X0=chain.X0, V0=chain.V0
        )
        return jnp.stack(jm.reduce(system, jm.Split(8, formula="pv")).errors)

    expected = errors(2.0)
    for _ in range(10):
        np.testing.assert_allclose(jm.sweep(errors, scales)[-1], expected, rtol=1e-6)


def subspaces_on_four_devices():
    mesh, chain, subspaces = four_devices(), jm.examples.chain(60), np.eye(60)[:, :, None]

    def reduced(X0):
        return jm.reduce(chain.with_initial(X0=X0), jm.Combined(order=6, formula="pv"), throw=False)

    expected = reduced(subspaces[-1]).errors.position
    for _ in range(10):
        errors = jm.sweep(reduced, subspaces, mesh=mesh).errors.position
        np.testing.assert_allclose(errors[-1], expected, rtol=1e-6)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]]()
    print("finished")
