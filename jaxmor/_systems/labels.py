"""Names of a model's ports, and where its degrees of freedom stand in the file that it came from.

Labels are static data of a pytree, so they pass through `tree.map`, `jit` and `vmap`. The solvers
get a system without them, and so compile once for all.
"""

import collections
import dataclasses
from collections.abc import Iterable
from typing import Any, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Inexact, Int

from .._errors import ArgumentError
from .._jax import is_traced

T = TypeVar("T")
Names: TypeAlias = tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Numbering:
    """The file has `size` rows, and degree of freedom i of the system is its row `rows[i]`, from 0.

    `names` has "NODE:DOF" for each of the file's rows, where the file says so. `recovery` gives
    the rows that were condensed from the degrees of freedom: it is `size` by n, and zero in other
    rows.
    """

    size: int
    rows: Int[np.ndarray, " n"]
    names: Names | None = None
    recovery: scipy.sparse.coo_array | None = None

    def expand(self, values: Inexact[Array, "..."], axis: int = -1) -> Inexact[Array, "..."]:
        """`values` with the file's rows along `axis`: zero in those that cannot move."""
        values = jnp.moveaxis(jnp.asarray(values), axis, -1)
        if values.shape[-1] != len(self.rows):
            raise ArgumentError(
                f"The file's numbering is for {len(self.rows)} degrees of freedom, not "
                f"{values.shape[-1]}."
            )
        whole = jnp.zeros((*values.shape[:-1], self.size), values.dtype)
        if self.recovery is not None and is_traced(values):
            whole = values @ self.recovery.T.toarray().astype(values.dtype)
        elif self.recovery is not None:
            flat = np.asarray(values).reshape(-1, len(self.rows))
            whole = jnp.asarray((self.recovery @ flat.T).T.reshape(whole.shape), values.dtype)
        return jnp.moveaxis(whole.at[..., np.asarray(self.rows)].set(values), -1, axis)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Numbering)
            and (self.size, self.names) == (other.size, other.names)
            and np.array_equal(self.rows, other.rows)
            and (self.recovery is None) == (other.recovery is None)
            and (self.recovery is None or not abs(self.recovery - other.recovery).sum())
        )

    def __hash__(self) -> int:
        return hash((self.size, len(self.rows)))


@dataclasses.dataclass(frozen=True)
class Labels:
    """A name for each column of B, row of C, column of X0 and column of V0; None for no names."""

    inputs: Names | None = None
    outputs: Names | None = None
    positions: Names | None = None
    velocities: Names | None = None
    numbering: Numbering | None = None


def labels_of(x: object) -> Labels:
    return getattr(x, "_labels", None) or Labels()


def labelled(x: T, labels: Labels) -> T:
    """A shallow copy of a module, which carries these labels and no others."""
    return with_fields(x, _labels=None if labels == Labels() else labels)


def labels_field() -> Any:
    """For a module's `_labels`."""
    return eqx.field(static=True, default=None, repr=False, kw_only=True)


def with_fields(x: T, **fields: object) -> T:
    """A copy of a module with some fields exchanged, unchecked. One that it lacks is None."""
    copy = object.__new__(type(x))
    for field in dataclasses.fields(cast(Any, x)):
        object.__setattr__(copy, field.name, fields.get(field.name, getattr(x, field.name, None)))
    return copy


def named(x: T, inputs: Iterable[str] | None = None, outputs: Iterable[str] | None = None) -> T:
    """A copy of a system, single or split, with names for its ports. None keeps those it has."""
    driven: Any = getattr(x, "input", x)  # a split system's part that has B
    seeing = jax.tree.leaves([getattr(driven, name, None) for name in ("C", "Cv", "Ca")])
    given = {
        "inputs": (inputs, 0 if driven.B is None else driven.B.shape[-1]),
        "outputs": (outputs, seeing[0].shape[-2] if seeing else 0),
    }
    changes = {
        ports: _checked_names(ports, names, count)
        for ports, (names, count) in given.items()
        if names is not None
    }
    return labelled(x, dataclasses.replace(labels_of(x), **changes))


def _checked_names(ports: str, given: Iterable[str], count: int) -> Names | None:
    names = (given,) if isinstance(given, str) or not isinstance(given, Iterable) else tuple(given)
    if not all(isinstance(name, str) and name.strip() and name.isprintable() for name in names):
        raise ArgumentError(
            f"The labels of the {ports} must be strings of one line, none empty; got {given!r}."
        )
    if len(names) != count:
        raise ArgumentError(
            f"Give one label for each of the {ports}: the system has {count}, not {len(names)}."
        )
    if twice := [name for name, times in collections.Counter(names).items() if times > 1]:
        raise ArgumentError(f"Several {ports} are labelled {twice[0]!r}. Give each its own name.")
    return tuple(map(str, names)) or None
