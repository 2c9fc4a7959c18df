"""The reference values, with every dense solver that applies."""

import numpy as np
import pytest

import jaxmor as jm

from ..reference import VALUES, case

SOLVERS = {
    "BartelsStewart": jm.BartelsStewart(),
    "host Schur": jm.BartelsStewart(host_schur=True),
    "SignFunction": jm.SignFunction(),
    "SquaredSmith": jm.SquaredSmith(),
    "Kronecker": jm.Kronecker(),
    "Modal": jm.Modal(),
}
GENERAL = ["BartelsStewart", "host Schur", "SignFunction", "SquaredSmith"]
APPLY = {
    "building": [*GENERAL, "Kronecker"],
    "iss": [*GENERAL, "Modal"],
    "chain(120)": [*GENERAL, "Modal"],
    "triple_chain(30)": GENERAL,
}
DEFAULT = {"iss": "Modal", "chain(120)": "Modal"}


def check_errors(system, gramians, expected, **size):
    np.testing.assert_allclose(gramians.norms, expected["h2_norms"], rtol=1e-7)
    reductions = {}
    for method in (jm.Split, jm.Combined, jm.Homogeneous):
        name = method.__name__.lower()
        reductions[name] = result = jm.reduce(
            system, method(**{"formula": "pv"} | size), gramians=gramians, throw=False
        )
        errors = [np.inf if error is None else error for error in expected[f"{name}_errors"]]
        np.testing.assert_allclose(result.errors, errors, rtol=1e-4)
        assert result.stable == np.isfinite(errors).all()
    return reductions["split"], reductions["combined"]


@pytest.mark.parametrize(
    "name, solver",
    [
        pytest.param(name, solver, marks=[] if quick else pytest.mark.slow)
        for name, solvers in APPLY.items()
        for solver in solvers
        for quick in [name == "building" or solver == DEFAULT.get(name, "BartelsStewart")]
    ],
)
def test_values_by_order(name, solver, request):
    system, expected = case(name, request), VALUES[name]
    gramians = jm.gramians(system, SOLVERS[solver])
    split, combined = check_errors(system, gramians, expected, order=expected["order"])
    leading = [values[:3] for values in split.singular_values]
    np.testing.assert_allclose(leading, expected["split_leading_singular_values"], rtol=1e-7)
    leading = combined.singular_values[:3]
    np.testing.assert_allclose(leading, expected["combined_leading_singular_values"], rtol=1e-7)
    if solver == DEFAULT.get(name, "BartelsStewart"):
        assert jm.gramians(system).solver == solver


@pytest.mark.slow
def test_long_chain_in_closed_form():
    system, expected = jm.examples.chain(2000), VALUES["chain(2000)"]
    split, combined = check_errors(system, jm.gramians(system, jm.Modal()), expected, tol=1e-4)
    assert list(split.order) == expected["split_orders"]
    assert combined.order == expected["combined_order"]


def test_the_papers_finding_on_the_building(request):
    system = case("building", request)
    bounds = [
        jm.reduce(system, method(10, formula="pv")).bound(u_norm=0.2, z0=[1.0], w0=[1.0])
        for method in (jm.Split, jm.Combined, jm.Homogeneous)
    ]
    np.testing.assert_allclose(bounds, [5.563e-4, 2.782e-3, 1.967e-2], rtol=3e-4)
