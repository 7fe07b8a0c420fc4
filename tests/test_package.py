"""The promises that the package makes as a whole."""

import argparse
import ast
import dataclasses
import functools
import graphlib
import importlib
import inspect
import re
from pathlib import Path

import pytest

import jaxdeim as jd
from jaxdeim.cli.arguments import parser

ROOT = Path(__file__).parents[1]
# For each folder, its members from the lowest up. One imports only from floors below its own.
FLOORS = {
    "": [
        ["core"],
        ["linalg", "datasets", "data"],
        ["factor", "tangents"],
        ["embedding"],
        ["sensing"],
        ["rom", "io", "plot", "sklearn"],
        ["storage", "bench"],
        ["cli"],
        ["__main__"],
    ],
    "sensing": [["selection", "recovery"], ["model"], ["fitting"], ["tracking"]],
    "rom": [["states"], ["slicing"], ["projection"], ["atlas", "latent"], ["steady"], ["__init__"]],
}


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    text = str(found.replace(parameters=bare, return_annotation=found.empty))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text)


def describe(name, value):
    if inspect.ismodule(value):
        for member in sorted(value.__all__):
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value):
        fields = (
            [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        fields = [] if value is jd.Model else fields  # its arrays are private, like the file's
        for member in sorted({*vars(value), *fields}):
            found = getattr(value, member, None)
            if member in ("__call__",) or not member.startswith(("_", "set_")):
                suffix = signature(found) if inspect.isfunction(found) else ""
                suffix = f" = {found.value}" if isinstance(found, jd.Status) else suffix
                yield f"{name}.{member}{suffix}"
        if value.__name__ == "SensorSelector":
            yield name + signature(value.__init__)
    else:
        yield name + signature(value)


def public_api():
    yield from describe("jaxdeim", jd)
    yield from describe("jaxdeim.sklearn", importlib.import_module("jaxdeim.sklearn"))
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        yield from (
            f"jaxdeim {name} {(a.option_strings or [a.dest])[-1]}" for a in command._actions
        )


def test_public_names_and_signatures_are_pinned():
    assert list(public_api()) == (ROOT / "tests/public_api.txt").read_text().splitlines()


@functools.cache
def imports():
    """For each module, the package's modules that it imports. Those inside functions count too."""
    paths = {
        x.relative_to(ROOT / "jaxdeim").with_suffix("").parts: x
        for x in ROOT.glob("jaxdeim/**/*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for root, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                    guesses = rest, [*rest, "__init__"], rest[:-1], [*rest[:-1], "__init__"]
                    if root == "jaxdeim" and rest != ["__version__"]:
                        graph[module].add(next(x for x in map(tuple, guesses) if x in paths))
    return graph


@pytest.mark.parametrize("folder", FLOORS)
def test_imports_only_go_down(folder):
    floor = {name: level for level, names in enumerate(FLOORS[folder]) for name in names}
    depth = 1 if folder else 0
    for module, imported in imports().items():
        for other in imported:
            are_inside = not folder or module[0] == other[0] == folder
            if are_inside and module[depth] != other[depth]:
                assert floor[other[depth]] < floor[module[depth]], f"{module} imports {other}"


def test_no_imports_form_a_circle():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) == len(imports())


def test_experiments_use_only_the_public_names():
    text = "".join(path.read_text() for path in (ROOT / "experiments").rglob("*.py"))
    assert set(re.findall(r"^(?:from|import) (jaxdeim\.\w+)", text, re.M)) <= {"jaxdeim.cli"}
