"""Accuracy and time of the ``interpolate`` methods on parameter grids."""

from functools import partial
from itertools import product

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import eigsh

from stiefel_canonical import CanonicalStiefel, align, interpolate
from tests import oracles

from .bsplines import fit_scipy_spline
from .measurement import (
    check_error,
    format_duration,
    measure_min_time,
    measure_time_ratios,
    time_interleaved,
)
from .small_frames import make_call_loop
from .workloads import make_smooth_curve

AXIS = np.linspace(0, 1, 17)
GRID = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), axis=-1).reshape(-1, 2)


def build_string_model(n=1000, p=6):
    """Build a finite-element string with locally varying stiffness and foundation."""
    h, x = 1 / (n + 1), np.linspace(0, 1, 2 * n + 3)
    M = h / 6 * scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))

    def compute_modes(a, b):
        k = (1 + 2 * a * np.exp(-(((x[1::2] - 0.3) / 0.15) ** 2))) / h
        foundation = 100 * b * h * np.exp(-(((x[2:-1:2] - 0.7) / 0.15) ** 2))
        bands = [-k[1:-1], k[1:] + k[:-1] + foundation, -k[1:-1]]
        K = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], format="csc")
        vectors = eigsh(K, p, M, sigma=0, v0=np.arange(n))[1]
        return vectors * np.sign(vectors[0])

    return CanonicalStiefel(n, p, mass=M), M, compute_modes


def benchmark_methods():
    manifold, M, compute_modes = build_string_model()
    frames = align([compute_modes(*x) for x in GRID], by="sign", mass=M)
    queries = np.random.default_rng(0).random((40, 2))
    expected = [compute_modes(*x) for x in queries]
    fit = partial(interpolate, manifold, GRID, frames)

    def evaluate_baseline(spline, x):  # The SciPy baseline.
        Y = spline(x)
        values, vectors = np.linalg.eigh(Y.T @ (M @ Y))
        return Y @ ((vectors / np.sqrt(values)) @ vectors.T)

    for name, fit_method in {
        '"geodesic"': partial(fit, method="geodesic"),
        '"spline"': fit,
        '"bspline"': partial(fit, method="bspline"),
        '"bspline", degree=5': partial(fit, method="bspline", degree=5),
        '"polynomial"': partial(fit, method="polynomial"),
        '"rbf"': partial(fit, method="rbf"),
        '"rbf", kernel="quintic"': partial(fit, method="rbf", kernel="quintic"),
        "NdBSpline and a polar factor": lambda: partial(
            evaluate_baseline, fit_scipy_spline([AXIS, AXIS], frames)
        ),
    }.items():
        interpolant = fit_method()
        error = manifold.dist([interpolant(x) for x in queries], expected).max()
        yield {
            "method": name,
            "max error": check_error(error, 1e-2),
            "fit time": format_duration(measure_min_time(fit_method)),
            "time per value": format_duration(
                measure_min_time(partial(interpolant, queries[0]))
            ),
        }


def benchmark_parameter_counts(n=1000, p=4):
    """Time one value and one derivative at random points, with six nodes per axis."""
    manifold = CanonicalStiefel(n, p)
    curve = make_smooth_curve(n, p)
    rng = np.random.default_rng(0)
    for d in range(1, 6):
        nodes = np.array(list(product(*d * [np.linspace(0, 1, 6)])))
        frames, queries = curve((nodes**2).mean(axis=1)), rng.random((5, d))
        row = {"parameters": d}
        for subspace in (False, True):
            spline = interpolate(manifold, nodes, frames, subspace=subspace)
            expected = curve((queries**2).mean(axis=1))
            check_error(
                manifold.dist(spline(queries), expected, subspace=subspace).max(), 1e-2
            )
            expected_derivative = oracles.differentiate_numerically(
                lambda t, f=spline, x=queries[0]: f(x + t), 1e-4
            )
            check_error(
                np.abs(
                    spline.derivative(queries[0]).sum(axis=0) - expected_derivative
                ).max(),
                1e-8,
            )
            calls = (
                make_call_loop(f, queries[:, None]) for f in (spline, spline.derivative)
            )
            time, ratio = measure_time_ratios(*calls, min_repeats=3)
            suffix = ", subspaces" * subspace
            row["value" + suffix] = format_duration(time / len(queries))
            row["derivative / (d × value)" + suffix] = f"{ratio / d:.1f}×"
        yield row


def benchmark_evaluation(p=6):
    for n in (500, 2000, 20_000):
        curve = make_smooth_curve(n, p)
        frames = curve(GRID[:, 0] + GRID[:, 1] ** 2)
        Z, G = np.ones((n, 36 * p)), np.ones((36 * p, p))
        row = {"n": n}
        for subspace in (False, True):
            manifold = CanonicalStiefel(n, p)
            spline = interpolate(manifold, GRID, frames, subspace=subspace)
            for location, (a, b) in {
                "interior": (0.52, 0.41),
                "corner": (0.02, 0.99),
            }.items():
                check_error(
                    manifold.dist(spline([a, b]), curve(a + b**2), subspace=subspace), 1e-3
                )
                time, baseline_time = time_interleaved(
                    partial(spline, [a, b]), partial(np.matmul, Z, G)
                )
                row["matmul time"] = format_duration(baseline_time)
                row[location + ", subspaces" * subspace] = format_duration(time)
        yield row
