"""Parameters that are degenerate up to rounding error raise; closely spaced ones do not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical import CanonicalStiefel, interpolate

from ...curves import METHODS, make_grid, make_unit_vectors

CIRCLE = CanonicalStiefel(2, 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "knots",
    [
        [0, 0.3, 0.1 + 0.2, 0.6, 1],
        [-1, 0, 0.1 + 0.2 - 0.3, 0.6, 1],
        [0, 0.3, 273.45 - 273.15, 0.6, 1],
        np.float32([0, 0.3, 0.30000004, 0.6, 1]),
    ],
    ids=["sum", "zero", "cancellation", "float32"],
)
def test_duplicate_parameters_up_to_rounding_error_raise(method, knots):
    frames = make_unit_vectors(np.array([0, 0.3, 0.31, 0.6, 1]))
    with pytest.raises(ValueError, match=r"parameters\[[12]\] repeats.*up to rounding"):
        interpolate(CIRCLE, knots, frames, method=method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_collinear_parameters_raise_and_dropping_one_fixes_it(method, dtype):
    t = np.linspace(0, 1, 9) ** 2 / 3
    parameters = np.c_[t, t + 273.15].astype(dtype)
    with pytest.raises(ValueError, match=r"hyperplane.*drop the dependent"):
        interpolate(CIRCLE, parameters, make_unit_vectors(t), method=method)
    curve = interpolate(CIRCLE, t, make_unit_vectors(t), method=method)
    assert_allclose(curve(0.2), make_unit_vectors(0.2), atol=1e-12)


@pytest.mark.parametrize("method", ["geodesic", "spline", "rbf"])
def test_log_spaced_parameters_over_nine_decades_are_distinct(method):
    knots = np.logspace(-9, 0)
    curve = interpolate(CIRCLE, knots, make_unit_vectors(np.sin(knots)), method=method)
    assert_allclose(curve(knots), make_unit_vectors(np.sin(knots)), atol=1e-8)
    assert_allclose(curve(0.5), make_unit_vectors(np.sin(0.5)), atol=5e-3)


@pytest.mark.parametrize("method", METHODS)
def test_timestamps_one_millisecond_apart_are_distinct(method):
    timestamps = 1.8e9 + 1e-3 * np.arange(8)
    curve = interpolate(
        CIRCLE, timestamps, make_unit_vectors(np.arange(8) / 10), method=method
    )
    assert_allclose(curve(timestamps[3] + 5e-4), make_unit_vectors(0.35), atol=1e-4)


def test_inaccurate_rbf_fit_raises_and_hints_fix_it():
    knots = np.logspace(-12, 0)
    frames = make_unit_vectors(np.log(knots) / 30)
    with pytest.raises(ValueError, match=r"not reproduce points.*logarithm.*'spline'"):
        interpolate(CIRCLE, knots, frames, method="rbf")
    expected = make_unit_vectors(np.log(3e-7) / 30)
    log_curve = interpolate(CIRCLE, np.log(knots), frames, method="rbf")
    assert_allclose(log_curve(np.log(3e-7)), expected, atol=1e-12)
    assert_allclose(interpolate(CIRCLE, knots, frames)(3e-7), expected, atol=1e-3)


def test_coordinates_within_rounding_error_merge_into_one_grid_line():
    nodes = make_grid([0, 0.3, 0.7], [0, 0.5, 1])
    rounded = (nodes + np.arange(9)[:, None] / 7) - np.arange(9)[:, None] / 7
    assert len(np.unique(rounded[:, 0])) > 3
    field = interpolate(CIRCLE, rounded, make_unit_vectors(nodes.sum(axis=1)))
    assert_allclose(field([0.2, 0.6]), make_unit_vectors(0.8), atol=1e-14)


def test_missing_grid_node_is_reported_and_rbf_accepts_it():
    nodes = np.delete(make_grid([0, 0.25, 0.5], [0, 0.5, 1]), 5, axis=0)
    frames = make_unit_vectors(nodes.sum(axis=1))
    with pytest.raises(ValueError, match=r"no sample at \[0.25, 1.0\].*'rbf'"):
        interpolate(CIRCLE, nodes, frames)
    field = interpolate(CIRCLE, nodes, frames, method="rbf")
    assert_allclose(field([0.25, 1]), make_unit_vectors(1.25), atol=1e-12)


@pytest.mark.parametrize(("method", "count"), [("rbf", 20_001), ("polynomial", 1001)])
def test_global_methods_reject_too_many_samples(method, count):
    t = np.linspace(0, 1, count)
    with pytest.raises(ValueError, match=rf"at most {count - 1} samples.*'spline'"):
        interpolate(CIRCLE, t, make_unit_vectors(t), method=method)


def test_overflowing_parameters_and_invalid_periods_raise():
    circle, frames = CanonicalStiefel(2, 1), make_unit_vectors(np.arange(2))
    with pytest.raises(ValueError, match="too large to subtract"):
        interpolate(circle, [-1e308, 1e308], frames)
    for period in (True, -1, 1e308, [[1, 2]]):
        with pytest.raises(ValueError, match="period must be a positive number"):
            interpolate(circle, [0, 0.5], frames, period=period)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["f8", ">f8"])
def test_interpolate_accepts_packed_record_array_parameters(method, dtype):
    records = np.zeros(6, [("label", "i1"), ("t", dtype), ("x", dtype, 2)])
    records["t"], records["x"] = np.arange(6) / 5, make_grid([0, 0.4, 1], [0, 1])
    for nodes, angles in [(records["t"], records["t"]), (records["x"], records["x"][:, 0])]:
        curve = interpolate(
            CanonicalStiefel(2, 1), nodes, make_unit_vectors(angles), method=method
        )
        records["x"][2, 1] = 0.5 if nodes.ndim == 2 else 0
        for x in (nodes[2, ...], nodes):
            assert np.array_equal(curve(x), curve(x.tolist()))
            assert np.array_equal(curve.derivative(x), curve.derivative(x.tolist()))
