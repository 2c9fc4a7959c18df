"""Square-root balancing of two Gramians, and the derivative of its leading part."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax import batch_max, compiled, epsilon, lapack, refusing_derivatives
from .cholesky import Factored
from .scaling import power_of_two

# Below this fraction of the largest value, as a power of eps, the SVD leaves few correct digits.
_RESOLUTION = 0.75
_CLEAR = 16  # times its uncertainty, a value has about one correct digit
_LEAST_SVD = 48  # a narrower SVD saves too little to repay its compilation
# Relative gaps below this power of eps are ties, since dividing by them would amplify rounding.
TIE_POWER = 0.375
_TIE_UNCERTAINTIES = 4  # so are gaps of a few times the uncertainty, which is only an estimate


class Spectrum(NamedTuple):
    """The SVD SᵀR = U Σ Xᵀ for P = R Rᵀ and Q = S Sᵀ. It has no derivative of its own."""

    values: Float[Array, " n"]
    right: Float[Array, "n n"]  # R X
    left: Float[Array, "n n"]  # S U
    uncertainty: Float[Array, " n"]  # of each value, from rounding in P and Q
    rank: Int[Array, ""]  # how many values stand clear of that


class Balancing(NamedTuple):
    P: Float[Array, "n n"]
    Q: Float[Array, "n n"]
    spectrum: Spectrum
    probe: Float[Array, " n"] | None  # None if the spectrum is not simply that of P and Q


def resolution(array: Array | np.ndarray) -> float:
    """Singular values below this fraction of the largest count as noise: 1.8e-12 in float64."""
    return epsilon(array) ** _RESOLUTION


def balance(P: Factored, Q: Factored, probe: Float[Array, " n"]) -> Balancing:
    """Balance P against Q. Each right vector gets the sign that makes `probe` see it positive."""
    return Balancing(P.matrix, Q.matrix, _spectrum(P[1:], Q[1:], probe), probe)


@compiled()
def _spectrum(P: tuple[Array, Array], Q: tuple[Array, Array], probe: Array) -> Spectrum:
    (R, right_rank), (S, left_rank), probe = lax.stop_gradient((P, Q, probe))
    n = len(R)

    def svd(width: int) -> list[Array]:
        narrow_R, narrow_S = R[:, :width], S[:, :width]
        U, values, Xt = lapack.svd(narrow_S.T @ narrow_R)
        found = values, narrow_R @ Xt.T, narrow_S @ U
        return [jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, n - width)]) for x in found]

    # Shapes are static, so the ranks choose among a few sizes of SVD.
    widths = [width for width in (n // 8, n // 4, n // 2, 3 * n // 4) if width >= _LEAST_SVD] + [n]
    choice = jnp.sum(batch_max(jnp.maximum(right_rank, left_rank)) > jnp.array(widths))
    found = lax.switch(choice, [functools.partial(svd, w) for w in widths])
    return spectrum_of(*found, jnp.sum(R**2, axis=1), jnp.sum(S**2, axis=1), probe)


def spectrum_of(
    values: Float[Array, " k"],
    right: Float[Array, "n k"],
    left: Float[Array, "n k"],
    P_diagonal: Float[Array, " n"],
    Q_diagonal: Float[Array, " n"],
    probe: Float[Array, " n"],
) -> Spectrum:
    """With the vectors' signs chosen, and what rounding leaves of the values."""
    signs = jnp.where(probe @ right < 0, -1, 1).astype(right.dtype)
    spread = jnp.sum(P_diagonal[:, None] * left**2 + Q_diagonal[:, None] * right**2, axis=0)
    uncertainty = epsilon(values) * (spread / jnp.where(values > 0, values, 1) + values[0])
    resolved = (values > resolution(values) * values[0]) & (values > _CLEAR * uncertainty)
    rank = jnp.min(jnp.where(resolved, len(values), jnp.arange(len(values)))).astype(jnp.int32)
    return Spectrum(values, right * signs, left * signs, uncertainty, rank)


def cuts_a_tie(spectrum: Spectrum, order: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether the last value kept equals the first one dropped, which leaves no derivative."""
    inside = (order > 0) & (order < spectrum.rank)
    pair = jnp.array([order - 1, order])
    return inside & _ties(spectrum.values[pair], spectrum.uncertainty[pair], 1)[1, 0]


def _ties(values: Array, uncertainty: Array, width: int) -> Bool[Array, "n width"]:
    slack = epsilon(values) ** TIE_POWER / 2 * values
    slack += _TIE_UNCERTAINTIES * jnp.minimum(uncertainty, values / _CLEAR)
    return abs(values[:, None] - values[:width]) <= slack[:, None] + slack[:width]


# The rules below hold the spectrum fixed, so differentiating them again would be wrong.
_first_order_only = refusing_derivatives(
    "Balanced truncation has first derivatives only. Take differences of the gradient, or "
    "differentiate jm.h2_norms or jm.h2_errors, which on the dense route have any order."
)


@jax.custom_jvp
def balanced_values(balancing: Balancing) -> Float[Array, " n"]:
    """The singular values, with their derivative."""
    return balancing.spectrum.values


@balanced_values.defjvp
@compiled()
def _balanced_values_jvp(primals: tuple[Balancing], tangents: PyTree) -> tuple[Array, Array]:
    (balancing,), ((dP, dQ, *_),) = primals, tangents
    values, right, left, _, rank = _first_order_only(balancing).spectrum
    change = jnp.sum(left * (dP @ left) + right * (dQ @ right), axis=0)
    weight = jnp.where(jnp.arange(len(values)) < rank, 0.5 / values, 0)
    return balanced_values(balancing), weight * change


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def leading_bases(balancing: Balancing, width: int) -> tuple[Array, Array]:
    """V and W, n by `width`, with WᵀV = I, P W = V Σ and Q V = W Σ. Columns past the rank are 0."""
    values, right, left, _, rank = balancing.spectrum
    scale = jnp.where(jnp.arange(width) < rank, lax.rsqrt(values[:width]), 0)
    return right[:, :width] * scale, left[:, :width] * scale


@leading_bases.defjvp
@compiled("width")
def _leading_bases_jvp(width: int, primals: tuple[Balancing], tangents: PyTree) -> PyTree:
    """Perturbation of the eigenvectors of PQ, arranged never to divide by a dropped value.

    The factors have no derivative where P or Q is singular, but this needs only dP and dQ. Equal
    values leave their vectors free to rotate into each other; that rotation is taken as zero.
    """
    (balancing,), ((dP, dQ, *_),) = primals, tangents
    values, right, left, uncertainty, rank = _first_order_only(balancing).spectrum
    V, W = leading_bases(balancing, width)
    unit = power_of_two(values[0])  # squares of the values would leave float32's range
    values, uncertainty = values / unit, uncertainty / unit
    right, left = right / jnp.sqrt(unit), left / jnp.sqrt(unit)
    live = jnp.arange(width) < rank
    own, other = values[:width], values[:, None]
    tied = _ties(values, uncertainty, width)

    def tangent(vectors: Array, duals: Array, image: Array, dual_image: Array) -> Array:
        total = own + other
        weight = jnp.where(
            tied, (0.5 / total - 1 / own) / other, other / own / total / (own - other)
        )
        dual_weight = jnp.where(tied, -0.5 / total / other, 1 / total / (own - other))
        mixing = jnp.where(live, weight, 0) * (duals.T @ image)
        mixing += jnp.where(live, dual_weight, 0) * (vectors.T @ dual_image)
        return image * jnp.where(live, 1 / own, 0) + vectors @ mixing

    dP_W, dQ_V = (dP @ W + dP.T @ W) / (2 * unit), (dQ @ V + dQ.T @ V) / (2 * unit)
    return (V, W), (tangent(right, left, dP_W, dQ_V), tangent(left, right, dQ_V, dP_W))
