"""The time and memory of ``singular_values=`` and ``common_basis``."""

from functools import partial

import numpy as np
import scipy.sparse

from stiefel_canonical import CanonicalStiefel, common_basis, interpolate
from tests import oracles

from .bsplines import make_grid_samples
from .measurement import (
    check_error,
    format_duration,
    measure_peak_bytes,
    measure_time_ratios,
)
from .workloads import make_smooth_curve


def benchmark_singular_values():
    for n, p, has_mass in [(100, 8, False), (20_000, 8, False), (20_000, 8, True)]:
        _, nodes, frames = make_grid_samples(n, p, 2, 6)
        mass_diagonal = np.linspace(1, 2, n)
        mass = scipy.sparse.diags_array(mass_diagonal) if has_mass else None
        frames = frames / np.sqrt(mass_diagonal)[:, None] if has_mass else frames
        manifold = CanonicalStiefel(n, p, mass=mass)
        singular_values = np.tile(np.geomspace(1, 1e-7, p), (len(nodes), 1))
        for method in ("geodesic", "spline", "bspline", "polynomial", "rbf"):
            fit_unweighted = partial(
                interpolate, manifold, nodes, frames, method=method, subspace=True
            )
            fits = fit_unweighted, partial(fit_unweighted, singular_values=singular_values)
            calls = [partial(fit(), nodes[7] + 0.01) for fit in fits]
            check_error(manifold.dist(calls[0](), calls[1](), subspace=True), 1e-2)
            row = {"bases": f"St({n}, {p}){', sparse mass' * has_mass}", "method": method}
            for name, (unweighted_call, weighted_call) in {
                "fit": fits,
                "value": calls,
            }.items():
                baseline_time, ratio = measure_time_ratios(
                    unweighted_call, weighted_call, min_duration=0.3, min_repeats=3
                )
                row[name] = f"{format_duration(baseline_time * ratio)}, {ratio:.2f}×"
                peak, baseline_peak = map(
                    measure_peak_bytes, (weighted_call, unweighted_call)
                )
                row[f"peak memory ratio ({name})"] = f"{peak / baseline_peak:.2f}×"
            yield row


def make_pulse_bases(sample_count, n, p):
    """Return the POD bases and singular values of Gaussian pulses of random speed."""
    z, t = np.linspace(0, 1, n)[:, None], np.linspace(0, 1, 16)
    bases, singular_values = np.empty((sample_count, n, p)), np.empty((sample_count, p))
    for i, (a, b) in enumerate(np.random.default_rng(0).random((sample_count, 2))):
        snapshots = np.exp(-((z - 0.2 - 0.5 * a * t) ** 2) / (0.002 + 0.01 * b))
        U, s, _ = np.linalg.svd(snapshots, full_matrices=False)
        bases[i], singular_values[i] = U[:, :p], s[:p]
    return bases, singular_values


def generate_basis_cases():
    for sample_count, n, p in [(200, 3000, 10), (2000, 3000, 10), (729, 10_000, 12)]:
        yield "POD bases", *make_pulse_bases(sample_count, n, p), 1e-5
    yield "smooth", make_smooth_curve(200_000, 10)(np.linspace(0, 1, 20)), None, 1e-10
    yield "random", oracles.draw_frame(np.random.default_rng(0), 30, 20_000, 10), None, 1e-5


def benchmark_common_basis():
    for kind, frames, singular_values, tolerance in generate_basis_cases():
        compute_basis = partial(
            common_basis, frames, singular_values=singular_values, tolerance=tolerance
        )
        basis, _ = compute_basis()
        Y = frames[::7] * (1 if singular_values is None else singular_values[::7, None])
        errors = np.linalg.norm(Y - basis @ (basis.T @ Y), axis=(1, 2))
        baseline_time, ratio = measure_time_ratios(
            partial(np.matmul, basis.T, frames), compute_basis, min_repeats=3
        )
        memory_ratio = measure_peak_bytes(compute_basis) / frames.nbytes
        yield {
            "frames": "{} × St({}, {}), {}".format(*frames.shape, kind),
            "tolerance": tolerance,
            "rank": basis.shape[1],
            "time": format_duration(baseline_time * ratio),
            "time / projection time": f"{ratio:.1f}×",
            "peak memory / input": f"{memory_ratio:.2f}×",
            "error": check_error(
                (errors / np.linalg.norm(Y, axis=(1, 2))).max(), tolerance
            ),
        }
