"""Track the lowest orbitals of a varying Hamiltonian, with extrapolated initial guesses.

At each value of the field, conjugate gradients minimize tr(Uᵀ H U N). Extrapolating the
previous solutions gives a better initial point than reusing the last one.
"""

from pathlib import Path

import numpy as np
import pymanopt
from matplotlib.figure import Figure

from stiefel_canonical import CanonicalStiefel, interpolate

n, p = 60, 4
np.random.seed(0)
manifold = CanonicalStiefel(n, p)
optimizer = pymanopt.optimizers.ConjugateGradient(min_gradient_norm=1e-5, verbosity=0)
x = np.linspace(-3, 3, n)
weights = np.arange(p, 0, -1)
kinetic = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
fields = np.linspace(0, 0.4, 21)


def minimize_energy(field, start):
    H = kinetic + np.diag(0.2 * x**2 + 0.05 * x**4 + field * x)
    backend = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        backend(lambda U: np.sum(U * (H @ U) * weights)),
        euclidean_gradient=backend(lambda U: 2 * H @ U * weights),
    )
    return optimizer.run(problem, initial_point=start)


def draw_random_start(solutions):
    return manifold.random_point()


def get_last_solution(solutions):
    return solutions[-1] if solutions else draw_random_start(solutions)


def extrapolate_solutions(solutions):
    count = len(solutions)
    if count < 2:
        return get_last_solution(solutions)
    curve = interpolate(manifold, fields[:count][-3:], solutions[-3:], extrapolate=True)
    return curve(fields[count])


figure = Figure(figsize=(6.5, 3.8), layout="constrained")
axes = figure.subplots()
print(f"Iterations for {len(fields)} solves")
for name, choose_start in [
    ("cold starts", draw_random_start),
    ("last solution", get_last_solution),
    ("extrapolation", extrapolate_solutions),
]:
    solutions, iterations = [], []
    for field in fields:
        result = minimize_energy(field, choose_start(solutions))
        solutions.append(result.point)
        iterations.append(result.iterations)
    print(f"  {name:15}{sum(iterations):6}")
    axes.plot(fields, iterations, "o-", ms=4, label=name)

axes.set(
    xlabel="field", ylabel="iterations", ylim=0, title="Conjugate gradients along a sweep"
)
axes.legend()
Path("build").mkdir(exist_ok=True)
figure.savefig("build/warm_starts.png", dpi=110)
print("Saved build/warm_starts.png")
