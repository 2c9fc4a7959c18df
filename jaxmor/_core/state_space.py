"""A system in the coordinates of its standard form, and as a first-order system."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._dynamics.standard_form import StandardForm, interleave, state_matrix
from .._jax.matrices import to_dense
from .._systems.channels import Channels
from .._systems.defects import Defect, first_defect
from .._systems.second_order import SecondOrderSystem, drives, output_matrices, replace

POSITIONS, VELOCITIES = 0, 1  # a half's offset in the interleaved state
DRIVEN_HALVES = Channels(VELOCITIES, POSITIONS, VELOCITIES)


class StateSpace(NamedTuple):
    """z' = A z and y = C z, with the states from which each channel's impulse response starts."""

    A: Float[Array, "N N"]
    C: Float[Array, "outputs N"]
    starts: Channels[Array | None]


def standardised(
    system: SecondOrderSystem, form: StandardForm
) -> tuple[SecondOrderSystem, Int[Array, ""]]:
    """The system as q'' + D q' + K q = B u, and the defect of the two together."""
    M = to_dense(system.M)
    M, found, thin = jnp.where(jnp.isfinite(M), M, 0), {}, {}
    for name in ("B", "C", "Cv", "X0", "V0"):
        if (matrix := getattr(system, name)) is None:
            continue
        found[Defect[f"NONFINITE_{name}"]] = ~jnp.isfinite(matrix).all()
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
        if name in ("X0", "V0"):
            # Refined once: rounding that leaks into a very stiff mode would carry much energy.
            rough = form.L @ (M @ matrix)
            thin[name] = rough + form.L @ (M @ (matrix - form.T @ rough))
        else:
            thin[name] = form.L @ matrix if name == "B" else matrix @ form.T
    standard = replace(system, M=jnp.eye(len(M), dtype=M.dtype), D=form.D, K=form.K, **thin)
    return standard, first_defect(found, form.defect)


def state_space(standard: SecondOrderSystem, frequencies: Float[Array, " n"]) -> StateSpace:
    """For a system with M = I. The state is that of `state_matrix`."""

    def start(drive: Array | None, half: int) -> Array | None:
        if drive is None:
            return None
        if half == POSITIONS:
            return interleave(frequencies[:, None] * drive, jnp.zeros_like(drive))
        return interleave(jnp.zeros_like(drive), drive)

    C, Cv = output_matrices(standard)
    A = state_matrix(to_dense(standard.D), to_dense(standard.K), frequencies)
    starts = Channels(*map(start, drives(standard), DRIVEN_HALVES))
    return StateSpace(A, interleave((C / frequencies).T, Cv.T).T, starts)
