"""Speed and memory, as ratios measured in one run. Each result is checked."""

from matplotlib.figure import Figure

from . import (
    bsplines,
    cross_validation,
    derivatives,
    geomstats_comparison,
    grids,
    matmul_baseline,
    mean_overhead,
    operations,
    optimizers,
    pod,
    size_sweep,
    small_frames,
    tall_applications,
)
from .measurement import run_sections, save_figure

SECTIONS = {
    "small": (
        "Small frames: time / time of Pymanopt's closed forms",
        small_frames.benchmark_log_and_exp,
    ),
    "subspaces": (
        "Subspaces and norms: time / Pymanopt's time",
        small_frames.benchmark_subspaces,
    ),
    "means": ("Small means, on St(10, 3) unless stated", small_frames.benchmark_means),
    "centers": (
        "Means and medians: time / time of (iterations + 1) log calls",
        mean_overhead.benchmark_mean_overhead,
    ),
    "consensus": (
        "Alignment: time to the consensus / time to a given reference",
        small_frames.benchmark_consensus,
    ),
    "inexact": (
        "Inexact and strided inputs: time / time of log on contiguous float64 frames",
        small_frames.benchmark_inexact_inputs,
    ),
    "callers": (
        "Callers of the extension: compiled time / NumPy time",
        small_frames.benchmark_extension_callers,
    ),
    "sizes": (
        "Maximum time ratio of log between consecutive sizes",
        size_sweep.benchmark_size_sweeps,
    ),
    "compiled": (
        "The extension: compiled time / NumPy time",
        small_frames.benchmark_extension,
    ),
    "geomstats": (
        "Speedup: geomstats time / our time",
        geomstats_comparison.benchmark_speedups,
    ),
    "tall": (
        "Tall frames: time / time of three n×p×p products",
        matmul_baseline.benchmark_tall_frames,
    ),
    "sets": (
        "Sets of tall frames: time / time of one Gram matrix and one product",
        tall_applications.benchmark_applications,
    ),
    "values": (
        "One spline value: time / time of one n×6p×p product",
        tall_applications.benchmark_spline_evaluation,
    ),
    "mass": (
        "log on St(1000000, 5) with a mass matrix",
        tall_applications.benchmark_mass_matrices,
    ),
    "distances": ("Pairwise distances", small_frames.benchmark_pairwise_distances),
    "methods": (
        "Interpolation methods on a grid of finite-element modes",
        grids.benchmark_methods,
    ),
    "grid": ("Time per value on a 17×17 grid with p = 6", grids.benchmark_evaluation),
    "parameters": (
        "Time per value and derivative on St(1000, 4) with d parameters",
        grids.benchmark_parameter_counts,
    ),
    "bspline": (
        "B-splines: time / time of NdBSpline and a polar factor",
        bsplines.benchmark_bsplines,
    ),
    "weighted": (
        "Time and memory with singular_values / without",
        pod.benchmark_singular_values,
    ),
    "validation": (
        "leave_one_out: time / time to fit and evaluate at all samples",
        cross_validation.benchmark_leave_one_out,
    ),
    "basis": (
        "common_basis: time / time to project the frames onto the basis",
        pod.benchmark_common_basis,
    ),
    "scaling": ("Scaling with size and thread count", matmul_baseline.benchmark_scaling),
    "derivatives": (
        "autograd derivatives: time / time of log",
        derivatives.benchmark_autograd,
    ),
    "torch": ("PyTorch derivatives: time / time of log", derivatives.benchmark_torch),
    "implicit": (
        "Time of the mean, and time of its VJP / time of the mean",
        derivatives.benchmark_mean_vjp,
    ),
    "iterations": ("One iteration of ConjugateGradient", optimizers.benchmark_iterations),
    "optimizers": (
        "Time to solution / time on Pymanopt's Stiefel",
        optimizers.benchmark_time_to_solution,
    ),
    "spans": (
        "TrustRegions on a cost that depends only on the subspace",
        optimizers.benchmark_subspace_cost,
    ),
    "operations": ("Operations on St(2000, 50)", operations.benchmark_operations),
    "retractions": ("Retractions", operations.benchmark_retractions),
}


def plot_speedups(rows):
    figure = Figure(figsize=(8, 0.28 * len(rows) + 1), layout="constrained")
    axes = figure.subplots()
    ratios = [float(row["speedup"].strip("> ×")) for row in rows]
    labels = [f"{row['operation']}, {row['pairs']}" for row in rows]
    axes.bar_label(axes.barh(labels, ratios), [row["speedup"] for row in rows], padding=3)
    axes.plot(
        [int(row["target"][:-1]) for row in rows], labels, "k|", ms=12, label="target"
    )
    axes.set(xscale="log", xlim=(1, 4 * max(ratios)), xlabel="speedup over geomstats")
    axes.invert_yaxis()
    axes.legend()
    save_figure(figure, "speed.png")


if __name__ == "__main__":
    tables = run_sections(SECTIONS, __doc__)
    if "geomstats" in tables:
        plot_speedups(tables["geomstats"])
