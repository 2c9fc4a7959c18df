"""Times jaxmor beside its peers, checks that the answers agree, and prints a Markdown table."""

import argparse
import os
import platform
import sys
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil

from . import (
    command_rows,
    equation_rows,
    loading_rows,
    reduction_rows,
    simulation_rows,
    solid_rows,
    transformation_rows,
)
from .harness import Row, Timing, in_new_process, measure

GROUPS = {
    "solids": solid_rows,
    "reductions": reduction_rows,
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
    peer = next((i for i in finished if not row.contenders[i].ours), finished[-1])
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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--only", default="", help="run the rows whose names hold this text")
    parser.add_argument("--limit", type=float, default=400, help="seconds allowed to a peer")
    options = parser.parse_args()
    patience, failures = 0.01 if options.quick else 3.0, 0
    print(f"{machine()}\n")
    print("| work | by | time | ratio | first call | peak memory | error |")
    print("|---|---|--:|--:|--:|--:|--:|", flush=True)
    for row in (row for name in options.groups for row in GROUPS[name].rows(options.quick)):
        if options.only in row.work:
            timings = [
                measure(contender.setup, contender.ours, options.limit, patience)
                for contender in row.contenders
            ]
            for line, agrees in lines(row, timings):
                print(line if agrees else f"{line} DISAGREES", flush=True)
                failures += not agrees
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
