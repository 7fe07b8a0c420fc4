import numpy as np
import pytest
import scipy.linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from jaxdeim.linalg import eigensolver
from jaxdeim.linalg.graph import Laplacian, union_table
from jaxdeim.linalg.neighbors import nearest, originals

rng = np.random.default_rng(0)
BLOB = rng.normal(size=(1500, 5))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "points",
    [BLOB, BLOB + 1e4, BLOB * 1e-15, BLOB + 3e3 * (np.arange(1500) % 2)[:, None]],
    ids=["plain", "offset", "tiny", "two far clusters"],
)
def test_neighbours_are_exact(points, dtype):
    points = points.astype(dtype)
    distances = cdist(points, points, "sqeuclidean") + np.diag(np.full(len(points), np.inf))
    found, squares = nearest(points, points, 7, np.arange(len(points)))
    expected = np.sort(distances)[:, :7]
    np.testing.assert_allclose(
        np.take_along_axis(distances, np.asarray(found), 1), expected, rtol=1e-5
    )
    np.testing.assert_allclose(squares, expected, rtol=1e-5)


@pytest.mark.parametrize("case", ["curve", "solid", "no manifold", "far clusters", "outliers"])
def test_the_search_by_leaves_is_exact(case):
    rng = np.random.default_rng(1)
    z = rng.uniform(size=(6201, {"curve": 1, "no manifold": 12}.get(case, 3)))
    points = np.sin(z @ rng.normal(0, 3, (z.shape[1], 12)))
    points[::2] += 1e4 * (case == "far clusters")
    points[::97] *= 50 if case == "outliers" else 1
    points, queries = np.split(points.astype(np.float32), [5001])
    hidden = rng.random(5001) < 0.2
    tree = KDTree(points[~hidden])
    found, squares = nearest(points, queries, 9, hidden=hidden)
    assert not hidden[found].any()
    np.testing.assert_allclose(np.sqrt(squares), tree.query(queries, 9)[0], rtol=1e-5)
    squares = nearest(points, None, 9, hidden=hidden)[1][~hidden]
    np.testing.assert_allclose(
        np.sqrt(squares), tree.query(points[~hidden], 10)[0][:, 1:], rtol=1e-5
    )


def test_duplicates_point_to_their_first_occurrence():
    labels = rng.integers(40, size=200)
    expected = [np.flatnonzero(labels == label)[0] for label in labels]
    np.testing.assert_array_equal(
        originals(np.sign(BLOB[:40]).repeat(2, 1)[labels] * BLOB[labels, :1]), expected
    )


def adjacency(points, k):
    m = len(points)
    neighbors, _ = nearest(points, points, k, np.arange(m))
    table, edges = map(np.asarray, union_table(neighbors, np.ones((m, k), bool)))
    dense = np.zeros((m, m))
    np.add.at(dense, (np.arange(m)[:, None], table), edges)
    return np.asarray(neighbors), table, edges, dense


def test_the_table_is_the_union_graph_and_stays_symmetric_at_a_hub():
    neighbors, *_, dense = adjacency(BLOB[:300, :2], 6)
    listed = np.zeros((300, 300))
    np.put_along_axis(listed, neighbors, 1, 1)
    np.testing.assert_array_equal(dense, np.maximum(listed, listed.T))
    *_, star = adjacency(np.vstack([np.zeros(60), np.eye(60)]), 3)
    np.testing.assert_array_equal(star, star.T)


@pytest.mark.parametrize("cached", [1000, 0], ids=["as given", "renumbered"])
def test_the_eigensolver_agrees_with_lapack_and_keeps_clusters_whole(cached, monkeypatch):
    monkeypatch.setattr(eigensolver, "_CACHED_POINTS", cached)
    angle = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    _, table, edges, dense = adjacency(np.c_[np.cos(angle), np.sin(angle)], 6)
    space = eigensolver.lowest_eigenspace(Laplacian(table, edges * 1.0, dense.sum(1)), 4, 50)
    values, vectors = scipy.linalg.eigh(np.diag(dense.sum(1)) - dense)
    assert space.converged
    np.testing.assert_allclose(space.values[:5], values[:5], atol=1e-12)
    projector = vectors[:, :5] @ vectors[:, :5].T  # the fourth value is double
    np.testing.assert_allclose(space.vectors @ space.vectors.T, projector, atol=1e-9)
