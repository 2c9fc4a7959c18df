"""One solve for every initial subspace."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from .._core.krylov.any_start import InitialLoads
from .._core.krylov.compress import compressed
from .._core.krylov.solver import Krylov
from .._dynamics.eigenproblem import symmetrised
from .._errors import ArgumentError, JaxmorError, UnstableError
from .._jax import is_traced, require_memory, safe_sqrt
from .._jax.matrices import MatrixLike, common_dtype, to_device, to_numpy, to_scipy
from .._sparse.shifted import symmetric_scales
from .._sparse.sliced import SlicedMatrix
from .._structure.slow_group import slow_group
from .._systems.band import BandLike, checked_band
from .._systems.channels import Channels
from .._systems.constraints import Constraints, unit_rows
from .._systems.labels import Labels, labelled, labels_of
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.split import System, as_single
from .._systems.validation import thin_matrix
from .dense import DenseSystem, gram_root
from .full import frequencies_of, require_finite_norms, reworded
from .response import FrequencyResponse

_DEFAULT_TOL = {"float64": 1e-6, "float32": 1e-4}  # trades accuracy against the basis's size
_WORKING_COPIES = 3  # of a restriction, roughly, in `unit_norms`


class Observability(eqx.Module):
    """What the outputs of a large model show of any initial condition, made by `observability`.

    Its methods cost one dense product with X0 or V0, and work under `jit`, `vmap` and `grad`.

    Attributes:
        system: The small system, which has the full one's input channel and no X0 or V0.
        band_hz: The band in which all this holds, or None.
    """

    system: SecondOrderSystem
    _restrictions: tuple[Float[Array, "m n"], Float[Array, "m n"]]  # of X0 and of V0
    _factors: Channels[Float[Array, "rows columns"]]  # times the small drive, they have its norm
    band_hz: tuple[float, float] | None = eqx.field(static=True)

    def with_initial(
        self, X0: MatrixLike | None = None, V0: MatrixLike | None = None
    ) -> SecondOrderSystem:
        """A small system with the outputs that the full one has for these subspaces.

        Args:
            X0: The shapes of the initial displacement, with n rows.
            V0: The shapes of the initial velocity.

        Returns:
            A dense system to `reduce` or `simulate`. In a band, pass that band on with it.

        Raises:
            ModelError: If X0 or V0 does not have n rows of finite real numbers.
        """
        given = {name: value for name, value in (("X0", X0), ("V0", V0)) if value is not None}
        common_dtype(given)
        initial: dict[str, Array | None] = {}
        for name, restriction in zip(("X0", "V0"), self._restrictions, strict=True):
            shapes = thin_matrix(name, given.get(name), restriction.shape[1], restriction.dtype)
            initial[name] = None if shapes is None else _product(restriction, shapes)
        return labelled(replace(self.system, **initial), labels_of(self.system))

    def norms(self, X0: MatrixLike | None = None, V0: MatrixLike | None = None) -> Channels[Array]:
        """The full model's H2 norms with these subspaces, as `h2_norms` gives them.

        Args:
            X0: The shapes of the initial displacement, with n rows.
            V0: The shapes of the initial velocity.

        Returns:
            The three norms. An empty channel has 0.

        Raises:
            ModelError: If X0 or V0 does not have n rows of finite real numbers.
        """
        small, (forced, *factors) = self.with_initial(X0, V0), self._factors
        initial = zip(factors, (small.X0, small.V0), strict=True)
        responses = forced, *(F[:0] if X is None else _product(F, X) for F, X in initial)
        return Channels(*(safe_sqrt(jnp.sum(response**2)) for response in responses))

    def unit_norms(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The norm for each degree of freedom in turn, with no sweep.

        Returns:
            Two vectors of size n: the H2 norms if that degree of freedom alone is displaced by 1,
            and if it alone starts with the velocity 1.

        Raises:
            TooLargeError: If the work cannot fit in memory.
        """
        size = self._restrictions[0].nbytes
        require_memory(
            _WORKING_COPIES * size,
            "The norms of all degrees of freedom",
            "Sweep over `norms` instead.",
        )
        pairs = zip(self._factors[1:], self._restrictions, strict=True)
        displaced, moving = (jnp.linalg.norm(_product(F, R), axis=0) for F, R in pairs)
        return displaced, moving

    def __repr__(self) -> str:
        band = "" if self.band_hz is None else f", band_hz={self.band_hz}"
        size, dofs = np.shape(self._restrictions[0])[-2:]
        return f"Observability({dofs} degrees of freedom, {size} vectors{band})"


def observability(
    system: System, solver: Krylov | None = None, *, band_hz: BandLike = None
) -> Observability:
    """Solve once for what the outputs see, so that no initial subspace needs a solve of its own.

    A Krylov basis grows until it holds the adjoint solutions, as the responses to random initial
    conditions show. It is built on the host from known values.

    Args:
        system: The full model, sparse or dense. Its X0 and V0 play no part.
        solver: The tolerance and the limits. The tolerance, by default 1e-6 (1e-4 in float32), is
            relative to the norm of a typical initial condition of the same size.
        band_hz: (low, high) in hertz, if only those frequencies count.

    Returns:
        The norms, and a small system, for any X0 and V0.

    Raises:
        SolverError: If `solver.max_size` vectors do not reach the tolerance.
        ModelError: If the system is invalid, or unstable (`UnstableError`).
        ArgumentError: If the system is traced, `solver` is no `Krylov`, or the band is invalid.
        TooLargeError: If the factors or the basis would not fit in memory.
    """
    system, band, labels = as_single(system), checked_band(band_hz), labels_of(system)
    system, solver = replace(system, X0=None, V0=None), Krylov() if solver is None else solver
    if is_traced(system):
        raise ArgumentError(
            "observability needs known matrices, so not under jit, vmap or grad. Call it outside, "
            "and its result's methods inside."
        )
    dtype = np.dtype(system.M.dtype)
    if isinstance(solver, Krylov) and solver.tol is None:
        solver = dataclasses.replace(solver, tol=_DEFAULT_TOL[dtype.name])
    try:
        compression = compressed(system, solver, True, False, band, any_start=True)
        require_finite_norms(compression)
    except JaxmorError as error:
        raise reworded(error) from error

    small, frequencies = (
        compression.system,
        frequencies_of(compression.system, band),
    )
    left = compression.basis if compression.left_basis is None else compression.left_basis
    loads = _projected_loads(system, np.asarray(left, float), compression._constraints)
    K = loads.forces @ np.asarray(compression.basis, float)  # with the rounding of the modes
    if dtype == np.float64 and not slow_group(small).size and not compression._massless:
        # At a stiff tie it has more right digits than the compression's own.
        own = to_numpy(small.K)
        small = replace(small, K=to_device(symmetrised(K) if (own == own.T).all() else K))
    dense, eye = DenseSystem.of(small), np.eye(small.order)
    restrictions = loads.coordinates(
        dense.M, K, slow_group(compression.system).size, frequencies.lowest
    )

    response = FrequencyResponse(dense._replace(X0=eye, V0=eye), frequencies)
    if not response.stable:
        raise UnstableError(
            "The model has a motion that does not decay, so it has no H2 norm. Check its damping, "
            "and the signs of D and K."
        )
    omega, weights = response.rule()
    values = response.transfer(omega).elastic * np.sqrt(weights)[:, None]
    factors = (gram_root(np.vstack(list(values))[:, own > 0]) for own in response.system.owners.T)

    def stored(values: np.ndarray) -> Array:
        return to_device(values.astype(dtype))

    small = labelled(small, Labels(labels.inputs, labels.outputs))
    displaced, moving = map(stored, restrictions)
    return Observability(small, (displaced, moving), Channels(*map(stored, factors)), band)


def _projected_loads(
    system: SecondOrderSystem, left: np.ndarray, constraints: Constraints | None
) -> InitialLoads:
    """Those of every unit initial condition. K cancels on a smooth shape, most at a stiff tie."""
    M, K = (sp.csr_array(to_scipy(A).T, dtype=float) for A in (system.M, system.K))
    if constraints is not None:  # an initial condition counts by its masters
        masters = unit_rows(constraints.masters, system.order).T @ constraints.T.T
        M, K = (sp.csr_array(masters @ A @ masters.T) for A in (M, K))
        left = unit_rows(constraints.masters, system.order).T @ left[constraints.masters]
    sliced = SlicedMatrix.of(K, symmetric_scales(M, K, 0.0)[:, None])
    return InitialLoads((M @ left).T, sliced.times(left).T)


def _product(A: Array, B: Array) -> Array:
    return jnp.matmul(A, B, precision="highest")
