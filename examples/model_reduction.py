"""Estimate the wind direction from sensor data, with a reduced model.

A Gaussian pulse evolves by u' = ν Δu − b · ∇u on the unit square, where the wind b may have
any direction. POD bases are computed at 72 angles. The optimizer interpolates them in the
coordinates of a common basis, so the cost of a step does not depend on the mesh size.
"""

import time
import timeit
from functools import partial
from pathlib import Path

import autograd
import autograd.numpy as anp
import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

from stiefel_canonical import CanonicalStiefel, common_basis, differentiable, interpolate

GRID_SIZE, STEP_COUNT, DT, VISCOSITY, RANK = 60, 100, 0.003, 0.002, 10

# Central differences in space, with u = 0 on the boundary; implicit Euler in time.
h = 1 / (GRID_SIZE + 1)
first_difference = (np.eye(GRID_SIZE, k=1) - np.eye(GRID_SIZE, k=-1)) / (2 * h)
second_difference = (
    np.eye(GRID_SIZE, k=1) - 2 * np.eye(GRID_SIZE) + np.eye(GRID_SIZE, k=-1)
) / h**2
identity = sparse.eye_array(GRID_SIZE)
terms = [
    sparse.kron(identity, second_difference) + sparse.kron(second_difference, identity),
    sparse.kron(identity, first_difference),
    sparse.kron(first_difference, identity),
]
x, y = (grid.ravel() for grid in np.meshgrid(*2 * [h * np.arange(1, GRID_SIZE + 1)]))
initial_state = np.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.004)
sensors = np.random.default_rng(0).choice(GRID_SIZE**2, 100, replace=False)


def assemble_operator(angle, diffusion, d_dx, d_dy):
    return VISCOSITY * diffusion - anp.cos(angle) * d_dx - anp.sin(angle) * d_dy


def integrate_steps(step, state):
    return anp.stack([state := step(state) for _ in range(STEP_COUNT)], axis=1)


def solve_full_model(angle, rows):
    matrix = sparse.eye_array(GRID_SIZE**2) - DT * assemble_operator(angle, *terms)
    return integrate_steps(splu(matrix.tocsc()).solve, initial_state)[rows]


def compute_pod(snapshots):
    modes, values, _ = np.linalg.svd(snapshots, full_matrices=False)
    return modes[:, :RANK], values[:RANK]


# Offline: compute the POD bases and their common basis, and project the model onto it.
start_time = time.perf_counter()
angles = np.linspace(0, 2 * np.pi, 72, endpoint=False)
bases, values = zip(
    *(compute_pod(solve_full_model(angle, ...)) for angle in angles), strict=True
)
basis, coordinates = common_basis(bases, singular_values=values, tolerance=1e-4)
reduced_terms = [basis.T @ (term @ basis) for term in terms]
reduced_initial_state = basis.T @ initial_state
local_basis = interpolate(
    CanonicalStiefel(*coordinates.shape[1:]),
    angles,
    coordinates,
    subspace=True,
    singular_values=values,
    method="bspline",
    degree=5,
    period=2 * np.pi,
)
seconds = time.perf_counter() - start_time
print(f"Offline: a common basis of rank {basis.shape[1]} in {seconds:.1f} s")


def solve_reduced_system(matrix, start):
    step = anp.linalg.inv(np.eye(len(start)) - DT * matrix)
    return integrate_steps(partial(anp.dot, step), start)


def solve_interpolated_model(interpolant, angle, rows):
    V = interpolant(angle)
    matrix = assemble_operator(angle, *(V.T @ A @ V for A in reduced_terms))
    states = solve_reduced_system(matrix, reduced_initial_state @ V)
    return basis[rows] @ V @ states


def solve_global_model(rank, angle, rows):
    """Solve in the first ``rank`` columns of the common basis, as a baseline."""
    matrix = assemble_operator(angle, *(A[:rank, :rank] for A in reduced_terms))
    return basis[rows, :rank] @ solve_reduced_system(matrix, reduced_initial_state[:rank])


models = {
    "full model": (solve_full_model, False),
    "interpolated, differences": (partial(solve_interpolated_model, local_basis), False),
    "interpolated, gradient": (
        partial(solve_interpolated_model, differentiable(local_basis)),
        True,
    ),
    **{
        f"global basis of {r}": (partial(solve_global_model, r), False)
        for r in (RANK, 60, 140)
    },
}
true_angle = 4.06
true_states = solve_full_model(true_angle, ...)
test_angles = np.linspace(0.04, 6.2, 12)
states = [solve_full_model(angle, ...) for angle in test_angles]
errors = {}

print(f"{'':26}{'state error':>12}{'one solve':>12}{'angle':>8}{'calls':>7}{'fit':>9}")
for name, (model, has_gradient) in models.items():

    def compute_cost(parameters, model=model):
        return anp.sum((model(parameters[0], sensors) - true_states[sensors]) ** 2)

    errors[name] = [
        np.linalg.norm(model(angle, ...) - state) / np.linalg.norm(state)
        for angle, state in zip(test_angles, states, strict=True)
    ]
    solve_time = min(timeit.repeat(partial(model, true_angle, sensors), number=1, repeat=9))
    start_time = time.perf_counter()
    function = autograd.value_and_grad(compute_cost) if has_gradient else compute_cost
    fit = minimize(function, [3.8], jac=has_gradient, bounds=[(3.5, 4.5)])
    seconds = time.perf_counter() - start_time
    assert fit.success, fit.message
    print(
        f"{name:26}{max(errors[name]):12.1e}{1e3 * solve_time:9.2f} ms"
        f"{abs(fit.x[0] - true_angle):8.0e}{fit.nfev:7}{1e3 * seconds:6.0f} ms"
    )

figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[1, 1.5])
image = true_states[:, -1].reshape(GRID_SIZE, GRID_SIZE)
left.imshow(image, origin="lower", extent=(0, 1, 0, 1), cmap="Blues")
left.plot(x[sensors], y[sensors], "k.", label="sensors")
left.plot(0.5, 0.5, "rx", label="release")
left.set_title("The pulse at t = 0.3")
left.legend(loc="upper left")
for name in list(models)[2:]:
    right.semilogy(test_angles, errors[name], ".-", label=name.partition(",")[0])
right.set(xlabel="wind angle", ylabel="relative error of the state", title="Reduced models")
figure.legend(*right.get_legend_handles_labels(), loc="outside lower right", ncols=4)
Path("build").mkdir(exist_ok=True)
figure.savefig("build/model_reduction.png", dpi=110)
print("Saved build/model_reduction.png")
