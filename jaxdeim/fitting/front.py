"""`fit`: split, compress, linearise, select and regress, in that order."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdeim.core import checks
from jaxdeim.core.blocks import bucket, resized
from jaxdeim.core.compiling import quick_jit
from jaxdeim.core.placement import any_placement, on_device_of
from jaxdeim.core.progress import progress
from jaxdeim.core.status import warn
from jaxdeim.factor.compression import sketch
from jaxdeim.fitting.assembly import assemble
from jaxdeim.fitting.atlas import Atlas, Estimator, linearise
from jaxdeim.fitting.choice import candidates, tangent_sensors
from jaxdeim.fitting.data import Basis, Features, as_array, compress
from jaxdeim.fitting.screening import looks_transposed
from jaxdeim.fitting.splits import Split, split
from jaxdeim.fitting.training import train
from jaxdeim.linalg.products import matmul
from jaxdeim.linalg.sampling import thin
from jaxdeim.model.model import Model
from jaxdeim.model.report import ErrorCurve
from jaxdeim.recovery.learning import probe_columns, summarize
from jaxdeim.selection.rules import Rules, check_unmasked

_ATLAS = 1024  # evenly spread snapshots, unless n_patches asks for more
_SKETCH = 16  # numbers that stand for a snapshot before there is a POD


@any_placement("snapshots")
def fit(
    snapshots: Any,
    *,
    dim: int | None = None,
    n_sensors: int | None = None,
    noise: Any = None,
    sensors: Any = None,
    max_amplification: float | None = None,
    required: Any = None,
    forbidden: Any = None,
    costs: Any = None,
    max_cost: float | None = None,
    groups: Any = None,
    weights: Any = None,
    holdout: Any = 0.2,
    trajectories: Any = None,
    estimator: Estimator = "local_fit",
    n_patches: int | None = None,
    patch_tolerance: float | None = None,
    names: Sequence[str] | None = None,
    memory: int | str | None = None,
    seed: int = 0,
) -> Model:
    """Choose sensors for snapshots near a manifold, and learn to rebuild the state from them.

    Args:
        snapshots: (m, n) or (m, *grid), real or complex: an array, a pandas or xarray object, or
            the result of `read_snapshots`. A memory map or HDF5 dataset is streamed, and an array
            sharded over n stays on its devices. Cells that are always NaN or masked are left out.
        dim: the dimension of the manifold. By default it is estimated.
        n_sensors: exactly this many. With no budget, as few as were found to embed the manifold.
        noise: the standard deviation of a reading, one for all or one for each coordinate. With
            `sensors`, it may have one value for each of them instead.
        sensors: use these, and fit only the recovery.
        max_amplification, required, forbidden, costs, max_cost, groups: as for `select`.
        weights: multiply the coordinates in every distance and error, to balance fields. A
            coordinate of weight zero does not steer the choice, but may be a sensor and is rebuilt.
        holdout: the share of snapshots, or a list of them, on which the report's errors are
            measured. They steer neither the choice nor the learning. Afterwards they help to
            calibrate `std`, and join the final recovery.
        trajectories: (m,) labels. Whole trajectories are then held out and validated on.
        estimator: of tangents: "local_fit", "eigenmaps", or a function like them.
        n_patches, patch_tolerance: as for `tangents.place`. By default, up to 1,024 patches.
        names: of the coordinates. By default, the columns of a table.
        memory: a budget in bytes, or like "2GB". A job that exceeds it is refused at the start.
        seed: for the splits and the search.
    """
    rules = {
        "required": required,
        "forbidden": forbidden,
        "costs": costs,
        "max_cost": max_cost,
        "groups": groups,
    }
    if sensors is not None:
        others = rules | {"max_amplification": max_amplification}
        clashes = [name for name, value in others.items() if value is not None]
        if clashes or n_sensors not in (None, np.size(sensors)):
            raise ValueError(
                f"sensors fixes the selection, so leave out {(clashes or ['n_sensors'])[0]}."
            )
    if n_sensors is not None:
        checks.as_count(n_sensors, "n_sensors")
    with on_device_of(snapshots):
        manifold = prepare(
            snapshots,
            dim=dim,
            noise=noise,
            weights=weights,
            holdout=holdout,
            trajectories=trajectories,
            estimator=estimator,
            n_patches=n_patches,
            patch_tolerance=patch_tolerance,
            names=names,
            memory=memory,
            seed=seed,
            sensors=sensors,
            **rules,
        )
        return finish(manifold, n_sensors, sensors, max_amplification)


@any_placement("snapshots")
def error_curve(
    snapshots: Any, *, counts: Sequence[int] | None = None, **options: Any
) -> ErrorCurve:
    """The held-out error of `fit` and of linear Q-DEIM, for several numbers of sensors.

    By default there are up to five counts, from the fewest possible. `options` are those of `fit`
    other than `n_sensors`, `sensors` and `max_amplification`.
    """
    with on_device_of(snapshots):
        return curve_of(prepare(snapshots, **options), counts)


class Manifold(NamedTuple):
    """What the first three steps give. It does not depend on the number of sensors."""

    features: Features
    places: jax.Array  # a sketch of the snapshots, with rows of padding
    split: Split
    basis: Basis
    targets: tuple[jax.Array, jax.Array]  # of a regression's examples, padded likewise
    atlas: Atlas
    pivots: np.ndarray  # SimPQR's sensors
    rules: Rules
    noise: np.ndarray  # (features,) in their units
    least_dim: int  # the dimension if it was given; an estimate is no reason to refuse a count
    names: tuple[str, ...] | None
    seed: int


def prepare(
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
    sensors: Any = None,
    **constraints: Any,
) -> Manifold:
    """Split, compress and linearise. The arguments are those of `fit`."""
    seed = checks.as_count(seed, "seed", 0)
    most = _ATLAS if n_patches is None else max(_ATLAS, checks.as_count(n_patches, "n_patches"))
    features = Features(as_array(getattr(snapshots, "gridded", snapshots)), weights, memory)
    found, m = features.found, features.shape[0]
    names = _names(snapshots, names, len(found.masked))
    if names is None and trajectories is None and len(features.grid) == 1:
        _warn_if_transposed(features)
    noise = _noise(noise, sensors, features)
    rules = Rules(found.varies.reshape(features.grid), masked=found.masked, **constraints)

    length = bucket(m, 256)
    most = min(most, length)
    places = _padded(sketch(features.blocks, _SKETCH), length)
    rows = split(places, m, most, holdout, trajectories, np.random.default_rng(seed))
    basis = compress(features, rows.train)
    probes = basis.modes_at(probe_columns(features.of(np.flatnonzero(found.varies))))
    targets = _targets(basis.coordinates, basis.importance, probes, length)
    spread = thin(places, np.isin(np.arange(length), rows.train), most, most, 0.0).picks
    varying = int(found.varies.sum()) * features.parts
    atlas = linearise(
        basis.coordinates, spread, most, varying, dim, estimator, n_patches, patch_tolerance
    )
    pivots = np.zeros(0, int)
    if sensors is None:
        pivots = tangent_sensors(atlas, basis.modes, rules, noise, features.parts)
    return Manifold(
        features, places, rows, basis, targets, atlas, pivots, rules, noise, dim or 1, names, seed
    )


def finish(
    manifold: Manifold, count: int | None = None, sensors: Any = None, limit: float | None = None
) -> Model:
    """Select and regress: for a `count`, within an amplification `limit`, or on given `sensors`."""
    features, places, rows, basis, targets, atlas, pivots, rules, noise, dim, names, seed = manifold
    if sensors is None:
        count = None if count is None else rules.check_count(count, dim, features.parts)
        sets = candidates(features, basis, atlas, pivots, targets[0], rules, noise, count, limit)
    else:
        sets = [(checks.as_indices(sensors, "sensors", len(features.found.masked)), 1.0)]
        check_unmasked(sets[0][0], "sensors", features.found.masked)

    union = np.unique(np.concatenate([chosen for chosen, _ in sets]))
    union = np.resize(union, bucket(len(union), 64))  # repeats let compiled programs be reused
    order = {coordinate: i for i, coordinate in enumerate(union.tolist())}
    columns = [(features.of([order[j] for j in chosen.tolist()]), price) for chosen, price in sets]
    readings, rng = features.read(union), np.random.default_rng(seed)
    best, learner = train(readings, noise[features.of(union)], columns, targets, places, rows, rng)
    return assemble(features, rows, basis, atlas, noise, sets[best][0], learner, names, rng)


def curve_of(manifold: Manifold, counts: Sequence[int] | None, *known: Model) -> ErrorCurve:
    """As `error_curve`. A `known` model stands for its own count."""
    if not len(manifold.split.held):
        raise ValueError("An error curve needs held-out snapshots. Raise holdout.")
    rules = manifold.rules
    done = {len(np.unique(rules.names[model.sensors])): model for model in known}
    if counts is None:
        fewest, most = rules.count_range(manifold.atlas.dim, manifold.features.parts)
        counts = sorted({*np.minimum(fewest + np.array([0, 1, 2, 4, 7]), most).tolist(), *done})
    for count in counts:
        rules.check_count(count, manifold.least_dim, manifold.features.parts)
    reports = [(done.get(d) or finish(manifold, d)).report for d in progress(counts, "error curve")]
    errors = [(report.heldout_error, report.linear_error) for report in reports]
    return ErrorCurve(np.array(counts), *np.transpose(errors))


def _names(snapshots: Any, names: Sequence[str] | None, n: int) -> tuple[str, ...] | None:
    if names is None:
        labels = getattr(snapshots, "columns", getattr(snapshots, "names", None))
        named = labels is not None and all(isinstance(label, str) for label in labels)
        names = labels if named else None
    if names is not None and len(names) != n:
        raise ValueError(f"names has {len(names)} entries, but there are {n} coordinates.")
    return None if names is None else tuple(map(str, names))


def _noise(noise: Any, sensors: Any, features: Features) -> np.ndarray:
    """(features,) in their units. Noise that is given by sensor is taken as typical elsewhere."""
    n = len(features.found.masked)
    if sensors is not None:
        sensors = checks.as_indices(sensors, "sensors", n)
    # With a sensor on every coordinate both readings fit, and the released one is by coordinate.
    if sensors is not None and np.shape(noise) == sensors.shape != (n,):
        own = checks.per_coordinate(noise, "noise", sensors.shape)
        noise = np.full(n, np.median(own))
        noise[sensors] = own
    noise = checks.per_coordinate(0 if noise is None else noise, "noise", features.grid)
    return noise.repeat(features.parts) / features.scale


def _warn_if_transposed(features: Features) -> None:
    if looks_transposed(features.found):
        m, n = features.columns.shape
        warn(
            f"The array was taken as {m} snapshots of {n} coordinates, but its mean varies down "
            "the rows as it usually does across the coordinates. If each column is a snapshot, "
            "transpose it (--transpose on the command line)."
        )


@quick_jit(1)
def _padded(places: jax.Array, length: int) -> jax.Array:
    return resized(places, length)


@quick_jit(3)
def _targets(
    coordinates: jax.Array, importance: jax.Array | None, probes: jax.Array, length: int
) -> tuple[jax.Array, jax.Array]:
    weighted = coordinates if importance is None else matmul(coordinates, importance)
    return resized(summarize(weighted), length), resized(matmul(coordinates, probes), length)
