"""What a fit found out about its own sensors."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

POOR = 0.25  # A model with a larger relative error is not to be relied on.
NAME_WIDTH = 17  # The texts of a report start in this column.
_UNSEEN = {
    "run": "on a new run",
    "stretch": "on a new stretch of the series, such as what comes next",
    "region": "in a region that has no snapshots",
}
_IMMERSED = {
    True: "Yes: nearby states have different readings.",
    False: "NO: some nearby states have the same readings. Add a sensor.",
}
_EMBEDDED = {
    True: "Yes: no two distant states were found whose readings agree within the noise.",
    False: "NO: distant states may have the same readings. Add a sensor.",
}


@dataclass(frozen=True, eq=False)
class Report:
    """The checks on a model. Distances and errors are in weighted units, if `fit` had weights.

    Attributes:
        immersed: the sensors see every tangent direction on every patch, and no fold lies between.
        embedded: they also give far-apart states different readings, by more than the noise.
        amplification: (K,) how much each patch magnifies an error in the readings.
        closest_pair: the two snapshots whose readings are closest for their distance.
        closest_distances: between that pair's readings, and between its states.
        heldout_error: the error to expect between known snapshots or, if the runs were labelled,
            on new runs. It is a Frobenius norm over the distance from the mean, on snapshots that
            steered neither selection nor learning. Their readings carry the stated noise.
        linear_error: the same for linear Q-DEIM with as many readings.
        n_heldout: the number of those snapshots. With none, every error is NaN.
        notes: what `fit` estimated, assumed or left out.
        unseen_error: the error to expect on runs, stretches or regions that are new to the model.
        coordinate_errors: (n,) each coordinate's held-out error over its own spread; 0 for a
            constant one, and NaN for a masked one.
        unseen_kind: "run", "stretch" or "region": what was left out whole for `unseen_error`.
        errors_without: with `spare`, the held-out error when each sensor's probe is missing.
        ridge_error, unseen_ridge_error: those of ridge regression on the same sensors, in the same
            two tests.
        variation: the RMS distance of a coordinate from its mean, in the data's units. Multiply an
            error by it for the RMS error in those units. Older files lack the last three: NaN.
    """

    immersed: bool
    embedded: bool
    amplification: np.ndarray
    closest_pair: tuple[int, int]
    closest_distances: tuple[float, float]
    heldout_error: float
    linear_error: float
    n_heldout: int
    notes: tuple[str, ...]
    unseen_error: float = np.nan
    coordinate_errors: np.ndarray = field(default_factory=lambda: np.zeros(0))
    unseen_kind: str = "region"
    errors_without: tuple[float, ...] = ()
    ridge_error: float = np.nan
    unseen_ridge_error: float = np.nan
    variation: float = np.nan

    @property
    def verdict(self) -> str:
        """Whether to trust the model, and what to do if not."""
        if not self.n_heldout:
            return "Untested: nothing was held out. Raise holdout to measure the error."
        # Snapshots in no order are a sample, and the next state is taken to be another one.
        comes_next = self.unseen_kind != "region" and not np.isnan(self.unseen_error)
        error, of_ridge = self.heldout_error, self.ridge_error
        where = "on states like the snapshots"
        if comes_next:
            error, of_ridge = self.unseen_error, self.unseen_ridge_error
            where = _UNSEEN[self.unseen_kind]
        expect = f"expect an error of {in_words(error, self.variation)} {where}"
        if not np.isnan(of_ridge):
            expect += f", where a linear estimate errs by {_percent(of_ridge)}"
        if error > 1.5 * self.heldout_error:
            expect += f". Between the snapshots, expect {_percent(self.heldout_error)}"
        if not self.heldout_error <= POOR:
            return f"Do not rely on this model: {expect}. Add sensors, or more varied snapshots."
        cautions = []
        if error > POOR:
            cautions.append("Add snapshots that cover what you will measure.")
        if not self.embedded:
            cautions.append("Different states may give the same readings, so add a sensor.")
        if len(lost := lost_coordinates(self.coordinate_errors, self.heldout_error)):
            cautions.append(
                f"{len(lost)} coordinates are lost; raise their weights if they matter."
            )
        opening = "Use with care" if cautions else "Trust this model"
        return " ".join([f"{opening}: {expect}.", *cautions])

    def __str__(self) -> str:
        gains = np.sort(self.amplification)
        (i, j), (seen, apart) = self.closest_pair, self.closest_distances
        rows = [
            ("verdict", self.verdict),
            *self._error_rows(),
            ("immersed", _IMMERSED[self.immersed]),
            ("embedded", _EMBEDDED[self.embedded]),
            (
                "amplification",
                f"An error in the readings grows {gains[len(gains) // 2]:.3g} times in a typical "
                f"state, and {gains[-1]:.3g} times in the worst of {len(gains)}.",
            ),
            (
                "most alike",
                f"Snapshots {i} and {j} differ by {apart:.3g}, but their readings by only "
                f"{seen:.2g}.",
            ),
        ]
        if self.errors_without:
            listing = ", ".join(map(_percent, self.errors_without))
            rows.append(
                ("one probe lost", f"The held-out error is {listing} without each in turn.")
            )
        return aligned([*rows, *(("note", note) for note in self.notes)])

    __repr__ = __str__

    def _error_rows(self) -> list[tuple[str, str]]:
        if not self.n_heldout:
            return []

        def sentences(error: float, where: str, ridge: float) -> str:
            rival = f" Ridge regression on the same sensors: {_percent(ridge)}."
            return f"{_percent(error)} {where}." + ("" if np.isnan(ridge) else rival)

        whole = self.unseen_kind != "region" and self.unseen_error == self.heldout_error
        where = f"with each {self.unseen_kind} left out whole" if whole else "between the snapshots"
        held = sentences(
            self.heldout_error, f"{where}, in {self.n_heldout} tests", self.ridge_error
        )
        rows = [("held-out error", f"{held} Linear Q-DEIM: {_percent(self.linear_error)}.")]
        if whole or np.isnan(self.unseen_error):
            return rows
        unseen = sentences(self.unseen_error, _UNSEEN[self.unseen_kind], self.unseen_ridge_error)
        rows.insert(int(self.unseen_kind == "region"), ("unseen error", unseen))
        return rows


@dataclass(frozen=True)
class TrackerReport:
    """A tracker's errors, as in `Report`, on held-out runs that steered no choice.

    They count from the step at which the readings of all the lags are at hand.

    Attributes:
        heldout_error: of `reconstruct`.
        instant_error: from the present reading alone.
        lags: how many steps back the readings in the window lie.
        unseen_kind: "run", or "stretch" if there was only one run.
        method: "filter" or "window": what `reconstruct` uses, as validation chose.
        filter_error, window_error: of each of the two.
        variation: as in `Report`. Files of format 2 lack these three: None.
        interval: between readings, if the runs had times.
        dated: whether those were dates or durations. The interval is then in seconds.
    """

    heldout_error: float
    instant_error: float
    lags: tuple[int, ...]
    unseen_kind: str
    method: str = "window"
    filter_error: float | None = None
    window_error: float | None = None
    variation: float | None = None
    interval: float | None = None
    dated: bool = False

    @property
    def verdict(self) -> str:
        """Whether to trust the tracker, and what to do if not."""
        error = in_words(self.heldout_error, self.variation or np.nan)
        expect = f"expect an error of {error} on a new {self.unseen_kind}"
        if not self.heldout_error <= POOR:
            untested = " New runs are untested." * (self.unseen_kind != "run")
            return f"Do not rely on this tracker: {expect}. Add sensors, or more runs.{untested}"
        if self.unseen_kind == "run":
            return f"Trust this tracker: {expect}."
        return f"Use with care: {expect} of the same run. New runs are untested; add one."

    def __str__(self) -> str:
        rows = [("verdict", self.verdict)]
        if self.filter_error is not None and self.window_error is not None:
            both = f"the filter errs by {_percent(self.filter_error)}, and the window of past "
            both += f"readings alone by {_percent(self.window_error)}"
            rows.append(("method", f"Validation chose the {self.method}. In the test {both}."))
        past = "As a window it does not help, so that has only the present reading."
        if self.lags[-1]:
            past = f"The window has the last {self.lags[-1]} steps. From one reading the error is "
            past += f"{_percent(self.instant_error)}."
        rows.append(("past", past))
        if self.interval is not None:
            rows.append(("interval", f"{self.interval:g}{' s' * self.dated} between readings."))
        return aligned(rows)


def lost_coordinates(coordinate_errors: np.ndarray, error: float) -> np.ndarray:
    """Those that are barely rebuilt, though the overall `error` hides it."""
    return np.flatnonzero(coordinate_errors > max(0.5, 3 * error))


def aligned(rows: Iterable[tuple[str, object]]) -> str:
    """Lines of a name and a text, with the texts in one column."""
    return "\n".join(f"{name + ':':<{NAME_WIDTH}}{text}" for name, text in rows)


def in_words(error: float, variation: float) -> str:
    """A relative error in percent and, if the variation is known, in the data's units."""
    share = f"{_percent(error)} of the data's variation"
    return share if np.isnan(variation) else f"{error * variation:.2g} ({share})"


def _percent(share: float) -> str:
    if share < 1e-5:
        return "less than 0.001%"
    return f"{100 * share:.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"


class ErrorCurve(NamedTuple):
    """Held-out errors, as in `Report`, for several numbers of sensors."""

    counts: Integer[np.ndarray, " c"]
    errors: Float[np.ndarray, " c"]
    linear_errors: Float[np.ndarray, " c"]
