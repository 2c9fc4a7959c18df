"""The public face of the Gramians."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core import Solver, restore_norms
from .._core.krylov.compress import Compression
from .._errors import ArgumentError
from .._jax import compiled, concrete, is_traced, raise_if, raise_one_of
from .._jax.matrices import to_device
from .._systems.band import BandLike, checked_band
from .._systems.channels import Channels
from .._systems.defects import DEFECT_ERRORS, Defect
from .._systems.results import DEFECT_RESULTS, RESULTS, result_of
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.split import System, as_single
from .blocks import weighted_sum
from .solved import CoreGramians, solve_gramians

Weights = Sequence[ArrayLike] | Float[ArrayLike, "3"]
_Pairs = list[tuple[Array, Array]]


class Gramians(eqx.Module):
    """The expensive part of a reduction, made by `gramians`; pass it on as `gramians=`.

    The n by n matrices are formed when asked for, and are NaN for a system that is not stable.
    With rigid-body or other kept modes they and the norms are those of the rest.
    On the sparse route they are those of `compression.system`. Eager reductions leave the input
    channel's balancings here for the next: 4 more n by n matrices, about 20 after "best", and 24
    after "state".

    Attributes:
        system: The system that they belong to.
    """

    system: SecondOrderSystem
    _solved: CoreGramians

    @property
    def compression(self) -> Compression | None:
        """The `Compression` on the sparse route, and else None."""
        return self._solved.embedding.compression

    @property
    def solver(self) -> str:
        """The name of the solver that ran."""
        return self._solved.embedding.solver

    @property
    def band_hz(self) -> tuple[float, float] | None:
        """The band that they are limited to, or None."""
        return self._solved.band_hz

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether the system is valid and known to be stable."""
        return self._sound & (not self._solved.embedding.assumed_stable)

    @property
    def _sound(self) -> Bool[Array, ""]:
        return self._solved.observed.core.defect == 0

    @property
    def result(self) -> RESULTS:
        """Why the system is not `stable`, or `RESULTS.successful`."""
        assumed = self._solved.embedding.assumed_stable
        return result_of(self._solved.observed.core.defect, DEFECT_RESULTS, assumed)

    @property
    def norms(self) -> Channels[Array]:
        """The H2 norm of each channel."""
        return restore_norms(self._solved.observed.core, self._solved.observed.norms)

    @property
    def controllability(self) -> Channels[Float[Array, "n n"] | None]:
        """Each channel's position Gramian, the integral of x xᵀ; None for an empty channel."""
        T, each = self._solved.embedding.gramian_bases()[0], self._solved.controllability
        blocks = (None if P is None else _mapped_back(T, P.block, self._sound) for P in each)
        return Channels(*blocks)

    @property
    def observability(self) -> Float[Array, "n n"]:
        """The velocity block Q of the solution of AᵀQE + EᵀQA + CᵀC = 0, for `first_order()`."""
        L, Q = self._solved.embedding.gramian_bases()[1], self._solved.observed.observability
        return _mapped_back(L, Q.block, self._sound)

    def combined(self, weights: Weights = (1, 1, 1)) -> Float[Array, "n n"]:
        """The weighted sum of the controllability Gramians, which `Combined` balances.

        Args:
            weights: Three numbers for (input, position, velocity).

        Returns:
            The sum over the channels that are not empty.

        Raises:
            ArgumentError: If a weight is negative or not finite, or all are zero.
        """
        return weighted_sum(self.controllability, checked_weights(weights))

    def __repr__(self) -> str:
        band = "" if self.band_hz is None else f", band_hz={self.band_hz}"
        return f"Gramians(order={self.system.order}, solver={self.solver}{band})"


def gramians(
    system: System,
    solver: Solver | None = None,
    *,
    throw: bool = True,
    keep_unstable: bool = False,
    band_hz: BandLike = None,
) -> Gramians:
    """The three controllability Gramians and the observability Gramian, from one decomposition.

    They solve A P Eᵀ + E P Aᵀ + b bᵀ = 0 for b = [0; B], [X0; 0] and [0; M V0], and its dual for
    the output: Przybilla, Pontes Duff and Benner, "Model reduction for second-order systems with
    inhomogeneous initial conditions".

    Args:
        system: The full model.
        solver: None picks the fastest that provably applies.
        throw: Whether an invalid or unstable system raises. If not, it gives `stable=False`,
            the cause as `result`, and infinite norms.
        keep_unstable: Whether to set undamped and unstable modes aside, as `reduce` does.
        band_hz: (low, high) in hertz, for the frequency-limited Gramians of that band. Whatever is
            made from them is for that band too.

    Returns:
        A `Gramians`, to pass to `reduce` and the tuners.

    Raises:
        ModelError: If the system is invalid, has no B, X0 or V0, or is unstable (`UnstableError`).
        SolverError: If the solver does not apply, does not converge or fails its check.
        TooLargeError: If the work cannot fit in memory.
        ArgumentError: If `system` or `solver` is not one, or the band is invalid or holds no
            response.
    """
    system = as_single(system)
    solved = solve_gramians(system, solver, throw, keep_unstable, checked_band(band_hz))
    result = Gramians(system, solved)
    return raise_one_of(result, solved.observed.core.defect, DEFECT_ERRORS) if throw else result


def solve_or_reuse(
    system: System,
    solver: Solver | None,
    given: Gramians | None,
    throw: bool,
    keep_unstable: bool,
    band_hz: BandLike,
    room: float = np.inf,
) -> CoreGramians:
    """The Gramians `given`, once they are known to be this system's, or else new ones."""
    system, band = as_single(system), checked_band(band_hz)
    if given is None:
        return solve_gramians(system, solver, throw, keep_unstable, band, room)
    if not isinstance(given, Gramians):
        raise ArgumentError(f"gramians must come from jm.gramians, got {type(given).__name__}.")
    if solver is not None:
        raise ArgumentError("Give solver or gramians, not both: the Gramians are already solved.")
    if band_hz is not None and band != given.band_hz:
        raise ArgumentError(
            f"These Gramians are for band_hz={given.band_hz}, and {band} was asked for. Call "
            "jm.gramians with that band."
        )
    foreign = DEFECT_ERRORS[Defect.FOREIGN_GRAMIANS - 1]
    (ours, structure), (theirs, other) = (
        jax.tree.flatten(replace(x, _labels=None)) for x in (system, given.system)
    )
    if structure != other or any(a.shape != b.shape for a, b in zip(ours, theirs, strict=True)):
        raise foreign
    pairs = [(a, b) for a, b in zip(ours, theirs, strict=True) if a is not b]
    if not pairs:
        return given._solved
    differ = _differ(_moving_together(pairs))
    if not throw and concrete(differ) is None:
        return given._solved.failing_if(differ, Defect.FOREIGN_GRAMIANS)
    return raise_if(given._solved, differ, foreign)


@jax.custom_jvp
def _moving_together(pairs: _Pairs) -> _Pairs:
    """Refuses a derivative by a system's matrix that the Gramians' copy of it does not share."""
    return pairs


@functools.partial(_moving_together.defjvp, symbolic_zeros=True)
def _moving_together_jvp(primals: tuple[_Pairs], tangents: tuple[_Pairs]) -> tuple[_Pairs, _Pairs]:
    for ours, theirs in tangents[0]:
        if isinstance(theirs, SymbolicZero) and not isinstance(ours, SymbolicZero):
            raise ArgumentError(
                "The system is being differentiated but its Gramians are constants, so the "
                "derivative would be zero. Call jm.gramians inside the function you differentiate."
            )
    return primals[0], tangents[0]


@compiled()
def _differ(pairs: _Pairs) -> Bool[Array, ""]:
    return ~jnp.stack([jnp.array_equal(a, b, equal_nan=True) for a, b in pairs]).all()


_INVALID_WEIGHTS = ArgumentError(
    "weights must be three finite numbers (input, position, velocity), none negative and not "
    "all zero."
)


def checked_weights(weights: Weights, throw: bool = True) -> Float[Array, "3"]:
    """Without `throw`, values that only compiled code will know are left to `invalid_weights`."""
    numpy = jnp if is_traced(weights) else np
    try:
        values = numpy.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        raise _INVALID_WEIGHTS from None
    if values.shape != (3,):
        raise _INVALID_WEIGHTS
    array = to_device(values) if isinstance(values, np.ndarray) else values
    if not throw and concrete(values) is None:
        return array
    return raise_if(array, invalid_weights(values), _INVALID_WEIGHTS)


def invalid_weights(values: Array | np.ndarray) -> Bool[ArrayLike, ""]:
    return ~(((values >= 0) & (values < np.inf)).all() & values.any())


@compiled()
def _mapped_back(T: Array, P: Array, valid: Bool[Array, "..."]) -> Array:
    mapped = T @ P @ T.mT
    return jnp.where(valid[..., None, None], (mapped + mapped.mT) / 2, jnp.nan)
