"""The applications on tall frames, compared with the products any method needs."""

from functools import partial

import numpy as np
import scipy.sparse

from stiefel_canonical import (
    CanonicalStiefel,
    align,
    geometric_median,
    interpolate,
    karcher_mean,
    pairwise_distances,
)
from tests import oracles

from .measurement import check_error, format_duration, measure_peak_bytes, time_interleaved
from .workloads import make_smooth_curve

SIZES = [(10, 200_000, 5), (12, 50_000, 20)]


def generate_cases(sample_count, n, p):
    """Yield a name, a call, and a function from its result to error / tolerance."""
    rng, manifold = np.random.default_rng(0), CanonicalStiefel(n, p)
    noise = 0.3 * rng.standard_normal((sample_count, n, p)) / np.sqrt(n)
    noisy_frames = oracles.polar(oracles.draw_frame(rng, n, p) + noise)
    knots, curve = np.linspace(0, 1, sample_count), make_smooth_curve(n, p)
    frames, rotations = curve(knots), oracles.draw_frame(rng, sample_count, p, p)

    for subspace in (False, True):
        suffix, options = " of subspaces" * subspace, {"subspace": subspace}
        points, samples = (X @ rotations if subspace else X for X in (noisy_frames, frames))
        log = partial(manifold.log, point_b=points, **options)

        def compute_mean_error(mean, log=log):
            return np.linalg.norm(log(mean.point).mean(axis=0)) / 2e-10

        def compute_median_error(median, log=log):
            unit_tangents = [X / oracles.norm(median.point, X) for X in log(median.point)]
            return np.linalg.norm(np.mean(unit_tangents, axis=0)) / 2e-10

        def compute_distance_error(distances, log=log, first_point=points[0]):
            lengths = [oracles.norm(first_point, X) for X in log(first_point)]
            return np.abs(distances[0] - lengths).max() / 1e-12

        def compute_curve_error(interpolant, options=options):
            return manifold.dist(interpolant(0.52), curve(0.52), **options) / 1e-3

        for name, function, compute_error in [
            ("mean", karcher_mean, compute_mean_error),
            ("median", geometric_median, compute_median_error),
            ("distances", pairwise_distances, compute_distance_error),
        ]:
            yield (
                name + suffix,
                partial(function, manifold, points, **options),
                compute_error,
            )
        for method in ("spline", "rbf"):
            fit = partial(interpolate, manifold, knots, samples, method=method, **options)
            yield method + suffix, fit, compute_curve_error

    flipped_frames = (
        noisy_frames * np.where(np.arange(sample_count) % 3, 1, -1)[:, None, None]
    )
    yield (
        "align",
        partial(align, flipped_frames),
        lambda aligned: np.abs(aligned - noisy_frames).max(),
    )


def benchmark_applications():
    table = {}
    for sample_count, n, p in SIZES:
        Z = np.random.default_rng(0).standard_normal((n, sample_count * p))
        for name, call, compute_error in generate_cases(sample_count, n, p):
            check_error(compute_error(call()), 1)
            time, baseline_time = time_interleaved(
                call, lambda Z=Z, p=p: Z @ (Z.T @ Z)[:, :p], min_duration=2
            )
            memory_ratio = measure_peak_bytes(call) / Z.nbytes
            table.setdefault(name, {"operation": name})[
                f"{sample_count} × St({n}, {p})"
            ] = f"{time / baseline_time:.1f}×, peak memory {memory_ratio:.2f}"
    yield from table.values()


def benchmark_spline_evaluation():
    for sample_count, n, p in [*SIZES, (60, 200_000, 5), (60, 50_000, 20)]:
        knots, curve = np.linspace(0, 1, sample_count), make_smooth_curve(n, p)
        spline = interpolate(CanonicalStiefel(n, p), knots, curve(knots))
        Z, G = np.ones((n, 6 * p)), np.ones((6 * p, p))
        time, baseline_time = time_interleaved(
            partial(spline, 0.52), partial(np.matmul, Z, G)
        )
        yield {
            "samples": f"{sample_count} × St({n}, {p})",
            "time": format_duration(time),
            "time / matmul time": f"{time / baseline_time:.1f}×",
            "error": check_error(np.linalg.norm(spline(0.52) - curve(0.52)), 1e-3),
        }


def benchmark_mass_matrices(n=10**6, p=5):
    rng, massless_manifold = np.random.default_rng(0), CanonicalStiefel(n, p)
    start = oracles.draw_frame(rng, n, p)
    baseline_call = partial(
        massless_manifold.log,
        start,
        oracles.polar(start + 0.5 * oracles.draw_frame(rng, n, p)),
    )
    for name, mass in {
        "weights": rng.uniform(1, 2, n),
        "sparse": scipy.sparse.diags_array(
            [1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)
        ),
    }.items():
        manifold = CanonicalStiefel(n, p, mass=mass)
        U = manifold.nearest_point(start)
        X = manifold.random_tangent_vector(U)
        W = manifold.exp(U, X)
        call, flipped_call = (
            partial(manifold.log, U, Y) for Y in (W, W * [-1, 1, 1, 1, 1])
        )
        time, baseline_time = time_interleaved(call, baseline_call)
        yield {
            "mass": name,
            "time / time without mass": f"{time / baseline_time:.1f}×",
            "peak memory in frames": f"{measure_peak_bytes(call) / U.nbytes:.1f}",
            "with a sign flip": f"{measure_peak_bytes(flipped_call) / U.nbytes:.1f}",
            "error": check_error(np.linalg.norm(call() - X), 1e-12),
        }
