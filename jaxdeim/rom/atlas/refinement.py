"""Building a ROM until it follows its own runs: first without some, to test it, then with all.

This serves transient and steady ROMs alike. A `Method` is what tells them apart.
"""

from collections.abc import Iterator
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
from jaxdeim.rom.states import MOST_FIELDS

SLACK = 3  # A ROM is refined if its worst field on its worst run misses the tolerance this much.
_FAIR = 10  # Up to this miss, it may be left as it is for the sake of its speed.
_UNEXPLAINED = 30  # A miss this large is not the fault of the rank, so other remedies come first.
_FINER = 0.2  # A finer plan has this share of the projection error,
_MORE_POINTS = 4  # and a denser one so many times the points.
_HELPS = 1.25  # A costlier plan must lower the error by at least this factor.
_WORSE = 2  # The ROM from all the runs is kept unless it errs this many times more on them.


class Solutions(NamedTuple):
    """A ROM's answers for R runs with m rows."""

    k: np.ndarray  # (m,)
    z: np.ndarray  # (m, r)
    indicators: np.ndarray  # (R,) a length that is about proportional to the error
    details: Any = None  # whatever else the method wants to know of them


class Plan(NamedTuple):
    tolerance_share: float  # the projection error that is allowed, over the tolerance
    points_per_dimension: int
    fields_apart: bool = False  # whether each field of the state has basis vectors of its own
    one_patch: bool = False

    def finer(self) -> "Plan":
        return self._replace(tolerance_share=_FINER * self.tolerance_share)

    def denser(self) -> "Plan":
        """If fast and slow motions are mixed, a small error in the weights swamps the slow.

        So can each change of patch, and one patch with many points is also far quicker to build.
        """
        return self._replace(
            points_per_dimension=_MORE_POINTS * self.points_per_dimension, one_patch=True
        )

    def parted(self) -> "Plan":
        """Bases that mix the fields have the lower rank, but can make a wave equation unstable."""
        return self._replace(fields_apart=True)


class Method(Protocol):
    first_plan: Plan

    def assemble(self, covered: Covered, d: int) -> tuple[Atlas, Any]:
        """The atlas with up to d points in a patch, and the arrays that guide a solve."""

    def tightened(self, guide: Any) -> Iterator[Any]:
        """Guides that solve the same equations ever more exactly."""

    def has_little_gain(self, atlas: Atlas) -> bool:
        """Whether a costlier ROM would lose most of what this one gains."""

    def solve(self, atlas: Atlas, guide: Any, runs: Runs) -> Solutions: ...


class Built(NamedTuple):
    """A ROM, with its answers and errors on the runs that it was built from."""

    atlas: Atlas
    guide: Any
    plan: Plan
    spread: float
    projection_error: float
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
    trial = builder.refined(method.first_plan, split.kept)
    if not split.held_out:
        return trial, None

    tested = runs.only(split.held_out)
    announce("testing on what was held out")
    solutions = method.solve(trial.atlas, trial.guide, tested)
    errors = rom_errors(trial.atlas.patches, solutions.k, solutions.z, tested, problem.spreads)
    test = Test(split, solutions, errors, interpolation_errors(runs, split, problem.spreads))
    plan, tested_error = trial.plan, max(trial.errors.worst, errors.worst)
    # If refining has failed once, it would fail again.
    build = builder.refined if trial.errors.worst <= SLACK * tolerance else builder.build
    del trial  # Its bases are as large as the model's.

    built = build(plan, list(range(len(runs))))
    # More runs change the patches, and can make them unstable. The tested ROM is then better.
    if built.errors.worst > max(SLACK * tolerance, _WORSE * tested_error):
        del built
        built = builder.build(plan, split.kept)
        built = built._replace(
            errors=Errors(*map(np.concatenate, zip(built.errors, errors, strict=True)))
        )
    return built, test


def error_per_indicator(built: Built, test: Test | None) -> float:
    """The factor of the error estimate, from the held-out runs.

    It is raised if the final ROM's own runs need more: that ROM may drift less than the tested one.
    """
    factors = []
    tested = [(test.solutions, test.errors)] if test else []
    for solutions, measured in [*tested, (built.solutions, built.errors)]:
        indicators = solutions.indicators
        errors = measured.of_runs[: len(indicators)]
        usable = np.isfinite(errors) & (errors > 0) & (indicators > 0)
        factors += [float(np.median(errors[usable] / indicators[usable]))] if usable.any() else []
    return max(factors, default=1 / built.spread)


class _Builder:
    def __init__(self, problem: Problem, method: Method, tolerance: float, seed: int) -> None:
        self.problem, self.method, self.tolerance, self.seed = problem, method, tolerance, seed
        self._sketches: dict[bool, Sketch] = {}

    def refined(self, plan: Plan, run_numbers: list[int]) -> Built:
        """By this plan and the remedies that help, until it meets the tolerance on these runs."""
        best, goal = self.build(plan, run_numbers), SLACK * self.tolerance
        can_part = 1 < len(self.problem.spreads) <= MOST_FIELDS and not plan.fields_apart
        remedies = [Plan.parted] * can_part + [Plan.denser]
        position = len(remedies) if best.errors.worst > _UNEXPLAINED * self.tolerance else 0
        remedies[position:position] = [Plan.finer, Plan.finer]
        while remedies and best.errors.worst > goal:
            is_fair = best.errors.worst <= _FAIR * self.tolerance
            if is_fair and self.method.has_little_gain(best.atlas):
                break
            remedy = remedies.pop(0)
            built = self.build(remedy(best.plan), run_numbers, best.errors.worst)
            # A ROM is there to be quick, so a step of four times the work must halve the error.
            price = max(_HELPS, (built.atlas.tables.work / best.atlas.tables.work) ** 0.5)
            if built.errors.worst <= goal or price * built.errors.worst < best.errors.worst:
                best = built
            else:
                remedies = [x for x in remedies if x is not remedy]
            del built
        return best

    def build(self, plan: Plan, run_numbers: list[int], last_error: float | None = None) -> Built:
        problem, runs = self.problem, self.problem.runs.only(run_numbers)
        again = "" if last_error is None else f" again, after an error of {last_error:.2g}"
        announce(f"building from {len(runs)} of the {len(problem.runs)}{again}")
        if plan.fields_apart not in self._sketches:
            self._sketches[plan.fields_apart] = sketch_runs(problem.runs, plan.fields_apart)
        sketch = self._sketches[plan.fields_apart]
        sketch = sketch._replace(rows=sketch.rows[np.isin(problem.runs.run_of_row, run_numbers)])
        covered = cover_runs(
            runs,
            sketch,
            plan.tolerance_share * self.tolerance,
            plan.one_patch,
            problem.mass,
            self.seed,
        )
        atlas, guide = self.method.assemble(covered, plan.points_per_dimension * covered.cover.rank)

        def tried(guide: Any) -> Built:
            solutions = self.method.solve(atlas, guide, runs)
            errors = rom_errors(atlas.patches, solutions.k, solutions.z, runs, problem.spreads)
            return Built(
                atlas, guide, plan, covered.spread, covered.projection_error, solutions, errors
            )

        # Without damping, the errors of the time steps add up. Shorter steps need no new atlas.
        best = tried(guide)
        for tighter in self.method.tightened(guide):
            if not SLACK * self.tolerance < best.errors.worst < np.inf:
                break
            if not _HELPS * (built := tried(tighter)).errors.worst < best.errors.worst:
                break
            best = built
        return best
