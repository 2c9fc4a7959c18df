"""The table of times and inputs that `jaxmor simulate --u FILE` reads."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import FileError
from .._io.formats.detect import read_file, reading, suffix_of
from .._io.formats.table import Table, read_columns
from .._io.formats.text import UNDECODED, read_text
from .._io.names import CONTAINER_SUFFIXES, MATRIX_SUFFIXES
from .._systems.labels import Names
from .bounds import InputSize

_TIME = re.compile(r"(t|times?)(_.*)?")
_NOT_SECONDS = re.compile(rf"[\s_(/]([muµμn{UNDECODED}]s(ec)?|min)\)?$")


class Load(NamedTuple):
    ts: Float[np.ndarray, " times"]
    u: Float[np.ndarray, "times inputs"] | Callable[[Array], Array]
    jumps: Float[np.ndarray, " jumps"] | None
    size: InputSize


def read_load_table(
    path: Path, gains: Float[np.ndarray, " inputs"], labels: Names | None, decimal: str | None
) -> Load:
    """Straight lines join its rows. Two rows with the same time are a jump."""
    names, table = _columns(path, decimal)
    if not isinstance(table, np.ndarray) or table.shape[1:] != (1 + len(gains),):
        found = f" It has {', '.join(names)}." if names else ""
        raise FileError(
            f"{path} must be a table of {1 + len(gains)} columns: the time, then each input.{found}"
        )
    table = table if names is None else table[:, _order(path, names, labels)]
    ts, samples = table[:, 0], gains * table[:, 1:]
    if not np.isfinite(table).all() or (np.diff(ts) < 0).any() or ts[0] == ts[-1]:
        raise FileError(
            f"{path} needs finite numbers, and times that rise. If its first column is not the "
            "time, name that one t in a header."
        )
    area, (a, b) = np.trapezoid(np.linalg.norm(samples, axis=1), ts), (samples[:-1], samples[1:])
    square = np.diff(ts) @ np.sum(a * a + a * b + b * b, axis=1) / 3
    size, lasts = InputSize(float(area), float(np.sqrt(square))), np.diff(ts) > 0
    if lasts.all():
        return Load(ts, samples, None, size)
    starts, values, slopes = ts[:-1][lasts], a[lasts], (b - a)[lasts] / np.diff(ts)[lasts, None]

    def u(t: Float[Array, ""]) -> Float[Array, " inputs"]:
        index = jnp.searchsorted(starts[1:], t, side="right", method="scan_unrolled")
        start, value, slope = (jnp.asarray(each)[index] for each in (starts, values, slopes))
        return value + (t - start) * slope

    return Load(np.unique(ts), u, ts[1:][~lasts], size)


def _columns(path: Path, decimal: str | None) -> tuple[list[str] | None, Table | None]:
    if suffix_of(path) in (*MATRIX_SUFFIXES, *CONTAINER_SUFFIXES) or not path.is_file():
        return None, read_file(path, decimal).get("")
    with reading(path):
        return read_columns(read_text(path), decimal)


def _order(path: Path, names: list[str], labels: Names | None) -> list[int]:
    """The time's column, then each input's: by name where the header has the model's own."""
    wanted = [label.casefold() for label in labels or ()]
    plain = [_without_unit(name.casefold(), wanted) for name in names]
    time = next((i for i, name in enumerate(plain) if _TIME.fullmatch(name)), 0)
    if _NOT_SECONDS.search(names[time]):
        raise FileError(
            f"{path} has its times as {names[time]}, and jaxmor converts no units. Give them in "
            "the model's unit of time, as a rule seconds, under the header t."
        )
    others = [i for i in range(len(names)) if i != time]
    given = [plain[i] for i in others]
    if UNDECODED in "".join(given) and not "".join(wanted).isascii():
        raise FileError(f"{path} is not in UTF-8, so its columns' names are lost. Save it in that.")
    if sorted(given) == sorted(wanted) and len(set(given)) == len(given):
        return [time, *(others[given.index(label)] for label in wanted)]
    if any(name != label and name in wanted for name, label in zip(given, wanted, strict=False)):
        raise FileError(
            f"{path} has the columns {', '.join(names)}, and the model the inputs "
            f"{', '.join(labels or ())}. Name each column as its input."
        )
    return [time, *others]


def _without_unit(name: str, labels: list[str]) -> str:
    """The label in tip (N) or tip_N."""
    begun = (label for label in labels if re.match(rf"{re.escape(label)}($|[\s_(/])", name))
    return max(begun, key=len, default=re.sub(r"\s*\(.*", "", name))
