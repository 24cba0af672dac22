"""Timings of the logarithm and the mean, compared with geomstats."""

import numpy as np

from stiefel_canonical import CanonicalStiefel, karcher_mean
from tests import oracles

from . import geomstats_baseline
from .measurement import check_error, format_duration, measure_min_time
from .workloads import PAIR_DISTANCES, compute_max_error, make_pairs, stack_pairs

#: n, p, the number of pairs, and the target speedup.
SIZES = [
    (10, 2, 20, 20),
    (100, 10, 10, 20),
    (1000, 200, 1, 15),
    (400, 360, 1, 20),
    (1000, 900, 1, 20),
]
#: geomstats times out at this factor × the target speedup × our time, or 60 s if longer.
TIMEOUT_FACTOR = 1.25
#: geomstats loops over a stack, so its time is extrapolated from this many pairs.
STACK_SAMPLE_SIZE = 100


def format_row(
    label, kind, elapsed, baseline_time, target, error, timed_out=False, failures=""
):
    prefix = "> " * timed_out
    return {
        "operation": label,
        "pairs": kind,
        "time": format_duration(elapsed),
        "geomstats time": prefix + format_duration(baseline_time),
        "speedup": f"{prefix}{baseline_time / elapsed:.0f}×",
        "target": f"{target}×",
        "error": error,
        "geomstats failures": failures,
    }


def time_geomstats_log(pairs, timeout=np.inf):
    """Return geomstats' mean time on the pairs it solves, and a failure count label."""
    runs = [(pair, *geomstats_baseline.log(pair.U, pair.W, timeout)) for pair in pairs]
    success_times = [
        time for pair, X, time in runs if X is not None and pair.compute_error(X) < 1e-5
    ]
    failure_count = len(pairs) - len(success_times)
    failures = f"{failure_count} of {len(pairs)}" if failure_count else ""
    return np.mean(success_times or [time for *_, time in runs]), failures


def benchmark_single_log(n, p, pair_count, target, kind):
    manifold, pairs = CanonicalStiefel(n, p), make_pairs(pair_count, n, p, kind)

    def compute_logs():
        return [manifold.log(pair.U, pair.W) for pair in pairs]

    elapsed = measure_min_time(compute_logs) / pair_count
    error = check_error(compute_max_error(pairs, compute_logs()), 1e-12)
    timeout = max(TIMEOUT_FACTOR * target * elapsed, 60)
    try:
        (baseline_time, failures), timed_out = time_geomstats_log(pairs, timeout), False
    except TimeoutError:
        baseline_time, failures, timed_out = timeout, "", True
    return format_row(
        f"log, St({n}, {p})",
        kind,
        elapsed,
        baseline_time,
        target,
        error,
        timed_out,
        failures,
    )


def benchmark_stacked_log(kind, pair_count=5000):
    manifold, pairs = CanonicalStiefel(10, 2), make_pairs(pair_count, 10, 2, kind)
    U, W = stack_pairs(pairs)
    elapsed = measure_min_time(lambda: manifold.log(U, W))
    error = check_error(compute_max_error(pairs, manifold.log(U, W)), 1e-12)
    baseline_time, failures = time_geomstats_log(pairs[:STACK_SAMPLE_SIZE])
    label = f"log, {pair_count} × St(10, 2)"
    return format_row(
        label, kind, elapsed, baseline_time * pair_count, 300, error, failures=failures
    )


def benchmark_mean(radius):
    rng, manifold = np.random.default_rng(0), CanonicalStiefel(50, 5)
    center = oracles.draw_frame(rng, 50, 5)
    tangents = np.stack([oracles.draw_tangent(rng, center, radius) for _ in range(50)])
    # The tangent vectors sum to zero, so center is the exact mean.
    frames = np.stack([oracles.exp(center, X) for X in tangents - tangents.mean(axis=0)])
    elapsed = measure_min_time(lambda: karcher_mean(manifold, frames))
    error = check_error(
        np.linalg.norm(karcher_mean(manifold, frames).point - center), 2e-10
    )
    baseline_time = measure_min_time(
        lambda: geomstats_baseline.compute_mean(frames), min_repeats=1
    )
    return format_row(
        "mean, 50 × St(50, 5)",
        f"{radius:g} from the mean",
        elapsed,
        baseline_time,
        20,
        error,
    )


def benchmark_speedups():
    time_geomstats_log(make_pairs(3, 10, 2, "0.44π"))  # Warm up lazy imports.
    for size in SIZES:
        yield from (benchmark_single_log(*size, kind) for kind in PAIR_DISTANCES)
    yield from map(benchmark_stacked_log, PAIR_DISTANCES)
    yield from map(benchmark_mean, (0.3, 1.0))
