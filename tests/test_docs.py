"""The docs' code runs, their links resolve, and everything public is documented in full."""

import ast
import builtins
import dataclasses
import inspect
import re
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxmor as jm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# jaxmor makes these, so they list their Attributes and no Args.
RESULTS = (
    jm.Compression,
    jm.Gramians,
    jm.Modes,
    jm.Observability,
    jm.ParametricReduction,
    jm.Reduction,
    jm.Structure,
    jm.Tuning,
)
# These are passed and never called: their methods are for jaxmor alone.
SOLVERS = (jm.BartelsStewart, jm.Kronecker, jm.Modal, jm.SignFunction, jm.SquaredSmith)
NEVER_RAISE = ("BartelsStewart", "Channels", "Modal", "RESULTS", "SquaredSmith")


def read(page):
    return page.read_text(encoding="utf-8")


def code_blocks(page):
    """Each python block, with the text block that follows it at once: what it prints."""
    return re.findall(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", read(page), re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[] if page.name == "README.md" else pytest.mark.slow, id=page.name)
        for page in PAGES
        if code_blocks(page)
    ],
)
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch, capsys):
    plt.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "docs"}
    for block, shown in code_blocks(page):
        exec(compile(block, str(page), "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or printed == shown
    plt.close("all")
    assert names["jm"] is jm
    if page.name == "tutorial.md":
        drawn = {path.name for path in tmp_path.glob("*.png")}
        assert drawn == set(re.findall(r"\]\(assets/(.*?)\)", read(page)))


def test_links_between_pages_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", read(page)):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_has_each_public_name_once_and_no_other():
    entries = [name for page in PAGES for name in re.findall(r"^::: (\S+)", read(page), re.M)]
    assert sorted(entries) == sorted(f"jaxmor.{name}" for name in jm.__all__)


def public():
    """Every public function, class, method and property, by name."""
    found = {}
    for name in jm.__all__:
        value = getattr(jm, name)
        if inspect.ismodule(value):
            found |= {f"{name}.{each}": getattr(value, each) for each in value.__all__}
            continue
        found[name] = value
        if inspect.isclass(value) and value not in SOLVERS:
            for each in (each for each in vars(value) if not each.startswith("_")):
                member = getattr(value, each)
                if inspect.isroutine(member) or isinstance(member, property):
                    found[f"{name}.{each}"] = member
    return found


PUBLIC = public()
CALLED = [
    name
    for name, value in PUBLIC.items()
    if callable(value)
    and value not in RESULTS
    and not (inspect.isclass(value) and issubclass(value, Exception))
]


def section(value, title):
    """The lines under a title of a Google-style docstring."""
    found = re.search(rf"^{title}:\n((?:    .*\n?)+)", inspect.cleandoc(value.__doc__), re.M)
    return textwrap.dedent(found[1]) if found else ""


def entries(value, title):
    """The names that a section describes, sorted. Several may share a line."""
    heads = re.findall(r"^(\S.*?):\s", section(value, title), re.M)
    return sorted(name.lstrip("*") for head in heads for name in head.split(", "))


def test_everything_public_has_a_docstring():
    assert [name for name, value in PUBLIC.items() if not value.__doc__] == []


@pytest.mark.parametrize("name", CALLED)
def test_docstring_lists_arguments_result_and_errors(name):
    value = PUBLIC[name]
    signature = inspect.signature(value)
    assert entries(value, "Args") == sorted(signature.parameters.keys() - {"self"})
    returns = not inspect.isclass(value) and signature.return_annotation is not None
    assert bool(section(value, "Returns")) == returns

    listed = entries(value, "Raises")
    assert bool(listed) == (name not in NEVER_RAISE)
    classes = tuple(getattr(jm, each, None) or getattr(builtins, each) for each in listed)
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(value)))):
        if isinstance(node, ast.Raise) and isinstance(node.exc, ast.Call):
            error = getattr(jm, ast.unparse(node.exc.func), None)
            assert error is None or issubclass(error, classes), f"it raises {error.__name__} too"


@pytest.mark.parametrize("result", RESULTS, ids=lambda result: result.__name__)
def test_result_lists_its_attributes(result):
    fields = {field.name for field in dataclasses.fields(result) if not field.name.startswith("_")}
    assert fields <= set(entries(result, "Attributes")) <= fields | set(dir(result))
