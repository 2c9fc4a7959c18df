"""The motions x = T q that supports, ties and multipliers leave."""

import dataclasses
import hashlib
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int

from .._errors import ModelError
from .._jax import concrete, raise_if
from .._jax.products import thin_product

Rows = Int[np.ndarray, " count"]

_SIX_DIGITS = 1e-5  # of a constraint's terms, by which an exported initial condition may miss it
_SOLVE_NOISE = {8: 1e-12, 4: 1e-6}  # what a solve leaves of its largest entry in a zero, by bytes


class Multipliers(NamedTuple):
    """The independent constraints that K holds, each of which determines one slave."""

    sums: sp.csr_array  # their rows are sums @ K: one row of K, or two for a double multiplier
    slaves: Rows


@dataclasses.dataclass(frozen=True, eq=False)
class Constraints:
    """q is x on the `masters`. It compares by content, so it can be a pytree's static data."""

    T: sp.csr_array
    masters: Rows
    G: sp.csr_array  # G x = 0 for ties and multipliers, which an initial condition must obey
    removed: Mapping[str, Rows]  # all other degrees of freedom, by their kind
    multipliers: Multipliers | None = None

    TIED = "tied by constraints"
    SLAVES = "determined by Lagrange multipliers"
    MULTIPLIERS = "Lagrange multipliers"
    EMPTY = "empty rows"
    ZEROED = "supports as zeroed rows"
    UNIT = "supports as unit diagonals"
    PENALISED = "supports as penalties"
    SUPPORTS = ZEROED, UNIT, PENALISED

    @classmethod
    def without(cls, n: int, removed: Mapping[str, Rows]) -> "Constraints":
        """Those that hold some degrees of freedom at zero."""
        masters = np.setdiff1d(np.arange(n), np.concatenate(list(removed.values())))
        return cls(sp.csr_array(unit_rows(masters, n).T), masters, sp.csr_array((0, n)), removed)

    @property
    def size(self) -> int:
        """The n of the whole model."""
        return len(self.T.indptr) - 1

    def rows(self, *kinds: str) -> Rows:
        return np.concatenate(
            [np.zeros(0, int), *(self.removed.get(kind, []) for kind in kinds)]
        ).astype(int)

    def then(self, later: "Constraints") -> "Constraints":
        """With further ones, which are given in q."""
        masters, picks = self.masters, unit_rows(self.masters, self.size)
        multipliers = self.multipliers
        if (own := later.multipliers) is not None:
            multipliers = Multipliers(sp.csr_array(own.sums @ picks), masters[own.slaves])
        return Constraints(
            sp.csr_array(self.T @ later.T),
            masters[later.masters],
            sp.csr_array(sp.vstack([self.G, later.G @ picks], format="csr")),
            {**self.removed, **{kind: masters[rows] for kind, rows in later.removed.items()}},
            multipliers,
        )

    def restricted(self, name: str, initial: Float[Array, "n k"]) -> Float[Array, "masters k"]:
        """X0 or V0 in q, checked against G."""
        restricted = thin_product(unit_rows(self.masters, self.size), initial)
        if not self.G.nnz:
            return restricted
        known = concrete(initial)
        values, library = (initial, jnp) if known is None else (np.asarray(known), np)
        pairs = (self.G, values), (abs(self.G), abs(values))
        gaps, terms = (library.asarray(thin_product(*pair)) for pair in pairs)
        noise = _SOLVE_NOISE[initial.dtype.itemsize] * abs(values).max(axis=0)
        error = ModelError(
            f"{name} breaks the constraints: G {name} must be zero. Move tied degrees of freedom "
            "together, and leave held ones at zero."
        )
        return raise_if(restricted, abs(gaps) > _SIX_DIGITS * terms + noise, error)

    def admissible(self, name: str, initial: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """X0 or V0, checked, and as the masters determine it."""
        return thin_product(self.T, self.restricted(name, initial))

    @cached_property
    def _digest(self) -> bytes:
        kinds = (x for kind, rows in sorted(self.removed.items()) for x in (np.array(kind), rows))
        return digest_of(self.T, self.masters, *kinds)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constraints) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return ", ".join(f"{len(rows)} {kind}" for kind, rows in self.removed.items() if len(rows))


def unit_rows(places: Rows, n: int) -> sp.csr_array:
    count = len(places)
    return sp.csr_array((np.ones(count), (np.arange(count), places)), shape=(count, n))


def digest_of(matrix: sp.csr_array, *others: np.ndarray) -> bytes:
    indices = (x.astype(np.int64) for x in (matrix.indices, matrix.indptr))
    return hashlib.sha256(b"".join(x.tobytes() for x in (matrix.data, *indices, *others))).digest()


def listed_rows(rows: Rows, most: int = 8) -> str:
    return ", ".join([*map(str, rows[:most]), *["..."] * (len(rows) > most)])
