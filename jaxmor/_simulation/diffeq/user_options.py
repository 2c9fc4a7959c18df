"""A user's choice of diffrax solver: its checks, and the terms that each kind of solver takes."""

from collections.abc import Callable
from typing import Any, NamedTuple, get_origin

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._errors import ArgumentError
from ..._jax import raise_if, real_array
from .user_controller import Controller, is_adaptive


class Choice(NamedTuple):
    solver: diffrax.AbstractSolver
    controller: Controller | None  # None is a PID controller at rtol
    dt0: Float[Array, ""] | None


def make_choice(
    solver: diffrax.AbstractSolver | None,
    controller: Controller | None,
    dt0: ArrayLike | None,
    ts: Float[Array, " times"],
) -> Choice | None:
    if solver is None and controller is None and dt0 is None:
        return None
    solver = diffrax.Tsit5() if solver is None else solver
    if not isinstance(solver, diffrax.AbstractSolver):
        raise ArgumentError(
            f"solver must be a diffrax solver, like diffrax.Tsit5(); got {solver!r}."
        )
    if not isinstance(controller, Controller | None):
        raise ArgumentError(f"stepsize_controller must be one of diffrax's, got {controller!r}.")
    name, solver = type(solver).__name__, _with_damping(solver)
    if not (_takes_one_term(solver) or _is_implicit_explicit(solver)):
        raise ArgumentError(
            f"{name} is no solver for ordinary differential equations: it needs a noise term, or "
            "terms of its own kind. Use one such as diffrax.Tsit5(), or leave out solver."
        )
    step = None
    if dt0 is not None:
        step = real_array("dt0", dt0, ts.dtype)
        error = ArgumentError("dt0 must be a positive step.")
        if step.ndim:
            raise error
        step = raise_if(step, step <= 0, error)
        controller = diffrax.ConstantStepSize() if controller is None else controller
    if controller is None or is_adaptive(controller):
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ArgumentError(
                f"{name} cannot choose its own steps. Pass dt0, and no stepsize_controller."
            )
    elif isinstance(controller, diffrax.ConstantStepSize) and step is None:
        raise ArgumentError("ConstantStepSize needs the size of its steps. Pass dt0.")
    elif isinstance(controller, diffrax.StepTo):
        if step is not None:
            raise ArgumentError("StepTo sets every step. Leave out dt0.")
        grid = real_array("StepTo's ts", controller.ts, ts.dtype)
        wrong = (grid[0] != ts[0]) | (grid[-1] != ts[-1]) | (grid[1:] <= grid[:-1]).any()
        error = ArgumentError("StepTo's times must increase from ts[0] to ts[-1].")
        controller = diffrax.StepTo(raise_if(grid, wrong, error))
    if is_implicit(solver) and not (controller is None or is_adaptive(controller)):
        solver = _for_fixed_steps(solver)
    if type(solver) is diffrax.HalfSolver:
        solver = _HalfSolver(solver.solver)
    return Choice(solver, controller, step)


def terms_for(solver: diffrax.AbstractSolver, field: Callable[..., PyTree]) -> diffrax.AbstractTerm:
    """An implicit-explicit solver takes all of the equation implicitly: any part may be stiff."""
    if not _is_implicit_explicit(solver):
        return diffrax.ODETerm(field)
    nothing = diffrax.ODETerm(lambda t, y, args: jax.tree.map(jnp.zeros_like, y))
    return diffrax.MultiTerm(nothing, diffrax.ODETerm(field))


def is_implicit(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(_unwrapped(solver), diffrax.AbstractImplicitSolver)


def _unwrapped(solver: diffrax.AbstractSolver) -> Any:  # diffrax has no type for its settings
    wraps = isinstance(solver, diffrax.AbstractWrappedSolver)
    return _unwrapped(solver.solver) if wraps else solver


def _takes_one_term(solver: diffrax.AbstractSolver) -> bool:
    kind = get_origin(solver.term_structure) or solver.term_structure
    return isinstance(kind, type) and issubclass(diffrax.ODETerm, kind)


def _is_implicit_explicit(solver: diffrax.AbstractSolver) -> bool:
    tableau = getattr(_unwrapped(solver), "tableau", None)
    return isinstance(tableau, diffrax.MultiButcherTableau) and len(tableau.tableaus) == 2


def _with_damping(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    if not isinstance(_unwrapped(solver), diffrax.SemiImplicitEuler):
        return solver
    return eqx.tree_at(_unwrapped, solver, _SemiImplicitEuler())


def _for_fixed_steps(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """They cannot retry an iteration, and have no tolerance for the default root finder to take."""
    if _unwrapped(solver).root_finder.rtol is not diffrax.Kvaerno3().root_finder.rtol:
        return solver
    return eqx.tree_at(lambda s: _unwrapped(s).root_finder, solver, _TwoIterations(1.0, 1.0))


class _TwoIterations(diffrax.VeryChord):
    """The equations are linear: one iteration solves them and one refines.

    A test of convergence would compare two rounding errors, and at times call that divergence.
    """

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        return state.step >= 2, state.result


class _HalfSolver(diffrax.HalfSolver):
    """diffrax looks for the wrapped solver's settings on the wrapper, whose own class has none."""

    @property
    def root_finder(self) -> Any:
        return _unwrapped(self).root_finder

    @property
    def scan_kind(self) -> str | None:
        return _unwrapped(self).scan_kind


class _SemiImplicitEuler(diffrax.Euler):
    """diffrax's own lets the force depend on x alone. Here damping acts on the old velocity."""

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        (x, v), step = y0, terms.contr(t0, t1)
        x = x + terms.vf_prod(t0, (x, v), args, step)[0]
        v = v + terms.vf_prod(t0, (x, v), args, step)[1]
        return (x, v), None, {"y0": y0, "y1": (x, v)}, None, diffrax.RESULTS.successful
