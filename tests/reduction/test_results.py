"""With throw=False a failure is a named value."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmor as jm

from ..oracle import changed, random_system

SYSTEM, METHOD, RESULTS = random_system(0, modal=True), jm.Combined(4, formula="pv"), jm.RESULTS
MEMBERS = {
    "successful": SYSTEM,
    "unstable": changed(SYSTEM, K=-SYSTEM.K),
    "opposite_sign": changed(SYSTEM, D=-SYSTEM.D, K=-SYSTEM.K),
    "no_damping": changed(SYSTEM, D=0 * SYSTEM.D),
    "unstable_reduced_model": random_system(16, modal=True, ratio=2.0),
}


@pytest.mark.parametrize("name", MEMBERS)
def test_a_result_says_what_the_exception_would(name, tmp_path):
    system, options = MEMBERS[name], {"solver": jm.BartelsStewart()}
    reduction = jm.reduce(system, METHOD, throw=False, **options)
    assert reduction.result == getattr(RESULTS, name) and reduction.stable == (name == "successful")
    if not reduction.stable:
        with pytest.raises(jm.UnstableError) as raised:
            jm.reduce(system, METHOD, **options)
        said = re.sub(r"The lowest frequencies are .*? Hz\. ", "", str(raised.value))
        assert said == RESULTS[reduction.result] and said in str(reduction)
    of_gramians = "successful" if "reduced" in name else name
    assert jm.gramians(system, throw=False, **options).result == getattr(RESULTS, of_gramians)
    for ending in ("npz", "mat"):
        jm.save(tmp_path / f"saved.{ending}", reduction)
        assert jm.load(tmp_path / f"saved.{ending}").result == reduction.result


def test_a_file_that_names_no_cause(tmp_path):
    jm.save(tmp_path / "new.npz", jm.reduce(MEMBERS["unstable_reduced_model"], METHOD, throw=False))
    variables = dict(np.load(tmp_path / "new.npz"))
    del variables["result"]
    np.savez(tmp_path / "old.npz", **variables)
    assert jm.load(tmp_path / "old.npz").result == RESULTS.unrecorded


def test_each_member_of_a_batch_has_its_own():
    def reduced(system, other, weights):
        given = jm.gramians(other, throw=False)
        reduction = jm.reduce(
            system, jm.Combined(4, weights=weights, formula="pv"), gramians=given, throw=False
        )
        return reduction.result, reduction.bound(weights[0])

    broken = eqx.tree_at(lambda x: x.K, SYSTEM, SYSTEM.K * np.nan)
    systems = [*MEMBERS.values(), broken, SYSTEM, SYSTEM]
    others, weights = [*systems[:-1], changed(SYSTEM, B=2 * SYSTEM.B)], np.ones((8, 3))
    weights[6, 1] = -1
    batches = (jax.tree.map(lambda *x: jnp.stack(x), *each) for each in (systems, others))
    results, bounds = jax.jit(jax.vmap(reduced))(*batches, weights)
    names = [*MEMBERS, "nonfinite_entries", "invalid_argument", "foreign_gramians"]
    np.testing.assert_array_equal([results == getattr(RESULTS, name) for name in names], np.eye(8))
    assert np.isfinite(bounds[0]) and np.isposinf(bounds[1:]).all()


def test_a_traced_size_that_is_not_valid_gives_no_bound():
    reduction = jm.reduce(SYSTEM, METHOD)
    bounds = jax.vmap(reduction.bound)(np.array([1, -1, np.inf]))
    assert bounds[0] == reduction.bound(1.0) and np.isnan(bounds[1:]).all()


def test_a_traced_damping_ratio_that_is_negative():
    def result(ratio):
        system = jm.SecondOrderSystem(
            SYSTEM.M, jm.ModalDamping(ratio), SYSTEM.K, SYSTEM.B, SYSTEM.C
        )
        return jm.gramians(system, throw=False).result

    results = jax.vmap(result)(np.array([0.02, -0.02]))
    assert (results == RESULTS.successful)[0] and (results == RESULTS.nonfinite_entries)[1]


def test_a_simulation_says_why_it_failed():
    def response(z0, rate, size):
        system = eqx.tree_at(lambda x: x.K, SYSTEM, size * SYSTEM.K)

        def force(t):
            return jnp.sin(rate * t) * jnp.ones(2)

        options = {"max_steps": 1000, "throw": False, "return_result": True}
        return jm.simulate(
            system, 20 * np.linspace(0, 1, 5) ** 2, force, z0 * jnp.ones(2), **options
        )

    cases = {
        "successful": (1, 1, 1),
        "invalid_argument": (np.nan, 1, 1),
        "nonfinite_input": (1, np.nan, 1),
        "max_steps_reached": (1, 1e4, 1),
        "diverged": (1, 1, -1e4),
    }
    values, results = jax.jit(jax.vmap(response))(*np.array(list(cases.values())).T)
    np.testing.assert_array_equal([results == getattr(RESULTS, name) for name in cases], np.eye(5))
    assert np.isfinite(values[0]).all() and np.isnan(values[1:]).all()
