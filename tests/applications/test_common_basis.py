"""``common_basis``, compared with an SVD of all concatenated columns."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from stiefel_canonical import CanonicalStiefel, common_basis, interpolate, karcher_mean
from stiefel_canonical._geometry.incremental import IncrementalBasis
from stiefel_canonical._tall_arrays.mass import DiagonalMass

from .. import oracles
from ..conftest import FrameFactory, parametrize_product
from ..curves import compute_error, make_grid
from ..oracles import adjoint
from ..pod_models import (
    assemble_stiffness,
    compute_pod,
    rescale_rows,
    solve_diffusion,
    solve_frequency_response,
    solve_transport,
)
from ..test_fast_paths import measure_peak_bytes


def compute_max_error(basis, Y):
    return np.linalg.norm(Y - basis @ (adjoint(basis) @ Y), axis=(1, 2)).max()


@parametrize_product(
    kind=["no_mass", "diagonal", "dense", "sparse", "dask"],
    tolerance=[1e-10, 1e-2, 1e-5],
    count=[3, 5],  # 45 or 125 columns in total: fewer and more than the 80 rows.
)
def test_common_basis_is_smallest_pod_basis_within_tolerance(
    is_complex, rng, kind, tolerance, count
):
    nodes = make_grid(*2 * [np.linspace(0, 0.1, count)])
    bases, values = compute_pod(
        solve_frequency_response if is_complex else solve_diffusion, nodes, 5
    )
    order = [3, 0, 4, 1, 2]
    bases, values = bases[..., order], values[:, order]
    Y = bases * (values / np.linalg.norm(values, axis=1, keepdims=True))[:, None]
    expected = np.linalg.svd(np.hstack(list(Y)))[0]

    roots = np.ones(80) if kind == "no_mass" else rng.uniform(1, 9, 80)
    R, mass = np.diag(roots), None if kind == "no_mass" else roots**2
    if kind in ("dense", "sparse"):
        R = R @ FrameFactory(80, 80, is_complex, rng).draw_frame()
        mass = (np.asarray if kind == "dense" else scipy.sparse.csr_array)(adjoint(R) @ R)
    points = np.linalg.solve(R, bases)
    points = da.from_array(points, chunks=(2, 30, -1)) if kind == "dask" else points
    options = {"mass": mass, "singular_values": values, "tolerance": tolerance}
    basis, coordinates = common_basis(points, **options)
    assert isinstance(basis, da.Array) == (kind == "dask")

    basis = R @ np.asarray(basis)
    rank = basis.shape[1]
    assert oracles.compute_gram_error(basis) < 1e-13
    assert oracles.compute_gram_error(coordinates) < 1e-13
    assert compute_max_error(basis, Y) <= tolerance
    assert rank == 5 or compute_max_error(expected[:, : rank - 1], Y) > tolerance
    mode_error = compute_error(basis[:, :4], expected[:, :4], subspace=True)
    assert mode_error < max(tolerance / 10, 1e-10)
    residuals = (basis @ coordinates - bases) * np.linalg.norm(Y, axis=1, keepdims=True)
    assert np.linalg.norm(residuals, axis=(1, 2)).max() < 1.5 * tolerance


@pytest.mark.parametrize("n", [7, 5000])
@pytest.mark.parametrize("spread", [0, 1e-9, 0.5])
@pytest.mark.parametrize("stack", [(), (1,), (9,), (4, 2)], ids=str)
def test_default_tolerance_truncates_only_rounding_errors(
    is_complex, rng, n, spread, stack
):
    factory = FrameFactory(7, 2, is_complex, rng)
    frames = factory.draw_neighbor(
        np.broadcast_to(factory.draw_frame(), (*stack, 7, 2)), spread
    )
    points = FrameFactory(n, 7, is_complex, rng).draw_frame() @ frames
    original = points.copy()
    for values in (None, np.broadcast_to([1e-12, 1], (*stack, 2))):
        basis, coordinates = common_basis(points, singular_values=values)
        assert basis.shape == (n, min(7, 2 * int(np.prod(stack))) if spread else 2)
        assert_allclose(basis @ coordinates, points, atol=1e-13, rtol=0)
        assert oracles.compute_gram_error(basis) < 1e-13
    assert_array_equal(points, original)


def test_common_basis_accepts_lists_iterators_float32_and_scaled_bases(rng):
    Q = oracles.draw_frame(rng, 40_000, 5)
    points = Q @ FrameFactory(5, 2, False, rng).draw_samples(6, 0.5)
    for argument, bound in [
        (list(points), 1e-14),
        (iter(points), 1e-14),
        (np.float32(points), 1e-8),
        (points * [1e-9, 5], 1e-14),
    ]:
        basis, coordinates = common_basis(argument)
        assert basis.shape[1] == 5
        assert compute_error(basis @ coordinates, points) < bound
    assert common_basis(np.float32(points), tolerance=1e-10)[0].shape[1] == 12


def test_columns_with_zero_singular_value_are_ignored():
    points = np.stack([np.eye(9, 2), np.eye(9, 2, -2) * [1, np.nan]])
    basis, coordinates = common_basis(points, singular_values=[[2, 1], [1, 0]])
    assert compute_error(basis, np.eye(9, 3), subspace=True) < 1e-14
    assert compute_error(basis @ coordinates[1, :, 0], points[1, :, 0]) < 1e-14
    assert oracles.compute_gram_error(coordinates) < 1e-14


def test_coordinates_preserve_interpolants_means_and_operators():
    nodes, x = make_grid(*2 * [np.linspace(0, 1, 5)]), [0.3, 0.6]
    bases, values = compute_pod(solve_diffusion, nodes, 4)
    basis, coordinates = common_basis(bases, singular_values=values)
    full, reduced = CanonicalStiefel(80, 4), CanonicalStiefel(*coordinates.shape[1:])
    options = {"subspace": True, "singular_values": values}
    V = interpolate(reduced, nodes, coordinates, **options)(x)
    expected = interpolate(full, nodes, bases, **options)(x)
    assert compute_error(basis @ V, expected, subspace=True) < 1e-10
    A = assemble_stiffness(x)
    assert_allclose(
        V.T @ (basis.T @ A @ basis) @ V, (basis @ V).T @ A @ (basis @ V), atol=1e-9
    )
    mean = karcher_mean(reduced, coordinates, subspace=True).point
    expected = karcher_mean(full, bases, subspace=True).point
    assert compute_error(basis @ mean, expected) < 1e-9


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ([], {}, "one or more frames"),
        ([np.eye(2, 5)], {}, "pass its transpose"),
        ([np.eye(5, 2), np.eye(5, 3)], {}, r"np\.pad"),
        ([np.eye(5, 2), np.ones((5, 2))], {}, r"points\[1\] are linearly dependent"),
        ([np.eye(5, 2), np.nan * np.eye(5, 2)], {}, r"points\[1\] contains NaN"),
        ([np.eye(5, 2)], {"tolerance": 0}, "tolerance must be"),
        ([np.eye(5, 2)], {"mass": np.ones(4)}, "mass must have shape"),
        ([np.eye(5, 2)], {"singular_values": [1, 1]}, r"shape \(1, 2\)"),
        ([np.eye(70_000, 1)] * 9000, {}, "at most 8192.*Pass a tolerance"),
    ],
)
def test_common_basis_rejects_invalid_arguments(points, options, message):
    with pytest.raises(ValueError, match=message):
        common_basis(points, **options)


@parametrize_product(
    stretch=[1, 1e-4], container=[np.asarray, da.from_array], tolerance=[1e-5, 1e-8]
)
def test_nonorthonormal_bases_times_singular_values_meet_tolerance(
    stretch, container, tolerance
):
    bases, values = compute_pod(solve_diffusion, make_grid(*2 * [np.linspace(0, 1, 3)]), 8)
    bases = bases + stretch * (rescale_rows(bases) - bases)
    if stretch == 1:
        bases[..., 1], values[:, 1] = 1e9 * bases[..., 1], values[:, 1] / 1e9
    basis, coordinates = common_basis(
        container(bases), singular_values=values, tolerance=tolerance
    )
    Y = bases * values[:, None]
    for V, factor in [(np.asarray(basis), 1), (np.asarray(basis) @ coordinates, 2)]:
        errors = np.linalg.norm(Y - V @ (adjoint(V) @ Y), axis=(1, 2))
        assert (errors <= factor * tolerance * np.linalg.norm(Y, axis=(1, 2))).all()
    assert oracles.compute_gram_error(coordinates) < 1e-13


@pytest.fixture
def recorded_ranks(monkeypatch):
    """Record the rank after each call of ``IncrementalBasis.extend``."""
    ranks, extend = [], IncrementalBasis.extend
    monkeypatch.setattr(
        IncrementalBasis, "extend", lambda B, *a: (extend(B, *a), ranks.append(B.rank))[0]
    )
    return ranks


@parametrize_product(
    tolerance=[1e-2, 1e-5, 1e-10],
    model=[solve_transport, solve_frequency_response, solve_diffusion],
)
def test_weighted_basis_matches_single_svd_in_any_sample_order(rng, tolerance, model):
    bases, values = compute_pod(model, rng.random((60, 2)), 6)
    values = np.maximum(values / values[:, :1], 1e-6)
    Y = bases * (values / np.linalg.norm(values, axis=1, keepdims=True))[:, None]
    modes = np.linalg.svd(np.hstack(list(Y)))[0]
    for order in (np.argsort(values[:, 1]), rng.permutation(60)):
        options = {"singular_values": values[order], "tolerance": tolerance}
        basis, _ = common_basis(bases[order], **options)
        rank = basis.shape[1]
        assert compute_max_error(basis, Y) <= tolerance
        assert rank < 8 or compute_max_error(modes[:, : rank - 2], Y) > tolerance
        difference = oracles.projector(basis) - oracles.projector(modes[:, :rank])
        assert np.linalg.norm(difference @ Y, axis=(1, 2)).max() < tolerance / 10


@parametrize_product(
    container=[np.asarray, list, np.float32], noise_weight=[1e-12, 0, 1e-12]
)
def test_noise_does_not_increase_rank_or_peak_memory(
    rng, container, noise_weight, recorded_ranks
):
    """The noise consists of the last column and of the float32 rounding errors."""
    signal = oracles.draw_frame(rng, 800, 6) @ oracles.draw_frame(rng, 400, 6, 3)
    noise = rng.normal(size=(400, 800, 1))
    bases = np.concatenate(
        [signal, oracles.polar(noise - signal @ (adjoint(signal) @ noise))], -1
    )
    points, values = container(bases), np.tile([1, 0.1, 0.01, noise_weight], (400, 1))
    peak = measure_peak_bytes(
        lambda: common_basis(points, singular_values=values, tolerance=1.1e-6)
    )
    assert peak < 0.5 * bases.nbytes
    assert max(recorded_ranks) < 20


@pytest.mark.parametrize("last_value", [1e-9, 0])
def test_common_basis_has_at_least_p_columns(tall_factory, last_value):
    points = np.stack([tall_factory.draw_frame()] * 2)
    basis, coordinates = common_basis(
        points, singular_values=[[1, 1, last_value]] * 2, tolerance=0.1
    )
    assert oracles.compute_gram_error(basis) < 1e-14
    assert oracles.compute_gram_error(coordinates) < 1e-14
    kept = slice(None if last_value else 2)
    assert compute_error((basis @ coordinates)[..., kept], points[..., kept]) < 1e-14


def test_size_limit_applies_to_rank_if_tolerance_is_given(rng, monkeypatch):
    monkeypatch.setattr("stiefel_canonical._applications.common_basis.MAX_GRAM_COLUMNS", 10)
    points = oracles.polar(np.eye(40, 2) + 1e-6 * rng.normal(size=(30, 40, 2)))
    for argument, tolerance, hint in [
        (da.from_array(points), 0.01, r"compute\(\)"),
        (points, None, "Pass a tolerance"),
        (points, 1e-6, "Pass a larger tolerance"),
    ]:
        with pytest.raises(ValueError, match=hint):
            common_basis(argument, tolerance=tolerance)
    assert compute_max_error(common_basis(points, tolerance=0.01)[0], points) < 1e-4


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_ill_conditioned_mass_adds_no_dependent_column(rng, container):
    R = np.geomspace(1, 1e4, 9)[:, None] * oracles.draw_frame(rng, 9, 9)
    frames = oracles.draw_frame(rng, 40, 9, 2)
    basis, coordinates = common_basis(np.linalg.solve(R, frames), mass=container(R.T @ R))
    assert basis.shape == (9, 9)
    assert compute_error(R @ basis @ coordinates, frames) < 1e-7


def test_incremental_basis_extend_leaves_earlier_views_unchanged(rng):
    basis, blocks = IncrementalBasis(500, float, None), rng.normal(size=(40, 2, 500))
    basis.extend(blocks[0].T, 2, 1e-9)
    view, copy = basis.columns, basis.columns.copy()
    for block in blocks[1:]:
        basis.extend(block.T, 2, 1e-9)
    assert np.array_equal(view, copy)


def test_incremental_basis_rejects_indefinite_mass():
    basis = IncrementalBasis(2, float, DiagonalMass(np.array([1.0, -1])))
    with pytest.raises(ValueError, match="not positive definite"):
        basis.extend(np.eye(2), 2, 1e-3)


def test_rayleigh_ritz_on_common_basis_is_accurate_across_crossings():
    """The modes of a stretched membrane cross the cut-off at every rank."""
    laplacian, eye = 2 * np.eye(9) - np.eye(9, k=1) - np.eye(9, k=-1), np.eye(9)

    def build_matrix(x):
        perturbation = np.diag(x * np.arange(81) / 999)
        return np.kron(laplacian, eye) + x * np.kron(eye, laplacian) + perturbation

    modes = np.linalg.eigh([build_matrix(x) for x in np.geomspace(0.2, 5, 9)])[1][..., :8]
    assert np.linalg.svdvals(adjoint(modes[1:]) @ modes[:-1]).min() < 0.1
    V, _ = common_basis(modes, tolerance=1e-6)
    for x in (0.3, 0.9, 3):
        expected = np.linalg.eigvalsh(build_matrix(x))[:6]
        assert_allclose(
            np.linalg.eigvalsh(V.T @ build_matrix(x) @ V)[:6], expected, rtol=1e-8
        )


def test_weighted_bases_near_underflow_meet_tolerance(tall_factory):
    frames, values = tall_factory.draw_samples(3, 0.01), np.tile([1, 0.1, 0.01], (3, 1))
    basis, _ = common_basis(1e-155 * frames, singular_values=values, tolerance=1e-6)
    assert compute_max_error(basis, frames * values[:, None]) < 1e-6


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-6}])
def test_zero_sample_raises_with_index_and_removal_fixes_it(rng, p, options):
    snapshots = np.arange(4.0)[:, None, None] * rng.normal(size=(4, 9, p))
    for values in (None, np.ones((4, p))):
        with pytest.raises(ValueError, match=r"points\[0\] .*it is zero.*Remove it"):
            common_basis(snapshots, singular_values=values, **options)
    basis, _ = common_basis(snapshots[1:], **options)
    assert compute_max_error(basis, snapshots[1:]) < 1e-6


def test_error_in_multi_axis_stack_reports_flat_index():
    points = np.tile(np.eye(6, 3), (5, 2, 1, 1))
    points[1, 1] = 0
    with pytest.raises(ValueError, match=r"points\.reshape\(-1, n, p\)\[3\] .*Remove it"):
        common_basis(points)
    assert common_basis(np.delete(points.reshape(-1, 6, 3), 3, 0))[0].shape == (6, 3)


def test_error_budget_includes_incremental_basis_residual():
    """The entry 8e-5 is not added to the basis, but increases the last frame's error."""
    rows = [[1, 0, 0]] * 8 + [[1, 0.01, 0], [1, 0.01, 8e-5]]
    frames = oracles.polar(np.array(rows)[..., None])
    basis, _ = common_basis(frames, tolerance=0.01)
    tolerance = (1 - 1e-5) * compute_max_error(basis, frames)
    basis, _ = common_basis(frames, tolerance=tolerance)
    assert compute_max_error(basis, frames) <= tolerance
