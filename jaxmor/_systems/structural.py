"""Structural damping, as the viscous damping that equals it at one frequency."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental import sparse as jsparse
from jax.experimental.sparse import BCOO
from jaxtyping import ArrayLike

from .._errors import ArgumentError, ModelError
from .._jax import concrete, is_traced, raise_if, real_array, warn
from .._jax.matrices import MatrixLike, as_array, plain_bcoo, to_device, to_scipy


def equivalent_viscous(
    K: MatrixLike, frequency_hz: ArrayLike, loss_factor: ArrayLike | None = None
) -> MatrixLike:
    """The viscous D = (Im K + loss_factor · Re K) / (2π frequency_hz), to use beside Re K.

    Structural damping takes the same energy from a cycle at any frequency, and has no causal
    response. This D equals it at `frequency_hz`, and is too weak below and too strong above in
    proportion. So choose the resonance that matters most.

    Args:
        K: The stiffness matrix, real or complex, dense or sparse. It may be traced.
        frequency_hz: The frequency at which the two agree.
        loss_factor: η in K (1 + iη): twice the damping ratio at a resonance. None is zero.

    Returns:
        A real matrix of K's kind: NumPy, SciPy sparse, JAX or BCOO. It is of JAX's kinds if any
            argument is traced.

    Raises:
        ArgumentError: If the frequency is not one positive number, the loss factor is not one
            number from zero up, or K is real and there is no loss factor.
        ModelError: If K holds no numbers.

    Warns:
        JaxmorWarning: Im K has a negative diagonal, which feeds energy in.
    """
    K = as_array("K", K)
    if not jnp.issubdtype(K.dtype, jnp.number):
        raise ModelError(f"K holds {K.dtype} entries. Pass a matrix of numbers.")
    is_complex = jnp.issubdtype(K.dtype, jnp.complexfloating)
    if loss_factor is None and not is_complex:
        raise ArgumentError(
            "K is real, so it holds no structural damping. Give loss_factor (--loss-factor)."
        )
    dtype = np.finfo(K.dtype).dtype if K.dtype.kind in "fc" else np.dtype(float)
    hertz = _number("The frequency", frequency_hz, dtype, positive=True)
    eta = _number("The loss factor", 0 if loss_factor is None else loss_factor, dtype, False)

    def viscous(values: MatrixLike) -> MatrixLike:
        return ((values.imag + eta * values.real) / (2 * np.pi * hertz)).astype(dtype)

    if isinstance(K, jsparse.JAXSparse):
        K = plain_bcoo(K)
        D = BCOO((viscous(K.data), K.indices), shape=K.shape)
    elif sp.issparse(K):
        entries = sp.coo_array(K)
        values, places = viscous(entries.data), entries.coords
        if is_traced(values):
            D = BCOO((values, to_device(np.stack(places, axis=1).astype(np.int32))), shape=K.shape)
        else:
            D = sp.csr_array((values, places), shape=K.shape)
    else:
        D = viscous(K)
    if is_complex and D.ndim == 2 and (known := concrete(D)) is not None:
        if (to_scipy(known).diagonal() < 0).any():
            warn(
                "Im K has negative entries on its diagonal, which feed energy in. If your program "
                "writes harmonic motion as exp(-iωt), use the complex conjugate of K."
            )
    return D


def _number(name: str, value: ArrayLike, dtype: np.dtype, positive: bool) -> ArrayLike:
    number = real_array(name, value, dtype)
    error = ArgumentError(f"{name} must be one number {'above' if positive else 'from'} zero.")
    if number.ndim:
        raise error
    return raise_if(number, number <= 0 if positive else number < 0, error)
