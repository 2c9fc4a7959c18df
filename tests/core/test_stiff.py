"""Supports given as penalties, and models so stiff that the result must be checked."""

import jax
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import jaxmor as jm

from ..oracle import DENSE_SOLVERS, changed, precise_errors, precise_norms, solver_name, state_space


def free_beam(lengths):
    """M and K of a steel beam, with each node's deflection and slope."""
    M, K = np.zeros((2, 2 * len(lengths) + 2, 2 * len(lengths) + 2))
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    for index, h in enumerate(lengths):
        at, units = 2 * [slice(2 * index, 2 * index + 4)], np.outer(*2 * [[1, h, 1, h]])
        M[*at] += 7.85 * h / 420 * units * mass
        K[*at] += 42e3 / h**3 * units * stiffness
    return M, K


# Six unknowns and two columns, as in the other tests, so that nothing compiles anew.
M, K = free_beam([1.0, 1.0])
SUPPORTS = np.diag(np.arange(6) < 2) * 1.0
B, C, Cv, X0, V0 = np.random.default_rng(0).normal(size=(5, 6, 2))
X0[:2] = V0[:2] = 0
DAMPING = {
    "rayleigh": lambda held: M + 1e-5 * held,
    "before the penalty": lambda held: M + 1e-5 * K,
    "mass": lambda held: M,
}


def penalised(size, damping="rayleigh", **changes):
    held = K + size * SUPPORTS
    given = {"B": B, "C": C.T, "Cv": 1e-3 * Cv.T, "X0": X0, "V0": V0}
    return jm.SecondOrderSystem(M, DAMPING[damping](held), held, **(given | changes))


def without_supports(damping="rayleigh"):
    square = (A[2:, 2:] for A in (M, DAMPING[damping](K), K))
    return jm.SecondOrderSystem(*square, B[2:], C[2:].T, 1e-3 * Cv[2:].T, X0[2:], V0[2:])


@pytest.mark.parametrize("damping", DAMPING)
def test_every_penalty_gives_the_clamped_answer_in_every_solver(damping):
    free = without_supports(damping)
    norms = precise_norms(free)
    for size in (1e18, 1e20, 1e24, 1e28, 1e30, 1e36):
        for solver in DENSE_SOLVERS:
            result = jm.reduce(
                penalised(size, damping), jm.Combined(3, formula="fv"), solver=solver
            )
            np.testing.assert_allclose(result.norms, norms, rtol=1e-10)
    np.testing.assert_allclose(result.errors, precise_errors(free, result.model), rtol=1e-8)
    np.testing.assert_allclose(result.V[:2], 0, atol=1e-14 * abs(result.V).max())


@pytest.mark.parametrize("solver", DENSE_SOLVERS, ids=solver_name)
def test_a_small_penalty_is_a_spring(solver):
    for size in (1e8, 1e12, 1e15):
        system = penalised(size)
        np.testing.assert_allclose(jm.h2_norms(system, solver=solver), precise_norms(system), 1e-9)


def test_penalties_in_sparse_matrices_in_float32_and_in_the_model_compared():
    system, norms = penalised(1e36), precise_norms(without_supports())
    sparse = changed(system, **{k: sp.csr_array(np.array(getattr(system, k))) for k in "MDK"})
    np.testing.assert_allclose(jm.h2_norms(sparse), norms, rtol=1e-10)
    single = jax.tree.map(lambda leaf: leaf.astype("float32"), system)
    np.testing.assert_allclose(jm.h2_norms(single), norms, rtol=1e-4)
    assert (np.array(jm.h2_errors(penalised(1e30), system)) < 1e-6 * norms).all()


def test_penalties_under_jit_vmap_and_grad():
    def norm(size, scale):
        held = scale * K + size * SUPPORTS
        return jm.h2_norms(jm.SecondOrderSystem(M, M + 1e-5 * held, held, B, C.T)).input

    def exact(scale):
        free = without_supports()
        return precise_norms(
            changed(free, D=free.M + 1e-5 * scale * free.K, K=scale * free.K, Cv=None)
        )[0]

    both = jax.jit(jax.vmap(jax.value_and_grad(norm, 1), (0, None)))
    values, slopes = both(np.array([1e15, 1e20, 1e36]), 1.0)
    np.testing.assert_allclose(values, exact(1.0), rtol=1e-8)
    np.testing.assert_allclose(slopes, (exact(1 + 1e-5) - exact(1 - 1e-5)) / 2e-5, rtol=1e-7)


@pytest.mark.parametrize("damping", ["rayleigh", "mass"])
def test_a_held_unknown_has_its_poles_at_minus_infinity(damping):
    poles = np.array(penalised(1e30, damping).poles())
    expected = la.eigvals(state_space(without_supports(damping))[0])
    assert np.isneginf(poles[8:].real).all()
    np.testing.assert_allclose(*(x[np.argsort(x.imag)] for x in (poles[:8], expected)), rtol=1e-10)


def test_a_start_that_moves_a_support_draws_a_warning():
    with pytest.warns(jm.JaxmorWarning, match="no effect"):
        norms = jm.h2_norms(penalised(1e30, X0=X0 + SUPPORTS[:, :2]))
    np.testing.assert_allclose(norms, precise_norms(without_supports()), rtol=1e-10)


def test_a_fast_mode_of_its_own_is_no_support():
    w = np.array([1.0, 2, 3, 4, 5, 1e7])
    system = jm.SecondOrderSystem(np.eye(6), np.diag(0.02 * w), np.diag(w**2), B, C.T, Cv.T, X0, V0)
    np.testing.assert_allclose(jm.h2_norms(system), precise_norms(system), rtol=1e-9)


@pytest.mark.parametrize("solver", DENSE_SOLVERS, ids=solver_name)
def test_a_reaction_force_is_right_or_refused(solver):
    """Its output has the penalty's own size, so the support cannot be held at zero."""
    answered = 0
    for size in (1e14, 1e17, 1e18, 1e20, 1e24, 1e30, 1e36):
        system = penalised(
            size, B=B * (1 - SUPPORTS.diagonal()[:, None]), C=size * SUPPORTS[:2], Cv=0 * Cv.T
        )
        norms = jm.h2_norms(system, solver=solver, throw=False)
        if np.isfinite(norms).all():
            np.testing.assert_allclose(norms, precise_norms(system), rtol=1e-4)
            answered += 1
    assert answered >= 2


stiff_solvers = pytest.mark.parametrize(
    "solver", [jm.Modal(), jm.BartelsStewart(), jm.SquaredSmith()], ids=solver_name
)


def short_element(length):
    mass, stiffness = (A[2:, 2:] for A in free_beam([0.6, length, 0.3]))
    return jm.SecondOrderSystem(
        mass, mass + 2.0**-16 * stiffness, stiffness, B, C.T, 0 * Cv.T, X0, V0
    )


@stiff_solvers
def test_a_short_element_leaves_no_error_understated(solver):
    system = short_element(3e-4)
    np.testing.assert_allclose(jm.h2_norms(system, solver=solver), precise_norms(system), rtol=1e-5)
    for order in (3, 5):
        result = jm.reduce(system, jm.Combined(order, formula="fv"), solver=solver)
        assert (np.array(result.errors) > 0.99 * precise_errors(system, result.model)).all()


@pytest.mark.slow
@stiff_solvers
def test_a_short_element_moves_no_sharp_resonance(solver):
    lengths = np.where(np.arange(12) == 6, 4e-4, 1) / 11
    mass, stiffness = (A[2:, 2:] for A in free_beam(lengths))
    tip = np.eye(24)[22]
    system = jm.SecondOrderSystem(mass, 2.0**-24 * stiffness, stiffness, tip, tip)
    result = jm.reduce(system, jm.Split(6, formula="state"), solver=solver)
    assert jm.hinf_errors(system, result.model).input < 2 * result.singular_values.input[12:].sum()


def test_uncoupled_beams_with_short_elements_stay_apart_in_any_units():
    alone, none = short_element(3e-4), np.zeros((6, 2))
    twins = (la.block_diag(A, A) for A in (alone.M, alone.D, alone.K))
    system = jm.SecondOrderSystem(*twins, np.vstack([B, 1e20 * B]), np.vstack([C, none]).T)
    norm = jm.h2_norms(system, solver=jm.Modal()).input
    np.testing.assert_allclose(norm, precise_norms(alone)[0], rtol=1e-5)


class Careless(jm.BartelsStewart):
    """Decomposes a slightly different matrix, as rounding does to a stiff one."""

    shift: float = 0.0

    def init(self, A):
        return super().init(A - self.shift * np.eye(len(A)))


def test_the_residual_mends_a_small_fault_and_refuses_a_large_one():
    system = penalised(1e8)
    norms = jm.h2_norms(system, solver=Careless(shift=1e-5))
    np.testing.assert_allclose(norms, precise_norms(system), rtol=1e-9)
    with pytest.raises(jm.SolverError, match="check by the residual"):
        jm.h2_norms(system, solver=Careless(shift=0.1))
    result = jm.reduce(
        system, jm.Combined(4, formula="pv"), solver=Careless(shift=0.1), throw=False
    )
    assert not result.stable and np.isposinf(result.errors).all()


def test_a_support_whose_row_is_cleared_may_carry_a_load():
    held = (1 - SUPPORTS.sum(axis=0)) * K * (1 - SUPPORTS.sum(axis=0))[:, None] + 1e36 * SUPPORTS
    norms = jm.h2_norms(changed(penalised(1e36, "mass"), K=held))
    np.testing.assert_allclose(norms, precise_norms(without_supports("mass")), rtol=1e-10)


@pytest.mark.parametrize("solver", DENSE_SOLVERS, ids=solver_name)
def test_a_moving_support_is_right_or_refused(solver):
    answered = 0
    for size in (1e8, 1e10, 1e12, 1e14, 1e20, 1e26, 1e30, 1e36):
        system = penalised(size, B=size * SUPPORTS[:, :2], Cv=0 * Cv.T)
        norms = jm.h2_norms(system, solver=solver, throw=False)
        if np.isfinite(norms).all():
            np.testing.assert_allclose(norms, precise_norms(system), rtol=5e-3)
            answered += 1
    assert answered >= 2


@pytest.mark.parametrize("unit", [1, 1e18])
def test_a_reaction_is_kept_beside_an_output_in_other_units(unit):
    system = penalised(
        1e17, B=B * (1 - SUPPORTS.diagonal()[:, None]), C=np.array([1e17 * EYE[0], unit * EYE[4]])
    )
    model = jm.reduce(changed(system, Cv=0 * Cv.T), jm.Combined(6, formula="pv")).model
    statics = (A.C @ np.linalg.solve(A.K, A.B) for A in (model, system))
    np.testing.assert_allclose(*statics, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_stiff_spring_whose_deflection_is_read_is_kept_in_any_units(unit):
    stiffness, read = springs([1e11, 1, 1, 1, 1, 1]), EYE[[0, 0]]
    given = (unit * A for A in (EYE, 0.1 * EYE, stiffness, EYE[:, 4:]))
    system = jm.SecondOrderSystem(*given, read, 0 * read, 0 * X0, 0 * V0)
    np.testing.assert_allclose(jm.h2_norms(system)[0], precise_norms(system)[0], rtol=1e-6)


def test_a_support_may_be_among_the_unknowns_read():
    norms = jm.h2_norms(penalised(1e30, C=EYE[[0, 4]]))
    clamped = changed(without_supports(), C=EYE[[0, 4], 2:])
    np.testing.assert_allclose(norms, precise_norms(clamped), rtol=1e-10)


def test_penalties_of_mixed_sizes():
    held = K + np.diag([1e15, 1e22, 0, 0, 0, 0]) + np.diag([0, 0, 0, 0, 0, 1e30])
    unseen = Cv.T * 0
    system = jm.SecondOrderSystem(M, M + 1e-5 * held, held, B, C.T, unseen, X0 * 0, V0 * 0)
    np.testing.assert_allclose(jm.h2_norms(system)[0], precise_norms(system)[0], rtol=1e-9)


def test_a_load_on_a_support_alone_moves_nothing():
    with pytest.warns(jm.JaxmorWarning, match="An input or an output lies on"):
        norms = jm.h2_norms(penalised(1e30, B=SUPPORTS[:, :2]))
    np.testing.assert_allclose(norms, [0, *precise_norms(without_supports())[1:]], rtol=1e-10)


def springs(stiffnesses):
    """A chain that starts at the ground."""
    stretches = np.eye(6) - np.eye(6, k=-1)
    return stretches.T * stiffnesses @ stretches


EYE, LAST = np.eye(6), np.arange(6) == 5
FAST = np.diag([1.0, 2, 3, 4, 5, 1e10]) + 1e-3 * (1 - EYE)
NO_SUPPORTS = {
    "a damper on a light bracket": (
        np.diag(np.where(LAST, 1e-11, 1)),
        springs(2.0 * LAST) + 0.1 * np.diag(~LAST),
        springs(1.0 * ~LAST) + np.diag(LAST),
    ),
    "a light appendage on a stiff part": (
        np.diag(np.where(LAST, 1e-20, 1)),
        np.diag(np.where(LAST, 1e-10, 0.4)),
        springs([1, 1, 1, 1, 1e9, 1]),
    ),
    "a fast mode with noise beside it": (EYE, 0.2 * EYE, FAST),
}


@pytest.mark.parametrize("kind", NO_SUPPORTS)
def test_what_only_looks_like_a_support_is_not_held(kind):
    ports = (B, C.T, Cv.T) if "fast" in kind else (B * ~LAST[:, None], C.T * ~LAST, 0 * Cv.T)
    system = jm.SecondOrderSystem(*NO_SUPPORTS[kind], *ports, 0 * X0, 0 * V0)
    np.testing.assert_allclose(jm.h2_norms(system)[0], precise_norms(system)[0], rtol=1e-6)
    assert np.isfinite(system.poles()).all()


def test_an_unstable_fast_mode_is_no_support():
    for D, stiffness in ((np.diag(0.2 - LAST), FAST), (0.2 * EYE, FAST * np.where(LAST, -1, 1))):
        with pytest.raises(jm.UnstableError):
            jm.h2_norms(
                jm.SecondOrderSystem(EYE, D, stiffness, B, C.T * ~LAST, 0 * Cv.T, 0 * X0, 0 * V0)
            )


@pytest.mark.parametrize("solver", DENSE_SOLVERS, ids=solver_name)
def test_a_fast_start_that_no_output_sees_has_a_tiny_norm(solver):
    turn = la.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    w = np.array([1, 2, 3, 1e4, 2e4, 3e4])
    D, stiffness = (turn * values @ turn.T for values in (0.1 * w, w**2))
    slow, fast = turn[:, :2], turn[:, 4:]
    system = jm.SecondOrderSystem(EYE, D, stiffness, slow, slow.T, 0 * slow.T, fast, fast)
    norms = jm.h2_norms(system, solver=solver)
    np.testing.assert_allclose(norms.input, precise_norms(system)[0], rtol=1e-9)
    assert max(norms[1:]) < 1e-6 * norms.input
