"""The time of Pymanopt's optimizers on this manifold, relative to Pymanopt's own."""

from functools import partial

import numpy as np
import pymanopt
import scipy.linalg
import scipy.sparse
from pymanopt.manifolds import Grassmann, Stiefel
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

from stiefel_canonical import CanonicalStiefel, ComplexCanonicalStiefel
from tests import oracles

from .measurement import check_error, format_duration, measure_time_ratios

ITERATION_COUNT = 20


class ComplexStiefel(Stiefel):
    """Pymanopt's ``Stiefel`` with conjugate transposes, as a complex baseline."""

    def inner_product(self, point, X, Y):
        return np.vdot(X, Y).real

    def projection(self, point, Z):
        return Z - point @ _sym(point.conj().T @ Z)

    def retraction(self, point, X):
        Q, R = np.linalg.qr(point + X)
        return Q * np.sign(R.diagonal().real)


def _sym(X):
    return (X + X.conj().T) / 2


def make_problem(manifold, cost, gradient, hessian=None):
    decorate = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(
        manifold,
        decorate(cost),
        euclidean_gradient=decorate(gradient),
        euclidean_hessian=hessian and decorate(hessian),
    )


def make_quadratic_problem(manifold, matmat, weights):
    """Build the problem tr(Uᴴ A U N), where matmat(X) = A X and N = diag(weights)."""
    return make_problem(
        manifold,
        lambda U: np.vdot(U, matmat(U) * weights).real,
        lambda U: matmat(U) * (2 * weights),
        lambda U, X: matmat(X) * (2 * weights),
    )


def make_mass_problems(n, p, matmat, weights, initial_point):
    """Return Pymanopt's problem in R U, and ours in U with tridiagonal mass Rᵀ R."""
    E = scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    R = scipy.linalg.cholesky_banded([np.ones(n), np.full(n, 4.0)])

    def solve_triangular(X, transpose="N"):
        return scipy.linalg.lapack.dtbtrs(R, X, trans=transpose)[0]

    problem = make_quadratic_problem(CanonicalStiefel(n, p, mass=E), matmat, weights)
    baseline_problem = make_quadratic_problem(
        Stiefel(n, p), lambda X: solve_triangular(matmat(solve_triangular(X)), "T"), weights
    )
    return (baseline_problem, initial_point), (
        problem,
        np.ascontiguousarray(solve_triangular(initial_point)),
    )


def benchmark_iterations():
    optimizer = ConjugateGradient(max_iterations=ITERATION_COUNT, verbosity=0)
    for n, p, kind, target in [
        (50, 5, "", 0.45),
        (2000, 20, "", 0.8),
        (50_000, 10, "", 1.1),
        (500, 200, "", 1.5),
        (1024, 16, "complex", 1.6),
        (80, 4, "with a mass", 1.3),
        (1000, 20, "with a mass", 0.9),
    ]:
        initial_point = oracles.draw_frame(
            np.random.default_rng(0), n, p, is_complex=kind == "complex"
        )
        diagonal, weights = np.linspace(0, 1, n)[:, None], np.arange(p, 0, -1.0)
        manifolds = Stiefel(n, p), CanonicalStiefel(n, p)
        if kind == "complex":
            manifolds = ComplexStiefel(n, p), ComplexCanonicalStiefel(n, p)
        cases = [
            (make_quadratic_problem(m, diagonal.__mul__, weights), initial_point)
            for m in manifolds
        ]
        if kind == "with a mass":
            cases = make_mass_problems(n, p, diagonal.__mul__, weights, initial_point)
        runs = [partial(optimizer.run, problem, initial_point=U) for problem, U in cases]
        baseline_result, result = (run() for run in runs)
        check_error(abs(result.iterations - baseline_result.iterations), 0)
        check_error(result.cost / baseline_result.cost, 1.5)
        baseline_time, ratio = measure_time_ratios(*runs, min_duration=2)
        yield {
            "frames": f"St({n}, {p}) {kind}",
            "time per iteration": format_duration(baseline_time * ratio / ITERATION_COUNT),
            "time / Pymanopt's time": f"{ratio:.2f}×",
            "target": f"{target}×",
        }


def generate_problems(rng):
    """Yield ``(name, problem_factory, size, minimum)``; the factory takes a manifold."""
    for n, p in [(50, 5), (1000, 5)]:
        spectrum, weights = np.linspace(0, 1, n) ** 0.25, np.arange(p, 0, -1.0)
        Q = oracles.draw_frame(rng, n, n)
        problem_factory = partial(
            make_quadratic_problem,
            matmat=((Q * spectrum) @ Q.T).__matmul__,
            weights=weights,
        )
        yield "Brockett", problem_factory, (n, p), spectrum[:p] @ weights

    A = scipy.sparse.diags_array(np.linspace(1, 3, 3000)).tocsr()
    B = A @ oracles.draw_frame(rng, 3000, 10)
    problem_factory = partial(
        make_problem,
        cost=lambda U: np.sum((A @ U - B) ** 2),
        gradient=lambda U: 2 * (A @ (A @ U - B)),
        hessian=lambda U, X: 2 * (A @ (A @ X)),
    )
    yield "Procrustes", problem_factory, B.shape, 0


def benchmark_time_to_solution():
    rng = np.random.default_rng(0)
    for name, problem_factory, size, minimum in generate_problems(rng):
        initial_point = oracles.draw_frame(rng, *size)
        row = {"problem": f"{name}, St{size}"}
        for optimizer_class in (SteepestDescent, ConjugateGradient, TrustRegions):
            optimizer = optimizer_class(
                verbosity=0, max_iterations=20_000, min_gradient_norm=1e-5
            )
            problems = (
                problem_factory(Stiefel(*size)),
                problem_factory(CanonicalStiefel(*size)),
            )
            runs = [
                partial(optimizer.run, P, initial_point=initial_point) for P in problems
            ]
            for run in runs:
                check_error(abs(run().cost - minimum), 1e-6)
            baseline_time, ratio = measure_time_ratios(*runs, min_repeats=2)
            row[optimizer_class.__name__] = (
                f"{format_duration(baseline_time * ratio)}, {ratio:.2f}×"
            )
        yield row


def benchmark_subspace_cost():
    optimizer = TrustRegions(verbosity=0)
    for n, p in [(50, 5), (500, 10)]:
        rng = np.random.default_rng(0)
        spectrum, Q = np.linspace(0, 1, n) ** 0.5, oracles.draw_frame(rng, n, n)
        matmat = ((Q * spectrum) @ Q.T).__matmul__
        initial_point = oracles.draw_frame(rng, n, p)
        problems = [
            make_quadratic_problem(manifold_class(n, p), matmat, 1)
            for manifold_class in (Grassmann, CanonicalStiefel)
        ]
        runs = [partial(optimizer.run, P, initial_point=initial_point) for P in problems]
        for run in runs:
            check_error(abs(run().cost - spectrum[:p].sum()), 1e-8)
        baseline_time, ratio = measure_time_ratios(*runs, min_repeats=2)
        yield {
            "frames": f"St({n}, {p})",
            "Grassmann time": format_duration(baseline_time),
            "time / Grassmann time": f"{ratio:.1f}×",
        }
