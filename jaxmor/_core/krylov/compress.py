"""The compression of a sparse system, and its result."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float
from tqdm import tqdm

from ..._dynamics.modal_matrix import with_damping_matrix
from ..._dynamics.nonsingular import with_nonsingular_mass
from ..._errors import ArgumentError, ModelError, SolverError
from ..._jax import concrete, is_traced, raise_if, warn
from ..._jax.blas_threads import one_blas_thread
from ..._jax.matrices import to_device
from ..._structure.analyse import structure_of_independent
from ..._structure.eliminate import Eliminated, eliminated
from ..._structure.slow_group import StiffnessFactors, modes_to_keep, slow_group
from ..._systems.band import Band, BandLike, angular_edges, checked_band
from ..._systems.channels import Channels
from ..._systems.constraints import Constraints
from ..._systems.defects import Defect, refusal
from ..._systems.modal_damping import ModalDamping, with_dampers
from ..._systems.second_order import SecondOrderSystem, bare, drives, output_count, replace
from ..._systems.split import System, as_single
from ..._systems.validation import require_output
from ..accelerations import require_bounded_band
from .derivative import with_derivative
from .far_modes import with_far_masses, with_far_modes
from .galerkin import project_on_basis
from .goal import Goal
from .iteration import iterate
from .scaled_pencil import ScaledPencil, scaled_pencil
from .shortfall import shortfall
from .skew import skew_errors
from .solver import Krylov
from .stability import refuse_growing_poles
from .surrogate import PortRows, Surrogate

_DEFAULT_TOL = {"float64": 1e-8, "float32": 1e-4}  # about half the digits
_QUIET_SECONDS = 3.0  # a shorter run shows no progress bar


class Compression(eqx.Module):
    """A small dense system that stands for a large one, and the basis that links them.

    Attributes:
        system: The compressed system, in the coordinates of its undamped modes, lowest first.
            Rigid-body modes lead, and massless ones, with zeros on M's diagonal, come last.
        basis: x ≈ basis @ q for the compressed system's coordinates q. The row of a degree of
            freedom that a penalty holds is zero.
        left_basis: What the equations are projected on, or None if that is `basis`.
        errors: An estimate of the H2 error of `system` in each channel; 0 in an absent one.
            Rigid-body and other kept motion is left out.
        converged: Whether that estimate met the tolerance.
        band_hz: The band for which `system` and `errors` hold, or None for all frequencies. In a
            band, massless modes have a mass that puts them a million times above it.
    """

    system: SecondOrderSystem
    basis: Float[Array, "n m"]
    left_basis: Float[Array, "n m"] | None
    errors: Channels[Float[Array, ""]]
    converged: Bool[Array, ""]
    _massless: int = eqx.field(static=True, default=0)
    band_hz: tuple[float, float] | None = eqx.field(static=True, default=None)
    _assumed_stable: bool = eqx.field(static=True, default=False)
    _constraints: Constraints | None = eqx.field(static=True, default=None)

    def project(self, system: System) -> SecondOrderSystem:
        """Any system of the same size on this basis, under `jit`, `vmap` and `grad` too.

        `errors` holds for the matrices that were compressed, and for any choice of the columns
        of their B, X0 and V0. It says nothing of other matrices.

        The basis is a constant here, so derivatives of any order are allowed. They are those of
        the projected model; beyond the first they need not be near the full model's.

        Args:
            system: A system with as many degrees of freedom as the compressed one had, dense or
                sparse.

        Returns:
            The dense system with matrices WᵀMV, WᵀDV, WᵀKV, WᵀB, CV and CvV, where V is `basis`
            and W is `left_basis` or V, and with X0 and V0 in the coordinates of V. It has
            the rigid-body modes and massless motions of `system`, the latter in a nonsingular form.

        Raises:
            ModelError: If `system` has another number of degrees of freedom, or a force reaches an
                output at once.
        """
        system = as_single(system)
        if system.order != self.basis.shape[0]:
            raise ModelError(
                f"The system has {system.order} degrees of freedom, but the basis was built "
                f"for {self.basis.shape[0]}. Compress this system itself."
            )
        system = bare(system)
        if (constraints := self._constraints) is not None:  # the basis obeys them already
            initial = {name: X for name in ("X0", "V0") if (X := getattr(system, name)) is not None}
            system = replace(
                system, **{k: constraints.admissible(k, X) for k, X in initial.items()}
            )
        slow = slow_group(self.system)
        small = project_on_basis(system, self.basis, self.left_basis, self._massless, slow.size)
        small = replace(small, rigid_modes=self.system.rigid_modes)
        if not self._massless:
            own = (
                self.system.structure
            )  # its slow modes hold for other matrices, but not its damping
            return replace(small, structure=own and dataclasses.replace(own, _classical=False))
        if self.band_hz is not None and self.band_hz[1] < np.inf:
            return with_far_masses(small, self._massless, 2 * np.pi * self.band_hz[1])
        masses = np.arange(small.order) < small.order - self._massless
        like = sp.csr_array(np.diag(masses).astype(small.M.dtype))
        small, substitution = with_nonsingular_mass(with_damping_matrix(small), like)
        feedthrough = substitution is not None and substitution.feedthrough
        return raise_if(small, feedthrough, refusal(Defect.FEEDTHROUGH))


def compress(
    system: System,
    solver: Krylov | None = None,
    *,
    throw: bool = True,
    keep_unstable: bool = False,
    band_hz: BandLike = None,
) -> Compression:
    """Project a large sparse system on a rational Krylov basis that keeps its three channels.

    The basis is built on the host from known values. Under `jax.grad` it is held fixed and the
    projection is differentiated, which gives first derivatives only. For `jit` and `vmap`,
    compress outside and call `.project` inside.

    Args:
        system: The system, sparse or dense. Degrees of freedom that a penalty on K's diagonal
            supports are held at zero.
        solver: The tolerance and the limits. None is `Krylov()`.
        throw: Whether to raise if the tolerance is not met. If False, that is a warning and the
            result has `converged=False`.
        keep_unstable: Whether to accept undamped and unstable modes, for `reduce` to keep.
        band_hz: (low, high) in hertz, if only those frequencies must be right.

    Returns:
        The small system, its basis and the estimated H2 error of each channel.

    Raises:
        SolverError: If `solver.max_size` vectors do not reach `solver.tol` and `throw` is set, or
            if B, C or Cv acts on a penalty so large that its rounding hides the response; or if
            the model is large and its stability cannot be shown.
        ModelError: If a nonsingular M has a zero on its diagonal, if an entry is not finite, or if
            `system` is empty.
        UnstableError: If the model is found to have a motion that does not decay.
        ArgumentError: For a batch; under `jit`, `vmap` or a second derivative; if `solver` is not a
            `Krylov`; or if the inputs, outputs and initial vectors alone fill its `max_size`;
            if the band is invalid, or missing where `Ca` or a damping ratio needs one.
        TooLargeError: If the factors or the basis would not fit in memory.
    """
    solver = Krylov() if solver is None else solver
    return compressed(as_single(system), solver, throw, keep_unstable, checked_band(band_hz))


def compressed(
    system: SecondOrderSystem,
    solver: Krylov,
    throw: bool,
    keep_unstable: bool,
    band: Band | None,
    any_start: bool = False,
) -> Compression:
    """With `any_start` the system has no X0 or V0, and the basis must serve every one."""
    if not isinstance(solver, Krylov):
        raise ArgumentError(
            f"A compression takes a Krylov solver, such as Krylov(), got {solver!r}."
        )
    if system.Ca is not None:
        require_bounded_band(band)
    _known(system)
    return compress_eliminated(
        eliminated(system), solver, throw, keep_unstable, band, np.inf, any_start
    )


def compress_eliminated(
    free: Eliminated,
    solver: Krylov,
    throw: bool,
    keep_unstable: bool,
    band: Band | None,
    room: float,
    any_start: bool = False,
) -> Compression:
    """`room` is as for `prepare`."""
    system, known, stiffness = free.system, _known(free.system), StiffnessFactors()
    dtype = np.dtype(known.M.dtype)
    tol = solver.tol or _DEFAULT_TOL[dtype.name]
    edges = angular_edges(band)
    goal = Goal(
        tol,
        solver.max_size,
        keep_unstable,
        edges,
        known.Ca is not None,
        any_start,
        solver.assume_stable,
    )
    with (
        one_blas_thread(),
        tqdm(
            desc="Compressing",
            unit=" vectors",
            delay=_QUIET_SECONDS,
            leave=False,
            disable=not solver.progress,
        ) as bar,
    ):
        pencil = scaled_pencil(known)
        slow = modes_to_keep(known, slow_group(known, stiffness), keep_unstable, room, band)
        last = iterate(known, pencil, _port_rows(known, pencil), goal, bar, slow, stiffness)
    if not last.converged:
        message = shortfall(last, tol)
        if throw:
            raise SolverError(f"{message} With throw=False you get the result so far.")
        warn(message)

    surrogate = last.surrogate
    # A basis of every motion has shown every pole.
    unproven = not surrogate.limits.proven_stable and surrogate.size < pencil.size
    if unproven and not solver.assume_stable:
        refuse_growing_poles(known, surrogate.limits, surrogate.unstable)
    matrices, modes = _small_matrices(known, surrogate, goal)
    basis = last.vectors.T @ modes
    basis *= pencil.units[:, None]
    present = [drive is not None for drive in drives(known)]
    errors, converged = np.where(present, last.errors, 0), last.converged
    errors = (
        errors + skew_errors(pencil, surrogate, basis / pencil.units[:, None], goal)
        if pencil.skew
        else errors
    )
    del last  # with it goes a copy of the basis

    def stored(values: np.ndarray) -> Array:
        return to_device(np.asarray(values, dtype))

    small = replace(bare(known), **{name: stored(values) for name, values in matrices.items()})
    if isinstance(known.D, ModalDamping):
        dampers = None if known.D.dampers is None else small.D
        small = replace(small, D=with_dampers(known.D, dampers))
    structure = structure_of_independent(small, slow) if slow.size > slow.rigid else None
    V = stored(basis)
    W = None if (pencil.weights == 1).all() else stored(pencil.weights[:, None] * basis)
    if is_traced(system):
        small = with_derivative(small, bare(system), V, W, surrogate.massless, slow.size)
    small = replace(small, rigid_modes=slow.rigid, structure=structure)
    V, W = jax.tree.map(free._replace(changes=None).expanded, (V, W))
    verdict = Channels(*map(stored, errors)), to_device(np.array(converged))
    assumed = unproven and solver.assume_stable
    return Compression(small, V, W, *verdict, surrogate.massless, band, assumed, free.constraints)


def _small_matrices(
    system: SecondOrderSystem, surrogate: Surrogate, goal: Goal
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Those that the system has, with a damping ratio left out of D; and the modes."""
    (M, _, K), ports, modes = surrogate.matrices, surrogate.ports, surrogate.modes
    square = [M, surrogate.dampers, K]
    if surrogate.massless and goal.has_top:
        damped = isinstance(system.D, ModalDamping)
        square, ports, modes = with_far_modes(surrogate, goal.edges[1], damped)
    B, X0, V0, C, Cv = ports
    count = output_count(system)
    thin = {"B": B.T, "X0": X0.T, "V0": V0.T, "C": C[:count], "Cv": Cv[:count], "Ca": Cv[count:]}
    thin = {name: matrix for name, matrix in thin.items() if getattr(system, name) is not None}
    return dict(zip("MDK", square, strict=True)) | thin, modes


def _known(given: SecondOrderSystem) -> SecondOrderSystem:
    """Its values, checked: those that were traced when it was made never were."""
    if (system := concrete(given)) is None:
        raise ArgumentError(
            "A Krylov basis is built from known values, so not under jit or vmap. Call "
            "compression = jm.compress(system) outside, and compression.project(system) inside."
        )
    if system.order == 0:
        raise ModelError("The system has no degrees of freedom, so there is nothing to compress.")
    if any(leaf.ndim > 2 for leaf in jax.tree.leaves(system)):
        raise ModelError("This is a batch of systems. Compress one, and vmap its `.project`.")
    for defect in Defect:
        matrix = vars(system).get(defect.name.removeprefix("NONFINITE_"))
        if not all(np.isfinite(np.asarray(leaf)).all() for leaf in jax.tree.leaves(matrix)):
            raise refusal(defect)
    require_output(vars(system))
    return system


def _port_rows(system: SecondOrderSystem, pencil: ScaledPencil) -> PortRows:
    """The thin matrices as rows, in the pencil's units."""
    n, units = system.order, pencil.units
    B, X0, V0 = (
        np.zeros((0, n)) if A is None else np.asarray(A).T for A in (system.B, system.X0, system.V0)
    )
    C, Cv = (
        np.zeros((output_count(system), n)) if A is None else np.asarray(A)
        for A in (system.C, system.Cv)
    )
    if system.Ca is not None:  # as `stacked`
        C, Cv = np.vstack([C, 0 * C]), np.vstack([Cv, system.Ca])
    return PortRows(B * (pencil.weights * units), X0 / units, V0 / units, C * units, Cv * units)
