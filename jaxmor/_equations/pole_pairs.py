"""The invariant subspaces of a real matrix, two poles at a time.

A pair is never split, so its subspace is well conditioned even at critical damping, where its two
eigenvectors are parallel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from .._jax import epsilon, lapack, straight_through
from .schur import complex_schur

_CLOSE = 0.05  # real poles within this share of each other may be nearly defective


class PolePairs(NamedTuple):
    """A = basis @ blockdiag(blocks) @ inverse, with upper triangular blocks, the slowest first."""

    basis: Complex[Array, "R R"]
    inverse: Complex[Array, "R R"]
    blocks: Complex[Array, "r 2 2"]

    @property
    def conditions(self) -> Float[Array, " R"]:
        """For each pole, about the norm of its pair's projector: the columns have length 1."""
        return jnp.linalg.norm(self.inverse, axis=1)


def pole_pairs(
    T: Float[Array, "R R"], U: Float[Array, "R R"], join_close: Bool[Array, ""]
) -> PolePairs:
    """From the real Schur form A = U T Uᵀ, of even size. It has no derivative: see `following`."""
    triangle, turned = complex_schur(T, U)
    partner, index, poles = _partners(T, join_close), jnp.arange(len(T)), jnp.diagonal(triangle)
    vectors, coupling = _back_substituted(triangle, partner)
    lengths = jnp.linalg.norm(vectors, axis=0)

    frequencies = jnp.sqrt(abs(poles)) * jnp.sqrt(abs(poles[partner]))
    first = jnp.argsort(jnp.where(index < partner, frequencies, jnp.inf))[: len(T) // 2]
    second = partner[first]
    corner = coupling[second] * lengths[first] / lengths[second]
    blocks = jnp.stack([poles[first], corner, jnp.zeros_like(corner), poles[second]], axis=1)
    basis = turned @ (vectors / lengths)[:, jnp.stack([first, second], axis=1).ravel()]
    return PolePairs(basis, lapack.inv(basis), blocks.reshape(-1, 2, 2))


def eigenvectors(T: Float[Array, "R R"], U: Float[Array, "R R"]) -> tuple[Array, Array]:
    """The poles one by one, and their vectors, from the real Schur form."""
    triangle, turned = complex_schur(T, U)
    vectors = _back_substituted(triangle, jnp.arange(len(T)))[0]
    return jnp.diagonal(triangle), turned @ (vectors / jnp.linalg.norm(vectors, axis=0))


def _partners(T: Float[Array, "R R"], join_close: Bool[Array, ""]) -> Int[Array, " R"]:
    """Conjugates; then close real poles; then each of the slower real ones with a faster one."""
    index = jnp.arange(len(T))

    def to_neighbour(joined: Bool[Array, " R-1"]) -> Int[Array, " R"]:
        return index + jnp.pad(joined, (0, 1)) - jnp.pad(joined, (1, 0))

    def single_by_rate(partner: Array) -> tuple[Array, Array]:
        rates = jnp.where(partner == index, abs(jnp.diagonal(T)), jnp.inf)
        order = jnp.argsort(rates)
        return order, rates[order]

    partner = to_neighbour(jnp.diagonal(T, -1) != 0)
    order, rates = single_by_rate(partner)
    gaps = jnp.where(jnp.isfinite(rates[1:]), 1 - rates[:-1] / rates[1:], 1)
    beside = jnp.pad(gaps, 1, constant_values=1)
    close = join_close & (gaps < _CLOSE) & (gaps < beside[:-2]) & (gaps <= beside[2:])
    partner = partner.at[order].add(order[to_neighbour(close)] - order)

    order, half = single_by_rate(partner)[0], jnp.sum(partner == index) // 2
    mate = jnp.where(index < half, index + half, jnp.where(index < 2 * half, index - half, index))
    return partner.at[order].add(order[mate] - order)


def _back_substituted(
    triangle: Complex[Array, "R R"], partner: Int[Array, " R"]
) -> tuple[Complex[Array, "R R"], Complex[Array, " R"]]:
    """X with triangle X = X Λ, where Λ couples partners only; and those entries, by column."""
    poles, columns = jnp.diagonal(triangle), jnp.arange(len(triangle))
    least = epsilon(triangle) * abs(poles) + jnp.finfo(poles.dtype).tiny ** 0.5

    def next_row(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (vectors, coupling), index = carry, len(triangle) - 1 - done
        sums, gaps = triangle[index] @ vectors, poles - poles[index]
        gaps = jnp.where(abs(gaps) > least, gaps, least)
        unsolved = (columns > index) & (partner != index)
        row = jnp.where(unsolved, sums / gaps, 0)
        row -= jnp.where(unsolved, row[partner] * coupling / gaps, 0)
        coupling = jnp.where((columns > index) & (partner == index), sums, coupling)
        return vectors.at[index].set(row + (columns == index)), coupling

    start = jnp.zeros_like(triangle), jnp.zeros_like(poles)
    return lax.fori_loop(0, len(triangle), next_row, start)


def following(pairs: PolePairs, A: Float[Array, "R R"], tie: Float[Array, ""]) -> PolePairs:
    """The same values, with the first derivative that keeps A block diagonal.

    Poles of two pairs that differ by no more than `tie` of their size keep their vectors fixed.
    """
    basis, inverse, blocks = lax.stop_gradient(pairs)
    r = len(blocks)
    A = A.astype(basis.dtype)  # JAX 0.7 warns when it transposes a mixed product
    change = (inverse @ (A - lax.stop_gradient(A)) @ basis).reshape(r, 2, r, 2)
    (c00, c01), (c10, c11) = change.transpose(1, 3, 0, 2)
    poles, corner = jnp.diagonal(blocks, axis1=1, axis2=2), blocks[:, 0, 1]

    def over_gap(row: int, column: int) -> Complex[Array, "r r"]:
        gaps = poles[:, column] - poles[:, row, None]
        apart = (abs(gaps) > tie * abs(poles[:, column])) & ~jnp.eye(r, dtype=bool)
        return jnp.where(apart, 1 / gaps, 0)

    # F Λ - Λ F = change, for every two blocks, by substitution.
    f10 = c10 * over_gap(1, 0)
    f00 = (c00 + corner[:, None] * f10) * over_gap(0, 0)
    f11 = (c11 - f10 * corner) * over_gap(1, 1)
    f01 = (c01 + corner[:, None] * f11 - f00 * corner) * over_gap(0, 1)
    F = jnp.stack([f00, f01, f10, f11]).reshape(2, 2, r, r).transpose(2, 0, 3, 1).reshape(A.shape)
    own = jnp.diagonal(change, axis1=0, axis2=2).transpose(2, 0, 1)
    return PolePairs(*straight_through((basis, inverse, blocks), (basis @ F, -F @ inverse, own)))
