import csv
import dataclasses
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.io
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
from matplotlib.image import imread

import jaxmor as jm
from jaxmor._cli import main
from jaxmor._jax.matrices import to_numpy

from .. import small
from ..io.files import MODEL
from ..oracle import changed
from ..responses import exact


@pytest.fixture
def jaxmor(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds model.npz, and gives stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    jm.save("model.npz", small.system())

    def run(line, status=0):
        with pytest.raises(SystemExit) as ending:
            main(shlex.split(line))
        output = capsys.readouterr()
        assert ending.value.code == status, output.err
        return output

    return run


@pytest.mark.parametrize("line", ["--help", "reduce --help", "--version"])
def test_help_does_not_import_jax(line):
    command = [sys.executable, "-X", "importtime", "-m", "jaxmor", *line.split()]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "jaxmor" in run.stdout and "typer" in imported and not imported & {"jax", "numpy"}


def test_info(jaxmor):
    facts = json.loads(jaxmor("info model.npz --json").out)
    assert (facts["unknowns"], facts["initial_positions"], facts["initial_velocities"]) == (5, 1, 0)
    assert (facts["damping"], facts["solver"]) == ("Rayleigh, D = 0.1 M + 0.2 K", "Modal")
    assert facts["K"] == {"storage": "dense", "nonzeros": 13, "symmetric": True}
    assert facts["problems"] == []
    np.testing.assert_allclose(facts["frequencies_hz"], hertz_of(small.system()))


def hertz_of(system):
    squares = scipy.linalg.eigvalsh(to_numpy(system.K), to_numpy(system.M))
    return np.sqrt(abs(squares)) / (2 * np.pi)


def export(folder, block):
    """As CalculiX writes it. The nodes count from 101."""
    Path(folder).mkdir()
    for suffix, matrix in ("sti", block.K), ("mas", block.M):
        entries = sp.triu(to_numpy(matrix), format="csc").tocoo()
        table = np.c_[entries.row + 1, entries.col + 1, entries.data]
        np.savetxt(f"{folder}/job.{suffix}", table, "%d %d %.13e")
    rows = (f"{101 + row // 3}.{1 + row % 3}\n" for row in range(block.order))
    Path(folder, "job.dof").write_text("".join(rows))


def test_modes_of_an_export_with_no_damping_or_ports(jaxmor):
    export("free", block := jm.examples.block(4, free=True))
    rows = [line.split() for line in jaxmor("modes free").out.splitlines()]
    assert rows[0] == ["mode", "hertz"] and rows[6] == ["6", "rigid"] and len(rows) == 11
    np.testing.assert_allclose([float(row[1]) for row in rows[7:]], hertz_of(block)[6:10], 1e-5)
    line = "modes free --band 1:9e9 -n 2 --damping-ratio 0.03 --inputs 120:3 --json -o m.mat"
    facts, saved = json.loads(jaxmor(line).out), scipy.io.loadmat("m.mat")
    np.testing.assert_allclose(facts["frequencies_hz"], hertz_of(block)[6:8])
    assert (facts["damping_ratios"], facts["input_labels"]) == ([0.03, 0.03], ["120:3"])
    assert "output_shares" not in facts and saved["shapes"].shape == (60, 2)
    assert saved["file_labels"][0].split()[-1] == "120:3"


def test_modes_come_in_the_files_rows(jaxmor):
    np.savez("gap.npz", M=np.diag([1.0, 0, 4]), K=np.diag([1.0, 0, 1]))
    assert "has only 2" in jaxmor("modes gap.npz -n 5 -o m.npz").err
    np.testing.assert_allclose(np.load("m.npz")["shapes"], [[0, 1], [0, 0], [0.5, 0]])


def test_info_on_a_large_model_with_a_damping_ratio(jaxmor):
    jm.save("block.npz", block := jm.examples.block(24))
    facts = json.loads(jaxmor("info block.npz --json").out)
    assert (facts["damping"], facts["solver"]) == ("2% on every mode", "Krylov")
    assert facts["problems"] == []
    np.testing.assert_allclose(facts["frequencies_hz"], hertz_of(block)[:6])


@pytest.mark.slow
def test_one_line_from_an_export_to_matlab(jaxmor):
    export("bracket", block := jm.examples.block(10))
    model = "bracket/ --damping-ratio 0.02 --inputs 160:3 --outputs 160:3"
    printed = jaxmor(f"reduce {model} --band 0:5000 --order 12 --match-static -o small.mat").out
    assert "The part of the L2 error from 0 to 5000 Hz is at most" in printed
    assert 2 * f"{hertz_of(block)[0]:>#12.6g}" in printed

    saved = scipy.io.loadmat("small.mat")
    A, B, C = (saved[f"ss_{name}"] for name in "ABC")
    squares, shapes = scipy.linalg.eigh(to_numpy(block.K), to_numpy(block.M))
    for hertz, tolerance in (0, 1e-8), (100, 1e-3), (4000, 1e-2):
        s = 2j * np.pi * hertz
        full = np.sum(shapes[-1] ** 2 / (s * s + 0.04 * squares**0.5 * s + squares))
        reduced = C @ np.linalg.solve(s * np.eye(24) - A, B)
        np.testing.assert_allclose(reduced, full, rtol=tolerance)
    assert jm.load("small.mat").model.output_labels == ("160:3",)


@pytest.mark.filterwarnings("default::jaxmor.JaxmorWarning")
def test_info_lists_problems_and_goes_on(jaxmor):
    np.savez("bad.npz", M=np.diag([1, 0, 1]), K=np.triu(MODEL["K"]))
    printed = jaxmor("info bad.npz --triangular K=mirror")
    for part in ("no damping: give --damping-ratio", "no output", "singular mass       yes"):
        assert part in printed.out
    assert "mirrored" in printed.err and "7 nonzero, symmetric" in printed.out
    printed = jaxmor("info model.npz --rayleigh=-9,0")
    assert "The system is unstable" in printed.out and "warning: D = -9 M" in printed.err


def test_reduce(jaxmor):
    printed = jaxmor("reduce model.npz -o r.mat --order 3 --formula pv --u-norm 0.2 --z0 -2 --json")
    facts, errors = json.loads(printed.out), np.asarray(small.reduction().errors)
    assert facts["order"] == {"input": 3, "position": 3, "velocity": 0}
    np.testing.assert_allclose(facts["bound"], errors @ [0.2, 2, 0])
    np.testing.assert_allclose(jm.load("r.mat").errors, errors)
    assert "wrote r.mat" in printed.err
    full = [pair["full"] for pair in facts["frequencies_hz"] if pair["full"]]
    np.testing.assert_allclose(full, hertz_of(small.system()))
    reduced = [pair["reduced"] for pair in facts["frequencies_hz"] if pair["reduced"]]
    poles = np.asarray(small.reduction().model.input.poles())
    np.testing.assert_allclose(reduced, np.sort(abs(poles))[::2] / (2 * np.pi), rtol=1e-2)
    assert "for u_norm = 1, |z0| = 1." in jaxmor("reduce model.npz --order 3,3,0 --formula pv").out


def test_the_default_formula_falls_back_on_the_whole_state(jaxmor, monkeypatch):
    def reduce(system, method, **_):
        if method.formula != "state":
            raise jm.UnstableError("The reduced model is unstable.")
        return small.state_reduction()

    small.state_reduction()
    monkeypatch.setattr(jm, "reduce", reduce)
    printed = jaxmor("reduce model.npz --order 3")
    assert "took --formula state" in printed.err and "state" in printed.out
    assert "unstable" in jaxmor("reduce model.npz --order 3 --formula best", status=1).err


def test_does_not_write_over_a_file_of_the_model_s_folder(jaxmor):
    np.savez("plain.npz", **MODEL)
    assert "would be lost" in jaxmor("reduce . --order 2 -o plain.npz", status=1).err


def lsim(system, u):
    model, start = jm.to_scipy_signal(system, z0=[1.0])
    return scipy.signal.lsim(model, u, small.TIMES, start)[1]


@pytest.mark.slow
def test_simulate_a_sampled_input_beside_a_reduction(jaxmor):
    u = np.exp(-small.TIMES)
    np.savetxt("u.csv", np.c_[small.TIMES, u], delimiter=",", header="time,force", comments="")
    jm.save("r.npz", small.reduction())
    line = "simulate model.npz --u u.csv --amplitude 3 --z0 1 --compare r.npz -o y.csv --plot y.png"
    said = jaxmor(line).err
    table = np.genfromtxt("y.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["y0"], lsim(small.system(), 3 * u), atol=1e-7)
    np.testing.assert_allclose(table["y0_reduced"], lsim(small.reduction().model, 3 * u), atol=1e-7)
    bound = float(said.partition("bound")[2].partition(",")[0])
    assert table["l2_error"][-1] < bound
    np.testing.assert_allclose(bound, small.reduction().bound(3, [1]), 2e-3)  # four digits
    assert imread("y.png").std() > 0


def test_labels_head_the_columns_and_a_bands_bound_is_not_drawn(jaxmor, monkeypatch):
    drawn = []
    monkeypatch.setattr("jaxmor._cli.simulate.write_picture", lambda _, fig: drawn.append(fig))
    monkeypatch.setattr("jaxmor._cli.simulate.report_bounds", lambda *_: None)
    jm.save("named.npz", small.system().with_labels(outputs=['"tip", 振动']))
    jm.save("r.npz", dataclasses.replace(small.reduction(), band_hz=(0.0, 0.25)))
    line = "simulate named.npz --z0 1 --until 400 --samples 21"
    said = jaxmor(f"{line} --compare r.npz -o y.csv --plot y.png").err
    assert "only for the part of the error from 0 to 0.25 Hz" in said
    header = next(csv.reader(Path("y.csv").read_text("utf-8").splitlines()))
    assert header == ["t", '"tip", 振动', '"tip", 振动_reduced', "l2_error"]
    assert "bound" not in [line.get_label() for line in drawn[0].axes[1].lines]
    assert jaxmor(f"{line} --outputs 4").out.startswith("t,y0\n")


def test_the_error_is_integrated_between_coarse_times(jaxmor, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "jaxmor._cli.simulate.write_picture", lambda _, figure: drawn.append(figure)
    )
    jm.save("r.npz", small.reduction())
    line = "simulate model.npz --z0 1 --until 400 --samples 21 --compare r.npz --plot y.png"
    printed = jaxmor(line)
    table = np.loadtxt(printed.out.splitlines(), delimiter=",", skiprows=1)

    fine = np.linspace(0, 400, 40001)
    full, reduced = (
        exact(model, fine, z0=1.0) for model in (small.system(), small.reduction().model.position)
    )
    squares = scipy.integrate.cumulative_simpson((full - reduced)[:, 0] ** 2, x=fine, initial=0)
    np.testing.assert_allclose(table[:, -1], np.sqrt(squares[::2000]), rtol=1e-5)
    assert f"L2 error {table[-1, -1]:.3e}" in printed.err
    np.testing.assert_allclose(drawn[0].axes[1].lines[1].get_ydata()[1:], table[1:, -1])


def reported(said, label):
    """The number on the last line that starts with this label."""
    return float(re.findall(rf"^{label} +([^\s,]+)", said, re.M)[-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "hertz", "u"),
    [
        ("step", 0, np.ones_like),
        ("sine:0.3", 0.3, lambda t: np.sin(0.6 * np.pi * t)),
        ("exp:0.01", None, lambda t: np.exp(-t / 100)),
        ("u.csv", None, lambda t: abs(t - 100) / 100),
    ],
)
def test_a_lasting_input_gets_the_least_bound(jaxmor, shape, hertz, u):
    system, model, ts = small.system(), small.reduction().model, np.linspace(0, 200, 20001)
    jm.save("r.npz", small.reduction())
    np.savetxt("u.csv", np.c_[ts, u(ts)][::10000], delimiter=",")
    until = "--until 200 --samples 21" * (shape != "u.csv")
    said = jaxmor(
        f"simulate model.npz --u {shape} --amplitude 3 --z0 1 {until} --compare r.npz"
    ).err
    least = jm.l2_bound(system, model, 3 * np.sqrt(np.trapezoid(u(ts) ** 2, ts)), [1])
    np.testing.assert_allclose(reported(said, "bound"), least, 1e-3)  # four digits
    assert reported(said, "L2 error") < least and "if r.npz was reduced" in said
    assert ("steady" in said) == (hertz is not None)
    if hertz is not None:
        full, reduced = (jm.transfer_function(x, 2j * np.pi * hertz) for x in (system, model))
        np.testing.assert_allclose(reported(said, "steady"), 3 * abs(full - reduced).item(), 1e-3)


def test_a_plain_model_is_bounded_and_a_failure_loses_nothing(jaxmor, monkeypatch):
    line = "simulate model.npz --z0 1 --until 400 --samples 21 --compare r.npz"
    jm.save("r.npz", small.reduction().model)
    whole = jaxmor(line)
    np.testing.assert_allclose(reported(whole.err, "bound"), small.reduction().bound(z0=[1]), 1e-3)

    monkeypatch.setattr("jaxmor._cli.bounds._MOST_DOFS", 4)
    printed = jaxmor(line)
    assert printed.out == whole.out and "no further bound: It is slow for 5" in printed.err

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxmor._cli.simulate.report_bounds", interrupt)
    assert jaxmor(f"{line} --plot y.png", status=130).out == whole.out
    assert imread("y.png").std() > 0


def test_the_last_bound_holds_for_a_reduction_of_another_model(jaxmor):
    jm.save("r.npz", small.reduction())
    jm.save("soft.npz", changed(small.system(), K=small.system().K / 2))
    said = jaxmor("simulate soft.npz --z0 1 --until 400 --samples 21 --compare r.npz").err
    assert small.reduction().bound(z0=[1]) < reported(said, "L2 error") <= reported(said, "bound")


@pytest.mark.slow
def test_a_start_that_only_one_model_has(jaxmor):
    jm.save("rest.npz", changed(small.system(), K=small.system().K / 2, X0=None))
    said = jaxmor("simulate rest.npz --u step --until 9 --samples 21 --compare model.npz").err
    assert reported(said, "L2 error") < reported(said, "bound") and "steady" in said
    line = "simulate model.npz --z0 1 --until 9 --samples 21 --compare rest.npz"
    assert "rest.npz: " in jaxmor(line, status=1).err


@pytest.mark.slow
def test_an_unstable_model_is_simulated_but_not_bounded(jaxmor):
    jm.save("r.npz", changed(small.system(), D=-0.01 * small.system().D))
    printed = jaxmor("simulate model.npz --u step --until 1 --samples 21 --compare r.npz")
    assert len(printed.out.splitlines()) == 22
    assert printed.err.endswith("is unstable or invalid, so its error is infinite.\n")


@pytest.mark.slow
def test_advice_names_the_options_of_the_command(jaxmor):
    line = "simulate model.npz --z0 1 --until 1"
    assert "Raise --max-steps or --rtol" in jaxmor(f"{line} --max-steps 5", status=1).err
    assert "--rtol must be" in jaxmor(f"{line} --rtol 0", status=1).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("info", "Give a model"),
        ("info absent.mat", "no such file"),
        ("info model.npz --inputs 5", "counted from 0 to 4"),
        ("info model.npz --inputs one", "--inputs takes whole numbers"),
        ("info model.npz --matrix K", "NAME=SOURCE"),
        ("info model.npz --damping-ratios 1,2", "two different frequencies"),
        ("reduce model.npz", "exactly one of"),
        ("reduce model.npz --order 9", "more than the system's 5"),
        ("reduce model.npz --order 2,2 ", "one number, or three"),
        ("reduce model.npz --order 2,2,2 --method combined", "whole number"),
        ("reduce model.npz --tol 2", "between 0 and 1"),
        ("reduce model.npz --order 2 --formula x", "formula must be"),
        ("reduce model.npz --budget 2 --method combined", "go with --method split"),
        ("reduce model.npz --order 2 --w0 1", "has no V0"),
        ("reduce model.npz --order 2 --z0 1,2", "one for each column of X0"),
        ("reduce model.npz --order 2 -o model.npz", "would be lost"),
        ("reduce model.npz --order 2 -o r.csv", ".npz or .mat"),
        ("reduce model.npz --order 2 --plot absent/r.png", "no folder absent"),
        ("reduce model.npz --order 2 --band 5000", "--band takes LOW:HIGH"),
        ("reduce model.npz --budget 2 --match-static", "goes with --order or --tol"),
        ("modes model.npz --band 9:1", "is reversed"),
        ("modes model.npz -o model.npz", "would be lost"),
        ("simulate model.npz --z0 1 --until 1 --band 0:1", "goes with --compare"),
        ("simulate model.npz --until 1", "Nothing moves"),
        ("simulate model.npz --z0 1", "--until"),
        ("simulate model.npz --until 1 --u sine", "sine:50"),
        ("simulate model.npz --until 1 --u ramp", "is not step"),
    ],
)
def test_a_mistake_gives_one_message(jaxmor, line, message):
    printed = jaxmor(line, status=1)
    last = printed.err.splitlines()[-1]
    assert last.startswith("error: ") and message in last and not printed.out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "u"),
    [
        ("step", np.ones_like),
        ("exp:0.1", lambda t: np.exp(-t / 10)),
        ("sine:0.02", lambda t: np.sin(0.04 * np.pi * t)),
    ],
)
def test_simulate_shaped_inputs(jaxmor, shape, u):
    printed = jaxmor(f"simulate model.npz --u {shape} --z0 1 --until 20 --samples 201").out
    table = np.loadtxt(printed.splitlines(), delimiter=",", skiprows=1)
    # lsim joins the samples by straight lines.
    np.testing.assert_allclose(table[:, 1], lsim(small.system(), u(small.TIMES)), atol=1e-4)


@pytest.mark.slow
def test_budget_target_and_picture(jaxmor):
    spent = json.loads(jaxmor("reduce model.npz --budget 6 --formula pv --json --plot r.png").out)
    assert sum(spent["order"].values()) <= 6
    assert spent["bound"] <= small.reduction().bound(1, [1]) * (1 + 1e-9)
    line = f"reduce model.npz --target {1.001 * spent['bound']} --formula pv --json"
    assert json.loads(jaxmor(line).out)["order"] == spent["order"]
    assert imread("r.png").std() > 0


@pytest.mark.slow
def test_condense(jaxmor):
    K = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
    np.savez("lumped.npz", M=[1, 0, 1, 1, 1, 1], K=K)
    line = "reduce lumped.npz --rayleigh 0.1,0.2 --inputs 5 --outputs 5 --positions 4 --order 3"
    assert "of 6 degrees of freedom" in jaxmor(line).out
    assert "of 5 degrees of freedom" in jaxmor(f"{line} --formula pv --condense").out


@pytest.mark.slow
def test_free_and_unstable_models(jaxmor):
    stretch = np.diff(np.eye(6), axis=0)
    K = stretch.T @ np.diag([11 / 3, 11 / 7, 11 / 9, 13 / 7, 17 / 9]) @ stretch
    np.savetxt("K.txt", 1e4 * K, "%.9e")
    ports = "-m M=none --rayleigh 0.5,1e-4 --inputs 5 --outputs 5"
    assert json.loads(jaxmor(f"info -m K=K.txt {ports} --json").out)["rigid_modes"] == 1
    assert "1 rigid-body mode" in jaxmor(f"reduce -m K=K.txt {ports} --tol 1e-4 --plot r.png").out
    np.savez("falling.npz", K=1e4 * K - 100 * np.eye(6))
    line = f"reduce falling.npz {ports} --order 4 --formula fv --json"
    assert "give --keep-unstable" in jaxmor(line, status=1).err
    assert json.loads(jaxmor(f"{line} --keep-unstable").out)["kept"] == 1


@pytest.mark.slow
def test_demo(jaxmor):
    rows = [line.split() for line in jaxmor("demo --masses 5").out.splitlines()[4:8]]
    assert [row[0] for row in rows] == ["Split", "Combined", "Homogeneous", "Split,"]
    assert all(float(error) <= float(bound) for *_, bound, error, _, _ in rows)
    assert imread("jaxmor-demo.png").std() > 0
