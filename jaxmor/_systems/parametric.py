"""A second-order system for each value of some parameters."""

from collections.abc import Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._errors import ArgumentError, ModelError
from .._jax import is_traced, report_if, warn
from .._jax.matrices import Matrix, MatrixLike, common_dtype, to_device, to_scipy
from .affine import Affine
from .labels import Labels, labels_field, with_fields
from .modal_damping import ModalDamping, fitted_damping, with_dampers
from .one_sided import Answers, Triangular, as_answered, checked_answers, require_answers
from .ports import NamedPorts, keeping_labels
from .second_order import (
    MATRIX_NAMES,
    SecondOrderSystem,
    checked_rigid_count,
    replace,
)
from .validation import (
    check_outputs,
    require_one_size,
    require_output,
    require_square_matrices,
    square_matrix,
    thin_matrix,
)

Varying: TypeAlias = Matrix | Affine
Design: TypeAlias = Float[Array, "*parameters"]

_EDGE = 8  # units of rounding by which a design may lie outside
_TINY = 1e-30  # to divide by, where both corners are zero; float32 still holds it


class ParametricSystem(NamedPorts):
    """A `SecondOrderSystem` for each design p. Call it with p for that system.

    Any matrix may be an `Affine`, and so may the dampers of a `ModalDamping`. Each is kept as the
    attribute of its name. The call works under `jit`, `vmap` and `grad`.

    Args:
        M: The mass matrix, n by n.
        D: The damping matrix, n by n, or a `ModalDamping`, whose ratio holds for each design's
            own modes.
        K: The stiffness matrix, n by n.
        B: The forces of the inputs, n by inputs.
        C: The outputs' share of the positions, outputs by n.
        Cv: Their share of the velocities.
        X0: The shapes in which the structure may start displaced, one a column.
        V0: The shapes in which it may start moving.
        Ca: The outputs' share of the accelerations.
        rigid_modes: How many rigid-body modes every design has; see `SecondOrderSystem`. Give it
            for a rounded export, whose digits a sum of terms hides.
        triangular: As for `SecondOrderSystem`. It holds for each term of a matrix.

    Attributes:
        lower: For a model from `reduce_parametric`, the lower corner of its box; else None.
        upper: The upper corner. A call outside the box gives a `JaxmorWarning`.

    Raises:
        ModelError: If shapes do not fit, an entry is not real and finite, there is no output, or
            a matrix is one-sided and not in `triangular`.
        ArgumentError: If `rigid_modes` is not a whole number from 0 to n, or `triangular` is
            invalid.
    """

    M: Varying
    D: MatrixLike  # a `Varying`, or a `ModalDamping`
    K: Varying
    B: Varying | None
    C: Varying | None
    Cv: Varying | None
    X0: Varying | None
    V0: Varying | None
    Ca: Varying | None
    lower: Design | None
    upper: Design | None
    rigid_modes: int | None = eqx.field(static=True)
    _labels: Labels | None = labels_field()

    def __init__(
        self,
        M: MatrixLike | Affine,
        D: MatrixLike | Affine | ModalDamping,
        K: MatrixLike | Affine,
        B: MatrixLike | Affine | None = None,
        C: MatrixLike | Affine | None = None,
        Cv: MatrixLike | Affine | None = None,
        X0: MatrixLike | Affine | None = None,
        V0: MatrixLike | Affine | None = None,
        *,
        Ca: MatrixLike | Affine | None = None,
        rigid_modes: int | None = None,
        triangular: Triangular = (),
    ) -> None:
        require_square_matrices({"M": M, "D": D, "K": K})
        dampers = D.dampers if isinstance(D, ModalDamping) else D
        given = dict(zip(MATRIX_NAMES, (M, dampers, K, B, C, Cv, Ca, X0, V0), strict=True))
        present = {name: value for name, value in given.items() if value is not None}
        found = _checked(present, checked_answers(triangular))
        n, dtype = found["M"].shape[0], np.dtype(terms_of(found["M"])[0].dtype)
        for name in MATRIX_NAMES:
            setattr(self, name, found.get(name))
        if isinstance(D, ModalDamping):
            self.D = with_dampers(fitted_damping(with_dampers(D, None), n, dtype), self.D)
        self.lower = self.upper = self._labels = None
        self.rigid_modes = checked_rigid_count(rigid_modes, n)
        require_output(found)
        check_outputs(found)

    @property
    def order(self) -> int:
        """The number of degrees of freedom, n."""
        return self.M.shape[-1]

    def __call__(self, p: PyTree) -> SecondOrderSystem:
        if self.lower is not None:
            p = as_design("p", p, self.lower.shape)
            p = report_if(p, ~self.contains(p), _warn_of_outside, p, self.lower, self.upper)  # pyright: ignore
        elif isinstance(p, list | tuple) and all(jnp.isscalar(x) for x in jax.tree.leaves(p)):
            p = jnp.asarray(p, float)
        elif isinstance(p, np.ndarray | jax.Array) and p.ndim and p.dtype.kind in "iu":
            p = p.astype(float)  # a power of whole numbers would overflow
        if self.lower is None and isinstance(p, np.ndarray | jax.Array):
            require_enough_parameters(self, p)
        return keeping_labels(self, system_at(self, p))

    def contains(self, p: ArrayLike) -> Bool[Array, ""]:
        """Whether a design lies in the box that this model was built for.

        Args:
            p: The design. It may be traced.

        Returns:
            True also if there is no box, as for a full model.

        Raises:
            ArgumentError: If `p` has not the shape of `lower`.
        """
        if self.lower is None or self.upper is None:
            return jnp.array(True)
        p = as_design("p", p, self.lower.shape)
        library = jnp if is_traced((p, self.lower, self.upper)) else np
        p, lower, upper = map(library.asarray, (p, self.lower, self.upper))
        slack = _EDGE * np.finfo(lower.dtype).eps * (abs(lower) + abs(upper))
        return jnp.asarray(((p >= lower - slack) & (p <= upper + slack)).all())


def terms_of(matrix: Varying) -> tuple[Matrix, ...]:
    return matrix.matrices if isinstance(matrix, Affine) else (matrix,)


def varying_matrices(family: ParametricSystem) -> dict[str, Varying]:
    """Those that it has. The dampers of a `ModalDamping` stand for D."""
    found = {name: getattr(family, name) for name in MATRIX_NAMES}
    if isinstance(family.D, ModalDamping):
        found["D"] = family.D.dampers
    return {name: matrix for name, matrix in found.items() if matrix is not None}


def with_varying(
    family: ParametricSystem, matrices: Mapping[str, Varying], **others: object
) -> ParametricSystem:
    """A copy with these `varying_matrices` and other fields, unchecked and with no labels."""
    return with_fields(family, **_with_ratios(family, matrices) | others, _labels=None)


def system_at(family: ParametricSystem, p: PyTree) -> SecondOrderSystem:
    """Wherever p lies."""
    matrices = {
        k: A(p) if isinstance(A, Affine) else A for k, A in varying_matrices(family).items()
    }
    blank = object.__new__(SecondOrderSystem)
    return replace(blank, **_with_ratios(family, matrices), rigid_modes=family.rigid_modes)


def require_enough_parameters(family: ParametricSystem, p: Design | np.ndarray) -> None:
    """JAX takes the last entry for an index beyond it. NumPy refuses, so that is tried."""
    for name, matrix in varying_matrices(family).items():
        if not isinstance(matrix, Affine) or is_traced((p, matrix)):
            continue
        try:
            with np.errstate(all="ignore"):
                matrix.coefficients(np.array(p))
        except IndexError as error:
            raise ArgumentError(
                f"A design has the shape {p.shape}, but the coefficients of {name} index beyond "
                f"that: {error}. Give an entry for each parameter."
            ) from error
        except Exception:  # it needs a JAX array, or will fail on that too
            continue


def as_design(name: str, p: ArrayLike, shape: tuple[int, ...] | None = None) -> Design:
    """Real numbers, of this shape if one is given."""
    try:
        values = jnp.asarray(p) if is_traced(p) else np.asarray(p)
    except (TypeError, ValueError):
        values = np.array(None)
    if values.dtype.kind not in "iuf":
        raise ArgumentError(f"{name} must be a number or an array of real numbers; got {p!r}.")
    if shape is not None and values.shape != shape:
        raise ArgumentError(
            f"{name} has shape {values.shape}, but a design has {shape}. For several designs use "
            "jax.vmap or jm.sweep."
        )
    values = values.astype(jax.dtypes.canonicalize_dtype(float))
    return to_device(values) if isinstance(values, np.ndarray) else values


def _with_ratios(family: ParametricSystem, matrices: Mapping[str, Varying]) -> dict:
    if not isinstance(family.D, ModalDamping):
        return dict(matrices)
    return {**matrices, "D": with_dampers(family.D, matrices.get("D"))}


def _checked(given: Mapping[str, MatrixLike | Affine], answers: Answers) -> dict[str, Varying]:
    """Each term as `SecondOrderSystem` would keep it. An empty channel is left out."""
    terms = {name: terms_of(value) for name, value in given.items()}
    for name, value in given.items():
        if callable(value) and not isinstance(value, Affine):
            raise ModelError(
                f"{name} is a function. Write it as jm.Affine(matrices, coefficients): constant "
                "matrices, each times a function of the parameters."
            )
    dtype = common_dtype({name: each[0] for name, each in terms.items()})
    square = {k: [square_matrix(k, A, dtype) for A in terms[k]] for k in "MDK" if k in terms}
    require_one_size({name: each[0] for name, each in square.items()})
    known = {name: each for name, each in square.items() if not is_traced(each)}
    require_answers({k: sum(abs(to_scipy(A)) for A in each) for k, each in known.items()}, answers)
    square = {k: [as_answered(k, A, answers) for A in each] for k, each in square.items()}
    n = square["M"][0].shape[0]
    thin = {k: [thin_matrix(k, A, n, dtype) for A in terms[k]] for k in terms if k not in square}
    return {
        name: Affine(each, value.coefficients) if isinstance(value, Affine) else each[0]
        for name, value in given.items()
        if (each := (square | thin)[name])[0] is not None
    }  # pyright: ignore[reportReturnType]


def _warn_of_outside(p: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    p, lower, upper = map(np.ravel, (p, lower, upper))
    worst = np.argmax(np.maximum(lower - p, p - upper) / (abs(lower) + abs(upper) + _TINY))
    warn(
        f"The design lies outside the box that this model was built for: parameter {worst} is "
        f"{p[worst]:g}, and not from {lower[worst]:g} to {upper[worst]:g}. Its errors are unknown "
        "there. Keep p inside, check it with errors_at(p), or widen the box with extend(p)."
    )
