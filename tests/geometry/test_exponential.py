"""Tests of ``exp``, ``geodesic`` and ``parallel_transport``."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical import CanonicalStiefel

from .. import oracles
from ..conftest import parametrize_product


@pytest.mark.parametrize("length", [0, 1e-12, 1e-3, 1, 4, 30, 1000])
def test_exp_matches_expm_of_full_generator(factory, length):
    U = factory.draw_frame()
    X = factory.draw_tangent(U, length)
    W = factory.make_manifold().exp(U, X)
    assert W.dtype == U.dtype
    assert_allclose(W, oracles.exp(U, X), atol=1e-14 * max(length, 1), rtol=0)


@parametrize_product(
    retraction=["exp", "cayley", "qr", "polar"], length=[10, 1e4, 1e9, 1e20, 1e100]
)
def test_retraction_is_orthonormal_for_any_step_norm_and_rank(factory, retraction, length):
    manifold, U = factory.make_manifold(retraction=retraction), factory.draw_frame()
    rank_one = oracles.project_tangent(U, factory.draw_ambient() * np.eye(factory.p)[0])
    for X in (factory.draw_tangent(U), rank_one):
        assert oracles.compute_gram_error(manifold.retraction(U, length * X)) < 1e-13


@pytest.mark.parametrize("size", [0, 1e-14, 1e-9, 1e-5])
@pytest.mark.parametrize("length", [2, 200])
def test_exp_is_accurate_for_rank_deficient_steps(tall_factory, size, length):
    U = tall_factory.draw_frame()
    normal = (np.eye(tall_factory.n) - oracles.projector(U)) @ tall_factory.draw_ambient()
    X = length * (
        U @ tall_factory.draw_tangent(np.eye(3, dtype=U.dtype)) + normal * [0.2, size, 0]
    )
    assert_allclose(
        tall_factory.make_manifold().exp(U, X), oracles.exp(U, X), atol=1e-14 * length
    )


def test_repeated_exp_preserves_orthonormality(tall_factory):
    manifold, U = tall_factory.make_manifold(), tall_factory.draw_frame()
    for Z in tall_factory.draw_ambient(10_000):
        U = manifold.exp(U, oracles.project_tangent(U, 0.1 * Z))
    assert oracles.compute_gram_error(U) < 1e-12


def test_geodesic_matches_exp_outside_unit_interval(factory):
    manifold, U = factory.make_manifold(), factory.draw_frame()
    X = factory.draw_tangent(U, 1.3)
    W, times = oracles.exp(U, X), np.array([[-2, 0, 0.3], [0.5, 1, 7]])
    expected = np.array([[oracles.exp(U, t * X) for t in row] for row in times])
    curve = manifold.geodesic(U, W)
    assert_allclose(manifold.pair_mean(U, W), expected[1, 0], atol=1e-12)
    U[:] = W[:] = 0  # The curve must not depend on the caller's arrays.
    assert_allclose(curve(times), expected, atol=1e-11)
    assert_allclose(curve(0.3), expected[0, 2], atol=1e-12)
    assert oracles.compute_gram_error(curve(1e5)) < 1e-13


def test_product_geodesic_ends_at_sign_flipped_frames(tall_factory):
    U = tall_factory.draw_frame(2)
    endpoints = tall_factory.make_manifold(k=2).geodesic(U, U * [1, -1, 1])([0, 1])
    assert_allclose(endpoints, [U, U * [1, -1, 1]], atol=1e-13)


@pytest.mark.parametrize("length", [0, 0.7, 9])
def test_parallel_transport_solves_transport_ode(factory, length):
    U = factory.draw_frame()
    D, X = factory.draw_tangent(U, length), factory.draw_tangent(U)
    transported = factory.make_manifold().parallel_transport(U, D, X)
    assert_allclose(transported, oracles.integrate_transport(U, D, X), atol=1e-10, rtol=0)


def test_parallel_transport_is_accurate_for_rank_deficient_direction(tall_factory):
    U = tall_factory.draw_frame()
    D = oracles.project_tangent(U, tall_factory.draw_ambient() * [1, 1e-9, 0])
    X = tall_factory.draw_tangent(U)
    transported = tall_factory.make_manifold().parallel_transport(U, D, X)
    assert_allclose(transported, oracles.integrate_transport(U, D, X), atol=1e-10, rtol=0)


@pytest.mark.parametrize("k", [1, 2])
def test_parallel_transport_is_invertible_isometry(factory, k):
    manifold, U = factory.make_manifold(k=k), factory.draw_frame(*[k][: k - 1])
    vectors = np.stack([factory.draw_tangent(U, length) for length in (2.0, 1.0, 3.0)])
    D = vectors[0]
    W, transported = manifold.exp(U, D), manifold.parallel_transport(U, D, vectors)
    expected = manifold.inner_product(U, vectors, vectors[:, None])
    assert_allclose(
        manifold.inner_product(W, transported, transported[:, None]), expected, atol=1e-12
    )
    assert_allclose(transported[0], oracles.build_full_generator(U, D) @ W, atol=1e-12)
    assert_allclose(
        manifold.parallel_transport(W, -transported[0], transported), vectors, atol=1e-12
    )


@pytest.mark.parametrize("retraction", ["qr", "polar", "cayley", "exp"])
def test_geometry_allocates_no_n_by_n_array(rng, retraction):
    """For n = 200,000, an n×n array would require 320 GB."""
    manifold = CanonicalStiefel(200_000, 2, retraction=retraction)
    U = manifold.random_point()
    X = manifold.random_tangent_vector(U)
    assert_allclose(
        manifold.inverse_retraction(U, manifold.retraction(U, X)), X, atol=1e-14
    )
    assert_allclose(manifold.exp(U, manifold.log(U, U * [1, -1])), U * [1, -1], atol=1e-14)
    assert manifold.norm(
        manifold.exp(U, X), manifold.parallel_transport(U, X, X)
    ) == pytest.approx(1)
    assert_allclose(manifold.euclidean_to_riemannian_hessian(U, U, X, X), 0, atol=1e-14)
