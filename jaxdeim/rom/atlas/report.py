"""What was measured while a ROM was built."""

import math
import textwrap
from dataclasses import dataclass

from jaxdeim.core.types import Record
from jaxdeim.rom.atlas.refinement import SLACK, Built, Test

_POOR = 0.05  # A larger error draws a warning.
_SUSPECT = 0.0125  # Estimates are mostly within four times the truth, so this keeps OK below 5%.


def error_limit(tolerance: float) -> float:
    """The estimated error above which a solution is INACCURATE."""
    return max(_SUSPECT, SLACK * tolerance)


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """The errors in every ROM's report.

    An error is the RMS miss on a whole run, over the RMS distance of all the snapshots from their
    mean. It is taken field by field, so neither units nor offsets matter. What was not measured,
    as in a ROM of format 1, is None.

    Attributes:
        error: of the worst field on the worst held-out run, by a ROM built in the same way from
            the others. It is infinite if that ROM failed. The model has those runs too, so it
            usually does better.
        field_errors: the same for each field, and 0 for one that does not vary.
        field_names: how each is taken from a state u.
        held_out_runs: their numbers.
        test: "interpolation" if the worst of them lies between the others, or "extrapolation".
        interpolation_error: of a spline of the snapshots over the args, on the same test. If it is
            small enough, you need no ROM.
        own_error: of the worst field on the worst of the runs that the model was built from.
    """

    error: float | None = None
    field_errors: tuple[float, ...] = ()
    field_names: tuple[str, ...] = ()
    held_out_runs: tuple[int, ...] = ()
    test: str | None = None
    interpolation_error: float | None = None
    own_error: float | None = None

    def _rows(self, noun: str) -> list[tuple[str, str]]:
        count = len(self.held_out_runs)
        which = f"{noun} {self.held_out_runs[0]}" if count == 1 else f"{count} {noun}s"
        held_out = f"{percent(self.error)} of the variation, by {self.test} to {which}, held out"
        rows = [("error", held_out if count else "not measured")]
        if len(self.field_errors) > 1:
            pairs = zip(self.field_names, map(percent, self.field_errors), strict=True)
            rows.append(("fields", ", ".join(map(" ".join, pairs))))
        if self.interpolation_error is not None:
            rows.append(
                ("without a ROM", f"{percent(self.interpolation_error)}, by a spline over the args")
            )
        return [*rows, ("training error", f"at most {percent(self.own_error)}")]


@dataclass(frozen=True)
class PatchReport(Accuracy):
    """The errors, size and speed of a `PatchModel`. It also has those of `Accuracy`.

    Attributes:
        trajectory_error: the Frobenius norm of the miss on a held-out run, over that of the run,
            or NaN. An offset makes it small, so prefer `error`.
        held_out_run: the number of that run, or None.
        training_error: the same, at its largest on the runs that the model was built from.
        patches: K.
        rank: r.
        points: the coordinates at which some patch evaluates f.
        points_per_step: those at which one patch does.
        stepper: "explicit", "implicit" for stiff equations, or "discrete".
        gain: the full model's time for a run, over that of `solve` with a few coordinates in `at`.
            The full model is f under `jit`: its own step, or else the classical Runge-Kutta rule
            at the longest step that is stable and lands on the snapshots.
        gain_with_decoding: the same, where `solve` returns whole states.
        notes: what was assumed, missed or could not be sped up.
        interval: the median time between its snapshots, by which it steps in a tracker.
        gain_of_integrate: as `gain`, for `integrate`.
    """

    trajectory_error: float
    held_out_run: int | None
    training_error: float
    patches: int
    rank: int
    points: int
    points_per_step: int
    stepper: str
    gain: float
    gain_with_decoding: float
    notes: tuple[str, ...]
    interval: float | None = None
    gain_of_integrate: float | None = None

    def __str__(self) -> str:
        speed = f"{self.gain:.3g} times the full model's, "
        speed += f"{self.gain_with_decoding:.3g} with every state decoded"
        if self.gain_of_integrate is None:
            held_out = (
                f"{percent(self.trajectory_error)} of the size of run {self.held_out_run}, held out"
            )
            errors = [
                ("error", "not measured" if self.held_out_run is None else held_out),
                ("training error", f"at most {percent(self.training_error)}"),
            ]
        else:
            errors = self._rows("run")
            speed += f", and {self.gain_of_integrate:.3g} by `integrate`"
        patches = f"{self.patches} of rank {self.rank}, with {self.stepper} steps"
        points = f"{self.points} in all, and {self.points_per_step} in each step"
        return as_table(
            [*errors, ("patches", patches), ("points", points), ("speed", speed)], self.notes
        )


def accuracy_of(built: Built, test: Test | None) -> Record:
    """The fields of `Accuracy`."""
    found = {
        "field_names": built.atlas.equations.layout.field_names(),
        "own_error": built.errors.worst,
    }
    if test is None:
        return found
    worst = test.split.held_out[test.errors.of_runs.argmax()]
    return found | {
        "error": test.errors.worst,
        "field_errors": tuple(test.errors.of_fields.max(0).tolist()),
        "held_out_runs": tuple(test.split.held_out),
        "test": "interpolation" if test.split.lies_between(worst) else "extrapolation",
        "interpolation_error": test.interpolation.worst if test.interpolation else None,
    }


def remarks(
    built: Built, test: Test | None, tolerance: float, noun: str, remedy: str
) -> tuple[list[str], list[str]]:
    """The warnings and notes on a ROM's errors. `remedy` is for one that misses its own runs."""
    warnings, notes = list(built.atlas.equations.obstacles), []
    own, poor = built.errors.worst, max(_POOR, SLACK * tolerance)
    if own > poor:
        warnings.append(
            f"The ROM does not follow its own {noun}s: it errs by {own:.2g} of their variation. "
            f"{remedy} If one vector holds several fields, pass them as a tuple or a dict."
        )
    elif test and test.errors.worst > poor:
        warnings.append(
            f"Built without {noun} {test.split.held_out[test.errors.of_runs.argmax()]}, the ROM "
            f"errs on it by {test.errors.worst:.2g} of the variation, so the {noun}s lie too far "
            f"apart to predict others. Add {noun}s between them."
        )
    elif own > SLACK * tolerance:
        notes.append(
            f"The tolerance of {tolerance:g} was not reached. More snapshots may help, and so may "
            "a lower tolerance, at the cost of speed."
        )
    if test is None:
        notes.append(
            f"Nothing was held out, or there is only one distinct {noun}. So the error on others "
            "is unknown, and `estimate_error` may be far too low."
        )
    elif test.interpolation and test.interpolation.worst <= test.errors.worst:
        notes.append("Interpolation over the args does as well on this test, and needs no ROM.")
    return warnings, notes


def as_table(rows: list[tuple[str, str]], notes: tuple[str, ...]) -> str:
    return "\n".join(
        textwrap.fill(f"{name + ':':<16}{text}", 100, subsequent_indent=" " * 16)
        for name, text in (*rows, *(("note", note) for note in notes))
    )


def percent(error: float | None) -> str:
    return f"{100 * error:.2g}%" if error is not None and math.isfinite(error) else "infinite"
