import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxdeim as jd
from experiments.benchmarks import public_data
from jaxdeim.fitting.study import investigate
from jaxdeim.linalg.sampling import thin


@pytest.mark.parametrize(
    "make", [jd.datasets.surface_10d, jd.datasets.cylinder, jd.datasets.spiral]
)
def test_the_dimension_of_the_toy_surfaces(make):
    assert investigate(make().snapshots).geometry.dim == 2


@pytest.mark.parametrize(("name", "dim"), [("wake coefficients", 2), ("KdV", 1), ("airfoil", 1)])
def test_the_dimension_of_real_data(data, name, dim):
    assert investigate(public_data.load(name)).geometry.dim == dim


def test_qdeims_burgers_points_do_not_embed():
    snapshots = np.asarray(jd.datasets.burgers()).reshape(-1, 256)
    study = investigate(snapshots)
    linear, published = np.asarray(jd.qdeim(jd.pod(snapshots, rank=2))), np.array([113, 128])
    assert study.geometry.dim == 2
    assert not study.judge(linear, study.data.read(linear, study.spread)).embedded
    assert study.judge(published, study.data.read(published, study.spread)).embedded


def test_thinning_is_farthest_point_sampling():
    points = np.random.default_rng(0).normal(size=(3000, 3)) ** 3
    order = thin(points, 200)
    gaps = np.minimum.accumulate(cdist(points[order], points))
    np.testing.assert_array_equal(order[1:], gaps.argmax(1)[:-1])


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
    study = investigate(jd.datasets.surface_10d().snapshots, estimator="eigenmaps", n_patches=100)
    assert len(study.geometry.placed) == 100
    angle, z = np.meshgrid(np.linspace(0, 5, 250), np.arange(4) * 0.02)
    strip = np.stack([np.cos(angle), np.sin(angle), z], -1).reshape(-1, 3)
    for estimator in ("eigenmaps", "local_fit"):
        study = investigate(strip, dim=2, estimator=estimator)
        bases = study.geometry.atlas.bases @ np.asarray(study.data.modes)
        assert np.percentile(np.linalg.norm(bases[:, :, 2], axis=1), 5) > 0.9
