"""Building a ROM until it follows its own runs: first without some, to test it, then with all.

This serves transient and steady ROMs alike. A `Method` is what tells them apart.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxdeim.core.progress import announce
from jaxdeim.rom.atlas.assembly import Covered, cover_runs
from jaxdeim.rom.atlas.equations import Atlas
from jaxdeim.rom.atlas.errors import Errors, interpolation_errors, rom_errors
from jaxdeim.rom.atlas.holdout import Split
from jaxdeim.rom.atlas.problem import Problem
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.atlas.sketching import Sketch, sketch_runs

_TOLERANCE_SHARES = (
    0.5,
    0.1,
    0.02,
)  # These projection errors, over the tolerance, are tried in turn.
SLACK = 3  # A ROM is refined if its worst field on its worst run misses the tolerance this much.
_WORSE = 2  # The ROM from all the runs is kept unless it errs this many times more on them.


class Solutions(NamedTuple):
    """A ROM's answers for R runs with m rows."""

    k: np.ndarray  # (m,)
    z: np.ndarray  # (m, r)
    indicators: np.ndarray  # (R,) a length that is about proportional to the error
    details: Any = None  # whatever else the method wants to know of them


class Method(Protocol):
    def assemble(self, covered: Covered) -> tuple[Atlas, Any]:
        """The atlas, and the arrays that guide a solve."""

    def solve(self, atlas: Atlas, guide: Any, runs: Runs) -> Solutions: ...


class Plan(NamedTuple):
    tolerance_share: float  # the projection error that is allowed, over the tolerance
    fields_apart: bool  # whether each field of the state has basis vectors of its own


class Built(NamedTuple):
    """A ROM, with its answers and errors on the runs that it was built from."""

    atlas: Atlas
    guide: Any
    plan: Plan
    spread: float
    solutions: Solutions
    errors: Errors


class Test(NamedTuple):
    """Of the ROM that was built without the runs in `split.held_out`."""

    split: Split
    solutions: Solutions
    errors: Errors
    interpolation: Errors | None


def build_and_test(
    problem: Problem, method: Method, tolerance: float, seed: int
) -> tuple[Built, Test | None]:
    """The ROM from all the runs, and the test of one like it."""
    runs, split, builder = problem.runs, problem.split, _Builder(problem, method, tolerance, seed)
    # Bases that mix the fields have the lower rank, but can make a wave equation unstable.
    choices = (False, True) if runs.layout.field_of_entry().any() else (False,)
    plans = [Plan(share, apart) for share in _TOLERANCE_SHARES for apart in choices]
    if not split.held_out:
        return builder.best_of(plans, split.kept), None

    trial, tested = builder.best_of(plans, split.kept), runs.only(split.held_out)
    announce("testing on what was held out")
    solutions = method.solve(trial.atlas, trial.guide, tested)
    errors = rom_errors(trial.atlas.patches, solutions.k, solutions.z, tested, problem.spreads)
    test = Test(split, solutions, errors, interpolation_errors(runs, split, problem.spreads))
    plan, tested_error = trial.plan, max(trial.errors.worst, errors.worst)
    finer = [x for x in plans[plans.index(plan) :] if x.fields_apart == plan.fields_apart]
    plans = finer if trial.errors.worst <= SLACK * tolerance else [plan]
    del trial  # Its bases are as large as the model's.

    built = builder.best_of(plans, list(range(len(runs))))
    # More runs change the patches, and can make them unstable. The tested ROM is then better.
    if built.errors.worst > max(SLACK * tolerance, _WORSE * tested_error):
        del built
        built = builder.best_of([plan], split.kept)
        built = built._replace(
            errors=Errors(*map(np.concatenate, zip(built.errors, errors, strict=True)))
        )
    return built, test


def error_per_indicator(built: Built, test: Test | None) -> float:
    """The factor of the error estimate: from the held-out runs, or else from the ROM's own."""
    for each in filter(None, (test, built)):
        indicators = each.solutions.indicators
        errors = each.errors.of_runs[: len(indicators)]
        usable = np.isfinite(errors) & (errors > 0) & (indicators > 0)
        if usable.any():
            return float(np.median(errors[usable] / indicators[usable]))
    return 1 / built.spread


class _Builder:
    def __init__(self, problem: Problem, method: Method, tolerance: float, seed: int) -> None:
        self.problem, self.method, self.tolerance, self.seed = problem, method, tolerance, seed
        self._sketches: dict[bool, Sketch] = {}

    def best_of(self, plans: list[Plan], run_numbers: list[int]) -> Built:
        """By the first plan that meets the tolerance on these runs, or else by the best.

        The coarsest plans settle whether the fields stay apart. Refining stops if it does not help.
        """
        best = None
        for attempt, plan in enumerate(plans, 1):
            refining = plan.tolerance_share < plans[0].tolerance_share
            if best is not None and refining and plan.fields_apart != best.plan.fields_apart:
                continue
            phase = f"building from {len(run_numbers)} of {len(self.problem.runs)}, plan {attempt}"
            announce(phase + (f", after an error of {best.errors.worst:.2g}" if best else ""))
            built = self._build(plan, run_numbers)
            best = built if best is None or built.errors.worst < best.errors.worst else best
            if best.errors.worst <= SLACK * self.tolerance or (refining and best is not built):
                break
        assert best is not None
        return best

    def _build(self, plan: Plan, run_numbers: list[int]) -> Built:
        problem, runs = self.problem, self.problem.runs.only(run_numbers)
        if plan.fields_apart not in self._sketches:
            self._sketches[plan.fields_apart] = sketch_runs(problem.runs, plan.fields_apart)
        sketch = self._sketches[plan.fields_apart]
        sketch = sketch._replace(rows=sketch.rows[np.isin(problem.runs.run_of_row, run_numbers)])
        covered = cover_runs(
            runs, sketch, plan.tolerance_share * self.tolerance, problem.mass, self.seed
        )
        atlas, guide = self.method.assemble(covered)
        solutions = self.method.solve(atlas, guide, runs)
        errors = rom_errors(atlas.patches, solutions.k, solutions.z, runs, problem.spreads)
        import os
        import time

        if os.environ.get("DBG"):
            print(
                " ",
                time.strftime("%M:%S"),
                plan,
                len(run_numbers),
                atlas.tables.bases.shape,
                atlas.tables.weights.shape,
                "var",
                errors.of_fields.max(0),
                "med",
                np.median(errors.of_runs),
                "size",
                errors.over_size.max(),
                "ratio",
                np.round(errors.of_runs / solutions.indicators * covered.spread, 1)[:12],
                flush=True,
            )
        return Built(atlas, guide, plan, covered.spread, solutions, errors)
