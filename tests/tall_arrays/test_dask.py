"""The same functions accept Dask arrays, stay lazy, and read the data in few passes."""

import pickle
import tracemalloc
from collections import deque

import dask
import dask.array as da
import numpy as np
import pytest
import xarray
from distributed import Client
from numpy.testing import assert_allclose

from stiefel_canonical import (
    CanonicalStiefel,
    align,
    interpolate,
    karcher_mean,
    pairwise_distances,
)

from .. import oracles, pairs
from ..cluster import start_local_cluster
from ..conftest import FrameFactory, run_python
from ..manifold.test_stiefel import LabeledStiefel

CHUNKS = (2, 148, 90, 160)


@pytest.fixture(autouse=True)
def synchronous_scheduler():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def large_factory(is_complex, rng):
    return FrameFactory(sum(CHUNKS), 3, is_complex, rng)


def to_dask(X, row_chunks=CHUNKS, column_chunks=-1):
    return da.from_array(X, (*[1] * (X.ndim - 2), row_chunks, column_chunks))


def perturb_frame(factory, U, length):
    return pairs.add_noise(factory.rng, U, length / np.sqrt(factory.n))


def draw_samples(factory, count, *factors):
    return perturb_frame(factory, np.stack([factory.draw_frame(*factors)] * count), 0.2)


def assert_lazy_and_close(actual, expected):
    assert isinstance(actual, da.Array)
    assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
    assert actual.numblocks[-2] > 1
    assert_allclose(actual.compute(), expected, atol=1e-11, rtol=0)


class ReadCountingArray:
    """An array wrapper that counts the entries read, as a mock of an on-disk array."""

    def __init__(self, array):
        self.array, self.entries_read = array, 0
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim
        self.lazy = da.from_array(
            self, (*[1] * (self.ndim - 2), 20, -1), name=False, meta=array
        )

    def __getitem__(self, index):
        self.entries_read += self.array[index].size
        return self.array[index]

    def pop_pass_count(self):
        count, self.entries_read = self.entries_read / self.array.size, 0
        return count


TARGETS = {
    "near": lambda factory, U: perturb_frame(factory, U, 0.5),
    "random": lambda factory, U: factory.draw_frame(),
    "identical": lambda factory, U: U,
    "tiny distance": lambda factory, U: perturb_frame(factory, U, 1e-11),
    "one flip": lambda factory, U: U * [1, -1, 1],
    "all flipped": lambda factory, U: -U,
    "nearby flip": lambda factory, U: perturb_frame(factory, U, 1e-3) * [1, -1, 1],
    "one span": lambda factory, U: U @ factory.draw_rotation(3),
    "one column moved": lambda factory, U: pairs.rotate_column(factory.rng, U, 0, 2.0),
    "four decimals": lambda factory, U: perturb_frame(factory, U, 0.5).round(4),
}


@pytest.mark.parametrize("target", TARGETS)
def test_dask_pair_operations_match_numpy(large_factory, target):
    manifold, U = large_factory.make_manifold(), large_factory.draw_frame()
    W = TARGETS[target](large_factory, U)
    X = manifold.log(U, W)
    assert_lazy_and_close(manifold.log(to_dask(U), to_dask(W)), X)
    assert_lazy_and_close(manifold.exp(to_dask(U), to_dask(X)), manifold.exp(U, X))
    assert_lazy_and_close(
        manifold.geodesic(to_dask(U), to_dask(W))([0.3, 2]),
        manifold.geodesic(U, W)([0.3, 2]),
    )
    assert manifold.dist(to_dask(U), to_dask(W)) == pytest.approx(
        manifold.dist(U, W), 1e-13, 1e-15
    )


@pytest.mark.parametrize("noise", [1e-13, 1e-10, 1e-7])
def test_dask_log_is_accurate_for_noisy_sign_flips(large_factory, noise):
    """Rounding errors select among these geodesics, so the NumPy result may differ."""
    U = large_factory.draw_frame()
    W = perturb_frame(large_factory, U, noise) * [1, -1, 1]
    X = large_factory.make_manifold().log(to_dask(U), to_dask(W)).compute()
    assert oracles.compute_log_error(U, W, X) < 1e-11


def test_log_and_dist_accept_mixed_array_types_and_chunks(large_factory):
    manifold, U = large_factory.make_manifold(), large_factory.draw_frame()
    W = np.stack([perturb_frame(large_factory, U, 0.5), U * [1, -1, 1]])
    for first, second in [
        (U, to_dask(W)),
        (to_dask(U, 77, 2), W),
        (to_dask(U, 77), to_dask(W, column_chunks=1)),
    ]:
        assert_lazy_and_close(manifold.log(first, second), manifold.log(U, W))
    distances = large_factory.make_manifold().dist(to_dask(W)[:, None], [to_dask(U), W[0]])
    assert_allclose(distances, manifold.dist(W[:, None], [U, W[0]]), atol=1e-11)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("subspace", [False, True])
def test_dask_mean_and_distances_match_numpy(large_factory, k, subspace):
    manifold, frames = (
        large_factory.make_manifold(k=k),
        draw_samples(large_factory, 5, *[k][: k - 1]),
    )
    for points, options in [
        (to_dask(frames), {}),
        ([frames[0], *to_dask(frames[1:], 77, 2)], {"initial_point": frames[1]}),
    ]:
        mean = karcher_mean(manifold, points, subspace=subspace, **options)
        assert_lazy_and_close(
            mean.point, karcher_mean(manifold, frames, subspace=subspace, **options).point
        )
    assert_allclose(
        pairwise_distances(manifold, to_dask(frames)),
        pairwise_distances(manifold, frames),
        atol=1e-11,
    )


def test_dask_statistics_match_numpy_for_degenerate_samples(large_factory):
    manifold, (U, W) = large_factory.make_manifold(), draw_samples(large_factory, 2)
    frames = np.stack(
        [U.round(4), W, W, perturb_frame(large_factory, W, 1e-10), W * [1, -1, 1]]
    )
    distances = pairwise_distances(manifold, to_dask(frames))
    assert_allclose(distances, pairwise_distances(manifold, frames), atol=1e-13, rtol=0)
    for count in (1, 4):
        expected = karcher_mean(manifold, frames[:count]).point
        assert_lazy_and_close(
            karcher_mean(manifold, to_dask(frames[:count])).point, expected
        )


def draw_smooth_frames(factory, knots):
    U, X, Y = factory.draw_frame(3)
    return oracles.polar(U + np.multiply.outer(knots, X) + np.multiply.outer(knots**2, Y))


@pytest.mark.parametrize("is_complex", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_pair_operations_use_expected_pass_count(large_factory):
    manifold, U = large_factory.make_manifold(), large_factory.draw_frame()
    first, step = ReadCountingArray(U), ReadCountingArray(large_factory.draw_tangent(U))
    for target, passes in [
        ("near", 1),
        ("random", 1),
        ("tiny distance", 1),
        ("nearby flip", 2),
        ("one flip", 2.1),
        ("four decimals", 2),
    ]:
        second = ReadCountingArray(TARGETS[target](large_factory, U))
        for method in (manifold.dist, manifold.geodesic, manifold.log):
            result = method(first.lazy, second.lazy)
            assert (
                first.pop_pass_count()
                == second.pop_pass_count()
                == pytest.approx(passes, abs=0.06)
            ), target
        result.compute()
        assert first.pop_pass_count() == second.pop_pass_count() == 1
    manifold.dist(first.lazy, perturb_frame(large_factory, U, 1e-11) * [1, -1, 1])
    assert first.pop_pass_count() == 3
    manifold.exp(first.lazy, step.lazy)
    assert first.pop_pass_count() == step.pop_pass_count() == 1


def test_pass_count_and_graph_size_are_independent_of_iterations(large_factory):
    manifold, source = (
        large_factory.make_manifold(),
        ReadCountingArray(draw_samples(large_factory, 5)),
    )
    coarse, fine = (karcher_mean(manifold, source.lazy, tolerance=t) for t in (1e-2, 1e-13))
    assert coarse.iterations < fine.iterations
    assert len(coarse.point.dask) == len(fine.point.dask)
    assert source.pop_pass_count() == 2
    for call in (
        lambda: pairwise_distances(manifold, source.lazy),
        lambda: align(source.lazy),
        lambda: align(source.lazy, source.array[0]),
        fine.point.compute,
    ):
        call()
        assert source.pop_pass_count() == 1

    knots = np.linspace(0, 0.5, 7)
    source = ReadCountingArray(draw_smooth_frames(large_factory, knots))
    values = interpolate(manifold, knots, source.lazy)(np.linspace(0, 0.5, 9))
    assert source.pop_pass_count() <= 3.2
    assert values.chunksize == (1, 20, 3)
    values.compute()
    assert source.pop_pass_count() == 1


def test_invalid_dask_input_raises_error_that_names_cause(rng):
    manifold, U = CanonicalStiefel(400, 3), to_dask(oracles.draw_frame(rng, 400, 3))
    oversized_arguments = (
        CanonicalStiefel(10**9, 1000),
        da.zeros((9, 10**9, 1000), chunks=(1, 10**8, -1)),
    )
    for call, message in [
        (lambda: manifold.log(U, 2 * U), "point_b are not orthonormal"),
        (lambda: manifold.exp(U, U), "not tangent"),
        (lambda: manifold.log(U, U[U[:, 0] < 2]), "compute_chunk_sizes"),
        (lambda: manifold.nearest_point(U * np.array([1, 1, 0])), "rank deficient"),
        (lambda: manifold.nearest_point(U * np.nan), "matrix contains NaN"),
        (lambda: manifold.random_tangent_vector(U), "cannot stay out of core"),
        (lambda: karcher_mean(manifold, [2 * U, U]), r"points\[0\] are not orthonormal"),
        (lambda: karcher_mean(manifold, [U, U, 2 * U]), r"points\[2\] are not orthonormal"),
        (lambda: karcher_mean(manifold, [U, U * np.nan]), r"points\[1\] contains NaN"),
        (lambda: karcher_mean(*oversized_arguments), "out-of-core .* at most 8192"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_dask_frames_accept_lazy_weights_and_reject_mass_matrix(large_factory):
    weights = large_factory.rng.uniform(1, 9, large_factory.n)
    manifold = large_factory.make_manifold(mass=da.from_array(weights, 77))
    U = manifold.nearest_point(large_factory.draw_frame())
    W = U * [1, -1, 1]
    expected = large_factory.make_manifold(mass=weights).log(U, W)
    assert_lazy_and_close(manifold.log(to_dask(U), to_dask(W)), expected)
    with pytest.raises(ValueError, match=r"out of core.*vector of weights"):
        large_factory.make_manifold(mass=np.diag(weights)).log(to_dask(U), to_dask(W))


CONTAINERS = {
    "xarray": xarray.DataArray,
    "xarrays": lambda X: list(map(xarray.DataArray, X)),
    "deque": deque,
    "values": lambda X: dict(enumerate(X)).values(),
    "masked chunks": lambda X: X.map_blocks(np.ma.masked_invalid),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_of_lazy_frames_stay_lazy(large_factory, container):
    manifold, frames = large_factory.make_manifold(), draw_samples(large_factory, 3)
    for call in (
        lambda X: karcher_mean(manifold, X).point,
        lambda X: interpolate(manifold, [0, 1, 2], X)(0.5),
        lambda X: manifold.log(frames[0], X),
        align,
    ):
        assert_lazy_and_close(call(CONTAINERS[container](to_dask(frames))), call(frames))


def test_nested_lists_of_lazy_frames_stay_lazy(large_factory):
    manifold, frames = large_factory.make_manifold(k=2), draw_samples(large_factory, 3, 2)
    nested = [[to_dask(X), Y] for X, Y in frames]
    expected = karcher_mean(manifold, frames).point
    assert_lazy_and_close(karcher_mean(manifold, nested).point, expected)
    assert_lazy_and_close(manifold.log(expected, nested), manifold.log(expected, frames))


def test_masked_entries_in_chunks_raise_value_error(large_factory):
    U = large_factory.draw_frame()
    masked = da.ma.masked_where(np.eye(large_factory.n, 3) > 0, to_dask(U))
    for call in (
        large_factory.make_manifold().nearest_point,
        lambda X: large_factory.make_manifold().log(U, X),
        lambda X: align(X, U),
    ):
        with pytest.raises(ValueError, match="masked entries"):
            call(masked)


def test_memory_map_mixed_with_dask_array_is_not_copied(rng, tmp_path):
    np.save(tmp_path / "frame.npy", oracles.draw_frame(rng, 200_000, 3))
    U = np.load(tmp_path / "frame.npy", mmap_mode="r")
    W = to_dask(oracles.draw_frame(rng, 200_000, 3), 10_000)
    manifold = CanonicalStiefel(*U.shape)
    expected = manifold.dist(U, W.compute())
    tracemalloc.start()
    distance = manifold.dist(U, W)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert distance == pytest.approx(expected)
    assert peak < U.nbytes / 2


def test_unpickled_interpolant_stays_lazy(large_factory):
    knots = np.linspace(0, 0.5, 7)
    frames = draw_smooth_frames(large_factory, knots)
    pickled = pickle.dumps(
        interpolate(large_factory.make_manifold(), knots, to_dask(frames))
    )
    expected = interpolate(large_factory.make_manifold(), knots, frames)(0.3)
    assert_lazy_and_close(pickle.loads(pickled)(0.3), expected)


def test_dask_mean_accepts_subclass_with_custom_constructor(rng):
    factory = FrameFactory(sum(CHUNKS), 3, False, rng)
    frames = draw_samples(factory, 3)
    mean = karcher_mean(LabeledStiefel("modes", factory.n), to_dask(frames))
    assert_lazy_and_close(mean.point, karcher_mean(factory.make_manifold(), frames).point)


@pytest.mark.slow
def test_results_on_distributed_cluster_match_numpy(rng):
    factory = FrameFactory(sum(CHUNKS), 3, False, rng)
    manifold, frames, knots = (
        factory.make_manifold(),
        draw_samples(factory, 4),
        np.arange(4),
    )
    U, W = frames[0], frames[0] * [1, -1, 1]
    with (
        start_local_cluster() as cluster,
        Client(cluster) as client,
        dask.config.set({"scheduler": client, "optimization.fuse.active": False}),
    ):
        first, second = to_dask(U), to_dask(frames[1])
        for _ in range(10):
            manifold.log(first, second).compute()
        assert_lazy_and_close(manifold.log(to_dask(U), to_dask(W)), manifold.log(U, W))
        assert_lazy_and_close(
            karcher_mean(manifold, align(to_dask(frames))).point,
            karcher_mean(manifold, frames).point,
        )
        assert_lazy_and_close(
            interpolate(manifold, knots, to_dask(frames))(1.5),
            interpolate(manifold, knots, frames)(1.5),
        )
        assert "run_spec" not in str(client.get_scheduler_logs())
        assert all(
            client.run(lambda dask_worker: dask_worker.state.executed_count).values()
        )


def test_package_import_does_not_import_dask():
    code = "import sys, stiefel_canonical; print('dask' in sys.modules)"
    assert run_python(code) == "False\n"


def test_lazy_result_is_unaffected_by_input_mutation(tall_factory):
    U, W = tall_factory.draw_samples(2, 0.3)
    expected = oracles.log(U, W)
    step = tall_factory.make_manifold().log(da.from_array(U), W)
    W[:] = 0
    assert_allclose(step.compute(), expected, atol=1e-12)


def test_unsupported_dask_input_raises_eagerly():
    manifold, U = CanonicalStiefel(4, 2), np.eye(4, 2)
    with pytest.raises(ValueError, match="must contain numbers"):
        manifold.dist(da.from_array(U.astype(str)), U)
    with pytest.raises(ValueError, match="mass matrix cannot stay out of core"):
        CanonicalStiefel(4, 2, mass=da.eye(4))
    with pytest.raises(ValueError, match="8194 columns in total"):
        karcher_mean(manifold, da.broadcast_to(U, (4097, 4, 2)))
    curve = interpolate(manifold, [0, 1], da.broadcast_to(U, (2, 4, 2)))
    assert curve([]).compute().shape == (0, 4, 2)


@pytest.mark.parametrize("container", [np.asarray, da.from_array])
@pytest.mark.parametrize("count", [2, 9])
@pytest.mark.parametrize(("subspace", "scale"), [(False, 1), (True, 1), (True, 2)])
def test_nonfinite_velocity_error_names_index(
    tall_factory, container, count, subspace, scale
):
    frames = container(scale * tall_factory.draw_samples(count, 0.1))
    velocities = np.zeros(frames.shape)
    velocities[1, 0, 0] = np.nan
    options = {"velocities": velocities, "subspace": subspace}
    with pytest.raises(ValueError, match=r"velocities\[1\] contains NaN"):
        interpolate(tall_factory.make_manifold(), range(count), frames, **options)
