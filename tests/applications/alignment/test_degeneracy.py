"""``align`` for samples on eigenvalue crossings, and for oblique tied eigenvectors."""

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from stiefel_canonical import CanonicalStiefel, align, interpolate

from ... import oracles
from ...conftest import FrameFactory, parametrize_product
from ...curves import TwoFlowCurve, make_grid

KNOTS = np.linspace(0, 1, 21)
SPECTRA = {
    "interior": lambda t: [t, 1 - t, 2],
    "first": lambda t: [t, -t, 2],
    "last": lambda t: [t, 2 - t, 3],
    "triple": lambda t: [t, 1 - t, 0.5],
    "adjacent": lambda t: [t, 1 - t, 0.55],
}


def stack_spectrum(values):
    return np.stack(np.broadcast_arrays(*values), axis=-1)


def solve_eigenproblems(modes, spectrum):
    return np.linalg.eigh(
        modes * stack_spectrum(spectrum)[:, None] @ oracles.adjoint(modes)
    )


def measure_mixing(actual, expected):
    """Return the largest component of a column along any but its own mode."""
    return np.sort(np.abs(oracles.adjoint(expected) @ actual), axis=-2)[..., -2, :].max()


@parametrize_product(
    name=list(SPECTRA),
    has_parameters=[False, True],
    jitter=[0.015, 0],
    dtype=[float, complex],
)
def test_sample_on_crossing_keeps_interpolation_accurate(
    rng, name, has_parameters, jitter, dtype
):
    factory = FrameFactory(3, 3, dtype is complex, rng)
    flow, t = TwoFlowCurve(factory), np.linspace(0, 1, 101)
    knots = KNOTS + jitter * rng.uniform(-1, 1, 21) * (np.arange(21) % 10 > 1)
    values, vectors = solve_eigenproblems(flow(knots), SPECTRA[name](knots))
    options = {"parameters": knots} if has_parameters else {"reference": "previous"}
    frames, T = align(vectors, eigenvalues=values, return_transform=True, **options)
    assert_allclose(vectors @ T, frames, atol=1e-14)
    assert oracles.compute_gram_error(frames) < 1e-13
    curve = interpolate(factory.make_manifold(), knots, frames)
    assert measure_mixing(curve(t), flow(t)) < 2e-4


@pytest.mark.parametrize("normal", [(1, 0), (0, 1), (1, -1)], ids=str)
@pytest.mark.parametrize("sizes", [(11, 11), (41, 11)], ids=str)
def test_samples_on_crossing_line_of_grid_match_modes(rng, normal, sizes):
    flow = TwoFlowCurve(FrameFactory(3, 3, False, rng))
    nodes = rng.permutation(make_grid(*(np.linspace(0, 1, size) for size in sizes)))
    modes = flow(*nodes.T)
    values, vectors = solve_eigenproblems(modes, [(nodes - 0.5) @ normal, 0, 2])
    frames = align(vectors, eigenvalues=values, parameters=nodes * [1e-6, 1e4])
    assert measure_mixing(frames, modes) < 2e-4


def test_crossing_with_few_grid_lines_uses_lower_degree(rng):
    flow, nodes = TwoFlowCurve(FrameFactory(3, 3, False, rng)), make_grid([-1, 0, 1], KNOTS)
    modes = flow(*(nodes * [0.05, 1]).T)
    values, vectors = solve_eigenproblems(modes, [nodes[:, 0], 0, 2])
    assert (
        measure_mixing(align(vectors, eigenvalues=values, parameters=nodes), modes) < 2e-3
    )


@pytest.mark.parametrize("container", [np.asarray, da.from_array])
def test_crossings_in_product_with_mass_match_modes(tall_factory, container):
    modes = np.stack([TwoFlowCurve(tall_factory)(KNOTS) for _ in range(2)], axis=1)
    values = np.stack([stack_spectrum([KNOTS, x, 2]) for x in (0.3, 0.7)], axis=1)
    roots, points = tall_factory.rng.uniform(1, 2, (12, 1)), modes.copy()
    for index in [(6, 0), (14, 1)]:
        points[index][:, :2] @= tall_factory.draw_rotation(2)
    options = {"eigenvalues": values, "mass": roots[:, 0] ** 2}
    frames = np.asarray(align(container(points / roots), "previous", **options))
    assert measure_mixing(frames * roots, modes) < 1e-5


def test_interval_of_ties_is_not_extrapolated(rng):
    flow, knots = TwoFlowCurve(FrameFactory(3, 3, False, rng)), np.linspace(0, 1, 41)
    values, vectors = solve_eigenproblems(flow(knots), [np.maximum(0.5 - knots, 0), 0, 2])
    frames = align(vectors, eigenvalues=values, parameters=knots)[25:, :, :2]
    overlaps = frames[1:].mT @ frames[:-1]
    assert_allclose(overlaps, overlaps.mT, atol=1e-12)  # Procrustes-aligned frames.


def test_conical_intersection_keeps_basis_of_one_neighbor():
    nodes = make_grid(*2 * [np.linspace(-1, 1, 5)])
    values, vectors = np.linalg.eigh([[[x, y], [y, -x]] for x, y in nodes])
    frames = align(vectors, eigenvalues=values, parameters=nodes, by="sign")
    distances = np.abs(frames[[7, 11, 13, 17]] - frames[12]).max(axis=(1, 2))
    assert distances.min() < 1e-12


def build_similar_matrices(rng, spectrum, obliqueness):
    """Return a function for the modes, and matrices with these modes at ``KNOTS``."""
    S, basis = rng.normal(size=(2, 6, 6))
    basis = np.eye(6) + obliqueness * basis

    def compute_modes(t):
        return scipy.linalg.expm(np.multiply.outer(t, S - S.T) / 6) @ basis

    modes = compute_modes(KNOTS)
    return compute_modes, modes * stack_spectrum(spectrum)[..., None, :] @ np.linalg.inv(
        modes
    )


@pytest.mark.parametrize("options", [{}, {"reference": "previous"}, {"parameters": KNOTS}])
def test_oblique_eigenvectors_of_symmetric_matrices_become_frames(rng, options):
    spectrum = np.array([0, 1, 2, 2, 5, 6])
    compute_modes, matrices = build_similar_matrices(rng, spectrum, 0)
    values, vectors = np.linalg.eig(matrices)
    assert oracles.compute_gram_error(vectors) > 0.1
    frames, T = align(vectors, eigenvalues=values, return_transform=True, **options)
    assert_allclose(vectors @ T, frames, atol=1e-13)
    assert np.abs(frames.imag).max() < 1e-12
    U = interpolate(CanonicalStiefel(6, 6), KNOTS, frames.real)(0.52)
    matrix = compute_modes(0.52) * spectrum @ compute_modes(0.52).T
    values = np.take_along_axis(values, np.abs(T).argmax(axis=1), axis=1)
    assert np.abs(values - values[0]).max() < 1e-12
    assert_allclose(matrix @ U, U * values[0], atol=1e-6)


@pytest.mark.parametrize("slope", [0, 1], ids=["repeated", "crossing"])
@pytest.mark.parametrize("options", [{"reference": "previous"}, {"parameters": KNOTS}])
def test_eigenvectors_of_nonnormal_matrices_become_smooth(rng, slope, options):
    _, matrices = build_similar_matrices(
        rng, [0, 1, 2, 2 + slope * (KNOTS - 0.5), 5, 6], 0.3
    )
    values, vectors = np.linalg.eig(matrices)
    modes = align(vectors, eigenvalues=values, **options)
    assert np.abs(np.diff(modes, 2, axis=0)).max() < 5e-3
    images = matrices @ modes
    assert_allclose(images, modes * (modes.conj() * images).sum(axis=1)[:, None], atol=1e-9)


def test_tied_columns_keep_their_common_length(rng):
    U = oracles.draw_frame(rng, 5, 3)
    points = U @ [[3, 1.8, 0], [0, 2.4, 0], [0, 0, 1e-6]]
    assert_allclose(align(points, U, eigenvalues=[2, 2, 1]), U * [3, 3, 1e-6], atol=1e-14)


def test_eigenvectors_at_exceptional_point_are_not_mixed():
    points = np.array([[1, 1], [1e-8, -1e-8]])
    assert_allclose(align(-points, points, eigenvalues=[1, 1], by="sign"), points)
