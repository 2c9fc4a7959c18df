"""jaxmor simulate."""

import os
import re
import sys
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

import jaxmor as jm

from .._dynamics.ritz.stand_in import takes_ritz_modes
from .._io.atomic import replacing
from .._jax import require_memory, warn
from .._simulation.difference import integrated_error
from .._systems.split import System, parts
from ..plot import _draw_responses
from .app import Simulate
from .band import band_of
from .bounds import InputSize, coverage, report_bounds
from .files import (
    PICTURES,
    as_system,
    check_not_read,
    check_writable,
    new_figure,
    read_whole,
    say,
    write_picture,
)
from .load_table import read_load_table
from .options import Source, numbers

_Input = Callable[[jax.Array], ArrayLike] | np.ndarray | None

_BYTES_PER_SAMPLE = 64  # a few copies of the time and of one output; `simulate` checks the rest
_SMALL_PHASE = 1e-3  # below it the first term of the sine's series is right to six digits
_ROW_NUMBER = re.compile(r"\d+( velocity| acceleration)?( \(\d+\))?")

# The library's advice, in the command's terms.
_OPTIONS = {
    "max_steps=": "--max-steps ",
    "max_steps": "--max-steps",
    "rtol": "--rtol",
    "see its .poles()": "see jaxmor info",
    "Ask for fewer times": "Ask for fewer --samples",
    "Leave out z0": "Leave out --z0",
    "Leave out w0": "Leave out --w0",
    " For a batch use jax.vmap.": "",
}


def run(options: Simulate) -> None:
    u, out, compare = options.u, options.out, options.compare
    if u is None and options.z0 is None and options.w0 is None:
        raise jm.ArgumentError("Nothing moves the model. Give --u, --z0 or --w0.")
    if options.band is not None and compare is None:
        raise jm.ArgumentError("--band goes with --compare: it limits the bound, not the response.")
    band = band_of(options.band)
    check_writable(out, (".csv", ".txt"))
    check_not_read(out, options, u, compare)
    check_writable(options.plot, PICTURES)
    initial = {"z0": numbers("z0", options.z0), "w0": numbers("w0", options.w0)}
    system = as_system(read_whole(options), options.condense)
    reduced = None if compare is None else read_whole(Source(compare))
    gains = np.zeros(1) if u is None else _gains(options.amplitude, parts(system).input.B)
    jumps = None
    if u is None or u.partition(":")[0] in ("step", "exp", "sine"):
        ts = _times(options.until, options.samples)
        signal, size = (None, InputSize(0, 0)) if u is None else _shaped_input(u, gains, ts[-1])
    elif options.until is None:
        path = Path(os.path.expanduser(u))
        ts, signal, jumps, size = read_load_table(path, gains, system.input_labels, options.decimal)
    else:
        raise jm.ArgumentError(
            f"--u {u} is not step, exp:RATE or sine:HERTZ. If it is a table, that gives the "
            "times: leave out --until."
        )

    say("simulating")
    settings = initial | {"rtol": options.rtol, "max_steps": options.max_steps, "jump_ts": jumps}
    ys = _outputs(system, ts, signal, settings)
    labels = _output_names(system)
    names, columns = ["t", *(labels or (f"y{i}" for i in range(ys.shape[1])))], [ts, ys]
    model = others = bound = error = None
    if reduced is not None:
        model = as_system(reduced)
        others = _outputs(model, ts, signal, settings, f"{compare}: ")
        if others.shape != ys.shape:
            raise jm.ArgumentError(
                f"{compare} has {others.shape[1]} output(s), and the model {ys.shape[1]}. Give "
                "--compare a reduction of this model."
            )
        if labels and (theirs := _output_names(model)) and theirs != labels:
            both = f"The outputs of {compare} are {', '.join(theirs)}, and the model's are "
            both += f"{', '.join(labels)}."
            if any(a != b and a in theirs for a, b in zip(labels, theirs, strict=True)):
                raise jm.ArgumentError(f"{both} Give the model's in the same order.")
            warn(f"{both} They are compared in this order: check that they are alike.")
        error = integrated_error(system, model, ts, signal, **initial, max_steps=options.max_steps)
        if error is None:
            warn(_why_summed(system, model))
            error = np.asarray(jm.l2_error(ts, ys, others))
        names += [*(f"{name}_reduced" for name in names[1:]), "l2_error"]
        columns += [others, error]
        say(f"L2 error {error[-1]:.3e}")
        if isinstance(reduced, jm.Reduction):
            bound = float(reduced.bound(size.area, **initial))
            proviso = f"if {compare} was reduced from this model{coverage(reduced.band_hz)}"
            say(f"bound    {bound:.3e}, {proviso}")
            band = reduced.band_hz if options.band is None else band
            bound = bound if band == reduced.band_hz else None
    table, header = np.column_stack(columns), ",".join(map(_quoted, names))
    with nullcontext(sys.stdout) if out is None else replacing(out) as file:
        np.savetxt(
            file, table, "%.15g", delimiter=",", header=header, comments="", encoding="utf-8"
        )
    if out is not None:
        say(f"wrote {out}")
    sys.stdout.flush()

    def draw(bound: float | None) -> None:
        if options.plot:
            figure = new_figure(8, 4 if others is None else 6.5)
            axes = figure.subplots(1 if others is None else 2)
            # The error that is drawn is the whole of it, which a band's bound does not cover.
            _draw_responses(ts, ys, others, None if band else bound, error, axes, labels)
            write_picture(options.plot, figure)

    # All is written before the further bounds, which may fail, take long or be interrupted.
    draw(bound)
    if model is not None:
        least = report_bounds(
            system, model, size, gains, initial, bound, options.keep_unstable, band
        )
        if least != bound and band is None:
            draw(least)


def _output_names(system: System) -> tuple[str, ...] | None:
    """The labels, unless they only repeat row numbers: a header of numbers passes for data."""
    labels = system.output_labels or ()
    return None if all(map(_ROW_NUMBER.fullmatch, labels)) else labels


def _quoted(name: str) -> str:
    """A cell that a spreadsheet shows as text, and never runs as a formula."""
    name = "'" + name if name.lstrip()[:1] in "=+-@" else name
    return '"' + name.replace('"', '""') + '"' if set(name) & set(',;"') else name


def _why_summed(*systems: System) -> str:
    pieces = [part for system in systems for part in parts(system)]
    if any(part.Ca is not None or takes_ritz_modes(part) for part in pieces):
        return (
            "With accelerations, or a damping ratio on a large model, the error is summed over the "
            "output times. Give enough --samples to resolve the fastest vibration."
        )
    return (
        "The error vibrates too fast to be integrated in the steps allowed. It is summed over the "
        "output times instead, and may be far off: raise --max-steps."
    )


def _outputs(
    system: System, ts: np.ndarray, u: _Input, settings: dict[str, Any], whose: str = ""
) -> np.ndarray:
    try:
        return np.asarray(jm.simulate(system, ts, u, **settings))
    except jm.JaxmorError as error:
        pattern = "|".join(map(re.escape, _OPTIONS))
        message = re.sub(pattern, lambda found: _OPTIONS[found[0]], str(error))
        raise type(error)(whose + message) from error


def _gains(amplitude: str, B: jax.Array | None) -> np.ndarray:
    if B is None:
        raise jm.ArgumentError("--u is given, but the model has no input. Give B or --inputs.")
    gains = numbers("amplitude", amplitude)
    if len(gains) not in (1, B.shape[1]):
        raise jm.ArgumentError(
            f"--amplitude takes one number, or {B.shape[1]}: one for each input."
        )
    return np.broadcast_to(gains, B.shape[1])


def _times(until: float | None, samples: int) -> np.ndarray:
    if until is None or not 0 < until < np.inf:
        raise jm.ArgumentError("Give a positive end time, such as --until 10.")
    require_memory(
        _BYTES_PER_SAMPLE * samples, f"Simulating {samples} times", "Ask for fewer --samples."
    )
    return np.linspace(0, until, samples)


def _shaped_input(text: str, gains: np.ndarray, until: float) -> tuple[_Input, InputSize]:
    shape, _, parameter = text.partition(":")
    size = float(np.linalg.norm(gains))
    if text == "step":
        return lambda t: jnp.asarray(gains), InputSize(size * until, size * until**0.5, 0.0)
    rate, *extra = numbers("u", parameter or "0")
    if shape == "step" or extra or rate <= 0:
        raise jm.ArgumentError(
            f"--u takes step, or a shape with a positive number: exp:1 or sine:50; got {text!r}."
        )
    if shape == "exp":
        l2 = size * np.sqrt(-np.expm1(-2 * rate * until) / (2 * rate))
        return lambda t: gains * jnp.exp(-rate * t), InputSize(size * min(until, 1 / rate), l2)
    phase = 2 * np.pi * rate * until
    # The closed form cancels for a small phase, where sin x is just under x.
    mean_square = phase**2 / 3 if phase < _SMALL_PHASE else 0.5 - np.sin(2 * phase) / (4 * phase)
    l2 = size * np.sqrt(mean_square * until)
    return lambda t: gains * jnp.sin(2 * np.pi * rate * t), InputSize(size * until, l2, rate)
