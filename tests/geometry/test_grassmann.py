"""With ``subspace=True``, results depend only on the column spans."""

import itertools

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

from stiefel_canonical import (
    CanonicalStiefel,
    geometric_median,
    interpolate,
    karcher_mean,
    pairwise_distances,
)

from .. import oracles
from ..curves import TwoFlowCurve, compute_error


def draw_oblique_bases(factory, frames):
    """Return other bases of the same spans, with oblique columns of very unequal norms."""
    batch_shape, p = frames.shape[:-2], factory.p
    mixing = factory.draw_rotation(p, *batch_shape) @ np.triu(np.ones((p, p)))
    return frames @ mixing * np.logspace(-6, 6, p)


def compute_subspace_distance(U, W):
    return np.linalg.norm(scipy.linalg.subspace_angles(U, W))


def test_subspace_log_is_horizontal_and_matches_principal_angles(factory):
    manifold, (U, W) = factory.make_manifold(), factory.draw_frame(2)
    X = manifold.log(U, draw_oblique_bases(factory, W), subspace=True)
    assert np.abs(oracles.adjoint(U) @ X).max() < 1e-13
    assert compute_error(oracles.exp(U, X), W, subspace=True) < 1e-13
    distance = manifold.dist(*draw_oblique_bases(factory, np.stack([U, W])), subspace=True)
    assert type(distance) is np.float64
    assert distance == pytest.approx(np.linalg.norm(X), abs=1e-13)
    assert distance == pytest.approx(compute_subspace_distance(U, W), abs=1e-7)


@pytest.mark.parametrize(
    "angles",
    [
        [0, 0, 0],
        [1e-10, 2e-10, 0],
        [1e-5, 1e-2, 0],
        [1e-10, 1, np.pi / 2],
        [np.pi / 2 - 1e-10, np.pi / 2 - 1e-6, 0],
        [np.pi / 2] * 3,
    ],
    ids=str,
)
def test_subspace_distance_is_accurate_for_small_and_right_angles(tall_factory, angles):
    manifold, basis = tall_factory.make_manifold(), tall_factory.draw_rotation(12)
    U, W = basis[:, :3], basis[:, :3] * np.cos(angles) + basis[:, 3:6] * np.sin(angles)
    U, W = np.stack([U, W]) @ tall_factory.draw_rotation(3, 2)
    for actual in (
        manifold.dist(U, W, subspace=True),
        np.linalg.norm(manifold.log(U, W, subspace=True)),
        pairwise_distances(manifold, [U, W], subspace=True)[0, 1],
    ):
        assert actual == pytest.approx(np.linalg.norm(angles), abs=5e-15, rel=1e-13)


@pytest.mark.parametrize("k", [1, 2])
def test_pairwise_subspace_distances_match_scipy(tall_factory, k):
    manifold, frames = tall_factory.make_manifold(k=k), tall_factory.draw_frame(55, k)
    expected = [
        [
            np.linalg.norm(list(map(compute_subspace_distance, U, W, strict=True)))
            for W in frames[::9]
        ]
        for U in frames
    ]
    bases = draw_oblique_bases(tall_factory, frames if k > 1 else frames[:, 0])
    square = pairwise_distances(manifold, bases, subspace=True)
    assert_array_equal(square, square.T)
    assert not square.diagonal().any()
    assert_allclose(square[:, ::9], expected, atol=1e-12)
    rectangular = pairwise_distances(manifold, bases, bases[::9], subspace=True)
    assert_allclose(rectangular, expected, atol=1e-12)


def test_subspace_mean_of_two_axes_is_invariant_to_signs_and_order():
    manifold, (x, y) = CanonicalStiefel(2, 1), np.eye(2)[:, :, None]
    means = [
        karcher_mean(manifold, order, subspace=True)
        for spans in ([x, y, y], [x, y, -y], [-x, -y, y])
        for order in itertools.permutations(spans)
    ]
    for mean in means:
        assert mean.variance == pytest.approx(np.pi**2 / 18)
        assert compute_error(mean.point, means[0].point, subspace=True) < 1e-9
    large_mean = karcher_mean(manifold, [x, *[y, -y] * 10], subspace=True)
    assert large_mean.variance == pytest.approx(np.pi**2 / 4 * 20 / 21**2)


@pytest.mark.parametrize("estimator", [karcher_mean, geometric_median])
@pytest.mark.parametrize("spread", ["close", "uniform"])
def test_subspace_center_is_invariant_to_basis_and_order(tall_factory, estimator, spread):
    frames = (
        tall_factory.draw_samples(7, 0.3)
        if spread == "close"
        else tall_factory.draw_frame(7)
    )
    weights, order = tall_factory.rng.uniform(1, 2, 7), tall_factory.rng.permutation(7)
    first = estimator(tall_factory.make_manifold(), frames, weights, subspace=True).point
    bases = draw_oblique_bases(tall_factory, frames)
    second = estimator(
        tall_factory.make_manifold(), bases[order], weights[order], subspace=True
    ).point
    assert compute_error(first, second, subspace=True) < 1e-8
    # The basis nearest to the largest-weight frame has a positive definite overlap with it.
    overlap = oracles.adjoint(first) @ frames[weights.argmax()]
    assert_allclose(oracles.polar(overlap), np.eye(3), atol=1e-11)


def test_subspace_interpolation_accepts_velocities_of_oblique_bases(tall_factory):
    exact_curve = TwoFlowCurve(tall_factory)
    knots = np.linspace(0, 1, 7)
    mixing = tall_factory.draw_ambient(7)[:, :3]
    velocities = exact_curve.velocity(knots) @ mixing + exact_curve(knots) @ mixing[::-1]
    curve = interpolate(
        tall_factory.make_manifold(),
        knots,
        exact_curve(knots) @ mixing,
        velocities=velocities,
        subspace=True,
    )
    assert compute_error(curve(0.42), exact_curve(0.42), subspace=True) < 1e-5


@pytest.mark.parametrize("column", [[3, 3, 0, 0], [0, 0, 0, 0], [1, 1, 1e-13, 0]])
def test_linearly_dependent_columns_raise_value_error(column):
    manifold, U = CanonicalStiefel(4, 2), np.eye(4, 2)
    dependent = np.c_[[1, 1, 0, 0], column]
    for name, call in [
        ("point_b", lambda **options: manifold.dist(U, dependent, **options)),
        ("point_a", lambda **options: manifold.log(dependent, U, **options)),
        (
            r"points\[1\]",
            lambda **options: karcher_mean(manifold, [U, dependent], **options),
        ),
        (r"points\[1\]", lambda **o: interpolate(manifold, [0, 1], [U, dependent], **o)),
        (r"others\[0\]", lambda **o: pairwise_distances(manifold, [U], [dependent], **o)),
    ]:
        with pytest.raises(ValueError, match=f"{name} are linearly dependent"):
            call(subspace=True)


def test_subspace_geodesic_and_pair_mean_accept_oblique_bases(factory):
    manifold, U, W = factory.make_manifold(), factory.draw_frame(), factory.draw_frame(3)
    mixing = np.eye(factory.p) + 0.6 * factory.draw_rotation(factory.p, 4)
    A, B = U @ mixing[0], W @ mixing[1:]
    start, times = oracles.polar(A), np.array([0, 0.5, 1, -2.5])
    steps = [oracles.grassmann_log(start, target) for target in W]
    expected = [[oracles.exp(start, t * X) for X in steps] for t in times]
    assert_allclose(manifold.geodesic(A, B, subspace=True)(times), expected, atol=1e-11)
    assert_allclose(manifold.pair_mean(A, B, subspace=True), expected[1], atol=1e-11)
    with pytest.raises(ValueError, match="point_b are linearly dependent"):
        manifold.pair_mean(A, 0 * A, subspace=True)


@pytest.mark.parametrize("length", [0, 1e-9, 1.2, 7])
@pytest.mark.parametrize("has_mass", [False, True])
def test_subspace_transport_solves_transport_ode(factory, length, has_mass):
    U, sqrt_weights = (
        factory.draw_frame(),
        factory.rng.uniform(1, 1 + has_mass, (factory.n, 1)),
    )
    manifold = factory.make_manifold(mass=sqrt_weights[:, 0] ** 2 if has_mass else None)
    D, X, Y = (
        (np.eye(factory.n) - oracles.projector(U)) @ factory.draw_ambient(3) / factory.n
    )
    D *= length

    def compute_rate(t, flat):  # X' = −U(t) U'(t)ᴴ X only keeps X horizontal.
        point = oracles.exp(U, t * D)
        velocity = oracles.build_full_generator(U, D) @ point
        return -(point @ oracles.adjoint(velocity) @ flat.reshape(U.shape)).ravel()

    solution = scipy.integrate.solve_ivp(
        compute_rate, (0, 1), X.ravel(), "DOP853", rtol=1e-12, atol=1e-13
    )
    actual = sqrt_weights * manifold.parallel_transport(
        3 * U / sqrt_weights, D / sqrt_weights, [X, Y] / sqrt_weights, subspace=True
    )
    assert_allclose(actual[0].ravel(), solution.y[:, -1], atol=1e-10)
    assert abs(oracles.adjoint(oracles.exp(U, D)) @ actual).max() < 1e-13
    assert np.vdot(*actual) == pytest.approx(np.vdot(X, Y), abs=1e-13)


def test_subspace_transport_rejects_vertical_part_until_projected(tall_factory):
    manifold, (U, W) = tall_factory.make_manifold(), tall_factory.draw_frame(2)
    D, X = manifold.log(U, W, subspace=True), tall_factory.draw_tangent(U)
    for name, arguments in [("direction", (X, D)), ("tangent_vector", (D, X))]:
        with pytest.raises(ValueError, match=f"{name} is not horizontal"):
            manifold.parallel_transport(U, *arguments, subspace=True)
    transported = manifold.parallel_transport(U, D, X - U @ (U.conj().T @ X), subspace=True)
    assert abs(oracles.adjoint(W) @ transported).max() < 1e-14
