"""Compressing tall frames to coordinates does not change any result.

The oracle is the result for small frames, which are not compressed, embedded in many rows.
"""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from stiefel_canonical import (
    align,
    geometric_median,
    interpolate,
    karcher_mean,
    pairwise_distances,
)
from stiefel_canonical._geometry import coordinates

from .. import oracles
from ..conftest import FrameFactory, parametrize_product
from ..curves import METHODS, TwoFlowCurve, compute_error, make_grid, make_nonuniform_knots

ROW_COUNT = 6000


@pytest.fixture(autouse=True)
def assert_compression_is_used(monkeypatch, request):
    row_counts, compress = [], coordinates._compress_factors

    def record_call(frames, *arguments):
        row_counts.append(frames[0].shape[-2])
        return compress(frames, *arguments)

    monkeypatch.setattr(coordinates, "_compress_factors", record_call)
    yield
    assert row_counts or "bspline" in request.node.name  # "bspline" does not compress.


@pytest.fixture(params=["no mass", "weights", "sparse"])
def embedding(request, tall_factory):
    """A mass, and a tall matrix ``Q`` that is orthonormal under it."""
    Q = oracles.draw_frame(
        tall_factory.rng, ROW_COUNT, tall_factory.n, is_complex=tall_factory.is_complex
    )
    if request.param == "no mass":
        return None, Q
    weights = tall_factory.rng.uniform(1, 100, ROW_COUNT)
    mass = weights if request.param == "weights" else scipy.sparse.diags_array(weights)
    return mass, Q / np.sqrt(weights)[:, None]


def make_manifolds(factory, mass, k=1):
    large_factory = factory._replace(n=ROW_COUNT)
    return factory.make_manifold(k=k), large_factory.make_manifold(k=k, mass=mass)


@pytest.mark.parametrize("spread", [0, 1e-10, 1e-4, 0.5])
@pytest.mark.parametrize("subspace", [False, True])
def test_compressed_statistics_match_uncompressed(
    tall_factory, embedding, spread, subspace
):
    (mass, Q), frames = embedding, tall_factory.draw_samples(9, spread)
    small, large = make_manifolds(tall_factory, mass)
    for estimator in (karcher_mean, geometric_median):
        actual, expected = (
            estimator(*arguments, subspace=subspace, tolerance=1e-12).point
            for arguments in [(large, Q @ frames), (small, frames)]
        )
        assert np.linalg.norm(actual - Q @ expected) < 1e-11
    assert_allclose(
        pairwise_distances(large, Q @ frames, subspace=subspace),
        small.dist(frames[:, None], frames, subspace=subspace),
        atol=2e-14,
        rtol=1e-12,
    )


@parametrize_product(length=[1e-10, 1], method=METHODS, subspace=[False, True])
def test_compressed_curves_match_uncompressed(
    tall_factory, embedding, method, length, subspace
):
    (mass, Q), knots, t = embedding, make_nonuniform_knots(13), np.linspace(0, 1, 17)
    frames = np.stack(
        [TwoFlowCurve(tall_factory)(length * knots) for _ in range(2)], axis=1
    )
    small, large = make_manifolds(tall_factory, mass, k=2)
    options = {"method": method, "subspace": subspace}
    expected = Q @ interpolate(small, knots, frames, **options)(t)
    inputs = Q @ frames
    curve = interpolate(large, knots, inputs, **options)
    inputs[:] = np.nan
    assert compute_error(curve(t), expected) < 1e-12


def test_compressed_hermite_and_grid_interpolants_match_uncompressed(
    tall_factory, embedding
):
    mass, Q = embedding
    exact_curve = TwoFlowCurve(tall_factory)
    knots = make_nonuniform_knots(7)
    small, large = make_manifolds(tall_factory, mass)
    frames, velocities = exact_curve(knots), exact_curve.velocity(knots)
    actual = interpolate(large, knots, Q @ frames, velocities=Q @ velocities)
    expected = interpolate(small, knots, frames, velocities=velocities)
    assert compute_error(actual(0.4), Q @ expected(0.4)) < 1e-12
    nodes = make_grid(knots, knots)
    for subspace in (False, True):
        actual = interpolate(large, nodes, Q @ exact_curve(*nodes.T), subspace=subspace)
        expected = interpolate(small, nodes, exact_curve(*nodes.T), subspace=subspace)
        assert compute_error(actual([0.4, 0.9]), Q @ expected([0.4, 0.9])) < 1e-12


def test_compression_handles_repeated_and_sign_flipped_frames(tall_factory, embedding):
    (mass, Q), (U, W) = embedding, tall_factory.draw_samples(2, 0.3)
    frames = np.stack([U, U, U * [1, -1, 1], W, W, -W, U, W])
    small, large = make_manifolds(tall_factory, mass)
    expected = small.dist(frames[:, None], frames)
    assert_allclose(pairwise_distances(large, Q @ frames), expected, atol=1e-11)
    with pytest.warns(UserWarning, match="unaligned"):
        curve = interpolate(large, range(8), Q @ frames, method="geodesic")
    half_distances = large.dist(curve(np.arange(7) + 0.5), Q @ frames[1:])
    assert_allclose(half_distances, expected.diagonal(1) / 2, atol=1e-11)
    for by in ("order", "rotation"):
        assert (
            compute_error(align(Q @ frames, by=by, mass=mass), Q @ align(frames, by=by))
            < 1e-12
        )


def test_list_of_large_frames_matches_stacked_array(rng):
    factory = FrameFactory(30_000, 3, False, rng)
    manifold = factory.make_manifold()
    frames = oracles.polar(factory.draw_frame() + factory.draw_ambient(4) / 999)
    for call in (
        lambda X: karcher_mean(manifold, X).point,
        lambda X: pairwise_distances(manifold, X, X[:2], subspace=True),
        lambda X: interpolate(manifold, [3, 1, 2, 0], X)(0.5),
    ):
        assert_array_equal(call(list(frames)), call(frames))
    frames[2, 7] = np.nan
    with pytest.raises(ValueError, match=r"points\[2\] contains NaN"):
        karcher_mean(manifold, list(frames))
