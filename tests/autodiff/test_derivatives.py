"""Derivatives, compared with finite differences of the oracles and with identities."""

from functools import partial
from itertools import product

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

from stiefel_canonical import CanonicalStiefel, align, differentiable

from .. import oracles, pairs
from ..conftest import FrameFactory
from ..oracles import adjoint, differentiate_numerically, polar


def sum_inner_products(X, Y):
    return sum(np.vdot(x, y).real for x, y in zip(X, Y, strict=True))


def log(U, W, subspace=False):
    return (oracles.grassmann_log if subspace else oracles.log)(polar(U), polar(W))


def squared_dist(U, W, subspace=False):
    return oracles.norm(polar(U), log(U, W, subspace)) ** 2


def exp(U, X):
    return oracles.exp(polar(U), oracles.project_tangent(polar(U), X))


def restrict_to_line(function, primals, tangents):
    return lambda t: function(*(X + t * V for X, V in zip(primals, tangents, strict=True)))


def draw_directions(factory, count, *batch_shape):
    return [
        factory.draw_ambient(*batch_shape) / np.sqrt(factory.n * factory.p)
        for _ in range(count)
    ]


def check_first_derivatives(library, function, oracle, primals, tangents, G, atol=1e-9):
    tangent = library.jvp(function, primals, tangents)
    assert_allclose(
        tangent,
        differentiate_numerically(restrict_to_line(oracle, primals, tangents)),
        atol=atol,
        rtol=0,
    )
    cotangents = library.vjp(function, primals, G)
    assert sum_inner_products(cotangents, tangents) == pytest.approx(
        sum_inner_products([G], [tangent]), abs=1e-12
    )


def check_second_derivatives(library, function, oracle, primals, tangents, other_tangents):
    check_first_derivatives(library, function, oracle, primals, tangents, 1.0)
    product = library.hvp(function, primals, tangents)
    for i, actual in enumerate(product):
        gradient = restrict_to_line(
            lambda *X, i=i: library.vjp(function, X, 1.0)[i], primals, tangents
        )
        # This step size keeps the frames within the orthonormality tolerance.
        assert_allclose(
            actual, differentiate_numerically(gradient, 5e-5), atol=1e-9, rtol=0
        )
    transposed_product = sum_inner_products(
        library.hvp(function, primals, other_tangents), tangents
    )
    assert sum_inner_products(product, other_tangents) == pytest.approx(
        transposed_product, abs=1e-11
    )


def generate_targets(factory, U):
    yield U.copy()
    yield factory.draw_neighbor(U, 1e-9)
    yield factory.draw_neighbor(U, 1.3)
    yield pairs.rotate_column(factory.rng, U, 0, 0.9)
    if 2 * factory.p <= factory.n:  # All angles are equal.
        yield 0.8 * U + 0.6 * scipy.linalg.null_space(adjoint(U))[:, : factory.p]


@pytest.mark.parametrize("subspace", [False, True])
def test_log_and_squared_dist_derivatives_match_finite_differences(
    autograd_adapter, factory, subspace
):
    geometry = differentiable(factory.make_manifold())
    U = factory.draw_frame()
    for W in generate_targets(factory, U):
        primals = [U, W]
        (G, *tangents) = draw_directions(factory, 3)
        if subspace:
            primals = [
                X @ (np.eye(factory.p) + 0.5 * factory.draw_rotation(factory.p))
                for X in primals
            ]
        function, oracle = (partial(f, subspace=subspace) for f in (geometry.log, log))
        check_first_derivatives(autograd_adapter, function, oracle, primals, tangents, G)
        functions = (
            partial(f, subspace=subspace) for f in (geometry.squared_dist, squared_dist)
        )
        check_second_derivatives(
            autograd_adapter, *functions, primals, tangents, draw_directions(factory, 2)
        )


@pytest.mark.parametrize("length", [0, 1e-9, 1, np.pi, 9])
def test_exp_derivatives_match_finite_differences_at_any_length_and_rank(
    autograd_adapter, factory, length
):
    geometry = differentiable(factory.make_manifold())
    U = factory.draw_frame()
    full_rank = factory.draw_tangent(U, length)
    for X in (
        full_rank,
        oracles.project_tangent(U, full_rank * np.eye(factory.p)[0]),
        full_rank * 1.001 + 1e-3 * length * U,
    ):
        G, *tangents = draw_directions(factory, 3)
        check_first_derivatives(
            autograd_adapter,
            geometry.exp,
            exp,
            [U * 1.0001, X],
            [V / 3 for V in tangents],
            G,
        )


def test_exp_of_log_has_identity_jvp_for_distant_pairs(autograd_adapter, factory):
    geometry = differentiable(factory.make_manifold())
    U = factory.draw_frame(20)
    W = factory.draw_frame(20)
    if factory.n == factory.p and not factory.is_complex:
        W[..., 0] *= np.sign(np.linalg.det(U @ W))[:, None]
    tangents = [factory.draw_tangent(U), factory.draw_tangent(W)]
    actual = autograd_adapter.jvp(
        lambda U, W: geometry.exp(U, geometry.log(U, W)), [U, W], tangents
    )
    assert_allclose(actual, tangents[1], atol=1e-9)


def make_masses(rng, n, is_complex):
    weights = rng.uniform(0.5, 2, n)
    R = np.eye(n) + 0.1 * oracles.draw_gaussian(rng, (n, n), is_complex)
    B = adjoint(R) @ R
    return {"weights": (weights, np.diag(np.sqrt(weights))), "dense": (B, R)} | {
        "sparse": (scipy.sparse.csr_array(B), R),
        "none": (None, np.eye(n)),
    }


@pytest.mark.parametrize(
    ("kind", "is_complex"),
    [
        pytest.param(*case, marks=() if case == ("dense", True) else pytest.mark.slow)
        for case in product(["none", "weights", "dense", "sparse"], [False, True])
    ],
)
def test_derivatives_match_oracles_for_batched_products_with_mass(
    library, rng, is_complex, kind
):
    factory = FrameFactory(6, 2, is_complex, rng)
    mass, R = make_masses(rng, 6, is_complex)[kind]
    geometry = differentiable(factory.make_manifold(k=2, mass=mass))
    inverse = np.linalg.inv(R)
    U = factory.draw_frame(2)
    W, X = (
        inverse @ np.stack([f(U), f(U)])
        for f in (factory.draw_neighbor, factory.draw_tangent)
    )
    U = inverse @ U
    (G, V, other_tangent) = draw_directions(factory, 3, 2, 2)
    tangents = [factory.draw_ambient(2) / 4, V]
    other_tangents = [factory.draw_ambient(2), other_tangent]

    def vectorize_map(function):
        vectorized = np.vectorize(function, signature="(n,p),(n,p)->(n,p)")
        return lambda A, B: inverse @ vectorized(R @ A, R @ B)

    def vectorize_scalar(function):
        vectorized = np.vectorize(function, signature="(n,p),(n,p)->()")
        return lambda A, B: vectorized(R @ A, R @ B).sum(axis=-1)

    def sum_outputs(function):
        return lambda *primals: library.xp.sum(function(*primals))

    for function, oracle, second_argument in [
        (geometry.log, log, W),
        (partial(geometry.log, subspace=True), partial(log, subspace=True), 2 * W),
        (geometry.exp, exp, X),
        (geometry.pair_mean, lambda U, W: exp(U, log(U, W) / 2), W),
        (
            lambda U, W: geometry.pair_mean(3 * U, W, subspace=True),
            lambda U, W: exp(U, log(U, W, subspace=True) / 2),
            2 * W,
        ),
        (geometry.projection, oracles.project_tangent, W),
    ]:
        value = function(library.to_array(U), second_argument)
        assert_allclose(value, vectorize_map(oracle)(U, second_argument), atol=1e-12)
        check_first_derivatives(
            library, function, vectorize_map(oracle), [U, second_argument], tangents, G
        )
    subspace_squared_dist = partial(squared_dist, subspace=True)

    def squared_norm(U, X):
        return oracles.inner(U, X, X)

    for function, oracle, power, second_argument in [
        (geometry.squared_dist, squared_dist, 1, W),
        (partial(geometry.dist, subspace=True), subspace_squared_dist, 0.5, 2 * W),
        (geometry.norm, squared_norm, 0.5, X),
        (lambda U, X: geometry.inner_product(U, X, X), squared_norm, 1, X),
    ]:
        summed = partial(
            lambda f, power, *primals: (vectorize_scalar(f)(*primals) ** power).sum(),
            oracle,
            power,
        )
        check_second_derivatives(
            library,
            sum_outputs(function),
            summed,
            [U, second_argument],
            tangents,
            other_tangents,
        )


@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize("kind", ["none", "sparse"])
def test_riemannian_hessian_equals_second_derivative_along_geodesics(
    factory, subspace, kind
):
    mass, R = make_masses(factory.rng, factory.n, factory.is_complex)[kind]
    manifold = factory.make_manifold(mass=mass)
    inverse = np.linalg.inv(R)
    U = factory.draw_frame()
    for W in generate_targets(factory, U):
        X = factory.draw_tangent(U)
        Y = factory.draw_tangent(U)
        HX, HY = R @ manifold.squared_dist_hessian(
            inverse @ U, inverse @ W, inverse @ [X, Y], subspace=subspace
        )
        assert_allclose(HX, oracles.project_tangent(U, HX), atol=1e-13)
        assert oracles.inner(U, HX, Y) == pytest.approx(oracles.inner(U, X, HY), abs=1e-12)

        def compute_slope(t, X=X, W=W):
            generator = oracles.build_full_generator(U, X)
            point = scipy.linalg.expm(t * generator) @ U
            return -2 * oracles.inner(point, log(point, W, subspace), generator @ point)

        assert oracles.inner(U, HX, X) == pytest.approx(
            differentiate_numerically(compute_slope), abs=1e-9
        )
        value = manifold.squared_dist(inverse @ U, inverse @ W, subspace=subspace)
        assert value == pytest.approx(squared_dist(U, W, subspace), abs=1e-12)


def test_zero_distance_has_zero_gradient_and_only_squared_dist_has_hessian(
    library, tall_factory
):
    geometry = differentiable(tall_factory.make_manifold())
    U = tall_factory.draw_frame()
    X = tall_factory.draw_tangent(U)
    assert_allclose(
        tall_factory.make_manifold().squared_dist_hessian(U, U, X), 2 * X, atol=1e-14
    )
    for W, subspace in [
        (U, False),
        (U * 1.0001, False),
        (3 * U @ tall_factory.draw_rotation(3), True),
    ]:
        dist = partial(geometry.dist, subspace=subspace)
        assert not np.any(library.vjp(dist, [U, W], 1.0))
    assert not np.any(library.vjp(geometry.norm, [U, 0 * X], 1.0))
    with pytest.raises(ValueError, match="use squared_dist"):
        library.hvp(lambda U: geometry.dist(U, W, subspace=True) ** 2, [U], [X])
    (product,) = library.hvp(lambda Y: geometry.squared_dist(Y, U), [U], [X])
    assert sum_inner_products([product], [X]) == pytest.approx(2, abs=1e-13)


def test_cut_locus_gradient_is_one_sided_and_hessian_raises(library, tall_factory):
    manifold = tall_factory.make_manifold()
    F = tall_factory.draw_rotation(12)
    geometry = differentiable(manifold)
    U = F[:, :3]
    X = tall_factory.draw_tangent(U)
    for W, subspace, cause in [
        (pairs.flip_columns(U, 1), False, "sign flip"),
        (F[:, 1:4], True, "principal angle"),
    ]:
        cost = partial(geometry.squared_dist, subspace=subspace)
        G, H = library.vjp(cost, [U, W], 1.0)
        cost_difference = cost(U - 1e-7 * G, W - 1e-7 * H) - cost(U, W)
        assert cost_difference / 1e-7 == pytest.approx(
            -sum_inner_products([G, H], [G, H]), rel=1e-4
        )
        with pytest.raises(ValueError, match=cause):
            library.hvp(cost, [U, W], [X, X])
        with pytest.raises(ValueError, match=cause):
            library.vjp(partial(geometry.log, subspace=subspace), [U, W], X)
        with pytest.raises(ValueError, match=rf"index \[1\].*{cause}"):
            manifold.squared_dist_hessian(U, [U, W], X, subspace=subspace)
    aligned = manifold.squared_dist_hessian(U, align(pairs.flip_columns(U, 1), U), X)
    assert_allclose(aligned, 2 * X, atol=1e-13)


def test_hessian_raises_for_family_of_minimizing_geodesics(rng):
    manifold = CanonicalStiefel(7, 3)
    F = oracles.draw_frame(rng, 7, 7)
    U = F[:, :3]
    W = np.cos(2.5) * F[:, :3] + np.sin(2.5) * F[:, 3:6]
    with pytest.raises(ValueError, match="family of equal length"):
        manifold.squared_dist_hessian(U, W, oracles.draw_tangent(rng, U))


@pytest.mark.parametrize("noise", [1e-2, 1e-4])
def test_log_jvp_matches_finite_differences_near_sign_flip(
    autograd_adapter, tall_factory, noise
):
    geometry = differentiable(tall_factory.make_manifold())
    U = tall_factory.draw_frame()
    W = pairs.add_noise(tall_factory.rng, pairs.flip_columns(U, 1), noise)
    primals = [U, W]
    tangents = [noise * V for V in draw_directions(tall_factory, 2)]
    expected = differentiate_numerically(
        restrict_to_line(tall_factory.make_manifold().log, primals, tangents)
    )
    assert_allclose(
        autograd_adapter.jvp(geometry.log, primals, tangents), expected, atol=1e-7
    )
