"""Checks of JAX on two devices. A separate process sets the count before JAX starts."""

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

from stiefel_canonical import CanonicalStiefel, differentiable

REPLICATED = PartitionSpec()
SHARDED = PartitionSpec("i")


def check_grad_of_vmap(geometry, mesh, arrays, sharded_arrays):
    """Compare ``grad`` of ``vmap`` over a sharded axis with a broadcast call."""

    def cost(U, A, B):
        return (geometry.log(A, B) ** 3).sum() + (geometry.log(U, B) ** 3).sum()

    def sum_costs(U, A, B):
        return jax.vmap(cost, (None, 0, 0))(U, A, B).sum()

    expected = jax.grad(cost, (0, 1, 2))(*arrays)
    gradient = jax.grad(sum_costs, (0, 1, 2))
    results = [jax.jit(gradient)(*sharded_arrays)]
    with jax.set_mesh(mesh):
        results += [gradient(*sharded_arrays), jax.jit(gradient)(*sharded_arrays)]
    for result in results:
        for actual, G in zip(result, expected, strict=True):
            assert_allclose(actual, G, atol=1e-12)


def check_sharding(axis_type):
    manifold = CanonicalStiefel(4, 2)
    rng = np.random.default_rng(0)
    geometry = differentiable(manifold)
    u = np.eye(4, 2)
    a, b = manifold.nearest_point(u + rng.normal(0, 0.2, (2, 6, 4, 2)))
    mesh = jax.make_mesh((2,), ("i",), axis_types=(axis_type,))
    A, B = (jax.device_put(X, NamedSharding(mesh, SHARDED)) for X in (a, b))

    def cost(u, w):
        return geometry.squared_dist(u, w).sum() + (geometry.pair_mean(w, u) ** 3).sum()

    sharded_cost = jax.shard_map(
        lambda u, w: jax.lax.psum(cost(u, w), "i"),
        mesh=mesh,
        in_specs=(REPLICATED, SHARDED),
        out_specs=REPLICATED,
    )
    expected = jax.grad(cost, (0, 1))(u, b)
    with jax.set_mesh(mesh):
        for gradient in (jax.grad(sharded_cost, (0, 1)), jax.grad(cost, (0, 1))):
            for actual in (gradient(u, B), jax.jit(gradient)(u, B)):
                assert_allclose(actual[0], expected[0], atol=1e-12)
                assert_allclose(actual[1], expected[1], atol=1e-12)
    check_grad_of_vmap(geometry, mesh, (u, a, b), (u, A, B))
    assert geometry.log(A, B).devices() == A.devices()
    assert_allclose(geometry.norm(A, geometry.log(A, B)), manifold.dist(a, b))
    assert_allclose(geometry.exp(u, geometry.log(u, B)), b, atol=1e-13)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    check_sharding(AxisType.Auto)
    check_sharding(AxisType.Explicit)
    print("passed")
