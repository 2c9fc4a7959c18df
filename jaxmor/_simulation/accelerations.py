"""Outputs that read accelerations: Ca x'' = W (B u - D x' - K x), where W M = Ca."""

import dataclasses

from jaxtyping import Array, Float

from .._dynamics.acceleration import force_weights, state_outputs
from .._systems.second_order import output_matrices, replace
from .problem import Problem


def with_force_weights(problem: Problem) -> Problem:
    """With W, which must be found where a singular M is still known."""
    system = problem.system
    if system.Ca is None:
        return problem
    return dataclasses.replace(problem, weights=force_weights(system, system.Ca))


def read_from_state(problem: Problem) -> Problem:
    """With the state's share of the accelerations in C and Cv, and no Ca."""
    system = problem.system
    if problem.weights is None:
        return problem
    C, Cv = state_outputs(problem.weights, system.D, system.K, *output_matrices(system))
    return dataclasses.replace(problem, system=replace(system, C=C, Cv=Cv, Ca=None))


def with_feedthrough(problem: Problem, saved: Float[Array, "times values"]) -> Array:
    """What a solver saved, plus the input's share of the accelerations."""
    if problem.weights is None:
        return saved
    feedthrough = problem.feedthrough(problem.inputs(problem.ts))
    return saved.at[:, : feedthrough.shape[1]].add(feedthrough)
