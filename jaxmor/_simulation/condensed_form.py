"""A small system's accelerations, in coordinates that keep the slow motion of a stiff one.

In a smooth motion the forces K x cancel to a tiny share of their terms, so M⁻¹K, once rounded, has
other slow modes. Static condensation of the stiffest DOF, again and again, gives x = T q where
each column of K T is only as large as its own stiffness. Rounding those does no harm. The
elimination does not depend on units, needs no symmetry, and leaves a model that is not stiff alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._equations.pencil import dense_solve
from .._equations.scaling import accurate_product, is_singular, power_of_two
from .._jax import epsilon
from .._jax.matrices import to_dense
from .._systems.second_order import output_matrices
from .problem import Problem

Square = Float[Array, "n n"]

# A DOF is condensed if (ω span)² exceeds the precision to this power. Rounding its forces would
# then leave the slow motion fewer than 60% of the digits.
_STIFF_POWER = -0.4
_MOST_GROWTH = 4  # of a DOF's ω² by one elimination, over the pivot's; 1 holds if it is definite
_POWER_STEPS = 8  # any number gives a bound, and a loose one costs only a squaring or two
_LEAST_SHARE = (
    0.3  # of the perturbation, for the first coordinate: each gets another, so none cancel
)


class Condensed(NamedTuple):
    """x = T q and q = U x, with T and U held fixed under differentiation."""

    T: Square
    U: Square
    accelerations: Float[Array, "n 2*n+inputs"]  # takes (q, q', u) to x''
    readout: Float[Array, "outputs 2*n"]  # takes (q, q') to y, but for what u adds at once
    singular: Bool[Array, ""]  # whether M is

    def field(self) -> Float[Array, "n 2*n+inputs"]:
        """The matrix that takes (q, q', u) to q''."""
        return self.U @ self.accelerations

    def state(self, x: Float[Array, " n"], v: Float[Array, " n"]) -> Float[Array, " 2*n"]:
        return (jnp.stack([x, v]) @ self.U.T).ravel()

    def expanded(self, states: Float[Array, "times 2*n"]) -> Float[Array, "times values"]:
        """(y, x, x') from (q, q')."""
        q, rates = jnp.hsplit(states, 2)
        return jnp.hstack([states @ self.readout.T, q @ self.T.T, rates @ self.T.T])


def condensed(problem: Problem) -> Condensed:
    system, span = problem.system, problem.ts[-1] - problem.ts[0]
    M, D, K = map(to_dense, (system.M, system.D, system.K))
    n, pencil = len(M), lax.stop_gradient(M / span + D + K * span)
    T, U = _eliminate(pencil, abs(jnp.diagonal(lax.stop_gradient(M))) / span)
    units = 1 + (problem.perturbation - 1) * np.linspace(_LEAST_SHARE, 1, n, dtype=M.dtype)
    T, U = T * units, U / units[:, None]
    scales = power_of_two(jnp.sqrt(abs(jnp.diagonal(pencil))))
    rows = jnp.vstack([K, D, *output_matrices(system)])
    products = accurate_product(rows / scales, scales[:, None] * T, two_slices=True)
    KT, DT, seen = jnp.split(products, [n, 2 * n])
    rhs = jnp.hstack([jnp.eye(n, dtype=M.dtype), -KT, -DT, problem.input_matrix()])
    inverse, solution = jnp.split(dense_solve([M], jnp.ones(1, M.dtype), rhs), [n], axis=1)
    readout = jnp.hstack(jnp.split(seen, 2))
    if system.Ca is not None:
        readout += system.Ca @ solution[:, : 2 * n]
    return Condensed(T, U, solution, readout, is_singular(M, inverse))


def _eliminate(pencil: Square, masses: Float[Array, " n"]) -> tuple[Square, Square]:
    """T and its inverse, by Gauss's elimination with the fastest DOF as each pivot."""
    n = len(pencil)
    eye, weights = jnp.eye(n, dtype=pencil.dtype), jnp.where(masses > 0, 1 / masses, 0)

    def eigenvalues(rest: Square) -> Float[Array, " n"]:
        """(ω span)² of each DOF, with the others held."""
        return abs(jnp.diagonal(rest)) * weights

    def is_stiff(carry: tuple[Square, Square, Square, Array]) -> Bool[Array, ""]:
        return (carry[3] < n - 1) & (eigenvalues(carry[0]).max() > epsilon(pencil) ** _STIFF_POWER)

    def condense(carry: tuple[Square, Square, Square, Array]) -> tuple[Array, ...]:
        rest, T, U, count = carry
        pivot = jnp.argmax(eigenvalues(rest))
        others = jnp.arange(n) != pivot
        row, column = (rest[pivot] / rest[pivot, pivot], rest[:, pivot])
        # A definite pencil always passes. Elsewhere a small pivot would make T nearly singular.
        growth = abs(row) * (abs(column) * weights) / eigenvalues(rest)[pivot]
        row = jnp.where(others & (growth.max() <= _MOST_GROWTH), row, 0)
        rest = jnp.where(others & others[:, None], rest - column[:, None] * row, 0)
        return rest, T - T[:, pivot, None] * row, U.at[pivot].add(row), count + 1

    return lax.while_loop(is_stiff, condense, (pencil, eye, eye, jnp.int32(0)))[1:3]  # pyright: ignore


def fastest_rate(field: Float[Array, "n 2*n+inputs"], unit: Array) -> Float[Array, ""]:
    """A bound on the norm of A, per unit of time, in the units of q that make it least."""
    n, field = len(field), lax.stop_gradient(field)
    blocks = abs(jnp.stack([field[:, :n] * unit * unit, field[:, n : 2 * n] * unit]))

    def power_step(vectors: Array, _: None) -> tuple[Array, Array]:
        images = vectors + jnp.einsum("kij,kj->ki", blocks, vectors)
        scaled = images / images.max(axis=1, keepdims=True)
        return jnp.maximum(scaled, jnp.finfo(unit.dtype).tiny ** 0.5), (images / vectors).max(1)

    # Each of these quotients bounds the Perron root from above (Collatz).
    quotients = lax.scan(power_step, jnp.ones((2, n), unit.dtype), length=_POWER_STEPS)[1]
    stiffness, damping = quotients.min(axis=0) - 1
    return jnp.sqrt(jnp.maximum(stiffness, 0)) + damping
