"""The transfer functions of the three channels."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from .._equations.pencil import dense_solve, multiply
from .._errors import ArgumentError
from .._jax import compiled, is_traced, raise_if
from .._sparse.host_pencil import HostPencil
from .channels import Channels
from .constraints.multipliers import without_multipliers
from .second_order import (
    SecondOrderSystem,
    drives,
    has_sparse,
    output_count,
    output_matrices,
    replace,
)
from .split import System, parts

_CHUNK_ENTRIES = 2**20  # of the dense matrices that are factorised together


def transfer_function(
    system: System, s: ArrayLike, channel: str = "input"
) -> Complex[Array, "*s outputs columns"]:
    """The Laplace transform of the output per unit of u, z0 or w0, at the complex numbers `s`.

    With P = s²M + sD + K, the channels are

        "input":     (C + s Cv) P⁻¹ B
        "position":  C P⁻¹ (sM + D) X0 - Cv P⁻¹ K X0
        "velocity":  (C + s Cv) P⁻¹ M V0

    Args:
        system: A full, reduced or split model. A sparse one stays sparse.
        s: Points of any shape. For a frequency response pass `1j * w`, with w in radians per unit
            of time.
        channel: "input", "position" or "velocity".

    Returns:
        An array of shape `s.shape + (outputs, columns)`, for the columns of B, X0 or V0. An empty
            channel has none. At a pole the result is huge or not finite.

    Raises:
        ArgumentError: If `system` is no system, the channel is unknown, or `s` is not finite.
        ModelError: If an input lies on an empty row, or X0 or V0 breaks a multiplier's constraint.
    """
    if channel not in Channels._fields:
        raise ArgumentError(f"channel must be one of {Channels._fields}, got {channel!r}.")
    part = getattr(parts(system), channel)
    library = jnp if is_traced(s) else np
    given = library.asarray(s)
    if not jnp.issubdtype(given.dtype, jnp.number):
        raise ArgumentError(f"s must be a number or an array of numbers, got {given.dtype}.")
    points = jnp.asarray(given, np.result_type(part.M.dtype, np.complex64))
    error = ArgumentError("s has NaN or infinite entries. Pass finite complex numbers.")
    points = raise_if(points, ~library.isfinite(points if is_traced(s) else given), error)
    drive = getattr(drives(part), channel)
    shape = (*points.shape, output_count(part), 0 if drive is None else drive.shape[1])
    if part.order == 0 or 0 in shape:
        return jnp.zeros(shape, points.dtype)
    part = without_multipliers(replace(part))
    return _evaluate(part, points.ravel(), channel).reshape(shape)


@compiled("channel")
def _evaluate(
    system: SecondOrderSystem, points: Complex[Array, " points"], channel: str
) -> Complex[Array, "points outputs columns"]:
    M, D, K = matrices = system.M, system.D, system.K
    drive = getattr(drives(system), channel)
    C, Cv = output_matrices(system)
    pencil = HostPencil(matrices) if has_sparse(system) else None

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def at(s: Complex[Array, ""]) -> Complex[Array, "outputs columns"]:
        def solve(rhs: Array) -> Array:
            weights, rhs = jnp.stack([s * s, s, jnp.ones_like(s)]), rhs.astype(s.dtype)
            if pencil is None:
                return dense_solve(matrices, weights, rhs)  # pyright: ignore[reportArgumentType]
            return pencil.solve(weights[None], rhs[None], refine=True)[0]

        if channel != "position":
            return (C + s * Cv) @ solve(drive if channel == "input" else multiply(M, drive))
        released = s * multiply(M, drive) + multiply(D, drive)
        if system.Cv is None:
            return C @ solve(released)
        # The velocity is sX - X0, which cancels for large s. It equals -P⁻¹ K X0.
        x, v = jnp.split(solve(jnp.hstack([released, -multiply(K, drive)])), 2, axis=1)
        return C @ x + Cv @ v

    if pencil is not None:
        return pencil.release(jax.lax.map(at, points))
    # Equal chunks, padded with the last point, compile once.
    chunks = -(-len(points) // max(1, _CHUNK_ENTRIES // system.order**2))
    padded = jnp.pad(points, (0, -len(points) % chunks), mode="edge").reshape(chunks, -1)
    values = jax.lax.map(jax.vmap(at), padded)
    return values.reshape(-1, *values.shape[2:])[: len(points)]
