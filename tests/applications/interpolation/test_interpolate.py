"""``interpolate``: convergence orders on closed-form curves, subspaces, and errors."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from pymanopt.manifolds import ComplexGrassmann, Grassmann

from stiefel_canonical import CanonicalStiefel, interpolate

from ... import oracles
from ...curves import METHODS, TwoFlowCurve, compute_error, make_nonuniform_knots


@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize(
    ("method", "hermite", "order"), [("geodesic", 0, 2), ("spline", 0, 4), ("spline", 1, 4)]
)
def test_methods_have_expected_order_on_nonuniform_knots(
    tall_factory, method, hermite, order, subspace
):
    exact_curve, t, errors = TwoFlowCurve(tall_factory), np.linspace(0, 1, 400), []
    for knots in (make_nonuniform_knots(11), make_nonuniform_knots(41)):
        bases = tall_factory.draw_rotation(3, len(knots)) if subspace else np.eye(3)
        velocities = exact_curve.velocity(knots) @ bases if hermite else None
        curve = interpolate(
            tall_factory.make_manifold(),
            knots,
            exact_curve(knots) @ bases,
            method=method,
            velocities=velocities,
            subspace=subspace,
        )
        errors.append(compute_error(curve(t), exact_curve(t), subspace))
    assert np.log(errors[0] / errors[1]) / np.log(4) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("sample_count", [2, 3, 4])
def test_order_equals_sample_count_below_five_samples(tall_factory, sample_count):
    exact_curve, errors = TwoFlowCurve(tall_factory), []
    for width in (0.2, 0.05):
        knots, t = width * make_nonuniform_knots(sample_count), np.linspace(0, width, 50)
        errors.append(
            compute_error(
                interpolate(tall_factory.make_manifold(), knots, exact_curve(knots))(t),
                exact_curve(t),
            )
        )
    assert np.log(errors[0] / errors[1]) / np.log(4) == pytest.approx(sample_count, abs=0.2)


@pytest.mark.parametrize("method", METHODS)
def test_unsorted_samples_are_interpolated_and_values_are_orthonormal(
    factory, method, monkeypatch
):
    knots = factory.rng.permutation(make_nonuniform_knots(6))
    exact_curves = [TwoFlowCurve(factory), TwoFlowCurve(factory)]
    frames = np.stack([exact_curve(knots) for exact_curve in exact_curves], axis=1)
    curve = interpolate(factory.make_manifold(k=2), knots, frames, method=method)
    unpickled = pickle.loads(pickle.dumps(curve))
    # Evaluation must not call log.
    monkeypatch.setattr("stiefel_canonical._geometry.logarithm.log", None)
    assert_allclose(curve(knots), frames, atol=1e-12)
    assert_allclose(curve(knots[2]), frames[2], atol=1e-12)
    values = unpickled(factory.rng.random((4, 1)))
    assert values.shape == (4, 1, *frames.shape[1:])
    assert oracles.compute_gram_error(values) < 1e-13


@pytest.mark.parametrize("hermite", [False, True])
@pytest.mark.parametrize("subspace", [False, True])
def test_spline_is_continuously_differentiable(tall_factory, hermite, subspace):
    exact_curve, knots, h = (
        TwoFlowCurve(tall_factory),
        4 * make_nonuniform_knots(7)[::-1],
        1e-6,
    )
    velocities = tall_factory.draw_tangent(exact_curve(knots)) if hermite else None
    curve = interpolate(
        tall_factory.make_manifold(),
        knots,
        exact_curve(knots),
        velocities=velocities,
        subspace=subspace,
        extrapolate=True,
    )
    before, at_knots, after = curve([knots - h, knots, knots + h])
    assert_allclose((at_knots - before) / h, (after - at_knots) / h, atol=2e-5)
    if hermite and not subspace:
        assert_allclose((after - before) / (2 * h), velocities, atol=2e-5)


def test_spline_is_local_and_accurate_on_long_curve(tall_factory):
    exact_curve = TwoFlowCurve(tall_factory)
    knots = np.linspace(0, 60, 121)
    t = np.linspace(0, 60, 500)
    frames = exact_curve(knots)
    assert tall_factory.make_manifold().dist(frames[:-1], frames[1:]).sum() > 10 * np.pi
    values = interpolate(tall_factory.make_manifold(), knots, frames)(t)
    assert compute_error(values, exact_curve(t)) < 2e-3
    frames[-1] = tall_factory.draw_neighbor(frames[-1], 0.2)
    assert (
        compute_error(
            interpolate(tall_factory.make_manifold(), knots, frames)(t[:450]), values[:450]
        )
        < 1e-12
    )


@pytest.mark.parametrize("method", [m for m in METHODS if m != "bspline"])
def test_geodesic_is_reproduced_and_extrapolated(tall_factory, method):
    U, knots = tall_factory.draw_frame(), make_nonuniform_knots(5)
    X = tall_factory.draw_tangent(U)
    frames = [oracles.exp(U, t * X) for t in knots]
    curve = interpolate(
        tall_factory.make_manifold(), knots, frames, method=method, extrapolate=True
    )
    for t in (-1, 0.37, 2.5):
        assert_allclose(curve(t), oracles.exp(U, t * X), atol=1e-9)


def test_subspace_geodesics_are_grassmann_geodesics(tall_factory):
    grassmann = (ComplexGrassmann if tall_factory.is_complex else Grassmann)(12, 3)
    U = tall_factory.draw_frame()
    W = tall_factory.draw_neighbor(U, 1.3) @ tall_factory.draw_rotation(3)
    curve = interpolate(
        tall_factory.make_manifold(), [0, 1], [U, W], method="geodesic", subspace=True
    )
    assert (
        compute_error(curve(0.3), grassmann.exp(U, 0.3 * grassmann.log(U, W)), True) < 1e-12
    )


@pytest.mark.parametrize("method", METHODS)
def test_subspace_basis_is_continuous(tall_factory, method):
    knots, t = make_nonuniform_knots(6), np.linspace(0, 1, 200)
    bases = TwoFlowCurve(tall_factory)(knots) @ tall_factory.draw_rotation(3, 6)
    values = interpolate(
        tall_factory.make_manifold(), knots, bases, method=method, subspace=True
    )(t)
    assert np.abs(np.diff(values, axis=0)).max() < 0.01


def test_rbf_is_accurate_at_any_parameter_scale(tall_factory):
    exact_curve = TwoFlowCurve(tall_factory)
    nodes = tall_factory.rng.random((60, 2))
    queries = tall_factory.rng.uniform(0.3, 0.7, (5, 2))
    units = np.array([1e4, 1e-3])
    interpolant = interpolate(
        tall_factory.make_manifold(), nodes * units, exact_curve(*nodes.T), method="rbf"
    )
    assert compute_error(interpolant(nodes * units), exact_curve(*nodes.T)) < 1e-11
    assert compute_error(interpolant(queries * units), exact_curve(*queries.T)) < 1e-3
    assert interpolant(queries[0] * units).shape == (12, 3)


@pytest.mark.parametrize("subspace", [False, True])
def test_rbf_warns_when_samples_exceed_one_tangent_space(tall_factory, subspace):
    knots = np.linspace(0, 20, 40)
    with pytest.warns(UserWarning, match="too spread for one tangent space"):
        interpolate(
            tall_factory.make_manifold(),
            knots,
            TwoFlowCurve(tall_factory)(knots),
            method="rbf",
            subspace=subspace,
        )


@pytest.mark.parametrize(
    ("method", "parameter_count"), [("geodesic", 1), ("spline", 1), ("rbf", 1), ("rbf", 2)]
)
def test_unaligned_neighbor_warning_names_sample_index(
    tall_factory, method, parameter_count
):
    frames = tall_factory.draw_samples(6, 0.1)
    frames[4] *= [1, -1, 1]
    with pytest.warns(UserWarning, match="unaligned|too spread") as record:
        interpolate(
            tall_factory.make_manifold(),
            tall_factory.rng.random((6, parameter_count)),
            frames,
            method=method,
        )
    assert "points[4]" in str(record[0].message)
    assert "align first" in str(record[0].message)


MANIFOLD, U = CanonicalStiefel(4, 2), np.eye(4, 2)
CORNERS = [[0, 0], [0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: interpolate(MANIFOLD, [0, 1], [U, U], method="cubic"), "method 'cubic'"),
        (lambda: interpolate(MANIFOLD, [0], [U]), "at least two"),
        (lambda: interpolate(MANIFOLD, [0, 1, 2], [U, U]), "one parameter for each point"),
        (
            lambda: interpolate(MANIFOLD, [0, np.inf], [U, U]),
            r"parameters\[1\] is NaN or infinite",
        ),
        (
            lambda: interpolate(MANIFOLD, [1, 0, 1], [U] * 3),
            r"parameters\[2\] repeats parameters\[0\]",
        ),
        (lambda: interpolate(MANIFOLD, CORNERS, [U] * 3), "method='rbf'"),
        (
            lambda: interpolate(MANIFOLD, [[0, 0], [1, 1], [2, 2]], [U] * 3, method="rbf"),
            "hyperplane",
        ),
        (
            lambda: interpolate(MANIFOLD, [0, 1], [U, 2 * U]),
            r"points\[1\] are not orthonormal",
        ),
        (
            lambda: interpolate(MANIFOLD, [0, 1], [U, U], velocities=[0 * U]),
            "1 velocities for 2",
        ),
        (
            lambda: interpolate(MANIFOLD, [0, 1], [U, U], velocities=[0 * U, U]),
            r"velocities\[1\] is not tangent",
        ),
        (
            lambda: interpolate(MANIFOLD, [0, 1], [U, U], velocities=[U, U], method="rbf"),
            "cannot match",
        ),
        (
            lambda: interpolate(MANIFOLD, [0, 1], [U, U])([0.5, 1.01]),
            r"parameter\[1\].*extrapolate=True",
        ),
        (lambda: interpolate(MANIFOLD, [0, 1], [U, U])(np.nan), "parameter is NaN"),
        (
            lambda: interpolate(MANIFOLD, CORNERS, [U] * 3, method="rbf")([0, -1]),
            "outside the sampled",
        ),
        (
            lambda: interpolate(MANIFOLD, CORNERS, [U] * 3, method="rbf")(0.5),
            r"shape \(\.\.\., 2\)",
        ),
    ],
)
def test_invalid_arguments_raise(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_rotation_with_one_reversed_axis_emits_no_warning():
    """Within one connected component of O(n), sign flips occur only in pairs."""
    rotation = scipy.linalg.expm(np.cross(np.eye(3), [0, 1.2, 1.2]))
    assert np.sort(rotation.diagonal())[0] < 0 < np.sort(rotation.diagonal())[:2].sum()
    actual = interpolate(CanonicalStiefel(3, 3), [0, 1], [np.eye(3), rotation])(0.5)
    assert_allclose(actual @ actual, rotation, atol=1e-13)


def test_opposite_determinant_error_uses_input_indices():
    with pytest.raises(ValueError, match=r"points\[1\] and points\[0\] have opposite"):
        interpolate(CanonicalStiefel(3, 3), [2, 0, 1], [-np.eye(3), np.eye(3), np.eye(3)])
