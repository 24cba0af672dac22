"""Pymanopt's optimizers and diagnostics run on the manifold."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from pymanopt import optimizers
from pymanopt.manifolds import Product, Sphere
from pymanopt.tools import diagnostics

from stiefel_canonical import CanonicalStiefel

from .. import oracles
from ..conftest import FrameFactory, parametrize_product

GRADIENT_OPTIMIZERS = [
    optimizers.SteepestDescent,
    optimizers.ConjugateGradient,
    optimizers.TrustRegions,
]


def make_brockett_problem(factory, manifold, backend="numpy", k=1):
    """Return ``tr(Uᴴ A U N)`` summed over the factors, and its minimum."""
    Q, spectrum = factory.draw_rotation(factory.n), np.arange(1.0, factory.n + 1)
    A, weights = (Q * spectrum) @ oracles.adjoint(Q), np.arange(factory.p, 0, -1)
    decorate = getattr(pymanopt.function, backend)(manifold)
    derivatives = {
        "euclidean_gradient": decorate(lambda U: 2 * A @ U * weights),
        "euclidean_hessian": decorate(lambda U, X: 2 * A @ X * weights),
    }
    cost = decorate(lambda U: anp.real(anp.sum(anp.conj(U) * (A @ U) * weights)))
    problem = pymanopt.Problem(
        manifold, cost, **(derivatives if backend == "numpy" else {})
    )
    return problem, k * spectrum[: factory.p] @ weights


def make_procrustes_problem(manifold, target):
    cost = pymanopt.function.autograd(manifold)(lambda U: anp.sum(anp.abs(U - target) ** 2))
    return pymanopt.Problem(manifold, cost)


@pytest.mark.parametrize("optimizer", GRADIENT_OPTIMIZERS)
@pytest.mark.parametrize("backend", ["numpy", "autograd"])
@pytest.mark.parametrize("k", [1, 2])
def test_optimizer_reaches_brockett_minimum(is_complex, rng, optimizer, backend, k):
    factory = FrameFactory(6, 2, is_complex, rng)
    problem, minimum = make_brockett_problem(
        factory, factory.make_manifold(k=k), backend, k
    )
    assert optimizer(verbosity=0).run(problem).cost == pytest.approx(minimum, abs=1e-8)


@pytest.mark.parametrize("optimizer", GRADIENT_OPTIMIZERS)
@pytest.mark.parametrize("retraction", ["qr", "polar", "cayley", "exp"])
def test_optimizer_solves_procrustes_with_each_retraction(
    tall_factory, optimizer, retraction
):
    target = tall_factory.draw_ambient()
    result = optimizer(verbosity=0).run(
        make_procrustes_problem(tall_factory.make_manifold(retraction=retraction), target)
    )
    assert_allclose(result.point, oracles.polar(target), atol=1e-5)


def test_trust_regions_converge_superlinearly(tall_factory):
    problem, _ = make_brockett_problem(tall_factory, tall_factory.make_manifold())
    point = (
        optimizers.SteepestDescent(min_gradient_norm=1e-2, verbosity=0).run(problem).point
    )
    one_step, norms = optimizers.TrustRegions(max_iterations=1, verbosity=0), []
    for _ in range(3):
        norms.append(problem.manifold.norm(point, problem.riemannian_gradient(point)))
        point = one_step.run(problem, initial_point=point).point
    assert norms[1] < norms[0] ** 1.7
    assert norms[2] < norms[1] ** 1.7


@pytest.mark.parametrize(
    ("optimizer", "options"),
    [
        (optimizers.NelderMead, {"max_iterations": 70}),
        (optimizers.ParticleSwarm, {"max_iterations": 60, "population_size": 12}),
    ],
)
@pytest.mark.parametrize(
    ("n", "p", "k", "complex_valued"), [(3, 2, 1, False), (2, 1, 2, False), (2, 1, 1, True)]
)
def test_derivative_free_optimizer_solves_procrustes(
    rng, optimizer, options, n, p, k, complex_valued
):
    factory = FrameFactory(n, p, complex_valued, rng)
    target = factory.draw_ambient(*[k][: k - 1])
    result = optimizer(verbosity=0, **options).run(
        make_procrustes_problem(factory.make_manifold(k=k), target)
    )
    assert_allclose(result.point, oracles.polar(target), atol=1e-2)


@pytest.mark.parametrize("optimizer", GRADIENT_OPTIMIZERS)
def test_optimizer_finds_singular_vectors_on_product_manifold(rng, optimizer):
    manifold = Product([CanonicalStiefel(6, 2), CanonicalStiefel(4, 2), Sphere(3)])
    A, b = rng.standard_normal((6, 4)), rng.standard_normal(3)

    @pymanopt.function.autograd(manifold)
    def cost(U, V, x):
        return x @ b - anp.sum(U * (A @ V) * anp.array([2, 1]))

    minimum = -np.linalg.norm(b) - np.linalg.svd(A)[1][:2] @ [2, 1]
    result = optimizer(verbosity=0).run(pymanopt.Problem(manifold, cost))
    assert result.cost == pytest.approx(minimum, abs=1e-8)


def test_particle_swarm_converges_on_product_manifold(rng):
    manifold = Product([CanonicalStiefel(3, 1), Sphere(2)])
    cost = pymanopt.function.numpy(manifold)(lambda U, x: U[0, 0] + x[1])
    optimizer = optimizers.ParticleSwarm(
        max_iterations=100, population_size=20, verbosity=0
    )
    assert optimizer.run(pymanopt.Problem(manifold, cost)).cost == pytest.approx(
        -2, abs=1e-4
    )


@pytest.fixture
def stub_line_fit(monkeypatch):
    """Stub Pymanopt 2.2.1's line fit, which raises in NumPy 2.4+. Use ``fit_slope``."""
    monkeypatch.setattr(diagnostics, "identify_linear_piece", lambda *_: ([0, 1], [0, 0]))


def fit_slope(steps, errors):
    window = (steps > 1e-3) & (steps < 1e-2)
    return np.polyfit(np.log(steps[window]), np.log(errors[window]), 1)[0]


@pytest.mark.parametrize(("quadratic", "expected"), [(False, 2), (True, 3)])
@pytest.mark.usefixtures("stub_line_fit")
def test_gradient_and_hessian_models_have_expected_order(tall_factory, quadratic, expected):
    problem, U = (
        make_brockett_problem(tall_factory, tall_factory.make_manifold())[0],
        tall_factory.draw_frame(),
    )
    steps, errors, *_ = diagnostics.check_directional_derivative(
        problem, U, tall_factory.draw_tangent(U), use_quadratic_model=quadratic
    )
    assert fit_slope(steps, errors) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(("name", "expected"), [("qr", 2), ("polar", 2), ("cayley", 3)])
@pytest.mark.usefixtures("stub_line_fit")
def test_retraction_has_expected_order(tall_factory, monkeypatch, name, expected):
    diagnostics.plt.switch_backend("agg")
    monkeypatch.setattr(diagnostics.plt, "show", lambda: None)
    with np.errstate(divide="ignore", invalid="ignore"):  # It takes the log of exact zeros.
        diagnostics.check_retraction(tall_factory.make_manifold(retraction=name))
    plotted = diagnostics.plt.gca().lines[0].get_data()
    diagnostics.plt.close()
    assert fit_slope(*plotted) == pytest.approx(expected, abs=0.05)


def make_eigenproblem(manifold, A, E=None, is_riemannian=False):
    """Return the Brockett problem for A, and its minimum."""
    numpy = pymanopt.function.numpy(manifold)
    weights = np.arange(manifold.p, 0, -1)

    def gradient(U):
        return 2 * A @ U * weights

    def hessian(U, X):
        return gradient(X)

    def riemannian_gradient(U):
        return manifold.projection(U, gradient(U))

    def riemannian_hessian(U, X):
        return manifold.projection(U, gradient(X))

    derivatives = (
        [riemannian_gradient, riemannian_hessian] if is_riemannian else [gradient, hessian]
    )
    kind = "riemannian" if is_riemannian else "euclidean"
    problem = pymanopt.Problem(
        manifold,
        numpy(lambda U: np.vdot(U, gradient(U)).real / 2),
        **{
            f"{kind}_gradient": numpy(derivatives[0]),
            f"{kind}_hessian": numpy(derivatives[1]),
        },
    )
    return problem, scipy.linalg.eigvalsh(A, E)[: manifold.p] @ weights


RETRACTIONS = ["qr", "polar", "cayley", "exp"]
NEAREST_POINT_HINT = r"initial_point=manifold\.nearest_point\(start\)"
INVALID_INITIAL_POINTS = {
    "normal": lambda U, rng: rng.standard_normal(U.shape),
    "uniform": lambda U, rng: rng.random(U.shape),
    "doubled": lambda U, rng: 2 * U,
    "halved": lambda U, rng: U / 2,
    "repeated column": lambda U, rng: U[:, [0, 0, 1, 2]],
    "zero": lambda U, rng: 0 * U,
    "NaN": lambda U, rng: np.nan * U,
}
PERTURBATIONS = {
    "5% longer": lambda U: 1.05 * U,
    "5% shorter": lambda U: 0.95 * U,
    "two decimals": lambda U: U.round(2),
    "four decimals": lambda U: U.round(4),
    "single precision": lambda U: (0.9998 * U).astype("F" if np.iscomplexobj(U) else "f"),
}


def make_product_problem(problem):
    """Return ``problem`` on ``Product``, with a sphere as a factor of constant cost."""
    manifold = Product([problem.manifold, Sphere(3)])
    numpy = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(
        manifold,
        numpy(lambda U, x: problem.cost(U)),
        euclidean_gradient=numpy(lambda U, x: [problem.euclidean_gradient(U), 0 * x]),
        euclidean_hessian=numpy(
            lambda U, x, X, v: [problem.euclidean_hessian(U, X), 0 * v]
        ),
    )


def run_optimizer(optimizer, problem, initial_point, is_product=False):
    if is_product:
        problem = make_product_problem(problem)
        initial_point = [initial_point, np.eye(3)[0]]
    return optimizer(verbosity=0).run(problem, initial_point=initial_point)


@parametrize_product(
    initial_point=list(INVALID_INITIAL_POINTS),
    optimizer=GRADIENT_OPTIMIZERS,
    retraction=RETRACTIONS,
)
@pytest.mark.parametrize("variant", ["euclidean", "riemannian", "product"])
def test_initial_point_far_from_manifold_raises(
    rng, initial_point, optimizer, retraction, variant
):
    manifold = CanonicalStiefel(30, 4, retraction=retraction)
    A = np.diag(np.arange(30.0))
    problem, _ = make_eigenproblem(manifold, A, None, variant == "riemannian")
    start = INVALID_INITIAL_POINTS[initial_point](oracles.draw_frame(rng, 30, 4), rng)
    with pytest.raises(ValueError, match=NEAREST_POINT_HINT):
        run_optimizer(optimizer, problem, start, variant == "product")


@parametrize_product(
    perturbation=list(PERTURBATIONS),
    optimizer=GRADIENT_OPTIMIZERS,
    retraction=RETRACTIONS,
    variant=["default", "mass", "k", "product"],
)
def test_inexact_initial_point_converges(
    is_complex, rng, perturbation, optimizer, retraction, variant
):
    factory = FrameFactory(6, 2, is_complex, rng)
    k = 2 if variant == "k" else 1
    mass = np.linspace(1, 2, 6) if variant == "mass" else np.ones(6)
    manifold = factory.make_manifold(
        k=k, retraction=retraction, mass=mass if variant == "mass" else None
    )
    # The cost of a random frame is near 0, so scaling the frame cannot cause a stall.
    A = np.diag(np.arange(6) - 2.5)
    problem, minimum = make_eigenproblem(manifold, A, np.diag(mass))
    frame = factory.draw_frame(*[k][: k - 1]) / np.sqrt(mass)[:, None]
    start = PERTURBATIONS[perturbation](frame)
    result = run_optimizer(optimizer, problem, start, variant == "product")
    assert result.cost == pytest.approx(k * minimum, abs=1e-8)


@pytest.mark.parametrize("optimizer", GRADIENT_OPTIMIZERS)
@pytest.mark.parametrize("is_product", [False, True])
@pytest.mark.parametrize(
    ("dtype", "scale"), [("f", 0.9998), ("f", 0.99996), ("d", 1 - 1e-5), ("d", 0.95)]
)
def test_initial_cost_below_minimum_raises_and_nearest_point_converges(
    rng, optimizer, is_product, dtype, scale
):
    manifold, Q = CanonicalStiefel(12, 2), oracles.draw_frame(rng, 12, 12)
    problem, minimum = make_eigenproblem(manifold, Q * np.arange(101.0, 113) @ Q.T)
    frame = oracles.exp(Q[:, :2], oracles.draw_tangent(rng, Q[:, :2], 0.01))
    start = (scale * frame).astype(dtype)
    assert problem.cost(start) < minimum
    with pytest.raises(ValueError, match=NEAREST_POINT_HINT):
        run_optimizer(optimizer, problem, start, is_product)
    result = run_optimizer(optimizer, problem, manifold.nearest_point(start), is_product)
    assert result.cost == pytest.approx(minimum, abs=1e-8)


@pytest.mark.parametrize("optimizer", GRADIENT_OPTIMIZERS)
def test_initial_point_for_previous_mass_raises_and_nearest_point_converges(optimizer):
    A, coupling = np.diag(np.arange(-9.0, 3)), np.eye(12, k=1) + np.eye(12, k=-1)
    previous_overlap, E = (np.eye(12) + overlap * coupling for overlap in (0.3, 0.2))
    manifold = CanonicalStiefel(12, 2, mass=E)
    start = scipy.linalg.eigh(A, previous_overlap)[1][:, :2]
    problem, minimum = make_eigenproblem(manifold, A, E)
    with pytest.raises(ValueError, match=NEAREST_POINT_HINT):
        run_optimizer(optimizer, problem, start)
    result = run_optimizer(optimizer, problem, manifold.nearest_point(start))
    assert result.cost == pytest.approx(minimum)


def test_trust_regions_refine_rounded_minimizer_with_short_steps(rng):
    Q = oracles.draw_frame(rng, 12, 12)
    A = Q * np.arange(1.0, 13) @ Q.T
    problem, minimum = make_eigenproblem(CanonicalStiefel(12, 2), A)
    start = (1.0001 * Q[:, :2]).round(4)
    result = run_optimizer(optimizers.TrustRegions, problem, start)
    assert result.cost == pytest.approx(minimum, abs=1e-12)


@pytest.mark.parametrize("retraction", RETRACTIONS)
def test_conjugate_gradient_converges_from_scaled_point_near_minimizer(rng, retraction):
    manifold = CanonicalStiefel(8, 2, retraction=retraction)
    for target in rng.standard_normal((6, 8, 2)):
        expected = oracles.polar(target)
        start = 0.95 * oracles.exp(expected, oracles.draw_tangent(rng, expected, 0.005))
        problem = make_procrustes_problem(manifold, target)
        result = run_optimizer(optimizers.ConjugateGradient, problem, start)
        assert_allclose(result.point, expected, atol=1e-3)


def test_particle_swarm_converges_from_rounded_population(rng):
    target = rng.standard_normal((3, 2))
    population = list(oracles.draw_frame(rng, 12, 3, 2).round(3))
    optimizer = optimizers.ParticleSwarm(max_iterations=60, population_size=12, verbosity=0)
    problem = make_procrustes_problem(CanonicalStiefel(3, 2), target)
    result = optimizer.run(problem, initial_point=population)
    assert_allclose(result.point, oracles.polar(target), atol=1e-2)


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("decimals", [3, 16])
def test_inner_loop_methods_accept_zero_vector_at_rounded_frame(
    tall_factory, retraction, decimals
):
    manifold = tall_factory.make_manifold(retraction=retraction)
    U = tall_factory.draw_frame().round(decimals)
    frame, zero = oracles.polar(U), manifold.zero_vector(U)
    assert manifold.norm(U, zero) == manifold.inner_product(U, zero, zero) == 0
    assert not manifold.transport(U, U, zero).any()
    assert_allclose(manifold.retraction(U, zero), frame, atol=1e-14)
    for length in (1e-3, 1):
        X = tall_factory.draw_tangent(frame, length)
        expected = manifold.retraction(frame, X)
        assert_allclose(manifold.retraction(U, X), expected, atol=1e-13)


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_nonfinite_step_from_inexact_point_raises(entry):
    with pytest.raises(ValueError, match=NEAREST_POINT_HINT):
        CanonicalStiefel(2, 1).retraction([[1.05], [0]], [[0], [entry]])


@pytest.mark.parametrize(("n", "p"), [(30, 4), (400, 200)])
def test_float32_frame_accepts_tiny_step(rng, n, p):
    U = oracles.draw_frame(rng, n, p)
    step = oracles.draw_tangent(rng, U, 1e-12)
    assert_allclose(CanonicalStiefel(n, p).retraction(np.float32(U), step), U, atol=1e-6)


@pytest.mark.parametrize("optimizer", GRADIENT_OPTIMIZERS)
def test_optimizer_descends_from_float32_eigenvectors(rng, optimizer):
    A = rng.normal(size=(400, 400))
    initial_point = scipy.linalg.eigh(np.float32(A + A.T))[1][:, :40]
    initial_point[:, 0] *= 1 + 1e-5  # The eigensolver's Gram defect varies with LAPACK.
    problem, _ = make_eigenproblem(CanonicalStiefel(400, 40), np.diag(np.arange(400.0)))
    run = optimizer(verbosity=0, max_iterations=2).run
    assert run(problem, initial_point=initial_point).cost < problem.cost(initial_point)


def test_rounding_error_from_nearly_singular_mass_is_not_a_stall():
    with pytest.warns(UserWarning, match="nearly singular"):
        manifold = CanonicalStiefel(2, 1, mass=[[1, 1 - 1e-12], [1 - 1e-12, 1]])
    U = np.array([[1], [-1]]) * np.sqrt(0.5e12 * (1 + 1e-4))
    assert_allclose(manifold.retraction(U, np.full((2, 1), 1e-8)), U, rtol=1e-3)


def test_defect_above_max_defect_raises_despite_nearly_singular_mass():
    with pytest.warns(UserWarning, match="nearly singular"):
        manifold = CanonicalStiefel(2, 1, mass=[[1, 1 - 2**-46], [1 - 2**-46, 1]])
    U = np.array([[1], [-1]]) * np.sqrt(2**45 * 1.04)
    with pytest.raises(ValueError, match="not orthonormal"):
        manifold.norm(U, 0 * U)


@pytest.mark.parametrize("is_product", [False, True])
def test_invalid_stationary_point_raises_and_nearest_point_converges(is_product):
    manifold, start = CanonicalStiefel(5, 2), 2 * np.eye(5, 2)
    problem = make_procrustes_problem(manifold, start)
    optimizer = optimizers.ConjugateGradient
    with pytest.raises(ValueError, match=NEAREST_POINT_HINT):
        run_optimizer(optimizer, problem, start, is_product)
    result = run_optimizer(optimizer, problem, manifold.nearest_point(start), is_product)
    assert result.cost == pytest.approx(2)


def test_nelder_mead_rejects_initial_simplex_of_correct_length(rng):
    """Fail when Pymanopt fixes this limitation, which docs/optimizers.md lists."""
    manifold = CanonicalStiefel(3, 2)
    simplex = list(oracles.draw_frame(rng, manifold.dim + 1, 3, 2))
    problem = make_procrustes_problem(manifold, simplex[0])
    with pytest.raises(ValueError, match="must be a sequence of 4 points"):
        run_optimizer(optimizers.NelderMead, problem, simplex)


@pytest.mark.parametrize("has_mass", [False, True])
def test_preconditioner_is_self_adjoint_and_reduces_hessian_products(rng, has_mass):
    """Use the preconditioner of docs/optimizers.md on an ill-conditioned problem."""
    E = np.diag(rng.uniform(1, 9, 60) if has_mass else np.ones(60))
    manifold = CanonicalStiefel(60, 4, mass=E if has_mass else None)
    squares, target = np.geomspace(1, 1e4, 60)[:, None], manifold.random_point()
    numpy = pymanopt.function.numpy(manifold)

    def self_adjoint_preconditioner(U, g):
        return manifold.projection(U, E @ (g - 0.5 * U @ (U.T @ E @ g)) / squares)

    def naive_preconditioner(U, g):
        return manifold.projection(U, E @ g / squares)

    def count_products(preconditioner, limit):
        products = []

        def hessian(U, X):
            products.append(X)
            if len(products) > limit:
                raise TimeoutError
            return 2 * squares * X

        problem = pymanopt.Problem(
            manifold,
            numpy(lambda U: np.sum(squares * (U - target) ** 2)),
            euclidean_gradient=numpy(lambda U: 2 * squares * (U - target)),
            euclidean_hessian=numpy(hessian),
            preconditioner=preconditioner,
        )
        optimizer = optimizers.TrustRegions(verbosity=0)
        assert optimizer.run(problem, initial_point=U).cost < 1e-12
        return len(products)

    U = manifold.random_point()
    count = count_products(self_adjoint_preconditioner, np.inf)
    for baseline in (naive_preconditioner, None):
        with pytest.raises(TimeoutError):
            count_products(baseline, 3 * count)
    X, Y = (manifold.random_tangent_vector(U) for _ in range(2))
    inner = manifold.inner_product
    assert inner(U, self_adjoint_preconditioner(U, X), Y) == pytest.approx(
        inner(U, X, self_adjoint_preconditioner(U, Y))
    )


def test_pytorch_cost_with_float32_data_requires_casting_the_point(rng, torch):
    A, initial_point = (
        torch.diag(torch.arange(5.0)),
        np.float32(oracles.draw_frame(rng, 5, 2)),
    )

    def minimize_cost(manifold, convert):
        @pymanopt.function.pytorch(manifold)
        def cost(U):
            return (convert(U) * (A @ convert(U))).sum()

        problem = pymanopt.Problem(manifold, cost)
        return (
            optimizers.SteepestDescent(verbosity=0)
            .run(problem, initial_point=initial_point)
            .cost
        )

    with pytest.raises(RuntimeError, match=r"[Dd]ouble"):
        minimize_cost(CanonicalStiefel(5, 2), lambda U: U)
    assert minimize_cost(CanonicalStiefel(5, 2), lambda U: U.float()) == pytest.approx(
        1, abs=1e-3
    )


@pytest.mark.parametrize("decimals", [3, 4])
def test_transport_to_same_rounded_frame_does_not_raise(tall_factory, decimals):
    U = tall_factory.draw_frame()
    X, rounded = tall_factory.draw_tangent(U), U.round(decimals)
    assert_allclose(
        tall_factory.make_manifold().transport(rounded, rounded, X), X, atol=1e-2
    )
