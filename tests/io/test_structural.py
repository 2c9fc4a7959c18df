"""Structural damping, and the count of rigid-body modes, as a model is read."""

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxmor as jm
from jaxmor._jax.matrices import is_sparse, to_scipy

K = 1e4 * (2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1))
LOSSY, OMEGA = K + 1j * np.diag([300.0, 0, 0, 100]), 2 * np.pi * 7
PORTS = {"inputs": 0, "outputs": 3, "quiet": True}


@pytest.mark.parametrize("store", [np.asarray, sp.csc_matrix, BCOO.fromdense])
def test_the_dynamic_stiffness_is_the_same_at_that_frequency(store):
    D = jm.equivalent_viscous(store(LOSSY), 7, 0.02)
    assert is_sparse(D) == (store is not np.asarray)
    np.testing.assert_allclose(K + 1j * OMEGA * to_scipy(D).toarray(), LOSSY + 0.02j * K)


def test_gradient():
    def total(p):
        return jm.equivalent_viscous(sp.csr_array(K), p[0], p[1]).data.sum()

    slopes = jax.jit(jax.grad(total))(np.array([7, 0.02]))
    np.testing.assert_allclose(slopes, np.array([-0.02 / 7, 1]) * K.sum() / OMEGA)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((K, 7), "K is real"), ((LOSSY, 0), "above zero"), ((K, 7, -1), "from zero")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jm.ArgumentError, match=message):
        jm.equivalent_viscous(*arguments)


def test_the_other_sign_convention_is_named():
    with pytest.warns(jm.JaxmorWarning, match="complex conjugate"):
        jm.equivalent_viscous(LOSSY.conj(), 7)


@pytest.mark.parametrize("store", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_load_takes_a_complex_stiffness_only_when_asked(tmp_path, store, symmetry):
    scipy.io.mmwrite(tmp_path / "K.mtx", store(LOSSY), symmetry=symmetry)
    scipy.io.mmwrite(tmp_path / "M.mtx", store(np.eye(4) + 0j))
    with pytest.raises(jm.ModelError, match="K has complex entries.*equivalent_viscous"):
        jm.load(tmp_path, **PORTS)
    system = jm.load(tmp_path, viscous_at_hz=7, loss_factor=0.02, rayleigh=(3, 0), **PORTS)
    found = to_scipy(system.K) + 1j * OMEGA * (to_scipy(system.D) - 3 * to_scipy(system.M))
    np.testing.assert_allclose(found.toarray(), LOSSY + 0.02j * K)
    with pytest.raises(jm.ArgumentError, match="Give viscous_at_hz"):
        jm.load(tmp_path, loss_factor=0.02, **PORTS)


def test_the_count_of_rigid_modes(tmp_path):
    system = jm.load(M=None, K=K, rayleigh=(1, 0), rigid_modes=1, **PORTS)
    path = tmp_path / "saved.npz"
    assert system.rigid_modes == 1
    jm.save(path, system)
    assert jm.load(path, rigid_modes=0).rigid_modes == 0
    assert jm.load(path, **PORTS).rigid_modes == jm.load(path).rigid_modes
    with pytest.raises(jm.ArgumentError, match="only 4 degrees of freedom"):
        jm.load(path, rigid_modes=5)
