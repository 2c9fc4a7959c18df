"""The dense matrix that a damping ratio stands for, and its derivative.

With g(ω²) = 2 ζ ω it is a function of the pair (M, K). So its derivative takes divided differences
of g (Daleckii and Krein), and no derivative of a mode, which repeated frequencies would not have.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from .._jax import (
    compiled,
    epsilon,
    is_traced,
    raise_one_of,
    refusing_derivatives,
    require_memory,
    with_values,
)
from .._jax.matrices import Matrix, to_dense, to_device, to_numpy, to_scipy
from .._structure.slow_group import rigid_count
from .._systems.modal_damping import ModalDamping, with_dampers
from .._systems.second_order import SecondOrderSystem, replace
from .coordinates import Square
from .spectrum import PAIR_ERRORS, WholeSpectrum, whole_spectrum

_WORKING_MATRICES = 16  # n by n and in float64, roughly, for the whole spectrum
_HEADROOM = 4  # below the largest number, so that sums of eigenvalues stay finite

_fixed_modes = refusing_derivatives(
    "With ModalDamping, M and K have first derivatives only. Take differences of the gradient, or "
    "give D as a matrix."
)


def with_damping_matrix(system: SecondOrderSystem) -> SecondOrderSystem:
    """The system with the dense D that its `ModalDamping` stands for; any other as it is."""
    if not isinstance(system.D, ModalDamping):
        return system
    return replace(system, D=_damping_matrix(system, system.D))


def _damping_matrix(system: SecondOrderSystem, D: ModalDamping) -> Matrix:
    """It is known if what makes it is."""
    M, K, digits = system.M, system.K, system.digits
    n, dtype = M.shape[0], np.dtype(M.dtype)
    require_memory(
        _WORKING_MATRICES * 8 * n * n,
        f"The dense matrix of ModalDamping, for {n} degrees of freedom,",
        "Reduce the sparse model in a band first: jm.reduce(system, method, band_hz=(0, high)).",
    )
    ratios, rigid = with_dampers(D, None), rigid_count(system)
    if is_traced((M, K, ratios)):
        like = WholeSpectrum.blank(n, dtype), np.zeros((), np.int32)

        def find(M: Matrix, K: Matrix) -> tuple[WholeSpectrum, int]:
            spectrum, fault = whole_spectrum(to_scipy(M), to_scipy(K), rigid, digits)
            most = np.finfo(dtype).max / _HEADROOM  # a penalty's may not fit in float32
            return spectrum._replace(eigenvalues=spectrum.eigenvalues.clip(-most, most)), fault

        spectrum, fault = with_values(find, like, M, K)
        matrix = raise_one_of(ratio_matrix(M, K, ratios, spectrum), fault, PAIR_ERRORS)
    else:
        spectrum, fault = whole_spectrum(to_scipy(M), to_scipy(K), rigid, digits)
        matrix = raise_one_of(_assembled(ratios, spectrum), fault, PAIR_ERRORS).astype(dtype)
    if is_traced((matrix, D.dampers)):
        return jnp.asarray(matrix) if D.dampers is None else matrix + to_dense(D.dampers)
    return to_device(np.asarray(matrix) + (0 if D.dampers is None else to_numpy(D.dampers)))


@compiled()
def ratio_matrix(M: Matrix, K: Matrix, ratios: ModalDamping, spectrum: WholeSpectrum) -> Square:
    """M Φ diag(2 ζ ω) Φᵀ M, given the spectrum of these M and K."""
    return _differentiable(to_dense(M), to_dense(K), ratios, spectrum)


def _frequencies(spectrum: WholeSpectrum) -> Float[Array, " n"]:
    """Zero for a mode that gets no damping. This serves NumPy and JAX, as `_assembled` does."""
    return (spectrum.eigenvalues * spectrum.elastic) ** 0.5  # pyright: ignore[reportReturnType]


def _assembled(ratios: ModalDamping, spectrum: WholeSpectrum) -> Square:
    matrix = spectrum.momenta * ratios.rates(_frequencies(spectrum)) @ spectrum.momenta.T
    return (matrix + matrix.T) / 2  # pyright: ignore[reportReturnType]


@jax.custom_jvp
def _differentiable(M: Square, K: Square, ratios: ModalDamping, spectrum: WholeSpectrum) -> Square:
    return _assembled(ratios, spectrum)


def _derivative(primals: PyTree, tangents: PyTree) -> tuple[Square, Square]:
    (M, K, ratios, spectrum), (dM, dK, moving, _) = primals, tangents
    spectrum = spectrum._replace(eigenvalues=spectrum.eigenvalues + 0 * _fixed_modes(M[0] + K[0]))
    moving = jax.tree.map(lambda x, dx: 0 * x if _is_zero(dx) else dx, ratios, moving)
    matrix, change = jax.jvp(lambda ratios: _assembled(ratios, spectrum), (ratios,), (moving,))
    shapes, momenta = spectrum.shapes, spectrum.momenta
    rates, by_K, by_M = _divided_differences(ratios, spectrum)
    if not _is_zero(dK):
        change += momenta @ (by_K * (shapes.T @ dK @ shapes)) @ momenta.T
    if not _is_zero(dM):
        turned = (dM + dM.T) / 2 @ shapes
        change += (2 * turned * rates - momenta @ (by_M * (shapes.T @ turned))) @ momenta.T
    return matrix, (change + change.T) / 2


_differentiable.defjvp(_derivative, symbolic_zeros=True)


def _is_zero(tangent: object) -> bool:
    return isinstance(tangent, SymbolicZero)


def _divided_differences(
    ratios: ModalDamping, spectrum: WholeSpectrum
) -> tuple[Array, Square, Square]:
    """g at each mode; and for each pair, the divided differences of g and of ω² g by ω²."""
    omega, eigenvalues = _frequencies(spectrum), jnp.asarray(spectrum.eigenvalues)
    zeta, rates, elastic = ratios.ratios(omega), ratios.rates(omega), spectrum.elastic

    def quotient(above: Array, below: Array) -> Array:
        return jnp.where(below == 0, 0, above / jnp.where(below == 0, 1, below))

    # Between elastic modes this form does not cancel, however near their frequencies are.
    sums, gaps = omega[:, None] + omega, omega[:, None] - omega
    slopes = jax.jvp(ratios.ratios, (omega,), (jnp.ones_like(omega),))[1]
    near = abs(gaps) <= epsilon(omega) ** 0.5 * sums
    rise = jnp.where(near, (slopes[:, None] + slopes) / 2, quotient(zeta[:, None] - zeta, gaps))
    plain = quotient(rates[:, None] - rates, eigenvalues[:, None] - eigenvalues)
    by_K = jnp.where(elastic[:, None] & elastic, quotient(zeta[:, None] + zeta, sums) + rise, plain)
    slower = abs(eigenvalues[:, None]) <= abs(eigenvalues)
    by_M = jnp.where(
        slower, eigenvalues[:, None] * by_K + rates, eigenvalues * by_K + rates[:, None]
    )
    # A change of the multipliers' rows lets each mode into the motions that they forbade.
    crossing = spectrum.forbidden[:, None] ^ spectrum.forbidden
    by_K = jnp.where(crossing, -(rates[:, None] + rates), by_K)
    return rates, by_K, jnp.where(crossing, (eigenvalues[:, None] + eigenvalues) * by_K, by_M)
