"""Tests of ``geometric_median``."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits

from stiefel_canonical import (
    CanonicalStiefel,
    ComplexCanonicalStiefel,
    ConvergenceError,
    geometric_median,
    karcher_mean,
)

from ... import oracles
from ...curves import TwoFlowCurve, compute_error


@pytest.mark.parametrize("k", [1, 2])
def test_median_recovers_center_of_zero_sum_directions(factory, k):
    """Each gradient term is a weight times a unit vector, independent of the distance."""
    center = factory.draw_frame(*[k][: k - 1])
    gradient_terms = np.stack([factory.draw_tangent(center) for _ in range(7)])
    gradient_terms -= gradient_terms.mean(axis=0)
    weights = np.array([oracles.norm(center, X) for X in gradient_terms])
    lengths = factory.rng.uniform(0.05, 0.6, 7)
    frames = [oracles.exp(center, X) for X in (gradient_terms.T * lengths / weights).T]
    median = geometric_median(factory.make_manifold(k=k), frames, weights)
    assert_allclose(median.point, center, atol=1e-9)
    assert median.variance == pytest.approx(np.average(lengths**2, weights=weights))
    assert median.iterations < 30


@pytest.mark.parametrize("subspace", [False, True])
def test_median_converges_to_optimal_sample(tall_factory, subspace):
    manifold, frames = tall_factory.make_manifold(), tall_factory.draw_samples(5, 0.4)
    X = tall_factory.draw_tangent(frames[0])
    geodesic_points = [oracles.exp(frames[0], t * X) for t in (-0.5, -1e-3, 0, 0.01, 0.9)]
    for points, weights in [
        (frames[:1], None),
        (frames, [4.01, 1, 1, 1, 1]),
        (frames[[1, 0, 2, 0, 0]], None),
        (frames[[0, 0, 0]], None),
        (frames[:2], [1.001, 1]),
        (geodesic_points, None),
    ]:
        median = geometric_median(manifold, points, weights, subspace=subspace)
        assert compute_error(median.point, frames[0], subspace) < 1e-11
        assert median.iterations < 30


def test_median_of_two_samples_is_midpoint(tall_factory):
    U = tall_factory.draw_frame()
    X = tall_factory.draw_tangent(U)
    median = geometric_median(tall_factory.make_manifold(), [U, oracles.exp(U, X)])
    assert_allclose(median.point, oracles.exp(U, X / 2), atol=1e-12)


def test_median_converges_from_non_optimal_sample(tall_factory):
    manifold, frames = tall_factory.make_manifold(), tall_factory.draw_samples(5, 0.4)
    median = geometric_median(manifold, frames, initial_point=frames[0])
    assert_allclose(median.point, geometric_median(manifold, frames).point, atol=1e-9)


def test_median_of_pca_bases_is_robust_to_corrupted_groups(rng):
    def compute_axes(images):
        return np.linalg.svd(images - images.mean(axis=0), full_matrices=False)[2][:5].T

    images = rng.permutation(load_digits().data)
    groups = np.array_split(images, 12)
    groups[:4] = [group[:, rng.permutation(64)] for group in groups[:4]]
    mean, median = (
        find_center(CanonicalStiefel(64, 5), map(compute_axes, groups), subspace=True).point
        for find_center in (karcher_mean, geometric_median)
    )
    errors = [
        np.linalg.norm(scipy.linalg.subspace_angles(X, compute_axes(images)))
        for X in (median, mean)
    ]
    assert errors[0] < errors[1] / 2


def test_median_resumes_from_convergence_error_iterate(tall_factory):
    manifold, frames = tall_factory.make_manifold(), tall_factory.draw_samples(6, 1.0)
    frames[0] = tall_factory.draw_neighbor(frames[1], 0.1)
    with pytest.raises(ConvergenceError, match="median did not converge") as caught:
        geometric_median(manifold, frames, max_iterations=2)
    resumed = geometric_median(manifold, frames, initial_point=caught.value.iterate)
    assert resumed.gradient_norms[0] == pytest.approx(caught.value.residual)
    assert resumed.gradient_norm <= 1e-10


@pytest.mark.parametrize("h", np.geomspace(1e-5, 1e-2, 13))
def test_median_of_four_nearly_collinear_samples_is_diagonal_intersection(h):
    t = h * np.array([0, 1, 3, 7])
    frames = np.stack([np.cos(t), np.sin(t), np.ones(4)], axis=1)[..., None] / np.sqrt(2)
    x, y, _ = geometric_median(CanonicalStiefel(3, 1), frames).point.ravel()
    assert np.arctan2(y, x) / h == pytest.approx(1.4, abs=2e-3)


@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize("length", [1e-6, 1e-3, 1e-2, 0.3])
def test_median_is_optimal_for_even_sample_count_on_short_curve(
    tall_factory, length, subspace
):
    manifold, curve = tall_factory.make_manifold(), TwoFlowCurve(tall_factory)
    t = length * np.sort(tall_factory.rng.random(6))
    median = geometric_median(manifold, curve(t), subspace=subspace)
    candidates = np.concatenate([[median.point], curve(np.linspace(t[2], t[3], 21))])
    distance_sums = manifold.dist(candidates[:, None], curve(t), subspace=subspace).sum(
        axis=1
    )
    assert distance_sums[0] <= distance_sums.min() + 1e-13
    assert median.iterations < 30


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_median_finds_repeated_span_with_ill_conditioned_mass(tall_factory, container):
    n = tall_factory.n
    R = np.geomspace(1, 1e4, n)[:, None] * tall_factory.draw_rotation(n)
    frames = tall_factory.draw_samples(3, 0.4)[[0, 1, 0, 2, 0]]
    bases = np.linalg.solve(R, frames @ tall_factory.draw_ambient(5)[:, :3])
    manifold = tall_factory.make_manifold(mass=container(oracles.adjoint(R) @ R))
    median = geometric_median(manifold, bases, subspace=True)
    assert compute_error(R @ median.point, frames[0], subspace=True) < 1e-7
    assert median.iterations < 10


def test_mean_of_orthogonal_spans_raises_with_tolerance_hint(rng):
    manifold = ComplexCanonicalStiefel(10, 2)
    spans = np.stack([np.eye(10)[:, [0, j]] for j in (1, 1, 1, 2, 2)])
    spans = spans + 1e-7 * oracles.draw_gaussian(rng, spans.shape, is_complex=True)
    with pytest.raises(ConvergenceError, match=r"right angles.*no unique mean") as caught:
        karcher_mean(manifold, spans, subspace=True, max_iterations=30)
    assert "lign" not in str(caught.value)
    mean = karcher_mean(manifold, spans, subspace=True, tolerance=2 * caught.value.residual)
    assert mean.variance == pytest.approx(0.4 * 0.6 * (np.pi / 2) ** 2, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The frames look unaligned")
@pytest.mark.parametrize("seed", [7, 23])
def test_median_objective_decreases_monotonically(seed, capsys):
    """With these seeds, an L-BFGS step overshoots on the widely spread points."""
    frames = oracles.draw_frame(np.random.default_rng(seed), 5, 3, 1)
    geometric_median(CanonicalStiefel(3, 1), frames, verbosity=2)
    rows = [
        geodesic_points.split() for geodesic_points in capsys.readouterr().out.splitlines()
    ]
    values = [float(row[1]) for row in rows if row and row[0].isdigit()]
    assert np.diff(values).max() < 1e-12
