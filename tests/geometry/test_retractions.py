"""Tests of the retractions, their inverses, and ``nearest_point``."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from stiefel_canonical import CanonicalStiefel
from stiefel_canonical._geometry.polar import compute_polar_in_place

from .. import oracles, pairs
from ..conftest import FrameFactory, parametrize_product


def retract_with_cholesky(U, X):
    R = scipy.linalg.cholesky(oracles.adjoint(U + X) @ (U + X))
    return (U + X) @ np.linalg.inv(R)


def retract_with_cayley(U, X):
    half_generator, identity = oracles.build_full_generator(U, X) / 2, np.eye(len(U))
    return np.linalg.solve(identity - half_generator, (identity + half_generator) @ U)


ORACLES = {
    "qr": retract_with_cholesky,
    "polar": lambda U, X: scipy.linalg.polar(U + X)[0],
    "cayley": retract_with_cayley,
    "exp": oracles.exp,
}


@parametrize_product(name=list(ORACLES), length=[0, 1e-9, 1.4, 8, 100])
def test_retraction_matches_oracle_and_round_trips(factory, name, length):
    manifold, U = factory.make_manifold(k=2, retraction=name), factory.draw_frame(2)
    X = factory.draw_tangent(U, length)
    W = manifold.retraction(U, X)
    assert_allclose(W, list(map(ORACLES[name], U, X, strict=True)), atol=1e-11, rtol=0)
    recovered = manifold.inverse_retraction(U, W)
    assert_allclose(manifold.retraction(U, recovered), W, atol=1e-11, rtol=0)
    if length < 2 or name != "exp":
        assert_allclose(recovered, X, atol=1e-11 * max(length / 10, 1) ** 2, rtol=0)


@pytest.mark.parametrize("name", ["qr", "polar", "cayley"])
def test_inverse_retraction_is_accurate_or_raises(factory, name):
    manifold, error_messages = factory.make_manifold(retraction=name), []
    cases = pairs.make_structured_pairs(
        factory.rng, factory.n, factory.p, factory.is_complex
    )
    for _, U, W in cases:
        try:
            X = manifold.inverse_retraction(U, W)
        except ValueError as error:
            error_messages.append(str(error))
        else:
            assert_allclose(
                oracles.project_tangent(U, X), X, atol=1e-11 * (1 + abs(X).max())
            )
            assert_allclose(manifold.retraction(U, X), W, atol=1e-11, rtol=0)
    assert 0 < len(error_messages) < len(cases)
    assert all(f"range of the {name} retraction" in message for message in error_messages)


@pytest.mark.parametrize("name", ["qr", "polar", "cayley"])
def test_inverse_retraction_error_names_out_of_range_item(name):
    U = np.eye(4, 2)
    with pytest.raises(ValueError, match=r"point_b\[1\] is outside the range"):
        CanonicalStiefel(4, 2, retraction=name).inverse_retraction(U, [U, -U])


def test_nearest_point_is_the_polar_factor(factory):
    Y = factory.draw_ambient(3) * np.logspace(0, -3, factory.p)
    expected = [scipy.linalg.polar(matrix)[0] for matrix in Y]
    assert_allclose(factory.make_manifold().nearest_point(Y), expected, atol=1e-11)


@pytest.mark.parametrize("condition", [1, 1e6, 1e10, np.inf])
def test_in_place_polar_is_accurate_at_any_condition_number(tall_factory, condition):
    U, R = tall_factory._replace(n=3000).draw_frame(2), tall_factory.draw_rotation(3)
    Y = U * [1, 0.1, 1 / condition] @ R
    actual = compute_polar_in_place(Y, None)
    assert oracles.compute_gram_error(actual) < 1e-14
    assert np.abs(actual - U @ R).max() < 1e-14 * condition


@pytest.mark.parametrize("length", [0, 1e-9, 1, 3, 6, 1e3, 1e9, 1e200])
@pytest.mark.parametrize("has_mass", [False, True])
def test_qr_retraction_matches_householder_qr_for_any_step(tall_factory, length, has_mass):
    U = tall_factory.draw_frame()
    sqrt_weights = tall_factory.rng.uniform(1, 9, (12, 1)) ** has_mass
    manifold = tall_factory.make_manifold(
        mass=sqrt_weights[:, 0] ** 2 if has_mass else None
    )
    if has_mass and length > 1e100:
        length = 1e100  # length**2 must not overflow.
    rank_one = (tall_factory.draw_ambient()[:, :1] * [1, 1, 1]) / 6
    for X in (
        tall_factory.draw_tangent(U),
        rank_one - U @ oracles.adjoint(U) @ rank_one,
        -0.9 * U,
    ):
        Q, R = np.linalg.qr(U + length * X)
        actual = sqrt_weights * manifold.retraction(
            U / sqrt_weights, length * X / sqrt_weights
        )
        assert oracles.compute_gram_error(actual) < (1e-13 if has_mass else 1e-14)
        error = np.abs(actual - Q * np.sign(R.diagonal().real)).max()
        assert error < 1e-14 * np.linalg.cond(R)


def test_qr_retraction_matches_householder_qr_for_67_columns(is_complex, rng):
    factory = FrameFactory(90, 67, is_complex, rng)
    U = factory.draw_frame()
    for X in (factory.draw_tangent(U, 3), -U * (np.arange(67) == 5)):
        Q, R = np.linalg.qr(U + X)
        expected = Q * np.where(R.diagonal().real < 0, -1, 1)
        assert np.abs(factory.make_manifold().retraction(U, X) - expected).max() < 1e-14
