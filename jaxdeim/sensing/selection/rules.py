"""What may be selected: probes, their costs, and those that are required or forbidden."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxdeim.core.blocks import bucket
from jaxdeim.core.checks import as_count, as_indices, per_coordinate
from jaxdeim.core.types import Array, Groups, Indices, PerCoordinate, Quotas
from jaxdeim.sensing.selection.siting import Siting


def check_unmasked(coordinates: np.ndarray, name: str, masked: np.ndarray) -> None:
    """Refuse coordinates that hold no data."""
    if masked[coordinates].any():
        raise ValueError(
            f"{name} lists coordinate {coordinates[masked[coordinates]][0]}, which is masked. "
            "Drop it."
        )


@dataclass(frozen=True)
class Pool:
    """Candidate probes, numbered from 0, with the rules that bind a set of them."""

    columns: np.ndarray  # the coordinates that they read, probe after probe
    probe_of_column: np.ndarray
    required: list[int]
    costs: np.ndarray | None
    max_cost: float
    siting: Siting

    def __len__(self) -> int:
        return int(self.probe_of_column[-1]) + 1

    def positions(self, probes: Sequence[int]) -> np.ndarray:
        """Where in `columns` some probes read."""
        reads = [np.flatnonzero(self.probe_of_column == probe) for probe in probes]
        return np.concatenate(reads) if reads else np.zeros(0, int)

    def probes(self, coordinates: Array) -> list[int]:
        """The probes that read some coordinates, in order; those outside the pool are left out."""
        lookup = dict(zip(self.columns.tolist(), self.probe_of_column.tolist(), strict=True))
        found = (lookup[j] for j in np.asarray(coordinates).tolist() if j in lookup)
        return list(dict.fromkeys(found))

    def by_probe(self, values: np.ndarray) -> np.ndarray:
        """(P, g, ...) from the rows of each column, padded with zeros.

        Probe `len(self)` is an empty one, which reads only zeros. A complex column that was split
        into its parts has two rows.
        """
        probes = self.probe_of_column.repeat(len(values) // len(self.columns))
        slots = np.arange(len(probes)) - np.searchsorted(probes, probes)
        shape = len(self) + 64 - len(self) % 64, slots.max() + 1, *values.shape[1:]
        result = np.zeros(shape, values.dtype)
        result[probes, slots] = values
        return result

    def padded(self, probes: Sequence[int]) -> np.ndarray:
        """The probes, and enough of the empty one to give a common length."""
        widths = 0, bucket(len(probes), 16) - len(probes)
        return np.pad(np.array(probes, np.int32), widths, constant_values=len(self))

    def cost(self, probes: Sequence[int]) -> float:
        return len(probes) if self.costs is None else float(self.costs[list(probes)].sum())

    def open_to(self, chosen: Sequence[int], count: int) -> np.ndarray:
        """Which probes can join `chosen` and still leave a set of `count` within the rules."""
        free = self.siting.open_to(chosen, count)
        free[list(chosen)] = False
        if self.costs is None or not free.any():
            return free
        cheapest = np.sort(self.costs[free])[: max(count - len(chosen), 1)]
        least = self.cost(chosen) + cheapest[:-1].sum() + np.maximum(self.costs, cheapest[-1])
        return free & (least <= self.max_cost * (1 + 1e-12))

    def completed(self, chosen: Sequence[int], count: int) -> list[int]:
        """`count` probes within the rules, with as many of `chosen` as those allow."""
        return self.siting.solve(count, self.required, chosen, self.costs, self.max_cost)

    def cost_factor(self, probes: Sequence[int]) -> float:
        """What multiplies an error: with costs but no limit on them, a set's total cost."""
        if self.costs is None or np.isfinite(self.max_cost):
            return 1.0
        return self.cost(probes) + 1e-9 * (self.costs.max() or 1.0)

    def cost_factors(self, chosen: Sequence[int]) -> np.ndarray:
        """The cost factor of `chosen` with each probe added."""
        added = 0 if self.costs is None or np.isfinite(self.max_cost) else self.costs
        return np.full(len(self), self.cost_factor(chosen)) + added


class Rules:
    """A user's constraints, checked. A probe is named by the first coordinate that it reads."""

    def __init__(
        self,
        varies: np.ndarray,
        required: Indices | None = None,
        forbidden: Indices | None = None,
        costs: PerCoordinate | None = None,
        max_cost: float | None = None,
        groups: Groups | None = None,
        masked: np.ndarray | None = None,
        positions: np.ndarray | None = None,
        min_distance: float | None = None,
        quotas: Quotas | None = None,
        spare: int = 0,
        on_globe: tuple[np.ndarray, str] | None = None,
    ) -> None:
        """`varies` has the shape of one state, and marks the coordinates that vary.

        `on_globe` has the points in space between which `min_distance` is then a chord, and that
        distance as the user gave it.
        """
        shape, n = varies.shape, varies.size
        self.probe_of_coordinate = _probe_of_coordinate(groups, n)
        self.siting = Siting.of(n, positions, min_distance, quotas)
        if on_globe is not None:
            self.siting = self.siting._replace(positions=on_globe[0], label=on_globe[1])
        self.spare = as_count(spare, "spare", 0, 1)
        needed = as_indices([] if required is None else required, "required", n, empty=True)
        barred = as_indices([] if forbidden is None else forbidden, "forbidden", n, empty=True)
        self._readable = np.ones(n, bool) if masked is None else ~masked
        check_unmasked(needed, "required", ~self._readable)
        clash = needed[np.isin(self.probe_of_coordinate[needed], self.probe_of_coordinate[barred])]
        if clash.size:
            raise ValueError(
                f"Coordinate {clash[0]} is required, but it or one in its group is forbidden. "
                "Drop one of the two."
            )
        self.required = np.array(list(dict.fromkeys(self.probe_of_coordinate[needed])), int)
        self.allowed = np.zeros(n, bool)
        self.allowed[self.probe_of_coordinate[varies.ravel()]] = True
        self.allowed[self.probe_of_coordinate[barred]] = False
        self.allowed[self.required] = True
        if not self.allowed.any():
            raise ValueError("Every coordinate that varies is forbidden. Allow some.")
        if max_cost is not None and (costs is None or not max_cost >= 0):
            raise ValueError(
                "max_cost must not be negative, and needs `costs` for the coordinates."
            )
        self.max_cost = np.inf if max_cost is None else float(max_cost)
        self.costs: np.ndarray | None = None
        if costs is not None:
            self.costs = np.bincount(
                self.probe_of_coordinate, per_coordinate(costs, "costs", shape), n
            )

    def count_range(self, dim: int, parts: int = 1) -> tuple[int, int]:
        """The fewest and the most probes; each coordinate gives `parts` real numbers."""
        readable = self.probe_of_coordinate[self._readable]
        # The fewest probes that read `dim` numbers are the required ones and then the largest.
        sizes = parts * np.bincount(readable, minlength=len(self.allowed))
        optional = self.allowed.copy()
        optional[self.required] = False
        readings = sizes[self.required].sum() + np.cumsum(np.r_[0, np.sort(sizes[optional])[::-1]])
        if readings[-1] < dim:
            raise ValueError(
                f"Only {readings[-1]} coordinates vary and are not forbidden, fewer than the "
                f"dimension, {dim}."
            )
        fewest = len(self.required) + int(np.searchsorted(readings, dim))
        fewest = max(fewest, int(np.searchsorted(readings, dim)) + self.spare)
        if self.costs is None:
            return fewest, int(self.allowed.sum())
        # The most that max_cost buys are the required ones and then the cheapest.
        spent = self.costs[self.required].sum() + np.cumsum(np.r_[0, np.sort(self.costs[optional])])
        most = len(self.required) + int(np.count_nonzero(spent <= self.max_cost * (1 + 1e-12))) - 1
        if most < fewest:
            raise ValueError(
                f"max_cost is {self.max_cost:g}, but the required sensors and enough others for "
                f"dimension {dim} cost at least {spent[fewest - len(self.required)]:g}. Raise it."
            )
        return fewest, most

    def check_count(self, n_sensors: int, dim: int, parts: int = 1) -> int:
        """`n_sensors`, or an error that names the constraint it breaks."""
        count, (fewest, most) = as_count(n_sensors, "n_sensors"), self.count_range(dim, parts)
        if count < len(self.required):
            raise ValueError(
                f"n_sensors is {count}, but {len(self.required)} are required. Raise it."
            )
        if count < fewest:
            spare = " with a spare" * self.spare
            raise ValueError(
                f"n_sensors is {count}, but dimension {dim}{spare} needs at least {fewest}. Raise "
                "it."
            )
        if count > self.allowed.sum():
            raise ValueError(
                f"n_sensors is {count}, but only {self.allowed.sum()} vary and are not forbidden "
                "or masked. Lower it."
            )
        if count > most:
            raise ValueError(
                f"n_sensors is {count}, but max_cost = {self.max_cost:g} buys at most {most}."
            )
        return count

    def pool(self, preferred: Indices, energy: np.ndarray, size: int) -> Pool:
        """Every allowed probe or, of over twice `size`, the `preferred` and `size` others."""
        probes = np.flatnonzero(self.allowed)
        if len(probes) > 2 * size:
            # Even steps in the running sum of amplitudes are dense where the state varies most.
            amplitude = np.sqrt(np.bincount(self.probe_of_coordinate, energy)[probes])
            running = np.cumsum(amplitude / amplitude.sum() + 1 / len(probes))
            picks = [probes[np.searchsorted(running, (np.arange(size) + 0.5) * 2 / size)]]
            # The cheapest probes, and some from each quota's region, keep the rules feasible.
            if self.costs is not None:
                picks.append(probes[np.argsort(self.costs[probes], kind="stable")[: size // 2]])
            for region in self.siting.regions[:, probes]:
                picks.append(probes[region][:: max(8 * region.sum() // size, 1)])
            wanted = self.probe_of_coordinate[np.asarray(preferred, int)]
            probes = np.unique(
                np.concatenate([*picks, self.required, wanted[self.allowed[wanted]]])
            )
        columns = np.flatnonzero(np.isin(self.probe_of_coordinate, probes) & self._readable)
        columns = columns[np.argsort(self.probe_of_coordinate[columns], kind="stable")]
        return Pool(
            columns,
            np.searchsorted(probes, self.probe_of_coordinate[columns]),
            np.searchsorted(probes, self.required).tolist(),
            None if self.costs is None else self.costs[probes],
            self.max_cost,
            self.siting.at(probes),
        )


def _probe_of_coordinate(groups: Groups | None, n: int) -> np.ndarray:
    names = np.arange(n)
    if groups is None or len(groups) == 0:
        return names
    if any(np.ndim(group) != 1 or len(group) == 0 for group in groups):
        raise ValueError(
            "groups must list the coordinates of each probe, like [[0, 400], [1, 401]]."
        )
    members = as_indices(np.concatenate(list(groups)), "groups", n)
    sizes = np.array([len(group) for group in groups])
    names[members] = np.repeat(np.minimum.reduceat(members, np.cumsum(sizes) - sizes), sizes)
    return names
