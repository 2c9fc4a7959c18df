"""jit and vmap: what is shared, what is compiled, what one bad member does, and CUDA lowering."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmor as jm

from ..oracle import DENSE_SOLVERS, changed, random_system, solver_name
from ..responses import cuda_text, equations

SYSTEM, METHOD = random_system(0, modal=True), jm.Combined(4, formula="pv")
SUBSPACES = np.random.default_rng(0).normal(size=(17, 6, 2))
every_solver = pytest.mark.parametrize("solver", DENSE_SOLVERS, ids=solver_name)
FACTORISATIONS = {"schur", "eigh", "lu", "svd", "cholesky"}


def factorised_shapes(function, *arguments):
    found = equations(jax.make_jaxpr(function)(*arguments).jaxpr)
    return [x.invars[0].aval.shape for x in found if x.primitive.name in FACTORISATIONS]


def bound(system, solver=None, method=METHOD):
    return jm.reduce(system, method, solver=solver, throw=False).bound(0.2, [1, 0], [0, 1])


@every_solver
def test_a_sweep_over_subspaces_decomposes_once(solver):
    def sweep(function):
        return jax.vmap(lambda X0: function(SYSTEM.with_initial(X0=X0)))

    program = jax.make_jaxpr(sweep(lambda system: jm.gramians(system, solver)))(SUBSPACES)
    calls = [x for x in program.eqns if x.params.get("name") in ("scale_and_decompose", "_gramian")]
    batched = [any(17 in out.aval.shape for out in call.outvars) for call in calls]
    # The decomposition, then the Gramians of the input, X0, V0 and the output.
    assert batched == [False, False, True, False, False]
    shapes = factorised_shapes(sweep(lambda system: bound(system, solver)), SUBSPACES)
    assert not any(shape[0] == 17 and shape[-1] in (12, 144) for shape in shapes)


def test_a_gradient_makes_no_new_decomposition():
    def count(function):
        own = functools.partial(function, solver=jm.BartelsStewart())
        return factorised_shapes(own, SYSTEM).count((12, 12))

    assert count(jax.grad(bound)) == count(bound) > 0


def test_memory_of_a_gradient_does_not_grow_with_the_iteration_count():
    def memory(steps):
        solver = jm.SignFunction(max_steps=steps)
        gradient = jax.jit(jax.grad(lambda system: jm.h2_norms(system, solver=solver).input))
        return gradient.lower(SYSTEM).compile().memory_analysis().temp_size_in_bytes

    assert memory(30) == memory(3000)


@pytest.mark.parametrize(
    "solver",
    [jm.BartelsStewart(), *(pytest.param(s, marks=pytest.mark.slow) for s in DENSE_SOLVERS[1:])],
    ids=solver_name,
)
def test_bad_members_spoil_neither_values_nor_gradients(solver):
    unstable_model = random_system(16, modal=True, ratio=2.0)
    assert jm.gramians(unstable_model).stable and bound(unstable_model) == np.inf
    members = [
        SYSTEM,
        changed(SYSTEM, D=-SYSTEM.D),
        unstable_model,
        changed(SYSTEM, M=0 * SYSTEM.M),
        changed(SYSTEM, D=0 * SYSTEM.D),
        eqx.tree_at(lambda x: x.K, SYSTEM, SYSTEM.K * np.nan),
        changed(SYSTEM, K=2 * SYSTEM.K),
    ]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)

    def total(shared, batch):
        bounds = jax.vmap(lambda x: bound(x.with_initial(X0=shared * x.X0), solver))(batch)
        return jnp.sum(jnp.where(jnp.isfinite(bounds), bounds, 0)), bounds

    (by_shared, by_member), bounds = jax.jit(jax.grad(total, (0, 1), has_aux=True))(1.0, batch)
    alone = [jax.value_and_grad(bound)(members[index], solver) for index in (0, 6)]
    assert np.isposinf(bounds[1:6]).all()
    np.testing.assert_allclose(bounds[::6], [value for value, _ in alone], rtol=1e-10)
    np.testing.assert_allclose(
        by_shared, sum(np.vdot(g.X0, SYSTEM.X0) for _, g in alone), rtol=1e-8
    )
    np.testing.assert_allclose(by_member.K[::6], [slope.K for _, slope in alone], rtol=1e-8)
    assert not np.any(by_member.K[1:6])


def test_vmap_of_grad_over_weights_and_subspaces():
    weights = np.random.default_rng(1).uniform(0.5, 2, size=(17, 3))

    def loss(weights, X0):
        return bound(
            SYSTEM.with_initial(X0=X0), method=jm.Combined(4, weights=weights, formula="pv")
        )

    values, slopes = jax.vmap(jax.jit(jax.value_and_grad(loss)))(weights, SUBSPACES)
    np.testing.assert_allclose(values, list(map(loss, weights, SUBSPACES)), rtol=1e-10)
    index, step = np.argmin(values), np.array([1e-6, 0, 0])
    ahead, behind = (loss(weights[index] + sign * step, SUBSPACES[index]) for sign in (1, -1))
    np.testing.assert_allclose(slopes[index, 0], (ahead - behind) / 2e-6, rtol=1e-5)


def test_new_values_compile_nothing_and_a_new_order_no_solver(caplog):
    def compiled_by(system, method):
        caplog.clear()
        with jax.log_compiles():
            bound(system, method=method)
        return set(re.findall(r"Compiling (?:jit\()?(\w+)", caplog.text))

    assert "scale_and_decompose" in compiled_by(random_system(0, n=7), jm.Combined(4, formula="pv"))
    assert (
        compiled_by(random_system(1, n=7), jm.Combined(4, weights=(1, 2, 3), formula="pv")) == set()
    )
    assert compiled_by(random_system(1, n=7), jm.Combined(5, formula="pv")) == {"restored"}


@pytest.mark.parametrize("solver", [None, *DENSE_SOLVERS], ids=solver_name)
def test_values_and_gradients_lower_for_cuda(solver):
    def everything(system):
        options, one = {"solver": solver}, jm.SecondOrderSystem(1, 1, 1, [[1, 1]], [[1], [1]])
        values = [jm.h2_norms(system, **options), jm.h2_errors(system, one, **options)]
        values += [jm.gramians(system, solver).combined(), system.poles().real]
        values += [jm.reduce(system, METHOD, **options).bound(1.0)]
        if solver != jm.Modal():
            A, Q = -system.K, system.M
            values += [
                jm.solve_lyapunov(A, Q, E=Q, **options),
                jm.solve_sylvester(A, A, Q, **options),
            ]
        return sum(map(jnp.sum, jax.tree.leaves(values)))

    text = cuda_text(jax.value_and_grad(everything), SYSTEM)
    assert "cusolver" in text and "lapack" not in text


def test_other_methods_and_tuning_lower_for_cuda():
    def everything(system):
        gramians = jm.gramians(system)
        table = jm.error_table(system, 3, formula="best", gramians=gramians)
        split = jm.reduce(system, jm.Split((0, 2, 2), formula="pv"), gramians=gramians)
        plain = jm.reduce(system, jm.Homogeneous(2, formula="pv"), gramians=gramians)
        refined = jm.refine(system, plain, gramians=gramians)
        tuned = jm.tune_weights(system, 2, gramians=gramians, formula="pv")
        return (
            jm.relaxed_bound(table, jnp.ones(3), 1.0)
            + split.bound(1.0)
            + refined.bound
            + tuned.bound
        )

    assert "lapack" not in cuda_text(jax.value_and_grad(everything), SYSTEM)


def test_bounds_for_lasting_inputs_lower_for_cuda():
    def everything(system):
        one = jm.SecondOrderSystem(1, 1, 1, [[1, 1]], [[1], [1]])
        return jm.l2_bound(system, one, 1.0, [1, 0]) + jm.steady_error(system, one, [1, 2], 0.5)

    assert "lapack" not in cuda_text(jax.value_and_grad(everything), SYSTEM)


def test_sign_function_never_calls_the_host():
    def gradient(solver):
        return jax.jit(jax.value_and_grad(lambda system: bound(system, solver)))

    lowered = gradient(jm.SignFunction()).trace(SYSTEM).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()
    assert "callback" in cuda_text(gradient(jm.BartelsStewart()), SYSTEM)
