"""The split step: which snapshots are held out, and which are left out together."""

from typing import Any, NamedTuple

import numpy as np

from jaxdeim.core.checks import as_indices, as_runs
from jaxdeim.core.types import Indices, Labels
from jaxdeim.fitting.repeats import find_repeats
from jaxdeim.fitting.runs import runs_from_jumps
from jaxdeim.linalg.sampling import evenly_spread

_MOST_HELD_OUT = 2000
_FEWEST = 6  # training snapshots
_STRETCHES = 5
_REGIONS = 10


class Split(NamedTuple):
    """The rows of the distinct snapshots, in rising order, and two ways to group them.

    A test leaves out a row's whole unit, to find the error between known snapshots, or its whole
    block, to find the error on data of a new kind.
    """

    train: np.ndarray
    held: np.ndarray
    units: np.ndarray  # (m,) each row's named run, else its group of repeats, else its own number
    blocks: np.ndarray  # (m,) its run, its stretch of the series, or its region
    kind: str  # "run", "stretch" or "region": what a block is
    labelled: bool  # whether the user named the runs
    listed: bool  # whether the user listed the held-out snapshots
    ends: np.ndarray  # rows where a series starts, stops or jumps; or the first and last named run
    untested: np.ndarray = np.zeros(0, int)  # rows that serve only as training data

    @property
    def distinct(self) -> np.ndarray:
        return np.union1d(self.train, self.held)

    @property
    def ordered(self) -> bool:
        """Whether each snapshot follows on from the one before."""
        return self.kind != "region"

    def validation_units(self) -> tuple[np.ndarray, np.ndarray]:
        """Two labellings of the rows, whose units learning leaves out in turn."""
        single = np.arange(len(self.units), dtype=np.int32)
        if len(np.unique(self.units[self.train])) < 3:  # Too few units would be left to learn on.
            return single, single
        if self.labelled:
            return self.units, self.units
        return single, self.blocks if self.kind == "run" else self.units

    def interior(self, rows: np.ndarray) -> np.ndarray:
        """Those `rows` that lie between others. A test at the end of a series would extrapolate."""
        rows = np.setdiff1d(rows, self.untested)
        inside = np.setdiff1d(rows, self.ends)
        return inside if self.ordered and len(inside) else rows

    def far_inside(self, rows: np.ndarray) -> np.ndarray:
        """Those `rows` that are new without their block. A stretch's ends touch the next ones."""
        if self.kind != "stretch":
            return rows
        stretches = (rows[self.blocks[rows] == block] for block in np.unique(self.blocks[rows]))
        return np.concatenate([x[len(x) // 4 : len(x) - len(x) // 4] for x in stretches])


def split(
    sketches: np.ndarray, holdout: float | Indices, trajectories: Labels | None, seed: int
) -> Split:
    """Split snapshots, given (m, s) sketches that keep their distances."""
    m = len(sketches)
    distinct, units = find_repeats(sketches)
    if units is None:
        units = np.zeros(m, np.int32)
        units[distinct] = np.arange(len(distinct))
    if trajectories is None:
        blocks = np.zeros(m, np.int32)
        blocks[distinct], kind, jumps = _blocks(sketches[distinct], units[distinct])
        ends = distinct[np.r_[0, jumps, jumps + 1, -1]]
    else:
        units = blocks = as_runs(trajectories, m)
        kind, ends = "run", distinct[np.isin(units[distinct], [0, units[distinct].max()])]
    labelled, listed = trajectories is not None, np.asarray(holdout).ndim > 0
    whole = Split(distinct, distinct[:0], units, blocks, kind, labelled, listed, ends)
    held = _held(whole, holdout, seed)
    if np.count_nonzero(~held) < _FEWEST:
        raise ValueError(
            f"Too few snapshots: {len(distinct)} of the {m} are distinct and {held.sum()} are "
            f"held out, but training needs {_FEWEST}. Pass more; if each column is a snapshot, "
            "transpose the array."
        )
    return whole._replace(train=distinct[~held], held=distinct[held])


def _blocks(sketches: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, str, np.ndarray]:
    """Runs or stretches of snapshots that are in order, and regions of those that are not.

    Returns each row's block, what kind of block that is, and the steps that are jumps.
    """
    runs = runs_from_jumps(sketches)
    if runs is None:
        return regions_of(sketches), "region", np.zeros(0, int)
    jumps = np.flatnonzero(np.diff(runs))
    if runs[-1] + 1 >= _STRETCHES:
        return runs, "run", jumps
    return units * _STRETCHES // (units.max() + 1), "stretch", jumps


def regions_of(sketches: np.ndarray) -> np.ndarray:
    """(m,) labels from 0: the Voronoi cells of a few evenly spread snapshots."""
    nearest_centre = evenly_spread(sketches, 1024, count=_REGIONS)[2]
    return np.unique(nearest_centre, return_inverse=True)[1]


def stratified_sample(units: np.ndarray, count: int, seed: int) -> np.ndarray:
    """One of some `units` from each of `count` equal stretches, so that no gap is long."""
    edges = np.linspace(0, len(units), min(count, len(units), _MOST_HELD_OUT) + 1).astype(int)
    return units[np.random.default_rng(seed).integers(edges[:-1], edges[1:])]


def _held(whole: Split, holdout: Any, seed: int) -> np.ndarray:
    """A mask of the held-out ones among the distinct rows."""
    rows = whole.train
    if whole.listed:
        return np.isin(rows, as_indices(holdout, "holdout", len(whole.units), empty=True))
    if not 0 <= holdout <= 0.5:
        raise ValueError(
            f"holdout must be a share from 0 to 0.5, or a list of snapshots, but is {holdout}."
        )
    total = len(np.unique(whole.units[rows]))
    if whole.labelled and total == 1 and holdout > 0:
        raise ValueError(
            "trajectories names only one trajectory, so none can be held out. Leave it out."
        )
    units = np.unique(whole.units[whole.interior(rows)])
    count = max(round(holdout * total), int(whole.labelled and holdout > 0))
    return np.isin(whole.units[rows], stratified_sample(units, count, seed))
