"""`reduce` on the sparse route, against reference values, the dense solvers and direct solves."""

import numpy as np
import pytest

import jaxmor as jm

from ...reference import VALUES
from .models import direct_response, modal_sum, model, steel_block


@pytest.mark.slow
def test_the_long_chain_has_the_reference_orders_and_errors():
    full, expected = jm.examples.chain(2000), VALUES["chain(2000)"]
    gramians = jm.gramians(full)
    assert gramians.solver == "Krylov" and gramians.compression.system.order <= 256
    np.testing.assert_allclose(gramians.norms, expected["h2_norms"], rtol=1e-7)
    orders = {}
    for method in (jm.Split, jm.Combined, jm.Homogeneous):
        red, name = (
            jm.reduce(full, method(tol=1e-4, formula="pv"), gramians=gramians),
            method.__name__.lower(),
        )
        np.testing.assert_allclose(red.errors, expected[f"{name}_errors"], rtol=1e-4)
        assert red.estimated
        orders[name] = red.order
    assert list(orders["split"]) == expected["split_orders"]
    assert orders["combined"] == expected["combined_order"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dampers", "gyroscopic", "far from low rank"])
def test_krylov_agrees_with_the_dense_solver(kind):
    sparse, dense = (
        jm.reduce(model(kind), jm.Combined(order=20, formula="fv"), solver=solver)
        for solver in (jm.Krylov(), jm.BartelsStewart())
    )
    np.testing.assert_allclose(sparse.norms, dense.norms, rtol=1e-7)
    np.testing.assert_allclose(sparse.errors, dense.errors, rtol=1e-4)


@pytest.mark.slow
def test_a_steel_block_of_32400_unknowns_against_direct_solves():
    full = steel_block(76, 16, 9)
    red = jm.reduce(full, jm.Split(order=24, formula="pv"))
    assert full.order == 32_400 and red.solver == "Krylov" and red.estimated
    assert (np.array(red.errors) < 1e-3 * np.array(red.norms)).all()
    parts = [modal_sum(part) for part in (red.model.input, red.model.position, red.model.velocity)]
    # The first resonance, near Euler and Bernoulli's 525 rad/s, is the hardest place to match.
    resonance = abs(parts[0][0]).min()
    assert resonance == pytest.approx(525, rel=0.05)
    for frequency, accuracy in ((resonance, 1e-6), (5000.0, 1e-3)):
        reduced = [part[1](np.array([frequency]))[index][0] for index, part in enumerate(parts)]
        np.testing.assert_allclose(reduced, direct_response(full, frequency), rtol=accuracy)
