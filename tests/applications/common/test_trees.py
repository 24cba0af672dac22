"""The Euclidean minimum spanning tree of scattered samples, and the edges tied with it."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.cluster.hierarchy import linkage
from scipy.sparse import coo_array, csgraph

from stiefel_canonical._applications.common.trees import find_spanning_edges

from ...curves import make_grid
from ...test_fast_paths import measure_peak_bytes, record_calls

LAYOUTS = {
    "two points": lambda rng: rng.random((2, 3)),
    "tied detours": lambda rng: np.array([[0, 20], [-5, 0], [-6, 0], [5, 0], [6, 0]]) / 20,
    "plane": lambda rng: rng.random((500, 2)),
    "line": lambda rng: np.outer(rng.random(500) ** 4, [1, 2]),
    "parallel lines": lambda rng: np.c_[rng.random(500), rng.integers(4, size=500)],
    "logarithmic grid": lambda rng: make_grid(np.logspace(-4, 0, 400), [0, 1]),
    "two clusters": lambda rng: np.eye(2).repeat(300, 0) + 1e-6 * rng.random((600, 2)),
    "many clusters": lambda rng: rng.normal(rng.random((20, 2)).repeat(30, 0), 0.01),
    "12 dimensions": lambda rng: rng.random((300, 12)),
    "grid with holes": lambda rng: rng.permutation(make_grid(*3 * [range(7)]))[40:] / 6,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_edges_are_few_and_contain_minimum_spanning_tree(rng, layout):
    points = LAYOUTS[layout](rng)
    first, second = find_spanning_edges(points)
    assert len(first) <= 3 * len(points)
    lengths = np.linalg.norm(points[first] - points[second], axis=1)
    tree = csgraph.minimum_spanning_tree(
        coo_array((lengths, (first, second)), 2 * [len(points)])
    )
    assert np.sort(tree.data) == pytest.approx(linkage(points)[:, 2], rel=1e-12)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_edges_are_independent_of_point_order(rng, layout):
    points = LAYOUTS[layout](rng)
    order = rng.permutation(len(points))
    actual = order[np.array(find_spanning_edges(points[order]))]
    assert_array_equal(actual, find_spanning_edges(points))


@pytest.mark.parametrize("sizes", [(7, 7), (50, 4)], ids=str)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_all_edges_of_uniform_grid_are_tied(sizes, dtype):
    indices = make_grid(*map(range, sizes))
    first, second = find_spanning_edges(
        dtype(indices / np.subtract(sizes, 1)).astype(float)
    )
    assert (np.abs(indices[first] - indices[second]).sum(axis=1) == 1).all()
    assert len(first) == 2 * len(indices) - sum(sizes)


def test_uniform_points_need_only_nearest_neighbors_and_linear_memory(rng, monkeypatch):
    calls = record_calls(monkeypatch, "_applications.common.trees:_query_other_components")
    points = rng.normal(make_grid(range(40), range(40)), 0.1)
    assert measure_peak_bytes(lambda: find_spanning_edges(points)) < 1200 * len(points)
    assert not calls
