"""`Affine` and `ParametricSystem`, against sums written out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm
from tests.parametric.families import dense

A, B = np.random.default_rng(0).standard_normal((2, 4, 4))
EYE, P = np.eye(4), np.array([0.5, 3.0])


@pytest.mark.parametrize(
    "kinds", [(np.array, np.array), (sp.csr_array, sp.coo_array), (np.array, sp.csr_array)]
)
def test_a_sum_eagerly_and_under_transformations(kinds):
    matrix = jm.Affine([kinds[0](A), kinds[1](B)], lambda p: [p[0] ** 3, p[0] * p[1]])
    expected = P[0] ** 3 * A + P[0] * P[1] * B
    np.testing.assert_allclose(dense(matrix(P)), expected)
    np.testing.assert_allclose(jax.jit(lambda matrix, p: matrix(p) @ EYE)(matrix, P), expected)
    slopes = jax.vmap(jax.grad(lambda p: (matrix(p) @ EYE)[1, 2]))(P[None])[0]
    np.testing.assert_allclose(slopes, [3 * P[0] ** 2 * A[1, 2] + P[1] * B[1, 2], P[0] * B[1, 2]])


@pytest.mark.parametrize("kind", [np.array, jnp.array, sp.csr_array, sp.csr_matrix])
def test_sums_and_multiples(kind):
    one, other = jm.Affine([A], lambda p: p[0]), jm.Affine([A, B], lambda p: p**2)
    total = kind(EYE) + np.float64(2) * one + sum([other, one * 4]) - (-kind(B) - one / -1)
    np.testing.assert_allclose(dense(total(P)), EYE + (5 * P[0] + P[0] ** 2) * A + 10 * B)


def test_a_family_is_a_pytree_that_gives_labelled_systems():
    K = jm.Affine([sp.eye_array(4), sp.csr_array(A @ A.T)], lambda p: p)
    D = jm.ModalDamping({1: 0.01, 9: 0.02}, jm.Affine([np.diag(EYE[0])], lambda p: p[1]))
    C = jm.Affine([EYE[0], EYE[3]], lambda p: [1, p[0]])
    family = jm.ParametricSystem(EYE, D, K, EYE[1], C, X0=jm.Affine([EYE[2]], lambda p: p[1]))
    system = family.with_labels(["push"], ["tip"])([0.5, 3])
    assert (system.input_labels, system.output_labels, family.order) == (("push",), ("tip",), 4)
    for found in (system, jax.jit(lambda family, p: family(p))(family, P)):
        np.testing.assert_allclose(dense(found.K), 0.5 * EYE + 3 * A @ A.T)
        np.testing.assert_array_equal(found.D.dampers, np.diag(3 * EYE[0]))
        np.testing.assert_array_equal(found.C, [[1, 0, 0, 0.5]])
        np.testing.assert_array_equal(found.X0, 3 * EYE[:, 2:3])
    assert family.contains([1e9, -1.0]) and family.lower is None


def test_single_precision_stays_so():
    eye = EYE.astype("float32")
    family = jm.ParametricSystem(eye, eye, jm.Affine([eye], lambda p: p), eye[0], eye[0])
    assert {leaf.dtype.name for leaf in jax.tree.leaves(family(2.0))} == {"float32"}


def test_whole_numbers_are_taken_as_reals():
    family = jm.ParametricSystem(EYE, EYE, jm.Affine([EYE], lambda p: p[0] ** 3), C=EYE)
    for p in (np.array([3_000_000]), jnp.array([3_000_000])):
        np.testing.assert_allclose(family(p).K, 2.7e19 * EYE)


def test_a_forgotten_parameter_is_refused():
    K = jm.Affine([EYE], lambda p: p[2])
    M = jm.Affine([EYE], lambda p: p.at[0].get())
    family = jm.ParametricSystem(M, EYE, K, EYE[0], EYE[0])
    np.testing.assert_array_equal(family([1, 2, 3]).K, 3 * EYE)
    for call in (
        lambda: family([1, 2]),
        lambda: family(jnp.ones(2)),
        lambda: jm.reduce_parametric(family, P, 2 * P, tol=0.1),
    ):
        with pytest.raises(jm.ArgumentError, match=r"shape \(2,\).*of K index beyond"):
            call()


SCALED = jm.Affine([EYE], lambda p: p)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: jm.Affine(sp.eye_array(4), abs), jm.ModelError, r"pass \[matrix\]"),
        (lambda: jm.Affine([], abs), jm.ModelError, "no matrices"),
        (lambda: jm.Affine([A, B[:2]], abs), jm.ModelError, "the shapes"),
        (lambda: jm.Affine([A, np.nan * B], abs), jm.ModelError, "Term 1 has NaN"),
        (lambda: jm.Affine([A], [1.0]), jm.ArgumentError, "must be a function"),
        (lambda: SCALED(P), jm.ArgumentError, r"1 terms.*shape \(2,\)"),
        (lambda: SCALED(1j), jm.ArgumentError, "complex"),
        (lambda: SCALED(np.inf), jm.ArgumentError, "not finite"),
        (lambda: SCALED * SCALED, jm.ArgumentError, "one real number only"),
        (lambda: jm.SecondOrderSystem(EYE, EYE, SCALED, C=EYE), jm.ModelError, "K depends on"),
        (
            lambda: jm.SecondOrderSystem(EYE, jm.ModalDamping(0.1, SCALED), EYE, C=EYE),
            jm.ModelError,
            "D depends on",
        ),
        (lambda: jm.ParametricSystem(EYE, None, SCALED, C=EYE), jm.ModelError, "D is None"),
        (lambda: jm.ParametricSystem(EYE, EYE, abs, C=EYE), jm.ModelError, "K is a function"),
        (lambda: jm.ParametricSystem(EYE[:2, :2], EYE, SCALED), jm.ModelError, "one size"),
        (lambda: jm.ParametricSystem(EYE, EYE, SCALED, B=EYE), jm.ModelError, "no output"),
        (lambda: jm.ParametricSystem(EYE, EYE, SCALED, EYE[:2], EYE), jm.ModelError, "B.T"),
        (
            lambda: jm.h2_norms(jm.ParametricSystem(EYE, EYE, SCALED, EYE, EYE)),
            jm.ArgumentError,
            "Call it with a design",
        ),
    ],
)
def test_bad_input(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_a_system_s_own_sparse_matrix_may_stand_to_the_left():
    system, part = jm.examples.chain(3), jm.Affine([np.ones((3, 3))], lambda p: p)
    np.testing.assert_allclose(dense((2 * system.K + part)([0.5])), 2 * dense(system.K) + 0.5)
    np.testing.assert_allclose(dense((system.K - part)([0.5])), dense(system.K) - 0.5)


def test_one_triangle_is_judged_by_all_terms_together():
    jm.ParametricSystem(EYE, EYE, jm.Affine([A @ A.T, np.tril(A)], lambda p: p), C=EYE)
    with pytest.raises(jm.ModelError, match="K couples its degrees of freedom one way"):
        jm.ParametricSystem(EYE, EYE, jm.Affine([EYE, np.tril(A)], lambda p: p), C=EYE)


def test_the_examples_regions_add_up_to_the_block():
    family, block = jm.examples.parametric_block(6, regions=2, dampers=1), jm.examples.block(6)
    system, lift = family([1, 1, 5.0]), np.tile([0, 0, 1.0], block.order // 3)
    np.testing.assert_allclose(dense(system.K), dense(block.K), atol=1e-3)
    added = dense(system.D) - 4 * dense(block.M) - 1e-5 * dense(block.K)
    np.testing.assert_allclose([lift @ added @ lift, lift @ system.B[:, 0]], [5, 0.8], rtol=1e-8)
    np.testing.assert_allclose(
        [(system.C @ system.X0).item(), (system.C @ system.V0).item()], [1e-3, 1]
    )
