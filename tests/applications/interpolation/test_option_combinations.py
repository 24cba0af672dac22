"""``interpolate`` with combinations of extrapolation, subspaces, masses and dtypes."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical import CanonicalStiefel, interpolate

from ... import oracles
from ...conftest import assert_warnings, assert_warns_if
from ...curves import METHODS, TwoFlowCurve, compute_error, make_unit_vectors

CIRCLE = CanonicalStiefel(2, 1)


@pytest.mark.parametrize("method", ["geodesic", "spline", "polynomial"])
@pytest.mark.parametrize("mass", [None, 4.0])
def test_extrapolated_tall_frames_are_orthonormal(method, mass):
    x, t = np.linspace(0, 1, 2000)[:, None], np.geomspace(1e-6, 1, 13)
    frames = oracles.polar(np.cos(x * ([1, 4, 7] + t[:, None, None])))
    manifold = CanonicalStiefel(2000, 3, mass=mass and np.full(2000, mass))
    sqrt_mass = 2 - (not mass)
    with assert_warns_if(method == "polynomial", "ill-conditioned"):
        curve = interpolate(
            manifold, t, frames / sqrt_mass, method=method, extrapolate=True
        )
    assert oracles.compute_gram_error(sqrt_mass * curve([-0.1, -1e-3, 0.5, 1.2])) < 1e-12


def test_ill_conditioned_polynomial_returns_orthonormal_frames(tall_factory):
    t = np.linspace(0, 1, 90)
    with pytest.warns(UserWarning, match="ill-conditioned"):
        curve = interpolate(
            tall_factory.make_manifold(),
            t,
            TwoFlowCurve(tall_factory)(t),
            method="polynomial",
        )
    assert oracles.compute_gram_error(curve(np.linspace(0, 1, 200))) < 1e-12


@pytest.mark.parametrize("last_knot", [1e-8, 0.03, 0.5])
def test_hermite_spline_is_accurate_for_nearly_orthonormal_bases(last_knot):
    s = np.linspace(0, last_knot, 3)
    bases = np.stack([np.ones(3), s], axis=1)[..., None]
    curve = interpolate(CIRCLE, s, bases, velocities=[[[0], [1]]] * 3, subspace=True)
    for interpolant in (curve, pickle.loads(pickle.dumps(curve))):
        error = CIRCLE.dist(
            interpolant(0.6 * last_knot), [[1], [0.6 * last_knot]], subspace=True
        )
        assert error < 1e-15 + 0.02 * last_knot**5


@pytest.mark.parametrize("perturbation", [0, 3e-4, 0.3])
def test_subspace_hermite_spline_is_invariant_to_change_of_basis(
    tall_factory, perturbation
):
    exact_curve, t = TwoFlowCurve(tall_factory), np.linspace(0, 1, 5)
    K = np.eye(3) + perturbation * tall_factory.draw_rotation(3, 5)
    dK = tall_factory.draw_rotation(3, 5)
    bases, velocities = (
        exact_curve(t) @ K,
        exact_curve.velocity(t) @ K + exact_curve(t) @ dK,
    )
    actual, expected = (
        interpolate(tall_factory.make_manifold(), t, X, velocities=V, subspace=True)(
            [0.1, 0.7]
        )
        for X, V in [(bases, velocities), (exact_curve(t), exact_curve.velocity(t))]
    )
    assert compute_error(actual, expected, subspace=True) < 1e-13


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_large_rbf_residual_raises_at_any_mass_scale(scale):
    t = np.array([0, 1e-7, 2e-7, 0.5, 1])
    frames = make_unit_vectors(np.array([0, 0.1, 0, 0.2, 0.3])) / np.sqrt(scale)
    manifold = CanonicalStiefel(2, 1, mass=np.full(2, scale))
    with pytest.raises(ValueError, match="does not reproduce points"):
        interpolate(manifold, t, frames, method="rbf", kernel="cubic")
    curve = interpolate(manifold, t[2:], frames[2:], method="rbf", kernel="cubic")
    assert manifold.dist(curve(t[2:]), frames[2:]).max() < 1e-14


def make_velocities(t, rate=1):
    return rate * make_unit_vectors(t + np.pi / 2)


@pytest.mark.parametrize(("spacing", "subspace"), [(5.6, False), (7, False), (2.8, True)])
def test_velocities_warn_when_samples_are_aliased(spacing, subspace):
    def fit_curve(t):
        return interpolate(
            CIRCLE,
            t,
            make_unit_vectors(t),
            velocities=make_velocities(t),
            subspace=subspace,
        )

    with pytest.warns(UserWarning, match="too far apart.*Sample more densely"):
        fit_curve(spacing * np.arange(5))
    assert (
        compute_error(
            fit_curve(spacing * np.arange(33) / 8)(2.0), make_unit_vectors(2.0), subspace
        )
        < 1e-13
    )


def test_aliased_small_oscillation_warns():
    t = 5.6 * np.arange(12)
    angles, rates = 0.01 * np.sin(t), 0.01 * np.cos(t)[:, None, None]
    with pytest.warns(UserWarning, match="too far apart"):
        interpolate(
            CIRCLE, t, make_unit_vectors(angles), velocities=make_velocities(angles, rates)
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("knot_dtype", "query_dtype"),
    [(np.float32, float), (float, np.float32), (np.float16, np.float32)],
)
def test_range_check_uses_epsilon_of_lower_precision_dtype(method, knot_dtype, query_dtype):
    for t in ([0.1, 0.4, 0.7], [-0.7, -0.4, -0.1]):
        frames = make_unit_vectors(np.array(t))
        curve = interpolate(CIRCLE, np.array(t, knot_dtype), frames, method=method)
        assert_allclose(
            curve(np.array(t, query_dtype)), frames, atol=np.finfo(knot_dtype).eps + 1e-7
        )
        with pytest.raises(ValueError, match="outside"):
            curve(query_dtype(t[0] - 1e-3))


def test_extrapolate_periodic_raises_and_suggests_period():
    with pytest.raises(ValueError, match="period="):
        interpolate(CIRCLE, [0, 1], make_unit_vectors(np.zeros(2)), extrapolate="periodic")


def test_no_warning_for_vertical_velocities_of_subspaces(tall_factory):
    exact_curve, knots = TwoFlowCurve(tall_factory), np.linspace(0, 1, 9)
    vertical_velocity = exact_curve(knots) @ (100 * np.cross(np.eye(3), [1, 0, 0]))
    options = {
        "velocities": exact_curve.velocity(knots) + vertical_velocity,
        "subspace": True,
    }
    curve = interpolate(tall_factory.make_manifold(), knots, exact_curve(knots), **options)
    assert compute_error(curve(0.3), exact_curve(0.3), subspace=True) < 1e-4


def test_parameter_within_rounding_error_of_range_is_clipped():
    knots = np.float32([0, 0.7])
    curve = interpolate(CanonicalStiefel(2, 1), knots, make_unit_vectors(np.array([0, 1])))
    assert compute_error(curve(float(knots[1]) + 5e-8), make_unit_vectors(1.0)) < 1e-15


def test_sign_flip_does_not_suppress_reversed_velocity_warning():
    t = np.linspace(0, 2, 20)
    signs = np.where(np.arange(20) == 4, -1, 1)[:, None, None]
    frames = signs * make_unit_vectors(t)
    velocities = signs * make_unit_vectors(t - np.pi / 2)
    with assert_warnings("unaligned", "jump", "velocities"):
        interpolate(CIRCLE, t, frames, velocities=velocities)
