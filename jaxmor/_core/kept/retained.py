"""The coordinates that hold the kept poles in a reduced model, on the host.

A projection keeps a pole and its residue if its bases span the pole's right and left shapes.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la
from jaxtyping import Int

from .subspaces import Dynamics, Matrix, Subspaces

_SYMMETRY_MARGIN = 100  # on the subspaces' noise, which the products and the solve enlarge
_NOISE_MARGIN = 2  # below that noise, so that the pseudo-inverse keeps what `_beyond` has kept
_FAR_LEFT = 4  # times the size of the kept poles and their stand-ins: the rate of the unseen ones
_OVERDAMPED = 8  # rate² over a spare coordinate's stiffness; above 4 its poles are real and apart
_RANK = 1e-14  # of the largest column or singular value: less is float64's rounding

Either: TypeAlias = Any  # made by NumPy here, and a JAX array from then on


class RetainedBases(NamedTuple):
    """Bases with Wᵀ V = I. The rigid-body modes come first."""

    V: Either
    W: Either
    of_right: Either  # V changes as the positions of X do, times this
    of_left: Either  # and W as the velocities of Y
    initial_inverse: Either  # a left inverse of the map from a displacement in V to kept states
    others: Either  # the coordinates, those first that best complete the bases
    left_rank: Either  # how many columns of W the left shapes need


class KeptRealisation(NamedTuple):
    """A second-order form of the kept poles with no other visible one."""

    D: Either
    K: Either
    correction: Either  # from a residual of that form to changes of K and D, stacked
    initial_inverse: Either
    turn: Either  # from these coordinates to those of the bases; rigid displacements lead here too


def retained_bases(dynamics: Dynamics, found: Subspaces, mass: Matrix) -> RetainedBases:
    """`mass` takes a right basis to the left one that equals it in the user's coordinates."""
    _, _, frequencies, right, left, *_ = dynamics
    shapes, duals = found.X[::2] / frequencies[:, None], found.Y[1::2]
    most = len(found.matrix) - right.shape[1]
    V = _beyond(shapes, right, left, found.noise)[:, :most]
    W = _beyond(duals, left, right, found.noise)[:, :most]
    left_rank = right.shape[1] + W.shape[1]
    # Coupling may act one way only, and then one side needs fewer directions.
    if V.shape[1] < W.shape[1]:
        V = np.hstack([V, _partners(W, V, right, left)])
    elif W.shape[1] < V.shape[1]:
        W = np.hstack([W, _partners(V, W, left, right)])
    V, W = np.hstack([right, V]), np.hstack([left, W])

    mirrored = mass @ V
    gram, dual = V.T @ mirrored, la.solve(W.T @ V, W.T).T
    symmetric = (
        abs(mirrored - dual @ gram).max() <= _SYMMETRY_MARGIN * found.noise * abs(mirrored).max()
    )
    if symmetric and la.eigvalsh(gram).min() > 0:
        root = la.cholesky((gram + gram.T) / 2)
        V, dual = la.solve_triangular(root, V.T, trans=1).T, dual @ root.T
    W = dual
    of_right, of_left = (
        la.pinv(A, rtol=found.noise / _NOISE_MARGIN) @ B for A, B in ((shapes, V), (duals, W))
    )
    initial = (frequencies[:, None] * found.Y[::2]).T @ V
    return RetainedBases(
        V, W, of_right, of_left, _inverse(initial), _completing_order(V, W), left_rank
    )


def realisation_of(dynamics: Dynamics, found: Subspaces, bases: RetainedBases) -> KeptRealisation:
    """Coordinates q for which the kept state is (A F + F D) q + F q', with A = `found.matrix`.

    Any further pole is unseen, and is moved far to the left by the rows of D that are free.
    """
    A, F = found.matrix, found.Y[1::2].T @ bases.V
    (U, values, Vt), rank, size = la.svd(F), bases.left_rank, F.shape[1]
    moving = U[:, rank:].T @ A
    fixed = la.svd(moving @ F)[2][: len(A) - rank] if rank < len(A) else Vt[:0]
    fixed = fixed.T @ fixed
    # Where the poles need both q and q', they fix a row of D.
    D = -np.linalg.lstsq(moving @ F, moving @ A @ F)[0] if rank < len(A) else 0 * fixed
    rate = _FAR_LEFT * (abs(np.linalg.eigvals(A)).max() + la.norm(found.stand_in, 2))
    D = D + rate * (np.eye(size) - fixed)
    positions = A @ F + F @ D
    K = -Vt[:rank].T / values[:rank] @ U[:, :rank].T @ A @ positions
    K += rate**2 / _OVERDAMPED * Vt[rank:].T @ Vt[rank:]
    displaced = found.Y[::2].T @ (dynamics.frequencies[:, None] * bases.V[:, : len(dynamics.drift)])
    turn = np.linalg.qr(_inverse(positions) @ displaced, "complete")[0]
    turn *= np.where(np.diagonal(turn) < 0, -1, 1)
    D, K, F, positions = turn.T @ D @ turn, turn.T @ K @ turn, F @ turn, positions @ turn
    correction = _inverse(np.hstack([F, A @ F / rate]), columns=False)
    correction[size:] /= rate
    return KeptRealisation(D, K, correction, _inverse(positions), turn)


def _inverse(A: Matrix, columns: bool = True) -> Matrix:
    """The pseudo-inverse, however unlike the sizes of the columns are."""
    sizes = la.norm(A, axis=0) if columns else np.ones(A.shape[1])
    sizes = np.where(sizes > _RANK * sizes.max(), sizes, np.inf)
    return la.pinv(A / sizes, rtol=_RANK) / sizes[:, None]


def _beyond(shapes: Matrix, known: Matrix, duals: Matrix, noise: float) -> Matrix:
    """An orthonormal basis of what the shapes add to those known."""
    U, values, _ = la.svd(shapes - known @ (duals.T @ shapes), full_matrices=False)
    U = U[:, values > noise * la.norm(shapes, 2)]
    return U - known @ (duals.T @ U)


def _partners(more: Matrix, fewer: Matrix, known: Matrix, duals: Matrix) -> Matrix:
    """Directions for those of `more` that none of `fewer` pairs with."""
    unpaired = more @ la.svd(fewer.T @ more)[2][fewer.shape[1] :].T if fewer.size else more
    return unpaired - known @ (duals.T @ unpaired)


def _completing_order(V: Matrix, W: Matrix) -> Int[np.ndarray, " n"]:
    """Elimination on V Wᵀ with diagonal pivots, which then go last."""
    V, pivots = V.copy(), []
    for _ in range(V.shape[1]):
        diagonal = np.sum(V * W, axis=1)
        pivots.append(pivot := int(np.argmax(abs(diagonal))))
        V -= np.outer(V @ W[pivot], V[pivot]) / diagonal[pivot]
    return np.append(np.setdiff1d(np.arange(len(V)), pivots), pivots)
