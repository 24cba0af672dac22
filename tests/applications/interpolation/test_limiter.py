"""The default spline versus the piecewise geodesic on graded, noisy or stepped data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from stiefel_canonical import AlignmentWarning, CanonicalStiefel, interpolate

from ... import oracles
from ...curves import (
    METHODS,
    TwoFlowCurve,
    compute_error,
    compute_well_modes,
    make_unit_vectors,
)

CIRCLE = CanonicalStiefel(2, 1)


def subdivide_knots(knots):
    return np.linspace(knots[:-1], knots[1:], 12).ravel()


def compute_max_errors(manifold, knots, exact_curve, frames=None):
    """Return the maximum errors of the spline and of the piecewise geodesic."""
    t, frames = subdivide_knots(knots), exact_curve(knots) if frames is None else frames
    return [
        manifold.dist(
            interpolate(manifold, knots, frames, method=m)(t), exact_curve(t)
        ).max()
        for m in ("spline", "geodesic")
    ]


def evaluate_saturating_curve(t):
    return make_unit_vectors(t / (t + 100))


def test_spline_is_accurate_for_saturating_angle_on_log_spaced_knots():
    spline_error, geodesic_error = compute_max_errors(
        CIRCLE, np.logspace(0, 4, 9), evaluate_saturating_curve
    )
    assert spline_error < 0.01 < 0.04 < geodesic_error


def test_spline_error_is_below_geodesic_error_for_potential_well_modes():
    depths = np.array([10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000])
    spline_error, geodesic_error = compute_max_errors(
        CanonicalStiefel(60, 2), depths, compute_well_modes
    )
    assert spline_error < geodesic_error


ANGLE_FUNCTIONS = [
    lambda x: x / (1 + x),
    lambda x: 0.15 * np.log(x),
    lambda x: 1 / np.sqrt(1 + x),
    np.arctan,
]


# A large first step of a saturating function triggers the discontinuity warning.
@pytest.mark.filterwarnings("ignore:The samples jump")
@settings(max_examples=150)
@given(
    st.lists(st.floats(1.3, 3.5), min_size=5, max_size=12),
    st.floats(0.01, 1),
    st.sampled_from(ANGLE_FUNCTIONS),
    st.sampled_from([1e-9, -1, 1e9]),
)
def test_spline_error_is_at_most_geodesic_error_on_graded_knots(
    ratios, first_knot, angle_function, unit
):
    knots = unit * first_knot * np.cumprod([1, *ratios])
    spline_error, geodesic_error = compute_max_errors(
        CIRCLE, knots, lambda t: make_unit_vectors(angle_function(t / unit))
    )
    assert spline_error <= geodesic_error


@settings(max_examples=150)
@given(st.lists(st.floats(-7, 0), min_size=2, max_size=12), st.integers(0, 2**32))
def test_noise_is_not_amplified_at_any_spacing(exponents, seed):
    knots = np.cumsum([0, *10.0 ** np.array(exponents)])
    angles = 0.5 * knots + np.random.default_rng(seed).uniform(-1e-3, 1e-3, len(knots))
    spline_error, _ = compute_max_errors(
        CIRCLE, knots, lambda t: make_unit_vectors(0.5 * t), make_unit_vectors(angles)
    )
    assert spline_error < 1e-3 + 0.3 * np.abs(np.diff(angles)).max()


def test_spline_error_is_bounded_for_noisy_frames_on_random_knots(tall_factory):
    for _ in range(5):
        exact_curve = TwoFlowCurve(tall_factory)
        knots = np.sort(tall_factory.rng.uniform(0, 3, 60))
        frames = oracles.polar(exact_curve(knots) + 0.003 * tall_factory.draw_ambient(60))
        spline_error, geodesic_error = compute_max_errors(
            tall_factory.make_manifold(), knots, exact_curve, frames
        )
        assert spline_error < 3 * geodesic_error


@pytest.mark.parametrize("extremum", [0.5, 0.513, 0.02])
def test_knot_velocities_equal_five_point_differences_near_extremum(extremum):
    max_errors = []
    for sample_count in (17, 65):
        knots, t = np.linspace(0, 1, sample_count), np.linspace(0, 1, 500)
        angles = np.cos(3 * (knots - extremum))
        slopes = []
        for i, knot in enumerate(knots):
            stencil = np.clip(i - 2, 0, sample_count - 5) + np.arange(5)
            slopes.append(np.polyfit(knots[stencil] - knot, angles[stencil], 4)[-2])
        curve = interpolate(CIRCLE, knots, make_unit_vectors(angles), extrapolate=True)
        x, y = curve([knots - 1e-7, knots + 1e-7])[..., 0].T
        assert_allclose(np.diff(np.arctan2(y, x))[:, 0] / 2e-7, slopes, atol=1e-7)
        max_errors.append(
            compute_error(curve(t), make_unit_vectors(np.cos(3 * (t - extremum))))
        )
    assert max_errors[0] / max_errors[1] > 4**3.7


def compute_lowest_modes(t, mode_count):
    return [np.linalg.eigh(np.diag([0, 1 + s, 2 - s, 3]))[1][:, :mode_count] for s in t]


@pytest.mark.parametrize("method", METHODS)
def test_mode_crossing_warning_names_samples_and_higher_rank_is_exact(method):
    t, options = np.linspace(0, 1, 10), {"method": method, "subspace": True}
    with pytest.warns(UserWarning, match="The samples") as record:
        interpolate(
            CanonicalStiefel(4, 2), t[::-1], compute_lowest_modes(t[::-1], 2), **options
        )
    message = str(record.pop(AlignmentWarning).message)
    assert all(part in message for part in ("points[4]", "points[5]", "keep more modes"))
    aligned = interpolate(CanonicalStiefel(4, 3), t, compute_lowest_modes(t, 3), **options)
    assert compute_error(aligned(subdivide_knots(t)), np.eye(4, 3), subspace=True) < 1e-14


def test_spline_is_constant_on_both_sides_of_discontinuity():
    t = np.linspace(0, 1, 10)
    frames = compute_lowest_modes(t, 2)
    with pytest.warns(AlignmentWarning, match="jump"):
        curve = interpolate(CanonicalStiefel(4, 2), t, frames, subspace=True)
    assert compute_error(curve(subdivide_knots(t[:5])), frames[0], subspace=True) < 1e-14
    assert compute_error(curve(subdivide_knots(t[5:])), frames[-1], subspace=True) < 1e-14


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("trailing_knot_count", [1, 10])
@pytest.mark.parametrize(
    ("h", "gap_length"), [(0.01, 30), (0.01, 3), (1e-5, 30), (0.05, 1e4)]
)
@pytest.mark.parametrize(
    "angle_function",
    [lambda t: 0.5 * np.tanh(t + 0.5), lambda t: 1 / (1 + t**2)],
    ids=["slope", "peak"],
)
def test_resolved_samples_retain_accuracy_next_to_long_interval(
    angle_function, h, gap_length, trailing_knot_count, direction
):
    def evaluate_exact(t):
        return make_unit_vectors(angle_function(direction * t))

    knots = (
        direction
        * np.r_[h * np.arange(-9, 1), gap_length + h * np.arange(trailing_knot_count)]
    )
    curves = [
        interpolate(CIRCLE, knots, evaluate_exact(knots), method=m)
        for m in ("spline", "geodesic")
    ]
    for start, stop, factor in [(-h, 0, 0.1), (-9 * h, -h, 0.1), (0, gap_length, 1.5)]:
        t = direction * np.linspace(start, stop, 400)
        spline_error, geodesic_error = (
            compute_error(curve(t), evaluate_exact(t)) for curve in curves
        )
        assert spline_error < factor * geodesic_error
    step = 1e-5 * h
    left, right = np.diff(curves[0]([-step, 0, step]), axis=0) / step
    assert compute_error(left, right) < 1e-4


def test_one_sided_stencil_is_used_only_for_resolved_samples():
    graded = np.array([0.628, 2.247, 7.486, 37.106, 200.47, 1081.006])
    spline_error, geodesic_error = compute_max_errors(
        CIRCLE, graded, lambda t: make_unit_vectors(ANGLE_FUNCTIONS[0](t))
    )
    assert spline_error < 0.8 * geodesic_error
    nonuniform, t = (
        np.array([-0.04, -0.03, -0.012, -0.01, 0, 30, 31]),
        np.linspace(-0.01, 0, 9),
    )
    curve = interpolate(
        CIRCLE, nonuniform, make_unit_vectors(0.5 * np.tanh(nonuniform + 0.5))
    )
    assert compute_error(curve(t), make_unit_vectors(0.5 * np.tanh(t + 0.5))) < 1e-7
