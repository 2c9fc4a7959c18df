"""The unknowns that can move: no multipliers, slaves of constraints, supports or empty rows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from .._sparse.lu import factorise
from .._structure.constraints.elimination import coefficient_rounding, find_slaves
from .._structure.constraints.idle import marked_slaves


class Movable(NamedTuple):
    """Every admissible motion is x = T q, and q has the matrices M and K."""

    M: sp.csr_array
    K: sp.csr_array
    T: sp.csr_array
    multipliers: Int[np.ndarray, " multipliers"]
    # The multipliers that are not redundant, and the unknown that each one determines.
    active: Int[np.ndarray, " active"]
    slaves: Int[np.ndarray, " active"]


def movable(M: sp.csr_array, K: sp.csr_array) -> Movable:
    """For symmetric matrices."""
    links, stiffness = abs(K), abs(K.diagonal()).astype(float)
    bare = (abs(M).sum(axis=1) == 0) & (stiffness == 0)
    found = bare & (links @ ~bare > 0)
    multipliers = np.flatnonzero(found)[: 0 if (links @ found)[found].any() else None]
    blocks = [K[multipliers], M[marked_slaves(M, K)]]
    keep, T = np.ones(len(bare), bool), sp.csr_array(sp.eye_array(len(bare)))
    active = places = np.zeros(0, int)
    if any(block.nnz for block in blocks):
        G, rounding = (
            sp.csr_array(sp.vstack(parts, format="csr", dtype=float))
            for parts in (blocks, list(map(coefficient_rounding, blocks)))
        )
        softest = stiffness[stiffness > 0].min(initial=stiffness.max() or 1)
        slaves = find_slaves(G, rounding, np.maximum(stiffness, softest) ** -0.5)
        own = slaves.rows < len(multipliers)
        active, places, T = multipliers[slaves.rows[own]], slaves.places[own], slaves.T
        keep[multipliers] = False
        M, K = (sp.csr_array(T.T @ A @ T) for A in (M, K))
    keep &= (abs(M).sum(axis=1) + abs(K).sum(axis=1) > 0) & ~_held(M, K)
    if not keep.all():
        M, K, T = M[keep][:, keep], K[keep][:, keep], T[:, keep]
    return Movable(M, K, T, multipliers, active, places)


def stands_alone(K: sp.csr_array, factor: float) -> Bool[np.ndarray, " n"]:
    """Where the diagonal entry exceeds the rest of its row by this factor."""
    diagonal = K.diagonal().astype(float)
    return diagonal / factor > abs(K - sp.diags_array(diagonal)).sum(axis=1)


def _held(M: sp.csr_array, K: sp.csr_array) -> Bool[np.ndarray, " n"]:
    """By a penalty such as 1e30. Holding it at zero instead errs by no more than rounding."""
    mass, stiffness = M.diagonal().astype(float), K.diagonal().astype(float)
    huge = (stiffness >= 1e20) & stands_alone(K, 1e14)
    others = ~huge & (mass > 0) & (stiffness > 0)
    if not others.any():
        return np.zeros_like(huge)
    return huge & (stiffness >= 1e14 * mass * np.max(stiffness[others] / mass[others]))


def with_reactions(
    unknowns: Movable,
    M: sp.csr_array,
    K: sp.csr_array,
    squares: Float[np.ndarray, " k"],
    shapes: Float[np.ndarray, "movable k"],
) -> Float[np.ndarray, "n k"]:
    """The shapes in all unknowns, with the multipliers that make K x = ω² M x hold."""
    whole, slaves = np.asarray(unknowns.T @ shapes), unknowns.slaves
    if len(slaves) and len(squares):
        unbalanced = squares * (M[slaves] @ whole) - K[slaves] @ whole
        levers = K[slaves][:, unknowns.active].astype(float)
        whole[unknowns.active] = factorise(levers).solve(unbalanced)
    return whole
