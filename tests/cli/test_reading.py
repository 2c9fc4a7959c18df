"""The options for reading a model, and a singular M in `simulate`."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate

import jaxmor as jm
from jaxmor._cli.files import as_system, check_not_read, read
from jaxmor._cli.options import Source
from jaxmor._systems.labels import labels_of

from .test_command import jaxmor  # noqa: F401

# ruff: noqa: F811
K = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)


def test_structural_damping(jaxmor):
    np.savez("lossy.npz", M=np.eye(5), K=K * (1 + 0.02j))
    line = "info lossy.npz --json"
    assert re.search("K has complex.*viscous.at.hz", jaxmor(line, status=1).err)
    facts = json.loads(jaxmor(f"{line} --viscous-at-hz {0.5 / np.pi} --loss-factor 0.01").out)
    assert facts["damping"] == "Rayleigh, D = 0 M + 0.03 K"


@pytest.mark.parametrize("command", ["info", "reduce --order 2", "simulate --u step --until 1"])
def test_every_command_takes_the_count(jaxmor, command):
    assert (
        "only 5 degrees of freedom" in jaxmor(f"{command} model.npz --rigid-modes 6", status=1).err
    )


@pytest.mark.slow
def test_simulate_and_compare_with_a_singular_mass(jaxmor):
    M, unit = np.diag([1.0, 0, 1, 0, 1]), np.eye(5)
    full = jm.SecondOrderSystem(M, 0.1 * M + 0.02 * K, K, unit[0], unit[3])
    jm.save("full.npz", full)
    small = jm.condense(full)
    jm.save("half.npz", jm.SecondOrderSystem(small.M, small.D, small.K, small.B, small.C / 2))
    jaxmor("simulate full.npz --u step --until 5 --compare half.npz -o out.csv")
    ts, ys, halves, error = np.loadtxt("out.csv", delimiter=",", skiprows=1).T
    np.testing.assert_allclose(ys, 2 * halves, atol=1e-8)
    np.testing.assert_allclose(error[-1], scipy.integrate.simpson(halves**2, x=ts) ** 0.5, 1e-6)


def source(**options):
    np.savez("rotor.npz", M=np.eye(5), K=K, C=K / 10, G=np.eye(5, k=1) - np.eye(5, k=-1))
    return Source(Path("rotor.npz"), rotor_speed=2, **options)


def test_names_ratios_and_accelerations(jaxmor):
    ports = {"inputs": "1, tip = 4", "outputs": "2", "acceleration_outputs": "shake=2"}
    system = as_system(read(source(damping_ratio="100:0.02,5000:0.01", **ports)))
    assert (labels_of(system).inputs, labels_of(system).outputs) == (("1", "tip"), ("2", "shake"))
    np.testing.assert_array_equal([system.D.hertz, system.D.ratio], [[100, 5000], [0.02, 0.01]])
    np.testing.assert_allclose(system.D.dampers, K / 10 + 2 * (np.eye(5, k=1) - np.eye(5, k=-1)))
    np.testing.assert_array_equal(system.Ca, [np.zeros(5), np.eye(5)[2]])
    assert float(read(source(damping_ratio="0.02"))["D"].ratio) == 0.02


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("heavy.npz", "as in --matrix M=Mg, or take the identity with --matrix M=none."),
        ("-m K=heavy.npz -m D=heavy.npz", "as in --matrix D=heavy.npz:name."),
        ("heavy.npz -m M=Mg", "give --damping-ratio 0.02 for 2% on every mode, --rayleigh A,B, or"),
        ("model.npz --damping-ratio 2%", "takes one ratio"),
        ("model.npz --damping-ratio 0.02,0.03", "takes one ratio"),
        ("model.npz --damping-ratios 0.02", "every mode, give --damping-ratio;"),
        ("model.npz --damping-ratio 0.02 --damping-ratios 1:0.1,2:0.1", "Give --damping-ratio, "),
        ("model.npz --velocity-outputs 9", "--velocity-outputs has 9"),
        ("model.npz --inputs tip=x", "NAME=NODE:DOF"),
        ("model.npz --outputs 1 -m Cv=C", "Give Cv or --outputs, not both"),
        ("model.npz --triangular B", "--triangular takes"),
    ],
)
def test_advice_is_in_the_shell_s_terms(jaxmor, line, advice):
    np.savez("heavy.npz", K=K, Mg=2 * np.eye(5))
    assert advice in jaxmor(f"reduce {line} --order 2", status=1).err


def test_modes_may_be_written_again_in_the_model_s_folder(tmp_path):
    np.savez(tmp_path / "modes.npz", frequencies_hz=np.ones(2), shapes=np.ones((5, 2)))
    check_not_read(tmp_path / "modes.npz", Source(tmp_path))
    np.savez(tmp_path / "modes.npz", K=K)
    with pytest.raises(jm.FileError, match="would be lost"):
        check_not_read(tmp_path / "modes.npz", Source(tmp_path))
