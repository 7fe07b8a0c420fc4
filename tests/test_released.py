"""The Python examples of each released manual still run. They are read from the git history."""

import re
import subprocess
from pathlib import Path

import jax
import pytest

RELEASES = "69ed551", "fa80d67", "8c1a8e9"
IN_THE_GATE = "69ed551:docs/rom.md"  # Its example depends most on which sensors `fit` chooses.


def git(*words):
    """Its output, which is empty where there is no history."""
    try:
        done = subprocess.run(
            ["git", *words], cwd=Path(__file__).parent.parent, capture_output=True
        )
    except FileNotFoundError:
        return ""
    return done.stdout.decode()


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", git("show", page), re.S | re.M)


def pages():
    for commit in RELEASES:
        for name in git("ls-tree", "-r", "--name-only", commit, "README.md", "docs").split():
            page = f"{commit}:{name}"
            # The tutorial on sensors alternates with commands, which make the files that it reads.
            if name.endswith(".md") and name != "docs/tutorials/sensors.md" and examples(page):
                yield pytest.param(page, marks=[] if page == IN_THE_GATE else [pytest.mark.slow])


@pytest.mark.parametrize("page", list(pages()))
def test_a_released_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):  # as a user would start
        for code in examples(page):
            exec(code, scope)
