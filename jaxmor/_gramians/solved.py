"""All four Gramians of a core."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._core import Embedding, Solver, prepare
from .._equations.cholesky import Factored, factored
from .._errors import ModelError
from .._jax import concrete, is_eager, is_traced, raise_one_of
from .._systems.band import Band
from .._systems.channels import Channels
from .._systems.defects import DEFECT_ERRORS, Defect, first_defect
from .._systems.second_order import SecondOrderSystem, drives
from .blocks import INPUT, Blend, Blocks, ControllabilityBlocks, ObservabilityBlocks, beside_kept
from .in_band import band_controllability, holds_no_response, no_response
from .lyapunov import Gramian, controllability_gramians
from .norms import ObservedCore, with_observability
from .outputs import (
    ByOutput,
    OutputWeights,
    Weighted,
    Weights,
    has_mixed_outputs,
    relative_weights,
    squared_output_norms,
    with_output_weights,
)
from .slow_modes import with_slow_mode_warning


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CoreGramians:
    observed: ObservedCore
    embedding: Embedding
    controllability: Channels[Gramian | None]
    observability_factor: Factored
    band_hz: Band | None = dataclasses.field(metadata={"static": True})
    mixed_outputs: Bool[Array, ""] | None = None  # see `has_mixed_outputs`

    def blocks(self, blends: Sequence[Blend], given: OutputWeights = None) -> list[Blocks]:
        """Those of each blend, for these checked weights of the outputs."""
        core = self.observed.core
        if core.has_one_output:
            return self._unweighted(blends)
        if isinstance(given, str) or (given is None and self.mixed_outputs is not None):
            wanted = np.array(True) if given or self.mixed_outputs is None else self.mixed_outputs
            norms = self.output_norms()
            shares = (np.eye(3)[b] if isinstance(b, int) else b for b in blends)
            weights = (relative_weights(*norms, share, wanted) for share in shares)
            return [self._weighted([b], w)[0] for b, w in zip(blends, weights, strict=True)]
        if given is None or (not is_traced(given) and not np.ptp(np.asarray(given))):
            return self._unweighted(blends)
        return self._weighted(blends, jnp.asarray(given))

    def output_norms(self) -> tuple[ByOutput, ByOutput]:
        """`squared_output_norms`, which the weights and the outputs' errors both need."""
        return self._for_caching()._output_norms

    def _for_caching(self) -> "CoreGramians":
        """Traced code gets a copy, so that no tracer stays in a cached property."""
        return self if is_eager() else dataclasses.replace(self)

    def _unweighted(self, blends: Sequence[Blend]) -> list[Blocks]:
        """Eager calls keep the input's, which two methods balance alike."""
        kept = self._for_caching()._kept

        def other(blend: Blend) -> Blocks:
            P = ControllabilityBlocks(self.observed.core, self.controllability, blend)
            return Blocks(P, kept.Q)

        return [kept if isinstance(b, int) and b == INPUT else other(b) for b in blends]

    def _weighted(self, blends: Sequence[Blend], weights: Weights) -> list[Blocks]:
        """They only choose the bases, so it is the unweighted check that counts."""
        core = with_output_weights(self.observed.core, weights)
        observed = with_observability(core, self.controllability)._replace(core=core)
        Q, weighted = _factor_of(observed), Weighted(observed, weights)
        own = dataclasses.replace(self, observed=observed, observability_factor=Q)
        return [dataclasses.replace(each, weighted=weighted) for each in own._unweighted(blends)]

    def failing_if(self, failed: Bool[ArrayLike, ""], defect: Defect) -> "CoreGramians":
        """With a defect that only compiled code will know."""
        core = self.observed.core
        core = core._replace(defect=first_defect({defect: failed}, core.defect))
        return dataclasses.replace(self, observed=self.observed._replace(core=core))

    @cached_property
    def _output_norms(self) -> tuple[ByOutput, ByOutput]:
        return squared_output_norms(self.observed.core, self.controllability)

    @cached_property
    def _kept(self) -> Blocks:
        core, gramian = self.observed.core, self.observed.observability
        P = ControllabilityBlocks(core, self.controllability, INPUT)
        Q = ObservabilityBlocks(core, gramian, self.observability_factor, self.embedding)
        return Blocks(P, Q)


def solve_gramians(
    system: SecondOrderSystem,
    solver: Solver | None,
    throw: bool,
    keep_unstable: bool,
    band: Band | None,
    room: float = np.inf,
) -> CoreGramians:
    """A defect that only compiled code will know is left to the caller to raise."""
    if all(drive is None for drive in drives(system)):
        raise ModelError("Nothing moves this system: B, X0 and V0 are all None. Give at least one.")
    core, embedding = prepare(system, solver, throw, keep_unstable, band, room)
    P: Channels[Gramian | None] = Channels(None, None, None)
    if core.band is None:  # a band's come after its own check
        P = controllability_gramians(core)
    observed = with_observability(core, P)
    if throw and concrete(observed.core.defect) is not None:
        raise_one_of(None, observed.core.defect, DEFECT_ERRORS)
    if throw and not embedding.analysed:
        observed = observed._replace(norms=with_slow_mode_warning(observed.norms, observed))
    if core.band is not None and band is not None:
        if throw:
            status = holds_no_response(
                observed.core, core.band, observed.norms, observed.error_estimate
            )
            observed = observed._replace(
                norms=raise_one_of(observed.norms, status, no_response(band))
            )
        P = band_controllability(core, core.band)
    mixed = has_mixed_outputs(system)
    return CoreGramians(observed, embedding, P, _factor_of(observed), band, mixed)


def _factor_of(observed: ObservedCore) -> Factored:
    return factored(beside_kept(observed.observability.block, observed.core.kept, True))
