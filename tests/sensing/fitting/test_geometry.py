import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxdeim as jd
from experiments.benchmarks import public_data
from jaxdeim.linalg.sampling import thin
from jaxdeim.sensing.fitting.compress import compress
from jaxdeim.sensing.fitting.geometry import branches
from jaxdeim.sensing.fitting.linearise import linearise
from jaxdeim.sensing.fitting.problem import check_problem
from jaxdeim.sensing.fitting.split import split
from jaxdeim.tangents import dimension


def basis_and_atlas(snapshots, **options):
    problem = check_problem(snapshots, **options)
    train = split(problem.sketches, 0.2, None, 0).train
    basis = compress(problem.features, train)
    return basis, linearise(basis.coordinates, problem.sketches, train, problem.patches)


def atlas(snapshots, **options):
    return basis_and_atlas(snapshots, **options)[1]


@pytest.mark.parametrize(
    "make", [jd.datasets.surface_10d, jd.datasets.cylinder, jd.datasets.spiral]
)
def test_the_dimension_of_the_toy_surfaces(make):
    assert atlas(make().snapshots).dim == 2


@pytest.mark.parametrize(
    ("name", "dim"), [("wake coefficients", 2), ("KdV", 1), ("airfoil", 1), ("Graetz", 2)]
)
def test_the_dimension_of_real_data(data, name, dim):
    assert atlas(public_data.load(name)).dim == dim


def test_a_weak_direction_is_a_dimension_and_a_strong_curvature_is_not():
    a, b = np.random.default_rng(0).uniform(size=(2, 1000, 1))
    curve = np.cos(6 * a * np.arange(1, 11) / 5 + np.arange(10))
    assert atlas(curve).dim == 1
    assert atlas(curve + 0.05 * b * np.sin(np.arange(10)[None])).dim == 2


def test_a_weak_direction_that_every_scale_shows_is_counted(monkeypatch):
    monkeypatch.setattr(dimension, "misfit_ratio", lambda points, dim: {1: 0.2, 2: 0.001}[dim])
    assert dimension.estimate(np.zeros((100, 10)), 10) == (2, True)


def test_qdeims_burgers_points_do_not_embed():
    snapshots = np.asarray(jd.datasets.burgers()).reshape(-1, 256)
    found, linear = atlas(snapshots), np.asarray(jd.qdeim(jd.pod(snapshots, rank=2)))
    assert found.dim == 2
    assert branches(found, snapshots[found.rows][:, linear], np.zeros(2)).confused.any()
    assert not branches(found, snapshots[found.rows][:, [113, 128]], np.zeros(2)).confused.any()


def test_thinning_is_farthest_point_sampling():
    points = np.random.default_rng(0).normal(size=(3000, 3)) ** 3
    traversal = thin(points, np.ones(3000, bool), 200, 200, 0.0)
    order = traversal.picks
    gaps = np.minimum.accumulate(cdist(points[order], points))
    np.testing.assert_array_equal(order[1:], gaps.argmax(1)[:-1])
    np.testing.assert_allclose(traversal.squared_radii[1:], gaps.max(1)[:-1] ** 2)
    np.testing.assert_array_equal(
        traversal.nearest_pick, order[cdist(points[order], points).argmin(0)]
    )


def test_patches_gather_where_the_curvature_is():
    t = np.linspace(-3, 3, 600)
    patches = jd.tangents.from_grid(np.c_[t, np.hypot(t, 0.2)])
    assert (
        np.mean(abs(t[jd.tangents.place(patches, n_patches=30)]) < 0.6) > 0.4
    )  # of a fifth of the length
    picked = jd.tangents.place(patches, tolerance=5)
    cosines = abs(patches.bases[:, 0] @ patches.bases[picked, 0].T)
    assert np.degrees(np.arccos(cosines.max(1).min())) <= 5
    assert len(picked) < 40


def test_both_estimators_serve_fit_also_on_a_thin_strip():
    surface = jd.datasets.surface_10d().snapshots
    assert atlas(surface, estimator="eigenmaps", n_patches=100).placed.sum() == 100
    angle, z = np.meshgrid(np.linspace(0, 5, 250), np.arange(4) * 0.02)
    strip = np.stack([np.cos(angle), np.sin(angle), z], -1).reshape(-1, 3)
    # The lowest eigenfunctions barely vary across a thin strip, so eigenmaps can only be asked to
    # find that direction on nearly every patch. The default estimator must find it on all.
    for estimator, excused, least in [("eigenmaps", 0.05, 0.9), ("local_fit", 0, 0.999)]:
        basis, found = basis_and_atlas(strip, dim=2, estimator=estimator)
        bases = found.bases[found.valid, :, :3] @ basis.modes
        assert np.quantile(np.linalg.norm(bases[:, :, 2], axis=1), excused) > least
