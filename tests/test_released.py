"""What worked in release c5818f2 still works, and gives the same results."""

import ast
import inspect
import json
import operator
import re
from collections import defaultdict
from importlib import metadata

import numpy as np
import pytest

import jaxmor as jm

from .released import program
from .released.record import RECORDED, parameters, parts, plain

INTERFACE, FLAGS, RESULTS = json.loads(RECORDED.read_text(encoding="utf-8")).values()
SOURCE = ast.parse(inspect.getsource(program))
QUICK = ("systems", "reductions", "responses", "files", "pictures", "command_info")
CHANGED_DEFAULTS = {"formula": "'best'"}  # each has its line in CHANGELOG.md
TOLERANCES = {
    "responses": 1e-7,  # steps in time are chosen for 1e-8
    "command_simulate": 1e-7,
    "compression": 1e-6,  # errors include an allowance for rounding
    "command_demo": 2e-3,  # it prints four digits
}


def assert_same(found, recorded, tolerance, label):
    """Numbers agree relative to the largest in their list; anything else is equal."""
    numbers = recorded if isinstance(recorded, list) else [recorded]
    if numbers and all(isinstance(each, float) for each in numbers):
        assert np.shape(found) == np.shape(recorded), label
        peak = max((abs(each) for each in numbers if np.isfinite(each)), default=0)
        np.testing.assert_allclose(found, recorded, 0, tolerance * peak + 1e-14, err_msg=label)
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), label
        for pair in zip(found, recorded, strict=True):
            assert_same(*pair, tolerance, label)
    elif isinstance(recorded, dict):
        for key, value in recorded.items():
            assert_same(found[key], value, tolerance, f"{label}, {key}")
    else:
        assert found == recorded, label


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow)
        for name in parts(program)
    ],
)
def test_the_program_gives_the_recorded_results(name, tmp_path, monkeypatch):
    if name == "command_version" and not list(metadata.distributions(name="jaxmor")):
        pytest.skip("jaxmor is not installed, so it has no version")
    monkeypatch.chdir(tmp_path)
    found = {f"{name}: {label}": plain(value) for label, value in getattr(program, name)()}
    assert list(found) == [label for label in RESULTS if label.startswith(f"{name}: ")]
    for label, value in found.items():
        assert_same(value, RESULTS[label], TOLERANCES.get(name, 1e-9), label)


def test_no_recorded_part_has_left_the_program():
    assert {label.partition(":")[0] for label in RESULTS} == set(parts(program))


def test_released_names_are_still_public():
    assert {name for name in INTERFACE if "." not in name} <= set(jm.__all__)
    for module in ("examples", "plot"):
        names = {name.split(".")[1] for name in INTERFACE if name.startswith(f"{module}.")}
        assert names <= set(getattr(jm, module).__all__)


@pytest.mark.parametrize("name", [name for name, old in INTERFACE.items() if old is not None])
def test_every_released_call_is_accepted(name):
    now = parameters(operator.attrgetter(name)(jm))
    by_name = {each[0]: each for each in now}
    for place, (argument, kind, *default) in enumerate(INTERFACE[name]):
        if kind == "VAR_KEYWORD":
            assert now[-1][1] == kind
            continue
        _, new_kind, *new_default = by_name.pop(argument)
        assert new_kind in (kind, "POSITIONAL_OR_KEYWORD"), argument
        assert kind == "KEYWORD_ONLY" or now[place][0] == argument, f"{argument} has moved"
        default = [CHANGED_DEFAULTS[argument]] if argument in CHANGED_DEFAULTS else default
        assert not default or new_default == default, f"{argument} has another default"
    required = [
        new for new, kind, *default in by_name.values() if not default and "VAR" not in kind
    ]
    assert required == []


def test_the_program_uses_every_released_name_and_argument():
    attributes = [node for node in ast.walk(SOURCE) if isinstance(node, ast.Attribute)]
    paths, members = set(map(ast.unparse, attributes)), {node.attr for node in attributes}
    calls = defaultdict(list)
    for node in ast.walk(SOURCE):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            calls[ast.unparse(node.func)].append(node)
            calls[node.func.attr].append(node)

    for name, signature in INTERFACE.items():
        owner, _, member = name.rpartition(".")
        key = f"jm.{name}" if owner in ("", "examples", "plot") else member
        assert key in paths | members, f"{name} is not used"
        arguments = [argument for argument, kind, *_ in signature or () if kind != "VAR_KEYWORD"]
        given = {keyword.arg for call in calls[key] for keyword in call.keywords}
        given |= {argument for call in calls[key] for argument in arguments[: len(call.args)]}
        assert set(arguments) <= given, name


def test_the_program_uses_every_released_command_and_flag():
    texts = [node.value for node in ast.walk(SOURCE) if isinstance(node, ast.Constant)]
    words = {word for text in texts if isinstance(text, str) for word in text.split()}
    assert {word for name, flags in FLAGS.items() for word in (*name.split(), *flags)} <= words


@pytest.mark.parametrize("name", FLAGS)
def test_every_released_flag_is_accepted(name):
    # -h stands in for each value, and ends the command once its flags are parsed.
    line = " ".join(f"{flag} -h" for flag in FLAGS[name] if flag != "--version")
    assert program.command(f"{name} {line}")[0] == 0
    assert program.command(f"{name} --no-such-flag {line}")[0] == 2


def test_the_program_uses_nothing_private():
    assert not re.search(r"\._[a-z]|from jaxmor", inspect.getsource(program))
