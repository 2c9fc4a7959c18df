"""Why a compression did not converge, in words."""

import numpy as np

from ..._systems.channels import Channels
from .iteration import LastRound


def shortfall(last: LastRound, tol: float) -> str:
    """Names the test that failed, of those that `iterate` makes."""
    size, change = last.surrogate.size, last.change
    if last.stored_share:
        return (
            "The Krylov compression did not converge: in float32, the rounding of K's entries may "
            f"change the first mode's stiffness by {last.stored_share:.0%}. Assemble the model in "
            'float64, after jax.config.update("jax_enable_x64", True).'
        )
    opening = f"The Krylov compression did not converge: with {size} basis vectors"
    if np.isinf(last.errors).any():
        return (
            f"{opening} the compressed system is unstable. Either the model is, or it needs a "
            "larger Krylov max_size."
        )
    if last.unvisited:
        return (
            f"{opening} the response has stopped changing, but no shift has checked its band near "
            f"{abs(last.unvisited[0]):.1e} rad/s. Raise Krylov's max_size."
        )
    totals = ", ".join(
        f"{name} {error / norm:.1e}"
        for name, error, norm in zip(Channels._fields, last.errors, change.norms, strict=True)
        if norm > 0
    )
    if last.swamped:
        return (
            f"{opening} rounding leaves relative H2 errors of up to {totals}, because B, C or Cv "
            "acts on supports that a penalty on K's diagonal holds. Use a smaller penalty, in K "
            "and in B or C alike, or eliminate the supported degrees of freedom."
        )
    output, column = change.worst
    ports = last.surrogate.ports
    drives = [
        f"{name}[:, {i}]" for name in ("B", "X0", "V0") for i in range(len(getattr(ports, name)))
    ]
    return (
        f"{opening} the estimated relative H2 error from {drives[column]} to output {output} is "
        f"{_rounded_up(last.excess * tol):.1e}, and tol is {tol:g}. Each output and each "
        f"column is held to its own norm; over whole channels the errors are {totals}. "
        "Raise Krylov's max_size or its tol."
    )


def _rounded_up(value: float) -> float:
    """To two digits, so that a near miss does not print as the tolerance itself."""
    unit = 10 ** (np.floor(np.log10(value)) - 1)
    return np.ceil(value / unit) * unit
