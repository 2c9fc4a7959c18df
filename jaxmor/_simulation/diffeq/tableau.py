"""The coefficients of Radau IIA collocation, computed from its nodes."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import legendre

from ..stepping import lagrange, nodes


class RadauTableau(NamedTuple):
    # Of the inverse of `matrix`, one for each conjugate pair:
    eigenvalues: Complex[np.ndarray, " pairs"]
    left: Complex[np.ndarray, "pairs stages"]  # eigenvectors
    right: Complex[np.ndarray, "stages pairs"]  # eigenvectors, doubled to count the conjugates
    matrix: Float[np.ndarray, "stages stages"]  # integrates values at the nodes up to each node
    highest: Float[np.ndarray, " stages"]  # takes the stages' changes to the last Legendre term
    # Of the polynomial through the stages alone:
    at_start: Float[np.ndarray, " stages"]  # its value at the step's start
    slopes: Float[np.ndarray, "stages stages"]  # its slope at each node
    highest_of_stages: Float[np.ndarray, "2 stages"]  # its last Legendre term, and its slope's


@functools.cache
def radau_tableau(dtype: np.dtype) -> RadauTableau:
    points = nodes(dtype)
    roots, weights = legendre.leggauss(len(points))
    matrix = points[:, None] * (weights / 2 @ lagrange(points, points[:, None] * (roots + 1) / 2))
    eigenvalues, vectors = np.linalg.eig(np.linalg.inv(matrix))
    upper, complex_dtype = np.imag(eigenvalues) > 0, np.result_type(dtype, np.complex64)
    pairs = eigenvalues[upper], np.linalg.inv(vectors)[upper], 2 * vectors[:, upper]
    eigenvalues, left, right = (array.astype(complex_dtype) for array in pairs)

    highest = np.linalg.inv(legendre.legvander(2 * np.append(0, points) - 1, len(points)))[-1, 1:]
    degree = len(points) - 1
    series = np.linalg.inv(legendre.legvander(2 * points - 1, degree))
    derived = 2 * legendre.legder(series)
    slopes = legendre.legvander(2 * points - 1, degree - 1) @ derived
    at_start, last_terms = lagrange(points, np.zeros(())), np.stack([series[-1], derived[-1]])
    real = (array.astype(dtype) for array in (matrix, highest, at_start, slopes, last_terms))
    return RadauTableau(eigenvalues, left, right, *real)
