"""Transfer functions of large models with `ModalDamping`, against dense solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._dynamics import modal_matrix
from jaxmor._dynamics.ritz import transfer
from jaxmor._jax.matrices import to_scipy
from jaxmor._systems.second_order import replace

from ..responses import cuda_text
from .modal_cases import gap, laplace, textbook_damping, with_multipliers

HELD, FREE = (jm.examples.block(14, free=free) for free in (False, True))
M, K, N = to_scipy(HELD.M), to_scipy(HELD.K), HELD.order
POINTS = 2j * np.pi * np.array([30, 84, 900, 4000])
D = textbook_damping(M.toarray(), K.toarray(), 0.02)
EXPECTED = laplace(HELD, D, POINTS, "input")


@pytest.fixture(autouse=True)
def no_dense_matrix(monkeypatch):
    monkeypatch.setattr(modal_matrix, "whole_spectrum", None)


def block(M=M, K=K, damping=HELD.D, B=HELD.B, C=HELD.C):
    return jm.SecondOrderSystem(M, damping, K, B, C)


@pytest.mark.parametrize("channel", ["input", "position", "velocity"])
@pytest.mark.parametrize("rigid", [0, 6])
def test_each_channel_with_a_table_dampers_and_accelerations(channel, rigid):
    base, table = FREE if rigid else HELD, {100: 0.01, 5000: 0.04}
    n, mass, stiffness = base.order, to_scipy(base.M).toarray(), to_scipy(base.K).toarray()
    dampers = sp.csr_array(([1e4, 2e3, -2e3], ([n - 1, 5, 7], [n - 1, 7, 5])), (n, n))
    thin = base.B, base.C, 1e-3 * base.C, base.X0, base.V0
    damping = jm.ModalDamping(table, dampers)
    system = jm.SecondOrderSystem(base.M, damping, base.K, *thin, Ca=1e-6 * base.C)
    D = textbook_damping(mass, stiffness, table, rigid) + dampers.toarray()
    values = np.asarray(jm.transfer_function(system, POINTS, channel))
    assert max(map(gap, values, laplace(system, D, POINTS, channel))) < 1e-8


def test_a_gyroscopic_term_on_every_node():
    spin = 600 * M @ sp.kron(sp.eye_array(N // 3), np.array([[0, 0, 0], [0, 0, 1], [0, -1, 0]]))
    system = block(damping=jm.ModalDamping(0.02, spin), B=HELD.B[:, 0], C=HELD.C[0])
    expected = laplace(system, D + spin.toarray(), POINTS[:3], "input")
    assert gap(jm.transfer_function(system, POINTS[:3]), expected) < 1e-8


def test_a_load_on_an_unknown_without_mass():
    massive = np.arange(N) % 3 != 2
    lumped, dense = M.sum(axis=1) * massive, K.toarray()
    mm, ms, ss = (
        dense[np.ix_(a, b)] for a, b in ((massive,) * 2, (massive, ~massive), (~massive,) * 2)
    )
    D = np.zeros((N, N))
    condensed = mm - ms @ np.linalg.solve(ss, ms.T)
    D[np.ix_(massive, massive)] = textbook_damping(np.diag(lumped[massive]), condensed, 0.02)
    system = block(M=sp.diags_array(lumped))
    assert gap(jm.transfer_function(system, POINTS), laplace(system, D, POINTS, "input")) < 1e-8


def test_supports_units_and_many_outputs():
    count, units = FREE.order - N, sp.diags_array(10.0 ** (np.arange(N) % 11 - 5))
    G, mass, stiffness = sp.eye_array(count, FREE.order), to_scipy(FREE.M), to_scipy(FREE.K)
    B, C = (np.pad(np.asarray(x), ((0, count), (0, 0))) for x in (FREE.B, FREE.C.T))
    for system in (
        jm.constrain(FREE, G),
        block(mass, stiffness + 1e36 * G.T @ G, B=FREE.B, C=FREE.C),
        block(*with_multipliers(mass, stiffness, G), B=B, C=C.T),
        block(units @ M @ units, units @ K @ units, B=units @ HELD.B, C=np.asarray(HELD.C) @ units),
    ):
        assert gap(jm.transfer_function(system, POINTS), EXPECTED) < 1e-8
    everywhere = np.asarray(jm.transfer_function(block(C=np.eye(N)), POINTS))
    assert gap(np.asarray(HELD.C) @ everywhere, EXPECTED) < 1e-8
    shaken = block(mass, stiffness + 1e36 * G.T @ G, B=1e36 * G.sum(axis=0), C=FREE.C)
    with pytest.raises(jm.ModelError, match="penalty"):
        jm.transfer_function(shaken, POINTS)


def test_what_cannot_be_reached_is_refused(monkeypatch):
    with pytest.raises(jm.ModelError, match="semidefinite"):
        jm.transfer_function(block(K=K - 1e6 * M), POINTS)
    with pytest.raises(jm.ModelError, match="symmetric"):
        jm.transfer_function(block(K=K + 1e-3 * sp.triu(K)), POINTS)
    with pytest.raises(jm.ArgumentError, match="rtol"):
        jm.transfer_function(HELD, POINTS, rtol=0)
    monkeypatch.setattr(transfer, "_MOST", 60)
    with pytest.raises(jm.SolverError, match="did not settle"):
        jm.transfer_function(HELD, POINTS)
    assert gap(jm.transfer_function(HELD, POINTS[:2], rtol=1e-4), EXPECTED[:2]) < 1e-4


def test_a_compiled_gradient_equals_differences():
    half = jnp.asarray((np.asarray(HELD.M.indices) < N // 2).all(axis=1), float)
    added = to_scipy(type(HELD.M)((HELD.M.data * half, HELD.M.indices), shape=(N, N))).toarray()

    def response(p):
        mass = type(HELD.M)((HELD.M.data * (1 + p[0] * half), HELD.M.indices), shape=(N, N))
        system = block(mass, HELD.K * (1 + p[1]), jm.ModalDamping(0.02 + 0.1 * p[2]))
        return jnp.sum(jnp.log(abs(jm.transfer_function(system, POINTS)[:, 0, 0])))

    def reference(p):
        mass, stiffness = M.toarray() + p[0] * added, K.toarray() * (1 + p[1])
        D = textbook_damping(mass, stiffness, 0.02 + 0.1 * p[2])
        values = laplace(replace(HELD, M=mass, K=stiffness), D, POINTS, "input")
        return np.sum(np.log(abs(values[:, 0, 0])))

    expected = [(reference(step) - reference(-step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(response))(np.zeros(3)), expected, rtol=1e-5)
    assert "lapack" not in cuda_text(jax.grad(response), np.zeros(3))
