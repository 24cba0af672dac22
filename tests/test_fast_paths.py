"""A fast path changes no result, so each test checks that the slow path does not run."""

import tracemalloc
from functools import partial
from pkgutil import resolve_name

import autograd
import numpy as np
import pytest
import scipy.sparse

from stiefel_canonical import (
    CanonicalStiefel,
    align,
    common_basis,
    differentiable,
    interpolate,
    karcher_mean,
    pairwise_distances,
)
from stiefel_canonical._core.matrices import compute_inverse_sqrt
from stiefel_canonical._geometry import dispatch
from stiefel_canonical._tall_arrays.columns import FrameColumns

from . import oracles
from .conftest import FrameFactory
from .curves import TwoFlowCurve, make_grid, make_unit_vectors

FACTORY = FrameFactory(12, 3, False, np.random.default_rng(0))
MANIFOLD, CIRCLE = FACTORY.make_manifold(), CanonicalStiefel(2, 1)
FRAMES = FACTORY.draw_samples(6, 0.3)
U, W = FRAMES[:2]
X = FACTORY.draw_tangent(U)
GROUPS = np.stack([FRAMES, FRAMES[::-1]])
KNOTS = np.linspace(0, 1, 8)
NODES = make_grid(KNOTS, KNOTS)
FLOWS = TwoFlowCurve(FACTORY)
BSPLINE = interpolate(MANIFOLD, KNOTS, FLOWS(KNOTS), method="bspline")
GRID_INTERPOLANT = interpolate(MANIFOLD, NODES, FLOWS(*NODES.T), subspace=True)
WIDE_FACTORY = FrameFactory(140, 66, False, FACTORY.rng)
TALL_FACTORY = FrameFactory(20_000, 4, False, FACTORY.rng)


def draw_close_frames(factory, count, noise=0.3):
    factory = factory._replace(rng=np.random.default_rng(1))
    return oracles.polar(factory.draw_frame() + noise * factory.draw_frame(count))


def compute_wide_log(signs=1, noise=0.3):
    A, B = draw_close_frames(WIDE_FACTORY, 2, noise)
    return WIDE_FACTORY.make_manifold().log(A, B * signs)


#: For each fast path, a call, and a function that it must not call.
FAST_PATHS = {
    "inverse square root": (
        lambda: compute_inverse_sqrt(np.float32(U).T @ U),
        "_core.matrices:adjoint",
    ),
    "single points": (
        lambda: MANIFOLD.log(U, np.float32(W)),
        "_validation.manifold_spec:to_array_argument",
    ),
    "small metric": (lambda: MANIFOLD.norm(U, X), "_tall_arrays.products:grams"),
    "small projection": (lambda: MANIFOLD.projection(U, W), "_tall_arrays.products:gram"),
    "exact frames": (compute_wide_log, "_geometry.frames:compute_inverse_sqrt"),
    "series": (compute_wide_log, "_core.rotation_log:_log_by_eigh"),
    "fast steps": (compute_wide_log, "_core.iteration:_update_trust_radius"),
    "one pass": (compute_wide_log, "_geometry.basis:_reorthonormalize"),
    "short geodesics": (compute_wide_log, "_core.geodesic_search:is_convex_minimum"),
    "midpoint": (
        lambda: WIDE_FACTORY.make_manifold().pair_mean(*draw_close_frames(WIDE_FACTORY, 2)),
        "_geometry.exponential:exp",
    ),
    "nearly frames": (
        lambda: MANIFOLD.squared_dist_hessian(U.round(5), W, 0 * U, subspace=True),
        "_validation.checks:compute_equilibrated_polar",
    ),
    "Cholesky": (
        lambda: MANIFOLD.retraction(U, X),
        "_geometry.retractions:compute_q_factor",
    ),
    "probe": (
        lambda: MANIFOLD.retraction(U, X),
        "_validation.checks:compute_unchecked_grams",
    ),
    "LAPACK": (
        lambda: MANIFOLD.nearest_point(U + W),
        "_geometry.polar:compute_normal_basis",
    ),
    "dominant diagonal": (
        lambda: CanonicalStiefel(9, 1, mass=scipy.sparse.eye_array(9)),
        "_tall_arrays.mass:make_seeded_random",
    ),
    "stacked means": (
        lambda: karcher_mean(MANIFOLD, GROUPS, axis=1),
        "_applications.statistics.grouped_centers:find_center",
    ),
    "stacked means of spans": (
        lambda: karcher_mean(
            MANIFOLD, GROUPS @ FACTORY.draw_rotation(3, 6), axis=1, subspace=True
        ),
        "_applications.statistics.grouped_centers:find_center",
    ),
    "close frames": (
        lambda: align([-U, *FRAMES[..., ::-1]]),
        "_applications.alignment.consensus:_compute_scores",
    ),
    "clear assignments": (
        lambda: align(-FRAMES[..., ::-1], U),
        "_applications.alignment.matching:linear_sum_assignment",
    ),
    "aligned frames": (
        lambda: karcher_mean(MANIFOLD, FRAMES),
        "_applications.statistics.misalignment:Matching",
    ),
    "table of spans": (
        lambda: pairwise_distances(MANIFOLD, FRAMES, subspace=True),
        "_geometry.grassmann:dist",
    ),
    "one worker": (
        lambda: pairwise_distances(MANIFOLD, FRAMES),
        "_applications.statistics.pairwise_distances:ThreadPoolExecutor",
    ),
    "gradient at frames": (
        lambda: autograd.grad(lambda U: differentiable(MANIFOLD).log(U, W)[0, 0])(U),
        "_geometry.polar:PolarDecomposition._solve_sylvester",
    ),
    "JVP at frames": (
        lambda: autograd.make_jvp(differentiable(MANIFOLD).log)(U, W)(X),
        "_geometry.polar:PolarDecomposition._solve_sylvester",
    ),
    "one parameter": (lambda: BSPLINE(0.3), "_validation.arrays:to_finite_float_array"),
    "few knots": (
        lambda: interpolate(CIRCLE, KNOTS, make_unit_vectors(KNOTS), method="bspline"),
        "_applications.interpolation.bspline.collocation:_apply_along_axis",
    ),
    "smooth data": (
        lambda: interpolate(CIRCLE, KNOTS, make_unit_vectors(KNOTS)),
        "_applications.interpolation.piecewise.limiter:_compute_gap_blend",
    ),
    "small weighted value": (
        lambda: interpolate(
            MANIFOLD, [0, 1], [U, W], subspace=True, singular_values=np.ones((2, 3))
        )(0.5),
        "_geometry.polar:multiply_in_place",
    ),
    "no jumps": (
        lambda: GRID_INTERPOLANT([0.3, 0.4]),
        "_applications.interpolation.gauge.reference_basis:ReferenceBasis._iter_terms",
    ),
}
COMPILED_PATHS = {
    "one log": (
        lambda: MANIFOLD.log(np.float32(U), np.float32(W)),
        "_validation.manifold_spec:ManifoldSpec.validate_arguments",
    ),
    "retraction": (
        lambda: MANIFOLD.retraction(U, X),
        "_validation.checks:validate_iterate",
    ),
    "log": (lambda: MANIFOLD.log(U, FRAMES), "_geometry.logarithm:compute_chord_grams"),
    "exp": (lambda: MANIFOLD.exp(U, X), "_geometry.exponential:compute_step_grams"),
    "spans": (
        lambda: MANIFOLD.log(U, W, subspace=True),
        "_geometry.grassmann:compute_chord_grams",
    ),
    "norm": (lambda: MANIFOLD.norm(U, X), "_geometry.metric:_inner_product_2d"),
    "projection": (lambda: MANIFOLD.projection(U, W), "_geometry.metric:_projection_2d"),
    "transport": (
        lambda: MANIFOLD.parallel_transport(U, X, X),
        "_geometry.exponential:_transport_with_numpy",
    ),
    "pair_mean": (
        lambda: MANIFOLD.pair_mean(U, W),
        "_geometry.logarithm:compute_chord_grams",
    ),
}


def record_calls(monkeypatch, target):
    """Patch ``target``, and return a list that collects the arguments of each call."""
    module, _, path = target.partition(":")
    *owners, name = path.split(".")
    owner = resolve_name(":".join([f"stiefel_canonical.{module}", *owners]))
    calls, function = [], getattr(owner, name)

    def record_call(*arguments, **options):
        calls.append(arguments)
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, record_call)
    return calls


@pytest.mark.parametrize(
    "path", [*FAST_PATHS, *(COMPILED_PATHS if dispatch.extension else [])]
)
def test_fast_path_skips_slow_function(path, monkeypatch):
    call, target = (FAST_PATHS | COMPILED_PATHS)[path]
    calls = record_calls(monkeypatch, target)
    call()
    assert not calls


def test_schur_form_receives_only_planes_with_angles_near_pi(monkeypatch):
    calls = record_calls(monkeypatch, "_core.rotation_log:_log_by_schur")
    compute_wide_log(np.r_[-1, np.ones(65)], noise=0.05)
    assert max(V.shape[-1] for V, *_ in calls) <= 4


def test_common_basis_does_not_reproject_full_rank_block(monkeypatch):
    calls = record_calls(monkeypatch, "_geometry.incremental:IncrementalBasis._project_out")
    common_basis(draw_close_frames(WIDE_FACTORY, 2), tolerance=1e-5)
    assert len(calls) == 2 * 2  # Each block, and its new directions.


def test_refined_completion_reduces_iterations_for_tall_pairs(rng, monkeypatch):
    manifold, (A, B) = CanonicalStiefel(2000, 8), oracles.draw_frame(rng, 2, 5, 2000, 8)
    refined = manifold.solve_log(A, B, max_iterations=99).iterations.sum()
    monkeypatch.setattr(
        "stiefel_canonical._core.initial_completion.MAX_REFINEMENT_COSINE", 0
    )
    assert refined < 0.9 * manifold.solve_log(A, B, max_iterations=99).iterations.sum()


def test_tall_mean_gradient_is_computed_in_coordinates(monkeypatch):
    calls = record_calls(
        monkeypatch, "_applications.statistics.sensitivity:MeanDifferential"
    )
    geometry = differentiable(TALL_FACTORY.make_manifold())
    autograd.grad(lambda Y: geometry.mean(Y)[0, 0])(draw_close_frames(TALL_FACTORY, 3))
    assert [objective.geometry.space.shape for objective, _ in calls] == [(20, 4)]


def measure_peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("layout", [list, np.asarray, np.asfortranarray])
def test_tall_frames_are_not_copied(is_complex, rng, layout):
    factory = FrameFactory(100_000, 2, is_complex, rng)
    manifold, frames = factory.make_manifold(), draw_close_frames(factory, 12)
    points = list(map(layout, frames)) if layout is np.asfortranarray else layout(frames)
    size, (A, B) = frames[0].nbytes, points[:2]
    assert measure_peak_bytes(lambda: karcher_mean(manifold, points)) < 4 * size
    assert measure_peak_bytes(lambda: manifold.log(A, B)) < 2.9 * size
    assert measure_peak_bytes(lambda: manifold.dist(A, B)) < 1.9 * size


def test_tall_interpolant_value_allocates_one_frame():
    frames = draw_close_frames(TALL_FACTORY, 3)
    curve = interpolate(TALL_FACTORY.make_manifold(), range(3), frames, method="geodesic")
    assert measure_peak_bytes(lambda: curve(0.5)) < 1.2 * frames[0].nbytes


def test_bspline_with_many_knots_allocates_no_dense_matrix():
    t = np.linspace(0, 1, 3000)
    frames = make_unit_vectors(t)
    assert (
        measure_peak_bytes(lambda: interpolate(CIRCLE, t, frames, method="bspline")) < 5e6
    )


def test_large_coefficients_are_applied_to_the_differences_of_frames(rng):
    U = oracles.draw_frame(rng, 1, 50, 2)
    W = U + 1e-9 * rng.standard_normal(U.shape)
    G = 1e9 * rng.standard_normal((1, 2, 2))
    columns = FrameColumns([U, W], [], None, chained=False)
    result = columns.matmat(np.concatenate([0 * G, G], axis=1))
    assert np.abs(result - (W - U) @ G).max() < 1e-14


@pytest.mark.parametrize("axis", [None, 1])
def test_mean_does_not_copy_dispersed_tall_frames(axis):
    factory = FrameFactory(2000, 5, False, None)
    frames = draw_close_frames(factory, 150, noise=1)
    points = frames if axis is None else frames[None]
    mean = partial(karcher_mean, factory.make_manifold(), points, axis=axis, tolerance=0.1)
    assert measure_peak_bytes(mean) < frames.nbytes / 2


def test_batched_mean_excludes_groups_that_look_unaligned(monkeypatch):
    calls = record_calls(
        monkeypatch, "_applications.statistics.grouped_centers:solve_batched_centers"
    )
    angles = [[-1.6, -0.1, 0.1, 1.6], [-1.4, -1.4, 1.4, 1.4], [0, 0.1, 0.2, 0.3]]
    with pytest.warns(UserWarning, match="unaligned"):
        karcher_mean(CIRCLE, make_unit_vectors(np.array(angles)), axis=1)
    ((*_, usable, _),) = calls
    assert usable.tolist() == [False, False, True]


def test_batched_mean_excludes_dispersed_groups(monkeypatch):
    calls = record_calls(
        monkeypatch, "_applications.statistics.grouped_centers:solve_batched_centers"
    )
    angles = [np.r_[-1.7, np.zeros(18), 1.7], np.linspace(0, 0.3, 20)]
    karcher_mean(CIRCLE, make_unit_vectors(np.array(angles)), axis=1)
    ((*_, usable, _),) = calls
    assert usable.tolist() == [False, True]


def test_align_previous_solves_one_assignment_per_step(monkeypatch):
    target = "_applications.alignment.matching:linear_sum_assignment"
    calls = record_calls(monkeypatch, target)
    align(FRAMES, "previous")
    assert len(calls) == len(FRAMES) - 1
