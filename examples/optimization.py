"""Find ordered eigenvectors with Pymanopt, and plot each iterate's distance to them.

The Brockett cost tr(Uᵀ A U N), with N = diag(p, …, 1), is minimal where the columns of U
are the lowest eigenvectors of A, in order.
"""

from pathlib import Path

import numpy as np
import pymanopt
from matplotlib.figure import Figure

from stiefel_canonical import CanonicalStiefel, align

n, p = 40, 3
np.random.seed(0)
A = np.diag(np.arange(n, dtype=float)) + np.eye(n, k=1) + np.eye(n, k=-1)
weights = np.arange(p, 0, -1)

manifold = CanonicalStiefel(n, p)  # The only change from pymanopt.manifolds.Stiefel(n, p).


@pymanopt.function.numpy(manifold)
def compute_cost(U):
    return np.sum(U * (A @ U) * weights)


@pymanopt.function.numpy(manifold)
def compute_gradient(U):
    return 2 * A @ U * weights


problem = pymanopt.Problem(manifold, compute_cost, euclidean_gradient=compute_gradient)
result = pymanopt.optimizers.ConjugateGradient(verbosity=0, log_verbosity=1).run(problem)

# Pymanopt's Stiefel has no dist, so it cannot compute these distances.
eigenvectors = align(np.linalg.eigh(A)[1][:, :p], result.point, by="sign")
distances = manifold.dist(eigenvectors, result.log["iterations"]["point"])
print(f"After {result.iterations} iterations")
print(f"  distance to the eigenvectors  {distances[-1]:.1e}")

figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.subplots()
axes.semilogy(distances)
axes.set(xlabel="iteration", ylabel="distance to the eigenvectors")
axes.set_title("Conjugate gradients on St(40, 3)")
Path("build").mkdir(exist_ok=True)
figure.savefig("build/optimization.png", dpi=110)
print("Saved build/optimization.png")
