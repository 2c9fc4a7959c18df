"""A matrix that depends on parameters."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._errors import ArgumentError, ModelError
from .._jax import is_traced
from .._jax.matrices import (
    Matrix,
    MatrixLike,
    as_matrix,
    common_dtype,
    is_sparse,
    place_blocks,
    to_dense,
    to_numpy,
    to_scipy,
)

Coefficients: TypeAlias = Callable[[PyTree], ArrayLike | Sequence[ArrayLike]]


class Affine(eqx.Module):
    """The sum of `coefficients(p)[i] * matrices[i]`. Call it with p for that matrix.

    Only the coefficients depend on p, in any way that JAX can differentiate. `+` and `-` join it
    to another `Affine` or to a constant matrix; `*` and `/` scale it by a number.

    Args:
        matrices: The terms, of one shape: dense or sparse matrices, or vectors.
        coefficients: A JAX function of the parameters p, which gives one number for each term.

    Attributes:
        matrices: The terms, dense or as `BCOO`.
        coefficients: The function, as a pytree.

    Raises:
        ModelError: If there is no term, the shapes differ, or an entry is not real and finite.
        ArgumentError: If `coefficients` is no function; when called, if it does not give one
            finite real number for each term.
    """

    matrices: tuple[Matrix, ...]
    coefficients: Coefficients

    __array_ufunc__ = None  # so that an array to the left of + or * leaves the work to us

    def __init__(self, matrices: Iterable[MatrixLike], coefficients: Coefficients) -> None:
        if is_sparse(matrices) or not isinstance(matrices, Iterable):
            raise ModelError("Affine takes a list of matrices. For a single one pass [matrix].")
        if not callable(coefficients):
            raise ArgumentError(
                "coefficients must be a function of the parameters, such as "
                f"lambda p: [1.0, p[0]]; got {type(coefficients).__name__}."
            )
        given = {f"Term {index}": matrix for index, matrix in enumerate(matrices)}
        if not given:
            raise ModelError("Affine has no matrices. Give at least one.")
        dtype = common_dtype(given)
        self.matrices = tuple(as_matrix(name, matrix, dtype) for name, matrix in given.items())
        if len(shapes := {matrix.shape for matrix in self.matrices}) > 1:
            raise ModelError(
                f"The terms of an Affine have the shapes {sorted(shapes)}. Give each the size of "
                "the whole matrix, with zeros where it does not act."
            )
        self.coefficients = _as_pytree(coefficients)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of each term."""
        return self.matrices[0].shape

    def __call__(self, p: PyTree) -> Matrix:
        factors, terms = factors_of(self, p), self.matrices
        sparse = any(isinstance(term, BCOO) for term in terms)
        if not is_traced((factors, terms)):
            on_host = map(to_scipy if sparse else to_numpy, terms)
            return as_matrix("An Affine", weighted_terms(factors, on_host), factors.dtype)
        if not sparse:
            return weighted_terms(factors, map(to_dense, terms))
        blocks = [(factor * term, 0, 0) for factor, term in zip(factors, terms, strict=True)]
        return place_blocks(blocks, (self.shape[0], self.shape[1]))

    def __add__(self, other: "Affine | MatrixLike") -> "Affine":
        if isinstance(other, Real) and other == 0:  # as `sum` starts
            return self
        other = other if isinstance(other, Affine) else Affine([other], _one)
        joined = jax.tree_util.Partial(_joined, self.coefficients, other.coefficients)
        return Affine(self.matrices + other.matrices, joined)

    __radd__ = __add__

    def __mul__(self, factor: ArrayLike) -> "Affine":
        if isinstance(factor, Affine) or np.shape(factor) != () or np.iscomplexobj(factor):
            raise ArgumentError(
                "An Affine can be multiplied by one real number only. For any other product, "
                "multiply its terms and make a new Affine of those."
            )
        number = as_matrix("The factor", factor, np.dtype(self.matrices[0].dtype))
        return Affine(self.matrices, jax.tree_util.Partial(_scaled, number, self.coefficients))

    __rmul__ = __mul__

    def __neg__(self) -> "Affine":
        return -1 * self

    def __sub__(self, other: "Affine | MatrixLike") -> "Affine":
        return -(-self + other)

    def __rsub__(self, other: MatrixLike) -> "Affine":
        return -self + other

    def __truediv__(self, divisor: Any) -> "Affine":
        return self * (1 / divisor)


def _deferring(method: Callable[[BCOO, Any], Any]) -> Callable[[BCOO, Any], Any]:
    @functools.wraps(method)
    def call(matrix: BCOO, other: Any) -> Any:
        return NotImplemented if isinstance(other, Affine) else method(matrix, other)

    return call


# BCOO raises for an operand that it does not know, where Python's protocol is to decline. A
# system's own matrices are BCOOs, and so are their multiples, which a subclass would not cover.
BCOO.__add__, BCOO.__sub__ = map(_deferring, (BCOO.__add__, BCOO.__sub__))  # pyright: ignore


def factors_of(affine: Affine, p: PyTree) -> Float[Array | np.ndarray, " terms"]:
    """The coefficients at p, checked, and in NumPy if they are known."""
    values, count = _vector(affine.coefficients(p)), len(affine.matrices)
    if values.shape != (count,) or values.dtype.kind not in "biuf":
        raise ArgumentError(
            f"An Affine has {count} terms, but its coefficients gave {values.dtype} of shape "
            f"{values.shape}. Return one real number for each term, 1.0 for a constant one. For "
            "several designs use jax.vmap."
        )
    if not is_traced(values) and not np.isfinite(values).all():
        raise ArgumentError(f"The coefficients of an Affine are {values} at p = {p}: not finite.")
    return values.astype(affine.matrices[0].dtype)


def weighted_terms(factors: Iterable[Any], terms: Iterable[Any]) -> Any:
    """Term by term, so that the sum of symmetric matrices is symmetric to the last bit."""
    return functools.reduce(operator.add, map(operator.mul, terms, factors))


def _vector(values: ArrayLike | Sequence[ArrayLike]) -> Any:
    library: Any = jnp if is_traced(values) else np
    if isinstance(values, list | tuple) and values:
        return library.hstack([library.asarray(value) for value in values])
    return library.atleast_1d(library.asarray(values))


def _as_pytree(function: Coefficients) -> Coefficients:
    """A plain function would be a leaf, which `jit` refuses."""
    is_leaf = jax.tree_util.treedef_is_leaf(structure := jax.tree.structure(function))
    return jax.tree_util.Partial(function) if is_leaf and structure.num_leaves else function


def _one(p: PyTree) -> float:
    return 1.0


def _joined(first: Coefficients, second: Coefficients, p: PyTree) -> Array:
    return _vector([_vector(first(p)), _vector(second(p))])


def _scaled(factor: Array, coefficients: Coefficients, p: PyTree) -> Array:
    return _vector(factor) * _vector(coefficients(p))
