"""Fit a geodesic through noisy principal axes that drift in time.

The unknowns are a frame and a velocity, on Pymanopt's ``Product``. autograd differentiates
the sum of squared distances between the geodesic and the measured axes: once for
``ConjugateGradient``, and twice for ``TrustRegions``.
"""

from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pymanopt
from matplotlib.figure import Figure
from pymanopt.manifolds import Euclidean, Product
from pymanopt.optimizers import ConjugateGradient, TrustRegions

from stiefel_canonical import CanonicalStiefel, align, differentiable, karcher_mean

n, p, sample_count = 12, 3, 400
manifold = CanonicalStiefel(n, p)
rng = np.random.default_rng(0)
times = np.sort(rng.uniform(-1, 1, 30))
forecast_times = np.linspace(1, 1.5, 11)


def evaluate_geodesic(geometry, center, velocity, t):
    return geometry.exp(center, t[:, None, None] * geometry.projection(center, velocity))


def measure_axes(frame):
    signal = (rng.normal(size=(sample_count, p)) * [5, 3.2, 2]) @ frame.T
    return np.linalg.svd(signal + rng.normal(size=(sample_count, n)), False)[2][:p].T


true_center = manifold.nearest_point(rng.normal(size=(n, p)))
true_velocity = 0.3 * rng.normal(size=(n, p))
true_frames = evaluate_geodesic(manifold, true_center, true_velocity, times)
frames = align([measure_axes(U) for U in true_frames], "previous")

geometry = differentiable(manifold)
search_space = Product([manifold, Euclidean(n, p)])


@pymanopt.function.autograd(search_space)
def compute_cost(center, velocity):
    predicted = evaluate_geodesic(geometry, center, velocity, times)
    return anp.mean(geometry.squared_dist(predicted, frames))


mean = karcher_mean(manifold, frames).point
problem = pymanopt.Problem(search_space, compute_cost)
fits = [
    optimizer(verbosity=0).run(problem, initial_point=[mean, 0 * mean])
    for optimizer in (ConjugateGradient, TrustRegions)
]
for name, fit in zip(["ConjugateGradient", "TrustRegions"], fits, strict=True):
    print(
        f"{name:18}{fit.iterations:4} iterations, {fit.time:.2f} s, cost {fit.cost:.10f}, "
        f"gradient norm {fit.gradient_norm:.0e}"
    )

# Baselines: straight lines through the entries, or through the logarithms.
t = np.r_[times, forecast_times]
design_matrix = np.vander(times, 2)


def fit_line(values):
    coefficients = np.linalg.lstsq(design_matrix, values.reshape(len(times), -1))[0]
    return (np.vander(t, 2) @ coefficients).reshape(-1, n, p)


estimates = {
    "measured axes": frames,
    "line through the entries": manifold.nearest_point(fit_line(frames)),
    "line through the logarithms": manifold.exp(mean, fit_line(manifold.log(mean, frames))),
    "fitted geodesic": evaluate_geodesic(manifold, *fits[1].point, t),
}
true_axes = evaluate_geodesic(manifold, true_center, true_velocity, t)
true_axes *= np.sign((true_axes[0] * frames[0]).sum(axis=0))

figure = Figure(figsize=(7, 4), layout="constrained")
axes = figure.subplots()
print("Mean distance to the truth, and at t = 1.5")
for name, estimate in estimates.items():
    errors = manifold.dist(estimate, true_axes[: len(estimate)])
    is_curve = len(errors) == len(t)
    forecast = f"{errors[-1]:.3f}" if is_curve else ""
    print(f"  {name:28} {errors[: len(times)].mean():.3f}  {forecast}")
    axes.semilogy(t[: len(errors)], errors, "-" if is_curve else "k.", label=name)
axes.axvspan(times[-1], forecast_times[-1], color="0.92", label="forecast")
axes.set(xlabel="time", ylabel="distance to the true axes")
axes.legend()

Path("build").mkdir(exist_ok=True)
figure.savefig("build/drifting_axes.png", dpi=110)
print("Saved build/drifting_axes.png")
