"""`ModalDamping`, and the dense matrix that it stands for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg as la

import jaxmor as jm
from jaxmor._dynamics.modal_matrix import with_damping_matrix

from ..responses import cuda_text
from .modal_cases import TABLE, beam, gap, textbook_damping, with_multipliers

RNG = np.random.default_rng(0)
R, S1, S2, WEIGHTS = RNG.normal(size=(4, 6, 6))
R = R + 3 * np.eye(6)
MASS, STIFFNESS = R.T @ R, R.T @ np.diag([1.0, 1, 1, 4, 4, 9]) @ R


def modal(M, K, ratio=0.02, dampers=None, **options):
    ends = np.eye(M.shape[0], dtype=M.dtype)[-2]
    return jm.SecondOrderSystem(M, jm.ModalDamping(ratio, dampers), K, ends, ends, **options)


def matrix(*arguments, **options):
    return with_damping_matrix(modal(*arguments, **options)).D


@pytest.mark.parametrize("ratio", [-0.1, np.nan, [0.01, 0.02], {}, {-1: 0.1}, {1: np.inf}, "2%"])
def test_a_bad_ratio_is_refused(ratio):
    with pytest.raises(jm.ArgumentError):
        jm.ModalDamping(ratio)


def test_mistakes_are_named():
    with pytest.warns(jm.JaxmorWarning, match="pass 0.02"):
        jm.ModalDamping(2)
    with pytest.raises(jm.ModelError, match="dampers has shape"):
        modal(MASS, STIFFNESS, dampers=np.eye(3))
    with pytest.raises(jm.ModelError, match="symmetric"):
        matrix(MASS, STIFFNESS + S1)
    with pytest.raises(jm.ModelError, match="negative mass"):
        matrix(np.array([[1.0, 2], [2, 1]]), np.eye(2))
    with pytest.raises(jm.ModelError, match="ModalDamping"):
        jm.h2_norms(jm.SecondOrderSystem(MASS, None, STIFFNESS, np.ones(6), np.ones(6)))


def test_a_table_and_dampers_in_any_units_and_precision():
    table, expected = dict(reversed(TABLE.items())), textbook_damping(MASS, STIFFNESS, TABLE)
    assert gap(matrix(MASS, STIFFNESS, table, S1), expected + S1) < 1e-13
    units = np.outer(*2 * [10.0 ** np.arange(-9, 9, 3)])
    assert gap(np.asarray(matrix(MASS * units, STIFFNESS * units, table)) / units, expected) < 1e-12
    single = matrix(MASS.astype("float32"), STIFFNESS.astype("float32"), table)
    assert single.dtype == np.float32 and gap(single, expected) < 1e-5


def test_the_slowest_mode_of_a_stiff_beam_keeps_its_damping():
    M, K = (A[2:, 2:] for A in beam(256))  # its frequencies span six decades
    D, shape = np.asarray(matrix(M, K)), la.eigh(M, K)[1][:, -1]
    assert (D == D.T).all()
    rate = shape @ D @ shape / (shape @ M @ shape)
    assert rate == pytest.approx(0.04 * 1.8751040687119611**2, rel=1e-10)


def test_modal_coordinates_are_exact():
    D = matrix(np.eye(4), np.diag([1e-9, 1, 1e8, 1e16]), 0.25, rigid_modes=1)
    np.testing.assert_array_equal(D, np.diag([0, 0.5, 0.5e4, 0.5e8]))


def test_the_rounding_of_a_free_body_is_not_damped():
    M, K = beam(8)
    K = 1.2345678912 * K
    rounded = np.vectorize(lambda x: float(f"{x:.9e}"))(K)
    assert gap(matrix(M, rounded, digits=10), textbook_damping(M, K, 0.02, rigid=2)) < 1e-8


def test_every_kind_of_support_gives_the_modes_of_the_clamped_beam():
    M, K = beam(8)
    expected = textbook_damping(M[2:, 2:], K[2:, 2:], 0.02)
    redundant = (
        la.block_diag(A.toarray(), 0) for A in with_multipliers(M, K, np.eye(18)[[0, 1, 1]])
    )
    stiff, stiffer = (matrix(M, K + np.diag([k, k] + 16 * [0])) for k in (1e24, 1e36))
    for D in (stiffer, matrix(*redundant)):
        assert gap(np.asarray(D)[2:18, 2:18], expected) < 1e-12
    assert gap(np.asarray(stiffer)[:2, 2:], np.asarray(stiff)[:2, 2:]) < 1e-8  # for base motion
    poles = np.asarray(jm.constrain(modal(M, K), np.eye(18)[:2]).poles())
    assert len(poles) == 32
    np.testing.assert_allclose(-poles.real / abs(poles), 0.02, rtol=1e-9)


def test_massless_motions_get_no_damping():
    M, K = np.diag([1.0, 2, 3, 4, 0, 0]), STIFFNESS
    condensed = K[:4, :4] - K[:4, 4:] @ np.linalg.solve(K[4:, 4:], K[4:, :4])
    expected = textbook_damping(M[:4, :4], condensed, 0.02)
    assert gap(matrix(R.T @ M @ R, R.T @ K @ R), R[:4].T @ expected @ R[:4]) < 1e-12
    system = jm.SecondOrderSystem(M, jm.ModalDamping(0.02), K, np.eye(6)[0], Ca=np.eye(6)[5])
    small = jm.condense(system.with_labels(["force"], ["sensor"]))
    assert isinstance(small.D, jm.ModalDamping) and small.output_labels == ("sensor",)
    assert gap(with_damping_matrix(small).D, expected) < 1e-13
    assert gap(small.Ca, -np.linalg.solve(K[4:, 4:], K[4:, :4])[1:]) < 1e-13


def changing(name):
    """M, K, their changes and the count of rigid modes."""
    if name == "free":
        return MASS, R.T @ np.diag([0.0, 0, 1, 4, 4, 9]) @ R, S1 + S1.T, S2 + S2.T, 2
    if name == "singular":
        turn = R.T @ np.diag([1.0, 1, 1, 1, 0, 0]) @ S1
        return R[:4].T @ R[:4], STIFFNESS, turn + turn.T, S2 + S2.T, 0
    if name == "lever":
        M, K = (A.toarray() for A in with_multipliers(MASS[:5, :5], STIFFNESS[:5, :5], R[:1, :5]))
        return M, K, (S1 + S1.T) * (M != 0), (S2 + S2.T) * (K != 0), 0
    return MASS, STIFFNESS, S1 + S1.T, S2 + S2.T, 0


@pytest.mark.parametrize("name", ["repeated", "free", "singular", "lever"])
def test_derivatives_equal_differences(name):
    M, K, dM, dK, rigid = changing(name)

    def D(t):
        table = {hertz: ratio * (1 + t * hertz) for hertz, ratio in TABLE.items()}
        return matrix(M + t * dM, K + t * dK, table, t * S1, rigid_modes=rigid)

    expected = (np.asarray(D(1e-6)) - np.asarray(D(-1e-6))) / 2e-6
    assert gap(jax.jvp(D, (0.0,), (1.0,))[1], expected) < 1e-7
    if name == "repeated":
        slope = jax.jit(jax.vmap(jax.grad(lambda t: jnp.sum(WEIGHTS * D(t)))))
        assert gap(slope(np.zeros(2)), np.sum(WEIGHTS * expected)) < 1e-7
        assert "lapack" not in cuda_text(slope, np.zeros(2))


def test_only_the_ratio_has_a_second_derivative():
    def size(ratio, scale):
        return jnp.sum(matrix(MASS, scale * STIFFNESS, ratio) ** 2)

    exact = 2 * np.sum(textbook_damping(MASS, STIFFNESS, 1.0) ** 2)
    assert jax.jit(jax.grad(jax.grad(lambda ratio: size(ratio, 1))))(0.02) == pytest.approx(exact)
    for inner in (0, 1):
        with pytest.raises(jm.ArgumentError, match="first derivatives"):
            jax.eval_shape(jax.grad(jax.grad(size, inner), 1), 0.02, 1.0)


def test_merged_parts_keep_their_own_ratios():
    a, b = modal(MASS, STIFFNESS, 0.02, S1), modal(MASS, 4 * STIFFNESS, 0.05)
    for parts in (a, a, a), (a, b, a):
        merged = jm.SplitSystem(*parts).with_labels(outputs=["tip"]).merged()
        assert isinstance(merged.D, jm.ModalDamping) == (parts[1] is a)
        assert merged.output_labels == ("tip",)
        expected = la.block_diag(*(with_damping_matrix(part).D for part in parts))
        assert gap(with_damping_matrix(merged).D, expected) < 1e-13


def test_a_bare_ratio_in_place_of_d_points_to_modal_damping():
    with pytest.raises(jm.ModelError, match=r"pass jm\.ModalDamping\(ratio\)"):
        jm.SecondOrderSystem(np.eye(2), 0.02, np.eye(2), C=np.ones(2))
