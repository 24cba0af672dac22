"""Means and medians of widely spread points are the lowest minimum, and no saddle point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from stiefel_canonical import (
    CanonicalStiefel,
    ComplexCanonicalStiefel,
    differentiable,
    geometric_median,
    interpolate,
    karcher_mean,
)
from stiefel_canonical._applications.statistics import center, restarts
from stiefel_canonical._manifold.stiefel import get_geometry

from ... import oracles
from ...conftest import parametrize_product
from ...curves import make_unit_vectors

pytestmark = pytest.mark.filterwarnings("ignore:The frames look unaligned")
EXPONENTS = {karcher_mean: 2, geometric_median: 1}
CIRCLE = CanonicalStiefel(2, 1)


def compute_span_objective(points, frames, exponent):
    """Shapes are ``(starts, 1, k, n, p)`` and ``(N, k, n, p)``."""
    cosines = np.linalg.svdvals(oracles.adjoint(points) @ frames).clip(max=1)
    return (np.linalg.norm(np.arccos(cosines), axis=(-2, -1)) ** exponent).mean(axis=-1)


def find_best_span_objective(frames, exponent):
    """Run the iteration of Karcher or Weiszfeld from each of ``frames``."""
    points = frames[:, None]
    for _ in range(30):
        tangents = frames @ np.linalg.inv(oracles.adjoint(points) @ frames) - points
        left, values, right = np.linalg.svd(tangents, full_matrices=False)
        logs = left * np.arctan(values)[..., None, :] @ right
        squares = (abs(logs) ** 2).sum(axis=(2, 3, 4), keepdims=True)
        weights = (squares + 1e-4) ** (exponent / 2 - 1)
        steps = (weights * logs).sum(1, keepdims=True) / weights.sum(1, keepdims=True)
        points = oracles.polar(points + steps)
    return compute_span_objective(points, frames, exponent).min()


def compute_circle_mean(angles, weights=None):
    """Each minimum is the average of the angles, unwrapped at one of the gaps."""
    unwrapped = (angles - angles[:, None]) % (2 * np.pi) + angles[:, None]
    means = np.average(unwrapped, axis=1, weights=weights)
    variances = np.average((unwrapped - means[:, None]) ** 2, axis=1, weights=weights)
    return means[variances.argmin()]


def make_equator_points(count, n=3):
    points = np.zeros((count, n, 1))
    points[:, :2] = make_unit_vectors(2 * np.pi * np.arange(count) / count)
    return points


@parametrize_product(
    find_center=list(EXPONENTS), variant=["real", "complex", "mass", "factors"]
)
def test_subspace_center_is_no_worse_than_any_restart(rng, find_center, variant):
    k, is_complex = 3 if variant == "factors" else 1, variant == "complex"
    groups = oracles.draw_frame(rng, 6, 10, k, 4, 2, is_complex=is_complex)
    mass = np.arange(1.0, 5) if variant == "mass" else None
    scale = 1 if mass is None else np.sqrt(mass)[:, None]
    manifold_class = ComplexCanonicalStiefel if is_complex else CanonicalStiefel
    points = (groups if k > 1 else groups[:, :, 0]) / scale
    result = find_center(
        manifold_class(4, 2, k=k, mass=mass), points, axis=1, subspace=True
    )
    exponent = EXPONENTS[find_center]
    for point, frames in zip(result.point, groups, strict=True):
        actual = compute_span_objective(scale * point, frames, exponent)
        assert actual <= find_best_span_objective(frames, exponent) + 1e-9


def test_mean_is_lower_of_two_nearly_equal_minima():
    """With this seed, the coarse descents rank the two lowest minima in reverse."""
    frames = oracles.draw_frame(np.random.default_rng(287), 12, 6, 3)
    mean = karcher_mean(CanonicalStiefel(6, 3), frames, subspace=True)
    assert mean.variance <= find_best_span_objective(frames[:, None], 2) + 1e-9


@pytest.mark.parametrize("find_center", EXPONENTS)
def test_center_of_rotations_is_no_worse_than_grid_search(rng, find_center):
    grid = Rotation.random(20000, rng=rng).as_quat()
    for _ in range(8):
        rotations = Rotation.random(9, rng=rng)
        point = find_center(CanonicalStiefel(3, 3), rotations.as_matrix()).point
        quaternions = np.vstack([Rotation.from_matrix(point).as_quat(), grid])
        angles = np.arccos(abs(quaternions @ rotations.as_quat().T).clip(max=1))
        values = (angles ** EXPONENTS[find_center]).sum(axis=1)
        assert values.argmin() == 0


@pytest.mark.parametrize("count", [7, 40, 300])
def test_weighted_mean_on_circle_is_global_minimum(rng, count):
    angles, weights = rng.normal(0, 1.8, (12, count)), rng.uniform(1, 3, (12, count))
    actual = karcher_mean(CIRCLE, make_unit_vectors(angles), weights, axis=1).point
    expected = np.array(list(map(compute_circle_mean, angles, weights, strict=True)))
    assert_allclose(actual, make_unit_vectors(expected), atol=1e-9)


@pytest.mark.parametrize(
    ("seed", "count", "deviation"), [(18, 300, 1.8), (31, 300, 1.8), (3, 1000, 2.0)]
)
def test_mean_on_circle_is_lowest_of_closely_spaced_minima(seed, count, deviation):
    """With these seeds, the restarts from samples end beside the global minimum."""
    angles = np.random.default_rng(seed).normal(0, deviation, count)
    expected = make_unit_vectors(np.array(compute_circle_mean(angles)))
    actual = karcher_mean(CIRCLE, make_unit_vectors(angles)).point
    assert_allclose(actual, expected, atol=1e-9)


def test_mean_finds_global_minimum_of_each_factor(rng):
    angles = rng.uniform(-np.pi, np.pi, (20, 6))
    manifold = CanonicalStiefel(2, 1, k=20)
    actual = karcher_mean(manifold, make_unit_vectors(angles.T)).point
    expected = np.array(list(map(compute_circle_mean, angles)))
    assert_allclose(actual, make_unit_vectors(expected), atol=1e-9)


def test_median_of_many_factors_is_no_worse_than_global_mean(rng):
    angles = rng.uniform(-np.pi, np.pi, (20, 6))
    manifold, points = CanonicalStiefel(2, 1, k=20), make_unit_vectors(angles.T)
    mean = make_unit_vectors(np.array(list(map(compute_circle_mean, angles))))
    median = geometric_median(manifold, points).point
    assert manifold.dist(median, points).sum() < manifold.dist(mean, points).sum()


@pytest.mark.parametrize("n", [3, 20000])
@pytest.mark.parametrize("has_initial_point", [False, True])
def test_mean_of_equator_points_is_not_saddle_point(n, has_initial_point):
    points = make_equator_points(5, n)
    start = points[0] if has_initial_point else None
    mean = karcher_mean(CanonicalStiefel(n, 1), points, initial_point=start)
    assert_allclose(mean.point[:2], 0, atol=1e-9)
    assert mean.variance == pytest.approx(np.pi**2 / 4)


def test_complex_mean_leaves_real_saddle_point():
    points = make_unit_vectors(np.pi * np.arange(3) / 3)
    manifold = ComplexCanonicalStiefel(2, 1)
    mean = karcher_mean(manifold, points, subspace=True, initial_point=points[0])
    assert mean.variance == pytest.approx(np.pi**2 / 16)


@pytest.mark.parametrize("start_index", [0, 1])
@pytest.mark.parametrize("transform", [np.eye(2), -np.eye(2), np.eye(2)[::-1]])
def test_median_of_orthogonal_spans_is_repeated_span(transform, start_index):
    """With opposite bases, the logarithms from ``A`` cancel."""
    A, B = np.hsplit(np.eye(4), 2)
    start = [A, oracles.polar(A + 0.1 * B)][start_index]
    median = geometric_median(
        CanonicalStiefel(4, 2), [A, B, B @ transform], subspace=True, initial_point=start
    )
    assert_allclose(oracles.projector(median.point), oracles.projector(B), atol=1e-9)


#: The polar factor of their average leads to the local minimum at 0.
LOCAL_MINIMUM_ANGLES = np.array([-2.9, -0.4, 0.2, 0.3, 2.8])


def test_initial_point_selects_local_minimum():
    points = make_unit_vectors(LOCAL_MINIMUM_ANGLES)
    local = karcher_mean(CIRCLE, points, initial_point=[[1], [0]])
    assert_allclose(local.point, [[1], [0]], atol=1e-9)
    assert karcher_mean(CIRCLE, points).variance < 0.9 * local.variance


def test_differentiable_mean_is_global_minimum():
    actual = differentiable(CIRCLE).mean(make_unit_vectors(LOCAL_MINIMUM_ANGLES))
    expected = make_unit_vectors(np.array(compute_circle_mean(LOCAL_MINIMUM_ANGLES)))
    assert_allclose(actual, expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_interpolant_center_is_not_restarted():
    """Only at the center 0 do the logarithms equal the angles."""
    angles = LOCAL_MINIMUM_ANGLES
    curve = interpolate(CIRCLE, angles, make_unit_vectors(angles), method="polynomial")
    assert_allclose(curve(1.5), make_unit_vectors(np.array(1.5)), atol=1e-9)


@pytest.mark.parametrize("find_center", EXPONENTS)
@pytest.mark.parametrize("count", [10, 50])
def test_center_is_invariant_to_order_and_bases(rng, find_center, count):
    manifold = CanonicalStiefel(5, 2)
    for frames in oracles.draw_frame(rng, 2, count, 5, 2):
        bases = rng.permutation(frames) @ rng.normal(size=(count, 2, 2))
        first, second = (find_center(manifold, X, subspace=True) for X in (frames, bases))
        assert manifold.dist(first.point, second.point, subspace=True) < 1e-7


def test_restart_keeps_result_of_same_minimum_at_loose_tolerance(rng):
    manifold, options = CanonicalStiefel(6, 3), {"subspace": True, "tolerance": 1e-3}
    for points in oracles.draw_frame(rng, 8, 6, 6, 3):
        mean = karcher_mean(manifold, points, **options).point
        resumed = karcher_mean(manifold, points, initial_point=mean, **options)
        assert_allclose(resumed.point, mean, atol=1e-12)


@pytest.mark.parametrize("find_center", EXPONENTS)
@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize(
    ("radius", "module", "name"),
    [(0.5, restarts, "_compute_angles"), (1.0, center, "find_lower_point")],
)
def test_concentrated_set_skips_angles_and_restarts(
    tall_factory, monkeypatch, find_center, subspace, radius, module, name
):
    frames = tall_factory.draw_samples(8, radius)
    monkeypatch.delattr(module, name)
    result = find_center(tall_factory.make_manifold(), frames, subspace=subspace)
    assert result.gradient_norm <= 1e-10


def draw_rotations(seed, count):
    rotations = oracles.polar(np.random.default_rng(seed).normal(size=(count, 3, 3)))
    rotations[..., 0] *= np.linalg.det(rotations)[:, None]
    return rotations


@pytest.mark.filterwarnings("ignore:The (samples|frames)")
@pytest.mark.parametrize("find_center", EXPONENTS)
def test_samples_from_seed_of_perturbation_do_not_raise(find_center):
    """The first rotation is the polar factor of the package's seeded noise."""
    manifold, rotations = CanonicalStiefel(3, 3), draw_rotations(0, 40)
    first, second = (find_center(manifold, X).point for X in (rotations, rotations[::-1]))
    assert_allclose(first, second, atol=1e-6)
    assert_allclose(
        restarts._perturb_point(get_geometry(manifold), rotations[0]),
        rotations[0],
        atol=1e-9,
    )
    curve = interpolate(manifold, range(40), rotations, method="rbf")
    assert_allclose(curve(0), rotations[0], atol=1e-7)


def test_product_median_with_reflected_average_is_order_independent():
    manifold, points = (
        CanonicalStiefel(3, 3, k=3),
        draw_rotations(3, 30).reshape(10, 3, 3, 3),
    )
    first, second = (geometric_median(manifold, X).point for X in (points, points[::-1]))
    assert_allclose(first, second, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The (samples|frames)")
def test_interpolant_with_reflected_average_has_values_of_release_0_7():
    """Its center starts near the first sample. Pickled interpolants depend on that."""
    rotations = draw_rotations(2, 10)
    curve = interpolate(CanonicalStiefel(3, 3), range(10), rotations, method="rbf")
    assert_allclose(curve(4.5)[0], [-0.67448177, 0.61565396, 0.40748564], atol=1e-7)
