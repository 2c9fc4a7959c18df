"""What the compression says when it cannot do its job."""

import importlib
import re

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._core.krylov.sequences import ModalSequence
from jaxmor._jax import memory

from ...responses import first_order
from .models import EYE, SKEW, N, T, chain, h2_distance, modal_sum, modal_sum_of, model, units

FREE = T - sp.diags_array(units(0, -1).sum(axis=1))
TWIN = sp.block_diag(2 * [T.tocsr()[: N // 2, : N // 2]])
front = importlib.import_module("jaxmor._core.krylov.compress")


def test_too_small_a_basis_raises_and_says_how_far_it_got():
    with pytest.raises(jm.SolverError, match=r"with 32 basis vectors .* input \d.* max_size"):
        jm.compress(model("rayleigh"), jm.Krylov(max_size=32))


@pytest.mark.parametrize("size", [20, 50, 66])
def test_without_throw_it_warns_and_the_estimate_still_covers_the_error(size):
    with pytest.warns(jm.JaxmorWarning, match="did not converge"):
        result = jm.compress(model("membrane"), jm.Krylov(max_size=size), throw=False)
    assert not result.converged and result.system.order == size
    errors, _ = h2_distance(modal_sum_of("membrane"), modal_sum(result.system))
    assert (errors <= np.array(result.errors)).all()


def test_an_unstable_unfinished_compression_has_infinite_errors():
    full = chain(D=0.01 * EYE, K=T + 0.3 * SKEW, X0=None)
    with pytest.warns(jm.JaxmorWarning, match="compressed system is unstable"):
        result = jm.compress(full, jm.Krylov(max_size=24, assume_stable=True), throw=False)
    assert tuple(result.errors) == (np.inf, 0, np.inf)


@pytest.mark.parametrize(
    ("matrices", "error", "words"),
    [
        ({"M": 0 * T}, jm.ModelError, "M is singular"),
        ({"M": sp.csr_array(EYE)[::-1]}, jm.ModelError, "Reorder the rows"),
        ({"K": FREE, "rigid_modes": 0}, jm.UnstableError, "K is singular"),
        ({"rigid_modes": 2}, jm.ModelError, "rigid_modes does not fit"),
        ({"D": 0 * T}, jm.UnstableError, "no damping"),
        ({"D": SKEW}, jm.UnstableError, "no damping"),
        ({"D": -T, "K": -T}, jm.UnstableError, "convention"),
        ({"D": -T}, jm.UnstableError, "D's diagonal"),
        ({"K": T - 5e-4 * EYE}, jm.UnstableError, "2 negative eigenvalues"),
        ({"D": T - 2e-4 * EYE}, jm.UnstableError, "pole at 4.55e-05 ± 0.0104"),
        ({"D": T - sp.diags_array(3.5 * units(-1)[:, 0])}, jm.UnstableError, "pole at"),
        (
            {"K": TWIN, "D": sp.diags_array(1.0 * (np.arange(N) < N // 2))},
            jm.UnstableError,
            "pole at .* damping that reaches every mode",
        ),
    ],
)
def test_a_model_without_an_h2_norm_is_refused_with_its_cause(matrices, error, words):
    with pytest.raises(error, match=words):
        jm.compress(chain(**matrices))


@pytest.mark.parametrize(
    ("matrices", "rigid"),
    [
        ({"M": sp.diags_array(1.0 * (np.arange(N) != 7))}, 0),
        ({"M": FREE}, 0),
        ({"K": FREE}, 1),
        ({"K": 0.1 * FREE + 0.2 * FREE @ FREE}, 1),
        ({"K": 0 * T}, N),
    ],
)
def test_a_singular_m_or_k_is_compressed_as_it_is(matrices, rigid):
    full = chain(**matrices)
    small = jm.compress(full).system
    assert small.rigid_modes == rigid
    for channel in jm.Channels._fields:
        found, right = (jm.transfer_function(x, [0.003j, 0.02j], channel) for x in (small, full))
        np.testing.assert_allclose(found, right, atol=1e-6 * abs(right).max())


@pytest.mark.parametrize(
    ("D", "K"),
    [
        (-T, -T),
        (0.5 * SKEW - T, -T),
        (-T, T),
        (T, -T),
        (-T, 0.5 * EYE - T),
        (0.5 * EYE - T, -T),
        (-0.01 * EYE, 0.3 * SKEW - T),
        (T, T - 0.5 * EYE),
    ],
)
def test_the_opposite_sign_is_suggested_only_where_it_gives_a_stable_model(D, K):
    M, D, K = (sp.csr_array(A)[:12, :12] for A in (EYE, D, K))
    negated = jm.SecondOrderSystem(M, -D, -K, np.ones(12), np.ones(12))
    cures = np.linalg.eigvals(first_order(negated)[0]).real.max() < 0
    with pytest.raises(jm.UnstableError) as caught:
        jm.compress(jm.SecondOrderSystem(M, D, K, np.ones(12), np.ones(12)))
    assert ("convention" in str(caught.value)) == cures


def test_the_message_names_a_weak_column_that_misses_tol_when_the_totals_meet_it():
    K = sp.block_diag([T.tocsr()[:3, :3], T])
    B = np.eye(N + 3)[:, [0, 3]] * [1, 1e-6]
    full = jm.SecondOrderSystem(sp.eye_array(N + 3), K, K, B, B.sum(axis=1) > 0)
    with pytest.raises(jm.SolverError, match=r"from B\[:, 1\] to output 0") as caught:
        jm.compress(full, jm.Krylov(tol=1e-5, max_size=48))
    worst, tol, total = map(float, re.findall(r"[\d.]+e-\d+", str(caught.value)))
    assert total < tol == 1e-5 < worst


def test_the_message_says_when_only_an_unchecked_band_is_missing():
    with pytest.raises(jm.SolverError, match=r"stopped changing.* near .*e\+0[45] rad/s"):
        jm.compress(model("two bands"), jm.Krylov(tol=0.01, max_size=48))


def test_negating_every_equation_is_no_fault():
    negated = chain(M=-EYE, D=-T, K=-T, B=-units(-1))
    errors, norms = h2_distance(modal_sum_of("rayleigh"), modal_sum(jm.compress(negated).system))
    assert (errors <= 1e-8 * norms).all()


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"tol": 2},
        {"tol": "fine"},
        {"max_size": 0},
        {"max_size": True},
        {"max_size": 64.0},
        {"dense": jm.Modal},
        {"dense": 3},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(jm.ArgumentError, match=next(iter(options))):
        jm.Krylov(**options)


def test_bad_arguments_are_named():
    full = model("rayleigh")
    with pytest.raises(jm.ArgumentError, match="takes a Krylov"):
        jm.compress(full, jm.Modal())
    with pytest.raises(jm.ArgumentError, match="alone fill"):
        jm.compress(full, jm.Krylov(max_size=2))
    with pytest.raises(jm.ArgumentError, match="first steps"):
        jm.compress(jm.examples.block(10, free=True), jm.Krylov(max_size=16), band_hz=(0, 900))
    with pytest.raises(jm.ModelError, match="has 5 degrees of freedom"):
        jm.compress(full).project(jm.examples.chain(5))
    with pytest.raises(jm.ModelError, match="X0 has NaN"):
        jax.grad(lambda a: jm.compress(full.with_initial(X0=a * full.X0)).errors.input)(np.nan)


def test_under_jit_and_vmap_the_error_says_what_to_do():
    full = model("rayleigh")
    with pytest.raises(jm.ArgumentError, match=r"outside.*\.project"):
        jax.jit(jm.compress)(full)
    with pytest.raises(jm.ArgumentError, match=r"outside.*\.project"):
        jax.vmap(lambda x: jm.compress(full.with_initial(X0=x)))(units(1, 2).T)


def test_a_basis_that_would_not_fit_is_refused(monkeypatch):
    full = model("rayleigh")
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**20)
    with pytest.raises(jm.TooLargeError, match="Krylov basis of 48 vectors"):
        jm.compress(full)


def test_progress_is_on_stderr_and_only_for_long_runs(monkeypatch, capsys):
    jm.compress(jm.examples.chain(5))
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(front, "_QUIET_SECONDS", 0)
    jm.compress(model("rayleigh"), jm.Krylov(progress=False))
    assert capsys.readouterr() == ("", "")
    jm.compress(model("rayleigh"))
    out, err = capsys.readouterr()
    assert not out and re.search(r"Compressing: \d+ vectors", err)


def test_an_interrupt_passes_through_and_clears_the_bar(monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(front, "_QUIET_SECONDS", 0)
        patch.setattr(ModalSequence, "step", interrupt)
        with pytest.raises(KeyboardInterrupt):
            jm.compress(model("rayleigh"), throw=False)
    assert capsys.readouterr().err.endswith(" \r")
    assert jm.compress(model("rayleigh")).converged
