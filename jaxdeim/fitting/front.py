"""`fit`: the front door."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdeim.core.blocks import one_blas_thread
from jaxdeim.core.checks import as_count, as_indices
from jaxdeim.core.progress import progress
from jaxdeim.fitting.assembly import assemble
from jaxdeim.fitting.choice import Chooser
from jaxdeim.fitting.geometry import Estimator
from jaxdeim.fitting.study import Study, investigate
from jaxdeim.model.model import Model
from jaxdeim.model.report import ErrorCurve
from jaxdeim.selection.rules import check_unmasked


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
        as_count(n_sensors, "n_sensors")
    with progress(None, "fitting", 3) as bar:
        study = investigate(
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
            **rules,
        )
        bar.update()
        if sensors is None:
            sensors = _choose(study, n_sensors, max_amplification)
        else:
            sensors = as_indices(sensors, "sensors", len(study.data.masked))
            check_unmasked(sensors, "sensors", study.data.masked)
        bar.update()
        with one_blas_thread():
            return assemble(study, sensors)


def error_curve(
    snapshots: Any, *, counts: Sequence[int] | None = None, **options: Any
) -> ErrorCurve:
    """The held-out error of `fit` and of linear Q-DEIM, for several numbers of sensors.

    By default there are up to five counts, from the fewest possible. `options` are those of `fit`
    other than `n_sensors`, `sensors` and `max_amplification`.
    """
    study = investigate(snapshots, **options)
    if not len(study.split.held):
        raise ValueError("An error curve needs held-out snapshots. Raise holdout.")
    if counts is None:
        fewest, most = study.rules.count_range(study.geometry.dim, study.data.parts)
        counts = np.unique(np.minimum(fewest + np.array([0, 1, 2, 4, 7]), most)).tolist()
    chooser = Chooser(study, max(_checked_count(study, count) for count in counts))
    errors = []
    with one_blas_thread():
        for count in progress(counts, "error curve"):
            report = assemble(study, chooser.sensors(sorted(chooser.best(count)))).report
            errors.append((report.heldout_error, report.linear_error))
    return ErrorCurve(np.array(counts), *np.transpose(errors))


def _checked_count(study: Study, count: int) -> int:
    # A dimension that was only assumed is no reason to refuse a count.
    dim = study.geometry.dim if study.geometry.is_manifold else 1
    return study.rules.check_count(count, dim, study.data.parts)


def _choose(study: Study, n_sensors: int | None, max_amplification: float | None) -> np.ndarray:
    if n_sensors is None:
        counts = study.rules.count_range(study.geometry.dim, study.data.parts)
    else:
        counts = (_checked_count(study, n_sensors),) * 2
    chooser = Chooser(study, counts[0])
    with one_blas_thread():
        if max_amplification is not None:
            probes = chooser.limited(counts, max_amplification)
        elif n_sensors is not None:
            probes = chooser.best(counts[0])
        elif np.isfinite(study.rules.max_cost):
            probes = chooser.affordable(*counts)
        else:
            probes = chooser.embedding(*counts)
    return chooser.sensors(sorted(probes))
