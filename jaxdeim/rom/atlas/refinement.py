"""Building a ROM again, with closer patches, until it follows its own runs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdeim.core.progress import progress
from jaxdeim.linalg.products import ulp
from jaxdeim.rom.atlas.assembly import assemble
from jaxdeim.rom.atlas.patches import Atlas
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.atlas.sketching import Sketch, sketch_runs
from jaxdeim.rom.atlas.validation import solve_runs
from jaxdeim.rom.states import Rate


class Plan(NamedTuple):
    tolerance_share: float  # the projection error that is allowed, over the tolerance
    fields_apart: bool  # whether each field of the state has basis vectors of its own


class Built(NamedTuple):
    atlas: Atlas  # with a drift limit so wide that only a diverging solution fails
    plan: Plan
    error: float  # the largest on its own runs
    drift_limit: float

    def plans_from_here(self, plans: list[Plan]) -> list[Plan]:
        """This one's plan, and its refinements."""
        return [
            x for x in plans[plans.index(self.plan) :] if x.fields_apart == self.plan.fields_apart
        ]


# These projection errors, over the tolerance, are tried in turn.
_TOLERANCE_SHARES = 0.5, 0.1, 0.02
_DIVERGED = 3.0  # A trial solution is given up at a drift of this many times the snapshots' spread.
_DRIFT_MARGIN = 20  # The limit on drift is this many times the largest in the training runs.
_DRIFT_RANGE = 0.03, 0.3  # That limit lies between these shares of the snapshots' spread.


def all_plans(runs: Runs) -> list[Plan]:
    """Bases that mix the fields have the lower rank, but can make a wave equation unstable."""
    choices = (False, True) if runs.layout.field_of_entry().any() else (False,)
    return [Plan(share, apart) for share in _TOLERANCE_SHARES for apart in choices]


class Builder:
    """Builds ROMs from some of the runs. `unscaled` is their sketch in the user's units."""

    def __init__(
        self, rate: Rate, runs: Runs, unscaled: Sketch, tolerance: float, discrete: bool, seed: int
    ) -> None:
        self.rate, self.runs = rate, runs
        self.tolerance, self.discrete, self.seed = tolerance, discrete, seed
        self._sketches = {False: unscaled} if (runs.scale == 1).all() else {}

    def best_of(self, plans: list[Plan], run_numbers: list[int]) -> Built:
        """By the first plan that meets the tolerance on these runs, or else by the best.

        The coarsest plans settle whether the fields stay apart. Refining stops if it does not help.
        """
        best = None
        for plan in progress(plans, f"building from {len(run_numbers)} runs"):
            refining = plan.tolerance_share < plans[0].tolerance_share
            if best is not None and refining and plan.fields_apart != best.plan.fields_apart:
                continue
            built = self._build(plan, run_numbers)
            best = built if best is None or built.error < best.error else best
            if best.error <= self.tolerance or (refining and best is not built):
                break
        assert best is not None
        return best

    def _build(self, plan: Plan, run_numbers: list[int]) -> Built:
        """Assemble a ROM, and solve its own runs to learn its error and its usual drift."""
        if plan.fields_apart not in self._sketches:
            self._sketches[plan.fields_apart] = sketch_runs(self.runs, plan.fields_apart)
        sketch, runs = self._sketches[plan.fields_apart], self.runs.only(run_numbers)
        rows = sketch.rows[np.isin(self.runs.run_of_row, run_numbers)]
        spread, size = (np.linalg.norm(x) / np.sqrt(len(x)) for x in (rows - rows.mean(0), rows))
        round_off = 8 * ulp(runs.scale) * size
        projection_error = max(plan.tolerance_share * self.tolerance * spread, round_off)
        atlas = assemble(
            self.rate, runs, sketch._replace(rows=rows), projection_error, self.discrete, self.seed
        )
        atlas = with_drift_limit(atlas, _DIVERGED * spread)
        errors, drifts = solve_runs(atlas, runs)
        limit = np.clip(_DRIFT_MARGIN * drifts.max(), *spread * np.array(_DRIFT_RANGE))
        return Built(atlas, plan, float(errors.max()), float(max(limit, 2 * drifts.max())))


def with_drift_limit(atlas: Atlas, limit: float) -> Atlas:
    tables = atlas.tables._replace(drift_limit=jnp.asarray(limit, atlas.equations.layout.real))
    return atlas._replace(tables=tables)
