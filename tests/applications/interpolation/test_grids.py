"""Several parameters: nested curves on grids, polynomials and radial basis functions."""

import re
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

from stiefel_canonical import AlignmentWarning, CanonicalStiefel, interpolate

from ... import oracles
from ...curves import (
    TwoFlowCurve,
    compute_error,
    make_grid,
    make_nonuniform_knots,
    make_unit_vectors,
)

CIRCLE = CanonicalStiefel(2, 1)
GRID_METHODS = ["geodesic", "spline", "polynomial"]


@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize(("method", "order"), [("geodesic", 2), ("spline", 4)])
def test_methods_have_expected_order_on_shuffled_nonuniform_grids(
    tall_factory, method, order, subspace
):
    exact_curve = TwoFlowCurve(tall_factory)
    queries = tall_factory.rng.random((40, 2))
    errors = []
    for sample_count in (7, 25):
        nodes = tall_factory.rng.permutation(
            make_grid(
                make_nonuniform_knots(sample_count), 1 - make_nonuniform_knots(sample_count)
            )
        )
        frames = exact_curve(*nodes.T)
        frames = frames @ tall_factory.draw_rotation(3, len(nodes)) if subspace else frames
        interpolant = interpolate(
            tall_factory.make_manifold(), nodes, frames, method=method, subspace=subspace
        )
        errors.append(
            compute_error(interpolant(queries), exact_curve(*queries.T), subspace)
        )
    assert np.log(errors[0] / errors[1]) / np.log(4) == pytest.approx(order, abs=0.45)


@pytest.mark.parametrize("method", GRID_METHODS)
@pytest.mark.parametrize("subspace", [False, True])
def test_three_parameter_grid_is_accurate_on_product_manifold(
    tall_factory, method, subspace
):
    exact_curves = TwoFlowCurve(tall_factory), TwoFlowCurve(tall_factory)

    def evaluate_exact(x):
        a, b, c = np.moveaxis(x, -1, 0)
        return np.stack([flow(a + c**2, b - a * c) for flow in exact_curves], axis=-3)

    nodes = tall_factory.rng.permutation(
        make_grid(
            make_nonuniform_knots(5), make_nonuniform_knots(4), make_nonuniform_knots(6)
        )
        / 3
    )
    options = {"method": method, "subspace": subspace}
    interpolant = interpolate(
        tall_factory.make_manifold(k=2), nodes, evaluate_exact(nodes), **options
    )
    assert (
        compute_error(interpolant(nodes[:9]), evaluate_exact(nodes[:9]), subspace) < 1e-12
    )
    queries = tall_factory.rng.random((2, 2, 3)) / 3
    values = interpolant(queries)
    assert values.shape == (2, 2, 2, 12, 3)
    assert oracles.compute_gram_error(values) < 1e-13
    assert compute_error(values, evaluate_exact(queries), subspace) < (
        3e-3 if method == "geodesic" else 1e-5
    )
    assert_allclose(interpolant(queries[1, 0]), values[1, 0], atol=1e-12)


@pytest.mark.parametrize("method", ["geodesic", "spline"])
@pytest.mark.parametrize("subspace", [False, True])
def test_values_and_bases_are_continuous_across_cells(tall_factory, method, subspace):
    axis = 2 * make_nonuniform_knots(8)
    nodes = make_grid(axis, axis)
    frames = oracles.polar(
        TwoFlowCurve(tall_factory)(*nodes.T) + 0.01 * tall_factory.draw_ambient(64)
    )
    frames = frames @ tall_factory.draw_rotation(3, 64) if subspace else frames
    interpolant = interpolate(
        tall_factory.make_manifold(), nodes, frames, method=method, subspace=subspace
    )
    edges = np.r_[make_grid(axis[1:-1], [0.77]), make_grid([1.23], axis[1:-1])]
    assert compute_error(interpolant(edges - 1e-9), interpolant(edges + 1e-9)) < 1e-7


@pytest.mark.parametrize("subspace", [False, True])
def test_grid_spline_is_local_and_needs_no_common_tangent_space(tall_factory, subspace):
    exact_curve, nodes = TwoFlowCurve(tall_factory), make_grid(*2 * [np.linspace(0, 9, 19)])
    frames, queries = exact_curve(*nodes.T), tall_factory.rng.uniform(0, 6, (8, 2))
    values = interpolate(tall_factory.make_manifold(), nodes, frames, subspace=subspace)(
        queries
    )
    assert compute_error(values, exact_curve(*queries.T), subspace) < 1e-3
    frames[-1] = tall_factory.draw_neighbor(frames[-1], 0.2)
    changed = interpolate(tall_factory.make_manifold(), nodes, frames, subspace=subspace)(
        queries
    )
    assert compute_error(changed, values) < 1e-12
    with pytest.warns(UserWarning, match="too spread|ill-conditioned") as record:
        interpolate(
            tall_factory.make_manifold(),
            nodes,
            frames,
            subspace=subspace,
            method="polynomial",
        )
    assert "too spread" in str(record[0].message)


@pytest.mark.parametrize("graded_axis", [0, 1])
def test_spline_is_more_accurate_than_geodesic_on_graded_axis(graded_axis):
    def evaluate_exact(x):
        t, s = x.T[:: 1 - 2 * graded_axis]
        return make_unit_vectors(t / (t + 100) * (1 + s**2 / 4))

    nodes = make_grid(*[np.logspace(0, 4, 9), np.linspace(0, 1, 5)][:: 1 - 2 * graded_axis])
    queries = make_grid(*[np.logspace(0, 4, 40), [0.1, 0.6]][:: 1 - 2 * graded_axis])
    spline_error, geodesic_error = (
        compute_error(
            interpolate(CIRCLE, nodes, evaluate_exact(nodes), method=m)(queries),
            evaluate_exact(queries),
        )
        for m in ("spline", "geodesic")
    )
    assert spline_error < geodesic_error / 2


@pytest.mark.parametrize("method", GRID_METHODS)
@pytest.mark.parametrize("axis", [0, 1])
def test_discontinuity_on_either_axis_warns_and_preserves_constant_regions(method, axis):
    nodes = make_grid(np.arange(6), np.arange(6))
    frames = make_unit_vectors(np.pi / 2 * (nodes[:, axis] > 2))
    with pytest.warns(AlignmentWarning, match="keep more modes"):
        interpolant = interpolate(CIRCLE, nodes, frames, method=method, subspace=True)
    if method != "polynomial":
        sides = interpolant([[1.5, 1.5], [3.5, 3.5]])
        assert compute_error(sides, frames[[0, -1]], subspace=True) < 1e-14


def test_polynomial_angle_is_reproduced_and_extrapolated(rng):
    def evaluate_exact(x):
        return make_unit_vectors(x[..., 0] ** 4 * x[..., 1] - x[..., 1] ** 2 / 2)

    nodes = rng.permutation(make_grid(make_nonuniform_knots(5), make_nonuniform_knots(3)))
    queries = 1.2 * rng.random((9, 2))
    random_state = np.random.get_state()[1:3]
    interpolant = interpolate(
        CIRCLE, nodes, evaluate_exact(nodes), method="polynomial", extrapolate=True
    )
    assert_allclose(interpolant(queries), evaluate_exact(queries), atol=1e-13)
    np.testing.assert_equal(np.random.get_state()[1:3], random_state)


@pytest.mark.parametrize("subspace", [False, True])
def test_polynomial_converges_geometrically(tall_factory, subspace):
    exact_curve, queries = TwoFlowCurve(tall_factory), tall_factory.rng.random((9, 2))
    nodes = make_grid(*2 * [np.linspace(0, 1, 11)])
    interpolant = interpolate(
        tall_factory.make_manifold(),
        nodes,
        exact_curve(*nodes.T),
        method="polynomial",
        subspace=subspace,
    )
    assert compute_error(interpolant(queries), exact_curve(*queries.T), subspace) < 1e-10


def test_ill_conditioned_nodes_warn_and_suggested_nodes_are_accurate():
    def fit_polynomial(knots, angles):
        return interpolate(CIRCLE, knots, make_unit_vectors(angles), method="polynomial")

    equispaced, graded = np.linspace(-1, 1, 40), np.logspace(0, 4, 9)
    for knots in (equispaced, graded):
        with pytest.warns(UserWarning, match="ill-conditioned.*Chebyshev.*logarithm"):
            fit_polynomial(knots, np.linspace(0, 1, len(knots)))
    nodes = np.sin(np.pi / 2 * equispaced)
    runge = fit_polynomial(nodes, 1 / (1 + 4 * nodes**2))
    assert_allclose(runge(0.98), make_unit_vectors(1 / (1 + 4 * 0.98**2)), atol=1e-7)
    log_scale_curve = fit_polynomial(np.log(graded), graded**-0.25)
    assert_allclose(
        log_scale_curve(np.log(5000)), make_unit_vectors(5000**-0.25), atol=1e-5
    )


@pytest.mark.parametrize("kernel", ["linear", "cubic", "quintic", "thin_plate_spline"])
def test_kernels_match_scipy_rbf_interpolator(rng, kernel):
    nodes, queries = np.r_[[[0, 0], [1, 1]], rng.random((30, 2))], rng.random((5, 2))
    angles = np.sin(nodes @ [1, 2])
    interpolant = interpolate(
        CIRCLE, nodes, make_unit_vectors(angles), method="rbf", kernel=kernel
    )
    expected = RBFInterpolator(nodes, angles, kernel=kernel)(queries)
    assert_allclose(interpolant(queries), make_unit_vectors(expected), atol=1e-10)


@pytest.mark.parametrize(
    "kernel", ["multiquadric", "inverse_multiquadric", "inverse_quadratic", "gaussian"]
)
def test_default_kernel_length_scale_is_accurate(kernel):
    nodes = make_grid(*2 * [np.linspace(0, 1, 13)])
    frames = make_unit_vectors(np.sin(nodes @ [1, 2]))
    interpolant = interpolate(CIRCLE, 1e3 * nodes, frames, method="rbf", kernel=kernel)
    assert_allclose(interpolant([450, 550]), make_unit_vectors(np.sin(1.55)), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "cubic"}, "no kernel.*'rbf'"),
        ({"method": "rbf", "kernel": "sextic"}, "kernel 'sextic'.*'quintic'"),
        ({"method": "rbf", "kernel": "quintic"}, "do not determine.*'cubic'"),
        ({"velocities": np.zeros((4, 2, 1))}, "one parameter"),
    ],
)
def test_invalid_grid_options_raise(options, message):
    with pytest.raises(ValueError, match=message):
        interpolate(
            CIRCLE, make_grid([0, 1], [0, 1]), make_unit_vectors(np.zeros(4)), **options
        )


@pytest.mark.parametrize("kernel", ["quintic", "gaussian", "thin_plate_spline", "linear"])
def test_rbf_fit_error_names_closest_pair_and_usable_kernel(rng, kernel):
    """The nodes cluster geometrically, like the iterates of a converging optimizer."""
    path = 0.4 + np.outer(0.1 ** np.arange(1, 10 + 4 * (kernel == "linear")), [1, 2])
    nodes = np.concatenate([rng.random((12, 2)), path])
    frames = make_unit_vectors(nodes.sum(axis=1) / 2 + rng.normal(0, 1e-2, len(nodes)))
    fit = partial(interpolate, CanonicalStiefel(2, 1), nodes, frames, method="rbf")
    pair_pattern = rf"points\[{len(nodes) - 2}\] and points\[{len(nodes) - 1}\]"
    with pytest.raises(ValueError, match=pair_pattern) as record:
        fit(kernel=kernel)
    if kernel == "linear":
        assert "No lower kernel" in str(record.value)
    else:
        suggested_kernel = re.search(r"kernel='(\w+)'", str(record.value))[1]
        assert compute_error(fit(kernel=suggested_kernel)(nodes), frames) < 1e-7
