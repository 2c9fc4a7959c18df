"""Times jaxmor beside its peers, checks that the answers agree, and prints a Markdown table."""

import argparse
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil

from . import (
    command_rows,
    equation_rows,
    formula_rows,
    gpu_rows,
    loading_rows,
    reduction_rows,
    release,
    simulation_rows,
    solid_rows,
    transformation_rows,
)
from .harness import Contender, Row, Timing, in_new_process, measure

GROUPS = {
    "solids": solid_rows,
    "reductions": reduction_rows,
    "formulas": formula_rows,
    "equations": equation_rows,
    "transformations": transformation_rows,
    "simulation": simulation_rows,
    "loading": loading_rows,
    "command": command_rows,
}
PACKAGES = ("jax", "diffrax", "numpy", "scipy", "rslab", "pymor", "slycot")


def relative_error(answer: np.ndarray, exact: np.ndarray, entrywise: bool) -> float:
    """Infinite entries, which mark unstable models, must match."""
    finite = np.isfinite(exact)
    if not np.array_equal(np.isfinite(answer), finite):
        return np.inf
    answer, exact = answer[finite], exact[finite]
    size = abs(exact) if entrywise else abs(exact).max()
    return float(np.max(abs(answer - exact) / size, initial=0))


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{1000 * seconds:.3g} ms"


def lines(row: Row, timings: list[Timing]) -> Iterator[tuple[str, bool]]:
    """Each contender's line of the table, and whether its answer agrees."""
    finished = [i for i, timing in enumerate(timings) if timing.answer is not None]
    peers = (i for i in finished if row.contenders[i].answers and not row.contenders[i].ours)
    peer = next(peers, finished[-1])
    exact = np.asarray(in_new_process(row.exact) if row.exact else timings[peer].answer)
    for index, (contender, timing) in enumerate(zip(row.contenders, timings, strict=True)):
        seconds, first, peak, answer = timing
        ratio, agrees = f"{seconds / timings[0].seconds:.3g}", True
        if answer is None:
            cells = [f"> {duration(seconds)}", f"> {ratio}", "stopped", "", ""]
        else:
            cells = [duration(seconds), ratio, duration(first), f"{peak:.1f} GB", ""]
            if contender.answers and (row.exact or index != peer):
                error = relative_error(answer, exact, row.entrywise)
                cells[-1], agrees = f"{error:.0e}", error <= (contender.tolerance or np.inf)
        yield "| " + " | ".join([row.work * (index == 0), contender.name, *cells]) + " |", agrees


def machine() -> str:
    details = Path("/proc/cpuinfo")
    names = details.read_text().split("model name")[1:] if details.is_file() else []
    processor = names[0].splitlines()[0].strip("\t :") if names else platform.processor()
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return (
        f"{processor}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB; "
        f"Python {platform.python_version()}, {packages}."
    )


def with_last_release(row: Row) -> Row:
    """Its error is shown, and not checked."""
    ours, *others = row.contenders
    return row._replace(contenders=[ours, Contender(release.LAST_NAME, ours.setup), *others])


def timed(contender: Contender, limit: float, patience: float) -> Timing:
    with release.last_release() if contender.name == release.LAST_NAME else nullcontext():
        return measure(contender.setup, contender.ours, limit, patience)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--only", default="", help="run the rows whose names hold this text")
    parser.add_argument("--limit", type=float, default=400, help="seconds allowed to a peer")
    parser.add_argument("--gpu", action="store_true", help="the rows for an accelerator instead")
    parser.add_argument("--release", action="store_true", help=f"add {release.LAST} to each row")
    options = parser.parse_args()
    # Asked in another process, so that this one holds none of its memory.
    device = in_new_process(gpu_rows.accelerator) if options.gpu else None
    if options.gpu and device is None and not options.quick:
        parser.error("JAX finds no accelerator. With --quick these rows run on the CPU.")
    if options.release and not release.is_available(release.LAST):
        parser.error(f"--release needs git, and a clone that holds {release.LAST}.")
    groups = [gpu_rows] if options.gpu else [GROUPS[name] for name in options.groups]
    patience, failures = 0.01 if options.quick else 3.0, 0
    print(f"{device} beside " * bool(device) + f"{machine()}\n")
    print("| work | by | time | ratio | first call | peak memory | error |")
    print("|---|---|--:|--:|--:|--:|--:|", flush=True)
    for row in (row for group in groups for row in group.rows(options.quick)):
        if options.only in row.work:
            row = with_last_release(row) if options.release else row
            timings = [timed(each, options.limit, patience) for each in row.contenders]
            for line, agrees in lines(row, timings):
                print(line if agrees else f"{line} DISAGREES", flush=True)
                failures += not agrees
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
