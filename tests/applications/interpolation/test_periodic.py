"""Periodic parameters: the period boundary behaves like an interior knot."""

import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical import (
    AlignmentWarning,
    CanonicalStiefel,
    ComplexCanonicalStiefel,
    interpolate,
)

from ... import oracles
from ...conftest import parametrize_product
from ...curves import (
    TwoFlowCurve,
    compute_error,
    make_grid,
    make_nonuniform_knots,
    make_unit_vectors,
)

CIRCLE, TWO_PI = CanonicalStiefel(2, 1), 2 * np.pi
ANGLES = np.linspace(0, TWO_PI, 13)


def make_closed_curve(factory):
    flow_curve = TwoFlowCurve(factory)
    return lambda t, s=0: flow_curve(np.cos(t) + s, np.sin(t) * (1 + s) + s**2)


@pytest.mark.parametrize("method", ["geodesic", "spline"])
@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize("sample_count", [2, 3, 12])
def test_periodic_curve_matches_interior_of_tiled_samples(
    tall_factory, method, subspace, sample_count
):
    knots = 1 + TWO_PI * make_nonuniform_knots(sample_count + 1)[:-1]
    exact_curve = make_closed_curve(tall_factory)
    frames = exact_curve(knots) @ (
        tall_factory.draw_rotation(3, sample_count) if subspace else np.eye(3)
    )
    options = {"method": method, "subspace": subspace}
    order = tall_factory.rng.permutation(sample_count)
    curve = interpolate(
        tall_factory.make_manifold(), knots[order], frames[order], period=TWO_PI, **options
    )
    tiled_knots = np.add.outer(TWO_PI * np.arange(-4, 5), knots).ravel()
    tiled_curve = interpolate(
        tall_factory.make_manifold(), tiled_knots, np.tile(frames, (9, 1, 1)), **options
    )
    t = np.r_[tall_factory.rng.uniform(-TWO_PI, 2 * TWO_PI, 20), 1, 1 - 1e-16, 1 + TWO_PI]
    assert compute_error(curve(t), tiled_curve(t), subspace) < 1e-13
    assert compute_error(curve(t + 7 * TWO_PI), curve(t)) < 1e-13
    assert compute_error(curve(1 - 1e-9), curve(1 + 1e-9)) < 1e-8
    assert compute_error(pickle.loads(pickle.dumps(curve))(t), curve(t)) < 1e-13
    if method == "spline":
        assert compute_error(curve.derivative(1 - 1e-9), curve.derivative(1 + 1e-9)) < 1e-7


@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_duplicate_endpoint_is_merged_or_raises_on_mismatch(tall_factory, subspace, dtype):
    frames = make_closed_curve(tall_factory)(ANGLES) @ (
        tall_factory.draw_rotation(3, 13) if subspace else np.eye(3)
    )
    manifold = tall_factory.make_manifold()
    options = {"subspace": subspace, "period": TWO_PI}
    with_endpoint = interpolate(manifold, ANGLES.astype(dtype), frames, **options)
    without_endpoint = interpolate(
        manifold, ANGLES[:-1].astype(dtype), frames[:-1], **options
    )
    assert compute_error(
        with_endpoint([-0.1, 3, 6.2]), without_endpoint([-0.1, 3, 6.2])
    ) < (1e-13 if dtype is float else 1e-6)
    frames[-1] = tall_factory.draw_neighbor(frames[-1], 1e-3)
    with pytest.raises(ValueError, match=r"points\[12\] lies one period after points\[0\]"):
        interpolate(manifold, ANGLES.astype(dtype), frames, **options)


@pytest.mark.parametrize("subspace", [False, True])
def test_duplicate_endpoint_velocity_is_merged_or_raises_on_mismatch(subspace):
    angles = ANGLES / 2 if subspace else ANGLES + 0.2 * np.sin(ANGLES)
    rates = np.full(13, 0.5) if subspace else 1 + 0.2 * np.cos(ANGLES)
    velocities = make_unit_vectors(angles + np.pi / 2) * rates[:, None, None]
    options = {"period": TWO_PI, "subspace": subspace, "velocities": velocities}
    curve = interpolate(CIRCLE, ANGLES, make_unit_vectors(angles), **options)
    assert_allclose(curve.derivative(ANGLES), velocities, atol=1e-9)
    velocities[-1] *= 1.1
    with pytest.raises(ValueError, match=r"velocities\[12\] lies one period after"):
        interpolate(CIRCLE, ANGLES, make_unit_vectors(angles), **options)


@pytest.mark.parametrize("method", ["geodesic", "spline"])
def test_antiperiodic_basis_is_smooth_across_periods(rng, method):
    lines, t = make_unit_vectors(ANGLES[:-1] / 2), np.linspace(-15, 15, 61)
    with pytest.warns(AlignmentWarning, match="subspace=True.*multiple of period"):
        interpolate(CIRCLE, ANGLES[:-1], lines, period=TWO_PI, method=method)
    lines[1:] *= rng.choice([-1, 1], (11, 1, 1))
    curve = interpolate(
        CIRCLE, ANGLES[:-1], lines, period=TWO_PI, method=method, subspace=True
    )
    assert_allclose(curve(t), make_unit_vectors(t / 2), atol=1e-13)
    double_period_curve = interpolate(
        CIRCLE, 2 * ANGLES, make_unit_vectors(ANGLES), period=2 * TWO_PI
    )
    assert_allclose(double_period_curve(t), make_unit_vectors(t / 2), atol=1e-13)


@parametrize_product(
    subspace=[False, True], period=[(TWO_PI, None), (None, TWO_PI), TWO_PI]
)
def test_cylinders_and_tori_have_fourth_order_and_periodic_bases(
    tall_factory, subspace, period
):
    flow_curve, periods, errors = (
        make_closed_curve(tall_factory),
        np.broadcast_to(period, 2),
        [],
    )

    def evaluate_exact(x):
        a, b = x.T if periods[0] else x.T[::-1]
        return flow_curve(a, 0.4 * np.sin(b))

    queries = tall_factory.rng.uniform(-9, 9, (12, 2))
    queries = np.where([bool(length) for length in periods], queries, np.abs(queries) / 9)
    for sample_count in (12, 24):
        nodes = make_grid(
            *(np.linspace(0, length or 1, sample_count + 1) for length in periods)
        )
        bases = evaluate_exact(nodes) @ (
            tall_factory.draw_rotation(3, len(nodes)) if subspace else np.eye(3)
        )
        interpolant = interpolate(
            tall_factory.make_manifold(), nodes, bases, period=period, subspace=subspace
        )
        errors.append(
            compute_error(interpolant(queries), evaluate_exact(queries), subspace)
        )
    assert errors[1] < errors[0] / 11
    for j in np.flatnonzero(periods):
        step, boundary = np.eye(2)[j], queries * (np.arange(2) != j)
        assert (
            compute_error(interpolant(queries + TWO_PI * step), interpolant(queries))
            < 1e-13
        )
        before, after = (interpolant.derivative(boundary + t * step) for t in (-1e-9, 1e-9))
        assert compute_error(before, after) < 1e-7
    if period != TWO_PI:
        with pytest.raises(ValueError, match="outside the sampled range"):
            interpolant([9, 9])


@pytest.mark.parametrize("axis_order", [1, -1])
def test_product_of_moebius_strip_and_cylinder_has_continuous_basis(rng, axis_order):
    def evaluate_exact(x):
        t, s = x.T[::axis_order]
        planes = np.zeros((len(x), 2, 4, 2))
        planes[..., :2, :1] = make_unit_vectors(
            np.stack([t / 2 + s, np.sin(t) * s], axis=1)
        )
        planes[..., 2:, 1:] = make_unit_vectors(np.cos(t) * s)[:, None]
        return planes

    nodes = make_grid(*[ANGLES[:-1], np.linspace(0, 1, 5)][::axis_order])
    bases = evaluate_exact(nodes) @ rng.normal(size=(60, 2, 2, 2))
    options = {"subspace": True, "period": [TWO_PI, None][::axis_order]}
    interpolant = interpolate(CanonicalStiefel(4, 2, k=2), nodes, bases, **options)
    line = np.linspace([-7, 0], [14, 1], 150)[:, ::axis_order]
    values = interpolant(line)
    assert compute_error(values, evaluate_exact(line), subspace=True) < 1e-3
    rotations = values.swapaxes(-1, -2) @ evaluate_exact(line)
    assert np.abs(rotations - rotations[0]).max() < 1e-3


def test_basis_is_periodic_when_holonomy_phase_crosses_pi():
    """The holonomy over one period is the phase 2π sin² a, which crosses π."""
    nodes = make_grid(np.linspace(0.3, 1.3, 11), ANGLES[:-1])
    states = make_unit_vectors(nodes[:, 0]) * np.exp(
        1j * nodes[:, 1, None, None] * [[0], [1]]
    )
    options = {"subspace": True, "period": (None, TWO_PI)}
    interpolant = interpolate(ComplexCanonicalStiefel(2, 1), nodes, states, **options)
    assert compute_error(interpolant(nodes), states) < 0.06
    assert compute_error(interpolant([0.8, 1]), interpolant([0.8, 1 - TWO_PI])) < 1e-13


def test_discontinuity_at_period_boundary_does_not_affect_adjacent_intervals():
    lines = make_unit_vectors(np.linspace(0, 1.5, 12))
    with pytest.warns(AlignmentWarning, match=r"points\[11\] and points\[0\]"):
        curve = interpolate(CIRCLE, range(12), lines, period=12, subspace=True)
    assert (
        compute_error(
            curve([12.5, -1.5]), make_unit_vectors(np.array([0.5, 10.5]) * 1.5 / 11), True
        )
        < 1e-13
    )


def test_dask_samples_with_mass_match_numpy_samples(tall_factory):
    weights = tall_factory.rng.uniform(1, 2, 12)
    frames = make_closed_curve(tall_factory)(ANGLES)
    sqrt_weights, options = np.sqrt(weights)[:, None], {"period": TWO_PI, "subspace": True}
    reference = interpolate(tall_factory.make_manifold(), ANGLES, frames, **options)
    dask_frames = da.from_array(frames / sqrt_weights, (13, 6, 3))
    curve = interpolate(
        tall_factory.make_manifold(mass=weights), ANGLES, dask_frames, **options
    )
    assert compute_error(sqrt_weights * curve(-1).compute(), reference(-1)) < 1e-12
    assert (
        compute_error(
            sqrt_weights * curve.derivative([-1, 2]).compute(),
            reference.derivative([-1, 2]),
        )
        < 1e-8
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 3}, "more than period=3.*one period"),
        ({"period": [7, 7]}, "2 entries for 1 parameters"),
        *(
            ({"period": invalid}, "period")
            for invalid in (0, -7, np.nan, np.inf, True, "7", 7j)
        ),
        (
            {"period": 7, "method": "rbf"},
            "takes no period.*'spline', 'bspline' or 'geodesic'",
        ),
        ({"extrapolate": "periodic"}, "pass period="),
    ],
)
def test_invalid_period_raises(options, message):
    with pytest.raises(ValueError, match=message):
        interpolate(CIRCLE, ANGLES, make_unit_vectors(ANGLES), **options)
    aligned = interpolate(CIRCLE, ANGLES, make_unit_vectors(ANGLES), period=TWO_PI)
    assert_allclose(aligned(100), make_unit_vectors(100), atol=1e-12)


@pytest.mark.parametrize("period_offset", [-3, -1, 1, 2, 100])
def test_derivative_at_kink_is_right_sided_in_every_period(period_offset):
    t, angles = 0.1 * np.arange(7), np.array([0, 0.1, 0.3, 0.2, 0.35, 0.15, 0.1])
    options = {"method": "geodesic", "period": 0.7}
    curve = interpolate(CanonicalStiefel(2, 1), t, make_unit_vectors(angles), **options)
    rates = (np.roll(angles, -1) - angles) / 0.1
    expected = rates[:, None, None] * make_unit_vectors(angles + np.pi / 2)
    assert compute_error(curve.derivative(t + period_offset * 0.7), expected) < 1e-8


def test_subspaces_are_accurate_when_holonomy_differs_between_grid_lines():
    """The holonomy is a reflection on only some grid lines."""

    def evaluate_exact(x):
        s, t = x.T
        planes = np.zeros((len(x), 4, 2))
        planes[:, :2, :1] = make_unit_vectors(np.where(s < 0.5, np.sin(t) / 9, t / 2))
        planes[:, 2:, 1:] = make_unit_vectors(np.where(s < 0.5, 0, 1.5) + np.cos(t) / 9)
        return planes

    nodes = make_grid(np.linspace(0, 1, 6), ANGLES[:-1])
    options = {"subspace": True, "period": (None, TWO_PI)}
    with pytest.warns(AlignmentWarning, match="jump|twist"):
        interpolant = interpolate(
            CanonicalStiefel(4, 2), nodes, evaluate_exact(nodes), **options
        )
    x = make_grid([0.1, 0.9], np.linspace(0.1, 6, 9))
    assert compute_error(interpolant(x), evaluate_exact(x), subspace=True) < 1e-3
    assert oracles.compute_gram_error(interpolant(x)) < 1e-13


@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize("mismatch", [1e-3, 0.4])
def test_endpoint_mismatch_hint_depends_on_mismatch_size(subspace, mismatch):
    t = np.linspace(0, TWO_PI, 21)
    frames = make_unit_vectors(t + mismatch * t / TWO_PI)
    with pytest.raises(ValueError, match="lies one period after") as record:
        interpolate(CanonicalStiefel(2, 1), t, frames, period=TWO_PI, subspace=subspace)
    assert ("omit the samples" in str(record.value)) == (mismatch < 0.1)
    assert ("subspace=True" in str(record.value)) != subspace


@pytest.mark.parametrize("sample_count", [288, 289])
def test_float32_period_is_accurate_with_unix_timestamps(sample_count):
    seconds = 300.0 * np.arange(sample_count)
    frames = make_unit_vectors(TWO_PI * seconds / 86400)
    curve = interpolate(
        CanonicalStiefel(2, 1), 1.7e9 + seconds, frames, period=np.float32(86400)
    )
    assert (
        compute_error(curve(1.7e9 - 150), make_unit_vectors(-TWO_PI * 150 / 86400)) < 1e-9
    )


@pytest.mark.parametrize("subspace", [False, True])
def test_velocities_are_checked_on_wraparound_interval(subspace):
    def fit_curve(t, period):
        options = {"velocities": make_unit_vectors(t + np.pi / 2), "subspace": subspace}
        return interpolate(
            CanonicalStiefel(2, 1), t, make_unit_vectors(t), period=period, **options
        )

    period = np.pi if subspace else TWO_PI
    with pytest.warns(UserWarning, match=r"velocities.*points\[4\] to points\[0\]"):
        fit_curve(np.linspace(0, 1, 5), period)
    dense = fit_curve(np.linspace(0, period, 5, endpoint=False), period)
    assert compute_error(dense(-0.5), make_unit_vectors(-0.5), subspace) < 1e-12


def test_antiperiodic_basis_does_not_suppress_reversed_velocity_warning():
    t = np.arange(3) * np.pi / 3
    options = {
        "velocities": make_unit_vectors(t - np.pi / 2),
        "subspace": True,
        "period": np.pi,
    }
    with pytest.warns(UserWarning, match="velocities"):
        interpolate(CanonicalStiefel(2, 1), t, make_unit_vectors(t), **options)
