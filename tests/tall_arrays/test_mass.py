"""With ``B = Rᴴ R``, ``U ↦ R U`` is an isometry onto the manifold without a mass."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymanopt
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt import optimizers

from stiefel_canonical import (
    CanonicalStiefel,
    align,
    karcher_mean,
    pairwise_distances,
)

from .. import oracles, pairs
from ..conftest import FrameFactory, run_python
from ..curves import compute_error
from ..oracles import adjoint


@pytest.fixture(params=["weights", "dense", "sparse"])
def mass_format(request):
    return request.param


def draw_mass_and_factor(factory, mass_format, condition=1e4):
    values = factory.rng.permutation(np.geomspace(1, condition, factory.n))
    if mass_format == "weights":
        return values, np.diag(values**0.5)
    R = values[:, None] ** 0.5 * factory.draw_rotation(factory.n)
    return (np.asarray if mass_format == "dense" else scipy.sparse.coo_matrix)(
        adjoint(R) @ R
    ), R


def test_random_points_and_vectors_are_valid_under_mass(factory, mass_format):
    mass, R = draw_mass_and_factor(factory, mass_format)
    manifold = factory.make_manifold(k=2, mass=mass)
    point = manifold.random_point()
    vector = R @ manifold.random_tangent_vector(point)
    assert oracles.compute_gram_error(R @ point) < 1e-10
    assert compute_error(vector, oracles.project_tangent(R @ point, vector)) < 1e-10
    assert oracles.norm(R @ point, vector) == pytest.approx(1)


@pytest.mark.parametrize(("condition", "tolerance"), [(1e4, 1e-10), (1e8, 1e-6)])
def test_log_with_mass_converges_for_structured_pairs(
    factory, mass_format, condition, tolerance
):
    mass, R = draw_mass_and_factor(factory, mass_format, condition)
    _, U, W = zip(*pairs.make_structured_pairs(factory.rng, *factory[:3]), strict=True)
    result = factory.make_manifold(mass=mass).solve_log(
        *np.linalg.solve(R, np.array([U, W]))
    )
    assert (
        max(map(oracles.compute_log_error, U, W, R @ result.tangent_vector, strict=True))
        < tolerance
    )
    assert compute_error(result.distance, factory.make_manifold().dist(U, W)) < tolerance


@pytest.mark.parametrize(
    ("optimizer", "options", "tolerance"),
    [
        (optimizers.SteepestDescent, {}, 1e-8),
        (optimizers.ConjugateGradient, {}, 1e-8),
        (optimizers.TrustRegions, {}, 1e-8),
        (optimizers.NelderMead, {"max_iterations": 25}, 1e-2),
        (optimizers.ParticleSwarm, {"max_iterations": 30, "population_size": 10}, 1e-2),
    ],
)
def test_optimizers_solve_generalized_eigenproblem(
    rng, mass_format, optimizer, options, tolerance
):
    factory = FrameFactory(3, 1, False, rng)
    mass, R = draw_mass_and_factor(factory, mass_format)
    manifold, K = factory.make_manifold(mass=mass), R.T @ np.diag([1.0, 2, 3]) @ R
    numpy = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        numpy(lambda U: np.vdot(U, K @ U)),
        euclidean_gradient=numpy(lambda U: 2 * K @ U),
        euclidean_hessian=numpy(lambda U, X: 2 * K @ X),
    )
    result = optimizer(verbosity=0, **options).run(problem)
    assert result.cost == pytest.approx(1, abs=tolerance)


def test_sparse_mass_is_factorized_only_for_derivatives(rng, monkeypatch):
    n = 100_000  # A dense mass would require 80 GB.
    B = scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    with monkeypatch.context() as patch:
        patch.setattr(scipy.sparse.linalg, "splu", None)
        manifold = CanonicalStiefel(n, 2, mass=B)
        U = manifold.random_point()
        assert manifold.dist(U, -U) == pytest.approx(np.pi)
        X = manifold.random_tangent_vector(U)
        mean = karcher_mean(manifold, manifold.exp(U, [X / 3, -X / 3, 0 * X]))
        assert compute_error(mean.point, U) < 1e-12
    gradient = manifold.euclidean_to_riemannian_gradient(U, B @ U)
    assert np.abs(gradient).max() < 1e-14
    assert pickle.loads(pickle.dumps(manifold)).norm(U, X) == pytest.approx(1)


def test_manifold_copies_mass(tall_factory, mass_format):
    mass, R = draw_mass_and_factor(tall_factory, mass_format)
    manifold = tall_factory.make_manifold(mass=mass)
    U, W = np.linalg.solve(R, tall_factory.draw_frame(2))
    expected = manifold.log(U, W)
    mass *= 2
    assert_array_equal(manifold.log(U, W), expected)


def test_mass_orthonormal_modes_are_rejected_unless_mass_is_passed(rng):
    B, _ = draw_mass_and_factor(FrameFactory(6, 2, False, rng), "dense")
    modes = scipy.linalg.eigh(np.eye(6), B)[1]
    with pytest.raises(
        ValueError, match=r"mass=.*changes the columns, with .* nearest_point"
    ):
        CanonicalStiefel(6, 2).dist(modes[:, :2], modes[:, 2:4])
    distance = CanonicalStiefel(6, 2, mass=B).dist(modes[:, :2], modes[:, 2:4])
    assert_allclose(distance, np.pi / np.sqrt(2))


INDEFINITE = np.array([[1.0, 2, 0], [2, 1, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("mass", "message"),
    [
        (np.ones(4), r"shape \(3,\) or \(3, 3\)"),
        (2.0, "must have shape"),
        ([1, np.nan, 1], "NaN or infinity"),
        ([1, 0, 1], "not positive definite"),
        ([1, -1, 1], "not positive definite"),
        (np.ma.masked_equal([1, 2, 3], 2), "masked"),
        *(
            (container(matrix), message)
            for container in (np.asarray, scipy.sparse.csr_array)
            for matrix, message in [
                (np.eye(3, 4), "must have shape"),
                (np.diag([1, np.inf, 1]), "NaN or infinity"),
                (np.triu(np.ones((3, 3))), "not symmetric.*both triangles"),
                (INDEFINITE, "not positive definite"),
                (np.ones((3, 3)), "not positive definite"),
                (np.eye(3) + 0.1j * np.eye(3, k=1), "ComplexCanonicalStiefel"),
            ]
        ),
    ],
)
def test_invalid_mass_error_names_cause(mass, message):
    with pytest.raises(ValueError, match=f"mass .*{message}"):
        CanonicalStiefel(3, 2, mass=mass)


def test_multi_batch_stack_gives_distances_and_index_of_dependent_basis(rng):
    manifold = CanonicalStiefel(2000, 3, mass=np.ones(2000))
    bases = rng.standard_normal((2000, 3)) + 0.1 * rng.standard_normal((42, 2000, 3))
    angles = [np.linalg.norm(scipy.linalg.subspace_angles(bases[0], X)) for X in bases]
    assert_allclose(manifold.dist(bases[0], bases, subspace=True), angles, atol=1e-13)
    bases[30, :, 0] = bases[30, :, 1]
    with pytest.raises(ValueError, match=r"matrix\[30\] is rank deficient"):
        manifold.nearest_point(bases)
    with pytest.raises(ValueError, match=r"points\[30\] are linearly dependent"):
        karcher_mean(manifold, bases, subspace=True)


def test_hints_for_linear_operator_and_massless_row_resolve_error():
    weights, U = np.array([4.0, 1, 9]), np.eye(3, 1) / 2
    B = scipy.sparse.diags_array(weights)
    with pytest.raises(ValueError, match="assembled dense or sparse matrix"):
        CanonicalStiefel(3, 1, mass=scipy.sparse.linalg.aslinearoperator(B))
    for mass in (B, scipy.sparse.coo_array(weights)):
        assert CanonicalStiefel(3, 1, mass=mass).dist(U, -U) == pytest.approx(np.pi)
    for mass in (weights - 1, np.diag(weights - 1)):
        with pytest.raises(ValueError, match=r"row 1 has 0\.0.*rows removed"):
            CanonicalStiefel(3, 1, mass=mass)
    assert CanonicalStiefel(2, 1, mass=weights[::2]).dist(U[::2], U[::2]) == 0


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails")])
def test_superlu_allocation_failure_raises_memory_error_with_hint(monkeypatch, error):
    def raise_error(*_, **__):
        raise error

    monkeypatch.setattr(scipy.sparse.linalg, "splu", raise_error)
    B, U, G = scipy.sparse.diags_array([1.0, 4.0]), np.eye(2, 1), np.ones((2, 1))
    with pytest.raises(MemoryError, match=r"out of memory.*Lump the mass"):
        CanonicalStiefel(2, 1, mass=B).euclidean_to_riemannian_gradient(U, G)
    lumped = CanonicalStiefel(2, 1, mass=B.sum(axis=1))
    assert_allclose(lumped.euclidean_to_riemannian_gradient(U, G), [[0], [0.25]])


def test_indefinite_mass_undetected_by_probe_raises_on_use(monkeypatch):
    monkeypatch.setattr("stiefel_canonical._tall_arrays.mass._MAX_PROBE_STEPS", 0)

    def make_manifold(coupling):
        block = [[1, coupling], [coupling, 1]]
        E = scipy.sparse.block_diag([scipy.sparse.eye_array(19_998), block])
        return CanonicalStiefel(20_000, 1, mass=E)

    U, W = np.eye(20_000, 1), np.eye(20_000, 1) * np.sqrt(1.02)
    W[-2:, 0] = 0.1, -0.1  # With coupling=2, Wᴴ E W = 1.02 − 0.02.
    for call in [
        lambda: make_manifold(2).log(U, W),
        lambda: pairwise_distances(make_manifold(2), [U, W]),
        lambda: make_manifold(2).euclidean_to_riemannian_gradient(U, W),
        lambda: make_manifold(1).euclidean_to_riemannian_gradient(U, W),
        ThreadPoolExecutor(1)
        .submit(make_manifold(2).euclidean_to_riemannian_gradient, U, W)
        .result,
    ]:
        with pytest.raises(ValueError, match="not positive definite"):
            call()


def test_mass_is_symmetrized_and_determines_dtype():
    E, U = np.array([[2, 1], [1, 2]]), np.eye(2, 1) / np.sqrt(2)
    manifold = CanonicalStiefel(2, 1, mass=E + 0j + 5e-7 * np.array([[0, 1], [-1, 0]]))
    assert_allclose(manifold.projection(U, [[0], [1]]), [[-0.5], [1]], atol=1e-15, rtol=0)
    assert "mass=<ndarray of shape (2, 2)>" in repr(manifold)
    with pytest.raises(ValueError, match="not symmetric"):
        CanonicalStiefel(2, 1, mass=E + 5e-6 * np.array([[0, 1], [-1, 0]]))
    with pytest.raises(ValueError, match="not positive definite"):
        align(U, U, mass=[2, 2 + 1j])
    assert align(-U, U, mass=[[2, 1j], [-1j, 2]]).dtype == complex


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_nearly_singular_mass_warns_and_hint_restores_accuracy(container):
    """Overlapping Gaussians as a basis for the harmonic oscillator, whose energy is 1/2."""

    def build_matrices(count):
        centers = np.linspace(-4, 4, count)
        offsets = np.subtract.outer(centers, centers)
        midpoints = np.add.outer(centers, centers) / 2
        E = np.exp(-(offsets**2) / 4)
        return E * (1 + midpoints**2 - offsets**2 / 4) / 2, E

    def minimize_energy(H, mass):
        manifold = CanonicalStiefel(len(H), 1, mass=mass)
        numpy = pymanopt.function.numpy(manifold)
        problem = pymanopt.Problem(
            manifold,
            numpy(lambda U: np.vdot(U, H @ U)),
            euclidean_gradient=numpy(lambda U: 2 * H @ U),
        )
        start = manifold.nearest_point(np.ones((len(H), 1)))
        return (
            pymanopt.optimizers.ConjugateGradient(verbosity=0)
            .run(problem, initial_point=start)
            .cost
        )

    H, E = build_matrices(18)
    assert 1e11 < np.linalg.cond(E) < 1e14
    with pytest.raises(
        UserWarning, match=r"nearly singular.*Drop its smallest eigenvalues"
    ):
        minimize_energy(H, container(E))
    values, V = np.linalg.eigh(E)
    X = V[:, values > 1e-8] / np.sqrt(values[values > 1e-8])
    assert minimize_energy(X.T @ H @ X, None) == pytest.approx(0.5, abs=1e-7)

    (H, E), units = build_matrices(13), np.geomspace(1e-9, 1e9, 13)
    manifold = CanonicalStiefel(13, 1, mass=container(E * np.outer(units, units)))
    U = manifold.random_point()
    assert np.isfinite(manifold.euclidean_to_riemannian_gradient(U, units[:, None])).all()


THREAD_POOL_SCRIPT = """
import os, pickle, threading, time, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np, scipy.sparse.linalg
from stiefel_canonical import CanonicalStiefel

manifold = CanonicalStiefel(2, 1, mass=scipy.sparse.csr_array([[4.0, 1], [1, 2]]))
splu, started, calls = scipy.sparse.linalg.splu, threading.Event(), []

def delay_splu(*arguments, **options):
    calls.append(os.getpid())
    started.set()
    time.sleep(0.2)
    return splu(*arguments, **options)

def is_gradient_correct(manifold):
    actual = manifold.euclidean_to_riemannian_gradient([[0.5], [0]], [[0], [7]])
    return np.allclose(actual, [[-1], [4]])

scipy.sparse.linalg.splu = delay_splu
with ThreadPoolExecutor(6) as pool:
    results = [pool.submit(is_gradient_correct, manifold) for _ in range(6)]
    started.wait()
    pickled, status = pickle.dumps(manifold), 0
    if hasattr(os, "fork"):  # Another thread holds the lock now.
        warnings.simplefilter("ignore", DeprecationWarning)
        if not (child := os.fork()):
            threading.Timer(20, os._exit, [2]).start()
            os._exit(0 if is_gradient_correct(manifold) else 1)
        status = os.waitpid(child, 0)[1]
print(all(r.result() for r in results), len(calls), threading.active_count(), status)
print(is_gradient_correct(pickle.loads(pickled)))
"""


DAEMON_THREAD_SCRIPT = """
import threading, scipy.sparse
from stiefel_canonical import CanonicalStiefel

manifold = CanonicalStiefel(2, 1, mass=scipy.sparse.csr_array([[4.0, 1], [1, 2]]))
done = threading.Event()

def print_gradient():
    print(manifold.euclidean_to_riemannian_gradient([[0.5], [0]], [[0], [7]])[1, 0].round())

print_gradient()
threading.Thread(target=lambda: (print_gradient(), done.set(), threading.Event().wait()),
                 daemon=True).start()
done.wait()
"""


@pytest.mark.slow
def test_daemon_thread_does_not_block_exit_after_main_thread_gradient():
    assert run_python(DAEMON_THREAD_SCRIPT).split() == ["4.0", "4.0"]


def test_sparse_factorization_is_thread_fork_and_pickle_safe():
    assert run_python(THREAD_POOL_SCRIPT).split() == ["True", "1", "1", "0", "True"]


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("caller", ["gradient", "hessian", "optimizer"])
def test_nearly_singular_warning_is_attributed_to_caller(container, caller):
    E, U = container([[1, 1 - 1e-12], [1 - 1e-12, 1]]), np.eye(2, 1)

    def use_mass():
        manifold = CanonicalStiefel(2, 1, mass=E)
        numpy = pymanopt.function.numpy(manifold)
        problem = pymanopt.Problem(
            manifold, numpy(lambda U: U.sum()), euclidean_gradient=numpy(lambda U: U**0)
        )
        {
            "gradient": lambda: manifold.euclidean_to_riemannian_gradient(U, U),
            "hessian": lambda: manifold.euclidean_to_riemannian_hessian(U, U, U, 0 * U),
            "optimizer": lambda: problem.riemannian_gradient(U),
        }[caller]()

    with pytest.warns(UserWarning, match="nearly singular") as caught:
        use_mass()
    assert [warning.filename for warning in caught] == [__file__]
