"""``is_shortest`` and ``lower_bound`` are always valid, and usually tight."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits

from stiefel_canonical import CanonicalStiefel, align

from .. import oracles, pairs
from ..conftest import FrameFactory, parametrize_product


def assert_valid_bounds(result, upper_bound):
    """Check ``result`` against ``upper_bound``, the lengths of known geodesics."""
    proved = result.is_shortest
    assert (result.lower_bound <= np.minimum(upper_bound + 1e-11, result.distance)).all()
    assert_array_equal(result.lower_bound[proved], result.distance[proved])


@parametrize_product(n=[4, 9], tolerance=[None, 1e-6, 1e-2, 1])
def test_bounds_are_valid_against_brute_force_scan(rng, n, tolerance):
    cases = [pair[1:] for pair in pairs.make_structured_pairs(rng, n, 2)]
    cases += list(oracles.draw_frame(rng, 60, 2, n, 2))
    result = CanonicalStiefel(n, 2).solve_log(
        *zip(*cases, strict=True), tolerance=tolerance
    )
    assert_valid_bounds(
        result, np.array([oracles.compute_brute_force_distance(*pair) for pair in cases])
    )


@pytest.mark.parametrize(("n", "p"), [(6, 3), (7, 5), (20, 6)])
def test_bounds_are_valid_against_multistart_and_known_steps(is_complex, rng, n, p):
    factory, lengths = FrameFactory(n, p, is_complex, rng), np.linspace(2, 6, 60)
    U = factory.draw_frame(60)
    W = np.stack(list(map(factory.draw_neighbor, U, lengths, strict=True)))
    upper_bound = np.minimum(
        factory.make_manifold().solve_log(U, W, starts=10).distance, lengths
    )
    for tolerance in (0.3, 1e-4, None):
        result = factory.make_manifold().solve_log(U, W, tolerance=tolerance)
        assert_valid_bounds(result, upper_bound)
    assert (result.distance[result.is_shortest] > 0.9 * np.pi).any()
    assert not result.is_shortest.all()
    subspace_distances = [
        np.linalg.norm(scipy.linalg.subspace_angles(*X)) for X in zip(U, W, strict=True)
    ]
    assert (result.lower_bound > np.array(subspace_distances) - 1e-7).all()


def test_complex_bounds_do_not_assume_real_injectivity_radius(rng):
    factory = FrameFactory(4, 2, True, rng)
    U, W = factory.draw_frame(2, 1500)
    first = factory.make_manifold().solve_log(U, W, max_iterations=200)
    rotation = factory.draw_rotation(2)  # Changes the random starts, but not the distance.
    upper_bound = (
        factory.make_manifold().solve_log(U @ rotation, W @ rotation, starts=5).distance
    )
    assert (first.distance[first.distance > upper_bound + 1e-6] < 0.8 * np.pi).any()
    assert_valid_bounds(first, upper_bound)


@pytest.mark.parametrize("method", ["auto", "zimmermann"])
def test_bounds_are_valid_for_structured_pairs(factory, method):
    _, U, W = zip(*pairs.make_structured_pairs(factory.rng, *factory[:3]), strict=True)
    upper_bound = factory.make_manifold().solve_log(U, W, starts=6).distance
    for tolerance in (None, 1e-3, 10) if method == "auto" else (10,):
        result = factory.make_manifold().solve_log(U, W, method=method, tolerance=tolerance)
        assert_valid_bounds(result, upper_bound)


def test_long_geodesics_are_certified_without_restarts(is_complex, rng):
    factory = FrameFactory(100, 10, is_complex, rng)
    U = factory.draw_frame(10)
    single_start, multistart = (
        factory.make_manifold().solve_log(U, W, starts=starts)
        for W in [factory.draw_neighbor(U, 3)]
        for starts in (1, 5)
    )
    assert single_start.is_shortest.all()
    assert_allclose(single_start.lower_bound, 3)
    assert_array_equal(single_start.iterations, multistart.iterations)


def test_aligned_digits_pca_pairs_are_mostly_certified(rng):
    groups = np.array_split(rng.permutation(load_digits().data), 8)
    axes = align([np.linalg.svd(X - X.mean(axis=0))[2][:20].T for X in groups])
    result = CanonicalStiefel(64, 20).solve_log(*axes[np.array(np.triu_indices(8, 1))])
    assert result.distance.min() > 0.9 * np.pi
    assert result.is_shortest.sum() >= 20


def test_lower_bound_is_tight_for_random_pairs(rng):
    result = CanonicalStiefel(100, 10).solve_log(*oracles.draw_frame(rng, 2, 10, 100, 10))
    assert np.median(result.lower_bound / result.distance) > 0.9


def test_lower_bound_has_shape_of_distance(tall_factory):
    U, W = tall_factory.draw_frame(2, 4, 2)
    stack, product = (tall_factory.make_manifold(k=k).solve_log(U, W) for k in (1, 2))
    assert stack.lower_bound.shape == (4, 2)
    assert_allclose(product.lower_bound, np.linalg.norm(stack.lower_bound, axis=1))
    assert_valid_bounds(product, product.distance)
    assert type(tall_factory.make_manifold(k=2).solve_log(U[0], W[0]).lower_bound) is float
    assert tall_factory.make_manifold().solve_log(U[:0], W[:0]).lower_bound.shape == (0, 2)


def test_lower_bound_is_tight_for_readme_frames():
    U, W = pairs.make_readme_frames()[np.array(np.triu_indices(8, 1))]
    result = CanonicalStiefel(10, 3).solve_log(U, W)
    assert not result.is_shortest.all()
    assert (result.lower_bound >= 0.9 * result.distance).all()


@parametrize_product(
    size=[(10, 2), (30, 4), (100, 10), (5, 3)], length=[0.5, 1e-9, 0.5, 1.5]
)
def test_lower_bound_is_valid_and_tight_for_unaligned_frames(is_complex, rng, size, length):
    manifold = FrameFactory(*size, is_complex, rng).make_manifold()
    U, W = pairs.make_unaligned_pairs(rng, 12, *size, is_complex, length)
    upper_bound = manifold.solve_log(U, W, starts=6).distance
    if size[1] == 2 and not is_complex:
        upper_bound = np.minimum(
            upper_bound, list(map(oracles.compute_brute_force_distance, U, W, strict=True))
        )
    for tolerance in (10, 1e-2, None):
        result = manifold.solve_log(U, W, tolerance=tolerance)
        assert_valid_bounds(result, upper_bound)
    if length <= 0.5:
        assert (result.lower_bound >= (1 - length / 2) * result.distance - 1e-8).all()


@pytest.mark.parametrize("size", [(6, 3), (10, 8)])
def test_lower_bound_is_at_least_chord_bound(is_complex, rng, size):
    factory, p = FrameFactory(*size, is_complex, rng), size[1]
    U, W = factory.draw_frame(2, 40)
    W[:4] = -oracles.polar(U[:4] + np.c_[[1e-9, 1e-6, 1e-3, 0.1]][..., None] * W[:4])
    result = factory.make_manifold().solve_log(U, W)
    sines = np.linalg.norm(U - W, axis=(1, 2)) / (2 * np.sqrt(p))
    bounds = np.sqrt(2 * p) * np.arcsin(np.minimum(sines, 1))
    assert (result.lower_bound > bounds - 1e-7).all()
    assert_valid_bounds(result, factory.make_manifold().solve_log(U, W, starts=3).distance)
