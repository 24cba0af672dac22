"""``derivative`` matches finite differences of the interpolant's own values."""

from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical import CanonicalStiefel, Interpolant, interpolate
from stiefel_canonical._applications.interpolation.piecewise.curve import Curve

from ... import oracles
from ...conftest import FrameFactory, parametrize_product
from ...curves import (
    METHODS,
    TwoFlowCurve,
    compute_error,
    make_grid,
    make_nonuniform_knots,
    make_unit_vectors,
)

CIRCLE = CanonicalStiefel(2, 1)
KERNELS = ["thin_plate_spline", "linear", "cubic", "quintic", "multiquadric"]
KERNELS += ["inverse_multiquadric", "inverse_quadratic", "gaussian"]


def assert_matches_finite_differences(interpolant, x, step, rtol=1e-8):
    """Try three steps: large ones can cross a limiter kink, and small ones lose digits."""
    actual = interpolant.derivative(x)
    for j, direction in enumerate(np.eye(len(x)) * step):
        estimates = (
            oracles.differentiate_numerically(
                lambda t, e=direction: interpolant(x + t * e), h
            )
            for h in (1, 10, 0.1)
        )
        atol = rtol * np.abs(actual[j]).max()
        assert any(
            compute_error(actual[j], estimate / direction[j]) < atol
            for estimate in estimates
        )


@parametrize_product(
    method=METHODS, subspace=[False, True], units=[[1e-200], [1e9, 1e-9], [1, 1, 1]]
)
def test_derivative_matches_finite_differences_at_any_parameter_scale(
    tall_factory, method, subspace, units
):
    nodes = make_grid(*len(units) * [make_nonuniform_knots(5)])
    exact_curves = TwoFlowCurve(tall_factory), TwoFlowCurve(tall_factory)
    frames = np.stack(
        [f(nodes[:, 0], (nodes**2).mean(axis=1)) for f in exact_curves], axis=1
    )
    weights = tall_factory.rng.uniform(1, 2, 12)
    frames = frames / np.sqrt(weights)[:, None]
    frames = frames @ tall_factory.draw_rotation(3, len(nodes), 2) if subspace else frames
    manifold = tall_factory.make_manifold(k=2, mass=weights)
    options = {"subspace": subspace}
    interpolant = interpolate(
        manifold, nodes * units, frames, method=method, extrapolate=True, **options
    )
    queries = np.array([[0.15, 0.62, 0.9], [1.1, 0.4, -0.05]])[:, : len(units)] * units
    for x in queries:
        assert_matches_finite_differences(interpolant, x, 1e-3 * np.array(units))
    batched = interpolant.derivative(queries[:, None])
    assert batched.shape == (2, 1, len(units), 2, 12, 3)
    assert compute_error((batched[1, 0] - interpolant.derivative(x)).T * units, 0) < 1e-9


@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("parameter_count", [1, 2])
def test_derivative_matches_finite_differences_on_graded_noisy_samples(
    tall_factory, subspace, noise, parameter_count
):
    axis = np.r_[np.geomspace(1e-4, 0.1, 7), 0.11, 0.12, 0.13, 2]
    nodes = make_grid(*parameter_count * [axis])
    frames = TwoFlowCurve(tall_factory)(np.tanh(nodes[:, 0]), nodes[:, -1])
    frames = oracles.polar(frames + noise * tall_factory.draw_ambient(len(nodes)))
    interpolant = interpolate(
        tall_factory.make_manifold(), nodes, frames, subspace=subspace
    )
    for cell in np.array([[0, 9], [4, 1], [8, 5], [9, 9]])[:, :parameter_count]:
        widths = np.diff(axis)[cell]
        x = axis[cell] + widths * np.where(cell == 9, 0.01, 0.4)
        assert_matches_finite_differences(
            interpolant, x, 1e-2 * np.minimum(widths, 0.01), 1e-7
        )


@pytest.mark.parametrize("method", METHODS)
def test_derivative_is_accurate_on_nearly_constant_interval(method):
    knots = (
        np.array([0, 1e-9, 1, 2]) if method in ("geodesic", "spline") else np.arange(4.0)
    )
    curve = interpolate(CIRCLE, knots, make_unit_vectors(1e-3 * knots), method=method)
    assert_allclose(curve.derivative(5e-10), [[0], [1e-3]], atol=1e-11)
    constant_curve = interpolate(
        CIRCLE, knots, make_unit_vectors(np.ones(4)), method=method
    )
    assert np.abs(constant_curve.derivative(0.3)).max() < 1e-15


def test_derivative_is_one_sided_at_kinks_and_boundaries():
    angles = np.array([0, 0.1, 0.4])
    expected = (
        make_unit_vectors(angles + np.pi / 2) * np.array([0.1, 0.3, 0.3])[:, None, None]
    )
    for options in ({"method": "geodesic"}, {"method": "rbf", "kernel": "linear"}):
        curve = interpolate(CIRCLE, range(3), make_unit_vectors(angles), **options)
        assert_allclose(curve.derivative([0, 1, 2]), expected, atol=1e-9)
    nodes = make_grid(range(3), range(3))
    frames = make_unit_vectors(np.add.outer(angles, 2 * angles).ravel())
    interpolant = interpolate(CIRCLE, nodes, frames, method="geodesic")
    rates = np.linalg.norm(interpolant.derivative(nodes), axis=(2, 3))
    assert_allclose(rates, make_grid([0.1, 0.3, 0.3], [0.2, 0.6, 0.6]), atol=1e-9)
    assert interpolant.derivative(np.empty((0, 2))).shape == (0, 2, 2, 1)
    with pytest.raises(ValueError, match="outside the sampled range"):
        interpolant.derivative([0, 2.1])


@pytest.mark.parametrize("kernel", KERNELS)
def test_rbf_derivative_matches_finite_differences_for_every_kernel(tall_factory, kernel):
    nodes = tall_factory.rng.random((20, 2))
    interpolant = interpolate(
        tall_factory.make_manifold(),
        nodes,
        TwoFlowCurve(tall_factory)(*nodes.T),
        method="rbf",
        kernel=kernel,
    )
    assert_matches_finite_differences(interpolant, np.array([0.4, 0.6]), 1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("subspace", [False, True])
def test_derivative_matches_finite_differences_for_compressed_tall_frames(
    rng, method, subspace
):
    nodes = make_grid(make_nonuniform_knots(6), make_nonuniform_knots(6))
    (U, A, B) = oracles.draw_frame(rng, 3, 3000, 2)
    a, b = nodes.T[..., None, None]
    frames = oracles.polar(U + np.sin(a) * A / 2 + a * b * B / 2 + np.roll(A, 1) * b / 3)
    manifold = FrameFactory(3000, 2, False, rng).make_manifold()
    interpolant = interpolate(manifold, nodes, frames, method=method, subspace=subspace)
    assert_matches_finite_differences(interpolant, np.array([0.33, 0.52]), 3e-3)


def test_interpolant_constructor_raises_type_error():
    assert type(interpolate(CIRCLE, [0, 1], make_unit_vectors(np.zeros(2)))) is Interpolant
    with pytest.raises(TypeError, match="Call interpolate"):
        Interpolant([0, 1])


@pytest.mark.parametrize("singular_values", [None, np.ones((9, 1))])
def test_derivative_evaluates_each_grid_line_once(singular_values):
    nodes = make_grid(range(3), range(3))
    frames = make_unit_vectors(nodes @ [0.1, 0.2])
    options = {"subspace": True, "singular_values": singular_values}
    interpolant = interpolate(CIRCLE, nodes, frames, **options)
    with patch.object(Curve, "evaluate", autospec=True, side_effect=Curve.evaluate) as spy:
        derivative = interpolant.derivative([0.5, 1.5])
    assert_allclose(np.linalg.norm(derivative, axis=(1, 2)), [0.1, 0.2])
    assert spy.call_count == 3 + 2  # Three grid lines, and one curve across them per axis.
