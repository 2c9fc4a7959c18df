"""jaxmor reduce."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

import jaxmor as jm

from .._core.solver_choice import krylov_if_large
from .._io.saved import WRITERS
from .._reduction.bound import excitation
from .._systems.band import band_in_words
from .._systems.channels import DRIVE_NAMES
from .._systems.second_order import drives
from .._systems.split import as_single
from .app import Reduce
from .band import band_in_json, band_of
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
from .frequencies import frequency_table, paired_frequencies
from .options import numbers


def run(options: Reduce) -> None:
    _, band = _method(options), band_of(options.band)
    check_writable(options.out, WRITERS)
    check_not_read(options.out, options)
    check_writable(options.plot, PICTURES)
    system = as_single(as_system(read_whole(options), options.condense))
    z0, w0 = numbers("z0", options.z0), numbers("w0", options.w0)
    sizes = {"u_norm": options.u_norm, "z0": z0, "w0": w0}
    for name, drive, matrix in zip(sizes, DRIVE_NAMES, drives(system), strict=True):
        if matrix is None and name != "u_norm" and sizes[name] is not None:
            raise jm.ArgumentError(f"--{name} is given, but the model has no {drive}.")
        if matrix is None:
            sizes[name] = None
        elif sizes[name] is None:
            sizes[name] = [1.0] + [0.0] * (matrix.shape[1] - 1)
    if all(size is None for size in sizes.values()):
        raise jm.ModelError(
            "Nothing moves the model. Give B, --inputs, --positions or --velocities."
        )
    excitation(system, **sizes)

    say(f"solving for the Gramians of {system.order} degrees of freedom")
    solver = options.solver.title().replace("-", "")
    solver = None if solver == "Auto" else getattr(jm, solver)()
    if options.assume_stable and isinstance(krylov_if_large(system, solver, band), jm.Krylov):
        solver = jm.Krylov(assume_stable=True)
    gramians = jm.gramians(system, solver, keep_unstable=options.keep_unstable, band_hz=band)
    say("reducing")
    reduction = _stably_reduced(system, gramians, options, sizes)
    if options.out:
        jm.save(options.out, reduction)
        say(f"wrote {options.out}")
    _report(system, reduction, sizes, options.as_json)
    if options.plot:
        say("drawing")
        _draw(options.plot, system, reduction)


def _stably_reduced(
    system: jm.SecondOrderSystem, gramians: jm.Gramians, options: Reduce, sizes: dict[str, Any]
) -> jm.Reduction:
    try:
        return _reduced(system, gramians, options, sizes)
    except jm.UnstableError as unstable:
        if options.formula is not None:
            raise
        try:
            first_order = dataclasses.replace(options, formula="state")
            reduction = _reduced(system, gramians, first_order, sizes)
        except (jm.UnstableError, jm.ArgumentError):
            raise unstable from None
    say("took --formula state, as none of the others gave a stable model")
    return reduction


def _reduced(
    system: jm.SecondOrderSystem, gramians: jm.Gramians, options: Reduce, sizes: dict[str, Any]
) -> jm.Reduction:
    if (method := _method(options)) is not None:
        weights = options.output_weights
        if weights is not None and weights != "relative":
            weights = np.squeeze(numbers("output_weights", weights))
        return jm.reduce(system, method, gramians=gramians, output_weights=weights)
    goal = {"budget": options.budget, "target": options.target, "formula": _formula(options)}
    return jm.tune_orders(system, gramians=gramians, **goal, **sizes).reduction


def _formula(options: Reduce) -> str:
    return "best" if options.formula is None else options.formula


def _method(options: Reduce) -> jm.Split | jm.Combined | jm.Homogeneous | None:
    """None if the orders are to be tuned."""
    name, order, tol = options.method, options.order, options.tol
    if sum(size is not None for size in (order, tol, options.budget, options.target)) != 1:
        raise jm.ArgumentError("Give exactly one of --order, --tol, --budget and --target.")
    tuned = order is None and tol is None
    if tuned and name != "split":
        raise jm.ArgumentError(
            "--budget and --target go with --method split. Give --order or --tol."
        )
    if options.weights is not None and name != "combined":
        raise jm.ArgumentError("--weights goes with --method combined.")
    if tuned and (options.match_static or options.output_weights is not None):
        raise jm.ArgumentError("--match-static, like --output-weights, goes with --order or --tol.")
    if tuned:
        return None
    size = numbers("order", order, int) or numbers("tol", tol)
    given = {"order" if tol is None else "tol": size[0] if len(size) == 1 else size}
    if options.weights is not None:
        given["weights"] = numbers("weights", options.weights)
    return getattr(jm, name.title())(
        formula=_formula(options), match_static=options.match_static, **given
    )


def _report(
    system: jm.SecondOrderSystem, reduction: jm.Reduction, sizes: dict[str, Any], as_json: bool
) -> None:
    bound = float(reduction.bound(**sizes))
    if not as_json:
        labels = {"u_norm": "u_norm", "z0": "|z0|", "w0": "|w0|"}
        given = [f"{labels[k]} = {np.linalg.norm(v):g}" for k, v in sizes.items() if v is not None]
        print(reduction)
        error = "The L2 error"
        if reduction.band_hz is not None:
            error = f"The part of the L2 error {band_in_words(reduction.band_hz)}"
        print(f"  {error} is at most {bound:.3e} for {', '.join(given)}.", flush=True)
    # The result is safe by now, and a large model's modes take a while.
    say("finding the lowest modes")
    pairs = paired_frequencies(system, reduction)
    if not as_json:
        if pairs:
            print(frequency_table(pairs, reduction))
        return

    def plain(value: object) -> object:
        if isinstance(value, jm.Channels):
            return {channel: plain(each) for channel, each in value._asdict().items()}
        return np.asarray(value).tolist()

    names = (
        "method",
        "solver",
        "order",
        "kept",
        "formula",
        "errors",
        "norms",
        "output_errors",
        "stable",
        "estimated",
        "match_static",
    )
    facts = {name: plain(getattr(reduction, name)) for name in names}
    facts |= {"band_hz": band_in_json(reduction.band_hz)}
    facts |= {"frequencies_hz": [pair._asdict() for pair in pairs]}
    print(json.dumps({"unknowns": system.order, **facts, "bound": bound, **sizes}, indent=2))


def _draw(path: Path, system: jm.SecondOrderSystem, reduction: jm.Reduction) -> None:
    """The singular values, and each channel's magnitude with its error."""
    channels = [name for name, drive in drives(system)._asdict().items() if drive is not None]
    panels = ["values", *channels]
    layout = [panels[:2], panels[2:] + ["."] * (4 - len(panels))][: (len(panels) + 1) // 2]
    figure = new_figure(11, 4 * len(layout))
    axes = figure.subplot_mosaic(layout)  # pyright: ignore
    jm.plot.singular_values(reduction, axes["values"])
    for channel in channels:
        jm.plot.bode(system, reduction, channel=channel, ax=axes[channel])
    write_picture(path, figure)
