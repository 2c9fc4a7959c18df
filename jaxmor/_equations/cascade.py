"""A sum of stable transfer functions as a cascade of all-pass sections, on the host.

The cascade's controllability Gramian is the identity, so its output matrix is as small as its H2
norm. Where the terms nearly cancel, they do so in that matrix, before anything is squared. It is
Hammarling's recursion for the Gramian's factor U, with A U = U Ã, B = U B̃ and C̃ = C U. U is never
inverted, so states that nothing reaches do no harm.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

_CHUNK_ENTRIES = 2**18  # of the responses that are evaluated together: 4 MiB, for the cache


class Triple(NamedTuple):
    """C (sI - A)⁻¹ B."""

    A: Float[np.ndarray, "N N"]
    B: Float[np.ndarray, "N columns"]
    C: Float[np.ndarray, "outputs N"]


# Sections of one or two states. Each is driven by what those before it have passed on.
Cascade = list[Triple]


def cascade_of(terms: Sequence[Triple]) -> Cascade:
    """The sum of the terms or its transpose, which has the same gains. LinAlgError if unstable."""
    forms, bases = zip(*(_schur_form(term.A) for term in terms), strict=True)
    T = scipy.linalg.block_diag(*forms)
    B = np.vstack([basis.T @ term.B for basis, term in zip(bases, terms, strict=True)])
    C = np.hstack([term.C @ basis for basis, term in zip(bases, terms, strict=True)])
    if B.shape[1] > len(C):  # a gain costs the square of the number of columns
        T, B, C = T.T[::-1, ::-1], C.T[::-1].copy(), B.T[:, ::-1]
    T = np.asfortranarray(T)
    (trsyl,) = scipy.linalg.get_lapack_funcs(("trsyl",), (T,))  # pyright: ignore
    sections, end = [], len(T)
    while end:
        start = end - 2 if end > 1 and T[end - 1, end - 2] else end - 1
        own, end = slice(start, end), start
        if not B[own].any():
            continue
        factor, A, drive = _all_pass(T[own, own], B[own])
        seen = C[:, own] @ factor
        if start:
            side = B[:start] @ drive.T + T[:start, own] @ factor
            above, scale, _ = trsyl(T[:start, :start], A, -side, tranb="T")
            B[:start] -= above @ drive / scale
            seen += C[:, :start] @ above / scale
        sections.append(Triple(A, drive, seen))
    return sections


def _schur_form(
    A: Float[np.ndarray, "N N"],
) -> tuple[Float[np.ndarray, "N N"], Float[np.ndarray, "N N"]]:
    """T and U with A = U T Uᵀ. LAPACK's own T gives slow poles the rounding of the fastest."""
    T, U = scipy.linalg.schur(A)[:2]
    return np.where(np.triu(np.ones_like(T, bool)) | (T != 0), U.T @ (A @ U), 0), U


def _all_pass(
    T: Float[np.ndarray, "k k"], B: Float[np.ndarray, "k columns"]
) -> tuple[Float[np.ndarray, "k k"], Float[np.ndarray, "k k"], Float[np.ndarray, "k columns"]]:
    """U, Ã and B̃ with T U = U Ã, B = U B̃ and Ã + Ãᵀ = -B̃ B̃ᵀ, for a real pole or a pair."""
    trace, columns = np.trace(T), B.shape[1]
    if not trace < 0:
        raise np.linalg.LinAlgError("A pole does not decay.")
    if len(T) == 1:
        spanning, action = B, T
    else:
        # By Cayley-Hamilton, these columns are a factor of the Gramian, and T acts on them so.
        modulus = np.sqrt(T[0, 0] * T[1, 1] - T[0, 1] * T[1, 0])
        spanning = np.hstack([B, (trace * B - T @ B) / modulus])
        action = np.array([[trace, modulus], [-modulus, 0]])
    Q, R = np.linalg.qr(spanning.T)
    root = np.sqrt(-2 * trace)
    acted = (action @ Q.reshape(len(T), -1)).reshape(Q.shape)
    return R.T / root, Q.T @ acted, root * Q[:columns].T


def joined(cascade: Cascade) -> Triple:
    """The cascade as one system."""
    B, C = np.vstack([each.B for each in cascade]), np.hstack([each.C for each in cascade])
    place = np.repeat(np.arange(len(cascade)), [len(each.A) for each in cascade])
    passed_on = np.where(place[:, None] > place, -B @ B.T, 0)
    return Triple(scipy.linalg.block_diag(*(each.A for each in cascade)) + passed_on, B, C)


def section_poles(cascade: Cascade) -> Complex[np.ndarray, " N"]:
    """The pole of each state, in the order of `joined`."""
    return np.concatenate([np.linalg.eigvals(each.A) for each in cascade]).astype(complex)


def gains_at(
    cascade: Cascade, frequencies: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """The largest singular value of the response at each angular frequency."""
    entries = frequencies.size * len(cascade[0].C) * cascade[0].B.shape[1]
    chunks = np.array_split(
        frequencies.ravel(), min(1 + entries // _CHUNK_ENTRIES, frequencies.size)
    )
    gains = [np.linalg.norm(_response(cascade, 1j * chunk), 2, axis=(0, 1)) for chunk in chunks]
    return np.concatenate(gains).reshape(frequencies.shape)


def _response(
    cascade: Cascade, s: Complex[np.ndarray, " points"]
) -> Complex[np.ndarray, "outputs columns points"]:
    outputs, columns = len(cascade[0].C), cascade[0].B.shape[1]
    passed = np.repeat(np.eye(columns, dtype=complex), len(s), axis=1)
    total, s = np.zeros((outputs, passed.shape[1]), complex), np.tile(s, columns)
    for A, B, C in cascade:
        drive = B @ passed
        if len(A) == 1:
            states = drive / (s - A[0, 0])
        else:
            determinant = (s - A[0, 0]) * (s - A[1, 1]) - A[0, 1] * A[1, 0]
            states = ((s - np.trace(A)) * drive + A @ drive) / determinant
        total += C @ states
        passed -= B.T @ states
    return total.reshape(outputs, columns, -1)
