"""Compiled stages that outlive their process. A new `Programs` stands for a new run."""

import os

import jax.numpy as jnp
import numpy as np
import pytest

from jaxmor._cli import programs
from jaxmor._jax import compiled, on_host
from jaxmor._jax.compilation import Call, running_by
from jaxmor._systems.channels import Channels


@compiled("power")
def powers(x, power, shift=0.0):
    return Channels(x**power + shift, None, x)


@compiled()
def doubled_on_host(x):
    return on_host(lambda x: 2 * x, x, x)


def run(folder, function, *args, most_bytes=2**20, **kwargs):
    with running_by(programs.Programs(folder, most_bytes)):
        return function(*args, **kwargs)


X = np.arange(3.0)


def test_a_second_run_traces_nothing_and_takes_new_values(tmp_path, monkeypatch):
    run(tmp_path, powers, X, 2, shift=1.0)
    monkeypatch.delattr(Call, "lower")
    monkeypatch.delattr(Call, "run")
    found = run(tmp_path, powers, X + 1, 2, shift=0.5)
    assert found.position is None and found.input.tolist() == [1.5, 4.5, 9.5]


def test_other_static_data_types_or_code_make_another_program(tmp_path, monkeypatch):
    for x, power in (X, 2), (X, 3), (X[:2], 2), (X.astype(np.float32), 2):
        found = run(tmp_path, powers, x, power).input
        assert found.dtype == x.dtype and found.tolist() == (x**power).tolist()
    monkeypatch.setattr(programs, "_surroundings", lambda: b"another release")
    run(tmp_path, powers, X, 2)
    assert len(os.listdir(tmp_path)) == 5


def test_closures_and_calls_to_the_host_are_not_kept(tmp_path):
    for factor in 2, 3:
        assert run(tmp_path, compiled()(lambda x: factor * x), X)[1] == factor  # noqa: B023
    assert run(tmp_path, doubled_on_host, jnp.asarray(X))[1] == 2
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("damage", ["cut", "swapped"])
def test_a_damaged_entry_is_replaced(tmp_path, damage):
    for power in 2, 3:
        run(tmp_path, powers, X, power)
    one, other = tmp_path.iterdir()
    one.write_bytes(one.read_bytes()[:-9] if damage == "cut" else other.read_bytes())
    for power in 2, 3:
        assert run(tmp_path, powers, X, power).input[2] == 2**power


def test_the_entry_used_longest_ago_goes_first(tmp_path):
    run(tmp_path, powers, X, 2)
    (old,) = tmp_path.iterdir()
    os.utime(old, (0, 0))
    run(tmp_path, powers, X, 3, most_bytes=1.5 * old.stat().st_size)
    assert len(os.listdir(tmp_path)) == 1 and not old.exists()
