"""Reproduction of the numerical results of Zimmermann (2017)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical import CanonicalStiefel

from .. import oracles, pairs


def solve_random_pair(rng, n, p, length, **options):
    U, direction = pairs.draw_paper_direction(rng, n, p)
    W = oracles.exp(U, length * direction)
    result = CanonicalStiefel(n, p).solve_log(U, W, method="zimmermann", **options)
    return result, np.linalg.norm(result.tangent_vector - length * direction, 2), W - U


@pytest.mark.parametrize(("length", "expected"), [(0.44, 7.83), (0.4, 6.92)])
def test_mean_update_count_matches_paper(rng, length, expected):
    runs = [
        solve_random_pair(rng, 10, 2, length * np.pi, tolerance=1e-7)[0] for _ in range(200)
    ]
    assert np.mean([run.iterations - 1 for run in runs]) == pytest.approx(expected, abs=0.4)


@pytest.mark.parametrize(("length", "expected"), [(0.44, 5), (0.89, 7)])
def test_iteration_count_matches_paper_for_1000_by_200(rng, length, expected):
    result, error, _ = solve_random_pair(rng, 1000, 200, length * np.pi, tolerance=1e-13)
    assert abs(result.iterations - expected) <= 1
    assert error < 1e-13


@pytest.mark.parametrize(("n", "p"), [(4, 2), (10, 2), (10, 5), (30, 20), (100, 10)])
def test_convergence_rate_satisfies_theorem(rng, n, p):
    for _ in range(10):
        result, error, chord = solve_random_pair(rng, n, p, 0.064)
        assert np.linalg.norm(chord, 2) < 0.0912
        assert result.iterations > 1
        assert (result.residuals[1:] < 0.5 * result.residuals[:-1]).all()
        assert error < 1e-13


@pytest.mark.parametrize("method", ["auto", "zimmermann"])
def test_log_of_critical_pair_matches_closed_form(method):
    result = CanonicalStiefel(4, 2).solve_log(*pairs.CRITICAL_PAIR, method=method)
    expected = np.pi / 4 * np.array([[-1, 1, -1, 1], [0, 0, 0, 0]]).T
    assert_allclose(result.tangent_vector, expected, atol=1e-14)
    assert result.distance == pytest.approx(np.pi / 2)
