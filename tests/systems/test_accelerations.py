"""Acceleration outputs in the forms of a system and its transfer functions."""

import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._dynamics.explicit_form import explicit_form
from jaxmor._dynamics.nonsingular import with_nonsingular_mass
from jaxmor._systems.second_order import replace

from .modal_cases import gap, laplace

RNG = np.random.default_rng(1)
M, D, K = RNG.normal(size=(3, 4, 4)) + 4 * np.eye(4)
THIN = dict(zip(("B", "X0", "V0"), RNG.normal(size=(3, 4, 1)), strict=True))
THIN |= dict(zip(("C", "Cv", "Ca"), RNG.normal(size=(3, 2, 4)), strict=True))
SYSTEM = jm.SecondOrderSystem(M, D, K, **THIN)
POINTS = np.array([0.3j, 1 + 2j])


@pytest.mark.parametrize("channel", ["input", "position", "velocity"])
def test_transfer_functions_and_the_explicit_form(channel):
    expected = laplace(SYSTEM, D, POINTS, channel)
    assert gap(jm.transfer_function(SYSTEM, POINTS, channel), expected) < 1e-13
    A, B, C, feedthrough = map(np.asarray, explicit_form(SYSTEM))
    X0, V0 = np.kron([[1], [0]], THIN["X0"]), np.kron([[0], [1]], THIN["V0"])
    drive = {"input": B, "position": X0, "velocity": V0}[channel]
    values = [C @ np.linalg.solve(s * np.eye(8) - A, drive) for s in POINTS]
    assert gap(values + feedthrough * (channel == "input"), expected) < 1e-13


def test_nothing_cancels_at_high_frequencies():
    system, s = replace(SYSTEM, C=0 * THIN["C"], Cv=0 * THIN["C"]), np.array([1e12j, 2e12j])
    start = -THIN["Ca"] @ np.linalg.solve(M, D @ THIN["V0"])
    assert gap(s[0] * jm.transfer_function(system, s, "velocity")[0], start) < 1e-10


def test_first_order_has_no_room_for_a_feedthrough():
    with pytest.raises(jm.ModelError, match="straight to the output"):
        SYSTEM.first_order()
    assert gap(replace(SYSTEM, B=None).first_order().C, explicit_form(SYSTEM).C) < 1e-13


def test_constraints_reach_the_accelerations():
    system = jm.SecondOrderSystem(sp.csr_array(M), D, K, THIN["B"], Ca=THIN["Ca"])
    held = jm.SecondOrderSystem(
        M[1:, 1:], D[1:, 1:], K[1:, 1:], THIN["B"][1:], Ca=THIN["Ca"][:, 1:]
    )
    constrained = jm.constrain(system.with_labels(["f"]), np.eye(4)[0])
    assert constrained.with_initial(X0=[0, 1, 0, 0]).input_labels == ("f",)
    D_held = np.asarray(constrained.D)
    expected = laplace(held, D[1:, 1:], POINTS, "input")
    assert gap(laplace(constrained, D_held, POINTS, "input"), expected) < 1e-13


@pytest.mark.parametrize("loaded", [0, 3])
def test_a_nonsingular_mass_keeps_the_accelerations_or_says_that_it_cannot(loaded):
    mass, stiffness = np.diag([1.0, 2, 3, 0]), K + K.T
    damping = 0.1 * stiffness
    system = jm.SecondOrderSystem(mass, damping, stiffness, np.eye(4)[loaded], Ca=THIN["Ca"])
    nonsingular, substitution = with_nonsingular_mass(system)
    assert bool(substitution.feedthrough) == (loaded == 3)  # there y follows u'
    if loaded == 0:
        values = laplace(nonsingular, np.asarray(nonsingular.D), POINTS, "input")
        assert gap(values, laplace(system, damping, POINTS, "input")) < 1e-9
