"""The public `modes`."""

import dataclasses

import jax
import numpy as np

from .._dynamics.eigenproblem import NotDefinite
from .._errors import ArgumentError, ModelError
from .._jax import concrete, require_count, with_values
from .._jax.matrices import to_device
from .._systems.band import BandLike, checked_band
from .._systems.labels import labelled, labels_of
from .._systems.second_order import SecondOrderSystem, output_count, replace
from .._systems.split import System, as_single
from .damped import damped_modes
from .derivative import with_frequency_derivative, without_derivative
from .result import Modes
from .undamped import structure_modes
from .wanted import Wanted

USUAL_COUNT = 10  # a short table, which passes a free body's six rigid-body modes


def modes(
    system: System, count: int | None = None, *, band_hz: BandLike = None, file_rows: bool = False
) -> Modes:
    """The lowest undamped modes: the solutions of K φ = ω² M φ. None is missed, even if repeated.

    The model may be undamped, free, or have a singular M, penalties, multipliers or empty rows. If
    M, D or K is not symmetric, as for a spinning rotor or the formula "state", each pair of poles s
    and each real one is a mode of frequency |s|/2π. That is dense work, not for `jit` or `vmap`.

    The frequencies have a first derivative. At a repeated one it holds for their sum, and for each
    if the change keeps them equal. The derivative of the shapes and shares is NaN.

    Args:
        system: A full, reduced or split model. A split one has the modes of `merged()`.
        count: How many, rigid-body modes included. None gives all in the band, or without a band
            up to 10. `jit` and `vmap` need it.
        band_hz: (low, high) in hertz: only modes in this band, and at most `count`. Not for `jit`
            or `vmap`.
        file_rows: Whether the shapes have a row for each of the file's that `load` read, with
            zeros where it removed a degree of freedom.

    Returns:
        The frequencies, shapes, damping ratios, and shares in the inputs and outputs.

    Raises:
        ArgumentError: If `system` is not one system, it has fewer than `count` modes, or the
            band is invalid.
        ModelError: If a matrix is not finite, `rigid_modes` is wrong, or the model needs its poles
            and is traced or has over 2000 degrees of freedom.
        SolverError: If the search cannot prove that it found every mode.
        TooLargeError: If so many modes cannot fit in memory.
    """
    band, count = checked_band(band_hz), None if count is None else require_count("count", count)
    wanted = Wanted(count, band, exact=count is not None and band_hz is None)
    if count is None and band_hz is None:
        wanted = Wanted(USUAL_COUNT, None)
    return wanted_modes(system, wanted, file_rows)


def wanted_modes(system: System, wanted: Wanted, file_rows: bool = False) -> Modes:
    labels, single = labels_of(system), as_single(system)
    found = _found(single, wanted)
    if found.output_shares is not None and not found.output_shares.shape[1]:
        found = dataclasses.replace(found, output_shares=None)
    if file_rows and labels.numbering is not None:
        found = dataclasses.replace(found, shapes=labels.numbering.expand(found.shapes, 0))
    return labelled(found, labels)


def _found(given: SecondOrderSystem, wanted: Wanted) -> Modes:
    system = replace(given, _labels=None)
    if (known := concrete(system)) is None:
        found = with_values(lambda values: _traced(values, wanted), _like(system, wanted), system)
    else:
        try:
            found = _of_structure(known, wanted)
        except NotDefinite:
            found = damped_modes(system, wanted)
            return dataclasses.replace(found, shapes=without_derivative(found.shapes, system))
        found = jax.tree.map(lambda x: to_device(x.astype(system.M.dtype)), found)
    hertz = with_frequency_derivative(found, system.M, system.K).frequencies_hz
    return dataclasses.replace(without_derivative(found, system), frequencies_hz=hertz)


def _of_structure(system: SecondOrderSystem, wanted: Wanted) -> Modes:
    if not all(np.isfinite(leaf).all() for leaf in map(np.asarray, jax.tree.leaves(system))):
        raise ModelError("The system has NaN or infinite entries. Check the code that made it.")
    return structure_modes(system, wanted)


def _traced(system: SecondOrderSystem, wanted: Wanted) -> Modes:
    try:
        return _of_structure(system, wanted)
    except NotDefinite:
        raise ModelError(
            "Under jit and vmap, modes needs symmetric M, D and K, and no negative mass. Call "
            "it outside, or use the system's poles()."
        ) from None


def _like(system: SecondOrderSystem, wanted: Wanted) -> Modes:
    if not wanted.exact or wanted.count is None:
        raise ArgumentError(
            "Under jit and vmap the number of modes must be known: give count, and no band_hz."
        )
    k, n = wanted.count, system.order
    if k > n:
        raise ArgumentError(
            f"The system has only {n} degrees of freedom, so not {k} modes. Ask for fewer."
        )

    def blank(*shape: int) -> jax.Array:
        return jax.ShapeDtypeStruct(shape, system.M.dtype)  # pyright: ignore[reportReturnType]

    inputs = None if system.B is None else blank(k, system.B.shape[1])
    return Modes(blank(k), blank(n, k), blank(k), inputs, blank(k, output_count(system)))
