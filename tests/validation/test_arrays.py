"""All functions accept the same containers, and the hint in each error message works."""

import datetime
from collections import deque

import autograd
import numpy as np
import pandas as pd
import pymanopt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from stiefel_canonical import (
    CanonicalStiefel,
    ComplexCanonicalStiefel,
    align,
    differentiable,
    geometric_median,
    interpolate,
    karcher_mean,
    pairwise_distances,
)
from stiefel_canonical._validation.options import get_thread_count

from .. import oracles
from ..conftest import FrameFactory
from ..curves import make_unit_vectors

PUBLIC_CALLS = {
    "log": lambda m, X: m.log(m.nearest_point(np.eye(*SHAPE)), X),
    "dist": lambda m, X: m.dist(X, np.eye(*SHAPE)),
    "exp": lambda m, X: m.exp(X, np.zeros(SHAPE)),
    "nearest_point": lambda m, X: m.nearest_point(X),
    "align": lambda m, X: align(X),
    "mean": lambda m, X: karcher_mean(m, X).point,
    "median": lambda m, X: geometric_median(m, X).point,
    "distances": lambda m, X: pairwise_distances(m, X),
    "others": lambda m, X: pairwise_distances(m, [np.eye(*SHAPE)], X),
    "interpolate": lambda m, X: interpolate(m, range(4), X)(1.5),
}
SHAPE = 5, 2
MANIFOLD = CanonicalStiefel(*SHAPE)


@pytest.fixture(params=PUBLIC_CALLS)
def call_api(request):
    return lambda points: PUBLIC_CALLS[request.param](MANIFOLD, points)


@pytest.fixture
def frames(rng):
    return FrameFactory(*SHAPE, False, rng).draw_neighbor(
        np.stack([np.eye(*SHAPE)] * 4), 0.3
    )


def to_object_array(items):
    array = np.empty(len(items), object)
    array[:] = list(items)
    return array


CONTAINERS = {
    "dict values": lambda X: dict(enumerate(X)).values(),
    "dict keys": lambda X: dict.fromkeys(tuple(map(tuple, U)) for U in X).keys(),
    "deque": deque,
    "generator": iter,
    "Series": lambda X: pd.Series(list(X), index=[7, 5, 3, 1]),
    "object array": to_object_array,
    "object entries": lambda X: X.astype(object),
    "nullable": lambda X: [pd.DataFrame(U, dtype="Float64") for U in X],
    "unmasked": lambda X: list(np.ma.array(X)),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_container_input_matches_ndarray(call_api, frames, container):
    assert_array_equal(
        call_api(CONTAINERS[container](frames)), call_api(frames), strict=True
    )


def test_npz_values_match_ndarray_and_npz_mapping_raises(call_api, frames, tmp_path):
    np.savez(tmp_path / "frames.npz", *frames)
    with np.load(tmp_path / "frames.npz") as file:
        assert_array_equal(call_api(file.values()), call_api(frames))
        with pytest.raises(ValueError, match=r"mapping.*values\(\)"):
            call_api(file)


def test_hdf5_datasets_match_ndarray(call_api, frames, tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file.update({f"runs/{i}": U for i, U in enumerate(frames)}, stack=frames)
        assert_array_equal(call_api(file["runs"].values()), call_api(frames))
        assert_array_equal(call_api(file["stack"]), call_api(frames))


def test_dict_views_are_accepted_as_parameters_weights_and_points(frames):
    samples, knots = dict(zip([3, 1, 2, 4.5], frames, strict=True)), [3, 1, 2, 4.5]
    curve = interpolate(MANIFOLD, samples.keys(), samples.values())
    assert_allclose(curve(samples.keys()), frames, atol=1e-14)
    assert_array_equal(
        karcher_mean(MANIFOLD, samples.values(), samples.keys()).point,
        karcher_mean(MANIFOLD, frames, knots).point,
    )


def test_scipy_rotations_are_accepted_as_points():
    manifold = CanonicalStiefel(3, 3)
    rotations = Rotation.from_rotvec(np.outer([0.1, 0.2, 0.6], [0, 0.6, 0.8]))
    assert manifold.dist(rotations[0], rotations[2]) == pytest.approx(0.5)
    for inputs in (rotations, list(rotations)):
        mean = karcher_mean(manifold, inputs).point
        assert_allclose(Rotation.from_matrix(mean).as_rotvec(), [0, 0.18, 0.24], atol=1e-10)


@pytest.mark.parametrize("container", [list, deque, to_object_array, np.ma.stack])
def test_masked_entries_raise(call_api, frames, container):
    masked = [np.ma.array(U, mask=np.eye(*SHAPE) * (i == 2)) for i, U in enumerate(frames)]
    with pytest.raises(ValueError, match="masked entries"):
        call_api(container(masked))


def test_masked_rows_and_missing_values_raise(frames):
    masked = np.ma.array(frames[0], mask=np.eye(*SHAPE))
    missing = pd.DataFrame(frames[0], dtype="Float64").mask(masked.mask)
    for invalid in (list(masked), [list(row) for row in masked], missing):
        with pytest.raises(ValueError, match=r"masked entries|missing value"):
            MANIFOLD.nearest_point(invalid)


def test_stack_on_last_axis_raises_with_moveaxis_hint(call_api, frames):
    inputs = np.moveaxis(frames, 0, -1)
    with pytest.raises(ValueError, match=r"np\.moveaxis\(\w+, -1, 0\)"):
        call_api(inputs)
    assert_array_equal(call_api(np.moveaxis(inputs, -1, 0)), call_api(frames))


def test_stack_of_row_vectors_raises_with_swapaxes_hint(call_api, frames):
    inputs = np.stack([U.T for U in frames])
    with pytest.raises(ValueError, match=r"np\.swapaxes\(\w+, -1, -2\)") as caught:
        call_api(inputs)
    assert "transpose" not in str(caught.value)
    assert_array_equal(call_api(np.swapaxes(inputs, -1, -2)), call_api(frames))


DAYS = [datetime.datetime(2020, 1, day) for day in (1, 2, 4)]


@pytest.mark.parametrize(
    "t",
    [
        DAYS,
        [day.date() for day in DAYS],
        np.array(DAYS, "datetime64[D]"),
        pd.DatetimeIndex(DAYS),
        pd.DatetimeIndex(DAYS, tz="UTC"),
        pd.Series(DAYS),
        pd.DatetimeIndex(DAYS) - DAYS[0],
    ],
    ids=lambda t: type(t).__name__,
)
def test_datetime_parameters_raise_with_conversion_hint(t):
    manifold, frames = CanonicalStiefel(2, 1), make_unit_vectors(np.array([0, 0.1, 0.3]))
    with pytest.raises(ValueError, match=r"\(t - t\[0\]\) / np.timedelta64\(1, 's'\)"):
        interpolate(manifold, t, frames)
    if isinstance(t, list):
        t = np.array(t, "datetime64[us]")
    curve = interpolate(manifold, (t - t[0]) / np.timedelta64(1, "s"), frames)
    assert_allclose(curve(2 * 86_400), make_unit_vectors(0.2))


def test_traced_input_raises_with_differentiable_hint(frames):
    W = frames[0]
    for cost in (lambda X: MANIFOLD.dist(X, W), lambda X: MANIFOLD.dist([X], W)[0]):
        with pytest.raises(ValueError, match=r"differentiable\(manifold\)"):
            autograd.grad(cost)(frames[1])
    geometry, traced = differentiable(MANIFOLD), pymanopt.function.autograd(MANIFOLD)
    problem = pymanopt.Problem(MANIFOLD, traced(lambda X: geometry.squared_dist(X, W)))
    result = pymanopt.optimizers.SteepestDescent(verbosity=0).run(problem)
    assert_allclose(result.point, W, atol=1e-6)


def test_long_transport_raises_and_succeeds_in_shorter_steps(rng):
    U = oracles.draw_frame(rng, *SHAPE)
    direction = oracles.draw_tangent(rng, U, 1500)
    for factor in (1, 1e6):
        with pytest.raises(ValueError, match=r"at most 1000.*shorter steps"):
            MANIFOLD.parallel_transport(U, factor * direction, direction)
    generator, step = oracles.build_full_generator(U, direction / 2), direction / 2
    for _ in range(2):
        U, step = MANIFOLD.exp(U, step), MANIFOLD.parallel_transport(U, step, step)
    assert_allclose(step, generator @ U, atol=1e-7)


@pytest.mark.slow
def test_extreme_limits_and_recursive_lists_raise_without_hanging(frames):
    with pytest.raises(ValueError, match="starts must not exceed 10000"):
        MANIFOLD.solve_log(frames[0], frames[1], starts=10**9)
    options = {"tolerance": 1e-300, "max_iterations": 10**12}
    with pytest.raises(RuntimeError, match="did not converge"):
        karcher_mean(MANIFOLD, frames, **options)
    for method in ("auto", "zimmermann"):
        with pytest.raises(RuntimeError, match="did not converge"):
            MANIFOLD.solve_log(frames[0], frames[1], method=method, **options)
    nested = []
    nested.append(nested)
    with pytest.raises(ValueError, match="nested too deeply"):
        align(nested)


BOOLEAN_OPTION_CALLS = {
    "log": lambda X, flag: MANIFOLD.log(X[0], X, subspace=flag),
    "dist": lambda X, flag: MANIFOLD.dist(X[0], X, subspace=flag),
    "squared_dist": lambda X, flag: MANIFOLD.squared_dist(X[0], X, subspace=flag),
    "mean": lambda X, flag: karcher_mean(MANIFOLD, X, subspace=flag).point,
    "median": lambda X, flag: geometric_median(MANIFOLD, X, subspace=flag).point,
    "distances": lambda X, flag: pairwise_distances(MANIFOLD, X, subspace=flag),
    "interpolate": lambda X, flag: interpolate(MANIFOLD, range(4), X, subspace=flag)(0.5),
    "extrapolate": lambda X, flag: interpolate(MANIFOLD, range(4), X, extrapolate=flag)(4),
    "align": lambda X, flag: align(X, return_transform=flag)[1],
}


@pytest.mark.parametrize("name", BOOLEAN_OPTION_CALLS)
@pytest.mark.parametrize("value", ["False", "", b"True"])
def test_string_for_boolean_option_raises_type_error(frames, name, value):
    with pytest.raises(TypeError, match=f"must be True or False, got the string {value!r}"):
        BOOLEAN_OPTION_CALLS[name](frames, value)
    with pytest.raises(TypeError, match="must be True or False"):  # As from an npz file.
        BOOLEAN_OPTION_CALLS[name](frames, np.array(value))
    assert_array_equal(
        BOOLEAN_OPTION_CALLS[name](frames, np.True_),
        BOOLEAN_OPTION_CALLS[name](frames, True),
    )


@pytest.mark.parametrize(("workers", "expected"), [(-1, 3), (2, 2), (16, 3)])
def test_thread_count_respects_cpu_affinity(monkeypatch, workers, expected):
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("os.process_cpu_count", lambda: 3)
    assert get_thread_count(workers) == expected


@pytest.fixture(
    params=[
        pytest.param("jax", marks=pytest.mark.jax),
        pytest.param("torch", marks=pytest.mark.torch),
    ]
)
def bfloat16(request):
    library = pytest.importorskip("jax.numpy" if request.param == "jax" else "torch")
    return lambda X: library.asarray(X, dtype=library.bfloat16)


def test_bfloat16_frames_are_reorthonormalized(call_api, frames, bfloat16):
    rounded = bfloat16(frames)
    values = np.array(rounded.tolist())
    assert oracles.compute_gram_error(values) > 1e-3
    for inputs in (rounded, list(rounded)):
        assert_allclose(call_api(inputs), call_api(oracles.polar(values)), atol=1e-9)


def test_bfloat16_tangent_vector_is_unchanged_and_invalid_frame_raises(frames, bfloat16):
    U, step = np.eye(*SHAPE), np.eye(*SHAPE, -2) * (1 - 2**-8)
    assert_allclose(
        MANIFOLD.exp(bfloat16(U), bfloat16(step)), oracles.exp(U, step), atol=1e-15
    )
    with pytest.raises(ValueError, match="not orthonormal"):
        MANIFOLD.dist(U, bfloat16(1.02 * frames))


def test_tensors_without_gradient_tracking_are_accepted(call_api, frames, torch):
    with torch.no_grad():
        assert_array_equal(
            call_api(torch.nn.Parameter(torch.tensor(frames))), call_api(frames)
        )
    assert_array_equal(call_api(torch.tensor(-1j * frames).conj().imag), call_api(frames))


def test_torch_conjugate_bit_is_resolved(rng, torch):
    V = torch.linalg.svd(
        torch.tensor(oracles.draw_gaussian(rng, (2, 5), True)), False
    ).Vh.mH
    assert V.is_conj()
    assert ComplexCanonicalStiefel(*SHAPE).dist(V, V.tolist()) < 1e-14


def test_forward_mode_dual_tensor_raises(call_api, frames, torch):
    forward = torch.autograd.forward_ad
    with forward.dual_level():
        dual = forward.make_dual(torch.tensor(frames), torch.tensor(frames))
        with pytest.raises(ValueError, match="being traced"):
            call_api(dual)
        assert_array_equal(call_api(dual.detach()), call_api(frames))


def test_infinitely_nested_sequence_error_names_its_type():
    class VectorArray:
        def __len__(self):
            return 1

        def __getitem__(self, index):
            return [VectorArray()][index]

    with pytest.raises(ValueError, match=r"points\[0\] is a VectorArray.*Pass arrays"):
        karcher_mean(MANIFOLD, [VectorArray()])
