"""The bound on the L2 norm of the output error."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._errors import ArgumentError
from .._jax import compiled, is_traced, raise_if, safe_sqrt
from .._jax.checks import collecting_failures, nan_if_any
from .._systems.channels import DRIVE_NAMES, Channels
from .._systems.split import System, parts

Kind = Literal["channels", "lumped"]
Size = Float[ArrayLike, "..."] | list[float] | tuple[float, ...] | None
Sizes = Channels[ArrayLike]  # u_norm, |z0| and |w0|

_INPUT_MEASURES = {"u_norm": "the largest |U(iω)|", "u_l2": "the root of the integral of |u|²"}


def excitation(
    system: System | None, u_norm: Size, z0: Size, w0: Size, measure: str = "u_norm"
) -> Sizes:
    """u_norm, |z0| and |w0|, checked against the system's channels. None is zero."""
    given = {measure: u_norm, "z0": z0, "w0": w0}
    if all(value is None for value in given.values()):
        raise ArgumentError(
            f"The bound needs to know what drives the system: give {measure}, z0 or w0."
        )
    sizes, pieces = [], 3 * [None] if system is None else parts(system)
    for (name, value), part, drive in zip(given.items(), pieces, DRIVE_NAMES, strict=True):
        numpy = jnp if is_traced(value) else np
        try:
            vector = numpy.asarray(0 if value is None else value) * 1.0
        except (TypeError, ValueError):
            raise ArgumentError(f"{name} must hold real numbers, got {value!r}.") from None
        matrix = getattr(part, drive, None)
        if name == measure:
            wanted = f"one number, finite and not negative: {_INPUT_MEASURES[measure]}"
            fits, invalid = vector.size == 1, (vector < 0).any()
        else:
            count = vector.size if matrix is None or value is None else matrix.shape[-1]
            wanted = f"{count} finite real numbers, one for each column of {drive}"
            fits, invalid = vector.size == count == max(vector.shape, default=1), False
        error = ArgumentError(f"{name} must be {wanted}. Its shape is {vector.shape}.")
        if part is not None and matrix is None and value is not None:
            invalid = invalid | vector.any()
            error = ArgumentError(
                f"{name} was given, but the system has no {drive} for it to act through. Leave "
                f"out {name}, or give the system its {drive} before it is reduced."
            )
        if not fits or numpy.iscomplexobj(vector):
            raise error
        with collecting_failures() as failed:  # raising would tie a traced program to the host
            vector = raise_if(vector, invalid | ~numpy.isfinite(vector).all(), error)
        vector = nan_if_any(vector, failed)
        if name == measure:
            sizes.append(vector.reshape(()))
        else:
            sizes.append(safe_sqrt(jnp.sum(vector**2)) if numpy is jnp else np.linalg.norm(vector))
    return Channels(*sizes)


@compiled("kind")
def bound(errors: Channels[Array], sizes: Sizes, kind: Kind = "channels") -> Array:
    """Infinite if any error is, with derivative zero there."""
    if kind not in ("channels", "lumped"):
        raise ArgumentError(f'kind must be "channels" or "lumped", got {kind!r}.')
    each = jnp.stack(errors, axis=-1)
    stable = jnp.isfinite(each).all(axis=-1)
    each, size = jnp.where(stable[..., None], each, 0), jnp.array(sizes).astype(each.dtype)
    total = each @ size if kind == "channels" else safe_sqrt(jnp.sum(each**2, -1)) * jnp.sum(size)
    return jnp.where(stable, total, jnp.inf)
