"""Damping that is given as a ratio for each mode, and not as a matrix."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._errors import ArgumentError, ModelError
from .._jax import concrete, is_traced, raise_if, real_array, warn
from .._jax.checks import collecting_failures, nan_if_any
from .._jax.matrices import Matrix, MatrixLike, as_matrix, common_dtype, is_sparse, to_device
from .affine import Affine
from .validation import square_matrix

Values = TypeVar("Values", np.ndarray, Array)


class ModalDamping(eqx.Module):
    """Stands for D: a damping ratio ζ on every undamped mode, plus discrete dampers.

    It means D = M Φ diag(2 ζ ω) Φᵀ M + dampers, where Φ holds the mass-normalised modes and ω their
    angular frequencies. Rigid-body modes and massless motions get no damping from the ratio. M and
    K must be symmetric, and M positive semidefinite. A large sparse model never forms this D, and
    its K must be positive semidefinite too.

    Args:
        ratio: The share of critical damping: 0.02 for 2%. Or a table `{hertz: ratio}`, which is
            linear between its points and constant beyond them. The ratios may be traced.
        dampers: A matrix to add, n by n, dense or sparse. It need not be symmetric, so it may hold
            a gyroscopic term. In a `ParametricSystem` it may be an `Affine`.

    Attributes:
        ratio: The ratio, or the table's ratios.
        hertz: The table's frequencies in rising order, or None.
        dampers: The dampers, dense or as a `BCOO`, or None.

    Raises:
        ArgumentError: If a ratio or a frequency is negative, not finite or not one real number, or
            the table is empty.
        ModelError: If `dampers` is no square matrix of finite real numbers.

    Warns:
        JaxmorWarning: A ratio is 1 or more, and was probably meant as a percentage.
    """

    ratio: Float[Array, "*points"]
    hertz: Float[Array, " points"] | None
    dampers: MatrixLike  # a `Matrix`, an `Affine` or None

    def __init__(
        self, ratio: ArrayLike | Mapping[float, ArrayLike], dampers: MatrixLike | None = None
    ) -> None:
        if isinstance(ratio, Mapping):
            self.hertz, self.ratio = _table(ratio)
        else:
            self.hertz, self.ratio = None, _stored(_number("The damping ratio", ratio))
        if (known := concrete(self.ratio)) is not None and (most := np.asarray(known).max()) >= 1:
            warn(
                f"A damping ratio of {most:g} is {100 * most:g}% of critical, so such a mode does "
                f"not oscillate. For {most:g}% pass {most / 100:g}."
            )
        if dampers is not None and not isinstance(dampers, Affine):
            dampers = square_matrix("dampers", dampers, common_dtype({"dampers": dampers}))
        self.dampers = dampers

    def ratios(self, omega: Values) -> Values:
        """The damping ratio ζ(ω).

        Args:
            omega: Angular frequencies, in radians per unit of time.

        Returns:
            An array of their shape: of NumPy if `omega` is and nothing is traced, else of JAX.

        Raises:
            TypeError: If `omega` holds no numbers.
        """
        library: Any = jnp if isinstance(omega, jax.Array) or is_traced(self) else np
        omega, ratio = library.asarray(omega), library.asarray(self.ratio)
        if self.hertz is None:
            return ratio * library.ones_like(omega)
        return library.interp(omega / (2 * np.pi), library.asarray(self.hertz), ratio)

    def rates(self, omega: Values) -> Values:
        """The modal damping coefficient 2 ζ(ω) ω.

        Args:
            omega: Angular frequencies, in radians per unit of time.

        Returns:
            An array of their shape: of NumPy if `omega` is and nothing is traced, else of JAX.

        Raises:
            TypeError: If `omega` holds no numbers.
        """
        return 2 * self.ratios(omega) * omega


def with_dampers(damping: ModalDamping, dampers: Matrix | Affine | None) -> ModalDamping:
    """The same ratios beside other dampers, unchecked."""
    return _unchecked(damping.ratio, damping.hertz, dampers)


def shared_ratios(dampings: Sequence[Matrix | ModalDamping]) -> ModalDamping | None:
    """The first of these, if all are known to have the same ratios."""
    modal = [each for each in dampings if isinstance(each, ModalDamping)]
    if not modal or len(modal) < len(dampings):
        return None

    def same(a: Array | None, b: Array | None) -> bool:
        return a is b or (not is_traced((a, b)) and np.array_equal(np.asarray(a), np.asarray(b)))

    first = modal[0]
    alike = all(same(first.ratio, each.ratio) and same(first.hertz, each.hertz) for each in modal)
    return first if alike else None


def fitted_damping(damping: ModalDamping, n: int, dtype: np.dtype) -> ModalDamping:
    """In the precision of a system of n degrees of freedom, whose size the dampers must have."""
    dampers = damping.dampers
    if damping.ratio.ndim != (damping.hertz is not None):
        raise ModelError("This is a batch of ModalDampings. Map over it with jax.vmap.")
    if dampers is not None and dampers.shape != (n, n):
        raise ModelError(
            f"dampers has shape {dampers.shape}, but M and K have {(n, n)}. Take them from one "
            "model."
        )
    ratio, hertz, dampers = (
        None if value is None else as_matrix(name, value, dtype)
        for name, value in (("ratio", damping.ratio), ("hertz", damping.hertz), ("D", dampers))
    )
    return _unchecked(ratio, hertz, dampers)


def _unchecked(
    ratio: Matrix | None, hertz: Matrix | None, dampers: Matrix | Affine | None
) -> ModalDamping:
    copy = object.__new__(ModalDamping)
    for name, value in (("ratio", ratio), ("hertz", hertz), ("dampers", dampers)):
        object.__setattr__(copy, name, value)
    return copy


def _table(table: Mapping[float, ArrayLike]) -> tuple[Array | None, Array]:
    """Its frequencies and ratios. One point is one ratio."""
    if not table:
        raise ArgumentError("The table of damping ratios is empty. Give {hertz: ratio, ...}.")
    hertz = np.array([_number("A frequency of the damping table", key) for key in table])
    ratios = [_number("A damping ratio", value) for value in table.values()]
    if len(table) == 1:
        return None, _stored(ratios[0])
    if len(np.unique(hertz)) < len(hertz):
        raise ArgumentError("Two frequencies of the damping table are equal in this precision.")
    order, library = np.argsort(hertz), jnp if is_traced(ratios) else np
    return to_device(hertz[order]), _stored(library.stack([ratios[index] for index in order]))


def _number(name: str, value: ArrayLike) -> Array:
    several = ArgumentError(
        f"{name} must be one number. Ratios that vary go in a table {{hertz: ratio}}, and a matrix "
        "in ModalDamping(ratio, dampers=matrix)."
    )
    if is_sparse(value):
        raise several
    negative = ArgumentError(f"{name} is negative. It must be 0 or more.")
    with collecting_failures() as failed:  # whatever uses the ratio then fails as it may
        number = real_array(name, value, np.dtype(jax.dtypes.canonicalize_dtype(float)))
        if number.ndim:
            raise several
        number = raise_if(number, number < 0, negative)
    return nan_if_any(number, failed)


def _stored(values: Any) -> Array:
    return values if is_traced(values) else to_device(np.asarray(values))
