"""With ``axis=``, each group gets the same result as in a separate call."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical import (
    AlignmentWarning,
    CanonicalStiefel,
    ConvergenceError,
    geometric_median,
    karcher_mean,
)
from stiefel_canonical._applications.statistics import grouped_centers

from ... import oracles
from ...conftest import FrameFactory, parametrize_product
from ...curves import make_unit_vectors

CENTER_FUNCTIONS = [karcher_mean, geometric_median]


def draw_groups(factory, shape, sample_count, radius=0.5):
    sample_sets = [factory.draw_samples(sample_count, radius) for _ in np.ndindex(shape)]
    return np.reshape(sample_sets, (*shape, sample_count, factory.n, factory.p))


def assert_matches_loop(
    find_center, manifold, groups, weights, actual, starts=None, **options
):
    expected = {
        i: find_center(
            manifold,
            groups[i],
            weights[i],
            initial_point=None if starts is None else starts[i],
            **options,
        )
        for i in np.ndindex(weights.shape[:-1])
    }
    assert actual.variance.shape == actual.gradient_norm.shape == weights.shape[:-1]
    for i, result in expected.items():
        assert_allclose(actual.point[i], result.point, atol=1e-8)
        assert actual.variance[i] == pytest.approx(result.variance, abs=1e-8)
    assert actual.gradient_norms.shape == (actual.iterations + 1,)


@pytest.mark.filterwarnings("ignore:The frames look unaligned")
@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize(
    ("find_center", "radius"),
    [
        *((karcher_mean, radius) for radius in (0, 0.5, 2.2)),
        *((geometric_median, radius) for radius in (0, 0.5)),
        pytest.param(geometric_median, 2.2, marks=pytest.mark.slow),
    ],
)
def test_weighted_centers_match_loop(factory, subspace, find_center, radius):
    manifold, groups = factory.make_manifold(), draw_groups(factory, (2, 4), 5, radius)
    weights = factory.rng.random((2, 4, 5)) * (factory.rng.random((2, 4, 5)) < 0.6)
    weights[..., 2] = 0.5
    original, transposed = groups.copy(), np.moveaxis(groups, 2, 1)
    actual = find_center(
        manifold, transposed, weights.swapaxes(1, 2), axis=1, subspace=subspace
    )
    assert_matches_loop(find_center, manifold, groups, weights, actual, subspace=subspace)
    assert np.array_equal(groups, original)


@parametrize_product(
    find_center=CENTER_FUNCTIONS,
    subspace=[False, True],
    container=[np.asarray, list, da.from_array],
)
def test_centers_match_loop_with_mass_factors_and_initial_points(
    tall_factory, find_center, subspace, container
):
    mass, weights = tall_factory.rng.uniform(1, 4, 12), np.tile(np.arange(1.0, 6), (3, 1))
    manifold = tall_factory.make_manifold(k=2, mass=mass)
    groups = draw_groups(tall_factory, (3, 2), 5).swapaxes(1, 2) / np.sqrt(mass)[:, None]
    groups = groups * (3 if subspace else 1)
    for starts in (None, groups[:, 1]):
        options = {"axis": -4, "subspace": subspace, "initial_point": starts}
        actual = find_center(manifold, container(groups), weights[0], **options)
        assert isinstance(actual.point, da.Array) == (container is da.from_array)
        assert_matches_loop(
            find_center, manifold, groups, weights, actual, starts, subspace=subspace
        )


def test_non_unique_median_matches_separate_call(rng):
    manifold, weights = CanonicalStiefel(2, 1), np.ones((20, 4))
    groups = make_unit_vectors(0.3 * rng.random((20, 4)) ** 4)
    actual = geometric_median(manifold, groups, axis=1)
    assert_matches_loop(geometric_median, manifold, groups, weights, actual)


@pytest.mark.parametrize("find_center", CENTER_FUNCTIONS)
@pytest.mark.parametrize(
    ("sample_count", "unused_name"), [(10, "_solve_group"), (101, "_iter_batch")]
)
def test_only_small_groups_are_batched(
    tall_factory, monkeypatch, find_center, sample_count, unused_name
):
    groups = draw_groups(tall_factory, (2,), sample_count)
    monkeypatch.delattr(grouped_centers, unused_name)
    result = find_center(tall_factory.make_manifold(), groups, axis=1)
    assert result.gradient_norm.max() <= 1e-10


def test_gradient_norms_come_from_slowest_group(tall_factory):
    groups = np.stack([tall_factory.draw_samples(6, radius) for radius in (0.01, 0.9, 0.1)])
    actual = karcher_mean(tall_factory.make_manifold(), groups, axis=1)
    slowest = karcher_mean(tall_factory.make_manifold(), groups[1:2], axis=1)
    assert_allclose(actual.gradient_norms, slowest.gradient_norms, atol=1e-13)
    slowest = karcher_mean(tall_factory.make_manifold(), groups[1])
    assert actual.gradient_norms[0] == pytest.approx(slowest.gradient_norms[0])
    ungrouped = karcher_mean(tall_factory.make_manifold(), groups[1], axis=0)
    assert (ungrouped.variance, type(ungrouped.variance)) == (slowest.variance, float)
    empty = karcher_mean(tall_factory.make_manifold(), groups[:0], axis=1)
    assert empty.point.shape == (0, 12, 3)


@pytest.mark.parametrize("find_center", CENTER_FUNCTIONS)
def test_errors_and_warnings_report_group_index(tall_factory, find_center):
    manifold, groups = tall_factory.make_manifold(), draw_groups(tall_factory, (3,), 5)
    groups[:2] = groups[:2, :1]
    with pytest.raises(ConvergenceError, match=r"group at index \[2\]") as caught:
        find_center(manifold, groups, axis=1, max_iterations=1)
    assert caught.value.index == (2,)
    assert_allclose(caught.value.iterate[:2], groups[:2, 0], atol=1e-14)
    groups[2, 3, :, 0] *= -1
    with pytest.warns(AlignmentWarning, match=r"points\[3\].*group at index \[2\]"):
        find_center(manifold, groups, axis=1)
    groups[1, 4] *= 2
    with pytest.raises(ValueError, match=r"points\[4\] are not orth.*group at index \[1\]"):
        find_center(manifold, groups, axis=1)


def test_invalid_group_arguments_raise_with_hint(tall_factory):
    manifold, groups = tall_factory.make_manifold(), draw_groups(tall_factory, (3,), 4)
    for nested in (groups, list(groups)):
        with pytest.raises(ValueError, match="axis="):
            karcher_mean(manifold, nested)
    for options, message in [
        ({"axis": 2}, "first 2 axes"),
        ({"axis": -1}, "first 2 axes"),
        ({"axis": True}, "first 2 axes"),
        ({"axis": 1, "weights": np.ones(3)}, r"\(4,\) or \(3, 4\)"),
        ({"axis": 1, "weights": np.eye(3, 4, 2)}, r"zero in the group at index \[2\]"),
        ({"axis": 1, "initial_point": groups[0]}, "one for each group"),
    ]:
        with pytest.raises(ValueError, match=message):
            karcher_mean(manifold, groups, **options)
    means = karcher_mean(manifold, list(groups), axis=1).point
    gradient = sum(oracles.log(means[2], W) for W in groups[2])
    assert abs(gradient).max() < 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_non_unique_mean_matches_separate_call(seed):
    factory = FrameFactory(4, 2, True, np.random.default_rng(seed))
    manifold, U, weights = factory.make_manifold(), factory.draw_frame(), [0.1, 0.9]
    groups = np.array([[U, U * [-1, 1]], [U, factory.draw_neighbor(U, 0.3)]])
    with pytest.warns(AlignmentWarning, match=r"group at index \[0\]"):
        actual = karcher_mean(manifold, groups, weights, axis=1)
    with pytest.warns(AlignmentWarning):
        expected = [karcher_mean(manifold, frames, weights).point for frames in groups]
    assert_allclose(actual.point, expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The frames look unaligned")
@pytest.mark.parametrize(("seed", "shape"), [(126, (3, 2)), (352, (2, 1))])
def test_dispersed_group_with_distant_initial_point_matches_separate_call(seed, shape):
    rng, manifold = np.random.default_rng(seed), CanonicalStiefel(*shape)
    frames = oracles.polar(np.eye(*shape) + 0.9 * rng.normal(size=(30, *shape)))
    start = oracles.draw_frame(rng, *shape)
    expected = karcher_mean(manifold, frames, initial_point=start)
    actual = karcher_mean(manifold, frames[None], initial_point=start, axis=1)
    assert_allclose(actual.point[0], expected.point, atol=1e-9)


def test_verbosity_prints_one_summary_for_all_groups(tall_factory, capsys):
    manifold, groups = tall_factory.make_manifold(), draw_groups(tall_factory, (3,), 4)
    karcher_mean(manifold, groups, axis=1, verbosity=1)
    assert capsys.readouterr().out.count("Terminated - min grad norm") == 1


def test_empty_axis_raises_and_single_group_error_has_no_group_index(tall_factory):
    manifold, groups = tall_factory.make_manifold(), draw_groups(tall_factory, (3,), 4)
    with pytest.raises(ValueError, match="empty along axis 1"):
        karcher_mean(manifold, groups[:, :0], axis=1)
    with pytest.raises(ValueError, match=r"nearest_point\.$"):
        karcher_mean(manifold, 2 * groups[0], axis=0)


def test_opposite_determinants_error_reports_group_index():
    groups = np.tile(np.eye(3), (2, 3, 1, 1))
    groups[1, 2] *= -1
    with pytest.raises(ValueError, match=r"opposite determinants.*group at index \[1\]"):
        karcher_mean(CanonicalStiefel(3, 3), groups, axis=1)
