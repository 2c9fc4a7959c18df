"""Imports run one way, and a name has one meaning."""

import ast
import collections
import graphlib
import importlib.util
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxmor"
LAYERS = (
    "_errors _jax _systems _equations _sparse _structure _dynamics _core _modes _gramians "
    "_reduction _tuning _parametric _io _simulation _sweep examples plot _cli __main__"
).split()
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path.read_text("utf-8")
    for path in PACKAGE.rglob("*.py")
}


def imported(module):
    """The package's own modules that this one imports, inside functions too."""
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.ImportFrom) and node.level:
            relative = "." * node.level + (node.module or "")
            base = importlib.util.resolve_name(relative, module.rpartition(".")[0])
            for alias in node.names:
                choices = f"{base}.{alias.name}", base, f"{base}.__init__"
                yield next(choice for choice in choices if choice in SOURCES)


def test_imports_run_one_way_and_in_no_circle():
    graph = {module: set(imported(module)) for module in SOURCES}
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError
    for module, others in graph.items():
        for other in others:
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(module.split(".")[1]), module


def test_nothing_private_of_jax_is_used_and_nothing_is_asserted():
    for module, source in SOURCES.items():
        assert "jax._src" not in source, module
        assert not any(isinstance(node, ast.Assert) for node in ast.walk(ast.parse(source))), module


def test_a_name_has_one_meaning():
    owners = collections.defaultdict(list)
    for module, source in SOURCES.items():
        for node in ast.parse(source).body:
            if isinstance(node, ast.ClassDef | ast.FunctionDef) and node.name[0] != "_":
                owners[node.name].append(module)
    # The commands' entry points are named after the commands.
    shared = {k: [m for m in modules if "._cli." not in m] for k, modules in owners.items()}
    assert {name: modules for name, modules in shared.items() if len(modules) > 1} == {}
