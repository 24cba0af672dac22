"""``align`` for sweeps and repeated eigenvalues, and the warnings that recommend it."""

import re
import warnings
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation, Slerp

from stiefel_canonical import (
    AlignmentWarning,
    CanonicalStiefel,
    align,
    geometric_median,
    interpolate,
    karcher_mean,
)

from ... import oracles
from ...conftest import FrameFactory
from ...curves import TwoFlowCurve, compute_error, make_grid, make_unit_vectors
from ...test_fast_paths import record_calls
from .test_align import ALIGNMENT_MODES, scramble_frames


@pytest.mark.parametrize("by", ALIGNMENT_MODES)
def test_reference_previous_matches_sequential_loop(tall_factory, by):
    frames = scramble_frames(
        tall_factory, TwoFlowCurve(tall_factory)(np.linspace(0, 9, 30)), by
    )
    expected = [frames[0]]
    for frame in frames[1:]:
        expected.append(align(frame, expected[-1], by=by))
    assert_allclose(align(frames, "previous", by=by), expected, atol=1e-12)


def test_unaligned_sweep_warns_and_reference_previous_fixes_it(tall_factory):
    truth = TwoFlowCurve(tall_factory)
    knots, t = np.linspace(0, 20, 60), np.linspace(0, 20, 99)
    frames = truth(knots)
    frames[1:] = scramble_frames(tall_factory, frames[1:], "order")
    with pytest.warns(AlignmentWarning, match="reference='previous'"):
        interpolate(tall_factory.make_manifold(), knots, frames)
    aligned = align(frames, "previous")
    # The phases of complex columns are arbitrary, so compare their spans.
    values = interpolate(tall_factory.make_manifold(), knots, aligned)(t)
    columns = (np.moveaxis(X, -1, 0)[..., None] for X in (values, truth(t)))
    assert compute_error(*columns, subspace=True) < 1e-3


def build_hamiltonian(flow, t, spectrum):
    Q = flow(t)
    return (Q * spectrum(t)[:, None]) @ oracles.adjoint(Q)


SPECTRA = {
    "repeated": lambda t: np.add.outer(0 * t, [0, 1, 2, 2, 5, 6, 7]),
    "repeated zero": lambda t: np.add.outer(0 * t, [0, 0, 1, 2, 5, 6, 7]),
    "splitting": lambda t: np.outer(t, [0, 0, 0, 1, 0, 0, 0]) + np.r_[0, 1, 2, 2, 5, 6, 7],
    "crossing": lambda t: np.outer(t, [0, 1, 0, 0, 0, 0, 0]) + np.r_[0, 1, 1.5, 3, 5, 6, 7],
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("reference", ["previous", None])
def test_interpolated_eigenvectors_have_small_residual(is_complex, rng, name, reference):
    factory = FrameFactory(7, 7, is_complex, rng)
    flow, knots, t = TwoFlowCurve(factory), np.linspace(0, 1, 49), np.linspace(0, 1, 200)
    values, vectors = np.linalg.eigh(build_hamiltonian(flow, knots, SPECTRA[name]))
    frames = align(vectors[..., :4], reference, eigenvalues=values[:, :4])
    # The consensus basis of the repeated modes at t = 0 is discontinuous with that after
    # the split.
    expects_warning = name == "splitting" and reference is None
    with (
        pytest.warns(AlignmentWarning, match="'previous'")
        if expects_warning
        else nullcontext()
    ):
        U = interpolate(factory._replace(p=4).make_manifold(), knots, frames)(t)
    HU = build_hamiltonian(flow, t, SPECTRA[name]) @ U
    residual = np.abs(HU - U * (U.conj() * HU).sum(axis=1, keepdims=True)).max()
    # The consensus has no neighbors from which to take the basis at a crossing.
    tolerance = 3e-3 if reference is None else 1e-5
    assert residual < (1e-7 if name.startswith("repeated") else tolerance)


@pytest.mark.parametrize(("difference", "is_mixed"), [(5e-7, True), (2e-6, False)])
def test_eigenvalues_are_tied_within_rtol_1e_6(rng, difference, is_mixed):
    U = oracles.draw_frame(rng, 5, 2)
    rotated = U @ scipy.linalg.expm([[0, 0.3], [-0.3, 0]])
    aligned = align(rotated, U, eigenvalues=1e9 * np.array([1, 1 + difference]))
    assert_allclose(aligned, U if is_mixed else rotated, atol=1e-14)


@pytest.mark.parametrize("by", ALIGNMENT_MODES)
@pytest.mark.parametrize("kind", ["consensus", "previous", "frame"])
def test_returned_transform_reproduces_aligned_frames(tall_factory, by, kind):
    frames = scramble_frames(tall_factory, tall_factory.draw_samples(5, 0.3), by).round(5)
    reference = {"consensus": None, "previous": kind, "frame": frames[2]}[kind]
    aligned, T = align(frames, reference, by=by, return_transform=True)
    assert_allclose(frames @ T, aligned, atol=1e-15)
    assert_array_equal(aligned, align(frames, reference, by=by))
    assert oracles.compute_gram_error(aligned) < 1e-14


def test_untransformed_velocities_raise_and_transform_fixes_them(rng):
    factory = FrameFactory(12, 3, False, rng)
    truth, knots, t = TwoFlowCurve(factory), np.linspace(0, 1, 7), np.linspace(0, 1, 50)
    permutation = scramble_frames(factory, np.stack([np.eye(3)] * 7), "order")
    permutation[0] = np.eye(3)
    frames, velocities = truth(knots) @ permutation, truth.velocity(knots) @ permutation
    aligned, T = align(frames, "previous", return_transform=True)
    with pytest.raises(ValueError, match=r"not tangent.*return_transform=True"):
        interpolate(factory.make_manifold(), knots, aligned, velocities=velocities)
    curve = interpolate(factory.make_manifold(), knots, aligned, velocities=velocities @ T)
    assert compute_error(curve(t), truth(t)) < 1e-6


@pytest.mark.parametrize("by", ["order", "rotation"])
def test_reference_with_fewer_columns_selects_matching_modes(tall_factory, by):
    U = tall_factory.draw_frame()
    frames = scramble_frames(tall_factory, np.stack([U] * 4), by)
    selected, T = align(frames, U[:, [2, 0]], by=by, return_transform=True)
    assert T.shape == (4, 3, 2)
    assert_allclose(selected, [U[:, [2, 0]]] * 4, atol=1e-14)


@pytest.mark.parametrize("by", ALIGNMENT_MODES)
@pytest.mark.parametrize("kind", ["consensus", "previous", "frame"])
@pytest.mark.filterwarnings("ignore::stiefel_canonical.AlignmentWarning")
def test_aligned_real_square_frames_have_equal_determinants(rng, by, kind):
    noise = 0.5 * rng.standard_normal((6, 20, 20))
    frames = np.linalg.eigh(np.diag(np.arange(20.0)) + noise + noise.mT)[1]
    reference = {"consensus": None, "previous": kind, "frame": np.eye(20)[::-1]}[kind]
    aligned, T = align(frames, reference, by=by, return_transform=True)
    sign = np.linalg.det(reference if kind == "frame" else aligned[0])
    assert_allclose(np.linalg.det(aligned), sign)
    assert by == "rotation" or np.isin(T.round(12), [-1, 0, 1]).all()
    assert karcher_mean(CanonicalStiefel(20, 20), aligned).gradient_norm <= 1e-10


def test_right_angle_rotations_interpolate_with_warning_filtered():
    knots, t, manifold = np.arange(4), np.linspace(0, 3, 20), CanonicalStiefel(3, 3)
    rotations = Rotation.from_rotvec(np.outer(knots, [0, 0, np.pi / 2]))
    with pytest.warns(AlignmentWarning, match=r"change nothing.*filterwarnings"):
        interpolate(manifold, knots, rotations)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "The frames look unaligned")
        curve = interpolate(manifold, knots, rotations)
    assert_allclose(curve(t), Slerp(knots, rotations)(t).as_matrix(), atol=1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda U: align([U, U], "last"), "reference 'last'.*'previous'"),
        (lambda U: align([U, U], eigenvalues=[1, 2]), r"shape \(2, 2\).*one row for each"),
        (lambda U: align(U, U, eigenvalues=[1, np.nan]), r"eigenvalues\[1\] is NaN"),
        (lambda U: align(U, U, eigenvalues=[1, 2], by="rotation"), "by='order'"),
        (lambda U: align(U, U[:, :1], by="sign"), "fewer columns.*by='order'"),
        (lambda U: align(U[:, :1], U), "reference must have shape"),
    ],
)
def test_align_rejects_invalid_eigenvalues_or_reference(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.eye(5, 2))


def test_complex_eigenvalues_are_tied_only_if_both_parts_agree(rng):
    U = oracles.draw_frame(rng, 6, 4, is_complex=True)
    R = oracles.draw_frame(rng, 2, 2, is_complex=True)
    values = np.array([-0.1 + 1j, -0.1 + 2j, -0.1 + 3j, -0.1 + 3j])
    mixed = np.c_[U[:, :2] @ R, U[:, 2:] @ R]
    aligned, T = align(mixed, U, eigenvalues=values, return_transform=True)
    assert_allclose(aligned[:, 2:], U[:, 2:], atol=1e-14)
    assert np.count_nonzero(T[:2, :2]) == 2


def test_eigenvalue_ties_are_transitive(tall_factory):
    U, values = tall_factory.draw_frame(), 1 + 0.9e-6 * np.arange(3)
    assert_allclose(
        align(U @ tall_factory.draw_rotation(3), U, eigenvalues=values), U, atol=1e-14
    )


@pytest.mark.parametrize("by", ALIGNMENT_MODES)
def test_consensus_of_rotations_preserves_determinant(rng, by):
    rotations_by_pi = np.array([np.diag(2.0 * axis - 1) for axis in np.eye(3)])
    random = oracles.draw_frame(rng, 20, 4, 3, 3)
    for frames in (rotations_by_pi, *(random * np.linalg.det(random)[..., None, None])):
        for sign in (1, -1):
            assert_allclose(np.linalg.det(align(sign * frames, by=by)), sign)


@pytest.mark.parametrize(
    "round_values", [np.float32, np.float16, lambda X: X.round(3).tolist()]
)
def test_repeated_eigenvalues_from_float32_solver_are_tied(rng, round_values):
    spectrum, S = np.r_[1, 2, 2, 3, np.linspace(5, 100, 20)], rng.normal(size=(24, 24)) / 20

    def build_matrix(t):
        Q = scipy.linalg.expm(t * (S - S.T))
        return (Q * spectrum) @ Q.T

    t = np.linspace(0, 1, 20)
    values, vectors = zip(
        *(scipy.linalg.eigh(np.float32(build_matrix(s))) for s in t), strict=True
    )
    values = round_values(np.array(values)[:, :4])
    frames = align(np.array(vectors)[..., :4], "previous", eigenvalues=values)
    curve = interpolate(CanonicalStiefel(24, 4), t, frames)
    assert np.linalg.norm(curve.derivative(t[1:] - 0.02), axis=(1, 2)).max() < 1
    assert compute_error(build_matrix(0.5) @ curve(0.5), curve(0.5) * spectrum[:4]) < 1e-4


def test_distinct_float32_eigenvalues_are_not_tied(rng):
    U = oracles.draw_frame(rng, 5, 3)
    rotated = U @ scipy.linalg.expm(np.cross(np.eye(3), [0.1, 0.2, 0.1]))
    assert_allclose(align(rotated, U, eigenvalues=np.float32([1e-4, 2e-4, 1])), rotated)


@pytest.mark.parametrize("degrees", [50, 85])
@pytest.mark.parametrize(
    "options", [{"reference": "previous"}, {"parameters": np.arange(8)}]
)
def test_swap_of_separated_eigenvalues_warns_and_by_sign_fixes_it(degrees, options):
    angles = np.radians(degrees) * np.arange(8)
    frames = np.concatenate(
        [make_unit_vectors(angles), make_unit_vectors(angles + np.pi / 2)], -1
    )
    values = np.tile([9, 1], (8, 1))
    with pytest.warns(AlignmentWarning, match="swapped.*by='sign'") as caught:
        align(frames, eigenvalues=values, **options)
    assert caught[0].filename == __file__
    assert_allclose(align(frames, eigenvalues=values, by="sign", **options), frames)


@pytest.mark.parametrize(
    "t",
    [np.linspace(-1, 1, 10), np.linspace(-1, 1, 11), np.r_[-1.02, -1, 1, 1.02], [-1, 1]],
)
def test_align_tracks_eigenvalue_crossing_without_warning(t):
    frames = scipy.linalg.expm(np.multiply.outer(t, [[0, -0.1], [0.1, 0]]))
    values, vectors = np.linalg.eigh(frames * np.outer(t, [1, -1])[:, None] @ frames.mT)
    aligned = align(vectors, "previous", eigenvalues=values)
    assert_allclose(np.abs(aligned[[0, -1]]), np.abs(frames[[0, -1]]), atol=1e-14)


def test_warning_hint_fits_shuffled_and_unalignable_samples(rng):
    circle, t = CanonicalStiefel(2, 1), rng.permutation(np.linspace(0, 6, 20))
    frames = make_unit_vectors(t) * rng.choice([-1, 1], (20, 1, 1))
    with pytest.warns(AlignmentWarning, match="with parameters=parameters"):
        interpolate(circle, t, frames)
    curve = interpolate(circle, t, align(frames, parameters=t))
    assert compute_error(curve(1), make_unit_vectors(1), subspace=True) < 1e-9
    nodes = make_grid(*2 * [np.linspace(-1, 1, 8)])
    lines = align(make_unit_vectors(np.arctan2(*nodes.T) / 2), parameters=nodes)
    with pytest.warns(AlignmentWarning, match="align cannot correct"):
        interpolate(circle, nodes, lines)


def test_float32_eigenvalues_with_float64_vectors_are_not_tied():
    """The eigenvalues of a tapered beam span more than six orders of magnitude."""
    x, bending = np.linspace(0, 1, 98), np.diff(np.eye(100), 2, axis=0)[:, 1:-1]
    beams = [bending.T * (1 + taper * x) ** 3 @ bending for taper in np.arange(9) / 40]
    values, vectors = np.linalg.eigh(beams)
    values, vectors = np.float32(values[:, :60]), vectors[..., :60]
    aligned = align(vectors, "previous", eigenvalues=values)
    assert_allclose(np.abs(aligned.mT @ vectors).max(axis=-1), 1)


def test_distinct_float32_singular_values_are_not_tied(rng):
    U, s = oracles.draw_frame(rng, 5, 3), np.float32([1, 3e-3, 1e-3])
    rotated = np.float32(U @ scipy.linalg.expm(np.cross(np.eye(3), [0.1, 0.2, 0.1])))
    assert_allclose(align(rotated, U, eigenvalues=s), rotated, atol=1e-6)


@pytest.mark.parametrize("application", ["mean", "median", "sweep", "grid"])
@pytest.mark.parametrize("has_flips", [False, True])
def test_warning_hint_preserves_meaningful_column_order(
    tall_factory, application, has_flips
):
    nodes = np.arange(12)[:, None] / 50
    if application == "grid":
        nodes = make_grid(range(4), range(3)) / 20
    frames = TwoFlowCurve(tall_factory)(*nodes.T)
    frames[8:] = frames[8:][..., [1, 0, 2]]
    manifold = tall_factory.make_manifold()
    call, options = {
        "mean": (partial(karcher_mean, manifold, tolerance=1e-3), {}),
        "median": (partial(geometric_median, manifold, tolerance=9), {}),
        "sweep": (partial(interpolate, manifold, nodes), {"reference": "previous"}),
        "grid": (partial(interpolate, manifold, nodes), {"parameters": nodes}),
    }[application]

    def capture_warning(frames):
        with pytest.warns(AlignmentWarning) as caught:
            call(frames)
        return str(caught[0].message)

    if has_flips:
        frames[::3, :, 2] *= -1
        assert "add by='sign' if their order is meaningful" in capture_warning(frames)
        frames = align(frames, by="sign", **options)
    pattern = "only the order differs.*If it is meaningful, change nothing"
    assert re.search(pattern, capture_warning(frames))
    call(align(frames, **options))


def test_distinct_eigenvalues_skip_blockwise_matching(rng, monkeypatch):
    target = "_applications.alignment.matching:_compute_blockwise_polar"
    calls, frames = record_calls(monkeypatch, target), oracles.draw_frame(rng, 9, 3, 3)
    aligned = align(frames, frames[0], eigenvalues=np.tile([1, 2, 3], (9, 1)))
    assert not calls
    assert_array_equal(aligned, align(frames, frames[0]))


@pytest.mark.parametrize(
    "spectrum", [[1, 5, 25], [1, 1, 25], [-1e-9, 0, 2e-9], [1j, 5j, -5j]], ids=str
)
@pytest.mark.parametrize("growth", [0, 8])
def test_consensus_of_tumbling_axes_warns_and_hints_fix_it(rng, spectrum, growth):
    t = np.linspace(0, 1, 20)
    axes = Rotation.from_rotvec(np.outer(t, [3, 2.5, 3])).as_matrix()
    points = axes * rng.choice([-1, 1], (20, 1, 3))
    values = np.outer(1 + growth * t, spectrum)
    with pytest.warns(AlignmentWarning, match="turn so far.*'previous'.*by='sign'"):
        align(points, eigenvalues=values)
    for options in ({"reference": "previous"}, {"by": "sign"}):
        aligned = align(points, eigenvalues=values, **options)
        assert_allclose(np.abs(aligned[..., 2]), np.abs(axes[..., 2]), atol=1e-12)


@pytest.mark.parametrize(("sample_count", "angle"), [(2, 0.1), (10, 0.1), (10, 0.35)])
def test_consensus_tracks_eigenvalue_crossing_without_warning(sample_count, angle):
    t = np.linspace(-1, 1, sample_count)
    frames = scipy.linalg.expm(np.multiply.outer(t, [[0, -angle], [angle, 0]]))
    spectra = 3 + np.outer(t, [1, -1])
    values, vectors = np.linalg.eigh(frames * spectra[:, None] @ frames.mT)
    overlaps = np.abs(frames.mT @ align(vectors, eigenvalues=values))
    assert_allclose(overlaps, [overlaps[0].round()] * sample_count, atol=1e-14)


def test_consensus_does_not_report_swaps_within_tied_eigenvalues():
    first, second = np.eye(4, 2), np.array([[0, 0.6], [0.6, 0], [0, 0.8], [0.8, 0]])
    aligned = align([first, second], eigenvalues=[[1, 1 + 1e-12]] * 2)
    assert_allclose(aligned[0].T @ aligned[1], 0.6 * np.eye(2), atol=1e-12)
