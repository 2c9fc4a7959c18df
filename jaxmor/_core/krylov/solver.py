"""The solver for large sparse systems."""

from numbers import Real

import equinox as eqx

from ..._equations.solvers.abstract import AbstractSolver
from ..._errors import ArgumentError
from ..._jax import require_count


class Krylov(eqx.Module):
    """Compress a sparse system by rational Krylov, then solve the small one with a dense solver.

    One basis of size n serves every channel and the outputs. It grows until the transfer
    functions stop changing, with shifts placed at the frequencies where they still do. It is
    built from known values, so this solver cannot run under `jit` or `vmap`.

    Args:
        tol: The H2 error that the compression may add, relative to the H2 norm of each output
            and of each column of B, X0 and V0. None is 1e-8 in float64 and 1e-4 in float32.
        max_size: The most basis vectors to build. Each takes 8n bytes.
        progress: Whether a run that lasts more than a few seconds shows its progress on stderr.
        dense: The solver for the compressed system. None picks one.
        assume_stable: Whether to go on without a check if the model's structure does not prove it
            stable. A reduction then has its errors, but not `stable=True`.

    Raises:
        ArgumentError: If `tol` is not between 0 and 1, `max_size` is not a whole number of at
            least 1, or `dense` is not a dense solver.
    """

    tol: float | None = eqx.field(static=True, default=None)
    max_size: int = eqx.field(static=True, default=2048)
    progress: bool = eqx.field(static=True, default=True)
    dense: AbstractSolver | None = eqx.field(static=True, default=None)
    assume_stable: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if self.tol is not None and not (isinstance(self.tol, Real) and 0 < self.tol < 1):
            raise ArgumentError(f"Krylov's tol must be a number between 0 and 1, got {self.tol!r}.")
        require_count("Krylov's max_size", self.max_size)
        if not (self.dense is None or isinstance(self.dense, AbstractSolver)):
            raise ArgumentError(
                f"Krylov's dense must be a dense solver, such as Modal(), got {self.dense!r}."
            )
