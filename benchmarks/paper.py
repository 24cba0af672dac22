"""Section 5 of Zimmermann (2017), with the paper's iteration and the default one."""

import argparse

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure
from tqdm import tqdm

from stiefel_canonical import CanonicalStiefel
from tests.pairs import draw_paper_direction

from .measurement import check_error, print_environment, print_table, save_figure
from .workloads import make_geodesic_pair, spectral_norm

METHODS = {"zimmermann": "zimmermann", "default": "auto"}
#: Distance / π, and the published mean number of iterations.
PUBLISHED_AVERAGES = [(0.44, 7.83), (0.4, 6.92)]
#: n, p, distance / π, and the published ‖U − W‖₂, iterations and error.
PUBLISHED_TABLE = [
    (10, 2, 0.44, 1.0179, 16, 8.8e-15),
    (10, 2, 0.89, 1.7117, 95, 4.2e-13),
    (1000, 200, 0.44, 0.1616, 5, 1.5e-14),
    (1000, 200, 0.89, 0.3256, 7, 1.7e-14),
    (1000, 900, 0.44, 0.1234, 4, 9.7e-14),
    (1000, 900, 0.89, 0.2491, 5, 7.9e-14),
    (100_000, 500, 0.44, 0.0875, 4, 6.0e-14),
    (100_000, 500, 0.89, 0.1768, 5, 6.1e-14),
]
SWEEP_SIZES = [(10_000, 400), (100, 10), (4, 2)]


def solve_with_each_method(pair, tolerance=1e-13):
    manifold = CanonicalStiefel(*pair.U.shape)
    return {
        name: manifold.solve_log(pair.U, pair.W, method=method, tolerance=tolerance)
        for name, method in METHODS.items()
    }


def benchmark_averages():
    rng = np.random.default_rng(0)
    for length, published in PUBLISHED_AVERAGES:
        runs = [
            solve_with_each_method(
                make_geodesic_pair(*draw_paper_direction(rng, 10, 2), length * np.pi), 1e-7
            )
            for _ in range(1000)
        ]
        zimmermann_iterations, default_iterations = (
            np.mean([run[name].iterations for run in runs]) for name in METHODS
        )
        yield {
            "distance": f"{length}π",
            "published": published,
            "zimmermann: updates": f"{zimmermann_iterations - 1:.2f}",
            "zimmermann: logarithms": f"{zimmermann_iterations:.2f}",
            "default: logarithms": f"{default_iterations:.2f}",
        }


def benchmark_single_pairs(include_largest):
    for n, p, length, distance, iterations, error in PUBLISHED_TABLE[
        : None if include_largest else -2
    ]:
        pair = make_geodesic_pair(
            *draw_paper_direction(np.random.default_rng(0), n, p), length * np.pi
        )
        row = {
            "(n, p)": (n, p),
            "distance": f"{length}π",
            "‖U − W‖₂, published": distance,
            "‖U − W‖₂, measured": f"{spectral_norm(pair.W - pair.U):.4f}",
            "published: iterations, error": f"{iterations}, {error:.0e}",
        }
        for name, result in solve_with_each_method(pair).items():
            measured_error = check_error(pair.compute_error(result.tangent_vector), 1e-11)
            row[name] = f"{result.iterations}, {measured_error}"
        yield row


def compute_initial_angle(pair):
    """Return ‖log V₀‖₂ for the paper's initial completion, before any reflection."""
    D, cosines, Rt = np.linalg.svd(pair.U.T @ pair.W)
    sines = np.sqrt(np.maximum(1 - cosines**2, 0))
    V = np.block([[D * cosines @ Rt, -D * sines], [sines[:, None] * Rt, np.diag(cosines)]])
    return np.arccos(max(scipy.linalg.eigvalsh(V + V.T)[0] / 2, -1))


def benchmark_distance_sweeps(figure, point_count):
    lengths = np.linspace(0.1, 0.9 * np.pi, point_count, endpoint=False)
    for panels, (n, p) in zip(figure.subplots(3, 3, sharex=True), SWEEP_SIZES, strict=True):
        point_and_direction = draw_paper_direction(np.random.default_rng(0), n, p)
        records = []
        for length in tqdm(lengths, desc=f"St({n}, {p})", leave=False):
            pair = make_geodesic_pair(*point_and_direction, length)
            results = solve_with_each_method(pair).values()
            records.append(
                [
                    *(r.iterations for r in results),
                    spectral_norm(pair.W - pair.U),
                    compute_initial_angle(pair),
                    *(pair.compute_error(r.tangent_vector) for r in results),
                ]
            )
        zimmermann_iterations, default_iterations, chords, angles, *errors = np.transpose(
            records
        )
        panels[0].semilogy(lengths, zimmermann_iterations, label="zimmermann")
        panels[0].semilogy(lengths, default_iterations, label="default")
        panels[0].legend()
        panels[1].plot(lengths, chords, "k")
        panels[2].plot(lengths, angles, "k")
        for axes, label in zip(
            panels, ["matrix logarithms", "‖U − W‖₂", "‖log V₀‖₂"], strict=True
        ):
            axes.set(title=f"St({n}, {p})", ylabel=label, xlabel="distance" * (n == 4))
        row = {"(n, p)": (n, p)}
        for name, counts, error in zip(
            METHODS, (zimmermann_iterations, default_iterations), errors, strict=True
        ):
            row[f"{name}: max iterations"] = int(counts.max())
            row[f"{name}: max error"] = check_error(error.max(), 1e-10)
        yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--huge", action="store_true", help="add the St(100000, 500) rows")
    parser.add_argument("--points", type=int, default=100, help="points in each sweep")
    options = parser.parse_args()
    print_environment()
    print_table("Averages over 1,000 pairs of St(10, 2)", benchmark_averages())
    print_table("Single pairs", benchmark_single_pairs(options.huge))
    figure = Figure(figsize=(10, 8), layout="constrained")
    print_table("Sweeps", benchmark_distance_sweeps(figure, options.points))
    save_figure(figure, "paper_sweeps.png")


if __name__ == "__main__":
    main()
