"""Scalings and products that keep a computation independent of units."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import epsilon, lapack, valued_as
from .error_free import Slices, slice_bits, slice_products
from .zeros import product

# Rows of |A| that are formed at once, so as to stay in the cache; and the size that repays a loop.
_STRIP, _STRIPS_ABOVE = 64, 512
_WORTH_SCALING = 16  # about one digit
_SINKHORN_STEPS = 24  # fixed, for a device. Each about halves the logarithm of an imbalance.
# Powers of eps: the least weight of a coupling in the fit, so that a weak one still ties two parts;
# and a ridge far below it, for the common factor that the fit leaves free.
_LEAST_COUPLING, _FIT_RIDGE = 0.375, 0.75
_SINGULAR_CHANGE = 0.05  # of the determinant by one rounding; entries have had several


def power_of_two(size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The power of two just below `size`, which scales without rounding; 1 for 0 and NaN."""
    size = lax.stop_gradient(size)
    info = jnp.finfo(size.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    exponent_bits = ((1 << info.nexp) - 1) << info.nmant
    power = lax.bitcast_convert_type(
        lax.bitcast_convert_type(size, integer) & integer.type(exponent_bits), size.dtype
    )
    return jnp.where((power > 0) & jnp.isfinite(power), power, 1)


def row_scales(A: Float[Array, "n k"]) -> Float[Array, "n 1"]:
    """Factors that bring each row's largest entry between 1 and 2."""
    return 1 / power_of_two(jnp.max(abs(A), axis=1, keepdims=True))


def column_scales(A: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The column factors of Sinkhorn's equilibration, which a symmetric A shares with its rows."""
    size = abs(A)

    def step(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = scales
        sums = size @ columns, rows @ size
        rows, columns = (
            jnp.where(total > 0, jnp.sqrt(old) / jnp.sqrt(total), 1)
            for old, total in zip(scales, sums, strict=True)
        )
        return rows, columns

    ones = jnp.ones(len(A), A.dtype)
    return power_of_two(lax.fori_loop(0, _SINKHORN_STEPS, step, (ones, ones))[1])


def balancing_scales(matrices: list[Float[Array, "n n"]], always: bool) -> Float[Array, " n"]:
    """d such that the matrices A·d/dᵀ have entries of the same size as their mirror images.

    It is a weighted least-squares fit of the logarithms. Unlike Osborne's iteration, which needs
    of the order of n² sweeps on a chain, it removes any diagonal similarity in one solve.

    Unless `always`, it is all ones if it would shrink no row and column by much. Such an imbalance
    costs no digits, and is more likely physical than one of units. Removing it from a chain that is
    coupled unequally in its two directions would put its ends many orders of magnitude apart.
    """
    totals = (jnp.sum(root * root.T) for root in (jnp.sqrt(abs(A)) for A in matrices))
    pairs = zip(matrices, totals, strict=True)
    root = jnp.sqrt(sum(abs(A) / jnp.where(total > 0, total, 1) for A, total in pairs))
    coupling = root * root.T
    degree = jnp.sqrt(jnp.sum(coupling, axis=1))
    mutual = coupling > 0
    eps = epsilon(root)
    weights = jnp.maximum(coupling / degree / degree[:, None], eps**_LEAST_COUPLING)
    weights = jnp.where(mutual, weights, 0)
    imbalance = jnp.log(jnp.where(mutual, root / root.T, 1))
    laplacian = jnp.diag(jnp.sum(weights, axis=1) + eps**_FIT_RIDGE) - weights
    logarithms = lapack.solve(laplacian, jnp.sum(weights * imbalance, axis=1, keepdims=True))[:, 0]
    sizes = root**2
    scaled = jnp.where(sizes > 0, sizes * jnp.exp(logarithms - logarithms[:, None]), 0)
    before, after = (jnp.sum(x, axis=0) + jnp.sum(x, axis=1) for x in (sizes, scaled))
    worthwhile = always | (before > _WORTH_SCALING * after).any()
    return jnp.where(worthwhile, power_of_two(2**0.5 * jnp.exp(logarithms)), 1)


def entry_condition(A: Float[Array, "n n"], inverse: Float[Array, "n n"]) -> Float[Array, ""]:
    """How far relative changes of A's entries move its determinant. No scaling changes this."""
    return jnp.sum(abs(A * inverse.T))


def is_singular(A: Float[Array, "n n"], inverse: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether rounding A's entries could make its determinant zero."""
    return ~(entry_condition(A, inverse) * epsilon(A) < _SINGULAR_CHANGE)


def absolute_product(A: Float[Array, "rows n"], X: Float[Array, "n k"]) -> Float[Array, "rows k"]:
    """|A| |X|. A large A is taken in strips: a whole copy would cost more than the product."""
    if len(A) <= _STRIPS_ABOVE:
        return abs(A) @ abs(X)

    def with_strip(index: Array, total: Array) -> Array:
        strip = lax.dynamic_slice_in_dim(A, index * _STRIP, _STRIP)  # the last one may overlap
        return lax.dynamic_update_slice_in_dim(total, abs(strip) @ abs(X), index * _STRIP, axis=0)

    start = jnp.zeros((len(A), X.shape[1]), X.dtype)
    return lax.fori_loop(0, -(-len(A) // _STRIP), with_strip, start)


def accurate_product(
    A: Float[Array, "rows n"], X: Float[Array, "n k"], two_slices: bool = False
) -> Float[Array, "rows k"]:
    """A @ X, about a million times more accurate than the plain product.

    In float32 one slice gains only two digits, and `two_slices` splits off a second.
    """
    fixed = lax.stop_gradient((A, X))
    *exact, rest = sliced_product(*fixed, 1 + two_slices)
    return valued_as(lax.optimization_barrier(sum(exact[1:], exact[0])) + rest, A @ X)


def sliced_product(A: Float[Array, "rows n"], X: Float[Array, "n k"], slices: int) -> list[Array]:
    """A @ X as an exact term for each slice, and a small rest. It has no derivative."""
    rows, columns = (
        power_of_two(jnp.max(abs(x), axis=axis, keepdims=True)) for x, axis in ((A, -1), (X, 0))
    )
    bits = slice_bits(len(X), X.dtype)
    left, right = (Slices.of(x, 1.0, slices, bits) for x in (A * (1 / rows), X * (1 / columns)))
    terms = lax.optimization_barrier(slice_products(product, left.terms, right))
    return [term * rows * columns for term in terms]
