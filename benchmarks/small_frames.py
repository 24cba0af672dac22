"""Single and stacked calls on small frames, where per-call overhead dominates."""

from contextlib import contextmanager
from functools import partial
from itertools import combinations, product

import numpy as np
from pymanopt.manifolds import Grassmann, Stiefel
from pymanopt.optimizers import NelderMead
from sklearn.datasets import load_digits

from stiefel_canonical import (
    CanonicalStiefel,
    ComplexCanonicalStiefel,
    align,
    karcher_mean,
    pairwise_distances,
)
from stiefel_canonical._geometry import dispatch
from tests import oracles
from tests.pairs import compute_principal_axes

from .measurement import check_error, format_duration, measure_time_ratios, time_interleaved
from .optimizers import make_quadratic_problem
from .workloads import compute_max_error, exp, make_pairs, stack_pairs

PAIR_COUNT = 30
SIZES = [(10, 2), (30, 4), (100, 10), (1500, 8), (300, 24)]


def make_call_loop(function, arguments):
    return lambda: [function(*pair) for pair in arguments]


def benchmark_log_and_exp():
    for n, p in SIZES:
        manifold, row = CanonicalStiefel(n, p), {"size": f"St({n}, {p})"}
        for kind in ("0.44π", "0.89π", "random", "sign flipped"):
            pairs = make_pairs(PAIR_COUNT, n, p, kind)
            endpoints = [pair[:2] for pair in pairs]
            call = make_call_loop(manifold.log, endpoints)
            check_error(compute_max_error(pairs, call()), 1e-12)
            row[kind] = format_time_ratio(
                make_call_loop(Grassmann(n, p).log, endpoints), call
            )
        pairs = make_pairs(PAIR_COUNT, n, p, "0.89π")
        exp_arguments = [(U, X) for U, _, X in pairs]
        call = make_call_loop(manifold.exp, exp_arguments)
        check_error(np.abs(call() - stack_pairs(pairs)[1]).max(), 1e-13)
        yield row | {
            "exp": format_time_ratio(make_call_loop(Stiefel(n, p).exp, exp_arguments), call)
        }


def benchmark_subspaces():
    """Compare ``dist`` and ``log`` with ``Grassmann``, and ``norm`` with ``Stiefel``."""
    rng = np.random.default_rng(0)
    for n, p in [(10, 3), (100, 10), (1000, 20)]:
        manifold = CanonicalStiefel(n, p)
        grassmann = Grassmann(n, p)
        row = {"size": f"St({n}, {p})"}
        U, random_frames = oracles.draw_frame(rng, 2, PAIR_COUNT, n, p)
        for kind, W in {
            "random": random_frames,
            "close": oracles.polar(U + 1e-3 * random_frames),
        }.items():
            endpoints = list(zip(U, W, strict=True))
            for name in ("dist", "log"):
                call = make_call_loop(
                    partial(getattr(manifold, name), subspace=True), endpoints
                )
                baseline_call = make_call_loop(getattr(grassmann, name), endpoints)
                check_error(np.abs(np.subtract(call(), baseline_call())).max(), 1e-9)
                row[f"{name}, {kind}"] = format_time_ratio(baseline_call, call)
        norm_arguments = list(
            zip(U, oracles.project_tangent(U, random_frames), strict=True)
        )
        yield row | {
            "norm": format_time_ratio(
                make_call_loop(Stiefel(n, p).norm, norm_arguments),
                make_call_loop(manifold.norm, norm_arguments),
            )
        }


def benchmark_means(n=10, p=3):
    """Compare small means with their ``log`` calls, and ``axis=`` with a loop."""
    rng, manifold = np.random.default_rng(0), CanonicalStiefel(n, p)
    for subspace in (False, True):
        centers = oracles.draw_frame(rng, 500, 1, n, p)
        groups = oracles.polar(centers + 0.1 * rng.standard_normal((500, 20, n, p)))
        mean = partial(karcher_mean, manifold, subspace=subspace)
        suffix = ", subspaces" * subspace
        single_result = mean(groups[0])
        log = partial(manifold.log, subspace=subspace)
        log_calls = make_call_loop(
            log, (single_result.iterations + 1) * [(single_result.point, groups[0])]
        )
        times = time_interleaved(partial(mean, groups[0]), log_calls)
        yield format_row(f"one mean of 20{suffix}", "its log calls", *times)
        batched_call = partial(mean, groups[:, :10], axis=1)
        looped_call = make_call_loop(mean, groups[:, None, :10])
        check_error(
            np.abs(batched_call().point - [result.point for result in looped_call()]).max(),
            1e-9,
        )
        yield format_row(
            f"500 means of 10{suffix}",
            "a loop",
            *time_interleaved(batched_call, looped_call),
        )
    axes = align(compute_principal_axes(load_digits().data, 20, 5))
    mean = partial(karcher_mean, CanonicalStiefel(64, 5), axes)
    times = time_interleaved(mean, lambda: oracles.polar(axes.mean(axis=0)))
    yield format_row("20 axes of the digits, St(64, 5)", "the polar factor", *times)


def format_time_ratio(baseline_call, call):
    baseline_time, ratio = measure_time_ratios(baseline_call, call)
    return f"{format_duration(baseline_time * ratio / PAIR_COUNT)}, {ratio:.2f}×"


def benchmark_inexact_inputs():
    """Time ``log`` of inexact or strided frames, and ``pair_mean``, relative to ``log``."""
    for n, p in SIZES:
        manifold, pairs = CanonicalStiefel(n, p), make_pairs(PAIR_COUNT, n, p, "0.44π")
        endpoints = np.array([pair[:2] for pair in pairs])
        variants = {
            "float32": (endpoints.astype(np.float32), 1e-6),
            "five decimals": (endpoints.round(5), 1e-3),
            "Fortran order": (
                [list(map(np.asfortranarray, pair)) for pair in endpoints],
                1e-12,
            ),
            "every other column": (endpoints.repeat(2, axis=-1)[..., ::2], 1e-12),
        }
        calls = {}
        for name, (inputs, tolerance) in variants.items():
            calls[name] = make_call_loop(manifold.log, [tuple(pair) for pair in inputs])
            check_error(compute_max_error(pairs, calls[name]()), tolerance)
        endpoints = [tuple(pair) for pair in endpoints]
        calls["pair_mean"] = make_call_loop(manifold.pair_mean, endpoints)
        midpoints = [exp(U, X / 2) for U, _, X in pairs]
        check_error(np.abs(np.subtract(calls["pair_mean"](), midpoints)).max(), 1e-12)
        _, *ratios = measure_time_ratios(
            make_call_loop(manifold.log, endpoints), *calls.values(), min_duration=1.5
        )
        yield {"size": f"St({n}, {p})"} | {
            name: f"{ratio:.2f}×" for name, ratio in zip(calls, ratios, strict=True)
        }


def benchmark_extension_callers():
    """Time the methods that pass coordinates to the extension, relative to NumPy."""
    rng = np.random.default_rng(0)
    for manifold_class in (CanonicalStiefel, ComplexCanonicalStiefel):
        for n, p in [*SIZES[:3], (20, 15)]:
            is_complex = manifold_class is ComplexCanonicalStiefel
            manifold, weights = manifold_class(n, p), rng.uniform(1, 2, n)
            U = oracles.draw_frame(rng, PAIR_COUNT, n, p, is_complex=is_complex)
            X = np.stack([oracles.draw_tangent(rng, frame, 0.44 * np.pi) for frame in U])
            endpoints = np.array(
                [(u, oracles.exp(u, x)) for u, x in zip(U, X, strict=True)]
            )
            sqrt_weights = np.sqrt(weights)[:, None]
            calls = {
                "log": make_call_loop(manifold.log, endpoints),
                "log with a mass": make_call_loop(
                    manifold_class(n, p, mass=weights).log, endpoints / sqrt_weights
                ),
                "geodesic": make_call_loop(manifold.geodesic, endpoints),
                "solve_log": make_call_loop(manifold.solve_log, endpoints),
            }
            logs, mass_logs, curves, results = (call() for call in calls.values())
            errors = [
                logs - X,
                mass_logs * sqrt_weights - X,
                [c(1) for c in curves] - endpoints[:, 1],
            ]
            errors += [[result.tangent_vector for result in results] - X]
            check_error(np.abs(errors).max(), 1e-12)
            size = f"{'complex ' * is_complex}St({n}, {p})"
            yield {"size": size} | {
                name: format_time_ratio(disable_extension()(call), call)
                for name, call in calls.items()
            }


@contextmanager
def disable_extension():
    extension, dispatch.extension = dispatch.extension, None
    try:
        yield
    finally:
        dispatch.extension = extension


def compare_backends(label, call, **options):
    numpy_call = disable_extension()(call)
    compiled_time, numpy_time = time_interleaved(call, numpy_call, **options)
    return {
        "operation": label,
        "compiled": format_duration(compiled_time),
        "NumPy": format_duration(numpy_time),
        "compiled / NumPy": f"{compiled_time / numpy_time:.2f}×",
    }


def run_nelder_mead():
    np.random.seed(0)
    diagonal = np.linspace(0, 1, 4)[:, None] ** 0.5
    problem = make_quadratic_problem(
        CanonicalStiefel(4, 2), diagonal.__mul__, np.array([2, 1])
    )
    minimum = diagonal[1, 0]
    optimizer = NelderMead(max_iterations=400, max_cost_evaluations=10**6, verbosity=0)
    check_error(abs(optimizer.run(problem).cost / minimum - 1), 1e-6)


def benchmark_extension():
    if dispatch.extension is None:
        raise SystemExit(
            "The extension is not built. Install a C compiler and run `make clean`."
        )
    yield compare_backends(
        "NelderMead, 400 iterations, St(4, 2)", run_nelder_mead, min_repeats=1
    )
    for frame_count, n, p, kind in [
        (5000, 10, 2, "random"),
        (5000, 10, 2, "0.44π"),
        (500, 30, 4, "random"),
        (100, 100, 10, "0.89π"),
    ]:
        pairs = make_pairs(frame_count, n, p, kind)
        call = partial(CanonicalStiefel(n, p).log, *stack_pairs(pairs))
        check_error(compute_max_error(pairs, call()), 1e-12)
        yield compare_backends(
            f"log, {frame_count} × St({n}, {p}), {kind}", call, min_duration=3
        )
    for n, p, kind in [
        (30, 4, "random"),
        (100, 10, "random"),
        (400, 20, "random"),
        (400, 20, "0.89π"),
        (1000, 50, "0.44π"),
    ]:
        pairs = make_pairs(10, n, p, kind)
        call = make_call_loop(CanonicalStiefel(n, p).log, [pair[:2] for pair in pairs])
        check_error(compute_max_error(pairs, call()), 1e-12)
        yield compare_backends(f"log, 10 calls, St({n}, {p}), {kind}", call, min_duration=3)


def format_row(label, baseline_name, elapsed, baseline_time):
    return {
        "operation": label,
        "time": format_duration(elapsed),
        "baseline": baseline_name,
        "time / baseline": f"{elapsed / baseline_time:.2f}×",
    }


def benchmark_consensus(n=30, p=4):
    """Time consensus alignment, relative to one alignment to a given reference."""
    rng = np.random.default_rng(0)
    center = oracles.draw_frame(rng, n, p)
    for noise, frame_count in product((0.2, 0.6), (20, 200, 2000)):
        aligned_frames = oracles.polar(
            center + noise * oracles.draw_frame(rng, frame_count, n, p)
        )
        frames = aligned_frames * rng.choice([-1, 1], (frame_count, 1, p))
        check_error(
            np.abs(np.abs(align(frames).mean(0)) - np.abs(aligned_frames.mean(0))).max(),
            1e-12,
        )
        baseline_time, ratio = measure_time_ratios(
            partial(align, frames, center), partial(align, frames)
        )
        yield {
            "frames": f"{frame_count} × St({n}, {p})",
            "noise": noise,
            "time": format_duration(baseline_time * ratio),
            "time / baseline": f"{ratio:.1f}×",
        }


def benchmark_pairwise_distances():
    rng = np.random.default_rng(0)
    for frame_count, n, p in [(300, 10, 2), (200, 30, 4), (100, 100, 10)]:
        noise = rng.standard_normal((frame_count, n, p)) / np.sqrt(n * p)
        frames = oracles.polar(oracles.draw_frame(rng, n, p) + noise)
        compute_distances = partial(pairwise_distances, CanonicalStiefel(n, p), frames)
        check_error(np.abs(compute_distances(workers=2) - compute_distances()).max(), 0)
        times = time_interleaved(
            partial(compute_distances, workers=2), compute_distances, min_duration=6
        )
        yield format_row(f"workers=2, {frame_count} × St({n}, {p})", "one worker", *times)

    for frame_count, n, p in [(100, 10, 2), (100, 64, 8), (30, 2000, 20), (12, 50_000, 20)]:
        manifold, frames = (
            CanonicalStiefel(n, p),
            oracles.draw_frame(rng, frame_count, n, p),
        )
        baseline_call = make_call_loop(Grassmann(n, p).dist, list(combinations(frames, 2)))
        compute_distances = partial(pairwise_distances, manifold, frames, subspace=True)
        check_error(
            np.abs(
                compute_distances()[np.triu_indices(frame_count, 1)] - baseline_call()
            ).max(),
            1e-12,
        )
        label = f"subspace=True, {frame_count} × St({n}, {p})"
        yield format_row(
            label,
            "a loop over Grassmann.dist",
            *time_interleaved(compute_distances, baseline_call),
        )
