"""The compiled extension matches NumPy in certified results, errors and warnings."""

import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from stiefel_canonical import CanonicalStiefel, pairwise_distances
from stiefel_canonical._core import geodesic_search
from stiefel_canonical._geometry import dispatch

from .. import oracles, pairs
from ..conftest import FrameFactory, run_python
from ..core.test_iteration import draw_hard_pair

pytestmark = pytest.mark.skipif(dispatch.extension is None, reason="no compiled extension")


@contextmanager
def disable_extension():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "extension", None)
        yield


def get_result_or_message(function, *arguments):
    try:
        return function(*arguments)
    except ValueError as error:
        return str(error)


def assert_matches_numpy(function, *arguments, atol=2e-12):
    compiled = get_result_or_message(function, *arguments)
    with disable_extension():
        reference = get_result_or_message(function, *arguments)
    assert type(compiled) is type(reference)
    if isinstance(reference, str):
        assert compiled == reference
    else:
        assert (compiled.shape, compiled.dtype) == (reference.shape, reference.dtype)
        assert_allclose(compiled, reference, atol=atol, rtol=0)


@st.composite
def draw_frame_factory(draw):
    p = draw(st.integers(1, 8))
    n = p + draw(st.sampled_from([0, 1, 2, p, 30]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    return FrameFactory(max(n, 2), p, draw(st.booleans()), rng)


@given(
    draw_frame_factory(),
    st.sampled_from([0, 1e-12, 1e-6]) | st.floats(0.01, 7),
    st.integers(0, 8),
)
def test_extension_matches_numpy_for_any_step_length_and_rank(factory, length, rank):
    manifold, U = factory.make_manifold(), factory.draw_frame()
    X = factory.draw_tangent(U)
    X = oracles.project_tangent(U, X * (np.arange(factory.p) <= rank)) * length
    W = oracles.polar(oracles.exp(U, X))
    assert_matches_numpy(manifold.exp, U, X, atol=1e-13)
    assert_matches_numpy(manifold.log, U, W)
    assert_matches_numpy(manifold.dist, U, W)
    for basis in (W, W @ factory.draw_rotation(factory.p), W.round(5), 2 * W):
        assert_matches_numpy(partial(manifold.dist, subspace=True), U, basis, atol=1e-13)
        assert_matches_numpy(partial(manifold.log, subspace=True), U, basis)
    assert_matches_numpy(
        manifold.parallel_transport, U, X, factory.draw_tangent(U), atol=1e-13
    )


@pytest.mark.parametrize(("n", "p"), [(24, 12), (200, 20)])
@pytest.mark.parametrize("is_rotated", [False, True])
@pytest.mark.parametrize("max_angle", [1e-12, 1e-3, 0.02, 1, 1.56, np.pi / 2 - 1e-9])
def test_subspace_distance_matches_known_principal_angles(
    rng, is_complex, n, p, is_rotated, max_angle
):
    factory = FrameFactory(n, p, is_complex, rng)
    basis, angles = factory.draw_rotation(n), np.linspace(0, max_angle, p)
    U = basis[:, :p]
    W = U * np.cos(angles) + basis[:, p : 2 * p] * np.sin(angles)
    if is_rotated:
        W = W @ factory.draw_rotation(p)
    distance = factory.make_manifold().dist(U, W, subspace=True)
    assert distance == pytest.approx(np.linalg.norm(angles), abs=5e-15, rel=1e-13)
    assert factory.make_manifold().dist(W, W, subspace=True) == 0


@given(draw_frame_factory())
def test_inner_product_and_projection_match_numpy(factory):
    manifold, U, Z = factory.make_manifold(), factory.draw_frame(), factory.draw_ambient()
    X = factory.draw_tangent(U)
    unaligned = np.frombuffer(b" " + Z.tobytes(), Z.dtype, offset=1).reshape(Z.shape)
    for Y in (Z, np.asfortranarray(Z), Z[::-1], Z.real, 1j * Z, unaligned, Z[1:]):
        assert_matches_numpy(manifold.projection, U, Y, atol=1e-14)
        assert_matches_numpy(manifold.inner_product, U, X, Y, atol=1e-13)
        assert_matches_numpy(manifold.norm, U, Y, atol=1e-13)


@pytest.mark.parametrize("length", [0, 1e-9, 1, 4, 1e3, 1e7, np.nan])
@pytest.mark.parametrize("defect", [0, 1e-7, 1e-4, 1])
def test_qr_retraction_matches_numpy(tall_factory, length, defect):
    manifold, U = tall_factory.make_manifold(), tall_factory.draw_frame()
    X = tall_factory.draw_tangent(U)
    X[:] = oracles.project_tangent(U, X[:, :1] + 0.01 * X)  # Long steps are nearly rank 2.
    assert_matches_numpy(manifold.retraction, U * (1 + defect), length * X, atol=1e-14)


@pytest.mark.parametrize(
    "dtype", ["f2", "f4", ">f4", "c8", "c16", "g", "i4", "O", "M8[s]"], ids=str
)
def test_single_pair_matches_numpy_for_any_dtype(is_complex, dtype):
    manifold = FrameFactory(3, 2, is_complex, None).make_manifold()
    U, W = np.eye(3, 2, dtype=int).astype(dtype), np.eye(3, 2, -1, int).astype(dtype)
    assert_matches_numpy(manifold.log, U, W)
    assert_matches_numpy(manifold.log, U.T.copy().T, W)
    assert_matches_numpy(manifold.log, U[:, :1], W[:, :1])
    assert_matches_numpy(manifold.log, U, W[None])
    assert_matches_numpy(manifold.retraction, U, W)


def test_single_precision_pair_matches_its_double_precision_copy(tall_factory):
    manifold, frames = tall_factory.make_manifold(), tall_factory.draw_frame(2)
    single = frames.astype(np.complex64 if tall_factory.is_complex else np.float32)
    assert_array_equal(manifold.log(*single), manifold.log(*single.astype(frames.dtype)))


@given(draw_hard_pair())
def test_log_matches_numpy_for_composed_perturbations(case):
    factory, U, W = case
    assert_matches_numpy(factory.make_manifold().log, U, W)


def test_structured_pairs_match_numpy_singly_and_stacked(factory):
    manifold = factory.make_manifold()
    cases = pairs.make_structured_pairs(
        factory.rng, factory.n, factory.p, factory.is_complex
    )
    _, U, W = zip(*cases, strict=True)
    for pair in zip(U, W, strict=True):
        assert_matches_numpy(manifold.log, *pair)
    assert_matches_numpy(manifold.dist, U, W, atol=1e-9)


@pytest.mark.parametrize(("n", "p"), [(10, 2), (30, 4), (100, 10), (200, 20)])
def test_extension_solves_zimmermann_pairs_without_fallback(rng, n, p):
    for length in (1e-9, 0.44 * np.pi, 0.89 * np.pi):
        U, X = pairs.draw_paper_direction(rng, n, p)
        U, X = U.copy(), length * X
        W, actual, length = np.empty_like(U), np.empty_like(U), np.empty(1)
        assert dispatch.extension.exponential(length, U, X, W) == 0
        assert dispatch.extension.logarithm(length, U, W, actual) == 0
        assert_allclose(W, oracles.exp(U, X), atol=1e-13)
        assert_allclose(actual, X, atol=1e-12)


@pytest.fixture
def numpy_batch_sizes(monkeypatch):
    """The number of pairs in each call of the NumPy ``run_iteration``."""
    counts, run_iteration = [], geodesic_search.run_iteration

    def record_batch_size(V, *arguments):
        counts.append(len(V))
        return run_iteration(V, *arguments)

    monkeypatch.setattr(geodesic_search, "run_iteration", record_batch_size)
    return counts


@pytest.mark.parametrize(("n", "p"), [(10, 2), (30, 4), (100, 10), (20, 15), (9000, 8)])
def test_every_log_caller_uses_extension(rng, is_complex, n, p, numpy_batch_sizes):
    factory = FrameFactory(n, p, is_complex, rng)
    manifold, weights = factory.make_manifold(), rng.uniform(1, 2, n)
    U, distant = factory.draw_frame(2)
    W, roots = oracles.polar(U + 0.2 * distant), np.sqrt(weights)[:, None]
    single_dtype = np.complex64 if is_complex else np.float32
    for target in (W, pairs.flip_columns(oracles.polar(U + 0.5 * distant), 1), distant):
        X = manifold.log(U, target)
        assert_allclose(manifold.exp(U, X), target, atol=1e-13)
        assert_allclose(
            manifold.log(U.astype(single_dtype), target.astype(single_dtype)), X, atol=1e-3
        )
        assert_allclose(manifold.solve_log(U, target).tangent_vector, X, atol=1e-11)
        weighted = factory.make_manifold(mass=weights).log(U / roots, target / roots)
        assert_allclose(weighted * roots, X, atol=1e-11)
        midpoint = manifold.geodesic(U, target)(0.5)
        assert_allclose(manifold.pair_mean(U, target), midpoint, atol=1e-11)
    assert numpy_batch_sizes == []


@pytest.mark.parametrize(("n", "p"), [(10, 3), (30, 4), (100, 10)])
@pytest.mark.parametrize(
    ("is_complex", "noise"), [(False, 0.3), (False, 0.05), (True, 0.3), (True, 0.15)]
)
def test_close_frames_with_random_signs_need_no_fallback(
    rng, is_complex, n, p, noise, numpy_batch_sizes
):
    """Several angles are near π, where the eigenvectors of ``sym V`` mix."""
    factory = FrameFactory(n, p, is_complex, rng)
    manifold, (U, distant) = factory.make_manifold(), factory.draw_frame(2, 12)
    W = oracles.polar(U + noise * distant) * rng.choice([-1, 1], (12, 1, p))
    X = manifold.log(U, W)
    assert numpy_batch_sizes == []
    errors = [
        np.linalg.norm(oracles.exp(*pair) - w) for *pair, w in zip(U, X, W, strict=True)
    ]
    assert np.median(errors) < 3e-14
    assert max(errors) < 2e-13  # The tolerance, plus the amplification that lift allows.
    assert_matches_numpy(manifold.dist, U, W)


def test_only_angles_on_branch_cut_fall_back(rng):
    """For these pairs the largest angle is much closer to π than any column's angle."""
    U, distant = oracles.draw_frame(rng, 2, 1500, 30, 4)
    W = oracles.polar(U + 0.02 * distant) * [-1, -1, 1, 1]
    X = CanonicalStiefel(30, 4).log(U, W)
    Y = X - U @ (U.mT @ X) / 2
    gaps = np.pi - np.linalg.matrix_norm(Y @ U.mT - U @ Y.mT, ord=2)
    falls_back = np.array(
        [dispatch.extension.logarithm(None, u, w) for u, w in zip(U, W, strict=True)]
    )
    assert set(falls_back[gaps < 1e-5]) == {1}
    assert set(falls_back[(gaps > 1e-4) & (gaps < 1e-3)]) == {0}


def test_kernel_runs_iteration_for_wide_real_frames(rng, numpy_batch_sizes):
    factory = FrameFactory(140, 64, False, rng)
    manifold, U = factory.make_manifold(), factory.draw_frame()
    X = 2 * factory.draw_tangent(U)
    assert_allclose(manifold.log(U, oracles.exp(U, X)), X, atol=1e-13)
    has_avx2_alone = dispatch.extension.select_kernel(8) == 4
    assert numpy_batch_sizes == ([] if has_avx2_alone else [1])


@pytest.mark.parametrize("length", [1e-30, 1e-100, 1e-140])
def test_tiny_log_does_not_underflow(rng, length):
    U, X, actual = np.eye(6, 4), np.zeros((6, 4)), np.empty((6, 4))
    X[4:] = length * rng.standard_normal((2, 4))
    assert dispatch.extension.logarithm(np.empty(()), U, U + X, actual) == 0
    assert_allclose(actual, X, atol=1e-13 * length, rtol=0)


def test_distance_of_random_pairs_matches_numpy(factory):
    manifold, (U, W) = factory.make_manifold(), factory.draw_frame(2, 1000)
    if factory.n == factory.p and not factory.is_complex:
        W[..., 0] *= np.sign(np.linalg.det(U @ W))[:, None]
    compiled = manifold.dist(U, W)
    with disable_extension():
        reference = manifold.solve_log(U, W)
    excess = compiled / reference.distance - 1
    assert np.abs(excess[reference.is_shortest]).max() < 1e-12
    assert np.count_nonzero(excess > 1e-12) <= 1
    assert excess.max() < 0.01


@pytest.mark.parametrize("p", [2, 3, 4, 6])
def test_symmetric_pairs_escape_saddle_points(rng, is_complex, p):
    """Each column rotates in a separate plane, so the start has C = 0 at any angles."""
    factory = FrameFactory(2 * p + 1, p, is_complex, rng)
    F, angles = factory.draw_rotation(factory.n), rng.uniform(1.6, 3, (40, 1, p))
    U, W = F[:, :p], F[:, :p] * np.cos(angles) + F[:, p : 2 * p] * np.sin(angles)
    lengths = np.array([factory.make_manifold().dist(U, target) for target in W])
    a, b = np.sort(angles[:, 0])[:, -2:].T / 2
    is_saddle = (b - a) / np.tan(b - a) + (a + b) / np.tan(a + b) < -0.01
    assert is_saddle.sum() > 20
    assert (lengths < np.linalg.norm(angles[:, 0], axis=1) - 1e-9)[is_saddle].all()
    with disable_extension():
        assert_allclose(lengths, factory.make_manifold().dist(U, W), rtol=1e-10)


def test_stack_residuals_include_fallback_pairs(tall_factory, numpy_batch_sizes):
    manifold, U = tall_factory.make_manifold(), tall_factory.draw_frame()
    W = np.stack(
        [tall_factory.draw_neighbor(U), pairs.flip_columns(U, 1), tall_factory.draw_frame()]
    )
    stacked = manifold.solve_log(U, W)
    assert numpy_batch_sizes[0] == 1
    for row, count, target in zip(stacked.residuals, stacked.iterations, W, strict=True):
        assert_allclose(row[:count], manifold.solve_log(U, target).residuals, atol=1e-9)
    assert (manifold.solve_log(U, W, starts=4).distance <= stacked.distance).all()


def make_memory_layouts(X):
    buffer = np.zeros([2 * size for size in X.shape], X.dtype)
    strided = buffer[(slice(None, None, -2),) * X.ndim]
    unaligned = np.frombuffer(bytearray(X.nbytes + 1), X.dtype, offset=1).reshape(X.shape)
    strided[...] = unaligned[...] = X
    read_only = X.copy()
    read_only.flags.writeable = False
    return (
        strided,
        unaligned,
        read_only,
        np.asfortranarray(X),
        X.astype(X.dtype.newbyteorder()),
        X.view(X.dtype.newbyteorder().newbyteorder()),  # Explicit native byte order.
    )


@pytest.mark.parametrize("stack", [(), (0,), (3,), (2, 0), (2, 2)], ids=str)
def test_extension_matches_numpy_for_any_memory_layout(tall_factory, stack):
    manifold, U = (
        tall_factory.make_manifold(retraction="exp"),
        tall_factory.draw_frame(*stack),
    )
    X = 0.1 * oracles.project_tangent(U, tall_factory.draw_ambient(*stack))
    W = manifold.exp(U, X)
    for u, x, w in zip(*map(make_memory_layouts, (U, X, W)), strict=True):
        assert_matches_numpy(manifold.exp, u, x)
        assert_matches_numpy(manifold.retraction, u, x)
        assert_matches_numpy(manifold.log, u, w)
        assert_matches_numpy(manifold.parallel_transport, u, x, x)
        assert_matches_numpy(manifold.dist, tall_factory.draw_frame(), w)


@pytest.mark.parametrize("stack", [(), (3,)], ids=str)
@pytest.mark.parametrize("perturbation", [np.nan, np.inf, 1e300, 1e100, 1e-2, 1e-5, 1e-300])
def test_extension_matches_numpy_for_corrupted_input(tall_factory, stack, perturbation):
    manifold, U = tall_factory.make_manifold(), tall_factory.draw_frame(*stack)
    X, W = tall_factory.draw_tangent(U), tall_factory.draw_neighbor(U)
    for function, arguments in [
        (manifold.exp, (U, X)),
        (manifold.log, (U, W)),
        (manifold.parallel_transport, (U, X, tall_factory.draw_tangent(U))),
    ]:
        for index in range(len(arguments)):
            copies = [Y.copy() for Y in arguments]
            copies[index].flat[-1] += perturbation
            assert_matches_numpy(function, *copies)


def test_extension_falls_back_for_unsupported_shape_or_dtype():
    def falls_back(function, count, *arguments):
        scalars = np.zeros(count)
        return function(scalars, *arguments) == count and np.isnan(scalars).all()

    extension, U = dispatch.extension, np.eye(4, 2)
    for count, *arguments in [
        (1, U, np.eye(5, 2)),
        (1, U, U + 0j),
        (1, U, U, np.empty((3, 2))),
        (2, U, U, U.copy()),
        (1, U.astype(np.float16), U.astype(np.float16)),
        (1, U, U, U.astype(np.float32)),
        (1, np.ones(1), np.ones(1)),
        (1, np.eye(2, 4), np.eye(2, 4)),
        (1, np.eye(2**9 + 1), np.eye(2**9 + 1)),
    ]:
        assert falls_back(extension.logarithm, count, *arguments)
    for arguments in [
        (U, U, np.eye(5, 2)),
        (U, U + 0j, U.copy()),
        (np.stack([U, U]), U, U.copy()),
        (U.T, U.T, U.T.copy()),
    ]:
        assert falls_back(extension.inner_product, 1, *arguments)
        assert falls_back(extension.projection, 1, *arguments)
        assert falls_back(extension.transport, 1, *arguments, U.copy())
    V, residuals = np.eye(4), np.empty((1, extension.MAX_RESIDUAL_COUNT))
    for arguments in [
        (1, V, V.copy(), residuals, 1),
        (1, V, np.eye(3), residuals, 2),
        (1, V, V.copy(), np.empty((1, 3)), 2),
        (2, V, V.copy(), residuals, 2),
    ]:
        assert falls_back(extension.solve_geodesics, *arguments)
    with pytest.raises(TypeError, match="dtype float64, got float32"):
        extension.logarithm(np.empty(1, np.float32), U, U)


@pytest.mark.parametrize("p", [1, 2, 5, 32, 64])
def test_scratch_memory_suffices_at_80_percent_capacity(rng, is_complex, p, monkeypatch):
    monkeypatch.setattr(dispatch.extension, "SCRATCH_MATRIX_COUNT", 80)
    factory = FrameFactory(2 * p + 1, p, is_complex, rng)
    U, W = factory.draw_frame(2, 300 // p**2 + 2).round(5)
    X = factory.make_manifold().log(U, W)
    assert_allclose(factory.make_manifold().exp(U, X), oracles.polar(W), atol=1e-11)


def test_scratch_overflow_aborts_before_corrupting_heap(capfd):
    program = """
from stiefel_canonical import CanonicalStiefel
from stiefel_canonical._compiled import extension
extension.SCRATCH_MATRIX_COUNT = 1
CanonicalStiefel(2, 1).dist([[1], [0]], [[0.6], [0.8]])
"""
    with pytest.raises(subprocess.CalledProcessError):
        run_python(program)
    assert "ran out of scratch memory" in capfd.readouterr().err


def test_concurrent_calls_match_serial_result(rng):
    manifold, frames = CanonicalStiefel(10, 2), oracles.draw_frame(rng, 120, 10, 2)
    expected = pairwise_distances(manifold, frames)
    with ThreadPoolExecutor(4) as pool:
        for table in pool.map(lambda _: pairwise_distances(manifold, frames), range(4)):
            assert_array_equal(table, expected)


def test_incompatible_scipy_falls_back_to_numpy_and_reports_error():
    program = """
import runpy, scipy.linalg.cython_blas as blas
blas.__pyx_capi__["dgemm"] = blas.__pyx_capi__["ddot"]
from stiefel_canonical import CanonicalStiefel
print(CanonicalStiefel(2, 1).dist([[1], [0]], [[0], [1]]))
runpy.run_module("stiefel_canonical", run_name="__main__")
"""
    output = run_python(program)
    assert float(output.split()[0]) == pytest.approx(np.pi / 2)
    assert all(part in output for part in ("NumPy alone", "TypeError", "dgemm"))
