"""One structure with its supports as programs leave them, and free ones."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import jaxmor as jm

KINDS = (
    "penalties",
    "zeroed rows",
    "zeroed rows with a unit mass",
    "unit diagonals",
    "negative unit diagonals",
    "multipliers",
    "double multipliers",
)


def chain(springs):
    """The first spring goes to the ground."""
    stretch = np.eye(len(springs)) - np.eye(len(springs), k=-1)
    return stretch.T * np.asarray(springs, float) @ stretch


def rod(n):
    """M and K of a free rod with consistent masses, and its rows 0 and 3, which are to be held."""
    rng = np.random.default_rng(0)
    stretch = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    K = stretch.T @ sp.diags_array(1e6 * rng.uniform(1, 2, n - 1)) @ stretch
    M = abs(stretch).T @ abs(stretch) / 6 + sp.diags_array(rng.uniform(0.3, 0.6, n))
    return sp.csr_array(M), sp.csr_array(K), np.isin(np.arange(n), [0, 3])


def supported(kind, n):
    """M and K, whose first n rows are the rod's."""
    M, K, held = rod(n)
    free, unit = sp.diags_array(1.0 * ~held), sp.diags_array(1.0 * held)
    G, J = 3e5 * sp.eye_array(n, format="csr")[held], 3e5 * sp.eye_array(2)
    pairs = {
        "removed": (M[~held][:, ~held], K[~held][:, ~held]),
        "penalties": (M, K + 1e30 * unit),
        "zeroed rows": (free @ M, free @ K + 7 * unit),
        "zeroed rows with a unit mass": (free @ M + unit, free @ K + unit),
        "unit diagonals": (free @ M @ free + unit, free @ K @ free + unit),
        "negative unit diagonals": (free @ M @ free + unit, free @ K @ free - unit),
        "multipliers": (sp.block_diag([M, 0 * J]), sp.block_array([[K, G.T], [G, None]])),
        "double multipliers": (
            sp.block_diag([M, 0 * J, 0 * J]),
            sp.block_array([[K, G.T, G.T], [G, -J, J], [G, J, -J]]),
        ),
    }
    return tuple(map(sp.csr_array, pairs[kind]))


def system(kind, damping, n=10, store=sp.csr_array.toarray):
    M, K = supported(kind, n)
    last = n - 1 - 2 * (kind == "removed")
    tip, inner = (np.eye(1, M.shape[0], k)[0] for k in (last, last - 2))
    dashpot = sp.csr_array(sp.diags_array(30 * tip))
    D = {
        "Rayleigh": lambda: store(2 * M + 1e-4 * K),
        "a dashpot": lambda: store(2 * M + 1e-4 * K + dashpot),
        "a ratio": lambda: jm.ModalDamping(0.05),
    }[damping]()
    return jm.SecondOrderSystem(store(M), D, store(K), tip, inner, X0=inner, V0=tip)


def superelement(noise):
    """A free chain of 40 masses, reduced to its end and 9 fixed-interface modes."""
    K = chain(np.r_[0, 1e6 * np.random.default_rng(0).uniform(1, 2, 39)])
    eigenvalues, modes = la.eigh(K[1:, 1:])
    T = np.c_[np.ones(40), np.r_[np.zeros((1, 9)), modes[:, :9]]]
    return T.T @ T, np.diag(np.r_[40 * noise, eigenvalues[:9]])


def modal_response(M, K, port, s, ratio, rigid=0):
    eigenvalues, modes = la.eigh(K, M)
    eigenvalues[:rigid] = 0
    return np.sum((port @ modes) ** 2 / (s * s + 2 * ratio * eigenvalues**0.5 * s + eigenvalues))
