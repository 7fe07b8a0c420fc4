"""The promises that the package makes as a whole."""

import argparse
import ast
import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import jaxdeim as jd
from jaxdeim.cli.arguments import parser

ROOT = Path(__file__).parents[1]
FLOORS = [
    ["core"],
    ["linalg", "datasets"],
    ["factor", "tangents"],
    ["embedding", "selection", "recovery"],
    ["model"],
    ["io"],
    ["fitting", "plot"],
    ["tracking"],
    ["rom", "sklearn"],
    ["bench"],
    ["cli", "saving"],
    ["__init__", "__main__"],
]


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


def test_imports_only_go_down():
    floor = {name: level for level, names in enumerate(FLOORS) for name in names}
    for path in (ROOT / "jaxdeim").rglob("*.py"):
        own = Path(path.relative_to(ROOT / "jaxdeim").parts[0]).stem
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for root, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                    if root == "jaxdeim" and rest[0] not in (own, "__version__"):
                        assert floor[rest[0]] < floor[own], f"{path} imports {rest[0]}"


def test_experiments_use_only_the_public_names():
    text = "".join(path.read_text() for path in (ROOT / "experiments").rglob("*.py"))
    assert set(re.findall(r"^(?:from|import) (jaxdeim\.\w+)", text, re.M)) <= {"jaxdeim.cli"}
