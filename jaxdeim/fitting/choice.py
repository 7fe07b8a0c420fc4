"""Choosing the sensors: many cheap proposals, and validation to decide among them."""

import warnings
from collections.abc import Sequence

import numpy as np

from jaxdeim.fitting.study import Study
from jaxdeim.recovery.kernel import SMOOTH
from jaxdeim.recovery.validation import Outcome, Setting, all_settings, best_of_each_kind
from jaxdeim.selection import search
from jaxdeim.selection.budget import within_limits
from jaxdeim.selection.embedding import Verdict
from jaxdeim.selection.objectives import Secants, WorstAmplification

_ANCHORS = 600  # states whose secants are weighed
_MINED = 600  # pairs that each proposal's worst confusions add
_MOST_EXTRA = 8  # sensors that an embedding may take beyond Whitney's 2 dim + 1
_MOST_FOR_A_COST = 24  # sensors that max_cost alone buys
_FOLDS = 5
_SCREENED = 120  # test states on which every setting of the recovery is tried
_UNEMBEDDED = 1.5  # what the validation error of a set that does not embed is multiplied by
_MARGIN = 0.9  # of the incumbent's validation error, which a rival must undercut
_POLISH_WORK = 16_000  # validations in the last stage, times the number of states


class Chooser:
    """A search over one study's probes."""

    def __init__(self, study: Study, largest: int) -> None:
        """`largest` is the most probes that will be asked for, if that is known."""
        self.study, data, geometry = study, study.data, study.geometry
        patches = geometry.atlas.bases[geometry.placed]
        self._shared = study.pivots(patches)
        features = min(max(largest, 4) * data.parts, len(data.variance))
        linear = study.linear(features)[0] // data.parts
        energy = (data.variance * study.clarity**2).reshape(-1, data.parts).sum(1)
        self.pool = study.rules.pool(np.r_[self._shared, linear], energy, largest)
        self._table = data.read(self.pool.columns, study.spread)
        sampled = patches @ data.modes_at(self.pool.columns)
        sampled = sampled.reshape(*patches.shape[:2], -1, data.parts)
        self._amplification = WorstAmplification(sampled, self.pool)
        self._validator = study.validator(
            _FOLDS, most_tests=1200, centres=400, modes=32, test_ends=False
        )
        # Few exact states: the rough recovery that suits poor sensors would hide far better ones.
        self._smooth = [SMOOTH] if len(self._table) <= _ANCHORS and not study.noise.any() else []
        self._proposed: dict[int, tuple[list[list[int]], list[Secants]]] = {}
        self._verdicts: dict[frozenset[int], Verdict] = {}

    def sensors(self, probes: Sequence[int]) -> np.ndarray:
        """The coordinates that some probes read."""
        return self.pool.columns[self.pool.positions(probes)]

    def embedding(self, fewest: int, most: int) -> list[int]:
        """SimPQR's sensors, with more until they embed, then the best rival that does too."""
        study, pool = self.study, self.pool
        most = min(most, len(pool), max(2 * study.geometry.dim + 1 + _MOST_EXTRA, fewest))
        start = list(dict.fromkeys([*pool.required, *pool.probes(self._shared)]))
        probes = self._grow(start, int(np.clip(len(start), fewest, most)))
        # A few stray patches can ask for a sensor of their own.
        while len(probes) > fewest and self._judge(probes[:-1]).embedded:
            probes = probes[:-1]
        while len(probes) < most and not (verdict := self._judge(probes)).embedded:
            unseen = verdict.unseen[: max(len(study.geometry.placed), 128)]
            start = [*probes, *self._nearest_probes(study.pivots(unseen[:, None]))]
            probes = self._embedding_rival(self._grow(start, len(probes) + 1))
        probes = self.best(len(probes), probes)
        if not self._judge(probes).embedded:
            warnings.warn(
                f"No embedding was found with up to {len(probes)} sensors: the data may be noisy "
                "or too sparsely sampled. Give n_sensors, and judge the count by the held-out "
                "error.",
                stacklevel=4,
            )
        return probes

    def limited(self, counts: tuple[int, int], limit: float) -> list[int]:
        """The fewest probes within an amplification; an embedding, if the counts leave room."""
        starts = [self.pool.probes(self._shared), []]
        probes = within_limits(self._amplification, self.pool, starts, counts, limit)
        if counts[0] < counts[1] and not self._judge(probes).embedded:
            embedding = self.embedding(*counts)
            count = max(len(embedding), len(probes))
            probes = within_limits(
                self._amplification, self.pool, [embedding], (count, counts[1]), limit
            )
            if not self._judge(probes).embedded:
                start = [*embedding, *probes]
                while self._amplification.value(embedding) > limit and len(embedding) < counts[1]:
                    embedding = self._grow(start, len(embedding) + 1)
                probes = embedding if self._amplification.value(embedding) <= limit else probes
        return self.best(len(probes), probes, limit)

    def affordable(self, fewest: int, most: int) -> list[int]:
        """The best probes within the cost limit: a few dear ones may beat many cheap ones."""
        most = max(fewest, min(most, len(self.pool), _MOST_FOR_A_COST))
        counts = np.unique(np.geomspace(fewest, most, 4).round())
        sets = [self.best(int(count)) for count in counts]
        return min(sets, key=lambda probes: self._validate(probes, None)[0].error)

    def best(
        self, count: int, incumbent: list[int] | None = None, limit: float = np.inf
    ) -> list[int]:
        """The `count` probes that validate best, within an amplification of `limit`.

        An `incumbent` that embeds gives way only to a rival that does too.
        """
        proposals, secants = self._proposals(count)
        proposals = [incumbent, *proposals] if incumbent else proposals
        distinct = {frozenset(probes): probes for probes in proposals}.values()
        rivals = [probes for probes in distinct if self._amplification.value(probes) <= limit]
        if incumbent and self._judge(incumbent).embedded:
            rivals = [probes for probes in rivals if self._judge(probes).embedded]
        if count in (len(self.pool), len(self.pool.required)):
            return rivals[0]
        settings = self._promising(rivals[-1])
        errors = np.array([self._error(probes, settings) for probes in rivals])
        errors[0] *= _MARGIN
        # Validation can miss a small region of confused states, which the patches show.
        errors *= [1 if self._judge(probes).embedded else _UNEMBEDDED for probes in rivals]
        chosen = rivals[errors.argmin()]
        setting = self._validate(chosen, settings)[0].setting
        return self._polish(chosen, [setting], secants, limit)

    def _polish(
        self, chosen: list[int], settings: list[Setting], secants: list[Secants], limit: float
    ) -> list[int]:
        """Try single swaps, and keep those that validate better and give nothing up."""
        rng = np.random.default_rng(self.study.seed)
        error, tried = self._error(chosen, settings), {frozenset(chosen)}
        free = range(len(self.pool.required), len(chosen))
        trials = min(_POLISH_WORK // len(self._table), min(40, len(self.pool)) * len(free))
        for trial in range(trials):
            slot, objective = free[trial % len(free)], secants[trial // len(free) % len(secants)]
            others = chosen[:slot] + chosen[slot + 1 :]
            ranking = objective.ranking(others, search.factors(self.pool, others, len(chosen)))
            # Mostly the secants' favourites, now and then a long shot.
            pick = int(ranking[int((len(ranking) + 1) ** rng.uniform()) - 1])
            probes = [*others[:slot], pick, *others[slot:]]
            if frozenset(probes) in tried or self._amplification.value(probes) > limit:
                continue
            tried.add(frozenset(probes))
            value = self._error(probes, settings)
            if value >= 0.97 * error:
                continue
            if self._judge(probes).embedded or not self._judge(chosen).embedded:
                chosen, error = probes, value
        return chosen

    def _grow(self, start: Sequence[int], count: int) -> list[int]:
        return search.grow(self._amplification, self.pool, start, count)

    def _embedding_rival(self, probes: list[int]) -> list[int]:
        """`probes`, unless they do not embed and another set of their size does."""
        if self._judge(probes).embedded:
            return probes
        rivals = self._proposals(len(probes))[0]
        return next((rival for rival in rivals if self._judge(rival).embedded), probes)

    def _nearest_probes(self, coordinates: np.ndarray) -> list[int]:
        """The probes of some coordinates; for one outside the pool, the probe most like it."""
        data = self.study.data
        if not len(coordinates) or self.pool.probes(coordinates[:1]):
            return self.pool.probes(coordinates)
        likeness = np.abs(data.read(coordinates[:1], self.study.spread)[:, 0] @ self._table)
        feature = np.argmax(likeness / np.maximum(np.linalg.norm(self._table, axis=0), 1e-300))
        return [int(self.pool.owners[feature // data.parts])]

    def _proposals(self, count: int) -> tuple[list[list[int]], list[Secants]]:
        """Q-DEIM's probes, SimPQR's, and those that keep secants apart; also those objectives."""
        if count in self._proposed:
            return self._proposed[count]
        study, pool = self.study, self.pool
        features = min(count * study.data.parts, len(study.data.variance))
        linear = pool.probes(study.linear(features)[0] // study.data.parts)
        shared = pool.probes(self._shared)
        proposals = [self._grow(linear, count), self._grow(shared, count)]
        proposals.append(search.exchange(self._amplification, pool, shared, count))
        pairs, rng = self._first_pairs(), np.random.default_rng(study.seed)
        # Restarts pay most where states are few, and hardly at all among many sensors.
        for round_ in range(1 if count > 12 else 3 if len(self._table) > _ANCHORS else 5):
            mined = [study.atlas_positions[self._judge(p).pairs[:_MINED]] for p in proposals[-2:]]
            pairs = np.unique(np.sort(np.concatenate([pairs, *mined]), axis=1), axis=0)
            objectives = self._secants(pairs, count)
            for objective in objectives:
                random = rng.integers(len(pool), size=max(1, count - 1)).tolist()
                start = ([], proposals[-1], random)[min(round_, 2)]
                proposals.append(search.exchange(objective, pool, start, count))
        self._proposed[count] = proposals, objectives
        return proposals, objectives

    def _first_pairs(self) -> np.ndarray:
        """Near and far pairs among the evenly spread states."""
        total, rng = len(self._table), np.random.default_rng(self.study.seed)
        near = self.study.atlas_positions[self.study.geometry.atlas.near[:_ANCHORS]]
        own = self.study.atlas_positions[: len(near)].repeat(near.shape[1])
        far = rng.integers(total, size=(2 * _ANCHORS, 2))
        return np.concatenate([np.stack([own, near.ravel()], 1), far[far[:, 0] != far[:, 1]]])

    def _secants(self, pairs: np.ndarray, count: int) -> list[Secants]:
        study, data = self.study, self.study.data
        features = data.features(self.pool.columns)
        table = np.ascontiguousarray((self._table * study.clarity[features]).T, np.float32)
        squares = (table[:, pairs[:, 0]] - table[:, pairs[:, 1]]) ** 2
        squares = self.pool.total(squares.reshape(-1, data.parts, len(pairs)).sum(1), 0)
        apart = np.linalg.norm(np.subtract(*data.coordinates[study.spread[pairs.T]]), axis=1)
        apart /= np.sqrt((apart**2).mean())
        squares /= squares.mean(1).max()
        unit = (table.var(1).max() * 2) or 1.0
        noise = 4 * np.median((study.noise * study.clarity)[features] ** 2) / unit
        # The mean amplification of the secants, its tail, and confusion at a coarse resolution.
        return [
            Secants(squares, apart, noise + 1e-5 * apart**2 + 1e-12, 1),
            Secants(squares, apart**2, noise + 1e-5 * apart**2 + 1e-12, 2),
            Secants(squares, apart, 4 * noise + 1e-3 * count, 2),
        ]

    def _readings(self, probes: Sequence[int]) -> np.ndarray:
        return self._table[:, self.study.data.features(self.pool.positions(probes))]

    def _judge(self, probes: Sequence[int]) -> Verdict:
        key = frozenset(probes)
        if key not in self._verdicts:
            self._verdicts[key] = self.study.judge(self.sensors(probes), self._readings(probes))
        return self._verdicts[key]

    def _validate(self, probes: list[int], settings: Sequence[Setting] | None) -> list[Outcome]:
        sensors, readings = self.sensors(probes), self._readings(probes)
        gains = self.study.gains(sensors, readings)
        noise = self.study.noise[self.study.data.features(sensors)] * gains
        if settings is not None:
            return self._validator.run(readings * gains, noise, settings)
        quick = self._validator.first(-(-_SCREENED * _FOLDS // len(readings)))
        return quick.run(readings * gains, noise, all_settings(noise))

    def _promising(self, probes: list[int]) -> list[Setting]:
        """The best setting of each kind of recovery, the better first."""
        return [outcome.setting for outcome in best_of_each_kind(self._validate(probes, None))]

    def _error(self, probes: list[int], settings: Sequence[Setting]) -> float:
        tried = list(dict.fromkeys([*settings, *self._smooth]))
        return self._validate(probes, tried)[0].error * self.pool.price(probes)
