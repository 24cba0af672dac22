"""Pickles of every release load completely. The files in ``data/`` never change.

Version 1 contains the manifolds, results and error of release 0.1. Version 2 adds a mass,
more result fields, and interpolants. Version 3 adds their periods, version 4 the
degree of a B-spline and means along an axis, and version 5 singular values.
"""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefel_canonical import (
    CanonicalStiefel,
    ComplexCanonicalStiefel,
    ConvergenceError,
    Interpolant,
    differentiable,
)

from .curves import compute_error, make_unit_vectors

X, Y = np.eye(3, 1), np.eye(3, 1, -1)


def load_version(version):
    path = Path(__file__).parent / "data" / f"version_{version}.pickle"
    return pickle.loads(path.read_bytes())


@pytest.fixture(params=[1, 2, 3, 4, 5])
def loaded(request):
    return load_version(request.param)


@pytest.mark.usefixtures("rng")
def test_manifolds_load_with_same_behavior(loaded):
    for manifold, expected in [
        (loaded["real"], CanonicalStiefel(6, 2, k=2, retraction="cayley")),
        (loaded["complex"], ComplexCanonicalStiefel(5, 2, k=3, retraction="polar")),
    ]:
        assert (repr(manifold), str(manifold), manifold.dim) == (
            repr(expected),
            str(expected),
            expected.dim,
        )
        assert (manifold.n, manifold.p, manifold.k) == (expected.n, expected.p, expected.k)
        U = manifold.random_point()
        assert U.shape == (manifold.k, manifold.n, manifold.p)
        step = manifold.random_tangent_vector(U)
        assert_allclose(manifold.retraction(U, step), expected.retraction(U, step))


#: The modules that pickles may name. docs/contributing.md promises to keep them.
STABLE_MODULES = {
    "_errors",
    "_manifold.stiefel",
    "_manifold.results",
    "_applications.variance",
    "_applications.interpolation.interpolate",
    "_autodiff.geometry",
    "_autodiff.interpolants",
}


def test_new_pickles_reference_only_stable_modules():
    referenced_modules = set()

    class RecordingUnpickler(pickle.Unpickler):
        def find_class(self, module, name):
            referenced_modules.add(module)
            return super().find_class(module, name)

    objects = [load_version(version) for version in (1, 2, 3, 4, 5)]
    objects += map(differentiable, (objects[1]["sparse"], objects[1]["hermite"]))
    RecordingUnpickler(io.BytesIO(pickle.dumps(objects))).load()
    package_modules = {
        module for module in referenced_modules if module.startswith("stiefel_canonical")
    }
    assert package_modules == {f"stiefel_canonical.{module}" for module in STABLE_MODULES}


def test_results_and_errors_load_with_all_fields(loaded):
    log, logs, mean, error = (loaded[name] for name in ("log", "logs", "mean", "error"))
    assert_allclose(log.tangent_vector, np.pi / 2 * Y, atol=1e-15)
    assert (log.iterations, log.is_shortest, log.residuals.shape) == (1, True, (1,))
    assert log.distance == log.lower_bound == pytest.approx(np.pi / 2)
    assert_allclose([logs.distance, logs.lower_bound], [[0, np.pi / 2]] * 2)
    assert_allclose(mean.point, (X + Y) / np.sqrt(2), atol=1e-15)
    assert (mean.variance, mean.iterations) == (pytest.approx(np.pi**2 / 16), 0)
    assert (mean.gradient_norms <= mean.gradient_norm).all()
    assert type(error) is ConvergenceError
    assert (str(error), error.residual, error.index) == ("stopped", 0.5, (1,))
    assert_allclose(error.iterate, Y)


@pytest.mark.parametrize("kind", ["weights", "dense", "sparse"])
def test_mass_matrix_is_restored(kind):
    """Each mass matrix is diag(4, 9, 1)."""
    assert load_version(2)[kind].dist(X / 2, Y / 3) == pytest.approx(np.pi / 2)


def test_interpolants_load_with_same_values():
    """The samples have the angle t², or a b, under the mass diag(4, 9)."""
    loaded, mass_sqrt = load_version(2), np.array([[2], [3]])
    assert compute_error(mass_sqrt * loaded["hermite"](0.3), make_unit_vectors(0.09)) < 1e-3
    assert (
        compute_error(
            mass_sqrt * loaded["grid of spans"]([0.3, 1.2]), make_unit_vectors(0.36), True
        )
        < 1e-12
    )
    assert (
        compute_error(mass_sqrt * loaded["quintic"]([0.3, 0.7]), make_unit_vectors(0.21))
        < 1e-10
    )


def test_periodic_interpolants_load_with_their_period():
    """The angle is t + sin(t) / 5, or t / 2 + s, under the mass diag(4, 9)."""
    loaded, mass_sqrt = load_version(3), np.array([[2], [3]])
    assert (
        compute_error(
            mass_sqrt * loaded["periodic"](-7), make_unit_vectors(-7 + np.sin(-7) / 5)
        )
        < 1e-3
    )
    assert (
        compute_error(mass_sqrt * loaded["Möbius strip"]([8, 0.3]), make_unit_vectors(4.3))
        < 1e-12
    )
    with pytest.raises(ValueError, match="outside the sampled range"):
        loaded["Möbius strip"]([8, 1.3])


def test_bsplines_and_grouped_means_load_with_same_values():
    """Its samples have the angle t + sin(t) / 5, under the mass diag(4, 9)."""
    loaded, mass_sqrt = load_version(4), np.array([[2], [3]])
    # With these samples, only degree 5 is so accurate.
    assert (
        compute_error(
            mass_sqrt * loaded["quintic B-spline"](-7),
            make_unit_vectors(-7 + np.sin(-7) / 5),
        )
        < 1e-6
    )
    assert_allclose(loaded["means"].point, [(X + Y) / np.sqrt(2), Y], atol=1e-15)
    assert_allclose(loaded["means"].variance, [np.pi**2 / 16, 0], atol=1e-15)


def test_ill_conditioned_bsplines_load_without_error():
    loaded = load_version("4_inaccurate")
    assert compute_error(loaded["graded"](1e-11), make_unit_vectors(-1.0)) < 1e-8
    assert compute_error(loaded["noisy repeat"](np.pi), make_unit_vectors(np.pi)) < 1e-12


def test_weighted_interpolants_load_with_same_spans():
    """The samples span (cos t, sin t, 0) and (0, 0, 1), under the mass diag(4, 9, 1).

    The singular values are 2 + cos t and 1. One padded sample lacks its second column.
    """
    loaded, mass_sqrt = load_version(5), np.array([[2], [3], [1]])

    def compute_residual(name, t, angle):
        return np.linalg.norm(
            [-np.sin(angle), np.cos(angle), 0] @ (mass_sqrt * loaded[name](t))
        )

    assert compute_residual("weighted B-spline", -7, -7) < 1e-4
    assert compute_residual("weighted spline", -7, -7) < 1e-3
    # Halfway between two samples, each weight is the first mode's fraction of the norm.
    ends = np.array([2, 3]) * np.pi / 12
    weights = (2 + np.cos(ends)) / np.hypot(2 + np.cos(ends), 1)
    assert (
        compute_residual("padded", ends.mean(), np.angle(weights @ np.exp(1j * ends)))
        < 1e-12
    )


def test_padded_bases_load_with_same_values():
    loaded = load_version("5_padded")
    assert (
        compute_error(loaded["interpolant"](loaded["parameters"]), loaded["values"]) < 1e-8
    )


@pytest.mark.parametrize("version", [2, 3, 4, "4_inaccurate", 5])
def test_loaded_interpolants_support_leave_one_out(version):
    functions = [f for f in load_version(version).values() if isinstance(f, Interpolant)]
    errors = [function.leave_one_out() for function in functions]
    for function, sample_errors in zip(functions, errors, strict=True):
        assert f" {len(sample_errors)} samples" in repr(function)
    assert np.nanmin(np.concatenate(errors)) < 0.01


def test_differentiable_wrappers_load_with_same_values():
    """The samples have the angle t, under the mass diag(4, 9)."""
    loaded, mass_sqrt = load_version("5_differentiable"), np.array([[2], [3]])
    U, W = make_unit_vectors(np.array([0.3, 0.8])) / mass_sqrt
    assert loaded["geometry"].dist(U, W) == pytest.approx(0.5)
    assert_allclose(loaded["interpolant"](0.3), U)
