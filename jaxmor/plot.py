"""Pictures. Each draws on the matplotlib axes given, or on a new figure, and returns the axes."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ._dynamics.transfer import transfer_function
from ._errors import ArgumentError
from ._modes.grid import frequency_grid
from ._reduction.formulas import named_formula
from ._reduction.result import Reduction
from ._simulation.l2_error import l2_error
from ._systems.band import BandLike, band_in_words, checked_band
from ._systems.channels import Channels
from ._systems.labels import labels_of
from ._systems.split import System, parts
from ._tuning.result import Tuning

__all__ = ["bode", "error_against_order", "history", "responses", "singular_values"]

AxesPair: TypeAlias = Sequence[Axes] | np.ndarray
Labelled: TypeAlias = ArrayLike | Mapping[str, ArrayLike]  # for one reduced model, or for several

_FULL: dict[str, Any] = {"color": "0.7", "linewidth": 3, "label": "full"}
_DASHES = ("-", "--", "-.", ":")
_SHOWN_PER_KEPT, _FEWEST_SHOWN = 3, 20  # singular values: enough to see the decay past the cut
_ROUNDING = 1e-9  # relative: a grid that ends at a band's edge gets no sliver of shade
_LEAST_ERROR = 1e-10  # of the largest drawn; the error starts at zero, and would stretch the axis
_MOST_MARKERS = 30  # on a curve, beyond which they hide it


def singular_values(reduction: Reduction, ax: Axes | None = None) -> Axes:
    """Each projection's singular values relative to its largest, with the cut.

    Args:
        reduction: The result of `reduce`.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Raises:
        ArgumentError: If `reduction` is no `Reduction`, or `ax` is not one matplotlib axes.
    """
    if not isinstance(reduction, Reduction):
        raise ArgumentError(f"Expected a Reduction, got {type(reduction).__name__}.")
    ax = _axes(ax, 1)[0]
    names, spectra, orders = Channels._fields, reduction.singular_values, np.ravel(reduction.order)
    orders = np.maximum(orders - int(reduction.kept), 0)
    orders = orders * named_formula(np.ravel(reduction.formula)[0]).values_per_coordinate
    beside = f", beside {reduction.kept} exact" * bool(reduction.kept)
    if not isinstance(spectra, Channels):
        names, spectra = [reduction.method], [spectra]
    for index, (name, values, order) in enumerate(zip(names, spectra, orders, strict=True)):
        values = np.asarray(values)[: max(_SHOWN_PER_KEPT * max(orders), _FEWEST_SHOWN)]
        if not values.any():
            continue
        count, relative = np.arange(1, len(values) + 1), _positive(values / values[0])
        color, label = f"C{index}", f"{name}: {order} kept" + beside
        ax.semilogy(count[:order], relative[:order], "o", ms=4, c=color, label=label)
        ax.semilogy(count[order:], relative[order:], "o", ms=4, c=color, mfc="none", alpha=0.5)
        ax.axvline(order + 0.5, color=color, linestyle=_DASHES[1 + index], linewidth=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if reduction.band_hz is not None:
        ax.set_title(band_in_words(reduction.band_hz))
    return _finish(ax, "index", "singular value / largest")


def bode(
    system: System | Reduction,
    model: System | Reduction | None = None,
    w: ArrayLike | None = None,
    *,
    channel: str = "input",
    entry: tuple[int, int] = (0, 0),
    band_hz: BandLike = None,
    ax: Axes | AxesPair | None = None,
) -> Any:
    """Magnitude and phase of a transfer function, and of a reduced model with its error.

    Args:
        system: The full model. A `Reduction` stands for its `.model`.
        model: A reduced model or a `Reduction`, to compare.
        w: The frequencies, in radians per unit of time. By default they span the band, or else
            the poles.
        channel: "input", "position" or "velocity".
        entry: The output, and the column of B, X0 or V0.
        band_hz: (low, high) in hertz; by default a `Reduction`'s own. With a band the axis is in
            hertz, and what `w` has outside the band is shaded.
        ax: Two axes, or one for the magnitude alone. None makes a new figure with two.

    Returns:
        The pair of axes, or the one that was given.

    Raises:
        ArgumentError: If the channel has no such entry, `ax` or the band is invalid, or there is
            neither `w`, an upper edge nor a model of 3000 degrees of freedom or fewer.
    """
    systems = [x.model if isinstance(x, Reduction) else x for x in (system, model) if x is not None]
    shape = transfer_function(systems[0], np.zeros(0), channel).shape[1:]
    if np.shape(entry) != (2,) or not all(i in range(n) for i, n in zip(entry, shape, strict=True)):
        raise ArgumentError(
            f"The {channel} channel has {shape[0]} outputs and {shape[1]} columns, so no entry "
            f"{entry}. Choose another channel or entry."
        )
    own = next((x.band_hz for x in (model, system) if isinstance(x, Reduction)), None)
    band = own if band_hz is None else checked_band(band_hz)
    in_hertz = band_hz is not None or band is not None
    present = [part for each in systems if (part := getattr(parts(each), channel)).order]
    w = frequency_grid(present, band) if w is None else np.ravel(w)
    at = w / (2 * np.pi) if in_hertz else w
    values = []
    for each in systems:
        response = np.asarray(transfer_function(each, 1j * w, channel))
        values.append(response[:, entry[0], entry[1]] if response.size else 0 * w)

    axes = _axes(ax, 1 if isinstance(ax, Axes) else 2)
    styles = [{"label": "full"}] if model is None else [_FULL, {"color": "C0", "label": "reduced"}]
    phases = np.unwrap(np.angle(values))
    phases -= 2 * np.pi * np.rint((phases[:, :1] - phases[0, 0]) / (2 * np.pi))
    for value, phase, style in zip(values, phases, styles, strict=True):
        axes[0].loglog(at, _positive(abs(value)), **style)
        for below in axes[1:]:
            below.semilogx(at, np.degrees(phase), **style)
    if model is not None:
        axes[0].loglog(at, _positive(abs(values[0] - values[1])), "C3", linewidth=1, label="error")
    axes[0].set_title(f"{channel} channel" + _entry_in_words(systems, channel, entry, shape))
    unit = "frequency (Hz)" if in_hertz else "ω (radians per unit of time)"
    for each, label in zip(axes, ("magnitude", "phase (degrees)"), strict=False):
        if band is not None and at.size:
            for left, right in (at.min(), band[0]), (band[1], at.max()):
                if right > left * (1 + _ROUNDING):
                    each.axvspan(left, right, color="0.93", zorder=0)
        _finish(
            each, unit * (each is axes[-1]), label, legend=each is axes[0] and model is not None
        )
    return ax if isinstance(ax, Axes) else axes


def responses(
    ts: ArrayLike,
    ys: ArrayLike,
    reduced: Labelled | None = None,
    bound: Labelled | None = None,
    *,
    labels: Sequence[str] | None = None,
    ax: Axes | AxesPair | None = None,
) -> Any:
    """Outputs over time and, below them, each reduced model's error against its bound.

    The bound is on the running L2 norm of the error, which is drawn bold; |y - ŷ| is drawn faint.

    Args:
        ts: The times.
        ys: The full model's outputs, with a row for each time.
        reduced: A reduced model's outputs, or a dictionary of several by label.
        bound: Its bound, or a dictionary with labels from `reduced`.
        labels: A name for each output, such as a system's `output_labels`.
        ax: Two axes, or one for the outputs alone. None makes a new figure, with two if there is
            `reduced`.

    Returns:
        The pair of axes, or the only one.

    Raises:
        ArgumentError: If shapes do not fit, a bound's label has no outputs, or `ax` is invalid.
    """
    return _draw_responses(ts, ys, reduced, bound, None, ax, labels)


def _draw_responses(
    ts: ArrayLike,
    ys: ArrayLike,
    reduced: Labelled | None,
    bound: Labelled | None,
    error: ArrayLike | None,
    ax: Axes | AxesPair | None,
    labels: Sequence[str] | None,
) -> Any:
    """`error` is a running L2 error that is known better than the samples show it."""
    times, full = np.asarray(ts), np.asarray(ys)
    if times.ndim != 1 or full.ndim not in (1, 2) or len(full) != len(times):
        raise ArgumentError(f"ys has shape {full.shape}, but needs a row for each of the ts.")
    models, bounds = _by_label(reduced), _by_label(bound)
    if unknown := bounds.keys() - models.keys():
        raise ArgumentError(f"There is a bound for {min(unknown)!r}, but no output of that label.")
    norms = {
        label: l2_error(times, full, outputs) if error is None else error
        for label, outputs in models.items()
    }
    full = full.reshape(len(times), -1)
    if labels is not None and np.shape(labels) != full.shape[1:]:
        raise ArgumentError(
            f"labels must be a list with a name for each of {full.shape[1]} outputs."
        )
    names = [f"y{i}" for i in range(full.shape[1])] if labels is None else list(map(_plain, labels))

    single = isinstance(ax, Axes) or (ax is None and not models)
    axes = _axes(ax, 1 if single else 2)
    for index, output in enumerate(full.T):
        style: Any = _FULL | {"label": "_" * index + "full"} if models else {"label": names[index]}
        axes[0].plot(times, output, **style)
        if models and labels is not None and len(names) > 1:
            peak = np.argmax(abs(output))
            axes[0].annotate(names[index], (times[peak], output[peak]), fontsize="small")
    for index, (label, outputs) in enumerate(models.items()):
        outputs, color = outputs.reshape(full.shape), f"C{index}"
        lines = axes[0].plot(
            times, outputs, color=color, linestyle=_DASHES[index % len(_DASHES)], linewidth=1
        )
        lines[0].set_label(_shown(label))
        for below in axes[1:]:
            gap = np.linalg.norm(full - outputs, axis=1)
            below.semilogy(times, _positive(gap), color=color, linewidth=0.7, alpha=0.4)
            below.semilogy(times, _positive(norms[label]), color=color, linewidth=2)
            if label in bounds:
                below.axhline(float(bounds[label]), color=color, linestyle="--")
    ylabel = f"output {names[0]}" if labels is not None and len(names) == 1 else "output y"
    _finish(axes[0], "time", ylabel, legend=bool(models) or full.shape[1] > 1)
    for below in axes[1:]:
        if bounds:
            below.plot([], [], "k--", label="bound")
        below.plot([], [], "k", linewidth=2, label="running L2 error")
        below.plot([], [], "k", linewidth=0.7, alpha=0.4, label="|y − ŷ|")
        low, high = below.get_ylim()
        below.set_ylim(max(low, _LEAST_ERROR * high), high)
        _finish(below, "time", "error")
    return axes[0] if single else axes


def error_against_order(table: Channels[ArrayLike], ax: Axes | None = None) -> Axes:
    """The H2 errors of `error_table`. Crosses along the top mark the unstable orders.

    Args:
        table: The result of `error_table`.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Raises:
        ArgumentError: If `table` is no such table, or `ax` is not one matplotlib axes.
    """
    if not isinstance(table, Channels) or any(np.ndim(errors) != 1 for errors in table):
        raise ArgumentError("Expected the result of jm.error_table: an array for each channel.")
    ax = _axes(ax, 1)[0]
    for index, (name, errors) in enumerate(table._asdict().items()):
        if not np.asarray(errors).any():
            continue
        ax.semilogy(_positive(errors), "o-", color=f"C{index}", ms=3, linewidth=1, label=name)
        unstable = np.flatnonzero(np.isinf(errors))
        height = np.full(len(unstable), 0.98 - 0.03 * index)
        ax.plot(unstable, height, "x", color=f"C{index}", ms=5, transform=ax.get_xaxis_transform())
    if any(np.isinf(errors).any() for errors in table):
        ax.plot([], [], "kx", ms=5, label="unstable")
        ax.margins(y=0.15)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finish(ax, "order", "H2 error")


def history(
    result: Tuning | ArrayLike, ax: Axes | None = None, *, label: str | None = None
) -> Axes:
    """The best bound so far at each step of `tune_orders`, `tune_weights` or `refine`.

    Args:
        result: A `Tuning`, or its `.history`.
        ax: The axes to draw on. None makes a new figure.
        label: The curve's name in the legend. With None there is no legend.

    Returns:
        The axes.

    Raises:
        ArgumentError: If `result` is neither, or `ax` is not one matplotlib axes.
    """
    bounds: Any = getattr(result, "history", result)
    if isinstance(bounds, Reduction) or np.ndim(bounds) != 1:
        raise ArgumentError("Expected the result of a tuning function, or its .history.")
    ax = _axes(ax, 1)[0]
    marked = [-1] if len(bounds) > _MOST_MARKERS else None
    ax.semilogy(
        _positive(bounds),
        "o-",
        ms=4,
        markevery=marked,
        drawstyle="steps-post",
        label=label and _shown(label),
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finish(ax, "step", "best bound so far", legend=label is not None)


def _axes(given: object, count: int) -> Sequence[Axes]:
    if given is None:
        import matplotlib.pyplot as plt  # only here, as it chooses a window system

        figure = plt.figure(figsize=(6.4, 1.8 + 2.2 * count), layout="constrained")
        given = figure.subplots(count, sharex=True)
    axes = tuple(np.ravel(np.array(given, object)))
    if len(axes) != count or not all(isinstance(each, Axes) for each in axes):
        raise ArgumentError(f"ax must be {'one' if count == 1 else 'a pair of'} matplotlib axes.")
    return axes


def _finish(ax: Axes, xlabel: str, ylabel: str, legend: bool = True) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    if legend and ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def _positive(values: object) -> Float[np.ndarray, " k"]:
    """With gaps for what a logarithmic axis cannot show."""
    values = np.asarray(values, float)
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def _by_label(given: object) -> dict[str, np.ndarray]:
    if not isinstance(given, Mapping):
        given = {} if given is None else {"reduced": given}
    return {label: np.asarray(value) for label, value in given.items()}


def _plain(label: str) -> str:
    """Matplotlib reads what lies between dollar signs as a formula."""
    return _shown(label.replace("$", r"\$"))


def _shown(label: object) -> str:
    """A legend leaves out what begins with an underscore."""
    return "\N{ZERO WIDTH SPACE}" * str(label).startswith("_") + str(label)


def _entry_in_words(
    systems: list[System], channel: str, entry: tuple[int, int], shape: tuple[int, ...]
) -> str:
    ports = {"input": "inputs", "position": "positions", "velocity": "velocities"}[channel]
    outputs, columns = (
        next(filter(None, (getattr(labels_of(system), kind) for system in systems)), None)
        for kind in ("outputs", ports)
    )
    if not (outputs or columns):
        return f", entry {tuple(entry)}" * (shape != (1, 1))
    source = columns[entry[1]] if columns else f"column {entry[1]}"
    return _plain(f", from {source} to {outputs[entry[0]] if outputs else f'output {entry[0]}'}")
