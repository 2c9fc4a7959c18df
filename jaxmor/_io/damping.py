"""Viscous damping for exports that have none: Rayleigh's, or the equal of structural damping."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._errors import ArgumentError
from .._jax import warn
from .._jax.matrices import MatrixLike, common_dtype, is_sparse, to_scipy
from .._systems.structural import equivalent_viscous
from .sources import Matrices, Say


class AddedDamping(NamedTuple):
    """What the options add to a file's damping."""

    rayleigh: tuple[float, float] | None
    viscous_at_hz: float | None
    loss_factor: float | None

    @classmethod
    def of(
        cls, rayleigh: object, ratios: object, hertz: float | None, loss_factor: float | None
    ) -> "AddedDamping":
        if hertz is None and loss_factor is not None:
            raise ArgumentError(
                "A loss factor has no causal response. Give viscous_at_hz (--viscous-at-hz) too: "
                "the frequency at which a viscous D is to equal it."
            )
        return cls(rayleigh_coefficients(rayleigh, ratios), hertz, loss_factor)

    @property
    def given(self) -> bool:
        return self.rayleigh is not None or self.viscous_at_hz is not None

    def added_to(self, matrices: Matrices, say: Say) -> Matrices:
        found, K = dict(matrices), matrices["K"]
        if self.viscous_at_hz is not None:
            D = equivalent_viscous(K, self.viscous_at_hz, self.loss_factor)
            verb = "gains" if "D" in found else "is"
            say(f"D {verb} what equals the structural damping at {self.viscous_at_hz:g} Hz")
            # A program that writes a complex K often stores its real matrices so too.
            found = {
                k: A.real if k == "K" or not abs(A.imag).sum() else A for k, A in found.items()
            }
            found["D"] = _weighted_sum([(1, D), *([(1, found["D"])] if "D" in found else [])])
        elif K.dtype.kind == "c":
            common_dtype({"K": K})  # its refusal, before one for the lack of damping
        if self.rayleigh is not None:
            a, b = self.rayleigh
            say(f"{'D gains' if 'D' in found else 'D is'} {a:.6g} M + {b:.6g} K")
            weights = (a, "M"), (b, "K"), (1, "D")
            found["D"] = _weighted_sum([(w, found[name]) for w, name in weights if name in found])
        return found


def rayleigh_coefficients(rayleigh: object, ratios: object) -> tuple[float, float] | None:
    """(a, b), given as such or by the damping ratios at two frequencies in hertz."""
    if rayleigh is None and ratios is None:
        return None
    if ratios is None:
        a, b = _numbers(rayleigh, (2,), "rayleigh must be two numbers (a, b), for D = a M + b K")
    elif rayleigh is None:
        rule = (
            "damping_ratios must be {frequency: ratio} at two different frequencies in hertz, "
            "such as {10: 0.02, 200: 0.02} for 2%"
        )
        pairs = list(ratios.items()) if isinstance(ratios, Mapping) else ratios
        hertz, zeta = _numbers(pairs, (2, 2), rule).T
        if hertz[0] == hertz[1] or hertz.min() <= 0 or zeta.min() < 0:
            raise ArgumentError(f"{rule}; got {ratios!r}.")
        omega = 2 * np.pi * hertz
        # 2 ζ ω = a + b ω² at both frequencies.
        terms = np.array([zeta * omega, zeta / omega]) * 2 / np.diff(omega**2)
        differences = np.array([terms[1, 0] - terms[1, 1], terms[0, 1] - terms[0, 0]])
        differences[np.abs(differences) < 1e-14 * np.abs(terms[::-1, 0])] = 0
        a, b = differences * [np.prod(omega**2), 1]
    else:
        raise ArgumentError("Give rayleigh or damping_ratios, not both.")
    if min(a, b) < 0:
        warn(
            f"D = {a:.4g} M + {b:.4g} K has a negative coefficient, so modes of "
            f"{'low' if a < 0 else 'high'} frequency may grow. Check the damping that you gave."
        )
    return float(a), float(b)


def _weighted_sum(terms: list[tuple[float, MatrixLike]]) -> MatrixLike:
    """In the precision of the floating-point terms; sparse if any is."""
    floats = [matrix.dtype for _, matrix in terms if matrix.dtype.kind in "fc"]
    dtype = np.result_type(*floats or [float])
    convert = to_scipy if any(is_sparse(matrix) for _, matrix in terms) else np.asarray
    return sum(factor * convert(matrix).astype(dtype) for factor, matrix in terms)


def _numbers(value: object, shape: tuple[int, ...], rule: str) -> np.ndarray:
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.shape != shape or not np.isfinite(numbers).all():
        raise ArgumentError(f"{rule}; got {value!r}.")
    return numbers
