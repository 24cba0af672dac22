"""Results are independent of input representation, and invalid input raises an error."""

import re
import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from stiefel_canonical import CanonicalStiefel, align, karcher_mean

from .. import oracles

MANIFOLD, U = CanonicalStiefel(5, 2), np.eye(5, 2)


def as_matrix(X):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        return np.matrix(X)


def as_read_only(X):
    return np.broadcast_to(X, X.shape)


REPRESENTATIONS = {
    "list": np.ndarray.tolist,
    "matrix": as_matrix,
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "read-only": as_read_only,
    "big-endian": lambda X: X.astype(X.dtype.newbyteorder(">")),
    "unmasked": np.ma.array,
}


def compute_results(manifold, U, W, X):
    return [
        manifold.log(U, W),
        manifold.dist(U, W),
        manifold.exp(U, X),
        manifold.pair_mean(U, W),
        manifold.parallel_transport(U, X, X),
        manifold.inverse_retraction(U, W),
        karcher_mean(manifold, [U, W, W]).point,
        align(W, U),
    ]


@pytest.fixture
def reference_inputs(tall_factory):
    U = tall_factory.draw_frame()
    return U, tall_factory.draw_neighbor(U), tall_factory.draw_tangent(U)


@pytest.mark.parametrize("representation", REPRESENTATIONS)
def test_array_representations_give_bitwise_equal_results(
    tall_factory, reference_inputs, representation
):
    expected = compute_results(tall_factory.make_manifold(), *reference_inputs)
    actual = compute_results(
        tall_factory.make_manifold(),
        *map(REPRESENTATIONS[representation], reference_inputs),
    )
    for result, reference in zip(actual, expected, strict=True):
        assert type(result) is type(reference)
        assert_array_equal(result, reference, strict=True)


def test_memory_mapped_arrays_match_ndarray(tall_factory, reference_inputs, tmp_path):
    np.save(tmp_path / "arrays.npy", reference_inputs)
    actual = compute_results(
        tall_factory.make_manifold(), *np.load(tmp_path / "arrays.npy", mmap_mode="r")
    )
    for result, reference in zip(
        actual,
        compute_results(tall_factory.make_manifold(), *reference_inputs),
        strict=True,
    ):
        assert_array_equal(result, reference, strict=True)


def test_integer_input_is_promoted_to_double_precision(tall_factory):
    axes = np.eye(12, dtype=np.uint8)
    X = tall_factory.make_manifold().log(axes[:, :3], axes[:, 3:6])
    assert X.dtype == (complex if tall_factory.is_complex else float)
    assert_allclose(X, np.pi / 2 * axes[:, 3:6].astype(float), atol=1e-14)


@pytest.mark.parametrize("precision", [1e-4, 1e-7])
def test_rounded_frames_are_reorthonormalized(tall_factory, reference_inputs, precision):
    single_dtype = np.complex64 if tall_factory.is_complex else np.float32
    U, W, X = (
        Z.round(4) if precision == 1e-4 else Z.astype(single_dtype)
        for Z in reference_inputs
    )
    exact = [oracles.polar(Z.astype(reference_inputs[0].dtype)) for Z in (U, W)]
    expected = compute_results(
        tall_factory.make_manifold(), *exact, oracles.project_tangent(exact[0], X)
    )
    for result, reference in zip(
        compute_results(tall_factory.make_manifold(), U, W, X), expected, strict=True
    ):
        assert np.asarray(result).dtype == np.asarray(reference).dtype
        assert_allclose(result, reference, atol=1e-12)


def test_exp_accepts_rounding_error_in_tiny_step(tall_factory):
    U = tall_factory.draw_frame()
    assert_allclose(
        tall_factory.make_manifold().exp(U, 1e-15 * tall_factory.draw_ambient()),
        U,
        atol=1e-14,
    )


def test_results_never_alias_the_input():
    outputs = [
        MANIFOLD.exp(U, 0 * U),
        align(U, U),
        align([U]),
        karcher_mean(MANIFOLD, U[None]).point,
    ]
    outputs += [
        karcher_mean(MANIFOLD, [U], initial_point=U).point,
        MANIFOLD.nearest_point(U),
    ]
    assert not any(np.shares_memory(output, U) for output in outputs)


INVALID_FRAMES = [
    (np.where(U, np.nan, 0), "NaN or infinity"),
    (np.where(U, np.inf, 0), "NaN or infinity"),
    (1e200 * U, "too large"),
    (U.T, "transpose"),
    (np.eye(6, 2), r"shape \(5, 2\).*\(6, 2\)"),
    (3.0, "must have shape"),
    (1.01 * U, "0.0201.*nearest_point"),
    (0 * U, "not orthonormal"),
    (U + 0j, "ComplexCanonicalStiefel"),
    ([[1, 0], [0]], "ragged"),
    (U.astype(str), "must contain numbers"),
    ({}, "must contain numbers"),
    (scipy.sparse.csr_matrix(U), "toarray"),
    (np.ma.masked_equal(U, 1), "masked"),
]


@pytest.mark.parametrize(
    ("invalid", "cause"), INVALID_FRAMES, ids=range(len(INVALID_FRAMES))
)
def test_invalid_frame_error_names_argument_and_cause(invalid, cause):
    calls = [
        ("point ", lambda: MANIFOLD.exp(invalid, 0 * U)),
        ("point ", lambda: MANIFOLD.parallel_transport(invalid, 0 * U, 0 * U)),
        (r"points\[1\]", lambda: karcher_mean(MANIFOLD, [U, invalid])),
        ("initial_point", lambda: karcher_mean(MANIFOLD, [U], initial_point=invalid)),
    ]
    for method in (
        MANIFOLD.log,
        MANIFOLD.dist,
        MANIFOLD.solve_log,
        MANIFOLD.geodesic,
        MANIFOLD.inverse_retraction,
    ):
        calls += [("point_a", lambda method=method: method(invalid, U))]
        calls += [("point_b", lambda method=method: method(U, invalid))]
    for name, call in calls:
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CanonicalStiefel(2, 3), "p must not exceed n"),
        (lambda: CanonicalStiefel(3, 0), "p must be an integer"),
        (lambda: CanonicalStiefel(3.0, 2), "n must be an integer"),
        (lambda: CanonicalStiefel(3, 2, k=True), "k must be an integer"),
        (lambda: CanonicalStiefel(3, 2, retraction="svd"), "retraction 'svd'.*'polar'"),
        (lambda: CanonicalStiefel(5, 1).log(U[:, 0], U[:, 1]), r"\[\.\.\., None\]"),
        (lambda: CanonicalStiefel(5, 2, k=3).log(U, U), r"\(3, 5, 2\)"),
        (lambda: MANIFOLD.solve_log(U, U, method="newton"), "method 'newton'.*'auto'"),
        (lambda: MANIFOLD.solve_log(U, U, tolerance=0), "tolerance"),
        (lambda: MANIFOLD.solve_log(U, U, tolerance=np.nan), "tolerance"),
        (lambda: MANIFOLD.solve_log(U, U, max_iterations=0), "max_iterations"),
        (lambda: MANIFOLD.solve_log(U, U, starts=1.5), "starts"),
        (lambda: MANIFOLD.log([U, U], [U, U, U]), "do not broadcast"),
        (
            lambda: MANIFOLD.dist(U, [[U, U], [U, 2 * U]]),
            r"point_b\[1, 1\] are not orthonormal",
        ),
        (lambda: MANIFOLD.exp(U, U), "tangent_vector is not tangent.*projection"),
        (lambda: MANIFOLD.exp(U, [0 * U, np.nan * U]), r"tangent_vector\[1\] contains NaN"),
        (lambda: MANIFOLD.parallel_transport(U, U, 0 * U), "direction is not tangent"),
        (lambda: MANIFOLD.parallel_transport(U, 0 * U, U), "tangent_vector is not tangent"),
        (
            lambda: CanonicalStiefel(5, 2, retraction="exp").retraction(U, np.nan * U),
            "not finite",
        ),
        (lambda: MANIFOLD.geodesic(U, U)(np.nan), "t is NaN"),
        (lambda: MANIFOLD.geodesic(U, U)(1j), "t must be real"),
        (lambda: MANIFOLD.nearest_point(np.ones((5, 2))), "matrix is rank deficient"),
        (lambda: MANIFOLD.nearest_point(np.nan * U), "matrix contains NaN"),
        (
            lambda: CanonicalStiefel(2, 2).dist(np.eye(2), [np.eye(2), np.eye(2)[::-1]]),
            r"index \[1\].*two components, and no geodesic joins",
        ),
    ],
)
def test_invalid_argument_raises_specific_message(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_orthonormality_and_tangency_tolerances_are_enforced():
    manifold, U, X = CanonicalStiefel(4, 2), np.eye(4, 2), np.eye(4, 2, -2) * [1, 0]
    assert manifold.dist(U * np.sqrt(1 + 7.7e-3), U) < 1e-15
    with pytest.raises(ValueError, match="not orthonormal"):
        manifold.dist(U * np.sqrt(1 + 7.9e-3), U)
    for step, tolerance in [(X, 1e-2), (0 * X, 1e-6)]:
        normal = tolerance * U * [1, 0]
        assert np.allclose(manifold.exp(U, step + 0.9 * normal), manifold.exp(U, step))
        with pytest.raises(ValueError, match="not tangent"):
            manifold.exp(U, step + 1.1 * normal)


@pytest.mark.parametrize("p", [130, 300])
def test_rank_deficient_matrix_with_small_entrywise_defect_raises(p):
    manifold, frame = CanonicalStiefel(p + 1, p), np.eye(p + 1, p)
    singular = frame @ (np.eye(p) - 1 / p)
    with pytest.raises(ValueError, match=r"not orthonormal.*Frobenius norm"):
        manifold.dist(singular, frame)
    with pytest.raises(ValueError, match="linearly dependent"):
        manifold.dist(singular, frame, subspace=True)


def test_unordered_set_input_raises():
    with pytest.raises(ValueError, match="A set has no order"):
        CanonicalStiefel(2, 1).geodesic([[1], [0]], [[0], [1]])({0.1, 0.2})


@pytest.mark.parametrize("has_mass", [False, True])
def test_non_horizontal_vector_raises_and_suggested_projection_works(rng, has_mass):
    mass = np.diag(np.arange(1.0, 6)) + 0.1 if has_mass else np.eye(5)
    manifold = CanonicalStiefel(5, 2, mass=mass if has_mass else None)
    point, X = rng.standard_normal((2, 5, 2))
    U = manifold.nearest_point(point)
    if has_mass:
        formula = "X - U @ (U.conj().T @ (mass @ X))"
        horizontal = X - U @ (U.conj().T @ (mass @ X))
    else:
        formula = "X - U @ (U.conj().T @ X)"
        horizontal = X - U @ (U.conj().T @ X)
    with pytest.raises(ValueError, match=re.escape(formula)):
        manifold.parallel_transport(point, 0 * X, X, subspace=True)
    result = manifold.parallel_transport(point, 0 * X, horizontal, subspace=True)
    assert_allclose(result, horizontal, atol=1e-14)
