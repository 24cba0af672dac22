"""Integration with each library's optimizers, transforms, dtypes and errors."""

import pickle

import autograd
import dask.array
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from pymanopt.manifolds import ComplexEuclidean, Euclidean, Product
from pymanopt.optimizers import ConjugateGradient, TrustRegions

from stiefel_canonical import (
    CanonicalStiefel,
    align,
    differentiable,
    interpolate,
    karcher_mean,
)
from stiefel_canonical._geometry import logarithm

from .. import oracles
from ..conftest import FrameFactory, run_python
from ..curves import TwoFlowCurve, make_grid


@pytest.fixture
def factory(is_complex, rng):
    return FrameFactory(5, 2, is_complex, rng)


def make_problem(library, manifold, cost):
    decorator = getattr(pymanopt.function, library.name)(manifold)
    return pymanopt.Problem(manifold, decorator(cost))


@pytest.mark.parametrize("subspace", [False, True])
def test_trust_regions_converges_to_karcher_mean(library, tall_factory, subspace):
    manifold = tall_factory.make_manifold()
    frames = tall_factory.draw_samples(6, 0.6)
    geometry = differentiable(manifold)
    problem = make_problem(
        library,
        manifold,
        lambda U: geometry.squared_dist(U, frames, subspace=subspace).sum(),
    )
    optimizer = TrustRegions(verbosity=0, min_gradient_norm=1e-9)
    result = optimizer.run(problem, initial_point=frames[0])
    mean = karcher_mean(manifold, frames, subspace=subspace).point
    assert manifold.dist(result.point, mean, subspace=subspace) < 1e-9
    assert result.iterations <= 12


def test_trust_regions_converges_with_numpy_backend(tall_factory):
    manifold = tall_factory.make_manifold()
    frames = tall_factory.draw_samples(6, 0.6)
    numpy = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        numpy(lambda U: manifold.squared_dist(U, frames).sum()),
        riemannian_gradient=numpy(lambda U: -2 * manifold.log(U, frames).sum(axis=0)),
        riemannian_hessian=numpy(
            lambda U, X: manifold.squared_dist_hessian(U, frames, X).sum(axis=0)
        ),
    )
    optimizer = TrustRegions(verbosity=0, min_gradient_norm=1e-9)
    result = optimizer.run(problem, initial_point=frames[0])
    assert manifold.dist(result.point, karcher_mean(manifold, frames).point) < 1e-9
    assert result.iterations <= 6


def test_mean_hessian_raises_and_conjugate_gradient_converges(library, factory):
    manifold = factory.make_manifold()
    (U, W, target) = factory.draw_samples(3, 0.3)
    geometry = differentiable(manifold)
    X = factory.draw_tangent(U)

    def cost(U):
        return geometry.squared_dist(geometry.mean([U, W]), target)

    with pytest.raises(NotImplementedError, match="ConjugateGradient"):
        library.hvp(cost, [U], [X])
    problem = make_problem(library, manifold, cost)
    result = ConjugateGradient(verbosity=0).run(problem, initial_point=U)
    assert_allclose(result.point, manifold.geodesic(W, target)(2), atol=1e-5)


@pytest.mark.slow
def test_trust_regions_solves_geodesic_regression(library, factory):
    manifold = factory.make_manifold()
    U = factory.draw_frame()
    times = np.linspace(-1, 1, 7)[:, None, None]
    geometry = differentiable(manifold)
    X = factory.draw_tangent(U, 0.8)
    frames = manifold.exp(U, times * X)
    t = library.to_array(times)
    euclidean = (ComplexEuclidean if factory.is_complex else Euclidean)(5, 2)

    def cost(center, velocity):
        fitted = geometry.exp(center, t * geometry.projection(center, velocity))
        return geometry.squared_dist(fitted, frames).sum()

    problem = make_problem(library, Product([manifold, euclidean]), cost)
    optimizer = TrustRegions(verbosity=0, min_gradient_norm=1e-8)
    result = optimizer.run(problem, initial_point=[frames[1], 0 * X])
    assert_allclose(result.point[0], U, atol=1e-8)
    assert_allclose(manifold.projection(U, result.point[1]), X, atol=1e-8)
    assert result.iterations <= 15


def test_trust_regions_recovers_bspline_parameters(library, factory):
    manifold = factory.make_manifold()
    nodes = make_grid(*2 * [np.linspace(-1, 2, 8)])
    surface = interpolate(
        manifold, nodes, TwoFlowCurve(factory)(*nodes.T), method="bspline"
    )
    geometry = differentiable(manifold)
    function = differentiable(surface)
    target = surface([0.3, 0.8])
    problem = make_problem(
        library, Euclidean(2), lambda x: geometry.squared_dist(function(x), target)
    )
    optimizer = TrustRegions(verbosity=0, min_gradient_norm=1e-10)
    result = optimizer.run(problem, initial_point=np.array([0.7, 0.4]))
    assert_allclose(result.point, [0.3, 0.8], atol=1e-9)


def test_hessian_solves_each_logarithm_once(library, factory, monkeypatch):
    geometry = differentiable(factory.make_manifold())
    (U, W) = factory.draw_samples(2, 0.5)
    X = factory.draw_tangent(U)
    calls = []
    for name in ("log", "dist", "factorize_geodesic"):
        solve = getattr(logarithm, name)
        monkeypatch.setattr(
            logarithm, name, lambda *a, f=solve, **k: calls.append(f) or f(*a, **k)
        )
    for cost in (geometry.squared_dist, lambda U, W: (abs(geometry.log(U, W)) ** 2).sum()):
        calls.clear()
        library.hvp(cost, [U, W], [X, X])
        assert len(calls) == 1


def test_torch_compile_has_one_graph_break(torch, factory):
    geometry = differentiable(factory.make_manifold())
    frames = factory.draw_samples(2, 0.5)
    U, W = (torch.tensor(X, requires_grad=True) for X in frames)
    graphs = []

    def cost(U):
        return geometry.squared_dist(1.0 * U, W).sin()

    torch.compiler.reset()
    compiled = torch.compile(cost, backend=lambda graph, _: graphs.append(graph) or graph)
    assert torch.allclose(*(torch.autograd.grad(f(U), U)[0] for f in (cost, compiled)))
    assert len(graphs) == 2


def test_torch_compile_does_not_trace_backward_pass(torch, factory, caplog):
    geometry = differentiable(factory.make_manifold())
    (start, W, Z) = factory.draw_samples(3, 0.5)
    graphs = []

    def compute_gradient(U):
        mean = geometry.mean([geometry.pair_mean(1.0 * U, W), start, W, Z])
        geometry.dist(geometry.nearest_point(mean), Z).sin().backward()
        return U.grad

    torch.compiler.reset()
    compiled = torch.compile(
        compute_gradient, backend=lambda graph, _: graphs.append(graph) or graph
    )
    gradients = (
        f(torch.tensor(start, requires_grad=True)) for f in (compute_gradient, compiled)
    )
    assert torch.allclose(*gradients)
    assert len(graphs) == 2
    assert "recompile_limit" not in caplog.text


def test_torch_vectorize_and_fullgraph_raise_and_func_hessian_works(torch, rng):
    factory = FrameFactory(5, 2, False, rng)
    geometry = differentiable(factory.make_manifold())
    (U, W) = torch.tensor(factory.draw_samples(2, 0.5))

    def cost(U):
        return geometry.squared_dist(U, W)

    with pytest.raises(RuntimeError):
        torch.autograd.functional.hessian(cost, U, vectorize=True)
    with pytest.raises(RuntimeError):
        torch.compile(cost, fullgraph=True, backend="eager")(U)
    assert torch.allclose(
        torch.func.hessian(cost)(U), torch.autograd.functional.hessian(cost, U)
    )


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_nearest_point_orthonormalizes_half_precision_frames(torch, rng, dtype):
    manifold = CanonicalStiefel(3, 3)
    raw = torch.tensor(
        np.eye(3) + rng.normal(0, 0.02, (200, 3, 3)), dtype=getattr(torch, dtype)
    )
    geometry = differentiable(manifold)
    with pytest.raises(ValueError, match=r"differentiable\(manifold\)\.nearest_point"):
        geometry.dist(raw, np.eye(3))
    actual = geometry.dist(geometry.nearest_point(raw), np.eye(3))
    assert_allclose(
        actual.float(), manifold.dist(manifold.nearest_point(raw), np.eye(3)), atol=1e-3
    )


def test_bfloat16_subspace_gradient_matches_float32(jax, rng):
    geometry = differentiable(CanonicalStiefel(5, 2))
    U = np.eye(5, 2)
    Y = jax.numpy.asarray(8 * U + rng.normal(size=(5, 2)), "bfloat16")
    gradient = jax.grad(lambda Y: geometry.squared_dist(Y, U, subspace=True))
    assert_allclose(gradient(Y).astype("float32"), gradient(Y.astype("float32")), atol=1e-3)


def test_results_have_array_type_and_precision_of_arguments(library, factory):
    manifold = factory.make_manifold()
    frames = factory.draw_samples(3, 0.5)
    geometry = pickle.loads(pickle.dumps(differentiable(manifold)))
    for dtype in (frames.dtype, np.complex64 if factory.is_complex else np.float32):
        U = library.to_array(frames[0].astype(dtype))
        constants = frames.astype(dtype) if library.name == "autograd" else frames
        vectors = geometry.log(U, constants)
        lengths = geometry.dist(constants, U)
        assert type(vectors) is type(lengths) is type(U)
        assert (vectors.dtype, lengths.dtype) == (U.dtype, U.real.dtype)
        assert_allclose(vectors, manifold.log(frames[0], frames), atol=1e-6)
        G = np.ones(3, frames.astype(dtype).real.dtype)
        primals = [frames[0].astype(dtype), frames.astype(dtype)]
        assert [X.dtype for X in library.vjp(geometry.squared_dist, primals, G)] == [
            dtype
        ] * 2


def test_dist_accepts_tensor_lists_real_frames_and_empty_stacks(library, rng):
    real = FrameFactory(5, 2, False, rng)
    (U, W) = real.draw_samples(2, 0.5)
    manifold = real._replace(is_complex=True).make_manifold()
    geometry = differentiable(manifold)
    (expected,) = library.vjp(
        lambda U: differentiable(real.make_manifold()).dist(W, U), [U], 1.0
    )
    (actual,) = library.vjp(lambda U: geometry.dist(W, [U, W, U]), [U], np.ones(3))
    assert_allclose(actual, 2 * expected, atol=1e-13)
    empty = np.empty((0, 5, 2))
    assert not library.hvp(lambda U: geometry.dist(U, empty).sum(), [U], [W])[0].any()


def test_invalid_input_raises_same_errors_as_manifold(library, factory):
    manifold = factory.make_manifold()
    (U, W) = factory.draw_samples(2, 0.5)
    geometry = differentiable(manifold)
    tensor = library.to_array(U)
    dask_frame = dask.array.from_array(W)
    for point_b, message in [
        (2 * W, "columns of point_b are not orthonormal"),
        (np.stack([W, np.nan * W]), r"point_b\[1\] contains NaN"),
        (library.to_array(W.T.copy()), "looks transposed"),
        (dask_frame, r"Call compute\(\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            geometry.dist(tensor, point_b)
    with pytest.raises(ValueError, match="do not broadcast"):
        geometry.log(library.to_array(np.stack([U, U])), [W, W, W])
    with pytest.raises(ValueError, match=r"Call compute\(\)"):
        manifold.squared_dist_hessian(U, dask_frame, 0 * U)
    with pytest.raises(ValueError, match="not tangent"):
        manifold.squared_dist_hessian(U, W, U)
    with pytest.raises(TypeError, match="CanonicalStiefel"):
        differentiable(pymanopt.manifolds.Stiefel(5, 2))
    assert_allclose(geometry.dist(tensor, dask_frame.compute()), manifold.dist(U, W))


def test_jit_and_vmap_compose_with_forward_and_reverse_mode(jax, factory):
    manifold = factory.make_manifold()
    frames = factory.draw_samples(4, 0.5)
    geometry = differentiable(manifold)
    U = frames[0]
    X = factory.draw_ambient()

    def cost(U, W):
        return geometry.squared_dist(geometry.pair_mean(U, W), frames).sum()

    actual = jax.jit(jax.vmap(jax.grad(cost), (None, 2)))(U, np.moveaxis(frames, 0, 2))
    assert_allclose(actual, [autograd.grad(cost)(U, W) for W in frames], atol=1e-12)
    gradient = jax.grad(lambda U: geometry.squared_dist(U, frames).sum())
    product = jax.jit(lambda U, X: jax.jvp(gradient, (U,), (X,))[1])(U, X)
    assert_allclose(product, jax.vjp(gradient, U)[1](X)[0], atol=1e-12)
    if not factory.is_complex:
        modes = (mode(geometry.log, 1)(U, frames[1]) for mode in (jax.jacfwd, jax.jacrev))
        assert_allclose(*modes, atol=1e-13)
        with pytest.raises(NotImplementedError, match="ConjugateGradient"):
            jax.jacfwd(jax.hessian(geometry.squared_dist))(U, frames[1])


def test_jax_gradient_keeps_dtype_with_x64_disabled(jax, rng):
    factory = FrameFactory(5, 2, False, rng)
    geometry = differentiable(factory.make_manifold())
    (U, W) = factory.draw_samples(2, 0.5)
    expected = autograd.grad(geometry.dist)(U, W)
    was_enabled = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    try:
        for dtype, atol in [("float32", 1e-6), ("bfloat16", 2e-2)]:
            actual = jax.jit(jax.grad(geometry.dist))(jax.numpy.asarray(U, dtype), W)
            assert actual.dtype == dtype
            assert_allclose(actual.astype("float32"), expected, atol=atol)
    finally:
        jax.config.update("jax_enable_x64", was_enabled)


def test_torch_gradcheck_passes_and_transforms_agree(torch, factory):
    geometry = differentiable(factory.make_manifold())
    (U, W) = factory.draw_samples(2, 0.5)
    U, W, X = (torch.tensor(Y, requires_grad=True) for Y in (U, W, factory.draw_tangent(U)))
    for function, primals in [
        (geometry.log, (U, W)),
        (geometry.exp, (U, X)),
        (geometry.pair_mean, (U, W)),
        (lambda U, W: geometry.log(2 * U, W + U, subspace=True), (U, W)),
        (geometry.nearest_point, (U,)),
    ]:
        assert torch.autograd.gradcheck(function, primals, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(
            function, primals, check_fwd_over_rev=True, fast_mode=True
        )
    for function in (geometry.dist, geometry.squared_dist):
        assert torch.autograd.gradcheck(function, (U, W), check_forward_ad=True)
        assert torch.autograd.gradgradcheck(function, (U, W))
    # This differentiates the pullback, but only in its linear argument.
    _, double_backward = torch.autograd.functional.jvp(lambda U: geometry.log(U, W), U, X)
    _, forward_mode = torch.func.jvp(lambda U: geometry.log(U, W), (U,), (X,))
    assert torch.allclose(forward_mode, double_backward)
    gradient = torch.func.grad(geometry.squared_dist)
    stack = torch.func.vmap(gradient, (None, 0))(U, torch.stack([U, W]))
    assert torch.allclose(stack[1], gradient(U, W))


def test_numpy_input_imports_no_autodiff_library():
    program = """
import sys
from stiefel_canonical import CanonicalStiefel, differentiable
print(differentiable(CanonicalStiefel(2, 1)).dist([[1], [0]], [[0], [1]]))
assert not {"autograd", "jax", "torch"} & sys.modules.keys()
"""
    output = run_python(program, hidden_modules=("autograd", "jax", "torch"))
    assert float(output) == pytest.approx(np.pi / 2)


def test_opposite_determinant_hints_give_equal_derivatives(library, rng):
    U = oracles.draw_frame(rng, 3, 3)
    W = oracles.exp(U, oracles.draw_tangent(rng, U, 0.5)) * [1, 1, -1]
    square, tall = (differentiable(CanonicalStiefel(3, p)) for p in (3, 2))
    with pytest.raises(
        ValueError, match="Inside a cost, work with the first n - 1 columns"
    ):
        library.vjp(square.dist, [U, W], 1.0)
    with pytest.raises(ValueError, match="take T from align"):
        library.vjp(lambda U: square.dist(U, align(W, U)), [U], 1.0)
    _, T = align(W, U, return_transform=True)
    X = oracles.draw_tangent(rng, U)
    slopes = [
        library.jvp(lambda U: tall.dist(U[:, :2], W[:, :2]), [U], [X]),
        library.jvp(lambda U: square.dist(U, W @ T), [U], [X]),
    ]
    assert_allclose(*slopes)
