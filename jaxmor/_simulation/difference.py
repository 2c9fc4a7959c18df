"""The running L2 distance between two models' outputs, integrated along the solver's own steps."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._dynamics.ritz.stand_in import takes_ritz_modes
from .._jax import compiled
from .._systems.channels import DRIVE_NAMES
from .._systems.second_order import SecondOrderSystem, block_diagonal, replace
from .._systems.split import System
from .accelerations import read_from_state
from .condensed_form import condensed
from .diffeq.radau import radau_integrator
from .diffeq.route import integrate
from .posed import posed
from .problem import Problem, step_limit
from .ritz_run import in_most_modes
from .stepping import TimeGrid

_RTOL = 1e-6  # the estimate that it limits is cautious: the integral comes out better


def integrated_error(
    full: System,
    reduced: System,
    ts: ArrayLike,
    u: object,
    z0: object,
    w0: object,
    max_steps: int | None,
) -> Float[np.ndarray, " times"] | None:
    """What `l2_error` tends to as `ts` is refined; None if the steps do not suffice.

    The arguments must be ones that `simulate` takes for both models. Radau's steps resolve the
    output between the times, as the exponential's do not, so it serves here at every size.
    """
    problems = [posed(system, ts, u, z0, w0, None, False)[0] for system in (full, reduced)]
    problems = [in_most_modes(p) if takes_ritz_modes(p.system) else p for p in problems]
    squares, succeeded = _squares(problems, step_limit(max_steps, problems[0], cheap=False))
    totals = np.maximum.accumulate(np.asarray(squares).sum(axis=1))
    return np.sqrt(totals) if succeeded and np.isfinite(totals).all() else None


@compiled("max_steps", hot=True)
def _squares(problems: list[Problem], max_steps: int) -> tuple[Array, Bool[Array, ""]]:
    system = _difference(*map(_well_conditioned, problems))
    one = jnp.ones(1, system.M.dtype)
    limits = [problem.shortest for problem in problems if problem.shortest is not None]
    shortest = jnp.stack(limits).max() if limits else None
    fields = {"z0": one, "w0": one, "shortest": shortest, "weights": system.Ca}
    problem = dataclasses.replace(problems[0], system=replace(system, Ca=None), **fields)
    integrator = radau_integrator(TimeGrid(problem), _RTOL * one[0], squares=True)
    saved, result = integrate(integrator, max_steps)
    return integrator.release(saved), result == diffrax.RESULTS.successful


def _well_conditioned(problem: Problem) -> SecondOrderSystem:
    """The system in the coordinates that `simulate` takes, with its initial condition as X0 and V0.

    C and Cv hold the state's share of any accelerations, and Ca is what takes B u to the rest.
    """
    system, n = problem.system, problem.system.order
    x, v = (state[:, None] for state in problem.initial_state())
    if n == 0 or not problem.small:
        system = read_from_state(problem).system if n else system
        weights = problem.weights if n else system.Ca
        return replace(system, B=problem.input_matrix(), X0=x, V0=v, Ca=weights)
    form = condensed(problem)
    (K, D, B), (C, Cv) = jnp.split(form.field(), [n, 2 * n], axis=1), jnp.hsplit(form.readout, 2)
    Cv = None if system.Cv is None and system.Ca is None else Cv
    system = replace(system, Ca=None if system.Ca is None else system.Ca @ form.T)
    X0, V0 = form.U @ x, form.U @ v
    return replace(system, M=jnp.eye(n, dtype=x.dtype), D=-D, K=-K, B=B, C=C, Cv=Cv, X0=X0, V0=V0)


def _difference(first: SecondOrderSystem, second: SecondOrderSystem) -> SecondOrderSystem:
    C, Cv, Ca = jax.tree.map(jnp.negative, (second.C, second.Cv, second.Ca))
    B, X0, V0 = (jnp.vstack([getattr(first, name), getattr(second, name)]) for name in DRIVE_NAMES)
    return replace(block_diagonal([first, replace(second, C=C, Cv=Cv, Ca=Ca)]), B=B, X0=X0, V0=V0)
