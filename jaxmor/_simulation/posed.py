"""From the user's system and arguments to the problem that the solvers take."""

import dataclasses
from collections.abc import Callable

from jaxtyping import Array, ArrayLike, Float

from .._dynamics.ritz.stand_in import all_dense, takes_ritz_modes
from .._jax import is_eager
from .._jax.remembered import remembered
from .._structure.eliminate import eliminated
from .._structure.slow_group import rigid_count
from .._systems.labels import with_fields
from .._systems.second_order import SecondOrderSystem, bare, has_sparse, replace
from .._systems.split import SplitSystem, System, as_single
from .._systems.validation import require_output
from .accelerations import with_force_weights
from .free_body import as_free_body
from .null_mass import mass_and_shortest_step, refuse_long_steps
from .problem import Problem, make_problem
from .stepping import cell_count

_merged = remembered(as_single)


def posed(
    system: System, ts: ArrayLike, u: object, z0: object, w0: object, jump_ts: object, states: bool
) -> tuple[Problem, Callable[[Array], Array]]:
    """Also the map from its states to the user's. Only a large model keeps its `ModalDamping`."""
    single = (_merged if isinstance(system, SplitSystem) and is_eager() else as_single)(system)
    require_output(vars(single))
    free = eliminated(single)
    held = free.system

    def expanded(states: Float[Array, "times dofs"]) -> Float[Array, "times n"]:
        return (
            free.expanded(states[:, : held.order].T).T
            if free.constraints
            else states[:, : held.order]
        )

    problem = make_problem(bare(held), ts, u, z0, w0, jump_ts, states)
    if not held.order:
        return problem, expanded
    if takes_ritz_modes(held):
        counted = replace(bare(held), rigid_modes=rigid_count(held), digits=held.digits)
        return dataclasses.replace(problem, system=counted), expanded
    dense = all_dense(held)
    M, shortest = mass_and_shortest_step(dense)
    if shortest is not None:
        refuse_long_steps(shortest, (problem.ts[-1] - problem.ts[0]) / cell_count(len(problem.ts)))
    freed = as_free_body(with_fields(dense, M=M))
    problem = with_force_weights(dataclasses.replace(problem, system=freed, shortest=shortest))
    orders = _orders(system, single, problem)
    return dataclasses.replace(problem, system=bare(freed), orders=orders), expanded


def _orders(given: System, held: SecondOrderSystem, problem: Problem) -> tuple[int, ...] | None:
    """Those of a split system's parts, unless a change of the whole may have coupled them."""
    if not isinstance(given, SplitSystem) or has_sparse(held):
        return None
    same = all(getattr(held, name) is getattr(problem.system, name) for name in "MDK")
    return tuple(given.order) if same else None
