"""What a search over sensors minimises. Every value is in units of an amplification or an error."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from jaxdeim.selection.rules import Pool

_TINY = 1e-30


class Objective(Protocol):
    """A loss on sets of probes."""

    def value(self, probes: Sequence[int]) -> float: ...

    def best(self, probes: Sequence[int], factors: np.ndarray) -> int:
        """The probe to add that gives the lowest value times its factor."""


class WorstAmplification:
    """The largest amplification over patches."""

    def __init__(self, sampled: np.ndarray, pool: Pool, padding: np.ndarray | None = None) -> None:
        """`sampled` is (K, r, columns, parts); `padding` (K, r) marks zero rows."""
        self._sampled, self._pool = sampled, pool
        K, r = sampled.shape[:2]
        size = (np.abs(sampled) ** 2).sum((1, 2, 3)).max() or 1.0
        padding = np.zeros((K, r), bool) if padding is None else padding
        self._start = 2 * size * padding[..., None] * np.eye(r)
        self._ridge = 1e-13 * size
        self._hard: dict[int, np.ndarray] = {}  # what each probe adds on patches that were worst

    def value(self, probes: Sequence[int]) -> float:
        return float(self._losses(self._gram(probes), len(probes)).max())

    def singular(self, probes: Sequence[int]) -> bool:
        """Whether some patch has a direction that the probes do not see."""
        return bool(np.linalg.eigvalsh(self._gram(probes)).min() <= self._ridge / 100)

    def best(self, probes: Sequence[int], factors: np.ndarray) -> int:
        # A few hard patches bound every probe's loss from below. Add patches until a bound is met.
        gram, bounds, seen = self._gram(probes), np.zeros(len(factors)), set()
        candidates, count = np.flatnonzero(np.isfinite(factors)), len(probes) + 1
        fresh = [int(self._losses(gram, count).argmax()), *list(self._hard)[-4:]]
        while True:
            for k in fresh:
                losses = self._losses(gram[k] + self._additions(k)[candidates], count)
                bounds[candidates] = np.maximum(bounds[candidates], losses)
            seen.update(fresh)
            probe = int(candidates[np.argmin(bounds[candidates] * factors[candidates])])
            losses = self._losses(self._gram([*probes, probe]), count)
            fresh = [int(losses.argmax())]
            if fresh[0] in seen:
                return probe
            incumbent = losses.max() * factors[probe] * (1 + 1e-6)
            hopeful = bounds[candidates] * factors[candidates] <= incumbent
            candidates = np.union1d(candidates[hopeful], [probe])

    def _gram(self, probes: Sequence[int]) -> np.ndarray:
        seen = self._sampled[:, :, self._pool.positions(probes)]
        seen = seen.reshape(*seen.shape[:2], -1)
        return self._start + seen @ seen.conj().swapaxes(1, 2)

    def _additions(self, k: int) -> np.ndarray:
        if k not in self._hard:
            patch = self._sampled[k]
            self._hard[k] = self._pool.total(np.einsum("acp,bcp->cab", patch, patch.conj()), 0)
        return self._hard[k]

    def _losses(self, gram: np.ndarray, count: int) -> np.ndarray:
        r = gram.shape[-1]
        if r == 2:  # a batch of LAPACK calls would cost ten times as much
            a, b = gram[:, 0, 0].real, gram[:, 1, 1].real
            spread = np.sqrt((a - b) ** 2 + 4 * np.abs(gram[:, 0, 1]) ** 2)
            values = np.stack([a + b - spread, a + b + spread], 1) / 2
        else:
            values = gram[:, 0].real if r == 1 else np.linalg.eigvalsh(gram)
        values = np.maximum(values, 0) + self._ridge
        # Too few probes leave every patch singular; volumes then still tell them apart.
        few = count * self._sampled.shape[3] * np.bincount(self._pool.owners).max() < r
        return (np.exp(np.log(values).mean(1)) if few else values[:, 0]) ** -0.5


class Secants:
    """The RMS of `weights / (floors + reading distance^2)^(power / 2)` over pairs of states."""

    def __init__(
        self, squares: np.ndarray, weights: np.ndarray, floors: np.ndarray, power: int
    ) -> None:
        """`squares` is (probes, pairs): how far apart each probe sees each pair."""
        self._squares, self._power = squares, power
        self._weights = (weights**2).astype(np.float32) / len(weights)
        self._floors = np.broadcast_to(floors, weights.shape).astype(np.float32)

    def value(self, probes: Sequence[int]) -> float:
        return float(self._values(self._seen(probes)[None])[0])

    def best(self, probes: Sequence[int], factors: np.ndarray) -> int:
        return int(self.ranking(probes, factors)[0])

    def ranking(self, probes: Sequence[int], factors: np.ndarray) -> np.ndarray:
        """The probes with a finite factor, the best addition first."""
        seen, steps = self._seen(probes), range(0, len(factors), 32)  # blocks that stay in cache
        values = np.concatenate([self._values(self._squares[i : i + 32] + seen) for i in steps])
        return np.argsort(values * factors, kind="stable")[: np.isfinite(factors).sum()]

    def _seen(self, probes: Sequence[int]) -> np.ndarray:
        return self._floors + self._squares[list(probes)].sum(0)

    def _values(self, seen: np.ndarray) -> np.ndarray:
        np.reciprocal(seen, out=seen)
        if self._power == 2:
            seen *= seen
        return np.sqrt(np.einsum("up,p->u", seen, self._weights).astype(float)) + _TINY
