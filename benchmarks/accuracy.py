"""Accuracy studies, without timings."""

from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation, RotationSpline
from sklearn.datasets import load_digits

from stiefel_canonical import (
    CanonicalStiefel,
    ComplexCanonicalStiefel,
    align,
    interpolate,
    karcher_mean,
)
from tests import oracles
from tests.curves import METHODS, make_grid
from tests.pairs import compute_principal_axes
from tests.pod_models import MODELS, compute_pod, compute_pod_errors
from tests.refinement import REFINEMENT_RULES, run_refinement

from . import certificates, design_optimization
from .measurement import check_error, run_sections


def benchmark_extrinsic_mean(sample_count=20):
    rng = np.random.default_rng(0)
    sample_sets = {
        "principal axes of the digits": align(
            compute_principal_axes(load_digits().data, sample_count, 5)
        )
    }
    for (n, p), length in product([(10, 3), (200, 20)], (0.3, 1.5)):
        center = oracles.draw_frame(rng, n, p)
        tangents = [oracles.draw_tangent(rng, center, length) for _ in range(sample_count)]
        sample_sets[f"St({n}, {p}), steps of {length}"] = CanonicalStiefel(n, p).exp(
            center, tangents
        )
    for name, frames in sample_sets.items():
        manifold = CanonicalStiefel(*frames.shape[1:])
        mean = karcher_mean(manifold, frames)
        yield {
            "frames": name,
            "distance": check_error(
                manifold.dist(mean.point, oracles.polar(frames.mean(0))), 1
            ),
            "standard error": f"{np.sqrt(mean.variance / sample_count):.2f}",
        }


def benchmark_error_estimates(rank=6):
    """Divide the maximum of ``leave_one_out`` by the maximum error at 200 parameters."""
    x = np.random.default_rng(0).random((200, 2))
    ratios = {method: [] for method in METHODS}
    for model in MODELS:
        manifold_class = (
            ComplexCanonicalStiefel if np.iscomplexobj(model(x[0])) else CanonicalStiefel
        )
        for sample_count in (4, 6, 8, 10):
            for method in METHODS:
                nodes = make_grid(*2 * [np.linspace(0, 1, sample_count)])
                if method == "rbf":
                    nodes = np.random.default_rng(sample_count).random(nodes.shape)
                bases, values = compute_pod(model, nodes, rank)
                options = {"subspace": True, "singular_values": values, "extrapolate": True}
                interpolant = interpolate(
                    manifold_class(80, rank), nodes, bases, method=method, **options
                )
                errors = compute_pod_errors(interpolant, model, x, rank)
                ratios[method].append(np.nanmax(interpolant.leave_one_out()) / errors.max())
    for method, method_ratios in ratios.items():
        minimum, median, maximum = (
            f"{r:.2g}" for r in np.quantile(method_ratios, [0, 0.5, 1])
        )
        yield {"method": method, "min": minimum, "median": median, "max": maximum}


def benchmark_refinement():
    cases = list(product(MODELS, range(8)))
    baseline_errors = None
    for rule in REFINEMENT_RULES:
        runs = [
            run_refinement(model, rule, np.random.default_rng(seed))
            for model, seed in cases
        ]
        errors, estimates = np.transpose(runs)
        baseline_errors = errors if baseline_errors is None else baseline_errors
        quantiles = np.quantile(estimates / errors, [0, 0.5, 1])
        error_ratio = np.median(errors / baseline_errors)
        yield {
            "refinement rule": rule,
            "error / error of the first rule (median)": f"{error_ratio:.2f}",
            "estimate / error (min, median, max)": ", ".join(f"{q:.2g}" for q in quantiles),
        }


def benchmark_rotation_splines():
    """Report Frobenius-norm errors on 41 samples of a rigid body's rotation."""
    t = np.linspace(0, 20, 801)
    exact = Rotation.from_euler("ZXZ", np.c_[0.4 * t, 0.5 + 0.2 * np.sin(t / 2), t])
    nodes, samples = t[::20], exact[::20]
    for name, values in {
        "interpolate": interpolate(CanonicalStiefel(3, 3), nodes, samples)(t),
        "RotationSpline": RotationSpline(nodes, samples)(t).as_matrix(),
    }.items():
        errors = np.linalg.norm(values - exact.as_matrix(), axis=(1, 2))
        yield {
            "spline": name,
            "error in end intervals": f"{max(errors[:20].max(), errors[-20:].max()):.0e}",
            "error in middle half": f"{errors[200:-200].max():.0e}",
        }


SECTIONS = {
    "extrinsic": (
        "Distance from the Karcher mean to the polar factor of the average",
        benchmark_extrinsic_mean,
    ),
    "estimates": (
        "Maximum of leave_one_out / maximum true error",
        benchmark_error_estimates,
    ),
    "refinement": ("Adaptive refinement of scattered samples", benchmark_refinement),
    "rotations": (
        "Errors of the default spline and SciPy's RotationSpline",
        benchmark_rotation_splines,
    ),
    "design": (
        "Number of full-order solves, and error of the optimum",
        design_optimization.benchmark_solve_counts,
    ),
    "proofs": ("Geodesics certified as shortest", certificates.benchmark_certificates),
}

if __name__ == "__main__":
    run_sections(SECTIONS, __doc__)
