"""`fit`: split, compress, linearise, select and regress, in that order."""

from collections.abc import Sequence

from jaxtyping import Num, Real

from jaxdeim.core.placement import any_placement, on_device_of
from jaxdeim.core.types import Array, Groups, Indices, Labels, PerCoordinate, Places, Quotas
from jaxdeim.data.snapshots import Data
from jaxdeim.sensing.fitting.assembly import assemble
from jaxdeim.sensing.fitting.compress import compress
from jaxdeim.sensing.fitting.linearise import Estimator, linearise
from jaxdeim.sensing.fitting.problem import Problem, check_budget, check_problem
from jaxdeim.sensing.fitting.regress import regress
from jaxdeim.sensing.fitting.select import select
from jaxdeim.sensing.fitting.split import split
from jaxdeim.sensing.model.model import Model


def five_steps(problem: Problem, n_sensors: int | None, max_amplification: float | None) -> Model:
    """The method of `fit`, on arguments that have been checked."""
    # 1. Hold out some snapshots. They steer no choice, so their errors are those of new states.
    rows = split(problem.sketches, problem.holdout, problem.trajectories, problem.seed)
    # 2. Take the POD of the rest, so that the later steps work on few coordinates.
    basis = compress(problem.features, rows.train)
    # 3. Estimate the dimension of the manifold, and its tangent patches.
    linearised = linearise(basis.coordinates, problem.sketches, rows.train, problem.patches)
    # 4. Factor the patches by SimPQR, and improve its pivots into a few sets of sensors.
    sets = select(problem, basis, linearised, n_sensors, max_amplification)
    # 5. Learn the map from readings to states, and keep the set for which it errs least.
    sensors, regression = regress(problem, rows, basis, sets)
    # Test that map on the held-out snapshots, and write the report.
    return assemble(problem, rows, basis, linearised, sensors, regression)


@any_placement("snapshots")
def fit(
    snapshots: Num[Array, " m *grid"] | Data,
    *,
    dim: int | None = None,
    n_sensors: int | None = None,
    noise: PerCoordinate | None = None,
    sensors: Places | None = None,
    max_amplification: float | None = None,
    required: Places | None = None,
    forbidden: Places | None = None,
    costs: PerCoordinate | None = None,
    max_cost: float | None = None,
    groups: Groups | None = None,
    weights: PerCoordinate | str | None = None,
    holdout: float | Indices = 0.2,
    trajectories: Labels | None = None,
    estimator: Estimator = "local_fit",
    n_patches: int | None = None,
    patch_tolerance: float | None = None,
    names: Sequence[str] | None = None,
    memory: int | str | None = None,
    seed: int = 0,
    positions: Real[Array, "..."] | None = None,
    min_distance: float | str | None = None,
    quotas: Quotas | None = None,
    spare: int = 0,
) -> Model:
    """Choose sensors for snapshots near a manifold, and learn to rebuild the state from them.

    Args:
        snapshots: (m, n) or (m, *grid), real or complex: an array, a pandas or xarray object, or
            the result of `read_snapshots`. A memory map or HDF5 dataset is streamed, and an array
            sharded over n stays on its devices. Cells that are always NaN or masked are left out.
            Gaps that move are filled, if they are at most half of a real array in memory.
        dim: the dimension of the manifold. By default it is estimated.
        n_sensors: exactly this many. With no budget, as few as were found to embed the manifold.
        noise: the standard deviation of a reading, one for all or one for each coordinate. With
            `sensors`, it may have one value for each of them instead.
        sensors: use these, and fit only the recovery. Here and in `required` and `forbidden`, names
            or (d, axes) positions serve as well as indices; in those two, so does a boolean mask.
        max_amplification, required, forbidden, costs, max_cost, groups: as for `select`.
        weights: multiply the coordinates in every distance and error, to balance fields. A
            coordinate of weight zero does not steer the choice, but may be a sensor and is rebuilt.
            "area" and "latitude" weight each squared error by its cell's size, or by the cosine
            of its latitude. An xarray object is matched by its coordinates.
        holdout: the share of snapshots, or a list of them, on which the report's errors are
            measured. They steer neither the choice nor the learning. Afterwards they help to
            calibrate `std`, and join the final recovery.
        trajectories: (m,) labels. Whole trajectories are then held out and validated on.
        estimator: of tangents: "local_fit", "eigenmaps", or a function like them.
        n_patches, patch_tolerance: as for `tangents.place`. By default, up to 1,024 patches.
        names: of the coordinates. By default, the columns of a table.
        memory: a budget in bytes, or like "2GB". A job that exceeds it is refused at the start.
        seed: for the splits and the search.
        positions: (n, axes) where the coordinates are. By default, those of the file or the xarray.
        min_distance: between any two probes, in the units of the positions or, on latitude and
            longitude, like "500km".
        quotas: a list of (region, at least, at most) probes, with None for no limit. A region is a
            mask, a list of coordinates, or a function from the positions to a mask.
        spare: 1 for a set that still works when any one probe is lost.

    Returns:
        A `Model`. Read its `report` before you rely on it.

    Raises:
        ValueError: if the snapshots are unusable, or the rules cannot be met. It names the cause.
        MemoryError: if the job does not fit.

    Examples:
        >>> model = jd.fit(snapshots, n_sensors=3)
        >>> model.dim, model.report.heldout_error < 0.01
        (1, True)
    """
    rules = {
        "required": required,
        "forbidden": forbidden,
        "costs": costs,
        "max_cost": max_cost,
        "groups": groups,
        "min_distance": min_distance,
        "quotas": quotas,
    }
    check_budget(n_sensors, sensors, rules | {"max_amplification": max_amplification})
    with on_device_of(snapshots):
        problem = check_problem(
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
            positions=positions,
            spare=spare,
            **rules,
        )
        return five_steps(problem, n_sensors, max_amplification)
