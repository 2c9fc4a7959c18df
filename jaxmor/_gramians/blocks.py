"""The blocks of the Gramians that formulas balance, each factored when it is first asked for."""

import functools
from dataclasses import dataclass, field
from functools import cached_property

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Core, Embedding
from .._core.kept.modes import Kept
from .._core.state_space import POSITIONS, VELOCITIES
from .._equations.balancing import Balancing, balance
from .._equations.cholesky import Factored, factored
from .._equations.decomposition import Decomposition
from .._jax import compiled, lapack
from .._systems.channels import Channels
from .lyapunov import Gramian, diagonal_block, first_order_gramian, kept_in
from .outputs import Weighted
from .weighting import band_weight

Blend = int | Float[Array, "3"]  # a channel, or the weights of a sum over the channels
INPUT = 0

solve_transposed = compiled()(lambda A, B: lapack.solve(A.T, B))


@dataclass
class ObservabilityBlocks:
    core: Core
    gramian: Gramian
    velocity: Factored
    embedding: Embedding

    @cached_property
    def position(self) -> Factored:
        dual, frequencies = kept_in(self.core, self.core.dual), self.core.frequencies
        block = diagonal_block(dual, self.gramian.solution, POSITIONS, frequencies)
        return factored(beside_kept(block, self.core.kept, observed=True))

    @cached_property
    def state(self) -> Factored:
        return factored(
            first_order_gramian(kept_in(self.core, self.core.dual), self.gramian.solution)
        )

    @cached_property
    def velocity_without_mass(self) -> Factored:
        """As the paper takes it: the block in the user's coordinates, with no M beside it."""
        return _seen_through(self.velocity, self.overlap)

    @cached_property
    def overlap(self) -> Float[Array, "n n"]:
        return self.embedding.overlap()

    @cached_property
    def probe(self) -> Float[Array, " n"]:
        return self.embedding.probe()

    @cached_property
    def state_probe(self) -> Float[Array, " N"]:
        return _for_both_halves(self.probe, self.core.frequencies)


@dataclass
class ControllabilityBlocks:
    core: Core
    gramians: Channels[Gramian | None]
    blend: Blend

    @cached_property
    def position(self) -> Factored:
        return factored(beside_kept(self._blended("block"), self.core.kept))

    @cached_property
    def velocity(self) -> Factored:
        solution = self._blended("solution")
        block = diagonal_block(self._primal, solution, VELOCITIES, 1.0)
        return factored(beside_kept(block, self.core.kept))

    @cached_property
    def state(self) -> Factored:
        return factored(first_order_gramian(self._primal, self._blended("solution")))

    @property
    def weights(self) -> Float[Array, "3"]:
        weights = jnp.eye(3)[self.blend] if isinstance(self.blend, int) else self.blend
        return weights.astype(self.core.frequencies.dtype)

    @property
    def _primal(self) -> Decomposition:
        return kept_in(self.core, self.core.primal)

    def _blended(self, part: str) -> Array:
        if isinstance(self.blend, int):
            return getattr(self.gramians[self.blend], part)
        terms = Channels(*(None if P is None else getattr(P, part) for P in self.gramians))
        return weighted_sum(terms, self.blend)


@dataclass
class Blocks:
    """What one projection is made from."""

    P: ControllabilityBlocks
    Q: ObservabilityBlocks
    weighted: Weighted | None = None  # the core that both belong to, if its outputs have weights
    _made: list[tuple[Factored, Factored, Balancing]] = field(default_factory=list)

    @property
    def embedding(self) -> Embedding:
        return self.Q.embedding

    def balance(self, P: Factored, Q: Factored) -> Balancing:
        """The SVD of one block of each, which is taken once however many formulas ask."""
        for p, q, balancing in self._made:
            if p is P and q is Q:
                return balancing
        weight = self._weight(len(P.matrix))
        balancing = self._balanced(P, Q if weight is None else _seen_through(Q, weight))
        self._made.append((P, Q, balancing))
        return balancing

    def unweighted(self, W: Float[Array, "n r"]) -> Float[Array, "n r"]:
        """The left basis for a balancing's left vectors."""
        weight = self._weight(len(W))
        return W if weight is None else solve_transposed(weight, W)

    def _balanced(self, P: Factored, Q: Factored) -> Balancing:
        first_order = len(P.matrix) > self.P.core.system.order
        return balance(P, Q, self.Q.state_probe if first_order else self.Q.probe)

    def _weight(self, size: int) -> Float[Array, "n n"] | None:
        core = self.P.core
        return None if core.band is None else band_weight(core, core.band, size > core.system.order)


def beside_kept(block: Float[Array, "n n"], kept: Kept | None, observed: bool = False) -> Array:
    """Without the directions that hold the kept modes, which every model has anyway."""
    return block if kept is None else _beside(block, kept, observed)


@compiled("observed")
def _beside(block: Float[Array, "n n"], kept: Kept, observed: bool) -> Float[Array, "n n"]:
    beside = kept.beside_left if observed else kept.beside_right
    return beside(beside(block).T)


@compiled()
def weighted_sum(terms: Channels[Array | None], weights: Float[Array, "3"]) -> Array:
    pairs = zip(weights, terms, strict=True)
    scaled = (weight.astype(term.dtype) * term for weight, term in pairs if term is not None)
    return functools.reduce(jnp.add, scaled)


@compiled()
def _for_both_halves(probe: Float[Array, " n"], frequencies: Float[Array, " n"]) -> Array:
    return jnp.stack([probe / frequencies, probe / jnp.min(frequencies)], axis=1).ravel()


@compiled()
def _seen_through(Q: Factored, J: Float[Array, "n n"]) -> Factored:
    return Factored(J.T @ Q.matrix @ J, J.T @ Q.factor, Q.rank)
