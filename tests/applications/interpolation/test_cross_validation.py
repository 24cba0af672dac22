"""``leave_one_out``, compared with refitting the interpolant without each sample."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from stiefel_canonical import CanonicalStiefel, interpolate
from stiefel_canonical._applications.interpolation.sampling.edges import Edges
from stiefel_canonical._applications.interpolation.tangent_space.radial import KERNELS

from ... import oracles
from ...conftest import FrameFactory, parametrize_product
from ...curves import (
    METHODS,
    TwoFlowCurve,
    make_grid,
    make_nonuniform_knots,
    make_unit_vectors,
)
from ...pod_models import MODELS, compute_pod

CIRCLE = CanonicalStiefel(2, 1)
KINDS = ["frames", "spans", "weighted"]


def compute_refit_errors(manifold, nodes, points, axis=None, **options):
    """Refit without each sample or grid line, and return the errors at those samples."""
    parameters_2d, errors = nodes.reshape(len(nodes), -1), np.full(len(nodes), np.nan)
    period = np.broadcast_to(options.get("period"), parameters_2d.shape[1])[axis or 0]
    lines = np.arange(len(nodes)) if axis is None else parameters_2d[:, axis]
    lines = np.round(lines % period, 9) % period if period else lines
    skip_boundary = not period and axis is not None and len(set(lines)) > 2
    for line in np.unique(lines)[slice(1, -1) if skip_boundary else slice(None)]:
        is_held_out = lines == line
        subset_options = {
            k: v[~is_held_out] if isinstance(v, np.ndarray) else v
            for k, v in options.items()
        }
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The subset may be undersampled.
                interpolant = interpolate(
                    manifold,
                    nodes[~is_held_out],
                    points[~is_held_out],
                    extrapolate=True,
                    **subset_options,
                )
            U = interpolant(nodes[is_held_out])
        except ValueError:
            errors[is_held_out] = np.inf
            continue
        if "singular_values" in options:
            Y = (points * options["singular_values"][..., None, :])[is_held_out]
            residual = Y - oracles.projector(U) @ Y
            relative_errors = np.linalg.norm(residual, axis=(-2, -1)) / np.linalg.norm(
                Y, axis=(-2, -1)
            )
            errors[is_held_out] = np.sqrt(
                (relative_errors**2).reshape(len(Y), -1).mean(axis=1)
            )
        else:
            errors[is_held_out] = manifold.dist(
                U, points[is_held_out], subspace=options.get("subspace", False)
            )
    return errors


def assert_matches_refit(manifold, nodes, points, **options):
    interpolant = interpolate(manifold, nodes, points, **options)
    axes = [None] if options["method"] == "rbf" else range(nodes[0].size)
    actual = [interpolant.leave_one_out(axis=axis) for axis in axes]
    for axis, errors in zip(axes, actual, strict=True):
        expected = compute_refit_errors(manifold, nodes, points, axis, **options)
        max_error = expected[np.isfinite(expected)].max(initial=0)
        assert_allclose(errors, expected, rtol=0.25, atol=0.1 * max_error + 1e-12)
    assert_array_equal(interpolant.leave_one_out(), np.fmax.reduce(actual))
    return interpolant


def make_options(kind, shape):
    values = {"singular_values": np.broadcast_to([1, 0.1, 1e-3], shape).copy()}
    return {"subspace": kind != "frames"} | (values if kind == "weighted" else {})


@parametrize_product(
    method=METHODS, kind=KINDS, sample_count=[3, 5, 11, 27], noise=[0, 1e-3]
)
def test_leave_one_out_matches_refit_on_shuffled_curves(
    tall_factory, method, kind, sample_count, noise
):
    sample_count = min(sample_count, 11) if method == "polynomial" else sample_count
    t = (
        tall_factory.rng.permutation(
            np.arange(sample_count) + tall_factory.rng.uniform(0, 0.6, sample_count)
        )
        / sample_count
    )
    frames = tall_factory.draw_neighbor(TwoFlowCurve(tall_factory)(t), noise)
    assert_matches_refit(
        tall_factory.make_manifold(),
        t,
        frames,
        method=method,
        **make_options(kind, (sample_count, 3)),
    )


@parametrize_product(method=METHODS, kind=KINDS)
def test_leave_one_out_matches_refit_on_product_manifold_grids(tall_factory, method, kind):
    nodes = tall_factory.rng.permutation(
        make_grid(make_nonuniform_knots(4), make_nonuniform_knots(6))
    )
    frames = np.stack([TwoFlowCurve(tall_factory)(*nodes.T) for _ in range(2)], axis=1)
    assert_matches_refit(
        tall_factory.make_manifold(k=2),
        nodes,
        frames,
        method=method,
        **make_options(kind, (24, 2, 3)),
    )


@parametrize_product(method=METHODS, model=MODELS)
def test_leave_one_out_matches_refit_for_mixed_rank_pod_bases(method, model):
    nodes = make_grid(make_nonuniform_knots(6), make_nonuniform_knots(8))
    bases, values = compute_pod(model, nodes, 8)
    values[::3, -1] *= values[::3, -1] > 1e-4 * values[::3, 0]
    manifold = FrameFactory(80, 8, np.iscomplexobj(bases), None).make_manifold()
    assert_matches_refit(
        manifold, nodes, bases, method=method, subspace=True, singular_values=values
    )


@parametrize_product(
    method=METHODS[:3], kind=KINDS, sample_count=[10, 19], endpoint=[False, True]
)
def test_periodic_axis_has_finite_error_on_every_grid_line(
    tall_factory, method, kind, sample_count, endpoint
):
    nodes = make_grid(np.linspace(0, 360, sample_count, endpoint=endpoint), [0, 1])
    angles = np.radians(nodes[:, 0])
    frames = TwoFlowCurve(tall_factory)(
        np.cos(angles) / 2 + nodes[:, 1] / 9, np.sin(angles) / 2
    )
    options = {
        "method": method,
        "period": (360, None),
        **make_options(kind, (2 * sample_count, 3)),
    }
    interpolant = assert_matches_refit(
        tall_factory.make_manifold(), nodes, frames, **options
    )
    assert np.isfinite(interpolant.leave_one_out(axis=0)).all()


@parametrize_product(degree=[1, 3, 5], sample_count=[8, 18, 40])
def test_leave_one_out_matches_refit_for_bsplines_on_random_knots(
    rng, degree, sample_count
):
    t = np.cumsum(rng.uniform(0.2, 1, sample_count)) / sample_count
    assert_matches_refit(
        CIRCLE, t, make_unit_vectors(np.sin(5 * t) / 2), method="bspline", degree=degree
    )


@parametrize_product(kind=KINDS, axis_order=[1, -1])
def test_leave_one_out_matches_refit_for_high_degree_polynomial(
    tall_factory, kind, axis_order
):
    nodes = make_grid(np.cos(np.linspace(0, np.pi, 18)), [0, 0.1])
    frames = tall_factory.draw_neighbor(TwoFlowCurve(tall_factory)(*nodes.T / 2), 1e-4)
    options = {"method": "polynomial", **make_options(kind, (36, 3))}
    assert_matches_refit(
        tall_factory.make_manifold(), nodes[:, ::axis_order], frames, **options
    )


def test_leave_one_out_ignores_zero_weight_columns(rng):
    bases = np.concatenate(
        [np.tile(np.eye(9, 1), (5, 1, 1)), rng.normal(size=(5, 9, 1))], -1
    )
    values = np.c_[np.ones(5), [1e-3, 1e-3, 0, 1e-3, 1e-3]]
    bases[:, 0, 1] = 0
    curve = interpolate(
        CanonicalStiefel(9, 2), range(5), bases, subspace=True, singular_values=values
    )
    assert curve.leave_one_out()[2] < 1e-12


@pytest.mark.parametrize("subspace", [False, True])
def test_leave_one_out_omits_velocity_of_held_out_sample(tall_factory, subspace):
    t = tall_factory.rng.permutation(make_nonuniform_knots(19))
    exact_curve = TwoFlowCurve(tall_factory)
    options = {
        "method": "spline",
        "velocities": exact_curve.velocity(t),
        "subspace": subspace,
    }
    assert_matches_refit(tall_factory.make_manifold(), t, exact_curve(t), **options)


@parametrize_product(kernel=list(KERNELS), sample_count=[7, 12, 40])
def test_leave_one_out_matches_refit_on_scattered_samples(
    tall_factory, kernel, sample_count
):
    nodes = tall_factory.rng.normal(0, 0.2, (sample_count, 2))
    assert_matches_refit(
        tall_factory.make_manifold(),
        nodes,
        TwoFlowCurve(tall_factory)(*nodes.T),
        method="rbf",
        kernel=kernel,
    )


@parametrize_product(method=METHODS, kind=KINDS, mass=["sparse", "weights"])
def test_leave_one_out_is_invariant_to_mass_dask_and_pickling(
    tall_factory, method, kind, mass
):
    t = tall_factory.rng.permutation(np.arange(8) / 7)
    weights = tall_factory.rng.uniform(1, 9, 1500)
    frames = TwoFlowCurve(tall_factory)(t)
    options = {"method": method, **make_options(kind, (8, 3))}
    expected = interpolate(
        tall_factory.make_manifold(), t, frames, **options
    ).leave_one_out()
    frames = (
        tall_factory._replace(n=1500, p=12).draw_frame()
        @ frames
        / np.sqrt(weights)[:, None]
    )
    if mass == "sparse":
        weights = scipy.sparse.diags_array(weights)
    else:
        frames = da.from_array(frames, (8, 900, 3))
    curve = interpolate(
        tall_factory._replace(n=1500).make_manifold(mass=weights), t, frames, **options
    )
    initial_value = np.asarray(curve(0.3))
    for interpolant in (curve, pickle.loads(pickle.dumps(curve))):
        assert_allclose(interpolant.leave_one_out(), expected, atol=1e-9)
    assert_array_equal(curve(0.3), initial_value)


@pytest.mark.parametrize(
    ("nodes", "options", "inf_indices"),
    [
        ([0, 1], {"method": "rbf"}, [0, 1]),
        ([0, 1], {"method": "spline", "period": 3}, [0, 1]),
        ([[0, 0], [1, 1], [2, 2], [3, 3], [1, 2]], {"method": "rbf"}, [4]),
        ([0, 1, 2], {"method": "rbf", "kernel": "quintic"}, [0, 1, 2]),
        ([0, 1], {"method": "polynomial"}, [0, 1]),
    ],
)
def test_error_is_inf_for_samples_required_by_fit(nodes, options, inf_indices):
    nodes = np.array(nodes, float)
    interpolant = assert_matches_refit(
        CIRCLE, nodes, make_unit_vectors(np.arange(len(nodes)) ** 2 / 99), **options
    )
    assert np.flatnonzero(np.isinf(interpolant.leave_one_out())).tolist() == inf_indices


def test_failed_evaluation_gives_inf_only_for_its_sample():
    angles = np.r_[np.zeros(9), np.pi / 2, np.full(9, np.pi)]
    with pytest.warns(UserWarning, match="The samples"):
        curve = interpolate(
            CIRCLE, range(19), make_unit_vectors(angles), method="bspline", degree=1
        )
    assert np.flatnonzero(np.isinf(curve.leave_one_out())).tolist() == [9]


def test_failed_fit_gives_inf_only_for_its_sample(monkeypatch):
    t, build_edges = np.arange(30), Edges.from_nodes
    curve = interpolate(CIRCLE, t, make_unit_vectors(t**2 / 300))

    def raise_without_sample_9(nodes, *arguments):
        if 9 not in nodes.raw_parameters:
            raise ValueError
        return build_edges(nodes, *arguments)

    monkeypatch.setattr(Edges, "from_nodes", raise_without_sample_9)
    assert np.flatnonzero(np.isinf(curve.leave_one_out())).tolist() == [9]


@pytest.mark.parametrize("method", METHODS)
def test_fit_count_is_independent_of_sample_count(method, monkeypatch):
    t, build_edges, fit_calls = np.cos(np.linspace(0, np.pi, 200)), Edges.from_nodes, []
    curve = interpolate(CIRCLE, t, make_unit_vectors(t**2), method=method)
    monkeypatch.setattr(
        Edges, "from_nodes", lambda *X: fit_calls.append(X) or build_edges(*X)
    )
    assert np.nanmax(curve.leave_one_out()) < 1e-3
    assert len(fit_calls) < 10


@pytest.mark.parametrize("axis", [2, -3, 0.0, True, "x", (0, 1)])
def test_invalid_axis_raises(axis):
    nodes = make_grid(range(3), range(4))
    frames = make_unit_vectors(nodes.prod(axis=1) ** 2 / 99)
    interpolant = interpolate(CIRCLE, nodes, frames)
    assert_array_equal(
        interpolant.leave_one_out(axis=-1), interpolant.leave_one_out(axis=np.int8(1))
    )
    with pytest.raises(ValueError, match="index of a parameter, from 0 to 1"):
        interpolant.leave_one_out(axis=axis)
    with pytest.raises(ValueError, match="axis must be None"):
        interpolate(CIRCLE, nodes, frames, method="rbf").leave_one_out(axis=0)


def test_repr_shows_method_sample_count_and_range():
    nodes = make_grid([0, 120, 240], [1.5, 2])
    interpolant = interpolate(
        CIRCLE, nodes, make_unit_vectors(nodes[:, 1]), period=(360, None)
    )
    ranges = "[0, 240] with period 360 x [1.5, 2]"
    assert repr(interpolant) == f"<Interpolant: method='spline', 6 samples in {ranges}>"


def test_kernel_width_is_computed_without_held_out_sample():
    """The circle is flat, so Rippa's formula is exact for any tangent space center."""
    t = np.linspace(0, 1, 7)
    arguments = (CIRCLE, t, make_unit_vectors(t**3))
    options = {"method": "rbf", "kernel": "gaussian"}
    errors = interpolate(*arguments, **options).leave_one_out()
    assert_allclose(errors, compute_refit_errors(*arguments, **options), rtol=1e-6)


@pytest.mark.parametrize("method", METHODS[:4])
def test_two_sample_axis_has_infinite_error(method):
    def fit_interpolant(sample_count):
        nodes = make_grid(np.linspace(0, 1, 9), np.linspace(0, 1, sample_count))
        angles = nodes[:, 0] / 2 + nodes[:, 1] ** 2 / 2
        return interpolate(CIRCLE, nodes, make_unit_vectors(angles), method=method)

    assert CIRCLE.dist(fit_interpolant(2)([0, 0.5]), make_unit_vectors(1 / 8)) > 0.1
    assert np.isinf(
        [fit_interpolant(2).leave_one_out(), fit_interpolant(2).leave_one_out(axis=1)]
    ).all()
    assert np.nanmax(fit_interpolant(2).leave_one_out(axis=0)) < 0.01
    assert 0.1 < np.nanmax(fit_interpolant(3).leave_one_out()) < 0.2


def test_held_out_central_sample_is_not_used_as_gauge(tall_factory):
    nodes = make_grid(*2 * [np.linspace(0, 1, 3)])
    arguments = tall_factory.make_manifold(), nodes, TwoFlowCurve(tall_factory)(*nodes.T)
    options = {"method": "rbf", **make_options("weighted", (9, 3))}
    errors = interpolate(*arguments, **options).leave_one_out()
    assert_allclose(errors[4], compute_refit_errors(*arguments, **options)[4], rtol=1e-8)
