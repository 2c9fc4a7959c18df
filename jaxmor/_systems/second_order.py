"""The second-order system."""

import dataclasses
from collections.abc import Sequence
from types import EllipsisType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._errors import ArgumentError, ModelError
from .._jax import require_count
from .._jax.matrices import (
    Matrix,
    MatrixLike,
    common_dtype,
    is_sparse,
    place_blocks,
    to_device,
    zeros_like_matrix,
)
from .affine import Affine
from .channels import DRIVE_NAMES, Channels, column_counts
from .constraints import Constraints
from .first_order import FirstOrder, from_companion
from .labels import Labels, labels_field, with_fields
from .modal_damping import ModalDamping, fitted_damping, shared_ratios, with_dampers
from .one_sided import KEEP_ALL, Triangular, as_answered, checked_answers, require_answers
from .ports import NamedPorts, keeping_labels
from .shorthands import solver
from .structure import Structure
from .validation import (
    OUTPUT_NAMES,
    check_outputs,
    require_square_matrices,
    square_matrices,
    thin_matrix,
)

MATRIX_NAMES = ("M", "D", "K", "B", "C", "Cv", "Ca", "X0", "V0")


class SecondOrderSystem(NamedPorts):
    """M x'' + D x' + K x = B u, y = C x + Cv x' + Ca x'', x(0) = X0 z0, x'(0) = V0 w0.

    The matrices may be NumPy, JAX or SciPy sparse, and need not be symmetric. Each is kept as the
    attribute of its name: sparse M, D and K as `jax.experimental.sparse.BCOO`, the others
    dense. A vector stands for one column of B, X0 or V0, or one row of C, Cv or Ca. Any of B, X0
    and V0 may be None, which leaves that channel empty. With none of C, Cv and Ca, C has no rows:
    that serves for modes and poles.

    Args:
        M: The mass matrix, n by n.
        D: The damping matrix, n by n, or a `ModalDamping`, which is kept as it is. None is no
            damping, which serves for modes and `analyse`.
        K: The stiffness matrix, n by n.
        B: The forces of the inputs, n by inputs.
        C: The outputs' share of the positions, outputs by n.
        Cv: Their share of the velocities, outputs by n.
        X0: The shapes in which the structure may start displaced, one a column.
        V0: The shapes in which it may start moving, one a column.
        Ca: The outputs' share of the accelerations, outputs by n.
        rigid_modes: How many of the slowest modes are rigid-body modes, whatever stiffness K gives
            them. 0 takes every mode as elastic. None leaves it to the analysis.
        digits: The significant digits to which M and K were rounded, as in a file of text. None
            takes their entries as exact.
        structure: What `analyse` found in a model of the same supports, constraints and rigid-body
            modes, such as a nominal design. It brings its labels, count and digits. Without it,
            eager calls analyse the model themselves, but `jit` and `vmap` hide its values.
        triangular: For an M, D or K that couples its degrees of freedom one way only:
            `{"K": "mirror"}` if it is one triangle of a symmetric matrix, and `{"K": "keep"}`, or
            just "K", if it is whole. A traced matrix is taken as it is.

    Raises:
        ModelError: If shapes do not fit, an entry is complex, NaN or infinite, a matrix is
            one-sided and not in `triangular`, or the data is float64 while JAX's x64 mode is off.
        ArgumentError: If `rigid_modes` is not a whole number from 0 to n; if `digits`, `structure`
            or `triangular` is invalid; or if the first two contradict the structure.
    """

    M: Matrix
    D: MatrixLike  # a `Matrix`, or a `ModalDamping`
    K: Matrix
    B: Float[Array, "n inputs"] | None
    C: Float[Array, "outputs n"] | None
    Cv: Float[Array, "outputs n"] | None
    X0: Float[Array, "n positions"] | None
    V0: Float[Array, "n velocities"] | None
    Ca: Float[Array, "outputs n"] | None
    rigid_modes: int | None = eqx.field(static=True)
    digits: int | None = eqx.field(static=True, repr=False)
    structure: Structure | None = eqx.field(static=True, repr=False)
    _ties: Constraints | None = eqx.field(static=True, repr=False)  # from `constrain`
    _labels: Labels | None = labels_field()

    def __init__(
        self,
        M: MatrixLike,
        D: MatrixLike | ModalDamping | None,
        K: MatrixLike,
        B: MatrixLike | None = None,
        C: MatrixLike | None = None,
        Cv: MatrixLike | None = None,
        X0: MatrixLike | None = None,
        V0: MatrixLike | None = None,
        *,
        Ca: MatrixLike | None = None,
        rigid_modes: int | None = None,
        digits: int | None = None,
        structure: Structure | None = None,
        triangular: Triangular = (),
    ) -> None:
        square = {"M": M, "D": D, "K": K}
        thin = {"B": B, "C": C, "Cv": Cv, "X0": X0, "V0": V0, "Ca": Ca}
        if D is None:
            del square["D"]
        require_square_matrices(square)
        given = square | thin | ({"D": D.dampers} if isinstance(D, ModalDamping) else {})
        if varying := [name for name, matrix in given.items() if isinstance(matrix, Affine)]:
            raise ModelError(
                f"{varying[0]} depends on parameters. Make a jm.ParametricSystem of these "
                "matrices, and call that with a design."
            )
        if isinstance(D, ModalDamping):
            del square["D"]
        dtype = common_dtype({k: v for k, v in (square | thin).items() if v is not None})
        square = square_matrices(square, dtype)
        n, answers = square["M"].shape[0], checked_answers(triangular)
        if D is None:
            square["D"] = zeros_like_matrix(square["K"])
        modal = fitted_damping(D, n, dtype) if isinstance(D, ModalDamping) else None
        if modal is not None and modal.dampers is not None:
            square["D"] = modal.dampers
        require_answers(square, answers)
        square = {name: as_answered(name, A, answers) for name, A in square.items()}
        self.M, self.K = square["M"], square["K"]
        self.D = square["D"] if modal is None else with_dampers(modal, square.get("D"))
        ports = {name: thin_matrix(name, matrix, n, dtype) for name, matrix in thin.items()}
        if all(ports[name] is None for name in OUTPUT_NAMES):
            ports["C"] = to_device(np.zeros((0, n), dtype))
        self.B, self.C, self.Cv, self.X0, self.V0, self.Ca = ports.values()
        check_outputs(ports)
        self.rigid_modes, self.digits = checked_rigid_count(rigid_modes, n), checked_digits(digits)
        self.structure = self._ties = self._labels = None
        if structure is not None:
            for name, value in _lent(structure, self).items():
                if getattr(self, name) not in (None, value):
                    raise ArgumentError(f"{name} contradicts the structure. Give it to jm.analyse.")
                setattr(self, name, value)

    @classmethod
    def from_first_order(
        cls, A: MatrixLike, B: MatrixLike | None, C: MatrixLike, E: MatrixLike | None = None
    ) -> "SecondOrderSystem":
        """The system behind E z' = A z + B u, y = C z, with A = [0 gI; A21 A22] and B = [0; B2].

        Args:
            A: The state matrix, 2n by 2n, dense or sparse.
            B: The input matrix, 2n by inputs, or None.
            C: The output matrix, outputs by 2n. Its halves give C and Cv.
            E: Block diagonal; the identity by default. If its upper block is F, A's is gF.

        Returns:
            The system of n degrees of freedom, with no X0 or V0.

        Raises:
            ModelError: If the matrices are invalid, traced, or not in this form.
        """
        return cls(**from_companion(A, B, C, E), triangular=KEEP_ALL)

    @property
    def order(self) -> int:
        """The number of degrees of freedom, n."""
        return self.M.shape[-1]

    def with_structure(self, structure: Structure) -> "SecondOrderSystem":
        """A copy that carries what `analyse` found, into `jit` and `vmap` too.

        Args:
            structure: That of this model, or of one with the same supports, constraints and
                rigid-body modes.

        Returns:
            A system that shares its matrices with this one, and keeps any labels of its own.

        Raises:
            ArgumentError: If `structure` is no `Structure` of n degrees of freedom, or lacks this
                system's ties.
        """
        lent = _lent(structure, self)
        return replace(self, **lent | {"_labels": self._labels or lent["_labels"]})

    def with_initial(
        self, X0: MatrixLike | None | EllipsisType = ..., V0: MatrixLike | None | EllipsisType = ...
    ) -> "SecondOrderSystem":
        """A copy with other initial subspaces. One left out is kept; None removes it.

        Args:
            X0: The shapes of the initial displacement, one a column.
            V0: The shapes of the initial velocity, one a column.

        Returns:
            A system that shares the other matrices with this one.

        Raises:
            ModelError: If X0 or V0 does not have n rows of finite real numbers, or breaks the
                constraints.
        """
        given = {name: value for name, value in (("X0", X0), ("V0", V0)) if value is not ...}
        common_dtype({name: value for name, value in given.items() if value is not None})
        dtype = np.dtype(self.M.dtype)
        initial = {k: thin_matrix(k, v, self.order, dtype) for k, v in given.items()}
        if (ties := self._ties) is not None:
            initial = {k: v if v is None else ties.admissible(k, v) for k, v in initial.items()}
        stale = {"positions" if name == "X0" else "velocities": None for name in given}
        return keeping_labels(self, replace(self, **initial), **stale)

    def first_order(self) -> FirstOrder:
        """The form with E = [I 0; 0 M] and A = [0 I; -K -D].

        Returns:
            The named tuple (E, A, B, C, X0, V0) of E z' = A z + B u, y = C z, z(0) = X0 z0 + V0 w0,
                for z = (x, x'). E and A are sparse if the system is, and an empty channel has None.
                `ModalDamping` becomes its dense matrix, and C holds what Ca reads.

        Raises:
            ModelError: If Ca passes u straight to y, for which this form has no term; or if it
                reads a motion without mass.
            TooLargeError: If the matrix of `ModalDamping` cannot fit in memory.
            ArgumentError: If this is a batch of systems.
        """
        require_unbatched(self)
        return solver("first_order_form")(self)

    def poles(self) -> Complex[Array, " 2*n"]:
        """The roots of det(s²M + sD + K). This is dense work.

        Returns:
            The 2n poles, from the largest real part down: the slowest to decay comes first. A
            support or a multiplier has both its poles at minus infinity, as has a motion with no
            mass and no damping. One with no mass alone has one there. Each tie of `constrain`
            takes two away.

        Raises:
            ModelError: If M is singular and traced, or M, D or K is not finite.
            TooLargeError: If the dense work cannot fit in memory.
            ArgumentError: If this is a batch of systems.
        """
        require_unbatched(self)
        return solver("system_poles")(self)


def checked_rigid_count(rigid_modes: int | None, n: int) -> int | None:
    count = None if rigid_modes is None else require_count("rigid_modes", rigid_modes, 0)
    if count is not None and count > n:
        raise ArgumentError(
            f"rigid_modes is {count}, but the system has only {n} degrees of freedom."
        )
    return count


def checked_digits(digits: int | None) -> int | None:
    """None from as many as float64 holds."""
    count = None if digits is None else require_count("digits", digits)
    return None if count is None or count > np.finfo(float).precision else count


def _lent(structure: Structure, system: SecondOrderSystem) -> dict[str, Any]:
    """The fields that a structure gives a system."""
    if not isinstance(structure, Structure):
        raise ArgumentError(f"structure must come from jm.analyse, got {type(structure).__name__}.")
    if structure.order != system.order:
        raise ArgumentError(
            f"The structure is that of {structure.order} degrees of freedom, and the system has "
            f"{system.order}. Analyse a design of this model."
        )
    if system._ties not in (None, structure._ties):
        raise ArgumentError("The structure lacks this system's ties. Analyse a constrained design.")
    inputs, *initial = column_counts(drives(system))
    counts = zip(
        ("inputs", "outputs", "positions", "velocities"),
        (inputs, output_count(system), *initial),
        strict=True,
    )
    unfit = {
        ports: None
        for ports, count in counts
        if len(getattr(structure._labels, ports) or ()) != count
    }
    labels = dataclasses.replace(structure._labels, **unfit)
    return {
        "structure": structure,
        "rigid_modes": None if structure.slow_modes else structure.rigid_modes,
        "digits": structure.digits,
        "_ties": structure._ties,
        "_labels": None if labels == Labels() else labels,
    }


def replace(system: SecondOrderSystem, **fields: object) -> SecondOrderSystem:
    """A copy with some fields exchanged, unchecked. Another M or K voids its structure and ties."""
    void = {} if fields.keys().isdisjoint("MK") else {"structure": None, "_ties": None}
    return with_fields(system, **void | fields)


def bare(system: SecondOrderSystem) -> SecondOrderSystem:
    """Its matrices alone, for compiled code that all models of one shape share."""
    return replace(system, rigid_modes=None, digits=None, structure=None, _ties=None, _labels=None)


def transformed(
    system: SecondOrderSystem,
    square: Sequence[Array],
    rows: Array,
    columns: Array,
    restriction: Array,
) -> SecondOrderSystem:
    """The system with these M, D and K, rows @ B, C @ columns and restriction @ X0, and so on."""
    B = jax.tree.map(lambda B: rows @ B, system.B)
    C, Cv, Ca = jax.tree.map(lambda C: C @ columns, (system.C, system.Cv, system.Ca))
    X0, V0 = jax.tree.map(lambda X: restriction @ X, (system.X0, system.V0))
    M, D, K = square
    return replace(system, M=M, D=D, K=K, B=B, C=C, Cv=Cv, Ca=Ca, X0=X0, V0=V0, digits=None)


def some_coordinates(model: SecondOrderSystem, chosen: slice) -> SecondOrderSystem:
    """Of a dense system."""
    cuts = dict.fromkeys(("M", "D", "K"), np.s_[chosen, chosen])
    cuts |= dict.fromkeys(DRIVE_NAMES, chosen)
    cuts |= dict.fromkeys(OUTPUT_NAMES, np.s_[:, chosen])
    matrices = {k: m[cut] for k, cut in cuts.items() if (m := getattr(model, k)) is not None}
    return replace(model, **matrices)


def block_diagonal(pieces: Sequence[SecondOrderSystem]) -> SecondOrderSystem:
    """The pieces' coordinates in turn, with their outputs added and with no B, X0 or V0."""
    pieces = [
        piece if piece._ties is None else solver("obeying_its_ties")(piece) for piece in pieces
    ]
    *starts, n = np.cumsum([0, *(piece.order for piece in pieces)]).tolist()
    matrices: dict[str, Matrix | None] = dict.fromkeys(DRIVE_NAMES)

    def joined(blocks: Sequence[Matrix | None]) -> Matrix | None:
        placed = [(A, at, at) for A, at in zip(blocks, starts, strict=True) if A is not None]
        return place_blocks(placed, (n, n)) if placed else None

    for name in "MK":
        matrices[name] = joined([getattr(piece, name) for piece in pieces])
    if (shared := shared_ratios([piece.D for piece in pieces if piece.order])) is None:
        D = joined([_damping_as_matrix(piece) for piece in pieces])
    else:  # the modes of the whole are those of the pieces
        D = with_dampers(shared, joined([p.D.dampers if p.order else None for p in pieces]))
    for name in OUTPUT_NAMES:
        if any(getattr(piece, name) is not None for piece in pieces):
            matrices[name] = jnp.hstack([output_matrix(piece, name) for piece in pieces])
    counts = [piece.rigid_modes for piece in pieces if piece.order]
    count = None if None in counts or not counts else sum(c or 0 for c in counts)
    digits = min(filter(None, (piece.digits for piece in pieces)), default=None)
    return replace(pieces[0], **matrices, D=D, rigid_modes=count, digits=digits)


def _damping_as_matrix(system: SecondOrderSystem) -> Matrix:
    is_ratio = isinstance(system.D, ModalDamping)
    return solver("with_damping_matrix")(system).D if is_ratio else system.D


def require_unbatched(system: SecondOrderSystem) -> None:
    if system.M.ndim != 2:
        raise ArgumentError(
            f"This is a batch of systems: M has shape {system.M.shape}. Map over it with jax.vmap, "
            "or take one member with jax.tree.map(lambda leaf: leaf[index], batch)."
        )


def has_sparse(system: SecondOrderSystem) -> bool:
    D = system.D.dampers if isinstance(system.D, ModalDamping) else system.D
    return any(map(is_sparse, (system.M, D, system.K)))


def drives(system: SecondOrderSystem) -> Channels[Array | None]:
    """B, X0 and V0."""
    return Channels(system.B, system.X0, system.V0)


def output_matrices(
    system: SecondOrderSystem,
) -> tuple[Float[Array, "outputs n"], Float[Array, "outputs n"]]:
    """C and Cv, with zeros where absent. They are not the whole output if there is a Ca."""
    return output_matrix(system, "C"), output_matrix(system, "Cv")


def output_matrix(system: SecondOrderSystem, name: str) -> Float[Array, "outputs n"]:
    """C, Cv or Ca; zeros if it is absent."""
    (present, *_) = jax.tree.leaves((system.C, system.Cv, system.Ca))
    return jnp.zeros_like(present) if (C := getattr(system, name)) is None else C


def output_count(system: SecondOrderSystem) -> int:
    return jax.tree.leaves((system.C, system.Cv, system.Ca))[0].shape[-2]
