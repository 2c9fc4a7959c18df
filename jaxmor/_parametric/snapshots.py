"""The motions of one design, weighted by what their loss would cost its transfer functions.

A projection errs by about the product of what it misses of a motion and of the adjoint one, each as
the root of an energy. With these weights, the energy that a basis misses is about the relative
H2 error.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from jaxtyping import Float

from .._dynamics.eigenproblem import symmetrised
from .dense import TINY, Columns, gram_root
from .response import FrequencyResponse, Motions, Nodes, reference_norms

_DEPENDENT = 1e-10  # a singular value of unit vectors that is only their rounding
_RESOLVED = 1e-15  # of a Gram matrix's largest eigenvalue: smaller ones are its rounding


class Snapshots(NamedTuple):
    primal: Columns
    adjoint: Columns
    omega: Nodes
    importance: Nodes


def snapshots(response: FrequencyResponse) -> Snapshots:
    """In the system's coordinates. X0, V0 and rigid-body modes are left out: a basis has those."""
    system, (omega, weights) = response.system, response.rule()
    energy = system.energy(response.frequencies.lowest)
    root = la.cholesky(energy)
    known = root @ np.hstack([np.eye(len(root), system.rigid), system.X0, system.V0])
    known = la.orth(known / la.norm(known, axis=0).clip(TINY), _DEPENDENT)
    # In these coordinates a length is the root of an energy.
    primal, adjoint = (
        np.tensordot(root - known @ (known.T @ root), x, 1) for x in response.motions(omega)
    )
    driven = np.sqrt(np.sum(abs(primal) ** 2, axis=0) @ system.owners)
    seen = np.sqrt(np.sum(abs(adjoint) ** 2, axis=(0, 2)))
    norms = reference_norms(response.transfer(omega), weights, system.owners)
    importance = np.sqrt(weights)[:, None] * driven * seen[:, None] / norms

    def weighted(motions: Motions, scales: np.ndarray) -> Columns:
        factor = gram_root((motions * scales).reshape(len(root), -1).T).T
        return response.modes @ la.solve_triangular(root, factor)

    total = importance.sum(axis=1)
    return Snapshots(
        weighted(primal, np.sqrt(importance) / driven.clip(TINY**0.5) @ system.owners.T),
        weighted(adjoint, (np.sqrt(total) / seen.clip(TINY**0.5))[:, None]),
        omega,
        total,
    )


def dominant(
    columns: Columns, gram: Float[np.ndarray, "k k"], tail: float
) -> Float[np.ndarray, "m kept"]:
    """The combinations, largest first, that leave out at most this sum of squares."""
    energies, mixes = la.eigh(symmetrised(gram))
    energies = abs(energies)
    needed = (np.cumsum(np.sort(energies)) > tail).sum()
    resolved = (energies > _RESOLVED * energies.max(initial=0)).sum()
    chosen = np.argsort(-energies)[: min(needed, resolved)]
    return columns @ mixes[:, chosen]
