"""Modes against closed forms, SciPy's dense solver and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxmor as jm
from jaxmor._jax.matrices import to_numpy, to_scipy
from jaxmor._modes.modes import modes
from jaxmor._systems.labels import Labels, Numbering, labelled

from ..responses import cuda_text

SIZES = pytest.mark.parametrize("n", [12, 600], ids=["dense", "sparse"])


def springs(n, free=False):
    """1e4 N/m, fixed at one end or at none."""
    K = sp.lil_array(2 * sp.eye_array(n) - sp.eye_array(n, k=1) - sp.eye_array(n, k=-1))
    K[0, 0], K[-1, -1] = 2 - free, 1
    return 1e4 * K.tocsr()


def chain_hertz(n, count, free=False):
    """Of those springs with masses of 2 kg."""
    k = np.arange(count)
    angles = k * np.pi / (2 * n) if free else (2 * k + 1) * np.pi / (4 * n + 2)
    return np.sqrt(5e3) * np.sin(angles) / np.pi


def undamped(M, K, **more):
    port = np.eye(1, K.shape[0], K.shape[0] - 1)[0]
    return jm.SecondOrderSystem(M, 0 * K, K, **{"B": port, "C": port} | more)


def assert_modes_of(found, M, K, symmetric=True):
    X, squares = np.asarray(found.shapes), (2 * np.pi * np.asarray(found.frequencies_hz)) ** 2
    masses, held = X.conj().T @ (M @ X), K.diagonal() > 1e20
    np.testing.assert_allclose(masses.diagonal(), 1, atol=1e-8)
    assert not symmetric or abs(masses - np.eye(len(squares))).max() <= 1e-8
    assert abs(K @ X - M @ X * squares)[~held].max() <= 1e-8 * (abs(K) @ abs(X)).max()
    assert not X[held].any()


@SIZES
@pytest.mark.parametrize("free", [False, True])
def test_a_chain_has_its_closed_form(n, free):
    M, K = 2 * sp.eye_array(n), springs(n, free)
    found = modes(undamped(M, K))
    np.testing.assert_allclose(found.frequencies_hz, chain_hertz(n, 10, free), rtol=1e-9)
    assert_modes_of(found, M, K)
    assert modes(undamped(M, K), 1).frequencies_hz == pytest.approx(chain_hertz(n, 1, free))


def test_an_export_may_round_its_triangles_apart():
    n, random = 12, np.random.default_rng(0)
    links = np.eye(n) - np.eye(n, k=-1)
    exact = links.T * random.uniform(1e4, 2e4, n) @ links
    K = np.round(exact, 2)  # seven digits
    K[3, 4] += 0.01
    found = modes(undamped(np.eye(n), K, digits=7))
    assert found.input_shares is not None and np.isrealobj(found.shapes)
    hertz = np.sqrt(la.eigvalsh(exact)[:10]) / (2 * np.pi)
    np.testing.assert_allclose(found.frequencies_hz, hertz, rtol=1e-4)


@SIZES
def test_a_band_holds_its_modes_and_those_on_its_edges(n):
    system, exact = undamped(2 * sp.eye_array(n), springs(n, True)), chain_hertz(n, 12, True)
    for count, band, expected in (
        (None, (0, exact[6]), exact[:7]),
        (None, (exact[2], 1.01 * exact[5]), exact[2:6]),
        (2, (0.5 * exact[1], exact[9]), exact[1:3]),
        (3, (exact[4], np.inf), exact[4:7]),
        (5, (0, 1e-9), exact[:1]),
        (None, (1.01 * exact[1], 1.02 * exact[1]), []),
    ):
        found = modes(system, count, band_hz=band)
        np.testing.assert_allclose(found.frequencies_hz, expected, rtol=1e-9)
    assert repr(found) == "No modes"


@pytest.mark.parametrize(("copies", "n", "count"), [(21, 40, 45), (700, 1, 30), (30, 20, 12)])
def test_no_copy_of_a_repeated_mode_is_missed(copies, n, count):
    M, K = 2 * sp.eye_array(copies * n), sp.block_diag(copies * [springs(n)], "csr")
    found = modes(undamped(M, K), count)
    expected = np.repeat(chain_hertz(n, n), copies)[:count]
    np.testing.assert_allclose(found.frequencies_hz, expected, rtol=1e-9)
    assert_modes_of(found, M, K)


def test_the_count_catches_a_mode_that_the_search_cannot_see(monkeypatch):
    from jaxmor._modes.sparse import SparseModes

    solve, count_below, counted = SparseModes._solve, SparseModes.count_below, []

    def blind(self, forces):
        x = solve(self, forces)
        x[0] *= bool(counted)
        return x

    monkeypatch.setattr(SparseModes, "_solve", blind)
    monkeypatch.setattr(
        SparseModes, "count_below", lambda *given: counted.append(1) or count_below(*given)
    )
    K = sp.block_diag([[[1e-3]], springs(600)], "csr")
    found = modes(undamped(2 * sp.eye_array(601), K), 3).frequencies_hz
    np.testing.assert_allclose(found, [5e-4**0.5 / (2 * np.pi), *chain_hertz(600, 2)])
    assert len(counted) == 1  # the count that showed the gap also proves that it is closed


def test_modes_that_crowd_on_an_elastic_bed():
    n = 4000
    found = modes(undamped(2 * sp.eye_array(n), springs(n) + 1e4 * sp.eye_array(n)), 4)
    excess = np.asarray(found.frequencies_hz) ** 2 - 5e3 / (2 * np.pi) ** 2
    np.testing.assert_allclose(excess, chain_hertz(n, 4) ** 2, rtol=1e-6)


@pytest.mark.parametrize("elements", [10, 150, 600])
def test_a_stiff_beam_has_the_frequencies_of_theory(elements):
    roots = np.array([1.8751040687, 4.6940911330, 7.8547574382])
    expected = roots**2 * np.sqrt(210e9 * 0.01**2 / 12 / 7850) / (2 * np.pi)
    found = modes(jm.examples.cantilever(elements), 3)
    np.testing.assert_allclose(found.frequencies_hz, expected, rtol=3e-4 if elements < 99 else 2e-5)
    omega = 2 * np.pi * found.frequencies_hz
    np.testing.assert_allclose(found.damping_ratios, 0.5 / omega + 0.5e-5 * omega, rtol=1e-5)
    np.testing.assert_allclose(found.input_shares[:, 0], 12 / roots**4, rtol=1e-3)


@pytest.mark.parametrize("elements", [6, 16])
@pytest.mark.parametrize("free", [False, True])
def test_a_solid_against_scipy(elements, free):
    block = jm.examples.block(elements, free=free)
    found, rigid = modes(block, 14), 6 * free
    squares, X = la.eigh(to_numpy(block.K), to_numpy(block.M))
    hertz = np.append(np.zeros(rigid), np.sqrt(squares[rigid:14]) / (2 * np.pi))
    np.testing.assert_allclose(found.frequencies_hz, hertz, rtol=1e-9)
    np.testing.assert_allclose(found.damping_ratios, 0.02 * (hertz > 0))
    assert_modes_of(found, to_scipy(block.M), to_scipy(block.K))
    for shares, ports in (found.input_shares, block.B), (found.output_shares, block.C.T):
        parts = (X[:, rigid:].T @ ports) ** 2 / squares[rigid:, None]
        assert not shares[:rigid].any()
        np.testing.assert_allclose(shares[rigid:], (parts / parts.sum(0))[: 14 - rigid], atol=1e-7)
    lines = repr(found).splitlines()
    assert lines[0].split()[:5] == ["mode", "hertz", "damping", "in", "a:z"]
    assert lines[1].split()[1] == ("rigid" if free else f"{hertz[0]:#.6g}")


@SIZES
def test_a_port_that_sees_none_of_the_modes_has_no_share(n):
    K = sp.block_diag([springs(n), [[1e9]]], "csr")
    found = modes(undamped(2 * sp.eye_array(n + 1), K), 3)
    assert abs(found.input_shares).max() < 1e-15


@SIZES
@pytest.mark.parametrize("turned", [False, True])
def test_massless_motions_have_no_modes(n, turned):
    """Each spring is two in a row. Turned, no row of M is zero."""
    M, K = sp.diags_array(np.tile([0.0, 2.0], n)), 2 * springs(2 * n)
    if turned:
        T = sp.block_diag(n * [np.array([[0.6, 0.8], [-0.8, 0.6]])], "csr")
        M, K = T.T @ M @ T, T.T @ K @ T
    found = modes(undamped(M, K), 12)
    np.testing.assert_allclose(found.frequencies_hz, chain_hertz(n, 12), rtol=1e-8)
    assert_modes_of(found, M, K)


def test_crowded_modes_beside_massless_motions():
    """Lanczos in M's own inner product would let the massless motions grow unseen."""
    n, T = 300, sp.block_diag(300 * [np.array([[0.6, 0.8], [-0.8, 0.6]])], "csr")
    M, K = sp.diags_array(np.tile([0.0, 2.0], n)), springs(2 * n) + 1e4 * sp.eye_array(2 * n)
    M, K = T.T @ M @ T, T.T @ K @ T
    found = modes(undamped(M, K), 12)
    expected = la.eigvalsh(M.toarray(), K.toarray())[:-13:-1] ** -0.5 / (2 * np.pi)
    np.testing.assert_allclose(found.frequencies_hz, expected, rtol=1e-10)
    assert_modes_of(found, M, K)


def test_a_large_frame_with_two_masses_has_two_modes():
    M = sp.diags_array(np.isin(np.arange(1000), [499, 999]) * 2.0)
    system = undamped(M, 500 * springs(1000))
    np.testing.assert_allclose(modes(system).frequencies_hz, chain_hertz(2, 2), rtol=1e-9)
    with pytest.raises(jm.ArgumentError, match="only 2 modes, not 3"):
        modes(system, 3)


@SIZES
@pytest.mark.parametrize("kind", ["penalty", "penalties", "multiplier", "constrain", "empty"])
def test_every_kind_of_support_gives_the_clamped_chain(n, kind):
    M, K, first = 2 * sp.eye_array(n + 1), springs(n + 1, free=True), sp.eye_array(1, n + 1)
    if kind.startswith("penalt"):
        K = K + 1e36 * first.T @ first
    if kind == "penalties":  # on most unknowns
        M, K = sp.block_diag([M, M, M]), sp.block_diag([1e30 * M, 1e30 * M, K])
    elif kind == "multiplier":  # twice, so that one is redundant
        G = sp.vstack([first, 3 * first])
        M = sp.block_diag([sp.csr_array((2, 2)), M])
        K = sp.block_array([[None, G], [G.T, K]])
    elif kind == "empty":
        M, K = (sp.block_diag([[[0.0]], A.tocsr()[1:, 1:]]) for A in (M, K))
    system = jm.constrain(undamped(M, K), first) if kind == "constrain" else undamped(M, K)
    found = modes(system, 12)
    np.testing.assert_allclose(found.frequencies_hz, chain_hertz(n, 12), rtol=1e-8)
    if kind != "constrain":
        assert_modes_of(found, M, K)
    if n == 12:
        every = modes(system, band_hz=(0, np.inf))
        assert len(every.frequencies_hz) == 12 and every.input_shares.sum() == pytest.approx(1)


@SIZES
def test_rounding_leaves_a_rigid_mode_at_zero(n):
    for seed in range(3):
        k = np.random.default_rng(seed).uniform(1e4, 2e4, n - 1)
        strain = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
        K = sp.csr_array(strain.T @ sp.diags_array(k) @ strain)
        exact = np.sqrt(la.eigvalsh(K.toarray())[1:3]) / (2 * np.pi)
        K.data = np.array([float(f"{x:.9e}") for x in K.data])
        found = modes(undamped(sp.eye_array(n), K, digits=10), 3).frequencies_hz
        np.testing.assert_allclose(found, [0, *exact], rtol=1e-5)


@SIZES
def test_a_buckled_mode_has_a_negative_frequency(n):
    squares = (2 * np.pi * chain_hertz(n, 4)) ** 2
    drop = 0.5 * (squares[1] + squares[2])
    found = modes(undamped(2 * sp.eye_array(n), springs(n) - 2 * drop * sp.eye_array(n)), 4)
    expected = np.sign(squares - drop) * np.sqrt(abs(squares - drop)) / (2 * np.pi)
    np.testing.assert_allclose(found.frequencies_hz, expected, rtol=1e-8)
    assert "diverges" in repr(found)


def test_modal_coordinates_over_twenty_decades():
    squares = np.append(np.zeros(6), np.geomspace(1e-6, 1e14, 5))
    found = modes(undamped(np.eye(11), np.diag(squares)), 11)
    np.testing.assert_allclose(2 * np.pi * found.frequencies_hz, np.sqrt(squares))


def test_a_table_of_ratios_and_dampers():
    M, K, dampers = 2 * np.eye(12), springs(12).toarray(), np.diag(np.eye(12)[-1])
    D = jm.ModalDamping({2.0: 0.01, 10.0: 0.05}, dampers)
    found = modes(jm.SecondOrderSystem(M, D, K, Ca=np.ones(12)), 5)
    hertz, X = chain_hertz(12, 5), la.eigh(K, M)[1]
    expected = np.interp(hertz, [2, 10], [0.01, 0.05]) + X[-1, :5] ** 2 / (4 * np.pi * hertz)
    np.testing.assert_allclose(found.damping_ratios, expected)
    assert found.input_shares is None


def test_a_rotor_whirls_backward_and_forward():
    spin = np.array([[0.0, 3], [-3, 0]])
    found = modes(jm.SecondOrderSystem(np.eye(2), spin, 4 * np.eye(2), C=np.ones(2)))
    np.testing.assert_allclose(2 * np.pi * found.frequencies_hz, [1, 4])  # ω² ± 3ω = 4
    np.testing.assert_allclose(found.shapes[1] / found.shapes[0], [1j, -1j])


@pytest.mark.parametrize("free", [False, True])
def test_an_unsymmetric_model_has_the_modes_of_its_poles(free):
    M, K = 2 * np.eye(12), springs(12, free).toarray()
    L = np.eye(12) + np.random.default_rng(0).standard_normal((12, 12)) / 9
    D = 0.1 * M + 1e-4 * K

    def found(scale):
        return modes(jm.SecondOrderSystem(L @ M, L @ D, scale * L @ K, C=np.ones(12)), 4)

    hertz, result = chain_hertz(12, 4, free), found(1.0)
    np.testing.assert_allclose(result.frequencies_hz, hertz, rtol=1e-9)
    omega = 2 * np.pi * hertz[1:]
    np.testing.assert_allclose(result.damping_ratios[1:], 0.05 / omega + 0.5e-4 * omega)
    assert_modes_of(result, L @ M, L @ K, symmetric=False)
    assert result.output_shares is None and "From the poles" in repr(result)
    slope = jax.grad(lambda scale: found(scale).frequencies_hz.sum())(1.0)
    assert slope == pytest.approx(hertz.sum() / 2)


def test_a_split_model_has_the_modes_of_its_parts():
    parts = (undamped(2 * np.eye(n), springs(n).toarray(), X0=np.ones(n)) for n in (2, 3, 1))
    found = modes(jm.SplitSystem(*parts))
    expected = np.sort(np.concatenate([chain_hertz(n, n) for n in (1, 2, 3)]))
    np.testing.assert_allclose(found.frequencies_hz, expected)


def test_shapes_in_the_files_rows():
    system = undamped(2 * np.eye(3), springs(3).toarray())
    assert modes(system, file_rows=True).shapes.shape == (3, 3)
    loaded = labelled(system, Labels(numbering=Numbering(5, np.array([4, 0, 2]))))
    shapes = np.asarray(modes(loaded, file_rows=True).shapes)
    assert not shapes[[1, 3]].any() and (shapes[[4, 0, 2]] == modes(system).shapes).all()


def test_bad_arguments():
    system = undamped(2 * np.eye(3), springs(3).toarray())
    for arguments in ({"count": 0}, {"count": 2.5}, {"count": 4}, {"band_hz": (5, 1)}):
        with pytest.raises(jm.ArgumentError):
            modes(system, **arguments)
    with pytest.raises(jm.ArgumentError, match="give count"):
        jax.jit(modes)(system)
    with pytest.raises(jm.ModelError, match="rigid_modes is 1"):
        modes(undamped(2 * np.eye(3), springs(3).toarray(), rigid_modes=1))
    with pytest.raises(jm.ModelError, match="symmetric"):
        modes(undamped(sp.eye_array(2001), springs(2001) + sp.eye_array(2001, k=1)))
    lopsided = undamped(np.eye(2), np.array([[2.0, 1], [0.5, 2]]))
    with pytest.raises(Exception, match="Under jit and vmap"):
        jax.block_until_ready(jax.jit(lambda system: modes(system, 1))(lopsided))


@SIZES
def test_derivatives_under_jit_and_vmap(n):
    """A free chain, whose first spring and last mass vary."""
    rest = sp.block_diag([[[0.0]], springs(n - 1, True)], "csr")
    spring, tip = springs(n, True) - rest, sp.diags_array(np.eye(1, n, n - 1)[0])
    host = 2 * sp.eye_array(n), tip, rest, spring
    stored = [BCOO.from_scipy_sparse(A) if n > 99 else A.toarray() for A in host]

    def hertz(p, matrices=stored):
        M, tip, K, spring = matrices
        system = jm.SecondOrderSystem(M + p[0] * tip, 0 * K, K + p[1] * spring, C=np.ones(n))
        return modes(system, 3).frequencies_hz

    points, step = np.array([[1.0, 0.01], [3.0, 0.02]]), 1e-4
    slopes = jax.jit(jax.vmap(jax.jacrev(hertz)))(points)
    for p, slope in zip(points, slopes, strict=True):
        ends = [[hertz(p + sign * h, host) for h in np.diag(step * p)] for sign in (1, -1)]
        np.testing.assert_allclose(slope, np.subtract(*ends).T / (2 * step * p), rtol=1e-4)
    np.testing.assert_allclose(jax.jacfwd(hertz)(points[0]), slopes[0], rtol=1e-9)
    assert "python_gpu_callback" in cuda_text(jax.jacrev(hertz), points[0])


def test_what_has_a_derivative():
    def found(p):
        """Two equal frequencies, and a lever in a multiplier's row."""
        K = jnp.array([[4, p[0], 0, 0, 0], [p[0], 4 + p[0], 0, 0, 0], [0, 0, 9, 0, 1]])
        K = jnp.vstack([K, jnp.array([[0, 0, 0, 25, -p[1]], [0, 0, 1, -p[1], 0]])])
        return modes(undamped(np.diag([1.0, 1, 1, 1, 0]), K), 3)

    p = jnp.array([0.0, 2.0])
    slopes = jax.jacrev(lambda p: (2 * np.pi * found(p).frequencies_hz) ** 2)(p)
    np.testing.assert_allclose(slopes[:2].sum(axis=0), [1, 0], atol=1e-12)
    assert slopes[2, 1] == pytest.approx(-64 / 25)  # of (9 p² + 25)/(p² + 1)
    assert np.isnan(jax.grad(lambda p: found(p).shapes[2, 2])(p)).any()
    with pytest.raises(jm.ArgumentError, match="no second derivative"):
        jax.hessian(lambda p: found(p).frequencies_hz[2])(p)


def test_single_precision():
    M, K = (A.astype(np.float32) for A in (2 * np.eye(12), springs(12, True).toarray()))
    found = modes(jm.SecondOrderSystem(M, 0 * K, K, C=M[0]), 4)
    assert {leaf.dtype for leaf in jax.tree.leaves(found)} == {np.dtype(np.float32)}
    np.testing.assert_allclose(found.frequencies_hz, chain_hertz(12, 4, True), rtol=1e-6)
