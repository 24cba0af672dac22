"""``align`` removes the sign, order and basis ambiguity of a decomposition."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits

from stiefel_canonical import align, common_basis
from stiefel_canonical._applications.alignment import consensus

from ... import oracles
from ...conftest import FrameFactory
from ...curves import make_unit_vectors
from ...pairs import compute_principal_axes
from ...test_fast_paths import record_calls

ALIGNMENT_MODES = ["sign", "order", "rotation"]


def scramble_frames(factory, frames, by):
    if by == "rotation":
        return frames @ factory.draw_rotation(factory.p, len(frames))
    phases = oracles.draw_gaussian(
        factory.rng, (len(frames), 1, factory.p), factory.is_complex
    )
    frames = frames * phases / np.abs(phases)
    if by == "sign":
        return frames
    return np.stack([frame[:, factory.rng.permutation(factory.p)] for frame in frames])


@pytest.mark.parametrize("by", ALIGNMENT_MODES)
def test_align_recovers_reference_from_scrambled_copies(factory, by):
    U = factory.draw_frame()
    frames = scramble_frames(factory, np.stack([U] * 4), by)
    assert_allclose(align(frames, U, by=by), [U] * 4, atol=1e-14)
    assert_allclose(align(frames[0], U, by=by), U, atol=1e-14)


def test_align_by_order_matches_brute_force_assignment(tall_factory):
    for U, W in tall_factory.draw_frame(20, 2):
        overlap = np.abs(oracles.adjoint(U) @ W)
        expected = max(
            overlap[:, order].trace() for order in itertools.permutations(range(3))
        )
        assert np.vdot(U, align(W, U)).real == pytest.approx(expected)


def test_align_by_rotation_matches_procrustes_solution(tall_factory):
    U, W = tall_factory.draw_frame(2)
    expected = W @ scipy.linalg.polar(W.conj().T @ U)[0]
    assert_allclose(align(W, U, by="rotation"), expected, atol=1e-13)


@pytest.mark.parametrize("by", ALIGNMENT_MODES)
@pytest.mark.parametrize("count", [5, 30])
def test_consensus_is_robust_to_outlier_at_index_0(tall_factory, by, count):
    frames = scramble_frames(tall_factory, tall_factory.draw_samples(count, 0.2), by)
    frames[0] = tall_factory.draw_frame()
    aligned = align(iter(frames), by=by)
    assert_allclose(oracles.projector(aligned), oracles.projector(frames), atol=1e-13)
    assert np.linalg.norm(aligned[1:] - aligned[1], axis=(1, 2)).max() < 0.6
    assert_allclose(align(aligned, by=by), aligned, atol=1e-11)


def test_consensus_keeps_majority_signs_and_order(rng):
    frames = oracles.polar(np.eye(9, 3) + 0.05 * rng.standard_normal((5, 9, 3)))
    points = frames.copy()
    points[0] = frames[0][:, ::-1] * [1, -1, 1]
    points[3] *= -1
    assert_array_equal(align(points), frames)


def test_align_treats_product_factors_independently(tall_factory):
    factors = [
        scramble_frames(tall_factory, tall_factory.draw_samples(4, 0.2), "order")
        for _ in range(2)
    ]
    assert_allclose(align(np.stack(factors, 1)), np.stack(list(map(align, factors)), 1))


def test_align_keeps_sign_of_column_orthogonal_to_reference():
    axes = np.eye(4)
    assert_array_equal(align(-axes[:, :2], axes[:, ::2], by="sign"), axes[:, :2] * [1, -1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda U: align(U, by="phase"), "by 'phase'"),
        (lambda U: align([]), "one or more frames"),
        (lambda U: align(U.T), "transpose"),
        (lambda U: align([U, U, U[:4]]), r"points\[2\] has shape \(4, 2\)"),
        (lambda U: align(U, 0 * U), "reference are linearly dependent"),
        (lambda U: align(U, U[:4]), "reference must have shape"),
    ],
)
def test_align_rejects_invalid_points_reference_or_by(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.eye(5, 2))


def test_consensus_is_independent_for_each_batch_index(tall_factory):
    frames = tall_factory.draw_neighbor(
        np.broadcast_to(tall_factory.draw_frame(2, 3), (5, 2, 3, 12, 3)), 0.1
    )
    flipped = frames.copy()
    flipped[1] *= -1
    assert_allclose(align(flipped)[:, 1, 2], align(flipped[:, 1, 2]), atol=1e-11)
    with pytest.raises(ValueError, match="do not broadcast"):
        align(frames, frames[:2])


def test_consensus_does_not_start_from_outlier():
    """Aligning to lines[0] splits the others into two halves that nearly cancel."""
    angles = np.r_[np.pi / 2, np.linspace(-0.1, 0.1, 4).repeat(2), 1.45, 1.7]
    lines = make_unit_vectors(angles)
    optimum = np.linalg.norm(align(lines, lines[1]).mean(axis=0))
    assert np.linalg.norm(align(lines).mean(axis=0)) > optimum - 1e-12


@pytest.mark.parametrize(("by", "lower_bound"), [("order", 3.20), ("sign", 2.25)])
def test_consensus_of_dispersed_samples_reaches_best_known_objective(by, lower_bound):
    aligned = align(compute_principal_axes(load_digits().data, 20, 5), by=by)
    assert np.linalg.norm(aligned.mean(axis=0)) ** 2 >= lower_bound


@pytest.mark.parametrize("by", ALIGNMENT_MODES)
def test_consensus_of_equally_central_frames_is_order_independent(rng, by):
    """N lines at uniform angles have N optimal alignments."""
    lines = make_unit_vectors(np.arange(5) * np.pi / 5 + 0.1)
    averages = [align(rng.permutation(lines), by=by).mean(axis=0) for _ in range(6)]
    assert np.ptp(oracles.projector(np.array(averages)), axis=0).max() < 1e-12


def test_consensus_comparisons_are_bounded_and_order_independent(rng, monkeypatch):
    monkeypatch.setattr(consensus, "_MAX_COMPARISONS", 2)
    calls = record_calls(monkeypatch, "_applications.alignment.consensus:inner")
    frames = oracles.draw_frame(rng, 30, 6, 3)
    lengths = [
        np.linalg.norm(align(rng.permutation(frames)).mean(axis=0)) for _ in range(4)
    ]
    assert np.ptp(lengths) < 1e-12
    # One call computes the keys, and one compares all frames with two of them.
    assert [X.shape for X, _ in calls] == 4 * [(30, 3, 3), (30, 3, 2 * 3)]


def test_batched_scores_match_sum_of_block_norms(rng):
    overlaps = oracles.draw_gaussian(rng, (5, 4, 2, 4), True)
    row_labels, column_labels = rng.integers(3, size=(5, 4)), rng.integers(2, size=(2, 4))
    expected = [
        sum(
            np.linalg.norm(X[:, j][np.ix_(rows == a, column_labels[j] == b)]) ** 4
            for j, a, b in np.ndindex(2, 3, 2)
        )
        for X, rows in zip(overlaps, row_labels, strict=True)
    ]
    masks = [X[..., None] == X[:, None] for X in (row_labels, column_labels)]
    assert_allclose(consensus._compute_scores(overlaps.reshape(5, 4, 8), *masks), expected)


@pytest.mark.parametrize("options", [{}, {"reference": "previous"}, {"parameters": [0]}])
def test_series_of_vectors_raises_and_trailing_axis_fixes_it(rng, options):
    vectors = make_unit_vectors(np.linspace(0, 1, 200))
    points = vectors[..., 0] * np.r_[1, rng.choice([-1, 1], 199)][:, None]
    with pytest.raises(ValueError, match=r"nothing to align.*points\[\.\.\., None\]"):
        align(points, **options)
    assert_array_equal(align(points[..., None], "previous"), vectors)


@pytest.mark.parametrize("count", [2, 20])
def test_vectors_with_reference_vector_raise_and_trailing_axis_fixes_it(rng, count):
    vectors = oracles.draw_frame(rng, count, 3, 1)[..., 0]
    with pytest.raises(ValueError, match=r"\[\.\.\., None\]"):
        align(vectors, vectors[0])
    aligned = align(vectors[..., None], vectors[0][..., None])
    assert_allclose(aligned[..., 0], vectors * np.sign(vectors @ vectors[0])[:, None])


@pytest.mark.parametrize("function", [align, common_basis])
@pytest.mark.parametrize("shape", [(6, 200, 10), (2, 40, 3), (3, 2190, 5)], ids=str)
@pytest.mark.parametrize("form", ["rounded", "scaled", "both", "oblique"])
def test_last_axis_stack_raises_and_moveaxis_fixes_it(rng, function, shape, form):
    frames = oracles.draw_frame(rng, *shape)
    oblique = frames + 0.3 * frames[..., :1]
    bases = {
        "rounded": frames.round(3),
        "scaled": frames * np.logspace(3, -3, shape[-1]),
        "both": frames.round(3) * np.linspace(1, 5, shape[-1]),
        "oblique": oblique / np.linalg.norm(oblique, axis=1, keepdims=True),
    }[form]
    points = np.moveaxis(bases, 0, -1)
    with pytest.raises(ValueError, match=r"np\.moveaxis\(points, -1, 0\)"):
        function(points)
    result = function(np.moveaxis(points, -1, 0))
    assert (result[0] if function is common_basis else result).shape[-2] == shape[1]


def test_last_axis_check_accepts_isotropic_oblique_bases(rng):
    angles = np.arange(24) * np.pi / 12
    pairs = np.concatenate([make_unit_vectors(angles), make_unit_vectors(angles + 1)], -1)
    assert_allclose(align(pairs, "previous"), pairs)
    for bases in rng.normal(size=(10, 30_000, 2, 2)):
        assert align(bases, np.eye(2), by="sign").shape == bases.shape


@pytest.mark.parametrize("by", ALIGNMENT_MODES)
def test_consensus_of_orthogonal_columns_is_order_independent(rng, by):
    for _ in range(30):
        frames = np.array([rng.permutation(np.eye(3))[:, :2] for _ in range(4)])
        frames *= rng.choice([-1, 1], (4, 1, 2))
        A, B = align(frames, by=by), align(frames[::-1], by=by)[::-1]
        assert_allclose(A @ A[0].T, B @ B[0].T, atol=1e-9)


@pytest.mark.parametrize("by", ALIGNMENT_MODES)
@pytest.mark.parametrize("spread", ["close", "scrambled"])
def test_consensus_without_ties_commutes_with_list_reversal(is_complex, by, spread):
    factory = FrameFactory(12, 3, is_complex, np.random.default_rng(3))
    frames = factory.draw_samples(9, 0.3)
    if spread == "scrambled":
        frames = scramble_frames(factory, frames, "sign" if by == "order" else by)
    assert_allclose(align(frames[::-1], by=by)[::-1], align(frames, by=by), atol=1e-12)


@pytest.mark.parametrize("by", ALIGNMENT_MODES)
def test_consensus_breaks_tie_by_first_frame_without_bias(rng, by):
    U = oracles.draw_frame(rng, 6, 2, is_complex=True)
    aligned = align([U, U * [-1, np.exp(0.4j)]], by=by)
    assert_allclose(aligned, [U * [1, np.exp(0.2j)]] * 2, atol=1e-10)


def test_stacked_assignment_matches_loop_including_ties(rng):
    axes = np.array([rng.permutation(np.eye(5))[:, :3] for _ in range(40)])
    frames = np.concatenate([axes, oracles.draw_frame(rng, 40, 5, 3)])
    for reference in (np.eye(5, 3), np.eye(5, 2), np.ones((5, 1))):
        assert_array_equal(align(frames, reference), [align(X, reference) for X in frames])
