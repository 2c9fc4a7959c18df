"""H∞ norms and errors, and the bounds that they give for persistent inputs."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Solver
from .._errors import ArgumentError
from .._jax import raise_if, real_array
from .._systems.band import BandLike, checked_band
from .._systems.channels import Channels
from .._systems.second_order import SecondOrderSystem, replace
from .._systems.split import System, as_single, parts
from .analysis import require_same_ports
from .bound import Size, bound, excitation
from .comparison import Comparison

_HIGHEST_POWER = 0.4  # of the largest number: a frequency up to it leaves room for its square


def hinf_norms(
    system: System,
    *,
    solver: Solver | None = None,
    throw: bool = True,
    keep_unstable: bool = False,
    band_hz: BandLike = None,
) -> Channels[Array]:
    """The H∞ norm of each channel: the peak over frequency of its largest singular value.

    The peak is found by level sets, on the host, and in a band by a search. It has first
    derivatives only. On the sparse route it is an estimate.

    Args:
        system: A full, reduced or split model.
        solver: For the checks of `h2_norms`, and any compression. None picks one.
        throw: Whether an invalid or unstable system raises. If not, its norms are infinite.
        keep_unstable: Whether to set undamped and unstable modes aside, as `reduce` does.
        band_hz: (low, high) in hertz, if only those frequencies count.

    Returns:
        The three norms, of the channels of `transfer_function`. An empty channel has 0.

    Raises:
        ModelError: If the system is invalid, or unstable (`UnstableError`).
        SolverError: If the solver does not apply, does not converge or fails its check.
        TooLargeError: If the work cannot fit in memory.
        ArgumentError: If `system` or `solver` is not one, or under a second derivative.
    """
    system = as_single(system)
    if system.order == 0:
        return Channels(*jnp.zeros(3, system.M.dtype))
    return _peaks(Comparison.of(system, None, solver, throw, keep_unstable, band_hz), throw)


def hinf_errors(
    system: System,
    model: System,
    *,
    solver: Solver | None = None,
    throw: bool = True,
    keep_unstable: bool = False,
    band_hz: BandLike = None,
) -> Channels[Array]:
    """The H∞ norm of the difference between the two, for each channel.

    Args:
        system: The full model.
        model: The smaller one, from anywhere. It is treated as dense.
        solver: For the system, as in `hinf_norms`. None picks one.
        throw: Whether an invalid or unstable system or model raises. If not, the errors that it
            spoils are infinite.
        keep_unstable: Whether to set undamped and unstable modes aside, as `reduce` does.
        band_hz: (low, high) in hertz, if only those frequencies count.

    Returns:
        The three errors; estimates on the sparse route. In a channel that the model lacks, that
            is the system's norm.

    Raises:
        ModelError: If either is invalid or unstable (`UnstableError`), or their outputs, columns
            or precisions differ.
        SolverError: If the solver does not apply, does not converge or fails its check.
        TooLargeError: If the work cannot fit in memory.
        ArgumentError: If `system`, `model` or `solver` is not one, or under a second derivative.
    """
    parts(model)  # refuses None, which a comparison takes for no model
    return _peaks(Comparison.of(system, model, solver, throw, keep_unstable, band_hz), throw)


def l2_bound(
    system: System,
    model: System,
    u_l2: Size,
    z0: Size = None,
    w0: Size = None,
    *,
    solver: Solver | None = None,
    throw: bool = True,
    keep_unstable: bool = False,
    band_hz: BandLike = None,
) -> Float[Array, ""]:
    """A bound on the L2 norm of y - ŷ, for any input of known L2 norm.

    It is the input's H∞ error times `u_l2`, plus the H2 errors of the other channels times |z0|
    and |w0|. If `u_l2` is taken up to a time T, the bound holds up to T. With a band it covers
    only the part of the error inside the band, over all time.

    Args:
        system: The full model.
        model: The smaller one, from anywhere.
        u_l2: The root of the integral of |u(t)|².
        z0: One coefficient for each column of X0. None is zero.
        w0: One coefficient for each column of V0. None is zero.
        solver: For the system, as in `hinf_norms`. None picks one.
        throw: Whether an invalid or unstable system or model raises. If not, the bound is infinite.
        keep_unstable: Whether to set undamped and unstable modes aside, as `reduce` does.
        band_hz: (low, high) in hertz, if only those frequencies count.

    Returns:
        The bound; an estimate on the sparse route.

    Raises:
        ModelError: If either is invalid or unstable (`UnstableError`), or their outputs, columns
            or precisions differ.
        SolverError: If the solver does not apply, does not converge or fails its check.
        TooLargeError: If the work cannot fit in memory.
        ArgumentError: If a size has the wrong shape or is not finite, or `u_l2` is negative; if
            `system`, `model` or `solver` is not one; or under a second derivative.
    """
    parts(model)
    sizes = excitation(system, u_l2, z0, w0, "u_l2")
    comparison = Comparison.of(system, model, solver, throw, keep_unstable, band_hz)
    errors = comparison.h2 if u_l2 is None else comparison.h2._replace(input=comparison.gain(0))
    return bound(comparison.checked(errors) if throw else errors, sizes)


def steady_error(
    system: System,
    model: System,
    amplitude: Size = 1.0,
    frequency_hz: Size = None,
    *,
    solver: Solver | None = None,
    throw: bool = True,
    keep_unstable: bool = False,
    band_hz: BandLike = None,
) -> Float[Array, ""]:
    """The most that |y - ŷ| can reach under a sine, once the transients have died.

    Args:
        system: The full model.
        model: The smaller one, from anywhere. Only the input channel of either counts.
        amplitude: One number for each input, for u = amplitude·sin(2πft). Or a single number: the
            Euclidean length of the inputs' amplitudes, whatever their shares and phases.
        frequency_hz: f, in cycles per unit of time; 0 stands for the step u = amplitude. None is
            the worst of all frequencies.
        solver: For the system, as in `hinf_norms`. None picks one.
        throw: Whether an invalid or unstable system or model raises. If not, the error is infinite.
        keep_unstable: Whether to set undamped and unstable modes aside, as `reduce` does.
        band_hz: (low, high) in hertz, if only those frequencies count.

    Returns:
        The error, as a Euclidean length over the outputs. It is reached if there is one output,
            or if the frequency and each input's amplitude are given; else it is at most √2 too
            large. With no frequency it is an estimate on the sparse route.

    Raises:
        ModelError: If either is invalid or unstable (`UnstableError`), or their outputs, columns
            or precisions differ.
        SolverError: If the solver does not apply, does not converge or fails its check.
        TooLargeError: If the work cannot fit in memory.
        ArgumentError: If the system has no input; if `amplitude` or `frequency_hz` has the wrong
            shape or is not finite, or the frequency is negative; if `system`, `model` or `solver`
            is not one; or under a second derivative.
    """
    system, model = (replace(parts(each).input, X0=None, V0=None) for each in (system, model))
    if system.B is None:
        raise ArgumentError("The system has no input for a sine to drive. Give it a B.")
    require_same_ports(system, model)
    dtype, inputs = np.dtype(system.M.dtype), system.B.shape[1]
    amplitudes = real_array("amplitude", amplitude, dtype)
    if amplitudes.shape not in ((), (inputs,)):
        raise ArgumentError(
            f"amplitude must be one number, or {inputs}: one for each input. Its shape is "
            f"{amplitudes.shape}."
        )
    frequency = None if frequency_hz is None else _angular(frequency_hz, dtype)
    if frequency is not None and (band := checked_band(band_hz)) is not None:
        outside = ArgumentError("frequency_hz lies outside band_hz. Widen the band.")
        edges = (2 * np.pi * np.array(band)).astype(dtype)
        frequency = raise_if(frequency, (frequency < edges[0]) | (frequency > edges[1]), outside)
    if amplitudes.size > 1:
        system, model = (_driven_along(each, amplitudes) for each in (system, model))
    comparison = Comparison.of(system, model, solver, throw, keep_unstable, band_hz)
    gain = comparison.gain(0, frequency)
    gain = comparison.checked(gain) if throw else gain
    size = 1.0 if amplitudes.size > 1 else abs(amplitudes).reshape(())
    return bound(Channels(gain, *2 * [jnp.zeros_like(gain)]), Channels(size, 0.0, 0.0))


def _peaks(comparison: Comparison, throw: bool) -> Channels[Array]:
    peaks = Channels(*map(comparison.gain, range(3)))
    return comparison.checked(peaks) if throw else peaks


def _angular(frequency_hz: Size, dtype: np.dtype) -> Float[Array, ""]:
    hertz = real_array("frequency_hz", frequency_hz, dtype)
    most = float(np.finfo(dtype).max) ** _HIGHEST_POWER
    error = ArgumentError(
        f"frequency_hz must be one number from 0 to {most:.0e}, or None for the worst frequency. "
        "For several, use jax.vmap."
    )
    if hertz.shape:
        raise error
    return jnp.asarray(2 * np.pi * raise_if(hertz, (hertz < 0) | (hertz > most), error), dtype)


def _driven_along(
    system: SecondOrderSystem, amplitudes: Float[Array, " inputs"]
) -> SecondOrderSystem:
    """The system with one input, which drives all of its own in these shares."""
    if system.B is None:
        return system
    # Known values stay known inside a traced function, for the sparse route and for `Modal`.
    with jax.ensure_compile_time_eval():
        finite = jnp.where(jnp.isfinite(system.B), system.B, 0)
        spoilt = jax.lax.stop_gradient(system.B - finite)  # keeps NaN out of the gradient
        return replace(system, B=jnp.sum(finite * amplitudes + spoilt, axis=1, keepdims=True))
