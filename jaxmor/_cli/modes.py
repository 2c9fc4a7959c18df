"""jaxmor modes."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np

from .._io.atomic import replacing
from .._io.saved import WRITERS
from .._modes import result
from .._modes.modes import USUAL_COUNT, wanted_modes
from .._modes.wanted import Wanted
from .._systems.labels import labels_of
from .app import Modes
from .band import band_of
from .files import as_system, check_not_read, check_writable, read, say


def run(options: Modes) -> None:
    band = band_of(options.band)
    check_writable(options.out, WRITERS)
    check_not_read(options.out, options)
    system = as_system(read(options), options.condense)
    count = USUAL_COUNT if options.count is None and options.band is None else options.count
    say("finding the modes")
    modes = wanted_modes(system, Wanted(count, band), file_rows=True)
    if options.count and (number := len(modes.frequencies_hz)) < options.count:
        say(f"the model has only {number}" + " in the band" * (band is not None))
    if options.out:
        _write(options.out, modes)
    print(_as_json(modes) if options.as_json else modes)


def _arrays(modes: result.Modes) -> dict[str, np.ndarray]:
    fields = {field.name: getattr(modes, field.name) for field in dataclasses.fields(modes)}
    return {k: np.asarray(value) for k, value in fields.items() if isinstance(value, jax.Array)}


def _as_json(modes: result.Modes) -> str:
    facts = {
        name: np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
        for name, values in _arrays(modes).items()
        if name != "shapes"
    }
    labels = {"input_labels": labels_of(modes).inputs, "output_labels": labels_of(modes).outputs}
    return json.dumps(facts | labels, indent=2)


def _write(path: Path, modes: result.Modes) -> None:
    numbering = labels_of(modes).numbering
    names = {"file_labels": "\n".join(numbering.names)} if numbering and numbering.names else {}
    with replacing(path) as file:
        WRITERS[path.suffix.lower()](file, _arrays(modes) | names)
    say(f"wrote {path}")
