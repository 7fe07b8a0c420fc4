"""The manual's examples run, and those in docstrings do so with their shapes checked."""

import doctest
import functools
import inspect
import re
import shlex
import shutil
from pathlib import Path

import pytest
from beartype import BeartypeConf, beartype
from jaxtyping import TypeCheckError, jaxtyped

import jaxdeim as jd
from jaxdeim.cli import main
from jaxdeim.cli.arguments import parser
from tests.references import make_room

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
SLOW = [
    f"docs/tutorials/{name}.md"
    for name in ("rom", "steady", "tracking", "tangents", "design", "large")
]
MODULES = jd, jd.tangents, jd.rom, jd.plot, jd.datasets
CLASSES = (
    jd.Model,
    jd.Tracker,
    jd.Factorization,
    jd.Embedding,
    jd.rom.ReducedModel,
    jd.rom.PatchModel,
    jd.rom.SteadyModel,
)
checked = jaxtyped(typechecker=beartype(conf=BeartypeConf(is_pep484_tower=True)))


def run(page):
    """Its Python and, in a tutorial, its commands. Elsewhere those are only parsed."""
    scope = {}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.S | re.M):
        if language == "python":
            # Each of the README's examples must stand alone.
            exec(code, {} if page.name == "README.md" else scope)
        for command in re.findall(r"^jaxdeim (.*)", code.replace("\\\n", ""), re.M):
            words = shlex.split(command, comments=True)
            assert main(words) == 0 if "tutorials" in page.parts else parser().parse_args(words)
    return scope


def case(page):
    name = str(page.relative_to(ROOT))
    return pytest.param(page, id=name, marks=[pytest.mark.slow] * (name in SLOW))


@pytest.mark.parametrize("page", list(map(case, PAGES)))
def test_a_page(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    run(page)
    for picture in tmp_path.glob("*.png") if request.config.getoption("--pictures") else ():
        shutil.copy(picture, ROOT / request.config.getoption("--pictures"))
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


def test_the_api_page_names_everything():
    listed = set(re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(), re.M))
    names = (name for name in jd.__all__ if not inspect.ismodule(getattr(jd, name)))
    assert listed >= {*(f"jaxdeim.{name}" for name in names), *(x.__name__ for x in MODULES[1:])}


def functions():
    """Each public one with its owner. Those whose results the other examples use come first."""
    owned = [(owner, name) for owner in MODULES for name in owner.__all__]
    owned += [(owner, name) for owner in CLASSES for name in vars(owner) if name[0] != "_"]
    owned = [(owner, name) for owner, name in owned if inspect.isfunction(getattr(owner, name))]
    return sorted(
        owned,
        key=lambda pair: pair[1] not in ("fit", "track", "reduce", "from_runs", "from_solutions"),
    )


@pytest.mark.thorough
def test_every_docstring_has_an_example_that_runs_with_checked_shapes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope, runner = run(ROOT / "docs/api.md"), doctest.DocTestRunner()
    for owner, name in functions():
        function = getattr(owner, name)
        test = doctest.DocTestParser().get_doctest(function.__doc__, scope, name, None, 0)
        assert test.examples, f"{name} has no example"
        make_room()
        with monkeypatch.context() as patch:
            # Matplotlib is imported only when it is used, so its types cannot be checked.
            patch.setattr(owner, name, function if owner is jd.plot else checked(function))
            runner.run(test, clear_globs=False)
        scope = test.globs
    assert runner.failures == 0


def test_a_wrong_shape_would_be_noticed():
    points = jd.datasets.cylinder(m=9).snapshots
    with pytest.raises(TypeCheckError, match="weights"):
        functools.partial(checked(jd.tangents.local_fit), weights=points[:, 0])(points, 2)
