"""Step 1, split: which snapshots are held out, and which are left out together in validation.

It works on 16 random combinations of the coordinates. Farthest-point sampling reaches every
distinct state before any repeat, so a sudden fall in its radius marks tight groups. If their
members differ by noise, or by under 0.1% of the spread, one of each stays. If the differences have
a structure, all stay, and groups are held out whole. Snapshots are a series if consecutive ones are
close, and jumps part a series into runs.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdeim.core.checks import as_indices, as_runs
from jaxdeim.core.types import Indices, Labels
from jaxdeim.data.run_labels import runs_from_jumps
from jaxdeim.linalg.sampling import evenly_spread
from jaxdeim.sensing.fitting.repeats import find_repeats

_MOST_HELD_OUT = 2000  # At most this many groups are held out.
_FEWEST_TRAINING_ROWS = 6
_STRETCHES = 5  # A series is cut into this many, unless it has at least as many runs.
_REGIONS = 10  # Snapshots in no order are cut into this many.


class Split(NamedTuple):
    """The rows of the distinct snapshots, in rising order, and two ways to group the rows.

    A group is a set of rows that give each other away: a run that the user named, some
    repeats, or else a single row. Estimating a row without its group shows the error between known
    snapshots. A block is larger: a run, a stretch of a series, or a region of the states.
    Estimating a row without its block shows the error on data of a new kind.
    """

    train: np.ndarray
    held: np.ndarray
    groups: np.ndarray  # (m,) labels
    blocks: np.ndarray  # (m,) labels
    kind: str  # what a block is: "run", "stretch" or "region"
    runs_are_named: bool  # by the user, so that groups and blocks are the same
    held_is_listed: bool  # by the user, and not drawn at random
    ends: np.ndarray  # rows where a series starts, stops or jumps; or the first and last named run
    untested: np.ndarray = np.zeros(0, int)  # rows that serve only as training data

    @property
    def distinct(self) -> np.ndarray:
        """Every row but those that repeat another."""
        return np.union1d(self.train, self.held)

    @property
    def known(self) -> np.ndarray:
        """The rows that a test may use: all, like the final recovery, but for any listed ones."""
        return self.train if self.held_is_listed else self.distinct

    @property
    def ordered(self) -> bool:
        """Whether each snapshot follows on from the one before."""
        return self.kind != "region"

    @property
    def may_drift(self) -> bool:
        """Whether the blocks may be pieces of one series. Runs that start with a jump are not."""
        return self.kind == "stretch" or self.runs_are_named

    def validation_groups(self) -> tuple[np.ndarray, np.ndarray]:
        """A fine and a coarse labelling of the rows. Training leaves out each kind in turn."""
        single_rows = np.arange(len(self.groups), dtype=np.int32)
        if len(np.unique(self.groups[self.train])) < 3:  # Too few groups would be left to learn on.
            return single_rows, single_rows
        if self.runs_are_named:
            return self.groups, self.groups
        return single_rows, self.blocks if self.kind == "run" else self.groups

    def interior(self, rows: np.ndarray) -> np.ndarray:
        """Those `rows` that lie between others. A test at the end of a series would extrapolate."""
        rows = np.setdiff1d(rows, self.untested)
        inside = np.setdiff1d(rows, self.ends)
        return inside if self.ordered and len(inside) else rows

    def usable(self, labels: np.ndarray) -> np.ndarray:
        """The labels, or one for each row if leaving out a label would leave nothing known."""
        is_single = len(np.unique(labels[self.known])) == 1
        return np.arange(len(labels), dtype=labels.dtype) if is_single else labels


def split(
    sketches: np.ndarray, holdout: float | Indices, trajectories: Labels | None, seed: int
) -> Split:
    """Split m snapshots, given (m, s) random projections that nearly keep their distances."""
    m = len(sketches)
    distinct, groups = find_repeats(sketches)
    if groups is None:
        groups = np.zeros(m, np.int32)
        groups[distinct] = np.arange(len(distinct))
    if trajectories is None:
        blocks = np.zeros(m, np.int32)
        blocks[distinct], kind, jumps = _blocks(sketches[distinct], groups[distinct])
        ends = distinct[np.r_[0, jumps, jumps + 1, -1]]
    else:
        groups = blocks = as_runs(trajectories, m)
        kind, ends = "run", distinct[np.isin(groups[distinct], [0, groups[distinct].max()])]
    unsplit = Split(
        train=distinct,
        held=distinct[:0],
        groups=groups,
        blocks=blocks,
        kind=kind,
        runs_are_named=trajectories is not None,
        held_is_listed=np.asarray(holdout).ndim > 0,
        ends=ends,
    )
    is_held = _is_held_out(unsplit, holdout, seed)
    if np.count_nonzero(~is_held) < _FEWEST_TRAINING_ROWS:
        raise ValueError(
            f"Too few snapshots: {len(distinct)} of the {m} are distinct and {is_held.sum()} are "
            f"held out, but training needs {_FEWEST_TRAINING_ROWS}. Pass more; if each column is a "
            "snapshot, transpose the array."
        )
    return unsplit._replace(train=distinct[~is_held], held=distinct[is_held])


def _blocks(sketches: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, str, np.ndarray]:
    """Runs or stretches of snapshots that are in order, and regions of those that are not.

    Returns each row's block, what kind of block that is, and the rows after which a series jumps.
    """
    runs = runs_from_jumps(sketches)
    if runs is None:
        return regions_of(sketches), "region", np.zeros(0, int)
    jumps = np.flatnonzero(np.diff(runs))
    if runs[-1] + 1 >= _STRETCHES:
        return runs, "run", jumps
    return groups * _STRETCHES // (groups.max() + 1), "stretch", jumps


def regions_of(sketches: np.ndarray) -> np.ndarray:
    """(m,) labels from 0: the Voronoi cells of a few evenly spread snapshots."""
    nearest_centre = evenly_spread(sketches, count=_REGIONS).nearest_pick
    return np.unique(nearest_centre, return_inverse=True)[1]


def stratified_sample(groups: np.ndarray, count: int, seed: int) -> np.ndarray:
    """`count` of some `groups`, one from each of as many equal stretches, so no gap is long."""
    edges = np.linspace(0, len(groups), min(count, len(groups), _MOST_HELD_OUT) + 1).astype(int)
    return groups[np.random.default_rng(seed).integers(edges[:-1], edges[1:])]


def _is_held_out(unsplit: Split, holdout: Any, seed: int) -> np.ndarray:
    """A mask over the distinct rows: those that the user listed, or a share of the whole groups."""
    rows, groups = unsplit.train, unsplit.groups
    if unsplit.held_is_listed:
        return np.isin(rows, as_indices(holdout, "holdout", len(groups), empty=True))
    if not 0 <= holdout <= 0.5:
        raise ValueError(
            f"holdout must be a share from 0 to 0.5, or a list of snapshots, but is {holdout}."
        )
    group_count = len(np.unique(groups[rows]))
    count = round(holdout * group_count)
    if unsplit.runs_are_named and holdout > 0:
        if group_count == 1:
            raise ValueError(
                "trajectories names only one trajectory, so none can be held out. Leave it out."
            )
        count = max(count, 1)
    eligible = np.unique(groups[unsplit.interior(rows)])
    return np.isin(groups[rows], stratified_sample(eligible, count, seed))
