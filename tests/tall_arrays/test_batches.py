"""Operations on stacks match a loop over their items."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from .. import oracles


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(
    ("U_batch", "W_batch"),
    [((), (3,)), ((3,), ()), ((3,), (3,)), ((2, 1), (3,)), ((1,), (1, 1))],
)
def test_broadcast_stacks_match_loop(tall_factory, k, U_batch, W_batch):
    manifold, factor_shape = tall_factory.make_manifold(k=k), (k,) * (k > 1)
    U, W = (
        tall_factory.draw_frame(*U_batch, *factor_shape),
        tall_factory.draw_frame(*W_batch, *factor_shape),
    )
    logs, distances = manifold.log(U, W), manifold.dist(U, W)
    assert distances.shape == np.broadcast_shapes(U_batch, W_batch)
    starts, targets = np.broadcast_arrays(U, W)
    assert_allclose(manifold.exp(U, logs), targets, atol=1e-12)
    assert_allclose(manifold.geodesic(U, W)([0, 1]), [starts, targets], atol=1e-12)
    for index in np.ndindex(distances.shape):
        assert_allclose(
            logs[index], manifold.log(starts[index], targets[index]), atol=1e-11
        )
        assert distances[index] == pytest.approx(
            manifold.dist(starts[index], targets[index])
        )


def test_exp_broadcasts_one_step_over_stack_of_frames(tall_factory):
    U = np.zeros((2, 12, 3))
    U[:, :3] = oracles.draw_frame(tall_factory.rng, 2, 3, 3)
    X = tall_factory.draw_ambient() * (np.arange(12) >= 3)[:, None]
    expected = [oracles.exp(frame, X) for frame in U]
    assert_allclose(tall_factory.make_manifold().exp(U, X), expected, atol=1e-12)


def test_solve_log_merges_results_of_several_batches(tall_factory):
    manifold, U = tall_factory.make_manifold(), tall_factory.draw_frame(90, 1)
    U = np.broadcast_to(U, (90, 50, 12, 3))
    X = oracles.project_tangent(U, 0.1 * tall_factory.draw_ambient(90, 50))
    W = manifold.exp(U, X)
    W[-1, -1] = -U[-1, -1]
    result = manifold.solve_log(U[:, :1], W)
    assert_allclose(result.tangent_vector[:-1], X[:-1], atol=1e-12)
    assert (
        oracles.compute_log_error(U[-1, -1], W[-1, -1], result.tangent_vector[-1, -1])
        < 1e-12
    )
    assert result.residuals.shape == (90, 50, result.iterations.max())


def test_empty_stack_returns_empty_results(tall_factory):
    manifold = tall_factory.make_manifold()
    U = tall_factory.draw_frame()
    empty = np.empty((0, 12, 3))
    assert (
        manifold.dist(U, empty).shape
        == manifold.solve_log(U, empty).iterations.shape
        == (0,)
    )
    for result in (
        manifold.log(U, empty),
        manifold.exp(U, empty),
        manifold.geodesic(U, U)([]),
    ):
        assert result.shape == empty.shape
