"""``method="bspline"`` compared with SciPy's ``NdBSpline`` and a polar factor."""

from functools import partial
from itertools import product

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

from stiefel_canonical import CanonicalStiefel, interpolate

from .measurement import (
    check_error,
    format_duration,
    measure_peak_bytes,
    measure_time_ratios,
)
from .small_frames import make_call_loop
from .workloads import make_smooth_curve


def fit_scipy_spline(axes, frames, degree=3):
    coefficients, knots = frames.reshape(*map(len, axes), *frames.shape[1:]), []
    for j, axis in enumerate(axes):
        spline = make_interp_spline(axis, coefficients, degree, axis=j)
        coefficients = np.moveaxis(spline.c, 0, j)
        knots.append(spline.t)
    return NdBSpline(tuple(knots), coefficients, degree)


def evaluate_projected_spline(spline, x):
    Y = spline(x)
    eigenvalues, eigenvectors = np.linalg.eigh(Y.swapaxes(-1, -2) @ Y)
    return Y @ (
        (eigenvectors / np.sqrt(eigenvalues)[..., None, :]) @ eigenvectors.swapaxes(-1, -2)
    )


def make_grid_samples(n, p, d, sample_count):
    axes = d * [np.linspace(0, 1, sample_count)]
    nodes = np.array(list(product(*axes)))
    return axes, nodes, make_smooth_curve(n, p)((nodes**2).mean(axis=1))


def format_row(label, baseline_time, ratio, target):
    return {
        "operation": label,
        "time": format_duration(baseline_time * ratio),
        "time / baseline": f"{ratio:.2f}×",
        "target": f"{target}×",
    }


def benchmark_bsplines():
    rng = np.random.default_rng(0)
    for n, p, d in [(20, 3, 1), (20, 3, 2), (20, 3, 3), (1000, 6, 2), (1000, 4, 4)]:
        axes, nodes, frames = make_grid_samples(n, p, d, 6)
        interpolant = interpolate(CanonicalStiefel(n, p), nodes, frames, method="bspline")
        baseline = partial(evaluate_projected_spline, fit_scipy_spline(axes, frames))
        x = rng.random((1000, d))
        check_error(np.abs(interpolant(x[:9]) - baseline(x[:9])).max(), 1e-13)
        size = f"St({n}, {p}), d = {d}"
        call_loops = [
            make_call_loop(f, x[:20, None])
            for f in (baseline, interpolant, interpolant.derivative)
        ]
        baseline_time, value_ratio, gradient_ratio = measure_time_ratios(
            *call_loops, min_duration=1.5
        )
        yield format_row(
            f"one value, {size}", baseline_time / 20, value_ratio, 1.5 if n == 20 else 1.2
        )
        yield format_row(
            "one gradient (baseline: our value)",
            baseline_time * value_ratio / 20,
            gradient_ratio / value_ratio,
            1 + 1.5 * d,
        )
        if n == 20:
            calls = partial(baseline, x), partial(interpolant, x)
            yield format_row(f"1,000 values, {size}", *measure_time_ratios(*calls), 1.1)

    axes, nodes, frames = make_grid_samples(20_000, 6, 2, 9)
    for subspace in (False, True):
        manifold = CanonicalStiefel(20_000, 6)
        options = {"method": "bspline", "subspace": subspace}
        fit = partial(interpolate, manifold, nodes, frames, **options)
        times = measure_time_ratios(
            partial(fit_scipy_spline, axes, frames), fit, min_duration=4
        )
        label = f"fit, St(20000, 6), 9×9{', subspaces' * subspace}"
        yield format_row(
            f"{label}; peak memory {measure_peak_bytes(fit) / frames.nbytes:.2f} × samples",
            *times,
            0.5,
        )
