"""From the user's system and arguments to the problem that the solvers take."""

import dataclasses

from jaxtyping import ArrayLike

from .._core.supports import clamped
from .._systems.split import System, as_single
from .free_body import as_free_body
from .null_mass import warn_of_long_steps, with_shortest_step
from .problem import Problem, make_problem
from .stepping import cell_count


def posed(
    system: System, ts: ArrayLike, u: object, z0: object, w0: object, jump_ts: object, states: bool
) -> Problem:
    """Its unknowns begin with the user's."""
    held = clamped(as_single(system))
    problem = make_problem(held, ts, u, z0, w0, jump_ts, states)
    if not held.order:
        return problem
    cleaned, shortest = with_shortest_step(held)
    if shortest is not None:
        warn_of_long_steps(shortest, (problem.ts[-1] - problem.ts[0]) / cell_count(len(problem.ts)))
    return dataclasses.replace(problem, system=as_free_body(cleaned), shortest=shortest)
