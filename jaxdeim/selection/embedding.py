"""Whether readings immerse and embed the manifold, as far as its samples can show."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxdeim.linalg.neighbors import nearest_others

_REACH = 0.6  # of the distance to the 2r-th neighbour: neighbouring patches just overlap
_FAR = 3.0  # patch reaches; nearer states are not told apart from the same place
_SINGULAR = 1e-7  # of the largest singular value of any sampled patch


class Verdict(NamedTuple):
    """What `Atlas.judge` finds."""

    immersed: bool
    embedded: bool
    unseen: np.ndarray  # (V, p) unit directions that more sensors should see
    pairs: np.ndarray  # (P, 2) patches with like readings, the least separated first


class Atlas:
    """Evenly spread (K, p) states with their (K, r, p) tangents."""

    def __init__(self, points: np.ndarray, bases: np.ndarray) -> None:
        self.points, self.bases = points, bases
        neighbors, distances = nearest_others(points)
        self.near = neighbors[:, : 2 * bases.shape[1]]
        self._reach = _REACH * distances[:, self.near.shape[1] - 1]
        self._steps = (points[self.near] - points[:, None]) @ bases.swapaxes(1, 2)
        self._turns = np.linalg.det(bases[:, None] @ bases[self.near].swapaxes(2, 3))

    def judge(self, readings: np.ndarray, sampled: np.ndarray, noise: np.ndarray) -> Verdict:
        """Check (K, d) readings, with (K, r, d) tangents at the sensors and (d,) noise."""
        _, r, d = sampled.shape
        left, values, _ = np.linalg.svd(sampled, full_matrices=d < r)
        blind = values[:, -1] <= _SINGULAR * values.max() if d >= r else np.ones(len(values), bool)
        if d == r:
            blind |= self._folds(np.linalg.det(sampled))
        pairs, confused = self._confusions(readings, sampled, noise)
        apart = np.subtract(*self.points[pairs[confused][:1024].T])
        apart /= np.linalg.norm(apart, axis=1, keepdims=True)
        weakest = np.einsum("kr,krp->kp", left[blind, :, -1], self.bases[blind])
        unseen = np.concatenate([apart, weakest])[:1024]
        return Verdict(not blind.any(), not len(unseen), unseen, pairs)

    def _folds(self, determinants: np.ndarray) -> np.ndarray:
        """The patches along a change of orientation between two sizeable regions."""
        K = len(determinants)
        i, j = np.arange(K).repeat(self.near.shape[1]), self.near.ravel()
        trusted = np.abs(self._turns.ravel()) > 0.7
        agree = self._turns.ravel() * determinants[i] * determinants[j] > 0
        edges = trusted & agree
        graph = coo_array((edges[edges], (i[edges], j[edges])), (K, K))
        _, region = connected_components(graph, directed=False)
        # A few flipped patches are what errors in the tangents alone would give.
        sizeable = np.bincount(region)[region] >= max(3, K // 50)
        crossing = trusted & ~agree & sizeable[i] & sizeable[j] & (region[i] != region[j])
        return np.bincount(i[crossing], minlength=K) > 0

    def _confusions(
        self, readings: np.ndarray, sampled: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pairs with like readings, and which are far apart though their images overlap."""
        alike, seen = nearest_others(readings)
        i, j = np.arange(len(alike)).repeat(alike.shape[1]), alike.ravel()
        norms = (self.points**2).sum(1)
        products = np.stack([np.vecdot(self.points, self.points[c]) for c in alike.T], 1)
        distance = np.sqrt(np.maximum(norms[i] + norms[j] - 2 * products.ravel(), 1e-30))
        radius = np.sqrt(norms.max())
        # However sparse the samples, states half the diameter apart are not the same place.
        far = distance > np.clip(_FAR * (self._reach[i] + self._reach[j]), 0.04 * radius, radius)
        # Each image is an ellipsoid: the patch, thickened by its curvature and by the noise.
        bend = _REACH**2 * (readings[self.near] - readings[:, None] - self._steps @ sampled)
        axes = np.hstack([self._reach[:, None, None] * sampled, bend / np.sqrt(bend.shape[1])])
        blur = noise**2 + 1e-14 * readings.var(0).max() + 1e-200
        shapes = axes.swapaxes(1, 2) @ axes + np.diag(blur)
        step = readings[i] - readings[j]
        sizes = np.trace(shapes, axis1=1, axis2=2)
        confused = far & ((step**2).sum(1) <= 2 * (sizes[i] + sizes[j]))
        a, b, step = i[confused], j[confused], step[confused, :, None]
        confused[confused] = (step * np.linalg.solve(shapes[a] + shapes[b], step)).sum((1, 2)) <= 2
        order = np.lexsort((seen.ravel() / distance, ~far))
        return np.stack([i, j], 1)[order], confused[order]
