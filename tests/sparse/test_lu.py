"""The sparse factorisation by each solver, and the checks that guard the young one."""

import numpy as np
import psutil
import pytest
import scipy.linalg
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._jax import memory
from jaxmor._jax.matrices import to_scipy
from jaxmor._sparse import patterns, superlu, supernodal
from jaxmor._sparse.lu import factorise, is_definite

LOADS = np.random.default_rng(0).normal(size=(216, 3))


def cube(g=6):
    """A 27-point stencil, and its eigenvalues."""
    line = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(g, g))
    values = 2.5 - 2 * np.cos(np.pi * np.arange(1, g + 1) / (g + 1))
    return sp.kron(line, sp.kron(line, line), "csr"), np.kron(values, np.kron(values, values))


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


@pytest.fixture
def rslab(monkeypatch):
    monkeypatch.setattr(supernodal, "_LEAST_ROWS", 0)
    patterns.forget_patterns()
    return pytest.importorskip("rslab")


@pytest.fixture(params=["rslab", "SuperLU", "SuperLU with METIS"])
def solver(request, monkeypatch):
    if request.param == "rslab":
        request.getfixturevalue("rslab")
    else:
        monkeypatch.setattr(supernodal, "rslab", None)
        monkeypatch.setattr(superlu, "_DISSECTED_ROWS", 0)
        metis = pytest.importorskip("pymetis") if "METIS" in request.param else None
        monkeypatch.setattr(superlu, "pymetis", metis)
    return request.param


@pytest.mark.parametrize("kind", ["symmetric", "complex symmetric", "general", "complex general"])
def test_solves_equal_those_of_lapack(solver, monkeypatch, kind):
    calls, A = counted(monkeypatch, superlu, "splu"), cube()[0]
    extra = sp.triu(A, 1) if "general" in kind else sp.eye_array(216)
    A = A + (0.3j if "complex" in kind else 0.3) * extra
    factors = factorise(A)
    for trans, matrix in {"N": A, "T": A.T}.items():
        exact = np.linalg.solve(matrix.toarray(), LOADS)
        np.testing.assert_allclose(factors.solve(LOADS, trans=trans), exact, atol=1e-11)
    np.testing.assert_allclose(A @ factors.solve(LOADS[:, 0]), LOADS[:, 0], atol=1e-11)
    assert factors.solve(LOADS[:, :0]).shape == (216, 0)
    assert bool(calls) == (solver != "rslab")


def test_negative_eigenvalues_are_counted(solver):
    A, values = cube()
    for shift in (0.7, 9.0, 40.0):
        factors = factorise(A - shift * sp.eye_array(216), pivoting=False)
        assert factors.negative_eigenvalues() == (values < shift).sum() > 0
    assert is_definite(A - 0.999 * values.min() * sp.eye_array(216))
    assert not is_definite(A - 1.001 * values.min() * sp.eye_array(216))


def test_units_and_odd_loads_change_nothing(solver, monkeypatch):
    calls, A = counted(monkeypatch, superlu, "splu"), cube()[0]
    units = 2.0 ** np.random.default_rng(1).integers(-20, 20, (216, 1))
    sizes = np.array([1e-150, 0, 1e150])
    x = factorise(sp.csr_array(A * units * units.T), False).solve(
        np.c_[units * LOADS * sizes, np.full(216, np.nan)]
    )
    exact = np.linalg.solve(A.toarray(), LOADS * sizes)
    np.testing.assert_allclose(units * x[:, :3], exact, rtol=1e-9)
    assert np.isnan(x[:, 3]).all() and bool(calls) == (solver != "rslab")


def test_multipliers_have_zeros_on_the_diagonal(solver):
    ties = sp.eye_array(20, 216) - sp.eye_array(20, 216, k=100)
    A, b = sp.block_array([[None, ties], [ties.T, cube()[0]]], format="csr"), np.ones(236)
    np.testing.assert_allclose(factorise(A).solve(b), np.linalg.solve(A.toarray(), b), atol=1e-10)


@pytest.mark.parametrize("block", [np.zeros((2, 2)), np.ones((2, 2))])
def test_a_singular_matrix_is_refused(solver, block):
    with pytest.raises(RuntimeError, match="singular"):
        factorise(sp.block_diag([cube()[0], block], "csr"))


def test_a_solid_is_reduced_alike(solver):
    system, hertz = jm.examples.block(14).with_initial(None, None), np.linspace(0, 3000, 7)
    M, K, s = *(to_scipy(A).toarray() for A in (system.M, system.K)), 2j * np.pi * hertz
    small = jm.compress(system, band_hz=(0, 3000)).system

    def response(M, K, B, C):
        squares, shapes = scipy.linalg.eigh(K, M)
        poles = s[:, None] ** 2 + 0.04 * s[:, None] * squares**0.5 + squares
        return (np.asarray(C) @ shapes / poles[:, None]) @ (shapes.T @ np.asarray(B))

    exact = response(M, K, system.B, system.C)
    error = response(small.M, small.K, small.B, small.C) - exact
    assert small.order < system.order / 2 and abs(error).max() < 1e-7 * abs(exact).max()


class Faulty:
    """rslab's factors, with one column of each solution wrong from some call on."""

    def __init__(self, factors, error, sound_calls):
        self.factors, self.error, self.sound_calls = factors, error, sound_calls
        self.factor_nnz, self.inertia = factors.factor_nnz, (0, 99, 0)

    def solve_many(self, loads):
        x, self.sound_calls = self.factors.solve_many(loads), self.sound_calls - 1
        if self.sound_calls < 0:
            x[:, -1] *= 1 + self.error
        return x


def break_rslab(monkeypatch, error, sound_calls):
    sound = supernodal._factorised
    monkeypatch.setattr(supernodal, "_factorised", lambda *a: Faulty(sound(*a), error, sound_calls))


@pytest.mark.parametrize("sound_calls", [0, 1])
@pytest.mark.parametrize("error", [1e-10, 0.5, -1, np.nan])
def test_a_wrong_solve_is_refined_or_made_again(rslab, monkeypatch, error, sound_calls):
    break_rslab(monkeypatch, error, sound_calls)
    calls, A, b = counted(monkeypatch, superlu, "splu"), cube()[0], LOADS * [1, 1, 1e-30]
    np.testing.assert_allclose(factorise(A).solve(b), np.linalg.solve(A.toarray(), b), rtol=1e-10)
    assert bool(calls) == (error != 1e-10)


def test_inexact_factors_count_no_eigenvalues(rslab, monkeypatch):
    break_rslab(monkeypatch, 1e-7, 0)
    assert factorise(cube()[0], pivoting=False).negative_eigenvalues() == 0


def test_a_panic_is_survived_but_an_interrupt_is_not(rslab, monkeypatch):
    def fail(*_, **__):
        raise failure

    monkeypatch.setattr(rslab, "analyze", fail)
    A, failure = cube()[0], type("PanicException", (BaseException,), {})
    np.testing.assert_allclose(A @ factorise(A).solve(LOADS), LOADS, atol=1e-11)
    failure = KeyboardInterrupt
    with pytest.raises(KeyboardInterrupt):
        factorise(A)


def test_shifts_share_one_ordering(rslab, monkeypatch):
    calls, system = counted(monkeypatch, rslab, "analyze"), jm.examples.block(22)
    M, K, b = to_scipy(system.M), to_scipy(system.K), np.asarray(system.B)
    for A in (K, K + 1e6 * M, K - (1e7 + 1e5j) * M):
        np.testing.assert_allclose(A @ factorise(A).solve(b), b, atol=1e-8)
    assert len(calls) == 1


def test_only_nodes_are_filled_with_zeros():
    K = to_scipy(jm.examples.block(22).K)
    filled = patterns.with_whole_nodes(K)
    assert filled.nnz > K.nnz and not (filled != K).nnz
    filled.data[:] = 1
    for other in (filled[1:-2, 1:-2], cube()[0]):
        assert patterns.with_whole_nodes(other) is other


def test_factors_that_cannot_fit_are_refused(rslab, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1000)
    with pytest.raises(jm.TooLargeError, match="factorisation needs about"):
        factorise(cube()[0])


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs a limit on the address space")
def test_memory_in_use_counts_against_the_limit(monkeypatch):
    cap = psutil.Process().memory_info().vms + 2**28
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (cap, cap))
    memory.require_memory(2**26, "This", "")
    with pytest.raises(jm.TooLargeError, match=r"needs about 0\.5 GiB"):
        memory.require_memory(2**29, "This", "")


def test_running_out_of_memory_is_not_taken_for_singularity(monkeypatch):
    def exhausted(*_, **__):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    with pytest.raises(RuntimeError, match="singular"):
        factorise(sp.csr_array((3, 3)))
    monkeypatch.setattr(superlu, "splu", exhausted)
    with pytest.raises(jm.TooLargeError, match="ran out of memory"):
        factorise(sp.eye_array(3))
