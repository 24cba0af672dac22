"""Derivatives of the mean, compared with finite differences of ``karcher_mean``."""

from functools import partial

import autograd
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical import (
    AlignmentWarning,
    CanonicalStiefel,
    ConvergenceError,
    align,
    differentiable,
    karcher_mean,
)

from .. import oracles
from ..conftest import FrameFactory, parametrize_product
from ..test_combinations import patch_thresholds
from .test_derivatives import (
    draw_directions,
    make_masses,
    restrict_to_line,
    sum_inner_products,
)


def check_mean_derivatives(library, manifold, primals, tangents, G, subspace=False):
    def compute_mean(points, weights):
        frames = manifold.nearest_point(points)
        options = {"subspace": subspace, "tolerance": 1e-13}
        return karcher_mean(manifold, frames, weights, axis=0, **options).point

    mean = partial(differentiable(manifold).mean, subspace=subspace)
    assert_allclose(
        mean(*map(library.to_array, primals)), compute_mean(*primals), atol=1e-9
    )
    tangent = library.jvp(mean, primals, tangents)
    assert_allclose(
        tangent,
        oracles.differentiate_numerically(
            restrict_to_line(compute_mean, primals, tangents)
        ),
        atol=1e-8,
    )
    assert sum_inner_products(library.vjp(mean, primals, G), tangents) == pytest.approx(
        sum_inner_products([G], [tangent]), abs=1e-8
    )


@pytest.mark.filterwarnings("ignore:The frames look unaligned")
@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize("length", [0, 0.5, 1.1])
def test_mean_derivatives_in_points_and_weights_match_finite_differences(
    autograd_adapter, factory, subspace, length
):
    frames = factory.draw_samples(4, length)
    weights = np.array([1, 3, 0.5, 2])
    if subspace:
        frames = frames @ (np.eye(factory.p) + 0.5 * factory.draw_rotation(factory.p, 4))
    tangents = [draw_directions(factory, 1, 4)[0] / 2, factory.rng.normal(size=4)]
    check_mean_derivatives(
        autograd_adapter,
        factory.make_manifold(),
        [frames, weights],
        tangents,
        factory.draw_ambient(),
        subspace,
    )


@parametrize_product(subspace=[False, True], kind=["weights", "sparse"])
def test_mean_derivatives_match_oracle_for_batched_products_with_mass(
    library, rng, is_complex, kind, subspace
):
    factory = FrameFactory(5, 2, is_complex, rng)
    mass, R = make_masses(rng, 5, is_complex)[kind]
    frames = np.stack([factory.draw_samples(4, 0.5) for _ in range(6)], axis=1).reshape(
        4, 3, 2, 5, 2
    )
    primals = [np.linalg.solve(R, frames), np.arange(1.0, 5)]
    tangents = [factory.draw_ambient(4, 3, 2) / 9, rng.random(4)]
    check_mean_derivatives(
        library,
        factory.make_manifold(k=2, mass=mass),
        primals,
        tangents,
        factory.draw_ambient(3, 2),
        subspace,
    )


@pytest.mark.filterwarnings("ignore:The frames look unaligned")
@parametrize_product(
    subspace=[False, True], kind=["none", "weights", "sparse"], length=[0, 1e-7, 0.5, 1.1]
)
def test_mean_vjp_in_compressed_coordinates_matches_uncompressed(
    rng, is_complex, kind, subspace, length
):
    factory = FrameFactory(70, 2, is_complex, rng)
    mass, R = make_masses(rng, 70, is_complex)[kind]
    frames = np.stack([factory.draw_samples(4, length) for _ in range(6)], axis=1)
    frames = np.linalg.solve(R, frames.reshape(4, 3, 2, 70, 2))
    if subspace:
        frames = frames @ (np.eye(2) + 0.5 * factory.draw_rotation(2, 4, 3, 2))
    mean = partial(
        differentiable(factory.make_manifold(k=2, mass=mass)).mean, subspace=subspace
    )
    # The groups' cotangents have scales 1, 1e-200 and 0. One is in the frames' span.
    scales = np.reshape([1, 1e-200, 0], (3, 1, 1, 1))
    G = factory.draw_ambient(3, 2)
    G[0, 0] = frames[1, 0, 0]
    weights = np.array([1, 3, 0, 2.0])[:, None] * np.ones(3)

    def compute_gradients(G):
        return autograd.make_vjp(mean, (0, 1))(frames, weights)[0](G)

    frame_gradients, weight_gradients = compute_gradients(G)
    with patch_thresholds():
        actual = compute_gradients(scales * G)
    assert not actual[0][:, 2].any()
    for i, scale in enumerate(scales.ravel()[:2]):
        assert_allclose(actual[0][:, i] / scale, frame_gradients[:, i], atol=1e-8)
        assert_allclose(actual[1][:, i] / scale, weight_gradients[:, i], atol=1e-8)


@pytest.mark.parametrize("subspace", [False, True])
def test_mean_derivatives_match_oracle_for_3000_rows(autograd_adapter, rng, subspace):
    factory = FrameFactory(3000, 3, False, rng)
    frames = oracles.polar(factory.draw_frame() + factory.draw_ambient(4) / 200)
    primals = [frames, np.arange(1.0, 5)]
    tangents = [factory.draw_ambient(4) / 200, rng.random(4)]
    check_mean_derivatives(
        autograd_adapter,
        factory.make_manifold(),
        primals,
        tangents,
        factory.draw_ambient() / 100,
        subspace,
    )


@pytest.mark.parametrize("subspace", [False, True])
def test_mean_jvp_at_zero_weight_matches_one_sided_difference(
    library, tall_factory, subspace
):
    manifold = tall_factory.make_manifold()
    frames = tall_factory.draw_samples(4, 0.6)
    weights = np.array([2.0, 1, 0, 1])
    mean = partial(differentiable(manifold).mean, frames, subspace=subspace)
    a, b, c = (
        karcher_mean(
            manifold, frames, weights + t * np.eye(4)[2], subspace=subspace, tolerance=1e-14
        ).point
        for t in (0, 1e-4, 2e-4)
    )
    assert_allclose(
        library.jvp(mean, [weights], [np.eye(4)[2]]), (4 * b - 3 * a - c) / 2e-4, atol=1e-8
    )


def test_mean_gradient_under_jit_and_vmap_matches_loop(jax, tall_factory):
    geometry = differentiable(tall_factory.make_manifold())
    groups = np.stack([tall_factory.draw_samples(3, 0.5) for _ in range(2)])
    gradient = jax.grad(lambda points: geometry.mean(points)[0, 0].real)
    assert_allclose(
        jax.jit(jax.vmap(gradient))(groups), [gradient(X) for X in groups], atol=1e-10
    )


def test_mean_vjp_raises_at_degenerate_minimum_and_succeeds_after_align(library):
    geometry = differentiable(CanonicalStiefel(3, 1))
    antipodes = np.array([[[1.0], [0], [0]], [[-1], [0], [0]]])
    for G in (np.ones((3, 1)), np.eye(3, 1)):
        with (
            pytest.warns(UserWarning, match="unaligned"),
            pytest.raises(ValueError, match=r"not a strict minimum.*align"),
        ):
            library.vjp(geometry.mean, [antipodes], G)
    (gradient,) = library.vjp(geometry.mean, [align(antipodes)], np.eye(3, 1, -1))
    assert_allclose(gradient, [np.eye(3, 1, -1) / 2] * 2, atol=1e-14)


def test_mean_accepts_traced_python_float_weight():
    geometry = differentiable(CanonicalStiefel(2, 1))

    def cost(weight):
        return geometry.mean([np.eye(2, 1), np.eye(2, 1, -1)], [1.0, weight])[1, 0]

    assert autograd.grad(cost)(1.0) == pytest.approx(np.pi / 8 / np.sqrt(2))


def test_mean_rejects_invalid_points_and_weights(library, tall_factory):
    mean = differentiable(tall_factory.make_manifold()).mean
    frames = library.to_array(tall_factory.draw_samples(3, 0.3))
    for arguments, message in [
        ((frames[0],), "Put a single point in a list"),
        ((frames, [1, 2]), r"weights must have shape \(3,\)"),
        ((frames, [1, -2, 1]), r"weights\[1\] is negative"),
        ((2 * frames,), r"points\[0\] are not orthonormal"),
    ]:
        with pytest.raises(ValueError, match=message):
            mean(*arguments)
    assert_allclose(mean([frames[0]]), frames[0], atol=1e-15)


def test_mean_propagates_warnings_and_errors_and_accepts_empty_stacks(
    autograd_adapter, tall_factory, monkeypatch
):
    geometry = differentiable(tall_factory.make_manifold())
    frames = tall_factory.draw_samples(5, 0.5)
    with pytest.warns(AlignmentWarning):
        geometry.mean([*frames, frames[0] * [1, -1, 1]])
    empty = np.empty((3, 0, 12, 3), frames.dtype)
    assert autograd_adapter.jvp(geometry.mean, [empty], [empty]).shape == (0, 12, 3)
    assert autograd_adapter.vjp(geometry.mean, [empty], empty[0])[0].shape == empty.shape
    with pytest.raises(ValueError, match="points is ragged"):
        autograd_adapter.vjp(lambda U: geometry.mean([U, frames]), [frames[0]], frames[0])
    descent = "stiefel_canonical._applications.statistics.descent"
    monkeypatch.setattr(f"{descent}._MAX_DESCENT_STEPS", 1)
    with pytest.raises(ConvergenceError, match="did not converge"):
        geometry.mean(frames)


def test_mean_warning_is_attributed_to_caller(library, rng):
    frames = FrameFactory(4, 2, False, rng).draw_samples(5, 0.3)
    frames[2, :, 0] *= -1
    geometry = differentiable(CanonicalStiefel(4, 2))
    with pytest.warns(AlignmentWarning) as caught:
        library.vjp(lambda X: geometry.mean(X), [frames], np.ones((4, 2)))
    assert {warning.filename for warning in caught} == {__file__}
