"""The transfer functions of the three channels."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from .._equations.pencil import combine, dense_solve, linear_solve, multiply
from .._errors import ArgumentError
from .._jax import compiled, is_traced, raise_if, raise_one_of, real_array
from .._jax.matrices import Matrix, to_dense, to_device
from .._sparse.host_pencil import HostPencil
from .._structure.eliminate import eliminated
from .._structure.slow_group import rigid_count
from .._systems.channels import DRIVE_NAMES, Channels
from .._systems.second_order import (
    SecondOrderSystem,
    bare,
    drives,
    has_sparse,
    output_count,
    replace,
)
from .._systems.split import System, parts
from .._systems.validation import require_output
from .response_terms import response_terms
from .ritz.stand_in import all_dense, takes_ritz_modes
from .ritz.transfer import TRANSFER_ERRORS, known_response, stand_in_at

_CHUNK_ENTRIES = 2**20  # of the dense matrices that are factorised together
_RTOL, _SINGLE_RTOL = 1e-8, 1e-4  # about half the digits of float64, and of float32
_LEAST_RTOL, _MOST_RTOL = 1e-12, 0.1  # below lies rounding, and above not one digit is right


def transfer_function(
    system: System, s: ArrayLike, channel: str = "input", *, rtol: float | None = None
) -> Complex[Array, "*s outputs columns"]:
    """The Laplace transform of the output per unit of u, z0 or w0, at the complex numbers `s`.

    With P = s²M + sD + K, the channels are

        "input":     (C + s Cv + s² Ca) P⁻¹ B
        "position":  C P⁻¹ (sM + D) X0 - (Cv + s Ca) P⁻¹ K X0
        "velocity":  (C + s Cv) P⁻¹ M V0 - Ca P⁻¹ (sD + K) V0

    A sparse model of over 256 degrees of freedom with `ModalDamping` takes one factorisation for
    all of `s`, and as many Ritz modes as make the result settle. So pass all points in one call.

    Args:
        system: A full, reduced or split model. A sparse one stays sparse.
        s: Points of any shape. For a frequency response pass `1j * w`, with w in radians per unit
            of time.
        channel: "input", "position" or "velocity".
        rtol: For such a model, the error allowed in each entry, relative to its size. None is 1e-8,
            or 1e-4 in float32. Every other model is solved directly.

    Returns:
        An array of shape `s.shape + (outputs, columns)`, for the columns of B, X0 or V0. An empty
            channel has none. At a pole the result is huge or not finite.

    Raises:
        ArgumentError: If `system` is no system, the channel is unknown, `s` is not finite, or
            `rtol` is not a known number from 1e-12 to 0.1.
        ModelError: If an input lies on an empty row, or X0 or V0 breaks a multiplier's constraint;
            or M and K do not suit `ModalDamping`.
        SolverError: If the Ritz modes do not suffice for `rtol`.
    """
    if channel not in Channels._fields:
        raise ArgumentError(f"channel must be one of {Channels._fields}, got {channel!r}.")
    part = getattr(parts(system), channel)
    require_output(vars(part))
    library = jnp if is_traced(s) else np
    given = library.asarray(s)
    if not jnp.issubdtype(given.dtype, jnp.number):
        raise ArgumentError(f"s must be a number or an array of numbers, got {given.dtype}.")
    points = jnp.asarray(given, np.result_type(part.M.dtype, np.complex64))
    error = ArgumentError("s has NaN or infinite entries. Pass finite complex numbers.")
    points = raise_if(points, ~library.isfinite(points if is_traced(s) else given), error)
    tolerance = _checked_tolerance(rtol, part)
    drive = getattr(drives(part), channel)
    shape = (*points.shape, output_count(part), 0 if drive is None else drive.shape[1])
    if part.order == 0 or 0 in shape:
        return jnp.zeros(shape, points.dtype)
    part = eliminated(part, traced_penalties=False).system
    if not part.order:
        return jnp.zeros(shape, points.dtype)
    if not takes_ritz_modes(part):
        return _evaluate(bare(all_dense(part)), points.ravel(), channel).reshape(shape)
    part = replace(part, **{k: None for k in DRIVE_NAMES if k != getattr(DRIVE_NAMES, channel)})
    part = replace(part, rigid_modes=rigid_count(part))
    if not is_traced((part, s)):
        flat = to_device(np.asarray(given, points.dtype).ravel())
        return known_response(part, flat, channel, tolerance).reshape(shape)
    small, status = stand_in_at(part, points.ravel(), channel, tolerance)
    values = _evaluate(small, points.ravel(), channel, diagonal=part.D.dampers is None)
    return raise_one_of(values.reshape(shape), status, TRANSFER_ERRORS)


def _checked_tolerance(rtol: float | None, system: SecondOrderSystem) -> float:
    if rtol is None:
        return _RTOL if system.M.dtype == np.float64 else _SINGLE_RTOL
    value = None if is_traced(rtol) else real_array("rtol", rtol, np.dtype(float))
    if value is None or value.ndim or not _LEAST_RTOL <= value <= _MOST_RTOL:
        raise ArgumentError("rtol must be one number from 1e-12 to 0.1, known before tracing.")
    return float(value)


@compiled("channel", "diagonal")
def _evaluate(
    system: SecondOrderSystem,
    points: Complex[Array, " points"],
    channel: str,
    diagonal: bool = False,
) -> Complex[Array, "points outputs columns"]:
    """With `diagonal` the matrices' values are that, whatever their derivatives are."""
    matrices = system.M, system.D, system.K
    drive = getattr(drives(system), channel)
    outputs = system.C, system.Cv, system.Ca
    pencil = HostPencil(matrices) if has_sparse(system) else None

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def at(s: Complex[Array, ""]) -> Complex[Array, "outputs columns"]:
        def solve(rhs: Array) -> Array:
            weights, rhs = jnp.stack([s * s, s, jnp.ones_like(s)]), rhs.astype(s.dtype)
            if diagonal:
                return _diagonal_solve(matrices, weights, rhs)
            if pencil is None:
                return dense_solve(matrices, weights, rhs)  # pyright: ignore[reportArgumentType]
            return pencil.solve(weights[None], rhs[None], refine=True)[0]

        terms = response_terms(
            channel, s, outputs, drive, lambda name: multiply(getattr(system, name), drive)
        )
        rows, forces = zip(*terms, strict=True)
        moved = jnp.split(solve(jnp.hstack(forces)), len(terms), axis=1)
        return jnp.hstack(rows) @ jnp.vstack(moved)

    if pencil is not None:
        return pencil.release(jax.lax.map(at, points))
    # Equal chunks, padded with the last point, compile once.
    chunks = -(-len(points) // max(1, _CHUNK_ENTRIES // system.order**2))
    padded = jnp.pad(points, (0, -len(points) % chunks), mode="edge").reshape(chunks, -1)
    values = jax.lax.map(jax.vmap(at), padded)
    return values.reshape(-1, *values.shape[2:])[: len(points)]


def _diagonal_solve(
    matrices: Sequence[Matrix], weights: Complex[Array, " 3"], rhs: Complex[Array, "n columns"]
) -> Complex[Array, "n columns"]:
    diagonals = jnp.stack([jnp.diagonal(to_dense(A)) for A in matrices])
    total = jax.lax.stop_gradient(jnp.sum(weights[:, None] * diagonals, axis=0))[:, None]

    def divided(b: Array) -> Array:
        return b / total

    return linear_solve(partial(combine, matrices, weights), rhs, divided, divided, refine=False)
