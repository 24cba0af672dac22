"""Interpolate the propagator of a driven system of four levels between its time steps.

U solves i U' = H(t) U, so it rotates at a nearly constant rate. The default spline is exact
on geodesics, and approximates only the slow driving term. An entrywise spline must also
approximate the rotation.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

from stiefel_canonical import ComplexCanonicalStiefel, interpolate

energies = np.diag([-1.4, -0.5, 0.6, 1.3])
coupling = np.eye(4, k=1) + np.eye(4, k=-1)


def compute_derivative(t, entries):
    H = energies + 0.1 * np.sin(0.1 * t) * coupling
    return (-1j * H @ entries.reshape(4, 4)).ravel()


times = np.linspace(0, 20, 801)
initial_state = np.eye(4, dtype=complex).ravel()
solution = solve_ivp(
    compute_derivative, (0, 20), initial_state, "DOP853", times, rtol=1e-13, atol=1e-13
)
exact = solution.y.T.reshape(-1, 4, 4)
nodes, samples = times[::20], exact[::20]

manifold = ComplexCanonicalStiefel(4, 4)
step_angles = np.linalg.norm(manifold.log(samples[:-1], samples[1:]), 2, axis=(1, 2))
print(f"The fastest level turns by {step_angles.max():.1f} rad in a step")

figure = Figure(figsize=(6.5, 3.8), layout="constrained")
axes = figure.subplots()
print(f"{'Largest error':20}{'end cells':>10}{'middle half':>14}")
for name, options in [
    ("cubic bspline", {"method": "bspline"}),
    ("quintic bspline", {"method": "bspline", "degree": 5}),
    ("spline", {}),
]:
    curve = interpolate(manifold, nodes, samples, **options)
    errors = np.linalg.norm(curve(times) - exact, axis=(1, 2))
    cell_errors = errors[:-1].reshape(len(nodes) - 1, -1).max(axis=1)
    print(f"  {name:18}{cell_errors[[0, -1]].max():10.0e}{cell_errors[10:-10].max():14.0e}")
    axes.stairs(cell_errors, nodes, baseline=None, linewidth=2, label=name)

axes.set(xlabel="time", ylabel="largest error in each cell", yscale="log")
axes.set_title("The propagator of a driven system")
axes.legend(loc="upper center")
Path("build").mkdir(exist_ok=True)
figure.savefig("build/propagator.png", dpi=110)
print("Saved build/propagator.png")
