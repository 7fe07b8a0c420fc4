"""Everything that is known about a data set before the number of sensors is."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.blocks import padded
from jaxdeim.core.checks import as_count
from jaxdeim.core.sharding import to_host
from jaxdeim.factor.deim import qdeim
from jaxdeim.factor.sources import Dense, Source, Spanned
from jaxdeim.fitting.data import Data, as_array, prepare
from jaxdeim.fitting.geometry import MOST_POINTS, Estimator, Geometry, measure
from jaxdeim.fitting.splits import Split, ends, split
from jaxdeim.linalg.products import matmul
from jaxdeim.linalg.sampling import thin
from jaxdeim.recovery.validation import Validator
from jaxdeim.selection.budget import shared_pivots
from jaxdeim.selection.embedding import Verdict
from jaxdeim.selection.rules import Rules, per_coordinate

_DENSE_UP_TO = 4096  # features, for which the patches are cheaper to store than to form again


@dataclass(frozen=True)
class Study:
    """The data, its geometry and the user's rules."""

    data: Data
    split: Split
    spread: np.ndarray  # training rows in farthest-point order; the atlas lies among them
    geometry: Geometry
    rules: Rules
    noise: np.ndarray  # (features,) in scaled units
    names: tuple[str, ...] | None
    seed: int

    @functools.cached_property
    def clarity(self) -> np.ndarray:
        """(features,) what scales each so that all have the same noise; a typical one gets 1."""
        noisy = self.noise[self.noise > 0]
        if not noisy.size:
            return np.ones_like(self.noise)
        typical = np.median(noisy)
        return typical / np.maximum(self.noise, 1e-3 * typical)

    @functools.cached_property
    def atlas_positions(self) -> np.ndarray:
        """Where each patch's snapshot lies in `spread`."""
        return np.flatnonzero(np.isin(self.spread, self.geometry.rows))

    def gains(self, sensors: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """What gives some sensors' scaled readings even noise and an RMS norm of 1."""
        clarity = self.clarity[self.data.features(sensors)]
        return clarity / (np.sqrt(((readings * clarity) ** 2).sum(1).mean()) or 1.0)

    def validator(
        self, folds: int, most_tests: int, centres: int, modes: int | None, test_ends: bool = True
    ) -> Validator:
        """Cross-validation on `spread`, with enough folds to test about `most_tests` states.

        Holding out the end of a curve tests extrapolation, whose errors drown all the others.
        """
        labels = self.split.folds(self.spread, folds, np.random.default_rng(self.seed))
        count = max(1, round((labels.max() + 1) * most_tests / len(labels)))
        if not test_ends and self.split.runs is None:
            labels[ends(self.data.coordinates[self.spread, :64])] = -1
        return Validator.of(
            self.data.coordinates[self.spread, :modes], labels, count, centres, self.seed
        )

    def pivots(self, patches: np.ndarray) -> np.ndarray:
        """SimPQR's allowed sensors for (K, r, p) patches, those that serve the most first."""
        data, rules = self.data, self.rules
        factors = (rules.allowed[rules.names].repeat(data.parts) * self.clarity)[None]
        # Zero patches and rows change nothing, and let one compiled program serve every call.
        count = max(len(patches), len(self.geometry.placed))
        stack = np.zeros((count, self.geometry.dim, patches.shape[2]))
        stack[: len(patches), : patches.shape[1]] = patches
        stack = padded(stack, 0, 128)
        source: Source
        if self._is_small:
            dense = stack @ (np.asarray(data.modes) * factors)
            source = Dense(jnp.asarray(padded(dense, 2, 64), data.modes.dtype))
        else:
            plain = (factors[0, data.variance > 0] == 1).all()
            modes = data.modes if plain else data.modes * factors.astype(data.modes.dtype)
            source = Spanned(jnp.asarray(stack, data.modes.dtype), modes)
        features = shared_pivots(source, 0.5 / len(stack))
        return np.array(list(dict.fromkeys(features // data.parts)), int)

    def judge(self, sensors: np.ndarray, readings: np.ndarray) -> Verdict:
        """Whether sensors immerse and embed the manifold, given their readings on `spread`."""
        atlas, features = self.geometry.atlas, self.data.features(sensors)
        clarity = self.clarity[features]
        sampled = atlas.bases @ self.data.modes_at(sensors) * clarity
        return atlas.judge(
            readings[self.atlas_positions] * clarity, sampled, self.noise[features] * clarity
        )

    def linear(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Q-DEIM's `count` features for the training snapshots, and its (modes, p) POD basis."""
        basis, modes = self._training_axes[:count], self.data.modes
        if self._is_small:
            modes = jnp.asarray(padded(basis @ np.asarray(modes), 1, 64), modes.dtype)
        else:
            modes = _lift(jnp.asarray(basis, modes.dtype), modes)
        return to_host(qdeim(modes, n_sensors=count)), basis

    @property
    def _is_small(self) -> bool:
        return len(self.noise) <= _DENSE_UP_TO and not self.data.columns.sharded

    @functools.cached_property
    def _training_axes(self) -> np.ndarray:
        train = self.data.coordinates[self.split.train]
        train -= train.mean(0)
        squares, axes = np.linalg.eigh(train.T @ train)
        return axes.T[::-1][: np.count_nonzero(squares > 1e-14 * squares[-1])]


def investigate(
    snapshots: Any,
    *,
    dim: int | None = None,
    noise: Any = None,
    weights: Any = None,
    holdout: Any = 0.2,
    trajectories: Any = None,
    estimator: Estimator = "local_fit",
    n_patches: int | None = None,
    patch_tolerance: float | None = None,
    names: Sequence[str] | None = None,
    memory: int | str | None = None,
    seed: int = 0,
    **rules: Any,
) -> Study:
    """The study of some snapshots. The arguments are those of `fit`."""
    seed = as_count(seed, "seed", 0)
    if names is None:
        labels = getattr(snapshots, "columns", getattr(snapshots, "names", None))
        named = labels is not None and all(isinstance(label, str) for label in labels)
        names = labels if named else None
    data = prepare(as_array(getattr(snapshots, "gridded", snapshots)), weights, memory)
    if names is not None and len(names) != len(data.masked):
        raise ValueError(
            f"names has {len(names)} entries, but there are {len(data.masked)} coordinates."
        )
    noise = per_coordinate(0 if noise is None else noise, "noise", data.shape).repeat(data.parts)
    allowed = Rules(data.varies.reshape(data.shape), masked=data.masked, **rules)
    rows = split(data.coordinates, holdout, trajectories, np.random.default_rng(seed))
    most = MOST_POINTS if n_patches is None else max(MOST_POINTS, as_count(n_patches, "n_patches"))
    spread = rows.train[thin(data.coordinates[rows.train, :64], most)]
    geometry = measure(data, spread, dim, estimator, n_patches, patch_tolerance)
    names = None if names is None else tuple(map(str, names))
    return Study(data, rows, spread, geometry, allowed, noise / data.scale, names, seed)


@jax.jit
def _lift(coefficients: Any, modes: Any) -> jax.Array:
    return matmul(coefficients, modes)
