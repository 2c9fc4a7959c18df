"""Derivatives of simulations whose steps fill many blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmor as jm
from jaxmor._simulation import blocks
from jaxmor._systems.second_order import replace

from ..responses import exact
from .test_simulate import FORCE, ROUTES, W0, Z0, assert_close

pytestmark = pytest.mark.slow
TS = np.sort(np.random.default_rng(1).uniform(0, 30, 23))


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    """No other test has these shapes, so none shares a program that is compiled with this."""
    monkeypatch.setattr(blocks, "_MOST_NUMBERS", 1)


@ROUTES
def test_a_batch_of_gradients_is_that_of_the_closed_form(system):
    weights = np.random.default_rng(2).normal(size=(len(TS), system.C.shape[0]))

    def stiffer(factor):
        return replace(system, K=system.K * jnp.asarray(factor))

    def ours(factor, rate):
        def u(t):
            return FORCE * jnp.cos(rate * t)

        ys = jm.simulate(stiffer(factor), TS, u, Z0, W0, max_steps=2000, throw=False)
        return jnp.sum(weights * ys), ys

    def theirs(factor, rate):
        return exact(stiffer(factor), TS, FORCE, 1j * rate, Z0, W0)

    rates, step = np.array([0.5, 9.0, 1e5]), 5e-4  # the last runs out of steps
    gradient = jax.grad(ours, (0, 1), has_aux=True)
    slopes, ys = jax.jit(jax.vmap(gradient, (None, 0)))(1.0, rates)
    assert np.isnan(ys[2]).all()
    for member, rate in enumerate(rates[:2]):
        assert_close(ys[member], theirs(1.0, rate), 1e-7)
        for slope, (a, b) in zip(slopes, step * np.eye(2), strict=True):
            stencil = {-2: 1, -1: -8, 1: 8, 2: -1}
            change = sum(c * theirs(1 + k * a, rate + k * b) for k, c in stencil.items())
            expected = np.sum(weights * change) / (12 * step)
            np.testing.assert_allclose(slope[member], expected, rtol=1e-6)


def test_a_second_derivative_by_the_stiffness():
    def last(k):
        mass = jm.SecondOrderSystem([[1.0]], [[0.0]], k * jnp.eye(1), C=[1], X0=[1])
        return jm.simulate(mass, TS, z0=1.0, max_steps=500)[-1, 0]

    def closed(k):
        return jnp.cos(jnp.sqrt(k) * (TS[-1] - TS[0]))

    np.testing.assert_allclose(jax.jit(jax.hessian(last))(2.0), jax.hessian(closed)(2.0), rtol=1e-9)
