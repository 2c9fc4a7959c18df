"""All four Gramians of a core."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import jax
from jaxtyping import ArrayLike, Bool

from .._core import Embedding, Solver, prepare
from .._equations.cholesky import Factored, factored
from .._errors import ModelError
from .._jax import concrete, is_eager, raise_one_of
from .._systems.band import Band
from .._systems.channels import Channels
from .._systems.defects import DEFECT_ERRORS, Defect, first_defect
from .._systems.second_order import SecondOrderSystem, drives
from .blocks import INPUT, Blend, Blocks, ControllabilityBlocks, ObservabilityBlocks, beside_kept
from .in_band import band_controllability, holds_no_response, no_response
from .lyapunov import Gramian, controllability_gramians
from .norms import ObservedCore, with_observability
from .slow_modes import with_slow_mode_warning


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CoreGramians:
    observed: ObservedCore
    embedding: Embedding
    controllability: Channels[Gramian | None]
    observability_factor: Factored
    band_hz: Band | None = dataclasses.field(metadata={"static": True})

    def blocks(self, blends: Sequence[Blend]) -> list[Blocks]:
        """Those of each blend. Eager calls keep the input's, which two methods balance alike."""
        kept = self._kept if is_eager() else dataclasses.replace(self)._kept

        def other(blend: Blend) -> Blocks:
            P = ControllabilityBlocks(self.observed.core, self.controllability, blend)
            return Blocks(P, kept.Q)

        return [kept if isinstance(b, int) and b == INPUT else other(b) for b in blends]

    def failing_if(self, failed: Bool[ArrayLike, ""], defect: Defect) -> "CoreGramians":
        """With a defect that only compiled code will know."""
        core = self.observed.core
        core = core._replace(defect=first_defect({defect: failed}, core.defect))
        return dataclasses.replace(self, observed=self.observed._replace(core=core))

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
) -> CoreGramians:
    """A defect that only compiled code will know is left to the caller to raise."""
    if all(drive is None for drive in drives(system)):
        raise ModelError("Nothing moves this system: B, X0 and V0 are all None. Give at least one.")
    core, embedding = prepare(system, solver, throw, keep_unstable, band)
    P: Channels[Gramian | None] = Channels(None, None, None)
    if core.band is None:  # a band's come after its own check
        P = controllability_gramians(core)
    observed = with_observability(core, P)
    if throw and concrete(observed.core.defect) is not None:
        raise_one_of(None, observed.core.defect, DEFECT_ERRORS)
    observed = observed._replace(norms=with_slow_mode_warning(observed.norms, observed, throw))
    if core.band is not None and band is not None:
        if throw:
            status = holds_no_response(observed.core, core.band, observed.norms, observed.doubt)
            observed = observed._replace(
                norms=raise_one_of(observed.norms, status, no_response(band))
            )
        P = band_controllability(core, core.band)
    Q = factored(beside_kept(observed.observability.block, core.kept, True))
    return CoreGramians(observed, embedding, P, Q, band)
