"""`fit`: the front door."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdeim.core.blocks import one_blas_thread
from jaxdeim.core.checks import as_count, as_indices
from jaxdeim.core.progress import progress
from jaxdeim.fitting import geometry
from jaxdeim.fitting.assembly import assemble
from jaxdeim.fitting.choice import Chooser
from jaxdeim.fitting.data import as_array, prepare
from jaxdeim.fitting.splits import split
from jaxdeim.fitting.study import Study
from jaxdeim.linalg.sampling import thin
from jaxdeim.model.model import Model
from jaxdeim.selection.rules import Rules, check_unmasked, per_coordinate

_MOST_FOR_A_COST = 24  # sensors that max_cost alone buys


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
    estimator: geometry.Estimator = "local_fit",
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
        noise: the standard deviation of a reading, one for all or one for each coordinate.
        sensors: use these, and fit only the recovery.
        max_amplification, required, forbidden, costs, max_cost, groups: as for `select`.
        weights: multiply the coordinates in every distance and error, to balance fields.
        holdout: the share of snapshots, or a list of them, that only the report's errors see
            before the recovery is fitted once more, to all.
        trajectories: (m,) labels. Whole trajectories are then held out and validated on.
        estimator: of tangents: "local_fit", "eigenmaps", or a function like them.
        n_patches, patch_tolerance: as for `tangents.place`. By default, up to 1,024 patches.
        names: of the coordinates. By default, the columns of a table.
        memory: a budget in bytes, or like "2GB". A job that exceeds it is refused at the start.
        seed: for the splits and the search.
    """
    constraints = {
        "required": required,
        "forbidden": forbidden,
        "costs": costs,
        "max_cost": max_cost,
        "groups": groups,
    }
    if sensors is not None:
        others = constraints | {"max_amplification": max_amplification}
        clashes = [name for name, value in others.items() if value is not None]
        if clashes or n_sensors not in (None, np.size(sensors)):
            raise ValueError(
                f"sensors fixes the selection, so leave out {(clashes or ['n_sensors'])[0]}."
            )
    if n_sensors is not None:
        as_count(n_sensors, "n_sensors")
    with progress(None, "fitting", 3) as bar:
        study = investigate(
            snapshots,
            dim,
            noise,
            constraints,
            weights,
            holdout,
            trajectories,
            estimator,
            n_patches,
            patch_tolerance,
            names,
            memory,
            as_count(seed, "seed", 0),
        )
        bar.update()
        with one_blas_thread():
            if sensors is None:
                sensors = choose(study, n_sensors, max_amplification)
            else:
                sensors = as_indices(sensors, "sensors", len(study.data.masked))
                check_unmasked(sensors, "sensors", study.data.masked)
            bar.update()
            return assemble(study, sensors)


def investigate(
    snapshots: Any,
    dim: int | None = None,
    noise: Any = None,
    constraints: dict[str, Any] | None = None,
    weights: Any = None,
    holdout: Any = 0.2,
    trajectories: Any = None,
    estimator: geometry.Estimator = "local_fit",
    n_patches: int | None = None,
    patch_tolerance: float | None = None,
    names: Sequence[str] | None = None,
    memory: int | str | None = None,
    seed: int = 0,
) -> Study:
    """The part of `fit` that does not depend on the number of sensors."""
    if names is None:
        labels = getattr(snapshots, "columns", getattr(snapshots, "names", None))
        names = (
            list(labels) if labels is not None and all(isinstance(x, str) for x in labels) else None
        )
    array = as_array(getattr(snapshots, "gridded", snapshots))
    shape = tuple(array.shape[1:])
    if names is not None and len(names) != np.prod(shape):
        raise ValueError(
            f"names has {len(names)} entries, but there are {np.prod(shape)} coordinates."
        )
    noise = per_coordinate(0 if noise is None else noise, "noise", shape)
    data = prepare(array, weights, memory)
    rules = Rules(data.varies.reshape(shape), masked=data.masked, **constraints or {})
    rows = split(data.coordinates, holdout, trajectories, np.random.default_rng(seed))
    spread = rows.train[
        thin(data.coordinates[rows.train, :64], max(geometry.MOST_POINTS, n_patches or 0))
    ]
    whole = int(data.varies.sum()) * data.parts
    measured = geometry.measure(
        data.coordinates,
        spread,
        dim,
        estimator,
        n_patches,
        patch_tolerance,
        whole,
        data.modes.dtype,
    )
    labels = None if names is None else tuple(map(str, names))
    return Study(
        data, rows, spread, measured, rules, noise.repeat(data.parts) / data.scale, labels, seed
    )


def choose(
    study: Study, n_sensors: int | None, max_amplification: float | None = None
) -> np.ndarray:
    """The sensors for a budget, or for none."""
    rules, dim, parts = study.rules, study.geometry.dim, study.data.parts
    if n_sensors is None:
        counts = rules.count_range(dim, parts)
    else:  # a dimension that was only assumed is no reason to refuse a count
        counts = (
            rules.check_count(n_sensors, dim if study.geometry.is_manifold else 1, parts),
        ) * 2
    chooser = Chooser(study, counts[0])
    if max_amplification is not None:
        probes = chooser.limited(counts, max_amplification)
    elif n_sensors is not None:
        probes = chooser.best(counts[0])
    elif np.isfinite(rules.max_cost):
        probes = chooser.affordable(counts[0], min(counts[1], max(counts[0], _MOST_FOR_A_COST)))
    else:
        probes = chooser.embedding(*counts)
    return chooser.sensors(sorted(probes))
