"""The commands and their options. Nothing that this module imports may import JAX."""

import inspect
import os
from contextlib import ExitStack
from dataclasses import dataclass
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import typer
from typer import Option

from .._io.formats.child_start import started_early
from .cache import compilation_cache
from .options import Source

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

T = TypeVar("T")
OWN_PROCESS = "own process"
_LIST, _OUT = "X,Y,...", ("FILE", "--out", "-o")
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
KeepUnstable = Annotated[
    bool, Option("--keep-unstable", help="Accept undamped and unstable modes, kept exactly.")
]
Band = Annotated[
    str | None, Option(help="Only these frequencies count, in hertz: 0:5000.", metavar="LOW:HIGH")
]
NoCache = Annotated[
    bool, Option("--no-cache", envvar="JAXMOR_NO_CACHE", help="Keep no compiled code between runs.")
]
Plot = Annotated[Path | None, Option(help="Draw a picture: .png, .pdf or .svg.", metavar="FILE")]


def _option(help: str, metavar: str | None = None, *names: str, default: object = None) -> Any:
    return Option(default, *names, help=help, metavar=metavar)


def _command(options: type[T]) -> type[T]:
    """Declare a command with the class's name and fields. The module of that name runs it."""
    name = options.__name__.lower()

    def run(context: typer.Context, no_cache: NoCache = False, **given: object) -> None:
        with ExitStack() as stack:
            if str(given.get("model")).lower().endswith(".mat"):
                stack.enter_context(started_early("matlab_parser"))
            if context.obj == OWN_PROCESS and not no_cache:
                stack.enter_context(compilation_cache())
            import jax

            jax.config.update("jax_enable_x64", True)
            # A shell leaves the ~ of --out=~/a.mat as it is.
            paths = {
                k: Path(os.path.expanduser(v)) for k, v in given.items() if isinstance(v, Path)
            }
            import_module(f"{__package__}.{name}").run(options(**given | paths))

    context, no_cache, _ = inspect.signature(run).parameters.values()
    fields = inspect.signature(options).parameters.values()
    own_first = sorted(fields, key=lambda field: field.name not in options.__annotations__)
    declared = [context, *own_first, no_cache]
    run.__dict__["__signature__"] = inspect.Signature(declared)
    run.__annotations__ = {field.name: field.annotation for field in declared}
    app.command(name, help=options.__doc__)(run)
    return options


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxmor {version('jaxmor')}")
        raise typer.Exit


@app.callback()
def jaxmor(
    _: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Reduce M x'' + D x' + K x = B u with initial conditions, and bound the error."""


@_command
@dataclass
class Info(Source):
    """Describe a model: sizes, symmetry, damping, first frequencies, solver and problems."""

    band: Band = None
    keep_unstable: KeepUnstable = False
    as_json: Json = False


@_command
@dataclass
class Modes(Source):
    """List the lowest modes. The model needs no damping, inputs or outputs."""

    count: int | None = Option(
        None, "--count", "-n", help="How many; by default 10, or all in the band.", min=1
    )
    band: Band = None
    out: Path | None = _option("Save them with their shapes: .mat or .npz.", *_OUT)
    as_json: Json = False


@_command
@dataclass
class Reduce(Source):
    """Reduce a model, by one of --order, --tol, --budget and --target."""

    out: Path | None = _option("Save the result: .mat or .npz.", *_OUT)
    method: Literal["split", "combined", "homogeneous"] = _option(
        "A model for each channel, one for all, or one for the input.", "NAME", default="split"
    )
    order: str | None = _option("The order, or for split three: input,position,velocity.", "R")
    tol: str | None = _option("Keep the singular values above this share of the largest.", "T")
    budget: int | None = _option("A total order, shared out for the least bound.")
    target: float | None = _option("A bound, to meet with the least total order.")
    band: Band = None
    match_static: bool = Option(False, "--match-static", help="Make the static gain exact.")
    formula: str | None = _option(
        "pv, pv-plain, p, v, vp, fv, or the best stable one of these; or state, first-order "
        "balanced truncation, which is always stable and usually far closer, but is not symmetric "
        "and adds Cv. By default best, and state if that finds no stable model.",
        "NAME",
    )
    weights: str | None = _option("The three Gramians' weights, for combined.", _LIST)
    output_weights: str | None = _option(
        "How much each output counts: a number for each, 1 for all alike, or relative for each by "
        "its own size. That is the default for outputs of different kinds.",
        "relative|X,Y,...",
    )
    solver: Literal[
        "auto", "modal", "bartels-stewart", "squared-smith", "sign-function", "krylov"
    ] = _option(
        "auto, modal, bartels-stewart, squared-smith, sign-function or krylov.",
        "NAME",
        default="auto",
    )
    keep_unstable: KeepUnstable = False
    assume_stable: bool = Option(
        False, "--assume-stable", help="Accept a large model whose stability cannot be shown."
    )
    u_norm: float = _option("For the bound: the integral of |u|.", default=1.0)
    z0: str | None = _option("For the bound: x(0) = X0 z0. By default |z0| = 1.", _LIST)
    w0: str | None = _option("For the bound: x'(0) = V0 w0. By default |w0| = 1.", _LIST)
    as_json: Json = False
    plot: Plot = None


@_command
@dataclass
class Simulate(Source):
    """Simulate a full or reduced model, to CSV and a picture."""

    out: Path | None = _option("The CSV file; else stdout.", *_OUT)
    until: float | None = _option("The end time.")
    samples: int = Option(1001, help="The number of times.", min=2)
    u: str | None = _option(
        "step, exp:RATE, sine:HERTZ, or a table of times and inputs.", "SHAPE|FILE"
    )
    amplitude: str = _option("Multiplies u: one number, or one for each input.", _LIST, default="1")
    z0: str | None = _option("The initial position, x(0) = X0 z0.", _LIST)
    w0: str | None = _option("The initial velocity, x'(0) = V0 w0.", _LIST)
    compare: Path | None = _option(
        "A reduced model, to simulate beside it and bound its error.", "FILE"
    )
    band: str | None = _option(
        "For --compare: bound the error in this band, in hertz. By default the reduction's own.",
        "LOW:HIGH",
    )
    keep_unstable: KeepUnstable = False
    rtol: float = _option("The error allowed in a step, relative to the peak.", default=1e-8)
    max_steps: int | None = Option(None, help="Give up after this many steps.", min=1)
    plot: Plot = None


@_command
@dataclass
class Demo:
    """Run the paper's experiment on a chain of masses, beside the formula state, and draw it."""

    out: Path = _option("The picture.", *_OUT, default=Path("jaxmor-demo.png"))
    masses: int = Option(2000, help="The length of the chain.", min=2)
