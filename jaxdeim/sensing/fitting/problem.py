"""The arguments of `fit`, checked and put in the units in which its steps work."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdeim.core import checks
from jaxdeim.core.status import warn
from jaxdeim.core.types import Array, Indices, Labels, PerCoordinate, Places
from jaxdeim.data.domain import Domain, locate
from jaxdeim.data.geography import in_straight_lines
from jaxdeim.data.on_grid import area_weights, on_grid
from jaxdeim.data.snapshots import Data, Snapshots, as_snapshots
from jaxdeim.factor.compression import sketch
from jaxdeim.sensing.fitting.features import Features, as_array
from jaxdeim.sensing.fitting.gaps import Filling, fill
from jaxdeim.sensing.fitting.linearise import Estimator, PatchOptions
from jaxdeim.sensing.fitting.screening import looks_transposed
from jaxdeim.sensing.model.matching import in_order_of
from jaxdeim.sensing.selection.rules import Rules, check_unmasked

_SKETCH_WIDTH = 16  # random projections of each snapshot
_SEARCH_OPTIONS = (
    *("required", "forbidden", "costs", "max_cost", "groups"),
    *("min_distance", "quotas", "max_amplification"),
)


class Labelling(NamedTuple):
    """What is known about the snapshots that only the report and the outputs use."""

    names: tuple[str, ...] | None
    domain: Domain
    filling: Filling
    clocklike: tuple[int, ...]  # coordinates that rise like a time or an index


class Problem(NamedTuple):
    """The snapshots and the user's wishes. It does not depend on the number of sensors."""

    features: Features
    sketches: np.ndarray  # (m, 16) random projections, which nearly keep the snapshots' distances
    noise: np.ndarray  # (features,) the standard deviation of a reading, in the features' units
    rules: Rules  # for the search
    sensors: np.ndarray | None  # if they are given, and there is no search
    holdout: float | Indices
    trajectories: Labels | None
    patches: PatchOptions
    seed: int
    labelling: Labelling


def check_problem(
    snapshots: Data,
    *,
    dim: int | None = None,
    noise: PerCoordinate | None = None,
    weights: PerCoordinate | str | None = None,
    holdout: float | Indices = 0.2,
    trajectories: Labels | None = None,
    estimator: Estimator = "local_fit",
    n_patches: int | None = None,
    patch_tolerance: float | None = None,
    names: Sequence[str] | None = None,
    memory: int | str | None = None,
    seed: int = 0,
    sensors: Places | None = None,
    positions: Array | None = None,
    **constraints: Any,
) -> Problem:
    """Read the snapshots once, and refuse what cannot be used. The arguments are those of `fit`."""
    seed = checks.as_count(seed, "seed", 0)
    n_patches = None if n_patches is None else checks.as_count(n_patches, "n_patches")

    # The snapshots and their weights become features.
    snapshots = as_snapshots(snapshots)
    trajectories = snapshots.trajectories if trajectories is None else trajectories
    array = as_array(snapshots.gridded)
    grid = tuple(array.shape[1:])
    n = math.prod(grid)
    domain = snapshots.domain.placed(positions, n)
    names = _names(snapshots, names, n)
    weights = _weights(_by_name(weights, "weights", names), domain, grid)
    array, filling = fill(array, weights)
    features = Features(array, weights, memory)
    masked, varies = features.screening.masked, features.screening.varies
    is_unlabelled = names is None and domain.positions is None and trajectories is None
    if is_unlabelled and len(features.grid) == 1:
        _warn_if_transposed(features)

    # Names, positions and masks become flat indices.
    sensors = locate(sensors, "sensors", names, domain.positions, domain.axes)
    if sensors is not None:
        sensors = checks.as_indices(sensors, "sensors", len(masked))
        check_unmasked(sensors, "sensors", masked)
    for option in {"required", "forbidden"} & set(constraints):
        places = constraints[option]
        if getattr(places, "dtype", None) == np.bool_:
            mask = on_grid(_by_name(places, option, names), option, domain, grid)
            places = np.flatnonzero(mask)
        constraints[option] = locate(places, option, names, domain.positions, domain.axes)
    if isinstance(distance := constraints.get("min_distance"), str):
        chord, sites = in_straight_lines(distance, domain.positions, domain.axes)
        constraints |= {"min_distance": chord, "on_globe": (sites, distance)}

    if "costs" in constraints:
        constraints["costs"] = _by_name(constraints["costs"], "costs", names)
    noise = _noise(_by_name(noise, "noise", names, sensors), sensors, features)
    rules = Rules(
        varies.reshape(features.grid), masked=masked, positions=domain.positions, **constraints
    )
    return Problem(
        features=features,
        sketches=np.asarray(sketch(features.blocks, _SKETCH_WIDTH)),
        noise=noise,
        rules=rules,
        sensors=sensors,
        holdout=holdout,
        trajectories=trajectories,
        patches=PatchOptions(
            dim, estimator, n_patches, patch_tolerance, int(varies.sum()) * features.parts
        ),
        seed=seed,
        labelling=Labelling(names, domain, filling, snapshots.clocklike),
    )


def check_budget(
    n_sensors: int | None, sensors: Places | None, rules: Mapping[str, object]
) -> None:
    """Refuse an invalid number of sensors, and rules for a search if the sensors are given."""
    if sensors is not None:
        clashes = [name for name in _SEARCH_OPTIONS if rules.get(name) is not None]
        if clashes or n_sensors not in (None, len(np.array(sensors, ndmin=1))):
            raise ValueError(
                f"sensors fixes the selection, so leave out {(clashes or ['n_sensors'])[0]}."
            )
    if n_sensors is not None:
        checks.as_count(n_sensors, "n_sensors")


def _by_name(
    values: Any, option: str, names: Sequence[str] | None, sensors: np.ndarray | None = None
) -> Any:
    """A pandas Series in the order of the named coordinates or, if as long, of the `sensors`."""
    if names is None or not hasattr(values, "iloc"):
        return values
    is_by_sensor = sensors is not None and len(values) == len(sensors) != len(names)
    coordinates = np.asarray(sensors) if is_by_sensor else np.arange(len(names))
    return in_order_of(values, coordinates, names, argument=option)


def _weights(
    weights: PerCoordinate | str | None, domain: Domain, grid: tuple[int, ...]
) -> np.ndarray:
    """(n,) from a rule such as "area", an xarray object, or anything that broadcasts."""
    if isinstance(weights, str):
        weights = area_weights(weights, domain, math.prod(grid))
    elif hasattr(weights, "dims"):
        weights = on_grid(weights, "weights", domain, grid)
    return checks.per_coordinate(1 if weights is None else weights, "weights", grid)


def _names(snapshots: Snapshots, names: Sequence[str] | None, n: int) -> tuple[str, ...] | None:
    names = snapshots.names if names is None else names
    if names is not None and len(names) != n:
        raise ValueError(f"names has {len(names)} entries, but there are {n} coordinates.")
    return None if names is None else tuple(map(str, names))


def _noise(
    noise: PerCoordinate | None, sensors: np.ndarray | None, features: Features
) -> np.ndarray:
    """(features,) in their units. Noise that is given by sensor is taken as typical elsewhere."""
    n = len(features.screening.masked)
    # If every coordinate is a sensor, n values could be in either order. They go by coordinate.
    if sensors is not None and np.asarray(noise).shape == sensors.shape != (n,):
        own = checks.per_coordinate(np.asarray(noise), "noise", sensors.shape)
        noise = np.full(n, np.median(own))
        noise[sensors] = own
    noise = checks.per_coordinate(0 if noise is None else noise, "noise", features.grid)
    return noise.repeat(features.parts) / features.scale


def _warn_if_transposed(features: Features) -> None:
    if looks_transposed(features.screening):
        m, n = features.columns.shape
        warn(
            f"The array was taken as {m} snapshots of {n} coordinates, but its mean varies down "
            "the rows as it usually does across the coordinates. If each column is a snapshot, "
            "transpose it (--transpose on the command line)."
        )
