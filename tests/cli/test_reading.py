"""The options for structural damping and rigid-body modes, and a singular M in `simulate`."""

import json
import re

import numpy as np
import pytest
import scipy.integrate

import jaxmor as jm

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
    assert "only 5 unknowns" in jaxmor(f"{command} model.npz --rigid-modes 6", status=1).err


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
