"""Labels are static data of a pytree."""

import pickle

import jax
import numpy as np
import pytest

import jaxmor as jm
from jaxmor._systems.labels import Labels, Numbering, labels_of


def test_labels_pass_through_transformations_and_never_stray():
    plain, same = jm.SecondOrderSystem(1.0, 0.1, 2.0, 1.0, 1.0), jax.jit(lambda system: system)
    for system in (plain.with_labels(["a"], ["b"]), plain.with_labels(["c"]), plain):
        for copy in (same(system), jax.tree.map(lambda leaf: 2 * leaf, system)):
            assert labels_of(copy) == labels_of(system)
        assert labels_of(pickle.loads(pickle.dumps(system))) == labels_of(system)
    assert labels_of(same(plain)) == Labels()


def test_a_numbering_scatters_along_any_axis():
    numbering, values = Numbering(3, np.array([2, 0])), np.array([[1.0, 2], [3, 4]])
    assert numbering.expand(values).tolist() == [[2, 0, 1], [4, 0, 3]]
    assert numbering.expand(values, 0).tolist() == [[3, 4], [0, 0], [1, 2]]
    with pytest.raises(jm.ArgumentError, match="for 2 degrees of freedom"):
        numbering.expand(np.ones(3))
