"""Sweeps take shortcuts to the Gramians and their leading directions, and get the same models."""

import jax
import numpy as np
import pytest

import jaxmor as jm

from ..oracle import changed, matrices, scipy_errors

pytestmark = pytest.mark.filterwarnings("ignore:The order .* is above:jaxmor.JaxmorWarning")

N, EYE = 40, np.eye(40)
CHAIN = jm.SecondOrderSystem(**matrices(jm.examples.triple_chain(13)))
SUBSPACES = np.random.default_rng(0).normal(size=(8, N, 1))
FREQUENCIES = np.linspace(1, 1.01, N)
ONES = np.ones((N, 1))


def uncoupled(damping, C):
    return changed(CHAIN, M=EYE, D=np.diag(damping), K=np.diag(FREQUENCIES**2), C=C)


SYSTEMS = {
    "a chain": CHAIN,
    "a flat spectrum": uncoupled(2e-6 * FREQUENCIES, ONES.T),
    "critical damping, of low rank": uncoupled(2 * FREQUENCIES, ONES.T),
    "nothing seen": uncoupled(0.1 * FREQUENCIES, 0 * ONES.T),
}


def reduced(system, X0):
    method = jm.Combined(4, formula="fv", weights=(0, 1, 0))
    result = jm.reduce(system.with_initial(X0=X0), method, solver=jm.BartelsStewart(), throw=False)
    return result.model, result.errors, result.norms, result.rank, result.differentiable


swept = jax.jit(jax.vmap(reduced, (None, 0)))


@pytest.mark.parametrize("kind", SYSTEMS)
def test_each_member_is_what_it_would_be_alone(kind):
    system, subspaces = SYSTEMS[kind], SUBSPACES * (np.arange(8) > 0)[:, None, None]
    if "flat" in kind:
        subspaces[1] = FREQUENCIES[:, None] ** 10
    batch = swept(system, subspaces)
    for index in range(3):
        model, errors, norms, *flags = jax.tree.map(lambda x: x[index], batch)  # noqa: B023
        alone = reduced(system, subspaces[index])
        assert flags == list(alone[3:])
        np.testing.assert_allclose(norms, alone[2], rtol=1e-12)
        np.testing.assert_allclose(errors[1], alone[1][1], rtol=1e-8, atol=1e-11 * norms[1])
    if kind == "a chain":
        np.testing.assert_allclose(model.K, alone[0].K, atol=1e-9 * abs(model.K).max())
        expected = scipy_errors(changed(system, X0=subspaces[2]), model)
        np.testing.assert_allclose(errors, expected, rtol=1e-8)


@pytest.mark.slow
def test_a_sweeps_gradient_is_that_of_its_differences():
    def total(subspaces):
        return swept(CHAIN, subspaces)[1].position.sum()

    direction = np.random.default_rng(1).normal(size=SUBSPACES.shape)
    ahead, behind = (total(SUBSPACES + step * direction) for step in (1e-6, -1e-6))
    slope = np.vdot(jax.jit(jax.grad(total))(SUBSPACES), direction)
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-6)
