"""Damping for exports that have none: a ratio, Rayleigh's, or the equal of structural damping."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import ArgumentError
from .._jax import warn
from .._jax.matrices import MatrixLike, common_dtype, is_sparse, to_scipy
from .._systems.modal_damping import ModalDamping, with_dampers
from .._systems.structural import equivalent_viscous
from .variables import Matrices, Say

_CANCELLED = 1e-14  # some 50 roundings: a Rayleigh coefficient that should be 0 is not negative


class AddedDamping(NamedTuple):
    """What the options add to a file's damping."""

    rayleigh: tuple[float, float] | None
    viscous_at_hz: float | None
    loss_factor: float | None
    modal: ModalDamping | None = None
    rotor_speed: float | None = None

    @classmethod
    def of(
        cls,
        rayleigh: object,
        ratios: object,
        hertz: float | None,
        loss_factor: float | None,
        ratio: Any = None,
        speed: object = None,
    ) -> "AddedDamping":
        if hertz is None and loss_factor is not None:
            raise ArgumentError(
                "A loss factor has no causal response. Give viscous_at_hz (--viscous-at-hz) too: "
                "the frequency at which a viscous D is to equal it."
            )
        modal = ratio if ratio is None or isinstance(ratio, ModalDamping) else ModalDamping(ratio)
        if modal is not None and ratios is not None:
            raise ArgumentError(
                "Give damping_ratio= (--damping-ratio), for every mode, or damping_ratios= "
                "(--damping-ratios), for Rayleigh damping; not both."
            )
        if speed is not None:
            speed = float(_numbers(speed, (), "rotor_speed must be one number, in rad/s"))
        return cls(rayleigh_coefficients(rayleigh, ratios), hertz, loss_factor, modal, speed)

    @property
    def given(self) -> bool:
        return any(option is not None for option in self)

    def added_to(self, matrices: Matrices, say: Say) -> Matrices:
        # Programs store real matrices in a complex type too.
        found = {
            k: A.real if A.dtype.kind == "c" and not abs(A.imag).sum() else A
            for k, A in matrices.items()
        }
        K = (found if self.viscous_at_hz is None else matrices)["K"]
        if self.viscous_at_hz is not None:
            D = equivalent_viscous(K, self.viscous_at_hz, self.loss_factor)
            verb = "gains" if "D" in found else "is"
            say(f"D {verb} what equals the structural damping at {self.viscous_at_hz:g} Hz")
            found["K"] = K.real
            found["D"] = _weighted_sum([(1, D), *([(1, found["D"])] if "D" in found else [])])
        elif K.dtype.kind == "c":
            common_dtype({"K": K})  # its refusal, before one for the lack of damping
        if self.rayleigh is not None:
            a, b = self.rayleigh
            say(f"{'D gains' if 'D' in found else 'D is'} {a:.6g} M + {b:.6g} K")
            weights = (a, "M"), (b, "K"), (1, "D")
            found["D"] = _weighted_sum([(w, found[name]) for w, name in weights if name in found])
        if self.rotor_speed is not None:
            say(f"{'D gains' if 'D' in found else 'D is'} {self.rotor_speed:.6g} G")
            weights = (self.rotor_speed, "G"), (1, "D")
            found["D"] = _weighted_sum([(w, found[name]) for w, name in weights if name in found])
            del found["G"]
        if self.modal is not None:
            found["D"] = _beside(self.modal, found.get("D"), say)
        return found


def _beside(modal: ModalDamping, D: MatrixLike | None, say: Say) -> ModalDamping:
    """The ratios, with D among their dampers."""
    say("every mode has the damping ratio given" + ", and D is added as dampers" * (D is not None))
    if D is None:
        return modal
    if modal.dampers is not None:
        if modal.dampers.shape != D.shape:
            raise ArgumentError(
                f"damping_ratio has dampers of shape {modal.dampers.shape}, but the model's "
                f"matrices have {D.shape}."
            )
        D = _weighted_sum([(1, D), (1, modal.dampers)])
    return with_dampers(modal, ModalDamping(0.0, D).dampers)


def rayleigh_coefficients(rayleigh: object, ratios: object) -> tuple[float, float] | None:
    """(a, b), given as such or by the damping ratios at two frequencies in hertz."""
    if rayleigh is None and ratios is None:
        return None
    if ratios is None:
        a, b = _numbers(rayleigh, (2,), "rayleigh must be two numbers (a, b), for D = a M + b K")
    elif rayleigh is None:
        rule = (
            "damping_ratios must be {frequency: ratio} at two different frequencies in hertz, "
            "such as {10: 0.02, 200: 0.02} for 2%. For one ratio on every mode, give "
            "damping_ratio= (--damping-ratio)"
        )
        pairs = list(ratios.items()) if isinstance(ratios, Mapping) else ratios
        hertz, zeta = _numbers(pairs, (2, 2), rule).T
        if hertz[0] == hertz[1] or hertz.min() <= 0 or zeta.min() < 0:
            raise ArgumentError(f"{rule}; got {ratios!r}.")
        omega = 2 * np.pi * hertz
        # 2 ζ ω = a + b ω² at both frequencies.
        terms = np.array([zeta * omega, zeta / omega]) * 2 / np.diff(omega**2)
        differences = np.array([terms[1, 0] - terms[1, 1], terms[0, 1] - terms[0, 0]])
        differences[np.abs(differences) < _CANCELLED * np.abs(terms[::-1, 0])] = 0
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
