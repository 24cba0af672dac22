"""The logarithm converges for every target, for single pairs and for stacks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stiefel_canonical import CanonicalStiefel

from .. import oracles, pairs
from ..conftest import FrameFactory


@pytest.mark.parametrize("length", [0, 1e-12, 1e-9, 1e-4, 0.5, 2.0])
def test_log_inverts_exp(factory, length):
    manifold, U = factory.make_manifold(), factory.draw_frame()
    X = factory.draw_tangent(U, length)
    W = oracles.exp(U, X)
    assert np.linalg.norm(manifold.log(U, W) - X) < (1e-12 if length > 0.1 else 2e-15)
    assert abs(manifold.dist(U, W) - length) < (1e-13 if length > 0.1 else 1e-15)


def test_dist_and_log_are_exactly_zero_for_identical_frames(factory):
    U = factory.draw_frame()
    for frame in (U, U.round(4)):
        assert factory.make_manifold().dist(frame, frame) == 0
        assert not factory.make_manifold().log(frame, frame).any()


def test_log_converges_for_single_and_batched_structured_pairs(factory):
    manifold = factory.make_manifold()
    cases = pairs.make_structured_pairs(
        factory.rng, factory.n, factory.p, factory.is_complex
    )
    _, starts, targets = zip(*cases, strict=True)
    batched = manifold.solve_log(starts, targets)
    assert batched.tangent_vector.dtype == starts[0].dtype
    assert batched.iterations.max() <= 20
    for i, (family, U, W) in enumerate(cases):
        single = manifold.solve_log(U, W)
        assert oracles.compute_log_error(U, W, single.tangent_vector) < 1e-11, family
        assert oracles.compute_log_error(U, W, batched.tangent_vector[i]) < 1e-11, family
        assert single.iterations <= 20, family
        lengths = [
            batched.distance[i],
            manifold.dist(W, U),
            oracles.norm(U, single.tangent_vector),
        ]
        assert_allclose(lengths, single.distance, atol=1e-11, rtol=0, err_msg=family)


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (300, 4),
        pytest.param(40, 33, marks=pytest.mark.slow),
        pytest.param(64, 32, marks=pytest.mark.slow),
        pytest.param(80, 72, marks=pytest.mark.slow),
        pytest.param(90, 36, marks=pytest.mark.slow),
    ],
)
def test_log_converges_for_large_structured_pairs(rng, is_complex, n, p):
    for family, U, W in pairs.make_structured_pairs(rng, n, p, is_complex):
        result = FrameFactory(n, p, is_complex, rng).make_manifold().solve_log(U, W)
        assert oracles.compute_log_error(U, W, result.tangent_vector) < 1e-11, family
        assert result.iterations <= 20, family


def test_log_converges_at_default_tolerance_for_150_columns(rng):
    U, W = oracles.draw_frame(rng, 2, 300, 150)
    result = CanonicalStiefel(300, 150).solve_log(U, W)
    assert oracles.compute_log_error(U, W, result.tangent_vector) < 1e-11
    assert result.iterations <= 20


@pytest.mark.parametrize("angle", [1e-2, 1e-3, 3e-4, 1e-4])
@pytest.mark.parametrize("noise", [0, 1e-13, 1e-12, 1e-11])
def test_log_is_accurate_with_several_angles_on_branch_cut(tall_factory, angle, noise):
    """For these pairs, recomputing the matrix logarithm errs by more than the tolerance."""
    for U in tall_factory.draw_frame(10):
        W = pairs.rotate_column(tall_factory.rng, -U, 0, angle)
        W = pairs.add_noise(
            tall_factory.rng, pairs.rotate_column(tall_factory.rng, W, 1, angle), noise
        )
        assert (
            oracles.compute_log_error(U, W, tall_factory.make_manifold().log(U, W)) < 1e-11
        )


def test_complex_log_converges_near_multiple_sign_flips(rng):
    factory = FrameFactory(8, 4, True, rng)
    for U in factory.draw_frame(30):
        W = pairs.add_noise(
            rng, pairs.rotate_column(rng, pairs.flip_columns(U, 3), 0, 1e-3), 1e-12
        )
        result = factory.make_manifold().solve_log(U, W, max_iterations=10)
        assert oracles.compute_log_error(U, W, result.tangent_vector) < 1e-11


@pytest.mark.parametrize("n", [12, 131])
def test_log_has_machine_precision_at_every_rotation_angle(rng, is_complex, n):
    """``angle`` selects the algorithm of the matrix logarithm, and its series degree."""
    factory, identity = FrameFactory(n, n, is_complex, rng), np.eye(n)
    a, b = factory.draw_frame().T[:2]
    generator = np.outer(a, b.conj()) - np.outer(b, a.conj())
    for angle in [*np.geomspace(1e-5, 0.1, 12), *np.linspace(0.15, 3.1, 60)]:
        W = (
            identity
            + np.sin(angle) * generator
            + (1 - np.cos(angle)) * generator @ generator
        )
        error = np.linalg.norm(factory.make_manifold().log(identity, W) - angle * generator)
        condition = angle / np.sin(angle)
        assert error < 1e-14 * condition, angle


def test_log_resolves_small_normal_step_added_to_large_rotation(factory):
    U = factory.draw_frame()
    generator = (
        U @ factory.draw_tangent(np.eye(factory.p, dtype=U.dtype)) if factory.p > 1 else 0
    )
    X = generator + factory.draw_tangent(U, 1e-9)
    assert_allclose(
        factory.make_manifold().log(U, oracles.exp(U, X)), X, atol=1e-13, rtol=0
    )


def test_log_commutes_with_column_rotation(factory):
    manifold, U = factory.make_manifold(), factory.draw_frame()
    W, rotation = factory.draw_neighbor(U, 1.5), factory.draw_rotation(factory.p)
    actual = manifold.log(U @ rotation, W @ rotation)
    assert_allclose(actual, manifold.log(U, W) @ rotation, atol=1e-12)


def test_log_is_deterministic_and_preserves_global_random_state(tall_factory):
    _, U, W = zip(
        *pairs.make_structured_pairs(tall_factory.rng, 12, 3, tall_factory.is_complex),
        strict=True,
    )
    results = []
    for seed in (1, 2):
        np.random.seed(seed)
        results.append(
            tall_factory.make_manifold().solve_log(U, W, starts=2).tangent_vector
        )
        assert np.random.random() == np.random.RandomState(seed).random()
    assert_array_equal(*results)


def test_log_is_accurate_just_inside_the_injectivity_radius(rng):
    manifold, U = CanonicalStiefel(10, 2), oracles.draw_frame(rng, 3000, 10, 2)
    X = np.stack([oracles.draw_tangent(rng, frame, 0.89 * np.pi) for frame in U])
    errors = manifold.log(U, list(map(oracles.exp, U, X, strict=True))) - X
    assert np.linalg.norm(errors, axis=(1, 2)).max() < 1e-12
