"""From the user's system and arguments to the problem that the solvers take."""

import dataclasses
from collections.abc import Callable

from jaxtyping import Array, ArrayLike

from .._core.supports import clamped
from .._dynamics.ritz.stand_in import all_dense, takes_ritz_modes
from .._jax import is_eager
from .._structure.constraints.multipliers import without_multipliers
from .._systems.second_order import SecondOrderSystem, has_sparse
from .._systems.split import SplitSystem, System, as_single
from .._systems.validation import require_output
from .accelerations import with_force_weights
from .free_body import as_free_body
from .null_mass import refuse_long_steps, with_shortest_step
from .problem import Problem, make_problem
from .remembered import remembered
from .stepping import cell_count

_merged = remembered(as_single)


def posed(
    system: System, ts: ArrayLike, u: object, z0: object, w0: object, jump_ts: object, states: bool
) -> tuple[Problem, Callable[[Array], Array]]:
    """Its unknowns begin with the user's. Only a large model keeps its `ModalDamping`."""
    single = (_merged if isinstance(system, SplitSystem) and is_eager() else as_single)(system)
    require_output(vars(single))
    # Imposed first, multipliers add nothing to the dampers, which are best few.
    held = clamped(without_multipliers(single) if takes_ritz_modes(single) else single)
    problem = make_problem(held, ts, u, z0, w0, jump_ts, states)
    if not held.order or takes_ritz_modes(held):
        return problem, lambda x: x
    cleaned, shortest = with_shortest_step(all_dense(held))
    if shortest is not None:
        refuse_long_steps(shortest, (problem.ts[-1] - problem.ts[0]) / cell_count(len(problem.ts)))
    problem = dataclasses.replace(problem, system=as_free_body(cleaned), shortest=shortest)
    return with_force_weights(
        dataclasses.replace(problem, orders=_orders(system, held, problem))
    ), lambda x: x[:, : held.order]


def _orders(given: System, held: SecondOrderSystem, problem: Problem) -> tuple[int, ...] | None:
    """Those of a split system's parts, unless a change of the whole may have coupled them."""
    if not isinstance(given, SplitSystem) or has_sparse(held):
        return None
    same = all(getattr(held, name) is getattr(problem.system, name) for name in "MDK")
    return tuple(given.order) if same else None
