import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._jax.matrices import is_sparse, to_numpy

MASSLESS = np.array([False, True, False, True, True, False, False])
N = len(MASSLESS)
UNIT = np.eye(N)


def model(damping="rayleigh", symmetric=True, **changes):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(N, N))
    K = root @ root.T + N * UNIT + (0 if symmetric else rng.normal(size=(N, N)))
    M = np.diag(np.where(MASSLESS, 0, rng.uniform(1, 2, N)))
    D = 0.1 * M + np.diag(UNIT[0]) + (0.02 * K if damping == "rayleigh" else 0)
    B, C = rng.normal(size=(N, 2)) * ~MASSLESS[:, None], rng.normal(size=(2, N))
    return {"M": M, "D": D, "K": K, "B": B, "C": C, "Cv": rng.normal(size=(2, N))} | changes


def response(system, s, channel="B"):
    """By a direct solve, which needs no invertible M."""
    M, D, K = map(to_numpy, (system.M, system.D, system.K))
    drive = np.asarray(getattr(system, channel))
    force = {"B": drive, "X0": (s * M + D) @ drive, "V0": M @ drive}[channel]
    output = sum(f * np.asarray(c) for f, c in ((1, system.C), (s, system.Cv)) if c is not None)
    return output @ np.linalg.solve(s * s * M + s * D + K, force)


def assert_same_response(full, channel="B", points=(0.3j, 2j, 1 + 40j), rtol=1e-10):
    small = jm.condense(full)
    assert np.linalg.matrix_rank(to_numpy(small.M)) == small.order < full.order
    for s in points:
        np.testing.assert_allclose(response(small, s, channel), response(full, s, channel), rtol)


@pytest.mark.parametrize("damping", ["rayleigh", "on masses"])
@pytest.mark.parametrize("symmetric", [True, False])
class TestExact:
    def test_outputs_may_read_massless_unknowns(self, damping, symmetric):
        assert_same_response(jm.SecondOrderSystem(**model(damping, symmetric)))

    def test_forces_may_act_on_massless_unknowns(self, damping, symmetric):
        matrices = model(damping, symmetric, B=UNIT[1], C=UNIT[0], Cv=UNIT[2])
        assert_same_response(jm.SecondOrderSystem(**matrices))

    def test_initial_conditions_on_the_masses(self, damping, symmetric):
        matrices = model(damping, symmetric, C=UNIT[0], Cv=None, X0=UNIT[2], V0=UNIT[5])
        for channel in ("X0", "V0"):
            assert_same_response(jm.SecondOrderSystem(**matrices), channel)

    def test_static_deflection_read_at_a_massless_unknown(self, damping, symmetric):
        matrices = model(damping, symmetric, Cv=None)
        matrices["X0"] = np.linalg.solve(matrices["K"], UNIT[0])
        assert_same_response(jm.SecondOrderSystem(**matrices), "X0")

    def test_units_and_the_order_of_equations_do_not_matter(self, damping, symmetric):
        m, rng = model(damping, symmetric), np.random.default_rng(1)
        left = (UNIT * 10 ** rng.uniform(-6, 6, N))[rng.permutation(N)]
        right = UNIT * 10 ** rng.uniform(-6, 6, N)
        square = [left @ m[name] @ right for name in "MDK"]
        small = jm.condense(jm.SecondOrderSystem(*square, left @ m["B"], m["C"] @ right))
        plain = jm.SecondOrderSystem(**m | {"Cv": None})
        np.testing.assert_allclose(response(small, 2j), response(plain, 2j), 1e-9)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"D": np.diag(UNIT[1])}, "dampers act on them"),
        ({"B": UNIT[1]}, "B acts on them and C reads them"),
        ({"B": UNIT[1], "C": None}, "B acts on them and Cv reads them"),
        ({"X0": UNIT[0]}, "X0 starts them out of equilibrium"),
        ({"K": np.diag(1.0 * ~MASSLESS)}, "K is singular on them"),
        ({"M": np.ones((N, N))}, "some combination of degrees of freedom has no mass"),
        ({"M": scipy.linalg.block_diag([[0.1, 0.3], [0.3, 0.9]], UNIT[2:, 2:])}, "combination"),
        ({"M": 0 * UNIT}, "M is zero"),
        (
            {"D": np.outer(UNIT[0], UNIT[1]) + np.outer(UNIT[2], UNIT[0]), "B": UNIT[1]},
            "pass the rate of u",
        ),
    ],
)
def test_says_why_it_would_not_be_exact(changes, reason):
    with pytest.raises(jm.ModelError, match=reason):
        jm.condense(jm.SecondOrderSystem(**model(**changes)))


def test_warns_of_initial_values_that_have_no_effect():
    system = jm.SecondOrderSystem(**model("on masses", Cv=None, X0=UNIT[0] + UNIT[1]))
    with pytest.warns(jm.JaxmorWarning, match="X0 on massless degrees of freedom have no effect"):
        assert_same_response(system, "X0")


def test_leaves_an_invertible_mass_alone_and_needs_known_values():
    system = jm.examples.cantilever(20)
    assert jm.condense(system) is system
    with pytest.raises(jm.ModelError, match="outside jit"):
        jax.jit(jm.condense)(system)


def test_springs_in_series_stay_sparse():
    n = 40_001
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    M, ends = sp.diags_array(np.arange(n) % 2.0), np.eye(1, n, 1)
    small = jm.condense(jm.SecondOrderSystem(M, 0.1 * K, K, ends[0], ends))
    assert is_sparse(small.K) and small.K.nse == 3 * small.order - 2
    np.testing.assert_allclose(np.unique(np.round(small.K.data, 12)), [-0.5, 1])


def test_keeps_single_precision():
    matrices = {name: matrix.astype(np.float32) for name, matrix in model().items()}
    assert jm.condense(jm.SecondOrderSystem(**matrices)).K.dtype == np.float32


@pytest.mark.parametrize("rayleigh", [None, (1.0, 1e-5)])
def test_shaft(data, rayleigh):
    shaft = jm.load(data / "shaft.mat", inputs=19, outputs=[19, 100], rayleigh=rayleigh)
    assert jm.condense(shaft).order == 199
    # K has the condition number 5e9, which limits the direct solve as well.
    assert_same_response(shaft, points=(10j, 300j, 5000j), rtol=1e-6)
