"""The error of having compressed the symmetric parts of M and K, as a damping ratio needs."""

import numpy as np
from jaxtyping import Float

from .estimate import quadrature_nodes
from .goal import Goal
from .scaled_pencil import ScaledPencil
from .surrogate import Surrogate

_TERMS = 2  # of the Neumann series: the first vanishes where inputs and outputs coincide
_MARGIN = 1.5  # for the later terms, and for the dampers' coupling, which is left out
_NODES_AT_ONCE = 64  # to keep temporaries small


def skew_errors(
    pencil: ScaledPencil, surrogate: Surrogate, modes: Float[np.ndarray, "n m"], goal: Goal
) -> Float[np.ndarray, "3"]:
    """The H2 norm of what the skew parts add to each channel. The basis spans both its sides."""
    mass, stiffness = (modes.T @ (A @ modes) for A in pencil.skew or ())
    (m, d, k), (B, X0, V0, C, Cv) = (
        (np.diag(A)[:, None] for A in surrogate.matrices),
        surrogate.ports,
    )
    elastic = np.arange(len(m))[:, None] >= surrogate.limits.slow
    omega, weights, _ = quadrature_nodes(surrogate.poles, goal)
    owners, squares = np.repeat(np.arange(3), list(map(len, (B, X0, V0)))), np.zeros(3)
    for at in np.array_split(np.arange(len(omega)), 1 + len(omega) // _NODES_AT_ONCE):
        s = 1j * omega[at, None, None]
        flexibility = elastic / np.where(elastic, s * (s * m + d) + k, 1)
        term = flexibility * np.concatenate([B.T + 0 * s, (s * m + d) * X0.T, m * V0.T + 0 * s], 2)
        change = np.zeros_like(term)
        for _ in range(_TERMS):
            term = -flexibility * (s * s * (mass @ term) + stiffness @ term)
            change += term
        values = C @ change + s * (Cv @ change)
        if goal.accelerations:
            plain, rates = np.split(values, 2, axis=1)
            values = plain + s * rates
        squares += np.bincount(owners, weights[at] @ np.sum(abs(values) ** 2, axis=1), 3)
    return _MARGIN * np.sqrt(squares)
