"""Simulation with `ModalDamping` and with accelerations, against the matrix exponential."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._dynamics import modal_matrix
from jaxmor._jax.matrices import to_numpy
from jaxmor._simulation import ritz_run
from jaxmor._simulation.difference import integrated_error
from jaxmor._systems.second_order import replace

from ..systems.modal_cases import beam, gap, textbook_damping

TS = np.linspace(0, 1, 21)


def exact(system, D, ts, omega, z0=0.0):
    """y, x and x' for u = 1 - cos ωt on the first input."""
    M, K, n = to_numpy(system.M), to_numpy(system.K), system.order
    b = np.asarray(system.B)[:, :1]
    A = la.block_diag(np.eye(2 * n, k=n), [[0, 0, 0], [0, 0, -omega], [0, omega, 0]])
    A[n : 2 * n] = np.linalg.solve(M, np.hstack([-K, -D, b, -b, 0 * b]))
    z = np.r_[z0 * np.asarray(system.X0)[:, 0] if z0 else np.zeros(n), np.zeros(n), 1, 1, 0]
    balanced, (scales, _) = la.matrix_balance(A, permute=False, separate=True)
    step, states = scales[:, None] * la.expm(balanced * (ts[1] - ts[0])) / scales, []
    for _ in ts:
        states.append(z)
        z = step @ z
    x, v, a = np.array(states)[:, :n], np.array(states)[:, n : 2 * n], states @ A[n : 2 * n].T
    pairs = (system.C, x), (system.Cv, v), (system.Ca, a)
    return sum(motion @ np.asarray(C).T for C, motion in pairs if C is not None), x, v


def load(t):
    return 1 - jnp.cos(9 * t)


def cantilever(damping):
    M, K = (A[2:, 2:] for A in beam(3))
    eye = np.eye(6)
    return jm.SecondOrderSystem(M, damping, K, eye[4], X0=0.1 * eye[4], Ca=eye[[4, 2]])


def test_accelerations_of_a_small_model_with_a_ratio():
    system = cantilever(jm.ModalDamping(0.02))
    D = textbook_damping(system.M, system.K, 0.02)
    assert gap(jm.simulate(system, TS, load, [1e-3]), exact(system, D, TS, 9, 1e-3)[0]) < 1e-8


def test_accelerations_beside_a_massless_dof():
    K = np.array([[90.0, -20, 0], [-20, 60, -40], [0, -40, 80]])
    M, eye = sp.diags_array([1.0, 2, 0]), np.eye(3)
    system = jm.SecondOrderSystem(M, 0.1 * M, K, eye[1], Ca=eye[1])
    small = jm.condense(system)
    expected = exact(small, to_numpy(small.D), TS, 9)[0]
    assert gap(jm.simulate(system, TS, load), expected) < 1e-7
    with pytest.raises(jm.ModelError, match="no mass"):
        jm.simulate(replace(system, Ca=eye[2:]), TS, load)


def test_a_large_free_body_needs_no_dense_matrix_and_tells_of_a_sharp_initial_condition(
    monkeypatch,
):
    monkeypatch.setattr(modal_matrix, "whole_spectrum", None)
    block, ts = jm.examples.block(14, free=True), TS / 20
    system = jm.SecondOrderSystem(
        block.M, block.D, block.K, block.B[:, 0], block.C[0], X0=np.eye(block.order)[-1]
    )
    D = textbook_damping(to_numpy(block.M), to_numpy(block.K), 0.02, rigid=6)

    def simulated(z0):
        return jm.simulate(system, ts, lambda t: 1 - jnp.cos(300 * t), [z0], states=True)

    assert max(map(gap, simulated(0.0), exact(system, D, ts, 300))) < 1e-6
    monkeypatch.setattr(ritz_run, "_SIZES", (64,))
    monkeypatch.setattr(ritz_run, "_ALL_MODES_UP_TO", 0)
    with pytest.warns(jm.JaxmorWarning, match="64 Ritz modes"):
        simulated(1e-9)
    with pytest.raises(jm.SolverError, match="more Ritz modes"):
        simulated(1.0)


@pytest.mark.slow
def test_accelerations_by_another_solver_and_in_the_integrated_error():
    systems = [cantilever(jm.ModalDamping(ratio)) for ratio in (0.02, 0.05)]
    Ds = [textbook_damping(systems[0].M, systems[0].K, ratio) for ratio in (0.02, 0.05)]
    ys = jm.simulate(systems[0], TS, load, solver=diffrax.Tsit5(), rtol=1e-12)
    assert gap(ys, exact(systems[0], Ds[0], TS, 9)[0]) < 1e-6
    fine, other = np.linspace(0, 1, 20001), replace(systems[1], B=2 * systems[1].B)
    difference = exact(systems[0], Ds[0], fine, 9)[0] - exact(other, Ds[1], fine, 9)[0]
    expected = np.trapezoid(np.sum(difference**2, axis=1), fine) ** 0.5
    error = integrated_error(systems[0], other, TS, load, None, None, None)
    assert error[-1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_the_derivative_of_a_large_model_by_its_ratio_and_stiffness():
    block, ts = jm.examples.block(14), TS / 20

    def outputs(p):
        damping, K = jm.ModalDamping(0.02 * (1 + p)), block.K * (1 + 0.1 * p)
        system = jm.SecondOrderSystem(block.M, damping, K, block.B[:, 0], block.C[0])
        return jm.simulate(system, ts, lambda t: 1 - jnp.cos(300 * t), max_steps=4096)

    def reference(p):
        M, K = to_numpy(block.M), to_numpy(block.K) * (1 + 0.1 * p)
        system = replace(block, K=K, C=block.C[:1])
        return exact(system, textbook_damping(M, K, 0.02 * (1 + p)), ts, 300)[0]

    expected = (reference(1e-4) - reference(-1e-4)) / 2e-4
    assert gap(jax.jvp(outputs, (0.0,), (1.0,))[1], expected) < 1e-5
