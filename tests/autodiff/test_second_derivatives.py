"""Second derivatives of matrix-valued maps, compared with finite differences."""

from functools import partial

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical import CanonicalStiefel, differentiable, interpolate

from .. import oracles, pairs
from ..conftest import FrameFactory
from ..curves import TwoFlowCurve, make_grid, make_nonuniform_knots, make_unit_vectors
from .test_derivatives import (
    check_first_derivatives,
    draw_directions,
    exp,
    generate_targets,
    log,
    make_masses,
    restrict_to_line,
    sum_inner_products,
)


def check_hessian(
    library, function, oracle, primals, G, tangents, other_tangents, step=1e-2
):
    """Compare the Hessian of ``<G, function>`` with a mixed difference of the oracle."""
    weights = library.to_array(np.conj(G))
    product = library.hvp(
        lambda *X: library.xp.sum(library.xp.real(weights * function(*X))),
        primals,
        tangents,
    )

    def differentiate_oracle(*X):
        return oracles.differentiate_numerically(
            restrict_to_line(oracle, X, other_tangents), step
        )

    expected = sum_inner_products(
        [G],
        [
            oracles.differentiate_numerically(
                restrict_to_line(differentiate_oracle, primals, tangents), step
            )
        ],
    )
    assert sum_inner_products(product, other_tangents) == pytest.approx(
        expected, abs=1e-7, rel=1e-7
    )


@pytest.mark.parametrize("subspace", [False, True])
def test_log_hessian_matches_finite_differences(autograd_adapter, factory, subspace):
    geometry = differentiable(factory.make_manifold())
    U = factory.draw_frame()
    for W in generate_targets(factory, U):
        primals = [U, W]
        (G, *tangents) = draw_directions(factory, 5)
        if subspace:
            primals = [
                1e3 * X @ (np.eye(factory.p) + 0.5 * factory.draw_rotation(factory.p))
                for X in primals
            ]
            tangents = [3e2 * X for X in tangents]
        function, oracle = (partial(f, subspace=subspace) for f in (geometry.log, log))
        check_hessian(
            autograd_adapter, function, oracle, primals, G, tangents[:2], tangents[2:], 5e-3
        )


@pytest.mark.parametrize("length", [0, 1, 9])
def test_exp_hessian_matches_finite_differences_at_validation_limit(
    autograd_adapter, factory, length
):
    geometry = differentiable(factory.make_manifold())
    U = factory.draw_frame()
    G, *tangents = draw_directions(factory, 5)
    primals = [U * np.sqrt(1 + 0.99999e-3), factory.draw_tangent(U, length)]
    check_hessian(
        autograd_adapter, geometry.exp, exp, primals, G, tangents[:2], tangents[2:], 3e-3
    )


@pytest.mark.parametrize("kind", ["none", "sparse"])
def test_hessians_match_oracles_for_batched_products_with_mass(
    library, rng, is_complex, kind
):
    factory = FrameFactory(5, 2, is_complex, rng)
    mass, R = make_masses(rng, 5, is_complex)[kind]
    manifold = factory.make_manifold(k=2, mass=mass)
    inverse = np.linalg.inv(R)
    U = factory.draw_frame(2)
    W, X = (
        inverse @ np.stack([f(U, 0.7), f(U, 0.7)])
        for f in (factory.draw_neighbor, factory.draw_tangent)
    )
    geometry = differentiable(manifold)
    nearest_point = manifold.nearest_point
    U = inverse @ U
    G, V, other_tangent = draw_directions(factory, 3, 2, 2)
    tangents = [factory.draw_ambient(2) / 4, V]
    other_tangents = [factory.draw_ambient(2) / 4, other_tangent]
    for function, oracle, second_argument in [
        (geometry.log, lambda U, W: manifold.log(nearest_point(U), nearest_point(W)), W),
        (
            geometry.exp,
            lambda U, X: manifold.exp(
                nearest_point(U), manifold.projection(nearest_point(U), X)
            ),
            X,
        ),
        (
            geometry.pair_mean,
            lambda U, W: manifold.pair_mean(nearest_point(U), nearest_point(W)),
            W,
        ),
        (*(partial(f.pair_mean, subspace=True) for f in (geometry, manifold)), 2 * W),
        (
            lambda U, W: geometry.nearest_point(U + 2 * W),
            lambda U, W: nearest_point(U + 2 * W),
            W,
        ),
    ]:
        check_hessian(
            library, function, oracle, [U, second_argument], G, tangents, other_tangents
        )


def test_log_hessian_matches_finite_differences_near_sign_flip(
    autograd_adapter, tall_factory
):
    manifold = tall_factory.make_manifold()
    U = tall_factory.draw_frame()
    W = pairs.add_noise(tall_factory.rng, pairs.flip_columns(U, 1), 1e-3)
    nearest_point = manifold.nearest_point
    G, *tangents = draw_directions(tall_factory, 5)
    tangents = [1e-3 * X for X in tangents]
    function = differentiable(manifold).log
    check_hessian(
        autograd_adapter,
        function,
        lambda U, W: manifold.log(nearest_point(U), nearest_point(W)),
        [U, W],
        G,
        tangents[:2],
        tangents[2:],
        3e-2,
    )


@pytest.mark.parametrize("values", [(1, 1, 1), (2, 2, 0.5)])
def test_nearest_point_derivatives_match_oracle_at_repeated_singular_values(
    library, tall_factory, values
):
    Y = tall_factory.draw_frame() * values @ tall_factory.draw_rotation(3)
    (G, V, other_tangent) = draw_directions(tall_factory, 3)
    function = differentiable(tall_factory.make_manifold()).nearest_point
    check_first_derivatives(library, function, oracles.polar, [Y], [V], G)
    check_hessian(library, function, oracles.polar, [Y], G, [V], [other_tangent])


def test_subspace_bspline_hessian_matches_finite_differences(library, tall_factory):
    nodes = make_grid(make_nonuniform_knots(6), make_nonuniform_knots(4))
    x = np.array([[0.33, 0.5], [0.7, 0.2]])
    interpolant = interpolate(
        tall_factory.make_manifold(),
        nodes,
        TwoFlowCurve(tall_factory)(*nodes.T),
        method="bspline",
        subspace=True,
    )
    V, other_tangent = tall_factory.rng.random((2, 2, 2))
    check_hessian(
        library,
        differentiable(interpolant),
        interpolant,
        [x],
        tall_factory.draw_ambient(2),
        [V],
        [other_tangent],
        3e-3,
    )


def test_third_derivative_raises_with_optimizer_hint(autograd_adapter, tall_factory):
    geometry = differentiable(tall_factory.make_manifold())
    (U, W) = tall_factory.draw_samples(2, 0.5)

    def compute_slope(U):
        return autograd_adapter.xp.real(
            autograd_adapter.jvp(lambda U: geometry.log(U, W), [U], [W])[0, 0]
        )

    with pytest.raises(NotImplementedError, match=r"order is too high.*ConjugateGradient"):
        autograd_adapter.hvp(compute_slope, [U], [W])
    assert_allclose(
        autograd_adapter.hvp(
            lambda U: autograd_adapter.xp.real(geometry.log(U, W)[0, 0]), [U], [0 * W]
        ),
        0,
    )


@pytest.mark.parametrize("distance", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("argnum", [0, 1])
def test_log_hessian_matches_sphere_formula_near_cut_locus(
    autograd_adapter, rng, distance, argnum
):
    def compute_sphere_log(a, b):
        a, b = (X / anp.sqrt(anp.sum(X**2)) for X in (a, b))
        normal = b - anp.sum(a * b) * a
        sine = anp.sqrt(anp.sum(normal**2))
        return normal * anp.arctan2(sine, anp.sum(a * b)) / sine

    plane = oracles.draw_frame(rng, 3, 2)
    G = rng.standard_normal((3, 1))
    angles = np.array([0, np.pi - distance])
    endpoints = plane @ make_unit_vectors(angles)
    tangents = (
        plane @ make_unit_vectors(angles + np.pi / 2) * np.eye(2)[argnum, :, None, None]
    )
    actual, expected = (
        np.array(
            autograd_adapter.hvp(
                lambda a, b, log=log: anp.sum(log(a, b) * G), endpoints, tangents
            )
        )
        for log in (differentiable(CanonicalStiefel(3, 1)).log, compute_sphere_log)
    )
    assert np.abs(actual - expected).max() < 3e-7 * np.abs(expected).max()
