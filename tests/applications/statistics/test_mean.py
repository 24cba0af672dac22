"""Tests of ``karcher_mean``."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymanopt.manifolds import ComplexGrassmann, Grassmann, Stiefel

from stiefel_canonical import (
    CanonicalStiefel,
    ComplexCanonicalStiefel,
    ConvergenceError,
    differentiable,
    karcher_mean,
)
from stiefel_canonical._applications.statistics import center
from stiefel_canonical._tall_arrays.mass import NotPositiveDefiniteError

from ... import oracles, pairs

# Whether random frames emit an AlignmentWarning depends on the seed.
ignore_unaligned_warning = pytest.mark.filterwarnings("ignore:The frames look unaligned")


@pytest.mark.parametrize("k", [1, 2])
def test_mean_recovers_center_of_zero_sum_tangent_vectors(factory, k):
    center, weights = factory.draw_frame(*[k][: k - 1]), factory.rng.uniform(1, 5, 9)
    steps = np.stack([factory.draw_tangent(center, 0.5) for _ in weights])
    steps -= np.average(steps, 0, weights)
    mean = karcher_mean(
        factory.make_manifold(k=k), [oracles.exp(center, X) for X in steps], weights
    )
    assert_allclose(mean.point, center, atol=2e-10)
    squared_distances = [oracles.inner(center, X, X) for X in steps]
    assert mean.variance == pytest.approx(np.average(squared_distances, weights=weights))
    assert mean.gradient_norm <= 1e-10
    assert mean.iterations <= 8


@ignore_unaligned_warning
def test_mean_converges_for_uniformly_random_frames(tall_factory):
    manifold, frames = tall_factory.make_manifold(), tall_factory.draw_frame(12)
    mean = karcher_mean(manifold, frames)
    logs = manifold.log(mean.point, frames)
    assert oracles.norm(mean.point, logs.mean(axis=0)) <= 1e-10
    assert mean.iterations < 70


@ignore_unaligned_warning
def test_mean_of_two_points_is_midpoint(factory):
    manifold = factory.make_manifold()
    for family, U, W in pairs.make_structured_pairs(factory.rng, *factory[:3])[::3]:
        mean, half_distance = karcher_mean(manifold, [U, W]), manifold.dist(U, W) / 2
        assert_allclose(
            manifold.dist(mean.point, [U, W]), half_distance, atol=1e-10, err_msg=family
        )


def test_mean_treats_weights_as_multiplicities(tall_factory):
    manifold, (U, W, V) = tall_factory.make_manifold(), tall_factory.draw_samples(3, 0.5)
    assert_allclose(karcher_mean(manifold, [U]).point, U, atol=1e-15)
    assert_allclose(karcher_mean(manifold, [U] * 5).point, U, atol=1e-14)
    expected = karcher_mean(manifold, [U, W, V], [2, 1, 1]).point
    assert_allclose(karcher_mean(manifold, [U, W, U, V]).point, expected, atol=1e-9)
    actual = karcher_mean(manifold, iter([-U, U, W, V]), [0, 1e308, 5e307, 5e307])
    assert_allclose(actual.point, expected, atol=1e-14)


def test_mean_of_rotations_has_positive_determinant():
    rotations = [np.diag(2.0 * axis - 1) for axis in np.eye(3)]  # Their average is −I/3.
    with pytest.warns(UserWarning, match="unaligned"):
        mean = karcher_mean(CanonicalStiefel(3, 3), rotations)
    assert np.linalg.det(mean.point) > 0


def test_mean_of_equidistant_equator_points_is_pole():
    equator_points = [[[np.cos(t)], [np.sin(t)], [0]] for t in 2 * np.pi * np.arange(3) / 3]
    with pytest.warns(UserWarning, match="unaligned"):
        mean = karcher_mean(CanonicalStiefel(3, 1), equator_points)
    assert_allclose(np.abs(mean.point).T, [[0, 0, 1]], atol=1e-9)


def test_subspace_mean_equals_grassmann_mean_for_any_bases(tall_factory):
    manifold, frames = tall_factory.make_manifold(), tall_factory.draw_samples(7, 1.0)
    grassmann_class = ComplexGrassmann if tall_factory.is_complex else Grassmann
    grassmann = grassmann_class(tall_factory.n, tall_factory.p)
    mean = karcher_mean(manifold, frames @ tall_factory.draw_rotation(3, 7), subspace=True)
    assert np.linalg.norm(sum(grassmann.log(mean.point, U) for U in frames)) < 1e-9
    squared_distances = [grassmann.dist(mean.point, U) ** 2 for U in frames]
    assert mean.variance == pytest.approx(np.mean(squared_distances))
    other = karcher_mean(manifold, frames, subspace=True).point
    assert_allclose(oracles.projector(other), oracles.projector(mean.point), atol=1e-12)


def test_mean_resumes_from_convergence_error_iterate(tall_factory):
    manifold, frames = tall_factory.make_manifold(), tall_factory.draw_samples(6, 1.0)
    with pytest.raises(ConvergenceError, match="2 iterations") as caught:
        karcher_mean(manifold, frames, max_iterations=2)
    point, residual = caught.value.iterate, caught.value.residual
    assert oracles.norm(point, manifold.log(point, frames).mean(0)) == pytest.approx(
        residual
    )
    resumed = karcher_mean(manifold, frames, initial_point=point, tolerance=2 * residual)
    assert resumed.iterations == 0


def test_verbosity_controls_printed_line_count(tall_factory, capsys):
    frames, lines = tall_factory.draw_samples(4, 0.5), []
    for verbosity in range(3):
        mean = karcher_mean(tall_factory.make_manifold(), frames, verbosity=verbosity)
        lines.append(capsys.readouterr().out.strip().splitlines())
    assert list(map(len, lines)) == [0, 2, 5 + mean.iterations]
    assert lines[1][1].startswith("Terminated - min grad norm reached")


@pytest.mark.parametrize("unaligned_count", [1, 3])
@pytest.mark.parametrize(
    "transform", [np.diag([1, -1, 1]), np.eye(3)[::-1]], ids=["sign", "order"]
)
def test_mean_warns_for_unaligned_frames(tall_factory, unaligned_count, transform):
    frames = tall_factory.draw_samples(6, 0.1)
    frames[-unaligned_count:] = frames[-unaligned_count:] @ transform
    with pytest.warns(UserWarning, match=r"unaligned.*points\[\d\].*align") as caught:
        karcher_mean(tall_factory.make_manifold(), frames)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, U: karcher_mean(m, []), "points is empty"),
        (lambda m, U: karcher_mean(m, U), "Wrap a single point in a list"),
        (lambda m, U: karcher_mean(m, [U, [U, U]]), r"points\[1\] must have shape"),
        (lambda m, U: karcher_mean(m, [U, U], [1]), r"weights must have shape \(2,\)"),
        (lambda m, U: karcher_mean(m, [U, U], [1, -1]), r"weights\[1\] is negative"),
        (lambda m, U: karcher_mean(m, [U, U], [1, np.nan]), r"weights\[1\] is NaN"),
        (lambda m, U: karcher_mean(m, [U, U], [0, 0]), "All weights are zero"),
        (lambda m, U: karcher_mean(m, [U], tolerance=-1), "tolerance"),
        (lambda m, U: karcher_mean(m, [U], verbosity=None), "verbosity.*Pass 0"),
        (lambda m, U: karcher_mean(m, [U], initial_point=[U, U]), "one point"),
        (
            lambda m, U: karcher_mean(m, [U], initial_point=-U),
            "initial_point.*determinants",
        ),
        (
            lambda m, U: karcher_mean(m, [U, U, -U]),
            r"points\[0\] and points\[2\] have opposite",
        ),
    ],
)
def test_mean_errors_name_invalid_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call(CanonicalStiefel(3, 3), np.eye(3))


def test_mean_rejects_pymanopt_stiefel():
    with pytest.raises(TypeError, match="must be a CanonicalStiefel"):
        karcher_mean(Stiefel(3, 2), [np.eye(3, 2)])


def test_gradient_norms_has_one_entry_per_iterate(tall_factory):
    manifold, frames = tall_factory.make_manifold(), tall_factory.draw_samples(6, 1.0)
    mean = karcher_mean(manifold, frames, initial_point=frames[0])
    assert mean.gradient_norms.shape == (mean.iterations + 1,)
    initial_norm = oracles.norm(frames[0], manifold.log(frames[0], frames).mean(axis=0))
    assert mean.gradient_norms[[0, -1]] == pytest.approx([initial_norm, mean.gradient_norm])
    with pytest.raises(ConvergenceError) as caught:
        karcher_mean(manifold, frames, initial_point=frames[0], max_iterations=2)
    assert mean.gradient_norms[2] == caught.value.residual


@pytest.mark.parametrize(
    ("subspace", "hint"),
    [(False, "Align the frames, or increase"), (True, ". Increase max_it")],
)
def test_convergence_hint_depends_on_subspace_option(tall_factory, subspace, hint):
    manifold, frames = tall_factory.make_manifold(), tall_factory.draw_samples(6, 0.5)
    with pytest.raises(ConvergenceError, match=hint):
        karcher_mean(manifold, frames, subspace=subspace, max_iterations=1)
    assert karcher_mean(manifold, frames, subspace=subspace).gradient_norm < 1e-10


@pytest.mark.parametrize("verbosity", [Fraction(0), np.array([0])])
def test_verbosity_accepts_values_comparable_to_numbers(verbosity, capsys):
    karcher_mean(CanonicalStiefel(3, 2), [np.eye(3, 2)], verbosity=verbosity)
    assert not capsys.readouterr().out


@pytest.mark.parametrize("axis", [None, 1])
@pytest.mark.parametrize("subspace", [False, True])
def test_zero_weight_point_can_be_replaced_by_any_frame(factory, axis, subspace):
    manifold, frames = factory.make_manifold(), factory.draw_samples(4, 0.3)
    expected = karcher_mean(manifold, frames[1:], subspace=subspace).point

    def compute_mean(weights):
        points = frames if axis is None else frames[None]
        return karcher_mean(manifold, points, weights, axis=axis, subspace=subspace).point

    frames[0] = np.nan
    with pytest.raises(
        ValueError, match=r"points\[0\] contains NaN.*replaced by any frame"
    ):
        compute_mean([0, 1, 1, 1])
    for weights in [1, 1, 1, 1], [1, 0, 1, 1]:
        with pytest.raises(ValueError, match=r"contains NaN(?!.*any frame)"):
            compute_mean(weights)
    frames[0] = -frames[1] * np.r_[1, -np.ones(factory.p - 1)]
    assert np.abs(compute_mean([0, 1, 1, 1]) - expected).max() < 1e-9


def test_invalid_initial_point_error_has_no_zero_weight_hint():
    points = [np.eye(3, 1)] * 2
    with pytest.raises(ValueError, match=r"initial_point(?!.*any frame)"):
        karcher_mean(CanonicalStiefel(3, 1), points, [0, 1], initial_point=2 * points[0])


def test_indefinite_mass_error_propagates_with_zero_weight(monkeypatch):
    def raise_not_positive_definite(*arguments):
        raise NotPositiveDefiniteError

    monkeypatch.setattr(center, "reduce_set", raise_not_positive_definite)
    with pytest.raises(ValueError, match=r"^mass is not positive definite\. Pass"):
        karcher_mean(CanonicalStiefel(3, 1), [np.eye(3, 1)] * 2, [0, 1])


def test_type_error_reports_module_of_same_named_class():
    foreign_manifold = type(
        "CanonicalStiefel", (), {"__module__": "geoopt.manifolds.stiefel"}
    )()
    for call in (
        lambda: karcher_mean(foreign_manifold, []),
        lambda: differentiable(foreign_manifold),
    ):
        with pytest.raises(TypeError, match=r"geoopt\.manifolds\.stiefel\.CanonicalS"):
            call()


def test_tangent_pca_on_real_view_recovers_complex_direction(rng):
    manifold = ComplexCanonicalStiefel(5, 2)
    U = oracles.draw_frame(rng, 5, 2, is_complex=True)
    direction = oracles.draw_tangent(rng, U)
    frames = manifold.exp(U, np.multiply.outer([-0.2, 0.1, 0.1], direction))
    U = karcher_mean(manifold, frames).point
    logs = manifold.log(U, frames)
    scaled = logs + (np.sqrt(0.5) - 1) * U @ (U.conj().T @ logs)
    axis = np.linalg.svd(scaled.reshape(3, -1).view(float))[2][0].view(complex)
    axis = axis.reshape(U.shape)
    axis += (np.sqrt(2) - 1) * U @ (U.conj().T @ axis)
    assert abs(manifold.inner_product(U, axis, direction)) == pytest.approx(1)
