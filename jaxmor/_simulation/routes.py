"""The choice between the exact route and diffrax."""

from functools import partial
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from .._jax import by_platform
from .._jax.compilation import Flat
from .._systems.second_order import has_sparse
from .diffeq.route import solve_by_diffrax
from .exact.route import solve_exactly
from .problem import Problem
from .stepping import Outcome

_MOST_ON_ACCELERATOR = 2048  # DOFs, whose table of exponentials takes 4 GiB


class Task(NamedTuple):
    problem: Problem
    rtol: Float[Array, ""]
    choice: Flat  # of the user's `Choice` of a diffrax solver, or of None

    @property
    def is_exact(self) -> bool:
        """Whether it takes the exact route on every platform."""
        return self.problem.small and self.choice.tree() is None


def solve_task(task: Task, max_steps: int, even: bool | None) -> Outcome:
    """`even` is what `has_even_steps` knew before compilation."""
    problem, rtol, choice = task.problem, jax.lax.stop_gradient(task.rtol), task.choice.tree()
    exactly = partial(solve_exactly, problem, rtol, max_steps, even)
    by_diffrax = partial(solve_by_diffrax, problem, rtol, max_steps, choice)
    if task.is_exact:
        return exactly()
    fits = not has_sparse(problem.system) and problem.system.order <= _MOST_ON_ACCELERATOR
    if choice is None and fits and not problem.massless:
        # Radau's solves are the host's, and on an accelerator a dense exponential is cheap.
        return by_platform(cpu=by_diffrax, accelerator=exactly)
    return by_diffrax()
