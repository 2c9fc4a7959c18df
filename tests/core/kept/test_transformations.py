"""Derivatives, `jit` and `vmap` of models with kept modes or a singular M."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmor as jm

from ...responses import cuda_text
from .models import EYE, rounded, springs, square_matrices, structure

slow = pytest.mark.slow


def design(kind, formula="fv", solver=None, **fields):
    """Errors, a norm and the model's response, by a spring, a damper and a mass."""
    M, D, K = square_matrices(kind)
    spring, added = springs(EYE[1, 1:]), np.diag(EYE[1])
    damper = np.diag(EYE[2]) if kind == "ground damper" else springs(EYE[4, 1:])

    def measures(p):
        mass = M if "massless" in kind else M + p[2] * added
        square = {"M": mass, "D": D + p[1] * damper, "K": K + p[0] * spring}
        system, method = structure(kind, **square, **fields), jm.Combined(6, formula=formula)
        result = jm.reduce(system, method, solver=solver, keep_unstable=kind == "pendulum")
        released = abs(jm.transfer_function(result.model, 0.1 + 0.3j, "position")[0, 0])
        return sum(result.errors) + result.norms.input + released

    return measures


def differences(function):
    return np.array([(function(h) - function(-h)) / 2e-6 for h in 1e-6 * np.eye(3)])


@pytest.mark.parametrize(
    ("kind", "formula", "solver"),
    [
        ("ground damper", "fv", jm.BartelsStewart()),
        pytest.param("free", "fv", None, marks=slow),
        pytest.param("ground damper", "state", jm.BartelsStewart(), marks=slow),
        pytest.param("pendulum", "fv", None, marks=slow),
        pytest.param("free and massless", "fv", jm.Krylov(), marks=slow),
    ],
)
def test_gradients_agree_with_differences(kind, formula, solver):
    measures = design(kind, formula, solver)
    expected, found = differences(measures), jax.grad(measures)(np.zeros(3))
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


@slow
def test_under_jit_and_vmap_the_count_is_all_that_is_needed():
    points = np.array([[0, 0, 0], [0.3, -0.2, 0.1], [0, 30, 0]])  # coupled, free, and nearly held
    counted = design("ground damper", rigid_modes=1)
    expected = [design("ground damper")(p) for p in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(counted))(points), expected, 1e-8)
    assert "stablehlo" in cuda_text(jax.grad(counted), points[0])
    with pytest.raises(jm.ArgumentError, match="first derivatives only"):
        norm = lambda a: jm.h2_norms(structure("free", D=a * springs(np.ones(7)))).input  # noqa: E731
        jax.grad(jax.grad(norm))(0.1)


def test_traced_code_does_not_take_a_free_body_in_silence():
    M, _, K = square_matrices("free")

    @jax.jit
    def norm(K):
        return jm.gramians(structure("free", K=K, D=0.01 * M + 0.1 * K)).norms.input

    with pytest.warns(jm.JaxmorWarning, match="structure=jm.analyse"):
        norm(rounded(K, 10) + 1e-8 * EYE).block_until_ready()
    with pytest.raises((RuntimeError, ValueError), match="rigid_modes="):
        norm(jnp.asarray(K)).block_until_ready()


@slow
def test_a_compression_brings_a_free_massless_model_under_jit():
    system = structure("free and massless", sparse=True)
    compression = jm.compress(system)
    norms = jax.jit(lambda each: jm.h2_norms(compression.project(each)))(system)
    np.testing.assert_allclose(norms, jm.h2_norms(system), 1e-7)
