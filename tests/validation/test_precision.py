"""Tolerances for rank and orthonormality, by the precision and scale of the input."""

import re

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical import (
    CanonicalStiefel,
    ComplexCanonicalStiefel,
    align,
    common_basis,
    differentiable,
    geometric_median,
    interpolate,
    karcher_mean,
    pairwise_distances,
)
from stiefel_canonical._geometry import dispatch

from .. import oracles

MANIFOLD, U = CanonicalStiefel(50, 3), np.eye(50, 3)
CASTS = {
    "float64": np.asarray,
    "float32": np.float32,
    "float16": np.float16,
    "bfloat16": lambda X: pytest.importorskip("jax.numpy").asarray(X, "bfloat16"),
}
BFLOAT16 = pytest.param("bfloat16", marks=pytest.mark.jax)
SUBSPACE_CALLS = {
    "dist": lambda Y: MANIFOLD.dist(U, Y, subspace=True),
    "log of a list": lambda Y: MANIFOLD.log([Y, Y], U, subspace=True),
    "geodesic": lambda Y: MANIFOLD.geodesic(Y, U, subspace=True)(0.5),
    "pair_mean": lambda Y: MANIFOLD.pair_mean(U, Y, subspace=True),
    "hessian": lambda Y: MANIFOLD.squared_dist_hessian(U, Y, 0 * U, subspace=True),
    "mean": lambda Y: karcher_mean(MANIFOLD, iter([U, Y]), subspace=True).point,
    "initial_point": lambda Y: (
        geometric_median(MANIFOLD, [U], subspace=True, initial_point=Y).point
    ),
    "pairwise_distances": lambda Y: pairwise_distances(
        MANIFOLD, [U], Y[None], subspace=True
    ),
    "interpolate": lambda Y: interpolate(MANIFOLD, [0, 1], [Y, Y], subspace=True)(0.5),
    "align": lambda Y: align([Y, Y]),
    "align reference": lambda Y: align(U, Y),
    "differentiable": lambda Y: differentiable(MANIFOLD).dist(U, Y, subspace=True),
}


@pytest.mark.parametrize("dtype", ["float64", "float32", "float16", BFLOAT16])
@pytest.mark.parametrize("call", SUBSPACE_CALLS)
def test_rank_deficient_product_raises_in_every_precision(rng, call, dtype):
    A, B = rng.standard_normal((50, 2)), rng.standard_normal((2, 3))
    product = np.float32(A) @ np.float32(B) if dtype == "float32" else A @ B
    with pytest.raises(ValueError, match=r"linearly dependent|rank deficient"):
        SUBSPACE_CALLS[call](CASTS[dtype](product))
    assert np.isfinite(SUBSPACE_CALLS[call](CASTS[dtype](np.c_[A, U[:, 0]] + U))).all()


@pytest.mark.parametrize("dtype", ["float32", "float16", BFLOAT16])
def test_nearest_point_accepts_ill_conditioned_low_precision_matrices(rng, dtype):
    manifold, raw = CanonicalStiefel(3, 3), rng.standard_normal((256, 3, 3))
    raw[0] = [[1, 1, 0], [2**-30, 0, 0], [0, 0, 1]] if dtype != "float16" else raw[0]
    raw[1] = [[1, 1, 0], [2**-13, 0, 0], [0, 0, 1]]
    matrices = CASTS[dtype](raw)
    expected = oracles.polar(np.asarray(matrices, float))
    assert_allclose(manifold.nearest_point(matrices), expected, atol=1e-14)
    actual = differentiable(manifold).nearest_point(matrices)
    assert_allclose(np.asarray(actual, float), expected, atol=2**-8)


@pytest.mark.parametrize(("dtype", "condition"), [("float64", 1e9), ("float32", 1e5)])
def test_ill_conditioned_full_rank_bases_are_accepted(rng, dtype, condition):
    W, R = oracles.draw_frame(rng, 50, 3), oracles.draw_frame(rng, 3, 3)
    mixed = CASTS[dtype](W * [1, 1, 1 / condition] @ R)
    assert MANIFOLD.dist(W, mixed, subspace=True) < condition * np.finfo(dtype).eps
    scaled = CASTS[dtype](W * [1e8, 1, 1e-8])
    assert MANIFOLD.dist(W, scaled, subspace=True) < 1e-6


@pytest.mark.parametrize("dtype", ["float32", BFLOAT16])
def test_orthonormality_error_reports_same_tolerance_for_every_dtype(dtype):
    Y = CASTS[dtype](1.02 * U)
    for call in [
        lambda: MANIFOLD.log(U, Y),
        lambda: MANIFOLD.exp(Y, 0 * U),
        lambda: MANIFOLD.pair_mean(Y, U),
        lambda: MANIFOLD.solve_log(Y, U),
        lambda: MANIFOLD.inverse_retraction(Y, U),
        lambda: MANIFOLD.parallel_transport(Y, 0 * U, 0 * U),
        lambda: karcher_mean(MANIFOLD, [Y, Y]),
        lambda: interpolate(MANIFOLD, [0, 1], [Y, Y]),
        lambda: differentiable(MANIFOLD).dist(Y, U),
    ]:
        with pytest.raises(ValueError, match="not orthonormal") as caught:
            call()
        reported_bound = float(re.search(r"and (\S+) is allowed", str(caught.value))[1])
        assert reported_bound == pytest.approx(2**-7, rel=0.01)


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize(("n", "p", "scale"), [(2190, 20, 1), (400, 8, 1.003)])
def test_frames_with_three_decimals_equal_their_nearest_frames(
    rng, monkeypatch, is_complex, is_compiled, n, p, scale
):
    if not is_compiled:
        monkeypatch.setattr(dispatch, "extension", None)
    manifold = (ComplexCanonicalStiefel if is_complex else CanonicalStiefel)(n, p)
    center = oracles.draw_frame(rng, n, p, is_complex=is_complex)
    noise = oracles.draw_gaussian(rng, (3, n, p), is_complex) / np.sqrt(50 * n)
    rounded = (scale * oracles.polar(center + noise)).round(3)
    nearest = oracles.polar(rounded)
    assert np.abs(oracles.adjoint(rounded) @ rounded - np.eye(p)).max() > 1e-3
    step = manifold.log(*nearest[:2])
    for call in [
        lambda X: manifold.log(X[0], X),
        lambda X: manifold.dist(X[0], X, subspace=True),
        lambda X: manifold.exp(X[0], step),
        lambda X: manifold.parallel_transport(X[0], step, step),
        lambda X: karcher_mean(manifold, X).point,
        lambda X: interpolate(manifold, range(3), X)(0.5),
        align,
    ]:
        assert_allclose(call(rounded), call(nearest), rtol=0, atol=1e-12)


@pytest.mark.skipif(dispatch.extension is None, reason="no compiled extension")
def test_extension_reorthonormalizes_largest_defect_without_fallback(rng):
    frames = oracles.polar(np.eye(70, 32) + 0.01 * rng.standard_normal((2, 70, 32)))
    inexact = frames @ (np.eye(32) - 0.004 * np.ones((32, 32)))
    actual = np.empty((70, 32))
    assert dispatch.extension.logarithm(np.empty(()), *inexact, actual) == 0
    assert_allclose(oracles.exp(frames[0], actual), frames[1], atol=1e-13)


def test_small_defect_error_names_rounding_first_and_nearest_point_works(rng):
    manifold, frame = CanonicalStiefel(2190, 3), oracles.draw_frame(rng, 2190, 3)
    with pytest.raises(ValueError, match=r"allowed\. If they were rounded.*nearest_point"):
        manifold.dist(frame.round(2), frame)
    assert manifold.dist(manifold.nearest_point(frame.round(2)), frame) < 0.3
    with pytest.raises(ValueError, match=r"allowed\. If they are orthonormal in a mass"):
        manifold.dist(2 * frame, frame)


@pytest.mark.parametrize("call", [*SUBSPACE_CALLS, "common_basis"])
@pytest.mark.parametrize(
    ("scale", "cause"),
    [(1e-170, "too small"), ([1, 1e-170, 1], "too small"), (1e170, "too large")],
)
def test_extreme_scale_raises_and_rescaling_works(rng, call, scale, cause):
    function = SUBSPACE_CALLS.get(call, lambda Y: common_basis([Y, U])[0])
    Y = (U + 0.01 * rng.standard_normal(U.shape)) * scale
    with pytest.raises(ValueError, match=f"{cause} to square.*[Rr]escale it"):
        function(Y)
    assert np.isfinite(function(Y / np.abs(Y).max(axis=0))).all()


@pytest.mark.parametrize("scale", [1e-305, 1e-170, 1e-150, 1e170, 1e305])
@pytest.mark.parametrize("variant", ["default", "mass", "dask"])
def test_nearest_point_is_independent_of_scale(tall_factory, scale, variant):
    Y = tall_factory.draw_ambient(2)
    roots = np.linspace(1, 2 if variant == "mass" else 1, 12)[:, None]
    manifold = tall_factory.make_manifold(
        mass=roots[:, 0] ** 2 if variant == "mass" else None
    )
    scaled = np.stack([Y[0], scale * Y[1]])
    if variant == "dask":
        scaled = dask.array.from_array(scaled, (2, 6, 3))
    actual = np.asarray(manifold.nearest_point(scaled))
    assert_allclose(actual, oracles.polar(roots * Y) / roots, atol=1e-14)


@pytest.mark.parametrize("container", [np.asarray, list, dask.array.from_array])
def test_long_double_is_cast_to_double(tall_factory, container):
    """On Windows the two types have the same size, and compare equal."""
    manifold, frames = (
        tall_factory.make_manifold(retraction="exp"),
        tall_factory.draw_samples(3, 0.5),
    )
    long_dtype = np.clongdouble if tall_factory.is_complex else np.longdouble
    step = tall_factory.draw_tangent(frames[0])
    for call in [
        lambda X, D: manifold.dist(X[0], X),
        lambda X, D: manifold.exp(X[0], D),
        lambda X, D: manifold.retraction(X[0], D),
        lambda X, D: karcher_mean(manifold, X).point,
        lambda X, D: interpolate(manifold, np.arange(3, dtype=np.longdouble), X)(0.5),
        lambda X, D: align(X),
    ]:
        actual = np.asarray(
            call(container(frames.astype(long_dtype)), step.astype(long_dtype))
        )
        assert actual.dtype.char in "dD"
        assert_allclose(actual, call(frames, step), atol=1e-9)


def test_nonorthogonal_modes_raise_with_product_manifold_hint():
    def compute_modes(t):
        lossy = np.diag([1, 2, 4]) + np.multiply.outer(t, 0.4j * np.tri(3, k=-1) + 0.1)
        values, vectors = np.linalg.eig(lossy)
        return np.take_along_axis(vectors, values.real.argsort()[..., None, :2], -1)

    t = np.linspace(0, 1, 9)
    samples = align(compute_modes(t), "previous")
    with pytest.raises(ValueError, match=r"ComplexCanonicalStiefel\(n, 1, k=p\)"):
        interpolate(ComplexCanonicalStiefel(3, 2), t, samples)
    columns = np.swapaxes(samples, -1, -2)[..., None]
    actual = interpolate(ComplexCanonicalStiefel(3, 1, k=2), t, columns)(0.55)[..., 0]
    assert_allclose(abs(np.diag(actual.conj() @ compute_modes(0.55))), 1, atol=1e-9)


@pytest.mark.parametrize("mass", [1e-300, 1e300])
def test_nearest_point_is_independent_of_mass_scale(tall_factory, mass):
    Y, manifold = tall_factory.draw_ambient(), tall_factory.make_manifold(mass=[mass] * 12)
    assert_allclose(manifold.nearest_point(Y) * mass**0.5, oracles.polar(Y), atol=1e-14)


def test_projection_at_rounded_frame_raises_in_exp_and_hint_fixes_it(tall_factory):
    Y, manifold = tall_factory.draw_ambient(), tall_factory.make_manifold()
    rounded = oracles.polar(Y).round(3)
    with pytest.raises(ValueError, match="projection, at nearest_point"):
        manifold.exp(rounded, manifold.projection(rounded, Y))
    step = manifold.projection(manifold.nearest_point(rounded), Y)
    assert_allclose(manifold.exp(rounded, step), rounded, atol=1e-2)
