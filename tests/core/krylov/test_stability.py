"""A sparse model is called stable only if its structure proves that, or its poles show it."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import jaxmor as jm
from jaxmor._jax.matrices import to_scipy

BAND = (0, 3)


def chain(n, follower=0.0, damper=0.0, gyroscopic=0.0, circulation=0.0):
    """With two light masses in the middle, which vibrate far above the band."""
    masses, middle = np.ones(n), n // 2
    masses[[middle, middle + 1]] = 0.01
    M, pair = sp.diags_array(masses), sp.coo_array(([1.0], ([middle], [middle + 1])), (n, n))
    K = 1e6 * (2 * sp.eye_array(n) - sp.eye_array(n, k=1) - sp.eye_array(n, k=-1))
    D = 5 * M + 1e-5 * K + damper * pair @ pair.T + gyroscopic * (pair - pair.T)
    port = np.eye(1, n, middle - 10)[0]
    return jm.SecondOrderSystem(
        M, D, K + follower * pair + circulation * (pair - pair.T), port, port
    )


@pytest.mark.parametrize("fault", [{"follower": 2e6}, {"damper": -60.0}])
def test_a_growing_mode_outside_the_band_is_refused_or_kept(fault):
    system = chain(120, **fault)
    growth = np.real(system.poles()[0])
    assert growth > 100
    with pytest.raises(jm.UnstableError, match=f"pole at {growth:.3g}".replace("+", r"\+")):
        jm.compress(system, band_hz=BAND)
    kept = jm.compress(system, band_hz=BAND, keep_unstable=True).system
    np.testing.assert_allclose(np.real(kept.poles()[0]), growth, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("keep", [False, True])
def test_flutter_that_the_compression_does_not_see(keep):
    message = "its compression lacks" if keep else "It has a pole at 2.46e"
    with pytest.raises(jm.UnstableError, match=message):
        jm.compress(chain(1000, follower=2e6), jm.Krylov(1e-2), band_hz=(0, 1), keep_unstable=keep)


@pytest.mark.parametrize("elements", [20, 200])
def test_a_negative_dashpot_is_not_lost_beside_a_stiff_mesh_s_damping(elements):
    beam, seen = jm.examples.cantilever(elements), chain(2100)
    M, K = to_scipy(beam.M), to_scipy(beam.K)
    tip = sp.coo_array(([1.0], ([2 * elements - 2],) * 2), K.shape)
    stiffness = 1 / scipy.sparse.linalg.spsolve(K.tocsc(), tip.sum(axis=1))[-2]
    unseen, port = (M, 1e-4 * (K - 3 * stiffness * tip), K), np.r_[seen.C[0], 0 * K.diagonal()]
    square = [
        sp.block_diag([to_scipy(getattr(seen, k)), A]) for k, A in zip("MDK", unseen, strict=True)
    ]
    with pytest.raises((jm.SolverError, jm.UnstableError), match="unstable"):
        jm.compress(jm.SecondOrderSystem(*square, port, port), jm.Krylov(1e-3), band_hz=(0, 2))


def test_a_stable_model_passes_the_check_of_its_poles():
    assert np.real(chain(120, follower=5e5).poles()[0]) < 0
    assert jm.compress(chain(120, follower=5e5), band_hz=BAND).converged


@pytest.mark.parametrize(
    "options", [{}, {"damper": 30.0}, {"gyroscopic": 1e3}, {"circulation": 1.0, "gyroscopic": 1.0}]
)
def test_a_proof_needs_no_poles(options):
    with mock.patch.object(jm.SecondOrderSystem, "poles", side_effect=AssertionError):
        assert jm.compress(chain(2100, **options), jm.Krylov(1e-3), band_hz=(0, 2)).converged


def test_a_large_model_with_no_proof_is_never_called_stable(tmp_path):
    system, method = chain(2100, follower=2e6), jm.Combined(4, formula="state")
    with pytest.raises(jm.SolverError, match="may be unstable.*assume_stable=True"):
        jm.reduce(system, method, band_hz=(0, 2))
    gramians = jm.gramians(system, jm.Krylov(1e-3, assume_stable=True), band_hz=(0, 2))
    jm.save(tmp_path / "a.npz", jm.reduce(system, method, gramians=gramians))
    red = jm.load(tmp_path / "a.npz")
    for each in (gramians, red):
        assert not each.stable and each.result == jm.RESULTS.stability_assumed
    assert np.isfinite(red.bound(1.0)) and "stability was assumed" in str(red)


def test_an_order_far_above_the_compression_s_is_refused():
    with pytest.raises(jm.ArgumentError, match="far above the .* coordinates of the compression"):
        jm.reduce(chain(2100), jm.Combined(2000), solver=jm.Krylov(1e-3), band_hz=(0, 2))
