"""The manual's recommendations for choosing samples and methods, and their limits."""

import numpy as np
import pytest
from scipy.interpolate import make_lsq_spline
from scipy.linalg import expm
from scipy.spatial.transform import Rotation, RotationSpline

from stiefel_canonical import (
    AlignmentWarning,
    CanonicalStiefel,
    ComplexCanonicalStiefel,
    align,
    interpolate,
)

from ... import oracles
from ...conftest import parametrize_product
from ...curves import make_unit_vectors
from ...pod_models import MODELS
from ...refinement import REFINEMENT_RULES, run_refinement

CIRCLE = CanonicalStiefel(2, 1)


@pytest.mark.slow
@parametrize_product(model=MODELS, seed=range(3))
def test_voronoi_refinement_keeps_error_estimate_reliable(model, seed):
    nearby_rule_error, nearby_rule_estimate = run_refinement(
        model, REFINEMENT_RULES[0], np.random.default_rng(seed)
    )
    error, estimate = run_refinement(
        model, REFINEMENT_RULES[1], np.random.default_rng(seed)
    )
    assert nearby_rule_estimate < nearby_rule_error / 3
    assert error < 2 * estimate
    assert error < 1.1 * nearby_rule_error


def test_estimate_at_mode_crossing_decreases_with_rank_not_sample_count():
    for sample_count in (9, 17, 33, 65):
        t = np.linspace(0, 1, sample_count)
        modes = np.zeros((sample_count, 4, 2))
        modes[:, :2, :1] = make_unit_vectors(t**3)
        modes[:, 2:, 1:] = make_unit_vectors(t / 2)
        modes[t > 0.43] = modes[t > 0.43, :, ::-1]
        with pytest.warns(AlignmentWarning, match="The samples jump"):
            rank_one = interpolate(CanonicalStiefel(4, 1), t, modes[..., :1], subspace=True)
        rank_two = interpolate(CanonicalStiefel(4, 2), t, modes, subspace=True)
        assert np.nanmax(rank_one.leave_one_out()) > 0.7
    assert np.nanmax(rank_two.leave_one_out()) < 1e-6


def test_leave_one_out_underestimates_error_outside_convex_hull(rng):
    def make_frames(x):
        return make_unit_vectors(np.sin(2 * x[..., 0] * x[..., 1]))

    nodes = np.r_[rng.random((200, 2)), [[0, 0], [0, 1], [1, 0]]]
    nodes = nodes[nodes.sum(axis=1) <= 1]
    interpolant = interpolate(
        CIRCLE, nodes, make_frames(nodes), method="rbf", kernel="quintic"
    )
    assert CIRCLE.dist(interpolant([1, 1]), make_frames(np.ones(2))) > 10 * max(
        interpolant.leave_one_out()
    )


def test_leave_one_out_underestimates_error_in_long_interval():
    def make_frames(t):
        return make_unit_vectors(t / 2 + 0.3 * np.exp(-100 * (t - 0.5) ** 2))

    t = np.r_[np.linspace(0, 0.2, 9), np.linspace(0.8, 1, 9)]
    curve = interpolate(CIRCLE, t, make_frames(t))
    assert CIRCLE.dist(curve(0.5), make_frames(0.5)) > 10 * np.nanmax(curve.leave_one_out())


def test_rotation_spline_has_lower_interior_and_higher_boundary_error():
    t = np.linspace(0, 20, 161)
    exact = Rotation.from_euler("ZXZ", np.c_[0.4 * t, 0.5 + 0.2 * np.sin(t / 2), t])
    spline_result = interpolate(CanonicalStiefel(3, 3), t[::4], exact[::4])(t)
    scipy_result = RotationSpline(t[::4], exact[::4])(t).as_matrix()
    spline_result, scipy_result = (
        abs(X - exact.as_matrix()).max(axis=(1, 2)) for X in (spline_result, scipy_result)
    )
    assert scipy_result[40:-40].max() < spline_result[40:-40].max()
    assert spline_result.max() < scipy_result.max() / 3


def test_phase_aligned_spline_is_more_accurate_without_velocities(rng):
    A = oracles.draw_gaussian(rng, (5, 5), is_complex=True) / 4
    A -= oracles.adjoint(A)
    manifold, t = ComplexCanonicalStiefel(5, 2), np.linspace(0, 1, 33)
    exact = np.array([expm(s * A)[:, :2] for s in t])
    frames, T = align(exact[::2], "previous", return_transform=True)
    with pytest.raises(ValueError, match=r"If T contains phases.*pass no velocities"):
        interpolate(manifold, t[::2], frames, velocities=frames)

    def measure_error(**options):
        values = interpolate(manifold, t[::2], frames, **options)(t)
        return abs(align(values, exact) - exact).max()

    assert measure_error() < min(1e-6, measure_error(velocities=A @ exact[::2] @ T) / 10)


def test_product_manifold_interpolates_modes_with_berry_phases():
    def make_modes(k):
        rotation = np.array([[0.8, -0.6], [0.6, 0.8]])
        return np.stack([1 + 0 * k, np.exp(1j * k)], -1)[..., None] * rotation

    k = np.arange(32) * np.pi / 16
    frames, options = align(make_modes(k), "previous"), {"period": 2 * np.pi}
    with pytest.warns(AlignmentWarning, match="subspace=True"):
        interpolate(ComplexCanonicalStiefel(2, 2), k, frames, **options)
    product, columns = ComplexCanonicalStiefel(2, 1, k=2), frames.swapaxes(1, 2)[..., None]
    closed_curve = interpolate(product, k, columns, subspace=True, **options)
    exact = make_modes(k + 0.1).swapaxes(1, 2)[..., None]
    assert product.dist(closed_curve(k + 0.1), exact, subspace=True).max() < 1e-4


def test_leave_one_out_is_bounded_below_by_noise_and_crossing_weight(rng):
    for sample_count in (33, 129):
        t, bases = np.linspace(0, 1, sample_count), np.zeros((sample_count, 3, 2))
        noisy = interpolate(
            CIRCLE, t, make_unit_vectors(t + rng.normal(0, 1e-3, sample_count))
        )
        assert 1e-3 < np.nanmax(noisy.leave_one_out()) < 1e-2
        bases[:, 0, 0], bases[:, 1:, 1:] = 1, make_unit_vectors(np.pi / 2 * (t > 0.43))
        options = {"subspace": True, "singular_values": [[1, 0.1]] * sample_count}
        with pytest.warns(AlignmentWarning, match="The samples jump"):
            weighted = interpolate(CanonicalStiefel(3, 2), t, bases, **options)
        assert 0.05 < np.nanmax(weighted.leave_one_out()) < 0.11


def test_noisy_extrapolation_is_more_accurate_from_two_samples_than_four(rng):
    t, manifold = np.arange(5) / 20, CanonicalStiefel(2, 1, k=30)
    frames = make_unit_vectors(t[:, None] + rng.normal(0, 1e-2, (5, 30)))
    options = {"method": "polynomial", "extrapolate": True}
    from_two_samples, from_four_samples = (
        interpolate(manifold, t[i:4], frames[i:4], **options)(t[4]) for i in (2, 0)
    )
    exact = make_unit_vectors(np.full(30, t[4]))
    assert (
        manifold.dist(from_two_samples, exact) < manifold.dist(from_four_samples, exact) / 2
    )


def test_smoothing_spline_denoises_rotation_aligned_subspaces(rng):
    manifold, t = CanonicalStiefel(8, 2), np.linspace(0, 1, 200)
    exact = oracles.polar(
        oracles.draw_frame(rng, 8, 2) + np.multiply.outer(t / 2, np.eye(8, 2))
    )
    noisy = oracles.polar(exact + rng.normal(0, 0.01, exact.shape))
    bases = align(noisy @ oracles.draw_frame(rng, 200, 2, 2), "previous", by="rotation")
    knots = np.quantile(t, [0, 0, 0, *np.linspace(0, 1, 5), 1, 1, 1])
    smooth = manifold.nearest_point(make_lsq_spline(t, bases, knots)(t))
    noisy_error, smoothed_error = manifold.dist([noisy, smooth], exact, subspace=True).mean(
        axis=1
    )
    assert smoothed_error < noisy_error / 4


def test_spline_and_bspline_errors_are_comparable_on_propagator_columns(rng):
    H = oracles.draw_gaussian(rng, (8, 8), is_complex=True)
    H += oracles.adjoint(H)
    t = np.linspace(0, 14, 81)
    exact = np.array([expm(1j * s * H / np.linalg.norm(H, 2))[:, :2] for s in t])
    manifold = ComplexCanonicalStiefel(8, 2)
    spline_error, bspline_error = (
        abs(interpolate(manifold, t[::4], exact[::4], method=method)(t) - exact).max()
        for method in ("spline", "bspline")
    )
    assert spline_error > bspline_error / 10
