"""Tall frames compared with the matrix products any method needs, and scaling."""

from contextlib import nullcontext
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from stiefel_canonical import CanonicalStiefel, interpolate, karcher_mean
from tests import oracles

from .measurement import (
    check_error,
    format_duration,
    measure_min_time,
    measure_peak_bytes,
    time_interleaved,
)
from .workloads import (
    PAIR_DISTANCES,
    Pair,
    compute_max_error,
    make_pairs,
    make_smooth_curve,
    stack_pairs,
)


def compute_baseline_products(U, W):
    """Compute the three n×p×p products that bound the time of ``log`` from below."""
    M = U.T @ W
    return U @ M, W @ M


def benchmark_tall_pair(n, p, kind):
    manifold, (pair,) = CanonicalStiefel(n, p), make_pairs(1, n, p, kind)
    U, W, _ = pair
    X = manifold.log(U, W)
    errors = [pair.compute_error(X), np.linalg.norm(manifold.exp(U, X) - W)]
    errors += [abs(manifold.dist(U, W) - oracles.norm(U, X))]
    baseline_time = measure_min_time(partial(compute_baseline_products, U, W), 2)
    row = {
        "size": f"St({n}, {p})",
        "pair": kind,
        "baseline time": format_duration(baseline_time),
    }
    calls = {"log": (U, W), "exp": (U, X), "dist": (U, W)}
    calls = {name: partial(getattr(manifold, name), *args) for name, args in calls.items()}
    row |= {
        f"{name} / baseline": f"{measure_min_time(call, 2) / baseline_time:.2f}×"
        for name, call in calls.items()
    }
    peaks = (f"{measure_peak_bytes(call) / U.nbytes:.2f}" for call in calls.values())
    return row | {
        "peak memory in frames": " / ".join(peaks),
        "error": check_error(max(errors), 1e-12),
    }


def benchmark_tall_frames():
    for p in (100, 500):
        yield from (benchmark_tall_pair(100_000, p, kind) for kind in PAIR_DISTANCES)


def measure_scaling(label, small_call, large_call, thread_count=1):
    def run_large_call():
        with threadpool_limits(thread_count) if thread_count > 1 else nullcontext():
            large_call()

    times = time_interleaved(small_call, run_large_call, min_duration=2)
    before, after = zip(
        times, map(measure_peak_bytes, (small_call, large_call)), strict=True
    )
    return {
        "change": label,
        "before": format_duration(before[0]),
        "after": format_duration(after[0]),
        "time after / before": f"{after[0] / before[0]:.2f}×",
        "peak memory after / before": f"{after[1] / before[1]:.2f}×",
    }


def make_log_call(frame_count, n, p, with_sign_flip=False):
    pairs = make_pairs(frame_count, n, p, "0.44π")
    if with_sign_flip:
        U, W, _ = pairs[0]
        pairs[0] = Pair(U, oracles.polar(U + 1e-6 * np.roll(W, 1, 0)) * [1, -1], None)
    call = partial(CanonicalStiefel(n, p).log, *stack_pairs(pairs))
    check_error(compute_max_error(pairs, call()), 1e-12)
    return call


def make_mean_call(frame_count, n, p):
    rng = np.random.default_rng(0)
    center = oracles.draw_frame(rng, n, p)
    frames = oracles.polar(
        center + 0.3 * rng.standard_normal((frame_count, n, p)) / np.sqrt(n)
    )
    manifold = CanonicalStiefel(n, p)
    call = partial(karcher_mean, manifold, frames)
    point = call().point
    check_error(oracles.norm(point, manifold.log(point, frames).mean(axis=0)), 1e-10)
    return call


def make_spline_call(frame_count, n, p):
    knots, curve = np.linspace(0, 10, frame_count), make_smooth_curve(n, p)
    call = partial(interpolate, CanonicalStiefel(n, p), knots, curve(knots))
    check_error(np.abs(call()(3.3) - curve(3.3)).max(), 1e-6)
    return call


def benchmark_scaling():
    yield measure_scaling(
        "log, p = 20: n from 10⁵ to 10⁶", *(make_log_call(1, n, 20) for n in (10**5, 10**6))
    )
    yield measure_scaling(
        "log, St(10, 2): stack from 5,000 to 50,000",
        *(make_log_call(pair_count, 10, 2) for pair_count in (5000, 50_000)),
    )
    yield measure_scaling(
        "mean, St(50, 5): from 500 to 5,000 frames",
        make_mean_call(500, 50, 5),
        make_mean_call(5000, 50, 5),
    )
    for n, p in [(50, 5), (2000, 4)]:
        fit_calls = (make_spline_call(frame_count, n, p) for frame_count in (500, 5000))
        yield measure_scaling(f"spline, St({n}, {p}): from 500 to 5,000 frames", *fit_calls)
    yield measure_scaling(
        "mean, 10 frames, p = 5: n from 10⁵ to 10⁶",
        make_mean_call(10, 10**5, 5),
        make_mean_call(10, 10**6, 5),
    )
    log_calls = make_log_call(5000, 10, 2), make_log_call(5000, 10, 2, with_sign_flip=True)
    yield measure_scaling(
        "log, 5000 × St(10, 2): one noisy sign flip among them", *log_calls
    )
    for frame_count, n, p in [(5000, 10, 2), (1, 1000, 200), (1, 100_000, 100)]:
        call = make_log_call(frame_count, n, p)
        yield measure_scaling(
            f"log, {frame_count} × St({n}, {p}): a second BLAS thread",
            call,
            call,
            thread_count=2,
        )
    # Control: the speedup of the matrix products alone from a second thread.
    call = partial(compute_baseline_products, *make_pairs(1, 100_000, 100, "random")[0][:2])
    yield measure_scaling(
        "baseline products, St(100000, 100): a second BLAS thread",
        call,
        call,
        thread_count=2,
    )
