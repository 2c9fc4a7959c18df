"""A user's program, written against release c5818f2. It must keep running, with the same results.

It has had the upgrade steps of CHANGELOG.md, and no other change.

Each part runs in an empty folder and yields (label, result). A result never depends on the reduced
coordinates, on rounding noise or on the wording of a message. Compilation is the cost, so nearly
everything has six unknowns and order three.
"""

import contextlib
import io
import json
import re
import runpy
import shlex
import sys
import warnings
from functools import cache
from pathlib import Path
from unittest import mock

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.io
from matplotlib.figure import Figure
from matplotlib.image import imread

import jaxmor as jm

UNIT = np.eye(6)
M = np.diag([1.0, 2, 3, 2, 1, 1.5])
K = 2 * UNIT - np.eye(6, k=1) - np.eye(6, k=-1)
D = 0.3 * M + 0.4 * K
B, C, X0, V0 = UNIT[5], UNIT[4], np.linspace(0.5, 1, 6), UNIT[3]
TS = np.linspace(0, 8, 9)


def model(D=D):
    return jm.SecondOrderSystem(M=M, D=D, K=K, B=B, C=C, Cv=0.1 * C, X0=X0, V0=V0)


@cache
def solved():
    return jm.gramians(model(), solver=jm.Modal(), throw=True)


@cache
def split():
    return jm.reduce(model(), jm.Split(order=3, formula="pv"), gramians=solved())


@cache
def combined():
    return jm.reduce(
        model(), jm.Combined(order=3, weights=(1, 2, 3), formula="pv"), gramians=solved()
    )


def force(t):
    return 0.2 * jnp.exp(-t)


def dense(matrix):
    return np.asarray(matrix.todense() if hasattr(matrix, "todense") else matrix)


def matrices(system):
    """Each matrix as its shape and one weighted sum of its entries."""
    every = system.M, system.D, system.K, system.B, system.C, system.Cv, system.X0, system.V0
    return [None if matrix is None else digest(matrix) for matrix in every]


def digest(matrix):
    entries = dense(matrix)
    return [str(entries.shape), entries.ravel() @ np.sqrt(np.arange(1, entries.size + 1))]


def response(system):
    """The three channels at s = 0.5, by NumPy."""
    mass, damping, stiffness = dense(system.M), dense(system.D), dense(system.K)
    loads = np.hstack([system.B, (0.5 * mass + damping) @ system.X0, mass @ system.V0])
    return system.C @ np.linalg.solve(0.25 * mass + 0.5 * damping + stiffness, loads)


def raised(call):
    """The class of the error, and those of Python's classes that catch it."""
    try:
        call()
    except jm.JaxmorError as error:
        known = jm.ArgumentError, jm.FileError, jm.ModelError, jm.SolverError, jm.TooLargeError
        known += jm.UnstableError, ValueError, RuntimeError, MemoryError
        return [kind.__name__ for kind in known if isinstance(error, kind)]


def command(line):
    """The exit status and the standard output of `python -m jaxmor`."""
    output = io.StringIO()
    with mock.patch.object(sys, "argv", ["jaxmor", *shlex.split(line)]):
        with contextlib.redirect_stdout(output):
            try:
                runpy.run_module("jaxmor", run_name="__main__")
            except SystemExit as ending:
                return ending.code or 0, output.getvalue()
    return 0, output.getvalue()


def printed(line):
    status, output = command(line)
    if status:
        raise RuntimeError(f"jaxmor {line} ended with status {status}")
    return output


def facts(line, names):
    found = json.loads(printed(line))
    return [found[name] for name in names.split()]


def is_picture(path):
    return bool(imread(path).std() > 0)


def systems():
    fom = model()
    yield "matrices", [fom.order, matrices(fom)]
    yield "with_initial", matrices(fom.with_initial(X0=UNIT[:, :2], V0=None))
    poles = np.asarray(fom.poles())
    yield "poles", [poles.real, abs(poles.imag)]
    form = fom.first_order()
    yield "first_order", [digest(x) for x in (form.E, form.A, form.B, form.C, form.X0, form.V0)]
    back = jm.SecondOrderSystem.from_first_order(A=form.A, B=form.B, C=form.C, E=form.E)
    yield "from_first_order", matrices(back)

    three = jm.SplitSystem(input=fom, position=model(2 * D), velocity=model(3 * D))
    yield "parts", [three.order, *map(matrices, (three.input, three.position, three.velocity))]
    yield "merged", [matrices(three.merged()), digest(three.first_order().A)]
    sizes = jm.Channels(input=1, position=2, velocity=3)
    yield "Channels", [sizes.input, sizes.position, sizes.velocity, *sizes]

    lumped = np.diag([1.0, 0, 1, 0, 1, 1])
    massless = jm.SecondOrderSystem(lumped, 0.5 * lumped + 0.1 * K, K, B, UNIT[1])
    yield "condense", matrices(jm.condense(system=massless))
    yield "chain", matrices(jm.examples.chain(n=6))
    yield "triple_chain", matrices(jm.examples.triple_chain(g=2))
    yield "membrane", matrices(jm.examples.membrane(g=3))
    yield "cantilever", matrices(jm.examples.cantilever(elements=3))


def reductions():
    fom, gramians = model(), solved()
    yield "Gramians", [gramians.solver, gramians.stable, gramians.compression]
    yield "Gramians.system", matrices(gramians.system)
    yield "Gramians.norms", gramians.norms
    yield "controllability", [digest(P) for P in gramians.controllability]
    yield "observability", digest(gramians.observability)
    yield "combined", digest(gramians.combined(weights=(1, 2, 3)))
    yield "h2_norms", jm.h2_norms(fom, solver=jm.Modal(), throw=False)

    red = combined()
    yield "types", [isinstance(gramians, jm.Gramians), isinstance(red, jm.Reduction)]
    yield "flags", [red.method, red.solver, red.formula, red.formula_index, red.order, red.rank]
    yield "verdicts", [red.stable, red.differentiable, red.estimated]
    yield "errors", [red.errors, red.norms]
    yield "singular_values", red.singular_values
    yield "model", response(red.model)
    yield "bases", digest(red.V @ np.linalg.solve(red.W.T @ M @ red.V, red.W.T))
    yield "lift", red.lift(states=red.model.X0.T)
    yield "bound", [red.bound(u_norm=0.2, z0=[1.0], w0=[-2.0]), red.bound(0.2, kind="lumped")]
    yield "h2_errors", jm.h2_errors(fom, model=red.model, solver=jm.Modal(), throw=True)

    red = split()
    yield "Split", [red.method, red.order, red.rank, red.formula, red.errors]
    yield "Split.model", response(red.model.merged())
    yield "Split.singular_values", [values[:3] for values in red.singular_values]
    method = jm.Homogeneous(order=3, formula="pv")
    red = jm.reduce(fom, method=method, solver=jm.Modal(), throw=False, freeze_bases=True)
    yield "Homogeneous", [red.method, red.errors]
    for method in (
        jm.Split(tol=0.1, formula="pv"),
        jm.Combined(tol=0.1, formula="pv"),
        jm.Homogeneous(tol=0.1, formula="pv"),
    ):
        yield f"{type(method).__name__}(tol)", [method.order, method.tol, method.formula]
    yield "weights", jm.Combined(3, formula="fv", weights=[1, 2, 3]).weights


def formulas():
    for formula in ("pv", "pv-plain", "p", "v", "vp", "fv", "best"):
        red = jm.reduce(model(), jm.Combined(3, formula=formula), gramians=solved(), throw=False)
        yield formula, [red.formula, red.formula_index, red.errors]
    red = jm.reduce(model(), jm.Homogeneous(tol=0.1, formula="pv"), gramians=solved())
    yield "tol", [red.order, red.errors]
    poles = np.asarray(split().model.poles())
    yield "poles", [poles.real, abs(poles.imag)]


def solvers():
    schur = jm.BartelsStewart(host_schur=True)
    direct, newton = jm.Kronecker(max_unknowns=200), jm.SignFunction(max_steps=50)
    yield "options", [schur.host_schur, direct.max_unknowns, newton.max_steps]
    A = np.array([[-1.0, 2], [-3, -4]])
    X = jm.solve_lyapunov(A, Q=np.eye(2), E=np.diag([1.0, 2]), solver=newton, throw=True)
    yield "solve_lyapunov", X
    yield "solve_sylvester", jm.solve_sylvester(A, A.T, C=A + 1, solver=direct, throw=False)
    gramians = jm.gramians(model(D + np.diag(UNIT[2])), schur)
    yield "a damper", [gramians.solver, gramians.norms]


def compression():
    krylov = jm.Krylov(tol=1e-9, max_size=50, progress=False, dense=jm.Modal())
    yield "Krylov", [krylov.tol, krylov.max_size, krylov.progress, krylov.dense == jm.Modal()]
    small = jm.compress(model(), solver=krylov, throw=True)
    yield "Compression", [small.converged, small.left_basis, bool(max(small.errors) < 1e-6)]
    yield "type", isinstance(small, jm.Compression)
    yield "system", response(small.system)
    yield "basis", small.basis @ small.system.X0
    yield "project", response(small.project(system=model(2 * D)))
    red = jm.reduce(model(), jm.Combined(3, formula="pv"), solver=krylov)
    yield "reduce", [red.solver, red.estimated, red.errors]


def responses():
    fom = model()
    motion = jm.simulate(fom, TS, u=force, z0=[1.0], w0=[-2.0], states=True, rtol=1e-10)
    yield "outputs", motion.outputs
    yield "states", [motion.positions[-1], motion.velocities[-1]]
    yield "l2_error", jm.l2_error(TS, ys=motion.outputs, ys_reduced=0.9 * motion.outputs)
    values = jm.transfer_function(fom, s=1j * TS, channel="input")
    yield "transfer_function", [np.real(values), np.imag(values)]


def other_responses():
    ys = jm.simulate(
        combined().model,
        TS,
        np.sin(TS)[:, None],
        solver=diffrax.Heun(),
        stepsize_controller=diffrax.ConstantStepSize(),
        dt0=0.125,
        max_steps=256,
        throw=False,
    )
    yield "diffrax", ys
    for channel in ("position", "velocity"):
        values = jm.transfer_function(model(), 1j * TS, channel)
        yield channel, [np.real(values), np.imag(values)]


def transformations():
    mesh = jax.make_mesh((1,), ("members",))
    batch = {"z0": jnp.arange(1.0, 6)[:, None]}
    combined()  # first called inside the sweep, its cache would keep traced values
    bounds = jm.sweep(
        lambda member: combined().bound(z0=member["z0"]),
        batch=batch,
        batch_size=2,
        mesh=mesh,
        progress=False,
    )
    yield "sweep", bounds
    yield "grad", jax.grad(lambda z0: combined().bound(0.2, z0))(jnp.array([-2.0]))


def tuning():
    fom = model()
    table = jm.error_table(fom, max_order=3, formula="pv", solver=None, gramians=solved())
    yield "error_table", table
    orders = np.array([1.5, 2.0, 2.5])
    relaxed = jm.relaxed_bound(table, orders, u_norm=0.2, z0=[1.0], w0=[2.0], smoothing=0.5)
    yield "relaxed_bound", relaxed
    tuned = jm.tune_orders(
        fom, budget=3, u_norm=0.2, z0=[1.0], w0=[2.0], gramians=solved(), formula="pv"
    )
    yield "tune_orders", [tuned.method.order, tuned.reduction.errors, tuned.bound, tuned.history]
    yield "error_against_order", curves(jm.plot.error_against_order(table, ax=axes()))[0]
    yield "history", curves(jm.plot.history(result=tuned, ax=axes(), label="orders"))[0]
    tuned = jm.tune_orders(
        fom, target=0.5, formula="pv", optimizer=optax.adam(0.1), steps=3, solver=jm.Modal()
    )
    yield "target", [tuned.reduction.order, tuned.bound]


def weights():
    tuned = jm.tune_weights(
        model(),
        order=3,
        u_norm=0.2,
        z0=[1.0],
        w0=[2.0],
        formula="pv",
        optimizer=optax.sgd(0.1),
        steps=2,
        starts=1,
        patience=2,
        progress=False,
        solver=None,
        gramians=solved(),
    )
    yield "type", isinstance(tuned, jm.Tuning)
    yield "tune_weights", [tuned.method.weights, tuned.reduction.errors, tuned.bound, tuned.history]


def refinement():
    fom, red = model(), combined()
    tuned = jm.refine(fom, reduction=red, u_norm=0.2, z0=[1.0], w0=[2.0], gramians=solved())
    yield "refine", [tuned.method, tuned.reduction.errors, tuned.bound, tuned.history]
    adam = optax.adam(0.02)
    moved = jm.refine(
        fom, red, optimizer=adam, steps=5, patience=5, progress=False, solver=jm.Modal()
    )
    # The steps themselves depend on the reduced coordinates.
    yield "optimizer", [moved.history[:2], moved.bound < 0.99 * moved.history[1]]


def files():
    jm.save(path="small.npz", x=split())
    back = jm.load(path="small.npz")
    yield "a reduction", [back.method, back.order, back.errors, response(back.model.merged())]
    jm.save("small.mat", combined())
    variables = scipy.io.loadmat("small.mat")
    yield "for MATLAB", [str(variables[name].shape) for name in "M D K B C Cv X0 V0 V W".split()]
    np.savez("export.npz", mass=M, stiff=K)
    loaded = jm.load(
        "export.npz",
        K="stiff",
        rayleigh=(0.3, 0.4),
        inputs=[5],
        outputs=[4],
        velocity_outputs=[0],
        positions=[1, 2],
        velocities=3,
        quiet=True,
    )
    yield "options", matrices(loaded)
    Path("K.csv").write_text("2,5;-1,0\n-1,0;2,5\n")
    loaded = jm.load(
        K="K.csv", M=None, C=np.ones(2), decimal=",", damping_ratios={0.1: 0.02, 1: 0.03}
    )
    yield "a table", matrices(loaded)


def other_libraries():
    for name, (converted, start) in {
        "to_control": jm.to_control(model(), z0=[1.0], w0=[2.0]),
        "to_scipy_signal": jm.to_scipy_signal(model(), z0=[1.0], w0=[2.0]),
    }.items():
        yield name, [digest(x) for x in (converted.A, converted.B, converted.C, converted.D, start)]
    yield "pyMOR", matrices(jm.from_pymor(model=jm.to_pymor(system=model()), mu=None))


def axes(count=1):
    return Figure().subplots(count)


def curves(ax):
    return [np.asarray(line.get_ydata(), float) for line in ax.lines]


def pictures():
    yield "singular_values", curves(jm.plot.singular_values(reduction=combined(), ax=axes()))[0]
    magnitude, phase = jm.plot.bode(
        model(), model=model(2 * D), w=TS + 0.1, channel="input", entry=(0, 0), ax=axes(2)
    )
    yield "bode", [curves(magnitude)[:3], curves(phase)[0]]
    outputs, errors = jm.plot.responses(TS, np.cos(TS), reduced=np.sin(TS), bound=4.0, ax=axes(2))
    yield "responses", [curves(outputs)[:2], curves(errors)[2]]


def failures():
    yield "shapes", raised(lambda: jm.SecondOrderSystem(M, D, K[:5], B, C))
    yield "unstable", raised(lambda: jm.gramians(model(-D)))
    yield "order", raised(lambda: jm.reduce(model(), jm.Split(order=7, formula="pv")))
    yield "solver", raised(lambda: jm.gramians(model(D + np.diag(UNIT[2])), jm.Modal()))
    yield "file", raised(lambda: jm.load("absent.mat"))
    yield "memory", raised(lambda: jm.examples.chain(500_000).poles())
    yield "throw=False", jm.h2_norms(model(-D), throw=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jm.reduce(model(), jm.Combined(tol=1e-15, formula="pv"), gramians=solved())
    yield "warning", any(issubclass(each.category, jm.JaxmorWarning) for each in caught)


def command_info():
    jm.save("model.npz", model())
    yield "help", ["reduce" in printed("--help"), "--json" in printed("info -h")]
    yield "status", [command("info absent.mat")[0], command("info --no-such-flag")[0]]
    yield "text", "Modal" in printed("info model.npz")
    names = "unknowns inputs outputs initial_positions initial_velocities K solver problems"
    yield "json", facts("info model.npz --json", names)


def command_reading():
    np.savetxt("k.txt", K, fmt="%.1f", delimiter=";")
    np.save("m.npy", M)
    line = (
        "info --matrix K=k.txt -m M=m.npy --decimal . --inputs 5 --outputs 4 --positions 1 "
        "--velocities 3 --velocity-outputs 2 --json "
    )
    names = "unknowns inputs outputs initial_positions initial_velocities damping"
    yield "Rayleigh", facts(line + "--rayleigh 0.3,0.4 --condense", names)
    yield "ratios", facts(line + "--damping-ratios 0.1:0.2,1:0.3", names)


def command_reduce():
    jm.save("model.npz", model())
    names = "unknowns method solver order formula errors norms stable estimated bound u_norm z0 w0"
    for options in (
        "--order 3 --u-norm 0.2 --z0 1 --w0 2 -o small.npz",
        "--method combined --order 3 --weights 1,2,3 --formula pv --solver modal --out small.mat",
        "--method homogeneous --tol 0.1 --formula pv",
        "--budget 3 --formula pv",
        "--target 0.5 --formula pv",
    ):
        yield options, facts(f"reduce model.npz {options} --json", names)
    yield "saved", [jm.load("small.npz").errors, Path("small.mat").is_file()]
    printed("reduce model.npz --method combined --order 3 --formula pv --plot small.png")
    yield "plot", is_picture("small.png")


def command_simulate():
    jm.save("model.npz", model())
    jm.save("other.npz", model(2 * D))
    printed(
        "simulate model.npz --until 8 --samples 9 --u exp:1 --amplitude 0.2 --z0 1 --w0 -2 "
        "--compare other.npz --out y.csv --plot y.png"
    )
    table = np.genfromtxt("y.csv", delimiter=",", names=True)
    yield "columns", [table.dtype.names, table["t"], table["y0"], table["y0_reduced"]]
    yield "plot", is_picture("y.png")


def command_demo():
    table = printed("demo --masses 16 -o demo.png")
    for method, orders, bound in re.findall(r"^([SCH]\w+) +(\d+(?:, \d+)*) +(\S+)", table, re.M):
        yield method, [orders, float(bound)]
    yield "plot", is_picture("demo.png")


def command_version():
    yield "version", printed("--version").split()[0]
