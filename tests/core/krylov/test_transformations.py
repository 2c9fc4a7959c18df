"""`project` under JAX's transformations, and derivatives through the sparse route."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxmor as jm

from ...responses import cuda_text, largest_array, rescaled
from .models import N, chain, changed, direct_response, h2_distance, modal_sum, model, units

FREQUENCY = 0.3


def responses(s):
    """Each channel's transfer function at one frequency, for a dense system."""
    at = 1j * FREQUENCY
    forces = jnp.hstack([s.B, (at * s.M + s.D) @ s.X0, s.M @ s.V0])
    return (s.C @ jnp.linalg.solve(at * at * s.M + at * s.D + s.K, forces))[0]


def moved(system, direction, step):
    floats, rest = eqx.partition(system, eqx.is_inexact_array)
    return eqx.combine(jax.tree.map(lambda x, d: x + step * d, floats, direction), rest)


def random_direction(system, size=1.0):
    """Every stored entry moves on its own, so symmetry and Rayleigh damping break."""
    rng = np.random.default_rng(0)
    floats = eqx.filter(system, eqx.is_inexact_array)
    return jax.tree.map(lambda x: size * rng.normal(size=x.shape), floats)


@pytest.mark.parametrize("scaled", [False, True])
def test_projecting_the_system_itself_gives_the_compressed_one_with_its_structure(scaled):
    full = rescaled(model("rayleigh")) if scaled else model("rayleigh")
    result = jm.compress(full)
    again = jax.tree.map(np.asarray, jax.jit(jm.Compression.project)(result, full))
    for ours, theirs in zip(jax.tree.leaves(again), jax.tree.leaves(result.system), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10 * np.abs(theirs).max())
    assert all((A == A.T).all() for A in (again.M, again.D, again.K))
    np.testing.assert_allclose(again.D, again.K, rtol=1e-12, atol=1e-16)


def test_a_small_real_asymmetry_survives_projection():
    full, result = model("rayleigh"), jm.compress(model("rayleigh"))
    other = moved(full, random_direction(full), 1e-10)
    V = np.asarray(result.basis)
    for name in "MDK":
        expected = V.T @ np.asarray(getattr(other, name).todense()) @ V
        np.testing.assert_allclose(getattr(result.project(other), name), expected, atol=1e-13)


def test_one_compression_covers_a_sweep_of_subspaces():
    stacked = units(10, 150, 280)
    full = chain(X0=stacked)
    result = jm.compress(full, jm.Krylov(tol=1e-2))
    batch = jax.vmap(lambda x: result.project(full.with_initial(X0=x)))(stacked.T)
    member = jax.tree.map(lambda leaf: leaf[1], batch)
    errors, norms = h2_distance(modal_sum(chain(X0=stacked[:, 1])), modal_sum(member))
    assert errors[1] <= min(result.errors.position, 1e-2 * norms[1])


@pytest.mark.parametrize("kind", ["dampers", "gyroscopic"])
def test_derivatives_in_all_eight_matrices_equal_those_of_the_full_model(kind):
    full = model(kind)
    direction = random_direction(full)
    slope = jax.jvp(
        lambda step: responses(jm.compress(moved(full, direction, step)).system), (0.0,), (1.0,)
    )[1]
    ahead, behind = (
        np.ravel(direct_response(moved(full, direction, step), FREQUENCY)) for step in (1e-7, -1e-7)
    )
    expected = (ahead - behind) / 2e-7
    np.testing.assert_allclose(slope, expected, atol=1e-5 * abs(expected).max())


def test_projection_and_its_gradient_stay_thin_and_lower_for_cuda():
    full = model("rayleigh")
    result = jm.compress(full, jm.Krylov(tol=1e-2))
    direction = random_direction(full)
    slope = jax.grad(lambda step: result.project(moved(full, direction, step)).K.sum())
    assert largest_array(slope, 0.0) < N * N / 2
    assert "callback" not in cuda_text(slope, 0.0)


def scaled(system, **factors):
    def times(factor, A):
        return BCOO((factor * A.data, A.indices), shape=A.shape)

    return changed(
        system, **{k: times(factor, getattr(system, k)) for k, factor in factors.items()}
    )


def forward(function):
    return lambda x: jax.jvp(function, (x,), (1.0,))[1]


def compressed_response(k, d=1.0):
    small = jm.compress(scaled(model("rayleigh"), K=k, D=d), jm.Krylov(tol=1e-2)).system
    return jnp.trace(small.K) * jnp.trace(small.D)


@pytest.mark.parametrize(
    "second",
    [
        forward(forward(compressed_response)),
        forward(jax.grad(compressed_response)),
        jax.grad(forward(compressed_response)),
        jax.grad(jax.grad(compressed_response)),
        jax.hessian(compressed_response),
        jax.grad(lambda d: jax.grad(compressed_response)(1.0, d)),
        jax.hessian(
            lambda k: jm.h2_norms(scaled(model("rayleigh"), K=k), solver=jm.Krylov()).input
        ),
    ],
    ids=["jvp jvp", "jvp grad", "grad jvp", "grad grad", "hessian", "mixed", "norm"],
)
def test_second_derivatives_are_refused(second):
    with pytest.raises(jm.ArgumentError, match="first derivatives only.*differences"):
        second(1.0)


def test_a_derivative_by_something_else_may_be_nested_in_the_first():
    def inner(k):
        return jax.grad(lambda weight: weight**2 * compressed_response(k))(3.0)

    # The trace of K is linear in k on a fixed basis.
    np.testing.assert_allclose(jax.grad(inner)(1.0), 6 * compressed_response(1.0), rtol=1e-9)


def test_higher_derivatives_on_a_fixed_basis_are_those_of_the_projected_model():
    full = model("rayleigh")
    result, direction = jm.compress(full, jm.Krylov(tol=1e-2)), random_direction(full, 1e-5)
    V = np.asarray(result.basis)

    def ours(step):
        return responses(result.project(moved(full, direction, step))).real.sum()

    here, there = (
        [np.asarray(A.todense()) for A in (s.M, s.D, s.K)]
        + [*map(np.asarray, (s.B, s.C, s.X0, s.V0))]
        for s in (full, moved(full, direction, 1.0))
    )

    def plain(step):
        M, D, K, B, C, X0, V0 = (a + step * (b - a) for a, b in zip(here, there, strict=True))
        m, d, k = (V.T @ A @ V for A in (M, D, K))
        x, v = np.linalg.solve(k, V.T @ K @ X0), np.linalg.solve(m, V.T @ M @ V0)

        def at(z):
            forces = V.T @ B + (z * m + d) @ x + m @ v
            return (C @ V @ np.linalg.solve(z * z * m + z * d + k, forces)).item()

        return (at(1j * FREQUENCY) + at(-1j * FREQUENCY)) / 2

    # Cauchy's integral gives Taylor coefficients without the cancellation of differences.
    circle = [plain(step) for step in np.exp(2j * np.pi * np.arange(16) / 16)]
    expected = 2 * np.fft.fft(circle)[2].real / 16
    assert jax.jit(forward(jax.grad(ours)))(0.0) == pytest.approx(expected, rel=1e-4)


@pytest.fixture(scope="module")
def batched_slope():
    full = model("rayleigh")
    result = jm.compress(full, jm.Krylov(tol=1e-2))

    def one(x):
        small = result.project(scaled(full, M=x, D=x**2, K=x))
        return jnp.trace(small.D) + small.X0.sum() + small.V0.sum()

    return result, jax.grad(lambda xs: jax.vmap(one)(xs).sum())


def test_the_gradient_of_a_batch_of_projections(batched_slope):
    (result, slope), xs = batched_slope, np.array([1.0, 1.5])
    np.testing.assert_allclose(jax.jit(slope)(xs), 2 * xs * np.trace(result.system.D), rtol=1e-9)


def test_every_product_keeps_full_precision_on_cuda(batched_slope):
    full = model("rayleigh")
    dense = changed(full, K=full.K.todense())
    text = cuda_text(batched_slope[1], np.ones(2))
    text += cuda_text(jm.Compression.project, batched_slope[0], dense)
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
def test_gradients_of_norms_errors_and_bound_equal_differences_of_the_whole_computation():
    full = model("dampers")
    direction = random_direction(full, 1e-3)

    def figures(step):
        red = jm.reduce(
            moved(full, direction, step), jm.Combined(order=14, formula="pv"), solver=jm.Krylov()
        )
        return jnp.stack([*red.norms, *red.errors, red.bound(u_norm=0.2, z0=1.0, w0=1.0)])

    weights = np.random.default_rng(1).uniform(1, 2, 7) / figures(0.0)
    expected = (figures(1e-5) - figures(-1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jvp(figures, (0.0,), (1.0,))[1], expected, rtol=1e-4)
    slope = jax.grad(lambda step: weights @ figures(step))(0.0)
    np.testing.assert_allclose(slope, weights @ expected, rtol=1e-4)
