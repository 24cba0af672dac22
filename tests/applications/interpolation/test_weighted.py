"""Interpolation of POD bases weighted by their singular values."""

import pickle
import re
import warnings

import autograd
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.interpolate import (
    BarycentricInterpolator,
    CubicSpline,
    RBFInterpolator,
    RegularGridInterpolator,
)

from stiefel_canonical import (
    AlignmentWarning,
    CanonicalStiefel,
    differentiable,
    interpolate,
)
from stiefel_canonical._applications.interpolation import restore

from ... import oracles
from ...conftest import FrameFactory, assert_warnings, parametrize_product
from ...curves import (
    METHODS,
    TwoFlowCurve,
    compute_error,
    make_grid,
    make_nonuniform_knots,
    make_unit_vectors,
)
from ...oracles import adjoint
from ...pod_models import (
    MODELS,
    compute_pod,
    compute_projection_error,
    rescale_rows,
    solve_diffusion,
)

TWO_PI = 2 * np.pi


def fit_weighted(manifold, nodes, bases, values, **options):
    options |= {"subspace": True, "singular_values": values}
    return interpolate(manifold, nodes, bases, **options)


def make_decaying_values(nodes):
    return np.array([1, 0.1, 1e-9]) * np.exp(
        np.multiply.outer(nodes.sum(axis=-1), [0, 1, 2]) / 2
    )


def randomize_representation(factory, bases, values):
    """Randomize the column signs and order of ``bases``, and the scale of ``values``."""
    order = factory.rng.permuted(np.indices(values.shape)[-1], axis=-1)
    signs = factory.draw_rotation(1, *values.shape)[..., 0, 0]
    bases = np.take_along_axis(bases * signs[..., None, :], order[..., None, :], -1)
    scales = 10 ** factory.rng.uniform(-200, 200, (*values.shape[:-1], 1))
    return bases, scales * np.take_along_axis(values, order, -1)


def interpolate_with_scipy(method, axis, bases, values, x):
    """Align to the central sample, interpolate entrywise, and orthonormalize."""
    Y = bases * (values / np.linalg.norm(values, axis=1, keepdims=True))[:, None]
    Y = Y @ oracles.polar(adjoint(Y) @ Y[len(Y) // 2])
    grid_values = Y.reshape(len(axis), len(axis), -1)
    if method == "rbf":
        entries = RBFInterpolator(make_grid(axis, axis), Y.reshape(len(Y), -1))(x)
    elif method == "geodesic":
        entries = RegularGridInterpolator((axis, axis), grid_values)(x)
    else:
        interpolator_class = (
            BarycentricInterpolator if method == "polynomial" else CubicSpline
        )
        splines = interpolator_class(axis, np.eye(len(axis)))
        entries = np.einsum(
            "xa,xb,abe->xe", splines(x[:, 0]), splines(x[:, 1]), grid_values
        )
    return np.linalg.qr(entries.reshape(-1, *Y.shape[1:]))[0]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("method", METHODS)
def test_error_decreases_with_rank_and_matches_scipy(rng, model, method):
    axis, x = np.linspace(0, 1, 7), rng.random((9, 2))
    nodes, snapshots = make_grid(axis, axis), np.array(list(map(model, x)))
    bases, values = compute_pod(model, nodes, 20)
    errors = []
    for rank in (2, 4, 7, 12, 20):
        manifold = FrameFactory(80, rank, np.iscomplexobj(bases), rng).make_manifold()
        samples = bases[..., :rank], values[:, :rank]
        actual = fit_weighted(manifold, nodes, *samples, method=method)(x)
        errors.append(compute_projection_error(actual, snapshots))
        assert errors[-1] < 2 * compute_projection_error(
            interpolate_with_scipy(method, axis, *samples, x), snapshots
        )
    assert (np.divide(errors[1:], errors[:-1]) < 1.01).all()


def test_suggested_singular_values_remove_warnings_and_reduce_error(rng):
    nodes, x = make_grid(*2 * [np.linspace(0, 1, 5)]), rng.random((9, 2))
    manifold = CanonicalStiefel(80, 12)
    (bases, values) = compute_pod(solve_diffusion, nodes, 12)
    snapshots = np.array(list(map(solve_diffusion, x)))
    for method in ("bspline", "polynomial"):
        with warnings.catch_warnings(record=True) as record:
            warnings.simplefilter("always")
            unweighted = interpolate(manifold, nodes, bases, subspace=True, method=method)
        assert "singular_values" in str(record[0].message)
        assert method == "bspline" or "singular_values" in str(record[-1].message)
        weighted = fit_weighted(manifold, nodes, bases, values, method=method)
        errors = [compute_projection_error(f(x), snapshots) for f in (weighted, unweighted)]
        assert errors[0] < errors[1] / 5


@parametrize_product(
    method=METHODS, kind=["no mass", "weights", "dense", "sparse", "dask", "tall"], k=[2, 1]
)
def test_values_and_derivatives_are_consistent_across_options(
    is_complex, rng, method, kind, k
):
    factory = FrameFactory(3000 if kind == "tall" else 12, 3, is_complex, rng)
    small_factory = factory._replace(n=12)
    nodes = make_grid(make_nonuniform_knots(5), make_nonuniform_knots(4))
    bases = np.stack([TwoFlowCurve(small_factory)(*nodes.T / 2) for _ in range(k)], axis=1)
    values = np.stack([make_decaying_values(nodes) ** (1 + j) for j in range(k)], axis=1)
    if k == 1:
        bases, values = bases[:, 0], values[:, 0]
    reference = fit_weighted(
        small_factory.make_manifold(k=k), nodes, bases, values, method=method
    )
    assert compute_error(reference(nodes), bases, subspace=True) < 1e-7

    R = np.diag(rng.uniform(1, 3, 12))
    mass = {"no mass": None, "tall": None, "weights": R.diagonal() ** 2}.get(kind, R**2)
    if kind in ("dense", "sparse"):
        R = R @ small_factory.draw_rotation(12)
        mass = (np.asarray if kind == "dense" else scipy.sparse.csr_array)(adjoint(R) @ R)
    elif kind == "dask":
        mass = R.diagonal() ** 2
    elif mass is None:
        R = adjoint(factory._replace(p=12).draw_frame())
    raw_bases, raw_values = randomize_representation(
        factory, np.linalg.pinv(R) @ bases, values
    )
    raw_bases = (
        da.from_array(raw_bases, chunks={-2 % raw_bases.ndim: 7})
        if kind == "dask"
        else raw_bases
    )
    interpolant = fit_weighted(
        factory.make_manifold(k=k, mass=mass), nodes, raw_bases, raw_values, method=method
    )
    x, v = rng.uniform(0.4, 0.5, (2, 2)), np.array([0.6, -0.8])
    for candidate in (interpolant, pickle.loads(pickle.dumps(interpolant))):
        assert isinstance(candidate(x), da.Array) == (kind == "dask")
        assert oracles.compute_gram_error(R @ np.asarray(candidate(x))) < 1e-13
        assert (
            compute_error(R @ np.asarray(candidate(x)), reference(x), subspace=True) < 1e-7
        )
        assert compute_error(np.asarray(candidate(x)), np.asarray(interpolant(x))) < 1e-7
    directional_derivative = np.tensordot(v, np.asarray(interpolant.derivative(x)), (0, 1))
    expected = oracles.differentiate_numerically(
        lambda t: np.asarray(interpolant(x + t * v)), 3e-4
    )
    assert compute_error(directional_derivative, expected) < 1e-4 * np.abs(expected).max()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("values", [[1, 0.3, 0.01], [2, 1, 1]], ids=["distinct", "tied"])
def test_basis_is_invariant_to_signs_order_scale_and_dtype(tall_factory, method, values):
    t, x = make_nonuniform_knots(7), np.linspace(0, 1, 5)
    samples = TwoFlowCurve(tall_factory)(t), np.tile(values, (7, 1))
    reference = fit_weighted(tall_factory.make_manifold(), t, *samples, method=method)
    randomized = fit_weighted(
        tall_factory.make_manifold(),
        t,
        *randomize_representation(tall_factory, *samples),
        method=method,
    )
    assert compute_error(reference(x), randomized(x)) < 1e-10
    single_precision = samples[0].astype(
        np.complex64 if tall_factory.is_complex else np.float32
    )
    rounded = fit_weighted(
        tall_factory.make_manifold(),
        t,
        single_precision,
        np.float32(samples[1]),
        method=method,
    )
    assert compute_error(reference(x), rounded(x)) < 1e-5


def test_bspline_second_derivative_matches_finite_differences(tall_factory):
    nodes = make_grid(make_nonuniform_knots(6), make_nonuniform_knots(5))
    values = make_decaying_values(nodes) + 1e-4
    interpolant = fit_weighted(
        tall_factory.make_manifold(),
        nodes,
        TwoFlowCurve(tall_factory)(*nodes.T),
        values,
        method="bspline",
    )
    x, v, G = np.array([0.33, 0.44]), np.array([0.6, -0.8]), tall_factory.draw_ambient()
    expected = oracles.differentiate_numerically(
        lambda t: interpolant.derivative(x + t * v), 1e-3
    )
    assert (
        compute_error(np.tensordot(v, interpolant.derivative(x, order=2), 1), expected)
        < 1e-6
    )
    hessian = autograd.hessian(
        lambda x: autograd.numpy.real(differentiable(interpolant)(x) * G).sum()
    )
    assert_allclose(hessian(x) @ v, (expected * G).real.sum(axis=(1, 2)), atol=1e-5)
    with pytest.raises(ValueError, match="no second derivative"):
        fit_weighted(
            tall_factory.make_manifold(),
            nodes,
            TwoFlowCurve(tall_factory)(*nodes.T),
            values,
        ).derivative(x, 2)


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("axis_order", [1, -1])
@pytest.mark.parametrize("winding", [0.5, 1])
def test_periodic_fit_is_robust_to_low_weight_noise_mode(
    is_complex, rng, method, axis_order, winding
):
    factory = FrameFactory(9, 3, is_complex, rng)

    def make_dominant_modes(x):
        t, s = x.T[::axis_order]
        planes = np.zeros((len(x), 9, 2))
        planes[:, :2, :1] = make_unit_vectors(winding * t + s / 2)
        planes[:, 2:4, 1:] = make_unit_vectors(np.cos(t) * s / 2)
        return planes

    nodes = make_grid(*[np.linspace(0, TWO_PI, 41), np.linspace(0, 1, 5)][::axis_order])
    noise = np.pad(factory._replace(n=5, p=1).draw_frame(205), [(0, 0), (4, 0), (0, 0)])
    samples = (
        np.concatenate([make_dominant_modes(nodes), noise], -1),
        np.tile([1, 0.2, 1e-5], (205, 1)),
    )
    options = {"method": method, "period": [TWO_PI, None][::axis_order]}
    interpolant = fit_weighted(
        factory.make_manifold(),
        nodes,
        *randomize_representation(factory, *samples),
        **options,
    )
    line = np.linspace([-7, 0], [14, 1], 60)[:, ::axis_order]
    assert (
        compute_error(
            oracles.projector(interpolant(line)) @ make_dominant_modes(line),
            make_dominant_modes(line),
        )
        < 2e-3
    )


@parametrize_product(
    method=list(METHODS),
    container=[list, da.from_array],
    ranks=[[1, 2, 2, 3, 3, 3], [2] * 6, [3, 3, 1, 3, 3, 3]],
)
def test_mixed_rank_samples_are_interpolated_after_suggested_padding(
    tall_factory, method, container, ranks
):
    constraint, t = tall_factory._replace(n=13, p=12).draw_frame(), make_nonuniform_knots(6)
    manifold = tall_factory._replace(n=13).make_manifold()
    full_bases = constraint @ TwoFlowCurve(tall_factory)(t)
    bases = [V[:, :rank] for V, rank in zip(full_bases, ranks, strict=True)]
    values = [0.1 ** np.arange(rank) for rank in ranks]
    if ranks[0] < ranks[-1]:
        with pytest.raises(ValueError, match=r"ragged.*np\.pad\(V, "):
            fit_weighted(manifold, t, bases, values)
    bases = np.array([np.pad(V, [(0, 0), (0, 3 - V.shape[1])]) for V in bases])
    values = np.array([np.pad(s, (0, 3 - len(s))) for s in values])
    curve = fit_weighted(manifold, t, container(bases), values, method=method)
    assert compute_error(oracles.projector(np.asarray(curve(t))) @ bases, bases) < 1e-9
    x = np.linspace(0, 1, 16)
    actual = np.asarray(curve(x))
    assert oracles.compute_gram_error(actual) < 1e-13
    assert compute_error(oracles.projector(constraint) @ actual, actual) < 1e-8
    nan_padded = randomize_representation(
        tall_factory, np.where(values[:, None], bases, np.nan), values
    )
    assert (
        compute_error(fit_weighted(manifold, t, *nan_padded, method=method)(x), actual)
        < 1e-6
    )


@pytest.mark.parametrize("method", METHODS)
def test_discontinuity_warns_only_for_high_weight_mode(tall_factory, method):
    t = np.linspace(0, 1, 12)
    modes = TwoFlowCurve(tall_factory._replace(p=4))(t / 3)
    bases = np.where((t > 0.5)[:, None, None], modes[..., [0, 1, 3]], modes[..., :3])
    fit_weighted(
        tall_factory.make_manifold(),
        t,
        bases,
        np.tile([1, 0.5, 0.01], (12, 1)),
        method=method,
    )
    jump_pattern = r"jump: points\[5\] and points\[6\](?!.*singular_values)"
    with assert_warnings(jump_pattern, *["not resolved"] * (method == "bspline")):
        fit_weighted(
            tall_factory.make_manifold(),
            t,
            bases,
            np.tile([1, 0.5, 0.4], (12, 1)),
            method=method,
        )


def test_widely_dispersed_high_weight_modes_warn():
    t = np.linspace(0, 2.6, 9)
    with pytest.warns(UserWarning, match="too spread"):
        fit_weighted(
            CanonicalStiefel(2, 1), t, make_unit_vectors(t), np.ones((9, 1)), method="rbf"
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"singular_values": [[1, 1], [1, -1]]}, r"singular_values\[1, 1\] is negative"),
        ({"singular_values": [[1, np.inf], [1, 1]]}, r"singular_values\[0, 1\] is NaN or"),
        ({"singular_values": [[1, 1], [0, 0]]}, r"singular_values\[1\] is all zero"),
        ({"singular_values": [1, 1]}, r"must have shape \(2, 2\)"),
        ({"singular_values": [[1, 1], [1]]}, r"np\.pad\(s, "),
        ({"singular_values": [[1, 0], [1, 0]]}, "Keep fewer columns"),
        ({"subspace": False}, "Pass subspace=True"),
        ({"velocities": np.zeros((2, 4, 2))}, "Omit one of them"),
    ],
)
def test_invalid_singular_values_raise(options, message):
    options = {"subspace": True, "singular_values": np.ones((2, 2))} | options
    with pytest.raises(ValueError, match=message):
        interpolate(CanonicalStiefel(4, 2), [0, 1], [np.eye(4, 2)] * 2, **options)


@pytest.mark.parametrize("method", METHODS[:3])
def test_conical_intersection_warns_of_gauge_discontinuity(method):
    nodes = make_grid(*2 * [np.linspace(-1, 1, 8)])
    lines = make_unit_vectors(np.arctan2(*nodes.T) / 2)
    with pytest.warns(UserWarning, match="The (bases|samples)") as record:
        fit_weighted(CanonicalStiefel(2, 1), nodes, lines, np.ones((64, 1)), method=method)
    assert any("twist" in str(warning.message) for warning in record)


@parametrize_product(method=METHODS, container=[np.asarray, da.from_array], rank=[12, 11])
def test_nonorthonormal_basis_is_equivalent_to_svd_of_weighted_basis(
    rng, method, container, rank
):
    nodes, x = make_grid(*2 * [np.linspace(0, 1, 5)]), rng.random((4, 2))
    manifold = CanonicalStiefel(80, 12)
    (bases, values) = compute_pod(solve_diffusion, nodes, 12)
    bases, values[::2, rank:] = rescale_rows(bases), 0
    left, exact, _ = np.linalg.svd(bases * values[:, None], full_matrices=False)
    expected = fit_weighted(manifold, nodes, left, exact, method=method)(x)
    actual = fit_weighted(manifold, nodes, container(bases), values, method=method)(x)
    snapshots = rescale_rows(np.array(list(map(solve_diffusion, x))))
    error = compute_projection_error(np.asarray(actual), snapshots)
    assert error == pytest.approx(compute_projection_error(expected, snapshots), rel=0.2)


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_orthogonal_column_norms_are_ignored(rng, dtype):
    nodes, x = make_grid(*2 * [np.linspace(0, 1, 4)]), rng.random((4, 2))
    manifold = CanonicalStiefel(80, 3)
    (bases, values) = compute_pod(solve_diffusion, nodes, 3)
    scaled = (bases * values[:, None]).astype(dtype)
    actual, expected = (
        fit_weighted(manifold, nodes, V, values)(x) for V in (scaled, bases)
    )
    assert compute_error(actual, expected) < 1e-5


@pytest.mark.parametrize("center", [1, 2])
def test_restore_preserves_pickled_reference_sample(tall_factory, center):
    """Release 0.5 broke ties between central samples by order or by rounding error."""
    t, x = np.arange(4.0), np.array([0.5, 2.5])
    Y = TwoFlowCurve(tall_factory)(t / 3) * np.array([0.8, 0.48, 0.36])
    Y = Y @ oracles.polar(adjoint(Y) @ Y[center])
    options = {"method": "polynomial", "subspace": True, "extrapolate": False}
    curve = restore(
        tall_factory.make_manifold(),
        t,
        Y,
        None,
        options | {"kernel": None, "is_weighted": True},
    )
    sphere = tall_factory._replace(n=36, p=1).make_manifold()
    flat = interpolate(sphere, t, Y.reshape(4, 36, 1), method="polynomial")(x)
    assert (
        compute_error(curve(x), oracles.polar(flat.reshape(2, 12, 3)), subspace=True)
        < 1e-10
    )


@pytest.mark.parametrize("method", ["rbf", "polynomial"])
def test_mode_reversal_warns_and_suggested_fixes_reduce_error(method):
    y, t = np.linspace(0, 1, 60)[:, None], np.linspace(0, 1, 20)

    def compute_snapshots(a):
        return 2 * np.exp(-y) + np.sin((10 + 8 * a) * y) * np.cos(7 * t)

    def measure_error(nodes, method):
        curve = fit_weighted(
            CanonicalStiefel(60, 2),
            nodes,
            *compute_pod(compute_snapshots, nodes, 2),
            method=method,
        )
        x = nodes[1:] - 1 / 32
        return max(
            map(compute_projection_error, curve(x), map(compute_snapshots, x), strict=True)
        )

    nodes = np.linspace(0, 1, 17)
    with assert_warnings(r"too spread.*reversed between points.*smaller region.*'spline'"):
        assert measure_error(nodes, method) > 0.1
    assert measure_error(nodes, "spline") < 1e-3
    assert measure_error(nodes[4:13], method) < 1e-2


@parametrize_product(mode_weight=[0.05, 0.1, 0.2], parameter_count=[1, 2])
def test_weighted_mode_crossing_does_not_affect_other_cells(
    tall_factory, mode_weight, parameter_count
):
    flow_curve = TwoFlowCurve(tall_factory._replace(p=4))
    nodes = make_grid(*parameter_count * [np.linspace(0, 1, 12)])

    def make_bases(x):
        modes, is_past_jump = flow_curve(*x.T), x @ [1, 0.3][:parameter_count] > 0.5
        return np.where(is_past_jump[:, None, None], modes[..., [0, 1, 3]], modes[..., :3])

    values = np.tile([1, 0.5, mode_weight], (len(nodes), 1))
    with assert_warnings("jump: .*right angles.*keep more modes"):
        interpolant = fit_weighted(
            tall_factory.make_manifold(), nodes, make_bases(nodes), values
        )
    x = nodes[(nodes < 1).all(axis=1)] + 0.5 / 11
    x = x[abs(x @ [1, 0.3][:parameter_count] - 0.5) > 0.7 / 11]
    assert compute_error(interpolant(x), make_bases(x), subspace=True) < (
        1e-5 if parameter_count == 1 else 5e-4
    )


def test_reduced_operators_are_accurate_only_in_unweighted_basis(rng):
    """With weights, column 1 changes sign where its interpolated weight crosses zero."""
    manifold, t, x = CanonicalStiefel(6, 2), np.linspace(0, 1, 9), np.linspace(0, 1, 99)
    bases, A = np.tile(oracles.draw_frame(rng, 6, 2), (9, 1, 1)), rng.normal(size=(6, 6))
    values = np.c_[np.ones(9), 1e-4 + 0.3 * np.maximum(t - 0.5, 0)]

    def measure_error(interpolant):
        reduced = CubicSpline(t, adjoint(interpolant(t)) @ A @ interpolant(t))
        return compute_error(reduced(x), adjoint(interpolant(x)) @ A @ interpolant(x))

    assert measure_error(fit_weighted(manifold, t, bases, values, method="bspline")) > 0.1
    assert measure_error(interpolate(manifold, t, bases, subspace=True)) < 1e-13


@pytest.mark.parametrize("mode_weight", [0.005, 0.05])
def test_mode_reversal_warns_only_above_weight_threshold(mode_weight):
    t = np.linspace(0, 4, 41)
    bases = np.zeros((41, 3, 2))
    bases[:, 0, 0], bases[:, 1:, 1:] = 1, make_unit_vectors(t)
    with assert_warnings(*["too spread.*reversed"] * (mode_weight > 0.01)):
        fit_weighted(
            CanonicalStiefel(3, 2), t, bases, [[1, mode_weight]] * 41, method="rbf"
        )


@pytest.mark.parametrize("direction", [1, -1])
def test_rank_change_emits_no_warning(direction):
    z, t = np.linspace(0, 1, 50)[:, None], np.linspace(0, 1, 20)

    def compute_gaussian_pulse(a):
        return np.exp(-(((z - 0.1 - (0.328 + 0.237 * a) * t) / (0.073 + 0.197 * a)) ** 2))

    nodes = np.linspace(0, 1, 17)
    bases, values = compute_pod(compute_gaussian_pulse, nodes, 20)
    tail_energies = (values**2)[:, ::-1].cumsum(axis=1)[:, ::-1]
    values = (values * (tail_energies > 1e-3 * tail_energies[:, :1]))[:, :7]
    assert set(np.count_nonzero(values, axis=1)) == {4, 5, 6, 7}
    curve = fit_weighted(CanonicalStiefel(50, 7), direction * nodes, bases[..., :7], values)
    x = nodes[1:] - 1 / 32
    assert (
        max(
            map(
                compute_projection_error,
                curve(direction * x),
                map(compute_gaussian_pulse, x),
                strict=True,
            )
        )
        < 0.015
    )


def test_padding_does_not_suppress_crossing_warning():
    """A zero-weight column is filled from other samples, here with the crossing mode."""
    bases = np.eye(6)[:, [[0, 1, 4], [0, 2, 4], [0, 2, 4]]].swapaxes(0, 1)
    values = [[1, 0.5, 0], [1, 0.5, 0], [1, 0.5, 0.01]]
    with assert_warnings(r"jump: points\[0\] and points\[1\]"):
        fit_weighted(CanonicalStiefel(6, 3), range(3), bases, values)


def test_rbf_warnings_are_independent_of_sample_order(rng):
    nodes = make_grid(np.linspace(0, 1, 5), np.linspace(0, 1, 4))
    manifold, values = CanonicalStiefel(10, 2), [[1, 0.3]] * 20

    def count_warnings(bases, order):
        with pytest.warns(UserWarning, match="jump|too spread") as record:
            fit_weighted(manifold, nodes[order], bases[order], values, method="rbf")
        return len(record)

    warning_counts = []
    for flow_curve in [TwoFlowCurve(FrameFactory(10, 3, False, rng)) for _ in range(3)]:
        modes = flow_curve(*nodes.T / 2)
        bases = np.where(nodes[:, :1, None] > 0.6, modes[..., [0, 2]], modes[..., :2])
        warning_counts.append(
            {count_warnings(bases, rng.permutation(20)) for _ in range(6)}
        )
    assert {2} in warning_counts
    assert {1, 2} not in warning_counts


def parse_norm_fraction(warning):
    assert "unreliable" not in str(warning.message)
    return (
        int(re.search(r"error of about (\d+)% of the norm", str(warning.message))[1]) / 100
    )


@parametrize_product(method=METHODS, mode_weight=[0.05, 0.2], event=["crossing", "onset"])
def test_discontinuity_warning_reports_relative_error_bound(
    tall_factory, method, mode_weight, event
):
    t, x = np.linspace(0, 1, 8), np.linspace(0, 1, 57)
    flow_curve = TwoFlowCurve(tall_factory)

    def make_samples(t):
        modes, is_past_jump = flow_curve(t / (3 if event == "crossing" else 30)), t > 0.5
        bases = np.where(is_past_jump[:, None, None], modes[..., [0, 2]], modes[..., :2])
        second_weight = mode_weight * (is_past_jump | (event == "crossing"))
        return bases, np.c_[np.sqrt(1 - second_weight**2), second_weight]

    with pytest.warns(UserWarning, match="The samples") as record:
        curve = fit_weighted(
            tall_factory._replace(p=2).make_manifold(), t, *make_samples(t), method=method
        )
    assert parse_norm_fraction(record.pop(AlignmentWarning)) == mode_weight
    bases, values = make_samples(x)
    assert (
        max(map(compute_projection_error, curve(x), bases * values[:, None], strict=True))
        < 1.2 * mode_weight
    )


@pytest.mark.parametrize("mode_weight", [0.05, 0.2])
def test_reversal_warning_reports_relative_error_bound(mode_weight):
    t, bases = np.linspace(0, 4, 81), np.zeros((81, 3, 2))
    bases[:, 0, 0], bases[:, 1:, 1:] = 1, make_unit_vectors(t)
    values = np.tile([np.sqrt(1 - mode_weight**2), mode_weight], (81, 1))
    with pytest.warns(UserWarning, match="reversed") as record:
        curve = fit_weighted(
            CanonicalStiefel(3, 2), t[::2], bases[::2], values[::2], method="rbf"
        )
    assert parse_norm_fraction(record[0]) == mode_weight
    assert (
        max(map(compute_projection_error, curve(t), bases * values[:, None], strict=True))
        < 1.2 * mode_weight
    )


@pytest.mark.parametrize("event", ["crossing", "reversal"])
def test_warning_names_pair_with_largest_weight(event):
    t, bases = np.linspace(0, 4, 41), np.zeros((41, 3, 2))
    angles = np.pi / 2 * (abs(t - 2) > 1.55) if event == "crossing" else t
    bases[:, 0, 0], bases[:, 1:, 1:] = 1, make_unit_vectors(angles)
    values = np.c_[np.ones(41), 0.05 + t / 20]
    method = "spline" if event == "crossing" else "rbf"
    with pytest.warns(UserWarning, match=r"points\[35\] and points\[36\].*: \(4, 5\)"):
        fit_weighted(CanonicalStiefel(3, 2), t, bases, values, method=method)


def test_reported_norm_fraction_is_at_most_one():
    t = np.linspace(0, 1, 12)
    bases = make_unit_vectors(0.1 * t + 1.2 * (t > 0.5))
    with pytest.warns(AlignmentWarning, match="far more than their neighbors") as record:
        fit_weighted(CanonicalStiefel(2, 1), t, bases, np.ones((12, 1)), method="spline")
    assert parse_norm_fraction(record[0]) == 1


def test_curvature_on_coarse_grid_emits_no_reversal_warning(rng):
    """Aligning to the center lengthens a step by over 0.02, but does not double it."""
    nodes = make_grid(*2 * [np.linspace(0, 1.3, 3)])
    flow_curve = TwoFlowCurve(FrameFactory(4, 2, False, rng))
    interpolant = fit_weighted(
        CanonicalStiefel(4, 2), nodes, flow_curve(*nodes.T), [[1, 0.8]] * 9, method="rbf"
    )
    assert compute_error(interpolant([0.3, 1]), flow_curve(0.3, 1), subspace=True) < 0.03
