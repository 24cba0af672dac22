"""The projected B-spline: convergence order, smoothness, derivatives and warnings."""

import pickle
import tracemalloc
import warnings
import weakref
from functools import partial
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import splu

from stiefel_canonical import (
    AlignmentWarning,
    CanonicalStiefel,
    ComplexCanonicalStiefel,
    interpolate,
)
from stiefel_canonical._applications.interpolation.bspline import collocation

from ... import oracles
from ...conftest import FrameFactory, assert_warnings
from ...curves import (
    TwoFlowCurve,
    compute_error,
    make_grid,
    make_nonuniform_knots,
    make_unit_vectors,
)

CIRCLE = CanonicalStiefel(2, 1)


def fit_bspline(*arguments, **options):
    return interpolate(*arguments, method="bspline", **options)


@pytest.mark.parametrize("degree", [1, 3, 5])
@pytest.mark.parametrize("sample_count", [2, 3, 4, 5, 6, 9, 100])
def test_bspline_equals_polar_factor_of_scipy_spline(tall_factory, degree, sample_count):
    t, x = make_nonuniform_knots(sample_count), np.linspace(-0.02, 1.02, 30)
    frames = TwoFlowCurve(tall_factory)(t / 2)
    if sample_count > degree:
        entries = make_interp_spline(t, frames, degree)(x)
    else:
        entries = np.tensordot(
            np.vander(x, sample_count) @ np.linalg.inv(np.vander(t)), frames, 1
        )
    curve = fit_bspline(
        tall_factory.make_manifold(), t, frames, degree=degree, extrapolate=True
    )
    assert_allclose(curve(x), oracles.polar(entries), atol=1e-12)
    assert oracles.compute_gram_error(curve(x)) < 1e-14
    assert compute_error(curve(t), frames) < 1e-13


@pytest.mark.parametrize(
    ("degree", "subspace", "order"),
    [(1, False, 2), (3, False, 4), (5, False, 6), (3, True, 4), (5, True, 4)],
)
def test_bspline_has_expected_order_on_nonuniform_grid(
    tall_factory, degree, subspace, order
):
    exact_curve, x, errors = (
        TwoFlowCurve(tall_factory),
        3 * tall_factory.rng.random((200, 2)),
        [],
    )
    for sample_count in (13, 25):
        nodes = 3 * make_grid(
            make_nonuniform_knots(sample_count), make_nonuniform_knots(sample_count + 2)
        )
        frames = exact_curve(*nodes.T)
        if subspace:
            frames = frames @ (np.eye(3) + 0.9 * tall_factory.draw_rotation(3, len(nodes)))
        surface = fit_bspline(
            tall_factory.make_manifold(), nodes, frames, degree=degree, subspace=subspace
        )
        errors.append(compute_error(surface(x), exact_curve(*x.T), subspace))
    assert np.log2(errors[0] / errors[1]) > order - 0.5


@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize("degree", [1, 3, 5])
def test_derivatives_match_finite_differences_with_mass_and_two_factors(
    tall_factory, subspace, degree
):
    weights = tall_factory.rng.uniform(1, 9, 12)
    nodes = make_grid(make_nonuniform_knots(7), [0, 0.4, 1])
    frames = np.stack([TwoFlowCurve(tall_factory)(*nodes.T) for _ in range(2)], axis=1)
    manifold = tall_factory.make_manifold(k=2, mass=weights)
    frames = frames / np.sqrt(weights)[:, None]
    surface = fit_bspline(manifold, nodes, frames, degree=degree, subspace=subspace)
    x = np.array([[0.27, 0.6], [0.77, 0.2], [0.6, 0.9]])
    first_derivative, second_derivative = (
        surface.derivative(x),
        surface.derivative(x, order=2),
    )
    assert second_derivative.shape == (3, 2, 2, 2, 12, 3)
    for j, e in enumerate(np.eye(2)):
        assert (
            compute_error(
                first_derivative[:, j],
                oracles.differentiate_numerically(lambda t, e=e: surface(x + t * e)),
            )
            < 1e-11
        )
        expected = oracles.differentiate_numerically(
            lambda t, e=e: surface.derivative(x + t * e)
        )
        assert compute_error(second_derivative[:, j], expected) < 1e-11
    assert surface.derivative(x[:0], order=2).shape == (0, 2, 2, 2, 12, 3)


@pytest.mark.parametrize("degree", [3, 5])
def test_second_derivative_is_continuous_at_knots_and_period_boundary(rng, degree):
    t = 2 * np.pi * make_nonuniform_knots(13)[:-1]
    frames = make_unit_vectors(t + np.sin(t) / 5 + rng.normal(0, 0.01, 12))
    curve = fit_bspline(CIRCLE, t, frames, degree=degree, period=2 * np.pi)
    assert (
        compute_error(curve.derivative(t - 1e-9, order=2), curve.derivative(t + 1e-9, 2))
        < 1e-7
    )
    expected = make_interp_spline(
        np.r_[t, 2 * np.pi], np.r_[frames, frames[:1]], degree, bc_type="periodic"
    )
    x = np.linspace(-9, 9, 50)
    assert compute_error(curve(x), oracles.polar(expected(x))) < 1e-13


@pytest.mark.parametrize("endpoint", [False, True])
def test_moebius_strip_basis_repeats_after_two_periods(rng, endpoint):
    def evaluate_exact(x):
        return np.stack(
            [make_unit_vectors(x[:, 0] * c + x[:, 1]) for c in (0.5, 1)], axis=1
        )

    nodes = make_grid(
        np.linspace(0, 2 * np.pi, 24, endpoint=endpoint), make_nonuniform_knots(6)
    )
    bases = evaluate_exact(nodes) * rng.choice([-2, 3], (len(nodes), 2, 1, 1))
    options = {"subspace": True, "period": (2 * np.pi, None)}
    strip = fit_bspline(CanonicalStiefel(2, 1, k=2), nodes, bases, **options)
    x = np.linspace([-9, 0], [15, 1], 300)
    signs = np.sign(bases[0, :, :1])
    assert (
        compute_error(pickle.loads(pickle.dumps(strip))(x), evaluate_exact(x) * signs)
        < 1e-4
    )


def test_berry_phase_is_distributed_over_period(tall_factory):
    def evaluate_exact(t):
        return oracles.polar(
            U + np.multiply.outer(np.cos(t), A) + np.multiply.outer(np.sin(t), B)
        )

    U = tall_factory.draw_frame()
    (A, B) = 0.1 * tall_factory.draw_ambient(2)
    t = np.arange(32) * np.pi / 16
    bases = evaluate_exact(t) @ tall_factory.draw_rotation(3, 32)
    closed_curve = fit_bspline(
        tall_factory.make_manifold(), t, bases, subspace=True, period=2 * np.pi
    )
    assert (
        compute_error(closed_curve(t + 0.1), evaluate_exact(t + 0.1), subspace=True) < 1e-5
    )
    assert (
        compute_error(
            closed_curve.derivative(-1e-9, order=2), closed_curve.derivative(1e-9, order=2)
        )
        < 1e-7
    )


@pytest.mark.parametrize("order", [1, 2])
def test_derivative_of_dask_samples_returns_dask_array(is_complex, rng, order):
    t, x = 1e-3 * make_nonuniform_knots(7), np.array([2e-4, 7e-4])
    A, B, C = oracles.draw_frame(rng, 3, 300, 2, is_complex=is_complex)
    frames = oracles.polar(
        A + np.multiply.outer(1e3 * t, B) + np.multiply.outer(1e6 * t**2, C)
    )
    manifold = FrameFactory(300, 2, is_complex, rng).make_manifold()
    actual = fit_bspline(manifold, t, da.from_array(frames, (1, 100, 2))).derivative(
        x, order
    )
    expected = fit_bspline(manifold, t, frames).derivative(x, order)
    assert isinstance(actual, da.Array)
    assert compute_error(actual.compute(), expected) < 1e-9 * abs(expected).max()


def test_unresolved_samples_warn_and_default_method_is_accurate(rng):
    t = np.r_[0, 0.3, 0.3001, 0.6, 0.8, 1]
    frames, x = make_unit_vectors(t + rng.normal(0, 1e-2, 6)), np.linspace(0, 1, 50)
    with pytest.warns(UserWarning, match="not resolved.*default method='spline'"):
        fit_bspline(CIRCLE, t, frames)
    assert compute_error(interpolate(CIRCLE, t, frames)(x), make_unit_vectors(x)) < 0.03


@pytest.mark.parametrize(
    ("degree", "resolved_step", "unresolved_step"), [(3, 1.0, 1.5), (1, 1.1, 1.25)]
)
def test_resolution_warning_is_emitted_only_above_step_threshold(
    degree, resolved_step, unresolved_step
):
    t = np.arange(8)
    fit_bspline(CIRCLE, t, make_unit_vectors(resolved_step * t), degree=degree)
    with pytest.warns(UserWarning, match="not resolved"):
        fit_bspline(CIRCLE, t, make_unit_vectors(unresolved_step * t), degree=degree)


@pytest.mark.parametrize("jump_angle", [0.4, np.pi / 2])
def test_discontinuity_warns_and_default_method_does_not_ring(jump_angle):
    t = np.linspace(0, 1, 12)
    frames = make_unit_vectors(0.1 * t + jump_angle * (t > 0.5))
    with assert_warnings(
        "jump.*default method='spline'", *["not resolved"] * (jump_angle > 1)
    ):
        bspline = fit_bspline(CIRCLE, t, frames, subspace=True)
    with pytest.warns(AlignmentWarning, match="jump"):
        spline = interpolate(CIRCLE, t, frames, subspace=True)
    assert (
        compute_error(spline(0.32), make_unit_vectors(0.032))
        < 1e-6
        < compute_error(bspline(0.32), make_unit_vectors(0.032))
    )


def test_nearly_singular_value_raises():
    with assert_warnings("unaligned", "not resolved"):
        curve = fit_bspline(CIRCLE, [0, 1], make_unit_vectors(np.array([0, np.pi - 1e-3])))
    for function in (curve, curve.derivative):
        with pytest.raises(ValueError, match=r"nearly singular.*method='spline'"):
            function([0.1, 0.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 3}, "no degree.*'bspline'"),
        ({"method": "bspline", "degree": 2}, "degree must be 1, 3 or 5"),
        ({"method": "bspline", "degree": True}, "degree must be an integer"),
        ({"method": "bspline", "kernel": "cubic"}, "no kernel"),
        ({"method": "bspline", "velocities": np.zeros((4, 2, 1))}, "velocities"),
    ],
)
def test_unsupported_options_raise(options, message):
    with pytest.raises(ValueError, match=message):
        interpolate(CIRCLE, range(4), make_unit_vectors(np.arange(4) / 9), **options)


def test_unsupported_derivative_order_raises():
    arguments = CIRCLE, range(4), make_unit_vectors(np.arange(4) / 9)
    with pytest.raises(ValueError, match="method='bspline'"):
        interpolate(*arguments).derivative(1, order=2)
    for order in (0, 3, 1.0, True):
        with pytest.raises(ValueError, match="order must be"):
            fit_bspline(*arguments).derivative(1, order=order)


@pytest.mark.parametrize("shape", [(3000, 100), (60, 6000)], ids=str)
def test_peak_memory_is_proportional_to_sample_size(rng, shape):
    (sample_count, n), t = shape, np.linspace(0, 1, shape[0])
    frames = oracles.polar(
        np.eye(n, 4) + np.multiply.outer(t, oracles.draw_frame(rng, n, 4)) / 2
    )
    tracemalloc.start()
    curve = fit_bspline(CanonicalStiefel(n, 4), t, frames)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert compute_error(curve(t[sample_count // 3]), frames[sample_count // 3]) < 1e-13
    assert peak < 2.5 * frames.nbytes


def test_values_near_singularity_are_orthonormal(rng):
    F, R = oracles.draw_frame(rng, 5, 3), oracles.draw_frame(rng, 2, 2)
    U, W = F[:, :2] @ R, np.c_[F[:, 0], F[:, 2]] @ R
    with pytest.warns(UserWarning, match="not resolved"):
        curve = fit_bspline(CanonicalStiefel(5, 2), [0, 1], [U, W], extrapolate=True)
    assert oracles.compute_gram_error(curve(1000)) < 1e-14
    with pytest.raises(ValueError, match="degenerates"):
        curve(1e5)


def test_linear_bspline_second_derivative_matches_finite_differences():
    curve = fit_bspline(CIRCLE, [0, 1], make_unit_vectors(np.array([0, 1])), degree=1)
    expected = oracles.differentiate_numerically(lambda t: curve.derivative(0.3 + t))
    assert compute_error(curve.derivative(0.3, order=2), expected) < 1e-10


def test_lu_factorization_is_released_after_fit(monkeypatch):
    """SuperLU frees its memory only in the thread that allocated it."""
    solver_references = []

    def record_splu(matrix):
        solve = partial(splu(matrix).solve)
        solver_references.append(weakref.ref(solve))
        return SimpleNamespace(solve=solve)

    monkeypatch.setattr(collocation, "splu", record_splu)
    t = np.linspace(0, 1, 100)
    curve = fit_bspline(CIRCLE, t, make_unit_vectors(t))
    assert [reference() for reference in solver_references] == [None]
    assert compute_error(curve(0.5), make_unit_vectors(0.5)) < 1e-9


@pytest.mark.parametrize(
    "options", [{"method": "bspline"}, {"singular_values": np.ones((576, 1))}]
)
def test_chern_band_warns_and_suggested_method_is_accurate(rng, options):
    def compute_band(k):
        x, y = k.T
        coupling, mass = np.sin(x) - 1j * np.sin(y), 1 + np.cos(x) + np.cos(y)
        H = np.moveaxis([[mass, coupling], [coupling.conj(), -mass]], -1, 0)
        return np.linalg.eigh(H)[1][..., :1]

    manifold, x = ComplexCanonicalStiefel(2, 1), rng.uniform(0, 2 * np.pi, (20, 2))
    nodes = make_grid(*2 * [np.linspace(0, 2 * np.pi, 24, endpoint=False)])
    fit = partial(
        interpolate, manifold, nodes, compute_band(nodes), subspace=True, period=2 * np.pi
    )
    with assert_warnings(
        *["not resolved"] * ("method" in options), "are wrong.*'spline', without"
    ):
        fit(**options)
    with pytest.warns(AlignmentWarning, match="does not affect the spans"):
        assert compute_error(fit(method="spline")(x), compute_band(x), subspace=True) < 1e-3


@pytest.mark.parametrize("period", [6.2832, 6.2833])
@pytest.mark.parametrize("amplitude", [1, 0.1])
def test_noisy_duplicate_endpoint_is_merged_or_raises(period, amplitude):
    t, x = np.linspace(0, 2 * np.pi, 361), np.linspace(-0.1, 0.1, 201)
    angles, is_last = amplitude * np.sin(t), t == t[-1]
    expected = make_unit_vectors(amplitude * np.sin(x))
    curve = fit_bspline(
        CIRCLE, t, make_unit_vectors(angles + 3e-5 * is_last), period=period
    )
    assert compute_error(curve(x), expected) < 2e-4
    frames = make_unit_vectors(angles + 2e-4 * is_last)
    with pytest.raises(ValueError, match="omit the samples at its end"):
        fit_bspline(CIRCLE, t, frames, period=period)
    assert (
        compute_error(fit_bspline(CIRCLE, t[:-1], frames[:-1], period=period)(x), expected)
        < 2e-4
    )
    assert compute_error(interpolate(CIRCLE, t, frames, period=period)(x), expected) < 5e-4


def test_distinct_sample_near_period_boundary_is_interpolated():
    t = np.r_[np.linspace(0, 6, 13), 2 * np.pi - 0.002]
    assert (
        compute_error(
            fit_bspline(CIRCLE, t, make_unit_vectors(t), period=2 * np.pi)(t),
            make_unit_vectors(t),
        )
        < 1e-12
    )


def test_large_residual_raises_and_suggested_fixes_interpolate_samples():
    t = np.logspace(-11, 0, 12)
    frames = make_unit_vectors(np.log10(t) / 11)
    with pytest.raises(ValueError, match=r"does not reproduce points.*logarithm"):
        fit_bspline(CIRCLE, t, frames, degree=5)
    assert (
        compute_error(fit_bspline(CIRCLE, np.log(t), frames, degree=5)(np.log(t)), frames)
        < 1e-14
    )
    assert compute_error(interpolate(CIRCLE, t, frames)(t), frames) < 1e-14


@pytest.mark.parametrize("axis_order", [1, -1])
def test_constant_two_sample_axis_does_not_suppress_warning(axis_order):
    nodes = make_grid(np.arange(8), [0, 1])
    with pytest.warns(UserWarning, match="not resolved"):
        fit_bspline(CIRCLE, nodes[:, ::axis_order], make_unit_vectors(1.5 * nodes[:, 0]))
    fit_bspline(CIRCLE, nodes[:, ::axis_order], make_unit_vectors(nodes @ [0.3, 1]))


@pytest.mark.parametrize("period", [None, [None, 2 * np.pi]])
def test_windowed_fit_matches_single_window_fit(period, monkeypatch):
    nodes = make_grid([0, 0.5, 1], make_nonuniform_knots(23) * 6)
    x = np.concatenate([nodes, np.linspace([-0.1, -0.1], [1.1, 6.1], 50)])
    frames = make_unit_vectors(nodes.sum(axis=1))
    options = {"period": period, "extrapolate": True}
    unwindowed = fit_bspline(CIRCLE, nodes, frames, **options)
    windows = "stiefel_canonical._applications.interpolation.bspline.windows"
    monkeypatch.setattr(f"{windows}._WINDOW_INTERVALS", 5)
    windowed = fit_bspline(CIRCLE, nodes, frames, **options)
    assert len(windowed._state.evaluator.evaluator.evaluator._spline.splines) > 3
    assert compute_error(windowed(x), unwindowed(x)) < 1e-14
    assert (
        compute_error(windowed.derivative(x, order=2), unwindowed.derivative(x, order=2))
        < 1e-12
    )


def test_filtering_alignment_warning_preserves_resolution_warning():
    t = np.arange(6)
    rotations = np.concatenate(
        [make_unit_vectors(2.4 * t + a) for a in (0, np.pi / 2)], axis=-1
    )
    with assert_warnings(
        "used as given.*'ignore', 'The frames look unaligned'", "not resolved"
    ):
        fit_bspline(CanonicalStiefel(2, 2), t, rotations)
    with assert_warnings("not resolved"):
        warnings.filterwarnings("ignore", "The frames look unaligned")
        fit_bspline(CanonicalStiefel(2, 2), t, rotations)
