"""Average the principal axes of eight groups of handwritten digits.

Each group's SVD returns its axes with arbitrary signs and in a different order. The mean of
the aligned axes approximates the principal axes of the full data set. Pymanopt then
computes the same mean, by minimizing a cost that autograd differentiates.
"""

import warnings
from pathlib import Path

import numpy as np
import pymanopt
from matplotlib.figure import Figure
from scipy.linalg import subspace_angles
from sklearn.datasets import load_digits

from stiefel_canonical import (
    CanonicalStiefel,
    align,
    differentiable,
    karcher_mean,
)


def compute_principal_axes(images):
    return np.linalg.svd(images - images.mean(axis=0), full_matrices=False)[2][:5].T


images = np.random.default_rng(0).permutation(load_digits().data)
reference_axes = compute_principal_axes(images)
frames = [compute_principal_axes(group) for group in np.array_split(images, 8)]

manifold = CanonicalStiefel(64, 5)
aligned = align(frames)
mean = karcher_mean(manifold, aligned)

geometry = differentiable(manifold)


@pymanopt.function.autograd(manifold)
def compute_cost(U):
    return geometry.squared_dist(U, aligned).sum()


optimizer = pymanopt.optimizers.TrustRegions(verbosity=0, min_gradient_norm=1e-9)
minimum = optimizer.run(pymanopt.Problem(manifold, compute_cost), initial_point=aligned[0])

# For comparison, average without align. This emits an AlignmentWarning.
warnings.filterwarnings("ignore", "The frames look unaligned")
unaligned_mean = karcher_mean(manifold, frames)


def compute_error(frame):
    return np.linalg.norm(subspace_angles(frame, reference_axes))


print("Norm of the principal angles to the PCA of all the data")
group_errors = [compute_error(frame) for frame in frames]
print(f"  single groups, on average  {np.mean(group_errors):.2f}")
for name, result in [("unaligned mean", unaligned_mean), ("aligned mean", mean)]:
    print(
        f"  {name:25}  {compute_error(result.point):.2f}  ({result.iterations} iterations)"
    )
distance = manifold.dist(mean.point, minimum.point)
print(f"Distance to the minimum of TrustRegions  {distance:.0e}")

figure = Figure(figsize=(10, 4.2), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=[1.3, 1])
plotted_frames = {
    "all data": reference_axes,
    "one group": aligned[0],
    "unaligned\nmean": unaligned_mean.point,
    "aligned\nmean": mean.point,
}
left.suptitle("Five leading principal axes")
for row, (name, frame) in zip(left.subplots(4, 5), plotted_frames.items(), strict=True):
    row[0].set_ylabel(name)
    for axes, column in zip(row, align(frame, reference_axes).T, strict=True):
        axes.imshow(column.reshape(8, 8), cmap="RdBu_r", vmin=-0.4, vmax=0.4)
        axes.set(xticks=[], yticks=[])

right.suptitle("Convergence of the mean")
axes = right.subplots()
for name, result in [("aligned", mean), ("unaligned", unaligned_mean)]:
    axes.semilogy(result.gradient_norms, "o-", ms=4, label=name)
axes.set(xlabel="iteration", ylabel="gradient norm")
axes.legend()

Path("build").mkdir(exist_ok=True)
figure.savefig("build/riemannian_mean.png", dpi=110)
print("Saved build/riemannian_mean.png")
