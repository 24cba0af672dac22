"""``align`` with ``parameters``, and with columns that are not orthonormal."""

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

from stiefel_canonical import AlignmentWarning, CanonicalStiefel, align, interpolate

from ... import oracles
from ...curves import TwoFlowCurve, compute_error, make_grid, make_unit_vectors
from ...test_fast_paths import record_calls

AXIS = np.linspace(0, 1, 9)


def make_rotated_axes(nodes):
    angles = nodes @ [2.5, 1.5]
    return np.concatenate(
        [make_unit_vectors(angles), make_unit_vectors(angles + np.pi / 2)], axis=-1
    )


def scramble_columns(rng, X):
    """Randomize the signs or phases and the column order of each frame except ``X[0]``."""
    count, p = len(X), X.shape[-1]
    signs = oracles.draw_gaussian(rng, (count, 1, p), np.iscomplexobj(X))
    T = np.stack([rng.permutation(np.eye(p)) for _ in X]) * signs / np.abs(signs)
    T[0] = np.eye(p)
    return X @ T


SAMPLINGS = {
    "grid": lambda rng: make_grid(AXIS, AXIS),
    "graded grid": lambda rng: make_grid(np.geomspace(0.01, 1, 30), AXIS),
    "grid with holes": lambda rng: np.delete(make_grid(AXIS, AXIS), [3, 40, 41], axis=0),
    "scattered": lambda rng: rng.random((150, 2)),
    "repeats": lambda rng: make_grid(AXIS, AXIS).repeat(2, axis=0),
    "diagonal": lambda rng: np.c_[AXIS, AXIS],
    "one fixed": lambda rng: make_grid(AXIS, [0.3]),
}


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("units", [(1, 1), (1e-9, -1e7)], ids=str)
def test_align_with_parameters_tracks_large_rotations(rng, sampling, units):
    nodes = rng.permutation(SAMPLINGS[sampling](rng))
    truth = make_rotated_axes(nodes)
    points = scramble_columns(rng, truth)
    aligned, T = align(points, parameters=nodes * units, return_transform=True)
    assert_allclose(aligned, truth, atol=1e-14)
    assert_allclose(points @ T, aligned, atol=1e-14)


def test_unaligned_grid_warns_and_parameters_fixes_it(rng):
    nodes, manifold = make_grid(AXIS, AXIS), CanonicalStiefel(3, 2)
    axes = np.pad(make_rotated_axes(nodes), [(0, 0), (0, 1), (0, 0)])
    points = scramble_columns(rng, axes)
    with pytest.warns(AlignmentWarning, match="parameters=parameters"):
        interpolate(manifold, nodes, points)
    surface = interpolate(manifold, nodes, align(points, parameters=nodes))
    assert_allclose(
        surface([0.3, 0.7])[:2], make_rotated_axes(np.array([0.3, 0.7])), atol=1e-12
    )


@pytest.mark.parametrize("container", [np.asarray, da.from_array])
def test_align_with_parameters_supports_mass_and_tied_modes(tall_factory, container):
    nodes, weights = make_grid(2 * AXIS, AXIS), tall_factory.rng.uniform(1, 4, 12)
    truth = TwoFlowCurve(tall_factory)(*nodes.T) / np.sqrt(weights)[:, None]
    values, points = np.c_[np.ones(81), 1 + nodes[:, 0], np.full(81, 9)], truth.copy()
    points[:9, :, :2] = points[:9, :, :2] @ tall_factory.draw_rotation(2, 9)
    aligned = align(container(points), parameters=nodes, mass=weights, eigenvalues=values)
    assert compute_error(np.abs(np.asarray(aligned)[9:]), np.abs(truth[9:])) < 1e-13
    first, second = np.asarray(aligned)[:18].reshape(2, -1)
    assert np.linalg.norm(first - second) < 1.01 * np.linalg.norm(truth[:9] - truth[9:18])


def test_align_validates_parameters(rng):
    points = oracles.draw_frame(rng, 4, 5, 2)
    with pytest.raises(ValueError, match="mutually exclusive"):
        align(points, points[0], parameters=range(4))
    with pytest.raises(ValueError, match="one parameter for each point"):
        align(points, parameters=range(3))
    assert_array_equal(align(points[:1], parameters=[3]), points[:1])


@pytest.mark.parametrize("container", [np.asarray, da.from_array])
@pytest.mark.parametrize("kind", ["consensus", "previous", "reference", "parameters"])
def test_align_preserves_column_lengths_and_angles(tall_factory, kind, container):
    times = np.linspace(0, 0.3, 7)
    mixing = (np.eye(3) + 0.4 * np.tri(3, k=-1)) * [1e6, 1, 1e-6]
    truth = TwoFlowCurve(tall_factory)(times) @ mixing
    options = {"previous": {"reference": "previous"}, "reference": {"reference": truth[0]}}
    options |= {"consensus": {}, "parameters": {"parameters": times}}
    points = scramble_columns(tall_factory.rng, truth)
    aligned, T = align(container(points), return_transform=True, **options[kind])
    assert_allclose(np.sort(np.abs(T)), np.broadcast_to([0, 0, 1], T.shape), atol=1e-15)
    assert_allclose(aligned, points @ T)
    columns = np.asarray(aligned) / np.linalg.norm(
        np.asarray(aligned), axis=1, keepdims=True
    )
    assert ((columns[0].conj() * columns).sum(axis=1).real > 0.95).all()


@pytest.mark.parametrize("reference", [None, "previous", "frame"])
def test_rotation_of_nonorthonormal_bases_matches_scipy_procrustes(rng, reference):
    target, points = rng.normal(size=(2, 9, 3)) * [5, 1, 0.2]
    first, second = align(
        [target, points], target if reference == "frame" else reference, by="rotation"
    )
    assert_allclose(second, points @ scipy.linalg.orthogonal_procrustes(points, first)[0])


def test_align_ignores_determinant_of_nonorthonormal_bases():
    reference, points = np.array([[[1, 1], [0, 0.1]], [[1, 1], [0, -0.1]]])
    assert_array_equal(align(-points, reference, by="sign"), points)


@pytest.mark.parametrize("reference", [None, "previous", np.eye(6, 2)], ids=range(3))
def test_align_rejects_dependent_columns_and_last_axis_stacks(rng, reference):
    points = rng.normal(size=(3, 6, 2))
    points[1, :, 1] = -3 * points[1, :, 0]
    with pytest.raises(ValueError, match=r"points\[1\] are linearly dependent"):
        align(points, reference)
    if not isinstance(reference, np.ndarray):
        frames = oracles.draw_frame(rng, 2, 20, 3)
        with pytest.raises(ValueError, match=r"np\.moveaxis\(points, -1, 0\)"):
            align(np.moveaxis(frames, 0, -1), reference)


def make_two_level_states(nodes):
    """Return states whose Berry curvature makes the aligned phase path-dependent."""
    a, b = 0.3 + nodes[:, 0], 2 * nodes[:, 1] + nodes[:, 0] ** 2
    return np.stack([np.cos(a), np.sin(a) * np.exp(1j * b)], axis=-1)[..., None]


@pytest.mark.parametrize("has_holes", [False, True])
def test_align_is_invariant_under_parameter_scaling(rng, has_holes):
    nodes = make_grid(*2 * [np.linspace(0, 1, 17)])
    nodes = np.delete(nodes, [40, 41, 150], axis=0) if has_holes else nodes
    frames = make_two_level_states(nodes) * np.exp(6j * rng.random((len(nodes), 1, 1)))
    expected = align(frames, parameters=nodes)
    for units in [(3, 0.7), (1e-5, 11)]:
        assert_allclose(align(frames, parameters=nodes * units), expected, atol=1e-13)


def test_aligned_phase_on_grid_is_smooth(rng):
    nodes = rng.permutation(make_grid(*2 * [np.linspace(0, 1, 17)]))
    frames = align(make_two_level_states(nodes), parameters=nodes * (3, 0.7))
    grid_values = frames[np.lexsort(nodes.T[::-1])].reshape(17, 17, 2)
    assert max(abs(np.diff(grid_values, 4, axis)).max() for axis in (0, 1)) < 5e-3


@pytest.mark.parametrize("lengths", [(2, 1), (1, 1e-3), (5, 5)])
def test_last_axis_check_accepts_scaled_rotations(lengths):
    angles = np.arange(24) * np.pi / 12
    rotations = np.concatenate(
        [make_unit_vectors(angles), make_unit_vectors(angles + np.pi / 2)], -1
    )
    bases = rotations * lengths
    assert_allclose(align(bases, "previous"), bases, atol=1e-14)


def test_scattered_tree_is_independent_of_order_for_ties_and_near_repeats(rng):
    nodes = np.delete(make_grid(AXIS, AXIS), [3, 40, 41], axis=0)
    nodes = np.r_[nodes, nodes + rng.normal(0, 1e-11, nodes.shape)] + 1
    frames = oracles.draw_frame(rng, len(nodes), 2, 1, is_complex=True)
    order = np.r_[0, 1 + rng.permutation(len(nodes) - 1)]
    expected = align(frames, parameters=nodes)[order]
    assert_allclose(align(frames[order], parameters=nodes[order]), expected, atol=1e-13)


def test_near_repeats_are_merged_before_neighbor_search(rng, monkeypatch):
    calls = record_calls(
        monkeypatch, "_applications.alignment.propagation:find_spanning_edges"
    )
    nodes = np.eye(3).repeat(10, axis=0) + rng.normal(0, 1e-11, (30, 3)) + 1
    nodes = np.r_[nodes, np.zeros((1, 3))]
    align(np.ones((31, 1, 1)), parameters=nodes)
    assert [len(points) for (points,) in calls] == [4]
