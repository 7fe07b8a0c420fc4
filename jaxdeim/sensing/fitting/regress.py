"""Step 5, regress: learn a map from readings to states for each set of sensors, and keep one.

The map is kriging (`recovery/kriging.py`), which is shrunk toward ridge regression far from the
data (`shrinkage.py`).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxdeim.core.blocks import bucket, padded
from jaxdeim.core.progress import progress
from jaxdeim.core.threads import one_blas_thread
from jaxdeim.sensing.fitting.compress import Basis
from jaxdeim.sensing.fitting.learner import Learner
from jaxdeim.sensing.fitting.problem import Problem
from jaxdeim.sensing.fitting.select import SensorSet
from jaxdeim.sensing.fitting.shrinkage import shrink
from jaxdeim.sensing.fitting.split import Split
from jaxdeim.sensing.fitting.validation import ShrunkLearner
from jaxdeim.sensing.recovery import learning
from jaxdeim.sensing.recovery.learning import BATCH, STEPS, Hyperparameters
from jaxdeim.sensing.recovery.trend import LOCAL_INPUTS

_VALIDATED_ROWS = 256  # The finalists are compared on up to 4 times as many.
_FINALISTS = 3
_NEGLIGIBLE_ERROR = 1e-4  # Errors below this share of the spread of the states count as tied.
_TEST_NOISE = 0.01  # Noise of this share of a typical reading's spread breaks the tie.


class Candidate(NamedTuple):
    """The inputs of one regression, as columns of a table of readings."""

    columns: np.ndarray
    cost_factor: float = 1.0  # as in `SensorSet`
    after_failures: Sequence[np.ndarray] = ()  # with a spare, the columns left as each probe fails


def regress(
    problem: Problem, split: Split, basis: Basis, sets: Sequence[SensorSet]
) -> tuple[np.ndarray, ShrunkLearner]:
    """The sensors whose regression errs least in cross-validation, and what was learnt for them."""
    features, rules = problem.features, problem.rules
    all_sensors = np.unique(np.concatenate([x.sensors for x in sets]))
    candidates = []
    for sensors, cost_factor in sets:
        in_table, probes = np.searchsorted(all_sensors, sensors), rules.probe_of_coordinate[sensors]
        may_fail = np.unique(probes) if rules.spare else ()
        after_failures = [features.of(in_table[probes != failed]) for failed in may_fail]
        candidates.append(Candidate(features.of(in_table), cost_factor, after_failures))
    readings, noise = features.read(all_sensors), problem.noise[features.of(all_sensors)]
    best, learner = train(problem, split, basis, readings, noise, candidates)
    return sets[best].sensors, shrink(learner, split, basis)


@one_blas_thread
def train(
    problem: Problem,
    split: Split,
    basis: Basis,
    readings: np.ndarray,
    noise: np.ndarray,
    candidates: Sequence[Candidate],
    in_full: bool = True,
) -> tuple[int, Learner]:
    """The index of the best candidate among the columns of (m, U) readings, and its learner.

    Only the training rows are used. The candidates are compared by successive halving: all of them
    untrained, then the best few half trained, and the winner is trained in full. A caller that
    needs only the index skips that last step with `in_full=False`.
    """
    trainer = _Trainer(problem, split, basis, readings, noise, candidates)
    learners = {index: trainer.untrained(x.columns) for index, x in enumerate(candidates)}

    def best(errors: dict[int, float], count: int = 1) -> dict[int, Learner]:
        ranked = sorted(errors, key=lambda i: errors[i] * candidates[i].cost_factor)
        return {i: learners[i] for i in ranked[:count]}

    # A set with a spare is judged by its error after the worst loss of a probe.
    if len(learners) > 1 and candidates[0].after_failures:
        learners = best({i: trainer.worst_error(candidates[i].after_failures) for i in learners})

    # With very many inputs a linear trend does most of the work, and that needs no training.
    finalists = _FINALISTS if trainer.input_count <= LOCAL_INPUTS else 1
    if len(learners) > finalists:
        compared = progress(list(learners), "comparing sets of sensors")
        learners = best({i: trainer.error(learners[i]) for i in compared}, finalists)

    learners = {i: trainer.half_trained(learners[i]) for i in progress(list(learners), "learning")}
    if len(learners) > 1:
        count = int(np.clip(len(trainer.rows), _VALIDATED_ROWS, 4 * _VALIDATED_ROWS))
        errors = {i: trainer.error(learner, count) for i, learner in learners.items()}
        negligible = _NEGLIGIBLE_ERROR * np.sqrt((basis.summary[split.train] ** 2).sum(1).mean())
        tied = sum(errors[i] * candidates[i].cost_factor < negligible for i in errors)
        learners = best(errors, max(tied, 1))

    # Differences between negligible errors mean nothing, so the sensitivity to noise decides.
    if len(learners) > 1:
        deviation = _TEST_NOISE * readings[split.train].std(0).mean()
        learners = best({i: trainer.error(x.with_noise(deviation)) for i, x in learners.items()})

    ((index, learner),) = learners.items()
    return index, trainer.fully_trained(learner) if in_full else learner


class _Trainer:
    """Gives every candidate the same rows, batches and noise, so that their errors compare.

    The rows and the inputs are padded, so that compiled programs are reused.
    """

    def __init__(
        self,
        problem: Problem,
        split: Split,
        basis: Basis,
        readings: np.ndarray,
        noise: np.ndarray,
        candidates: Sequence[Candidate],
    ) -> None:
        length, widest = bucket(len(readings), 256), max(len(x.columns) for x in candidates)
        self.input_count = widest + -widest % 4  # the next multiple of 4
        self._readings, self._noise = readings, noise.astype(readings.dtype)
        self._targets = jax.device_put(padded(basis.summary, length))
        self._samples = jax.device_put(padded(basis.samples, length))
        self._sketches = jax.device_put(padded(problem.sketches, length))
        self._is_training = np.isin(np.arange(length), split.train)

        fine, coarse = split.validation_groups()
        self._labellings = np.stack([padded(fine, length), padded(coarse, length)])
        has_groups = len(np.unique(coarse[split.train])) < len(split.train)
        self._labellings_differ = has_groups and not split.runs_are_named

        rng = np.random.default_rng(problem.seed)
        self.rows = rng.permutation(split.interior(split.train))
        self._first_batches, self._final_batches = self._batches(rng), self._batches(rng)

    def untrained(self, columns: np.ndarray) -> Learner:
        d = self.input_count
        inputs = padded(self._readings[:, columns], len(self._is_training), d)
        noise = padded(self._noise[columns], d)
        examples = learning.standardize(
            inputs, noise, self._targets, self._samples, self._is_training
        )
        return Learner(Hyperparameters.initial(d, inputs.dtype), examples, self._sketches)

    def half_trained(self, learner: Learner) -> Learner:
        return self._trained(learner, *self._first_batches, STEPS // 2)

    def fully_trained(self, learner: Learner) -> Learner:
        return self._trained(learner, *self._final_batches, STEPS)

    def error(self, learner: Learner, count: int = _VALIDATED_ROWS) -> float:
        """The error in cross-validation on `count` rows. With noise, a row may serve twice."""
        rows = np.resize(self.rows, count) if self._noise.any() else self.rows[:count]
        labellings = self._labellings if self._labellings_differ else self._labellings[:1]
        errors = np.array(
            [learner.leave_out(rows, groups)[0].errors for groups in labellings], float
        )
        # The mean would miss rare confusions, and the RMS would see little else. So the errors are
        # raised to a power between 1 and 2. The geometric mean then joins the labellings.
        error = np.exp(np.log((errors**1.5).mean(1) + 1e-300).mean() / 1.5)
        return float(np.nan_to_num(error, nan=np.inf))

    def worst_error(self, column_sets: Sequence[np.ndarray]) -> float:
        return max(self.error(self.untrained(columns)) for columns in column_sets)

    def _batches(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The rows of each step of Adam, and the standard normal noise on their readings."""
        rows = np.resize(rng.permutation(self.rows), (STEPS, BATCH))
        draws = rng.normal(size=(STEPS, BATCH, self.input_count))
        return rows, draws.astype(self._readings.dtype)

    def _trained(
        self, learner: Learner, rows: np.ndarray, draws: np.ndarray, steps: int
    ) -> Learner:
        groups = self._labellings[..., None]
        parameters = learning.learn(
            learner.parameters, learner.examples, groups, rows, draws, steps
        )
        return learner._replace(parameters=parameters)
