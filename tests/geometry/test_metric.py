"""Tests of the metric, its derivatives, and the ``Manifold`` interface."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.manifolds import SpecialOrthogonalGroup, Sphere
from pymanopt.manifolds.manifold import Manifold

from stiefel_canonical import CanonicalStiefel, ComplexCanonicalStiefel

from .. import oracles
from ..oracles import adjoint


def test_inner_product_matches_inner_product_of_generators(factory):
    manifold, U = factory.make_manifold(), factory.draw_frame()
    X, Y = factory.draw_tangent(U), factory.draw_tangent(U, 2.0)
    L_X, L_Y = (oracles.build_full_generator(U, Z) for Z in (X, Y))
    expected = np.vdot(L_X, L_Y).real / 2
    assert manifold.inner_product(U, X, Y) == pytest.approx(expected, abs=1e-14)
    assert manifold.norm(U, Y) == pytest.approx(2.0)


def test_product_metric_sums_over_factors(factory):
    manifold, U = factory.make_manifold(k=3), factory.draw_frame(3)
    X = factory.draw_tangent(U, 0.5)
    assert manifold.norm(U, X) == pytest.approx(0.5 * np.sqrt(3))
    assert manifold.dist(U, manifold.exp(U, X)) == pytest.approx(0.5 * np.sqrt(3))


def test_projection_is_orthogonal_with_rank_equal_to_dim(factory):
    manifold, U, Z = factory.make_manifold(), factory.draw_frame(), factory.draw_ambient(80)
    X = manifold.to_tangent_space(U, Z)
    assert_allclose(adjoint(U) @ X + adjoint(X) @ U, 0, atol=1e-13)
    assert oracles.inner(U, Z[0] - X[0], X[1]) == pytest.approx(0, abs=1e-13)
    rank = np.linalg.matrix_rank(X.reshape(80, -1).view(float), 1e-10)
    assert factory.make_manifold(k=2).dim == 2 * rank
    assert type(manifold.dim) is int
    assert_array_equal(manifold.transport(factory.draw_frame(), U, Z), X)


def test_gradient_represents_the_differential(factory):
    manifold, U, G = factory.make_manifold(), factory.draw_frame(), factory.draw_ambient()
    gradient, X = manifold.euclidean_to_riemannian_gradient(U, G), factory.draw_tangent(U)
    assert_allclose(oracles.project_tangent(U, gradient), gradient, atol=1e-14)
    assert oracles.inner(U, gradient, X) == pytest.approx(np.vdot(G, X).real)


def test_hessian_is_the_second_derivative_along_geodesics(factory):
    manifold, U, G = factory.make_manifold(), factory.draw_frame(), factory.draw_ambient()
    A = oracles.projector(factory.draw_ambient())
    X, Y = factory.draw_tangent(U), factory.draw_tangent(U)

    def compute_second_derivative(Z):
        acceleration = oracles.build_full_generator(U, Z) @ Z
        return (np.vdot(Z, A @ Z) + np.vdot(G, acceleration)).real

    HX = manifold.euclidean_to_riemannian_hessian(U, G, A @ X, X)
    expected = (compute_second_derivative(X + Y) - compute_second_derivative(X - Y)) / 4
    assert_allclose(oracles.project_tangent(U, HX), HX, atol=1e-13)
    assert oracles.inner(U, HX, Y) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("k", [1, 3])
def test_random_samples_are_determined_by_global_seed(factory, k):
    manifold, draws = factory.make_manifold(k=k), []
    for seed in (1, 1, 2):
        np.random.seed(seed)
        U = manifold.random_point()
        draws.append([U, manifold.random_tangent_vector(U)])
    U, X = draws[0]
    assert_array_equal(draws[0], draws[1])
    assert not np.allclose(draws[0], draws[2])
    assert oracles.compute_gram_error(U) < 1e-14
    assert manifold.norm(U, X) == pytest.approx(1)
    assert_allclose(oracles.project_tangent(U, X), X, atol=1e-14)
    assert_array_equal(manifold.zero_vector(U), 0 * U, strict=True)


def test_random_points_are_uniform(tall_factory):
    U = tall_factory.make_manifold(k=4000).random_point()
    assert_allclose(U.mean(axis=0), 0, atol=0.02)
    assert_allclose((np.abs(U) ** 2).mean(axis=0), 1 / tall_factory.n, atol=0.01)


def test_single_column_manifold_matches_sphere(rng):
    manifold, sphere = CanonicalStiefel(6, 1), Sphere(6, 1)
    for U, W in oracles.draw_frame(rng, 10, 2, 6, 1):
        X = sphere.log(U, W)
        assert manifold.dist(U, W) == pytest.approx(sphere.dist(U, W))
        assert_allclose(manifold.log(U, W), X, atol=1e-12)
        assert_allclose(manifold.exp(U, 3 * X), sphere.exp(U, 3 * X), atol=1e-12)
        assert_allclose(manifold.pair_mean(U, W), sphere.pair_mean(U, W), atol=1e-12)


def test_square_frame_distance_is_rotation_distance_over_sqrt_2(rng):
    group = SpecialOrthogonalGroup(5)
    for _ in range(10):
        U, W = group.random_point(), group.random_point()
        distance = CanonicalStiefel(5, 5).dist(U, W)
        angles = np.angle(np.linalg.eigvals(U.T @ W))
        assert distance == pytest.approx(np.linalg.norm(angles) / np.sqrt(2))


def test_1_by_1_manifold_has_dimension_zero(rng):
    manifold = CanonicalStiefel(1, 1)
    U = manifold.random_point()
    assert (manifold.dim, manifold.dist(U, U)) == (0, 0)
    assert_array_equal(manifold.exp(U, manifold.random_tangent_vector(U)), U)


def test_manifold_implements_all_pymanopt_methods():
    names = {name for name in vars(Manifold) if not name.startswith("_")}
    inherited = {n for n in names if getattr(CanonicalStiefel, n) is getattr(Manifold, n)}
    assert inherited == {"dim", "embedding", "num_values", "point_layout"}
    assert CanonicalStiefel(9, 2, k=8).typical_dist == 4


def test_manifold_pickle_from_release_0_1_loads():
    pickled = (
        b"cfunctools\npartial\np0\n(cstiefel_canonical._manifold.stiefel\nCo"
        b"mplexCanonicalStiefel\np1\ntp2\nRp3\n(g1\n(t(dp4\nVk\np5\nI3\nsVretract"
        b"ion\np6\nVpolar\np7\nsNtp8\nb(I5\nI2\ntp9\nRp10\n."
    )
    expected = ComplexCanonicalStiefel(5, 2, k=3, retraction="polar")
    assert repr(pickle.loads(pickled)) == repr(expected)
