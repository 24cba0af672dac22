"""Closed-form distances, ``is_shortest``, multiple starts and solver diagnostics."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from stiefel_canonical import (
    CanonicalStiefel,
    ComplexCanonicalStiefel,
    ConvergenceError,
    pairwise_distances,
)

from .. import oracles, pairs


@pytest.mark.parametrize(("n", "p"), [(2, 1), (3, 2), (4, 3), (9, 3), (9, 4), (7, 5)])
def test_distance_to_negated_frame_matches_closed_form(rng, n, p):
    U = oracles.draw_frame(rng, n, p)
    result = CanonicalStiefel(n, p).solve_log(U, -U)
    assert result.distance == pytest.approx(np.pi * np.sqrt(np.ceil(p / 2)), abs=1e-13)
    assert result.is_shortest is True


def test_distance_within_subspace_matches_closed_form(tall_factory):
    for rotation in tall_factory.draw_rotation(3, 10):
        U, angles = tall_factory.draw_frame(), np.angle(np.linalg.eigvals(rotation))
        improper = not tall_factory.is_complex and np.linalg.det(rotation) < 0
        result = tall_factory.make_manifold().solve_log(U, U @ rotation)
        assert result.distance**2 == pytest.approx(
            (angles @ angles + improper * np.pi**2) / 2
        )
        assert result.is_shortest


def test_distance_of_orthogonal_subspaces_matches_closed_form(tall_factory):
    basis = tall_factory.draw_rotation(tall_factory.n)
    result = tall_factory.make_manifold().solve_log(basis[:, :3], basis[:, 3:6])
    assert result.distance == pytest.approx(np.pi / 2 * np.sqrt(3))
    assert result.is_shortest


def test_distance_of_aligned_frames_equals_grassmann_distance(tall_factory):
    U, W = tall_factory.draw_frame(2)
    result = tall_factory.make_manifold().solve_log(
        U, W @ oracles.polar(oracles.adjoint(W) @ U)
    )
    assert result.distance == pytest.approx(
        np.linalg.norm(scipy.linalg.subspace_angles(U, W))
    )
    assert result.is_shortest


@pytest.mark.parametrize("n", [4, 7])
def test_two_column_distance_matches_brute_force_scan(rng, n):
    cases = [pair[1:] for pair in pairs.make_structured_pairs(rng, n, 2)]
    cases += list(oracles.draw_frame(rng, 60, 2, n, 2))
    for U in oracles.draw_frame(rng, 10, n, 2):  # Symmetric pairs, which start on saddles.
        W = pairs.rotate_column(rng, U, 0, 10 ** rng.uniform(-3, 0.4))
        cases += [(U, W * [1, -1]), (U, -W), (U, W[:, ::-1]), (U, W[:, ::-1] * [1, -1])]
    distances = CanonicalStiefel(n, 2).dist(*zip(*cases, strict=True))
    scanned = [oracles.compute_brute_force_distance(U, W) for U, W in cases]
    assert_allclose(distances, scanned, atol=1e-9, rtol=0)


def test_distance_wraps_phase_greater_than_pi():
    U = np.eye(3, 1)
    distance = ComplexCanonicalStiefel(3, 1).dist(U, np.exp(1.2j * np.pi) * U)
    assert distance == pytest.approx(0.8 * np.pi / np.sqrt(2))


def test_multistart_shortens_only_uncertified_geodesics(rng):
    manifold, (U, W) = CanonicalStiefel(10, 5), oracles.draw_frame(rng, 2, 100, 10, 5)
    single_start, multistart = (
        manifold.solve_log(U, W, starts=starts) for starts in (1, 8)
    )
    improvement = single_start.distance - multistart.distance
    assert improvement.min() >= 0
    assert improvement.max() > 1e-3
    assert not improvement[single_start.is_shortest].any()
    assert (
        max(map(oracles.compute_log_error, U, W, multistart.tangent_vector, strict=True))
        < 1e-11
    )


@pytest.mark.parametrize("method", ["auto", "zimmermann"])
def test_solve_log_reports_residuals_for_single_pair(tall_factory, method):
    manifold, U = tall_factory.make_manifold(), tall_factory.draw_frame()
    W = tall_factory.draw_neighbor(U, 1.5)
    tight, loose = (
        manifold.solve_log(U, W, method=method, tolerance=t) for t in (None, 1e-5)
    )
    assert_allclose(tight.tangent_vector, manifold.log(U, W), atol=1e-12)
    assert tight.residuals.shape == (tight.iterations,)
    assert tight.residuals[-1] <= 4e-14 < tight.residuals[-2]
    assert loose.residuals[-1] <= 1e-5 < loose.residuals[-2]
    assert tuple(map(type, (tight.distance, tight.iterations))) == (float, int)


def test_solve_log_reports_residuals_for_stacks_and_products(tall_factory):
    U = tall_factory.draw_frame()
    W = np.stack([U, tall_factory.draw_neighbor(U)])
    stack = tall_factory.make_manifold().solve_log(U, W)
    product = tall_factory.make_manifold(k=2).solve_log([U, U], W)
    assert stack.iterations[0] == 1 < stack.iterations[1] == product.iterations
    assert np.isnan(stack.residuals[0, 1:]).all()
    assert_allclose(product.residuals, stack.residuals[1], atol=1e-15)
    assert product.distance == pytest.approx(1)
    assert product.is_shortest is True


def test_convergence_error_contains_last_iterate(tall_factory):
    manifold, U = tall_factory.make_manifold(), tall_factory.draw_frame()
    W = tall_factory.draw_neighbor(U, 1.5)
    with pytest.raises(ConvergenceError, match=r"index \[1, 0\]") as exc_info:
        manifold.solve_log(U, [[U], [W]], max_iterations=2)
    error = pickle.loads(pickle.dumps(exc_info.value))
    assert error.index == (1, 0)
    longer = manifold.solve_log(U, W, max_iterations=50)
    assert error.residual == pytest.approx(longer.residuals[1], rel=1e-4)
    assert (
        1e-13
        < oracles.compute_log_error(U, W, error.iterate[error.index])
        < 2 * error.residual
    )


def test_unattainable_tolerance_raises_with_accurate_iterate(tall_factory):
    for U, W in tall_factory.draw_frame(5, 2):
        with pytest.raises(ConvergenceError) as exc_info:
            tall_factory.make_manifold().solve_log(U, W, tolerance=1e-300)
        assert exc_info.value.index is None
        assert oracles.compute_log_error(U, W, exc_info.value.iterate) < 1e-13


def test_complex_distance_is_symmetric_at_angle_pi(rng):
    """Swapping two rows is a reflection, which gives ``V`` the eigenvalue −1."""
    manifold, U = ComplexCanonicalStiefel(5, 3), oracles.draw_frame(rng, 200, 5, 3)
    W = U[:, ::-1] * [1, 1, 1j]
    assert_allclose(manifold.dist(U, W), manifold.dist(W, U), atol=1e-11, rtol=0)


def test_unconverged_log_raises_in_every_caller(tall_factory, monkeypatch):
    monkeypatch.setattr("stiefel_canonical._geometry.dispatch.extension", None)
    monkeypatch.setattr("stiefel_canonical._core.iteration._MAX_ACCELERATED_STEPS", 1)
    manifold, (U, W) = tall_factory.make_manifold(), tall_factory.draw_frame(2)
    for call, index in [
        (lambda: manifold.log(U, [U, W]), (1,)),
        (lambda: manifold.geodesic(U, W), None),
        (lambda: pairwise_distances(manifold, [U, U, W]), (0, 2)),
    ]:
        with pytest.raises(ConvergenceError, match="solve_log") as exc_info:
            call()
        assert exc_info.value.index == index
        assert exc_info.value.residual > 1e-6


def test_residuals_include_every_start(rng):
    manifold, (U, W) = CanonicalStiefel(10, 5), oracles.draw_frame(rng, 2, 9, 10, 5)
    result = manifold.solve_log(U, W, starts=3)
    converged = np.count_nonzero(result.residuals < 1e-12, axis=1)
    assert converged[~result.is_shortest].min() >= 3
