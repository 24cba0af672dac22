"""Means and medians at low and high dispersion, compared with their ``log`` calls."""

from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from stiefel_canonical import CanonicalStiefel, align, geometric_median, karcher_mean
from tests import oracles

from .measurement import (
    check_error,
    format_duration,
    measure_peak_bytes,
    measure_time_ratios,
)


def generate_sample_sets():
    rng = np.random.default_rng(0)
    for sigma in (0.05, 0.4):
        rotations = Rotation.from_rotvec(rng.normal(0, sigma, (3000, 3)))
        yield f"standard deviation {sigma}", rotations.as_matrix()
    for (sample_count, n, p), noise_levels in {
        (200, 5000, 5): (0.1, 1),
        (1000, 10, 3): (0.1, 1, 9),
    }.items():
        for noise in noise_levels:
            frames = oracles.draw_frame(rng, n, p) + noise * oracles.draw_frame(
                rng, sample_count, n, p
            )
            yield f"noise {noise}", align(oracles.polar(frames))


def benchmark_mean_overhead():
    for name, frames in generate_sample_sets():
        sample_count, n, p = frames.shape
        manifold = CanonicalStiefel(n, p)
        groups = frames.reshape(-1, 100, n, p)
        row = {"frames": f"{sample_count} × St({n}, {p}), {name}"}
        compute_mean = partial(karcher_mean, manifold, frames)
        check_error(
            np.abs(manifold.log(compute_mean().point, frames).mean(axis=0)).max(), 1e-9
        )
        for label, (call, points) in {
            "mean": (compute_mean, frames),
            "median": (partial(geometric_median, manifold, frames), frames),
            "means of 100": (partial(karcher_mean, manifold, groups, axis=1), groups),
        }.items():
            result = call()
            compute_logs = partial(manifold.log, result.point[..., None, :, :], points)
            baseline_time, ratio = measure_time_ratios(compute_logs, call, min_repeats=3)
            overhead = ratio / (result.iterations + 1)
            row[label] = f"{format_duration(baseline_time * ratio)}, {overhead:.2f}×"
        memory_ratio = measure_peak_bytes(compute_mean) / frames.nbytes
        yield row | {"peak memory of the mean / input": f"{memory_ratio:.2f}"}
