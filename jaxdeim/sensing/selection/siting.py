"""Rules on where probes may stand together: a least distance, and quotas for regions."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # Its modules then load on first use, and most fits need none of them.

from jaxdeim.core.checks import as_count, as_indices
from jaxdeim.core.types import Quotas

_TIME_LIMIT = 20  # seconds for the integer program


class Impossible(ValueError):
    """No set of this many probes obeys the rules."""


class Siting(NamedTuple):
    """The rules for N places: coordinates, or candidate probes."""

    positions: np.ndarray  # (N, axes)
    distance: float
    regions: np.ndarray  # (Q, N) bool
    limits: np.ndarray  # (Q, 2) the least and the most in each
    label: str = ""  # the distance as the user gave it, if that was with a unit

    @staticmethod
    def of(
        n: int, positions: np.ndarray | None, distance: float | None, quotas: Quotas | None
    ) -> "Siting":
        """Check the arguments of `fit`."""
        if distance is not None and (positions is None or not distance >= 0):
            raise ValueError("min_distance must not be negative, and needs `positions`.")
        regions, limits = np.zeros((len(quotas or ()), n), bool), []
        for row, quota in zip(regions, quotas or (), strict=True):
            if not isinstance(quota, Sequence) or len(quota) != 3:
                raise ValueError(
                    "Each quota is (region, at least, at most), with None for no limit."
                )
            region, least, most = quota
            if callable(region) and positions is None:
                raise ValueError("A quota's region is a function, so it needs `positions`.")
            region = np.asarray(region(np.asarray(positions)) if callable(region) else region)
            masks = region.dtype == bool and region.size == n
            row[region.ravel() if masks else as_indices(region, "A quota's region", n, True)] = True
            least = as_count(least or 0, "A quota's least", 0)
            limits.append((least, n if most is None else as_count(most, "A quota's most", least)))
        positions = np.zeros((n, 0)) if distance is None or positions is None else positions
        return Siting(positions, distance or 0.0, regions, np.array(limits, int).reshape(-1, 2))

    def at(self, indices: np.ndarray) -> "Siting":
        return self._replace(positions=self.positions[indices], regions=self.regions[:, indices])

    def open_to(self, chosen: Sequence[int], count: int) -> np.ndarray:
        """Which places can join `chosen`, on the way to `count` of them."""
        counts = self.regions[:, list(chosen)].sum(1)[:, None] + self.regions
        still_needed = np.maximum(self.limits[:, :1] - counts, 0).sum(0)
        free = (counts <= self.limits[:, 1:]).all(0) & (still_needed < max(count - len(chosen), 1))
        for position in self.positions[list(chosen)] if self.distance else ():
            distances = np.linalg.norm(self.positions - position[None], axis=1)
            free &= distances >= self.distance * (1 - 1e-9)
        return free

    def solve(
        self,
        count: int,
        required: Sequence[int],
        preferred: Sequence[int],
        costs: np.ndarray | None,
        max_cost: float,
    ) -> list[int]:
        """A set within the rules, with the most of `preferred`, or an error naming the rule.

        A greedy search can pack itself into a corner, where an integer program cannot.
        """
        N, row = len(self.positions), scipy.optimize.LinearConstraint
        rules = {
            f"quota {i} ({least} to {most} probes)": row(region[None] * 1.0, least, most)
            for i, (region, (least, most)) in enumerate(zip(self.regions, self.limits, strict=True))
        }
        if self.distance:
            tree = scipy.spatial.KDTree(self.positions)
            pairs = tree.query_pairs(self.distance * (1 - 1e-9), output_type="ndarray")
            near = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (N, N))
            # A probe that is taken bars those near it.
            exclusion = near + near.T + count * scipy.sparse.eye_array(N)
            distance = self.label or format(self.distance, "g")
            rules[f"min_distance = {distance}"] = row(exclusion, 0, count)
        if costs is not None and np.isfinite(max_cost):
            rules[f"max_cost = {max_cost:g}"] = row(costs[None], 0, max_cost * (1 + 1e-12))
        lower, gains = (np.isin(np.arange(N), x) * 1.0 for x in (required, preferred))

        def attempt(names: Iterable[str], gains: np.ndarray) -> np.ndarray | None:
            constraints = [row(np.ones((1, N)), count, count), *(rules[name] for name in names)]
            options = {"time_limit": _TIME_LIMIT, "mip_rel_gap": 1}
            return scipy.optimize.milp(
                -gains, integrality=1, bounds=(lower, 1), constraints=constraints, options=options
            ).x

        if (found := attempt(rules, gains)) is not None:
            return list(dict.fromkeys([*required, *np.flatnonzero(found > 0.5).tolist()]))
        conflicting = list(rules)
        for name in rules:
            rest = [other for other in conflicting if other != name]
            conflicting = rest if rest and attempt(rest, 0 * gains) is None else conflicting
        also = f", with the {len(required)} that are required" * bool(len(required))
        raise Impossible(
            f"No {count} probes were found that meet {' and '.join(conflicting)}{also}. "
            "Relax that, or change n_sensors."
        )
