"""Constraints that K holds as Lagrange multipliers, one for each or two.

Two make the matrix [K Gᵀ Gᵀ; G -a a; G a -a], which needs no pivoting. The sum of their rows is
that of a single one.
"""

import dataclasses

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int

from .._systems.constraints import Constraints, Multipliers, unit_rows
from .digits import relative_rounding
from .elimination import as_constraints, elimination_units, find_slaves

_NEGLIGIBLE = 1e-12  # of an entry: forming D from K leaves less


def multiplier_constraints(
    M: sp.csr_array,
    D: sp.csr_array,
    K: sp.csr_array,
    ported: Bool[np.ndarray, " n"],
    digits: int | None,
) -> Constraints | None:
    """None unless all are plain, and none is `ported`, as for prescribed motion or a reaction."""
    n, massless = len(ported), abs(M).sum(axis=0) + abs(M).sum(axis=1) == 0
    pairs = _double_multipliers(K, massless)
    links = sp.csr_array(abs(D) + abs(K) + abs(D.T) + abs(K.T))
    bare = massless & (links.diagonal() == 0)
    bare[pairs] = True
    # A reference node is bare too, but only multipliers hold it.
    found = bare & (links @ ~bare > 0)
    singles = np.setdiff1d(np.flatnonzero(found), pairs)
    halves = [unit_rows(rows, n) for rows in pairs]
    sums = sp.csr_array(sp.vstack([unit_rows(singles, n), (halves[0] + halves[1]) / 2], "csr"))
    G = sp.csr_array(sums @ K)
    if not found.any() or ported[found].any() or (abs(G) @ found).any():
        return None
    slack = _NEGLIGIBLE + 4 * relative_rounding(K, digits)
    if not all(_are_multiples(sp.csr_array(sums @ A), G, slack) for A in (K.T, D, D.T)):
        return None
    if not abs(sums @ K.T).sum(axis=1).all():
        return None
    slaves = find_slaves(sp.csr_array(G, dtype=K.dtype), digits, elimination_units(K))
    own = np.union1d(np.flatnonzero(found), pairs)
    tied = as_constraints(slaves, Constraints.SLAVES)
    tied = dataclasses.replace(tied, multipliers=Multipliers(sums[slaves.rows], slaves.places))
    idle = {Constraints.MULTIPLIERS: np.searchsorted(tied.masters, own)}
    return tied.then(Constraints.without(len(tied.masters), idle))


def _double_multipliers(
    K: sp.csr_array, massless: Bool[np.ndarray, " n"]
) -> Int[np.ndarray, "2 pairs"]:
    """The massless pairs with the block [-a a; a -a] whose rows are the same beside it."""
    diagonal, entries = K.diagonal(), sp.coo_array(sp.triu(K, 1))
    i, j = entries.coords
    paired = (
        massless[i] & massless[j] & (entries.data + diagonal[i] == 0) & (diagonal[i] == diagonal[j])
    )
    pairs = np.stack([i, j])[:, paired & (diagonal[i] < 0)]
    differing = (K[pairs[0]] != K[pairs[1]]).sum(axis=1)
    return pairs[:, differing == 2]


def _are_multiples(rows: sp.csr_array, G: sp.csr_array, slack: float) -> bool:
    if not (squares := G.power(2).sum(axis=1)).all():
        return False
    multiples = sp.diags_array(rows.multiply(G).sum(axis=1) / squares) @ G
    return not (abs(rows - multiples) > slack * abs(multiples)).sum()
