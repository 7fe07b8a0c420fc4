"""`error_curve`: the steps of `fit`, with the last two repeated for several numbers of sensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Num

from jaxdeim.core.placement import any_placement, on_device_of
from jaxdeim.core.progress import progress
from jaxdeim.core.types import Array
from jaxdeim.data.snapshots import Data
from jaxdeim.sensing.fitting.assembly import assemble
from jaxdeim.sensing.fitting.compress import compress
from jaxdeim.sensing.fitting.linearise import linearise
from jaxdeim.sensing.fitting.problem import Problem, check_problem
from jaxdeim.sensing.fitting.regress import regress
from jaxdeim.sensing.fitting.select import select
from jaxdeim.sensing.fitting.split import split
from jaxdeim.sensing.model.model import Model
from jaxdeim.sensing.model.report import ErrorCurve


@any_placement("snapshots")
def error_curve(
    snapshots: Num[Array, " m *grid"] | Data, *, counts: Sequence[int] | None = None, **options: Any
) -> ErrorCurve:
    """The held-out error of `fit` and of linear Q-DEIM, for several numbers of sensors.

    Args:
        snapshots: as for `fit`.
        counts: of sensors. By default up to five, from the fewest possible.
        options: those of `fit` but `n_sensors`, `sensors` and `max_amplification`.

    Returns:
        An `ErrorCurve`.

    Raises:
        ValueError: as `fit` does, and if nothing is held out.

    Examples:
        >>> curve = jd.error_curve(snapshots, counts=[3])
        >>> bool(curve.errors[0] < curve.linear_errors[0] / 10)
        True
    """
    with on_device_of(snapshots):
        return curve_of(check_problem(snapshots, **options), counts)


def curve_of(problem: Problem, counts: Sequence[int] | None, *known: Model) -> ErrorCurve:
    """As `error_curve`. A `known` model stands for its own count."""
    rows = split(problem.sketches, problem.holdout, problem.trajectories, problem.seed)
    if not len(rows.held):
        raise ValueError("An error curve needs held-out snapshots. Raise holdout.")
    basis = compress(problem.features, rows.train)
    linearised = linearise(basis.coordinates, problem.sketches, rows.train, problem.patches)

    rules, parts = problem.rules, problem.features.parts
    reports = {len(np.unique(rules.probe_of_coordinate[x.sensors])): x.report for x in known}
    if counts is None:
        fewest, most = rules.count_range(linearised.dim, parts)
        counts = sorted({*np.minimum(fewest + np.array([0, 1, 2, 4, 7]), most).tolist(), *reports})
    for count in counts:
        rules.check_count(count, problem.patches.dim or 1, parts)
    for count in progress([count for count in counts if count not in reports], "error curve"):
        sensors, regression = regress(
            problem, rows, basis, select(problem, basis, linearised, count)
        )
        reports[count] = assemble(problem, rows, basis, linearised, sensors, regression).report
    errors = [(reports[count].heldout_error, reports[count].linear_error) for count in counts]
    return ErrorCurve(np.array(counts), *np.transpose(errors))
