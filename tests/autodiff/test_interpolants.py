"""Derivatives of costs that evaluate an interpolant, in each library."""

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical import CanonicalStiefel, differentiable, interpolate

from ..conftest import parametrize_product
from ..curves import TwoFlowCurve, make_grid, make_nonuniform_knots, make_unit_vectors
from ..oracles import differentiate_numerically


@parametrize_product(shape=[(), (1,), (2,)], stack=[(), (3,)])
def test_interpolant_cost_derivatives_match_finite_differences(
    library, tall_factory, shape, stack
):
    nodes = make_grid(*(shape or (1,))[0] * [make_nonuniform_knots(6)])
    frames = TwoFlowCurve(tall_factory)(nodes[:, 0], nodes[:, -1] ** 2)
    manifold = tall_factory.make_manifold()
    interpolant = interpolate(manifold, nodes.reshape(-1, *shape), frames, subspace=True)
    function = differentiable(interpolant)
    geometry = differentiable(manifold)

    def cost(x):
        return geometry.squared_dist(function(x), frames[2]).sum()

    x, v = (tall_factory.rng.uniform(0.3, 0.38, stack + shape) for _ in range(2))
    expected = differentiate_numerically(
        lambda t: manifold.squared_dist(interpolant(x + t * v), frames[2]).sum()
    )
    assert library.jvp(cost, [x], [v]) == pytest.approx(expected, rel=1e-7)
    assert np.vdot(library.vjp(cost, [x], 1.0), v) == pytest.approx(expected, rel=1e-7)
    with pytest.raises(NotImplementedError, match="ConjugateGradient"):
        library.hvp(cost, [x], [v])


def test_interpolant_accepts_float32_and_lists_and_rejects_invalid_input(library):
    knots = np.array([0.1, 0.4, 0.7])
    circle = CanonicalStiefel(2, 1)
    function = differentiable(interpolate(circle, knots, make_unit_vectors(knots)))
    bounds = library.to_array(np.float32([0.1, 0.7]))
    assert (type(function(bounds)), function(bounds).dtype) == (type(bounds), bounds.dtype)
    (gradient,) = library.vjp(lambda t: function([t, 0.2])[0, 1, 0], [np.array(0.3)], 1.0)
    assert gradient == pytest.approx(np.cos(0.3))
    with pytest.raises(ValueError, match="outside the sampled range"):
        function(2 * bounds)
    with pytest.raises(ValueError, match="must be real"):
        function(1j * bounds)
    with pytest.raises(ValueError, match=r"Dask.*compute\(\)"):
        differentiable(
            interpolate(circle, knots, dask.array.from_array(make_unit_vectors(knots)))
        )


def test_interpolant_jacobian_matches_derivative_under_jit_and_vmap(jax):
    nodes = make_grid(make_nonuniform_knots(4), make_nonuniform_knots(3))
    interpolant = interpolate(
        CanonicalStiefel(2, 1), nodes, make_unit_vectors(nodes.prod(axis=1))
    )
    jacobians = jax.jit(jax.vmap(jax.jacrev(differentiable(interpolant))))(nodes)
    assert_allclose(np.moveaxis(jacobians, -1, 1), interpolant.derivative(nodes), atol=1e-9)
