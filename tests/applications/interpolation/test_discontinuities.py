"""Warnings for discontinuous samples, and tolerance of rounded period boundaries."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical import (
    AlignmentWarning,
    CanonicalStiefel,
    ComplexCanonicalStiefel,
    align,
    interpolate,
)

from ... import oracles
from ...conftest import assert_warnings
from ...curves import METHODS, compute_error, make_grid, make_unit_vectors

CIRCLE = CanonicalStiefel(2, 1)


@pytest.mark.parametrize("method", METHODS)
def test_mode_crossing_truncation_rank_warns_and_higher_rank_is_exact(method):
    t = np.linspace(0, 1, 10)
    modes = np.linalg.eigh([np.diag([0, 1 + s, 2 - s]) for s in t])[1]
    two_modes = align(modes[..., :2], "previous")
    with pytest.warns(UserWarning, match="The samples") as record:
        interpolate(CanonicalStiefel(3, 2), t, two_modes, method=method)
    assert re.search(r"jump: points\[4\].*keep more modes", str(record[0].message))
    curve = interpolate(CanonicalStiefel(3, 3), t, align(modes, "previous"), method=method)
    assert_allclose(abs(curve(0.5)), np.eye(3), atol=1e-12)


@pytest.mark.parametrize(("tilt", "sample_count"), [(0.3, 32), (0.3, 16), (0.15, 64)])
def test_berry_phase_warns_for_frames_but_not_subspaces(tilt, sample_count):
    def make_states(k):
        return np.stack([np.cos(tilt) + 0 * k, np.sin(tilt) * np.exp(1j * k)], -1)[
            ..., None
        ]

    manifold, k = (
        ComplexCanonicalStiefel(2, 1),
        np.arange(sample_count) * 2 * np.pi / sample_count,
    )
    frames, midpoints = align(make_states(k), "previous"), k + np.pi / sample_count
    with pytest.warns(AlignmentWarning, match="closes the period.*subspace=True"):
        interpolate(manifold, k, frames, period=2 * np.pi)
    closed_curve = interpolate(manifold, k, frames, period=2 * np.pi, subspace=True)
    assert (
        compute_error(closed_curve(midpoints), make_states(midpoints), subspace=True)
        < 3 / sample_count**4
    )


@pytest.mark.parametrize("subspace", [False, True])
def test_incorrect_period_raises_or_warns(subspace):
    t = np.arange(0, 121, 10)
    frames = make_unit_vectors(np.radians(t) / 2)
    options = {"subspace": subspace, "period": 120}
    with pytest.raises(ValueError, match="Check period") as record:
        interpolate(CIRCLE, t, frames, **options)
    assert "omit the samples" not in str(record.value)
    with pytest.warns(
        AlignmentWarning, match=r"points\[11\] and points\[0\].*check period"
    ):
        interpolate(CIRCLE, t[:-1], frames[:-1], **options)


@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize("method", ["spline", "rbf"])
def test_discontinuity_across_grid_warns(subspace, method):
    nodes = make_grid(np.linspace(0, 1, 9), np.linspace(0, 1, 7))
    frames = make_unit_vectors(0.1 * nodes.sum(axis=1) + 0.6 * (nodes[:, 0] > 0.55))
    with pytest.warns(AlignmentWarning, match="The samples jump"):
        interpolate(CIRCLE, nodes, frames, subspace=subspace, method=method)


def test_no_warning_for_right_angle_steps_gaps_or_noise(rng):
    gapped_knots, random_knots = np.r_[0:0.5:6j, 2.5:3:6j], np.sort(rng.random(2000))
    for t, angles, period in [
        (np.arange(4), np.arange(4) * np.pi / 2, 4),
        (gapped_knots, gapped_knots / 2, None),
        (gapped_knots, np.clip(gapped_knots - 1, 0, 1), None),
        (gapped_knots, np.sin(gapped_knots) / 2, 2 * np.pi),
        (random_knots, random_knots + rng.normal(0, 0.05, 2000), None),
        (random_knots, random_knots.round(2), None),
    ]:
        # pytest's filterwarnings setting turns any warning into an error.
        curve = interpolate(CIRCLE, t, make_unit_vectors(angles), period=period)
        assert compute_error(curve(t), make_unit_vectors(angles)) < 1e-12


@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize(
    ("decimals", "period", "tolerance"),
    [
        (2, 2 * np.pi, 1e-2),
        (4, 2 * np.pi, 1e-4),
        (6, 2 * np.pi, 1e-6),
        (15, 6.2832, 3e-5),
        (15, 6.28, 5e-3),
    ],
)
def test_error_at_rounded_period_boundary_is_bounded_by_rounding_error(
    decimals, period, tolerance, subspace
):
    t, x = np.linspace(0, 2 * np.pi, 13), np.linspace(-0.6, 6.9, 200)
    options = {"period": period, "subspace": subspace}
    curve = interpolate(CIRCLE, t.round(decimals), make_unit_vectors(t), **options)
    assert compute_error(curve(x), make_unit_vectors(x), subspace) < tolerance
    assert_allclose(np.linalg.norm(curve.derivative(x), axis=(1, 2)), 1, atol=5 * tolerance)


def test_distinct_sample_near_period_boundary_is_interpolated():
    t = np.r_[0:6:13j, 2 * np.pi - 0.05]
    frames = make_unit_vectors(1e-3 * np.sin(t))
    assert (
        compute_error(interpolate(CIRCLE, t, frames, period=2 * np.pi)(t), frames) < 1e-15
    )


def test_subspace_warning_names_its_cause():
    circle, t = CanonicalStiefel(2, 1), np.arange(10) / 10
    with pytest.warns(AlignmentWarning, match="nearly at right angles"):
        interpolate(circle, t, make_unit_vectors(1.5 * (t > 0.5)), subspace=True)
    with pytest.warns(AlignmentWarning, match="so check period, or sample"):
        interpolate(circle, t, make_unit_vectors(0.7 * t), subspace=True, period=1)


@pytest.mark.parametrize("method", ["geodesic", "rbf"])
def test_discontinuity_or_outlier_on_random_knots_warns(rng, method):
    options = {"method": method, "kernel": "linear" if method == "rbf" else None}
    for _ in range(40 if method == "geodesic" else 6):
        t, i = np.sort(rng.random(300)), rng.integers(1, 299)
        interpolate(CIRCLE, t, make_unit_vectors(np.sin(9 * t)), **options)
        for offsets in (np.arange(300) >= i, np.arange(300) == i):
            with pytest.warns(AlignmentWarning, match=rf"jump: .*points\[{i}\]"):
                interpolate(
                    CIRCLE, t, make_unit_vectors(0.2 * t + 0.8 * offsets), **options
                )


@pytest.mark.parametrize("method", ["spline", "rbf"])
def test_outlier_on_grid_warns(method):
    nodes = make_grid(*2 * [np.linspace(0, 1, 9)])
    for i in (0, 13, 40):
        frames = make_unit_vectors(0.1 * nodes.sum(axis=1) + 0.6 * (np.arange(81) == i))
        with pytest.warns(AlignmentWarning, match=rf"jump: .*points\[{i}\]"):
            interpolate(CIRCLE, nodes, frames, method=method)


def test_no_warning_for_ramps_fronts_or_exponential_decay():
    t = np.arange(60.0)
    for angles in (np.clip(t - 30, 0, 3) / 5, np.tanh((t - 30) / 2), 3**-t):
        assert (
            compute_error(
                interpolate(CIRCLE, t, make_unit_vectors(angles))(t),
                make_unit_vectors(angles),
            )
            < 1e-12
        )


@pytest.mark.parametrize("coarse_node_count", [2, 5])
def test_no_warning_for_anisotropic_parameter_dependence(rng, coarse_node_count):
    for _ in range(5):
        nodes = rng.permutation(
            make_grid(np.linspace(0, 1, coarse_node_count), np.linspace(0, 1, 9))
        )
        interpolant = interpolate(
            CIRCLE, nodes, make_unit_vectors(nodes @ [1, 0.05]), method="rbf"
        )
        assert compute_error(interpolant([0.3, 0.4]), make_unit_vectors(0.32)) < 1e-12


def test_warnings_report_every_category_and_sample_pair():
    t, circle = np.arange(40), CanonicalStiefel(2, 1)
    drift = 0.01 * t + 0.5 * (t > 9) + 0.5 * (t > 19)
    small_jump_pattern = r"points\[9\] and points\[10\] are.*pairs of points: \(19, 20\)"
    with assert_warnings(r"unaligned.*points\[30\]", small_jump_pattern):
        interpolate(circle, t, make_unit_vectors(drift + np.pi * (t > 29)))
    bases = make_unit_vectors(drift + 1.5 * (t > 29))
    with assert_warnings(
        r"points\[29\].*right angles", small_jump_pattern, "closes the period"
    ):
        interpolate(circle, t, bases, subspace=True, period=40)


@pytest.mark.parametrize("layout", ["square", "rectangular", "hexagonal"])
def test_rbf_detects_diagonal_discontinuity_in_any_sample_order(rng, layout):
    nodes = make_grid(
        np.linspace(0, 1, 9), np.linspace(0, 1, 3 if layout == "rectangular" else 9)
    )
    if layout == "hexagonal":
        nodes[:, 0] += np.arange(81) % 9 % 2 / 16
    angles = nodes @ [0.2, 0.1] + 0.9 * (nodes.sum(axis=1) > 0.94)
    for _ in range(4):
        order = rng.permutation(len(nodes))
        with assert_warnings("The samples jump"):
            interpolate(
                CIRCLE, nodes[order], make_unit_vectors(angles[order]), method="rbf"
            )


def test_edges_across_same_discontinuity_do_not_suppress_warning(rng):
    nodes = make_grid(*2 * [np.linspace(0, 1, 5)])
    for normal in rng.normal(size=(40, 2)):
        angles = nodes @ [0.05, 0.02] + 0.8 * ((nodes - 0.5) @ normal > 0.01)
        order = rng.permutation(len(nodes))
        with assert_warnings("The samples jump"):
            interpolate(
                CIRCLE, nodes[order], make_unit_vectors(angles[order]), method="rbf"
            )


def test_warning_after_sign_alignment_suggests_column_order():
    """No choice of signs matches on all four edges of the cell."""
    nodes = make_grid([0, 1], [0, 1])
    frames = oracles.draw_frame(np.random.default_rng(1), 4, 3, 2)
    frames = align(frames, by="sign", parameters=nodes)
    with pytest.warns(AlignmentWarning, match="only the order differs"):
        interpolate(CanonicalStiefel(3, 2), nodes, frames, method="geodesic")


def test_warning_count_is_independent_of_sample_order_for_tied_edges(rng):
    nodes = make_grid(np.linspace(0, 1, 4), np.linspace(0, 1, 3))
    frames = np.zeros((12, 5, 2))
    frames[:, :2, :1] = make_unit_vectors(nodes[:, 1] / 2)
    frames[:, 2:4, 1:] = make_unit_vectors(nodes.sum(axis=1))
    frames[nodes[:, 0] > 0.5, :, 1] = np.eye(5)[4]
    warning_counts = set()
    for order in (rng.permutation(12) for _ in range(12)):
        with warnings.catch_warnings(record=True) as record:
            warnings.simplefilter("always")
            interpolate(CanonicalStiefel(5, 2), nodes[order], frames[order], method="rbf")
        warning_counts.add(len(record))
    assert len(warning_counts) == 1


def test_rbf_detects_sign_change_off_spanning_tree():
    nodes = make_grid(*2 * [np.linspace(-1, 1, 8)])
    lines = align(make_unit_vectors(np.arctan2(*nodes.T) / 2), parameters=nodes)
    with pytest.warns(UserWarning, match="The (frames|samples)") as record:
        interpolate(CIRCLE, nodes, lines, method="rbf")
    assert any("align cannot correct" in str(warning.message) for warning in record)
