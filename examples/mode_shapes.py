"""Mode shapes of a membrane between the samples of a grid of two parameters.

A finite-element solver returns modes that are orthonormal in its sparse mass matrix, with
arbitrary signs. They are aligned and interpolated without a change of inner product, and
compared with full solves at parameters that were not sampled.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import eigsh
from skfem import Basis, BilinearForm, ElementTriP1, MeshTri
from skfem.helpers import dot, grad

from stiefel_canonical import CanonicalStiefel, align, interpolate

MODE_COUNT = 4
mesh = MeshTri.init_tensor(np.linspace(0, 1.35, 41), np.linspace(0, 1, 31))
basis = Basis(mesh, ElementTriP1())
free_dofs = basis.complement_dofs(basis.get_dofs())


def assemble_matrix(form):
    return BilinearForm(form).assemble(basis)[free_dofs][:, free_dofs]


def evaluate_gaussian(w, x, y):
    return np.exp(-((w.x[0] - x) ** 2 + (w.x[1] - y) ** 2) / 0.08)


M = assemble_matrix(lambda u, v, w: u * v)
tension = assemble_matrix(lambda u, v, w: dot(grad(u), grad(v)))
stiffener = assemble_matrix(
    lambda u, v, w: evaluate_gaussian(w, 0.4, 0.35) * dot(grad(u), grad(v))
)
spring = assemble_matrix(lambda u, v, w: evaluate_gaussian(w, 0.95, 0.6) * u * v)


def compute_modes(parameter):
    K = tension + parameter[0] * stiffener + parameter[1] * spring
    return eigsh(K, MODE_COUNT, M, sigma=0, v0=np.arange(len(free_dofs)))[1]


# The second parameter is log10 of the spring stiffness, for sampling and interpolation.
grid = np.array([(a, b) for a in np.linspace(0, 1, 7) for b in np.linspace(0, 1.5, 7)])
modes = [compute_modes((a, 10**b)) for a, b in grid]
modes = align(modes, modes[len(grid) // 2], mass=M)
manifold = CanonicalStiefel(len(free_dofs), MODE_COUNT, mass=M)

queries = np.random.default_rng(0).uniform(0, [1, 1.5], (10, 2))
nearest = modes[np.linalg.norm(queries[:, None] - grid, axis=2).argmin(axis=1)]
exact_modes = align([compute_modes((a, 10**b)) for a, b in queries], nearest, mass=M)
estimates = {"nearest sample": nearest} | {
    method: interpolate(manifold, grid, modes, method=method)(queries)
    for method in ("geodesic", "spline", "polynomial")
}
errors = {name: manifold.dist(frames, exact_modes) for name, frames in estimates.items()}
print("Largest distance to the modes of a full solve:")
for name, values in errors.items():
    print(f"  {name:16}{values.max():.1e}")

figure = Figure(figsize=(10, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
mode_shape = np.zeros(basis.N)
mode_shape[free_dofs] = estimates["spline"][0, :, -1]
left.tricontourf(*mesh.p, mesh.t.T, mode_shape, 20, cmap="RdBu")
left.set(aspect="equal", title="Fourth mode, interpolated")
for row, values in enumerate(errors.values()):
    right.semilogx(values, np.full(len(values), row), "o")
right.set_yticks(range(len(errors)), errors)
right.set(xlabel="distance to the full solve", title="Ten parameters between the samples")
Path("build").mkdir(exist_ok=True)
figure.savefig("build/mode_shapes.png", dpi=110)
print("Saved build/mode_shapes.png")
