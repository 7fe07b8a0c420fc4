"""Choosing a recovery, and judging a set of sensors, by cross-validation."""

import dataclasses
import os
import typing
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdeim.recovery import blend, kernel
from jaxdeim.recovery.training import States, Training

Setting = kernel.KernelSetting | blend.BlendSetting
Recovery = kernel.Kernel | blend.Blend

_ROUND_OFF = 1e-4  # of the states' spread: the most that single precision may change a recovery
_THREADS = 4  # each holds the matrices of one training
_FEW_STATES = 200  # up to here the time goes into Python, which threads only slow down
_ROUGH = 1.15  # a blend bends sharply between its models, so it must win by this factor


def all_settings(noise: np.ndarray) -> list[Setting]:
    """Every recovery worth trying for readings with this (d,) noise."""
    kernels = [s for s in kernel.SETTINGS if s.ridge >= 1e-7 or not noise.any()]
    return [*kernels, *(blend.SETTINGS if len(noise) <= blend.MOST_READINGS else [])]


def train(
    data: Training, settings: Sequence[Setting], centres: int
) -> Iterator[tuple[Any, Recovery]]:
    """A recovery for each setting; kernels use at most `centres`."""
    kernels = [s for s in settings if isinstance(s, kernel.KernelSetting)]
    if kernels:
        yield from kernel.train(data, sorted(kernels), centres)
    yield from blend.train(data, sorted(s for s in settings if isinstance(s, blend.BlendSetting)))


def predict(recovery: Recovery, readings: np.ndarray, dtype: Any = np.float32) -> np.ndarray:
    """A recovery's answer on the host; by default in the lowest precision that a model runs in."""
    cast = jax.tree.map(lambda x: x.astype(dtype, copy=False), recovery)
    blocks = np.array_split(readings.astype(dtype), max(1, len(readings) * recovery.work >> 19))
    return np.concatenate([cast.predict(block) for block in blocks if len(block)])


class Outcome(NamedTuple):
    """How one recovery did on states that it had not seen."""

    error: float  # between the mean and the RMS, over the states' distance from their mean
    setting: Setting
    rows: np.ndarray  # (V,) those states
    readings: np.ndarray  # (V, d) as it was given them
    residuals: np.ndarray  # (V, p)


def best_of_each_kind(outcomes: list[Outcome]) -> list[Outcome]:
    """The first kernel and the first blend among ranked outcomes, unless one is far behind."""
    kinds = [type(outcome.setting) for outcome in outcomes]
    best = (outcomes[kinds.index(kind)] for kind in dict.fromkeys(kinds))
    return [outcome for outcome in best if outcome.error <= 2 * outcomes[0].error]


@dataclass(frozen=True)
class Validator:
    """Fixed folds of evenly spread states, and fixed noise, so that rivals meet one test."""

    states: np.ndarray
    folds: list[tuple[np.ndarray, States, np.ndarray]]  # training rows, their states, test rows
    centres: int
    seed: int

    @staticmethod
    def of(
        states: np.ndarray, labels: np.ndarray, count: int, centres: int, seed: int
    ) -> "Validator":
        """Test on the first `count` folds, where `labels` gives each state's fold, or -1."""
        folds = []
        for label in np.unique(labels[labels >= 0])[:count]:
            kept = np.flatnonzero(labels != label)
            folds.append((kept, States(states[kept], len(kept)), np.flatnonzero(labels == label)))
        return Validator(states, folds, centres, seed)

    def first(self, count: int) -> "Validator":
        """A quicker test, on only some of the folds."""
        return dataclasses.replace(self, folds=self.folds[:count])

    def run(
        self, readings: np.ndarray, noise: np.ndarray, settings: Sequence[Setting]
    ) -> list[Outcome]:
        """Each setting's outcome for the (N, d) readings of the states, the best first."""
        rng, spread = np.random.default_rng(self.seed), np.sqrt(self.states.var(0).sum())
        tested = sum(len(fold[2]) for fold in self.folds)
        draws = max(1, 400 // tested) if noise.any() else 1
        rows = [np.tile(test, draws) for _, _, test in self.folds]
        given = [readings[test] + noise * rng.normal(size=(len(test), len(noise))) for test in rows]
        kinds = [[s for s in settings if type(s) is kind] for kind in typing.get_args(Setting)]
        residuals: dict[Setting, dict[int, np.ndarray]] = {setting: {} for setting in settings}
        fragile = set()

        def test(fold: int, kind: list[Setting]) -> None:
            kept, states, _ = self.folds[fold]
            data = Training(states, readings[kept], noise)
            for setting, recovery in train(data, kind, self.centres):
                answer = predict(recovery, given[fold])
                residuals[setting][fold] = answer - self.states[rows[fold]]
                if isinstance(recovery, kernel.Kernel) and fold == 0:
                    drift = answer[:16] - predict(recovery, given[0][:16], float)
                    if np.linalg.norm(drift) > _ROUND_OFF * spread * np.sqrt(len(drift)):
                        fragile.add(setting)

        folds = range(len(self.folds))
        if kinds[1]:  # JAX's settings are local to a thread, so its search runs on this one
            _ = [states.neighbors for _, states, _ in self.folds]
        workers = min(os.cpu_count() or 1, _THREADS) if len(readings) > _FEW_STATES else 1
        with ThreadPoolExecutor(workers) as threads:
            for job in [threads.submit(test, f, kind) for f in folds for kind in kinds if kind]:
                job.result()
        outcomes, tests = [], (np.concatenate(rows), np.concatenate(given))
        for setting, parts in residuals.items():
            joined = np.concatenate([parts[fold] for fold in folds])
            error = _score(np.linalg.norm(joined, axis=1) / spread, setting)
            outcomes.append(Outcome(error, setting, *tests, joined))
        return sorted(outcomes, key=lambda outcome: (outcome.setting in fragile, outcome.error))


def _score(sizes: np.ndarray, setting: Setting) -> float:
    # The RMS alone would hang on the few states, such as a curve's ends, that extrapolate.
    error = np.sqrt((sizes**2).mean()) ** 0.75 * sizes.mean() ** 0.25
    handicap = _ROUGH if isinstance(setting, blend.BlendSetting) else 1
    return (float(np.nan_to_num(error, nan=np.inf)) + _ROUND_OFF / 2) * handicap
