import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

import jaxmor as jm
from jaxmor._jax.matrices import to_numpy

from ..oracle import changed, matrices, random_system, state_space
from ..reference import slicot
from ..responses import enable_x64

SYSTEM = random_system(0)
GIVEN = matrices(SYSTEM)


@pytest.mark.parametrize("sparse", [sp.csc_matrix, sp.coo_array, BCOO.fromdense, BCSR.fromdense])
def test_sparse_matrices_stay_sparse_in_a_pytree(sparse):
    system = changed(SYSTEM, K=sparse(GIVEN["K"]), B=sparse(GIVEN["B"]))
    system = jax.tree.map(lambda leaf: leaf, system)
    assert isinstance(system.K, BCOO) and isinstance(system.first_order().A, BCOO)
    np.testing.assert_array_equal(system.K.todense(), GIVEN["K"])
    np.testing.assert_array_equal(system.B, GIVEN["B"])


def test_vectors_numbers_and_integers_are_taken():
    system = jm.SecondOrderSystem(2, 1, [[3]], B=[1], Cv=np.array([True]))
    assert system.order == 1 and system.M.dtype == np.float64 and system.C is None
    np.testing.assert_allclose(
        np.sort_complex(system.poles()), np.sort_complex(np.roots([2, 1, 3]))
    )


def test_with_initial_keeps_replaces_and_removes():
    system = SYSTEM.with_initial(X0=np.ones(6))
    assert system.X0.shape == (6, 1) and system.V0 is SYSTEM.V0 and SYSTEM.X0.shape == (6, 2)
    assert system.with_initial(V0=None).V0 is None


def test_first_order_form_and_poles():
    form, (A, starts, C) = SYSTEM.first_order(), state_space(SYSTEM)
    np.testing.assert_allclose(la.solve(form.E, form.A), A, atol=1e-13)
    np.testing.assert_allclose([la.solve(form.E, form.B), form.X0, form.V0], starts, atol=1e-13)
    np.testing.assert_array_equal(form.C, C)
    poles = np.array(SYSTEM.poles())
    np.testing.assert_allclose(np.poly(poles), np.poly(A), rtol=1e-10)
    assert (np.diff(poles.real) <= 0).all()


def test_back_from_companion_form():
    E, A, B, C, _, _ = SYSTEM.first_order()
    units = np.repeat([1, 21.0], 6)  # the second half of the state is x'/21
    back = jm.SecondOrderSystem.from_first_order(A * units / units[:, None], B / 21, C * units, E)
    for name, matrix in matrices(back).items():
        if name not in ("X0", "V0"):
            np.testing.assert_allclose(matrix, GIVEN[name], rtol=1e-14)
    with pytest.raises(jm.ModelError, match="not in companion form"):
        jm.SecondOrderSystem.from_first_order(A.T, B, C)


def test_slicot_files(data):
    assert [slicot(data, name).order for name in ("building", "iss", "beam")] == [24, 135, 174]
    with pytest.raises(jm.ModelError, match="not in companion form"):
        slicot(data, "cdplayer")


def test_merged_split_system_keeps_each_channel():
    pieces = [random_system(seed, n=2) for seed in range(3)]
    split = jm.SplitSystem(*pieces)
    assert split.order == (2, 2, 2) and split.position.B is None
    A, starts, C = state_space(split.merged())
    for channel, piece in enumerate(pieces):
        a, b, c = state_space(piece)
        np.testing.assert_allclose(C @ la.expm(A) @ starts[channel], c @ la.expm(a) @ b[channel])


def test_examples_have_their_closed_form_frequencies():
    def squares(system):
        return la.eigvalsh(*(matrices(system)[name] for name in "KM"))

    line = 4 * np.sin(np.arange(1, 6) * np.pi / 12) ** 2
    np.testing.assert_allclose(squares(jm.examples.chain(5)), line)
    grid = np.sort((line[:, None] + 1.3 * line).ravel()) * 36
    np.testing.assert_allclose(squares(jm.examples.membrane(5)), grid)
    beam = jm.examples.cantilever(20)
    np.testing.assert_allclose(squares(beam)[0], 1.8751040687**4 * 350 / 1.57, rtol=1e-6)
    np.testing.assert_allclose(beam.K @ beam.X0, beam.B, atol=1e-9)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"K": np.eye(5)}, r"K has shape \(5, 5\)"),
        ({"M": np.ones(6)}, "np.diag"),
        ({"K": None}, "K is None"),
        ({"B": GIVEN["B"].T}, "Pass B.T"),
        ({"X0": np.ones(7)}, "X0 has shape"),
        ({"Cv": np.ones(6)}, "one row of each"),
        ({"D": GIVEN["D"] * np.nan}, "D has NaN or infinite"),
        ({"K": sp.diags_array(np.full(6, np.inf))}, "K has NaN or infinite"),
        ({"K": GIVEN["K"] * (1 + 0.1j)}, "K has complex"),
        ({"B": "force"}, "B holds"),
        ({"B": [[1], [2, 3]]}, "unequal length"),
    ],
)
def test_bad_matrices_are_named(change, message):
    with pytest.raises(jm.ModelError, match=message):
        changed(SYSTEM, **change)


def test_a_system_with_no_output_serves_for_modes_alone():
    system = changed(SYSTEM, C=None, Cv=None)
    for work in (jm.h2_norms, jm.compress, lambda s: jm.simulate(s, [0.0, 1.0])):
        with pytest.raises(jm.ModelError, match="no output"):
            work(system)


def test_the_examples_follow_jax_s_precision():
    with enable_x64(False):
        single = jm.h2_norms(jm.examples.chain(5))
    assert single.input.dtype == np.float32
    np.testing.assert_allclose(single, jm.h2_norms(jm.examples.chain(5)), 1e-4)


def test_float32_is_named_where_it_may_hide_light_damping():
    beam = jm.examples.cantilever(10)
    M, K = to_numpy(beam.M), to_numpy(beam.K)
    squares, shapes = la.eigh(K, M)
    D = M @ shapes @ np.diag(2e-4 * np.sqrt(squares)) @ shapes.T @ M
    with pytest.raises(jm.UnstableError, match="use float64"):
        jm.h2_norms(jm.SecondOrderSystem(*map(np.float32, (M, D, K, beam.B, beam.C))))


def test_float64_without_x64_quotes_the_line_to_add():
    with enable_x64(False), pytest.raises(jm.ModelError, match='"jax_enable_x64", True'):
        jm.SecondOrderSystem(**GIVEN)


def test_importing_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values); import jaxmor;"
        "[getattr(jaxmor, name) for name in jaxmor.__all__];"
        "assert before.items() <= jax.config.values.items()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
