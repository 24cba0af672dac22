"""Tests of ``pairwise_distances``."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.neighbors import NearestNeighbors

from stiefel_canonical import CanonicalStiefel, pairwise_distances

from ... import oracles


@pytest.mark.parametrize(("count", "k"), [(1, 1), (2, 1), (5, 2), (130, 1)])
def test_distance_matrix_is_symmetric_and_matches_dist(tall_factory, count, k):
    manifold = tall_factory.make_manifold(k=k)
    frames = (
        tall_factory.draw_frame(count, k)
        if k > 1
        else tall_factory.draw_samples(count, 0.5)
    )
    D = pairwise_distances(manifold, frames)
    assert_array_equal(D, D.T)
    assert_allclose(D, manifold.dist(frames[:, None], frames), atol=1e-12)
    nearest = NearestNeighbors(n_neighbors=1, metric="precomputed").fit(D).kneighbors(D)
    assert_array_equal(np.hstack(nearest), [[0, i] for i in range(count)])


@pytest.mark.parametrize("subspace", [False, True])
def test_rectangular_matrix_is_independent_of_workers_and_verbosity(
    tall_factory, subspace, capsys
):
    manifold, frames = tall_factory.make_manifold(), tall_factory.draw_samples(110, 0.5)
    points, others = frames[:60], frames[60:]
    D = pairwise_distances(manifold, points, others, subspace=subspace)
    expected = manifold.dist(points[:, None], others, subspace=subspace)
    assert_allclose(D, expected, atol=1e-12)
    assert capsys.readouterr().out == ""
    for workers in (2, -1, 10**9):
        options = {"subspace": subspace, "workers": workers, "verbosity": 1}
        assert_array_equal(pairwise_distances(manifold, points, others, **options), D)
        assert "100%" in capsys.readouterr().out


def test_thread_pool_bounds_pending_tile_count(rng, monkeypatch):
    submitted_tasks, submit = [], ThreadPoolExecutor.submit

    def record_submit(pool, *task):
        submitted_tasks.append(task)
        return submit(pool, *task)

    def raise_interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("os.process_cpu_count", lambda: 2)
    monkeypatch.setattr(ThreadPoolExecutor, "submit", record_submit)
    monkeypatch.setattr("stiefel_canonical._geometry.logarithm.dist", raise_interrupt)
    with pytest.raises(KeyboardInterrupt):
        pairwise_distances(
            CanonicalStiefel(3, 1), oracles.draw_frame(rng, 2000, 3, 1), workers=2
        )
    assert 0 < len(submitted_tasks) < 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, U: pairwise_distances(m, [U], [-U]), "others.*have opposite"),
        (lambda m, U: pairwise_distances(m, [U], workers=0), "workers.*-1 for all"),
        (lambda m, U: pairwise_distances(m, [U, -U]), r"points\[1\] have opposite"),
        (
            lambda m, U: pairwise_distances(m, [U, 2 * U]),
            r"points\[1\] are not orthonormal",
        ),
    ],
)
def test_pairwise_distances_errors_name_invalid_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call(CanonicalStiefel(3, 3), np.eye(3))


def test_non_numeric_verbosity_raises(tall_factory):
    with pytest.raises(ValueError, match=r"verbosity.*Pass 0"):
        pairwise_distances(
            tall_factory.make_manifold(), tall_factory.draw_frame(2), verbosity=None
        )
