"""Tests of the ``AlignmentWarning`` from ``karcher_mean`` and ``geometric_median``."""

import math
import warnings

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from sklearn.datasets import load_breast_cancer, load_digits

from stiefel_canonical import (
    AlignmentWarning,
    CanonicalStiefel,
    align,
    geometric_median,
    karcher_mean,
)

from ... import oracles
from ...conftest import FrameFactory, assert_warns_if, parametrize_product
from ...curves import make_unit_vectors
from ...pairs import compute_principal_axes, make_readme_frames


@pytest.mark.parametrize("find_center", [karcher_mean, geometric_median])
def test_warning_ignores_frames_with_negligible_weight(tall_factory, find_center):
    frames = tall_factory.draw_samples(6, 0.1)
    frames[-1] *= [1, -1, 1]
    find_center(tall_factory.make_manifold(), frames, np.exp(-(np.arange(6) ** 2)))
    with pytest.warns(AlignmentWarning, match=r"points\[5\]"):
        find_center(tall_factory.make_manifold(), frames)


@pytest.mark.parametrize("find_center", [karcher_mean, geometric_median])
def test_align_removes_warning(rng, find_center):
    data = load_breast_cancer().data
    data = (data - data.mean(axis=0)) / data.std(axis=0)
    manifold = CanonicalStiefel(30, 6)
    for _ in range(4):
        bootstraps = data[rng.integers(len(data), size=(30, len(data)))]
        frames = np.linalg.svd(bootstraps, full_matrices=False)[2][:, :6].mT
        with pytest.warns(AlignmentWarning, match="through align"):
            find_center(manifold, [-align(frames)[0], *align(frames)[1:]], tolerance=1e-3)
        assert find_center(manifold, align(frames), tolerance=1e-6).gradient_norm <= 1e-6


def test_no_warning_for_obtuse_frames_unchanged_by_align():
    frames = make_unit_vectors(np.array([-1.3, -0.1, 0, 0.1, 1.3]))
    assert np.array_equal(align(frames), frames)
    assert np.allclose(karcher_mean(CanonicalStiefel(2, 1), frames).point, [[1], [0]])


@pytest.mark.parametrize(
    "seeds", [range(8), pytest.param(range(8, 60), marks=pytest.mark.slow)]
)
def test_median_warns_for_raw_svd_frames(seeds):
    for seed in seeds:
        with pytest.warns(AlignmentWarning, match="unaligned"):
            geometric_median(
                CanonicalStiefel(10, 3), make_readme_frames(seed), tolerance=1e-3
            )


@parametrize_product(count=[10, 30], noise=[0.1, 0.5])
def test_no_warning_for_median_with_outliers(rng, count, noise):
    for _ in range(10):
        frames = oracles.polar(
            oracles.draw_frame(rng, 30, 4) + noise * oracles.draw_frame(rng, count, 30, 4)
        )
        frames[: 3 * count // 10] = oracles.draw_frame(rng, 3 * count // 10, 30, 4)
        median = geometric_median(CanonicalStiefel(30, 4), frames, tolerance=1e-3)
        assert np.linalg.norm(median.point - frames[-1]) < 1.3


@pytest.mark.parametrize("count", [20, pytest.param(300, marks=pytest.mark.slow)])
def test_no_warning_for_resampled_aligned_frames(rng, count):
    frames = align(compute_principal_axes(load_digits().data, 20, 5))
    resamples = frames[rng.integers(20, size=(count, 20))]
    resamples[:5] = [rng.permutation(frames) for _ in range(5)]
    assert not np.allclose(align(resamples[-1]), resamples[-1])
    means = karcher_mean(CanonicalStiefel(64, 5), resamples, axis=1, tolerance=1e-4).point
    assert np.ptp(means[:5], axis=0).max() < 1e-3


@pytest.mark.parametrize(
    ("noise", "unaligned_count", "transform"),
    [
        (0.2, 1, np.diag([1, 1, 1, -1])),
        (0.1, 1, np.eye(4)[[1, 0, 2, 3]]),
        (0.1, 10, np.eye(4)[[1, 0, 2, 3]]),
        (1.3, 10, -np.eye(4)),
    ],
)
def test_mean_warns_for_sign_flips_and_column_swaps(rng, noise, unaligned_count, transform):
    frames = oracles.polar(
        oracles.draw_frame(rng, 300, 4) + noise * oracles.draw_frame(rng, 20, 300, 4)
    )
    frames[-unaligned_count:] = frames[-unaligned_count:] @ transform
    message = r"points\[19\]" if unaligned_count == 1 else "unaligned"
    with pytest.warns(AlignmentWarning, match=message):
        karcher_mean(CanonicalStiefel(300, 4), frames[None], axis=1, tolerance=0.1)


@pytest.mark.parametrize(("reversed_count", "warns"), [(3, False), (4, True), (20, True)])
def test_mean_warns_for_column_reversed_in_one_percent(rng, reversed_count, warns):
    manifold = CanonicalStiefel(30, 4)
    frames = oracles.polar(np.eye(30, 4) + 0.08 * rng.normal(size=(400, 30, 4)))
    frames[:reversed_count, :, 2] *= -1
    with assert_warns_if(warns, r"points\[1?\d\] is reversed"):
        karcher_mean(manifold, frames, tolerance=9, initial_point=frames[-1])
    assert not emits_warning(frames, geometric_median)
    assert not emits_warning(align(frames))


def test_no_warning_for_sign_flip_within_standard_error(rng):
    manifold = CanonicalStiefel(300, 4)
    frames = oracles.polar(
        oracles.draw_frame(rng, 300, 4) + 1.0 * oracles.draw_frame(rng, 20, 300, 4)
    )
    mean = karcher_mean(manifold, frames, tolerance=1e-3)
    frames[-1, :, -1] *= -1
    flipped_mean = karcher_mean(manifold, frames, tolerance=1e-3)
    assert manifold.dist(mean.point, flipped_mean.point) < np.sqrt(mean.variance / 20)


def test_swap_warning_also_reports_subthreshold_sign_flip(rng):
    frames = oracles.polar(
        oracles.draw_frame(rng, 300, 4) + 0.9 * oracles.draw_frame(rng, 20, 300, 4)
    )
    frames[-1, :, -1] *= -1
    frames[::2] = frames[::2][..., [1, 0, 2, 3]]
    with pytest.warns(AlignmentWarning, match="add by='sign'"):
        karcher_mean(CanonicalStiefel(300, 4), frames, tolerance=9)


def emits_warning(frames, find_center=karcher_mean, **options):
    manifold = CanonicalStiefel(*frames.shape[-2:], k=math.prod(frames.shape[1:-2]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        find_center(manifold, frames, tolerance=9, initial_point=frames[0], **options)
    return bool(caught)


def test_mean_warns_for_sklearn_pca_axes_unless_aligned():
    data = load_breast_cancer().data
    data = (data - data.mean(axis=0)) / data.std(axis=0)
    undetected_count = 0
    for seed in range(40):
        partitions = np.array_split(np.random.default_rng(seed).permutation(data), 8)
        frames = np.array(
            [np.linalg.svd(X - X.mean(0), False)[2][:5].T for X in partitions]
        )
        # As in scikit-learn's PCA, the largest entry of each axis is positive.
        frames *= np.sign(frames.max(axis=1) + frames.min(axis=1))[:, None]
        undetected_count += not emits_warning(frames)
        assert not emits_warning(align(frames))
    assert undetected_count <= 1


def test_median_has_higher_gain_threshold_than_mean():
    """Negating the last vector increases the concentration by a factor of 3.3."""
    frames = make_unit_vectors(np.array([-0.5, -0.25, 0, 0.25, 0.5, 2.1]))
    assert emits_warning(frames)
    assert not emits_warning(frames, geometric_median)


def test_no_warning_for_dispersed_rotations():
    for seed in range(20):
        vectors = np.random.default_rng(seed).normal(0, 0.4, (30, 3))
        assert not emits_warning(Rotation.from_rotvec(vectors).as_matrix())


def test_matching_of_rotations_preserves_determinant():
    """Negating one column would improve the match, but give a determinant of −1."""
    rotation = (np.eye(10) - 0.2) * [-1, *9 * [1]]
    frames = np.array([np.eye(10), np.eye(10), rotation])
    assert np.array_equal(align(frames), frames)
    assert not emits_warning(frames)


def test_warning_is_order_invariant_for_equally_central_frames():
    x, y, z, w = np.eye(4)
    frames = np.array([[-x, z], [x, y], [-z, w], [-w, -x]]).mT
    assert emits_warning(frames) == emits_warning(frames[::-1])


def test_warning_is_order_invariant_for_two_frames(rng):
    for _ in range(150):
        frames = oracles.polar(
            oracles.draw_frame(rng, 6, 3) + oracles.draw_frame(rng, 2, 6, 3)
        )
        frames[1] = frames[1][:, [1, 2, 0]]
        assert emits_warning(frames) == emits_warning(frames[::-1])


def test_product_factors_are_checked_independently(rng):
    factory = FrameFactory(12, 3, False, rng)
    frames = np.stack([factory.draw_samples(8, 1.2), factory.draw_samples(8, 0.1)], axis=1)
    assert not emits_warning(frames)
    frames[5, 1, :, 0] *= -1
    with pytest.warns(AlignmentWarning, match=r"points\[5\]"):
        karcher_mean(factory.make_manifold(k=2), frames, tolerance=1e-3)


def test_dispersed_factor_does_not_trigger_warning_for_concentrated_factor():
    """A column swap matches ``z_rotations`` better, but all are near their average."""
    z_rotations = Rotation.from_rotvec(np.outer([-0.7, 0.7] * 3, [0, 0, 1]))
    y_rotations = Rotation.from_rotvec(np.outer([-0.9, -0.4, 0, 0, 0.4, 0.9], [0, 1, 0]))
    assert not emits_warning(
        np.stack([z_rotations.as_matrix(), y_rotations.as_matrix()], 1)[..., :2]
    )


def test_warning_reports_largest_weight_unaligned_frame():
    """The frame with the largest overlap with the average has a negated first column."""
    frames = np.tile(np.eye(4), (5, 1, 1))[..., :3]
    frames[[0, 1], :, 1] *= -1
    frames[[2, 3], :, 2] *= -1
    frames[4, :, 0] *= -1
    with pytest.warns(AlignmentWarning, match=r"points\[1\]"):
        karcher_mean(CanonicalStiefel(4, 3), frames, [2, 5, 3, 4, 3.5], tolerance=9)
