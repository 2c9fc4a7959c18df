"""Derivatives against central differences, above all where naive code gives NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg as la

import jaxmor as jm

from ..oracle import DENSE_SOLVERS, NAMES, changed, matrices, random_system, solver_name

MODAL = random_system(0, modal=True)


def check(function, point, direction, step=1e-4, forward=False, reference=None):
    """Reverse mode on each output, and with `forward` that mode, against central differences."""

    def moved(t):
        shifted = jax.tree.map(lambda x, dx: x + t * dx, point, direction)
        return np.array((reference or function)(shifted))

    expected = (8 * (moved(step) - moved(-step)) - (moved(2 * step) - moved(-2 * step))) / (
        12 * step
    )
    values, pull_back = jax.vjp(function, point)
    gradients = [jax.tree.leaves(pull_back(row)) for row in np.eye(len(values))]
    assert all(np.isfinite(leaf).all() for gradient in gradients for leaf in gradient)
    found = [[sum(map(np.vdot, g, jax.tree.leaves(direction))) for g in gradients]]
    if forward:
        found.append(jax.jvp(function, (point,), (direction,))[1])
    for derivative in found:
        np.testing.assert_allclose(derivative, expected, rtol=1e-5, atol=1e-9 * abs(expected).max())


def random_direction(point, seed=1):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: rng.normal(size=np.shape(x)) * np.std(x), point)


def errors_of(method, solver=None):
    return lambda given: jnp.stack(
        jm.reduce(jm.SecondOrderSystem(**given), method, solver=solver).errors
    )


@pytest.mark.parametrize("solver", DENSE_SOLVERS, ids=solver_name)
def test_everything_by_all_eight_matrices_and_the_weights(solver):
    """The direction is not symmetric, so for Modal it breaks modal damping."""

    def outputs(point, solver=solver):
        system, weights, z0 = jm.SecondOrderSystem(**point[0]), *point[1:]
        gramians = jm.gramians(system, solver)
        methods = (
            jm.Split(4, formula="pv"),
            jm.Combined(4, weights=weights, formula="pv"),
            jm.Homogeneous(4, formula="pv"),
        )
        results = [jm.reduce(system, method, gramians=gramians) for method in methods]
        split, combined, _ = results
        matrices = (*gramians.controllability, gramians.observability, combined.V, combined.model.K)
        return jnp.stack(
            [
                *gramians.norms,
                *split.errors,
                *(result.bound(0.2, z0, 2 * z0) for result in results),
                *combined.singular_values[::5],
                *(matrix[1, 2] for matrix in matrices),
            ]
        )

    point = matrices(MODAL), np.array([1.0, 2.0, 3.0]), np.array([0.5, -1.0])
    general = jm.BartelsStewart()
    check(outputs, point, random_direction(point), 1e-5, True, lambda x: outputs(x, general))


def test_every_formula():
    formulas = ("pv-plain", "p", "v", "vp", "fv", "best")
    point = matrices(changed(MODAL, D=MODAL.D + 2 * np.eye(6)))

    def outputs(given):
        solver = jm.BartelsStewart()
        return jnp.concatenate(
            [errors_of(jm.Combined(4, formula=f), solver)(given) for f in formulas]
        )

    check(outputs, point, random_direction(point), 1e-5)


def test_h2_errors_by_the_system_and_by_the_model():
    point = matrices(random_system(0)), matrices(random_system(1, n=4))

    def outputs(pair):
        return jnp.stack(jm.h2_errors(*(jm.SecondOrderSystem(**given) for given in pair)))

    check(outputs, point, random_direction(point), 1e-5)


def test_frozen_bases_differentiate_the_fixed_projection():
    system, method = random_system(0), jm.Combined(4, formula="best")
    result = jm.reduce(system, method)
    V, W = result.V, result.W

    def frozen(given):
        method = jm.Combined(4, formula=result.formula)
        return jnp.stack(jm.reduce(jm.SecondOrderSystem(**given), method, freeze_bases=True).errors)

    def projected(given):
        M, D, K, B, C, Cv, X0, V0 = (given[name] for name in NAMES)
        restrict = W.T if result.formula == "pv-plain" else la.solve(W.T @ M @ V, W.T @ M)
        square = (W.T @ matrix @ V for matrix in (M, D, K))
        model = jm.SecondOrderSystem(*square, W.T @ B, C @ V, Cv @ V, restrict @ X0, restrict @ V0)
        return jm.h2_errors(jm.SecondOrderSystem(**given), model)

    check(frozen, matrices(system), random_direction(matrices(system)), 1e-5, reference=projected)


def twin_beams():
    """Two identical uncoupled beams, each with its own input and output: all values are double."""
    beam = matrices(jm.examples.cantilever(2)) | {"V0": np.eye(4)[:, :1] * 1e-2}
    return {name: None if x is None else la.block_diag(x, x) for name, x in beam.items()}


def square_membrane():
    T, eye = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1), np.eye(16)
    K, (B, C, X0) = np.kron(T, np.eye(4)) + np.kron(np.eye(4), T), eye[[1, 6, 8]]
    return {"M": eye, "D": 0.1 * eye + 0.05 * K, "K": K, "B": B, "C": C + B, "X0": X0}


@pytest.mark.parametrize(
    "solver",
    [jm.Modal(), *(pytest.param(solver, marks=pytest.mark.slow) for solver in DENSE_SOLVERS[:3])],
    ids=solver_name,
)
@pytest.mark.parametrize("make", [twin_beams, square_membrane])
def test_repeated_frequencies_and_singular_values(make, solver):
    point, method, rng = make(), jm.Combined(4, formula="pv"), np.random.default_rng(2)
    direction = jax.tree.map(lambda x: x * rng.normal(size=x.shape), point)
    damper = np.eye(len(point["D"]))[2] - np.eye(len(point["D"]))[6]
    direction["D"] += np.outer(damper, damper)
    reference = errors_of(method, jm.BartelsStewart())
    check(errors_of(method, solver), point, direction, 1e-5, reference=reference)


def test_directions_that_are_reached_but_unseen_or_seen_but_unreached():
    """Two twin unknowns are pushed alike, and only their difference is measured."""
    twinned = [0, 0, 2, 3, 4, 5]
    for seed in range(5):
        given = matrices(random_system(seed, modal=True))
        point = {k: la.block_diag(*2 * [given[k][0, 0]], given[k][2:, 2:]) for k in "MDK"}
        point |= {k: given[k][twinned] for k in ("B", "X0", "V0")}
        point |= {k: given[k][:, twinned] * [1, -1, 1, 1, 1, 1] for k in ("C", "Cv")}
        check(
            errors_of(jm.Combined(3, formula="pv"), jm.BartelsStewart()),
            point,
            random_direction(point),
            1e-6,
        )


def test_derivatives_that_would_be_wrong_are_refused():
    method, gramians = jm.Combined(4, formula="pv"), jm.gramians(MODAL)

    def error(scale, gramians=None):
        system = jm.SecondOrderSystem(**matrices(MODAL) | {"D": scale * MODAL.D})
        return jm.reduce(system, method, gramians=gramians).errors.input

    with pytest.raises(jm.ArgumentError, match="first derivatives only"):
        jax.eval_shape(jax.grad(jax.grad(error)), 1.0)
    for gradient in (jax.grad(error), jax.jit(jax.grad(error)), jax.grad(jax.jit(error))):
        with pytest.raises(jm.ArgumentError, match="Gramians are constants"):
            gradient(1.0, gramians)


@pytest.mark.slow
def test_float32_gradient_in_finite_element_units():
    def slope(dtype):
        units = {"M": 1e-5, "D": 10**3.5, "K": 1e12, "Cv": 0, "V0": 10**8.5}
        given = {k: (units.get(k, 1) * x).astype(dtype) for k, x in matrices(MODAL).items()}
        return jax.grad(lambda x: errors_of(jm.Homogeneous(4, formula="pv"))(x)[0])(given)["D"]

    np.testing.assert_allclose(
        slope("float32"), slope("float64"), atol=1e-3 * abs(slope("float64")).max()
    )


def test_a_cut_through_equal_singular_values_is_detected():
    system = jm.SecondOrderSystem(**twin_beams())
    assert jm.reduce(system, jm.Combined(4, formula="pv")).differentiable
    assert not jm.reduce(system, jm.Combined(3, formula="pv")).differentiable
    with pytest.warns(jm.JaxmorWarning, match="no derivative"):
        jax.grad(lambda x: jm.reduce(x, jm.Combined(3, formula="pv")).errors.input)(system)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jm.Modal(), *DENSE_SOLVERS[:2]], ids=solver_name)
def test_gramians_of_low_numerical_rank(solver):
    point, method = matrices(jm.examples.chain(200)), jm.Split(12, formula="pv")
    direction = jax.tree.map(np.zeros_like, point)
    direction["D"][150, 150] = 1e-2  # one discrete damper
    direction["K"], direction["X0"][-3] = 0.3 * point["K"], 1
    check(
        errors_of(method, solver),
        point,
        direction,
        reference=errors_of(method, jm.BartelsStewart()),
    )


@pytest.mark.filterwarnings("ignore:The order .* is above:jaxmor.JaxmorWarning")
def test_channels_that_are_zero_or_exact():
    point = matrices(changed(MODAL, V0=np.zeros((6, 2))))
    direction = random_direction(point)

    def outputs(given):
        system = jm.SecondOrderSystem(**given)
        result = jm.reduce(system, jm.Split((4, 6, 3), formula="pv"), solver=jm.BartelsStewart())
        return jnp.stack([result.bound(1.0, z0=given["V0"][0] + 1e-3, w0=given["V0"][1])])

    check(outputs, point, direction, 1e-5)
