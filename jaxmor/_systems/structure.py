"""What `analyse` returns."""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from .constraints import Constraints, digest_of, listed_rows, unit_rows
from .labels import Labels


class SlowGroup(NamedTuple):
    """The modes far below the rest, which a reduction keeps exactly. The rigid ones come first."""

    size: int = 0
    rigid: int = 0  # so many lose their stiffness, which is rounding
    explained: int = 0  # of those; the others are known as rounding only by a negative eigenvalue
    extreme: bool = (
        False  # whether they lie so far below that the rest cannot be solved beside them
    )
    frequencies_hz: tuple[float, ...] = ()  # as K gives them, and a few more; negative if ω² is

    @classmethod
    def of_rigid(cls, count: int) -> "SlowGroup":
        return cls(count, count, count)

    def in_hertz(self, chosen: slice = slice(None)) -> str:
        return ", ".join(f"{hertz:.3g}" for hertz in self.frequencies_hz[chosen]) + " Hz"


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """What is true of a model whatever its values do next: the result of `analyse`.

    It prints what was found. As `SecondOrderSystem(..., structure=)` it is static data, which holds
    for those matrices under `jit`, `vmap` and `grad` too.

    Attributes:
        order: The number of degrees of freedom, n.
        symmetric: Those of "M", "D" and "K" that are symmetric, without supports and multipliers.
        damping: "none", "Rayleigh", "ratio", "ratio and dampers" or "general".
        digits: The significant digits of M and K; None if their entries are exact.
    """

    order: int
    symmetric: tuple[str, ...]
    damping: str
    digits: int | None
    # Of the model in q, but for the constraints, the ties and the labels.
    _slow: SlowGroup
    _singular_mass: sp.csr_array | None  # M, if it is singular
    _classical: bool  # whether the undamped modes diagonalise D, so that `Modal` applies
    _weights: Float[np.ndarray, " masters"] | None  # of the equations, unless all are 1
    _constraints: Constraints | None = None
    _ties: Constraints | None = None  # those that `constrain` added
    _labels: Labels = Labels()
    _shapes: Float[np.ndarray, "masters slow"] | None = None

    @property
    def rigid_modes(self) -> int:
        """How many rigid-body modes there are."""
        return self._slow.rigid

    @property
    def slow_modes(self) -> int:
        """How many other modes lie far below the rest, and keep their stiffness."""
        return self._slow.size - self._slow.rigid

    @property
    def massless(self) -> bool:
        """Whether M is singular, without supports and multipliers."""
        return self._singular_mass is not None

    @property
    def T(self) -> sp.csr_array:
        """The map x = T q from the independent degrees of freedom, as a SciPy array."""
        return (
            unit_rows(np.arange(self.order), self.order)
            if self._constraints is None
            else self._constraints.T
        )

    @property
    def scales(self) -> Float[np.ndarray, " n"]:
        """A factor for each equation, which makes the matrices as symmetric as it can.

        All are 1 unless the equations have other units or signs than their degrees of freedom.
        """
        scales = np.ones(self.order)
        if self._weights is not None:
            scales[slice(None) if self._constraints is None else self._constraints.masters] = (
                self._weights
            )
        return scales

    @property
    def slow_shapes(self) -> Float[np.ndarray, "n slow"]:
        """A basis of the rigid-body modes and then of the slow ones, of unit mass if symmetric."""
        return np.zeros((self.order, 0)) if self._shapes is None else self.T @ self._shapes

    def _independent(self) -> "Structure":
        """That of the model in q."""
        order = self.order if self._constraints is None else len(self._constraints.masters)
        return dataclasses.replace(
            self, order=order, _constraints=None, _ties=None, _labels=Labels()
        )

    @cached_property
    def _key(self) -> tuple[object, ...]:
        """All that later stages read. Designs that share it share their compiled code."""
        mass = None if self._singular_mass is None else digest_of(self._singular_mass)
        return (
            self.order,
            self.digits,
            self.symmetric,
            self.damping,
            self._classical,
            self._slow[:4],
            mass,
            None if self._weights is None else self._weights.tobytes(),
            self._constraints,
            self._labels,
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        removed = {} if self._constraints is None else self._constraints.removed
        slow, lines = self._slow, [f"Structure of {self.order} degrees of freedom"]
        facts = {kind: f"{len(x)}: rows {listed_rows(x)}" for kind, x in removed.items() if len(x)}
        if removed:
            facts["independent"] = str(self._independent().order)
        facts["symmetric"] = ", ".join(self.symmetric) or "none"
        if self._weights is not None:
            facts["equations' scales"] = (
                f"from {self._weights.min():.3g} to {self._weights.max():.3g}"
            )
        facts["damping"] = self.damping
        facts["digits"] = str(self.digits or "exact")
        facts["massless motions"] = self._massless_in_words()
        facts["rigid-body modes"] = str(slow.rigid)
        if slow.rigid and slow.frequencies_hz:
            facts["rigid-body modes"] += (
                f", as rounding explains {slow.in_hertz(slice(slow.rigid))}"
            )
        if self.slow_modes:
            hertz = slow.in_hertz(slice(slow.rigid, slow.size)) if slow.frequencies_hz else "K's"
            facts["slow modes"] = f"{self.slow_modes}, kept with their stiffness: {hertz}"
        for ports in ("inputs", "outputs"):
            if names := getattr(self._labels, ports):
                facts[ports] = listed_rows(np.array(names))
        width = max(map(len, facts)) + 2
        return "\n".join(lines + [f"  {name:<{width}}{fact}" for name, fact in facts.items()])

    def _massless_in_words(self) -> str:
        if self._singular_mass is None:
            return "none"
        rows = int(np.sum(abs(self._singular_mass).sum(axis=1) == 0))
        return f"M is singular, with {rows} zero row{'s' * (rows != 1)}"
